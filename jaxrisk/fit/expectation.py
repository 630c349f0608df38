"""The E step: the log-likelihood of a gamma mixture, and its expected sufficient statistics."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrisk.fit.losses import Losses
from jaxrisk.runtime.program import program

_BLOCK_ROWS = 512
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# A censored cell's integrand is followed until it has fallen by this much on the log scale.
_DROP = 36.0


class MixtureEstimate(NamedTuple):
    """The parameters of a `MixedGamma`, in units of each line's mean loss."""

    shapes: Any
    scales: Any
    weights: Any
    zero: Any


class Statistics(NamedTuple):
    """By component and line: the zeros, the positive losses and the sum of their logs.

    `totals` is each line's sum of amounts.
    """

    zeros: Any
    positives: Any
    logs: Any
    totals: Any


class Blocks(NamedTuple):
    """Losses in blocks of rows, padded so that data of about one size share their compiled code.

    `features` holds, for each line: the log of an exact positive amount, a flag for such an
    amount, and a flag for a zero. `bound_index` points into the table of distinct censored cells,
    whose entry 0 stands for none. Without censoring the index and the table are None.
    """

    features: Array
    exact: Array
    present: Array
    used: Array
    bound_index: Any
    bound_lines: Any
    bound_logs: Any


def in_blocks(losses: Losses) -> Blocks:
    amounts, censored = losses.amounts, losses.censored
    used = -(-len(amounts) // _BLOCK_ROWS)
    padding = _rounded_up(used, 8) * _BLOCK_ROWS - len(amounts)

    def blocked(rows: np.ndarray) -> np.ndarray:
        padded = np.pad(rows, [(0, padding)] + [(0, 0)] * (rows.ndim - 1))
        return padded.reshape(-1, _BLOCK_ROWS, *rows.shape[1:])

    exact = np.where(censored, 0.0, amounts)
    features = np.hstack([np.log(np.where(exact > 0, exact, 1.0)), exact > 0, amounts == 0])
    bounds = (None, None, None)
    if censored.any():
        cells = np.stack([np.nonzero(censored)[1], np.log(amounts[censored])], axis=1)
        table, entry = np.unique(cells, axis=0, return_inverse=True)
        index = np.zeros(amounts.shape, np.int32)
        index[censored] = entry.ravel() + 1
        table = np.pad(table, [(1, _rounded_up(len(table) + 1, 16) - len(table) - 1), (0, 0)])
        bounds = (blocked(index[:, censored.any(axis=0)]), table[:, 0].astype(int), table[:, 1])
    rows = (blocked(features), blocked(exact), blocked(np.ones(len(amounts))))
    return Blocks(*jax.device_put((*rows, np.asarray(used), *bounds)))


def _rounded_up(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, 1e-300))


def gamma_tail(shape: Array, log_bound: Array) -> tuple[Array, Array, Array]:
    """`log P(X > u)`, `E[log X | X > u]` and `E[X | X > u]` for a gamma law of scale 1.

    They come from one quadrature in `log x`, which holds far beyond where `P` underflows.
    """
    peak = jnp.maximum(log_bound, jnp.log(shape))
    top = jnp.exp(peak)

    def fall(offset: Array) -> Array:
        return shape * offset - top * jnp.expm1(offset)

    def newton(_: int, ends: Array) -> Array:
        return ends - (fall(ends) + _DROP) / (shape - top * jnp.exp(ends))

    # `fall` is concave, so Newton's steps approach both ends from outside.
    reach = _DROP + jnp.sqrt(2 * _DROP * shape)
    ends = jnp.stack([-(reach + top) / shape, jnp.log1p(reach / top)])
    low, high = jax.lax.fori_loop(0, 12, newton, ends)
    low = jnp.where(log_bound >= peak, 0.0, jnp.maximum(low, log_bound - peak))
    along = (-1,) + (1,) * peak.ndim
    offsets = low + (high - low) * (_NODES.reshape(along) + 1) / 2
    masses = jnp.exp(fall(offsets)) * _WEIGHTS.reshape(along) * (high - low) / 2
    mass = masses.sum(axis=0)
    return (
        jnp.log(mass) + shape * peak - top - gammaln(shape),
        peak + (masses * offsets).sum(axis=0) / mass,
        top * (masses * jnp.exp(offsets)).sum(axis=0) / mass,
    )


def _censored_cells(
    mixture: MixtureEstimate, lines: Array, logs: Array
) -> tuple[Array, Array, Array]:
    """For each distinct censored cell and component: its log probability, mean log and mean."""

    def one_cell(cell: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        line, log_bound = cell
        scale = mixture.scales[line]
        log_tail, log, mean = gamma_tail(mixture.shapes[:, line], log_bound - jnp.log(scale))
        return log_tail + _log(1 - mixture.zero[:, line]), log + jnp.log(scale), mean * scale

    log_tail, log, mean = jax.lax.map(one_cell, (lines, logs), batch_size=16)
    return log_tail.at[0].set(0.0), log, mean


@program
def expect(mixture: MixtureEstimate, blocks: Blocks) -> tuple[Array, Statistics]:
    """The log-likelihood and the statistics. A component of weight zero takes no part."""
    shapes, scales, weights, zero = mixture
    count, lines = shapes.shape
    level = _log(1 - zero) - gammaln(shapes) - shapes * jnp.log(scales)
    slopes = jnp.concatenate([shapes - 1, level, _log(zero)], axis=1).T
    index, bound_lines, bound_logs = blocks[4:]
    censoring = index is not None
    cells: Any = _censored_cells(mixture, bound_lines, bound_logs) if censoring else ()

    def add_block(block: Array, sums: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        likelihood, moments, hidden = sums
        features, present = blocks.features[block], blocks.present[block]
        logits = features @ slopes + jnp.log(weights)
        if censoring:
            logits += cells[0][index[block]].sum(axis=1)
        top = logits.max(axis=1)
        odds = jnp.exp(logits - top[:, None])
        total = odds.sum(axis=1)
        posterior = odds * (present / total)[:, None]
        if censoring:
            hidden = hidden.at[index[block]].add(posterior[:, None, :])
        rows = top + jnp.log(total) - blocks.exact[block] @ (1 / scales)
        return likelihood + present @ rows, moments + features.T @ posterior, hidden

    start = (jnp.zeros(()), jnp.zeros((3 * lines, count)), cells and jnp.zeros_like(cells[0]))
    likelihood, moments, hidden = jax.lax.fori_loop(0, blocks.used, add_block, start)
    logs, positives, zeros = moments.reshape(3, lines, count)
    totals = blocks.exact.sum(axis=(0, 1))
    if censoring:
        hidden = hidden.at[0].set(0.0)
        positives = positives.at[bound_lines].add(hidden)
        logs = logs.at[bound_lines].add(hidden * cells[1])
        totals = totals.at[bound_lines].add((hidden * cells[2]).sum(axis=1))
    return likelihood, Statistics(zeros.T, positives.T, logs.T, totals)
