"""Means and covariances of the lines in the tail."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import REAL
from jaxrisk.core.errors import import_optional
from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, is_traced, parameter
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import SMALL_PART, Answer, Focus, PointQuestion
from jaxrisk.methods.lattice.placement.summary import endless_pairs
from jaxrisk.methods.lattice.settings import Lattice, as_lattice, first_size
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.methods.solve import solve, tolerance_for
from jaxrisk.risk.joint.axes import Groups, find_groups
from jaxrisk.risk.joint.moments import each_above as value_each_above
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, reason_for, report, require_model
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task


class TailMoments(Result):
    """The event's `probability`, and the lines' `mean` and `covariance` given it.

    A vector of thresholds adds a leading axis to every array.

    Attributes:
        probability: The chance of the event.
        mean: Each line's mean given it.
        covariance: The lines' covariances given it: inf where one does not exist.
        error: The estimated largest relative error. A covariance is judged against the product of
            the two standard deviations.
        ok: Whether `error` is within `rtol`.
        names: The lines' names.
        method: The name of the method that gave the result.
    """

    probability: Array
    mean: Array
    covariance: Array
    error: Array
    ok: Array
    _errors: Array
    names: tuple[str, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    _rtol: float = eqx.field(static=True)

    @property
    def correlation(self) -> Array:
        """The lines' correlations given the event."""
        deviation = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return self.covariance / (deviation[..., None] * deviation[..., None, :])

    @property
    def note(self) -> str:
        """Why the result is not `ok`, or nothing."""
        return "" if np.all(self.ok) else f"{reason_for(self._errors, 0.0).capitalize()}."

    def to_pandas(self) -> Any:
        """A row for each line: its mean, then its covariance with every line."""
        pandas, count = import_optional("pandas", "tables"), len(self.names)
        index = pandas.Index(self.names, name="line")
        if np.ndim(self.probability):
            cases = pandas.RangeIndex(np.size(self.probability), name="case")
            index = pandas.MultiIndex.from_product([cases, index])
        values = np.column_stack([np.ravel(self.mean), np.reshape(self.covariance, (-1, count))])
        columns = ["mean", *(f"covariance[{name}]" for name in self.names)]
        return pandas.DataFrame(values, index=index, columns=columns)

    def _table(self) -> Table:
        count, shown = len(self.names), self.names[:8]
        means, matrix = np.ravel(self.mean), np.reshape(self.covariance, (-1, count))
        rows = [
            [self.names[i % count], number(mean), *map(number, row[: len(shown)])]
            for i, (mean, row) in enumerate(zip(means, matrix, strict=True))
        ]
        chances = ", ".join(map(number, np.ravel(self.probability)[:6]))
        footer = f"{accuracy(self.error, self.ok, self._rtol, self.method)} {self.note}".rstrip()
        return (
            f"Means and covariances in a tail of probability {chances}",
            ["line", "mean", *shown],
            rows,
            footer,
        )


class _Covariances(PointQuestion):
    threshold: Parameter = parameter(REAL)

    @property
    def layout(self) -> Rows:
        return Rows(second="pairs")

    def needed_moment(self) -> Any:
        return 2.0

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        pairs = jnp.diag(heavy) | meanless | meanless[:, None]
        return jnp.array(False), jnp.append(meanless, pairs)

    @property
    def takes_signed(self) -> bool:
        return True

    @property
    def reads_amount(self) -> bool:
        return True

    def focus(self) -> Focus:
        return Focus(0.5, self.threshold)

    def read(self, law: Law) -> Answer:
        above = law.above(self.threshold)
        products = above.cross.reshape(len(above.lines), -1)
        return self.finish(above.probability, above.lines, products)

    def finish(self, chance: Array, sums: Array, products: Array) -> Answer:
        divisor = jnp.where(chance > 0, chance, jnp.nan)
        mean = sums / divisor
        covariance = (products + products.T) / (2 * divisor) - mean * mean[:, None]
        size = jnp.abs(mean) + SMALL_PART * jnp.abs(mean).sum()
        deviation = jnp.sqrt(jnp.abs(jnp.diag(covariance))) + 1e-3 * size
        floor = jnp.append(
            SMALL_PART * jnp.abs(mean).sum() + 0 * mean, deviation * deviation[:, None]
        )
        return Answer(
            chance, jnp.append(mean, covariance), jax.lax.stop_gradient(floor), self.threshold
        )

    def stair_error(self, law: Law, at: Array, stair: Array) -> Array:
        hazard = jnp.abs(law.density_rows(at)[0] / law.rows_above(at)[0])
        return jnp.where(at > 0, stair * jnp.maximum(hazard, 1 / at), 0.0)


