"""Finding and setting a model's parameters by their labels, or by their paths in a model file."""

import difflib
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrisk.core.leaves import Leaf, names_on_way, pair_names, parameter_leaves
from jaxrisk.core.origin import as_valued, as_written
from jaxrisk.core.parameters import as_float_array, is_traced

Tree = TypeVar("Tree")
_MOST_LISTED, _MOST_COMPARED = 12, 20_000
# Past this many lines, the entries of a correlation matrix go by position alone.
_MOST_NAMED_PAIRS = 200


class Setting(NamedTuple):
    """What a name sets: entries of a leaf, or the `statistic` of the law that holds that leaf.

    `written` says that the leaf is one of `as_written(model)`, and not of the model itself.
    """

    leaf: Leaf
    written: bool
    index: tuple[Any, ...] = ()
    statistic: str = ""

    @property
    def identity(self) -> tuple[Any, ...]:
        """The same for all names of one thing."""
        return self.written, self.leaf.place, self.index, self.statistic


def _mean_arguments(law: Any) -> list[str]:
    """What `from_mean` takes, if it can give this law. It knows no shift."""
    shift = getattr(law, "location", 0.0)
    if not hasattr(law, "from_mean") or is_traced(shift) or np.any(np.asarray(shift)):
        return []
    return list(inspect.signature(law.from_mean).parameters)


def _settings(leaves: list[Leaf], written: bool) -> Iterator[tuple[str, str, Setting]]:
    """Each thing that can be set, after its label and its path."""
    laws = set[str]()
    for leaf in leaves:
        yield leaf.label, leaf.path, Setting(leaf, written)
        law = leaf.steps[-1].owner
        stems = [name[: name.rfind(".") + 1] for name in (leaf.label, leaf.path)]
        if stems[1] not in laws:
            laws.add(stems[1])
            for name in {"mean", "cv"}.intersection(_mean_arguments(law)):
                yield stems[0] + name, stems[1] + name, Setting(leaf, written, statistic=name)
        if (names := pair_names(leaf)) and len(names) <= _MOST_NAMED_PAIRS:
            for (i, first), (j, second) in itertools.permutations(enumerate(names), 2):
                both = Setting(leaf, written, ((min(i, j), max(i, j)), (max(i, j), min(i, j))))
                yield f"{leaf.label}.{first}.{second}", f"{leaf.path}.{first}.{second}", both


def _shorter(name: str, setting: Setting) -> Iterator[str]:
    """A name without the cover's `model.` in front, and without the place of a lone treaty."""
    if any(isinstance(owner, tuple) and len(owner) == 1 for owner, _ in setting.leaf.steps):
        yield re.sub(r"\[0\](?=\.[^.]*$)", "", name)
    while name.startswith("model."):
        yield (name := name.removeprefix("model."))


class ParameterFinder:
    """Looks up labels first, then paths in the model file, then their shorter forms.

    Names that match none are compared again after `loosely`, which may fold their letter case.
    """

    def __init__(self, model: Any, loosely: Callable[[str], str] = str) -> None:
        self._model, self._loosely = model, loosely
        self._leaves = parameter_leaves(model)
        self._labels = {leaf.label: Setting(leaf, False) for leaf in self._leaves}

    @functools.cached_property
    def written(self) -> Any:
        return as_written(self._model)

    @functools.cached_property
    def _rows(self) -> list[tuple[str, str, Setting]]:
        differs = jax.tree.structure(self.written) != jax.tree.structure(self._model)
        return list(_settings(parameter_leaves(self.written) if differs else self._leaves, differs))

    @functools.cached_property
    def _names(self) -> dict[str, Setting]:
        full = [(path, setting) for _, path, setting in self._rows]
        full += [(label, setting) for label, _, setting in self._rows]
        short = [(name, setting) for each, setting in full for name in _shorter(each, setting)]
        names = dict(self._labels)
        for name, setting in (*full, *short):
            names.setdefault(name, setting)
        return names

    @functools.cached_property
    def _loose_names(self) -> dict[str, Setting | None]:
        """None where two things share a loose name."""
        found: dict[str, Setting | None] = {}
        for name, setting in self._names.items():
            other = found.setdefault(key := self._loosely(name), setting)
            if other is not None and other.identity != setting.identity:
                found[key] = None
        return found

    def _whole(self, name: str) -> Setting | None:
        bare = re.sub(r"""(?:^|(?<=\.))(["'])(.*?)\1(?=[.\[]|$)""", r"\2", name)
        exact = self._labels.get(name) or self._names.get(name) or self._names.get(bare)
        found = exact or self._loose_names.get(self._loosely(bare))
        # The `model` of a cover, or of a business, takes the paths that its file has for it.
        return found or (self._whole(bare[6:]) if bare.startswith("model.") else None)

    def spelling(self, name: str) -> str:
        """The name as `with_parameters` takes it, where it was given loosely."""
        setting = self.find(name)
        whole = setting if self._whole(name) else setting._replace(index=())
        own = [each for each, other in self._names.items() if other.identity == whole.identity]
        spellings = [each + ("" if whole is setting else str(list(setting.index))) for each in own]
        alike = (each for each in spellings if self._loosely(each) == self._loosely(name))
        return next(alike, spellings[0])

    def find(self, name: str) -> Setting:
        """What a name sets. A `ValueError` gives the nearest name."""
        if setting := self._whole(name):
            return setting
        stem, _, inside = name.replace("][", ",").removesuffix("]").rpartition("[")
        parts = [part.strip() for part in inside.split(",")]
        if (setting := self._whole(stem)) and all(part.isdecimal() for part in parts):
            index, shape = tuple(map(int, parts)), np.shape(setting.leaf.value)
            if setting.statistic or setting.index:
                raise ValueError(f"There is no {name!r}, as {stem} is set whole.")
            if len(index) == len(shape) and all(i < n for i, n in zip(index, shape, strict=True)):
                return setting._replace(index=index)
            raise ValueError(f"There is no {name!r}, as {stem} has shape {shape}.")
        raise ValueError(f"The model has no parameter {name!r:.200}. {self.advice(name)}")

    def advice(self, name: str) -> str:
        """A name that says which line it means is never sent to another line."""
        words = set(re.findall(r"[^.\[\]\"']+", name.casefold()))
        names = list(self._names)[:_MOST_COMPARED]
        lines = {x: set(map(str.casefold, names_on_way(self._names[x].leaf))) for x in names}
        meant = words & {line for own in lines.values() for line in own}
        names = [each for each in names if meant <= lines[each]] or names
        folded = {each.casefold(): each for each in reversed(names)}
        if near := difflib.get_close_matches(name[:200].casefold(), folded, 1, 0.5):
            return f"Did you mean {folded[near[0]]!r}?"
        return f"It has {', '.join(names[:_MOST_LISTED])}."


