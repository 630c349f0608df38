"""The tables of a reinsurance submission: a profile, a curve, and the layers to price."""

import re
from collections.abc import Mapping
from typing import Unpack

import numpy as np

from jaxrisk.core.domains import LIMIT, NONNEGATIVE, POSITIVE, Domain
from jaxrisk.core.model import with_remark
from jaxrisk.core.parameters import Parameter
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.mbbefd import MBBEFD, SWISS_RE_C
from jaxrisk.files.account import account, names_of, unused_columns, warn_of_cautions
from jaxrisk.files.column_names import is_identifier
from jaxrisk.files.columns import drop_total_row, naming, refuse_subtotals
from jaxrisk.files.disk import FilePath, as_path, read_bytes
from jaxrisk.files.sheet_model.cells import records
from jaxrisk.files.sheet_model.treaties import COLUMNS, _treaty
from jaxrisk.files.sources import MAX_TABLE_BYTES, read_grid
from jaxrisk.files.spelling import folded, suggestion
from jaxrisk.files.table import DataTable, TableOptions
from jaxrisk.files.units import letters_of, money_factors, note_stated_unit, share_factor, unit_of
from jaxrisk.models.compound import Compound
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.pricing.layers import named_layers
from jaxrisk.pricing.profiles import DOMAINS, MAX_BANDS, limits_profile, risk_profile, total_row
from jaxrisk.pricing.tables import MAX_TABLE_ROWS, check_concave, from_increased_limits

_VALUE = "(?:sums?insured|insured(?:value|sum)s?|si|pml|eml|mpl|mfl|versicherungssumme)"
_MEAN = "(?:average|avg|mean|mid(?:point)?)"
_BOUND = f"(?:band|{_VALUE})?(?:{{0}})(?:band|bound|limit|{_VALUE})?"
_ROLES = {
    "sum_insured": rf"{_MEAN}?{_VALUE}|{_VALUE}{_MEAN}|{_MEAN}(?:tiv|tsi)",
    "total_sum_insured": rf"(?:total|aggregate|agg)(?:{_VALUE}|tiv|tsi)|tiv|tsi",
    "risks": r"(?:numberof|noof|no|num|n)?(?:risks|policies|locations)|(?:risk|policy)?count",
    "lower": _BOUND.format("from|lower|low|min|minimum"),
    "upper": _BOUND.format("to|upto|upper|high|max|maximum"),
    "premium": r"(?:total|gross|net|subject|written|earned|annual)*(?:premiums?|prem|pr[aä]e?mie)"
    r"(?:income)?|[gn][we]p|e?gn?pi",
    "loss_ratio": r"(?:expected|gross|ultimate)?(?:lossratio|lr)|elr",
    "curve": r"(?:swissre|exposure|mbbefd)?(?:curvec?|c)(?:parameter|value)?",
    "deductible": rf"{_MEAN}?(?:policy)?(?:deductibles?|ded|excess|attachment(?:point)?|sir)",
    "limit": rf"{_MEAN}?(?:policy|occurrence)?limits?",
    "share": r"(?:our|cedant|policy|signed)?(?:shares?|participation)|signedline",
}
_MONEY = ("sum_insured", "total_sum_insured", "lower", "upper", "limit", "deductible", "premium")
_NAMED_CURVES = {"y1": 1.5, "y2": 2.0, "y3": 3.0, "y4": 4.0, "lloyds": 5.0, "lloyd": 5.0}
_DOMAINS = {
    "sum_insured": POSITIVE,
    "total_sum_insured": POSITIVE,
    "risks": POSITIVE,
    "upper": POSITIVE,
    "limit": Domain(lambda x: LIMIT.holds(x) & (x > 0), "positive"),
    "loss_ratio": DOMAINS["loss_ratio"],
    "share": Domain(lambda x: (x > 0) & (x <= 1), "above 0 and at most 1", DOMAINS["shares"].hint),
    "curve": SWISS_RE_C,
}
# A band's mean may pass its bounds by this much, as both were rounded for print.
_ROUNDED = 0.01


