"""Parameters in the words of the field: `motor: policy limit` for `motor.severity.limit`."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk.core.leaves import Leaf, names_on_way, pair_names, parameter_leaves
from jaxrisk.core.parameters import Checked
from jaxrisk.dependence.copulas.copula import Copula
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Franchise, Layer
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.distributions.terms.scaled import Inflated, Share
from jaxrisk.distributions.terms.tower import Ceded, Retained
from jaxrisk.models.reinsurance.treaty import Treaty

_WORDS: dict[tuple[type, str], str] = {
    (Count, "rate"): "claims a year",
    (Count, "mixing_cv"): "cv of the claim rate",
    (Layer, "limit"): "policy limit",
    (Layer, "attachment"): "deductible",
    (Franchise, "deductible"): "franchise",
    (Inflated, "rate"): "claims inflation",
    (Share, "share"): "share written",
}
_DRIVERS = {"frequency": "claim frequency", "size": "loss size", "tail": "tail weight"}


class PlainLabel(NamedTuple):
    """One number of a model: its line, if it has one, its meaning there, and where it is held."""

    line: str
    meaning: str
    leaf: Leaf

    @property
    def text(self) -> str:
        return f"{self.line}: {self.meaning}" if self.line else self.meaning


def _treaty_name(leaf: Leaf) -> str:
    *outer, (treaty, _) = leaf.steps
    tower, place = outer[-1] if outer else (None, 0)
    number = f" {int(place) + 1}" if isinstance(tower, tuple) and len(tower) > 1 else ""
    return treaty.name or f"treaty{number}"


def _meaning(leaf: Leaf, index: tuple[int, ...]) -> str:
    owner, field = leaf.steps[-1]
    words = str(field).replace("_", " ")
    if isinstance(owner, Ceded | Retained):
        number = f" {index[-1] + 1}" * (np.shape(leaf.value)[-1] > 1)
        return f"treaty{number} {words.removesuffix('s')}"
    if names := pair_names(leaf):
        return f"correlation of {names[min(index)]} and {names[max(index)]}"
    place = f" {', '.join(str(i + 1) for i in index)}" if index else ""
    if isinstance(owner, Treaty):
        return f"{_treaty_name(leaf)} {words}{place}"
    known = (text for (cls, key), text in _WORDS.items() if isinstance(owner, cls) and key == field)
    return next(known, f"{_kind(owner)} {words}".strip()) + place


def _kind(owner: object) -> str:
    if isinstance(owner, Count):
        return "claim count"
    if isinstance(owner, Severity) and not isinstance(owner, Piecewise):
        return type(owner).__name__
    return "copula" if isinstance(owner, Copula) else ""


def _entries(model: Checked, most: float) -> Iterator[tuple[str, PlainLabel]]:
    for leaf in parameter_leaves(model):
        if np.size(leaf.value) <= most:
            line, indices = ".".join(names_on_way(leaf)), np.ndindex(np.shape(leaf.value))
            for label, index in zip(leaf.entry_labels(), indices, strict=True):
                yield label, PlainLabel(line, _meaning(leaf, index), leaf)


def plain_labels(model: Checked, most: float = np.inf) -> dict[str, PlainLabel]:
    """By label, for arrays of up to `most` entries.

    Only the two entries of one correlation share their words. Others that would are numbered.
    """
    named = dict(_entries(model, most))
    places = collections.defaultdict[str, dict[int, int]](dict)
    for each in named.values():
        places[each.text].setdefault(each.leaf.place, len(places[each.text]) + 1)
    return {
        label: each._replace(meaning=f"{each.meaning} ({places[each.text][each.leaf.place]})")
        if len(places[each.text]) > 1
        else each
        for label, each in named.items()
    }


def plain_driver(label: str, named: dict[str, PlainLabel]) -> tuple[str, str]:
    """The line and the words for one of `drivers`' labels."""
    if label in named:
        return named[label].line, named[label].text
    line, mark, kind = label.rpartition(": ")
    return line, line + mark + _DRIVERS.get(kind, kind.replace("measure.", "the measure's "))