def _restated(law: Any, statistics: dict[str, Any]) -> Any:
    """The law of the same family with a new mean or cv, and the other as it was."""

    def present(name: str) -> Any:
        if name == "mixing_cv" and law.mixing_cv is None:
            return law.r**-0.5
        if name in ("mean", "cv"):
            return law.mean() if name == "mean" else law.std() / law.mean()
        return getattr(law, name)

    names = _mean_arguments(law)
    return law.from_mean(*(statistics[x] if x in statistics else present(x) for x in names))


def _set(model: Tree, changes: list[tuple[Setting, Any]]) -> Tree:
    pairs, structure = jax.tree_util.tree_flatten_with_path(model)
    leaves, laws = [leaf for _, leaf in pairs], dict[Any, dict[str, Any]]()
    for (leaf, _, index, statistic), value in changes:
        if statistic:
            laws.setdefault(pairs[leaf.place][0][:-1], {})[statistic] = value
        else:
            leaves[leaf.place] = jnp.asarray(leaves[leaf.place]).at[index or ...].set(value)
    for (leaf, _, _, statistic), _ in changes:
        law, field = leaf.steps[-1]
        if (
            not statistic
            and pairs[leaf.place][0][:-1] in laws
            and field not in _mean_arguments(law)
        ):
            raise ValueError(f"{leaf.label} is set twice: by itself, and by its law's mean or cv.")
    model = jax.tree.unflatten(structure, leaves)
    if not laws:
        return model
    return jax.tree_util.tree_map_with_path(
        lambda keys, node: _restated(node, laws[keys]) if keys in laws else node,
        model,
        is_leaf=lambda node: hasattr(node, "from_mean"),
    )


def with_parameters(model: Tree, values: Mapping[str, ArrayLike]) -> Tree:
    """A copy of the model with some parameters changed.

    Args:
        model: A model, a `Reinsured`, or a view of one such as its `net`.
        values: New values, which may be traced, by name. A name is a label as `sensitivities`
            gives it, or the parameter's path in the model file, such as `lines.motor.count.rate`
            or `treaties.motor[0].attachment`. A name without an index sets every entry of an
            array. A law that has `from_mean` also takes `mean` and `cv`, and keeps the other.
            `copula.correlation.motor.home` sets both entries of a pair.

    Returns:
        The changed model. A view is taken afresh from its changed cover.

    Example:
        >>> book = rk.Portfolio({"fire": rk.Compound(rk.Poisson(3), rk.Lognormal.from_mean(10, 2))})
        >>> changed = rk.with_parameters(book, {"lines.fire.severity.mean": 12})
        >>> round(float(changed["fire"].severity.mean()), 6)
        12.0
    """
    finder, seen = ParameterFinder(model), dict[Any, str]()
    settings = {name: finder.find(name) for name in values}
    for name, setting in settings.items():
        if (other := seen.setdefault(setting.identity, name)) != name:
            raise ValueError(f"{other!r} and {name!r} are one parameter. Keep one of them.")
    written = [name for name, setting in settings.items() if setting.written]
    if not written:
        return _set(model, [(settings[name], as_float_array(values[name])) for name in values])
    changes = [(settings[name], as_float_array(values[name])) for name in written]
    model = as_valued(_set(finder.written, changes))
    rest = {name: value for name, value in values.items() if name not in written}
    return with_parameters(model, rest) if rest else model
