"""One count, split among the lines."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
from jax import Array

from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.parameters import Condition, Parameter, parameter, sums_to_one
from jaxrisk.core.types import Names, Numbers
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, JointCount, split_names
from jaxrisk.distributions.counts.count import Count, require_count


class Multinomial(JointCount):
    """Each of `total` claims falls on line k with probability `probs[k]`.

    The generating function is `P_total(sum(probs * z))` (Jiang and Ren 2022, Section 4.1).

    Args:
        total: The count of all the lines' claims.
        probs: A list, or a dict by line, with a sum of 1.
        names: The lines' names.

    Example:
        >>> rk.Multinomial(rk.Fixed(10), {"home": 0.3, "motor": 0.7}).mean().round(4).tolist()
        [3.0, 7.0]
    """

    total: Count
    probs: Parameter = parameter(PROBABILITY, rank=1)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self, total: Count, probs: Numbers | Mapping[str, float], *, names: Names | None = None
    ) -> None:
        self.total = total
        self.probs, self.names = split_names(probs, names)

    def _check_shapes(self) -> None:
        require_count("Multinomial", "total", self.total)
        if self.total._batch_shape or self.probs.ndim != 1 or not self.probs.size:
            raise ValueError(
                f"Multinomial: give one total and a probability for each line, but total has "
                f"{self.total._line_count} lines and probs has shape {self.probs.shape}."
            )
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    @property
    def _line_count(self) -> int:
        return len(self.probs)

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.names

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        return self.total._log_pgf(claims.weighted_sum(self.probs[:, None] / self.probs.sum())[0])

    def _sample(self, key: Array, n: int) -> Array:
        total_key, split_key = jax.random.split(key)
        total, probs = self.total._line_sample(total_key, n), self.probs / self.probs.sum()
        return jax.random.multinomial(split_key, total, probs, shape=(n, len(probs)))
