"""Lists of lines. Like lines are stacked and mapped, so compile time does not grow with them."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.core.basis import Basis
from jaxrisk.core.margin import margins_of
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import MAX_LINES, Lifted, Margins, Model, default_names
from jaxrisk.core.parameters import Checked, is_traced, replace
from jaxrisk.runtime.hints import computed_once, sum_rows
from jaxrisk.runtime.program import program

# Lines are transformed in blocks of about this many values, which bounds memory.
_BLOCK_VALUES = 1 << 19

LineFunction = Callable[..., Any]


def map_lines(function: LineFunction, stack: Any, count: int, basis: Basis, *data: Any) -> Any:
    """`function(line, its basis, *its data)` for each of a stack's lines, on a new first axis."""
    return _on_each_line(function, basis, count)((stack._broadcast(count), basis.tags, data))


def sum_lines(function: LineFunction, stack: Any, count: int, basis: Basis, *data: Any) -> Any:
    """The sum of `map_lines` over the lines, holding only a block of them at a time."""
    mapped = _on_each_line(function, basis, count)
    inputs = (stack._broadcast(count), basis.tags, data)
    steps = -(-count // max(1, _BLOCK_VALUES // max(basis.size, basis.column_count)))
    if steps <= 2:
        return jax.tree.map(sum_rows, mapped(inputs))

    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def block_sum(block: Any, real: Array) -> Any:
        return jax.tree.map(lambda x: sum_rows(jnp.where(real, x.T, 0).T), mapped(block))

    # The last block is filled up with copies, so that one compiled block serves for all.
    shape = (steps, -(-count // steps))
    spare = shape[0] * shape[1] - count

    def in_blocks(x: Array) -> Array:
        return jnp.concatenate([x, x[:spare]]).reshape(*shape, *x.shape[1:])

    blocks = jax.tree.map(in_blocks, inputs), np.arange(count + spare).reshape(shape) < count
    start = jax.eval_shape(block_sum, *jax.tree.map(lambda x: x[0], blocks))
    start = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), start)
    return jax.lax.scan(lambda sums, b: (_add(sums, block_sum(*b)), None), start, blocks)[0]


def _on_each_line(function: LineFunction, basis: Basis, count: int) -> Callable[[Any], Any]:
    def call(inputs: Any) -> Any:
        line, tags, data = inputs
        return function(line, basis.tagged(jax.tree.map(lambda tag: tag[None], tags)), *data)

    def alone(inputs: Any) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], call(jax.tree.map(_first, inputs)))

    # Mapping traces everything a second time, which one line can do without.
    return alone if count == 1 else jax.vmap(call)


def _first(rows: Any) -> Any:
    return rows.reshape(rows.shape[1:])


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


