"""The base of all joint claim counts."""

import abc
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.complex_math import expm1
from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import MAX_SAMPLE_VALUES
from jaxrisk.core.parameters import Checked, is_traced
from jaxrisk.core.types import Names, PyTree, Several
from jaxrisk.distributions.counts.count import Count, from_log_pgf, require_count
from jaxrisk.runtime.program import program

MAX_COVARIANCE_LINES = 4096
# Outside the engine, quadrature is as fine as on a lattice of this size.
_STAND_ALONE_SIZE = 4096
_TOLERANCE = 1e-6


class QuadratureColumns(Protocol):
    """The part of a `Basis` that joint counts may use."""

    @property
    def size(self) -> int: ...

    @property
    def column_count(self) -> int: ...

    def pick(self, versions: Array) -> Array: ...


class ClaimTransforms(Protocol):
    """Each line's claim transform less one, `u`, of shape `(columns,)`."""

    @property
    def basis(self) -> QuadratureColumns: ...

    def sum(self, function: Callable[..., PyTree], *data: PyTree) -> PyTree:
        """The sum over lines of `function(u, *that line's data)`, without holding every `u`.

        `data` are pytrees with the lines on the first axis of each leaf.
        """
        ...

    def weighted_sum(self, weights: Array) -> Array:
        """`weights.T @ u`, for weights of shape `(lines, sums)`. Often far quicker than `sum`."""
        ...

    def stacked(self) -> Array:
        """Every line's `u`, with shape `(lines, columns)`."""
        ...


class GivenPoints(NamedTuple):
    """Plain values of `u`, repeated along the columns once for each version of the quadrature."""

    u: Array
    versions: int = 1
    size: int = _STAND_ALONE_SIZE

    @property
    def basis(self) -> "GivenPoints":
        return self

    @property
    def column_count(self) -> int:
        return self.u.shape[1]

    def pick(self, versions: Array) -> Array:
        index = np.arange(self.versions).repeat(self.column_count // self.versions)
        return jnp.asarray(versions)[..., np.where(index < versions.shape[-1], index, 0)]

    def sum(self, function: Callable[..., PyTree], *data: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(function)(self.u, *data))

    def weighted_sum(self, weights: Array) -> Array:
        return weights.T @ self.u

    def stacked(self) -> Array:
        return self.u


class JointCount(Checked):
    """The joint law of several lines' claim counts, for `MultiCompound`.

    It is the base of `CommonShock`, `CommonMixture`, `Multinomial`, `CopulaCounts`, `JointTable`
    and `JointPGF`.

    Example:
        >>> rk.Multinomial(rk.Poisson(10), [0.3, 0.7]).mean().round(4).tolist()
        [3.0, 7.0]
    """

    @property
    @abc.abstractmethod
    def _line_count(self) -> int: ...

    @abc.abstractmethod
    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        """`log E[prod (1 + u_k)^N_k]` at each column, under the rules of `Count._log_pgf`."""

    @abc.abstractmethod
    def _sample(self, key: Array, n: int) -> Array:
        """Draws of shape `(n, lines)`."""

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None

    @property
    def _checks(self) -> int:
        """As `Model._checks`."""
        return 0

    @property
    def _remark(self) -> str:
        """As `Model._remark`."""
        return ""

    def _check_shapes(self) -> None:
        names = self._given_names
        if names is not None and not len(names) == len(set(names)) == self._line_count:
            raise ValueError(
                f"{type(self).__name__}: {self._line_count} lines need as many different names, "
                f"but got {list(names)!r:.80}."
            )

    def pgf(self, z: ArrayLike) -> Array:
        """The generating function `E[z_1^N_1 ... z_K^N_K]`.

        Args:
            z: Real or complex, with the lines on the last axis.

        Returns:
            Its value at each point; inf where a real `z` makes the series diverge.
        """
        points = jnp.asarray(z)
        if points.shape[-1:] != (self._line_count,):
            raise ValueError(
                f"The last axis of z must run over the {self._line_count} lines, but z has shape "
                f"{points.shape}."
            )
        return _best("pgf", _pgf(self, points))

    def mean(self) -> Array:
        """Each line's expected count."""
        return _best("mean", _mean(self))

    def covariance(self) -> Array:
        """The counts' covariance matrix."""
        if self._line_count > MAX_COVARIANCE_LINES:
            raise ValueError(
                f"A covariance matrix of {self._line_count:,} lines passes the limit of "
                f"{MAX_COVARIANCE_LINES:,}."
            )
        return _best("covariance", _covariance(self))

    def sample(self, key: Array, n: int) -> Array:
        """Draws of the counts.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            n: The number of draws.

        Returns:
            An array of shape `(n, lines)`.
        """
        return _draw(self, key, checked_draws(n, self._line_count))


def checked_draws(n: int, lines: int) -> int:
    if not 1 <= n <= MAX_SAMPLE_VALUES // lines or int(n) != n:
        raise ValueError(
            f"n must be a whole number of draws from 1 to {MAX_SAMPLE_VALUES // lines:,}, the "
            f"limit for {lines:,} lines, but is {n}."
        )
    return int(n)


def split_names(values: Any, names: Names | None) -> tuple[Any, tuple[str, ...] | None]:
    """A dict's values and keys; or anything else unchanged, with the names given beside it."""
    if isinstance(values, Mapping):
        values, names = list(values.values()), values
    return values, None if names is None else tuple(str(name) for name in names)


def lines_of_counts(owner: str, name: str, counts: Several[Count]) -> Lines:
    """Count laws given as a list, a dict, or one law with scalar or vector parameters."""
    listed = counts.values() if isinstance(counts, Mapping) else counts
    for count in listed if isinstance(listed, Iterable) else [counts]:
        require_count(owner, name, count)
    return Lines(counts)


def _best(what: str, versions: Array) -> Array:
    if len(versions) > 1 and not is_traced(versions):
        values = np.asarray(versions)
        error = np.linalg.norm(values[1:] - values[0], axis=0).max()
        if error > _TOLERANCE * np.abs(values[0]).max():
            message = f"The {what} comes from quadrature, and may be off by {error:.1g}."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return versions[0]


@program
def _pgf(counts: JointCount, z: Array) -> Array:
    versions, u = 1 + counts._checks, z.reshape(-1, z.shape[-1]).T.astype(complex) - 1
    log = counts._log_pgf(GivenPoints(jnp.tile(u, versions), versions))
    positive = None if jnp.iscomplexobj(z) else (z > 0).all(axis=-1)
    return from_log_pgf(log.reshape(versions, *z.shape[:-1]), positive)


def _cumulant_slopes(counts: JointCount, t: Array) -> Array:
    def cumulant(at: Array) -> Array:
        return counts._log_pgf(GivenPoints(expm1(at + 0j), 1 + counts._checks)).real.sum()

    return jax.grad(cumulant)(t)


@program
def _mean(counts: JointCount) -> Array:
    return _cumulant_slopes(counts, jnp.zeros((counts._line_count, 1 + counts._checks))).T


@program
def _covariance(counts: JointCount) -> Array:
    lines = counts._line_count
    directions = jnp.tile(jnp.eye(lines), 1 + counts._checks)
    _, rows = jax.jvp(lambda t: _cumulant_slopes(counts, t), (0 * directions,), (directions,))
    return rows.T.reshape(-1, lines, lines)


_draw = program(lambda counts, key, n: counts._sample(key, n), static_argnums=2)
