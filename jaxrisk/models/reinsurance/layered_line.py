"""One line of claims under a tower with annual terms, valued on the lattice."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Condition, Parameter, is_traced, known, parameter
from jaxrisk.dependence.joint_counts.joint_count import GivenPoints
from jaxrisk.distributions.counts.inversion import likely_range
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Empirical
from jaxrisk.distributions.terms.ramps import Ramped
from jaxrisk.distributions.terms.tower import layers_apart
from jaxrisk.models.compound import Compound
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.reinsurance.descent import Descent
from jaxrisk.models.reinsurance.layers import Layers, Tower, as_tower
from jaxrisk.models.reinsurance.sampled_stage import Placed, SampledStage
from jaxrisk.models.reinsurance.treaty import SIDES, Side, Treaty
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.numerics.elementary import TINY, finite_or
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging, outside_transformations

# Few sizes, so that a change in a parameter seldom makes a new program.
_HIT_SIZES = (16, 24, 32, 48, 64, 96, 128, 192, 256)
_HITS_IF_UNKNOWN = 32
# Under jit, an aggregate limit may be this many limits, beyond any reinstatements.
_FULL_HITS_IF_UNKNOWN = 6
# The share of years with a hit that a new view leaves out, and that any valid one may.
_TAILS = np.array([1e-16, 1e-11])
# The laws of the layers' sums, and those times the lattice's points. Each point takes 500 bytes.
MAX_LAWS, _MOST_POINTS = 1 << 13, 1 << 22


def claim_of(line: Any, position: int) -> Severity | None:
    """The claim size of a compound line, or of one line of joint counts; None for other models."""
    if isinstance(line, Compound) and not line._batch_shape and position == 0:
        claim = line.severity
    elif isinstance(line, MultiCompound) and position in range(line._line_count):
        places, build = next(g for g in line._claim_lines.margins() if position in g.positions)
        claim = build(int(np.argmax(places == position)))
    else:
        return None
    return claim if isinstance(claim, Severity) and not needs_tabulating(claim) else None


class _Points(NamedTuple):
    """The lines' claim transforms, with the engine's own versions of any quadrature."""

    u: Array
    basis: Any

    sum, weighted_sum, stacked = GivenPoints.sum, GivenPoints.weighted_sum, GivenPoints.stacked


def _log_pgf(line: Any, position: int, basis: Basis | None) -> Callable[[Array], Array]:
    """The whole model's log transform, as a function of the one line's claim transform."""
    if isinstance(line, Compound):
        return line.count._log_pgf
    own = np.arange(line._line_count)[:, None] == position
    if basis is None:
        return lambda u: line.counts._log_pgf(GivenPoints(own * u))
    others = line._claim_lines.map(lambda claim, own: claim._transform_less_one(own), basis)

    def at(u: Array) -> Array:
        return line.counts._log_pgf(_Points(jnp.where(own, u, others), basis))  # pyright: ignore[reportArgumentType]

    return lambda u: at(u) if u.ndim == 1 else jax.vmap(at)(u)


@program(static_argnums=2)
def _most_hits(line: Any, tower: Tower, position: int) -> Array:
    """Numbers of claims in the tower that are almost never passed, for each of `_TAILS`."""
    line, tower = stop_gradient((line, tower))
    lowest = jnp.array([treaty._claim_layer[0] for treaty in tower], float).min()
    chance, log_pgf = claim_of(line, position)._sf(lowest), _log_pgf(line, position, None)  # pyright: ignore[reportOptionalMemberAccess]
    rarity = jnp.clip(-jnp.expm1(jnp.real(log_pgf(-chance[None] + 0j)[0])), TINY, 1.0)
    return jax.vmap(lambda tail: likely_range(lambda u: log_pgf(chance * u), tail * rarity)[1])(
        _TAILS
    )


def _full_hits(tower: Tower, side: Side, max_hits: int) -> int:
    if (terms := known(tower)) is not None:
        return int(min(np.nan_to_num(Layers.of(terms, side).full_hits(), nan=1), max_hits))
    return min(max(t.reinstatements or 0 for t in tower) + _FULL_HITS_IF_UNKNOWN, max_hits)


def layered_line(line: Model, tower: Tower, side: Side, position: int = 0) -> Model | None:
    """The view, sized for its parameters; or None if the lattice cannot hold it."""
    stop_losses = len(tower) > 1 and not any(treaty._has_claim_terms for treaty in tower)
    if stop_losses or claim_of(line, position) is None:
        return None
    most = known(_most_hits(line, tower, position))
    hits = _HITS_IF_UNKNOWN if most is None else next((n for n in _HIT_SIZES if n >= most[0]), 0)
    if not hits or len(tower) * hits * _full_hits(tower, side, hits) > MAX_LAWS:
        return None
    return LayeredLine(line, tower[0] if len(tower) == 1 else tower, hits, None, side, position)


class LayeredLine(Model):
    """One `side` of `line` under a treaty or a tower; of joint counts, the line at `position`.

    Fewer than `max_hits` claims reach the tower, and `full_hits` use up any layer's annual terms.
    `share` is what a later quota share leaves.
    """

    line: Any
    treaty: Any
    share: Parameter = parameter(PROBABILITY)
    max_hits: int = eqx.field(static=True, kw_only=True)
    full_hits: int = eqx.field(static=True, kw_only=True)
    side: Side = eqx.field(static=True, kw_only=True)
    position: int = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        line: Model,
        treaty: Any,
        max_hits: int,
        full_hits: int | None = None,
        side: Side = "net",
        position: int = 0,
        share: Any = None,
    ) -> None:
        if share is not None and (np.shape(share) or not isinstance(line, Compound)):
            raise ValueError("LayeredLine: share is one number, for a Compound line.")
        self.share = share
        tower = as_tower(treaty)
        are_treaties = tower and all(isinstance(x, Treaty) for x in tower)
        if claim_of(line, position) is None or not are_treaties or side not in SIDES:
            raise ValueError(
                f"LayeredLine: it needs one line of claims, its treaties and a side in {SIDES}."
            )
        if not (isinstance(max_hits, int) and _HIT_SIZES[0] <= max_hits <= _HIT_SIZES[-1]):
            raise ValueError(
                f"LayeredLine: max_hits must be a whole number from {_HIT_SIZES[0]} to "
                f"{_HIT_SIZES[-1]}, but is {max_hits!r:.80}."
            )
        rows = _full_hits(tower, side, max_hits) if full_hits is None else full_hits
        most = max_hits if len(tower) == 1 else min(max_hits, MAX_LAWS // (len(tower) * max_hits))
        if not (isinstance(rows, int) and 1 <= rows <= most):
            raise ValueError(f"LayeredLine: full_hits must be from 1 to {most}, not {rows!r:.80}.")
        self.line, self.treaty = line, treaty if isinstance(treaty, Treaty) else tower
        self.max_hits, self.full_hits, self.side, self.position = max_hits, rows, side, position

    def _layers(self) -> Layers:
        return Layers.of(as_tower(self.treaty), self.side).scaled(self.share)

    def _claim(self) -> Severity:
        return claim_of(self.line, self.position)  # pyright: ignore[reportReturnType]

    def _conditions(self) -> Iterator[Condition]:
        layers = self._layers()
        yield Condition(layers_apart(layers.low, layers.width), lambda: "the layers overlap.")

    @program
    def _fits(self) -> Array:
        """Whether its sizes hold these parameters. If not, its years are drawn instead."""
        view = stop_gradient(self)
        most = _most_hits(view.line, as_tower(view.treaty), view.position)[1]
        full = (view._layers().full_hits() <= view.full_hits) | (view.full_hits == view.max_hits)
        return ((most <= view.max_hits) & full) | ~view._is_valid()

    @property
    def _is_simulated(self) -> bool:
        if (view := None if is_staging() and is_traced(self) else known(self)) is None:
            return False
        # Inside `jit`, a view that is only closed over can still be tried at once.
        with outside_transformations():
            return not view._fits()

    @property
    def _line_count(self) -> int:
        return self.line._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.line._given_names

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.line._sample_shape

    @property
    def _is_yearly(self) -> bool:
        return True

    @property
    def _checks(self) -> int:
        return 1

    @property
    def _max_size(self) -> int:
        return max(
            2048, _MOST_POINTS // (len(as_tower(self.treaty)) * self.max_hits * self.full_hits)
        )

    def _claim_sizes(self) -> Iterator[Any]:
        """Laws whose atoms add up to the total's, and whose tails are as heavy."""
        layers, claim = self._layers(), self._claim()
        one = layers.of_one_claim()
        yield assemble(Ramped, claim, jnp.asarray(one.knots), jnp.asarray(one.slopes))
        knots, slopes = finite_or(layers.terms.knots), layers.terms.slopes
        spans = jnp.concatenate([knots, finite_or(jnp.stack([layers.low, layers.width], 1))], 1)
        if (atoms := claim._atoms(_HIT_SIZES[-1])) is not None and len(atoms[0]) <= _HIT_SIZES[-1]:
            spans = jnp.concatenate([spans, jnp.tile(atoms[0], (len(spans), 1))], axis=1)
        yield assemble(Empirical, jnp.ravel(slopes[:, :, None] * spans[:, None]))
        if isinstance(self.line, MultiCompound):
            yield from self.line._claim_sizes()

    def _log_transform(self, basis: Basis) -> Array:
        log_pgf = _log_pgf(self.line, self.position, basis)
        descent = Descent(log_pgf, self._claim(), self._layers(), self.max_hits, self.full_hits)
        log = descent.log_transform(basis.select(slice(self.position, self.position + 1)))
        return log + jnp.where(self._fits(), 0.0, jnp.nan)

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        towers = [Placed(as_tower(self.treaty), (self.position,))]
        return SampledStage(towers, self.side, 1.0, self.share).tally(self.line, key, n, request)

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)
