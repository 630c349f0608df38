"""Nested mixing variables that move only one number, such as their product, taken as one variable.

Their nodes would otherwise multiply, and a claim size would be discretised at each.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.model import Model
from jaxrisk.dependence.mixing_rule import MixingRule, condensed_rule
from jaxrisk.dependence.recorded import record
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.beta import BetaFamily
from jaxrisk.models.mixing_tails import far_quantiles


class Mixed(Protocol):
    """The part of `Conditional` that is used here."""

    mixing: Severity

    def _given(self, theta: ArrayLike) -> Model: ...

    def _rule(self, size: int) -> MixingRule: ...


def _innermost(model: Mixed, thetas: Sequence[ArrayLike]) -> Model:
    inner = model._given(thetas[0])
    return _innermost(cast(Mixed, inner), thetas[1:]) if thetas[1:] else inner


class LoneParameter(NamedTuple):
    """Leaf `place` of the model that lies `depth` variables inside `model`."""

    model: Mixed
    depth: int
    place: int

    def _inner(self, theta: Array) -> "LoneParameter":
        return LoneParameter(cast(Mixed, self.model._given(theta)), self.depth - 1, self.place)

    def _value(self, theta: Array) -> Array:
        return jax.tree.leaves(self.model._given(theta))[self.place].reshape(())

    def builder(self) -> Callable[[Array], Model]:
        """The innermost model as a function of the parameter."""
        leaves, structure = jax.tree.flatten(_innermost(self.model, [np.ones(())] * self.depth))
        before, (old, *after) = leaves[: self.place], leaves[self.place :]
        return lambda value: structure.unflatten([*before, value.reshape(old.shape), *after])

    def rule(self, size: int) -> MixingRule:
        thetas, versions = self.model._rule(size)
        if self.depth == 1:
            return MixingRule(jax.vmap(self._value)(thetas), versions)
        values, inner = jax.vmap(lambda theta: self._inner(theta).rule(size))(thetas)
        both = (versions[:, None] * inner).reshape(values.size, -1)
        return condensed_rule(MixingRule(values.ravel(), both), size)

    def _far_values(self) -> Array:
        at = self._value if self.depth == 1 else lambda theta: self._inner(theta)._far_values()
        return jax.vmap(jax.vmap(at))(far_quantiles(self.model.mixing))

    def far_paths(self) -> Array:
        """Its values as each variable runs out to an end, while the others are near theirs."""
        values, paths = self._far_values(), []
        level_axes = range(1, values.ndim, 2)
        for axis in level_axes:
            held = set(level_axes) - {axis}
            path = values[tuple(slice(1 if k in held else None) for k in range(values.ndim))]
            paths.append(jnp.moveaxis(path, axis, -1).reshape(-1, values.shape[axis]))
        return jnp.vstack(paths)


def lone_place(model: Mixed, depth: int) -> int | None:
    """The place of the one number that the variables move, or None if they move several."""
    function = record(lambda thetas: _innermost(model, thetas), [np.ones(())] * depth)
    leaves, moves = jax.tree.leaves(inner := function.outline()), function.varying(inner)
    places = [place for place, leaf in enumerate(leaves) if moves(leaf)]
    return places[0] if sum(leaves[place].size for place in places) == 1 else None


def require_affordable(model: Mixed, depth: int) -> None:
    """Refuse a claim size that would be discretised at too many nodes, for what each costs."""
    costly = BetaFamily if depth == 2 else Severity

    def moved_by(variable: int) -> set[tuple[int, str]]:
        def build(theta: Array) -> Model:
            return _innermost(
                model, [theta if k == variable else np.ones(()) for k in range(depth)]
            )

        function = record(build, np.ones(()))
        moves = function.varying(inner := function.outline())
        return {
            (place, type(part).__name__)
            for place, part in enumerate(inner._walk())
            if isinstance(part, costly) and not isinstance(part, Count) and moves(part)
        }

    if shared := set.intersection(*map(moved_by, range(depth))):
        raise ValueError(
            f"Conditional: a {min(shared)[1]} changes with {depth} nested variables, which would "
            "take many minutes. Let them move one number only: write a product a * b * X as "
            "Conditional(lambda a: Conditional(lambda b: Scaled(X, a * b), B), A)."
        )
