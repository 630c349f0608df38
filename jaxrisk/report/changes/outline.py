"""A model taken apart into lines, dependence and towers, so that each can be changed alone."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import as_float_array, replace
from jaxrisk.dependence.copulas.copula import Copula
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.layers import Tower
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.report.views import Subject

# The name of a model that is no book of named lines.
WHOLE = ""


class Dependence(NamedTuple):
    """The copula of the lines with these names, or None if they are independent."""

    copula: Copula | None
    names: tuple[str, ...]

    def among(self, names: tuple[str, ...]) -> "Dependence":
        """For some of its lines, in any order."""
        if self.copula is None or len(names) < 2:
            return Dependence(None, names)
        places, changes = [self.names.index(name) for name in names], {}
        if np.ndim(matrix := getattr(self.copula, "correlation", 0.0)) == 2:
            changes["correlation"] = np.asarray(matrix)[np.ix_(places, places)]
        if np.ndim(loadings := getattr(self.copula, "loadings", 0.0)):
            changes["loadings"] = np.asarray(loadings)[places]
        if names == self.names or not changes:
            return Dependence(self.copula, names)
        arrays = {name: as_float_array(values) for name, values in changes.items()}
        return Dependence(replace(self.copula, **arrays), names)


class Place(NamedTuple):
    """Of a tower: its stage from 0, and its line, or None for the whole account."""

    stage: int
    line: str | None


class ChangeOutline(NamedTuple):
    lines: Mapping[str, Model]
    dependence: Dependence
    towers: Mapping[Place, Tower]
    keep_lines: bool

    @classmethod
    def of(cls, subject: Subject) -> Self:
        stages = () if subject.view == "gross" else subject.stages
        book = stages[0].gross if stages else subject.model
        lines, copula = {WHOLE: book}, None
        if isinstance(book, Portfolio | CopulaPortfolio) and book.lines.keys:
            members = dict(zip(book.lines.keys, book.lines, strict=True))
            if isinstance(book, Portfolio) or book._unit_count == len(members):
                lines, copula = members, getattr(book, "copula", None)
        towers = {
            Place(stage, line): tower
            for stage, cover in enumerate(stages)
            for line, tower in cover._towers().items()
        }
        keep_lines = any(cover.keep_lines for cover in stages)
        return cls(lines, Dependence(copula, tuple(lines)), towers, keep_lines)

    def without(self, name: str) -> Self:
        lines = {key: line for key, line in self.lines.items() if key != name}
        towers = {place: tower for place, tower in self.towers.items() if place.line != name}
        return self._replace(lines=lines, towers=towers)

    def built(self) -> Model | Reinsured:
        """Raises `ValueError` if these parts do not make a model."""
        copula = self.dependence.among(tuple(self.lines)).copula
        model = Portfolio(self.lines) if copula is None else CopulaPortfolio(copula, self.lines)
        if list(self.lines) == [WHOLE]:
            model = self.lines[WHOLE]

        def stage_of(place: Place) -> tuple[int, bool]:
            return place.stage, place.line is None

        for _, places in itertools.groupby(sorted(self.towers, key=stage_of), stage_of):
            towers = {place.line: self.towers[place] for place in places}
            terms = {line: x[0] if len(x) == 1 else x for line, x in towers.items()}
            covered = model.net if isinstance(model, Reinsured) else model
            model = Reinsured(covered, terms.get(None, terms), keep_lines=self.keep_lines)
        return model
