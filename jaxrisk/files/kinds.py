"""What a model file's `type` may name. Loading calls nothing else."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.parameters import Checked, declared_parameters
from jaxrisk.distributions.counts.count import FactorialMomentTransform
from jaxrisk.distributions.sizes.moment_transform import MomentTransform
from jaxrisk.distributions.sizes.scipy_laws.convert import from_scipy
from jaxrisk.distributions.terms.ramps import Ramped
from jaxrisk.files.catastrophe.references import READERS, reader_arguments
from jaxrisk.files.spelling import nearest
from jaxrisk.models.reinsurance.layered_line import LayeredLine
from jaxrisk.models.reinsurance.simulated import (
    CededByLayer,
    Merged,
    SimulatedView,
    WithInuringPremiums,
)

SCIPY = "scipy.stats."
VIEWS = ("gross", "ceded", "net", "result")
# Public methods return these, so they must be saved although they are not exported.
_RETURNED = (FactorialMomentTransform, MomentTransform, Ramped, LayeredLine, SimulatedView)
_RETURNED += (CededByLayer, Merged, WithInuringPremiums)
# Names that earlier files gave to classes.
_FORMER_NAMES = {"NetOfLayer": "LayeredLine"}
# What the other constructors of a class take in place of its parameters.
_STATISTICS = {"mean", "cv", "low", "high", "probability"}
_CLASSES: dict[str, type] = {}
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


class FileType(NamedTuple):
    """A constructor, its arguments, and the names of those that must be numbers."""

    build: Callable[..., Any]
    arguments: Mapping[str, inspect.Parameter]
    numeric: frozenset[str]


def register_kinds(public: Iterable[Any]) -> None:
    """Let model files name the concrete classes among the package's public objects."""
    for cls in (*public, *_RETURNED):
        if inspect.isclass(cls) and issubclass(cls, Checked) and not inspect.isabstract(cls):
            _CLASSES[cls.__name__] = cls


def classes() -> Mapping[str, type]:
    return _CLASSES


def holds_function(cls: type) -> bool:
    """Whether a class cannot be built without a Python function."""
    return any(
        "Callable" in str(argument.annotation) and argument.default is argument.empty
        for argument in inspect.signature(cls).parameters.values()
    )


@functools.cache
def _built_in() -> dict[str, FileType]:
    kinds = {
        name: FileType(reader, reader_arguments(reader), frozenset({"years", "blank"}))
        for name, reader in READERS.items()
    }
    for name, cls in classes().items():
        numeric = frozenset(field for field, _, _ in declared_parameters(cls))
        kinds[name] = FileType(cls, inspect.signature(cls).parameters, numeric)
        for method in dir(cls):
            if method[0] != "_" and isinstance(inspect.getattr_static(cls, method), classmethod):
                build = getattr(cls, method)
                arguments = inspect.signature(build).parameters
                kinds[f"{name}.{method}"] = FileType(build, arguments, numeric | _STATISTICS)
    for side in (*VIEWS, "ceded_by_layer"):
        view = functools.partial(_view, side)
        kinds[f"Reinsured.{side}"] = kinds["Reinsured"]._replace(build=view)
    return kinds


def _view(side: str, **arguments: Any) -> Any:
    return getattr(_CLASSES["Reinsured"](**arguments), side)


def relatives(name: str) -> dict[str, FileType]:
    """The other constructors of the same class."""
    family = name.partition(".")[0]
    return {
        other: kind
        for other, kind in _built_in().items()
        if other != name and other.partition(".")[0] == family
    }


@functools.cache
def scipy_families() -> dict[str, Any]:
    from scipy import stats

    return {
        SCIPY + name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }


def _scipy_kind(family: Any) -> FileType:
    def build(**numbers: Any) -> Any:
        if any(np.ndim(value) for value in numbers.values()):
            raise ValueError("a scipy law takes one number for each parameter, not a list.")
        return from_scipy(family(**numbers))

    defaults = dict.fromkeys(
        (family.shapes or "").replace(",", " ").split(), inspect.Parameter.empty
    )
    defaults |= {"loc": 0.0, "scale": 1.0} if hasattr(family, "pdf") else {"loc": 0.0}
    arguments = {
        name: inspect.Parameter(name, _KEYWORD, default=default)
        for name, default in defaults.items()
    }
    return FileType(build, arguments, frozenset(arguments))


def find_kind(name: str) -> FileType:
    name = _FORMER_NAMES.get(name, name)
    if name in classes() and holds_function(classes()[name]):
        raise ValueError(f"{name} needs a Python function, which a model file cannot hold.")
    if name in _built_in():
        return _built_in()[name]
    choices = scipy_families() if name.casefold().startswith("scipy") else _built_in()
    if name in choices:
        return _scipy_kind(choices[name])
    close = nearest(name, choices)
    advice = f"Did you mean {close!r}?" if close else "Name a jaxrisk class, such as 'Compound'."
    raise ValueError(f"there is no type {name!r:.80}. {advice}")
