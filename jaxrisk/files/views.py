"""Views of one loss, such as gross and net or two moneys. Added as lines, they count it twice."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxrisk.files.column_names import spaced
from jaxrisk.files.numerals import CURRENCY_CODES
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import unit_of

_PERSPECTIVES = {
    "ground-up": r"ground ?up|f?gul?|economic",
    "gross": r"gross|gr|il|brutto|brut",
    "net": r"netto|net|nt|rl|rn|retained",
    "ceded": r"ceded|recovered",
    "insured": r"insured|ins",
    "pre-cat": r"pre ?cat",
    "post-cat": r"post ?cat",
    "pre-layer": r"pre ?layer",
}
PERSPECTIVE = "|".join(_PERSPECTIVES.values())
_OTHER_VIEWS = (
    r"paid|incurred|ultimate|developed|reported|nominal|(?:un)?indexed|inflated|deflated|cpi|adj"
    r"|(?:un)?trended|(?:un)?adjusted|as ?if|on ?level(?:led)?|revalued|converted|(?:un)?capped"
    r"|(?:un)?discounted|100 ?%|mean|median|min|max|[pq] ?\d\d|s(?:td)? ?dev|std|sd|cv|variance"
    rf"|exposure|tiv|aep|oep|{CURRENCY_CODES.lower()}"
)
# Beside another word these may name a line, as in "Upper Rhine" and "Marine 2019".
_VIEWS_IF_ALONE = re.compile(
    r"real|current|original|orig|local|(?:un)?limited|100|our|share|lower|upper|low|high|agg|occ"
    r"|aggregate|occurrence|reinsurance|ri|(?:19|20)\d\d"
)
_VIEW = re.compile(f"{PERSPECTIVE}|{_OTHER_VIEWS}|{_VIEWS_IF_ALONE.pattern}")
_FILLER = r"loss(?:es)?|amounts?|amt|claims?|costs?|values?|total|of|to|date|in|at|prices|money"
# A word that is made of these alone, as NETOFPRECATLOSS is, may be cut into them.
_PIECE = re.compile(rf"({_FILLER})|({_VIEW.pattern})")
_RUN = re.compile(rf"(?<![^\W_])(?:{_FILLER}|{_VIEW.pattern}){{1,8}}(?![^\W_])")
_AFFIX = re.compile(r"\b(gross|groundup|ceded|retained)(?=\w{3})|(?<=\w{3})(gross|ceded|net)\b")
# Columns of numbers that bear on a loss, or lessen it, and are no line of losses.
_NO_LINE = re.compile(
    r"\b(?:rate|freq|frequency|prob|probability|weight|share|factor|fx|limit|deductible|retention"
    r"|attachment|premium|recovery|recoveries|salvage|subrogation|(?:max|largest) ?(?:event|occ))\b"
)
# Pairs are sought among this many columns and rows.
_MOST_COLUMNS, _MOST_ROWS, _MOST_PAIRS = 512, 4000, 200
# Lines of one event are related, but their ranks never agree as closely as this.
_SAME_RANKS, _ROWS_FOR_RANKS = 0.995, 20
_ADVICE = "Choose one with `columns=...`, or name there all that are different lines."


def _pieces(run: str) -> list[str]:
    """The views in a run of known words, cut so that nothing is left over."""
    for end in range(len(run), 0, -1):
        if (piece := _PIECE.fullmatch(run[:end])) and (
            end == len(run) or _RUN.fullmatch(run[end:])
        ):
            return [piece[2]] * bool(piece[2]) + _pieces(run[end:])
    return []


def _standard(view: str) -> str:
    return next((name for name, p in _PERSPECTIVES.items() if re.fullmatch(p, view)), view)


def split_view(name: str) -> tuple[str, frozenset[str]]:
    """What a name is the loss of, and the words that say which view of that loss it is."""
    unit = unit_of(name)
    text = spaced(re.sub(r"(?<=[^\W\d])(?=\d\d)", " ", unit.bare))
    text = _AFFIX.sub(r" \g<0> ", text)
    views = [view for run in _RUN.findall(text) for view in _pieces(run)]
    views += [unit.currency.lower()] * bool(unit.currency)
    if stem := re.sub(r"[\W_]", "", _RUN.sub("", text)):
        stem += "".join(filter(_VIEWS_IF_ALONE.fullmatch, views))
    return stem, frozenset(map(_standard, views))


def perspective_of(name: str) -> frozenset[str]:
    return split_view(name)[1].intersection(_PERSPECTIVES)


def named_as_views(names: Iterable[str]) -> tuple[str, str] | None:
    """Two names that differ only in their view, such as "Fire gross" and "Fire net"."""
    seen: dict[str, tuple[str, frozenset[str]]] = {}
    split = {name: split_view(name) for name in names if not name.isdigit()}
    # Among the codes of states or countries, GR and IL are places.
    places = sum(len(name) == 2 and bool(stem) for name, (stem, _) in split.items()) > 1
    for name, (stem, views) in split.items():
        if places and len(name) == 2:
            continue
        other, its_views = seen.setdefault(stem, (name, views))
        if its_views != views:
            return other, name
    return None


def _half_unit(values: np.ndarray) -> float:
    """How far printing may have moved these amounts."""
    digits = next((d for d in range(7) if np.allclose(values, values.round(d), 0, 1e-9)), 7)
    return 0.5 * 10.0**-digits


def _in_fixed_ratio(first: np.ndarray, second: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group's rows have one ratio, but for rounding, and enough rows to show it."""
    both = (first > 0) & (second > 0)
    if 10 * np.count_nonzero((first > 0) != (second > 0)) > both.sum():
        return False
    first, second, groups = first[both], second[both], np.unique(groups[both], False, True)[1]
    slack = _half_unit(first) / first + _half_unit(second) / second + 1e-6
    ratios = np.log(first / second)
    lowest, highest = np.full((2, len(groups)), [[-np.inf], [np.inf]])
    np.maximum.at(lowest, groups, ratios - 1.5 * slack)
    np.minimum.at(highest, groups, ratios + 1.5 * slack)
    # Small whole numbers lie within each other's rounding, so they show only an exact ratio.
    telling = (slack < 0.02) | (np.ptp(ratios) < 1e-9)
    amounts = len(set(zip(groups[telling].tolist(), first[telling].tolist(), strict=True)))
    return bool(np.all(lowest <= highest)) and amounts - len(set(groups[telling])) >= 2


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), values).astype(float)


