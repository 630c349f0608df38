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
from jaxrisk.lattice.granularity import granularity
from jaxrisk.lattice.money_law import MoneyLaw
from jaxrisk.lattice.region import Focus, Region, find, settle
from jaxrisk.lattice.site import WINDOWS_BELOW, Site, Windows
from jaxrisk.lattice.table import Plan, tabulate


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


def _window_law(
    model: Model, region: Region, low: Any, high: Any, plan: Plan, probe: Any, unit: Any = None
) -> tuple[MoneyLaw, Array]:
    if not plan.atoms:
        return tabulate(
            model, region, 0.0 if unit is None else unit, plan, probe
        ).smooth, jnp.zeros(())
    grain = granularity(stop_gradient(model), region.width * 1.1)
    table = tabulate(model, region, grain.unit if unit is None else unit, plan, probe)
    assert table.parted is not None and table.parted.atoms is not None
    parted = stop_gradient(table.parted.atoms.blurred_share(low, high)) < 1e-7
    stair = grain.hidden_stair(table.smooth.step[0]) / high
    return table.choose(parted), jnp.where(parted, 0.0, stair)


def visit_windows(
    model: Model,
    site: Site,
    plan: Plan,
    visit: Callable[[MoneyLaw, Array, Array], Any],
    probe: Any = None,
) -> Visits:
    """`visit(versions of the law, low, high)` for each window that holds any mass."""
    if isinstance(site.place, Region):
        low, high = site.place.low, site.place.low + site.place.width
        law, stair = _window_law(
            model, site.place, low, high, plan, probe, site.place.span / plan.size
        )
        visits = Visits(visit(law, low, high), low, high, jnp.array(True), stair)
        return jax.tree.map(lambda x: x[None], visits)
    assert isinstance(site.place, Windows)
    frozen, (lows, highs, needed) = stop_gradient(model), site.place
    negligible = jnp.maximum(site.tolerance / 10, 1e-12) * site.survey.positive

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def value(low: Array, high: Array) -> tuple[Any, Array, Array]:
        focus = Focus(0.0, high)
        region = settle(*find(frozen, site.survey, focus), focus, site.tolerance, low)
        law, stair = _window_law(model, region, low, high, plan, probe)
        below = law.positive[0] - law.version(0).above(low).probability
        return visit(law, low, high), stair, stop_gradient(jnp.abs(below) > negligible)

    def step(more_below: Array, window: tuple[Array, ...]) -> tuple[Array, Any]:
        index, low, high = window
        active = jnp.where(index < WINDOWS_BELOW, more_below, index < WINDOWS_BELOW + needed)
        found, stair, more_below = jax.lax.cond(active, value, lambda *_: blank, low, high)
        return more_below, (found, active, stair)

    value = jax.jit(value)
    shapes = jax.eval_shape(value, lows[0], highs[0])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    _, (values, active, stairs) = jax.lax.scan(
        step, jnp.array(True), (np.arange(len(lows)), lows, highs)
    )
    return Visits(values, lows, highs, active, stairs)
