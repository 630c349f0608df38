"""A batch's folder: a manifest, and a Parquet file for each finished chunk."""

import contextlib
import functools
import json
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxrisk.batch.fingerprint import difference, digest
from jaxrisk.batch.layout import Layout
from jaxrisk.batch.result import Batch, joined, list_devices, reader_of
from jaxrisk.batch.scenarios import Columns
from jaxrisk.core.errors import import_optional

FORMAT = 1
# Parquet readers skip names that start with an underscore or a dot.
MANIFEST, _DRAFTS, _LOCK = "_batch.json", ".draft-*", ".lock"
# A result of up to this many values is read at once, and no longer needs its folder.
_READ_AT_ONCE = 1 << 20


def _arrow() -> tuple[Any, Any]:
    return import_optional("pyarrow", "tables"), import_optional("pyarrow.parquet", "tables")


def _write(path: Path, data: Any) -> None:
    """The file appears whole or not at all, even if the power fails."""
    draft = path.with_name(_DRAFTS.replace("*", secrets.token_hex(8)))
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except FileNotFoundError:
        raise ValueError(
            f"{path.parent} was removed while this run wrote to it, or another run is using it."
        ) from None
    except OSError as error:
        advice = f"{error.strerror}. Finished chunks are kept, and the same call resumes from them"
        raise OSError(error.errno, advice, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs. The system frees it when the process ends, however."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"output must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    # Windows cannot lock a folder. Elsewhere that needs no file, and no right to write.
    on_windows = sys.platform == "win32"
    handle = os.open(folder / _LOCK, os.O_CREAT | os.O_RDWR) if on_windows else os.open(folder, 0)
    try:
        if not _lock(handle):
            raise ValueError(
                f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
            )
        yield
    finally:
        os.close(handle)


def _lock(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # Some network disks have no locks. Each chunk still names its run.
    return True


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{folder} is not a folder of batch results: no {MANIFEST}.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / MANIFEST} is damaged.") from None
    if version != FORMAT:
        raise ValueError(
            f"{folder} has format {version!r:.20}, and this jaxrisk reads format {FORMAT}. "
            "Upgrade jaxrisk."
        )
    return manifest


def stored_rtol(folder: Path) -> float | None:
    """None unless the folder holds a run."""
    with contextlib.suppress(ValueError, KeyError, TypeError, OSError):
        return _read_manifest(folder)["run"]["rtol"]
    return None


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, manifest = folder.absolute(), _read_manifest(folder)
        try:
            self.layout, self.run = Layout.from_json(manifest["layout"]), dict(manifest["run"])
            self.length, self.chunk_size = int(manifest["rows"]), int(manifest["chunk_size"])
            self.chunk_count = -(-self.length // self.chunk_size)
            self._title, self._method = str(manifest["title"]), str(manifest.get("method", ""))
        except (ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError):
            raise ValueError(f"{folder / MANIFEST} is damaged.") from None
        self._stamp = digest(manifest).encode()

    @classmethod
    def start(cls, folder: Path, run: dict[str, Any], **manifest: Any) -> "Store":
        """A new folder, or one that the same run left, which then keeps its own chunk size.

        The caller holds the folder by `claimed`.
        """
        _arrow()
        if not (folder / MANIFEST).exists():
            if other := next(folder.glob("*.parquet"), None):
                raise ValueError(f"{folder} already holds {other.name}. Choose an empty folder.")
            text = json.dumps({"format": FORMAT, **manifest, "run": run}, indent=1)
            _write(folder / MANIFEST, f"{text}\n".encode())
        store = cls(folder)
        if other := difference(store.run, run):
            store.refuse(other)
        for draft in folder.glob(_DRAFTS):
            draft.unlink(missing_ok=True)
        return store

    def refuse(self, other: str) -> NoReturn:
        raise ValueError(
            f"{self.folder} holds a run with {other}, so this one cannot resume it. "
            "Choose another folder, or delete that one."
        )

    def _path(self, chunk: int) -> Path:
        return self.folder / f"part-{chunk:0{max(6, len(str(self.chunk_count)))}}.parquet"

    def write(self, chunk: int, columns: Columns, device: str) -> None:
        arrow, parquet = _arrow()
        marks = {"jaxrisk.format": str(FORMAT), "jaxrisk.run": self._stamp}
        marks |= {"jaxrisk.chunk": str(chunk), "jaxrisk.device": device}
        table = arrow.table({name: columns[name] for name in self.layout.columns()}, metadata=marks)
        sink = arrow.BufferOutputStream()
        parquet.write_table(table, sink, use_dictionary=["note"], write_page_checksum=True)
        _write(self._path(chunk), sink.getvalue())

    def _table(self, chunk: int, columns: list[str] | None = None) -> Any:
        """None if the chunk is missing or damaged."""
        (arrow, parquet), path = _arrow(), self._path(chunk)
        try:
            with parquet.ParquetFile(path, page_checksum_verification=True) as file:
                table, marks = file.read(columns, use_threads=False), file.metadata.metadata or {}
        except PermissionError:
            raise
        except (OSError, arrow.ArrowException):
            return None
        if (marks.get(b"jaxrisk.run"), marks.get(b"jaxrisk.chunk")) != (self._stamp, b"%d" % chunk):
            raise ValueError(f"{path} was not written there by this folder's run. Remove it.")
        return table

    def finished(self) -> Iterator[tuple[int, str]]:
        """Each chunk that is sound, and the devices that valued it."""
        for chunk in range(self.chunk_count):
            if (table := self._table(chunk)) is not None:
                yield chunk, table.schema.metadata[b"jaxrisk.device"].decode()

    def _read(self, chunks: list[int], columns: list[str]) -> Columns:
        def part(chunk: int) -> Columns:
            if (table := self._table(chunk, columns)) is None:
                raise ValueError(f"{self._path(chunk)} is gone or damaged. Run the batch again.")
            return {name: np.array(table[name].to_numpy()) for name in columns}

        return joined([part(chunk) for chunk in chunks])

    def result(self, devices: dict[int, str], index: Any = None) -> Batch:
        chunks, columns = sorted(devices), self.layout.columns()
        read = functools.partial(self._read, chunks)
        if self.length * len(columns) <= _READ_AT_ONCE:
            read = reader_of(read(columns))
        return Batch(read, self.layout, self._title, list_devices(devices), index, self._method)


def as_folder(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"{name} must be the name of a folder, but is {path!r:.80}.")
    return Path(os.path.expanduser(path))


def read_batch(folder: str | os.PathLike[str], *, partial: bool = False) -> Batch:
    """The results that `value_batch` wrote to a folder.

    Args:
        folder: What `value_batch` was given as `output`.
        partial: Accept an unfinished run. The result's `rows` then says which scenarios are in.

    Returns:
        The `Batch`. A large one reads each field from the folder when it is first used.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = {"mean": [1.0, 2.0]}
        ...     _ = rk.value_batch(lambda s: rk.Poisson(s["mean"]), table, rk.Mean(), output=folder)
        ...     print(rk.read_batch(folder).total.round(3))
        [1. 2.]
    """
    store = Store(as_folder("folder", folder))
    finished = dict(store.finished())
    if len(finished) < (1 if partial else store.chunk_count):
        raise ValueError(
            f"{folder} holds only {len(finished):,} of its {store.chunk_count:,} chunks. Run the "
            f"batch again to finish it{', or pass partial=True' if finished else ''}."
        )
    return store.result(finished)
