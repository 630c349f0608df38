"""Quadrature over one mixing variable of any law, with cruder versions that show its error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.condense import condensed
from jaxrisk.numerics.elementary import at_least
from jaxrisk.numerics.factor_quadrature import gathered_scores

MAX_COUNTS, MAX_VALUES = 1024, 1 << 14
# Nodes reach this normal score, and those of the checks stop short of it.
_REACH, _CHECKED_REACH = 12.5, 10.5
# Past this score, one panel of a condensed rule holds the rest of the tail.
_CONDENSED_REACH = 8.0
_NEGLIGIBLE, _BESIDE = 1e-60, 1e-12
# A law with a density is cut at its atoms if it has no more than this many.
_CUT_ATOMS = 4


class MixingRule(NamedTuple):
    """`versions[node]` holds the best weight, then one for each check."""

    nodes: Array
    versions: Array


def is_continuous(law: Severity) -> bool:
    """Whether the family has a density, whatever its parameters."""
    found = []
    jax.eval_shape(lambda line: found.append(bool(line._pieces())), law)
    return found[0]


def atom_count(law: Severity, capacity: int = MAX_COUNTS) -> int:
    atoms = jax.eval_shape(lambda line: line._atoms(capacity), law)
    return 0 if atoms is None else len(atoms[0])


def is_endless(law: Severity) -> bool:
    return atom_count(law, MAX_COUNTS) != atom_count(law, 2 * MAX_COUNTS)


def rule_checks(law: Severity) -> int:
    return 2 if is_continuous(law) else int(is_endless(law))


def _score_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """A trapezoid rule on normal scores that spread out in the tails.

    The checks take two of its three interlaced thirds, which cannot both be right by chance.
    """
    count = 3 * min(int(32 * (max(size, 256) / 512) ** 0.75), 2048)
    scores, log_weights = gathered_scores(np.linspace(0, 1, count), _REACH, width=4.0)
    third = (np.arange(count)[:, None] % 3 == (0, 1)) & (abs(scores) < _CHECKED_REACH)[:, None]
    weights = np.exp(log_weights)
    versions = np.column_stack([weights, weights[:, None] * third])
    return scores, versions / versions.sum(axis=0)


def _cuts(law: Severity) -> Array:
    """Rising amounts above zero at which the quantile function may have a corner or a jump."""
    pieces, atoms = law._pieces(), law._atoms(MAX_COUNTS)
    if atoms is None and len(pieces) == 1:
        return jnp.zeros(0)
    ends = [piece.high for piece in pieces[:-1]] + [piece.low for piece in pieces[1:]]
    if atoms is not None and len(atoms[0]) <= _CUT_ATOMS:
        ends += [x * side for x in atoms[0] for side in (1 - _BESIDE, 1.0)]
    return jnp.sort(jnp.array(ends, float))


def _by_quantiles(law: Severity, size: int) -> MixingRule:
    """The atom at zero, and then the score rule between each two cuts."""
    scores, versions = _score_rule(size)
    below, above = law._tails(jnp.append(0.0, _cuts(law)))
    below, above = jnp.append(below, 1.0)[:, None], jnp.append(above, 0.0)[:, None]
    mass = jnp.where(below[1:] < above[:-1], below[1:] - below[:-1], above[:-1] - above[1:])
    # Rounding must not carry a level over a cut, where the quantile may jump.
    low, high = below[:-1] * (1 + _BESIDE), above[1:] * (1 + _BESIDE)
    p, q = low + mass * scipy.special.ndtr(scores), high + mass * scipy.special.ndtr(-scores)
    p, q = jnp.minimum(p, below[1:] * (1 - _BESIDE)), jnp.minimum(q, above[:-1] * (1 - _BESIDE))
    nodes = law._invert(jnp.where(mass > 0, p, 0.5), jnp.where(mass > 0, q, 0.5))
    nodes = at_least(nodes, _NEGLIGIBLE * stop_gradient(law._typical()))
    weights = (mass[:, :, None] * versions).reshape(-1, 3)
    return MixingRule(jnp.append(0.0, nodes), jnp.vstack([jnp.full(3, below[0, 0]), weights]))


def _by_atoms(law: Severity) -> MixingRule:
    nodes, mass = law._atoms(MAX_COUNTS) or (jnp.zeros(1), jnp.zeros(1))
    # The list may leave out the atom at zero.
    mass = jnp.append(law._cdf(jnp.zeros(())), jnp.where(nodes > 0, mass, 0.0))
    mass = mass - stop_gradient(jnp.where(mass < _NEGLIGIBLE, mass, 0.0))
    versions = mass[:, None]
    if is_endless(law):
        kept = (np.arange(len(mass)) < len(mass) * 15 // 16) & (mass > 1e10 * _NEGLIGIBLE)
        versions = jnp.column_stack([mass, mass * kept])
    return MixingRule(jnp.append(0.0, nodes), versions)


def mixing_rule(law: Severity, size: int) -> MixingRule:
    """The weights fall short of 1 if the law has more than `MAX_COUNTS` likely counts."""
    return _by_quantiles(law, size) if law._pieces() else _by_atoms(law)


def condensed_rule(rule: MixingRule, size: int) -> MixingRule:
    """A rule of about twice the usual length, for a variable that is known at many more nodes.

    Each check is condensed on its own, on panels twice as wide, so it shows both steps' errors.
    """
    order, count = jnp.argsort(stop_gradient(rule.nodes)), len(_score_rule(size)[0])
    scores = gathered_scores(np.linspace(0, 1, count), _CONDENSED_REACH, width=2.0)[0]
    nodes, weights = rule.nodes[order], rule.versions[order].T
    best = condensed(nodes, weights[0], scores[::2])
    checks = [condensed(nodes, weights[k], scores[2 * k - 2 :: 4]) for k in (1, 2)]
    nodes, weights = zip(best, *checks, strict=True)
    return MixingRule(jnp.concatenate(nodes), jax.scipy.linalg.block_diag(*weights).T)
