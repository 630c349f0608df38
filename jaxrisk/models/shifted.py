"""A model plus a fixed amount."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import REAL
from jaxrisk.core.margin import margins_of
from jaxrisk.core.model import Lifted, Margins, Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import (
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.distributions.sizes.discrete import Constant


class Shifted(Model):
    """Each line of `model` plus `by`, which may be below zero: `Shifted(losses, -premium)`.

    For a model of several lines, `by` has an amount for each.
    """

    model: Model
    by: Parameter = parameter(REAL, rank=1)

    _takes_signed: ClassVar[bool] = True

    def _check_shapes(self) -> None:
        if not isinstance(self.model, Model):
            hint = " Shift one of its views." if hasattr(self.model, "treaties") else ""
            raise ValueError(f"Shifted: model must be a model, but is {self.model!r:.80}.{hint}")
        count = self._line_count
        if self.by.shape != (count,) and (self.by.shape or count > 1):
            raise ValueError(
                f"Shifted: the model has {count} lines, so by needs an amount for each, but has "
                f"shape {self.by.shape}. For one amount in all, add a Constant line to a Portfolio."
            )

    @property
    def _line_count(self) -> int:
        return self.model._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.model._given_names

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.model._sample_shape

    def _floor(self) -> Any:
        inner, least = self.model._floor(), on_host(self.by).min()
        return least * (least < 0) + (0.0 if inner is None else inner)

    def _lifted(self) -> Lifted:
        model, floors = self.model._lifted()
        return Lifted(model, floors + on_host(self.by))

    def _amounts(self) -> Constant:
        return assemble(Constant, self.by)

    def _claim_sizes(self) -> Iterator[Any]:
        yield from self.model._claim_sizes()
        yield self._amounts()

    def _log_transform(self, basis: Basis) -> Array:
        return self.model._log_transform(basis) + self._amounts()._log_transform(basis)

    def _margins(self) -> list[Margins]:
        def group(positions: np.ndarray, build: Any) -> Margins:
            def alone(i: Any) -> Model:
                by = jnp.asarray(self.by) if is_traced(i) else on_host(self.by)
                return replace(self, model=build(i), by=as_float_array(by.ravel()[positions][i]))

            return Margins(positions, alone)

        return [group(*margins) for margins in margins_of(self.model)]

    def _sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n) + self.by
