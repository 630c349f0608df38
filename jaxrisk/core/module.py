"""The base of every module in the package."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

Built = TypeVar("Built")


class Module(eqx.Module):
    if not TYPE_CHECKING:
        # Equinox builds a new module at each use of a method, which took most of a warm call.
        __getattribute__ = object.__getattribute__


@functools.cache
def field_names(cls: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(cls))


def assemble(cls: type[Built], *values: Any) -> Built:
    """A module from values for all its fields that need no converting or checking."""
    module = object.__new__(cls)
    vars(module).update(zip(field_names(cls), values, strict=True))
    return module
