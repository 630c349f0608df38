"""Names for the kinds of value that pass through the package."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

# A real number or an array of them, on the host or in JAX, perhaps traced.
Real: TypeAlias = Array | np.ndarray | float
# Nested tuples, lists, dicts and modules of arrays. Python's types cannot describe their shape.
PyTree: TypeAlias = Any
