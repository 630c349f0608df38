"""What each column of a catastrophe table is for, under the names that vendors and Oasis use."""

import re
from collections.abc import Mapping

from jaxrisk.files.spelling import listed, suggestion
from jaxrisk.files.table import Table

_SD = r"(?:sd|std|s(?:td)?dev|standard_?dev(?:iation)?|sigma)"
_NAMES = {
    "event": r"(?:event|evt|storm|occurrence)(?:id|no|nr|num|number|code|key)?",
    "rate": r"(?:event|annual|yearly|mean|arrival|occurrence|poisson)*(?:rate|freq|frequency)"
    r"|lambda|ratepera(?:nnum)?|rateperyear",
    "loss": r"(?:mean|expected|average|event|annual|period|year|total|gross|net|groundup|gu|ceded"
    r"|insured|retained)*loss(?:es)?(?:amount|mean|value)?(?:usd|eur|gbp|chf)?"
    r"|mean|amount|perspvalue|gross|net|groundup",
    "sd": rf"(?:loss|total)?{_SD}(?:loss|total)?",
    "sd_independent": rf"{_SD}(?:i|ind|indep|independent)|(?:ind|indep|independent){_SD}",
    "sd_correlated": rf"{_SD}(?:c|cor|corr|correlated)|(?:cor|corr|correlated){_SD}",
    "exposure": r"max(?:imum)?loss|exp|expo|expvalue|expos(?:ure|ed)(?:value|amount)?|tiv",
    "year": r"(?:sim(?:ulat(?:ion|ed))?)?(?:year|yr)(?:id|no|nr|num|number|index)?",
    "period": r"(?:period|trial|sim|simulation|iteration|iter)(?:id|no|nr|num|number|index)?",
    "weight": r"(?:period|year|trial)?(?:weight|probability|prob)",
    "line": r"summaryid|line|lob|lineofbusiness|linename|class|segment|portfolio",
    "sample": r"sampleid|sidx|sample",
    "sample_type": r"sampletype|type",
    "perspective": r"persp(?:ective)?(?:code)?|financialperspective",
    "date": r"(?:occ|event|loss)?(?:date|month|day|hour|minute|dayofyear)",
    # Oasis's other columns, and a data frame's index.
    "other": r"chanceofloss|(?:footprint|(?:mean|max)?impacted)exposure|occyear|unnamed0|index",
    "result": r"eptype|epcalc|returnperiod",
}
_PATTERNS = {role: re.compile(pattern) for role, pattern in _NAMES.items()}
# The roles that a user may give to a column.
ROLES = ("event", "rate", "sd", "sd_independent", "sd_correlated", "exposure", "year", "weight")


def _letters(name: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name[:200].casefold())


class Roles:
    """The places of the columns that have each role. Given roles come before the usual names."""

    def __init__(self, table: Table, given: Mapping[str, str] | None, taken: list[int]) -> None:
        self._table, self._places = table, dict[str, list[int]]()
        if not isinstance(given := given or {}, Mapping):
            raise ValueError(f'roles must be like {{"rate": "Freq"}}, but is {given!r:.80}.')
        for role, name in given.items():
            if role not in ROLES:
                raise ValueError(f"there is no role {role!r:.40}. {suggestion(str(role), ROLES)}")
            self._places[role] = [table.find(name)]
        taken = [*taken, *(places[0] for places in self._places.values())]
        if len(set(taken)) < len(taken):
            twice = next(place for place in taken if taken.count(place) > 1)
            raise ValueError(f"the column {table.names[twice]!r:.80} is given two uses.")
        for place, name in enumerate(map(_letters, table.names)):
            role = next((r for r, pattern in _PATTERNS.items() if pattern.fullmatch(name)), None)
            if role and role not in given and place not in taken:
                self._places.setdefault(role, []).append(place)
        # Beside Oasis's Period, its Year is only part of an event's date.
        if "period" in self._places and "year" not in given:
            self._places["calendar"] = self.every("year")
            self._places["year"] = self._places.pop("period")
        if "event" not in self._places:
            bare = [p for p, name in enumerate(table.names) if _letters(name) == "id"]
            self._places["event"] = [place for place in bare if place not in taken]

    @property
    def known(self) -> set[int]:
        return {place for places in self._places.values() for place in places}

    def every(self, role: str) -> list[int]:
        return self._places.get(role, [])

    def one(self, role: str) -> int | None:
        if len(places := self.every(role)) > 1:
            names = [self._table.names[place] for place in places]
            option = {"loss": "`columns=...`", "line": "`line=...`"}.get(role)
            option = option or f'`roles={{"{role}": "{names[0]}"}}`'
            fix = f"Choose with {option}." if role in (*ROLES, "loss", "line") else "Remove one."
            raise ValueError(f"{listed(names)} could each be the {role}. {fix}")
        return places[0] if places else None
