"""Saving and loading models as TOML."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrisk.core.parameters import Checked, is_traced
from jaxrisk.core.precision import require_x64
from jaxrisk.files.catastrophe.references import locate_tables
from jaxrisk.files.disk import FilePath, as_path, decode, marked_encoding, read_bytes, write_text
from jaxrisk.files.from_document import build
from jaxrisk.files.spelling import nearest
from jaxrisk.files.to_document import describe
from jaxrisk.files.toml_text import lay_out, parse, without_comments
from jaxrisk.fit.book.result import BookFit
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit

FORMAT = 1
MAX_MODEL_BYTES = 32 << 20


def load(path: FilePath) -> Any:
    """The model in a TOML model file.

    Only jaxrisk's own constructors are called, so a file cannot run code. A mistake raises a
    `ValueError` that names the file, the key and the nearest valid spelling.
    """
    return load_with_tables(path)[0]


def load_with_tables(path: FilePath) -> tuple[Any, list[Path]]:
    """The model, and the event and year loss tables that its file names."""
    require_x64()
    file = as_path(path)
    try:
        data = read_bytes(file, MAX_MODEL_BYTES)
        if (encoding := marked_encoding(data)) is None and not data.isascii():
            data = without_comments(data)
        text = decode(data, encoding or "utf-8", "Save a model file as TOML in UTF-8.")
        tables = locate_tables(document := _document(text), file.parent)
        return build(document), tables
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save(model: Any, path: FilePath, *, comment: str = "") -> None:
    """Write a built-in model, or a `Fit`'s model, as a TOML file that `load` reads back exactly.

    `comment` goes at the top. The file is replaced in one step, and is left as it was if anything
    fails. A model that holds a Python function or a class of your own is refused.
    """
    if isinstance(model, Fit | LawFit | BookFit):
        model, comment = model.model, f"{comment}\n{model!r}".strip()
    if not isinstance(model, Checked):
        raise ValueError(f"save takes a jaxrisk model and then a path, but got {model!r:.80}.")
    try:
        text = to_text(model, comment)
        if len(text.encode()) > MAX_MODEL_BYTES:
            raise ValueError(_too_large())
        # Reading it back catches a model changed after it was built, such as a gradient.
        if not _same(from_text(text), model):
            raise ValueError("the file would not read back as the same model.")
    except ValueError as error:
        raise ValueError(f"{path} was not written: {error}") from None
    write_text(path, text)


def to_text(model: Checked, comment: str = "") -> str:
    if is_traced(model):
        raise ValueError("a model cannot be saved inside jit, grad or vmap.")
    # A number takes at least three bytes with its comma and space.
    if 3 * sum(np.size(leaf) for leaf in jax.tree.leaves(model)) > MAX_MODEL_BYTES:
        raise ValueError(_too_large())
    return lay_out({"format": FORMAT} | describe(model), comment)


def from_text(text: str) -> Any:
    return build(_document(text))


def _document(text: str) -> dict[str, Any]:
    document = parse(text)
    if not document:
        raise ValueError("the file is empty. `jaxrisk demo --write .` writes one to start from.")
    if "format" not in document:
        close = nearest("format", document)
        hint = f" Is {close!r:.80} meant to be 'format'?" if close else ""
        raise ValueError(f"a model file starts with the line `format = {FORMAT}`.{hint}")
    version = document.pop("format")
    if type(version) is int and version > FORMAT:
        raise ValueError(f"format: {version} is newer than {FORMAT}. Upgrade jaxrisk to read it.")
    if isinstance(version, bool) or version != FORMAT:
        raise ValueError(f"format: it must be the number {FORMAT}, but is {version!r:.80}.")
    return document


def _too_large() -> str:
    return (
        f"the model passes the size limit of {MAX_MODEL_BYTES >> 20} MiB. A model file can name a "
        'large table by its path, with type = "read_events" or "read_years".'
    )


def _same(left: Any, right: Any) -> bool:
    (ours, our_shape), (theirs, their_shape) = jax.tree.flatten(left), jax.tree.flatten(right)
    return our_shape == their_shape and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)
    )
