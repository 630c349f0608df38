"""Warnings, and the hint for a missing optional package."""

import importlib
from types import ModuleType


class AccuracyWarning(UserWarning):
    """A result missed its tolerance. The message says why.

    The result is still returned, with `ok` false. To stop instead, call
    `warnings.simplefilter("error", rk.AccuracyWarning)`.
    """


def import_optional(module: str, extra: str) -> ModuleType:
    """Import a heavy package late, or say in one line which extra holds it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, "
            f"or install jaxrisk with its '{extra}' extra."
        ) from error
