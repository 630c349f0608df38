"""Telling whether JAX is recording operations or running them."""

from jax.core import eval_context
from jax.extend.core import Primitive, get_opaque_trace_state


class _Recording(Exception):
    pass


def _refuse() -> None:
    raise _Recording


# Only a recorder asks for an operation's shape, and the refusal leaves its record unchanged.
_probe = Primitive("probe")
_probe.multiple_results = True
_probe.def_impl(list)
_probe.def_abstract_eval(_refuse)

with eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transformed() -> bool:
    """Whether any of `jit`, `grad` and `vmap` is in force."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def is_staging() -> bool:
    """Whether operations are being recorded by an enclosing `jit`, even those on constants."""
    if not is_transformed():
        return False
    try:
        _probe.bind()
    except _Recording:
        return True
    return False
