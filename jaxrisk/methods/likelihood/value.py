"""The log probabilities of many observations of one compound line."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced, known
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.fixed import Fixed
from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.likelihood.atoms import atom_sums
from jaxrisk.methods.likelihood.contour import CLOSED_FORMS, by_contour
from jaxrisk.methods.likelihood.lattice import by_lattice
from jaxrisk.methods.likelihood.nodes import NOTHING
from jaxrisk.methods.likelihood.tilt import LogValue, Others
from jaxrisk.models.compound import Compound
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

# First sizes. Only a finer lattice can come close to a jump or a corner of the density.
_SMOOTH_SIZE, _ROUGH_SIZE = 256, 2048
_GROWTH, MAX_SIZE = 8, 1 << 17
# Observations are mapped in blocks of this many lattice points, which bounds memory.
_BLOCK_POINTS = 1 << 15


class ClaimKind(NamedTuple):
    has_density: bool
    has_atoms: bool
    is_smooth: bool
    is_closed: bool


class Line(NamedTuple):
    count: Count
    claim: Severity
    kind: ClaimKind

    @property
    def method(self) -> str:
        return "saddlepoint contour" if self.kind.is_closed else "tilted lattice"


class LogProbabilities(NamedTuple):
    """`error` is relative to the larger of 1 and the log's size."""

    log: Array
    error: Array


@functools.lru_cache(256)
def _kind_of(structure: PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> ClaimKind | None:  # pyright: ignore[reportInvalidTypeForm]
    """None for a law that keeps some continuous mass as points, and so has no density to give."""
    found: list[ClaimKind] = []

    def look(claim: Severity) -> None:
        pieces, has_atoms = claim._pieces(), claim._atoms(_SMOOTH_SIZE) is not None
        ends = [(piece.low, piece.high, piece.breaks) for piece in pieces]
        is_smooth = not (has_atoms or is_traced(ends)) and all(x == (0, np.inf, None) for x in ends)
        if all(piece.log_density is not None for piece in pieces):
            found.append(ClaimKind(bool(pieces), has_atoms, is_smooth, type(claim) in CLOSED_FORMS))

    jax.eval_shape(look, structure.unflatten(leaves))
    return next(iter(found), None)


def as_line(model: Model) -> Line | None:
    """The model's count and claim size, if it is one compound line or one claim."""
    count, claim = (model.count, model.severity) if isinstance(model, Compound) else (None, model)
    if not isinstance(claim, Severity) or model._floor() is not None or needs_tabulating(model):
        return None
    if claim._batch_shape or (count is not None and count._batch_shape):
        return None
    leaves, structure = jax.tree.flatten(claim)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
    kind = _kind_of(structure, shapes)
    return kind and Line(Fixed(1) if count is None else count, claim, kind)


def _judged(value: LogValue) -> LogProbabilities:
    log = jnp.where(value.possible & value.resolved, value.log, -jnp.inf)
    error = jnp.where(value.resolved, value.error / jnp.maximum(jnp.abs(value.log), 1), jnp.inf)
    return LogProbabilities(log, jnp.where(value.possible, error, 0.0))


def _one(line: Line, size: int, x: Array, exposure: Array) -> LogProbabilities:
    others, claim = Others(line.count, exposure), line.claim
    found = LogProbabilities(jnp.array(-jnp.inf), jnp.zeros(()))
    if line.kind.is_closed:
        found = _judged(by_contour(others, claim, x, size))
    elif line.kind.has_density:
        found = _judged(by_lattice(others, claim, x, None, size))
    if line.kind.has_atoms:
        sums = atom_sums(claim, x, size)
        mass = by_lattice(others, claim, x, sums.unit, size)
        at_atom = sums.may_reach & mass.possible
        log, error = jax.tree.map(lambda a, b: jnp.where(at_atom, a, b), _judged(mass), found)
        found = LogProbabilities(log, jnp.where(sums.no_unit, jnp.inf, error))
    return found._replace(error=jnp.nan_to_num(found.error, nan=jnp.inf, posinf=jnp.inf))


@program(static_argnums=(2, 3))
def _above_zero(
    count: Count, claim: Severity, kind: ClaimKind, size: int, x: Array, exposure: Array
) -> LogProbabilities:
    """An x that is not positive and finite gets a value without meaning."""
    x = jnp.where((x > 0) & (x < jnp.inf), x, jax.lax.stop_gradient(claim._typical()))
    mapped = jax.vmap(functools.partial(_one, Line(count, claim, kind), size))
    blocks = -(-len(x) * size // _BLOCK_POINTS)
    if blocks == 1:
        return mapped(x, exposure)
    rows = np.resize(np.arange(len(x)), (min(blocks, len(x)), -(-len(x) // blocks)))
    in_block = jax.checkpoint(lambda pair: mapped(*pair))  # pyright: ignore[reportPrivateImportUsage]
    found = jax.lax.map(in_block, (x[rows], exposure[rows]))
    return jax.tree.map(lambda values: values.ravel()[: len(x)], found)


@program
def _elsewhere(count: Count, claim: Severity, x: Array, exposure: Array) -> LogProbabilities:
    """The chance of nothing at zero, and -inf at any other x."""
    chances = claim._tails(jnp.zeros(()))
    log = jax.vmap(lambda own: Others(count, own).log_none(*chances))(exposure)
    return LogProbabilities(
        jnp.where((x == 0) & (log > NOTHING / 2), log, -jnp.inf), jnp.zeros_like(log)
    )


@program
def _merged(old: LogProbabilities, new: LogProbabilities, sources: Array) -> LogProbabilities:
    return jax.tree.map(lambda a, b: jnp.where(sources < 0, a, b[sources]), old, new)


def _with_rows(
    found: LogProbabilities, line: Line, size: int, x: Array, exposure: Array, rows: np.ndarray
) -> LogProbabilities:
    sources = np.full(len(x), -1)
    sources[rows] = np.arange(len(rows))
    if known(found.error) is not None:
        # Few lengths, so that few programs are traced.
        step = max(1, min(_BLOCK_POINTS // size, 4 ** ((len(rows) - 1).bit_length() + 1 >> 1)))
        rows = np.resize(rows, -(-len(rows) // step) * step)
    return _merged(found, _above_zero(*line, size, x[rows], exposure[rows]), sources)


def log_probabilities(
    line: Line, x: Array, exposure: Array, rtol: float, size: int | None
) -> LogProbabilities:
    """For flat arrays of one length. With no `size`, and values that are known, it is refined."""
    found = _elsewhere(line.count, line.claim, x, exposure)
    most = size or MAX_SIZE
    size = size or (_SMOOTH_SIZE if line.kind.is_smooth else _ROUGH_SIZE)
    if (amounts := known(x) if is_traced(x) else np.asarray(x)) is None:
        sources = jnp.where((x > 0) & (x < jnp.inf), np.arange(len(x)), -1)
        return _merged(found, _above_zero(*line, size, x, exposure), sources)
    rows = np.flatnonzero((amounts > 0) & (amounts < np.inf))
    while len(rows) and size <= most:
        found = _with_rows(found, line, size, x, exposure, rows)
        errors = known(found.error)
        rows, size = rows[:0] if errors is None else np.flatnonzero(errors > rtol), size * _GROWTH
    return found
