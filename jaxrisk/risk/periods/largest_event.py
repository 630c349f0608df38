"""The law of a year's largest event."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import LEVEL
from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import as_float_array, is_traced
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.models.catastrophe.maximum import as_events, lone_amounts, maximum_tails
from jaxrisk.numerics.elementary import ROUND_OFF
from jaxrisk.numerics.quantiles import forgiving, solve_quantile
from jaxrisk.risk.periods.tail_areas import tail_areas
from jaxrisk.risk.readings import checked_points
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import FINE_RTOL, Result, Table, accuracy, require_model, warn
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

# The lattice sizes whose fineness a model's own quadrature has, and a table of an event's total.
_FINENESS, _TABLE_SIZE = 1 << 10, 1 << 13
# Amounts are read in blocks of one length, which are traced once. Tables need long ones.
_BLOCK, _LONG_BLOCK = 256, 1 << 15
# Levels that are sums of many equal weights lie on a jump but for this share of round-off.
_ON_JUMP = 1e-10
_ATOMS_OF_A_COUNT = 1024
_SHOWN_LEVELS = np.array([0.5, 0.9, 0.99, 0.995, 0.999])
_CAUSE = "the quadrature of the model's counts, or the table of an event's total, is too coarse"


def _rows(events: Model, points: Array) -> Array:
    return jnp.broadcast_to(points.ravel(), (1 + check_count(events), points.size))


@program(static_argnums=2)
def _tail(events: Model, amounts: Array, upper: bool) -> Array:
    return maximum_tails(events, _rows(events, amounts), _FINENESS, far=upper)[upper]


@program
def _quantiles(events: Model, levels: Array) -> Array:
    p, q = forgiving(*(_rows(events, x) for x in (levels, 1 - levels)))
    slack = _ON_JUMP * jnp.minimum(p, q)
    found = solve_quantile(lambda x: maximum_tails(events, x, _FINENESS), p - slack, q + slack)
    # A quantile on an atom is exactly that atom, and moves with it.
    atoms = jnp.sort(_landmarks(events)[0])
    nearest = atoms[jnp.searchsorted(atoms, jax.lax.stop_gradient(found) * (1 - 4 * ROUND_OFF))]
    return jnp.where(jnp.abs(nearest - found) <= 4 * ROUND_OFF * found, nearest, found)


@program
def _landmarks(events: Model) -> tuple[Array, Array]:
    """Amounts at which the law may have an atom, and a typical claim."""
    atoms, sizes = [jnp.zeros(1)], []
    for claim in events._claim_sizes():
        stack = claim._broadcast(claim._line_count)
        sizes.append(jax.vmap(lambda line: jnp.asarray(line._typical()))(stack))
        if (found := jax.vmap(lambda line: line._atoms(_ATOMS_OF_A_COUNT))(stack)) is not None:
            atoms.append(jnp.where(found[1] > 0, found[0], 0.0).ravel())
    return jnp.concatenate(atoms), jnp.concatenate(sizes).max()


def _with_error(versions: Any, floor: float = 1e-300) -> tuple[Any, Any]:
    """The first row, and the other rows' distance from it, relative to it."""
    held = jax.lax.stop_gradient(versions) if is_traced(versions) else versions
    xp = jnp if is_traced(held) else np
    differs = held != held[0]
    gaps = xp.where(differs, held, 0.0) - xp.where(differs, held[0], 0.0)
    return versions[0], xp.sqrt(((gaps / xp.maximum(abs(held[0]), floor)) ** 2).sum(axis=0))


