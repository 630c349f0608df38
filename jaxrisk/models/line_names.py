"""Finding lines that a user gives by name or by position."""

import numbers
from collections.abc import Iterable, Mapping

from jaxrisk.core.lines import Lines
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.types import Chosen, Groups

# The name and the number of lines of each of a book's members; None if each is one line.
Members = tuple[tuple[str, int], ...] | None


class LineFinder:
    """Positions among a model's `names`."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self._places = {name: place for place, name in enumerate(names)}

    def one(self, line: int | str) -> int:
        if isinstance(line, str) and line in self._places:
            return self._places[line]
        if isinstance(line, numbers.Integral) and 0 <= int(line) < len(self._names):
            return int(line)
        raise ValueError(
            f"There is no line {line!r}. Give a position from 0 to {len(self._names) - 1}, "
            f"or a name: {', '.join(self._names[:20])}."
        )

    def several(self, lines: Chosen) -> tuple[int, ...]:
        """The positions of one line or a list of them, none repeated."""
        listed = (
            list(lines) if isinstance(lines, Iterable) and not isinstance(lines, str) else [lines]
        )
        places = tuple(self.one(line) for line in listed)
        if not places or len(set(places)) < len(places):
            raise ValueError(f"Expected one or more different lines, but got {lines!r:.80}.")
        return places

    def label(self, places: Iterable[int]) -> str:
        return "+".join(self._names[place] for place in places)

    def groups(self, groups: Groups) -> tuple[list[tuple[int, ...]], tuple[str, ...]]:
        """Disjoint groups of lines, from a list or a dict, and a name for each."""
        named = isinstance(groups, Mapping)
        places = [self.several(group) for group in (groups.values() if named else groups)]
        self.several([self._names[place] for group in places for place in group])
        return places, tuple(map(str, groups) if named else map(self.label, places))


@remembered
def members_of(model: Model) -> Members:
    lines = getattr(model, "lines", None)
    if not isinstance(lines, Lines) or len(lines) == model._line_count:
        return None
    keys = lines.keys or [f"group_{index}" for index in range(len(lines))]
    members = tuple((key, line._line_count) for key, line in zip(keys, lines, strict=True))
    return members if lines.count == model._line_count else None


def group_labels(names: tuple[str, ...], members: Members, groups: Groups) -> list[str]:
    """Each line's group. A line that a dict leaves out is a group of its own."""
    if groups is None:
        return [key for key, count in members for _ in range(count)] if members else list(names)
    if isinstance(groups, Mapping):
        labels, (places, keys) = list(names), LineFinder(names).groups(groups)
        for key, own in zip(keys, places, strict=True):
            for place in own:
                labels[place] = key
        return labels
    listed = isinstance(groups, Iterable) and not isinstance(groups, str)
    if len(labels := [str(label) for label in groups] if listed else []) != len(names):
        raise ValueError(
            f"groups must be a dict of lists of lines, or have a label for each of the "
            f"{len(names):,} lines, but is {groups!r:.80}."
        )
    return labels