class Lines(Checked):
    """An ordered, optionally named list of models, built from a list, a dict or one model.

    Index it by name or position. After `packed`, `order` gives the user's position of each of
    the members' lines.
    """

    members: tuple[Any, ...]
    keys: tuple[str, ...] | None = eqx.field(static=True)
    order: tuple[int, ...] | None = eqx.field(static=True)

    _takes_signed: ClassVar[bool] = True

    def __init__(self, lines: Any) -> None:
        self.keys = self.order = None
        if isinstance(lines, Lines):
            self.members, self.keys, self.order = lines.members, lines.keys, lines.order
        elif isinstance(lines, Mapping):
            self.members, self.keys = tuple(lines.values()), tuple(str(key) for key in lines)
        elif isinstance(lines, Model):
            self.members = (lines,)
        else:
            try:
                self.members = tuple(lines)
            except TypeError:
                raise ValueError(
                    f"Expected a list or a dict of lines, but got {lines!r:.80}."
                ) from None

    def _check_shapes(self) -> None:
        if not self.members:
            raise ValueError("At least one line is needed, but the list is empty.")
        for label, member in zip(self._labels(), self.members, strict=True):
            if not isinstance(member, Model):
                raise ValueError(f"{label} must be a jaxrisk model, but is {member!r:.80}.")
        if self.count > MAX_LINES:
            raise ValueError(f"{self.count:,} lines pass the limit of {MAX_LINES:,}.")
        names = self.given_names or ()
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two lines are named {repeated!r}. Give each its own name.")

    def _labels(self) -> list[str]:
        return [f"line {key!r}" for key in self.keys or range(len(self.members))]

    def _children(self) -> Iterator[tuple[str, Checked]]:
        yield from zip(self._labels(), self.members, strict=True)

    def _floor(self) -> Any:
        floors = [floor for member in self.members if (floor := member._floor()) is not None]
        return (jnp if is_traced(floors) else np).array(floors).min() if floors else None

    def lifted(self) -> Lifted:
        members, floors = zip(*(member._lifted() for member in self.members), strict=True)
        floors = (jnp if is_traced(floors) else np).concatenate(floors)
        return Lifted(
            replace(self, members=members), floors[np.argsort(self.order)] if self.order else floors
        )

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.members)

    def __getitem__(self, key: str | int) -> Any:
        if not isinstance(key, str):
            return self.members[key]
        keys = self.keys or default_names(len(self.members))
        if key not in keys:
            raise KeyError(f"No line is named {key!r}. The names are {', '.join(keys[:20])}.")
        return self.members[keys.index(key)]

    @property
    @remembered
    def count(self) -> int:
        """The number of lines, which passes `len` when a member holds several."""
        return sum(member._line_count for member in self.members)

    @property
    @remembered
    def given_names(self) -> tuple[str, ...] | None:
        if self.keys is None and not any(member._given_names for member in self.members):
            return None
        names: list[str] = []
        for index, member in enumerate(self.members):
            inner, count = member._given_names, member._line_count
            if self.keys is None:
                names += inner or [f"line_{len(names) + i}" for i in range(count)]
            elif count == 1:
                names.append(self.keys[index])
            else:
                names += [f"{self.keys[index]}.{name}" for name in inner or range(count)]
        return tuple(names)

    def packed(self, kind: Callable[[Model], Any] | None = None) -> "Lines":
        """The same lines without names, and with like single lines stacked into one member.

        Lines of different `kind` are kept apart.
        """
        if self.order is not None:
            return self
        groups: dict[Any, list[tuple[int, int, list[Any]]]] = {}
        structures, start = {}, 0
        for member in self.members:
            count = member._line_count
            stacks = member._stacks and not member._batch_shape
            leaves, structure = jax.tree.flatten(member if stacks else pack(member))
            shapes = (leaf.shape for leaf in leaves)
            key = (structure, kind and kind(member), *shapes) if stacks else start
            structures[key] = structure
            groups.setdefault(key, []).append((start, count, leaves))
            start += count
        members = tuple(
            jax.tree.unflatten(structures[key], _stack([leaves for _, _, leaves in group]))
            for key, group in groups.items()
        )
        order = [i for group in groups.values() for at, n, _ in group for i in range(at, at + n)]
        in_place = order == list(range(start))
        return replace(self, members=members, keys=None, order=() if in_place else tuple(order))

    def groups(self) -> Iterator[tuple[Any, Any]]:
        """Each packed member, with an index that selects its lines."""
        lines, start = self.packed(), 0
        for member in lines.members:
            span = slice(start, start + member._line_count)
            yield member, np.array(lines.order[span]) if lines.order else span
            start = span.stop

    def sum(self, function: LineFunction, basis: Basis, *data: Any) -> Any:
        """The sum over lines of `function(line, its basis, *its data)`.

        Each item of `data` has the lines on its first axis. A member of several dependent lines
        is passed whole.
        """
        total = None
        for member, index in self.groups():
            part, own = basis.select(index), jax.tree.map(lambda x, i=index: x[i], data)
            if member._stacks:
                value = sum_lines(function, member, member._line_count, part, *own)
            else:
                value = function(member, part, *_single(member, own))
            total = value if total is None else _add(total, value)
        return total

    def weighted_sum(self, basis: Basis, weights: Array) -> Array:
        """`weights.T` times the lines' transforms less one."""

        def term(claim: Model, own: Basis, weight: Array) -> Array:
            return weight[:, None] * claim._transform_less_one(own)

        first, *others = self.packed().members
        pooled = None if others else basis.pooled(first, weights)
        return self.sum(term, basis, weights) if pooled is None else pooled

    def map(self, function: LineFunction, basis: Basis | None = None, *data: Any) -> Any:
        """`function(line, its basis, *its data)` for each line, stacked in the user's order.

        Without a basis it is `function(line, *its data)`. Every member must be one line, or a
        stack of independent ones.
        """
        parts = []
        for member, index in self.groups():
            own, count = jax.tree.map(lambda x, i=index: x[i], data), member._line_count
            if not member._stacks:
                head = () if basis is None else (basis.select(index),)
                value = function(member, *head, *_single(member, own))
                parts.append(jax.tree.map(lambda x: jnp.asarray(x)[None], value))
            elif basis is None:
                parts.append(jax.vmap(function)(member._broadcast(count), *own))
            else:
                parts.append(map_lines(function, member, count, basis.select(index), *own))
        return jax.tree.map(lambda *xs: self.in_user_order(jnp.concatenate(xs)), *parts)

    def _claim_sizes(self) -> Iterator[Any]:
        for member in self.members:
            yield from member._claim_sizes()

    def margins(self) -> list[Margins]:
        """Each line of each member alone."""
        everywhere = np.arange(self.count)
        return [
            Margins(everywhere[index][group.positions], group.build)
            for member, index in self.groups()
            for group in margins_of(member)
        ]

    def in_user_order(self, packed_rows: Array) -> Array:
        order = self.packed().order
        return packed_rows[np.argsort(order)] if order else packed_rows

    def sample(self, key: Array, n: int) -> Array:
        """Independent draws of the members, with shape `(n, lines)`."""
        members = self.packed().members
        keys = jax.random.split(key, len(members))
        draws = [member._sample(k, n) for member, k in zip(members, keys, strict=True)]
        return self.in_user_order(jnp.concatenate(draws, axis=1).T).T


