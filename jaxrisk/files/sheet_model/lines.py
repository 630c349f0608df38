"""The sheet of lines."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path

from jaxrisk.core.model import Model
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Constant
from jaxrisk.distributions.sizes.normal import Normal
from jaxrisk.distributions.sizes.pareto import Pareto, SingleParameterPareto
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.files.catastrophe.events import read_events
from jaxrisk.files.catastrophe.references import MAX_TABLES
from jaxrisk.files.catastrophe.years import read_years
from jaxrisk.files.kinds import classes, find_kind
from jaxrisk.files.sheet_model.cells import Record
from jaxrisk.files.spelling import folded, suggestion
from jaxrisk.models.compound import Compound

COLUMNS = {
    "line": "name class line_name line_of_business",
    "claims_a_year": "claims claims_per_year frequency",
    "mixing_cv": "",
    "distribution": "law severity size_distribution",
    "mean": "mean_claim mean_size",
    "cv": "coefficient_of_variation",
    "tail_index": "alpha",
    "deductible": "",
    "limit": "policy_limit",
    "premium": "gross_premium",
    "expenses": "",
    "expense_ratio": "",
    "file": "table path",
    "years": "",
}
WHOLE_ACCOUNT = ("all", "all_lines", "whole_account")
_OF_CLAIMS = list(COLUMNS)[1:9]
_ONE_AMOUNT = "Write 'total' there if the mean and cv are those of the year's total."

ModelReader = Callable[[Path], tuple[object, list[Path]]]


def families() -> dict[str, type]:
    """The claim sizes that a mean and a cv are enough for."""
    return {
        name: cls
        for name, cls in classes().items()
        if hasattr(cls, "from_mean")
        and list(find_kind(f"{name}.from_mean").arguments) == ["mean", "cv"]
    } | {"Normal": Normal}


def _family(record: Record) -> type:
    if "distribution" not in record.given:
        return Pareto if "tail_index" in record.given else families()["Lognormal"]
    cell = record.given["distribution"]
    known = {name.casefold(): cls for name, cls in families().items()}
    if (key := folded(cell.text()).replace("_", "").replace("lised", "lized")) not in known:
        cell.refuse(f"{cell.text()!r:.60} is not offered. {suggestion(cell.text(), families())}")
    return known[key]


def _by_tail_index(record: Record, family: type, mean: float) -> Severity:
    cell = record.given["tail_index"]
    if family not in (Pareto, SingleParameterPareto) or "cv" in record.given:
        cell.refuse("a tail index is for a Pareto claim size, in place of its cv.")
    if not 1 < (index := cell.number()) < math.inf:
        cell.refuse(f"a Pareto law has a mean only if its index is above 1, but it is {index:g}.")
    return family(index, mean * (index - 1) / (1 if family is Pareto else index))


def _size(record: Record) -> Severity:
    family, mean = _family(record), record.required("mean").number()
    with record.blamed(scale="mean", threshold="mean", value="mean", sd="cv"):
        if "tail_index" in record.given:
            size = _by_tail_index(record, family, mean)
        elif not (cv := record.required("cv", "Write 0 for a fixed amount.").number()):
            size = Constant(mean)
        else:
            size = Normal(mean, cv * abs(mean)) if family is Normal else family.from_mean(mean, cv)
    if not record.given.keys() & {"limit", "deductible"}:
        return size
    if not (limit := record.number("limit", math.inf)):
        record.given["limit"].refuse("a limit of 0 would pay nothing. Leave it blank for none.")
    with record.blamed(attachment="deductible", severity="distribution"):
        return Layer(size, limit=limit, attachment=record.number("deductible", 0.0))


def _from_claims(record: Record) -> Model:
    if "years" in record.given:
        record.given["years"].refuse("years are those of a year loss table, but there is no file.")
    claims, size = record.required("claims_a_year", _ONE_AMOUNT), _size(record)
    if claims.text().casefold() == "total":
        if record.number("mixing_cv", 0.0):
            record.given["mixing_cv"].refuse("a year's total has no count of claims to vary.")
        return size
    with record.blamed(rate="claims_a_year", severity="distribution"):
        count = NegativeBinomial.from_mean(claims.number(), record.number("mixing_cv", 0.0))
        return Compound(count, size)


def _from_file(record: Record, folder: Path, read_model: ModelReader) -> tuple[Model, list[Path]]:
    cell = record.given["file"]
    for name in filter(record.given.__contains__, _OF_CLAIMS):
        record.given[name].refuse(f"leave this blank, as {cell.address} gives the line's losses.")
    if not (path := folder / Path(str(cell.value).replace("\\", "/")).expanduser()).is_file():
        cell.refuse(f"there is no file {str(path)!r:.300}. Paths start from the workbook's folder.")
    with cell.blamed():
        if "years" in record.given:
            return read_years(path, record.given["years"].whole_number()), [path]
        if path.suffix.casefold() != ".toml":
            try:
                return read_events(path), [path]
            except ValueError as error:
                raise ValueError(f"{error} If it is a year loss table, fill in 'years'.") from None
        model, tables = read_model(path)
    if not isinstance(model, Model):
        cell.refuse(f"it holds a {type(model).__name__}, which is not a model of losses.")
    return model, [path, *tables]


def read_lines(
    rows: Iterable[Record], folder: Path, read_model: ModelReader
) -> tuple[dict[str, Model], list[Path]]:
    """The lines by name, and the files that they were read from."""
    lines, files, seen = dict[str, Model](), list[Path](), dict[str, str]()
    for record in rows:
        cell = record.required("line", "Each line needs a name.")
        if (key := folded(name := cell.text())) in (*WHOLE_ACCOUNT, "total", "totals", "sum"):
            cell.refuse(f"{name!r} is no name for a line. If this row adds up others, delete it.")
        if seen.setdefault(key, cell.address) != cell.address:
            cell.refuse(f"{seen[key]} already has a line named {name!r:.60}.")
        if "file" not in record.given:
            lines[name] = _from_claims(record)
        elif len(files) >= MAX_TABLES:
            record.given["file"].refuse(f"the workbook passes the limit of {MAX_TABLES} files.")
        else:
            lines[name], paths = _from_file(record, folder, read_model)
            files += paths
    return lines, files
