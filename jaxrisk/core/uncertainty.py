"""The sampling error of a fitted law, which goes with that law into any model that holds it.

It is kept beside the law and not among its fields, so it takes no part in tracing or gradients.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.domains import PROBABILITY, Domain
from jaxrisk.core.labels import parameter_leaves
from jaxrisk.core.memory import remembered
from jaxrisk.core.parameters import Checked, Parameter, is_traced

Law = TypeVar("Law", bound=Checked)
# Correlations are rounded for the model file, which may leave an eigenvalue just below zero.
_DIGITS = 8


class Uncertainty(NamedTuple):
    """A normal law for some parameters' errors: relative ones, unless the parameter is signed.

    `parameters` are labels within the law, as in `sensitivities`. No `correlation` means none.
    """

    parameters: list[str]
    standard_errors: list[float]
    correlation: list[list[float]] | None = None

    @classmethod
    def from_covariance(cls, parameters: list[str], covariance: np.ndarray) -> "Uncertainty":
        errors = np.sqrt(np.diag(covariance))
        ratios = np.round(covariance / np.outer(errors, errors), _DIGITS)
        ratios = np.triu(ratios) + np.triu(ratios, 1).T
        related = ratios.tolist() if np.triu(ratios, 1).any() else None
        return cls(parameters, [float(f"{error:.{_DIGITS}g}") for error in errors], related)

    @property
    def covariance(self) -> np.ndarray:
        errors = np.array(self.standard_errors, float)
        ratios = np.eye(len(errors)) if self.correlation is None else np.array(self.correlation)
        return ratios * np.outer(errors, errors)


class Target(NamedTuple):
    """One number of a model: its array's place among the leaves, and its flat index there."""

    leaf: int
    place: int
    signed: bool
    is_weight: bool


class Entry(NamedTuple):
    """One number of a law, with the array that holds it."""

    array: Parameter
    target: Target

    @property
    def place(self) -> int:
        return self.target.place

    @property
    def signed(self) -> bool:
        return self.target.signed


def moved_leaves(
    leaves: Sequence[Parameter], targets: Sequence[Target], errors: Parameter
) -> list[Parameter]:
    """The leaves with an error in each target, and with any axes that `errors` has in front.

    An error is added to a signed parameter, and to the log of any other. Weights keep their sum.
    """
    moved, exp = list(leaves), jnp.exp if is_traced(errors) else np.exp
    for leaf, _, signed, is_weight in {target.leaf: target for target in targets}.values():
        old = leaves[leaf]
        places = np.array([target.place if target.leaf == leaf else -1 for target in targets])
        change = errors @ (places[:, None] == np.arange(old.size)).astype(float)
        change = change.reshape((*errors.shape[:-1], *old.shape))
        new = old + change if signed else old * exp(change)
        if is_weight:
            new = new * old.sum(axis=-1, keepdims=True) / new.sum(axis=-1, keepdims=True)
        moved[leaf] = new
    return moved


def is_signed(domain: Domain) -> bool:
    return bool(domain.holds(np.float64(-0.5)))


def entries(law: Checked) -> dict[str, Entry]:
    """The law's continuous parameters, by label."""
    kinds = {
        id(value): (is_signed(domain), domain is PROBABILITY and rank == 1)
        for module in law._walk()
        for _, value, domain, rank in module._parameters()
    }
    return {
        label: Entry(leaf.value, Target(leaf.place, place, *kinds[id(leaf.value)]))
        for leaf in parameter_leaves(law)
        if leaf.continuous and id(leaf.value) in kinds
        for place, label in enumerate(leaf.entry_labels())
    }


@remembered
def _slot(law: Checked) -> list[Uncertainty]:
    return []


def with_uncertainty(law: Law, uncertainty: Uncertainty) -> Law:
    """The same law, from now on known to have this sampling error."""
    _check(law, uncertainty)
    _slot(law)[:] = [uncertainty]
    return law


def uncertainty_of(law: Checked) -> Uncertainty | None:
    return next(iter(_slot(law)), None)


def fitted_laws(model: Checked) -> Iterator[tuple[Checked, Uncertainty]]:
    for module in model._walk():
        if uncertainty := uncertainty_of(module):
            yield module, uncertainty


def _check(law: Checked, uncertainty: Uncertainty) -> None:
    labels, known = uncertainty.parameters, entries(law)
    if not isinstance(labels, list) or not labels:
        raise ValueError(f"parameters must be a list of names, but is {labels!r:.80}.")
    for label in labels:
        if not isinstance(label, str) or label not in known or labels.count(label) > 1:
            raise ValueError(
                f"parameters must name different ones of {type(law).__name__}'s, such as "
                f"{next(iter(known), '')!r}, but has {label!r:.80}. If the law was changed, "
                "delete its uncertainty."
            )
    errors = _floats(uncertainty.standard_errors)
    if errors.shape != (len(labels),) or not np.all((errors >= 0) & (errors < np.inf)):
        raise ValueError(f"standard_errors must be {len(labels)} finite numbers, none negative.")
    if uncertainty.correlation is not None:
        check_correlation(uncertainty.correlation, len(labels))


def check_correlation(correlation: object, size: int) -> np.ndarray:
    ratios = _floats(correlation)
    if not (
        ratios.shape == (size, size)
        and np.isfinite(ratios).all()
        and np.allclose(ratios, ratios.T)
        and np.allclose(np.diag(ratios), 1)
        and np.linalg.eigvalsh(ratios)[0] > -size * 10.0**-_DIGITS
    ):
        raise ValueError(f"correlation must be a correlation matrix of {size} rows.")
    return ratios


def _floats(values: Any) -> np.ndarray:
    try:
        numbers = np.array(values)
    except ValueError:
        return np.array(np.nan)
    return numbers.astype(float) if numbers.dtype.kind in "fi" else np.array(np.nan)
