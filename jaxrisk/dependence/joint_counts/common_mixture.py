"""Poisson counts whose rates share random factors."""

from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.lines import Lines
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Names, Numbers, Several
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, JointCount, split_names
from jaxrisk.distributions.counts.mixed_poisson import require_laplace
from jaxrisk.distributions.counts.poisson import draw_poisson
from jaxrisk.distributions.severity import Severity


class CommonMixture(JointCount):
    """Given L from `mixing`, line k is Poisson with mean `slopes[k] * L + intercepts[k]`.

    With several independent factors it is CreditRisk+. See Jiang and Ren (2022), Section 4.3.

    Args:
        mixing: The law of L: gamma, inverse Gaussian or discrete. For several factors, a list, a
            dict or a law with vector parameters.
        slopes: One for each line, or a matrix `[line, factor]`. It may be a dict by line.
        intercepts: One number, or one for each line. It may be a dict by line.
        names: The lines' names.

    Example:
        >>> counts = rk.CommonMixture(rk.Gamma(4, scale=0.25), slopes=[2, 4])
        >>> counts.covariance().round(4).tolist()
        [[3.0, 2.0], [2.0, 8.0]]
    """

    mixing: Lines
    slopes: Parameter = parameter(NONNEGATIVE, rank=1)
    intercepts: Parameter = parameter(NONNEGATIVE)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        mixing: Several[Severity],
        slopes: Numbers | Mapping[str, Numbers],
        intercepts: Numbers | Mapping[str, Numbers] = 0.0,
        *,
        names: Names | None = None,
    ) -> None:
        listed = mixing.values() if isinstance(mixing, Mapping) else mixing
        for factor in listed if isinstance(listed, Iterable) else [mixing]:
            require_laplace("CommonMixture", factor)
        self.mixing = Lines(mixing)
        self.slopes, names = split_names(slopes, names)
        self.intercepts, self.names = split_names(intercepts, names)
        if names is not None and names != self.names:
            raise ValueError(
                f"CommonMixture: slopes names the lines {list(names)!r:.80}, but intercepts names "
                f"them {list(self.names or ())!r:.80}. Use the same names in the same order."
            )

    def _check_shapes(self) -> None:
        factors, shape = self.mixing.count, self.slopes.shape
        if not shape or 0 in shape or (shape[1:] or (1,)) != (factors,):
            raise ValueError(
                f"CommonMixture: with {factors} factors, slopes needs shape (lines, {factors})"
                f"{' or (lines,)' * (factors == 1)}, but has shape {shape}."
            )
        if self.intercepts.shape not in ((), shape[:1]):
            raise ValueError(
                f"CommonMixture: intercepts must be one number, or one for each of the "
                f"{shape[0]} lines, but has shape {self.intercepts.shape}."
            )
        super()._check_shapes()

    @property
    def _line_count(self) -> int:
        return len(self.slopes)

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.names

    def _rates(self) -> Array:
        """Each line's intercept, then its slopes."""
        return jnp.column_stack([jnp.broadcast_to(self.intercepts, len(self.slopes)), self.slopes])

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        sums = claims.weighted_sum(self._rates())
        return sums[0] + self.mixing.map(lambda law, w: law._log_laplace(-w), None, sums[1:]).sum(0)

    def _sample(self, key: Array, n: int) -> Array:
        mixing_key, count_key = jax.random.split(key)
        factors = jnp.column_stack([jnp.ones(n), self.mixing.sample(mixing_key, n)])
        return draw_poisson(count_key, factors @ self._rates().T)
