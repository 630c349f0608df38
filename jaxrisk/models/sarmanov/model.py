"""Lines joined by a Sarmanov density (Hashorva and Ratovomirija, 2015)."""

from collections.abc import Iterable, Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import REAL
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.core.types import Chosen, Numbers, Several
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.line_names import LineFinder
from jaxrisk.models.sarmanov.admissible import MAX_EXACT_LINES, is_exact
from jaxrisk.models.sarmanov.kernels import ExponentialKernel, SarmanovKernel
from jaxrisk.models.sarmanov.law import SLACK, SarmanovLaw
from jaxrisk.models.sarmanov.polynomial import Terms
from jaxrisk.models.sarmanov.terms import read_alpha, read_term
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating

# A refusal looks through this many terms for one whose own range would mend it.
_TERMS_EXPLAINED = 32


class Sarmanov(Model):
    """Lines with density `prod f_k(x_k) * (1 + sum over terms T of alpha_T prod_T phi_k(x_k))`.

    The `f_k` are the lines' own densities, which the terms leave unchanged (Hashorva and
    Ratovomirija, 2015).

    Args:
        margins: A list or a dict of single lines.
        alpha: It maps each term, two or more lines by position or name, to its coefficient: `{(0,
            1): 2.87}`. It may also be a matrix of pairs, or a vector for the given `terms`, which
            is how it is kept: `alpha[i]` belongs to `terms[i]`.
        kernel: It gives the `phi_k`, and is `ExponentialKernel(t=1)` by default.
        terms: The terms of a vector `alpha`.
        allow_negative_density: Unless it is set, an `alpha` that makes the density negative is
            refused.

    Example:
        >>> model = rk.Sarmanov(rk.Exponential([1, 2]), {(0, 1): 0.8}, rk.FGMKernel())
        >>> print(f"{model.correlation()[0, 1]:.2f}")
        0.20
    """

    margins: Lines
    kernel: SarmanovKernel
    terms: Terms = eqx.field(static=True)
    allow_negative_density: bool = eqx.field(static=True)
    alpha: Parameter = parameter(REAL, rank=1)

    def __init__(
        self,
        margins: Several[Model],
        alpha: Numbers | Mapping[tuple[int | str, ...], Numbers],
        kernel: SarmanovKernel | None = None,
        *,
        terms: Iterable[Chosen] | None = None,
        allow_negative_density: bool = False,
    ) -> None:
        self.margins = Lines(margins)
        self.alpha, self.terms = read_alpha(alpha, terms, self.names)
        self.kernel = ExponentialKernel() if kernel is None else kernel
        self.allow_negative_density = bool(allow_negative_density)

    def _check_shapes(self) -> None:
        for label, margin in zip(self.margins._labels(), self.margins, strict=True):
            if not margin._stacks and margin._line_count > 1:
                raise ValueError(
                    f"Sarmanov: {label} must be one line, but is a {type(margin).__name__} of "
                    f"{margin._line_count}. To join their sum, wrap it: Total(model)."
                )
        if self.alpha.shape != (len(self.terms),):
            raise ValueError(
                f"Sarmanov: alpha needs one number for each of its {len(self.terms)} terms, "
                f"but has shape {self.alpha.shape}."
            )
        if not isinstance(self.kernel, SarmanovKernel):
            raise ValueError(
                f"Sarmanov: kernel must be ExponentialKernel(t) or FGMKernel(), but is "
                f"{self.kernel!r:.80}."
            )
        if self.kernel._batch_shape not in [(), (self._line_count,)]:
            raise ValueError(
                f"Sarmanov: the kernel has {self.kernel._batch_shape[0]} lines, but the margins "
                f"have {self._line_count}."
            )

    def _conditions(self) -> Iterator[Condition]:
        # No kernel passes 1 in size, so small coefficients need no search and no compiling.
        small = not is_traced(self.alpha) and abs(on_host(self.alpha)).sum() <= 1
        # Compound margins are checked when the engine has tabulated them.
        if not (small or self.allow_negative_density or needs_tabulating(self)):
            yield Condition(on_host(self._law.least_factor()) >= -SLACK, self._refusal)

    def _refusal(self) -> str:
        least, exact = float(self._law.least_factor()), is_exact(self.terms)
        if np.isnan(least):
            return "alpha cannot be checked, because a margin's kernel could not be integrated."
        text = (
            f"alpha makes the density negative: its factor falls to {least:.4g}."
            if exact
            else f"alpha cannot be shown to keep the density positive. Over {MAX_EXACT_LINES} "
            f"joined lines get only a bound, which lets its factor fall to {least:.4g}."
        )
        for place, term in enumerate(self.terms[:_TERMS_EXPLAINED]):
            low, high = np.asarray(self._law.alpha_range(place))
            if low <= high:
                text += (
                    f" alpha for {tuple(self.names[line] for line in term)} is "
                    f"{np.asarray(self.alpha)[place]:.12g}, and is admissible from {low:.8g} to "
                    f"{high:.8g}{' with the rest as they are' * (len(self.terms) > 1)}."
                )
                break
        if len(self.terms) > 1:
            text += f" Multiplying every alpha by less than {1 / (1 - least):.6g} would pass."
        return text + " To value it anyway, pass allow_negative_density=True."

    def _with_totals(self) -> "Sarmanov":
        members = tuple(
            line if isinstance(line, Severity) else Total(line) for line in self.margins
        )
        return replace(self, margins=replace(self.margins, members=members))

    @property
    def _law(self) -> SarmanovLaw:
        if needs_tabulating(self):
            raise ValueError(
                "Sarmanov: closed forms and draws need claim sizes as margins. The law of a "
                "compound margin is known only on a lattice, as in rk.allocate and rk.aggregate."
            )
        return SarmanovLaw(self.margins.packed(), self.kernel, self.alpha, self.terms)

    @property
    def _line_count(self) -> int:
        return self.margins.count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.margins.given_names

    @property
    def _remark(self) -> str:
        unchecked = "Sarmanov's alpha was not checked, so its density may be negative in places."
        return unchecked if self.allow_negative_density else ""

    def _claim_sizes(self) -> Iterator[Severity]:
        yield from self.margins._claim_sizes()
        if not needs_tabulating(self):
            yield from (claim for claim in self._law.tilted_claims() if claim is not None)

    def _margins(self) -> list[Margins]:
        return self.margins.margins()

    def _log_transform(self, basis: Basis) -> Array:
        return self._law.log_transform(basis)

    def _sample(self, key: Array, n: int) -> Array:
        if self.allow_negative_density:
            raise ValueError(
                "A Sarmanov with allow_negative_density=True may be no distribution, so it "
                "cannot be sampled. Build it without that argument."
            )
        return jnp.where(self._is_valid(), self._law.sample(key, n), jnp.nan)

    def _points(self, x: ArrayLike) -> Array:
        points = as_float_array(x)
        if points.shape[-1:] != (self._line_count,):
            raise ValueError(
                f"x needs all {self._line_count} lines on its last axis, but has shape "
                f"{points.shape}."
            )
        return points

    def pdf(self, x: ArrayLike) -> Array:
        """The joint density.

        Args:
            x: Amounts, with the lines on the last axis.

        Returns:
            The density at each point. A line on an atom gives its mass.
        """
        return self._law.pdf(self._points(x))

    def cdf(self, x: ArrayLike) -> Array:
        """`P(X_k <= x_k for every k)`.

        Args:
            x: Amounts, with the lines on the last axis.

        Returns:
            The chance at each point.
        """
        return self._law.cdf(self._points(x))

    def conditional_cdf(
        self, line: int | str, x: ArrayLike, given: Mapping[int | str, Numbers]
    ) -> Array:
        """`P(X_line <= x | X_k = given[k])`.

        Args:
            line: A name or a position.
            x: An amount, or an array of them.
            given: A dict from any of the other lines to their amounts.

        Returns:
            The chance at each amount.
        """
        if not isinstance(given, Mapping):
            raise ValueError(f"given must be a dict from lines to amounts, but is {given!r:.80}.")
        places = LineFinder(self.names).several([line, *given])
        amounts = dict(zip(places, map(as_float_array, [x, *given.values()]), strict=True))
        lines = np.arange(self._line_count)
        points = jnp.stack(
            jnp.broadcast_arrays(*(amounts.get(int(k), 0.0) for k in lines)), axis=-1
        )
        return self._law.conditional_cdf(points, lines == places[0], np.isin(lines, places[1:]))

    def _with_term(self, term: Chosen | None) -> tuple[SarmanovLaw, int]:
        law = self._law
        if term is None and len(self.terms) != 1:
            raise ValueError("Say which term is meant, such as (0, 1).")
        places = self.terms[0] if term is None else read_term(term, LineFinder(self.names))
        if places not in law.terms:
            alpha = jnp.append(law.alpha, 0.0)
            law = SarmanovLaw(law.margins, law.kernel, alpha, (*law.terms, places))
        return law, law.terms.index(places)

    def alpha_range(self, term: Chosen | None = None) -> Array:
        """The admissible values of one term's alpha, with the others as they are.

        Args:
            term: Its lines, such as `(0, 1)`. It may be left out if the model has one term.

        Returns:
            The lowest and the highest, or NaN if no value would do. With over 16 joined lines the
            range may be narrower than the truth.
        """
        law, place = self._with_term(term)
        return law.alpha_range(place)

    def correlation(self) -> Array:
        """The matrix of Pearson's correlations. It is NaN for a line without a finite variance."""
        return self._law.correlation()

    def correlation_range(self, pair: Chosen | None = None) -> Array:
        """The values that two lines' Pearson correlation takes over their `alpha_range`.

        Args:
            pair: The two lines. It may be left out if the model has one term.

        Returns:
            The lowest and the highest.
        """
        law, place = self._with_term(pair)
        if len(lines := law.terms[place]) != 2:
            raise ValueError(f"A correlation is between two lines, but got {len(lines)}.")
        return law.alpha_range(place) * law.loadings()[np.array(lines)].prod()

    def spearman(self) -> Array:
        """The matrix of Spearman's rho. Tied amounts share their mean rank."""
        return self._law.rank_correlations()[0]

    def kendall(self) -> Array:
        """The matrix of Kendall's tau, which is tau-b where margins have atoms."""
        return self._law.rank_correlations()[1]
