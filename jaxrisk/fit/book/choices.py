"""The options of `fit_losses`, checked before any fitting."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.models.mixed_gamma.model import MixedGamma

_BY_LINE = ("threshold", "tail_from", "cap")
# The threshold that is seen afresh in each year's claims.
YEARLY = "yearly"


def is_by_year(given: object) -> bool:
    """Whether it maps years to amounts. The names of lines are text."""
    return isinstance(given, Mapping) and any(isinstance(key, numbers.Real) for key in given)


@dataclasses.dataclass(frozen=True)
class Choices:
    """docs/listings.md says what each means."""

    family: Any = None
    threshold: Any = None
    tail_from: Any = None
    cap: Any = None
    components: int | None = None
    max_components: int | None = None
    seed: int = 0
    count: Any = None
    mixing_cv: float | None = None
    years: float | None = None
    claims_per_year: float | None = None
    per_event: bool = False
    date: str | None = None
    date_order: str | None = None
    exposures: Any = None
    trend: bool = False
    inflation: Any = None
    to_year: int | None = None
    progress: bool | None = None

    @property
    def is_mixture(self) -> bool:
        return self.family is MixedGamma or self.family is MixedErlang

    @property
    def shapes_the_total(self) -> bool:
        return any(getattr(self, name) is not None for name in ("family", *_BY_LINE))

    @property
    def needs_yearly_counts(self) -> bool:
        return self.exposures is not None or self.trend or self.count is not None

    def of_line(self, line: str) -> "Choices":
        given = {name: getattr(self, name) for name in _BY_LINE}
        by_line = (
            name for name, x in given.items() if isinstance(x, Mapping) and not is_by_year(x)
        )
        own = {name: given[name].get(line) for name in by_line}
        return dataclasses.replace(self, **own)


def read_choices(family: Any, options: dict[str, Any], lines: Sequence[str]) -> Choices:
    """`lines` are those that are fitted apart, and so may have options of their own."""
    known = [field.name for field in dataclasses.fields(Choices)]
    for name in options.keys() - known:
        raise ValueError(f"There is no option {name!r}. The options are {', '.join(known)}.")
    choices = Choices(family, **options)
    if choices.components is not None or choices.max_components is not None:
        choices = dataclasses.replace(choices, family=family or MixedGamma)
        if not choices.is_mixture:
            raise ValueError("A number of components is only for a gamma or Erlang mixture.")
    for name in _BY_LINE:
        _check_by_line(name, getattr(choices, name), lines)
        if choices.is_mixture and getattr(choices, name) is not None:
            raise ValueError(f"A gamma or Erlang mixture takes no `{name}=...`.")
    for name in ("mixing_cv", "years", "claims_per_year"):
        if (value := getattr(choices, name)) is not None:
            require_positive(name, value)
    _check_count(choices)
    return choices


def require_positive(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, but is {value!r:.80}.")


def _check_by_line(name: str, given: Any, lines: Sequence[str]) -> None:
    by_line = isinstance(given, Mapping) and not (name == "threshold" and is_by_year(given))
    for line, value in given.items() if by_line else [(None, given)]:
        if line is not None and line not in lines:
            known = f"the lines are {', '.join(map(repr, lines)):.400}"
            raise ValueError(
                f"{name} names {line!r:.80}, but "
                + (f"{known}." if lines else "it applies to each event's total. Give one number.")
            )
        if name == "threshold" and (
            is_by_year(value) or (isinstance(value, str) and value == YEARLY)
        ):
            continue
        if value is not None and not (name == "threshold" and isinstance(value, numbers.Real)):
            require_positive(name, value)
        elif value is not None and not 0 <= float(value) < math.inf:
            raise ValueError(f"threshold must be finite and not negative, but is {value}.")


def _check_count(choices: Choices) -> None:
    given = [choices.years, choices.claims_per_year, choices.per_event]
    if sum(map(bool, given)) > 1:
        raise ValueError("Give only one of years, claims_per_year and per_event.")
    if choices.needs_yearly_counts and (choices.claims_per_year or choices.per_event):
        raise ValueError(
            "`exposures=...`, `trend=True` and `count=...` fit the yearly numbers of claims, so "
            "cannot go with `claims_per_year=...` or `per_event=True`."
        )
    if choices.mixing_cv and choices.count is not None:
        raise ValueError("`mixing_cv=...` fixes the count's family, so leave `count=...` out.")
    if choices.to_year is not None and choices.inflation is None and choices.exposures is None:
        raise ValueError(
            "`to_year=...` changes nothing without `inflation=...` or `exposures=...`."
        )
