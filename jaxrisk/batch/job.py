"""What is to be done to each scenario."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.batch.scenarios import Columns, take
from jaxrisk.core.lines import pack_apart
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Checked
from jaxrisk.dependence.recorded import Recorded, record
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.engine.plans import Plans
from jaxrisk.engine.select import Settings
from jaxrisk.methods.lattice.settings import Preset
from jaxrisk.methods.solve import ENGINE
from jaxrisk.models.multiples import without_multiples
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.planned import MARGIN
from jaxrisk.risk.rules.rules import Rule
from jaxrisk.runtime.program import program

Build = Callable[[dict[str, Any]], Model]
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Values(NamedTuple):
    """Results, with an axis for the measure's cases. `errors` is split by cause."""

    total: Any
    by_line: Any
    errors: Any
    gradients: dict[str, Any]


class Job(eqx.Module):
    """The numbers in `build`, the measure and the rule are data, so new ones compile nothing."""

    build: Recorded
    measure: Measure
    rule: Rule
    rtol: float = eqx.field(static=True)
    gradients: bool = eqx.field(static=True)

    def packed(self, row: Columns) -> Model:
        """A row's model, in which what varies is not stacked with what does not."""
        varies = self.build.varying(model := self.build(row))
        return pack_apart(model, lambda line: (varies(line), varies(list(claim_sizes_of(line)))))

    def value(self, row: Columns, settings: Settings, apart: bool = False) -> Values:
        def total_of(row: Columns) -> tuple[Any, Any]:
            model = self.packed(row) if apart else self.build(row)
            estimate = self.rule._allocate(model, self.measure, self.rtol, settings).estimate
            return estimate.total, estimate

        if not self.gradients:
            slopes, (_, estimate) = {}, total_of(row)
        elif self.measure._batch_shape:
            slopes, estimate = jax.jacrev(total_of, has_aux=True)(row)
        else:
            _, pull_back, estimate = jax.vjp(total_of, row, has_aux=True)
            slopes = jax.tree.map(lambda x: x[None], pull_back(jnp.ones(1))[0])
        return Values(estimate.total, estimate.parts, estimate.errors, slopes)

    def models(self, rows: Columns) -> Model:
        """The rows' models on the host, unchecked, with the rows on the first axis of each leaf."""
        return jax.device_get(_models(*jax.device_put((self.build, rows))))


def value_row(job: Job, size: int, atoms: bool, shared: Any, row: Columns) -> Values:
    return job.value(row, Preset(size, atoms=atoms))


class ByPlans(NamedTuple):
    """`value_row` for a model that is not valued on a lattice."""

    plans: Plans

    def __call__(self, job: Job, size: int, atoms: bool, shared: Any, row: Columns) -> Values:
        return job.value(row, self.plans)


def first_model(build: Recorded, rows: Columns) -> Model:
    """The first row's model on the host, unchecked."""
    models = jax.device_get(_models(*jax.device_put((build, take(rows, slice(1))))))
    return jax.tree.map(lambda x: x[0], models)


def method_of(model: Model, measure: Measure, rtol: float) -> str:
    """The name of the method that would have the last word. Empty if the model is invalid."""
    with jax.transfer_guard("allow"), contextlib.suppress(ValueError):
        if not model._problem():
            task = ENGINE.task(without_multiples(model), measure._question(True), rtol)
            return ENGINE.last_method(task.but(margin=MARGIN)).name
    return ""


def claim_sizes_of(module: Checked) -> Iterator[Severity]:
    """The outermost ones, found without reading any parameter."""
    if not isinstance(module, Severity):
        for _, child in module._children():
            yield from claim_sizes_of(child)
    elif not isinstance(module, Count):
        yield module


@program
def _models(build: Recorded, rows: Columns) -> Model:
    return jax.vmap(build)(rows)


class _Row(dict[str, Any]):
    labels: Iterable[str] = ()

    def __missing__(self, name: Any) -> Any:
        if name in self.labels:
            raise ValueError(
                f"build reads the column {name!r}, which holds text or dates. Only columns in "
                "which every cell is a number or blank reach build."
            )
        raise ValueError(f"build reads the column {name!r}, but the scenarios have {list(self)}.")


def record_build(build: Build, rows: Columns, labels: Iterable[str] = ()) -> Recorded:
    if isinstance(build, Model) or not callable(build):
        raise ValueError(
            "build must be a function from one scenario's dict to a model, such as "
            f"`lambda s: rk.Poisson(s['rate'])`, but is a {type(build).__name__}."
        )

    def checked(values: Columns) -> Model:
        row = _Row(values)
        row.labels = labels
        if not isinstance(model := build(row), Model):
            hint = " Wrap lines in rk.Portfolio." if isinstance(model, dict | list | tuple) else ""
            raise ValueError(
                f"build must return a jaxrisk model, but returned a {type(model).__name__}.{hint}"
            )
        return model

    blank = {name: jax.ShapeDtypeStruct(x.shape[1:], np.float64) for name, x in rows.items()}
    try:
        # Tracing computes no result, and it copies the constants that it meets.
        with jax.transfer_guard("allow"):
            return record(checked, blank)
    except _NEEDS_VALUES as error:
        raise ValueError(
            "build is traced once for all scenarios, so it cannot use `if`, float(), math or "
            "NumPy on their values. Use arithmetic, jax.numpy and jax.numpy.where."
        ) from error