@program(static_argnums=(3, 4))
def _fields(estimate: Estimate, endless: Any, rtol: float, count: int, shape: Any) -> list[Array]:
    mean, covariance = jnp.split(estimate.parts, [count], axis=1)
    covariance, meanless = covariance.reshape(-1, count, count), jnp.isinf(mean)
    if endless is not None:
        undefined = (meanless[:, None] | meanless[..., None]) & ~np.eye(count, dtype=bool)
        covariance = jnp.where(undefined, jnp.nan, jnp.where(endless, jnp.inf, covariance))
    error = estimate.error
    fields = estimate.total, mean, covariance, error, error <= rtol, estimate.errors
    return [x.reshape(shape + x.shape[1:]) for x in fields]


def _result(
    model: Model, estimate: Estimate, groups: Groups, rtol: float, shape: Any, method: str
) -> TailMoments:
    count, endless = len(groups.names), None
    if count > 1 and (is_traced(estimate.parts) or np.isinf(np.asarray(estimate.parts)).any()):
        own = tabulate_totals(jax.lax.stop_gradient(pack(model)), first_size(rtol), rtol)[0]
        endless = groups.tags.T @ endless_pairs(own) @ groups.tags > 0
    fields = _fields(estimate, endless, rtol, count, shape)
    return TailMoments(*fields, groups.names, method, rtol)  # pyright: ignore


@task("valuing")
def tail_moments(
    model: Model,
    *,
    above: ArrayLike | None = None,
    each_above: Any = None,
    lines: Any = None,
    rtol: float | None = None,
    lattice: Lattice | int | None = None,
) -> TailMoments:
    """Moments given `S > above`, or given that every line passes its entry of `each_above`.

    The second gives the MTCE and MTCOV of Jiang and Ren (2022).

    Args:
        model: A book of lines.
        above: A threshold for the total, or a vector of them.
        each_above: A threshold for each of up to four lines, in order or as a dict by line.
        lines: With `each_above`, the lines or groups to take, as in `joint`.
        rtol: The relative error allowed. The default is `allocate`'s.
        lattice: A number of points or a `Lattice`. With `each_above`, the size of each axis.

    Returns:
        `TailMoments`: the event's `probability`, and the lines' `mean` and `covariance` given it.

    Example:
        >>> tail = rk.tail_moments(rk.Gamma([1, 1], scale=[1, 1]), above=3)
        >>> print(f"{tail.probability:.4f}", tail.mean.round(3))
        0.1991 [2.125 2.125]
    """
    require_model(model)
    rtol = tolerance_for(model, rtol)
    if (above is None) == (each_above is None):
        raise ValueError("Give either above=, for the total, or each_above=, for every line.")
    if above is not None:
        if lines is not None:
            raise ValueError("lines= goes with each_above=. With above=, every line is given.")
        question, count = _Covariances(above), model._line_count
        solution = solve(model, question, rtol, as_lattice(lattice))
        estimate = solution.estimate
        report(estimate.errors, rtol, model, question)
        groups = Groups([(line,) for line in range(count)], model.names, count)
        return _result(model, estimate, groups, rtol, question._batch_shape, solution.method)
    if isinstance(each_above, Mapping):
        lines, each_above = list(each_above), list(each_above.values())
    groups, thresholds = find_groups(model, lines), checked_argument("each_above", each_above, REAL)
    if thresholds.shape != (len(groups.names),):
        raise ValueError(
            f"each_above needs a threshold for each of the {len(groups.names)} lines, "
            f"but has shape {thresholds.shape}."
        )
    size = lattice.size if isinstance(lattice, Lattice) and lattice.step is None else lattice
    estimate = value_each_above(model, groups, thresholds, _Covariances(0.0), rtol, size)  # pyright: ignore
    report(estimate.errors, rtol, model)
    return _result(model, estimate, groups, rtol, (), "joint lattice")
