"""The values that an optimiser may choose, as a unit cube, and the model at each point of it."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.labels import ParameterFinder
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.studies.named import MAX_VARIABLES, NamedParameters, entries_of
from jaxrisk.risk.studies.variables import Subject, require_subject

Values: TypeAlias = dict[str, Array]
Build: TypeAlias = Callable[[Values], Subject]
Bounds: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]


def _ends(name: str, pair: tuple[ArrayLike, ArrayLike], count: int | None) -> np.ndarray:
    """A row of the lower and the upper bound for each entry."""
    try:
        low, high = np.broadcast_arrays(*(np.ravel(np.asarray(end, float)) for end in pair))
        ends = np.broadcast_to(np.column_stack([low, high]), (count or len(low), 2))
    except (TypeError, ValueError):
        ends = np.zeros((1, 2))
    if not (ends.size and np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise ValueError(
            f"The bounds of {name} must be a finite (low, high) with low < high, for all of its "
            f"entries or for each, but are {pair!r:.80}."
        )
    return ends


def _require_fresh_premiums(subject: Subject, bounds: Bounds) -> None:
    """A premium that stays while the cover grows would make the largest cover look free."""
    finder = ParameterFinder(subject)
    for name in bounds:
        owner, term = (setting := finder.find(name)).leaf.steps[-1]
        if not isinstance(owner, Treaty):
            continue
        if setting.written or not isinstance(subject, Reinsured):
            raise ValueError(f"To choose {name}, pass the Reinsured itself, and not a view of it.")
        if owner.premium is not None and term != "premium":
            raise ValueError(
                f"{name} is free, but its treaty's premium is fixed. Leave the premium out and "
                "pass pricing=, or pass a function that builds the cover with its premiums."
            )


class ChoiceCube:
    """A value with a positive lower bound is spaced by its log, as retentions are."""

    def __init__(self, model: Subject | Build, bounds: Bounds) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(
                "bounds must be a dict of the parameters to choose, each with its (low, high), "
                f"such as {{'treaties.attachment': (1e5, 1e6)}}, but is {bounds!r:.80}."
            )
        self._model, self._named = model, None
        counts: dict[str, int | None] = dict.fromkeys(bounds)
        if not callable(model):
            require_subject(model, "An optimiser")
            _require_fresh_premiums(model, bounds)
            self._named = NamedParameters(model, bounds)
            counts = {name: sum(x.given == name for x in self._named.variables) for name in bounds}
        ends = {name: _ends(name, bounds[name], count) for name, count in counts.items()}
        self._counts = {name: len(rows) for name, rows in ends.items()}
        self.low, self.high = np.concatenate(list(ends.values())).T
        if len(self.low) > MAX_VARIABLES:
            raise ValueError(f"{len(self.low):,} values pass the limit of {MAX_VARIABLES}.")
        self._by_log = self.low > 0
        self._origin = self._spaced(self.low)
        self._width = self._spaced(self.high) - self._origin

    def _spaced(self, vector: np.ndarray) -> np.ndarray:
        return np.where(self._by_log, np.log(np.where(self._by_log, vector, 1.0)), vector)

    @property
    def labels(self) -> tuple[str, ...]:
        if self._named:
            return self._named.labels
        counts = self._counts.items()
        return tuple(f"{name}{[i] if n > 1 else ''}" for name, n in counts for i in range(n))

    @property
    def start(self) -> np.ndarray:
        """The model as it was given, or for a function the middle."""
        if self._named is None:
            return np.full(len(self.low), 0.5)
        vector = np.clip(self._named.values, self.low, self.high)
        return (self._spaced(vector) - self._origin) / self._width

    def vector(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at a point of the cube, and their slopes in it."""
        spaced = self._origin + self._width * point
        vector = np.where(self._by_log, np.exp(spaced * self._by_log), spaced)
        vector = np.where(point <= 0, self.low, np.where(point >= 1, self.high, vector))
        return vector, self._width * np.where(self._by_log, vector, 1.0)

    def values(self, vector: Array | np.ndarray) -> Values:
        entries = iter(entries_of(vector))
        own = {name: [next(entries) for _ in range(n)] for name, n in self._counts.items()}
        return {name: jnp.stack(x) if len(x) > 1 else x[0] for name, x in own.items()}

    def subject(self, vector: Array | np.ndarray) -> Subject:
        if callable(self._model):
            return self._model(self.values(vector))
        assert self._named is not None
        return self._named.at(vector)
