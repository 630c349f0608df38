"""Plans that were made on one model, kept for others of its structure."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.engine.method import Method
from jaxrisk.engine.question import Question


class Choice(NamedTuple):
    method: Method
    plan: Hashable
    size: int


def structure_of(model: Model, question: Question, rtol: float) -> Hashable:
    leaves, structure = jax.tree.flatten((model, question))
    return structure, tuple(map(np.shape, leaves)), rtol


class Plans(NamedTuple):
    """The choice for each structure of task. A task of another structure is planned afresh."""

    choices: tuple[tuple[Hashable, Choice], ...]

    def find(self, structure: Hashable) -> Choice | None:
        return next((choice for known, choice in self.choices if known == structure), None)


class Recorder:
    """Notes the plans of all the tasks that a valuation solves.

    Of like tasks it keeps the largest plan, which may have a method `covering(smaller)` to take on
    the other's needs. With a `margin` over 1, plans aim that many times under the tolerance.
    """

    def __init__(self, margin: float = 1.0) -> None:
        self.margin = margin
        self._choices: dict[Hashable, Choice] = {}

    def note(self, structure: Hashable, choice: Choice) -> None:
        old = self._choices.get(structure, choice)
        smaller, larger = sorted((old, choice), key=lambda one: one.size)
        if smaller.method is larger.method and (cover := getattr(larger.plan, "covering", None)):
            larger = larger._replace(plan=cover(smaller.plan))
        self._choices[structure] = larger

    def plans(self) -> Plans:
        return Plans(tuple(self._choices.items()))
