"""Counts joined by a copula."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.lines import Lines
from jaxrisk.core.mixing import block_length, log_either, log_mixture
from jaxrisk.core.parameters import Condition, on_host
from jaxrisk.core.types import PyTree, Several
from jaxrisk.dependence.copulas.copula import FARTHEST, FactorCopula, Factors, require_copula, rise
from jaxrisk.dependence.copulas.factor_rule import check_count, sampling_remark
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, JointCount, lines_of_counts
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.inversion import MAX_COUNT_TABLE
from jaxrisk.numerics.elementary import running_sums
from jaxrisk.runtime.hints import in_any_member
from jaxrisk.runtime.program import program

MAX_COPULA_COUNT_LINES = 256
# A margin's table is walked as _FAN by _FAN strips, and the empty ones are skipped.
_FAN = 16
_STRIP = MAX_COUNT_TABLE // _FAN**2


def _sum_below(
    stop: Array, term: Callable[[Array], Array], starts: Array | np.ndarray, zero: Array
) -> Array:
    """The sum of `term(start)` over the starts below `stop`, without the cost of the others."""

    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def wanted(start: Array) -> Array:
        return jax.lax.cond(in_any_member(start < stop), term, lambda _: zero, start)

    return jax.lax.scan(lambda total, start: (total + wanted(start), None), zero, starts)[0]


@program
def _spans(margins: Lines) -> Array:
    low, high = margins.map(lambda count: count._range())
    return high - low


def _tabulate(count: Count) -> tuple[Array, Array, Array]:
    """The first count, and the cdf and survival function just below each from there on."""
    low, _ = count._range()
    mass = count._probability(low + np.arange(MAX_COUNT_TABLE))
    return low, *running_sums(mass / mass.sum())


def _given_nodes(
    factors: Factors, nodes: PyTree, stop: Array, log_z: Array, margin: PyTree
) -> Array:
    """The generating function of a count less its first value, at each node and column."""
    line, below, above = margin
    powers = jnp.exp(np.arange(_STRIP)[:, None] * log_z)
    zero = jnp.zeros((len(jax.tree.leaves(nodes)[0]), len(log_z)), complex)

    def strip(start: Array) -> Array:
        edges = (jax.lax.dynamic_slice_in_dim(side, start, _STRIP + 1) for side in (below, above))
        cdf, sf = jax.vmap(factors.tails, (0, None, None))(nodes, line, factors.score(line, *edges))
        mass = rise((cdf[:, :-1], sf[:, :-1]), (cdf[:, 1:], sf[:, 1:]))
        # A narrow count shares the strips of a wide one, and its powers must not overflow there.
        shift = jnp.exp(jnp.where(above[start] > 0, start, 0) * log_z)
        return jax.lax.complex(mass @ powers.real, mass @ powers.imag) * shift

    offsets = np.arange(_FAN) * _STRIP
    return _sum_below(
        stop, lambda at: _sum_below(stop, strip, at + offsets, zero), _FAN * offsets, zero
    )


class CopulaCounts(JointCount):
    """Counts with the joint cdf `C(F_1(n_1), ..., F_K(n_K))`.

    See Cossette and others (2012), Example 7.

    Args:
        copula: Any but `ComonotoneCopula`.
        margins: A list or a dict of at most 256 counts, or one count with vector parameters.

    Example:
        >>> rk.CopulaCounts(rk.FrankCopula(5), rk.Poisson([4, 6])).mean().round(4).tolist()
        [4.0, 6.0]
    """

    copula: FactorCopula
    margins: Lines

    def __init__(self, copula: FactorCopula, margins: Several[Count]) -> None:
        self.margins = lines_of_counts("CopulaCounts", "each of margins", margins)
        is_copula = isinstance(copula, FactorCopula)
        self.copula = copula._for_names(self.margins.given_names) if is_copula else copula

    def _check_shapes(self) -> None:
        require_copula("CopulaCounts", self.copula, self._line_count)
        if not isinstance(self.copula, FactorCopula):
            raise ValueError(
                f"CopulaCounts: {type(self.copula).__name__} has no form with shared factors. "
                f"Use a JointTable, or a FrankCopula with a large theta."
            )
        if self._line_count > MAX_COPULA_COUNT_LINES:
            raise ValueError(
                f"CopulaCounts: {self._line_count:,} lines pass the limit of "
                f"{MAX_COPULA_COUNT_LINES}. CommonMixture and CopulaPortfolio take more."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from self.copula._valuation_conditions(self._line_count)
        spans = on_host(_spans(self.margins))
        yield Condition(
            spans < MAX_COUNT_TABLE,
            lambda: (
                f"margin {np.argmax(spans)} spreads over {spans.max():,.0f} counts, past the limit "
                f"of {MAX_COUNT_TABLE:,}. Use CommonMixture, or a CopulaPortfolio of whole lines."
            ),
        )

    @property
    def _line_count(self) -> int:
        return self.margins.count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.margins.given_names

    @property
    def _checks(self) -> int:
        return max(check_count(self.copula._factor_count(self._line_count)), 1)

    @property
    def _remark(self) -> str:
        return sampling_remark(self.copula._factor_count(self._line_count))

    @property
    def _max_size(self) -> int:
        return self.copula._finest_size(self._line_count)

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        basis, lines = claims.basis, self._line_count
        factors, spans = self.copula._factors(lines, basis.size), _spans(self.margins)
        low, below, above = self.margins.map(_tabulate)
        log_z = log1p(claims.stacked())
        stop = jnp.nan_to_num(spans).max().astype(int) + 1
        # The first check puts back the mass that was cut off, to show where it would matter.
        cut = basis.pick(jnp.array([0.0, FARTHEST]))
        cut = cut * jnp.exp(spans[:, None] * jnp.where(cut > 0, log_z, 0.0))

        def log_terms(nodes: PyTree) -> Array:
            given = jax.vmap(functools.partial(_given_nodes, factors, nodes, stop))
            values = given(log_z, (factors.lines, below, above)) + cut[:, None]
            return log_either(values - 1, values).sum(axis=0)

        rule, columns = factors.rule, basis.column_count
        block = max(block_length(lines * max(columns, _STRIP)), 16)
        mixed = log_mixture(
            log_terms, rule.flat_nodes(), rule.versions(), (columns,), block, basis.pick
        )
        return low @ log_z + mixed

    def _sample(self, key: Array, n: int) -> Array:
        def invert(count: Count, u: Array) -> Array:
            low, below, _ = _tabulate(count)
            return low + jnp.searchsorted(below[1:], u * below[-1])

        return self.margins.map(invert, None, self.copula._sample(key, n, self._line_count).T).T

    def mean(self) -> Array:
        """Each line's expected count."""
        return _means(self.margins)


_means = program(lambda margins: margins.map(lambda count: count._moment(1)))
