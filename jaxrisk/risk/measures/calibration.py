"""Finding the member of a family of measures that gives a price."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.domains import REAL
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.engine.select import Settings
from jaxrisk.methods.lattice.settings import Lattice, first_size
from jaxrisk.methods.solve import is_concrete, tolerance_for
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.distortions import DualPower, ProportionalHazard, Wang
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.tail import CTE, TVaR, VaR
from jaxrisk.risk.planned import make_plans
from jaxrisk.risk.results.result import require_model
from jaxrisk.risk.rules.rules import EULER
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

# Each maps the real line, from -_REACH to _REACH, onto the family's parameter.
_PARAMETERS: dict[Any, Callable[[Array], Array]] = {
    ProportionalHazard: lambda t: jnp.exp(-t / 4),
    Wang: lambda t: t / 2,
    DualPower: jnp.exp,
    **dict.fromkeys((VaR, TVaR, CTE), lambda t: jax.nn.sigmoid(1.5 * t)),
}
_REACH, _MOST_STEPS, _SLOPE_STEP = 16.0, 80, 1e-4
# Two samples differ by up to rtol, which can move the root this many times as far.
_MOVE_PER_RTOL = 30
# The closing Newton step squares the miss that the search leaves.
_NEAR_ENOUGH = 1e-8
# A search on few points that misses the price by more is made again, on a refined plan.
_ROUGH_MISS, _SECOND_STRIDE = 1e-4, 0.05


class _Bracket(NamedTuple):
    """The price misses by `gap` at `t`, and by `other_gap` at `other`, the point before."""

    t: Array
    gap: Array
    other: Array
    other_gap: Array
    steps: Array


def _next_point(state: _Bracket) -> Array:
    t, gap, other, other_gap, _ = state
    secant = t - gap * (t - other) / (gap - other_gap)
    inside = (secant - t) * (secant - other) < 0
    bracketed = jnp.sign(gap) != jnp.sign(other_gap)
    improving = jnp.where(
        jnp.abs(gap) == jnp.abs(other_gap),
        gap < 0,
        (jnp.abs(gap) < jnp.abs(other_gap)) == (t > other),
    )
    stride = jnp.clip(2 * jnp.abs(t - other), 1.0, 4.0)
    onward = jnp.where(improving, jnp.maximum(t, other) + stride, jnp.minimum(t, other) - stride)
    return jnp.where(
        bracketed, jnp.where(inside, secant, (t + other) / 2), jnp.clip(onward, -_REACH, _REACH)
    )


@program
def _advance(state: _Bracket, t: Array, gap: Array) -> tuple[_Bracket, Array, Array]:
    """The Illinois method, after stepping outwards until the root is bracketed."""
    bracketed = jnp.sign(state.gap) != jnp.sign(state.other_gap)
    same_side = jnp.sign(gap) == jnp.sign(state.gap)
    keep = bracketed & same_side
    other = jnp.where(keep, state.other, state.t)
    other_gap = jnp.where(keep, state.other_gap / 2, state.gap)
    state = _Bracket(t, gap, other, other_gap, state.steps + 1)
    going = (jnp.abs(gap) > _NEAR_ENOUGH) & (jnp.abs(t - other) > 1e-11)
    return state, _next_point(state), going & (state.steps < _MOST_STEPS)


def _root(miss: Callable[[Array], Array], start: Array, stride: float, concrete: bool) -> Array:
    def step(carry: tuple[_Bracket, Array, Any]) -> tuple[_Bracket, Array, Array]:
        return _advance(carry[0], carry[1], miss(carry[1]))

    gap = miss(start)
    carry: Any = (_Bracket(start, gap, start, gap, 0 * start), start + stride, jnp.array(True))
    if not concrete:
        return jax.lax.while_loop(lambda c: c[2], step, carry)[0].t
    while carry[2]:
        carry = step(carry)
    return carry[0].t


@task("calibrating")
def calibrate(
    model: Model,
    family: Callable[[Any], Measure],
    price: ArrayLike,
    *,
    bounds: tuple[float, float] | None = None,
    rtol: float | None = None,
) -> Measure:
    """The measure `family(parameter)` whose total is `price`.

    The parameter has gradients in the model and the price. A price out of the family's reach is
    refused, or gives NaN under `jit`.

    Args:
        model: The losses that are priced.
        family: `ProportionalHazard`, `Wang`, `DualPower`, `VaR`, `TVaR` or `CTE`; or any function
            from one number to a measure, with `bounds`.
        price: The total to be reached.
        bounds: The least and the greatest parameter to search.
        rtol: The largest relative error allowed in the total. By default it suits the method.

    Returns:
        The member of the family, to pass to `allocate`.

    Example:
        >>> measure = rk.calibrate(rk.Exponential(1.0), rk.TVaR, 3.0)
        >>> print(f"{measure.level:.4f}")
        0.8647
    """
    require_model(model)
    rtol, price = tolerance_for(model, rtol), checked_argument("price", price, REAL)
    if price.ndim:
        raise ValueError(f"price must be one number, but has shape {price.shape}. Use jax.vmap.")
    parameter_at = _parameter_map(family, bounds)
    require_method(family(parameter_at(jnp.zeros(()))))
    frozen, target = stop_gradient((model, price))
    concrete = is_concrete(model, price)

    def search(settings: Settings, start: Array, stride: float) -> tuple[Array, Array, Array]:
        """The root on fixed points, the total's slope there, and the refined total."""

        def miss(t: Array) -> Array:
            found = EULER._allocate(frozen, family(parameter_at(t)), rtol, settings)
            return found.estimate.total[0] / jnp.abs(target) - jnp.sign(target)

        root = _root(miss, start, stride, concrete)
        slope = (miss(root + _SLOPE_STEP) - miss(root - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
        total = allocate(model, family(parameter_at(root)), rtol=rtol).total
        return root, slope * jnp.abs(target), total

    root, slope, total = search(Lattice(first_size(rtol)), jnp.zeros(()), 1.0)
    if concrete and slope and abs(stop_gradient(total) / target - 1) > _ROUGH_MISS:
        plans = make_plans(frozen, family(parameter_at(root)), EULER, rtol)[0]
        root, slope, total = search(plans, root, _SECOND_STRIDE)
    # One Newton step on the refined total also gives the parameter its implicit derivative.
    move = (price - total) / jnp.where(slope == 0, jnp.inf, slope)
    near = max(0.01, _MOVE_PER_RTOL * rtol)
    reached = (jnp.abs(move) < near) & (jnp.abs(total - price) <= max(1e-3, rtol) * jnp.abs(price))
    reached &= (slope != 0) | (jnp.abs(total - price) <= rtol * jnp.abs(price))
    if not is_traced(reached) and not reached:
        raise ValueError(
            f"No such measure gives a price of {float(target):.7g}. The nearest found is "
            f"{float(stop_gradient(total)):.7g}, at a parameter of {float(parameter_at(root)):.7g}."
        )
    return family(parameter_at(jnp.where(reached, root + move, np.nan)))


def _parameter_map(family: Any, bounds: tuple[float, float] | None) -> Callable[[Array], Array]:
    if isinstance(family, Measure) or not callable(family):
        raise ValueError(
            "family must be a class such as rk.Wang, or a function that returns a measure."
        )
    if bounds is None:
        if family not in _PARAMETERS:
            raise ValueError("This family needs bounds=(low, high) for its parameter.")
        return _PARAMETERS[family]
    low, high = map(float, bounds)
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds must be finite and rising, but are {bounds}.")
    return lambda t: low + (high - low) * jax.nn.sigmoid(1.5 * t)
