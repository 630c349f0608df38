"""TOML text: parsed within limits, and laid out as a person would write it."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

import tomli_w

MAX_DEPTH = 64
MAX_OBJECTS = 200_000
MAX_NODES = 1_500_000
_WIDTH = 120

# Closing quotes are optional and repeats never give back, so that a scan takes linear time.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_DEPTH}}}")
_DECIMAL_POINT = re.compile(r"[=,\[]\s*+[-+]?[\d_]++\.")
_TOO_DEEP = f"it nests deeper than the limit of {MAX_DEPTH} levels."
_HINTS = (
    (r"[“”‘’]", "Use straight quotes."),  # noqa: RUF001
    (r"\b(?:True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\b(?:Inf|INF|[Ii]nfinity|None)\b", "Write inf for no limit, or leave the key out."),
    (r"\d *%", "Write a percentage as a fraction, such as 0.25."),
    (r"= *-?[\d.]+[, ]\d|[ =,\[]\.\d|\d\.(?!\d)", "Write numbers as 0.5, 1_000_000 or 1e6."),
    (r"= *(?!true|false|inf|nan)[A-Za-z]", "Put text in double quotes."),
    (r"\{[^}]*$", "A table in braces must stay on one line."),
    (r"[\xa0\u200b\u202f]", "The line holds an invisible character: type its spaces again."),
)


def without_comments(data: bytes) -> bytes:
    """Comments may be in any code page, since they mean nothing."""
    text = data.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")
    kept = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], text)
    return kept.encode("latin-1")


def parse(text: str) -> dict[str, Any]:
    # The parser's memory grows with the square of a dotted key's length.
    skeleton = _STRING_OR_COMMENT.sub("_", text)
    if _LONG_KEY.search(skeleton):
        raise ValueError(_TOO_DEEP)
    # Every key, list and table costs the parser hundreds of bytes.
    nodes = sum(map(skeleton.count, "=[{.")) - _DECIMAL_POINT.subn("", skeleton)[1]
    if nodes > MAX_NODES or skeleton.count("type") > MAX_OBJECTS:
        raise ValueError(_too_many_objects())
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except ValueError as error:
        raise ValueError(f"it is not valid TOML: {error!s:.200}.{_context(text, error)}") from None
    if _count_objects(document, 0) > MAX_OBJECTS:
        raise ValueError(_too_many_objects())
    return document


def _too_many_objects() -> str:
    return (
        f"it passes the limit of {MAX_OBJECTS:,} typed tables or {MAX_NODES:,} keys and lists. "
        "Write like lines as one table whose parameters are lists."
    )


def _context(text: str, error: Exception) -> str:
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    hint = next((f" {hint}" for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f" The line is {line!r}.{hint}"


def _count_objects(node: Any, depth: int) -> int:
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    items = node.values() if isinstance(node, dict) else node
    inner = sum(_count_objects(item, depth + 1) for item in items if isinstance(item, dict | list))
    return inner + is_object(node)


def is_object(node: Any) -> bool:
    """Whether a table is a constructor's call, and not names with values. A line may be `type`."""
    return isinstance(node, dict) and isinstance(node.get("type"), str)


def key_text(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, float):
        short = value.is_integer() and abs(value) < 1e15
        return (
            (f"{int(value):_}" if abs(value) >= 1e4 else str(int(value))) if short else repr(value)
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key_text(k)} = {_inline(v)}' for k, v in value.items())} }}"
    return tomli_w.dumps({"v": value})[len("v = ") : -1]


def _wrapped(items: list[Any], indent: str) -> str:
    """A long list, with a row of a matrix or as many values as fit on each line."""
    inner, lines = indent + "    ", []
    for item in items:
        text, nested = _inline(item), isinstance(item, list)
        if nested and len(inner + text) >= _WIDTH:
            text = _wrapped(item, inner)
        if lines and not nested and len(lines[-1]) + len(text) + 2 <= _WIDTH:
            lines[-1] += f" {text},"
        else:
            lines.append(f"{inner}{text},")
    return "\n".join(["[", *lines, f"{indent}]"])


def _table_lines(table: dict[str, Any], path: str) -> Iterator[str]:
    entries = {key: f"{key_text(key)} = {_inline(value)}" for key, value in table.items()}
    long = [key for key, entry in entries.items() if len(entry) > _WIDTH]
    sections = [key for key in long if _holds_tables(table[key])]
    if sections and not is_object(table):
        # Sections follow a table's own keys, so mixing the two would reorder named lines.
        sections = [key for key in table if _holds_tables(table[key])]
    apart, too_long = set(sections), set(long)
    for key, value in table.items():
        if key not in apart:
            wrap = key in too_long and isinstance(value, list)
            yield f"{key_text(key)} = {_wrapped(value, '')}" if wrap else entries[key]
    for key in sections:
        yield from _section_lines(table[key], path + key_text(key))


def _section_lines(value: Any, path: str) -> Iterator[str]:
    for table in value if isinstance(value, list) else [value]:
        lines = list(_table_lines(table, f"{path}."))
        if isinstance(value, list):
            yield f"\n[[{path}]]"
        elif not lines or not lines[0].startswith("\n"):
            yield f"\n[{path}]"
        yield from lines


def _holds_tables(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return bool(items) and all(isinstance(item, dict) for item in items)


def lay_out(document: dict[str, Any], comment: str = "") -> str:
    """Short tables go in braces on one line, and long ones get a section."""
    remarks = [
        "# " + "".join(c if c.isprintable() else " " for c in line) for line in comment.splitlines()
    ]
    return "\n".join([*map(str.rstrip, remarks), *_table_lines(document, ""), ""])
