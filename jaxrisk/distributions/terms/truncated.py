"""A claim size kept only between two amounts."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import Domain
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter
from jaxrisk.distributions.derived import Restricted
from jaxrisk.distributions.severity import Severity, _each_line, require_severity
from jaxrisk.distributions.sizes.normal import Normal
from jaxrisk.numerics.elementary import TINY

_LOW = Domain(lambda x: x < math.inf, "a finite number (-inf for none)")
_HIGH = Domain(lambda x: x > -math.inf, "a finite number (inf for none)")


class Truncated(Restricted):
    """The law of `X` given that `low < X <= high`.

    Claims outside that range are dropped, not moved to its ends as by `Layer`. So this law
    belongs with a count of the claims that fall inside.

    Args:
        severity: The claim size X.
        low: Amounts up to this are left out.
        high: Amounts above this are left out.
    """

    severity: Severity
    low: Parameter = parameter(_LOW, default=-math.inf)
    high: Parameter = parameter(_HIGH, default=math.inf)

    @property
    def _takes_signed(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return isinstance(self.severity, Normal)

    def _check_shapes(self) -> None:
        require_severity(self, "severity", self.severity)
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        low, high = on_host(self.low), on_host(self.high)
        yield Condition(
            low < high, lambda: f"low must be below high, but they are {low} and {high}."
        )
        if isinstance(self.severity, Normal):
            yield Condition(
                (low >= 0) | ~(self.severity._floors() < 0),
                lambda: "this Normal may be negative, so low must be zero or more.",
            )
        yield Condition(
            on_host(_each_line(self.severity, "_mass", (), low, high)) > TINY,
            lambda: (
                f"{type(self.severity).__name__} has no mass above {low} and up to {high}, so "
                "nothing is left of it. Check the units, or widen the range."
            ),
        )

    def _variance(self) -> Array:
        # About the lower end, so that a narrow range far from zero keeps its digits.
        start = jnp.where(self.low > 0, self.low, 0.0)
        first, second = (self._excess_moment(k, start, self.high, start) for k in (1, 2))
        return jnp.where(
            second < jnp.inf, second - jnp.where(second < jnp.inf, first, 0) ** 2, second
        )
