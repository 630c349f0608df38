"""`simulate` and `simulate_blocks`."""

import difflib
import numbers
from collections.abc import Iterator, Sequence

from jaxrisk.core.model import MAX_SAMPLE_VALUES, Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.sampling.request import Request
from jaxrisk.risk.reinsurance.stages import stages_of
from jaxrisk.risk.results.result import require_model
from jaxrisk.risk.simulation.results import Simulation
from jaxrisk.risk.simulation.runs import Runs, amounts_a_year

# About a day on one core.
MAX_SIMULATED_CLAIMS = 10**12
MAX_YEARS, _MAX_SEED = 10**9, 2**63 - 1


def simulate(
    model: Model | Reinsured,
    years: int,
    *,
    seed: int = 0,
    events: bool | Sequence[str] = False,
    inuring: bool = False,
) -> Simulation:
    """Equally likely years of a model, drawn claim by claim; for a cover, gross, ceded and net.

    The years depend only on the gross model and the seed. So more years start with the same ones,
    and two programmes on one model meet the same claims. A cover on another's net has that net as
    its `gross`, in the years of the first cover.

    Args:
        model: Any model, or a `Reinsured`.
        years: How many. For more than memory holds, use `simulate_blocks`.
        seed: A whole number from 0.
        events: True to list the events of event tables, and of year tables that have events. A
            list of lines gives the events or claims of those lines, of any compound kind.
        inuring: For a cover on another's net, start from the first cover's gross, and count the
            treaties of them all as ceded.

    Returns:
        A `Simulation`, whose `gross`, `ceded` and `net` have a row for each year and a column for
        each line.

    Example:
        >>> line = rk.Compound(rk.Fixed(3), rk.Constant(70))
        >>> layer = rk.Treaty(attachment=40, limit=30, aggregate_limit=60)
        >>> years = rk.simulate(rk.Reinsured(line, layer), 1000)
        >>> print(years.net.shape, years.gross[0], years.ceded[0], years.net[0])
        (1000, 1) [210.] [60.] [150.]
    """
    return next(
        simulate_blocks(model, years, seed=seed, events=events, inuring=inuring, block=years)
    )


def simulate_blocks(
    model: Model | Reinsured,
    years: int,
    *,
    seed: int = 0,
    events: bool | Sequence[str] = False,
    inuring: bool = False,
    block: int | None = None,
) -> Iterator[Simulation]:
    """The years of `simulate`, a block at a time, in memory that does not grow with `years`.

    Args:
        model: Any model, or a `Reinsured`.
        years: How many in all.
        seed: A whole number from 0.
        events: As for `simulate`.
        inuring: As for `simulate`.
        block: The years in a block, of which the last may have fewer. It has no bearing on what is
            drawn. By default it is at most 16,384.

    Returns:
        An iterator of `Simulation`s. Each is drawn when it is asked for.

    Example:
        >>> line = rk.Compound(rk.Poisson(3), rk.Lognormal(0, 1))
        >>> print([len(x.gross) for x in rk.simulate_blocks(line, 2500, block=1000)])
        [1000, 1000, 500]
    """
    years, seed = _whole("years", years, 1, MAX_YEARS), _whole("seed", seed, 0, _MAX_SEED)
    _check(model)
    if isinstance(model, Reinsured):
        covers = stages_of(model) if inuring else (model,)
        gross = covers[0].model
    else:
        covers, gross = (), model
    runs = Runs(gross, covers, seed, _request(gross.names, events))
    block = min(years, runs.length if block is None else _whole("block", block, 1, MAX_YEARS))
    if block * (gross._line_count + len(runs.treaties)) > MAX_SAMPLE_VALUES:
        raise ValueError(
            f"simulate: {block:,} years of {gross._line_count:,} lines pass the limit of "
            f"{MAX_SAMPLE_VALUES:,} values at once. Use simulate_blocks, with a smaller block."
        )
    if not (claims := max(years, runs.length) * amounts_a_year(gross)) <= MAX_SIMULATED_CLAIMS:
        raise ValueError(
            f"simulate: these years have about {claims:.1e} claims, past the limit of "
            f"{MAX_SIMULATED_CLAIMS:.0e}. Ask for fewer years, or give small claims as one amount."
        )
    if runs.request.listed:
        _require_events(runs)
    return runs.blocks(years, block)


def _whole(name: str, value: object, least: int, most: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value == int(value)):  # pyright: ignore
        raise ValueError(
            f"simulate: {name} must be a whole number from {least} to {most:,}, but is "
            f"{value!r:.80}."
        )
    return int(value)  # pyright: ignore[reportArgumentType]


def _check(subject: Model | Reinsured) -> None:
    require_model(subject.model if isinstance(subject, Reinsured) else subject)
    if is_traced(subject):
        raise ValueError("simulate needs known parameters. Under jit or vmap, use model.sample.")
    if problem := subject._problem():
        raise ValueError(problem)
    if isinstance(subject, Reinsured):
        # Taking a view refuses terms on claims or events that the model does not have.
        _ = subject.net


def _request(names: tuple[str, ...], events: bool | Sequence[str]) -> Request:
    if isinstance(events, bool):
        return Request(listed=frozenset(range(len(names) * events)), tables_only=events)
    if not isinstance(events, Sequence) or not all(isinstance(name, str) for name in events):
        raise ValueError(
            f"simulate: events must be True, False or a list of lines, but is {events!r:.80}."
        )
    listed: set[int] = set()
    for wanted in [events] if isinstance(events, str) else events:
        found = {k for k, name in enumerate(names) if f"{name}.".startswith(f"{wanted}.")}
        if not found:
            near = difflib.get_close_matches(wanted, names, 20, 0)
            raise ValueError(
                f"simulate: no line is named {wanted!r}. The names are {', '.join(near)}."
            )
        listed |= found
    return Request(listed=frozenset(listed))


def _require_events(runs: Runs) -> None:
    request, with_events = runs.request, set(runs.lines_with_events())
    if request.tables_only and not with_events:
        raise ValueError(
            "simulate: the model has no event table, and no year table with events. To list the "
            "claims of compound lines, name those lines in `events`."
        )
    if not request.tables_only and (without := request.listed - with_events):
        raise ValueError(
            f"simulate: line {runs.model.names[min(without)]!r} is one amount a year, so it has "
            "no claims or events to list."
        )
