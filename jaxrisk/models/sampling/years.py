"""The years of any model.

The rule is that treaties never change which random numbers are drawn. A key is handed down by a
line's place in the model as it was written, and terms apply to what it draws. So the views of one
cover, whatever their classes, give the same years for the same key.

A model that is made of others has a method `_tally(key, n, request)`. A draw of any other model is
one claim for each of its lines.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model, default_names
from jaxrisk.core.parameters import replace
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.shifted import Shifted


def draw(model: Model, key: Array, n: int) -> Array:
    """The losses alone, `[year, line]`. It is the `_sample` of a model that has a `_tally`."""
    return tally(model, key, n, Request()).sums[:, 0]


def plain(model: Model) -> Model:
    """A multiple of a whole model is drawn with its factor in the amounts, as treaties see it."""
    expanded = getattr(model, "_expanded", None)
    return model if expanded is None else expanded()


def tally(model: Model, key: Array, n: int, request: Request) -> Tally:
    """`n` years of a model, added up claim by claim."""
    model = plain(model)
    by_event = [index for index, cut in enumerate(request.cuts) if cut.is_by_event]
    if request.in_event and by_event:
        # Stages before the first cover by event still see the claims within the event.
        earlier = dataclasses.replace(request, cuts=request.cuts[: by_event[0]])
        return Tally.of_lines(request.completed(tally(model, key, n, earlier).sums, by_event[0]))
    if own := getattr(model, "_tally", None):
        return own(key, n, request)
    if isinstance(model, YearTable) and model.year is not None:
        return _of_table(model, key, n, request)
    if isinstance(model, Conditional):
        found = model._draw_given(key, n, lambda given, own: tally(given, own, 1, request))
        return dataclasses.replace(found, sums=found.sums[:, 0], busiest=found.busiest.max())
    if isinstance(model, Shifted):
        return _of_shifted(model, key, n, request)
    return Tally.of_lines(_apart(request, model).parts(model._sample(key, n)))


def _apart(request: Request, model: Model) -> Request:
    """Vector parameters stand for independent lines, which share no event."""
    if not model._stacks:
        return request
    cuts = (dataclasses.replace(cut, pools=(-1,) * len(cut.pools)) for cut in request.cuts)
    return dataclasses.replace(request, cuts=tuple(cuts))


def _of_table(table: YearTable, key: Array, n: int, request: Request) -> Tally:
    count = len(table.weights)
    numbers = replace(table, losses=jnp.arange(count)[:, None], year=None, names=default_names(1))
    chosen = numbers._sample(key, n)[:, 0]
    if not request.listed:
        return Tally.of_lines(table._by_year(request.parts(table.losses))[chosen])
    year, slots = table.year.astype(int), np.arange(request.slots)
    counts = jnp.bincount(year, length=count)
    firsts = (jnp.cumsum(counts) - counts)[chosen, None]
    rows = jnp.argsort(year, stable=True)[jnp.minimum(firsts + slots, len(year) - 1)]
    losses = jnp.where((slots < counts[chosen, None])[..., None], table.losses[rows], 0.0)
    sums = jax.vmap(request.parts)(jnp.pad(losses, ((0, 0), (1, 0), (0, 0))))
    return Tally.of_events(sums, counts[chosen].max())


def _of_shifted(model: Shifted, key: Array, n: int, request: Request) -> Tally:
    found, by = tally(model.model, key, n, request), jnp.ravel(model.by)
    moved = by != 0
    for pools in (np.array(cut.pools) for cut in request.cuts if cut.is_by_event):
        moved |= (pools >= 0) & jnp.zeros(pools.max() + 2, bool).at[pools].max(moved)[pools]
    shifted = found.with_sums(found.sums.at[:, 0, : len(by)].add(by))
    return request.as_one_claim(shifted, moved)
