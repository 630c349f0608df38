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
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.methods.lattice.placement.placement import (
    FEWEST_ABOVE,
    WINDOWS_BELOW,
    Placement,
    Windows,
    window_region,
)
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.placement.spacing import AtomSpacing, find_spacing
from jaxrisk.methods.lattice.read.money_law import MoneyLaw
from jaxrisk.methods.lattice.read.table import NOISE_VERSION, Resolution, Table, tabulate
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging

# A window holds its atoms apart if the share that is blurred is well under the default rtol.
_MOST_BLUR = 1e-7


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


class Weights(NamedTuple):
    """A window's sums without their signs, and the sums beside which all beyond it is negligible.

    Beyond is downwards for `enough_below`, and upwards for `enough_above`.
    """

    sizes: Any
    enough_below: Any
    enough_above: Any


class _Window(NamedTuple):
    """What one window gave. `mass_below` is whether any is seen, then whether it is much."""

    values: Any
    stair: Any
    mass_below: Any
    weights: Weights

    def is_lowest(self, so_far: Any) -> Any:
        seen, much = self.mass_below
        return ~much & (~seen | _suffice(so_far, self.weights.enough_below))

    def is_highest(self, so_far: Any) -> Any:
        return _suffice(so_far, self.weights.enough_above)


def _suffice(sums: Any, enough: Any) -> Any:
    return ((enough <= sums) | (enough <= SMALL_PART * sums[:, :1])).all()


_UNWEIGHED = Weights(np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1)))


@program
def _choose(table: Table, spacing: AtomSpacing, low: Any, high: Any) -> tuple[MoneyLaw, Array]:
    assert table.parted is not None and table.parted.atoms is not None
    parted = stop_gradient(table.parted.atoms.blurred_share(low, high)) < _MOST_BLUR
    stair = spacing.hidden_stair(table.smooth.step[0]) / high
    return table.choose(parted), jnp.where(parted, 0.0, stair)


def window_law(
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
    spacing = find_spacing(frozen(model), region.width)
    table = tabulate(model, region, spacing.unit if unit is None else unit, resolution, probe)
    return _choose(table, spacing, low, high)


@program
def _mass_below(laws: MoneyLaw, low: Any, placement: Placement) -> Array:
    law, noisy = (stop_gradient(laws).version(index) for index in (0, NOISE_VERSION))
    above, noise = law.above(low).probability, noisy.above(low).probability
    negligible = jnp.maximum(placement.tolerance / 10, 1e-12) * placement.summary.positive
    return jnp.abs(law.positive - above) > 2 * jnp.abs(noise - above) + negligible * np.arange(2)


def visit_windows(
    model: Model,
    placement: Placement,
    resolution: Resolution,
    visit: Callable[[MoneyLaw, Array, Array], Any],
    probe: Any = None,
    local: bool = False,
    weigh: Callable[[MoneyLaw, Array, Any], Weights] | None = None,
) -> Visits:
    """`visit(versions of the law, low, high)` for each window that holds any mass.

    With `local`, the laws below the median give only differences of moments, as in `Region`.
    `weigh(versions of the law, high, what the visit gave)` gives the `Weights`, which may end the
    windows before the deepest tail, or take them further towards zero.
    """
    if isinstance(placement.extent, Region):
        low, high = placement.extent.low, placement.extent.low + placement.extent.width
        unit = placement.extent.span / resolution.size
        law, stair = window_law(model, placement.extent, low, high, resolution, probe, unit)
        visits = Visits(visit(law, low, high), low, high, jnp.array(True), stair)
        return jax.tree.map(lambda x: x[None], visits)
    assert isinstance(placement.extent, Windows)
    fixed = frozen(model)
    median = (
        placement.extent.highs if is_traced(placement) else np.asarray(placement.extent.highs)
    )[0]

    def value(low: Any, high: Any) -> _Window:
        region = window_region(fixed, placement, resolution.size, low, high)
        region = region._replace(local=(local & (high <= median)).astype(float))
        law, stair = window_law(model, region, low, high, resolution, probe)
        found = visit(law, low, high)
        weights = weigh(law, high, found) if weigh else _UNWEIGHED
        return _Window(found, stair, _mass_below(law, low, placement), weights)

    in_graph = is_staging() or is_traced((placement, probe))
    values, active, stairs = (_scan if in_graph else _loop)(value, placement.extent)
    return Visits(values, placement.extent.lows, placement.extent.highs, active, stairs)


def _scan(value: Callable[..., _Window], windows: Windows) -> tuple[Any, Any, Any]:
    lows, highs, needed = windows
    value = jax.jit(jax.checkpoint(value))  # pyright: ignore[reportPrivateImportUsage]
    shapes = jax.eval_shape(value, lows[0], highs[0])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def step(state: tuple[Array, ...], window: tuple[Any, ...]) -> tuple[Any, Any]:
        (more_below, ended, so_far), (above, low, high) = state, window
        active = jnp.where(above < 0, more_below, ~ended & (above < needed))
        found = jax.lax.cond(active, value, lambda *_: blank, low, high)
        so_far = jnp.where(above == 0, 0.0, so_far) + found.weights.sizes
        ended |= (above >= FEWEST_ABOVE - 1) & found.is_highest(so_far)
        return (~found.is_lowest(so_far), ended, so_far), (found.values, active, found.stair)

    start = jnp.array(True), jnp.array(False), blank.weights.sizes
    return jax.lax.scan(step, start, (np.arange(len(lows)) - WINDOWS_BELOW, lows, highs))[1]


def _loop(value: Callable[..., _Window], windows: Windows) -> tuple[Any, Any, Any]:
    """`_scan` on the host, where it reuses the code compiled for any other measure."""
    lows, highs, needed = map(np.asarray, windows)
    found: dict[int, _Window] = {}

    def walk(indices: range, fewest: int, ends: Callable[[_Window, Any], Any]) -> None:
        so_far = 0.0
        for count, index in enumerate(indices, 1):
            found[index] = window = value(lows[index], highs[index])
            known = jax.tree.map(np.asarray, window._replace(values=None, stair=None))
            so_far = so_far + known.weights.sizes
            if count >= fewest and ends(known, so_far):
                return

    walk(range(WINDOWS_BELOW), 1, _Window.is_lowest)
    walk(range(WINDOWS_BELOW, WINDOWS_BELOW + needed), FEWEST_ABOVE, _Window.is_highest)
    blank: _Window = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), found[0])
    rows = [window[:2] for window in (dict.fromkeys(range(len(lows)), blank) | found).values()]
    values, stairs = _stacked(rows) if is_traced(rows) else jax.tree.map(_on_host, *rows)
    return values, np.isin(np.arange(len(lows)), list(found)), stairs


def _on_host(*column: Any) -> np.ndarray:
    return np.stack(column)


@program
def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *column: jnp.stack(column), *rows)
