"""The log-likelihood of observed totals."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.errors import import_optional
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced, known
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.negative_binomial import GammaPoisson
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.engine.estimate import Estimate
from jaxrisk.methods.lattice.settings import Lattice
from jaxrisk.methods.likelihood.value import (
    MAX_SIZE,
    Line,
    LogProbabilities,
    as_line,
    log_probabilities,
)
from jaxrisk.methods.solve import Solution
from jaxrisk.risk.readings import Kind, checked_points
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, warn
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

if TYPE_CHECKING:
    import pandas

# Where nothing can warn, a log with a larger relative error than this is given as NaN. Far out,
# where a sampler only needs to be steered, more is allowed.
_TRACED_ERROR, _FAR_ERROR, _FAR_OUT = 1e-3, 1e-2, 100.0


class Likelihood(Result):
    """The log probability of each of some observed totals. The arrays have their shape.

    Attributes:
        observed: The totals.
        log_prob: The log of the mass at an atom, and of the density elsewhere.
        error: The estimated error of each log, over the larger of 1 and the log's size.
        ok: Whether each `error` is within `rtol`.
        method: The name of the method that gave them.
    """

    observed: Array
    log_prob: Array
    error: Array
    ok: Array
    method: str = eqx.field(static=True)

    @property
    def total(self) -> Array:
        """The log-likelihood of all the observations, taken as independent."""
        return self.log_prob.sum()

    @property
    def note(self) -> str:
        """Which observation is furthest from being `ok`, and why. Empty if all are."""
        errors = np.ravel(known(self.error))
        if np.all(known(self.ok)):
            return ""
        x, error = np.ravel(known(self.observed))[errors.argmax()], errors.max()
        if np.isfinite(error):
            return (
                f"The log at {x:.12g} has an estimated error of {error:.1e}, as the law is rough."
            )
        return (
            f"The probability at {x:.12g} is too small to tell from round-off, or the law has "
            "atoms that are too close to tell apart."
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each observation."""
        names = "observed", "log_prob", "error", "ok"
        columns = {name: np.ravel(getattr(self, name)) for name in names}
        return import_optional("pandas", "tables").DataFrame(columns)

    def _table(self) -> Table:
        pairs = zip(np.ravel(self.observed), np.ravel(self.log_prob), strict=True)
        rows = [
            *([number(x), number(log)] for x, log in pairs),
            ["total", number(float(self.total))],
        ]
        footer = f"{accuracy(np.max(np.asarray(self.error), initial=0), self.ok)} {self.note}"
        return "The log-likelihood", ["observed", "log_prob"], rows, footer.rstrip()


@program
def _from_readings(x: Array, mass: Estimate, density: Estimate) -> LogProbabilities:
    at_atom = mass.parts[:, 0] > 0
    value, floor, error = (
        jnp.where(at_atom, *pair)
        for pair in zip(
            *((e.parts[:, 0], e.floor[:, 0], e.error) for e in (mass, density)), strict=True
        )
    )
    positive = (value > 0) & jnp.isfinite(x)
    log = jnp.log(jnp.where(positive, value, 1.0))
    # The engine judges a small value against a floor, and its log needs the value's own digits.
    error = jnp.where(positive, error * floor / value / jnp.maximum(jnp.abs(log), 1), error)
    error = jnp.where((value < 0) | jnp.isnan(value), jnp.inf, error)
    return LogProbabilities(jnp.where(positive, log, -jnp.inf), jax.lax.stop_gradient(error))


@program
def _finished(
    model: Model, x: Array, exposure: Array, found: LogProbabilities, rtol: float
) -> tuple[Array, ...]:
    valid = model._is_valid() & ~jnp.isnan(x) & ~jnp.isnan(exposure)
    log, error = (values.reshape(x.shape) for values in found)
    error = jnp.where(valid, error, jnp.inf)
    return x, log * jnp.where(valid, 1.0, jnp.nan), error, error <= rtol


def _require_exposures(line: Line | None) -> None:
    if line is None or not isinstance(line.count, Poisson | GammaPoisson | MixedPoisson):
        raise ValueError(
            "An exposure multiplies the rate of one compound line whose count is Poisson, "
            "NegativeBinomial, Geometric or MixedPoisson. For any other model, build one for each "
            "observation under jax.vmap."
        )


@task("finding the likelihood")
def likelihood(
    model: Model,
    x: ArrayLike,
    exposure: ArrayLike | None,
    rtol: float,
    lattice: Lattice | None,
    read: Callable[[Kind, Array], Solution],
) -> Likelihood:
    """`read` gives the engine's own mass or density, for a model that is not one compound line."""
    line = None if lattice is not None and lattice.step is not None else as_line(model)
    if exposure is not None:
        _require_exposures(line)
    amounts = checked_points("x", x)
    sizes = checked_points(
        "exposure", checked_argument("exposure", 1.0 if exposure is None else exposure, NONNEGATIVE)
    )
    try:
        shape = np.broadcast_shapes(amounts.shape, sizes.shape)
    except ValueError:
        raise ValueError(f"x has shape {amounts.shape}, but exposure has {sizes.shape}.") from None
    amounts, sizes = (a.__array_namespace__().broadcast_to(a, shape) for a in (amounts, sizes))
    flat, method = amounts.ravel(), line.method if line else "lattice"
    if not flat.size:
        found = LogProbabilities(flat, flat)
    elif line is None:
        finite = flat.__array_namespace__().where(abs(flat) < np.inf, flat, 0.0)
        mass, density = read(Kind.PMF, finite), read(Kind.PDF, finite)
        found, method = _from_readings(flat, mass.estimate, density.estimate), density.method
    else:
        size = lattice and min(max(lattice.size, 128), MAX_SIZE)
        found = log_probabilities(line, flat, sizes.ravel(), rtol, size)
    observed, log_prob, error, ok = _finished(model, amounts, sizes, found, rtol)
    result = Likelihood(observed, log_prob, error, ok, method)
    if (ok := known(result.ok)) is not None and not ok.all():
        warn(f"The log probabilities miss rtol={rtol:g}. {result.note}")
    return result


def logs_or_nan(result: Likelihood) -> Array:
    """The logs. Where no warning could be given, those that are far out are NaN."""
    if not is_traced(result.error) or known(result.error) is not None:
        return result.log_prob
    allowed = jnp.where(jnp.abs(result.log_prob) > _FAR_OUT, _FAR_ERROR, _TRACED_ERROR)
    return result.log_prob * jnp.where(result.ok | (result.error <= allowed), 1.0, jnp.nan)
