"""Some of a model's parameters, as one vector that a search or an integral can move."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.leaves import Leaf
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.risk.results.result import require_model
from jaxrisk.runtime.program import program

Subject: TypeAlias = Model | Reinsured
View: TypeAlias = Literal["gross", "ceded", "net", "result"]
_VIEWS = ("gross", "ceded", "net", "result")


def require_subject(subject: Subject, caller: str) -> None:
    if not isinstance(subject, Reinsured):
        require_model(subject)
    if is_traced(subject):
        raise ValueError(f"{caller} chooses its own steps, so it cannot run under jit or grad.")
    if problem := subject._problem():
        raise ValueError(problem)


def viewed(subject: Subject, view: View) -> Model:
    if view not in _VIEWS:
        raise ValueError(f"view must be one of {', '.join(_VIEWS)}, but is {view!r:.80}.")
    return getattr(subject, view) if isinstance(subject, Reinsured) else subject


class VariableEntry(NamedTuple):
    """One number of a parameter, by its position in the flattened array."""

    leaf: Leaf
    position: int

    @property
    def label(self) -> str:
        shape = np.shape(self.leaf.value)
        index = [int(i) for i in np.unravel_index(self.position, shape)]
        return f"{self.leaf.label}{index if shape else ''}"


@program
def _filled(vector: Array, arrays: list[Array], sources: list[Array]) -> list[Array]:
    pairs = zip(arrays, sources, strict=True)
    return [jnp.where(source < 0, array, vector[source]) for array, source in pairs]


class Variables:
    """Maps a vector, with a number for each of `entries`, to a copy of `subject`."""

    def __init__(self, subject: Subject, entries: Sequence[VariableEntry]) -> None:
        self._leaves, self._structure = jax.tree.flatten(subject)
        self._sources = {e.leaf.place: np.full(np.shape(e.leaf.value), -1) for e in entries}
        for source, entry in enumerate(entries):
            self._sources[entry.leaf.place].flat[entry.position] = source

    def at(self, vector: ArrayLike) -> Subject:
        """The other leaves stay concrete, so treaty terms that do not bind still cost nothing."""
        leaves = list(self._leaves)
        if self._sources:
            arrays = [leaves[place] for place in self._sources]
            filled = _filled(vector, arrays, list(self._sources.values()))
            for place, array in zip(self._sources, filled, strict=True):
                leaves[place] = array
        return jax.tree.unflatten(self._structure, leaves)
