"""The parameters of a function that a user supplies."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax

from jaxrisk.core.parameters import Condition, as_float_array, on_host


def named_parameters(parameters: Any) -> dict[str, Any]:
    """A dict of numbers or arrays as float arrays, which gradients and batches can reach."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise ValueError(
            f"parameters must be a dict from the function's keyword arguments to numbers, "
            f"but is {parameters!r:.80}."
        )
    return {str(name): as_float_array(value) for name, value in parameters.items()}


def no_blanks(parameters: dict[str, Any]) -> Iterator[Condition]:
    for name, value in parameters.items():
        for leaf in jax.tree.leaves(value):
            numbers = on_host(leaf)
            yield Condition(numbers == numbers, lambda name=name: f"parameter {name!r} is NaN.")
