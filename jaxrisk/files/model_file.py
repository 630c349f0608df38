"""Saving models as TOML, and loading them from that or from a workbook."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrisk.core.parameters import Checked, is_traced
from jaxrisk.core.precision import require_x64
from jaxrisk.files.catastrophe.references import locate_tables
from jaxrisk.files.disk import FilePath, as_path, decode, marked_encoding, read_bytes, write_text
from jaxrisk.files.from_document import build, refuse
from jaxrisk.files.presentation import Presentation, attach_presentation, presentation_of
from jaxrisk.files.sheet_model.book import read_model_workbook
from jaxrisk.files.spelling import nearest
from jaxrisk.files.to_document import describe
from jaxrisk.files.toml_text import lay_out, parse, without_comments
from jaxrisk.fit.book.result import BookFit
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit

FORMAT = 1
MAX_MODEL_BYTES = 32 << 20


def load(path: FilePath) -> Any:
    """The model in a TOML model file, or in an xlsx workbook with a sheet of lines.

    Only jaxrisk's own constructors are called, so a file cannot run code.

    Args:
        path: The file. `jaxrisk demo --write .` writes one of each kind to start from.

    Returns:
        What the file holds: a model, a `Reinsured`, a `Business`, or a part such as a copula.

    Raises:
        ValueError: For a mistake, with its key or its cell, and the nearest valid spelling.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "claim.toml"
        >>> _ = path.write_text('format = 1\\ntype = "Gamma.from_mean"\\nmean = 100\\ncv = 0.5')
        >>> rk.load(path)
        Gamma(shape=4, scale=25)
    """
    return load_with_tables(path)[0]


def load_with_tables(path: FilePath) -> tuple[Any, list[Path]]:
    """The model, and the other files that its file names."""
    return _load(path, True)


def _load(path: FilePath, may_be_workbook: bool = False) -> tuple[Any, list[Path]]:
    require_x64()
    file = as_path(path)
    try:
        data = read_bytes(file, MAX_MODEL_BYTES)
        if may_be_workbook and data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return read_model_workbook(data, file.parent, _load)
        if (encoding := marked_encoding(data)) is None and not data.isascii():
            data = without_comments(data)
        text = decode(data, encoding or "utf-8", "Save a model file as TOML in UTF-8.")
        tables = locate_tables(document := _document(text), file.parent)
        return _built(document), tables
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _built(document: dict[str, Any]) -> Any:
    if "report" not in document:
        return build(document)
    if not isinstance(settings := document.pop("report"), dict):
        refuse(("report",), 'it must be a table such as { currency = "EUR" }.')
    try:
        shown = Presentation().with_settings(settings)
    except ValueError as error:
        refuse(("report",), str(error))
    attach_presentation(model := build(document), shown)
    return model


def save(model: Any, path: FilePath, *, comment: str = "") -> None:
    """Write a model as a TOML file that `load` reads back exactly.

    The file is replaced in one step, and is left as it was if anything fails.

    Args:
        model: A built-in model, a `Reinsured`, a part such as a copula, or a fit, whose model is
            saved. One that holds a Python function or a class of your own is refused.
        path: The file to write.
        comment: Text for the top of the file.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "line.toml"
        >>> rk.save(rk.Compound(rk.Poisson(3), rk.Exponential(10)), path)
        >>> rk.load(path)
        Compound(count=Poisson(rate=3), severity=Exponential(scale=10))
    """
    if isinstance(model, Fit | LawFit | BookFit):
        model, comment = model.model, f"{comment}\n{model!r}".strip()
    if not isinstance(model, Checked):
        raise ValueError(f"save takes a jaxrisk model and then a path, but got {model!r:.80}.")
    try:
        if as_path(path).suffix.casefold() == ".xlsx":
            raise ValueError("a model is saved as TOML, so its name should end in .toml.")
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
    settings = presentation_of(model).as_table()
    head = {"format": FORMAT} | ({"report": settings} if settings else {})
    return lay_out(head | describe(model), comment)


def from_text(text: str) -> Any:
    return _built(_document(text))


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
