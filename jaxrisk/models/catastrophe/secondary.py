"""Secondary uncertainty: the moments that an event loss table gives for each event's loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import _outside, as_float_array

# A spread, or a distance from the greatest spread, below this share is round-off.
_NO_SPREAD = 1e-9
_MOST_NAMED = 8


class EventMoments(NamedTuple):
    """Losses from 0 to `exposures`, in arrays of one shape."""

    means: Any
    sds: Any
    exposures: Any

    @property
    def greatest_variance(self) -> Any:
        """That of a loss which is either total or none."""
        return self.means * (self.exposures - self.means)

    @property
    def is_certain(self) -> Any:
        return self.sds <= _NO_SPREAD * self.means

    @property
    def is_total_or_none(self) -> Any:
        return ~self.is_certain & (self.sds**2 >= self.greatest_variance * (1 - _NO_SPREAD))

    def sample(self, key: Array) -> Array:
        beta = ~self.is_certain & ~self.is_total_or_none
        size = (
            jnp.where(beta, self.greatest_variance / jnp.where(beta, self.sds, 1.0) ** 2, 2.0) - 1
        )
        part = jnp.where(self.is_certain, 0.5, self.means / self.exposures)
        drawn = jax.random.beta(key, size * part, size * (1 - part))
        drawn = jnp.where(beta, drawn, jax.random.bernoulli(key, part))
        return jnp.where(self.is_certain, self.means, self.exposures * drawn)


def misfits(events: EventMoments, slack: float = _NO_SPREAD) -> Any:
    """Whether no loss from 0 to its exposure has these moments, give or take a relative slack."""
    allowed = events.greatest_variance * (1 + slack)
    return (events.means > events.exposures * (1 + slack)) | (
        events.sds**2 > np.maximum(allowed, (slack * events.means) ** 2)
    )


def capped(events: EventMoments) -> EventMoments:
    """The same means, with exposures raised to them and spreads cut to the greatest possible."""
    events = events._replace(exposures=np.maximum(events.exposures, events.means))
    return events._replace(sds=np.minimum(events.sds, np.sqrt(events.greatest_variance)))


def require_beta(events: EventMoments, ids: Any = None, advice: str = "") -> None:
    """Refuse moments that no loss from 0 to its exposure has, and name their events."""
    if not len(rows := np.flatnonzero(misfits(events))):
        return
    mean, sd, exposure = (float(x[rows[0]]) for x in events)
    problem = f"its mean {mean:.7g} is above its exposure {exposure:.7g}."
    if mean <= exposure:
        problem = (
            f"with a mean of {mean:.7g} and an exposure of {exposure:.7g}, its standard deviation "
            f"can be {(mean * (exposure - mean)) ** 0.5:.7g} at most, but is {sd:.7g}."
        )
    first, *others = (
        f"at position {row}" if ids is None else f"{ids[row]:.120}" for row in rows[:_MOST_NAMED]
    )
    more = f" Nor do {len(rows) - 1:,} more: {', '.join(others)}"
    more += ", ..." if len(rows) > _MOST_NAMED else "."
    raise ValueError(
        f"event {first} fits no beta law: {problem}{more * bool(others)} {advice}".rstrip()
    )


def amounts(name: str, values: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Numbers that are zero or more, on the host."""
    values = np.asarray(as_float_array(values))
    if shape is not None and values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {values.shape}.")
    if problem := _outside(name, values, NONNEGATIVE):
        raise ValueError(problem)
    return values


def checked_moments(
    means: Any, sds: Any, tops: Any, weights: Any
) -> tuple[EventMoments, np.ndarray]:
    means = amounts("means", means)
    events = EventMoments(
        means, amounts("sds", sds, means.shape), amounts("exposures", tops, means.shape)
    )
    weights = amounts("weights", weights, means.shape[:1])
    if means.ndim != 1 or not weights.sum() > 0:
        raise ValueError("Give one mean for each event, and at least one weight above zero.")
    require_beta(events)
    return events, weights
