"""The base of all joint claim counts."""

import abc
from collections.abc import Callable
from typing import Any, Protocol

from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.parameters import Checked


class ClaimTransforms(Protocol):
    """Each line's claim transform less one, `u`, of shape `(columns,)`."""

    @property
    def basis(self) -> Basis: ...

    def sum(self, function: Callable[..., Any], *data: Any) -> Any:
        """The sum over lines of `function(u, *that line's data)`, without holding every `u`.

        `data` are pytrees with the lines on the first axis of each leaf.
        """
        ...

    def stacked(self) -> Array:
        """Every line's `u`, with shape `(lines, columns)`."""
        ...


class JointCount(Checked):
    """The joint law of several lines' claim counts."""

    @property
    @abc.abstractmethod
    def _line_count(self) -> int: ...

    @abc.abstractmethod
    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        """`log E[prod (1 + u_k)^N_k]` at each column, under the rules of `Count._log_pgf`."""

    @abc.abstractmethod
    def _sample(self, key: Array, n: int) -> Array:
        """Draws of shape `(n, lines)`."""

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None

    @property
    def _checks(self) -> int:
        """As `Model._checks`."""
        return 0
