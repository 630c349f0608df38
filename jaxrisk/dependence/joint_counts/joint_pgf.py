"""Joint counts given by a user's generating function."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.mixing import log_either
from jaxrisk.core.model import MAX_LINES
from jaxrisk.core.parameters import SUM_TOLERANCE, Condition, on_host
from jaxrisk.core.types import Numbers
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, GivenPoints, JointCount
from jaxrisk.dependence.joint_counts.joint_table import draw_cells
from jaxrisk.dependence.recorded import Recorded
from jaxrisk.dependence.user_function import named_parameters, no_blanks, recorded_function
from jaxrisk.runtime.program import program

MAX_SAMPLED_LINES = 4
_SAMPLING_CELLS = 1 << 20


def _count_or_names(lines: int | Sequence[str]) -> int | tuple[str, ...]:
    if isinstance(lines, list | tuple) and lines:
        return tuple(map(str, lines))
    if isinstance(lines, int | np.integer) and 1 <= lines <= MAX_LINES:
        return int(lines)
    raise ValueError(
        f"JointPGF: lines must be a list of names, or their number from 1 to {MAX_LINES:,}, "
        f"but is {lines!r:.80}."
    )


@program(static_argnums=1)
def _at_one(function: Recorded, lines: int, parameters: dict[str, Array]) -> Array:
    return jnp.asarray(function(jnp.ones(lines, complex), **parameters))


class JointPGF(JointCount):
    """The counts with `E[z_1^N_1 ... z_K^N_K] = function(z, **parameters)`.

    Args:
        function: It takes a complex vector with an entry for each line, and is written in
            `jax.numpy`. Gradients reach whatever it closes over.
        lines: Their number, or a list of their names.
        parameters: A dict of numbers or arrays, which keep their names in gradients.
        log: Whether the function returns the logarithm, which large counts need.

    Example:
        >>> counts = rk.JointPGF(lambda z, rate: rate * (z.prod() - 1), 2, {"rate": 2}, log=True)
        >>> counts.mean().round(4).tolist()
        [2.0, 2.0]
    """

    function: Recorded
    lines: int | tuple[str, ...] = eqx.field(static=True)
    parameters: dict[str, Array]
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Array],
        lines: int | Sequence[str],
        parameters: Mapping[str, Numbers] | None = None,
        *,
        log: bool = False,
    ) -> None:
        self.lines, self.log = _count_or_names(lines), bool(log)
        self.parameters = named_parameters(parameters)
        ones = np.ones(self._line_count, complex)
        self.function = recorded_function("JointPGF", "function", function, ones, self.parameters)

    def _check_shapes(self) -> None:
        if (shape := getattr(self.function.outline(), "shape", None)) != ():
            raise ValueError(f"JointPGF: function must return one number, not shape {shape}.")
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        yield from no_blanks(self.parameters)
        value = on_host(_at_one(self.function, self._line_count, self.parameters))
        yield Condition(
            abs(value - (0 if self.log else 1)) <= SUM_TOLERANCE,
            lambda: (
                f"at z = 1 a generating function is 1 and its logarithm is 0, but function gives "
                f"{value.real:.12g} with log={self.log}."
            ),
        )

    @property
    def _line_count(self) -> int:
        return self.lines if isinstance(self.lines, int) else len(self.lines)

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if isinstance(self.lines, int) else self.lines

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        function = functools.partial(self.function, **self.parameters)
        values = jax.vmap(function, 1)(1 + claims.stacked()) + 0j
        whole = _at_one(self.function, self._line_count, self.parameters)
        return values - whole if self.log else log_either(values / whole - 1, values / whole)

    def _sample(self, key: Array, n: int) -> Array:
        """Draws from a table found by FFT; NaN if the counts do not fit in it."""
        lines = self._line_count
        if lines > MAX_SAMPLED_LINES:
            raise ValueError(
                f"JointPGF: a generating function can be sampled for at most "
                f"{MAX_SAMPLED_LINES} lines, but this has {lines}."
            )
        side = int(_SAMPLING_CELLS ** (1 / lines) + 1e-6)
        cells = jnp.indices((side,) * lines).reshape(lines, -1)
        log = self._log_pgf(GivenPoints(jnp.exp(-2j * np.pi * cells / side) - 1))
        probs = jnp.exp(log).reshape((side,) * lines)
        for _ in range(lines):
            probs = jnp.moveaxis(jnp.fft.ifft(probs), -1, 0)
        # Counts past the table wrap around, which lowers their mean.
        fits = jnp.all(jnp.abs(cells @ probs.real.ravel() - self.mean()) < 1e-6 * side)
        return jnp.where(fits, draw_cells(key, jnp.maximum(probs.real, 0.0), n), jnp.nan)
