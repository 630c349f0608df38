"""Sensitivities gathered into what a reader asks about: each line's frequency, size and tail."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.core.labels import parameter_leaves
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.catastrophe.beta_losses import BetaEvents
from jaxrisk.models.catastrophe.rows import OutcomeTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.measures.tail import TVaR, VaR
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.rules.rules import Euler
from jaxrisk.risk.sensitivities import Sensitivities

_HAVE_A_SCALE = (
    "Beta BetaEvents BetaLosses Burr Exponential GeneralizedGamma InverseGamma Pareto Weibull"
)
# How each family's parameters move when its amounts do: as a power, or for "log" by adding.
_SIZE: dict[str, dict[str, Any]] = {
    **{family: {"scale": 1} for family in _HAVE_A_SCALE.split()},
    "Apportioned": {"thresholds": 1},
    "Constant": {"value": 1},
    "Discrete": {"values": 1},
    "Empirical": {"values": 1},
    "EventLosses": {"losses": 1},
    "Gamma": {"scale": 1, "rate": -1},
    "GeneralizedPareto": {"scale": 1, "location": 1},
    "InverseGaussian": {"mu": 1, "shape": 1},
    "Lognormal": {"mu": "log"},
    "MixedErlang": {"rate": -1},
    "MixedGamma": {"scales": 1},
    "Mixture": {},
    "Normal": {"mean": 1, "sd": 1},
    "Pert": {"low": 1, "mode": 1, "high": 1},
    "SingleParameterPareto": {"threshold": 1},
    "Splice": {"thresholds": 1},
    "Truncated": {"low": 1, "high": 1},
    "Uniform": {"low": 1, "high": 1},
    "YearTable": {"losses": 1},
}
_TAIL: dict[str, dict[str, Any]] = {
    **{
        family: {"shape": -1}
        for family in ("Burr", "InverseGamma", "Pareto", "SingleParameterPareto", "Weibull")
    },
    "GeneralizedPareto": {"shape": "size"},
    "Lognormal": {"sigma": 1},
}
_FREQUENCY: dict[str, dict[str, Any]] = {
    "Binomial": {"p": 1},
    "Geometric": {"beta": 1},
    "MixedPoisson": {"rate": 1},
    "NegativeBinomial": {"rate": 1, "beta": 1},
    "Poisson": {"rate": 1},
}
_MEANINGS = {
    "frequency": "Frequency is the expected number of claims or events.",
    "size": "Size scales every loss, while limits and retentions stay as they are.",
    "tail": "More tail is a larger generalised Pareto shape or lognormal sigma, or a smaller "
    "Pareto index or Weibull shape.",
}
# Their lines are on their parameters' last axis.
_JOINT = (OutcomeTable, MixedGamma)
_EVENTS = (Apportioned, BetaEvents, *_JOINT)
# Under these, a line's Euler allocation is the derivative in its size.
_HOMOGENEOUS = (VaR, TVaR, DistortionMeasure, Mean, StandardDeviation)
# A longer array of terms is left to the table of every parameter.
_MOST_ENTRIES = 64


class Drivers(NamedTuple):
    """Labels, and the capital's elasticity in each. `ok` covers the elasticities too."""

    parameters: tuple[str, ...]
    elasticity: np.ndarray
    capital: Allocation
    ok: Any

    @property
    def total(self) -> Any:
        return self.capital.total


def explanation(found: Drivers) -> str:
    kinds = {label.rpartition(": ")[2] for label in found.parameters}
    opening = "An elasticity is the percentage change in capital for 1% more of a driver."
    return " ".join([opening, *(text for kind, text in _MEANINGS.items() if kind in kinds)])


def _sizes_are_shares(capital: Allocation) -> bool:
    measure, rule = capital._method
    return isinstance(measure, _HOMOGENEOUS) and isinstance(rule, Euler)


def _terms(law: Any, slope: Any, moves: dict[str, Any]) -> Iterator[np.ndarray]:
    """Each parameter's effect on capital, by line if the parameter has an entry for each."""
    for name, value, _, rank in law._parameters():
        if (move := moves.get(name)) is not None:
            value = np.nan_to_num(np.asarray(value), posinf=0.0, neginf=0.0)
            step = 1.0 if move == "log" else abs(value) if move == "size" else move * value
            effect = getattr(slope, name) * step
            if isinstance(law, _JOINT):
                yield effect.reshape(-1, law._line_count).sum(axis=0) if effect.ndim else effect
            else:
                yield effect.sum(axis=tuple(range(-rank, 0)))


def _pairs(law: Any, slope: Any) -> list[tuple[Any, Any]]:
    pairs = zip(law._children(), slope._children(), strict=True)
    return [(child, own) for (_, child), (_, own) in pairs]


def _size(law: Any, slope: Any) -> list[np.ndarray]:
    """Limits and other terms stay as they are. An unknown family makes the whole unknown."""
    moves = _SIZE.get(type(law).__name__, {} if isinstance(law, Piecewise) else None)
    if moves is None:
        return [np.array(np.nan)]
    return [*_terms(law, slope, moves), *(x for pair in _pairs(law, slope) for x in _size(*pair))]


