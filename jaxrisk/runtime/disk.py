"""The cache of programs on disk. A cache that cannot be used costs time and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
import platformdirs
import scipy

from jaxrisk.runtime.staging import is_known_jax

# The first bytes of an entry: the format's name and version. A checksum of the rest follows.
_FORMAT, _SUFFIX = b"jaxrisk program 1\n", ".program"
_OFF = ("off", "0", "false", "no")
# Room for some hundreds of models. Pruning goes well under it, so that it is seldom needed.
MOST_BYTES, _SHARE_KEPT = 512 << 20, 0.75
_written: dict[Path, int] = {}
_choices: list[str | None] = [None]


@contextlib.contextmanager
def moved_to(choice: str | None) -> Iterator[None]:
    """Override `JAXRISK_CACHE`, unless `choice` is None."""
    _choices.append(choice)
    try:
        yield
    finally:
        _choices.pop()


def folder() -> Path | None:
    """Where `JAXRISK_CACHE` puts the cache, if it is on and safe to use."""
    chosen = _choices[-1] or os.environ.get("JAXRISK_CACHE", "")
    if chosen.casefold() in _OFF or not is_known_jax():
        return None
    if not hasattr(os, "getuid"):
        if chosen:
            message = "Compiled code is not kept on Windows, where its owner cannot be checked."
            warnings.warn(message, stacklevel=2)
        return None
    if not chosen:
        return _checked(platformdirs.user_cache_path("jaxrisk", False))
    return _checked(Path(os.path.expanduser(chosen)).absolute())


@functools.cache
def _checked(path: Path) -> Path | None:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            tempfile.TemporaryFile(dir=path).close()
            return path
        reason = "other users can write to it. Use a folder of your own, with mode 700"
    except OSError as error:
        reason = error.strerror
    warnings.warn(f"Compiled code will not be kept in {path}: {reason}.", stacklevel=2)
    return None


def _is_private(status: os.stat_result) -> bool:
    """An entry is run as code, so it must come from this user alone."""
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _stamps(paths: list[Path]) -> list[tuple[int, int]] | None:
    try:
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, paths)]
    except OSError:
        return None


_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_AS_IMPORTED = _stamps(_SOURCES)


def _is_as_imported() -> bool:
    """After an upgrade or an edit, the code that is running is not the code on disk."""
    return bool(_AS_IMPORTED) and _stamps(_SOURCES) == _AS_IMPORTED


@functools.cache
def _installation() -> bytes:
    """Everything outside a program's own key that its entry depends on."""
    digest, processor = hashlib.sha256(), platform.processor()
    for path in _SOURCES:
        digest.update(path.read_bytes())
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = [package.__version__ for package in (jax, jaxlib, np, scipy, equinox)]
    device = jax.devices()[0]
    hardware = processor, platform.machine(), device.device_kind, device.client.platform_version
    digest.update(repr((sys.version, versions, hardware, os.environ.get("XLA_FLAGS"))).encode())
    return digest.digest()


def _path(key: str | None) -> Path | None:
    if key is None or (place := folder()) is None or not _is_as_imported():
        return None
    return place / (hashlib.sha256(_installation() + key.encode()).hexdigest() + _SUFFIX)


def _heading(path: Path, body: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(path.name.encode() + body).digest()


def read(key: str | None) -> Any:
    """None for an entry that is missing or damaged, so that it is made and written again."""
    if (path := _path(key)) is None:
        return None
    try:
        with path.open("rb") as file:
            heading, body = file.read(len(_heading(path, b""))), file.read()
            if heading != _heading(path, body) or not _is_private(os.fstat(file.fileno())):
                return None
        os.utime(path)
        return pickle.loads(body)
    except Exception:
        return None


def write(key: str | None, value: Any) -> None:
    """Another process sees the whole entry or none of it. What cannot be pickled is not kept."""
    if (path := _path(key)) is None:
        return
    with contextlib.suppress(OSError, pickle.PicklingError, AttributeError, TypeError):
        body = pickle.dumps(value)
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_heading(path, body) + body)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _prune(path.parent, len(body))


def _prune(place: Path, added: int) -> None:
    """Drop the entries that have gone unused the longest. Other files are left alone."""
    _written[place] = _written.get(place, MOST_BYTES) + added
    if _written[place] < MOST_BYTES * (1 - _SHARE_KEPT) / 4:
        return
    entries, _written[place] = [], 0
    # A process that was killed while it wrote leaves a draft.
    for path in [*place.glob(f"{'[0-9a-f]' * 64}{_SUFFIX}"), *place.glob(f"draft-*{_SUFFIX}")]:
        with contextlib.suppress(OSError):
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES * _SHARE_KEPT:
            path.unlink(missing_ok=True)