def _find_roles(table: DataTable, given: Mapping[str, str]) -> dict[str, int]:
    for role in given.keys() - _ROLES.keys():
        raise ValueError(f"a profile has no role {role!r:.40}. {suggestion(role, _ROLES)}")
    places = {role: table.find(name) for role, name in given.items()}
    for role in (role for role in _ROLES if role not in given):
        found = [
            place
            for place, name in enumerate(table.names)
            if re.fullmatch(_ROLES[role], letters_of(name)) and place not in places.values()
        ]
        if len(found := [place for place in found if table.kinds[place] != "empty"]) > 1:
            raise ValueError(
                f"{names_of(table, found)} may each be the {role.replace('_', ' ')}. Choose one, "
                f'as in `roles={{"{role}": "{table.names[found[0]]:.60}"}}`.'
            )
        places |= dict.fromkeys([role] * len(found), *found)
    if "premium" not in places:
        raise ValueError(
            'it has no column of premiums. Name one, as in `roles={"premium": "GWP"}`.'
        )
    return places


def _numbers(table: DataTable, place: int, domain: Domain, factor: float = 1.0) -> np.ndarray:
    values = table.numbers(place) * factor
    for row in np.flatnonzero(~domain.holds(values))[:1]:
        table.refuse(
            row, place, f"but must be {domain.requirement}. {domain.hint(values.item(row))}".strip()
        )
    return values


def _curves(table: DataTable, place: int) -> np.ndarray:
    if table.kinds[place] == "number":
        values = _numbers(table, place, SWISS_RE_C)
        if (values == 1).any() and set(values) <= {1, 2, 3, 4, 5}:
            table.cautions.append("A curve of 1 is read as c = 1. For Swiss Re's first, write Y1.")
        return values
    keys = [re.sub(r"swiss ?re|\W", "", text.casefold()) for text in table.texts(place)]
    for row in [row for row, key in enumerate(keys) if key not in _NAMED_CURVES][:1]:
        table.refuse(
            row, place, "but a curve is Y1, Y2, Y3, Y4, Lloyd's, or a column of numbers c."
        )
    return np.array([_NAMED_CURVES[key] for key in keys])


def _keep_bands(table: DataTable, places: dict[str, int]) -> None:
    """Leave out a total, and bands with no business."""
    premium = places["premium"]
    drop_total_row(table, [premium])
    refuse_subtotals(table, [premium])
    table.refuse_merged(premium)
    if len(table.row_numbers) > MAX_BANDS:
        raise ValueError(f"{len(table.row_numbers):,} rows pass the limit of {MAX_BANDS:,}.")
    if not (written := _numbers(table, premium, NONNEGATIVE) > 0).any():
        raise ValueError("every premium is 0.")
    if not written.all():
        table.notes.append(f"Skipped {(~written).sum():,} rows with no premium.")
        table.keep_rows(np.flatnonzero(written).tolist())


def _columns(table: DataTable, places: dict[str, int]) -> dict[str, np.ndarray]:
    has_value = places.keys() & {"sum_insured", "limit"} or places.keys() >= {
        "total_sum_insured",
        "risks",
    }
    # The top band often has no upper bound, which matters only if midpoints are needed.
    for role in places.keys() & {"lower", "upper"} if has_value else ():
        try:
            table.numbers(places[role])
        except ValueError:
            table.use("a label", places.pop(role))
    money = [role for role in _MONEY if role in places]
    factors = dict(zip(money, money_factors(table, [places[x] for x in money]), strict=True))
    factors |= {x: share_factor(table, places[x]) for x in ("loss_ratio", "share") if x in places}
    columns = {}
    for role, place in places.items():
        table.use(role.replace("_", " "), place)
        domain, factor = _DOMAINS.get(role, NONNEGATIVE), factors.get(role, 1.0)
        columns[role] = (
            _curves(table, place) if role == "curve" else _numbers(table, place, domain, factor)
        )
    return columns


