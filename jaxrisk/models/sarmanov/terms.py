"""Reading a Sarmanov model's `alpha` in each of the forms that users give it."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.parameters import as_float_array, is_traced, on_host
from jaxrisk.core.types import Chosen
from jaxrisk.models.line_names import LineFinder
from jaxrisk.models.sarmanov.polynomial import Terms

MAX_SARMANOV_LINES = 2048
MAX_SARMANOV_TERMS = 1 << 17


def read_term(term: Chosen, finder: LineFinder) -> tuple[int, ...]:
    places = tuple(sorted(finder.several(term)))
    if len(places) < 2:
        raise ValueError(f"A Sarmanov term joins two or more lines, such as (0, 1), not {term!r}.")
    return places


def read_alpha(alpha: Any, terms: Any, names: tuple[str, ...]) -> tuple[Any, Terms]:
    """A coefficient for each term, and the terms as rising positions."""
    _check_count(len(names), "lines", MAX_SARMANOV_LINES)
    if isinstance(alpha, Mapping):
        if terms is not None:
            raise ValueError("Sarmanov: a dict of alpha names its own terms, so leave out terms=.")
        alpha, terms = list(alpha.values()), list(alpha)
    elif terms is None:
        alpha, terms = _pairs(alpha, names)
    _check_count(len(terms), "terms", MAX_SARMANOV_TERMS)
    finder, found = LineFinder(names), {}
    for term in terms:
        if (places := read_term(term, finder)) in found:
            raise ValueError(f"Sarmanov: {found[places]!r} and {term!r} are the same term.")
        found[places] = term
    return alpha, tuple(found)


def _check_count(count: int, what: str, limit: int) -> None:
    if count > limit:
        raise ValueError(f"Sarmanov: {count:,} {what} pass the limit of {limit:,}.")


def _pairs(given: Any, names: tuple[str, ...]) -> tuple[Any, list[tuple[int, ...]]]:
    alpha, count = on_host(as_float_array(given)), len(names)
    if alpha.shape == () and count == 2:
        return alpha[None], [(0, 1)]
    if alpha.shape != (count, count):
        raise ValueError(
            f"Sarmanov: alpha must be a dict such as {{(0, 1): 0.5}}, or a {count} by {count} "
            f"matrix of pairs, but has shape {alpha.shape}."
        )
    for labels in (
        list(getattr(given, axis, ())) for axis in ("index", "columns") if hasattr(given, "loc")
    ):
        if set(labels) == set(names) and labels != list(names):
            raise ValueError(f"Sarmanov: order alpha's rows and columns as the lines: {names}.")
    _check_count(count * (count - 1) // 2, "terms", MAX_SARMANOV_TERMS)
    upper = np.triu_indices(count, 1)
    above, below = alpha[upper], alpha.T[upper]
    agrees = (abs(above - below) <= 1e-12 * abs(above)).all() | (below == 0).all()
    fits = agrees & (alpha.diagonal() == 0).all()
    if is_traced(fits):
        above = jnp.where(fits, above, jnp.nan)
    elif not fits and not np.isnan(above).any():
        raise ValueError(
            "Sarmanov: a matrix of alpha must be symmetric or upper triangular, with zeros on "
            "its diagonal. It is not a correlation matrix."
        )
    return above, list(itertools.combinations(range(count), 2))
