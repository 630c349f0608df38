"""The base of every module in the package."""

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx

Built = TypeVar("Built")


class Module(eqx.Module):
    if not TYPE_CHECKING:
        # Equinox builds a new module at each use of a method, which took most of a warm call.
        __getattribute__ = object.__getattribute__


def assemble(cls: type[Built], *values: Any) -> Built:
    """A module from values for all its fields that need no converting or checking."""
    module = object.__new__(cls)
    for field, value in zip(dataclasses.fields(cls), values, strict=True):  # pyright: ignore[reportArgumentType]
        object.__setattr__(module, field.name, value)
    return module
