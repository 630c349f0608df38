"""The years of several members side by side. Like members share one loop, but not their keys."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.models.sampling.request import Request, Tally

Data = TypeVar("Data")


def split(key: Array, count: int) -> Array:
    """A key for each of `count` things. One alone gets the key, so a wrapper changes nothing."""
    return jax.random.split(key, count) if count > 1 else key[None]


def unit_count(member: Model) -> int:
    """A unit is a member, or one of the lines that its vector parameters stand for."""
    return member._line_count if member._stacks else 1


class _Like(NamedTuple):
    """Units of one structure, stacked: their models and requests, and their lines, a row each."""

    models: Model
    requests: Request
    lines: np.ndarray


def side_by_side(
    members: Lines, data: Data, request: Request, one: Callable[[Model, Data, Request], Tally]
) -> Tally:
    """`one(unit, its row of data, its request)` for each unit, put together."""
    groups = list(_like_units(members, request))
    firsts = np.sort(np.concatenate([group.lines[:, 0] for group in groups]))
    found = []
    for models, requests, lines in groups:
        units = np.searchsorted(firsts, lines[:, 0])
        inputs = models, jax.tree.map(lambda x, i=units: x[i], data), requests
        found.append(_each(lambda row: one(*row), inputs, len(units)))
    return _joined(groups, found, request, members.count)


def _each(function: Callable[[Data], Tally], rows: Data, count: int) -> Tally:
    if count > 1:
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))


def _like_units(members: Lines, request: Request) -> Iterator[_Like]:
    order, start = np.array(members.order or range(members.count)), 0
    alike: dict[Hashable, list[tuple[tuple[Model, Request], np.ndarray]]] = {}
    for member in members:
        lines, start = order[start : start + member._line_count], start + member._line_count
        if member._stacks and member._sample_shape:
            yield from _like_lines(member._broadcast(len(lines)), lines, request)
        else:
            unit = member, request.on(lines)
            leaves, structure = jax.tree.flatten(unit)
            alike.setdefault((structure, *map(jnp.shape, leaves)), []).append((unit, lines))
    for group in alike.values():
        units, lines = zip(*group, strict=True)
        models, requests = jax.tree.map(lambda *rows: jnp.stack(rows), *units)
        yield _Like(models, requests, np.array(lines))


def _like_lines(stack: Model, lines: np.ndarray, request: Request) -> Iterator[_Like]:
    """The lines of a vector, grouped by what is asked of them."""
    traits = [np.isin(lines, list(request.listed))]
    for cut in request.cuts:
        traits += [np.array(cut.depths)[lines], np.array(cut.pools)[lines] >= 0]
    kinds = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    for index in (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)):
        own = lines[index]
        columns = (jnp.moveaxis(x, -1, 0)[..., None] for x in jax.tree.leaves(request.on(own)))
        requests = jax.tree.structure(request.on(own[:1])).unflatten(columns)
        yield _Like(jax.tree.map(lambda x, i=index: x[i], stack), requests, own[:, None])


def _joined(groups: list[_Like], found: list[Tally], request: Request, count: int) -> Tally:
    blocks, columns, event_lines, event_numbers = [], [], [], []
    for group, own in zip(groups, found, strict=True):
        units, years, _, width = own.sums.shape
        rows = request.rows_of(group.requests)
        sums = jnp.moveaxis(own.sums, 0, 2).reshape(years, len(rows), units * width)
        blocks.append(jnp.zeros((years, request.part_count, units * width)).at[:, rows].set(sums))
        listed = count + len(event_lines) + np.arange(units * len(own.event_lines))
        columns.append(np.column_stack([group.lines, listed.reshape(units, -1)]).ravel())
        for lines in group.lines if own.event_lines else ():
            first = event_numbers[-1] + 1 if event_numbers else 0
            event_lines += lines[list(own.event_lines)].tolist()
            event_numbers += [first + number for number in own.event_numbers]
    sums = jnp.concatenate(blocks, axis=2)[..., np.argsort(np.concatenate(columns))]
    busiest = jnp.concatenate([own.busiest for own in found]).max()
    return Tally(sums, busiest, tuple(event_lines), tuple(event_numbers))
