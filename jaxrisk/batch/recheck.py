"""Valuing a few stored scenarios again, where a fingerprint cannot tell two runs apart."""

import contextlib
from typing import Any

import numpy as np

from jaxrisk.batch.scenarios import Scenarios
from jaxrisk.batch.store import Store

_CHUNKS, _ROWS_A_CHUNK = 4, 4
# Both results have an error, and each error is only an estimate.
_ERRORS_APART, _ROUND_OFF = 3.0, 1e-9


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def recheck(store: Store, table: Scenarios, run: Any, rtol: float) -> None:
    """Refuse the folder unless this run gives the results that it holds."""
    finished = dict(store.finished())
    chunks, parts = sorted(finished), []
    for place in _spread(len(chunks), _CHUNKS):
        stored = store.result({chunks[place]: finished[chunks[place]]})
        valued = np.flatnonzero(~np.isnan(stored.total).reshape(len(stored), -1).all(axis=1))
        picked = valued[_spread(len(valued), _ROWS_A_CHUNK)]
        parts.append([x[picked] for x in (stored.rows, stored.total, stored.by_line, stored.error)])
    if not any(len(part[0]) for part in parts):
        return
    rows, total, by_line, error = map(np.concatenate, zip(*parts, strict=True))
    with contextlib.closing(run([(0, table.floats(rows))], int)) as outcomes:
        values = next(outcomes)[1].values
    ours = np.concatenate([values.total[..., None], values.by_line], axis=-1)
    theirs = np.concatenate([total[..., None], by_line], axis=-1).reshape(ours.shape)
    errors = np.maximum(values.errors.sum(axis=-1), error.reshape(ours.shape[:2]))
    share = _ERRORS_APART * np.maximum(errors, rtol) + _ROUND_OFF
    with np.errstate(invalid="ignore"):
        close = abs(ours - theirs) <= share[..., None] * abs(theirs).max(axis=-1, keepdims=True)
    exact = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    same = np.where(np.isfinite(theirs), close, exact).all(axis=(1, 2))
    if not same.all():
        store.refuse(f"another model or measure (its row {rows[same.argmin()]} has other results)")
