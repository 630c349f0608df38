"""Declared parameters: conversion to float arrays, broadcasting over lines, and validation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.core.domains import NAMED, Domain
from jaxrisk.core.memory import remembered
from jaxrisk.core.module import Module, assemble, field_names
from jaxrisk.core.precision import require_x64
from jaxrisk.core.types import PyTree, Real

# Loose enough for a central difference in one weight; users of the weights rescale them.
SUM_TOLERANCE = 1e-4

# A constructor takes a number, a list, an array or a pandas column, and stores a JAX array.
Parameter: TypeAlias = Any
Tree = TypeVar("Tree")


def as_float_array(value: Any) -> Any:
    """A 64-bit JAX array from a number, a list, a NumPy array or a pandas column."""
    require_x64()
    if value is None:
        return None
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value).astype(np.float64)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        numbers = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected a number or a rectangular array of numbers, but got {value!r:.80}."
        ) from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(numbers)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: Tree) -> Tree:
    """`stop_gradient`, which takes no time where there is no gradient to stop."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def known(values: PyTree) -> PyTree:
    """The values in NumPy, as they still can be had under `grad`; None under `jit` and `vmap`."""
    values = frozen(values)
    return None if is_traced(values) else jax.tree.map(np.asarray, values)


def parameter(domain: Domain | str, *, rank: int = 0, **field: Any) -> Any:
    """Declare a float parameter of a claim size or count of your own.

    Its value is then converted, checked, differentiated and labelled as a built-in family's is.

    Args:
        domain: "real", "positive", "nonnegative", "probability" or "whole".
        rank: Its number of axes for one line. One more axis in front stands for many lines.
        **field: Passed to `equinox.field`, such as `default`.

    Returns:
        A field, to assign in the body of the class.

    Example:
        >>> class Doubled(rk.Count):
        ...     rate: float = rk.parameter("nonnegative")
        ...     def _log_pgf(self, u):
        ...         return self.rate * u * (u + 2)
        >>> print(f"{Doubled(3).mean():.2f}")
        6.00
    """
    if isinstance(domain, str):
        if domain not in NAMED:
            raise ValueError(f"domain must be one of {', '.join(NAMED)}, but is {domain!r}.")
        domain = NAMED[domain]
    return eqx.field(converter=as_float_array, metadata={"domain": domain, "rank": rank}, **field)


class Condition(NamedTuple):
    """A requirement on parameters. `explain` runs only on concrete values that fail it."""

    holds: Any
    explain: Callable[[], str]


def on_host(value: Any) -> Any:
    """A NumPy view of a concrete array, so that checking it compiles nothing."""
    return value if isinstance(value, Tracer) else np.asarray(value)


def sums_to_one(name: str, weights: Real, extra: Real = 0.0) -> Condition:
    total = on_host(weights).sum(axis=-1) + on_host(extra)

    def explain() -> str:
        worst = float(np.ravel(total)[np.argmax(np.abs(np.ravel(total) - 1))])
        hint = (
            "If they are percentages, divide them by 100."
            if abs(worst - 100) < 1
            else ("One may be missing; if they are relative weights, divide them by their sum.")
        )
        return f"{name} must sum to 1, but they sum to {worst:.12g}. {hint}"

    return Condition(abs(total - 1) <= SUM_TOLERANCE, explain)


@functools.cache
def declared_parameters(cls: type) -> tuple[tuple[str, Domain, int], ...]:
    return tuple(
        (field.name, field.metadata["domain"], field.metadata["rank"])
        for field in dataclasses.fields(cls)
        if "domain" in field.metadata
    )


@functools.cache
def _other_fields(cls: type) -> tuple[str, ...]:
    return tuple(
        field.name
        for field in dataclasses.fields(cls)
        if "domain" not in field.metadata and not field.metadata.get("static")
    )


def replace(module: Any, **changes: Any) -> Any:
    """A copy with some fields changed, static ones too, without running `__init__`."""
    names = field_names(type(module))
    return assemble(type(module), *(changes.get(name, getattr(module, name)) for name in names))


