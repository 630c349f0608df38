"""The entry point for many scenarios."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxrisk.batch.cluster import check_client, on_cluster
from jaxrisk.batch.devices import Devices, choose_devices, is_cpu, thread_count
from jaxrisk.batch.fingerprint import fingerprint, is_conclusive
from jaxrisk.batch.job import Build, Job, first_model, method_of, record_build
from jaxrisk.batch.layout import Layout
from jaxrisk.batch.memory import Memory
from jaxrisk.batch.recheck import recheck
from jaxrisk.batch.result import Batch
from jaxrisk.batch.scenarios import Columns, Scenarios, as_scenarios
from jaxrisk.batch.store import Store, as_folder, claimed, stored_rtol
from jaxrisk.batch.valuer import Outcome, Valuer
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.core.precision import require_x64
from jaxrisk.engine.estimate import INVALID
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.risk.allocate import require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.result import describe, warn
from jaxrisk.risk.rules.rules import Euler, Rule
from jaxrisk.runtime.progress import progress_bar
from jaxrisk.runtime.staging import is_staging
from jaxrisk.runtime.waiting import told_to

_EULER = Euler()
_NOT_TRACEABLE = (
    "value_batch cannot run under jit, grad or vmap. Pass gradients=True, or map rk.allocate."
)
_CHUNK_VALUES, _CPU_CHUNK, _ACCELERATOR_CHUNK = 1 << 21, 4096, 1 << 15


def value_batch(
    build: Build,
    scenarios: Any,
    measure: Measure,
    rule: Rule = _EULER,
    *,
    rtol: float | None = None,
    gradients: bool = False,
    output: str | os.PathLike[str] | None = None,
    client: Any = None,
    devices: Any = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
) -> Batch:
    """`allocate(build(scenario), measure, rule)` for each row of a dict of arrays or a data frame.

    A scenario that is invalid or misses `rtol` has `ok` false and its reason in `notes`.

    Args:
        build: Maps a dict of one scenario's numbers to a model. It is traced, as under `jax.jit`.
        scenarios: A dict of arrays, a data frame or an Arrow table, with a row for each scenario.
        measure: A risk measure. Vector parameters add an axis after the scenarios'.
        rule: How each total is split among the lines.
        rtol: The largest relative error allowed. By default it suits the first scenario's method.
        gradients: Adds the total's derivative in each column.
        output: A folder that takes the results as Parquet, and from which the same call resumes.
        client: A Dask client.
        devices: A platform, such as "cuda", or some of `jax.local_devices()`.
        progress: Turns the bar on or off. By default it shows in a terminal or a notebook.
        chunk_size: The rows in each file, or in each Dask task.

    Returns:
        A `Batch`, with the scenarios on the first axis of each field.

    Example:
        >>> table = {"mean": [1.0, 2.0]}
        >>> found = rk.value_batch(lambda s: rk.Gamma(1, scale=s["mean"]), table, rk.VaR(0.99))
        >>> print(found.total.round(3), found.ok)
        [4.605 9.21 ] [ True  True]
    """
    require_x64()
    _check_method(measure, rule, scenarios)
    table = as_scenarios(scenarios)
    first = table.floats(slice(1))
    recorded = record_build(build, first, table.labels)
    if is_traced((recorded, measure, rule)):
        raise ValueError(_NOT_TRACEABLE)
    model = first_model(recorded, first)
    rtol = _default_rtol(model, output) if rtol is None else check_rtol(rtol)
    job, method = (
        Job(recorded, measure, rule, rtol, bool(gradients)),
        method_of(model, measure, rtol),
    )
    if client is None:
        local = choose_devices(devices)
        run = functools.partial(_here, Valuer(job, build, first, local, table.length), local)
    else:
        check_client(client, devices)
        local = ()
        run = functools.partial(on_cluster, client, job, build, devices, first, table.length)
    layout = Layout.of(job, table)
    title = " by ".join(map(describe, jax.device_get((measure, rule))))
    size = _chunk_size(chunk_size, table.length, len(layout.columns()), local, output)
    if output is None:
        return _fill(Memory(layout, title, method, table.length, size), table, run, rtol, progress)
    facts = {"title": title, "method": method, "rows": table.length, "chunk_size": size}
    with claimed(folder := as_folder("output", output)):
        store = Store.start(folder, fingerprint(job, table), **facts, layout=layout._asdict())
        if not is_conclusive(store.run, job):
            recheck(store, table, run, rtol)
        return _fill(store, table, run, rtol, progress)


def _default_rtol(model: Model, output: Any) -> float:
    """A folder that was begun at the finest default goes on at it, whatever its method."""
    if output is not None and stored_rtol(as_folder("output", output)) == FINE_RTOL:
        return FINE_RTOL
    # A method's default may rest on the values, and the first scenario may be invalid.
    with jax.transfer_guard("allow"), contextlib.suppress(ValueError):
        return tolerance_for(model, None)
    return FINE_RTOL


def _check_method(measure: Measure, rule: Rule, scenarios: Any) -> None:
    require_method(measure, rule)
    with jax.transfer_guard("allow"):
        columns = list(scenarios.values()) if isinstance(scenarios, dict) else []
        if is_staging() or any(isinstance(column, Tracer) for column in columns):
            raise ValueError(_NOT_TRACEABLE)
        if problem := measure._problem() or rule._problem():
            raise ValueError(problem)


def _chunk_size(given: Any, rows: int, columns: int, devices: Devices, output: Any) -> int:
    """Small enough to share out and to lose, and large enough to keep the devices busy."""
    if given is not None:
        if not isinstance(given, int | np.integer) or given < 1:
            raise ValueError(f"chunk_size must be a whole number, 1 or more, but is {given!r}.")
        return int(given)
    if devices and not is_cpu(devices):
        wanted = _ACCELERATOR_CHUNK * len(devices)
    elif devices and output is None:
        wanted = _CPU_CHUNK
    else:
        least = 32 * len(devices) * thread_count(devices) if devices else 16
        wanted = max(least, min(_CPU_CHUNK, rows // 16))
    return 1 << max(0, min(wanted, _CHUNK_VALUES // columns).bit_length() - 1)


def _here(
    valuer: Valuer,
    devices: Devices,
    chunks: Iterable[tuple[int, Columns]],
    advance: Callable[[int], Any],
) -> Generator[tuple[int, Outcome], None, None]:
    pool = ThreadPoolExecutor(thread_count(devices), "jaxrisk")
    try:
        for chunk, rows in chunks:
            yield chunk, valuer(rows, pool.map, advance)
    finally:
        pool.shutdown(cancel_futures=True)


def _show_step(bar: Any, step: str) -> None:
    if not bar.disable and bar.postfix != step:
        bar.set_postfix_str(step)


def _advance(bar: Any, count: int) -> None:
    bar.postfix = None
    bar.update(count)


def _fill(
    store: Store | Memory, table: Scenarios, run: Any, rtol: float, progress: bool | None
) -> Batch:
    """Value the chunks that the store lacks."""
    done, missed = dict(store.finished()), 0
    due = {i: rows for i, rows in enumerate(table.chunks(store.chunk_size)) if i not in done}
    chunks = ((chunk, table.floats(rows)) for chunk, rows in due.items())
    left = sum(rows.stop - rows.start for rows in due.values())
    with (
        progress_bar(
            progress,
            desc="Valuing",
            total=table.length,
            initial=table.length - left,
            unit=" scenarios",
        ) as bar,
        told_to(functools.partial(_show_step, bar)),
        contextlib.closing(run(chunks, functools.partial(_advance, bar))) as outcomes,
    ):
        for chunk, outcome in outcomes:
            columns = store.layout.flatten(due[chunk], table.shown(due[chunk]), outcome, rtol)
            store.write(chunk, columns, outcome.device)
            done[chunk], errors = outcome.device, outcome.values.errors
            missed += np.sum(((errors.sum(axis=-1) > rtol) & (errors[..., INVALID] == 0)).any(1))
    if missed:
        warn(f"{missed:,} of {table.length:,} scenarios missed rtol={rtol:g}. See their notes.")
    return store.result(done, table.frame_index)
