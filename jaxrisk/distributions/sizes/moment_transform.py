"""The moment transform of any claim size."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.parameters import Condition, on_host
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Real
from jaxrisk.distributions.continuous import FARTHEST, NEGLIGIBLE
from jaxrisk.distributions.derived import Derived
from jaxrisk.distributions.severity import (
    Severity,
    checked_order,
    general_moment_transform,
    require_severity,
)
from jaxrisk.numerics.elementary import TINY, at_least, finite_or, power, times
from jaxrisk.numerics.quantiles import solve_quantile


class MomentTransform(Derived):
    """The law `x^order dF(x) / E[X^order]` (Jiang and Ren, 2022, Definition 2.1).

    `severity.moment_transform(order)` returns this where no closed form is known.
    """

    severity: Severity
    order: float = eqx.field(default=1, static=True, converter=checked_order)

    def _check_shapes(self) -> None:
        require_severity(self, "severity", self.severity)
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        moment = on_host(self.severity.moment(self.order))
        yield Condition(
            moment < jnp.inf,
            lambda: f"the moment of order {self.order} is infinite. Lower it, or limit the claim.",
        )
        yield Condition(moment > 0, lambda: "the claim is always 0, so it has no transform.")

    def _weight(self, x: Array) -> Array:
        return power(at_least(finite_or(x), 0.0), self.order) / self.severity._moment(self.order)

    def _pieces(self) -> tuple[Piece, ...]:
        if not (pieces := self.severity._pieces()):
            return ()
        log_moment = jnp.log(self.severity._moment(self.order))
        levels = jnp.array([0.5, 1.0]), jnp.array([0.5, NEGLIGIBLE])
        median, top = solve_quantile(stop_gradient(self)._tails, *levels)

        def stretched(piece: Piece) -> Piece:
            if piece.direction < 0:
                return piece
            reach = stop_gradient(jnp.minimum(top, piece.high) - piece.anchor)
            far = jnp.clip(reach, piece.far, FARTHEST)
            typical = jnp.clip(stop_gradient(median - piece.anchor), piece.typical, far)
            return piece._replace(typical=typical if len(pieces) == 1 else piece.typical, far=far)

        return tuple(
            stretched(piece).weighted(
                lambda x: self.order * jnp.log(at_least(x, TINY)) - log_moment
            )
            for piece in pieces
        )

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        atoms = self.severity._atoms(capacity)
        return atoms and (atoms[0], atoms[1] * self._weight(atoms[0]))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.severity._moments(self.order, x)
        return below / (below + above), above / (below + above)

    def _pdf(self, x: Array) -> Array:
        return times(self._weight(x), self.severity._pdf(x))

    def _pmf(self, x: Array) -> Array:
        return self._weight(x) * self.severity._pmf(x)

    def _invert(self, p: Array, q: Array) -> Array:
        return self._solved_quantile(p, q)

    def _top(self) -> Array:
        return self.severity._quantile(jnp.ones(()))

    def _moment_between(self, order: float, low: Array, high: Array) -> Array:
        part = self.severity._moment_between(order + self.order, low, high)
        return times(1 / self.severity._moment(self.order), part)

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        return Severity._excess_moment(self, order, low, high, shift)

    def _typical(self) -> Array:
        return self.severity._moment(self.order) ** (1 / self.order) + self.severity._typical()

    def _tail_index(self) -> Real:
        return self.severity._tail_index() - self.order

    def _decay_rate(self) -> ArrayLike:
        return self.severity._decay_rate()

    def _size_biased(self, order: float) -> Severity:
        return MomentTransform(self.severity, self.order + order)


general_moment_transform.register(Severity, MomentTransform)
