"""Counts that share events."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import default_names
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Chosen, Groups, Numbers, PyTree, Several
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, JointCount, lines_of_counts
from jaxrisk.distributions.counts.count import Count


def _in_order_of(shocks: Lines, hits: Groups | Chosen) -> list[Any]:
    if not isinstance(hits, Mapping):
        listed = list(hits) if isinstance(hits, Iterable) else [hits]
        flat = all(isinstance(item, str | int | np.integer) for item in listed)
        return [listed] if flat and shocks.count == 1 else listed
    names = shocks.given_names or ()
    if sorted(map(str, hits)) != sorted(names):
        raise ValueError(
            f"CommonShock: hits names the shocks {list(hits)!r:.80}, but shared names "
            f"{list(names)!r:.80}. Give both as dicts with the same keys."
        )
    by_name = {str(name): lines for name, lines in hits.items()}
    return [by_name[name] for name in names]


def _hit_matrix(shocks: Lines, own: Lines, hits: Groups | Chosen) -> np.ndarray:
    names, subsets = own.given_names or default_names(own.count), _in_order_of(shocks, hits)
    places = {key: place for place, name in enumerate(names) for key in (name, place)}
    matrix = np.zeros((own.count, len(subsets)))
    for shock, subset in enumerate(subsets):
        for line in [subset] if np.ndim(subset) == 0 else subset:
            if line not in places:
                raise ValueError(
                    f"CommonShock: hits has no line {line!r}. Give a position from 0 to "
                    f"{own.count - 1}, or a name: {', '.join(names[:20])}."
                )
            if matrix[places[line], shock]:
                raise ValueError(
                    f"CommonShock: hits lists line {line!r} twice for one shock. "
                    f"Pass a 0/1 matrix as loadings=."
                )
            matrix[places[line], shock] = 1
    return matrix


class CommonShock(JointCount):
    """Line k has its `own[k]` claims, and one more for each `shared` event that hits it.

    All the counts are independent (Jiang and Ren 2022, Section 4.2). Every shock hits every line,
    unless `hits` or `loadings` is given.

    Args:
        shared: The number of events of each kind: a count, a list, a dict, or a count with vector
            parameters.
        own: Each line's own claims, in the same forms. A dict names the lines.
        hits: Each shock's lines, by name or position.
        loadings: `loadings[line, shock]` is the chance that an event hits a line.

    Example:
        >>> counts = rk.CommonShock(rk.Poisson(1), rk.Poisson([2, 3]))
        >>> counts.covariance().round(4).tolist()
        [[3.0, 1.0], [1.0, 4.0]]
    """

    shared: Lines
    own: Lines
    loadings: Parameter = parameter(PROBABILITY, rank=2)

    def __init__(
        self,
        shared: Several[Count],
        own: Several[Count],
        *,
        hits: Groups | Chosen | None = None,
        loadings: Numbers | None = None,
    ) -> None:
        if hits is not None and loadings is not None:
            raise ValueError("CommonShock: give hits or loadings, but not both.")
        self.shared = lines_of_counts("CommonShock", "shared", shared)
        self.own = lines_of_counts("CommonShock", "own", own)
        self.loadings = loadings if hits is None else _hit_matrix(self.shared, self.own, hits)

    def _check_shapes(self) -> None:
        wanted = (self.own.count, self.shared.count)
        if self.loadings is not None and self.loadings.shape != wanted:
            raise ValueError(
                f"CommonShock: there are {wanted[0]} lines and {wanted[1]} shocks, but hits or "
                f"loadings[line, shock] has shape {self.loadings.shape}."
            )

    @property
    def _line_count(self) -> int:
        return self.own.count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.own.given_names

    def _own_families(self) -> list[tuple[Count, np.ndarray]]:
        """Each family of own counts stretched over all the lines, with a mask of its true ones."""
        families = []
        for member, index in self.own.groups():
            source = np.full(self._line_count, -1)
            source[index] = np.arange(member._line_count)
            stack = member._broadcast(member._line_count)
            families.append((jax.tree.map(lambda x, at=source: x[at], stack), source >= 0))
        return families

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        def on_line(u: Array, families: PyTree, loadings: Array | None) -> tuple[Array, Array]:
            own = sum(count._log_pgf(jnp.where(mine, u, 0.0)) for count, mine in families)
            return jnp.asarray(own), log1p(u[None] if loadings is None else loadings[:, None] * u)

        own, events = claims.sum(on_line, self._own_families(), self.loadings)
        events = jnp.broadcast_to(expm1(events), (self.shared.count, *own.shape))
        return own + self.shared.map(lambda count, u: count._log_pgf(u), None, events).sum(axis=0)

    def _sample(self, key: Array, n: int) -> Array:
        own_key, shared_key, hit_key = jax.random.split(key, 3)
        own, events = self.own.sample(own_key, n), self.shared.sample(shared_key, n)
        if self.loadings is None:
            return own + events.sum(axis=1, keepdims=True)

        def add_shock(counts: Array, shock: PyTree) -> tuple[Array, None]:
            shock_key, number, chances = shock
            return counts + jax.random.binomial(shock_key, number[:, None], chances[None]), None

        shocks = jax.random.split(hit_key, self.shared.count), events.T, self.loadings.T
        return jax.lax.scan(add_shock, own, shocks)[0]
