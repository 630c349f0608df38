"""The burning cost beside the models' figures, and a blend of it with the exposure figure."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrisk.core.domains import POSITIVE, PROBABILITY, Domain
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.pricing.experience import BurningCost
from jaxrisk.pricing.layer_results import LayerTable
from jaxrisk.pricing.layers import layer_table
from jaxrisk.risk.reinsurance.figures import methods_of
from jaxrisk.risk.reinsurance.results import as_frame, as_table
from jaxrisk.risk.results.result import Result, Table

PRIOR_CV = 0.3
_CV = Domain(
    lambda x: POSITIVE.holds(x) & (x <= 5),
    "above 0 and at most 5",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if x > 5 else "",
)


class Ratings(Result):
    """Each layer's expected yearly payment, in several ways. One that was not given is NaN.

    Attributes:
        burning_cost: From the claims themselves.
        fitted: From the model that was fitted to them.
        exposure: From the profile.
        credibility: The weight of the burning cost in the blend.
        blended: `credibility * burning_cost + (1 - credibility) * exposure`.
        premium: The exposure model's technical premium times `blended / exposure`. That keeps its
            load and its credit for reinstatements in proportion.
        error: The larger numerical error of the two models' tables. Sampling error is far larger.
        ok: Whether both tables are `ok`.
    """

    burning_cost: np.ndarray
    fitted: np.ndarray
    exposure: np.ndarray
    credibility: np.ndarray
    blended: np.ndarray
    premium: np.ndarray
    error: float
    ok: bool
    names: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        names = "burning_cost", "fitted", "exposure", "credibility", "blended", "premium"
        return "layer", self.names, {name: getattr(self, name) for name in names}

    def to_pandas(self) -> Any:
        """The printed table as a data frame, with all its digits."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Expected loss to each layer", *self._columns(), self)


def _as_table(name: str, given: object, experience: BurningCost) -> LayerTable | None:
    layers = dict(zip(experience.names, experience._layers, strict=True))
    if given is None or isinstance(given, Model):
        return None if given is None else layer_table(given, layers)
    if not isinstance(given, LayerTable):
        raise ValueError(f"{name} must be a model or its layer_table, but is {given!r:.80}.")
    alike = jax.tree.structure(given._layers) == jax.tree.structure(experience._layers)
    if not (
        alike and jax.tree.all(jax.tree.map(np.array_equal, given._layers, experience._layers))
    ):
        raise ValueError(f"{name} is a table of other layers than the burning cost's.")
    return given


def compare_ratings(
    experience: BurningCost,
    *,
    exposure: Model | LayerTable | None = None,
    fitted: Model | LayerTable | None = None,
    prior_cv: float = PRIOR_CV,
    credibility: Parameter = None,
) -> Ratings:
    """Each layer's burning cost beside its fitted and exposure figures, with a credibility blend.

    The weight is Bühlmann and Straub's, `n / (n + (sd / (prior_cv * mean))^2)`. Here n is the
    experience's `effective_years`, and `mean` and `sd` are those of a year's payment under the
    exposure model. So a layer that is seldom hit leans on its exposure figure.

    Args:
        experience: What `burning_cost` returns.
        exposure: A model from a profile, or its `layer_table` of the same layers. Without it there
            is no blend.
        fitted: A model that was fitted to the claims, or its table. It is shown and not blended,
            since it rests on the same claims as the burning cost.
        prior_cv: How far the exposure figure may be from the truth, as a coefficient of variation.
            The default is a judgement, and not an estimate.
        credibility: Your own weight for the burning cost: one, or one for each layer.

    Returns:
        The figures and the weights, by layer.

    Example:
        >>> layer = rk.Treaty(attachment=500, limit=500)
        >>> burnt = rk.burning_cost({2023: [900], 2024: [800, 700]}, layer)
        >>> model = rk.Compound(rk.Poisson(1), rk.Constant(800))
        >>> ratings = rk.compare_ratings(burnt, exposure=model, prior_cv=0.5)
        >>> print(f"{ratings.credibility[0]:.3f} {ratings.blended[0]:.0f}")
        0.333 350
    """
    if not isinstance(experience, BurningCost):
        raise ValueError(
            f"experience must be what burning_cost returns, but is {experience!r:.80}."
        )
    if exposure is None and (fitted is None or credibility is not None):
        raise ValueError("Give an exposure model to blend with, or a fitted one to compare with.")
    spread = float(checked_argument("prior_cv", prior_cv, _CV))
    tables = [_as_table(*x, experience) for x in (("exposure", exposure), ("fitted", fitted))]
    burnt, blank, notes = experience.mean, np.full(len(experience.names), np.nan), []
    prior, modelled = (blank if x is None else np.asarray(x.mean) for x in tables)
    weight = premium = blended = blank
    if (table := tables[0]) is not None:
        years, doubt = experience.effective_years, (spread * prior) ** 2
        notes = [f"The credibility takes the exposure figure to have a cv of {spread:g}."]
        with np.errstate(invalid="ignore", divide="ignore"):
            weight = np.nan_to_num(years * doubt / (years * doubt + np.asarray(table.sd) ** 2))
            if credibility is not None:
                weight, notes = _given(credibility, years), ["The credibility is as given."]
            blended = np.where(weight > 0, weight * burnt, 0.0) + (1 - weight) * prior
            premium = np.asarray(table.technical_premium) * np.where(
                blended == prior, 1, blended / prior
            )
        notes += [
            f"{name!r} has had claims, though the exposure model has none: check the profile."
            for name, is_missed in zip(experience.names, (prior == 0) & (burnt > 0), strict=True)
            if is_missed
        ]
    valued = [x for x in tables if x is not None]
    figures = burnt, modelled, prior, weight, blended, premium
    error, ok = max(float(x.error) for x in valued), all(x.ok for x in valued)
    note = " ".join(filter(None, dict.fromkeys([*notes, *(x.note for x in valued)])))
    method, rtol = methods_of(x.method for x in valued), max(x.rtol for x in valued)
    return Ratings(*figures, error, ok, experience.names, note, method, rtol)


def _given(credibility: Parameter, years: np.ndarray) -> np.ndarray:
    weight = np.asarray(checked_argument("credibility", credibility, PROBABILITY))
    if weight.shape not in ((), years.shape):
        raise ValueError(
            f"There are {len(years)} layers, but credibility has shape {weight.shape}."
        )
    return weight * (years > 0)
