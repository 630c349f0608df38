"""The decorator that stands for `jax.jit` throughout the package."""

import functools
from typing import Any

import jax


def program(function: Any = None, *, static_argnums: int | tuple[int, ...] = ()) -> Any:
    if function is None:
        return functools.partial(program, static_argnums=static_argnums)
    return jax.jit(function, static_argnums=static_argnums)
