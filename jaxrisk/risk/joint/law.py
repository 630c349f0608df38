"""The joint law of a few lines."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.errors import import_optional
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.engine.estimate import CAUSES, INVALID, LATTICE, version_errors
from jaxrisk.methods.lattice.read.joint_table import (
    Extents,
    contract,
    dense_reading,
    each_version,
    finest_axes,
    joint_tails,
    reading,
    usable_cells,
)
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.lattice.transform.joint_basis import Axes
from jaxrisk.methods.solve import is_concrete
from jaxrisk.models.line_names import LineFinder
from jaxrisk.risk.joint.axes import JointPlacement, find_groups, place, sizes_to_try
from jaxrisk.risk.readings import checked_points
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, reason_for, require_model, warn
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

_DEFAULT_LEVEL = 0.999


class Joint(Result):
    """A joint law on a lattice. Points `x` have the axes on their last axis.

    Attributes:
        probabilities: Entry `[i, j, ...]` is the mass of the cell centred on `points[0][i]`,
            `points[1][j]` and so on; for lines that lie on a lattice, the mass at that point. Mass
            past the last cells is left out.
        error: The estimated largest absolute error of `cdf` and `sf`.
        ok: Whether `error` is within `atol`.
        names: The axes' names.
    """

    probabilities: Array
    error: Array
    ok: Array
    _errors: Array
    _tails: Array
    _axes: Axes
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def points(self) -> tuple[Array, ...]:
        """The centres of each axis's cells."""
        cells = np.arange(len(self.probabilities))
        return tuple((shift + cells) * step for shift, step in zip(*self._axes[:2], strict=True))

    @property
    def step(self) -> Array:
        """The width of each axis's cells."""
        return self._axes.step

    @property
    def method(self) -> str:
        """The name of the one method that gives joint laws."""
        return "joint lattice"

    @property
    def note(self) -> str:
        """Why the result is not `ok`, or nothing."""
        return "" if self.ok else f"{reason_for(self._errors, 0.0).capitalize()}."

    def _between(self, x: ArrayLike, bounds: Any) -> Array:
        points = checked_points("x", x)
        if points.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"The last axis of x must run over the {len(self.names)} lines, but x has shape "
                f"{points.shape}."
            )
        low, high = (ends.reshape(-1, len(self.names)) for ends in bounds(jnp.asarray(points)))
        values = _boxes(self._tails, self._axes, low, high).reshape(points.shape[:-1])
        if not is_traced(values) and np.isnan(values).any():
            tops = ", ".join(number(float(axis[-1])) for axis in self.points)
            raise ValueError(
                f"x lies past the lattice, which ends at {tops}. Pass a larger upper=."
            )
        return values

    def cdf(self, x: ArrayLike) -> Array:
        """`P(X_1 <= x_1, X_2 <= x_2, ...)`. An entry of inf leaves that line free."""
        return self._between(x, lambda x: (jnp.full_like(x, -1), x))

    def sf(self, x: ArrayLike) -> Array:
        """`P(X_1 > x_1, X_2 > x_2, ...)`. A negative entry leaves that line free."""
        return self._between(x, lambda x: (x, jnp.full_like(x, jnp.inf)))

    def pmf(self, x: ArrayLike) -> Array:
        """The mass of the cell that holds x. For lines on a lattice, `P(X = x)`."""

        def cell(x: Array) -> tuple[Array, Array]:
            centre = jnp.round(x / self.step)
            missed = self._axes.exact & (jnp.abs(x / self.step - centre) > 1e-9)
            return (centre - 0.5 + missed) * self.step, (centre + 0.5) * self.step

        return self._between(x, cell)

    def margin(self, line: int | str) -> Array:
        """One line's mass in each of its cells, whatever the others do."""
        axis = LineFinder(self.names).one(line)
        own = np.arange(len(self.names)) == axis
        centres = self.points[axis][:, None]
        low, high = centres - self.step[axis] / 2, centres + self.step[axis] / 2
        return _boxes(
            self._tails, self._axes, jnp.where(own, low, -1), jnp.where(own, high, jnp.inf)
        )

    def to_pandas(self) -> Any:
        """The probabilities, indexed by every line's amount."""
        pandas = import_optional("pandas", "tables")
        index = pandas.MultiIndex.from_product(map(np.asarray, self.points), names=self.names)
        return pandas.DataFrame({"probability": np.ravel(self.probabilities)}, index=index)

    def _table(self) -> Table:
        rows = [
            [name, *(number(float(x)) for x in (axis[0], axis[-1], step)), str(len(axis))]
            for name, axis, step in zip(self.names, self.points, self.step, strict=True)
        ]
        footer = (
            f"The cells hold {float(self.probabilities.sum()):.6f} of the mass. Estimated absolute "
            f"error {float(self.error):.1e}: {'ok' if self.ok else 'NOT ok'}. {self.note}"
        )
        return "Joint law", ["line", "from", "to", "step", "points"], rows, footer.rstrip()


