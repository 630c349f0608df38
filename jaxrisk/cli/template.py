"""A workbook to start from: a small insurer of our own making, in the sheets that `load` reads."""

from collections.abc import Sequence

from jaxrisk.files.sheet_model.book import FORMAT
from jaxrisk.report.sheets import Column, Sheet, percent, printable
from jaxrisk.report.workbook import as_workbook

_ = None
_LINES = (
    "line,claims a year,mixing cv,distribution,mean,cv,tail index,deductible,limit,file,years,"
    "premium,expense ratio",
    ("Motor", 5000, 0.07, "lognormal", 4000, 4, _, _, 10e6, _, _, 27e6, 0.23),
    ("Property", 800, 0.12, "lognormal", 20_000, 5, _, _, 10e6, _, _, 24e6, 0.28),
    ("Liability", 150, 0.2, "lognormal", 60_000, 4, _, _, 10e6, _, _, 13e6, 0.25),
    ("Storm", 0.9, 0, "Pareto", 3e6, _, 1.8, _, 80e6, _, _, 6e6, 0.2),
    ("Reserves", "total", _, "lognormal", 30e6, 0.09, _, _, _, _, _, 30.6e6, _),
)
_TREATIES = (
    "treaty,line,order,limit,attachment,share,reinstatements,reinstatement rate,"
    "aggregate deductible,aggregate limit,per event,premium,commission",
    ("Motor XL", "Motor", 1, 9.5e6, 500_000, _, _, _, _, _, _, 280_000, _),
    ("Risk XL 1", "Property", 1, 2e6, 1e6, _, 3, 1, _, _, _, 650_000, _),
    ("Risk XL 2", "Property", 1, 7e6, 3e6, _, 1, 1, _, _, _, 290_000, _),
    ("Liability QS", "Liability", 1, _, _, 0.3, _, _, _, _, _, 3.9e6, 0.25),
    ("Cat XL 1", "Storm", 1, 15e6, 5e6, _, 1, 1, _, _, _, 850_000, _),
    ("Cat XL 2", "Storm", 1, 40e6, 20e6, _, 1, 1, _, _, _, 520_000, _),
)
_CORRELATIONS = (
    "line,Motor,Property,Liability,Storm,Reserves",
    ("Motor", 1, _, _, _, _),
    ("Property", 0.25, 1, _, _, _),
    ("Liability", 0.4, 0.25, 1, _, _),
    ("Storm", 0.1, 0.3, 0, 1, _),
    ("Reserves", 0.3, 0.15, 0.5, 0, 1),
)
_SETTINGS = (
    "setting,value,notes",
    ("format", FORMAT, "The version of this layout."),
    ("title", "Sample insurer", "The report's heading."),
    ("currency", "EUR", "A code or a sign. Nothing is converted."),
    ("amounts in", "units", "What the sheets' amounts are in: units, thousands or millions."),
    ("scale", "millions", "What the report shows them in. Blank lets it choose."),
    ("degrees of freedom", _, "Blank for a Gaussian copula. A number, such as 4, for Student's t."),
)
_HELP = (
    "sheet,column,meaning",
    ("All", _, "Add and delete rows as you need. A column headed 'notes' may hold anything."),
    ("All", _, "Amounts may be typed as 50m or 750k, and shares as 30%."),
    ("Lines", "claims a year", "The mean count. 'total' makes the mean and cv the year's own."),
    ("Lines", "mixing cv", "The cv of the year's claim rate. Blank or 0 gives a Poisson count."),
    ("Lines", "distribution", "Of one claim: lognormal (if blank), gamma, Pareto, Weibull."),
    ("Lines", "mean", "Of one claim, before any deductible and limit."),
    ("Lines", "cv", "Its standard deviation over its mean. 0 is a fixed amount."),
    ("Lines", "tail index", "For a Pareto claim, in place of the cv. Smaller is heavier."),
    ("Lines", "deductible", "What the policyholder bears of each claim."),
    ("Lines", "limit", "The most that is paid on one claim."),
    ("Lines", "file", "In place of those: an event or year loss table, or a fitted .toml."),
    ("Lines", "years", "For a year loss table, the years simulated, with the loss-free ones."),
    ("Lines", "premium", "Optional. Gives the return on capital. For reserves, the amount held."),
    ("Lines", "expense ratio", "Expenses as a share of the premium."),
    ("Treaties", "line", "The line that it covers, or 'all' for the whole account."),
    ("Treaties", "order", "Order 2 applies to what order 1 leaves. Blank is 1."),
    ("Treaties", "limit", "The layer's width: 2m xs 1m has a limit of 2m."),
    ("Treaties", "attachment", "What each claim must pass before the layer pays."),
    ("Treaties", "share", "The part placed; 100% if blank. A share alone is a quota share."),
    ("Treaties", "reinstatements", "Their number. Blank means unlimited and free."),
    ("Treaties", "reinstatement rate", "Of the premium: one for all, or each, as 100%; 50%."),
    ("Treaties", "aggregate ...", "Terms on the year's recoveries. Alone, they are a stop loss."),
    ("Treaties", "per event", "Yes adds up an event's losses over the lines of a table."),
    ("Treaties", "premium", "With the commission, it counts in the result and not in the net."),
    ("Correlations", _, "Between the lines' gross totals. One triangle is enough."),
    ("Correlations", _, "Delete the sheet if the lines are independent."),
)
_SHARES = ("expense ratio", "share", "reinstatement rate", "commission")


def _sheet(headings: str, *rows: Sequence[object]) -> Sheet:
    columns = []
    for name, values in zip(headings.split(","), zip(*rows, strict=True), strict=True):
        is_text = all(isinstance(value, str | None) for value in values)
        show = percent if name in _SHARES else printable if is_text else str
        columns.append(Column(name, values, show))
    return Sheet("", columns)


def template_bytes() -> bytes:
    return as_workbook(
        {
            "Lines": _sheet(*_LINES),
            "Treaties": _sheet(*_TREATIES),
            "Correlations": _sheet(*_CORRELATIONS),
            "Settings": _sheet(*_SETTINGS),
            "Help": _sheet(*_HELP),
        }
    )
