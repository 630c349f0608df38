"""A name for a program and its arguments' structure that is the same in every process."""

import dataclasses
from typing import Any

import jax
import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, type(None))


class _Unnamed(Exception):
    """Users' classes and functions can change between runs with no change in their names."""


def _own_name(thing: Any) -> str:
    own = thing.__module__.partition(".")[0] in ("jaxrisk", "builtins")
    if not own or "<locals>" in thing.__qualname__:
        raise _Unnamed
    return f"{thing.__module__}.{thing.__qualname__}"


def _describe(value: Any) -> str:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, type):
        return _own_name(value)
    if isinstance(value, tuple | list):
        parts = value
    elif kind is dict:
        parts = value.items()
    elif dataclasses.is_dataclass(kind):
        parts = vars(value).items()
    else:
        raise _Unnamed
    return f"{_own_name(kind)}({','.join(map(_describe, parts))})"


def lasting_key(function: Any, statics: Any, structure: Any, specs: Any) -> str | None:
    """None where the program depends on anything but this package's source."""
    skeleton = structure.unflatten([f"{dtype}{shape}" for shape, dtype in specs])
    settings = jax.config.read("jax_enable_x64"), jax.config.jax_threefry_partitionable  # pyright: ignore[reportAttributeAccessIssue]
    try:
        line = function.__code__.co_firstlineno
        return _describe((_own_name(function), line, statics, skeleton, settings))
    except _Unnamed:
        return None