class LargestEvent(Result):
    """The law of the largest loss from one event in a year, which is 0 in a year without any.

    `error` is the estimated relative error of the quantiles from 0.5 to 0.999.
    """

    # The model of the events' totals, and a rougher one if they had to be tabulated.
    _events: tuple[Model, ...]
    _rtol: float = eqx.field(static=True)
    _remark: str = eqx.field(static=True)

    def _versions(self, function: Callable[..., Any], *arguments: Any) -> Any:
        best, *rough = (function(events, *arguments) for events in self._events)
        xp = jnp if is_traced(best) else np
        return xp.concatenate([xp.asarray(best), *(xp.asarray(rows)[:1] for rows in rough)])

    def _checked(self, values: Any, error: Any, shape: tuple[int, ...]) -> Array:
        if not is_traced(error) and not (worst := np.max(error, initial=0)) <= self._rtol:
            warn(f"The estimated error is {worst:.1e}, above rtol={self._rtol:g}: {_CAUSE}.")
        return as_float_array(values.reshape(shape))

    @task("finding the largest event")
    def _read(self, x: ArrayLike, upper: bool) -> Array:
        points = checked_points("x", x)
        if not points.size:
            return as_float_array(points)
        floor = 1e-13 if upper else 1e-5
        return self._checked(
            *_with_error(self._versions(_tail, points, upper), floor), points.shape
        )

    def cdf(self, x: ArrayLike) -> Array:
        """The chance that no event of the year passes `x`.

        Args:
            x: One amount, or an array of them.

        Returns:
            The chances, in the shape of `x`.
        """
        return self._read(x, False)

    def sf(self, x: ArrayLike) -> Array:
        """The chance that some event of the year passes `x`: the occurrence exceedance curve.

        Args:
            x: One amount, or an array of them.

        Returns:
            The chances, in the shape of `x`.
        """
        return self._read(x, True)

    @task("finding the largest event")
    def quantile(self, p: ArrayLike) -> Array:
        """The least `x` with `cdf(x) >= p`.

        Args:
            p: One level strictly between 0 and 1, or an array of them.

        Returns:
            The amounts, in the shape of `p`.
        """
        levels = checked_points("p", checked_argument("p", p, LEVEL))
        return self._checked(*_with_error(self._versions(_quantiles, levels)), levels.shape)

    @task("finding the largest event")
    def tail_mean(self, p: ArrayLike) -> Array:
        """The TVaR at `p`: the mean of the worst `1 - p` of years. It cannot be traced.

        Args:
            p: One level strictly between 0 and 1, or an array of them.

        Returns:
            The means, in the shape of `p`.
        """
        levels = checked_points("p", checked_argument("p", p, LEVEL))
        return self._checked(*self._in_tail(levels.ravel())[1], levels.shape)

    def _in_tail(self, levels: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The quantiles with their errors, and the tail means with theirs."""
        if is_traced((self, levels)):
            raise ValueError("A tail mean picks its own points, so it cannot be traced.")
        quantiles = _with_error(self._versions(_quantiles, levels))
        jumps, typical = map(np.asarray, _landmarks(self._events[0]))

        length = _BLOCK if len(jumps) <= _BLOCK else _LONG_BLOCK

        def sf(x: np.ndarray) -> np.ndarray:
            blocks = np.pad(x, (0, length - len(x) % length)).reshape(-1, length)
            return np.hstack([self._versions(_tail, block, True) for block in blocks])[:, : len(x)]

        areas, doubt = tail_areas(sf, quantiles[0], jumps, float(typical))
        means, error = _with_error(quantiles[0] + areas / (1 - levels))
        return quantiles, (means, error + doubt / (1 - levels) / np.maximum(means, 1e-300))

    @property
    def error(self) -> Array:
        """The estimated relative error of the quantiles from 0.5 to 0.999."""
        return as_float_array(_with_error(self._versions(_quantiles, _SHOWN_LEVELS))[1].max())

    @property
    def ok(self) -> Array:
        """Whether `error` is within `rtol`."""
        return self.error <= self._rtol

    @property
    def method(self) -> str:
        """The law comes from the counts' generating functions, and not from a lattice."""
        return "generating function"

    @property
    def note(self) -> str:
        """Why the result is not `ok`, and what was taken as an event."""
        return " ".join(filter(None, [f"{_CAUSE.capitalize()}." * (not self.ok), self._remark]))

    def _table(self) -> Table:
        amounts, error = _with_error(self._versions(_quantiles, _SHOWN_LEVELS))
        rows = [[f"quantile {p:g}", number(x)] for p, x in zip(_SHOWN_LEVELS, amounts, strict=True)]
        footer = f"{accuracy(error, error <= self._rtol, self._rtol)} {self.note}".rstrip()
        return "The year's largest event", ["", "amount"], rows, footer


@task("finding the largest event")
def largest_event(model: Model, *, rtol: float | None = None) -> LargestEvent:
    """The law of the year's largest single event, over all the lines that an event hits.

    An event is a claim of a `Compound` or a `MultiCompound`, or a row of a `YearTable` of events.
    A line that is one claim size, with no count, is one event each year.

    Args:
        model: A model whose events are known.
        rtol: The relative error allowed in a quantile. By default 1e-6.

    Returns:
        A `LargestEvent`, with `cdf`, `sf`, `quantile` and `tail_mean`.

    Example:
        >>> law = rk.largest_event(rk.Compound(rk.Poisson(2), rk.Exponential(10)))
        >>> print(f"{law.cdf(30):.4f}")
        0.9052
    """
    require_model(model)
    if problem := model._problem():
        raise ValueError(problem)
    rtol = FINE_RTOL if rtol is None else check_rtol(rtol)
    versions = tabulate_totals(pack(as_events(model)), _TABLE_SIZE, rtol)
    remark = "A line without a count is taken as one event each year."
    remark *= next(lone_amounts(model), None) is not None
    return LargestEvent(tuple(events for events in versions if events is not None), rtol, remark)
