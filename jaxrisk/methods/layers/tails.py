"""The survival function of a layer's yearly sum, in several versions from one FFT.

Each claim's mass goes to its two nearest points so as to keep its mean, which makes the lattice's
tail sums the means of the survival function over its cells. Atoms on the lattice stay whole. The
years that have no other claims are compounded apart, so that their stairs are not smoothed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.distributions.counts.count import Count
from jaxrisk.methods.lattice.placement.spacing import common_unit
from jaxrisk.methods.layers.claims import LayerClaims
from jaxrisk.runtime.program import program

# The versions' steps, in those of the finest. The last has a table of half as many amounts.
STRIDES = np.array([1, 2, 4, 1])
# An amount this close to a point, in steps, is on it.
ON_POINT = 1e-6
# Over the whole FFT, of which half is read: wrap-around falls by e^-16, and round-off rises by e^8.
_TILT = 16.0
_ROUND_OFF = 1e-15
# The log of the share of years with a claim that may pass the end of the lattice.
_LOG_NEGLIGIBLE = -30.0
# The tilts of Chernoff's bound, times the layer's width.
_TILTS = np.geomspace(1e-3, 1e6, 46)
# The square of this power of e is still a float.
_MOST_POWER = 300.0
# Reading an amount needs two cells above it in the coarsest version.
_SPARE_CELLS = 16

# Like lines: their counts, or None for one claim each, and their claims.
Group = tuple[Count | None, LayerClaims]


class Tails(NamedTuple):
    """For each cell, the mean chance of passing it.

    `versions` are for all years. `atomic` is for those whose claims are all atoms, and `stairs`
    for those whose atoms are all on the lattice. `held` is `stairs` without the derivatives of the
    atoms' places, and `smooth` is the chance of any other year. `doubt` bounds round-off and what
    lies past the last cell.
    """

    step: Array
    versions: Array
    atomic: Array
    stairs: Array
    held: Array
    smooth: Array
    doubt: Array
    claims: Array


def _log_transform(groups: list[Group], of_claim: Callable[[LayerClaims], Array]) -> Array:
    """The lines' sum, given the transform less one of a claim."""

    def of_line(line: Group) -> Array:
        count, less_one = line[0], of_claim(line[1])
        return (
            log1p(less_one)
            if count is None
            else count._log_pgf(less_one.ravel()).reshape(less_one.shape)
        )

    def of_group(count: Count | None, claims: LayerClaims) -> Array:
        lines = len(claims.offset)
        group = count and count._broadcast(lines), claims
        first, rest = (jax.tree.map(lambda x, i=i: x[i], group) for i in (0, slice(1, None)))
        if lines == 1:
            return of_line(first)
        return jax.lax.scan(
            lambda total, line: (total + of_line(line), None), of_line(first), rest
        )[0]

    return sum((of_group(*group) for group in groups[1:]), of_group(*groups[0]))


def _reach(groups: list[Group], top: Array) -> Array:
    """An amount that the sum almost never passes, by Chernoff's bound."""

    def tilted(claims: LayerClaims) -> Array:
        powers, above = _TILTS[:, None] * (claims.amounts[::4] / top), claims.above[:-1:4]
        less_one = jnp.diff(jnp.expm1(jnp.minimum(powers, _MOST_POWER))) @ above
        # A tilt that was cut short gives no bound.
        is_cut = ((powers[:, 1:] > _MOST_POWER) & (above > 0)).any(axis=1)
        return jnp.append(jnp.where(is_cut, jnp.nan, less_one), -above[0]) + 0j

    logs = _log_transform(groups, tilted)
    tilts, any_claim = jnp.real(logs[:-1]), -jnp.expm1(jnp.real(logs[-1]))
    bounds = (tilts - _LOG_NEGLIGIBLE - jnp.log(jnp.maximum(any_claim, 1e-100))) * top / _TILTS
    return jnp.where((tilts >= 0) & (jnp.imag(logs[:-1]) == 0), bounds, jnp.inf).min()


