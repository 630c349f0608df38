"""`Scaled` and `Inflated` of a whole model.

The wrapper keeps its factor as a parameter. Before it is valued or reinsured, `without_multiples`
moves the factor into the model's own amounts, so that every method sees a model that it knows.
"""

import abc
from collections.abc import Iterator
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.independent import LineFamily
from jaxrisk.core.lines import Lines
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Lifted, Margins, Model, with_remarks_of
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import (
    Checked,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.sizes.normal import Normal
from jaxrisk.distributions.terms.scaled import GROWTH, WHOLE_MODEL_FORMS, Inflated, Scaled
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.catastrophe.beta_losses import BetaEvents, BetaLosses
from jaxrisk.models.catastrophe.event_table import EventLosses
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.factors.bounds import ConvexBound
from jaxrisk.models.factors.gamma_factors import GammaFactors
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.sarmanov.kernels import ExponentialKernel
from jaxrisk.models.sarmanov.model import Sarmanov
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total

Part = TypeVar("Part", bound=Checked)
Factor = Array | np.ndarray

# Models that are multiplied by multiplying these parameters, which have any lines last.
_AMOUNTS: dict[type, tuple[str, ...]] = {
    Constant: ("value",),
    Normal: ("mu", "sd"),
    BetaLosses: ("scale",),
    BetaEvents: ("scale",),
    EventLosses: ("losses",),
    YearTable: ("losses",),
    MixedGamma: ("scales",),
    GammaFactors: ("scales",),
}


def _times(part: Part, factor: Factor, *fields: str) -> Part:
    amounts = {name: getattr(part, name) for name in fields}
    changed = {x: as_float_array(on_host(y) * factor) for x, y in amounts.items() if y is not None}
    return replace(part, **changed)


def _lines_times(lines: Lines, factor: Factor) -> Lines:
    own = factor[np.array(lines.order)] if factor.ndim and lines.order else factor
    members, start = [], 0
    for member in lines:
        count = member._line_count
        part = own if not own.ndim else own[start] if count == 1 else own[start : start + count]
        members.append(multiplied(member, part))
        start += count
    return replace(lines, members=tuple(members))


def _shares_one_total(model: Model) -> bool:
    """Whether a total of several lines is given its law, or its rank, as a whole."""
    grouped = isinstance(model, CopulaPortfolio) and model._has_groups
    return grouped or isinstance(model, BetaEvents | Apportioned)


def multiplied(model: Model, factor: Factor) -> Model:
    """A model of the same kind, with each line's amounts times its factor."""
    if factor.ndim and _shares_one_total(model):
        raise ValueError(
            f"The lines of this {type(model).__name__} share a total, so they need one factor for "
            "all. To scale them apart, scale the amounts that it is built from."
        )
    if type(model) in _AMOUNTS:
        return _times(model, factor, *_AMOUNTS[type(model)])
    match model:
        case Discrete() | Empirical():
            return _times(model, factor[..., None] if factor.ndim else factor, "values")
        case Severity():
            return assemble(Scaled, model, as_float_array(factor))
        case ModelMultiple():
            return multiplied(model.severity, factor * model._factor())
        case Compound():
            return replace(model, severity=multiplied(model.severity, factor))
        case Apportioned():
            whole = multiplied(model.severity, factor)
            return replace(_times(model, factor, "thresholds"), severity=whole)
        case Shifted():
            return replace(_times(model, factor, "by"), model=multiplied(model.model, factor))
        case ConvexBound():
            return replace(model, model=multiplied(model.model, factor))
        case Portfolio() | CopulaPortfolio():
            return replace(model, lines=_lines_times(model.lines, factor))
        case MultiCompound():
            claims = model._claim_lines if factor.ndim else model.severities
            return replace(model, severities=_lines_times(claims, factor))
        case Sarmanov():
            rates = ("t",) * isinstance(model.kernel, ExponentialKernel)
            kernel = _times(model.kernel, 1 / factor, *rates)
            return replace(model, margins=_lines_times(model.margins, factor), kernel=kernel)
        case Conditional():
            return Conditional(lambda theta: multiplied(model._given(theta), factor), model.mixing)
    if own := getattr(model, "_multiplied", None):
        return own(factor)
    if model._line_count > 1:
        raise ValueError(
            f"A {type(model).__name__} of several lines cannot be scaled. Scale the gross model, "
            "and the treaties' amounts with it."
        )
    return multiplied(Total(model), factor)


class ModelMultiple(LineFamily):
    """It has the fields of a claim size's multiple, so that labels and model files are alike."""

    severity: Model

    _takes_signed: ClassVar[bool] = True
    _public_class: ClassVar[type]

    @abc.abstractmethod
    def _factor(self) -> Factor: ...

    def _check_shapes(self) -> None:
        kind, ((name, value, *_),) = self._public_class.__name__, self._parameters()
        if not isinstance(self.severity, Model):
            hint = " Wrap it in from_scipy." if hasattr(self.severity, "support") else ""
            hint += " Take one of its views." * hasattr(self.severity, "treaties")
            raise ValueError(
                f"{kind}: severity must be a claim size such as Lognormal(0, 1), or a model, but "
                f"is {self.severity!r:.80}.{hint}"
            )
        if value.shape not in ((), (count := self._line_count,)):
            raise ValueError(
                f"{kind}: {name} must be one number, or one for each of the {count} lines, but "
                f"has shape {value.shape}."
            )
        if not self._own_problem():
            # What cannot be scaled is refused now.
            self._expanded()

    def _own_problem(self) -> str | None:
        problem = super()._own_problem()
        return problem and problem.replace(type(self).__name__, self._public_class.__name__, 1)

    def _expanded(self) -> Model:
        factor = self._factor()
        # With a factor below zero, a table's amounts would still be valid.
        factor = factor * (jnp if is_traced(factor) else np).where(factor > 0, 1.0, np.nan)
        return multiplied(without_multiples(self.severity), factor)

    @property
    def _stacks(self) -> bool:
        return self.severity._stacks

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return super()._batch_shape if self._stacks else ()

    @property
    def _line_count(self) -> int:
        return super()._line_count if self._stacks else self.severity._line_count

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._batch_shape if self._stacks else self.severity._sample_shape

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.severity._given_names

    def _floor(self) -> Factor | None:
        floor = self.severity._floor()
        return None if floor is None else floor * self._factor().max()

    def _lifted(self) -> Lifted:
        return self._expanded()._lifted()

    def _claim_sizes(self) -> Iterator[Severity]:
        return self._expanded()._claim_sizes()

    def _margins(self) -> list[Margins] | None:
        return self._expanded()._margins()

    def _line_log_transform(self, basis: Basis) -> Array:
        return self._expanded()._log_transform(basis)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._sample(key, n)[:, 0]

    def _sample(self, key: Array, n: int) -> Array:
        return self._expanded()._sample(key, n)


class ScaledModel(ModelMultiple):
    factor: Parameter = parameter(POSITIVE)

    _public_class: ClassVar[type] = Scaled

    def _factor(self) -> Factor:
        return on_host(self.factor)


class InflatedModel(ModelMultiple):
    rate: Parameter = parameter(GROWTH)

    _public_class: ClassVar[type] = Inflated

    def _factor(self) -> Factor:
        return 1 + on_host(self.rate)


WHOLE_MODEL_FORMS.update({Scaled: ScaledModel, Inflated: InflatedModel})


@remembered
def _has_multiples(model: Checked) -> bool:
    return any(isinstance(part, ModelMultiple) for part in model._walk())


def without_multiples(model: Model) -> Model:
    """The same law with no `ModelMultiple` in it; the model itself if it had none."""
    if not _has_multiples(model):
        return model

    def expanded(node: object) -> object:
        return node._expanded() if isinstance(node, ModelMultiple) else node

    plain = jax.tree.map(expanded, model, is_leaf=lambda node: isinstance(node, ModelMultiple))
    return with_remarks_of(model, plain)
