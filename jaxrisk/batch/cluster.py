"""Chunks on a Dask cluster. Workers only compute, so they need no shared disk."""

import functools
import itertools
import pickle
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

from jaxrisk.batch.devices import choose_devices
from jaxrisk.batch.job import Build, Job, record_build, value_row
from jaxrisk.batch.scenarios import Columns, take
from jaxrisk.batch.valuer import Outcome, Valuer
from jaxrisk.core.errors import import_optional
from jaxrisk.core.precision import enable_x64
from jaxrisk.dependence.recorded import equations_within, hidden_arrays, plain_array
from jaxrisk.methods.lattice.settings import MIN_SIZE
from jaxrisk.runtime.keys import origin_of

_STARTING = threading.Lock()
# The orders that this process has given. A worker in the same process must not unpickle one, since
# that would cut the client's own classes off from their globals.
_given: dict[bytes, tuple[Any, ...]] = {}
_TAG_BYTES = 16


def check_client(client: Any, devices: Any) -> None:
    if not isinstance(client, import_optional("distributed", "distributed").Client):
        raise ValueError(f"client must be a distributed.Client, but is {client!r:.80}.")
    if not (devices is None or isinstance(devices, str)):
        raise ValueError("With a client, devices names the workers' platform, such as 'cuda'.")


class _Trace(NamedTuple):
    """A job's operations and the numbers in them, which can be compared between machines."""

    operations: list[str]
    numbers: np.ndarray

    @classmethod
    def of(cls, job: Job, rows: Columns) -> "_Trace":
        """A user's class shows what it reads only in a valuation, which is slower to trace."""
        row, jaxprs = take(rows, 0), [job.build.program.jaxpr]
        with jax.transfer_guard("allow"):
            arrays = [*jax.tree.leaves(job), *job.build.program.fixed]
            if origin_of(jax.tree.structure(job)).user_code:
                closed = jax.make_jaxpr(lambda row: value_row(job, MIN_SIZE, False, None, row))(row)
                jaxprs, arrays = [*jaxprs, closed.jaxpr], [*arrays, *closed.consts]
            steps = [step for jaxpr in jaxprs for step in equations_within(jaxpr)]
            atoms = (atom for step in steps for atom in step.invars)
            arrays += [atom.val for atom in atoms if isinstance(atom, jax.extend.core.Literal)]
            arrays += [array for jaxpr in jaxprs for array in hidden_arrays(jaxpr)]
            numbers = [np.ravel(plain_array(x)) for x in arrays]
        return cls([step.primitive.name for step in steps], np.concatenate([[0.0], *numbers]))

    def matches(self, other: "_Trace") -> bool:
        alike = self.operations == other.operations and self.numbers.shape == other.numbers.shape
        return alike and np.allclose(self.numbers, other.numbers, 1e-11, 1e-14, equal_nan=True)


@functools.lru_cache(maxsize=4)
def _valuer(order: bytes) -> Valuer:
    # Arrays that are unpickled before this would lose half their digits.
    enable_x64()
    tag, pickled = order[:_TAG_BYTES], order[_TAG_BYTES:]
    build, method, platform, row, trace, due = _given.get(tag) or pickle.loads(pickled)
    job = Job(record_build(build, row), *method)
    if not _Trace.of(job, row).matches(trace):
        raise ValueError(
            "build makes another model on a worker than on the client, or the measure differs. "
            "Give them the same versions of JAX, of your modules and of the globals in those."
        )
    return Valuer(job, build, row, choose_devices(platform), due)


def _value_chunk(order: bytes, rows: Columns) -> Outcome:
    with _STARTING:
        valuer = _valuer(order)
    return valuer(rows)


def on_cluster(
    client: Any,
    job: Job,
    build: Build,
    platform: str | None,
    row: Columns,
    due: int,
    chunks: Iterable[tuple[int, Columns]],
    advance: Callable[[int], Any],
) -> Iterator[tuple[int, Outcome]]:
    """Outcomes as they finish. Only a few chunks a thread are in flight, which bounds memory."""
    distributed = import_optional("distributed", "distributed")
    method = (*jax.device_get((job.measure, job.rule)), job.rtol, job.gradients)
    tag = secrets.token_bytes(_TAG_BYTES)
    contents = build, method, platform, row, _Trace.of(job, row), due
    try:
        pickled = tag + import_optional("cloudpickle", "distributed").dumps(contents)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(f"build cannot be sent to the workers: {error}.") from error
    _given[tag] = contents
    # As a task, and not scattered data, the order outlives the worker that holds it.
    order = client.submit(bytes, pickled, pure=False)
    chunks, running, finishing = iter(chunks), {}, distributed.as_completed(loop=client.loop)
    try:
        while True:
            room = 2 * sum(client.nthreads().values()) + 2 - len(running)
            for chunk, rows in itertools.islice(chunks, max(room, 0)):
                future = client.submit(_value_chunk, order, rows, pure=False)
                running[future] = chunk
                finishing.add(future)
            if not running:
                return
            future = next(finishing)
            outcome = future.result()
            advance(len(outcome.notes))
            yield running.pop(future), outcome
    finally:
        del _given[tag]
        if client.status == "running":
            client.cancel([order, *running])
