"""What a way of valuing models must supply."""

import abc
import enum
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.task import Task

Plan = TypeVar("Plan")
# What the lattice reaches on nearly any model in a fraction of a second.
FINE_RTOL = 1e-6


class Support(enum.Enum):
    """Whether a method takes a task."""

    NO = enum.auto()
    # If it misses the tolerance, the next method is tried too.
    FIRST_TRY = enum.auto()
    YES = enum.auto()


class Sharing(enum.Enum):
    """How far several questions about one model can share a plan."""

    ALL = enum.auto()
    # A plan made for the highest question settles it, and often some others.
    NEIGHBOURS = enum.auto()
    NONE = enum.auto()


class Attempt(NamedTuple, Generic[Plan]):
    """A plan and its result. `error` and `cause` are those of the worst question that counts."""

    plan: Plan
    estimate: Estimate
    spreads: Array | None
    error: float
    cause: int

    @property
    def worst_spreads(self) -> np.ndarray:
        """What each of the method's own kinds of check added to the error."""
        return np.nan_to_num(np.asarray(self.spreads).max(axis=1), nan=np.inf)


class Method(abc.ABC, Generic[Plan]):
    """A plan holds every choice that an attempt needs. A method holds no state of its own."""

    name: ClassVar[str]
    # Whether an attempt's checks can agree by chance, so that attempts must bear each other out.
    cross_checks: ClassVar[bool] = False

    @abc.abstractmethod
    def supports(self, task: Task) -> Support:
        """From what the model says of itself. It may raise a `ValueError` that gives a reason."""

    @abc.abstractmethod
    def first_plan(self, task: Task) -> Plan:
        """Unless `task.refines`, it is the only plan, and must not depend on traced values."""

    @abc.abstractmethod
    def attempt(self, task: Task, plan: Plan) -> Checks:
        """The answer and its error. It must work on traced values, and be differentiable."""

    def next_plan(self, task: Task, tried: Sequence[Attempt[Plan]]) -> Plan | None:
        """A plan that should do better than the last attempt, or None if there is none."""
        return None

    def default_rtol(self, task: Task) -> float:
        return FINE_RTOL

    def sharing(self, task: Task) -> Sharing:
        return Sharing.ALL

    def settles(self, task: Task, lead: Attempt[Plan]) -> float:
        """The error at which the plan for one question is taken to serve its neighbours."""
        return task.rtol

    def seldom_refines(self, task: Task) -> bool:
        """Whether the first plan is so likely to serve that it should be differentiated at once."""
        return False

    def for_derivatives(self, task: Task, best: Attempt[Plan]) -> Plan:
        """The plan to differentiate, where derivatives need more than the value did."""
        return best.plan

    def reusable(self, task: Task, best: Attempt[Plan]) -> Plan:
        """A hashable plan for nearby models of the same structure, whose values may be traced."""
        return best.plan

    def size(self, task: Task, plan: Plan) -> int:
        """The points that the plan takes."""
        return 0

    def remark(self, task: Task) -> str:
        return ""
