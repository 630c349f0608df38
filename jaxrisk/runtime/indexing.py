"""The primitive operations that only move elements, as rules for `operations.py`."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np


def _shape(e: Any) -> tuple[int, ...]:
    return e.outvars[0].aval.shape


def _slice(e: Any) -> Callable[..., Any]:
    starts, stops, strides = (e.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return itemgetter(tuple(map(slice, starts, stops, strides or (1,) * len(starts))))


def _join(function: Callable[..., Any], axis: int, *arrays: Any) -> Any:
    return function(arrays, axis)


def _count_along(axis: int, shape: tuple[int, ...], dtype: Any) -> Any:
    counts = np.arange(shape[axis], dtype=dtype).reshape(-1, *(1,) * (len(shape) - axis - 1))
    return counts if len(shape) == 1 else np.broadcast_to(counts, shape)


def _padded(shape: Any, target: Any, kept: Any, x: Any, value: Any) -> Any:
    result = np.full(shape, value, x.dtype)
    result[target] = x
    return result[kept]


def _pad(e: Any) -> Callable[..., Any]:
    """Negative padding is cut off afterwards."""
    shape, target, kept = [], [], []
    for size, (low, high, gap) in zip(
        e.invars[0].aval.shape, e.params["padding_config"], strict=True
    ):
        stop = max(low, 0) + size + max(size - 1, 0) * gap
        shape.append(stop + max(high, 0))
        target.append(slice(max(low, 0), stop, gap + 1))
        kept.append(slice(max(-low, 0), stop + high))
    return partial(_padded, tuple(shape), tuple(target), tuple(kept))


def _window(shape: Any, sizes: Any, starts: Any) -> tuple[slice, ...]:
    """A window that would stick out is moved inside."""
    inside = (min(max(int(at), 0), n - k) for at, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(at, at + size) for at, size in zip(inside, sizes, strict=True))


def _read_window(sizes: Any, x: Any, *starts: Any) -> Any:
    return x[_window(x.shape, sizes, starts)]


def _write_window(x: Any, update: Any, *starts: Any) -> Any:
    result = np.array(x)
    result[_window(x.shape, update.shape, starts)] = update
    return result


class _Windows(NamedTuple):
    """The windows of a gather or a scatter, laid out in an array of `shape`.

    Axis i of the operand starts at the index vector's entry `starts[i]`, runs along the layout's
    axis `runs[i]`, and is `sizes[i]` long. `spread` are the layout's axes within a window.
    """

    shape: tuple[int, ...]
    spread: tuple[int, ...]
    starts: dict[int, int]
    runs: dict[int, int]
    sizes: tuple[int, ...]

    def locate(self, operand: tuple[int, ...], indices: Any) -> tuple[Any, Any]:
        """Each element's flat position in the operand, and whether its window lay inside."""
        flat, inside, stride = np.zeros((), np.int64), np.True_, 1
        for axis in reversed(range(len(operand))):
            if axis in self.starts:
                asked = np.expand_dims(indices[..., self.starts[axis]], self.spread)
                start = np.minimum(np.maximum(asked, 0), operand[axis] - self.sizes[axis])
                flat, inside = flat + start.astype(np.int64) * stride, inside & (start == asked)
            if (run := self.runs.get(axis)) is not None:
                offsets = np.arange(self.shape[run]) * stride
                flat = flat + offsets.reshape(-1, *(1,) * (len(self.shape) - run - 1))
            stride *= operand[axis]
        return np.broadcast_to(flat, self.shape), inside


def _windows(e: Any, shape: tuple[int, ...], sizes: Any = None) -> _Windows:
    spread, collapsed, started, batched, index_batched = e.params["dimension_numbers"]
    rank = e.invars[0].aval.ndim
    kept = [axis for axis in range(rank) if axis not in (*collapsed, *batched)]
    between = [axis for axis in range(len(shape)) if axis not in spread]
    runs = dict(zip(kept, spread, strict=True))
    sizes = sizes or [shape[runs[axis]] if axis in runs else 1 for axis in range(rank)]
    runs |= {axis: between[other] for axis, other in zip(batched, index_batched, strict=True)}
    starts = {axis: entry for entry, axis in enumerate(started)}
    return _Windows(shape, tuple(spread), starts, runs, tuple(sizes))


def _gathered(windows: _Windows, fill: Any, x: Any, indices: Any) -> Any:
    flat, inside = windows.locate(x.shape, indices)
    found = x.reshape(-1)[flat]
    return found if fill is None or inside.all() else np.where(inside, found, fill)


def _gather(e: Any) -> Callable[..., Any] | None:
    operand, fills = e.invars[0].aval, e.params["mode"].name == "FILL_OR_DROP"
    fill = np.array(e.params["fill_value"], operand.dtype) if fills else None
    windows = _windows(e, _shape(e), e.params["slice_sizes"])
    return partial(_gathered, windows, fill) if operand.size else None


def _scattered(
    combine: np.ufunc | None, windows: _Windows, clips: bool, x: Any, indices: Any, updates: Any
) -> Any:
    flat, inside = windows.locate(x.shape, indices)
    if not (clips or inside.all()):
        inside = np.broadcast_to(inside, flat.shape)
        flat, updates = flat[inside], updates[inside]
    result = np.array(x, order="C")
    if combine is None:
        result.reshape(-1)[flat] = updates
    else:
        combine.at(result.reshape(-1), flat.ravel(), updates.ravel())
    return result


def _scatter(combine: np.ufunc | None, e: Any) -> Callable[..., Any] | None:
    if combine is None and e.params["update_jaxpr"] is not None:
        return None
    windows = _windows(e, e.invars[2].aval.shape)
    return partial(_scattered, combine, windows, e.params["mode"].name == "CLIP")


def _unstack(axis: int, x: Any) -> list[Any]:
    return list(np.moveaxis(x, axis, 0))


_COMBINED = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_COMBINED |= {"min": np.minimum, "max": np.maximum}

INDEXING: dict[str, Callable[[Any], Callable[..., Any] | None]] = {
    "reshape": lambda e: None if e.params["dimensions"] else methodcaller("reshape", _shape(e)),
    "squeeze": lambda e: methodcaller("reshape", _shape(e)),
    "transpose": lambda e: methodcaller("transpose", e.params["permutation"]),
    "rev": lambda e: partial(np.flip, axis=e.params["dimensions"]),
    "slice": _slice,
    "concatenate": lambda e: partial(_join, np.concatenate, e.params["dimension"]),
    "stack": lambda e: partial(_join, np.stack, e.params["axis"]),
    "unstack": lambda e: partial(_unstack, e.params["axis"]),
    "split": lambda e: partial(
        np.split, indices_or_sections=np.cumsum(e.params["sizes"])[:-1], axis=e.params["axis"]
    ),
    "tile": lambda e: partial(np.tile, reps=e.params["reps"]),
    "iota": lambda e: partial(_count_along, e.params["dimension"], _shape(e), e.params["dtype"]),
    "empty": lambda e: partial(np.zeros, _shape(e), e.params["dtype"]),
    "empty2": lambda e: partial(np.zeros, _shape(e), e.params["dtype"]),
    "pad": _pad,
    "dynamic_slice": lambda e: partial(_read_window, e.params["slice_sizes"]),
    "dynamic_update_slice": lambda e: _write_window,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{f"scatter-{name}": partial(_scatter, combine) for name, combine in _COMBINED.items()},
}
