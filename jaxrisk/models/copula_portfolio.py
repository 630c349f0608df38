"""Whole lines joined by a copula."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.compiler import sum_rows
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.lines import Lines, map_lines
from jaxrisk.core.mixing import block_length, log_mixture
from jaxrisk.core.model import Lifted, Margins, Model
from jaxrisk.core.parameters import Checked, Condition, replace
from jaxrisk.dependence.copulas.comonotone_sum import comonotone_log_transform
from jaxrisk.dependence.copulas.copula import Copula, FactorCopula, require_copula
from jaxrisk.dependence.copulas.factor_rule import check_count, sampling_remark
from jaxrisk.dependence.copulas.given_factors import GivenFactors, given_factors
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating

MAX_COPULA_LINES = 4096
# Ranks among fewer simulated years than this would weaken the dependence.
_FEWEST_RANKED = 4096


class CopulaPortfolio(Model):
    """Lines with the joint cdf `C(F_1(x_1), ..., F_K(x_K))`, where `F_k` is line k's own cdf.

    `lines` is a list or a dict of one-line models, compound ones included; vector parameters stand
    for several. `book["motor"]` returns a member, of a book or of its gradient.
    """

    copula: Copula
    lines: Any = eqx.field(converter=Lines)

    _takes_signed: ClassVar[bool] = True

    def __getitem__(self, key: str | int) -> Any:
        return self.lines[key]

    def _children(self) -> Iterator[tuple[str, Checked]]:
        yield "copula", self.copula
        yield from self.lines._children()

    def _check_shapes(self) -> None:
        for label, member in self.lines._children():
            if not member._stacks and member._line_count > 1:
                raise ValueError(
                    f"CopulaPortfolio: {label} is a {type(member).__name__} of "
                    f"{member._line_count} lines, but a copula joins single lines. List them one "
                    f"by one, or join their sum with Total(model)."
                )
        require_copula("CopulaPortfolio", self.copula, self._line_count)
        if self._line_count > MAX_COPULA_LINES:
            raise ValueError(
                f"CopulaPortfolio: {self._line_count:,} lines pass the limit of "
                f"{MAX_COPULA_LINES:,}. Group them, or use MultiCompound with a CommonMixture."
            )

    def _conditions(self) -> Iterator[Condition]:
        if isinstance(self.copula, FactorCopula):
            yield from self.copula._valuation_conditions(self._line_count)

    @property
    def _line_count(self) -> int:
        return self.lines.count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.lines.given_names

    @property
    def _factor_count(self) -> int:
        is_factor = isinstance(self.copula, FactorCopula)
        return self.copula._factor_count(self._line_count) if is_factor else 1  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def _checks(self) -> int:
        return check_count(self._factor_count)

    @property
    def _deepens(self) -> bool:
        return isinstance(self.copula, FactorCopula)

    @property
    def _remark(self) -> str:
        return sampling_remark(self._factor_count)

    @property
    def _max_size(self) -> int | None:
        is_factor = isinstance(self.copula, FactorCopula)
        return self.copula._finest_size(self._line_count) if is_factor else None  # pyright: ignore[reportAttributeAccessIssue]

    def _with_totals(self) -> "CopulaPortfolio":
        """The same model, with every line a claim size."""
        members = tuple(line if isinstance(line, Severity) else Total(line) for line in self.lines)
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
            return comonotone_log_transform(self.lines, basis)
        factors = self.copula._factors(self._line_count, basis.fineness)
        prepare, stacks = functools.partial(given_factors, factors), []
        for member, index in self.lines.groups():
            own = jax.tree.map(lambda x, i=index: x[i], factors.lines)
            stacks.append(map_lines(prepare, member, member._line_count, basis.select(index), own))

        def log_term(node: Any) -> Array:
            transform = jax.vmap(lambda line: GivenFactors.transform(line, factors, node))
            return jnp.asarray(sum(sum_rows(log1p(transform(stack))) for stack in stacks))

        rule, columns = factors.rule, basis.column_count
        block = block_length(sum(stack.scale.size + len(stack.scale) * columns for stack in stacks))
        return log_mixture(
            jax.vmap(log_term), rule.flat_nodes(), rule.versions(), (columns,), block, basis.pick
        )

    def _sample(self, key: Array, n: int) -> Array:
        """Claim sizes are inverted. Other lines are simulated, and put in the copula's order."""
        ranked = needs_tabulating(self)
        count, (level_key, key) = max(n, _FEWEST_RANKED * ranked), jax.random.split(key)
        levels = self.copula._sample(level_key, count, self._line_count).T

        def draw(line: Model, u: Array, own_key: Array) -> Array:
            if isinstance(line, Severity) and not needs_tabulating(line):
                return line._quantile(jnp.clip(u, 2.0**-60, 1 - 2.0**-53))
            return (
                jnp.zeros(count).at[jnp.argsort(u)].set(line._sample(own_key, count)[:, 0].sort())
            )

        return self.lines.map(draw, None, levels, jax.random.split(key, self._line_count)).T[:n]
