"""The fitted laws inside a model, and the model with their parameters moved."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.core.labels import Leaf, parameter_leaves
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Checked, as_float_array
from jaxrisk.core.uncertainty import Entry, entries, fitted_laws, moved_leaves
from jaxrisk.distributions.counts.count import Count

NO_FITTED_LAW = (
    "The model holds no fitted law with a sampling error. Build it from the `model` of "
    "fit_severity, fit_count or fit_losses. A copy, such as with_parameters makes, has lost their "
    "uncertainty, and a gamma or Erlang mixture has none."
)


class FittedLaw(NamedTuple):
    """One fitted law, whose errors are `root` times independent standard normal variables.

    `places` has, for each use of the law in the model, each parameter's place.
    """

    name: str
    is_count: bool
    root: np.ndarray
    places: list[list[tuple[Leaf, Entry]]]

    def slopes(self, derivative: dict[str, float]) -> np.ndarray:
        """In those variables, from the derivatives in the model's parameters."""

        def slope(leaf: Leaf, entry: Entry) -> float:
            unit = 1.0 if entry.signed else np.ravel(entry.array)[entry.place]
            return unit * derivative[leaf.entry_labels()[entry.place]]

        return np.sum([[slope(*place) for place in use] for use in self.places], axis=0) @ self.root


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))


def _name(law: Any, path: str) -> str:
    """As "motor claim size (Lognormal)"."""
    steps = [step for step in path.split(".") if step and not step.startswith("components[")]
    while steps and steps[-1] in ("severity", "count"):
        steps.pop()
    kind = "count" if isinstance(law, Count) else "claim size"
    return f"{'.'.join(steps)} {kind} ({type(law).__name__})".lstrip()


def estimates_in(model: Checked) -> list[FittedLaw]:
    """Copies of one fitted law, as a model file makes, share one error."""
    if not (fitted := {id(law): (law, doubt) for law, doubt in fitted_laws(model)}):
        return []
    leaves: dict[int, list[Leaf]] = {}
    for leaf in parameter_leaves(model):
        leaves.setdefault(id(leaf.value), []).append(leaf)
    found: dict[Any, FittedLaw] = {}
    for law, doubt in fitted.values():
        known = entries(law)
        own = [known[label] for label in doubt.parameters]
        for use in zip(*(leaves.get(id(entry.array), ()) for entry in own), strict=False):
            path = use[0].entry_labels()[own[0].place].removesuffix(doubt.parameters[0])
            taken = (name := _name(law, path)) in (each.name for each in found.values())
            fresh = FittedLaw(
                path.rstrip(".") if taken else name,
                isinstance(law, Count),
                _root(doubt.covariance),
                [],
            )
            key = type(law), repr(doubt), *(np.asarray(e.array).tobytes() for e in own)
            found.setdefault(key, fresh).places.append(list(zip(use, own, strict=True)))
    return list(found.values())


def moved(model: Model, steps: list[tuple[FittedLaw, np.ndarray]]) -> Model:
    """The model with each estimate's standard normal variables at the given values."""
    leaves, structure = jax.tree.flatten(model)
    pairs = [(e, step, use) for e, step in steps for use in e.places]
    targets = [entry.target._replace(leaf=leaf.place) for *_, use in pairs for leaf, entry in use]
    errors = np.array([error for estimate, step, _ in pairs for error in estimate.root @ step])
    places = {target.leaf for target in targets}
    known = [np.asarray(leaf) if place in places else leaf for place, leaf in enumerate(leaves)]
    found = enumerate(moved_leaves(known, targets, errors))
    return structure.unflatten([as_float_array(x) if p in places else x for p, x in found])
