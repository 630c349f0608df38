"""A view of treaties that no transform gives, and that the engine therefore simulates."""

from collections.abc import Iterator
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.model import Model, Outcomes
from jaxrisk.core.parameters import Parameter, is_traced, known, parameter
from jaxrisk.models.reinsurance.cession import has_counts, require_claims
from jaxrisk.models.reinsurance.layers import Layers, Tower, as_tower
from jaxrisk.models.reinsurance.sampled_stage import SampledStage, placed
from jaxrisk.models.reinsurance.simulation import Parts, claims_a_year, simulate
from jaxrisk.models.reinsurance.treaty import SIDES, Side, Treaty
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.runtime.program import program

# A run of years holds about this many claims and this many sums, within these numbers of years.
_CLAIMS_A_RUN, _SUMS_A_RUN = 1 << 22, 1 << 23
_FEWEST_YEARS, _MOST_YEARS, _YEARS_IF_UNKNOWN = 1 << 10, 1 << 16, 1 << 14
MAX_CLAIMS_A_YEAR, MAX_SIMULATED_SUMS = 100_000, 1 << 14


@jax.custom_jvp
def _without_derivative(x: Array) -> Array:
    """Zero, with a derivative of NaN: a simulation's own would leave out the counts."""
    return jnp.zeros(())


_without_derivative.defjvp(lambda x, dx: (jnp.zeros(()), jnp.sum(dx[0] * jnp.nan)))


# Each treaty's line, or the lines that share it. Empty if every treaty covers them all.
Covered = tuple[int | tuple[int, ...], ...]


def _as_covered(lines: Any) -> Covered:
    return tuple(tuple(own) if isinstance(own, list) else own for own in lines)


def parts_for(tower: Tower, lines: Covered, count: int, layers: Layers) -> Parts:
    covers = np.array(
        [np.isin(np.arange(count), own) for own in lines or [range(count)] * len(tower)]
    )
    per_event = covers[[bool(treaty.per_event) for treaty in tower]].any(axis=0)
    return Parts(layers.low, layers.width, jnp.asarray(covers, float), per_event)


class SimulatedView(Model):
    """One `side` of `model` under treaties, which cover all its lines or each its own `lines`.

    `share` is what a later quota share leaves.
    """

    model: Model
    treaties: Any = eqx.field(converter=as_tower)
    side: Side = eqx.field(static=True, default="net")
    lines: Covered = eqx.field(static=True, default=(), converter=_as_covered)
    share: Parameter = parameter(PROBABILITY, default=None)

    def _check_shapes(self) -> None:
        valid = isinstance(self.model, Model) and self.side in SIDES and self.treaties
        if not (valid and all(isinstance(treaty, Treaty) for treaty in self.treaties)):
            raise ValueError(f"SimulatedView: it needs a model, treaties and a side in {SIDES}.")
        places = range(self._line_count)
        if len(self.lines) not in (0, len(self.treaties)) or any(
            k not in places
            for own in self.lines
            for k in (own if isinstance(own, tuple) else [own])
        ):
            raise ValueError("SimulatedView: lines must give the position of each treaty's line.")
        if self._line_count * (1 + len(self.treaties)) > MAX_SIMULATED_SUMS:
            raise ValueError(
                f"These treaties need a simulation, and {self._line_count:,} lines in "
                f"{len(self.treaties)} layers pass its limit of {MAX_SIMULATED_SUMS:,} sums a year."
            )
        if np.shape(self.share):
            raise ValueError("SimulatedView: share must be one number.")
        if not self.lines and any(treaty._has_claim_terms for treaty in self.treaties):
            require_claims(self.model, any(treaty.per_event for treaty in self.treaties))

    @property
    def _line_count(self) -> int:
        return self.model._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.model._given_names

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.model._sample_shape

    @property
    def _is_yearly(self) -> bool:
        """Whether the claims are lost in their sums, so that no per-claim treaty can follow."""
        return has_counts(self.model)

    @property
    def _is_simulated(self) -> bool:
        return True

    @property
    def _remark(self) -> str:
        return "The lines under treaties are simulated, and the error includes that of sampling."

    def _claim_sizes(self) -> Iterator[Any]:
        return self.model._claim_sizes()

    def _log_transform(self, basis: Basis) -> NoReturn:
        raise ValueError(
            "The lines under these treaties are simulated, so only their total and its allocations "
            "can be valued. For anything else, put the view's `sample` in a YearTable."
        )

    def _run_length(self) -> int:
        """The years in one run."""
        model = known(self.model)
        years = _YEARS_IF_UNKNOWN if model is None else _MOST_YEARS
        claims = 1.0 if model is None else np.nan_to_num(claims_a_year(model), nan=1.0)
        if claims > MAX_CLAIMS_A_YEAR:
            raise ValueError(
                f"These treaties need a simulation, and {claims:,.0f} claims a year pass its limit "
                f"of {MAX_CLAIMS_A_YEAR:,}. Give the small claims an uncovered line."
            )
        sums = self._line_count * (1 + len(self.treaties))
        years = min(years, _CLAIMS_A_RUN / max(claims, 1), _SUMS_A_RUN / sums)
        return 1 << int(np.log2(max(years, _FEWEST_YEARS)))

    def _is_endless(self) -> Array:
        """Whether the side takes a part of a large claim that has no bound."""
        layers = Layers.of(self.treaties, self.side)
        slopes = jax.vmap(lambda terms: terms.last[1])(jax.tree.map(jnp.asarray, layers.terms))
        changes = jnp.where(layers.width == np.inf, slopes - layers.kept, 0.0)
        own = changes @ parts_for(self.treaties, self.lines, self._line_count, layers).covers
        return (layers.kept + own > 1e-12).any()

    def _run(self, seed: Any, years: int) -> Outcomes:
        """Weighted years. They have derivatives in the treaties' terms, and in nothing else."""
        return _run(self, seed, years, is_traced(self.treaties))

    def _years(self, key: Array, n: int, weighted: bool, slopes: bool) -> Outcomes:
        layers, count = Layers.of(self.treaties, self.side).scaled(self.share), len(self.treaties)
        parts = parts_for(self.treaties, self.lines, self._line_count, stop_gradient(layers))
        sums, weights = simulate(
            stop_gradient(self.model), parts._replace(slopes=slopes), key, n, weighted
        )
        sums = sums.swapaxes(0, 1)
        inside = sums[1 : 1 + count]
        if slopes:
            terms = finite_or(jnp.stack([layers.low, layers.width]))
            moves = (terms - stop_gradient(terms))[..., None, None]
            inside += jnp.sum(moves * sums[1 + count :].reshape(2, *inside.shape), axis=0)
        unknown = sum(map(_without_derivative, jax.tree.leaves(self.model)))
        valid = jnp.where(self._is_valid(), 1.0, jnp.nan)
        return Outcomes(layers.settle(sums[0], inside) * valid + unknown, weights)

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        towers = placed(self.treaties, self.lines, self._line_count)
        stage = SampledStage(towers, self.side, float(self.side != "ceded"), self.share)
        return stage.tally(self.model, key, n, request)

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n) * jnp.where(self._is_valid(), 1.0, jnp.nan)


@program(static_argnums=(2, 3))
def _run(view: SimulatedView, seed: Any, years: int, slopes: bool) -> Outcomes:
    return view._years(jax.random.key(seed), years, weighted=True, slopes=slopes)
