"""One line of a model, seen alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import replace
from jaxrisk.core.piece import Claim


class _MaskedBasis(Basis):
    """A basis of one line, through which only the lines tagged 1 are seen."""

    tags: Array
    inner: Basis

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def fineness(self) -> int:
        return self.inner.fineness

    @property
    def column_count(self) -> int:
        return self.inner.column_count

    def check_index(self) -> np.ndarray:
        return self.inner.check_index()

    def transform(self, claim: Claim) -> Array:
        return self.tags[0] * self.inner.transform(claim)

    def reweighted(self, claim: Claim) -> tuple[Array, Array, Callable[[Array], Array]]:
        points, is_atom, transform = self.inner.reweighted(claim)
        return points, is_atom, lambda weights: self.tags[0] * transform(weights)

    def shared(self, claim: Claim, loadings: Array) -> Array:
        return self.inner.shared(claim, jnp.sum(self.tags * loadings, keepdims=True))

    def tabled(self, total: Any, amounts: Array) -> Array:
        return self.inner.transform(replace(total, values=self.tags @ amounts))

    def split(self, claim: Claim, parts: Callable[[Array], Array]) -> Array:
        raise ValueError(
            "Comonotone lines inside this model cannot be valued one at a time. Put them directly "
            "in a Portfolio, or use a rule that needs no stand-alone capital."
        )


class _Margin(Model):
    model: Model
    keep: Array

    @property
    def _line_count(self) -> int:
        return 1

    def _log_transform(self, basis: Basis) -> Array:
        return self.model._log_transform(_MaskedBasis(self.keep, basis))

    def _sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n) @ self.keep[:, None]


def total_of(model: Model, places: tuple[int, ...]) -> Model:
    """The sum of some of a model's lines, as a model of one line."""
    for positions, build in margins_of(model) if len(places) == 1 else ():
        if places[0] in positions:
            return build(int(np.argmax(positions == places[0])))
    return _Margin(model, jnp.asarray(np.isin(np.arange(model._line_count), places), float))


def margins_of(model: Model) -> list[Margins]:
    """Every line of a model as a model of its own, in groups of like structure."""
    positions = np.arange(model._line_count)
    if own := model._margins():
        return own
    if model._line_count == 1:
        return [Margins(positions, lambda _: model)]
    return [
        Margins(positions, lambda i: _Margin(model, (jnp.asarray(positions) == i).astype(float)))
    ]