@program
def _boxes(tails: Array, axes: Axes, low: Array, high: Array) -> Array:
    def box(ends: Array) -> Array:
        pairs = [
            jax.vmap(functools.partial(reading, axes, axis, len(tails)))(own)
            for axis, own in enumerate(ends)
        ]
        places = jnp.ix_(*(place.ravel() for place, _ in pairs))
        return contract(tails[places], [(w * np.array([[1], [-1]])).ravel() for _, w in pairs])

    values = jax.lax.map(
        box, jnp.stack([low, high], axis=-1), batch_size=max(1, 4096 >> 3 * tails.ndim)
    )
    return values + stop_gradient(jnp.clip(values, 0, 1) - values)


@program(static_argnums=2)
def _tabulate(found: JointPlacement, tags: Array, size: int) -> tuple[Any, ...]:
    count, fine = tags.shape[1], finest_axes(found.extents, size)
    cells = np.arange(-1, usable_cells(count, size) + 1)
    edges = (fine.shift[:, None] + cells + 0.5) * fine.step[:, None]

    def version(axes: Axes, check: Array) -> tuple[Array, Array]:
        tails = joint_tails(found.model, tags, axes, size, check)
        rows = [
            jax.vmap(functools.partial(dense_reading, axes, a, len(tails)))(edges[a])
            for a in range(count)
        ]
        return tails, contract(tails, rows)

    tails, survival = each_version(found.model, found.extents, size, version)
    masses = functools.reduce(lambda table, a: -jnp.diff(table, axis=a), range(count), survival[0])
    errors = version_errors(survival, jnp.ones(())).reshape(3, -1).max(axis=1)
    # Clipping ringing to zero is a repair, and unseen stairs in a cdf are an error.
    repair = -jnp.minimum(masses, 0.0).sum()
    steepest = jnp.array(
        [jnp.moveaxis(masses, a, 0).reshape(len(masses), -1).sum(1)[1:].max() for a in range(count)]
    )
    stairs = jnp.sum(jnp.where(fine.exact, 0.0, found.stairs / fine.step * steepest))
    errors = jnp.zeros(len(CAUSES)).at[:4].set(jnp.append(errors.at[LATTICE].max(repair), stairs))
    errors = jnp.nan_to_num(stop_gradient(errors), nan=jnp.inf, posinf=jnp.inf)
    errors = jnp.where(found.valid, errors, jnp.zeros(len(CAUSES)).at[INVALID].set(jnp.inf))
    spoilt = jnp.where(found.valid, 1.0, jnp.nan)
    return jnp.maximum(masses, 0.0) * spoilt, errors, tails[0] * spoilt, fine


def _per_axis(name: str, value: Any, count: int) -> Array:
    value = checked_argument(name, value, POSITIVE)
    if value.shape not in ((), (count,)):
        raise ValueError(f"{name} needs one number, or {count}, but has shape {value.shape}.")
    return jnp.broadcast_to(stop_gradient(value), count)


@task("valuing")
def joint(
    model: Model,
    lines: Any = None,
    *,
    size: int | None = None,
    step: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    atol: float = 1e-4,
) -> Joint:
    """The joint law of up to four `lines`: names, positions or lists of them, which are summed.

    Args:
        model: A book of lines.
        lines: A list of the axes, or a dict that names them. By default, every line.
        size: The FFT's length on every axis, of which a third to a half is read. Without it, the
            lattice is refined until `error <= atol`.
        step: The cells' width, for all axes or for each.
        upper: How far the axes reach, in place of `step`. By default, past their 0.999 quantiles.
        atol: The absolute error allowed in a probability.

    Returns:
        A `Joint`, with `cdf`, `sf`, `pmf`, `margin` and the cells' `probabilities`.

    Example:
        >>> law = rk.joint(rk.Exponential([1, 2]))
        >>> print(f"{law.sf([1, 2]):.3f}")
        0.135
    """
    require_model(model)
    if problem := model._problem():
        raise ValueError(problem)
    if step is not None and upper is not None:
        raise ValueError("Give step or upper, not both. With size, each fixes the other.")
    groups, atol = find_groups(model, lines), check_rtol(atol, "atol")
    count, sizes = len(groups.places), list(sizes_to_try(model, groups, size))
    if step is not None:
        step, sizes = _per_axis("step", step, count), sizes[:2][-1:]
        upper = step * usable_cells(count, sizes[0])
    upper = None if upper is None else _per_axis("upper", upper, count)
    found = place(model, groups, upper, _DEFAULT_LEVEL, 1e-6)
    if step is not None:
        unit = jnp.where(_divides(step, found.extents.unit), step, 0.0)
        found = found._replace(extents=Extents(0 * step, jnp.asarray(upper), unit))
    for size in sizes:
        masses, errors, tails, axes = _tabulate(found, groups.tags, size)
        if size == sizes[-1] or not is_concrete(errors) or errors.sum() <= atol:
            break
    result = Joint(masses, errors.sum(), errors.sum() <= atol, errors, tails, axes, groups.names)  # pyright: ignore
    if not is_traced(result.error) and not result.ok:
        warn(f"The estimated error is {result.error:.1e}, above atol={atol:g}. {result.note}")
    return result


def _divides(step: Array, unit: Array) -> Array:
    return (unit >= step * (1 - 1e-9)) & (jnp.abs(unit / step - jnp.round(unit / step)) < 1e-9)