def _step(groups: list[Group], top: Array, reach: Array, cells: int) -> Array:
    """The finest step whose coarsest version divides all the atoms, or else the top."""
    places = [jnp.where((x.masses > 0) & (x.places <= reach), x.places, 0.0) for _, x in groups]
    unit = common_unit(jnp.concatenate([x.ravel() for x in places]))
    least = STRIDES.max() * reach / (cells - _SPARE_CELLS)
    unit = jnp.where(unit >= least, unit, jnp.maximum(top, least))
    return unit / jnp.floor(unit / least) / STRIDES.max()


def _cell_means(claims: LayerClaims, step: Array, cells: int) -> tuple[Array, Array]:
    """The claim's survival function for each row of `Tails`, and the mass that it leaves out."""
    points, place = step * np.arange(cells + 1), jnp.minimum(claims.places / step, cells)
    # An atom on a point counts as below it, which picks the derivative as an attachment rises.
    cell = jnp.maximum(jnp.ceil(stop_gradient(place) - ON_POINT) - 1, 0).astype(int)
    is_whole = (place > ON_POINT) & (jnp.abs((place + 2) % STRIDES.max() - 2) < ON_POINT)
    whole = jnp.where(is_whole, claims.masses, 0.0)

    def spread(masses: Array, share: Array) -> Array:
        passing = jax.lax.cumsum(jnp.zeros(cells + 1).at[cell].add(masses), reverse=True)
        return passing[1:].at[cell].add(masses * share)

    shares = jnp.stack([place - cell, place - cell, stop_gradient(place - cell)])
    atoms = jax.vmap(spread)(jnp.stack([claims.masses, whole, whole]), shares)
    fine, rough = (atoms[0] - jnp.diff(claims.excess(points, stride)) / step for stride in (1, 2))
    coarse = [jnp.pad(fine.reshape(-1, k).mean(1), (0, cells - cells // k)) for k in STRIDES[1:3]]
    off_lattice = (claims.masses - whole).sum()
    left_out = claims.smooth[0] * np.array([0, 0, 0, 0, 1, 1, 1]) + off_lattice * (np.arange(7) > 4)
    return jnp.concatenate([jnp.stack([fine, *coarse, rough]), atoms]), left_out


def _mean_claims(count: Count | None, claims: LayerClaims) -> Array:
    chances = claims.above[:, 0]
    return (chances if count is None else chances * count.mean()).sum()


@program(static_argnums=3)
def compound(groups: list[Group], top: Array, end: Array, cells: int) -> Tails:
    """On a lattice that reaches `end`, or as far as the sum does."""
    fixed, held_top, end = stop_gradient((groups, top, end))
    reach = jnp.minimum(_reach(fixed, held_top), end)
    # The lattice stretches with the layer, so that a full hit stays on its point.
    step = _step(fixed, held_top, reach, cells) * (top / held_top)
    growth = np.exp(_TILT / 2 * np.arange(cells) / cells)
    z_less_one = np.expm1(-(_TILT + 2j * np.pi * np.arange(cells + 1)) / (2 * cells))

    def of_claim(claims: LayerClaims) -> Array:
        means, left_out = _cell_means(claims, step, cells)
        transform = z_less_one * jnp.fft.rfft(means / growth, 2 * cells)
        return jnp.pad(transform, ((0, 0), (0, 1))) - left_out[:, None]

    less_one = expm1(_log_transform(groups, of_claim))
    tails = jnp.fft.irfft((less_one[:, :-1] - less_one[:, -1:]) / z_less_one)[:, :cells] * growth
    past_end = jnp.where(reach < end, jnp.abs(tails[0, -1]), 0.0)
    doubt = stop_gradient(_ROUND_OFF * tails[0, 0] * growth + past_end)
    claims = jnp.asarray(sum(_mean_claims(*group) for group in groups))
    (atomic, stairs, held), smooth = tails[4:], -jnp.real(less_one[-1, -1])
    return Tails(step, tails[:4], atomic, stairs, held, smooth, doubt, claims)
