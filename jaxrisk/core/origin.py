"""The cover that a view was taken from, so that its treaties can still be named, set and saved.

It is kept beside the view and not among its fields, so it takes no part in tracing.
"""

from typing import TypeVar

import equinox as eqx
import jax

from jaxrisk.core.memory import remembered
from jaxrisk.core.module import Module
from jaxrisk.core.parameters import Checked, replace

Tree = TypeVar("Tree")
View = TypeVar("View", bound=Checked)


class ViewOrigin(Module):
    """Stands for the attribute `side` of `cover`, such as its `net`."""

    cover: Checked
    side: str = eqx.field(static=True)


@remembered
def _attached(view: Checked) -> list[ViewOrigin]:
    return []


def with_origin(view: View, cover: Checked, side: str) -> View:
    """The same view, which now knows that it is `getattr(cover, side)`. A copy does not."""
    if not any(part is view for part in cover._walk()):
        _attached(view)[:] = [ViewOrigin(replace(cover), side)]
    return view


def origin_of(node: object) -> ViewOrigin | None:
    return next(iter(_attached(node)), None) if isinstance(node, Checked) else None


def as_written(model: Tree) -> Tree:
    """The model with an `ViewOrigin` in place of each view, as its model file has it."""

    def written(node: object) -> object:
        origin = origin_of(node)
        return node if origin is None else ViewOrigin(as_written(origin.cover), origin.side)

    return jax.tree.map(written, model, is_leaf=lambda node: origin_of(node) is not None)


def as_valued(written: Tree) -> Tree:
    """The reverse of `as_written`: each view is taken afresh from its cover."""

    def valued(node: object) -> object:
        return getattr(as_valued(node.cover), node.side) if isinstance(node, ViewOrigin) else node

    return jax.tree.map(valued, written, is_leaf=lambda node: isinstance(node, ViewOrigin))
