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
from jaxrisk.core.parameters import is_traced
from jaxrisk.core.programs.program import program
from jaxrisk.core.programs.staging import is_staging
from jaxrisk.lattice.placement.placement import WINDOWS_BELOW, Placement, Windows, window_region
from jaxrisk.lattice.placement.region import Region
from jaxrisk.lattice.placement.spacing import AtomSpacing, find_spacing
from jaxrisk.lattice.read.money_law import MoneyLaw
from jaxrisk.lattice.read.table import NOISE_VERSION, Resolution, Table, tabulate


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


@program
def _choose(table: Table, spacing: AtomSpacing, low: Any, high: Any) -> tuple[MoneyLaw, Array]:
    assert table.parted is not None and table.parted.atoms is not None
    parted = stop_gradient(table.parted.atoms.blurred_share(low, high)) < 1e-7
    stair = spacing.hidden_stair(table.smooth.step[0]) / high
    return table.choose(parted), jnp.where(parted, 0.0, stair)


def _window_law(
    model: Model,
    region: Region,
    low: Any,
    high: Any,
    resolution: Resolution,
    probe: Any,
    unit: Any = None,
) -> tuple[MoneyLaw, Any]:
    if not resolution.atoms:
        table = tabulate(model, region, 0.0 if unit is None else unit, resolution, probe)
        return table.smooth, np.zeros(())
    spacing = find_spacing(stop_gradient(model), region.width * 1.1)
    table = tabulate(model, region, spacing.unit if unit is None else unit, resolution, probe)
    return _choose(table, spacing, low, high)


@program
def _has_mass_below(laws: MoneyLaw, low: Any, placement: Placement) -> Array:
    law, noisy = (stop_gradient(laws).version(index) for index in (0, NOISE_VERSION))
    above, noise = law.above(low).probability, noisy.above(low).probability
    negligible = jnp.maximum(placement.tolerance / 10, 1e-12) * placement.summary.positive
    return jnp.abs(law.positive - above) > negligible + 2 * jnp.abs(noise - above)


def visit_windows(
    model: Model,
    placement: Placement,
    resolution: Resolution,
    visit: Callable[[MoneyLaw, Array, Array], Any],
    probe: Any = None,
    local: bool = False,
) -> Visits:
    """`visit(versions of the law, low, high)` for each window that holds any mass.

    With `local`, the laws below the median give only differences of moments, as in `Region`.
    """
    if isinstance(placement.extent, Region):
        low, high = placement.extent.low, placement.extent.low + placement.extent.width
        unit = placement.extent.span / resolution.size
        law, stair = _window_law(model, placement.extent, low, high, resolution, probe, unit)
        visits = Visits(visit(law, low, high), low, high, jnp.array(True), stair)
        return jax.tree.map(lambda x: x[None], visits)
    assert isinstance(placement.extent, Windows)
    frozen = stop_gradient(model) if is_traced(model) else model

    median = (
        placement.extent.highs if is_traced(placement) else np.asarray(placement.extent.highs)
    )[0]

    def value(low: Any, high: Any) -> tuple[Any, Any, Array]:
        region = window_region(frozen, placement, resolution.size, low, high)
        region = region._replace(local=(local & (high <= median)).astype(float))
        law, stair = _window_law(model, region, low, high, resolution, probe)
        return visit(law, low, high), stair, _has_mass_below(law, low, placement)

    in_graph = is_staging() or is_traced((placement, probe))
    values, active, stairs = (_scan if in_graph else _loop)(value, placement.extent)
    return Visits(values, placement.extent.lows, placement.extent.highs, active, stairs)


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
