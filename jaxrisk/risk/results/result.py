"""What all results share: a table to print, and the warning when a tolerance is missed."""

import abc
import contextlib
import inspect
import itertools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.model import MAX_LINES, Model
from jaxrisk.core.module import Module
from jaxrisk.core.parameters import Checked, is_traced
from jaxrisk.engine.estimate import CAUSES, INVALID
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.methods.lattice.settings import first_size
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.risk.results.display import html_table, text_table

Table = tuple[str, Sequence[str], Sequence[Sequence[str]], str]
# A warning skips these, so that it points at the user's line from inside `grad` too.
_LIBRARIES = tuple(
    f"{Path(path).parent}{os.sep}"
    for path in (Path(__file__).parents[1], jax.__file__, eqx.__file__)
)


class Result(Module):
    @abc.abstractmethod
    def _table(self) -> Table:
        """A title, a header, rows and a footer."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def describe(module: Checked) -> str:
    """A measure or a rule as it would be written."""
    arguments = [
        f"{name}={np.asarray(value).tolist()}" if np.size(value) <= 6 else f"{name}=[...]"
        for name, value, _, _ in module._parameters()
    ]
    arguments[:0] = [describe(child) for _, child in module._children()]
    arguments += ["lifted=True"] * getattr(module, "lifted", False)
    return f"{type(module).__name__}({', '.join(arguments)})"


def accuracy(error: Any, ok: Any, rtol: float = FINE_RTOL, method: str = "") -> str:
    """The line under a result. It names an unusual tolerance or method."""
    verdict = "ok" if np.asarray(ok).all() else "NOT ok"
    verdict += f" at rtol={rtol:g}" * (rtol != FINE_RTOL)
    verdict += f", by the {method} method" * (method not in ("", "lattice"))
    return f"Estimated relative error {float(np.asarray(error).max()):.1e}: {verdict}."


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = (
            " Wrap several lines in rk.Portfolio." if isinstance(model, dict | list | tuple) else ""
        )
        raise ValueError(f"Expected a jaxrisk model, but got {type(model).__name__}.{hint}")
    if model._line_count > MAX_LINES:
        raise ValueError(f"{model._line_count:,} lines pass the limit of {MAX_LINES:,}.")


def reason_for(errors: Any, rtol: float) -> str:
    """Why the worst of some answers missed `rtol`, or nothing if none did."""
    errors = np.asarray(errors).reshape(-1, len(CAUSES))
    worst = errors[errors.sum(axis=1).argmax()]
    return "" if worst.sum() <= rtol else CAUSES[worst.argmax()]


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(
        (*_LIBRARIES, contextlib.__file__)
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def report(errors: Any, rtol: float, *inputs: Checked) -> None:
    """On concrete values, raise for invalid inputs and warn of a missed tolerance."""
    if is_traced(errors):
        return
    errors = np.asarray(errors)
    if errors[..., INVALID].any():
        if is_traced(inputs):
            return
        # Some conditions can be checked only once the compound lines have been tabulated.
        tabulated = (tabulate_totals(module, first_size(rtol), rtol)[0] for module in inputs)
        problems = (module._problem() for module in itertools.chain(inputs, tabulated))
        raise ValueError(next(filter(None, problems), "A parameter is invalid."))
    if reason := reason_for(errors, rtol):
        error = errors.sum(axis=-1).max()
        warn(f"The estimated error is {error:.1e}, above rtol={rtol:g}: {reason}.")
