"""One question about one model, and what comes of it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, frozen, is_traced
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.question import Question
from jaxrisk.runtime.staging import is_staging

Value = TypeVar("Value")


class Solution(NamedTuple):
    """An estimate, the name of the `method` that gave it, and the points that it took.

    `remark` is what the method has to say to the user, such as that it sampled.
    """

    estimate: Estimate
    size: int
    method: str
    remark: str = ""


class FixedLattice(Protocol):
    """The user's choice of points. Methods without a lattice take `size` as the work to be done."""

    size: int
    step: Parameter


def is_concrete(*inputs: object) -> bool:
    """Whether the values are known, as they still are under `grad` alone."""
    return not is_staging() and not (is_traced(inputs) and is_traced(stop_gradient(inputs)))


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """`solve` answers any further task that this one gives rise to.

    Of several questions, only the one at `lead` must meet `rtol`, if it is given. A task that
    is one of so many `sisters` gets that share of a method's budget.
    """

    model: Model
    question: Question
    rtol: float
    lattice: FixedLattice | None
    solve: Callable[["Task"], Solution]
    lead: int | None = None
    sisters: int = 1
    # How many times under `rtol` a plan must be, if it is to serve other models.
    margin: float = 1.0
    _kept: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)
    _siblings: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    def once(self, make: Callable[..., Value], *arguments: Hashable) -> Value:
        """`make(self, *arguments)`, which later attempts and other methods then share."""
        key = (make, *arguments)
        if key not in self._kept:
            self._kept[key] = make(self, *arguments)
        return self._kept[key]

    def once_for_model(self, make: Callable[..., Value], *arguments: Hashable) -> Value:
        """`once`, for what the tasks made by `asking` share too."""
        key = (make, is_traced(self.model), *arguments)
        if key not in self._siblings:
            self._siblings[key] = make(self, *arguments)
        return self._siblings[key]

    def asking(self, question: Question, **changes: Any) -> "Task":
        """One of this task's own questions, or the same task without derivatives."""
        task = self.but(question=question, **changes)
        vars(task)["_siblings"] = self._siblings
        return task

    def but(self, **changes: Any) -> "Task":
        return dataclasses.replace(self, **changes)

    @property
    def refines(self) -> bool:
        """Whether an attempt's error can be read, and another attempt made."""
        return self.lattice is None and self.once(_is_concrete)

    @property
    def frozen(self) -> "Task":
        """The same task without derivatives."""
        return self.once(_without_derivatives) or self


def _is_concrete(task: Task) -> bool:
    return is_concrete(task.model, task.question)


def _without_derivatives(task: Task) -> Task | None:
    if not is_traced((task.model, task.question)) or not task.once(_is_concrete):
        return None
    return task.asking(frozen(task.question), model=frozen(task.model))
