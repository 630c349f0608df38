"""Parameters that a user has named, as one vector."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrisk.core.domains import POSITIVE, Domain
from jaxrisk.core.labels import ParameterFinder, Setting, with_parameters
from jaxrisk.core.parameters import declared_parameters
from jaxrisk.risk.studies.variables import Subject
from jaxrisk.runtime.program import program

# SLSQP keeps dense matrices, and each entry is set by an operation of its own.
MAX_VARIABLES = 500
# Stops a little short of an open end, such as a scale of 0, where no model can be valued.
_HALVINGS = 36


class Variable(NamedTuple):
    """One number. `given` is the user's name for it or for its array, and `names` all set it."""

    given: str
    names: tuple[str, ...]
    value: float
    domain: Domain

    def allowed_range(self, reach: float) -> tuple[float, float]:
        """How far down and up its domain goes, looking no further than `reach` either way."""

        def furthest(outside: float) -> float:
            inside = self.value
            for _ in range(_HALVINGS):
                if self.domain.holds(np.float64(middle := (inside + outside) / 2)):
                    inside = middle
                else:
                    outside = middle
            return inside

        return furthest(self.value - reach), furthest(self.value + reach)


def _variables(name: str, setting: Setting) -> Iterator[Variable]:
    leaf, (law, field) = setting.leaf, setting.leaf.steps[-1]
    if setting.statistic:
        value = np.asarray(law.mean() if setting.statistic == "mean" else law.std() / law.mean())
        if value.ndim:
            raise ValueError(f"{name} stands for {value.size} lines. Name the law's parameters.")
        yield Variable(name, (name,), float(value), POSITIVE)
        return
    if not leaf.continuous:
        raise ValueError(f"{name} is a whole number, so it has no gradient to follow.")
    domain = {own: domain for own, domain, _ in declared_parameters(type(law))}[str(field)]
    array = np.asarray(leaf.value)
    if not array.ndim or (setting.index and isinstance(setting.index[0], tuple)):
        yield Variable(name, (name,), float(np.ravel(array[setting.index])[0]), domain)
        return
    symmetric = field == "correlation" and array.ndim == 2
    stem = name.replace("][", ",").rpartition("[")[0] if setting.index else name
    for index in [setting.index] if setting.index else np.ndindex(array.shape):
        if setting.index or not symmetric or index[0] < index[1]:
            spots = dict.fromkeys([index, index[::-1]] if symmetric else [index])
            yield Variable(
                name, tuple(f"{stem}{list(x)}" for x in spots), float(array[index]), domain
            )


@program
def entries_of(vector: Array) -> list[Array]:
    return list(vector)


class NamedParameters:
    """An array's name stands for each of its entries, and a correlation moves with its mirror."""

    def __init__(self, subject: Subject, names: Iterable[str]) -> None:
        finder, self._subject = ParameterFinder(subject), subject
        self.variables = [x for name in names for x in _variables(name, finder.find(str(name)))]
        if len(self.variables) > MAX_VARIABLES:
            raise ValueError(
                f"{len(self.variables):,} parameters pass the limit of {MAX_VARIABLES}."
            )
        self.labels = tuple(variable.names[0] for variable in self.variables)
        self.values = np.array([variable.value for variable in self.variables])
        every = [name for variable in self.variables for name in variable.names]
        if twice := [name for name in every if every.count(name) > 1]:
            raise ValueError(f"{twice[0]} is named twice.")

    def at(self, vector: Array | np.ndarray) -> Subject:
        pairs = zip(self.variables, entries_of(vector), strict=True)
        return with_parameters(self._subject, {name: x for own, x in pairs for name in own.names})

    def allows(self, vector: np.ndarray) -> bool:
        try:
            return not self.at(vector)._problem()
        except ValueError:
            return False
