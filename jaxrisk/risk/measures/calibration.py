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
from jaxrisk.methods.lattice.settings import Lattice, check_rtol, first_size
from jaxrisk.methods.solve import is_concrete
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.distortions import DualPower, ProportionalHazard, Wang
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.tail import CTE, TVaR, VaR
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
# The closing Newton step squares the miss that the search leaves.
_NEAR_ENOUGH = 1e-8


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


def _root(miss: Callable[[Array], Array], concrete: bool) -> Array:
    def step(carry: tuple[_Bracket, Array, Any]) -> tuple[_Bracket, Array, Array]:
        return _advance(carry[0], carry[1], miss(carry[1]))

    zero = jnp.zeros(())
    gap = miss(zero)
    carry: Any = (_Bracket(zero, gap, zero, gap, zero), zero + 1, jnp.array(True))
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
    rtol: float = 1e-6,
) -> Measure:
    """The measure `family(parameter)` whose total is `price`.

    `family` is `ProportionalHazard`, `Wang`, `DualPower`, `VaR`, `TVaR` or `CTE`; or any function
    of one number, with the `bounds` to search in. The parameter has gradients in the model and
    the price. A price out of the family's reach is refused, or gives NaN under `jit`.
    """
    require_model(model)
    rtol, price = check_rtol(rtol), checked_argument("price", price, REAL)
    if price.ndim:
        raise ValueError(f"price must be one number, but has shape {price.shape}. Use jax.vmap.")
    parameter_at = _parameter_map(family, bounds)
    require_method(family(parameter_at(jnp.zeros(()))))
    frozen, target = stop_gradient((model, price))
    lattice = Lattice(first_size(rtol))

    def miss(t: Array) -> Array:
        total = EULER._allocate(frozen, family(parameter_at(t)), rtol, lattice).estimate.total[0]
        return total / jnp.abs(target) - jnp.sign(target)

    root = _root(miss, is_concrete(model, price))
    slope = (
        jnp.abs(target) * (miss(root + _SLOPE_STEP) - miss(root - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
    )
    # One Newton step on the refined total also gives the parameter its implicit derivative.
    total = allocate(model, family(parameter_at(root)), rtol=rtol).total
    move = (price - total) / jnp.where(slope == 0, jnp.inf, slope)
    reached = (jnp.abs(move) < 0.01) & (jnp.abs(total - price) <= max(1e-3, rtol) * jnp.abs(price))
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
