"""Reading a file within a size limit, decoding it, and replacing one in a single step."""

import codecs
import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, but is a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def read_bytes(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        if os.fstat(file.fileno()).st_size > limit or len(data := file.read(limit + 1)) > limit:
            raise ValueError(f"the file passes the size limit of {limit >> 20} MiB.")
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) <= len(others) / 20:
            return encoding
    return None


def decode(data: bytes, encoding: str, advice: str) -> str:
    """The text with plain line ends, and without the marks that editors put around it."""
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding} text. {advice}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_writable(path: FilePath) -> None:
    """Raise the error that writing would, before the work that it would waste."""
    given = as_path(path)
    file = given.resolve()
    places = [file] if file.exists() else []
    if file.is_dir():
        code = errno.EISDIR
    elif given.exists() and not given.is_file():
        return
    elif not file.parent.is_dir():
        code = errno.ENOENT
    elif all(os.access(place, os.W_OK) for place in (file.parent, *places)):
        return
    else:
        code = errno.EACCES
    raise OSError(code, os.strerror(code), str(path))


def write_text(path: FilePath, text: str, encoding: str = "utf-8") -> None:
    write_bytes(path, text.encode(encoding))


def write_bytes(path: FilePath, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Replace a file whole, or leave it as it was. A link is followed, and permissions are kept."""
    given = as_path(path)
    if given.exists() and not given.is_file():
        with given.open("wb") as file:  # A pipe or a device must not be renamed over.
            yield file
        return
    target = given.resolve()
    draft = target.with_name(f".jaxrisk-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            target.open("ab").close()  # Renaming would get past a read-only file.
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
