"""What a validator needs to make a result again: versions, settings and fingerprints."""

import dataclasses
import datetime
import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked
from jaxrisk.core.version import VERSION
from jaxrisk.files.disk import FilePath, as_path
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import describe


def _content(node: object) -> Iterator[bytes]:
    """Terms that are left out add nothing, so a new optional one changes no fingerprint."""
    if origin := origin_of(node):
        node = {origin.side: origin.cover}
    if dataclasses.is_dataclass(node):
        yield type(node).__name__.encode()
        node = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    if isinstance(node, Mapping):
        node = sorted((item for item in node.items() if item[1] is not None), key=lambda x: x[0])
    if isinstance(node, list | tuple):
        yield b"(%d" % len(node)
        for item in node:
            yield from _content(item)
    elif isinstance(node, jax.Array | np.ndarray):
        yield repr(node.shape).encode() + np.asarray(node, "<f8").tobytes()
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(node)).encode()


def fingerprint(model: Checked) -> str:
    """The SHA-256 of its classes, names and numbers, whatever file they were read from."""
    digest = hashlib.sha256()
    for part in _content(model):
        digest.update(part)
    return digest.hexdigest()


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def inputs_of(models: Mapping[str, Checked], files: Iterable[FilePath] = ()) -> dict[str, str]:
    """A pipe cannot be read again, so it is known by its model alone."""
    paths = filter(Path.is_file, map(as_path, files))
    return {f"{name} fingerprint": fingerprint(model) for name, model in models.items()} | {
        f"SHA-256 of {path}": _file_digest(path) for path in paths
    }


def settings_of(capital: Allocation, view: str) -> dict[str, object]:
    measure, rule = map(describe, capital._method)
    computed = {"method": capital.method, "rtol": f"{capital._rtol:g}"}
    return {"view": view, "measure": measure, "rule": rule, **computed}


def record_sheet(settings: Mapping[str, object]) -> Sheet:
    rows = {
        "jaxrisk": VERSION,
        "JAX and NumPy": f"{jax.__version__} and {np.__version__}",
        "made": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
    } | {name: str(value) for name, value in settings.items() if value not in (None, "")}
    return Sheet("", [Column("item", list(rows)), Column("value", list(rows.values()))])
