"""The law of a model's total."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import LEVEL, REAL
from jaxrisk.core.errors import AccuracyWarning, import_optional
from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, is_traced, parameter
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, DirectQuestion, RangeQuestion
from jaxrisk.methods.lattice.attempt import place_lattice
from jaxrisk.methods.lattice.placement.summary import exact_cumulants
from jaxrisk.methods.lattice.settings import MAX_SIZE, Lattice, as_lattice, size_for
from jaxrisk.methods.lattice.transform.erlang import points_needed, tabulate_erlang
from jaxrisk.methods.solve import Solution, is_concrete, solve, tolerance_for
from jaxrisk.risk.likelihood import Likelihood, likelihood, logs_or_nan
from jaxrisk.risk.measures.tail import VaR
from jaxrisk.risk.readings import ConditionalMean, Kind, checked_points
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Table, accuracy, reason_for, require_model
from jaxrisk.risk.total_law import TotalLaw
from jaxrisk.runtime.program import program

_SHOWN_LEVELS = np.array([0.5, 0.9, 0.99, 0.995, 0.999])
_MAX_ORDER = 4


class _Cumulants(DirectQuestion):
    order: int = eqx.field(static=True)

    @property
    def layout(self) -> Rows:
        return Rows(lines=False)

    @property
    def takes_signed(self) -> bool:
        return True

    def moved(self, versions: Answer, floors: Array) -> Answer:
        return versions._replace(parts=versions.parts.at[:, 0].add(floors.sum()))

    def needed_moment(self) -> Any:
        return float(self.order)

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return jnp.array(False), heavy.any() & (
            np.arange(self.order) == self.order - 1
        ) | meanless.any()

    def versions(self, model: Model, size: int) -> Answer:
        return self._answers(exact_cumulants(model, self.order, size))

    @property
    def is_additive(self) -> bool:
        return self.order == 1

    def from_cells(self, cells: Cells) -> Answer:
        mean = cells.moments.total.sum()
        second, third, fourth = (
            cells.moments.probability @ (cells.amount - mean) ** power for power in (2, 3, 4)
        )
        cumulants = jnp.stack([mean, second, third, fourth - 3 * second**2])[None, : self.order]
        return jax.tree.map(lambda x: x[0], self._answers(cumulants))

    def _answers(self, cumulants: Array) -> Answer:
        spread = jnp.abs(cumulants[0, min(1, self.order - 1)]) ** (1 / min(2, self.order))
        floor = 1e-3 * spread ** np.arange(1, self.order + 1)
        return jax.vmap(lambda row: Answer(jnp.ones(()), row, floor, jnp.zeros(())))(cumulants)


class _LatticeMoments(RangeQuestion):
    """`E[S]`, and at `order` 2 `E[(S - centre)^2]`, from the lattice's probabilities alone.

    As one question and not two, it shares the traces of the others about a model.
    """

    order: Parameter = parameter(REAL)
    centre: Parameter = parameter(REAL)

    @property
    def layout(self) -> Rows:
        return Rows(lines=False)

    @property
    def takes_signed(self) -> bool:
        return True

    def needed_moment(self) -> Any:
        return self.order

    def integrand(self, cells: Cells) -> Array:
        square = jnp.where(self.order == 2, (cells.amount - self.centre) ** 2, 0.0)
        return jnp.stack([cells.amount, square]) * cells.moments.probability

    def finish(self, sums: Array) -> Answer:
        return Answer.of(sums[0], sums[1:])


@program
def _spread(cumulants: Array) -> tuple[Array, Array]:
    """The variance and its root, without the round-off that a constant would show."""
    mean, variance = cumulants[0]
    variance = jnp.where(variance < 4e-16 * mean**2, 0.0, variance)
    return variance, jnp.sqrt(variance)


@program
def _skewness(cumulants: Array) -> Array:
    _, second, third = cumulants[0]
    return jnp.where(jnp.isinf(third), third, third / second**1.5)


@program
def _last_raw_moment(rows: Array) -> Array:
    cumulants, raw = rows[0], [jnp.ones(())]
    for n in range(len(cumulants)):
        raw.append(sum(math.comb(n, k) * cumulants[k] * raw[n - k] for k in range(n + 1)))  # pyright: ignore
    return jnp.where(jnp.isinf(cumulants[-1]), jnp.inf, raw[-1])


class Aggregate(TotalLaw):
    """The law of the total S. Every method takes a number or an array, and checks its own result.

    A method that misses `rtol` gives an `AccuracyWarning`. Under `jit` nothing can warn, so a value
    that misses it a hundredfold is NaN.
    """

    def quantile(self, p: ArrayLike) -> Array:
        """The least `x` with `P(S <= x) >= p`, for p strictly between 0 and 1."""
        levels = checked_points("p", checked_argument("p", p, LEVEL))
        estimate = self._ask(lambda at: VaR(at)._question(False), levels)
        return jnp.asarray(self._checked(estimate, estimate.parts).reshape(levels.shape))

    def stop_loss(self, retention: ArrayLike) -> Array:
        """`E[max(S - retention, 0)]`."""
        return self._read(Kind.STOP_LOSS, retention)

    def conditional_mean(self, total: ArrayLike) -> Array:
        """`E[X_k | S = total]`, with the lines on a new last axis. NaN where S is never found."""
        points = checked_points("total", total)
        estimate = self._ask(ConditionalMean, points)
        return jnp.asarray(self._checked(estimate, estimate.parts).reshape(*points.shape, -1))

    def log_prob(self, x: ArrayLike, exposure: ArrayLike | None = None) -> Array:
        """The log of `P(S = x)` at an atom, such as zero, and of the density elsewhere.

        For one compound line it is accurate far into both tails, with a finite gradient, and works
        under `jit` and `vmap`. There nothing can warn, so a log is NaN if its estimated error
        passes both `rtol` and 1e-3, or 1e-2 below -100. `likelihood` gives the errors.

        Args:
            x: Observed totals.
            exposure: For each, a factor on the expected number of claims. The count must be
                Poisson, or mixed Poisson as a negative binomial is; its mixing law stays as it is.

        Returns:
            An array of the shape of `x` and `exposure` together, -inf where S is never found.

        Example:
            >>> tweedie = rk.aggregate(rk.Compound(rk.Poisson(3), rk.Gamma(2, scale=1)))
            >>> print(tweedie.log_prob([0, 6, 600], exposure=[0.5, 1, 1]).round(2))
            [  -1.5    -2.41 -415.1 ]
        """
        return logs_or_nan(self.likelihood(x, exposure))

    def likelihood(self, x: ArrayLike, exposure: ArrayLike | None = None) -> Likelihood:
        """`log_prob`, with the sum of the logs and the error of each.

        Args:
            x: Observed totals.
            exposure: As for `log_prob`.

        Returns:
            A `Likelihood`. Its logs are never made NaN for their error, so look at its `ok`.
        """

        def read(kind: Kind, points: Array) -> Solution:
            return self._solve(lambda at: self._reading(at, kind), points)

        return likelihood(self._model, x, exposure, self._rtol, self._lattice, read)

    def _cumulants(self, order: int) -> Array:
        estimate = solve(self._model, _Cumulants(order), self._rtol, None).estimate
        return self._checked(estimate, estimate.parts)

    def mean(self) -> Array:
        """`E[S]`, or inf. Like the other moments, it is exact and uses no lattice."""
        return self.moment(1)

    def variance(self) -> Array:
        """`Var[S]`, or inf."""
        return _spread(self._cumulants(2))[0]

    def std(self) -> Array:
        """The standard deviation of S, or inf."""
        return _spread(self._cumulants(2))[1]

    def skewness(self) -> Array:
        """The third central moment over `std^3`; inf if there is no third moment."""
        return _skewness(self._cumulants(3))

    def moment(self, order: int) -> Array:
        """`E[S^order]` for an order from 1 to 4, or inf."""
        if order not in range(1, _MAX_ORDER + 1):
            raise ValueError(f"order must be a whole number from 1 to {_MAX_ORDER}, not {order!r}.")
        return _last_raw_moment(self._cumulants(int(order)))

    def moment_checks(self) -> dict[str, tuple[float, float]]:
        """The exact mean and standard deviation, each beside the one summed over the lattice."""
        cumulants = self._cumulants(2)
        mean, deviation = float(np.asarray(cumulants)[0, 0]), float(_spread(cumulants)[1])

        first, second, order = mean, deviation, 1.0 + math.isfinite(deviation)
        if math.isfinite(mean):
            found = solve(self._model, _LatticeMoments(order, mean), self._rtol, self._lattice)
            first, square = (np.asarray(x).item() for x in found.estimate[:2])
            second = max(square, 0.0) ** 0.5 if order == 2 else deviation
        return {"mean": (mean, first), "standard deviation": (deviation, second)}

    def as_mixed_erlang(self) -> MixedErlang:
        """The total as a mixed Erlang law, where every claim size is one. It cannot be traced."""
        if not is_concrete(self) or is_traced(self):
            raise ValueError("as_mixed_erlang picks its number of weights, so it cannot be traced.")
        model = pack(self._model)
        placement = place_lattice(model, VaR(1 - 1e-14)._question(False), self._rtol)
        rate, region = float(placement.erlang_rate), jax.tree.map(float, placement.extent)
        size = size_for(points_needed(rate, region.low + region.width)) if rate > 0 else 512
        if size > MAX_SIZE:
            raise ValueError(f"The total needs more than {MAX_SIZE // 4:,} Erlang shapes.")
        law = tabulate_erlang(model, placement.erlang_rate, size, Rows(lines=False))
        tails = np.asarray(law.tails)[0, 0]
        if not np.isfinite(tails).all():
            raise ValueError(
                "The total is not mixed Erlang, as some claim size is not. "
                "MixedErlang.approximating gives one that is."
            )
        kept = np.argmax(np.append(tails, 0) < 1e-13) + 2
        weights = np.clip(-np.diff(tails[:kept]), 0, 1)
        return MixedErlang(weights, rate, np.clip(1 - tails[0], 0, 1))

    def _probes(self) -> Solution:
        if is_concrete(self) and (self._lattice is None or self._lattice.step is None):
            return self._solve(lambda at: VaR(at)._question(False), _SHOWN_LEVELS)
        return solve(self._model, VaR(_SHOWN_LEVELS)._question(False), self._rtol, self._lattice)

    @property
    def error(self) -> Array:
        """The estimated relative error of the quantiles from 0.5 to 0.999."""
        return jnp.max(self._probes().estimate.error)

    @property
    def ok(self) -> Array:
        """Whether `error` is within `rtol`."""
        return self.error <= self._rtol

    @property
    def note(self) -> str:
        """Why the result is not `ok`, or nothing."""
        reason = reason_for(self._probes().estimate.errors, self._rtol)
        return reason and f"{reason.capitalize()}."

    @property
    def method(self) -> str:
        """The name of the method that gives those quantiles."""
        return self._probes().method

    def to_pandas(self, x: ArrayLike | None = None) -> Any:
        """The pmf, pdf, cdf and sf at `x`: by default, at the percentiles."""
        pandas = import_optional("pandas", "tables")
        x = np.unique(self.quantile(np.arange(1, 100) / 100)) if x is None else np.ravel(x)
        columns = {name: np.asarray(getattr(self, name)(x)) for name in ("pmf", "pdf", "cdf", "sf")}
        return pandas.DataFrame(columns, index=pandas.Index(x, name="amount"))

    def _table(self) -> Table:
        solution = self._probes()
        probes = solution.estimate
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            rows = [["mean", number(float(self.mean()))], ["std", number(float(self.std()))]]
        amounts = np.asarray(probes.total)
        rows += [
            [f"quantile {p:g}", number(x)] for p, x in zip(_SHOWN_LEVELS, amounts, strict=True)
        ]
        verdict = accuracy(probes.error, probes.error <= self._rtol, self._rtol, solution.method)
        footer = f"{verdict} {self.note}".rstrip()
        return "The total loss", ["", "amount"], rows, footer


def aggregate(
    model: Model, *, rtol: float | None = None, lattice: Lattice | int | None = None
) -> Aggregate:
    """The law of the sum of a model's lines.

    Args:
        model: One line, a book, or a view of a `Reinsured`.
        rtol: The relative error allowed in each value. The default is `allocate`'s.
        lattice: A number of points or a `Lattice`, to be used as it is. With a step and a textbook
            scheme, the law is that of the claims so moved, and `error` is its distance from the
            true one.

    Returns:
        An `Aggregate`, with `cdf`, `sf`, `pdf`, `quantile`, `stop_loss`, `log_prob` and moments.

    Example:
        >>> total = rk.aggregate(rk.Compound(rk.Geometric(4), rk.Exponential(10)))
        >>> print(f"{total.mean():.1f} {total.sf(100):.5f}")
        40.0 0.10827
    """
    require_model(model)
    if problem := model._problem():
        raise ValueError(problem)
    return Aggregate(model, as_lattice(lattice), tolerance_for(model, rtol))
