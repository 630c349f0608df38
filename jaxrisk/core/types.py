"""Names for the kinds of value that pass through the package."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Item = TypeVar("Item")

# A real number or an array of them, on the host or in JAX, perhaps traced.
Real: TypeAlias = Array | np.ndarray | float
# What a user may give for a parameter: also a list or a pandas column.
Numbers: TypeAlias = ArrayLike
# The names of a model's lines, or one name for one line.
Names: TypeAlias = Iterable[str]
# One line or several, by name or position; and groups of them, named or not.
Chosen: TypeAlias = int | str | Iterable[int | str]
Groups: TypeAlias = Iterable[Chosen] | Mapping[str, Chosen]
# One item, a list of them, or a dict that names them.
Several: TypeAlias = Item | Iterable[Item] | Mapping[str, Item]
# Nested tuples, lists, dicts and modules of arrays. Python's types cannot describe their shape.
PyTree: TypeAlias = Any
