"""The additive risk factor models of Zhou, Dhaene and Yao (2018)."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import POSITIVE, PROBABILITY
from jaxrisk.core.model import Margins, Model, default_names
from jaxrisk.core.parameters import Parameter, as_float_array, is_traced, parameter
from jaxrisk.core.types import Names, Numbers
from jaxrisk.dependence.copulas.factor_rule import sampling_remark
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.factors import linear, nodes, radial
from jaxrisk.models.factors.book import FactorBook
from jaxrisk.models.factors.claims import continuous_law
from jaxrisk.models.factors.conditioning import Conditioning
from jaxrisk.models.factors.margin import LineLaw
from jaxrisk.models.factors.triggers import Triggers
from jaxrisk.runtime.program import program

# An array of 0s and 1s as nested tuples, which can be part of a model's structure.
Flags = tuple["int | Flags", ...]

MAX_TRIGGERS = 10
MAX_LOADINGS = 1 << 22


class GammaFactors(Model):
    """Line k is `scales[k] * (sum of loadings[k, j] * Y[j])^(1 / powers[k])`.

    The factors `Y[j]` are independent gamma variables of scale 1 (Zhou, Dhaene and Yao, 2018).
    Independent triggers may switch loadings off: one is on only if its own trigger has fired, and
    so has every common trigger that it needs.

    Args:
        loadings: 0s and 1s, with a row for each line and a column for each factor. They are fixed,
            and have no gradient.
        shapes: One number, or one for each factor.
        scales: One number, or one for each line.
        powers: Likewise. Powers that are all 1 are stored as None, and are no parameter.
        triggers: The chance of each of at most 10 common triggers.
        switches: For each common trigger, the loadings that need it: a flag for each factor, or a
            matrix like `loadings`.
        own_triggers: The chance of each loading's own trigger: one number, one for each factor, or
            a matrix.
        names: The lines' names.

    Example:
        >>> model = rk.GammaFactors([[1, 1, 0], [1, 0, 1]], shapes=[1, 2, 3], scales=[10, 20])
        >>> model.mean().round(4).tolist()
        [30.0, 80.0]
    """

    loadings: Flags = eqx.field(static=True)
    shapes: Parameter = parameter(POSITIVE, rank=1)
    scales: Parameter = parameter(POSITIVE, rank=1)
    powers: Parameter = parameter(POSITIVE, rank=1, default=None)
    triggers: Parameter = parameter(PROBABILITY, rank=1, default=None)
    switches: Flags | None = eqx.field(static=True, default=None)
    own_triggers: Parameter = parameter(PROBABILITY, rank=2, default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        loadings: Numbers,
        shapes: Numbers,
        scales: Numbers,
        powers: Numbers = 1,
        *,
        triggers: Numbers | None = None,
        switches: Numbers | None = None,
        own_triggers: Numbers | None = None,
        names: Names | None = None,
    ) -> None:
        self.loadings = _flags("loadings", loadings, (2,))
        self.switches = None if switches is None else _flags("switches", switches, (2, 3))
        self.shapes, self.scales = shapes, scales
        self.triggers, self.own_triggers = triggers, own_triggers
        given = as_float_array(powers)
        fits = given is not None and given.shape in [(), (len(self.loadings),)]
        plain = fits and not is_traced(given) and bool(np.all(np.asarray(given) == 1))
        self.powers = None if plain else given
        if names is None:
            names = default_names(len(self.loadings))
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))

    def _check_shapes(self) -> None:
        lines, factors = grid = _as_array(self.loadings).shape
        if not _as_array(self.loadings).any():
            raise ValueError("GammaFactors: the loadings are all 0, so no line has a loss.")
        for name, allowed, wanted in [
            ("shapes", [(factors,)], "one for each factor"),
            ("scales", [(lines,)], "one for each line"),
            ("powers", [(lines,)], "one for each line"),
            ("own_triggers", [(factors,), grid], "one for each factor or each loading"),
        ]:
            if (value := getattr(self, name)) is not None and value.shape not in [(), *allowed]:
                raise ValueError(
                    f"GammaFactors: {name} must be one number, or {wanted}, but has shape "
                    f"{value.shape}. The loadings have {lines} lines (rows) and {factors} factors."
                )
        if len(self.names) != lines or len(set(self.names)) != lines:
            raise ValueError(
                f"GammaFactors: names must be {lines} different names, but is {self.names!r:.80}."
            )
        self._check_triggers(grid)

    def _check_triggers(self, grid: tuple[int, ...]) -> None:
        if self.triggers is None and self.switches is None:
            return
        if self.triggers is None or self.switches is None:
            raise ValueError(
                "GammaFactors: give triggers (the chances of the common triggers) together with "
                "switches (the loadings that need each)."
            )
        count, marked = self.triggers.size, _as_array(self.switches).shape
        if self.triggers.ndim > 1 or marked not in [(count, grid[1]), (count, *grid)]:
            raise ValueError(
                f"GammaFactors: for a list of {count} triggers, switches must have shape "
                f"{(count, grid[1])} or {(count, *grid)}, but has shape {marked}."
            )
        if count > MAX_TRIGGERS:
            raise ValueError(
                f"GammaFactors: {count} common triggers pass the limit of {MAX_TRIGGERS}, as every "
                "outcome of them is valued. A trigger of one loading belongs in own_triggers."
            )

    @property
    def _line_count(self) -> int:
        return len(self.loadings)

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names == default_names(self._line_count) else self.names

    def _structure(self) -> FactorBook:
        return _structure(self.loadings, self.switches, self.own_triggers is not None)

    def _book(self) -> FactorBook:
        structure, own = self._structure(), self.own_triggers
        loadings, needs = structure.loadings, structure.triggers.needs
        lines, factors = loadings.shape
        common = jnp.zeros(0) if self.triggers is None else jnp.ravel(self.triggers)
        return FactorBook(
            loadings,
            jnp.broadcast_to(self.shapes, factors),
            jnp.broadcast_to(self.scales, lines),
            jnp.broadcast_to(1.0 if self.powers is None else 1 / self.powers, lines),
            Triggers(needs, common, None if own is None else jnp.broadcast_to(own, loadings.shape)),
        )

    @property
    def _is_linear(self) -> bool:
        return self._conditioning().by_state is linear.log_transform

    def _conditioning(self) -> Conditioning:
        has_own = self.own_triggers is not None
        return _conditioning(self.loadings, self.switches, has_own, self.powers is None)

    @property
    def _checks(self) -> int:
        return self._conditioning().checks

    @property
    def _max_size(self) -> int | None:
        return self._conditioning().max_size

    @property
    def _remark(self) -> str:
        return sampling_remark(self._conditioning().node_factors)

    def _claim_sizes(self) -> Iterator[Severity]:
        yield from linear.claim_sizes(self._book()) if self._is_linear else [continuous_law()]

    def _log_transform(self, basis: Basis) -> Array:
        book = self._book() if self._is_linear else self._book().with_like_factors_added()
        return book.over_states(self._conditioning().by_state(book, basis))

    def _margins(self) -> list[Margins] | None:
        # Masking the other lines is exact here, and lists no patterns of a line's loadings.
        return None if self._is_linear else LineLaw.of(self._book()).each_line()

    def _sample(self, key: Array, n: int) -> Array:
        book, (size_key, trigger_key) = self._book(), jax.random.split(key)
        factors = jax.random.gamma(size_key, book.shapes, (n, len(book.shapes)))
        return book.scales * safe_power(book.draw_sums(trigger_key, factors), book.exponents)

    def mean(self) -> Array:
        """Each line's mean."""
        return _mean(self)


