"""The law of a mixed gamma's shares of its total."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.parameters import Checked, as_float_array, is_traced, on_host
from jaxrisk.core.types import Chosen, Groups
from jaxrisk.dependence.joint_counts.joint_count import checked_draws
from jaxrisk.models.line_names import LineFinder
from jaxrisk.models.mixed_gamma.density import (
    Components,
    first_loss_chances,
    log_share_and_total_density,
    log_share_density,
    over_points,
)
from jaxrisk.models.mixed_gamma.shares_moments import (
    correlation_of,
    cross_moment,
    second_moments,
    tail_summary,
)
from jaxrisk.models.mixed_gamma.sums import count_terms, zero_patterns
from jaxrisk.runtime.program import program

# The quadrature resolves the integrand's peak up to this order.
MAX_SHARE_ORDER = 100


class MixedScaledDirichlet(Checked):
    """The law of `R_k = X_k / S` for a `MixedGamma` (Furman, Kye and Su, 2019, Section 4).

    Get it from `model.shares()`. If all lines can be zero at once, it is the law given `S > 0`.

    Args:
        model: A `MixedGamma` of two or more lines.

    Example:
        >>> rk.MixedGamma([[1, 3]], [10, 10], [1]).shares().mean().round(4).tolist()
        [0.25, 0.75]
    """

    model: Any

    def _check_shapes(self) -> None:
        if not hasattr(type(self.model), "_components") or self.model._line_count < 2:
            raise ValueError("Shares need a MixedGamma of two or more lines.")

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names, in the order of every result."""
        return self.model.names

    def pdf(self, shares: ArrayLike, total: ArrayLike | None = None) -> Array:
        """The density of all shares but one.

        Args:
            shares: All of them, on the last axis, with a sum of 1.
            total: If given, the density is joint with `S` at this amount.

        Returns:
            The density at each point. Where a line with a mass at zero has share 0, it is the
            density of the others times the chance of that face.
        """
        shares = self._per_line("shares", shares)
        if not is_traced(shares) and np.any(miss := abs(np.sum(shares, axis=-1) - 1) >= 1e-6):
            raise ValueError(f"shares must sum to 1, unlike {np.asarray(shares)[miss][0]}.")
        if total is None:
            return jnp.exp(self.model._at(log_share_density, shares))
        points = jnp.broadcast_arrays(shares, as_float_array(total)[..., None])
        return _density_with_total(self.model._components, *points)

    def marginal_pdf(
        self,
        line: int | str,
        share: ArrayLike,
        total: ArrayLike | None = None,
        *,
        terms: int | None = None,
    ) -> Array:
        """The density of one line's share.

        Args:
            line: Its name or position.
            share: From 0 to 1, or an array of such shares.
            total: If given, the density is joint with `S` at this amount.
            terms: As for `MixedGamma.amalgamation`.

        Returns:
            The density at each share.
        """
        share = as_float_array(share)
        return self.margin([line], terms=terms).pdf(jnp.stack([share, 1 - share], -1), total)

    def moment(self, powers: ArrayLike) -> Array:
        """`E[product of R_k^powers[k]]`.

        Args:
            powers: Real numbers of zero or more, on the last axis, with a sum of at most 100.

        Returns:
            The moment for each row of powers.
        """
        powers = self._per_line("powers", powers)
        if not is_traced(powers):
            values = np.asarray(powers)
            if not ((values >= 0).all() and (values.sum(axis=-1) <= MAX_SHARE_ORDER).all()):
                raise ValueError(
                    f"powers must be zero or more and sum to at most {MAX_SHARE_ORDER}, "
                    f"but are {values}."
                )
        moments = self.model._at(cross_moment, powers)
        return jnp.where(powers.sum(axis=-1) <= MAX_SHARE_ORDER, moments, jnp.nan)

    def mean(self) -> Array:
        """`E[R_k]` for each line."""
        return second_moments(self.model._components).sum(axis=1)

    def covariance(self) -> Array:
        """The shares' covariance matrix."""
        second = second_moments(self.model._components)
        return second - jnp.outer(second.sum(axis=1), second.sum(axis=1))

    def correlation(self) -> Array:
        """The matrix of the shares' Pearson correlations."""
        return correlation_of(self.covariance())

    def tail_mean(self, above: ArrayLike, *, terms: int | None = None) -> Array:
        """`E[R_k | S > above]` for each line.

        Args:
            above: One finite amount.
            terms: As for `MixedGamma.amalgamation`.

        Returns:
            One number for each line.
        """
        return self._tail(above, terms)[0]

    def tail_correlation(self, above: ArrayLike, *, terms: int | None = None) -> Array:
        """`Corr(R_k, S | S > above)` for each line.

        Args:
            above: One finite amount.
            terms: As for `MixedGamma.amalgamation`.

        Returns:
            One number for each line.
        """
        return self._tail(above, terms)[1]

    def margin(self, lines: Chosen, *, terms: int | None = None) -> "MixedScaledDirichlet":
        """The law of some lines' shares, followed by one share for all the other lines.

        Args:
            lines: A name or a position, or a list of them.
            terms: As for `MixedGamma.amalgamation`.

        Returns:
            The law of those shares.
        """
        places = LineFinder(self.names).several(lines)
        rest = [place for place in range(len(self.names)) if place not in places]
        return self.amalgamation([*places, rest] if rest else places, terms=terms)

    def subcomposition(self, lines: Sequence[int | str]) -> "MixedScaledDirichlet":
        """The law of some lines' shares of their own sum.

        Args:
            lines: Two or more names or positions.

        Returns:
            The law of those shares.
        """
        return self.model.margin(lines).shares()

    def amalgamation(self, groups: Groups, *, terms: int | None = None) -> "MixedScaledDirichlet":
        """The law of groups' shares.

        Args:
            groups: A list of lists of lines, or a dict of them, that holds every line once.
            terms: As for `MixedGamma.amalgamation`.

        Returns:
            The law, with a share for each group.
        """
        places, _ = LineFinder(self.names).groups(groups)
        covered = {place for group in places for place in group}
        if missing := [name for place, name in enumerate(self.names) if place not in covered]:
            raise ValueError(f"Every line must be in a group, but {missing[0]!r} is in none.")
        return self.model.amalgamation(groups, terms=terms).shares()

    def sample(self, key: Array, n: int) -> Array:
        """Draws of the shares.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            n: The number of draws.

        Returns:
            An array of shape `(n, lines)`.
        """
        return _draw(self.model._components, key, checked_draws(n, len(self.names)))

    def _per_line(self, name: str, values: ArrayLike) -> Array:
        array = as_float_array(values)
        if array.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"{name} needs all {len(self.names)} lines on its last axis, "
                f"but has shape {array.shape}."
            )
        return array

    def _tail(self, above: ArrayLike, terms: int | None) -> tuple[Array, Array]:
        parts, above = self.model._components, as_float_array(above)
        if jnp.ndim(above) or not (is_traced(above) or np.isfinite(above)):
            raise ValueError(f"above must be one finite amount, but is {above}.")
        reach = abs(on_host(above)) / parts.scales.min()
        terms = count_terms(parts.shapes + 2, parts.scales, terms, reach)
        patterns = zero_patterns(parts, terms * (2 * len(self.names) + 1))
        return tail_summary(parts, *patterns, above, terms)


@program
def _density_with_total(parts: Components, shares: Array, totals: Array) -> Array:
    def density(point: Array) -> Array:
        return jnp.exp(log_share_and_total_density(parts, point[:-1], point[-1]))

    points = jnp.concatenate([shares, totals[..., :1]], axis=-1)
    return over_points(density, points, points.shape[-1], parts.shapes.size)


@program(static_argnums=2)
def _draw(parts: Components, key: Array, n: int) -> Array:
    """Draws given `S > 0`: pick a component and its first positive line, then the later lines."""
    shapes, scales, _, zero = parts
    choice_key, size_key, zero_key = jax.random.split(key, 3)
    starts = first_loss_chances(parts).ravel()
    chosen, first = jnp.divmod(
        jax.random.choice(choice_key, starts.size, (n,), p=starts), len(scales)
    )
    # Logs keep the shares of gamma draws that underflow.
    logs = jax.random.loggamma(size_key, shapes[chosen]) + jnp.log(scales)
    after = jnp.arange(len(scales)) - first[:, None]
    positive = (after == 0) | (
        (after > 0) & (jax.random.uniform(zero_key, logs.shape) >= zero[chosen])
    )
    return jax.nn.softmax(logs, where=positive)
