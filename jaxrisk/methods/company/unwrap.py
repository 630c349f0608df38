"""Taking the treaties and other terms off a model, as steps."""

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import replace
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.methods.company.steps import Charge, CutLayers, Merge, Scale, Settle, Shift, Steps
from jaxrisk.models.reinsurance.layered_line import LayeredLine
from jaxrisk.models.reinsurance.layers import as_tower
from jaxrisk.models.reinsurance.simulated import (
    CededByLayer,
    Merged,
    OfYears,
    Raised,
    Rescaled,
    SimulatedView,
    WithInuringPremiums,
)
from jaxrisk.models.reinsurance.stage import Stage
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total


def _steps_of(stage: Stage, by_layer: bool = False) -> Steps:
    return CutLayers(stage, stage.sees_claims), Settle(stage, by_layer)


def _with_premiums(model: Model) -> tuple[Model, Steps]:
    """Each inuring cover's parts are held aside, and charged for when the last has been settled."""
    if isinstance(model, Merged):
        inner, steps = _with_premiums(model.model)
        return inner, (*steps, Merge())
    if not isinstance(model, SimulatedView):
        return model, ()
    inner, steps = _with_premiums(model.model)
    stage = replace(model, side="result", share=None)._stage()
    aside = (CutLayers(stage, stage.sees_claims, aside=True),) * (model.side == "net")
    return inner, (*steps, *aside, *_steps_of(model._stage()))


def _outermost(model: Model) -> tuple[Model, Steps] | None:
    """The model inside the outermost terms, and their steps."""
    if isinstance(model, SimulatedView):
        return model.model, _steps_of(model._stage())
    if isinstance(model, LayeredLine):
        tower = as_tower(model.treaty)
        lines = (model.position,) * len(tower)
        stage = Stage.of(tower, model.side, lines, model._line_count, model.share)
        # The other lines of joint counts are already as this side has them.
        return model.line, _steps_of(replace(stage, keeps_others=True))
    if isinstance(model, CededByLayer):
        return model.model.model, _steps_of(model.model._stage(), by_layer=True)
    if isinstance(model, Rescaled):
        return model.model, (Scale(model.factors),)
    if isinstance(model, WithInuringPremiums):
        inner, steps = _with_premiums(model.model)
        held = [step.stage for step in steps if isinstance(step, CutLayers) and step.aside]
        return inner, (*steps, *map(Charge, reversed(held)))
    if isinstance(model, Shifted | Raised):
        return model.model, (Shift(model.by),)
    if isinstance(model, Total | Merged):
        return model.model, (Merge(),)
    if isinstance(model, Piecewise) and has_total(model) and not getattr(model, "per_payment", 0):
        return model.severity, (Merge(replace(model, severity=None)),)
    return None


def has_total(model: Model) -> bool:
    return any(isinstance(part, Total) for part in model._walk())


def unwrapped(model: Model, steps: Steps) -> tuple[Model, Steps]:
    """The model inside all its terms, and their steps followed by the given ones."""
    while not is_stack(model) and (found := _outermost(model)):
        model, steps = found[0], (*found[1], *steps)
    return model, steps


def is_stack(model: Model) -> bool:
    """Whether vector parameters stand for several independent lines."""
    return model._stacks and bool(getattr(model, "_batch_shape", ()))


def has_treaties(model: Model) -> bool:
    """Whether drawing its years is needed, or is at least quicker than tabulating its transform."""
    return any(isinstance(part, OfYears | LayeredLine) for part in model._walk())
