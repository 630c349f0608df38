"""Lines that lose a fixed amount or nothing, however they are written."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.lines import Lines
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.sizes.discrete import Constant, Discrete
from jaxrisk.distributions.terms.scaled import Inflated, Scaled, Share
from jaxrisk.models.compound import Compound
from jaxrisk.runtime.program import program

_MULTIPLES = (Scaled, Share, Inflated)


class Loans(NamedTuple):
    """A line loses `bases`, and with its `chances` also its `exposures`.

    It is a loan only where `holds`: its base is then zero, but may have a derivative.
    """

    bases: Any
    exposures: Any
    chances: Any
    holds: Any


def _is_certain(claim: Any) -> bool:
    return _is_certain(claim.severity) if type(claim) in _MULTIPLES else type(claim) is Constant


def may_be_loans(line: Any) -> bool:
    """Whether the line has the form of loans, whatever its parameters."""
    if type(line) in _MULTIPLES:
        return may_be_loans(line.severity)
    if type(line) is Compound:
        return type(line.count) is Binomial and _is_certain(line.severity)
    return type(line) is Binomial or (type(line) is Discrete and line.values.shape[-1] == 2)


def _loan(line: Any) -> Loans:
    if type(line) in _MULTIPLES:
        bases, exposures, *rest = _loan(line.severity)
        return Loans(bases * line._factor(), exposures * line._factor(), *rest)
    if type(line) is Constant:
        return Loans(0.0, line.value, 1.0, True)
    if type(line) is Compound:
        return _loan(line.count)._replace(exposures=_loan(line.severity).exposures)
    if type(line) is Binomial:
        return Loans(0.0, 1.0, line.p, line.n == 1)
    rising = line.values[0] <= line.values[1]
    (low, high), probs = (jnp.where(rising, x, x[::-1]) for x in (line.values, line.probs))
    return Loans(low, high - low, probs[1] / probs.sum(), low == 0)


@program
def loans_of(lines: Lines) -> Loans:
    """Every line must pass `may_be_loans`."""

    def as_arrays(line: Any) -> tuple[Array, ...]:
        return tuple(jnp.asarray(x, float) for x in _loan(line))

    *numbers, holds = lines.map(as_arrays)
    return Loans._make([*numbers, jax.lax.stop_gradient(holds).min() > np.float64(0)])
