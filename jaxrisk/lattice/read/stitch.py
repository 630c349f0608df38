"""The whole range of the total, from lattices whose steps grow geometrically.

Each lattice is exact below its end and has its own tilt, so the far tail keeps its relative
accuracy however heavy it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_staging, is_traced
from jaxrisk.lattice.placement.granularity import Granularity, granularity
from jaxrisk.lattice.placement.placement import WINDOWS_BELOW, Site, Windows, window_region
from jaxrisk.lattice.placement.region import Region
from jaxrisk.lattice.read.money_law import MoneyLaw
from jaxrisk.lattice.read.table import NOISE_VERSION, Plan, Table, tabulate


class Visits(NamedTuple):
    """What each window gave, in the order of `Windows`; zeros where it was not `active`.

    `stairs` is the relative error from atoms that a window had to smooth over.
    """

    values: Any
    lows: Array
    highs: Array
    active: Array
    stairs: Array

    @property
    def lowest(self) -> Array:
        return jnp.where(self.active, self.lows, jnp.inf).argmin()

    @property
    def highest(self) -> Array:
        return jnp.where(self.active, self.highs, -1.0).argmax()


@jax.jit
def _choose(table: Table, grain: Granularity, low: Any, high: Any) -> tuple[MoneyLaw, Array]:
    assert table.parted is not None and table.parted.atoms is not None
    parted = stop_gradient(table.parted.atoms.blurred_share(low, high)) < 1e-7
    stair = grain.hidden_stair(table.smooth.step[0]) / high
    return table.choose(parted), jnp.where(parted, 0.0, stair)


def _window_law(
    model: Model, region: Region, low: Any, high: Any, plan: Plan, probe: Any, unit: Any = None
) -> tuple[MoneyLaw, Any]:
    if not plan.atoms:
        table = tabulate(model, region, 0.0 if unit is None else unit, plan, probe)
        return table.smooth, np.zeros(())
    grain = granularity(stop_gradient(model), region.width * 1.1)
    table = tabulate(model, region, grain.unit if unit is None else unit, plan, probe)
    return _choose(table, grain, low, high)


@jax.jit
def _has_mass_below(laws: MoneyLaw, low: Any, site: Site) -> Array:
    law, noisy = (stop_gradient(laws).version(index) for index in (0, NOISE_VERSION))
    above, noise = law.above(low).probability, noisy.above(low).probability
    negligible = jnp.maximum(site.tolerance / 10, 1e-12) * site.survey.positive
    return jnp.abs(law.positive - above) > negligible + 2 * jnp.abs(noise - above)


def visit_windows(
    model: Model,
    site: Site,
    plan: Plan,
    visit: Callable[[MoneyLaw, Array, Array], Any],
    probe: Any = None,
    local: bool = False,
) -> Visits:
    """`visit(versions of the law, low, high)` for each window that holds any mass.

    With `local`, the laws below the median give only differences of moments, as in `Region`.
    """
    if isinstance(site.place, Region):
        low, high = site.place.low, site.place.low + site.place.width
        unit = site.place.span / plan.size
        law, stair = _window_law(model, site.place, low, high, plan, probe, unit)
        visits = Visits(visit(law, low, high), low, high, jnp.array(True), stair)
        return jax.tree.map(lambda x: x[None], visits)
    assert isinstance(site.place, Windows)
    frozen = stop_gradient(model) if is_traced(model) else model

    median = (site.place.highs if is_traced(site) else np.asarray(site.place.highs))[0]

    def value(low: Any, high: Any) -> tuple[Any, Any, Array]:
        region = window_region(frozen, site, plan.size, low, high)
        region = region._replace(local=(local & (high <= median)).astype(float))
        law, stair = _window_law(model, region, low, high, plan, probe)
        return visit(law, low, high), stair, _has_mass_below(law, low, site)

    in_graph = is_staging() or is_traced((site, probe))
    values, active, stairs = (_scan if in_graph else _loop)(value, site.place)
    return Visits(values, site.place.lows, site.place.highs, active, stairs)


def _scan(value: Callable[[Any, Any], Any], windows: Windows) -> tuple[Any, Any, Any]:
    lows, highs, needed = windows
    value = jax.jit(jax.checkpoint(value))  # pyright: ignore[reportPrivateImportUsage]
    shapes = jax.eval_shape(value, lows[0], highs[0])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def step(more_below: Array, window: tuple[Any, ...]) -> tuple[Array, Any]:
        index, low, high = window
        active = jnp.where(index < WINDOWS_BELOW, more_below, index < WINDOWS_BELOW + needed)
        found, stair, more_below = jax.lax.cond(active, value, lambda *_: blank, low, high)
        return more_below, (found, active, stair)

    return jax.lax.scan(step, jnp.array(True), (np.arange(len(lows)), lows, highs))[1]


def _loop(value: Callable[[Any, Any], Any], windows: Windows) -> tuple[Any, Any, Any]:
    """`_scan` on the host, where it reuses the code compiled for any other measure."""
    lows, highs, needed = map(np.asarray, windows)
    found = {}
    for index in range(WINDOWS_BELOW):
        *found[index], more_below = value(lows[index], highs[index])
        if not more_below:
            break
    for index in range(WINDOWS_BELOW, WINDOWS_BELOW + needed):
        found[index] = list(value(lows[index], highs[index])[:2])
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), found[0])
    stack = jnp.stack if is_traced(found) else np.stack
    rows = [found.get(index, blank) for index in range(len(lows))]
    values, stairs = jax.tree.map(lambda *column: stack(column), *rows)
    return values, np.isin(np.arange(len(lows)), list(found)), stairs
