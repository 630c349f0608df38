"""A unit's years at a copula's levels."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import plain, tally
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating

# Ranks among fewer simulated years than this would weaken the dependence.
FEWEST_RANKED = 4096
# Totals this close are tied, so that round-off orders no view of them differently.
_TIED = 1e-12


def has_quantiles(unit: Model) -> bool:
    """Whether the unit is a claim size, or a rising function of one."""
    unit = plain(unit)
    if isinstance(unit, Severity) and not needs_tabulating(unit):
        return True
    if isinstance(unit, Shifted | Total):
        return unit.model._line_count == 1 and has_quantiles(unit.model)
    return isinstance(unit, Piecewise) and has_quantiles(unit._source())


def _quantiles(unit: Model, levels: Array) -> Array:
    unit = plain(unit)
    if isinstance(unit, Shifted):
        return _quantiles(unit.model, levels) + unit.by
    if isinstance(unit, Total):
        return _quantiles(unit.model, levels)
    if isinstance(unit, Piecewise) and needs_tabulating(unit):
        return unit._segments().apply(_quantiles(unit._source(), levels))
    assert isinstance(unit, Severity)
    return unit._quantile(jnp.clip(levels, 2.0**-60, 1 - 2.0**-53))


def at_levels(unit: Model, key: Array, levels: Array, n: int, request: Request) -> Tally:
    """The first `n` years. A claim size is inverted; other units are put in the levels' order."""
    if has_quantiles(unit):
        return Tally.of_lines(request.parts(_quantiles(unit, levels[:n])[:, None]))
    found = tally(unit, key, len(levels), request)
    years = jnp.zeros(len(levels), int).at[jnp.argsort(levels)].set(_rising(found.sums[:, 0]))
    return found.with_sums(found.sums[years[:n]])


def _rising(losses: Array) -> Array:
    """The years in the order of their totals, and tied ones in the order that they were drawn."""
    totals = losses.sum(axis=1)
    order = jnp.argsort(totals)
    rises = jnp.diff(totals[order]) > _TIED * jnp.abs(totals[order][1:])
    return order[jnp.lexsort((order, jnp.cumsum(jnp.append(False, rises))))]
