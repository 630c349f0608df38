"""What each column of a catastrophe table is for, under the names that vendors and Oasis use."""

import re
from collections.abc import Mapping

from jaxrisk.files.spelling import listed, suggestion
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import letters_of, unit_of
from jaxrisk.files.views import PERSPECTIVE, perspective_of

_VIEW = PERSPECTIVE.replace(" ?", "")
_AROUND = rf"(?:{_VIEW}|loss|total|event|of){{0,6}}"
_SD = r"(?:sd|stdv?|s(?:td?)?dev|standarddev(?:iation)?|stddeviation|sigma)"
_ID = r"(?:id|no|nr|num|number|index)?"


def _deviation(kind: str, letter: str) -> str:
    return rf"{_AROUND}(?:{_SD}{_AROUND}(?:{kind}|{letter})|(?:{kind}){_AROUND}{_SD}){_AROUND}"


_NAMES = {
    "event": r"(?:event|evt|storm|occurrence)(?:id|no|nr|num|number|code|key)?",
    "rate": r"(?:event|annual|yearly|mean|arrival|occurrence|poisson)*(?:rate|freq|frequency)"
    r"|lambda|ratepera(?:nnum)?|rateperyear",
    "loss": r"(?:mean|expected|average|event|annual|period|year|total|gross|net|groundup|gu|ceded"
    r"|insured|retained)*loss(?:es)?(?:amount|mean|value)?(?:usd|eur|gbp|chf)?"
    r"|mean|amount|perspvalue|gross|net|groundup",
    "sd": rf"{_AROUND}{_SD}{_AROUND}",
    "sd_independent": _deviation("ind|indep|independent|uncorr?|uncorrelated", "i"),
    "sd_correlated": _deviation("cor|corr|correl|correlated|dep|dependent", "c"),
    "cv": rf"{_AROUND}(?:cv|coeff?(?:icient)?(?:of)?var(?:iation)?){_AROUND}",
    "variance": rf"{_AROUND}variance{_AROUND}",
    "exposure": rf"{_AROUND}(?:max(?:imum)?(?:{_VIEW})*loss|lossmax|exp|expo|expvalue|tiv"
    rf"|expos(?:ure|ed)(?:value|amount|limit)?){_AROUND}",
    "year": rf"(?:sim(?:ulat(?:ion|ed))?)?(?:year|yr){_ID}",
    "period": rf"(?:period|trial|sim|simulation|iteration|iter){_ID}",
    "weight": r"(?:period|year|trial)?(?:weight|probability|prob)",
    "line": r"summaryid|line|lob|lineofbusiness|linename|class|segment|portfolio",
    "sample": r"sampleid|sidx|sample",
    "sample_type": r"sampletype|type",
    # Verisk numbers the events of each model from 1.
    "model": r"modelcode",
    "date": r"(?:occ|event|loss)?(?:date(?:id|time)?|month|day(?:id)?|hour|minute|dayofyear)",
    # These describe an event, or repeat what other columns say.
    "other": r"chanceofloss|(?:footprint|(?:mean|max)?impacted)exposure|occyear|unnamed0|index"
    r"|aal|averageannualloss|purepremium|rank|seq(?:uence)?(?:id|no|number)?|lossid|rowid",
    "result": r"eptype|epcalc|returnperiod|rp|exceed[ae]nce(?:probability|prob|rate)|ep",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _NAMES.items()}
SPREADS = ("sd_independent", "sd_correlated", "sd", "cv", "variance")
# The roles that a user may give to a column.
ROLES = ("event", "event_key", "rate", *SPREADS, "exposure", "year", "weight")


def _role(name: str) -> str | None:
    """Brackets may say which deviation it is, and otherwise do not count."""
    unit = unit_of(name)
    for letters in [re.sub(r"[\W_]", "", unit.bare)] * (not unit.share) + [letters_of(name)]:
        for role, pattern in _PATTERNS.items():
            if pattern.fullmatch(letters):
                return role
    return None


class Roles:
    """The places of the columns that have each role. Given roles come before the usual names."""

    def __init__(self, table: DataTable, given: Mapping[str, str] | None, taken: list[int]) -> None:
        self._table, self._places = table, dict[str, list[int]]()
        if not isinstance(given := given or {}, Mapping):
            raise ValueError(f'roles must be like {{"rate": "Freq"}}, but is {given!r:.80}.')
        for role, name in given.items():
            if role not in ROLES:
                raise ValueError(f"there is no role {role!r:.40}. {suggestion(str(role), ROLES)}")
            self._places[role] = [table.find(name)]
        self._given = set(given)
        taken = [*taken, *(places[0] for places in self._places.values())]
        if len(set(taken)) < len(taken):
            twice = next(place for place in taken if taken.count(place) > 1)
            raise ValueError(f"the column {table.names[twice]!r:.80} is given two uses.")
        for place, role in enumerate(map(_role, table.names)):
            if role and place not in taken:
                self._places.setdefault("other" if role in given else role, []).append(place)
        # Beside Oasis's Period, its Year is only part of an event's date.
        if "period" in self._places and "year" not in given:
            self._places["calendar"] = self.every("year")
            self._places["year"] = self._places.pop("period")
        if "event" not in self._places:
            bare = [p for p, name in enumerate(table.names) if letters_of(name) == "id"]
            self._places["event"] = [place for place in bare if place not in taken]

    @property
    def known(self) -> set[int]:
        return {place for places in self._places.values() for place in places}

    def every(self, *roles: str) -> list[int]:
        return [place for role in roles for place in self._places.get(role, [])]

    def keep_those_of(self, loss: int) -> None:
        """Verisk gives each perspective its own deviation and greatest loss."""
        names = self._table.names
        view = perspective_of(names[loss])
        for role in {*SPREADS, "exposure"} - self._given:
            views = {place: perspective_of(names[place]) for place in self.every(role)}
            own = [place for place, its in views.items() if its == view]
            own = own or [place for place, its in views.items() if not (its and view)]
            spare = "other" if own or role == "exposure" else "spread of another view"
            self._places.setdefault(spare, []).extend(views.keys() - own)
            self._places[role] = own

    def one(self, role: str) -> int | None:
        if len(places := self.every(role)) > 1:
            names = [self._table.names[place] for place in places]
            option = {"loss": "`columns=...`", "line": "`line=...`"}.get(role)
            option = option or f'`roles={{"{role}": "{names[0]}"}}`'
            fix = f"Choose with {option}." if role in (*ROLES, "loss", "line") else "Remove one."
            raise ValueError(f"{listed(names)} could each be the {role}. {fix}")
        return places[0] if places else None
