"""Independent models side by side."""

import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Lifted, Margins, Model, Outcomes
from jaxrisk.core.parameters import Checked, replace
from jaxrisk.models.sampling.members import side_by_side, split, unit_count
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw, tally

# Past the number of any member, so that no split of a key gives the same one.
_PREMIUM_STREAM = 1 << 30


class Portfolio(Model):
    """Independent models of any kind, as a list or a dict of names.

    A member with several lines keeps them all, named `member.line`. `book["motor"]` returns a
    member, of a book or of its gradient.
    """

    lines: Any = eqx.field(converter=Lines)

    _takes_signed: ClassVar[bool] = True

    def __getitem__(self, key: str | int) -> Any:
        return self.lines[key]

    def _children(self) -> Iterator[tuple[str, Checked]]:
        return self.lines._children()

    @property
    def _line_count(self) -> int:
        return self.lines.count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.lines.given_names

    @property
    def _is_finite(self) -> bool:
        return len(self.lines) == 1 and self.lines[0]._is_finite

    @property
    def _lacks_factors(self) -> bool:
        return any(member._lacks_factors for member in self.lines)

    def _independent(self) -> Model:
        members = tuple(member._independent() for member in self.lines)
        if all(map(operator.is_, members, self.lines)):
            return self
        return replace(self, lines=replace(self.lines, members=members))

    def _outcomes(self) -> Outcomes:
        return self.lines[0]._outcomes()

    def _log_transform(self, basis: Basis) -> Array:
        return self.lines.sum(lambda member, part: member._log_transform(part), basis)

    def _floor(self) -> Any:
        return self.lines._floor()

    def _lifted(self) -> Lifted:
        lines, floors = self.lines.lifted()
        return Lifted(replace(self, lines=lines), floors)

    def _margins(self) -> list[Margins]:
        return self.lines.margins()

    def _member_keys(self, key: Array) -> Array:
        """The line that `Reinsured.result` adds for a premium leaves the others' keys alone."""
        *others, last = self.lines
        if others and self.lines.keys is None and last._given_names == ("premium",):
            own = jax.random.fold_in(key, _PREMIUM_STREAM)
            return jnp.concatenate([split(key, len(others)), own[None]])
        return split(key, len(self.lines))

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        keys, counts = self._member_keys(key), list(map(unit_count, self.lines))
        if max(counts) > 1:
            keys = jnp.concatenate([split(keys[i], count) for i, count in enumerate(counts)])
        return side_by_side(self.lines, keys, request, lambda x, k, own: tally(x, k, n, own))

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)
