"""Chunks on a Dask cluster. Workers only compute, so they need no shared disk."""

import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxrisk.batch.devices import choose_devices
from jaxrisk.batch.fingerprint import model_sums, same_sums
from jaxrisk.batch.job import Build, Job, record_build
from jaxrisk.batch.scenarios import Columns
from jaxrisk.batch.valuer import Outcome, Valuer
from jaxrisk.core.errors import import_optional
from jaxrisk.core.precision import enable_x64

_STARTING = threading.Lock()


def check_client(client: Any, devices: Any) -> None:
    if not isinstance(client, import_optional("distributed", "distributed").Client):
        raise ValueError(f"client must be a distributed.Client, but is {client!r:.80}.")
    if not (devices is None or isinstance(devices, str)):
        raise ValueError("With a client, devices names the workers' platform, such as 'cuda'.")


@functools.lru_cache(maxsize=4)
def _valuer(order: bytes) -> Valuer:
    # Arrays that are unpickled before this would lose half their digits.
    enable_x64()
    build, method, platform, row, sums, due = pickle.loads(order)
    job = Job(record_build(build, row), *method)
    if not same_sums(model_sums(job, row), sums):
        raise ValueError(
            "build makes another model on a worker than on the client. Give them the same "
            "version of its module, and of anything that it reads."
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
    try:
        pickled = import_optional("cloudpickle", "distributed").dumps(
            (build, method, platform, row, model_sums(job, row), due)
        )
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(f"build cannot be sent to the workers: {error}.") from error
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
        if client.status == "running":
            client.cancel([order, *running])
