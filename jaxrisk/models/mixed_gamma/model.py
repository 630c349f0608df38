"""The multivariate mixed gamma law of Furman, Kye and Su (2019)."""

from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import POSITIVE, PROBABILITY
from jaxrisk.core.lines import sum_lines
from jaxrisk.core.mixing import block_length, log_mixture
from jaxrisk.core.model import Margins, Model, default_names
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    on_host,
    parameter,
    sums_to_one,
)
from jaxrisk.core.types import Groups, Names, Numbers
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.models.line_names import LineFinder
from jaxrisk.models.mixed_gamma.density import Components, log_density, over_points
from jaxrisk.models.mixed_gamma.shares import MixedScaledDirichlet
from jaxrisk.models.mixed_gamma.shares_moments import correlation_of
from jaxrisk.models.mixed_gamma.sums import select, sum_groups
from jaxrisk.numerics.special import gamma_p

_SHAPE = POSITIVE._replace(
    hint=lambda value: "For a line that is exactly zero, use zero=." if value == 0 else ""
)


class MixedGamma(Model):
    """With chance `weights[c]`, the lines are independent `Gamma(shapes[c, k], scale=scales[k])`.

    Such mixtures can come as near as is wished to any joint law of losses (Furman, Kye and Su,
    2019).

    Args:
        shapes: A row for each component and a column for each line. For one line, it may be a flat
            list.
        scales: One for each line.
        weights: One for each component, with a sum of 1.
        zero: `zero[c, k]` is the chance that line k is instead exactly zero in component c. One
            number, or one for each line, serves all components.
        names: The lines' names.

    Example:
        >>> model = rk.MixedGamma([[1, 2], [3, 4]], scales=[10, 20], weights=[0.5, 0.5])
        >>> model.mean().round(4).tolist()
        [20.0, 60.0]
    """

    shapes: Parameter = parameter(_SHAPE, rank=2)
    scales: Parameter = parameter(POSITIVE, rank=1)
    weights: Parameter = parameter(PROBABILITY, rank=1)
    zero: Parameter = parameter(PROBABILITY, rank=2, default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        shapes: Numbers,
        scales: Numbers,
        weights: Numbers,
        *,
        zero: Numbers | None = None,
        names: Names | None = None,
    ) -> None:
        self.shapes, self.weights, self.zero = shapes, weights, zero
        self.scales = as_float_array(scales)
        if names is None:
            names = default_names(self.scales.size)
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))

    def _check_shapes(self) -> None:
        grid = (self.weights.size, self.scales.size)
        flat = self.shapes.shape == grid[:1] and grid[1] == 1
        vectors = self.weights.ndim == 1 and self.scales.ndim <= 1 and 0 not in grid
        if not (vectors and (flat or self.shapes.shape == grid)):
            raise ValueError(
                "MixedGamma: shapes needs a row for each weight and a column for each scale, but "
                f"shapes has shape {self.shapes.shape}, weights {self.weights.shape} and scales "
                f"{self.scales.shape}." + " Transpose it." * (self.shapes.shape == grid[::-1])
            )
        if self.zero is not None and self.zero.shape not in [(), grid[1:], self.shapes.shape]:
            raise ValueError(
                "MixedGamma: zero must be one number, one for each line, or shaped like shapes, "
                f"but has shape {self.zero.shape}."
            )
        if len(self.names) != grid[1] or len(set(self.names)) != grid[1]:
            raise ValueError(
                f"MixedGamma: names must be {grid[1]} different names, but is {self.names!r:.80}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("weights", self.weights)

    @property
    def _line_count(self) -> int:
        return self.scales.size

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names == default_names(self._line_count) else self.names

    @property
    def _components(self) -> Components:
        shapes, weights = on_host(self.shapes), on_host(self.weights)
        zero = np.zeros(shapes.shape) + (0.0 if self.zero is None else on_host(self.zero))
        grid, scales = (weights.size, -1), on_host(self.scales).reshape(-1)
        return Components(shapes.reshape(grid), scales, weights / weights.sum(), zero.reshape(grid))

    def _claim_sizes(self) -> Iterator[Gamma]:
        shapes, scales, _, _ = self._components
        yield Gamma(shapes.ravel(), scale=(np.ones(shapes.shape) * scales).ravel())

    def _margins(self) -> list[Margins]:
        shapes, scales, weights, zero = map(jnp.asarray, self._components)

        def build(line: Array | np.ndarray) -> MixedGamma:
            return MixedGamma(shapes[:, line], scales[line], weights, zero=zero[:, line])

        return [Margins(np.arange(self._line_count), build)]

    def _log_transform(self, basis: Basis) -> Array:
        shapes, scales, weights, zero = self._components

        def line(claim: Gamma, own: Basis, chance: Array) -> Array:
            return log1p((1 - chance) * own.transform(claim))

        def component(row: tuple[Array, Array]) -> Array:
            return sum_lines(line, Gamma(row[0], scale=scales), self._line_count, basis, row[1])

        block = block_length(self._line_count * max(basis.size, basis.column_count))
        columns = (basis.column_count,)
        return log_mixture(jax.vmap(component), (shapes, zero), weights, columns, block)

    def _sample(self, key: Array, n: int) -> Array:
        shapes, scales, weights, zero = map(jnp.asarray, self._components)
        choice_key, size_key, zero_key = jax.random.split(key, 3)
        chosen = jax.random.choice(choice_key, len(weights), (n,), p=weights)
        sizes = jax.random.gamma(size_key, shapes[chosen]) * scales
        return jnp.where(jax.random.uniform(zero_key, sizes.shape) < zero[chosen], 0.0, sizes)

    @eqx.filter_jit
    def _at(self, function: Callable[[Components, Array], Array], points: Array) -> Array:
        parts = Components(*map(jnp.asarray, self._components))
        return over_points(lambda x: function(parts, x), points, self._line_count, self.shapes.size)

    def log_pdf(self, x: ArrayLike) -> Array:
        """The log of `pdf`.

        Args:
            x: Amounts, with the lines on the last axis.

        Returns:
            The log of the density at each point.
        """
        return self._at(log_density, as_float_array(x))

    def pdf(self, x: ArrayLike) -> Array:
        """The joint density.

        Args:
            x: Amounts, with the lines on the last axis.

        Returns:
            The density at each point. A line that has a mass at zero contributes that mass where
            its `x` is 0.
        """
        return jnp.exp(self.log_pdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """`P(X_k <= x_k for every k)`.

        Args:
            x: Amounts, with the lines on the last axis.

        Returns:
            The chance at each point.
        """
        return self._at(_cdf, as_float_array(x))

    def laplace(self, t: ArrayLike) -> Array:
        """The Laplace transform `E[exp(-sum of t_k X_k)]`.

        Args:
            t: Real numbers, with the lines on the last axis.

        Returns:
            Its value at each point, or inf where it diverges.
        """
        return self._at(_laplace, as_float_array(t))

    def mean(self) -> Array:
        """Each line's mean."""
        shapes, scales, weights, zero = self._components
        return jnp.asarray(weights @ ((1 - zero) * shapes) * scales)

    def covariance(self) -> Array:
        """The lines' covariance matrix."""
        shapes, scales, weights, zero = self._components
        means = (1 - zero) * shapes * scales
        centred = means - weights @ means
        within = weights @ (means * scales * (1 + zero * shapes))
        return jnp.asarray(centred.T * weights @ centred + within * np.eye(len(scales)))

    def correlation(self) -> Array:
        """The matrix of Pearson's correlations."""
        return correlation_of(self.covariance())

    def margin(self, lines: int | str | Sequence[int | str]) -> "MixedGamma":
        """The law of one line or several.

        Args:
            lines: A name or a position, or a list of them.

        Returns:
            A `MixedGamma` of those lines.
        """
        places = LineFinder(self.names).several(lines)
        return self._rebuilt(select(self._components, places), [self.names[i] for i in places])

    def amalgamation(self, groups: Groups, *, terms: int | None = None) -> "MixedGamma":
        """The joint law of sums of lines.

        Each sum is a series, cut where under 1e-13 of the mass is left.

        Args:
            groups: A list of lists of lines, or a dict of them.
            terms: The length of the series. It must be given if the parameters are traced; too few
                then give NaN.

        Returns:
            A `MixedGamma` with a line for each group.
        """
        places, names = LineFinder(self.names).groups(groups)
        return self._rebuilt(sum_groups(self._components, places, terms), names)

    def total(self, *, terms: int | None = None) -> "MixedGamma":
        """The law of the sum of all lines.

        Args:
            terms: As for `amalgamation`.

        Returns:
            A `MixedGamma` of one line, at the least of the scales.
        """
        return self.amalgamation({"total": range(self._line_count)}, terms=terms)

    def shares(self) -> MixedScaledDirichlet:
        """The law of the lines' shares of their total."""
        return MixedScaledDirichlet(self)

    def _rebuilt(self, parts: Components, names: Sequence[str]) -> "MixedGamma":
        weights = parts.weights.clip(max=1.0)
        zero = None if self.zero is None else parts.zero
        return MixedGamma(parts.shapes, parts.scales, weights, zero=zero, names=names)


def _cdf(parts: Components, x: Array) -> Array:
    shapes, scales, weights, zero = parts
    finite = x < jnp.inf
    below = gamma_p(shapes, jnp.where(finite & (x > 0), x, 0.0) / scales)
    each = jnp.where(finite, zero + (1 - zero) * below, 1.0)
    return (x >= 0).all() * (weights @ each.prod(axis=1))


def _laplace(parts: Components, t: Array) -> Array:
    shapes, scales, weights, zero = parts
    exists = scales * t > -1
    powers = jnp.exp(-shapes * jnp.log1p(jnp.where(exists, scales * t, 0.0)))
    diverges = (~exists & (weights @ (1 - zero) > 0)).any()
    return jnp.where(diverges, jnp.inf, weights @ (zero + (1 - zero) * powers).prod(axis=1))
