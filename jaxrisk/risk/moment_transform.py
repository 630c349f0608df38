"""Moment transforms of a whole model (Jiang and Ren 2022, Definition 2.2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import REAL
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.settings import Lattice, as_lattice
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.line_names import LineFinder
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.readings import Kind, Reading
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Table, require_model
from jaxrisk.risk.tail_moments import TailMoments, tail_moments
from jaxrisk.risk.total_law import TotalLaw
from jaxrisk.runtime.tiers import task


class TransformedModel(TotalLaw):
    """A model's law weighted by one line, or by the product of two, and divided by `moment`.

    `cdf`, `sf`, `pmf` and `pdf` describe the total under that law, and `joint_sf` the lines.
    Each checks its own result.

    Attributes:
        moment: The mean of the weight.
        error: The estimated relative error of `moment`.
        ok: Whether that is within `rtol`.
        note: Why it is not, and how the model was valued if that was unusual.
        method: The name of the method that gave `moment`.
    """

    moment: Array
    _source: Allocation | TailMoments
    _places: tuple[int, ...] = eqx.field(static=True)

    @property
    def error(self) -> Array:
        return self._source.error

    @property
    def ok(self) -> Array:
        return self._source.ok

    @property
    def note(self) -> str:
        return self._source.note

    @property
    def method(self) -> str:
        return self._source.method

    def _reading(self, amount: Any, kind: Kind) -> Reading:
        if len(self._places) == 1:
            return Reading(amount, float(kind), 2 + self._places[0], Rows())
        count, (first, second) = self._model._line_count, self._places
        row = 3 + count + first * count + second
        return Reading(amount, float(kind), row, Rows(second="pairs"))

    def joint_sf(self, x: ArrayLike) -> Array:
        """`P(X_1 > x_1, X_2 > x_2, ...)` at one point, for a model of up to four lines."""
        thresholds = checked_argument("x", x, REAL)
        tail = tail_moments(self._model, each_above=thresholds, rtol=self._rtol)
        return tail.probability * _raw_moment(tail, self._places) / self.moment

    def _table(self) -> Table:
        weight = " * ".join(self.names[place] for place in self._places)
        return "Moment transform", ["weight", "moment"], [[weight, number(float(self.moment))]], ""


def _raw_moment(tail: TailMoments, places: tuple[int, ...]) -> Array:
    product = tail.mean[np.array(places)].prod()
    return product if len(places) == 1 else product + tail.covariance[places]


@task("valuing")
def moment_transform(
    model: Model, *lines: int | str, rtol: float | None = None, lattice: Lattice | int | None = None
) -> TransformedModel:
    """The model weighted by a line, or by the product of two (Jiang and Ren 2022).

    With one line k, the new law is `x_k dF(x) / E[X_k]`.

    Args:
        model: A book of lines.
        *lines: One line or two, by name or position. Name one twice for second order.
        rtol: The relative error allowed. The default is `allocate`'s.
        lattice: A number of points or a `Lattice`, to be used as it is.

    Returns:
        A `TransformedModel`, with the total's `cdf`, `sf`, `pmf` and `pdf` under the new law.

    Example:
        >>> weighted = rk.moment_transform(rk.Gamma([1, 1], scale=[1, 1]), 0)
        >>> print(f"{weighted.sf(3):.4f}")
        0.4232
    """
    require_model(model)
    if len(lines) not in (1, 2):
        raise ValueError(f"Name one line or two, not {len(lines)}.")
    places, rtol = tuple(map(LineFinder(model.names).one, lines)), tolerance_for(model, rtol)
    if len(places) == 1:
        source = allocate(model, Mean(), rtol=rtol)
        moment = source.by_line[places[0]]
    else:
        moment = _raw_moment(source := tail_moments(model, above=-1.0, rtol=rtol), places)
    usable = (moment > 0) & jnp.isfinite(moment)
    if not is_traced(jax.lax.stop_gradient(moment)) and not usable:
        raise ValueError(
            f"There is no such transform, since the moment is {jax.lax.stop_gradient(moment)}."
        )
    return TransformedModel(
        model, as_lattice(lattice), rtol, jnp.where(usable, moment, jnp.nan), source, places
    )
