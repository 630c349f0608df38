"""Matching names loosely, and suggestions for a name that was not found."""

import difflib
import unicodedata
from collections.abc import Iterable

_MOST_LISTED = 12


def label_key(label: str) -> str:
    """The same for labels that differ in case, spacing, a last full stop or Unicode's form."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    return text.removesuffix(".") or text


def folded(name: str) -> str:
    """A name without the differences that retyping brings."""
    return "_".join(label_key(name).replace("-", " ").replace("_", " ").split())


def nearest(name: str, choices: Iterable[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name[:200].casefold(), folded, n=1)
    return folded[close[0]] if close else None


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(f"{name!r:.80}" for name in names[:_MOST_LISTED]) + more


def suggestion(name: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest spelling, or else with the choices."""
    choices = list(choices)
    if close := nearest(name, choices):
        return f"Did you mean {close!r}?"
    return f"The choices are {listed(choices)}." if choices else "It takes none."
