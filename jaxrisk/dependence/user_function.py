"""A function that a user supplies, and its parameters."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrisk.core.parameters import Condition, as_float_array, on_host
from jaxrisk.core.precision import require_x64
from jaxrisk.dependence.recorded import Recorded, content, record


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


def recorded_function(
    owner: str, name: str, function: Any, argument: np.ndarray, parameters: dict[str, Any]
) -> Recorded:
    """`function(argument, **parameters)`, recorded; or a plain account of why it cannot be."""
    require_x64()
    if not callable(function):
        raise ValueError(f"{owner}: {name} must be callable, but is {function!r:.80}.")
    try:
        return record(function, argument, **parameters)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"{owner}: {name} is traced by JAX, so its arguments cannot go into `if`, float(), "
            f"math or NumPy. Use jax.numpy, and jnp.where for a choice."
        ) from error
    except TypeError as error:
        raise ValueError(f"{owner}: calling {name} failed: {error}") from error


def snapshot_field() -> Any:
    """A field for `function_snapshot`, beside a function that is held as it is.

    Traces are kept by a function's identity, so without it a changed global would go unseen.
    """
    return eqx.field(static=True, init=False, repr=False, default=None, metadata={"derived": True})


def function_snapshot(owner: str, name: str, function: Any) -> Any:
    """What a function of one array computes now, as a value to compare."""
    recorded = recorded_function(owner, name, function, np.full(2, 0.5), {})
    return recorded.program.text, *map(content, recorded.constants)
