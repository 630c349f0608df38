"""What identifies a run, so that a folder is resumed only by the same one.

`build` is known by the models that it makes, for every scenario, and not by its source: a renamed
function resumes, and one that reads a changed global does not.
"""

import dataclasses
import hashlib
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.batch.job import Job
from jaxrisk.batch.scenarios import Columns, Scenarios, take
from jaxrisk.dependence.recorded import Recorded, content, equations_within, hidden_arrays, record

# These are part of the stored format.
_BLOCK_ROWS, _BLOCK_VALUES, _SUM_TOLERANCE = 4096, 1 << 20, 1e-9


def _fields(node: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(node) if "derived" not in field.metadata)
    return {name: value for name in names if (value := getattr(node, name)) is not None}


def _traced(function: Any) -> Recorded:
    """A measure's own function is known by what it computes, since any lambda has one name."""
    with jax.transfer_guard("allow"):
        return record(function, np.full(1, 0.5))


def _parts(node: Any) -> Iterator[Any]:
    """Each object within a model or a method, with functions recorded."""
    if isinstance(node, Recorded):
        yield node
        yield from _parts(node.outline())
    elif isinstance(node, Mapping | list | tuple):
        for item in node.values() if isinstance(node, Mapping) else node:
            yield from _parts(item)
    elif dataclasses.is_dataclass(node):
        yield node
        yield from _parts(_fields(node))
    elif not hasattr(node, "shape"):
        yield _traced(node) if callable(node) else node


def _job_parts(job: Job) -> list[Any]:
    return list(_parts((job.build.outline(), job.measure, job.rule)))


def _inner_arrays(job: Job) -> list[str]:
    programs = (part.program.jaxpr for part in _job_parts(job) if isinstance(part, Recorded))
    arrays = (array for jaxpr in programs for array in hidden_arrays(jaxpr))
    return [hashlib.sha256(content(array)).hexdigest() for array in arrays]


def _is_opaque(part: Any) -> bool:
    """Whether it runs Python that no trace shows: a callback, or a method of a user's class."""
    if isinstance(part, Recorded):
        return any("callback" in step.params for step in equations_within(part.program.jaxpr))
    return type(part).__module__.partition(".")[0] not in ("jaxrisk", "builtins", "numpy")


def is_conclusive(stored: dict[str, Any], job: Job) -> bool:
    """Whether a matching fingerprint proves the same run. Older folders lack `inner_arrays`."""
    unrecorded = "inner_arrays" not in stored and _inner_arrays(job)
    return not unrecorded and not any(map(_is_opaque, _job_parts(job)))


def _outline(node: Any, numbers: bool) -> Any:
    """Classes and settings as plain data, with each array's numbers or only its shape."""
    if isinstance(node, Recorded):
        program = re.sub(r"0x[0-9a-f]+", "", node.program.text[0])
        fixed = [x.tolist() for x in node.program.fixed]
        return digest([program, fixed, _outline(node.constants, numbers)])
    if dataclasses.is_dataclass(node):
        return {"type": type(node).__name__} | _outline(_fields(node), numbers)
    if isinstance(node, Mapping):
        return {str(key): _outline(value, numbers) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_outline(item, numbers) for item in node]
    if hasattr(node, "shape"):
        return repr(jax.device_get(node).tolist()) if numbers else list(node.shape)
    if callable(node):
        return _outline(_traced(node), True)
    return re.sub(r" at 0x[0-9a-f]+", "", repr(node))


def digest(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _scenario_digest(scenarios: Scenarios) -> str:
    hashes = {name: hashlib.sha256() for name in scenarios.labels | scenarios.numbers}
    for rows in scenarios.chunks(_BLOCK_ROWS):
        for name, values in scenarios.shown(rows).items():
            if values.dtype.kind == "f":
                data = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes()
            else:
                plain = values.astype("M8[us]") if values.dtype.kind == "M" else values
                data = json.dumps(plain.astype(str).tolist()).encode()
            hashes[name].update(data)
    return digest({name: value.hexdigest() for name, value in hashes.items()})


def model_sums(job: Job, rows: Columns) -> np.ndarray:
    """Weighted sums of the parameters' logarithms and of their signs.

    A hash would change with the last bit of an `exp` on another device. These do not.
    """
    sums = np.zeros(2)
    for path, leaf in jax.tree.leaves_with_path(job.models(rows)):
        x, imaginary = (np.ravel(part(leaf)).astype(float) for part in (np.real, np.imag))
        start = zlib.crc32(jax.tree_util.keystr(path).encode()) / 2**32
        weights = 1 + (start + np.arange(len(x)) * (5**0.5 - 1) / 2) % 1
        ordinary = np.isfinite(x) & (x != 0)
        kinds = np.where(np.isnan(x), 3.0, np.sign(x) * (1 + np.isinf(x))) - 1
        sums += [np.sum(weights * np.log(np.abs(np.where(ordinary, x, 1.0)))), weights @ kinds]
        sums[1] += weights @ np.arcsinh(imaginary)
    return sums


def same_sums(ours: Any, theirs: Any) -> bool:
    alike = np.shape(ours) == np.shape(theirs)
    return alike and np.allclose(ours, theirs, rtol=1e-14, atol=_SUM_TOLERANCE)


def _all_model_sums(job: Job, scenarios: Scenarios) -> list[list[float]]:
    values = sum(leaf.size for leaf in jax.tree.leaves(job.build.outline()))
    size = max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // max(values, 1), scenarios.length))
    blocks = (scenarios.floats(rows) for rows in scenarios.chunks(size))
    return [model_sums(job, _padded(block, size)).tolist() for block in blocks]


def _padded(rows: Columns, size: int) -> Columns:
    return take(rows, np.arange(size) % len(next(iter(rows.values()))))


def fingerprint(job: Job, scenarios: Scenarios) -> dict[str, Any]:
    return {
        "scenarios": _scenario_digest(scenarios),
        "measure": _outline(job.measure, True),
        "rule": _outline(job.rule, True),
        "rtol": job.rtol,
        "gradients": job.gradients,
        "model": digest(_outline(job.build.outline(), False)),
        "model_sums": _all_model_sums(job, scenarios),
        "inner_arrays": digest(_inner_arrays(job)),
    }


def difference(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """What the stored run had that this one has not."""
    if stored["scenarios"] != ours["scenarios"]:
        return "another set of scenarios"
    for key in ("measure", "rule"):
        if stored[key] != ours[key]:
            settings = ", ".join(f"{k}={v!s:.40}" for k, v in stored[key].items() if k != "type")
            return f"another {key}, {stored[key]['type']}({settings})"
    for key in ("rtol", "gradients"):
        if stored[key] != ours[key]:
            return f"{key}={stored[key]}"
    if stored["model"] != ours["model"] or not same_sums(stored["model_sums"], ours["model_sums"]):
        return "another model"
    if "inner_arrays" in stored and stored["inner_arrays"] != ours["inner_arrays"]:
        return "another measure or model, whose function holds other arrays"
    return None
