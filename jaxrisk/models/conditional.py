"""Any model, given as a function of a mixing variable."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import pack
from jaxrisk.core.margin import margins_of
from jaxrisk.core.mixing import block_length, log_mixture
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import Condition, on_host
from jaxrisk.core.types import Numbers, PyTree
from jaxrisk.dependence import mixing_rule as rules
from jaxrisk.dependence.recorded import Recorded
from jaxrisk.dependence.user_function import named_parameters, no_blanks, recorded_function
from jaxrisk.distributions.severity import Severity, require_severity
from jaxrisk.distributions.sizes.tail_mark import TailMark
from jaxrisk.models.mixing_tails import far_quantiles, mixed_tail_indices
from jaxrisk.models.nested_mixing import LoneParameter, lone_place, require_affordable
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

Drawn = TypeVar("Drawn")
Shapes = tuple[jax.ShapeDtypeStruct, ...]

_SMALLEST_SIZE = 64
_DRAWS_AT_ONCE = 4096
_MOST_LOST = 1e-15
# Nested rules are sorted together, which on a finer lattice would take gigabytes.
_FINEST_NESTED = 8192
# What nested variables reach on the first lattice. The next costs ten times as much.
_NESTED_RTOL = 1e-4


class Conditional(Model):
    """Given theta from `mixing`, the lines follow the model `build(theta, **parameters)`.

    See Jiang and Ren (2022), Section 4.4. Nest it for several variables. Continuous ones that move
    only one number, as in `Scaled(X, a * b)`, cost little more than one.

    Args:
        build: A function written in `jax.numpy` that returns a model. It is recorded once, here.
            Gradients reach whatever it closes over.
        mixing: Any claim size or count. A discrete one is summed over, and a continuous one is
            integrated, with that error included in `error`.
        parameters: A dict of numbers or arrays, which keep their names in gradients.

    Example:
        >>> def year(rate):
        ...     return rk.Compound(rk.Poisson(rate), rk.Exponential(100))
        >>> model = rk.Conditional(year, rk.Discrete([1, 3], [0.75, 0.25]))
        >>> print(f"{rk.allocate(model, rk.Mean()).total:.2f}")
        150.00
    """

    build: Recorded
    mixing: Severity
    parameters: dict[str, Array]

    def __init__(
        self,
        build: Callable[..., Model],
        mixing: Severity,
        parameters: Mapping[str, Numbers] | None = None,
    ) -> None:
        self.mixing, self.parameters = mixing, named_parameters(parameters)
        self.build = recorded_function("Conditional", "build", build, np.zeros(()), self.parameters)

    def _check_shapes(self) -> None:
        require_severity(self, "mixing", self.mixing)
        if self.mixing._batch_shape:
            raise ValueError(
                f"Conditional: mixing must be one variable, but has {self.mixing._line_count} "
                f"lines. For several, let build return another Conditional."
            )
        if not isinstance(built := self.build.outline(), Model):
            raise ValueError(
                f"Conditional: build must return a jaxrisk model, but returns a "
                f"{type(built).__name__}. Wrap several lines in rk.Portfolio."
            )
        if needs_tabulating(built) or needs_tabulating(self.mixing):
            raise ValueError(
                "Conditional: aggregate terms and copulas over compound lines cannot be inside it. "
                "Apply them to the Conditional instead."
            )
        if (values := rules.atom_count(self.mixing)) > rules.MAX_VALUES:
            raise ValueError(
                f"Conditional: mixing has {values:,} values, past the limit of "
                f"{rules.MAX_VALUES:,}. Fit a continuous law to them."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from no_blanks(self.parameters)
        lost, valid, culprit = map(on_host, _audit(self))
        yield Condition(
            lost <= _MOST_LOST,
            lambda: (
                f"mixing spreads over more than {rules.MAX_COUNTS:,} counts, which is the limit. "
                f"Use a continuous law with the same mean and variance."
            ),
        )
        yield Condition(
            valid,
            lambda: (
                f"mixing can take the value {culprit:.6g}, where build gives an invalid model: "
                f"{self._given(jnp.asarray(culprit))._problem() or 'it may be below zero.'}"
            ),
        )

    def _given(self, theta: ArrayLike) -> Model:
        return self.build(theta, **self.parameters)

    @property
    def _line_count(self) -> int:
        return self.build.outline()._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.build.outline()._given_names

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.build.outline()._sample_shape

    def _inside(self, name: str) -> list[Any]:
        """An attribute of each part of the built model that has it."""
        values = (getattr(module, name, None) for module in self.build.outline()._walk())
        return [value for value in values if value]

    @property
    def _checks(self) -> int:
        return max([_rule_checks(*_outline(self.mixing)), *self._inside("_checks")])

    @property
    def _remark(self) -> str:
        return " ".join(dict.fromkeys(self._inside("_remark")))

    @property
    def _max_size(self) -> int | None:
        own = [_FINEST_NESTED] * (self._depth > 1)
        return min([*own, *self._inside("_max_size")], default=None)

    @property
    def _default_rtol(self) -> float:
        return max([_NESTED_RTOL * (self._depth > 1), *self._inside("_default_rtol")])

    @property
    def _depth(self) -> int:
        """How many variables with a density and no atom are nested directly, from this one on."""
        inner = self.build.outline()
        if not _is_smooth(*_outline(self.mixing)):
            return 0
        return 1 + (inner._depth if isinstance(inner, Conditional) else 0)

    def _lone_parameter(self) -> LoneParameter | None:
        place = _lone_place(self)
        return None if place is None else LoneParameter(self, self._depth, place)

    def _mixture(self, size: int) -> tuple[Callable[[Array], Model], rules.MixingRule]:
        """The model at a node, and the nodes."""
        if (lone := self._lone_parameter()) is not None:
            return lone.builder(), self._lone_rule(size)
        if self._depth > 1:
            require_affordable(self, self._depth)
        return self._given, self._rule(size)

    @program(static_argnums=1)
    def _lone_rule(self, size: int) -> rules.MixingRule | None:
        return (lone := self._lone_parameter()) and lone.rule(size)

    @program(static_argnums=1)
    def _rule(self, size: int) -> rules.MixingRule:
        """The mixing law's rule, with a likely node in place of any that is idle and invalid."""
        nodes, versions = rules.mixing_rule(self.mixing, size)
        idle = (versions[:, 0] == 0) & ~self._valid_at(nodes)
        nodes = jnp.where(idle, nodes[versions[:, 0].argmax()], nodes)
        return rules.MixingRule(nodes, versions / versions.sum(axis=0))

    def _valid_at(self, nodes: Array) -> Array:
        frozen, nodes = stop_gradient((self, nodes))
        return jax.vmap(lambda theta: frozen._given(theta)._is_valid_loss())(nodes)

    @program
    def _tail_marks(self) -> list[TailMark]:
        if not self.mixing._pieces():
            return []
        frozen = stop_gradient(self)
        if (lone := frozen._lone_parameter()) is not None:
            return [TailMark(mixed_tail_indices(lone.builder(), lone.far_paths()))]
        return [TailMark(mixed_tail_indices(frozen._given, far_quantiles(frozen.mixing)))]

    def _claim_sizes(self) -> Iterator[Severity]:
        return iter(_all_claim_sizes(self))

    def _margins(self) -> list[Margins]:
        groups: list[np.ndarray] = []
        jax.eval_shape(lambda m: groups.extend(g[0] for g in margins_of(m)), self.build.outline())

        def alone(group: int, i: Array | np.ndarray | int) -> Model:
            return Conditional(lambda t: margins_of(self._given(t))[group].build(i), self.mixing)

        return [Margins(lines, functools.partial(alone, g)) for g, lines in enumerate(groups)]

    def _log_transform(self, basis: Basis) -> Array:
        columns = basis.column_count
        block = max(block_length(self._line_count * max(columns, 4 * basis.size)), 4)
        given, (nodes, versions) = self._mixture(basis.size)
        terms = jax.vmap(lambda node: pack(given(node))._log_transform(basis))
        log = log_mixture(terms, nodes, versions, (columns,), block, basis.pick)
        return log + sum(mark._log_transform(basis) for mark in self._tail_marks())

    def _draw_given(self, key: Array, n: int, draw: Callable[[Model, Array], Drawn]) -> Drawn:
        """`draw(model, key)` for each of `n` values of the mixing variable, on a new first axis."""
        mixing_key, key = jax.random.split(key)
        inputs = self.mixing._line_sample(mixing_key, n), jax.random.split(key, n)
        return jax.lax.map(
            lambda one: draw(self._given(one[0]), one[1]), inputs, batch_size=_DRAWS_AT_ONCE
        )

    def _sample(self, key: Array, n: int) -> Array:
        return self._draw_given(key, n, lambda model, own: model._sample(own, 1)[0])


