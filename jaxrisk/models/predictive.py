"""A model whose parameters are themselves unsure."""

import difflib
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Margins, Model, with_remarks_of
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.core.uncertainty import Target, check_correlation, entries, moved_leaves
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.mixing_tails import _line_moments
from jaxrisk.models.parameter_sets import (
    Correlation,
    Direction,
    ParameterSets,
    fits_a_grid,
    parameter_sets,
)
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

DEFAULT_SETS, _FEWEST_SETS, _MOST_SETS, _MOST_PARAMETERS = 128, 8, 4096, 1024
# The parameter sets are further than this from the normal law, so more digits would only cost time.
_RTOL = 1e-3
# In standard errors: small beside the curvature of the mean.
_STEP = 0.01


class _Builder(NamedTuple):
    """The model under the parameter set of a given number, from 1."""

    owner: "Predictive"

    def __call__(self, number: ArrayLike) -> Model:
        owner = self.owner
        scores = jnp.asarray(owner._sets.scores)[jnp.asarray(number).astype(int) - 1]
        return _moved(owner.model, owner._targets, scores * owner.standard_errors)

    def outline(self) -> Model:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.owner.model)
        return _with_order(shapes, None)


def _mixing_law(owner: "Predictive") -> Discrete:
    """The law of the number of the parameter set, from 1."""
    weights = owner._sets.weights
    return assemble(Discrete, jnp.arange(1.0, len(weights) + 1), jnp.asarray(weights))


def _moved(model: Model, targets: tuple[Target, ...], errors: jax.Array) -> Model:
    leaves, structure = jax.tree.flatten(model)
    return _with_order(structure.unflatten(moved_leaves(leaves, targets, errors)), None)


def _with_order(model: Model, order: tuple[()] | None) -> Model:
    """Lines that have an order count as packed, so their parameters stay in their places."""

    def marked(node: object) -> object:
        if not isinstance(node, Lines):
            return node
        return replace(node, members=tuple(_with_order(x, order) for x in node), order=order)

    return jax.tree.map(marked, model, is_leaf=lambda node: isinstance(node, Lines))


