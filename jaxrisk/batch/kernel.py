"""One pass over a block of scenarios: on NumPy while they are few, and else compiled."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrisk.batch.devices import Devices, is_cpu, memory_budget, points_in_flight
from jaxrisk.batch.job import Job
from jaxrisk.batch.packing import Packing, joined
from jaxrisk.engine.question import RangeQuestion
from jaxrisk.runtime.executables import executable
from jaxrisk.runtime.keys import origin_of
from jaxrisk.runtime.routine import Routine, make_room, next_use

_EVERYWHERE, _BY_SCENARIO = PartitionSpec(), PartitionSpec("scenarios")
# An FFT that waits for XLA's thread pool from inside it can deadlock when several run at once.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_multi_thread_eigen": False}
# More lanes than this outgrow a core's cache.
_MOST_CPU_LANES = 16
_MOST_PASSES = 64
_PREPARING = threading.RLock()


class Pass(NamedTuple):
    """`function(job, size, atoms, shared, row)` for each row. `shared` is the same for a block."""

    function: Callable[..., Any]
    size: int
    atoms: bool = False


def block_function(step: Pass, inputs: Packing, note: Callable[[Packing], Any] = id) -> Any:
    """`(job, shared, rows) -> results`, with the rows and the results as matrices."""

    def on_block(job: Job, shared: Any, matrix: Any) -> Any:
        on_row = functools.partial(step.function, job, step.size, step.atoms, shared)
        rows = inputs.split(matrix)
        if len(matrix) > 1:
            results = jax.vmap(on_row)(rows)
        else:
            # Unmapped, a branch that is not taken is not computed.
            results = jax.tree.map(lambda x: x[None], on_row(jax.tree.map(lambda x: x[0], rows)))
        note(Packing.of(results))
        return joined(results, jnp)

    return on_block


def across(mesh: Any, function: Any) -> Any:
    """A `block_function` in which each device values its own share of the rows."""
    specs = {"in_specs": (_EVERYWHERE, _EVERYWHERE, _BY_SCENARIO), "out_specs": _BY_SCENARIO}
    return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)


def _first_lanes(job: Job, step: Pass, devices: Devices) -> int:
    """Scenarios a device takes at once. Their number has no say, so round-off is always alike."""
    if is_cpu(devices) and isinstance(job.measure._question(True), RangeQuestion):
        return 1
    points = step.size * (job.build.outline()._line_count + 2) * (1 + step.atoms)
    lanes = 1 << max(0, (points_in_flight(devices) // points).bit_length() - 1)
    return min(lanes, _MOST_CPU_LANES) if is_cpu(devices) else lanes


class _Prepared:
    """A pass for jobs of one structure, kept from batch to batch."""

    def __init__(
        self, job: Any, shared: int, inputs: Packing, step: Pass, devices: Devices, lanes: int
    ) -> None:
        self.structure, self.fixed = job[0], [*job[1], ((shared,), np.dtype(float))]
        self.inputs, self.devices, self.lanes = inputs, devices, lanes
        self.mesh = Mesh(np.array(devices), ("scenarios",))
        self.function = block_function(step, inputs, functools.partial(setattr, self, "outputs"))
        self.outputs: Packing
        self.routine = Routine(self._flat(self.function), self._specs(lanes), None)
        self.compiled: Any = None
        self.last_used = next_use()

    def forget(self, compiled: bool) -> None:
        self.compiled = None

    def _flat(self, function: Any) -> Any:
        return lambda *inputs: function(self.structure.unflatten(inputs[:-2]), *inputs[-2:])

    def _specs(self, rows: int) -> list[Any]:
        return [*self.fixed, ((rows, self.inputs.width), np.dtype(float))]

    def suits_numpy(self, rows: float) -> bool:
        """Whether that is quicker for so many rows. Other devices are there to be used."""
        if self.compiled or self.devices != tuple(jax.devices("cpu")[:1]):
            return False
        return self.routine.suits_numpy(np.ceil(rows / self.lanes))

    def compile(self) -> tuple[Any, int]:
        """The code and its rows, with fewer lanes if that many would not fit in memory."""
        flat, lanes = jax.jit(self._flat(across(self.mesh, self.function))), self.lanes
        options = _CPU_OPTIONS if is_cpu(self.devices) else None
        budget = memory_budget(self.devices)
        while self.compiled is None:
            *fixed, rows = self._specs(width := lanes * len(self.devices))
            blanks = [self._blank(spec, _EVERYWHERE) for spec in fixed]
            lowered = flat.lower(*blanks, self._blank(rows, _BY_SCENARIO))
            code = executable(lowered, None, options, self.devices)
            needed = getattr(code.memory_analysis(), "temp_size_in_bytes", 0)
            if lanes == 1 or needed <= budget:
                make_room(self, lowered.as_text().count("\n"), compiled=True)
                self.compiled = code, width
            else:
                lanes = 1 << max(0, (lanes * budget // needed).bit_length() - 1)
        return self.compiled

    def _blank(self, spec: Any, layout: PartitionSpec) -> Any:
        return jax.ShapeDtypeStruct(*spec, sharding=NamedSharding(self.mesh, layout))


_prepared = functools.lru_cache(_MOST_PASSES)(_Prepared)


class Kernel:
    """A pass within one batch. Every transfer to or from a device is explicit."""

    def __init__(self, job: Job, step: Pass, rows: Any, shared: int, devices: Devices) -> None:
        leaves, structure = jax.tree.flatten(job)
        self._leaves = jax.device_get(leaves)
        kind = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        kind += (origin_of(structure).version(),)
        with _PREPARING, jax.transfer_guard("allow"):
            lanes = _first_lanes(job, step, devices)
            self._own = _prepared(kind, shared, Packing.of(rows), step, devices, lanes)

    def for_rows(self, expected: float | None) -> tuple[Callable[[Any, np.ndarray], Any], int]:
        """A function of the shared numbers and the rows' matrix, and the rows in one block.

        About `expected` rows are still to come in the whole batch. None asks for compiled code.
        """
        with _PREPARING, jax.transfer_guard("allow"):
            call, width = self._evaluate, self._own.lanes
            if expected is None or not self._own.suits_numpy(expected):
                code, width = self._own.compile()
                call = functools.partial(self._call, code)
        return functools.partial(self._run, call, width), width

    def _run(self, call: Any, width: int, shared: Any, rows: np.ndarray) -> Any:
        padded = rows[np.minimum(np.arange(-(-len(rows) // width) * width), len(rows) - 1)]
        if (blocks := call(shared, np.split(padded, len(padded) // width))) is None:
            return self.for_rows(None)[0](shared, rows)
        self._own.last_used = next_use()
        return self._own.outputs.split(np.concatenate(blocks)[: len(rows)])

    def _evaluate(self, shared: Any, blocks: list[np.ndarray]) -> list[np.ndarray] | None:
        found = []
        for rows in blocks:
            if (outputs := self._own.routine.on_numpy([*self._leaves, shared, rows])) is None:
                return None
            found += outputs
        return found

    @functools.cached_property
    def _on_devices(self) -> tuple[Any, Any]:
        layouts = (NamedSharding(self._own.mesh, spec) for spec in (_EVERYWHERE, _BY_SCENARIO))
        everywhere, by_scenario = layouts
        return jax.device_put(self._leaves, everywhere), [everywhere, by_scenario]

    def _call(self, code: Any, shared: Any, blocks: list[np.ndarray]) -> list[np.ndarray]:
        leaves, (everywhere, by_scenario) = self._on_devices
        shared, blocks = jax.device_put(shared, everywhere), jax.device_put(blocks, by_scenario)
        # One at a time, so that only one block's working memory is held.
        return [jax.device_get(code(*leaves, shared, rows)) for rows in blocks]
