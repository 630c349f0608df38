"""A user's function, recorded so that the numbers inside it are data.

Held as it is, a function would be compiled anew whenever it is defined anew, would hide the values
that it closes over from `grad` and `vmap`, and would go stale when a global changed.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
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

    def varying(self, result: Any) -> Callable[[Any], bool]:
        """A test of whether a part of `result` may depend on the arguments."""
        jaxpr = self.program.jaxpr
        varying = set(jaxpr.invars[len(self.program.fixed) + len(self.constants) :])

        def is_varying(atom: Any) -> bool:
            return isinstance(atom, Var) and atom in varying

        for equation in jaxpr.eqns:
            varying.update(equation.outvars if any(map(is_varying, equation.invars)) else ())
        pairs = zip(jax.tree.leaves(result), jaxpr.outvars, strict=True)
        moved = {id(leaf) for leaf, atom in pairs if is_varying(atom)}
        return lambda part: any(id(leaf) in moved for leaf in jax.tree.leaves(part))

    def outline(self) -> Any:
        """The result, with shapes in place of its arrays."""
        avals: list[Any] = [var.aval for var in self.program.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.tree.unflatten(self.program.structure, shapes)


def equations_within(jaxpr: Jaxpr) -> Iterator[Any]:
    """Each operation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_within(inner)


def hidden_arrays(jaxpr: Jaxpr) -> Iterator[Any]:
    """The arrays that a program's text does not show, such as those inside an inner `jit`."""
    for equation in equations_within(jaxpr):
        literals = (atom.val for atom in equation.invars if isinstance(atom, Literal))
        yield from (value for value in literals if np.ndim(value))
        for value in equation.params.values():
            for item in value if isinstance(value, tuple | list) else (value,):
                is_array = isinstance(item, np.ndarray | jax.Array)
                yield from [item] if is_array else getattr(item, "consts", ())


def plain_array(array: Any) -> np.ndarray:
    """An array in NumPy, even one of random keys."""
    if jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(jax.device_get(array))


def content(array: Any) -> Any:
    """An array as something to compare and hash. A traced one is known only by its identity."""
    return id(array) if isinstance(array, Tracer) else plain_array(array).tobytes()


def _text(jaxpr: Jaxpr, arrays: Iterable[Any]) -> tuple[Any, ...]:
    return str(jaxpr), *map(content, [*arrays, *hidden_arrays(jaxpr)])


def _derivative_text(jaxpr: Jaxpr) -> tuple[Any, ...]:
    """A program's text only names its custom derivative rules, so an edit would go unseen."""
    rules = {step.primitive.name for step in equations_within(jaxpr)}
    if not rules & {"custom_jvp_call", "custom_vjp_call"}:
        return ()

    def pulled_back(*inputs: Any) -> Any:
        def floats(*inputs: Any) -> list[Any]:
            results = eval_jaxpr(jaxpr, [], *inputs)
            return [x for x in results if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

        results, pull_back = jax.vjp(floats, *inputs)
        return pull_back(results)

    avals: list[Any] = [var.aval for var in jaxpr.invars]
    try:
        closed = jax.make_jaxpr(pulled_back)(
            *[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
        )
    except Exception:
        # The rules cannot be read, so the program is like no other.
        return (object(),)
    return _text(closed.jaxpr, closed.consts)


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
    text = (*_text(jaxpr, fixed.values()), *_derivative_text(jaxpr))
    name = getattr(function, "__name__", type(function).__name__)
    program = _Program(text, jax.tree.structure(shapes), name, jaxpr, tuple(fixed.values()))
    return Recorded(tuple(constants.values()), program)


def as_pytree(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """A closure of one array, with what it holds as leaves, so that it can leave `vmap`."""
    closed = jax.make_jaxpr(function)(like)
    jaxpr = closed.jaxpr
    return jax.tree_util.Partial(lambda held, x: eval_jaxpr(jaxpr, held, x)[0], list(closed.consts))
