"""The base of every module in the package."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import equinox as eqx

Built = TypeVar("Built")
Form = Literal["call", "text", "html"]


class Module(eqx.Module):
    if not TYPE_CHECKING:
        # Equinox builds a new module at each use of a method, which took most of a warm call.
        __getattribute__ = object.__getattribute__

    def __repr__(self) -> str:
        return printed(self, "call") or super().__repr__()

    def __str__(self) -> str:
        return printed(self, "text") or repr(self)

    def _repr_html_(self) -> str | None:
        return printed(self, "html")


@functools.singledispatch
def printed(module: Module, form: Form) -> str | None:
    """A module as a call or as a table, if it has that form. `report.printing` knows models."""
    return None


def public_class(module: object) -> type:
    """The class that a user calls to build it, which may have returned one of another."""
    return getattr(type(module), "_public_class", type(module))


@functools.cache
def field_names(cls: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(cls))


def assemble(cls: type[Built], *values: Any) -> Built:
    """A module from values for all its fields that need no converting or checking."""
    module = object.__new__(cls)
    vars(module).update(zip(field_names(cls), values, strict=True))
    return module