def _outline(model: Model) -> tuple[PyTree, Shapes]:
    leaves, structure = jax.tree.flatten(model)
    return structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)


@functools.lru_cache(maxsize=256)
def _rule_checks(structure: PyTree, shapes: Shapes) -> int:
    return rules.rule_checks(jax.tree.unflatten(structure, shapes))


@functools.lru_cache(maxsize=256)
def _is_smooth(structure: PyTree, shapes: Shapes) -> bool:
    law = jax.tree.unflatten(structure, shapes)
    return rules.is_continuous(law) and not rules.atom_count(law)


def _lone_place(model: Conditional) -> int | None:
    return _lone_place_of(*_outline(model)) if model._depth > 1 else None


@functools.lru_cache(maxsize=64)
def _lone_place_of(structure: PyTree, shapes: Shapes) -> int | None:
    model, found = structure.unflatten(shapes), []
    jax.eval_shape(lambda traced: found.append(lone_place(traced, traced._depth)), model)
    return found[0]


@program
def _audit(model: Conditional) -> tuple[Array, Array, Array]:
    """The mass that the rule misses, whether all its models are valid, and the likeliest not."""
    mixing = stop_gradient(model.mixing)
    nodes, versions = rules.mixing_rule(mixing, _SMALLEST_SIZE)
    lost = jnp.zeros(())
    if not mixing._pieces() and rules.is_endless(mixing):
        lost = mixing._sf(nodes.max()) + mixing._mass(jnp.zeros(()), nodes[1:].min() - 0.5)
    invalid = jnp.where(model._valid_at(nodes), 0.0, versions[:, 0])
    return lost, invalid.max() == 0, nodes[invalid.argmax()]


@program
def _all_claim_sizes(model: Conditional) -> list[Severity]:
    """The claim sizes at the nodes, each family as one law with vector parameters."""

    given, rule = model._mixture(_SMALLEST_SIZE)

    def listed(node: Array) -> list[Severity]:
        claims = pack(given(node))._claim_sizes()
        return [claim._broadcast(claim._line_count) for claim in claims]

    stacks = jax.vmap(listed)(rule.nodes)
    flat = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), stacks)
    return flat + model._tail_marks()