def _move_as_one(first: np.ndarray, second: np.ndarray) -> bool:
    """As a gross and a net do: in the same order, or equal but for the large losses."""
    both = (first > 0) & (second > 0)
    first, second = first[both], second[both]
    if min(len(np.unique(first)), len(np.unique(second))) < _ROWS_FOR_RANKS:
        return False
    in_order = np.corrcoef(_ranks(first), _ranks(second))[0, 1] > _SAME_RANKS
    return bool(in_order or np.mean(first == second) > 0.5)


def _related_pairs(amounts: np.ndarray) -> Iterable[tuple[int, int]]:
    ranks = np.column_stack([_ranks(column) for column in amounts.T])
    ranks -= ranks.mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    pairs = list(itertools.combinations(range(ranks.shape[1]), 2))
    closeness = (ranks.T @ ranks)[np.triu_indices(ranks.shape[1], 1)]
    return [pairs[at] for at in np.argsort(-closeness)[:_MOST_PAIRS]]


def refuse_views(
    table: DataTable,
    places: Sequence[int],
    amounts: np.ndarray,
    groupings: Callable[[], dict[str, np.ndarray]],
) -> None:
    """Refuse lines that the user did not choose, if two are views of one loss.

    `amounts` has a column for each place. `groupings` gives each row's year, currency and so on,
    by the column's name, since the ratio of two moneys is fixed only within those.
    """
    names = [table.names[place] for place in places]
    if len(names) < 2:
        return
    if pair := named_as_views(names):
        raise ValueError(
            f"{pair[0]!r:.80} and {pair[1]!r:.80} are named as views of one loss, so adding them "
            f"would count it twice. {_ADVICE}"
        )
    for name in names:
        stem, views = split_view(name)
        if _NO_LINE.search(spaced(name)) or (
            not stem and views & {"net", "ceded"} and len(name) > 2
        ):
            table.cautions.append(
                f"{name!r:.80} is added as a line, but is not named like one. Name the lines with "
                "`columns=...`."
            )
    rows = np.flatnonzero(amounts.any(axis=1))[:_MOST_ROWS]
    if len(rows) < 3:
        return
    sample = amounts[rows, :_MOST_COLUMNS]
    within = {"": np.zeros(len(rows), int)}
    within |= {f" for each {name!r:.80}": codes[rows] for name, codes in groupings().items()}
    doubts = []
    for i, j in _related_pairs(sample):
        both = f"{names[i]!r:.80} and {names[j]!r:.80}"
        for where, groups in within.items():
            if _in_fixed_ratio(sample[:, i], sample[:, j], groups):
                raise ValueError(
                    f"{both} are in a fixed ratio{where}, as views of one loss are, such as a "
                    f"share of it or another money. {_ADVICE}"
                )
        doubts += [both] * _move_as_one(sample[:, i], sample[:, j])
    if doubts:
        table.cautions.append(
            f"{doubts[0]} are added as lines, but move together as views of one loss do. {_ADVICE}"
        )