@program
def _mean(model: GammaFactors) -> Array:
    book = model._book()
    if model.powers is None:
        return book.scales * (book.loading_chances() @ book.shapes)
    lines = LineLaw.of(book)
    return jnp.sum(lines.chances * lines.means(), axis=1)


def safe_power(x: Array, exponents: Array) -> Array:
    """`x^exponents`, with a finite gradient where x is 0."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** exponents, 0.0)


def _structure(loadings: Flags, switches: Flags | None, has_own: bool) -> FactorBook:
    """A book without its parameters, which is enough to plan a valuation."""
    loaded = _as_array(loadings)
    needs = np.zeros((0, *loaded.shape), bool)
    if switches is not None:
        needs = _as_array(switches).reshape(len(switches), -1, loaded.shape[1]) & loaded
    unused: Any = None
    return FactorBook(
        loaded, unused, unused, unused, Triggers(needs, unused, 1.0 if has_own else None)
    )


@functools.lru_cache(maxsize=64)
def _conditioning(
    loadings: Flags, switches: Flags | None, has_own: bool, plain: bool
) -> Conditioning:
    """The most accurate formula that the structure allows. A `plain` model has no powers."""
    book = _structure(loadings, switches, has_own)
    if plain and linear.applies(book):
        return Conditioning(linear.log_transform)
    book = book.with_like_factors_added()
    return radial.conditioning(book) or nodes.conditioning(book)


@functools.lru_cache(maxsize=16)
def _as_array(flags: Flags) -> np.ndarray:
    return np.array(flags, bool)


def _flags(name: str, value: Numbers, ranks: tuple[int, ...]) -> Flags:
    if is_traced(value):
        raise ValueError(
            f"GammaFactors: {name} fix the model's structure, so they cannot be traced or mapped "
            "over. To vary how often a loading is on, use own_triggers."
        )
    try:
        array = np.asarray(value)
        fits = array.ndim in ranks and array.size and array.dtype.kind in "biufO"
    except ValueError:
        array, fits = np.zeros(0), False
    if not fits:
        axes = " or ".join(map(str, ranks))
        raise ValueError(
            f"GammaFactors: {name} must be a rectangular array of 0s and 1s with {axes} axes, "
            f"but is {value!r:.80}."
        )
    if array.size > MAX_LOADINGS:
        raise ValueError(f"GammaFactors: {array.size:,} {name} pass the limit of {MAX_LOADINGS:,}.")
    if len(bad := np.argwhere((array != 0) & (array != 1))):
        raise ValueError(
            f"GammaFactors: {name}{bad[0].tolist()} must be 0 or 1, but is {array[tuple(bad[0])]}. "
            "A line's size belongs in scales, and a loading's chance in own_triggers."
        )

    def nested(rows: list[Any]) -> Flags:
        return tuple(map(nested, rows)) if isinstance(rows[0], list) else tuple(rows)

    return nested(array.astype(int).tolist())