def _single(member: Model, data: Any) -> Any:
    return jax.tree.map(lambda x: x[0], data) if member._line_count == 1 else data


def _stack(rows: list[list[Any]]) -> list[Any]:
    if len(rows) == 1:
        return rows[0]
    columns = list(zip(*rows, strict=True))
    return _stack_traced(columns) if is_traced(rows) else list(map(np.array, columns))


@program
def _stack_traced(columns: list[tuple[Any, ...]]) -> list[Array]:
    """Under `grad` alone, one call is far quicker than an operation for each leaf."""
    stacks = map(jnp.stack, columns)
    # Otherwise XLA compiles the end of the reverse pass again for each line's slope.
    return [computed_once(x) if x.dtype == float else x for x in stacks]


def pack(model: Any) -> Any:
    """The model with all its lists of lines packed, which gives `jit` few arguments."""
    kept = _packed_once(model) if isinstance(model, Model) else None
    return pack_apart(model) if kept is None else kept


@remembered
def _packed_once(model: Model) -> Model | None:
    """None where the result cannot be kept: tracers expire, and NumPy arrays can be changed."""
    leaves = jax.tree.leaves(model)
    if all(isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) for leaf in leaves):
        packed = pack_apart(model)
        return None if is_traced(packed) else packed
    return None


def pack_apart(model: Any, kind: Callable[[Model], Any] | None = None) -> Any:
    return jax.tree.map(
        lambda node: node.packed(kind) if isinstance(node, Lines) else node,
        model,
        is_leaf=lambda node: isinstance(node, Lines),
    )
