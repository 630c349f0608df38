"""`jaxrisk simulate`."""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxrisk.cli.console import OK, tell, working
from jaxrisk.cli.loading import load_whole, losses_of
from jaxrisk.cli.output import as_table, check_destinations, emit
from jaxrisk.cli.streams import SUFFIXES, Columns, streamed
from jaxrisk.files.presentation import before_treaties
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.risk.results.display import number
from jaxrisk.risk.simulation.results import Simulation
from jaxrisk.risk.simulation.simulate import simulate_blocks


def _check_files(options: argparse.Namespace) -> None:
    check_destinations([options.output, options.events], [options.model])
    for path in filter(None, [options.output, options.events]):
        if Path(path).suffix.lower() not in SUFFIXES:
            raise ValueError(f"{path} should end in {' or '.join(SUFFIXES)}.")
    if options.event_lines and not options.events:
        raise ValueError("--event-lines needs --events, the file to write them to.")


@contextlib.contextmanager
def _writer(options: argparse.Namespace, names: str) -> Iterator[Callable[[Simulation], None]]:
    """Neither file replaces an earlier one until every year is drawn."""
    with contextlib.ExitStack() as files:
        years = files.enter_context(streamed(options.output))
        events = files.enter_context(streamed(options.events, names)) if options.events else None

        def write(block: Simulation) -> None:
            years(_from_one(block.to_dict(), "year"))
            if events is not None and block.events is not None:
                events(_from_one(block.events.to_dict(), "year", "event"))

        yield write


def _from_one(columns: Columns, *counters: str) -> Columns:
    """Year loss tables number their years from 1, and readers of them expect that."""
    return {name: x + 1 if name in counters else x for name, x in columns.items()}


def run_simulate(options: argparse.Namespace) -> int:
    _check_files(options)
    model, count = losses_of(load_whole(options)), options.simulated_years
    events = options.event_lines or bool(options.events)
    blocks = simulate_blocks(model, count, seed=options.seed, events=events, inuring=True)
    names, done, sums = before_treaties(model).names, 0, dict[str, np.ndarray]()
    with _writer(options, "".join(names)) as write, working(options, "Simulating") as announce:
        for block in blocks:
            write(block)
            for side in ("gross", "ceded", "net") if block.treaties else ("gross",):
                sums[side] = sums.get(side, 0.0) + getattr(block, side).sum(axis=0)
            done, names = done + len(block.year), block.names
            announce(f"{done:,} of {count:,} years")
    tell(options, *(f"Wrote {path}." for path in (options.output, options.events) if path))
    if options.output:
        means = [Column(side, [*x / count, x.sum() / count], number) for side, x in sums.items()]
        title = f"Means of {count:,} simulated years, from seed {options.seed}"
        emit(as_table(Sheet(title, [Column("line", [*names, "total"]), *means])))
    return OK