def _sums_insured(
    table: DataTable, places: dict[str, int], columns: dict[str, np.ndarray], chosen: bool
) -> np.ndarray | None:
    """Each band's mean sum insured, from whichever columns give it."""
    low, high = columns.get("lower", np.zeros(1)), columns.get("upper", np.full(1, np.inf))
    if "upper" in places and (low >= high).any():
        table.refuse(int((low >= high).argmax()), places["upper"], "but must pass the lower bound.")
    role = next((x for x in ("sum_insured", "total_sum_insured") if x in places), None)
    if role is None:
        if not places.keys() >= {"lower", "upper"}:
            return None
        table.notes.append("Each band's sum insured is taken as the middle of its bounds.")
        return (low + high) / 2

    def outside(values: np.ndarray) -> np.ndarray:
        return (values < low * (1 - _ROUNDED)) | (values > high * (1 + _ROUNDED))

    values, name, risks = columns[role], table.names[places[role]], columns.get("risks", np.ones(1))
    is_total = role == "total_sum_insured"
    is_plain = not (
        is_total or chosen or "total_sum_insured" in places or re.search(_MEAN, letters_of(name))
    )
    if is_plain and (risks != 1).any():
        if outside(values).any() == outside(values / risks).any():
            raise ValueError(
                f"{name!r:.60} may be each band's mean or its total. Say which, with "
                f'`roles={{"sum_insured": "{name:.60}"}}` or '
                f'`roles={{"total_sum_insured": "{name:.60}"}}`.'
            )
        is_total = bool(outside(values).any())
    if is_total and "risks" in places:
        values = values / risks
        table.notes.append(f"{name!r:.60} is divided by the number of risks.")
    elif is_total and any("band" in letters_of(x) for x in table.names):
        table.cautions.append(f"{name!r:.60} is read as that of one risk, as none are counted.")
    for row in np.flatnonzero(outside(values))[:1]:
        table.refuse(row, places[role], f"so a risk has {values[row]:,.12g}, outside its band.")
    return values


def _either(table: DataTable, name: str, column: Parameter, given: Parameter) -> Parameter:
    if column is None and given is None:
        raise ValueError(f"it has no column for the {name.replace('_', ' ')}. Give `{name}=...`.")
    if column is not None and given is not None:
        table.cautions.append(f"`{name}=...` replaces the table's own column.")
    return column if given is None else given


def read_profile(
    path: FilePath,
    *,
    loss_ratio: Parameter = None,
    curve: Severity | None = None,
    severity: Severity | None = None,
    mixing_cv: Parameter = None,
    roles: Mapping[str, str] | None = None,
    **options: Unpack[TableOptions],
) -> Compound:
    """A `risk_profile` or a `limits_profile` from a CSV or xlsx table of bands or single risks.

    Columns are found by their names. A mistake is a `ValueError` that names the cell, and a column
    of numbers that is not understood is a `ReadingWarning`.

    Args:
        path: The file.
        loss_ratio: The expected loss ratio, unless the table has a column of them.
        curve: The damage ratio, unless the table has a column of Swiss Re curves.
        severity: For a table of policy limits and no sums insured, the claim from the ground up.
        mixing_cv: As in `risk_profile`.
        roles: The column for any of `premium`, `sum_insured`, `total_sum_insured`, `risks`,
            `lower`, `upper`, `loss_ratio`, `curve`, `deductible`, `limit` and `share`.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        The compound line. The `note` of its results says how the file was read.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "profile.csv"
        >>> _ = path.write_text("Sum insured,Premium,Curve\\n500,1800,Y2\\n5000,1200,Y3")
        >>> print(f"{rk.read_profile(path, loss_ratio=0.6).count.mean():.3f} claims a year")
        11.205 claims a year
    """
    with naming(path):
        table, roles = DataTable(path, options), roles or {}
        _keep_bands(table, places := _find_roles(table, roles))
        columns = _columns(table, places)
        insured = _sums_insured(table, places, columns, "sum_insured" in roles)
        premiums, limits = columns["premium"], columns.get("limit")
        if severity is not None and limits is None:
            insured, limits = None, insured
        if (sizes := limits if insured is None else insured) is None:
            raise ValueError(
                "it has no column of sums insured or of limits. Name one, as in "
                '`roles={"sum_insured": "Value"}`.'
            )
        if (row := total_row(sizes, premiums)) is not None:
            table.refuse(
                row, places["premium"], "which is the sum of the others. Remove the total."
            )
        terms = {"deductibles": columns.get("deductible"), "shares": columns.get("share")}
        terms["loss_ratio"] = _either(table, "loss_ratio", columns.get("loss_ratio"), loss_ratio)
        if insured is None or severity is not None:
            if curve is not None or "curve" in columns or insured is not None:
                raise ValueError("a curve needs sums insured, and a severity needs limits alone.")
            law = _either(table, "severity", None, severity)
            line = limits_profile(limits, premiums, severity=law, mixing_cv=mixing_cv, **terms)
        else:
            for row in np.flatnonzero(columns.get("deductible", 0.0) >= insured)[:1]:
                table.refuse(row, places["deductible"], "which leaves none of the sum insured.")
            own = MBBEFD.swiss_re(columns["curve"]) if "curve" in columns else None
            law = _either(table, "curve", own, curve)
            line = risk_profile(
                insured, premiums, curve=law, limits=limits, mixing_cv=mixing_cv, **terms
            )
        _finish(table)
    warn_of_cautions(table, path)
    return with_remark(line, " ".join(account(table, path, f"a profile of {len(premiums):,} rows")))