class Predictive(Conditional):
    """The law of `model` when some of its parameters are drawn once for the whole year.

    Their errors e are normal. A parameter that may be negative, such as `mu`, becomes `value + e`,
    and any other `value * exp(e)`; weights are then scaled back to their sum. The normal law is
    taken at a fixed number of weighted parameter sets, and `error` is that of their mixture.
    `predictive` builds this from the sampling error of a model's fitted laws.

    Args:
        model: A model of a year, at the parameters' central values.
        uncertain: The parameters' labels within `model`, as in `sensitivities`.
        standard_errors: The standard deviation of each one's e.
        correlation: Of the errors. By default they are independent.
        sets: The most parameter sets. More come nearer to the normal law, and take longer.
        direction: What one standard error of each parameter adds to the loss, in any unit. Of
            four or more parameters, the sets reach furthest that way. By default it is found
            from the mean.

    Example:
        >>> line = rk.Compound(rk.Poisson(10), rk.Exponential(1))
        >>> unsure = rk.Predictive(line, ["count.rate"], [0.2])
        >>> round(float(rk.allocate(unsure, rk.Mean()).total), 4)  # 10 exp(0.02)
        10.202
    """

    model: Model
    uncertain: tuple[str, ...] = eqx.field(static=True)
    standard_errors: Parameter = parameter(NONNEGATIVE, rank=1)
    correlation: Correlation = eqx.field(static=True, default=None)
    sets: int = eqx.field(static=True, default=DEFAULT_SETS)
    direction: Direction = eqx.field(static=True, default=None)
    _targets: tuple[Target, ...] = eqx.field(static=True, repr=False, default=())

    # It is a Conditional whose function and mixing law follow from the fields above.
    build: ClassVar[Callable[..., Model]] = property(_Builder)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    mixing: ClassVar[Discrete] = property(_mixing_law)  # pyright: ignore[reportIncompatibleVariableOverride, reportAssignmentType]
    parameters: ClassVar[dict[str, ArrayLike]] = {}  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        model: Model,
        uncertain: Sequence[str],
        standard_errors: ArrayLike | Sequence[float],
        correlation: ArrayLike | Sequence[Sequence[float]] | None = None,
        sets: int = DEFAULT_SETS,
        direction: Sequence[float] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            hint = " Reinsure the Predictive instead." * hasattr(model, "treaties")
            raise ValueError(f"Predictive: model must be a model, but is {model!r:.80}.{hint}")
        if needs_tabulating(model):
            raise ValueError(
                "Predictive: aggregate terms and copulas over compound lines cannot be inside it. "
                "Apply them to the Predictive instead, as `predictive` does."
            )
        if not (isinstance(sets, numbers.Integral) and _FEWEST_SETS <= int(sets) <= _MOST_SETS):
            raise ValueError(
                f"Predictive: sets must be a whole number from {_FEWEST_SETS} to {_MOST_SETS:,}, "
                f"but is {sets!r:.40}."
            )
        self.uncertain = (uncertain,) if isinstance(uncertain, str) else tuple(uncertain)
        self._targets = _targets(model, self.uncertain)
        # The copy has lost its laws' sampling error, which must not count a second time.
        self.model = with_remarks_of(model, _with_order(model, ()))
        self.standard_errors, self.sets = standard_errors, int(sets)
        checked = (
            None if correlation is None else check_correlation(correlation, len(self._targets))
        )
        self.correlation = None if checked is None else tuple(map(tuple, checked.tolist()))
        self.direction = _direction(self) if direction is None else tuple(map(float, direction))

    def _check_shapes(self) -> None:
        if self.direction is not None and not (
            len(self.direction) == len(self.uncertain) and np.isfinite(self.direction).all()
        ):
            raise ValueError(f"Predictive: direction must be {len(self.uncertain)} finite numbers.")
        if self.standard_errors.shape != (len(self.uncertain),):
            raise ValueError(
                f"Predictive: there are {len(self.uncertain)} uncertain parameters, but "
                f"standard_errors has shape {self.standard_errors.shape}."
            )

    def _conditions(self) -> Iterator[Condition]:
        valid = on_host(_valid_sets(self))
        yield Condition(
            valid.all(),
            lambda: (
                "the errors are so large that they give an invalid model: "
                f"{self._given(int(valid.argmin()) + 1)._problem()}"
            ),
        )

    @property
    def _sets(self) -> ParameterSets:
        return parameter_sets(len(self.uncertain), self.correlation, self.sets, self.direction)

    @property
    def _checks(self) -> int:
        return max([0, *self._inside("_checks")])

    @property
    def _depth(self) -> int:
        return 0

    @property
    def _remark(self) -> str:
        return (
            f"Parameter risk is taken at up to {self.sets:,} sets of parameters. The error leaves "
            "out what more `sets` would change, which may be a few per cent."
        )

    @property
    def _default_rtol(self) -> float:
        return max([_RTOL, *self._inside("_default_rtol")])

    def _margins(self) -> list[Margins]:
        if self._line_count == 1:
            return [Margins(np.arange(1), lambda _: self)]
        return super()._margins()


@program(static_argnums=1)
def _means(model: Model, targets: tuple[Target, ...], errors: jax.Array) -> jax.Array:
    """The mean under each row of errors."""
    return jax.vmap(lambda row: _line_moments(_moved(model, targets, row))[0].sum())(errors)


def _direction(owner: Predictive) -> Direction:
    """The mean's slopes. Where parameters matter more than chance, it is through the mean."""
    errors, size = as_float_array(owner.standard_errors), len(owner._targets)
    if is_traced((owner.model, errors)) or errors.shape != (size,) or fits_a_grid(size, owner.sets):
        return None
    steps = _STEP * np.vstack([np.zeros(size), np.diag(np.asarray(errors))])
    centre, *others = np.asarray(_means(owner.model, owner._targets, as_float_array(steps)))
    if not np.isfinite([centre, *others]).all() or not (slopes := np.array(others) - centre).any():
        return None
    return tuple((slopes / abs(slopes).max()).round(3).tolist())


def _targets(model: Model, labels: tuple[str, ...]) -> tuple[Target, ...]:
    if not 1 <= len(labels) == len(set(map(str, labels))) <= _MOST_PARAMETERS:
        raise ValueError(
            f"Predictive: uncertain must name 1 to {_MOST_PARAMETERS:,} different parameters, but "
            f"is {labels!r:.200}."
        )
    known = entries(model)
    for label in labels:
        if not isinstance(label, str) or label not in known:
            close = difflib.get_close_matches(str(label)[:200], list(known)[:20_000], 1, 0)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"Predictive: the model has no parameter {label!r:.80}.{hint}")
    return tuple(known[label].target for label in labels)


@program
def _valid_sets(model: Predictive) -> jax.Array:
    return model._valid_at(model.mixing.values)
