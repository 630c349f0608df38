"""The sampling error of a model's fitted laws: as a covariance, as draws, and within the model."""

import numbers
import warnings
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.leaves import parameter_leaves
from jaxrisk.core.model import MAX_SAMPLE_VALUES, Model, with_remarks_of
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked, is_traced, replace
from jaxrisk.core.uncertainty import Target, moved_leaves
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.predictive import DEFAULT_SETS, Predictive
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total
from jaxrisk.risk.estimates import NO_FITTED_LAW, estimates_in
from jaxrisk.runtime.program import program

Fitted = TypeVar("Fitted", bound=Checked)
# Below this tail index a mean is so large that the few sets which have one decide it.
_BARELY_A_MEAN = 1.2


class SamplingError(NamedTuple):
    """The errors of the parameters `labels` are `root` times independent standard normal ones."""

    model: Checked
    labels: list[str]
    targets: list[Target]
    root: np.ndarray

    def _values(self, errors: np.ndarray) -> dict[str, np.ndarray]:
        """For each row of errors. A weight that moves takes the others with it."""
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.model)]
        moved, values = moved_leaves(leaves, self.targets, errors), {}
        weights = {target.leaf for target in self.targets if target.is_weight}
        for leaf in parameter_leaves(self.model):
            if any(target.leaf == leaf.place for target in self.targets):
                columns = moved[leaf.place].reshape(len(errors), -1).T
                for label, column in zip(leaf.entry_labels(), columns, strict=True):
                    if label in self.labels or (leaf.place in weights and column.any()):
                        values[label] = column
        return values

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._values(np.zeros((1, len(self.labels)))))

    @property
    def covariance(self) -> np.ndarray:
        """Of the parameters themselves, by the delta method with a complex step."""
        step = 1e-30
        slopes = np.imag(list(self._values(1j * step * self.root.T).values())) / step
        return slopes @ slopes.T

    def draws(self, count: int, seed: int) -> dict[str, np.ndarray]:
        most = MAX_SAMPLE_VALUES // sum(np.size(leaf) for leaf in jax.tree.leaves(self.model))
        if not (isinstance(count, numbers.Integral) and 1 <= count <= most):
            raise ValueError(
                f"count must be a whole number from 1 to {most:,}, but is {count!r:.40}."
            )
        scores = np.random.default_rng(seed).standard_normal((count, self.root.shape[1]))
        return self._values(scores @ self.root.T)


def sampling_error(model: Checked) -> SamplingError:
    if not (estimates := estimates_in(model)):
        raise ValueError(NO_FITTED_LAW)
    ends = np.cumsum([len(each.root) for each in estimates])
    labels, targets, rows = [], [], []
    for estimate, end in zip(estimates, ends, strict=True):
        for use in estimate.places:
            labels += [leaf.entry_labels()[entry.place] for leaf, entry in use]
            targets += [entry.target._replace(leaf=leaf.place) for leaf, entry in use]
            rows.append(np.pad(estimate.root, ((0, 0), (end - len(estimate.root), ends[-1] - end))))
    return SamplingError(model, labels, targets, np.vstack(rows))


def _as_one(model: Model, sets: int) -> Predictive:
    _, labels, _, root = sampling_error(model)
    errors = np.linalg.norm(root, axis=1)
    units = root[errors > 0] / errors[errors > 0, None]
    correlation = (units @ units.T).round(12)
    related = correlation if np.triu(correlation, 1).any() else None
    uncertain = [label for label, error in zip(labels, errors, strict=True) if error > 0]
    return Predictive(model, uncertain, errors[errors > 0], related, sets)


def _with_risk(model: Fitted, sets: int) -> Fitted | Model:
    """Lines with errors of their own are mixed apart, which needs far fewer parameter sets."""
    if origin := origin_of(model):
        return getattr(_with_risk(origin.cover, sets), origin.side)
    if not (estimates := estimates_in(model)):
        return model
    if isinstance(model, Reinsured | Shifted | Total):
        return replace(model, model=_with_risk(model.model, sets))
    if isinstance(model, Portfolio | CopulaPortfolio):
        if sum(len(estimates_in(member)) for member in model.lines) == len(estimates):
            members = tuple(_with_risk(member, sets) for member in model.lines)
            return replace(model, lines=replace(model.lines, members=members))
        if isinstance(model, CopulaPortfolio):
            raise ValueError(
                "Lines under a copula share one fitted law, whose error would join them a second "
                "time. Fit each its own, or value `draws` of the fit with value_batch."
            )
    assert isinstance(model, Model)
    return _as_one(model, sets)


@program
def _least_tail_index(part: Predictive) -> jax.Array:
    indices = [jax.vmap(lambda one: one._tail_index())(claim) for claim in part._claim_sizes()]
    return jnp.min(jnp.array([jnp.inf, *(index.min() for index in indices)]))


def _warn_of_heavy_tails(model: Checked) -> None:
    parts = (part for part in model._walk() if isinstance(part, Predictive))
    if (
        index := min((float(_least_tail_index(x)) for x in parts), default=np.inf)
    ) < _BARELY_A_MEAN:
        warnings.warn(
            f"The data allow a tail index as low as {index:.2g}, so with parameter risk the mean "
            "and TVaR are infinite, or rest on a few sets of parameters. Cap the claims at the "
            "largest possible loss, with `cap=...` or a Layer, or use VaR.",
            stacklevel=3,
        )


def predictive(model: Fitted, *, sets: int = DEFAULT_SETS) -> Fitted | Model:
    """The model with parameter risk: its fitted laws' sampling error becomes part of the year.

    Each line that holds a fitted law becomes a `Predictive`, whose parameters are drawn once for
    all of the year's claims. Treaties and copulas then apply to those lines. The result is saved,
    valued and differentiated like any other model.

    Args:
        model: A model of a year, or a `Reinsured`, built from the laws of `fit_severity`,
            `fit_count` or `fit_losses`, or loaded from a file that holds their `uncertainty`.
        sets: The most parameter sets for each line. Time grows in proportion.

    Returns:
        A model with the same lines.

    Example:
        >>> count = rk.fit_count([8, 12, 10, 10], rk.Poisson)
        >>> year = rk.predictive(rk.Compound(count.model, rk.Constant(1)))
        >>> round(float(rk.allocate(year, rk.Mean()).total), 3)  # 10 exp(1 / 80)
        10.126
    """
    if not isinstance(model, Model | Reinsured) or is_traced(model):
        raise ValueError(f"predictive takes a model, outside jit and grad, but got {model!r:.80}.")
    if (found := _with_risk(model, sets)) is model:
        raise ValueError(NO_FITTED_LAW)
    _warn_of_heavy_tails(origin.cover if (origin := origin_of(found)) else found)
    return with_remarks_of(model, found) if isinstance(model, Model) else found  # pyright: ignore[reportArgumentType]