def _finish(table: DataTable) -> None:
    note_stated_unit(table)
    numeric = [place for place in unused_columns(table) if table.kinds[place] == "number"]
    labels = ("band", "risk", "location")
    if odd := [
        x
        for x in numeric
        if not is_identifier(table.names[x]) and letters_of(table.names[x]) not in labels
    ]:
        table.cautions.append(
            f"The numbers in {names_of(table, odd)} are not used. If they change what a policy "
            "pays, give their role with `roles=...`."
        )


def read_curve(path: FilePath, **options: Unpack[TableOptions]) -> Discrete:
    """A claim size from increased limit factors, or a damage ratio from an exposure curve.

    It is read as by `from_increased_limits`. A table that is not concave is refused by its row.

    Args:
        path: A table with two columns of numbers: limits and their factors, or shares of the sum
            insured and the shares of the loss below them.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        The law, for `severity` or `curve`.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "factors.csv"
        >>> _ = path.write_text("Limit,ILF\\n100,1\\n500,1.8\\n1000,2.1")
        >>> print(f"{rk.read_curve(path).mean():.0f}")
        210
    """
    with naming(path):
        table = DataTable(path, options)
        places = [place for place, kind in enumerate(table.kinds) if kind == "number"]
        if len(places) != 2 or len(table.row_numbers) > MAX_TABLE_ROWS:
            raise ValueError(
                f"a curve needs two columns of numbers and up to {MAX_TABLE_ROWS:,} rows, but this "
                f"has {len(places)} and {len(table.row_numbers):,}."
            )
        if re.search(r"factor|ilf|ofloss|curve", letters_of(table.names[places[0]])):
            places.reverse()
        units = [unit_of(table.names[place]) for place in places]
        factors = [
            share_factor(table, x) if unit.share else unit.scale or 1.0
            for x, unit in zip(places, units, strict=True)
        ]
        if units[0].scale:
            table.cautions.append(
                f"{table.names[places[0]]!r:.60} is read in whole units of money."
            )
        amounts, means = (
            _numbers(table, x, NONNEGATIVE, k) for x, k in zip(places, factors, strict=True)
        )
        check_concave(amounts, means, lambda row: f"row {table.row_numbers[row]}")
        if amounts[-1] <= 1 and means[-1] < 1 - 1e-9:
            table.refuse(len(means) - 1, places[1], "but an exposure curve must end at 1.")
        note_stated_unit(table)
    warn_of_cautions(table, path)
    return from_increased_limits(amounts, means)


def read_layers(path: FilePath, *, sheet: str | int | None = None) -> dict[str, Treaty]:
    """Layers to price, from a CSV or xlsx table with a row for each.

    Args:
        path: The file. Its headings are `name` and the arguments of `Treaty`, as on a model
            workbook's sheet of treaties. Any other heading but `notes` is refused.
        sheet: A workbook's sheet, by name or number.

    Returns:
        Each layer under its name, for `layer_table` and `burning_cost`.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "tower.csv"
        >>> _ = path.write_text("Limit,Attachment\\n750k,250k\\n4m,1m")
        >>> list(rk.read_layers(path))
        ['750,000 xs 250,000', '4,000,000 xs 1,000,000']
    """
    columns = {name: others for name, others in COLUMNS.items() if name not in ("line", "order")}
    columns["name"] += " layer layer_name"
    with naming(path):
        grid = read_grid(read_bytes(as_path(path), MAX_TABLE_BYTES), sheet, None, None)
        if not (
            treaties := [_treaty(x) for x in records(str(sheet or "layers"), grid, columns, True)]
        ):
            raise ValueError("it has no layers.")
        if totals := [x.name for x in treaties if x.name and folded(x.name) in ("total", "sum")]:
            raise ValueError(f"the row {totals[0]!r} is no layer. Remove it.")
        return named_layers(treaties)
