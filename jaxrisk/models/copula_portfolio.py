"""Whole lines joined by a copula."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.lines import Lines, map_lines
from jaxrisk.core.memory import remembered
from jaxrisk.core.mixing import block_length, log_mixture
from jaxrisk.core.model import Lifted, Margins, Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Checked, Condition, frozen, is_traced, replace
from jaxrisk.dependence.copulas.comonotone_sum import comonotone_log_transform
from jaxrisk.dependence.copulas.copula import Copula, FactorCopula, require_copula
from jaxrisk.dependence.copulas.elliptical import MIN_OWN_VARIANCE, EllipticalCopula, GaussianCopula
from jaxrisk.dependence.copulas.factor_rule import MAX_QUADRATURE_FACTORS, check_count
from jaxrisk.dependence.copulas.given_factors import GivenFactors, given_factors
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.group import Group, SplitTotal
from jaxrisk.models.loans import may_be_loans
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.sampling.members import side_by_side, split, unit_count
from jaxrisk.models.sampling.ranks import FEWEST_RANKED, at_levels, has_quantiles
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw, tally
from jaxrisk.models.total import Total
from jaxrisk.runtime.hints import sum_rows

MAX_COPULA_LINES, MAX_OBLIGORS = 4096, 250_000
# With less variance of its own than this, a line is too sharp a function of the factors.
_LEAST_OWN_VARIANCE = 1e-2


class CopulaPortfolio(Model):
    """Lines with the joint cdf `C(F_1(x_1), ..., F_K(x_K))`, where `F_k` is line k's own cdf.

    `lines` is a list or a dict of one-line models, compound ones included; vector parameters stand
    for several. A member that is itself a book of several lines is a group: the copula joins its
    total. `book["motor"]` returns a member, of a book or of its gradient.
    """

    copula: Copula
    lines: Any

    def __init__(self, copula: Copula, lines: Any) -> None:
        self.lines = Lines(lines)
        named = isinstance(copula, Copula) and getattr(copula, "_names", None)
        self.copula = copula._for_names(_unit_names(self.lines)) if named else copula

    _takes_signed: ClassVar[bool] = True

    def __getitem__(self, key: str | int) -> Any:
        return self.lines[key]

    def _children(self) -> Iterator[tuple[str, Checked]]:
        yield "copula", self.copula
        yield from self.lines._children()

    def _check_shapes(self) -> None:
        require_copula("CopulaPortfolio", self.copula, self._unit_count)
        limit = MAX_OBLIGORS if self._may_be_loans else MAX_COPULA_LINES
        if self._line_count > limit:
            raise ValueError(
                f"CopulaPortfolio: {self._line_count:,} lines pass the limit of {limit:,}. Only "
                f"loans, which lose a fixed amount or nothing, may pass {MAX_COPULA_LINES:,}. Add "
                f"lines together with Total, or use MultiCompound with a CommonMixture."
            )

    def _conditions(self) -> Iterator[Condition]:
        if isinstance(self.copula, FactorCopula):
            yield from self.copula._conditions_for(self._unit_count)

    @property
    def _line_count(self) -> int:
        return self.lines.count

    @property
    @remembered
    def _unit_count(self) -> int:
        """The copula's variables: one for each line, but one for a whole group."""
        return sum(map(unit_count, self.lines))

    @property
    def _has_groups(self) -> bool:
        return self._unit_count < self._line_count

    @property
    @remembered
    def _may_be_loans(self) -> bool:
        return isinstance(self.copula, FactorCopula) and all(map(may_be_loans, self.lines))

    def _unit_groups(self) -> list[tuple[Any, Any, np.ndarray]]:
        """Each packed member, an index that selects its lines, and its units' places."""
        groups, everywhere = list(self.lines.groups()), np.arange(self._line_count)
        firsts = [everywhere[index][: None if member._stacks else 1] for member, index in groups]
        starts = np.sort(np.concatenate(firsts))
        pairs = zip(groups, firsts, strict=True)
        return [(*group, np.searchsorted(starts, first)) for group, first in pairs]

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.lines.given_names

    @property
    def _factor_count(self) -> int:
        is_factor = isinstance(self.copula, FactorCopula)
        return self.copula._factor_count(self._unit_count) if is_factor else 1  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def _checks(self) -> int:
        return check_count(self._factor_count)

    @property
    def _is_approximate(self) -> bool:
        return True

    @property
    def _deepens(self) -> bool:
        return isinstance(self.copula, FactorCopula)

    @property
    def _max_size(self) -> int | None:
        is_factor = isinstance(self.copula, FactorCopula)
        return self.copula._finest_size(self._unit_count) if is_factor else None  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def _own_variance(self) -> float:
        """The least that a line keeps given the factors; 1 if not known, or never small."""
        copula = frozen(self.copula)
        if not isinstance(copula, EllipticalCopula) or is_traced(copula):
            return 1.0
        return float(copula._least_own_variance())

    @property
    def _lacks_factors(self) -> bool:
        inside = any(member._lacks_factors for member in self.lines)
        if not isinstance(self.copula, FactorCopula):
            return self._has_groups or inside
        return isinstance(self.copula, EllipticalCopula) and (
            self._factor_count > MAX_QUADRATURE_FACTORS
            or self._own_variance < _LEAST_OWN_VARIANCE
            or inside
        )

    def _under_matrix(self) -> "CopulaPortfolio | None":
        if isinstance(self.copula, EllipticalCopula):
            return self
        return None if isinstance(self.copula, FactorCopula) else equicorrelated(self.lines, 1.0)

    def _independent(self) -> Model:
        return assemble(Portfolio, self.lines)._independent()

    def _transform_problem(self, pairs: bool) -> str | None:
        if self._has_groups and pairs:
            return (
                "The covariances of the lines in a copula's groups are not available, as only "
                "each group's total is joined. Use Total(group), or the rule Covariance()."
            )
        if self._line_count > MAX_COPULA_LINES:
            return (
                f"{self._line_count:,} lines pass the limit of {MAX_COPULA_LINES:,} for a copula. "
                f"Only a loan book may, when it stands alone: each line must lose a fixed amount "
                f"or nothing, and pairs of lines have no covariances."
            )
        if (own := self._own_variance) < MIN_OWN_VARIANCE and not self._problem():
            return (
                f"A singular copula cannot be inside this model: a line keeps {max(own, 0):.2g} "
                f"of its variance given the others, and the limit is {MIN_OWN_VARIANCE:g}. Value "
                f"it alone or in a Portfolio, or shrink the correlations by 0.1%."
            )
        return None

    def _with_totals(self) -> "CopulaPortfolio":
        """The same model, with every line a claim size and every group one claim."""
        members = tuple(map(_as_claim, self.lines))
        return replace(self, lines=replace(self.lines, members=members))

    def _floor(self) -> Any:
        return self.lines._floor()

    def _lifted(self) -> Lifted:
        lines, floors = self.lines.lifted()
        return Lifted(replace(self, lines=lines), floors)

    def _margins(self) -> list[Margins]:
        return self.lines.margins()

    def _log_transform(self, basis: Basis) -> Array:
        if not isinstance(self.copula, FactorCopula):
            if self._has_groups:
                raise ValueError(
                    "Comonotone groups cannot be inside this model. Value them alone or in a "
                    "Portfolio, or join each group's sum with Total(model)."
                )
            return comonotone_log_transform(self.lines, basis)
        factors = self.copula._factors(self._unit_count, basis.fineness)
        prepare, stacks = functools.partial(given_factors, factors), []
        for member, index, places in self._unit_groups():
            own, part = jax.tree.map(lambda x, i=places: x[i], factors.lines), basis.select(index)
            if isinstance(member, Group):
                line = jax.tree.map(lambda x: x[0], own)
                given = prepare(member.total, part, line, member.total.parts)
                stacks.append(jax.tree.map(lambda x: jnp.asarray(x)[None], given))
            else:
                stacks.append(map_lines(prepare, member, member._line_count, part, own))

        def log_term(node: Any) -> Array:
            transform = jax.vmap(lambda line: GivenFactors.transform(line, factors, node))
            return jnp.asarray(sum(sum_rows(log1p(transform(stack))) for stack in stacks))

        rule, columns = factors.rule, basis.column_count
        block = block_length(sum(stack.scale.size + len(stack.scale) * columns for stack in stacks))
        log = log_mixture(
            jax.vmap(log_term), rule.flat_nodes(), rule.versions(), (columns,), block, basis.pick
        )
        return log + jnp.where(self.copula._has_densities(), 0.0, jnp.nan)

    def _units_share_events(self, request: Request) -> bool:
        """Whether a cover by event spans units, whose draws are then one event's losses."""
        units = np.empty(self._line_count, int)
        for _, index, places in self._unit_groups():
            units[index] = places
        pools = (np.array(cut.pools) for cut in request.cuts)
        return any(np.ptp(units[own == pool]) for own in pools for pool in np.unique(own[own >= 0]))

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        if any(cut.is_by_event for cut in request.cuts) and self._units_share_events(request):
            return tally(self, key, n, dataclasses.replace(request, in_event=True))
        (level_key, spare_key, key), units = jax.random.split(key, 3), self._unit_count
        levels = self.copula._sample(level_key, n, units)
        if n < FEWEST_RANKED and not all(map(has_quantiles, self.lines)):
            spare = self.copula._sample(spare_key, FEWEST_RANKED - n, units)
            levels = jnp.concatenate([levels, spare])
        data = split(key, units), levels.T
        return side_by_side(
            self.lines, data, request, lambda unit, row, own: at_levels(unit, *row, n, own)
        )

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)


def equicorrelated(lines: Lines, correlation: float) -> CopulaPortfolio:
    """Independent members at 0, and comonotone ones at 1."""
    copula = assemble(GaussianCopula, np.array(correlation), None, None)
    return assemble(CopulaPortfolio, copula, lines)


def _unit_names(lines: Lines) -> list[str] | None:
    """A group goes by its key, and each of a member's independent lines by its own name."""
    if lines.keys is None:
        return None
    return [
        key if count == 1 else f"{key}.{index}"
        for key, member in zip(lines.keys, lines, strict=True)
        for count in [member._line_count if member._stacks else 1]
        for index in range(count)
    ]


def _as_claim(member: Model) -> Model:
    if isinstance(member, Severity | Group):
        return member
    # A member may still be below zero here, which a `Total` would refuse. It is lifted later.
    if member._stacks or member._line_count == 1:
        return assemble(Total, member)
    return assemble(Group, assemble(SplitTotal, member), member._line_count)
