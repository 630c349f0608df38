"""Weighted outcomes, and what is known of a model without them."""

from typing import NamedTuple

from jax import Array

from jaxrisk.engine.estimate import ExactSummary


class Sample(NamedTuple):
    """`lines[line, outcome]`, their `total`, and weights that sum to about 1."""

    lines: Array
    total: Array
    weights: Array


class ModelOutline(NamedTuple):
    """The lines' exact `means` if they are known, the total's `ends`, and if it has only atoms."""

    summary: ExactSummary
    means: Array | None
    ends: Array
    is_discrete: Array
