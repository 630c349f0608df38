"""A block's arrays as one matrix, since each array that passes to or from a device costs time."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Packing(NamedTuple):
    """A pytree with a row for each scenario: its structure, and each leaf's type within a row."""

    structure: Any
    specs: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, rows: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(rows)
        return cls(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))

    @property
    def width(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.specs)

    def split(self, matrix: Any) -> Any:
        leaves, start = [], 0
        for shape, dtype in self.specs:
            part = matrix[:, start : (start := start + math.prod(shape))]
            leaves.append(part.reshape(len(matrix), *shape).astype(dtype))
        return self.structure.unflatten(leaves)


def joined(rows: Any, xp: Any = np) -> Any:
    leaves = [x.reshape(len(x), math.prod(x.shape[1:])) for x in jax.tree.leaves(rows)]
    return xp.concatenate(leaves, axis=1, dtype=float)
