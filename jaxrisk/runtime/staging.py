"""Telling whether JAX is recording operations or running them, and whether this JAX is known."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jax import core
from jax.core import Tracer

# The evaluator reads the private parameters of primitives, and is tested on these releases.
_OLDEST_KNOWN, _FIRST_UNKNOWN = (0, 10), (0, 13)


class _Recording(Exception):
    pass


def _refuse() -> None:
    raise _Recording


def _quick_tests() -> tuple[Callable[[], bool], Callable[[], bool]] | None:
    """`is_transformed` and `is_staging` by JAX's internals; None if those are not as expected."""
    if not _OLDEST_KNOWN <= jax.__version_info__[:2] < _FIRST_UNKNOWN:
        return None
    try:
        from jax.core import eval_context
        from jax.extend.core import Primitive, get_opaque_trace_state

        # Only a recorder asks for an operation's shape, and the refusal leaves its record alone.
        probe = Primitive("probe")
        probe.multiple_results = True
        probe.def_impl(list)
        probe.def_abstract_eval(_refuse)
        with eval_context():
            untransformed = get_opaque_trace_state()
    except (ImportError, AttributeError, TypeError):
        return None

    def records() -> bool:
        try:
            probe.bind()
        except _Recording:
            return True
        return False

    return lambda: get_opaque_trace_state() != untransformed, records


_tests = _quick_tests()


def is_known_jax() -> bool:
    """If not, every program is left to `jax.jit`, and nothing is kept on disk."""
    return _tests is not None


def is_transformed() -> bool:
    """Whether any of `jit`, `grad` and `vmap` may be in force."""
    return _tests is None or _tests[0]()


def is_staging() -> bool:
    """Whether operations are being recorded by an enclosing `jit`, even those on constants."""
    if _tests is None:
        return isinstance(jnp.logical_not(False), Tracer)
    return _tests[0]() and _tests[1]()


def outside_transformations() -> AbstractContextManager[object]:
    """A context in which operations on known values run at once, even inside `jit`."""
    return getattr(core, "eval_context", jax.ensure_compile_time_eval)()
