"""The decorator that stands for `jax.jit` throughout the package.

Inside an enclosing `jit` it is `jax.jit`. On known values it finds the `Routine` for their shapes,
whose first calls need no compiling.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxrisk.runtime import routine as routines
from jaxrisk.runtime import transformed
from jaxrisk.runtime.keys import lasting_key
from jaxrisk.runtime.routine import ClosesOverTracer, Routine, Spec
from jaxrisk.runtime.staging import is_staging, is_transformed

_PYTHON_SPECS = {kind: ((), np.dtype(kind)) for kind in (bool, int, float, complex)}
# Routines that one function remembers. Their traces and code have limits of their own.
_MOST_ROUTINES = 512


def spec_of(leaf: Any) -> Spec:
    return _PYTHON_SPECS.get(type(leaf)) or (leaf.shape, leaf.dtype)


def is_for_jax_alone(leaves: list[Any]) -> bool:
    """Whether the user has chosen another device, or asked JAX to debug."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or not config.jax_enable_x64:
        return True
    if (chosen := config.jax_default_device) and chosen != jax.devices()[0]:
        return True
    return jax.device_count() > 1 and any(
        leaf.devices() != {jax.devices()[0]}
        for leaf in leaves
        if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    )


def program(function: Any = None, *, static_argnums: int | tuple[int, ...] = ()) -> Any:
    """Use it on functions at a module's or a class's top level, which last as long as it does."""
    if function is None:
        return functools.partial(program, static_argnums=static_argnums)
    places = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    jitted: Any = jax.jit(function, static_argnums=places)
    routines.on_forgetting.append(jitted.clear_cache)

    @functools.lru_cache(_MOST_ROUTINES)
    def routine_for(statics: Any, structure: Any, specs: tuple[Spec, ...]) -> Routine:
        def on_leaves(*leaves: Any) -> Any:
            args, kwargs = structure.unflatten(leaves)
            for place, _, value in statics:
                args[place] = value
            return function(*args, **kwargs)

        return Routine(on_leaves, specs, lasting_key(function, statics, structure, specs))

    def split(args: Any, kwargs: Any) -> tuple[Any, list[Any], Any]:
        arrays, statics = list(args), []
        for place in places:
            if place < len(args):
                statics.append((place, type(args[place]), args[place]))
                arrays[place] = None
        return tuple(statics), *jax.tree.flatten((arrays, kwargs))

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        if not (is_staging() or (places and kwargs)):
            statics, leaves, structure = split(args, kwargs)
            if not is_for_jax_alone(leaves):
                try:
                    specs = tuple([spec_of(leaf) for leaf in leaves])
                except AttributeError:
                    return jitted(*args, **kwargs)
                routine = routine_for(statics, structure, specs)
                with contextlib.suppress(ClosesOverTracer):
                    return _call(routine, leaves)
        return jitted(*args, **kwargs)

    def for_leaves(*args: Any) -> Callable[[list[Any]], Any]:
        """The program as a function of the leaves of arguments like these, with no looking up."""
        statics, leaves, structure = split(args, {})
        specs = tuple(map(spec_of, leaves))
        return functools.partial(_call, routine_for(statics, structure, specs))

    vars(run)["for_leaves"] = for_leaves
    return run


def _call(routine: Routine, leaves: list[Any]) -> Any:
    structure = routine.outline.structure
    outputs = transformed.call(routine, leaves) if is_transformed() else routine(*leaves)
    return structure.unflatten(outputs)
