"""The sum of each year's claims."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.models.catastrophe.beta_losses import BetaLosses
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import tally

# Claims are drawn in blocks that fit a processor's cache: fewer for few years, or for wide events.
_FEWEST_CLAIMS, _MOST_CLAIMS, _MOST_AMOUNTS = 64, 1 << 15, 1 << 21
# Each block looks through the years of its run for its claims' owners, so runs are kept short.
_YEARS_A_RUN = 1 << 14


def tally_claims(claim: Model, counts: Array, key: Array, request: Request) -> Tally:
    """For each count, the sums over that many draws of `claim`."""
    n, counts = len(counts), jnp.nan_to_num(counts).astype(int)
    is_listed = request.listed and (not request.tables_only or _is_table(claim))
    slots, each = request.slots if is_listed else 0, Request(request.cuts, in_event=True)
    if n <= _YEARS_A_RUN:
        sums = _run(claim, counts, key, each, slots)
    else:
        runs = jnp.pad(counts, (0, -n % _YEARS_A_RUN)).reshape(-1, _YEARS_A_RUN)
        inputs = runs, jax.random.split(key, len(runs))
        sums = jax.lax.map(lambda run: _run(claim, run[0], run[1], each, slots), inputs)
        sums = sums.reshape(-1, *sums.shape[2:])[:n]
    return Tally.of_events(sums, counts.max() * bool(slots))


def _is_table(claim: Model) -> bool:
    """Whether a draw is an event: a row of a table, or losses to several lines."""
    return claim._line_count > 1 or any(
        isinstance(part, Discrete | BetaLosses) or getattr(part, "_is_finite", False)
        for part in claim._walk()
    )


def _run(claim: Model, counts: Array, key: Array, request: Request, slots: int) -> Array:
    """`sums[year, slot, part, line]`. Without `slots`, every claim goes to slot 0."""
    ends, lines = jnp.cumsum(counts), claim._line_count
    width = max(_FEWEST_CLAIMS, min(4 * len(counts), _MOST_CLAIMS, _MOST_AMOUNTS // lines))

    def add(block: Array, sums: Array) -> Array:
        first = block * width
        ended = jnp.zeros(width, jnp.int32).at[jnp.maximum(ends - first, 0)].add(1, mode="drop")
        year = jnp.cumsum(ended)
        parts = tally(claim, jax.random.fold_in(key, block), width, request).sums
        if not slots:
            return sums.at[year, 0].add(parts, mode="drop")
        number = first + jnp.arange(width) - (ends - counts)[year]
        return sums.at[year, jnp.minimum(1 + number, slots)].add(parts, mode="drop")

    start = jnp.zeros((len(counts), 1 + slots, request.part_count, lines))
    return jax.lax.fori_loop(0, -(-ends[-1] // width), add, start)
