"""From a loan book's spectra to answers: exactly on a common unit, or else slightly smoothed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import assemble
from jaxrisk.engine.checks import cells_of, read_cells
from jaxrisk.engine.law import Law
from jaxrisk.engine.low_end import LEAST_CDF
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, PointQuestion, Question
from jaxrisk.methods.finite.value import FiniteLaw
from jaxrisk.methods.lattice.read.money_law import MoneyLaw
from jaxrisk.methods.loans.spectra import Spectra
from jaxrisk.numerics.elementary import polynomial
from jaxrisk.runtime.program import program

# The lattice is damped by exp(-TILT) over its length, which keeps every factor's transform off 0.
TILT = 1.0
# The filter is a normal kernel, corrected to eighth order. Its bandwidth times the highest
# frequency is this, where it passes less than 1e-10. Its checks are wider by these factors.
FILTER_REACH, WIDER = 8.25, (1.4, 2.0)
_FILTER = [1, 1, 1 / 2, 1 / 6]
# The kernel spreads mass over this many bandwidths, and is read on so many times more points.
SPREAD, _FINER = 8 * WIDER[-1], 2
_ROUND_OFF = 2e-16


class Stairs(NamedTuple):
    """Stairs of these `widths` are too fine to be seen. A usual year's defaults blur each to
    `exp(decays)` of its height, and lose at most `usual`.
    """

    widths: Array
    decays: Array
    usual: Array

    def at(self, amount: Array) -> Array:
        """How far they may move a quantile. A larger loss takes more defaults, which blur more."""
        times = jnp.maximum(jnp.nan_to_num(stop_gradient(amount)) / self.usual, 1.0)
        return jnp.max(self.widths / 2 * jnp.exp(self.decays * jnp.minimum(times, 1e3)))


class LoanGrid(NamedTuple):
    """The lattice is `span` long from `origin`. With a `bandwidth` of None, it holds every loss."""

    origin: Array
    span: Array
    bandwidth: Any
    stairs: Any


def frequencies(size: int, span: Any) -> Array:
    return (TILT + 2j * np.pi * np.arange(size // 2 + 1)) / span


class _SmoothLaw(MoneyLaw):
    """A lattice that holds the whole law, so that nothing lies past it."""

    def rows_above(self, x: Any) -> Array:
        return super().rows_above(jnp.minimum(x, self.reach))


def _masses(rows: Array, zero: Array, grid: LoanGrid, widening: Array) -> tuple[Array, Array]:
    """The points, and the rows' masses on them. Smoothing leaves out the atom at zero."""
    size, origin = 2 * (rows.shape[1] - 1), grid.origin
    if grid.bandwidth is not None:
        s = frequencies(size, grid.span)
        u = -((s * grid.bandwidth * widening) ** 2) / 2
        passed = jnp.where(jnp.real(u) < FILTER_REACH**2 / 2, polynomial(_FILTER, u), 0.0)
        # The checks' points lie between the best's, or all would misplace a jump in a weight alike.
        size *= _FINER
        origin -= (widening - 1) / 2 * grid.span / size
        rows = rows.at[0].add(-zero) * passed * jnp.exp(s * origin - u)
    places = np.arange(size) / size
    return origin + grid.span * places, jnp.fft.irfft(rows, size) * np.exp(TILT * places)


def _tails(masses: Array) -> Array:
    return jnp.pad(jax.lax.cumsum(masses, axis=1, reverse=True), ((0, 0), (0, 1)))


def _exact_law(points: Array, masses: Array, layout: Rows) -> FiniteLaw:
    held = stop_gradient(masses[0]) > 1e-3 * _ROUND_OFF
    mean = jnp.where(held, masses[1], 0.0) / jnp.where(held, masses[0], 1.0)
    return assemble(
        FiniteLaw, points + (mean - stop_gradient(mean)), masses, _tails(masses), layout
    )


