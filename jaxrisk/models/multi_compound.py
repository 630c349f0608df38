"""Compound lines whose counts depend on each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.dependence.joint_counts.joint_count import JointCount
from jaxrisk.models.sampling.claims import tally_claims
from jaxrisk.models.sampling.members import side_by_side, split
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw


class _Claims(NamedTuple):
    lines: Lines
    basis: Basis

    def sum(self, function: Callable[..., Any], *data: Any) -> Any:
        def on_line(claim: Model, basis: Basis, *own: Any) -> Any:
            return function(claim._transform_less_one(basis), *own)

        return self.lines.sum(on_line, self.basis, *data)

    def weighted_sum(self, weights: Array) -> Array:
        return self.lines.weighted_sum(self.basis, weights)

    def stacked(self) -> Array:
        return self.lines.map(lambda claim, basis: claim._transform_less_one(basis), self.basis)


class MultiCompound(Model):
    """Line k is the sum of `N_k` independent claims, where `counts` is the joint law of the `N_k`.

    `severities` is a list or a dict of claim sizes, or one claim size with vector parameters. One
    with scalar parameters serves every line.
    """

    counts: JointCount
    severities: Lines

    def __init__(self, counts: JointCount, severities: Any) -> None:
        self.counts = counts
        self.severities = Lines(severities)

    def _check_shapes(self) -> None:
        if not isinstance(self.counts, JointCount):
            raise ValueError(
                f"MultiCompound: counts must be joint counts such as CommonShock, but is "
                f"{self.counts!r:.80}. For independent lines, use a Portfolio of Compound."
            )
        if any(not claim._stacks and claim._line_count > 1 for claim in self.severities):
            raise ValueError("MultiCompound: each claim size must be a model of one line.")
        if self.severities.count != self._line_count and not self._shares_one_severity:
            raise ValueError(
                f"MultiCompound: the counts have {self._line_count} lines, but there are "
                f"{self.severities.count} claim sizes."
            )
        ours, theirs = self.severities.given_names, self.counts._given_names
        if ours and theirs and ours != theirs:
            raise ValueError(
                f"MultiCompound: the counts name the lines {list(theirs)}, but the claim sizes "
                f"name them {list(ours)}. Use the same names in the same order."
            )

    @property
    def _shares_one_severity(self) -> bool:
        claims = self.severities
        return claims.count == 1 and claims.keys is None and claims[0]._stacks

    @property
    def _claim_lines(self) -> Lines:
        if self.severities.count == self._line_count:
            return self.severities
        return Lines(self.severities[0]._broadcast(self._line_count))

    @property
    def _line_count(self) -> int:
        return self.counts._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.severities.given_names or self.counts._given_names

    def _log_transform(self, basis: Basis) -> Array:
        return self.counts._log_pgf(_Claims(self._claim_lines, basis))

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        count_key, claim_key = jax.random.split(key)
        data = self.counts._sample(count_key, n).T, split(claim_key, self._line_count)
        return side_by_side(
            self._claim_lines, data, request, lambda claim, row, own: tally_claims(claim, *row, own)
        )

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)
