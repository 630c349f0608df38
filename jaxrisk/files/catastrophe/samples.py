"""Oasis's samples of each event's loss."""

from typing import NamedTuple

import numpy as np

from jaxrisk.files.catastrophe.roles import Roles
from jaxrisk.files.selection import Selection, label_text
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import letters_of

# Oasis's sample of mean losses, and its `SampleType`s for those and for the drawn samples.
_MEAN_SAMPLE, _ANALYTICAL, _SAMPLED = -1, 1, 2
_NOT_LOSSES = {
    -2: "standard deviations",
    -3: "insured values",
    -4: "chances of a loss, or numbers of risks",
    -5: "the greatest possible losses",
}


class Samples(NamedTuple):
    """Each kept row's sample, of `count` equally likely ones.

    With `are_moments`, a row holds the mean and deviation of all the drawn samples.
    """

    ids: np.ndarray
    count: int = 1
    are_moments: bool = False


def sample_type_column(table: DataTable, roles: Roles) -> int | None:
    """A plain "type" is Oasis's only beside its "summary_id"."""
    oasis = "summaryid" in map(letters_of, table.names)
    places = roles.every("sample_type")
    return next((p for p in places if oasis or "sample" in table.names[p].casefold()), None)


def _column(table: DataTable, roles: Roles) -> tuple[int, np.ndarray, bool] | None:
    """Its place, each row's sample, and whether it is a `SampleType`, which stands for them all."""
    if (place := roles.one("sample")) is not None:
        if (broken := (ids := table.numbers(place)) % 1 != 0).any():
            table.refuse(int(broken.argmax()), place, "but a sample's number must be whole.")
        return place, ids, False
    if (place := sample_type_column(table, roles)) is None:
        return None
    types = table.numbers(place)
    if not (valid := np.isin(types, (_ANALYTICAL, _SAMPLED))).all():
        table.refuse(int(valid.argmin()), place, "but must be 1 or 2.")
    return place, np.where(types == _ANALYTICAL, _MEAN_SAMPLE, 1), True


def choose_samples(selection: Selection, roles: Roles, sample: object) -> Samples:
    """Keep the rows of the sample asked for."""
    if not (sample in (None, "all") or isinstance(sample, int | np.integer)):
        raise ValueError(f'sample must be "all" or a sample\'s number, but is {sample!r:.40}.')
    table = selection.table
    if (found := _column(table, roles)) is None:
        if sample is not None:
            raise ValueError("it has no column of samples, so `sample=...` has no use.")
        return Samples(np.zeros(len(selection.kept)))
    place, every, summarised = found
    ids = every[selection.kept]
    # Oasis counts from 1, and other programs may count from 0.
    first = 0 if every.min() == 0 else 1
    if sample is None:
        sample = _MEAN_SAMPLE if _MEAN_SAMPLE in ids else "all"
        if sample == _MEAN_SAMPLE and ids.max() > 0:
            table.notes.append(
                "The table was read at each event's mean loss, which thins the tail. "
                '`sample="all"` reads its samples of secondary uncertainty.'
            )
    wanted = ids >= first if sample == "all" else ids == sample
    special = ids[wanted].max() if wanted.any() else ids.max()
    if special < _MEAN_SAMPLE:
        holds = _NOT_LOSSES.get(int(special), "other figures")
        raise ValueError(
            f"Oasis's sample {special:.0f} holds {holds}, and not losses. The mean losses are "
            "sample -1, and the drawn ones count from 1."
        )
    if not wanted.any() or (summarised and sample not in ("all", _MEAN_SAMPLE)):
        choices = np.unique(ids[ids >= _MEAN_SAMPLE]).tolist()
        there = '-1 and "all"' if summarised else listed(map(label_text, choices))
        raise ValueError(f"it has no rows for the sample {sample}. The choices are {there}.")
    selection.kept = selection.kept[wanted]
    if summarised or sample != "all":
        table.use("the drawn samples' moments" if sample == "all" else f"sample {sample}", place)
        return Samples(ids[wanted], 1, sample == "all")
    # A sample without a loss has no rows, so the highest number in the whole file counts them.
    count = len(np.unique(ids)) if place in selection.filters else int(every.max()) + 1 - first
    table.use(f"{count:,} equally likely samples", place)
    if 2 * (seen := len(np.unique(every[every >= first]))) < count:
        table.cautions.append(
            f"Only {seen:,} of the {count:,} samples have a row. The others count as having no "
            f"loss. If there were only {seen:,}, number them from 1."
        )
    return Samples(ids[wanted], count)
