"""A user's function, recorded so that the numbers inside it are data.

Held as it is, a function would be compiled anew whenever it is defined anew, would hide the values
that it closes over from `grad` and `vmap`, and would go stale when a global changed.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params


@dataclasses.dataclass(frozen=True)
class _Program:
    """Operations that take `fixed`, the constants and the arguments. Equal if they read alike."""

    text: tuple[Any, ...]
    structure: Any
    name: str = dataclasses.field(compare=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    fixed: tuple[np.ndarray, ...] = dataclasses.field(compare=False)

    def __repr__(self) -> str:
        return self.name


class Recorded(eqx.Module):
    """A function of arrays of fixed shapes. `constants` holds every other float that it uses."""

    constants: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        program, inputs = self.program, jax.tree.leaves((args, kwargs))
        results = eval_jaxpr(program.jaxpr, [], *program.fixed, *self.constants, *inputs)
        return jax.tree.unflatten(program.structure, [jnp.asarray(x) for x in results])

    def outline(self) -> Any:
        """The result, with shapes in place of its arrays."""
        avals: list[Any] = [var.aval for var in self.program.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.tree.unflatten(self.program.structure, shapes)


def _hidden_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The inner programs that hold arrays, which their text does not show."""
    for equation in jaxpr.eqns:
        for inner in jaxprs_in_params(equation.params):
            yield from [id(inner)] if inner.constvars else _hidden_constants(inner)


def record(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Recorded:
    """Trace a function once, at arguments of the shapes that it will be called with."""
    trace = jax.make_jaxpr(lambda a, k: function(*a, **k), return_shape=True)
    closed, shapes = trace(args, kwargs)
    fixed, constants = {}, {}
    for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        if isinstance(value, Tracer):
            constants[var] = value
        else:
            (constants if jnp.issubdtype(value.dtype, jnp.inexact) else fixed)[var] = np.array(
                value
            )

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        constants[var := Var(atom.aval)] = np.array(atom.val, atom.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        return var

    equations = [step.replace(invars=list(map(lifted, step.invars))) for step in closed.jaxpr.eqns]
    results = list(map(lifted, closed.jaxpr.outvars))
    inputs = [*fixed, *constants, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, outvars=results, eqns=equations)
    text = (str(jaxpr), *(x.tobytes() for x in fixed.values()), *_hidden_constants(jaxpr))
    name = getattr(function, "__name__", type(function).__name__)
    program = _Program(text, jax.tree.structure(shapes), name, jaxpr, tuple(fixed.values()))
    return Recorded(tuple(constants.values()), program)


def as_pytree(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """A closure of one array, with what it holds as leaves, so that it can leave `vmap`."""
    closed = jax.make_jaxpr(function)(like)
    jaxpr = closed.jaxpr
    return jax.tree_util.Partial(lambda held, x: eval_jaxpr(jaxpr, held, x)[0], list(closed.consts))
