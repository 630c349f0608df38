"""The decorator that stands for `jax.jit` throughout the package.

On known values it finds the `Routine` for their shapes, whose first calls need no compiling. It is
plain `jax.jit` inside an enclosing `jit`, on a JAX that is not known, and wherever a routine fails.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxrisk.runtime import routine as routines
from jaxrisk.runtime import tiers
from jaxrisk.runtime.keys import Spec, lasting_key, origin_of
from jaxrisk.runtime.routine import Routine, note_failure
from jaxrisk.runtime.staging import is_known_jax, is_staging, is_transformed

_PYTHON_SPECS = {kind: ((), np.dtype(kind)) for kind in (bool, int, float, complex)}
# What one function remembers. Its routines' traces and code have limits of their own.
_MOST_ROUTINES, _MOST_VERSIONS = 512, 16

Statics = tuple[tuple[int, type, Hashable], ...]


def spec_of(leaf: Any) -> Spec:
    return _PYTHON_SPECS.get(type(leaf)) or (leaf.shape, leaf.dtype)


def is_for_jax_alone(leaves: Sequence[Any]) -> bool:
    """Whether this JAX is unknown, or the user has chosen another device or asked it to debug."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or not config.jax_enable_x64:
        return True
    if not is_known_jax() or config.jax_default_device not in (None, jax.devices()[0]):
        return True
    return jax.device_count() > 1 and any(
        leaf.devices() != {jax.devices()[0]}
        for leaf in leaves
        if isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    )


class _Dispatcher:
    def __init__(self, function: Callable[..., Any], places: tuple[int, ...]) -> None:
        self.function, self.places = function, places
        self.routine_for = functools.lru_cache(_MOST_ROUTINES)(self._routine)
        self.jitted_for = functools.lru_cache(_MOST_VERSIONS)(self._jitted)
        routines.on_forgetting.append(self.jitted_for.cache_clear)

    def _jitted(self, version: Hashable) -> Callable[..., Any]:
        """JAX keeps traces by function, so each version of the user's code gets a new one."""
        anew = functools.wraps(self.function)(lambda *args, **named: self.function(*args, **named))
        return jax.jit(anew, static_argnums=self.places)

    def _routine(
        self, statics: Statics, structure: Any, specs: tuple[Spec, ...], version: Hashable
    ) -> Routine:
        def on_leaves(*leaves: Any) -> Any:
            args, kwargs = structure.unflatten(leaves)
            for place, _, value in statics:
                args[place] = value
            return self.function(*args, **kwargs)

        key = lasting_key(self.function, origin_of(statics, structure), specs)
        return Routine(on_leaves, specs, key)

    def bind(self, args: Any, kwargs: Any) -> tuple[Callable[[Sequence[Any]], Any], list[Any]]:
        """The program as a function of the leaves of arguments like these, and their leaves."""
        if self.places and kwargs:
            bound = inspect.signature(self.function).bind(*args, **kwargs)
            bound.apply_defaults()
            args, kwargs = bound.args, bound.kwargs
        statics = tuple([(i, type(args[i]), args[i]) for i in self.places if i < len(args)])
        arrays = [None if place in self.places else x for place, x in enumerate(args)]
        leaves, structure = jax.tree.flatten((arrays, kwargs))
        version = origin_of(statics, structure).version()

        def by_jit(leaves: Sequence[Any]) -> Any:
            args, kwargs = structure.unflatten(leaves)
            for place, _, value in statics:
                args[place] = value
            return self.jitted_for(version)(*args, **kwargs)

        if is_staging() or is_for_jax_alone(leaves):
            return by_jit, leaves
        try:
            specs = tuple([spec_of(leaf) for leaf in leaves])
        except AttributeError:
            return by_jit, leaves
        routine = self.routine_for(statics, structure, specs, version)
        return functools.partial(_call, routine, by_jit), leaves


def _call(routine: Routine, by_jit: Callable[[Sequence[Any]], Any], leaves: Sequence[Any]) -> Any:
    if routine.has_failed:
        return by_jit(leaves)
    try:
        structure = routine.outline.structure
        if not is_transformed():
            return structure.unflatten(routine(*leaves))
        from jaxrisk.runtime import transformed

        return structure.unflatten(transformed.call(routine, leaves))
    except Exception as error:
        failure = error
    # If the fault lies in the function or in a setting, it is raised here.
    tiers.policy()
    result = by_jit(leaves)
    note_failure("run a program", failure)
    routine.has_failed = True
    return result


def program(function: Any = None, *, static_argnums: int | tuple[int, ...] = ()) -> Any:
    """Use it on functions at a module's or a class's top level, which last as long as it does.

    The result's `for_leaves(*args)` is the program as a function of the leaves of arguments like
    these, for a caller that has already checked their structure.
    """
    if function is None:
        return functools.partial(program, static_argnums=static_argnums)
    places = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    own = _Dispatcher(function, places)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        call, leaves = own.bind(args, kwargs)
        return call(leaves)

    vars(run)["for_leaves"] = lambda *args: own.bind(args, {})[0]
    return run
