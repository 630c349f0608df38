"""What a trace was made from, so that it is reused only while all of that is the same."""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxrisk.runtime.tiers import current_task
from jaxrisk.runtime.user_code import digest_of, is_importable

Spec = tuple[tuple[int, ...], Any]

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_PACKAGE = str(Path(__file__).parents[1])
_MOST_STRUCTURES = 4096


class TraceOrigin(NamedTuple):
    """The static part of some arguments.

    `name` is the same in every process, or None if they depend on more than this package's source.
    `user_code` holds the classes, functions and other objects in them that may change.
    """

    name: str | None
    user_code: tuple[Any, ...]

    def version(self) -> Hashable:
        """Equal to an earlier version only if a trace made then is still right."""
        if not self.user_code:
            return None
        known = task.versions if (task := current_task()) else {}
        if (key := tuple(map(id, self.user_code))) not in known:
            known[key] = digest_of(self.user_code) or object(), self.user_code
        return known[key][0]


def _own_name(thing: Any) -> str | None:
    if isinstance(thing, types.FunctionType):
        code = thing.__code__
        own = code.co_filename.startswith(_PACKAGE) and "<locals>" not in code.co_qualname
        return f"{thing.__module__}.{thing.__qualname__}:{code.co_firstlineno}" if own else None
    own = thing is type(None) or (
        thing.__module__.partition(".")[0] in ("jaxrisk", "builtins") and is_importable(thing)
    )
    return f"{thing.__module__}.{thing.__qualname__}" if own else None


@functools.lru_cache(_MOST_STRUCTURES)
def origin_of(*statics: Hashable) -> TraceOrigin:
    """`statics` are plain values, functions and the structures of pytrees."""
    user_code: dict[int, Any] = {}
    unnamed: list[Any] = []

    def describe(value: Any) -> str:
        kind = type(value)
        if kind in _PLAIN or isinstance(value, np.generic):
            return repr(value)
        if isinstance(value, type | types.FunctionType) and (name := _own_name(value)):
            return name
        if isinstance(value, PyTreeDef):
            return describe(value.unflatten(["*"] * value.num_leaves))
        if isinstance(value, tuple | list):
            parts = value
        elif kind is dict:
            parts = value.items()
        elif dataclasses.is_dataclass(kind):
            # A field that equality passes over is a record that the other fields stand for.
            apart = [field.name for field in dataclasses.fields(kind) if not field.compare]
            unnamed.extend(apart)
            names = getattr(value, "__dict__", None) or [f.name for f in dataclasses.fields(kind)]
            parts = [(name, getattr(value, name)) for name in names if name not in apart]
        elif _own_name(kind) and kind.__module__ != "builtins" and hasattr(value, "__dict__"):
            parts = vars(value).items()
        else:
            user_code[id(value)] = value
            return ""
        return f"{describe(kind)}({','.join(map(describe, parts))})"

    name = describe(statics)
    return TraceOrigin(None if user_code or unnamed else name, tuple(user_code.values()))


def lasting_key(
    function: Callable[..., Any], origin: TraceOrigin, specs: Sequence[Spec]
) -> str | None:
    """The name of a program on disk. None where it depends on more than this package's source."""
    if origin.name is None or (name := _own_name(function)) is None:
        return None
    config: Any = jax.config
    shapes = ",".join(f"{dtype}{shape}" for shape, dtype in specs)
    return f"{name} {origin.name} {shapes} {config.jax_threefry_partitionable}"
