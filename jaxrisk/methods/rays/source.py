"""A book's outcomes along rays."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.methods.rays.aim import RayAim, aim_at, following
from jaxrisk.methods.rays.outcomes import SPARE_DIMENSIONS, sample
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.methods.rays.units import RayBook
from jaxrisk.methods.sampling.method import OutcomeSource, Reading, over_blocks
from jaxrisk.methods.sampling.near import Centre, Kernels
from jaxrisk.methods.sampling.outcomes import ModelOutline, Sample
from jaxrisk.numerics.looping import each
from jaxrisk.numerics.replicates import REPLICATES, Net, sobol_net
from jaxrisk.runtime.program import program

# The normal score at which the whole range is aimed.
_USUAL_DEPTH = 2.0
# The tables that check the first are read at this share of the points, in all.
_CHECKED_SHARE = 1 / 16


def block_length(lines: int) -> int:
    """Blocks are small enough to stay in the processor's cache."""
    return 1024 if lines <= 32 else 256 if lines <= 256 else 64


@program
def _outline(book: RayBook) -> ModelOutline:
    table = book.table
    ends, discrete = table.amounts[:, jnp.array([0, -1])].sum(axis=0), all(table.units.discrete)
    return ModelOutline(book.summary, jnp.nan_to_num(table.above[:, 0]), ends, jnp.array(discrete))


@program
def _depth(centre: Centre) -> Array:
    return jnp.clip(-ndtri(jnp.clip(centre.tail, 1e-16, 0.5)), 0.0, 7.0)


@program
def _block(table: QuantileTable, aim: RayAim, reading: Reading, points: Net) -> Array:
    if not isinstance(reading, Kernels):
        return reading.sums(sample(table, aim, *points, None))
    if reading.layout.second != "none":
        return reading.sums(sample(table, aim, *points, reading.amount))
    table, excess = table.capped(reading.top)
    return reading.with_excess(reading.sums(sample(table, aim, *points, reading.amount)), excess)


@program
def mean_changes(others: Array, own: Array, blocks: Array) -> Array:
    return jax.lax.stop_gradient(others - own) / blocks


class RaySource(OutcomeSource):
    def __init__(self, book: RayBook) -> None:
        self.book, self.outline = book, _outline(book)

    def aim(self, centre: Centre | None, squares: bool = False, contrary: bool = False) -> RayAim:
        table, matrix = frozen((self.book.table, self.book.matrix))
        if centre is None:
            aim = aim_at(table, matrix, _USUAL_DEPTH, None, False)
        else:
            # Squares are not cut off as means are, so their far tails need points too.
            aim = aim_at(
                table, matrix, _depth(centre), None if squares else centre.amount, contrary
            )
        return following(aim, self.book.matrix) if is_traced(self.book.matrix) else aim

    def pilot(self, aim: RayAim, amount: Array | None) -> Sample:
        basis, flips = self.nets(1)[0]
        return sample(*frozen((self.book.table, aim)), basis[-1], flips[-1, 0], amount)

    def nets(self, blocks: int) -> list[Net]:
        lines = self.book.table.units.lines
        return [sobol_net(len(lines) - 1 + SPARE_DIMENSIONS, block_length(sum(lines)), blocks)]

    def block(self, aim: RayAim, reading: Reading, points: Sequence[Net]) -> Array:
        return _block(self.book.table, aim, reading, *points)

    def changes(self, aim: RayAim, reading: Reading, nets: Sequence[Net]) -> Array:
        (basis, flips), (book, aim) = nets[0], frozen((self.book, aim))
        share = _CHECKED_SHARE * REPLICATES / 2 ** (len(book.checks.cells) - 1).bit_length()
        few = Net(basis, flips[: max(1, int(share * len(flips)))])

        def over(table: QuantileTable) -> Array:
            return over_blocks(lambda points: _block(table, aim, reading, *points), [few])

        return mean_changes(each(over, book.checks), over(book.table), float(len(few.flips)))
