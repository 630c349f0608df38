"""What a compound line keeps under one layer that has aggregate terms."""

from collections.abc import Iterator
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Condition, as_float_array, is_traced, on_host
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.models.compound import Compound, sum_claims
from jaxrisk.models.reinsurance.layer_hits import most_hits
from jaxrisk.models.reinsurance.layer_mixture import LayerMixture, sums_inside
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.models.totals_within import needs_tabulating

MAX_HITS = 256
_FEWEST_HITS, _HITS_IF_UNKNOWN = 16, 32
# Room for parameters to move before the model needs more terms.
_HEADROOM = 1.15


def is_one_compound(model: Any) -> TypeGuard[Compound]:
    return (
        isinstance(model, Compound)
        and isinstance(model.severity, Severity)
        and not model._batch_shape
        and not needs_tabulating(model)
    )


def _most_hits(line: Compound, treaty: Treaty) -> Any:
    return on_host(most_hits(line, as_float_array(treaty._claim_layer[0])))


def hits_needed(line: Compound, treaty: Treaty) -> int:
    """The `max_hits` that suits the parameters, or a default if they are traced."""
    most = _most_hits(line, treaty)[0]
    if is_traced(most):
        return _HITS_IF_UNKNOWN
    wanted = np.clip(np.nan_to_num(_HEADROOM * most, nan=np.inf), _FEWEST_HITS, 2.0**60)
    return 1 << int(np.ceil(np.log2(wanted)))


class NetOfLayer(Model):
    """The `net` view of `line` under `treaty`, if fewer than `max_hits` claims reach the layer."""

    line: Compound
    treaty: Treaty
    max_hits: int = eqx.field(static=True)

    def _check_shapes(self) -> None:
        if not (is_one_compound(self.line) and isinstance(self.treaty, Treaty)):
            raise ValueError("NetOfLayer: it needs one Compound line of claims, and one Treaty.")
        if not (isinstance(self.max_hits, int) and _FEWEST_HITS <= self.max_hits <= MAX_HITS):
            raise ValueError(
                f"NetOfLayer: max_hits must be a whole number from {_FEWEST_HITS} to {MAX_HITS}, "
                f"but is {self.max_hits!r:.80}."
            )

    def _conditions(self) -> Iterator[Condition]:
        most = _most_hits(self.line, self.treaty)[1]
        yield Condition(
            most < self.max_hits,
            lambda: (
                f"up to {most:.0f} claims may reach the layer, but this net view allows for fewer "
                f"than {self.max_hits}. Take the view from a cover with the largest claim count, "
                "outside jit or a batch, and change its parameters."
            ),
        )

    @property
    def _line_count(self) -> int:
        return 1

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _checks(self) -> int:
        return 1

    def _with_totals(self) -> LayerMixture:
        sums = sums_inside(self.line.severity, self.treaty, self.max_hits)
        return assemble(LayerMixture, self.line, self.treaty, sums, self.max_hits)

    def _claim_sizes(self) -> Iterator[Any]:
        return self._with_totals()._claim_sizes()

    def _log_transform(self, basis: Basis) -> Array:
        return self._with_totals()._log_transform(basis)

    def _sample(self, key: Array, n: int) -> Array:
        count_key, claim_key = jax.random.split(key)
        counts, claim = self.line.count._line_sample(count_key, n), self.line.severity
        (attachment, limit), (deductible, cover) = (
            self.treaty._claim_layer,
            self.treaty._annual_layer,
        )
        # One key gives both sums the same claims.
        layer = Layer(claim, attachment=attachment, limit=limit)  # pyright: ignore[reportArgumentType]
        gross, inside = (sum_claims(law, counts, claim_key) for law in (claim, layer))
        return jnp.maximum(gross - self.treaty.share * jnp.clip(inside - deductible, 0, cover), 0)
