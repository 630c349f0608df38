"""What was worked out for a unit is kept by its contents, so an edit recomputes only that unit."""

import collections
import hashlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrisk.core.parameters import is_traced
from jaxrisk.runtime.keys import origin_of
from jaxrisk.runtime.staging import is_staging

Value = TypeVar("Value")
# Enough for fifty units at the default tolerance.
_MOST_BYTES = 1 << 28

_kept: collections.OrderedDict[Hashable, tuple[Any, int]] = collections.OrderedDict()
_lock = threading.Lock()


def contents(*inputs: object) -> Hashable | None:
    """None for what may not be kept: traced values, and users' code, which may read anything."""
    leaves, structure = jax.tree.flatten(inputs)
    if is_staging() or is_traced(leaves) or origin_of(structure).name is None:
        return None
    digest = hashlib.blake2b()
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf).data)
    return structure, tuple(map(np.shape, leaves)), digest.digest()


def recall(key: Hashable | None, make: Callable[[], Value]) -> Value:
    if key is None:
        return make()
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key][0]
    value = make()
    with _lock:
        _kept[key] = value, sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(value))
        excess = sum(size for _, size in _kept.values()) - _MOST_BYTES
        while excess > 0:
            excess -= _kept.popitem(last=False)[1][1]
    return value