def _tail(law: Any, slope: Any) -> list[np.ndarray]:
    inner = _pairs(law, slope)[-1:] if isinstance(law, Splice) else _pairs(law, slope)
    own = _terms(law, slope, _TAIL.get(type(law).__name__, {}))
    return [*own, *(x for pair in inner for x in _tail(*pair))]


class _DriverWalk:
    """Goes down a model beside its gradient. `lines` are the places of the lines below a part."""

    def __init__(self, capital: Allocation) -> None:
        self.capital, self.rows, self.gathered = capital, dict[str, float](), set[int]()
        self._names = capital.names

    def _add(self, kind: str, terms: list[np.ndarray], lines: np.ndarray) -> None:
        if not terms or any(np.isnan(term).any() for term in terms):
            return
        names = [self._names[line] for line in lines]
        if len(lines) > 1 and all(term.shape == lines.shape for term in terms):
            effects = zip(names, np.sum(terms, axis=0), strict=True)
        else:
            effects = [(self._group(names), sum(term.sum() for term in terms))]
        for name, effect in effects:
            label = kind if len(self._names) == 1 else f"{name}: {kind}"
            self.rows[label] = self.rows.get(label, 0.0) + float(effect)

    def _group(self, names: list[str]) -> str:
        owners = {name.partition(".")[0] for name in names}
        if len(names) == 1 or len(owners) == 1:
            return names[0] if len(names) == 1 else owners.pop()
        return "all lines" if len(names) == len(self._names) else " + ".join(names)

    def _gather(self, law: Any, slope: Any) -> None:
        if not isinstance(law, Piecewise):
            self.gathered |= {id(getattr(slope, name)) for name, *_ in law._parameters()}
        for pair in _pairs(law, slope):
            self._gather(*pair)

    def visit(self, part: Any, slope: Any, lines: np.ndarray, bare: bool = True) -> None:
        """`bare` says that nothing stands between this part and the total."""
        if isinstance(part, Count):
            moves = _FREQUENCY.get(type(part).__name__, {})
            self._add("frequency", list(_terms(part, slope, moves)), lines)
            self.gathered |= {id(getattr(slope, name)) for name in moves}
        elif isinstance(part, (Severity, *_EVENTS)) and not _holds_counts(part):
            self._add("size", _size(part, slope), lines)
            self._add("tail", _tail(part, slope), lines)
            shared = isinstance(part, Apportioned | BetaEvents) and len(lines) > 1
            if shared and bare and _sizes_are_shares(self.capital):
                self._add("size", [np.asarray(self.capital.by_line)[lines]], lines)
            self._gather(part, slope)
        elif isinstance(members := getattr(part, "lines", part), Lines) and members.order is None:
            counts = [member._line_count for member in members]
            places = np.split(lines, np.cumsum(counts)[:-1]) if sum(counts) == len(lines) else None
            for index, pair in enumerate(zip(members, getattr(slope, "lines", slope), strict=True)):
                own = lines if places is None else places[index]
                self.visit(*pair, own, bare and isinstance(part, Portfolio))
        else:
            for label, child in part._children():
                # A mixing law is not a claim, and a count that is a claim is not a frequency.
                is_claim = label.startswith("severit") and isinstance(child, Count)
                if label != "mixing" and not is_claim:
                    own = dict(slope._children())[label]
                    self.visit(child, own, lines, bare and isinstance(part, Compound))


def _holds_counts(part: Any) -> bool:
    """Whether a claim size is made from a whole model, as a stop loss's is."""
    return not all(isinstance(inner, (Severity, *_EVENTS)) for inner in part._walk())


def drivers_of_table(model: Model, capital: Allocation) -> Drivers | None:
    """A table's only drivers are its lines' sizes, which its allocation already gives."""
    if not (model._is_finite and _sizes_are_shares(capital)):
        return None
    walk = _DriverWalk(capital)
    walk._add("size", [np.asarray(capital.by_line)], np.arange(model._line_count))
    return _as_drivers(walk.rows, capital, capital.ok)


def drivers(model: Model, slopes: Sensitivities) -> Drivers:
    """The lines' drivers, then the parameters that are no part of a count or of a claim's law."""
    leaves, structure = jax.tree.flatten(model)
    parts, derivative = [np.zeros(np.shape(x)) for x in leaves], np.asarray(slopes.derivative)
    start = 0
    own = [leaf for leaf in parameter_leaves(model) if leaf.continuous]
    for leaf in own:
        parts[leaf.place].flat[:] = derivative[start : (start := start + np.size(leaf.value))]
    walk = _DriverWalk(slopes._capital)
    walk.visit(model, jax.tree.unflatten(structure, parts), np.arange(model._line_count))
    for leaf in own:
        if id(part := parts[leaf.place]) not in walk.gathered and part.size <= _MOST_ENTRIES:
            effects = np.ravel(part * np.nan_to_num(np.asarray(leaf.value), posinf=0.0, neginf=0.0))
            walk.rows |= {k: x for k, x in zip(leaf.entry_labels(), effects, strict=True) if x}
    return _as_drivers(walk.rows, slopes._capital, slopes.ok)


def _as_drivers(effects: dict[str, float], capital: Allocation, ok: Any) -> Drivers:
    ratios = np.array(list(effects.values())) / (float(capital.total) or np.nan)
    return Drivers(tuple(effects), ratios, capital, ok)