def _smooth_law(points: Array, masses: Array, layout: Rows) -> Law:
    tails, step = _tails(masses), points[1] - points[0]
    whole = tails[:, 0].at[0].set(1.0)
    fields: Any = tails[:, 1:], points[0], step, whole, tails[0, 0], points[-4], None, layout
    return _SmoothLaw(*fields)


def _answer(question: Question, rows: Array, zero: Array, grid: LoanGrid, version: Array) -> Any:
    """`version` is the filter's widening, and how much round-off is to be added."""
    points, masses = _masses(rows, zero, grid, version[0])
    exact, held = grid.bandwidth is None, stop_gradient(masses[0])
    if exact:
        # Round-off shows as the most negative mass, and a loss that cannot occur has only that.
        possible = held > jnp.maximum(-4 * held.min(), _ROUND_OFF * held.max() / 8)
        dropped = jnp.sum(jnp.abs(held) * ~possible)
        # Such a loss keeps its derivative, as a change of parameter may make it possible.
        masses -= stop_gradient(masses * ~possible)
        last = jnp.max(jnp.where(possible, np.arange(len(held)), 0))
    else:
        dropped, last = 0.0, len(held) - 8
    noise = stop_gradient(version[1] * (2 * _ROUND_OFF + dropped))
    masses = masses.at[:2, last].add(noise * jnp.stack([1.0, points[last]]))
    if exact:
        # A line's round-off is a share of its whole mean at every loss, however rare that loss is.
        signs = (-1.0) ** np.arange(len(held)) * (stop_gradient(masses[0]) != 0)
        masses = masses.at[2].add(version[1] * _ROUND_OFF * masses[2].sum() * signs)
    if not isinstance(question, PointQuestion):
        amounts = _exact_law(points, masses, Rows()).amounts if exact else points
        if not exact:
            amounts = jnp.append(0.0, jnp.maximum(points, 1e-9 * grid.span))
            masses = jnp.pad(masses, ((0, 0), (1, 0))).at[0, 0].set(zero)
        masses = masses.at[0, 0].add(version[1] * LEAST_CDF)
        cells = cells_of(masses, amounts, exact | (amounts == 0))
        return question.each(lambda one: read_cells(one, cells)), jnp.zeros(())
    layout = question.layout
    if layout.second != "none":
        amounts = _exact_law(points, masses, Rows()).amounts if exact else points
        masses = jnp.concatenate([masses, masses[1:] * amounts])
    law = (_exact_law if exact else _smooth_law)(points, masses, layout)
    answers = question.each(lambda one: one.read(law))
    if exact:
        return answers, jnp.zeros(())
    return answers, question.each(
        lambda one, at: one.stair_error(law, at, grid.stairs.at(at)), answers.at
    )


@program(static_argnums=4)
def read_spectra(
    question: Question, found: Spectra, grid: LoanGrid, versions: Any, lines: bool
) -> tuple[Answer, Array, Any]:
    """Each version's answers for the whole book as one line, and the error from hidden stairs.

    `versions` are the quadrature's version for each, and what `_answer` takes. With `lines`, the
    last result is `cotangents[version, question]`, which turn a line's spectrum into its part.
    """
    found = jax.tree.map(lambda x: x[versions[0]], found)

    def read(own: Spectra, version: Array) -> tuple[Answer, Array, Any]:
        def given(line: Array) -> tuple[Array, Any]:
            rows = jnp.stack([own.transform, own.total, line])
            answers, stairs = _answer(question, rows, own.zero, grid, version)
            return answers.parts[:, 0], (answers, stairs)

        if not lines:
            return *given(own.total)[1], None
        parts, pull_back, rest = jax.vjp(given, own.total, has_aux=True)
        return *rest, jax.vmap(pull_back)(jnp.eye(len(parts)))[0]

    answers, stairs, cotangents = jax.vmap(read)(found, versions[1])
    return answers, stop_gradient(stairs[0]), cotangents
