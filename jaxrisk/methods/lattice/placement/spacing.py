"""The spacing of a model's atoms: a step that divides them, and the stairs they make."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.methods.lattice.transform.moments import log_transform
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

# Stairs are looked for at the periods of so many of the likeliest atoms.
_PROBES = 7
# The atoms taken from a count law, which has no last one.
_CAPACITY = 1024
# A region with the cells that are kept past its end, in widths.
_WITH_MARGIN = 1.1


class AtomSpacing(NamedTuple):
    """`unit` divides every atom, or is 0. The cdf has stairs `periods` wide, of weight `stairs`.

    `on_unit` says that the total is always a whole multiple of the unit.
    """

    unit: Array
    on_unit: Array
    periods: Array
    stairs: Array

    def hidden_stair(self, step: Any) -> Array:
        """How far stairs too fine for the lattice to see can move a quantile."""
        return jnp.max(jnp.where(self.periods < 8 * step, self.stairs * self.periods / 2, 0.0))


def _atoms(claim: Any) -> tuple[Array, Array] | None:
    found = jax.vmap(lambda line: line._atoms(_CAPACITY))(claim._broadcast(claim._line_count))
    return None if found is None else (found[0].ravel(), found[1].ravel())


def may_have_atoms(model: Model) -> bool:
    return any(
        needs_tabulating(claim) or jax.eval_shape(_atoms, claim) is not None
        for claim in model._claim_sizes()
    )


def is_discrete(model: Model) -> bool:
    """Whether no claim size has a continuous part, whatever its parameters."""
    continuous = []

    def note(claim: Any) -> None:
        stack = claim._broadcast(claim._line_count)
        continuous.append(bool(jax.tree.map(lambda x: x[0], stack)._pieces()))

    for claim in model._claim_sizes():
        jax.eval_shape(note, claim)
    return bool(continuous) and not any(continuous)


def common_unit(values: Array) -> Array:
    """Euclid's algorithm on all the positive values at once. 0 if they share no useful unit."""
    largest = values.max()

    def smallest_remainder(unit: Array) -> Array:
        remainder = jnp.abs(values - unit * jnp.round(values / unit))
        return jnp.where(remainder > 1e-9 * largest, remainder, jnp.inf).min()

    def reduce(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[1], smallest_remainder(state[1])

    first = jnp.where(values > 0, values, jnp.inf).min()
    unit, left = jax.lax.while_loop(
        lambda s: jnp.isfinite(s[1]) & (s[0] > 1e-7 * largest), reduce, (largest, first)
    )
    return jnp.where(jnp.isinf(left) & (unit > 0), first / jnp.round(first / unit), 0.0)


class _ProbeColumns(Columns):
    """The characteristic function of the atoms at given periods, the mass kept and that at 0."""

    pools = True

    periods: Array
    end: Array

    @property
    def size(self) -> int:
        return 64

    @property
    def count(self) -> int:
        return len(self.periods) + 2

    def grid(self, scale: Any) -> Grid:
        return Grid(self.end / scale, self.end / scale, 1, 2)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        total = jnp.zeros(len(self.periods), complex)
        for panel in masses.panels:
            if panel.atomic:
                turns = panel.position[0, :, None] * self.end / self.periods
                total += panel.mass[0] @ jnp.exp(2j * jnp.pi * (turns % 1))
        return jnp.append(total + masses.at_zero, jnp.array([masses.below, masses.at_zero]))


@program
def find_spacing(model: Model, width: Array) -> AtomSpacing:
    """Only the atoms that a region of this width can hold count."""
    end = _WITH_MARGIN * width
    found = [atoms for claim in model._claim_sizes() if (atoms := _atoms(claim)) is not None]
    values, masses = (jnp.concatenate([jnp.zeros(_PROBES), *(a[i] for a in found)]) for i in (0, 1))
    values = jnp.where((masses > 0) & (values <= end), values, 0.0)
    unit = common_unit(values)
    _, likeliest = jax.lax.top_k(jnp.where(values > 0, masses, 0.0), _PROBES)
    periods = jnp.append(values[likeliest], unit)
    transform = jnp.exp(
        log_transform(model, _ProbeColumns(jnp.where(periods > 0, periods, 1), end))
    )
    probes, (kept, zero) = transform[:-2], transform[-2:]
    # Some claims may never reach the total, and then a longer period can serve as the unit.
    whole = jnp.where(jnp.abs(probes - kept) < 1e-13 * jnp.abs(kept - zero), periods, 0.0).max()
    on_unit = (whole > 0) | (unit > 0) & (jnp.abs(probes[-1] - kept) < 1e-9 * jnp.abs(kept - zero))
    return AtomSpacing(jnp.maximum(whole, unit), on_unit, periods, jnp.abs(probes - zero))
