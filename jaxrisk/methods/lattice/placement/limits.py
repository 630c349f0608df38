"""How large a lattice may be for a model and a question."""

import contextlib
import contextvars
from collections.abc import Iterator

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import PointQuestion, Question, RangeQuestion
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.settings import (
    COARSE,
    COARSE_FROM,
    MAX_SIZE,
    MIN_SIZE,
    SMALLEST,
    first_size,
)

# Past this, round-off has usually overtaken the lattice's own error.
_LARGEST_REFINED = 1 << 19
_LARGEST_FIRST_WINDOW = 8192
# The lattice's points times the rows of moments, and times the lines, stay under these.
MAX_TABLE_VALUES, MAX_LINE_POINTS = 1 << 25, 1 << 31
# Up to this many lines their rows are always computed, so that all questions share compiled code.
_FEW_LINES = 16
# Past this many, a row for each line outweighs all else, and a reverse pass may replace the rows.
MANY_LINES = 64
# Up to the size for this tolerance, tracing a model for a smaller lattice costs more than it saves.
_FINEST_SHARED = 1e-7

_shared_rtol = contextvars.ContextVar("shared_rtol", default=1.0)


def layout_for(model: Model, question: Question) -> Rows:
    layout = question.layout
    return layout._replace(lines=True) if model._line_count <= _FEW_LINES else layout


def largest_size(model: Model, question: Question) -> int:
    lines = model._line_count
    rows = 3 if question.is_linear and lines > MANY_LINES else question.layout.count(lines)
    return min(MAX_SIZE, MAX_TABLE_VALUES // max(rows, 8), MAX_LINE_POINTS // lines)


def check_size(model: Model, question: Question, size: int) -> None:
    if size > (largest := largest_size(model, question)):
        smaller = f", or on at most {largest:,} points" if largest >= MIN_SIZE else ""
        raise ValueError(
            f"{model._line_count:,} lines on {size:,} points pass the memory limit. "
            f"Value fewer lines together{smaller}."
        )


def refinement_limit(model: Model, question: Question) -> int:
    # The whole range, and a model's own quadrature, each multiply the work of one lattice.
    costly = isinstance(question, RangeQuestion) + (check_count(model) > 0)
    return min(
        _LARGEST_REFINED >> (0, 4, 6)[costly], largest_size(model, question), _own_limit(model)
    )


@remembered
def deepens(model: Model) -> bool:
    """Whether every quadrature in the model can be refined without the lattice."""
    checked = [module for module in model._walk() if getattr(module, "_checks", 0)]
    return all(getattr(module, "_deepens", False) for module in checked)


@remembered
def _own_limit(model: Model) -> int:
    return min(getattr(module, "_max_size", None) or MAX_SIZE for module in model._walk())


def _usual_size(model: Model, question: Question, rtol: float) -> int:
    size = first_size(rtol)
    while size > SMALLEST and size > refinement_limit(model, question):
        size //= 4
    return size


@contextlib.contextmanager
def starting_as_for(rtol: float) -> Iterator[None]:
    """Start looser valuations of a small model on this tolerance's lattice, to share its trace."""
    token = _shared_rtol.set(max(rtol, _FINEST_SHARED))
    try:
        yield
    finally:
        _shared_rtol.reset(token)


def starting_size(model: Model, question: Question, rtol: float) -> int:
    """Dozens of large lattices cost more than a second compilation, so a range starts smaller."""
    if _shared_rtol.get() < rtol and model._line_count <= _FEW_LINES and not check_count(model):
        rtol = _shared_rtol.get()
    size = _usual_size(model, question, rtol)
    if isinstance(question, RangeQuestion):
        return min(size, _LARGEST_FIRST_WINDOW)
    # A model's own quadrature follows the size, and converges more slowly than the lattice.
    plain = isinstance(question, PointQuestion) and not check_count(model)
    return COARSE if plain and rtol >= COARSE_FROM else size


def static_size(model: Model, question: Question, rtol: float) -> int:
    """Without refinement to fall back on, one lattice starts finer. Many windows need not."""
    size = _usual_size(model, question, rtol)
    if isinstance(question, RangeQuestion) or 2 * size > refinement_limit(model, question):
        return size
    return 2 * size
