"""Remembering facts about a module, which never changes, for as long as it lives."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def remembered(function: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Cache a function of one module by its identity. The value must not refer to the module."""
    known: dict[int, tuple[Any, Value]] = {}

    @functools.wraps(function)
    def recall(module: Any) -> Value:
        key = id(module)
        if (entry := known.get(key)) is None:
            entry = weakref.ref(module, lambda _: known.pop(key, None)), function(module)
            known[key] = entry
        return entry[1]

    return recall
