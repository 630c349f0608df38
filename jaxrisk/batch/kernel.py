"""The compiled valuation of a block of scenarios, spread over the devices."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrisk.batch.devices import Devices, is_cpu, memory_budget, points_in_flight
from jaxrisk.batch.job import Job, Values
from jaxrisk.batch.scenarios import Columns, row_count, take
from jaxrisk.core.programs.executables import executable
from jaxrisk.lattice.question import RangeQuestion
from jaxrisk.lattice.settings import Preset

_EVERYWHERE, _BY_SCENARIO = PartitionSpec(), PartitionSpec("scenarios")
# An FFT that waits for XLA's thread pool from inside it can deadlock when several run at once.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_multi_thread_eigen": False}
_MOST_CPU_LANES = 16
_COMPILING = threading.Lock()


class Stage(NamedTuple):
    """A lattice size, and whether the total's atoms are held apart."""

    size: int
    atoms: bool


def block_function(stage: Stage, mesh: Any) -> Any:
    """`(job, rows) -> Values`, where each device values its own share of the rows."""
    lattice = Preset(stage.size, atoms=stage.atoms)

    def value(job: Job, rows: Columns) -> Values:
        if row_count(rows) > 1:
            return jax.vmap(lambda row: job.value(row, lattice))(rows)
        # Unmapped, a branch that is not taken is not computed.
        return jax.tree.map(lambda x: x[None], job.value(take(rows, 0), lattice))

    specs = {"in_specs": (_EVERYWHERE, _BY_SCENARIO), "out_specs": _BY_SCENARIO}
    return jax.shard_map(value, mesh=mesh, check_vma=False, **specs)


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("scenarios",))


def _first_lanes(job: Job, stage: Stage, devices: Devices) -> int:
    """Scenarios a device takes at once. Their number has no say, so round-off is always alike."""
    if is_cpu(devices) and isinstance(job.measure._question(True), RangeQuestion):
        return 1
    points = stage.size * (job.build.outline()._line_count + 2) * (1 + stage.atoms)
    lanes = 1 << max(0, (points_in_flight(devices) // points).bit_length() - 1)
    return min(lanes, _MOST_CPU_LANES) if is_cpu(devices) else lanes


@functools.lru_cache(maxsize=64)
def _compile(
    structure: Any, leaves: Any, columns: Any, stage: Stage, devices: Devices, lanes: int
) -> tuple[Any, int]:
    """The compiled code and its rows, with fewer lanes if that many would not fit in memory."""
    mesh = _mesh(devices)
    function = block_function(stage, mesh)
    flat = jax.jit(lambda leaves, rows: function(jax.tree.unflatten(structure, leaves), rows))

    def blank(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    while True:
        width = lanes * len(devices)
        rows = {name: blank((width, *shape), np.float64, _BY_SCENARIO) for name, shape in columns}
        lowered = flat.lower([blank(shape, dtype, _EVERYWHERE) for shape, dtype in leaves], rows)
        compiled = executable(lowered, None, _CPU_OPTIONS if is_cpu(devices) else None, devices)
        needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        if lanes == 1 or needed <= memory_budget(devices):
            return compiled, width
        lanes = 1 << max(0, (lanes * memory_budget(devices) // needed).bit_length() - 1)


class Kernel:
    """Values up to `width` rows a call. Every transfer to or from a device is explicit."""

    def __init__(self, job: Job, rows: Columns, stage: Stage, devices: Devices) -> None:
        leaves, structure = jax.tree.flatten(job)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        columns = tuple((name, rows[name].shape[1:]) for name in sorted(rows))
        with _COMPILING, jax.transfer_guard("allow"):
            lanes = _first_lanes(job, stage, devices)
            self._call, self.width = _compile(structure, shapes, columns, stage, devices, lanes)
        mesh = _mesh(devices)
        self._leaves = jax.device_put(leaves, NamedSharding(mesh, _EVERYWHERE))
        self._sharding = NamedSharding(mesh, _BY_SCENARIO)

    def __call__(self, rows: Columns) -> Values:
        count = row_count(rows)
        padded = take(rows, np.minimum(np.arange(self.width), count - 1))
        values = self._call(self._leaves, jax.device_put(padded, self._sharding))
        return jax.tree.map(lambda x: x[:count], jax.device_get(values))
