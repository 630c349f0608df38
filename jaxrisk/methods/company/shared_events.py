"""Events whose total has a law of its own, which several lines share."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.company.derivatives import log_slope_of, unknown_slope
from jaxrisk.methods.company.steps import Amounts
from jaxrisk.methods.company.sums import Years
from jaxrisk.methods.company.tables import Points
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.catastrophe.beta_losses import BetaEvents
from jaxrisk.runtime.program import program

SharedEvents = Apportioned | BetaEvents


def total_of(events: SharedEvents) -> Severity:
    return events.severity if isinstance(events, Apportioned) else events._total()


def _patterns(events: Apportioned, totals: Array, levels: Array) -> tuple[Array, Array]:
    _, tops, shares, weights = events._bands()
    band = jnp.searchsorted(*stop_gradient((tops, totals)))
    chosen = jnp.sum(jnp.cumsum(weights, axis=1)[band, :-1] < levels[:, None], axis=1)
    unknown = sum(map(unknown_slope, jax.tree.leaves(events.thresholds)))
    return shares[band, chosen], log_slope_of(weights)[band, chosen] + unknown


def _like_events(events: BetaEvents, totals: Array, key: Array) -> tuple[Array, Array]:
    """Each total is shared as the nearest of as many drawn events is."""
    drawn = stop_gradient(events)._sample(key, len(totals))
    drawn = drawn[jnp.argsort(drawn.sum(axis=1))]
    sums = drawn.sum(axis=1)
    nearest = jnp.minimum(jnp.searchsorted(sums, stop_gradient(totals)), len(sums) - 1)
    return (drawn / (sums[:, None] + 1e-300))[nearest], jnp.zeros(())


@program
def shared_out(events: SharedEvents, years: Years, points: Points) -> Years:
    """`years` are draws of the total."""
    totals = years.amounts.parts[0, 0]
    if isinstance(events, Apportioned):
        shares, scores = _patterns(events, totals, points.used[1])
    else:
        shares, scores = _like_events(events, totals, points.key)
    return Years(Amounts.of(totals * shares.T), years.odds, years.scores + scores)