class Checked(Module):
    """A module whose parameters are checked on the host when concrete, and in the graph if not."""

    # Whether the modules inside this one may be below zero, as a book's lines may.
    _takes_signed: ClassVar[bool] = False

    def __check_init__(self) -> None:
        self._check_shapes()
        if problem := self._own_problem():
            raise ValueError(problem)

    def _check_shapes(self) -> None:
        """Raise if the parameters' shapes do not fit together."""

    def _conditions(self) -> Iterator[Condition]:
        """Requirements that tie several parameters together."""
        yield from ()

    def _floor(self) -> Any:
        """A bound under every amount, at most 0; None for a family that is never below zero."""
        return None

    def _all_conditions(self) -> Iterator[Condition]:
        yield from self._conditions()
        for label, child in () if self._takes_signed else self._children():
            if (floor := child._floor()) is not None:
                yield Condition(
                    ~(floor < 0),
                    lambda label=label, floor=floor: (
                        f"{label} must not be negative, but may be as low as {floor:.6g}. Only a "
                        "whole line of a book may be below zero."
                    ),
                )

    def _parameters(self) -> Iterator[tuple[str, Array, Domain, int]]:
        for name, domain, rank in declared_parameters(type(self)):
            if (value := getattr(self, name)) is not None:
                yield name, value, domain, rank

    def _children(self) -> Iterator[tuple[str, "Checked"]]:
        """The checked modules directly inside this one, each with its label."""
        for name in _other_fields(type(self)):
            value = getattr(self, name)
            if isinstance(value, Checked):
                yield name, value
            elif isinstance(value, tuple):
                for index, item in enumerate(value):
                    if isinstance(item, Checked):
                        yield f"{name}[{index}]", item

    def _walk(self) -> Iterator["Checked"]:
        yield self
        for _, child in self._children():
            yield from child._walk()

    def _own_problem(self) -> str | None:
        kind = type(self).__name__
        for name, value, domain, _ in self._parameters():
            if not isinstance(value, Tracer) and (text := _outside(name, value, domain)):
                return f"{kind}: {text}"
        for holds, explain in self._all_conditions():
            if not isinstance(holds, Tracer) and not np.all(holds):
                return f"{kind}: {explain()}"
        return None

    def _problem(self) -> str | None:
        """The first invalid concrete parameter here or below, with the path to it."""
        for label, child in self._children():
            if problem := child._problem():
                return f"{label}: {problem}"
        return self._own_problem()

    def _is_valid(self) -> Array:
        flags = [jnp.array([True])]
        for module in self._walk():
            flags += [jnp.ravel(d.holds(value)) for _, value, d, _ in module._parameters()]
            flags += [jnp.ravel(holds) for holds, _ in module._all_conditions()]
        return jnp.concatenate(flags).all()


def _outside(name: str, value: Real, domain: Domain) -> str | None:
    values = np.asarray(value)
    inside = np.asarray(domain.holds(values))
    if inside.all():
        return None
    index = tuple(int(i) for i in np.argwhere(~inside)[0])
    bad = float(values[index])
    where = f"{name}{list(index)}" if index else name
    hint = "A NaN usually comes from a blank cell or 0/0." if np.isnan(bad) else domain.hint(bad)
    return f"{where} must be {domain.requirement}, but is {bad:.12g}. {hint}".rstrip()


class Broadcastable(Checked):
    """A family in which a parameter with one extra leading axis stands for that many lines."""

    def _check_shapes(self) -> None:
        _ = self._batch_shape

    @property
    @remembered
    def _batch_shape(self) -> tuple[int, ...]:
        """`()` for one line, `(K,)` for K."""
        shapes = {}
        for name, value, _, rank in self._parameters():
            if not rank <= value.ndim <= rank + 1 or 0 in value.shape:
                raise ValueError(
                    f"{type(self).__name__}: {name} must be non-empty with {rank} axes, or "
                    f"{rank + 1} for several lines, but has shape {value.shape}."
                )
            shapes[name] = value.shape[: value.ndim - rank]
        for label, child in self._children():
            if isinstance(child, Broadcastable):
                shapes[label] = child._batch_shape
        sizes = {name: shape[0] for name, shape in shapes.items() if shape}
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ValueError(f"{type(self).__name__}: the numbers of lines differ: {listed}.")
        return tuple(set(sizes.values()))

    def _broadcast(self, lines: int) -> Self:
        """The same lines, with the line axis on every leaf, ready for `vmap`."""

        def widen(value: PyTree) -> PyTree:
            if isinstance(value, Broadcastable):
                return value._broadcast(lines)
            if isinstance(value, tuple):
                return tuple(widen(item) for item in value)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (lines, *jnp.shape(x))), value)

        changes = {name: widen(getattr(self, name)) for name in _other_fields(type(self))}
        for name, value, _, rank in self._parameters():
            changes[name] = jnp.broadcast_to(value, (lines, *value.shape[value.ndim - rank :]))
        return replace(self, **changes)
