"""A listing: a row for each claim, with its line in a column of labels."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jaxrisk.files.spelling import label_key, listed
from jaxrisk.files.table import DataTable
from jaxrisk.fit.losses import MAX_FIT_LINES

# A column with no more labels than this, each used this often on average, may hold lines.
_LIKELY_LINES, _LIKELY_CLAIMS = 30, 10
_WHOLE = re.compile(r"(\d+)\.0")


def rows_by_line(table: DataTable, place: int) -> dict[str, np.ndarray]:
    """Each line's rows, in the order of the names. Case and spacing do not make a new line."""
    texts = table.texts(place)
    spellings: dict[str, list[str]] = {}
    for text, _ in collections.Counter(texts).most_common():
        spellings.setdefault(label_key(_tidied(text)), []).append(text)
    if "" in spellings:
        row = min(map(texts.index, spellings[""]))
        table.refuse(row, place, "but each claim needs a line. Fill the cell, as with 'Other'.")
    if len(spellings) > MAX_FIT_LINES:
        raise ValueError(
            f"the column {table.names[place]!r:.80} has {len(spellings):,} different labels, "
            f"which passes the limit of {MAX_FIT_LINES} lines. Choose another with `line=...`."
        )
    groups = [spellings[key] for key in sorted(spellings)]
    for group in groups:
        if len(names := dict.fromkeys(map(_tidied, group))) > 1:
            table.notes.append(f"{listed(names)} are read as one line.")
    codes = {text: code for code, group in enumerate(groups) for text in group}
    each = np.array([codes[text] for text in texts])
    rows = {_tidied(group[0]): np.flatnonzero(each == code) for code, group in enumerate(groups)}
    if table.guessed_encoding and (doubtful := [name for name in rows if not name.isascii()]):
        table.notes.append(f"If {listed(doubtful)} is misspelt, give the file's `encoding=...`.")
    return rows


def _tidied(text: str) -> str:
    """A workbook may hold the code 7 as 7.0."""
    text = " ".join(text.split())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def likely_labels(table: DataTable) -> Sequence[str]:
    most = min(_LIKELY_LINES, len(table.row_numbers) // _LIKELY_CLAIMS)
    columns = zip(table.names, table.kinds, table.columns, strict=True)
    return [name for name, kind, cells in columns if kind == "text" and 1 < len(set(cells)) <= most]
