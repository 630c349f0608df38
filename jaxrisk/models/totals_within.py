"""Finding the parts of a model whose laws the engine must tabulate first."""

from typing import Any

import jax

from jaxrisk.core.memory import remembered
from jaxrisk.models.total import Total


def _is_total(node: Any) -> bool:
    return isinstance(node, Total)


def with_totals(model: Any) -> Any:
    """The model, with a `Total` around each line that is wanted as a claim size and is not one."""

    def wraps(node: Any) -> bool:
        return hasattr(node, "_with_totals")

    return jax.tree.map(
        lambda node: node._with_totals() if wraps(node) else node,
        model,
        is_leaf=lambda node: wraps(node) or _is_total(node),
    )


def flatten_to_totals(model: Any) -> tuple[list[Any], Any]:
    """The model's leaves and structure, where each outermost `Total` is one leaf."""
    return jax.tree.flatten(with_totals(model), is_leaf=_is_total)


@remembered
def needs_tabulating(model: Any) -> bool:
    return any(map(_is_total, flatten_to_totals(model)[0]))
