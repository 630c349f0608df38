"""JAX's primitive operations on NumPy arrays, with XLA's meaning where the two differ.

A rule maps an equation to a function of its inputs, or to None if that case is not covered. The
functions are partials of named ones, so that they can be stored.
"""

import importlib
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxrisk.runtime.indexing import INDEXING

Rule = Callable[[Any], Callable[..., Any] | None]


def _kind(equation: Any) -> str:
    return equation.invars[0].aval.dtype.kind


def _fixed(function: Callable[..., Any], kinds: str = "biufc") -> Rule:
    return lambda e: function if _kind(e) in kinds else None


def _special(name: str) -> Rule:
    return lambda e: getattr(importlib.import_module("scipy.special"), name)


def _divide_whole(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b


def _complex(real: Any, imag: Any) -> Any:
    z = np.empty(np.broadcast(real, imag).shape, np.result_type(real, np.complex64))
    z.real, z.imag = real, imag
    return z


def _complex_log1p(z: Any) -> Any:
    """NumPy's loses its digits near zero."""
    a, b = z.real, z.imag
    size = np.where(abs(z) < 0.5, np.log1p(a * (2 + a) + b * b) / 2, np.log(np.hypot(1 + a, b)))
    return _complex(size, np.arctan2(b, 1 + a))


def _select(which: Any, *cases: Any) -> Any:
    chosen = np.where(which, cases[1], cases[0])
    for index, case in enumerate(cases[2:], 2):
        chosen = np.where(which == index, case, chosen)
    return chosen


def _cast(dtype: Any, x: Any) -> Any:
    return (x.real if dtype.kind in "iuf" else x).astype(dtype)


def _truncate(dtype: Any, x: Any) -> Any:
    """XLA saturates, and makes NaN zero."""
    ends = np.iinfo(dtype)
    inside = np.where(x > ends.min, x, np.where(x == x, ends.min, 0)).astype(dtype)
    return np.where(x >= ends.max, ends.max, inside)


def _convert(e: Any) -> Callable[..., Any]:
    dtype = np.dtype(e.params["new_dtype"])
    return partial(_truncate if _kind(e) == "f" and dtype.kind in "iu" else _cast, dtype)


def _whole_power(n: int, x: Any) -> Any:
    if n < 0:
        return 1 / _whole_power(-n, x)
    if n < 2:
        return x if n else np.ones_like(x)
    half = _whole_power(n // 2, x)
    return half * half * x if n % 2 else half * half


def _polynomial(x: Any, *rising: Any) -> Any:
    total = rising[-1] + np.zeros_like(x)
    for coefficient in rising[-2::-1]:
        total = total * x + coefficient
    return total


def _round_away(x: Any) -> Any:
    whole = np.trunc(x)
    return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _sorts_before(a: Any, b: Any) -> Any:
    return (a < b) | ((b != b) & (a == a))


def _sorts_no_later(a: Any, b: Any) -> Any:
    return (a <= b) | (b != b)


def _inverse_root(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _reinterpret(dtype: Any, x: Any) -> Any:
    return x.view(dtype)


_PLAIN = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "sqrt", "square", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "conj", "real", "imag")},
    **{"add_any": operator.add, "and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"not": operator.invert, "pow": np.power, "select_n": _select, "complex": _complex},
}
_REAL = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "tan", "tanh", "sinh", "cosh")},
    **{name: getattr(np, name) for name in ("exp2", "cbrt", "nextafter")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    **{"max": np.maximum, "min": np.minimum, "rem": np.fmod, "is_finite": np.isfinite},
    **{"clamp": _clamp, "rsqrt": _inverse_root, "lt_to": _sorts_before, "le_to": _sorts_no_later},
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift},
}
_SPECIAL = {
    **{"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "logistic": "expit"},
    **{"lgamma": "gammaln", "digamma": "psi", "igamma": "gammainc", "igammac": "gammaincc"},
    **{"regularized_incomplete_beta": "betainc", "bessel_i0e": "i0e", "bessel_i1e": "i1e"},
}

# These act on each element alone, so their inputs need not be broadcast first.
ELEMENTWISE: dict[str, Rule] = {
    **{name: _fixed(function) for name, function in _PLAIN.items()},
    **{name: _fixed(function, "biuf") for name, function in _REAL.items()},
    **{name: _special(function) for name, function in _SPECIAL.items()},
    "div": lambda e: _divide_whole if _kind(e) in "iu" else operator.truediv,
    "log1p": lambda e: _complex_log1p if _kind(e) == "c" else np.log1p,
    "integer_pow": lambda e: partial(_whole_power, e.params["y"]),
    "polynomial": lambda e: _polynomial,
    "round": lambda e: np.rint if e.params["rounding_method"] else _round_away,
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda e: (
        partial(_reinterpret, e.outvars[0].aval.dtype)
        if e.outvars[0].aval.shape == e.invars[0].aval.shape
        else None
    ),
}


def _reduction(function: np.ufunc, start: Callable[[Any], Any] | None = None) -> Rule:
    def rule(e: Any) -> Callable[..., Any]:
        dtype = e.outvars[0].aval.dtype
        initial = {} if start is None or e.invars[0].aval.size else {"initial": start(dtype)}
        return partial(function.reduce, axis=tuple(e.params["axes"]), dtype=dtype, **initial)

    return rule


def _end(sign: int, dtype: Any) -> Any:
    if dtype.kind in "bf":
        return sign * np.inf if dtype.kind == "f" else sign > 0
    return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min


def _accumulate(function: np.ufunc, axis: int, reverse: bool, x: Any) -> Any:
    order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return function.accumulate(x[order], axis, x.dtype)[order]


def _running_sum(axis: int, reverse: bool, x: Any) -> Any:
    """In blocks, so that round-off grows as slowly as in XLA's tree of sums."""
    count = x.shape[axis]
    if count <= 256:
        return _accumulate(np.add, axis, reverse, x)
    rows, order = np.moveaxis(x, axis, -1), slice(None, None, -1 if reverse else 1)
    blocks = np.zeros((*rows.shape[:-1], -(-count // 64), 64), x.dtype)
    flat = blocks.reshape(*rows.shape[:-1], -1)
    flat[..., :count] = rows[..., order]
    np.add.accumulate(blocks, -1, out=blocks)
    blocks[..., 1:, :] += _running_sum(rows.ndim - 1, False, blocks[..., :-1, -1])[..., None]
    return np.moveaxis(flat[..., :count][..., order], -1, axis)


def _running(function: np.ufunc) -> Rule:
    return lambda e: partial(_accumulate, function, e.params["axis"], e.params["reverse"])


def _over_windows(function: np.ufunc, start: Any, sizes: Any, padding: Any, x: Any) -> Any:
    padded = np.pad(x, padding, constant_values=start)
    windows = np.lib.stride_tricks.sliding_window_view(padded, sizes)
    return function.reduce(windows, tuple(range(x.ndim, 2 * x.ndim)), x.dtype)


def _moving(function: np.ufunc, start: Callable[[Any], Any]) -> Rule:
    def rule(e: Any) -> Callable[..., Any] | None:
        spacings = (e.params[key] for key in ("window_strides", "base_dilation", "window_dilation"))
        if any(set(spacing) != {1} for spacing in spacings):
            return None
        window = e.params["window_dimensions"], e.params["padding"]
        return partial(_over_windows, function, start(e.outvars[0].aval.dtype), *window)

    return rule


def _position(function: Callable[..., Any], axis: int, dtype: Any, x: Any) -> Any:
    return function(x, axis).astype(dtype)


def _extreme(function: Callable[..., Any]) -> Rule:
    return lambda e: partial(_position, function, e.params["axes"][0], e.params["index_dtype"])


def _sort(axis: int, keys: int, *arrays: Any) -> list[Any]:
    if len(arrays) == 1:
        return [np.sort(arrays[0], axis)]
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


def _largest(count: int, axis: int, x: Any) -> list[Any]:
    """Ties go to the first."""
    backwards = np.argsort(np.flip(x, axis), axis, kind="stable")
    order = np.take(x.shape[axis] - 1 - np.flip(backwards, axis), np.arange(count), axis)
    return [np.take_along_axis(x, order, axis), order.astype(np.int32)]


def _product(layouts: Any, shape: Any, dtype: Any, *pair: Any) -> Any:
    left, right = (
        x.astype(dtype, copy=False).transpose(axes).reshape(sizes)
        for x, (axes, sizes) in zip(pair, layouts, strict=True)
    )
    return (left * right if left.shape[2] == 1 else left @ right).reshape(shape)


def _dot_general(e: Any) -> Callable[..., Any]:
    layouts = []
    for side, (var, summed, batch) in enumerate(
        zip(e.invars, *e.params["dimension_numbers"], strict=True)
    ):
        shape = var.aval.shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        layouts.append(([axis for group in groups for axis in group], sizes))
    return partial(_product, layouts, e.outvars[0].aval.shape, e.outvars[0].aval.dtype)


def _fft(e: Any) -> Callable[..., Any]:
    lengths, name = e.params["fft_lengths"], e.params["fft_type"].name.lower()
    return partial(getattr(np.fft, f"{name}n"), s=lengths, axes=tuple(range(-len(lengths), 0)))


WHOLE_ARRAY: dict[str, Rule] = {
    **INDEXING,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum, partial(_end, -1)),
    "reduce_min": _reduction(np.minimum, partial(_end, 1)),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": lambda e: partial(_running_sum, e.params["axis"], e.params["reverse"]),
    "cumprod": _running(np.multiply),
    "cummax": _running(np.maximum),
    "cummin": _running(np.minimum),
    "cumlogsumexp": _running(np.logaddexp),
    "reduce_window_sum": _moving(np.add, lambda _: 0),
    "reduce_window_max": _moving(np.maximum, partial(_end, -1)),
    "argmax": _extreme(np.argmax),
    "argmin": _extreme(np.argmin),
    "sort": lambda e: partial(_sort, e.params["dimension"], e.params["num_keys"]),
    "top_k": lambda e: partial(_largest, e.params["k"], e.params.get("axis", -1)),
    "dot_general": _dot_general,
    "fft": _fft,
}
