"""Every column and unit of a file is used, is harmless, or is named to the user."""

import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from books import close

import jaxrisk as rk
from jaxrisk.files.account import ReadingWarning
from jaxrisk.files.periods import read_yearly

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.files.account.ReadingWarning")
SAVINGS = {
    "as typed": lambda text: text,
    "upper case": str.upper,
    "lower case under a title": lambda text: "An export\n\n" + text.lower().replace(",", "\t"),
}


@pytest.fixture(params=SAVINGS)
def file(request, tmp_path):
    def write(text):
        (path := tmp_path / "t.csv").write_text(SAVINGS[request.param](text.replace("|", "\n")))
        return path

    return write


@pytest.fixture
def frame(tmp_path):
    def write(columns):
        pd.DataFrame(columns).to_csv(path := tmp_path / "t.csv", index=False)
        return path

    return write


def mean(model):
    """From the model's own numbers, since a valuation would add nothing to a test of reading."""
    if isinstance(model, rk.YearTable):
        amounts, weights = map(np.asarray, model._outcomes())
        return weights @ amounts.sum(axis=1) / weights.sum()
    size = model.severity._total() if len(model.names) > 1 else model.severity
    return float(model.count.rate) * np.dot(np.asarray(size.values), np.asarray(size.probs))


def read(path, options):
    """A table with a column of years is read as ten of them."""
    if re.search(r"(?im)(^|[,\t])(year|period)", path.read_text()):
        return rk.read_years(path, **{"years": 10} | options)
    return rk.read_events(path, **options)


CATALOGUES = "CatalogTypeCode,YearID,EventID,GrossLoss|STC,1,11,100|STC,4,12,200|HIST,1,1,5000"
REGIONS = "Year,Event,LOB,Region,Loss|1,5,a,N,10|1,5,a,S,20|2,6,b,N,40"
OPENQUAKE = (
    "event_id,loss,loss_type,rup_id,year|0,10,structural,3,1|0,5,nonstructural,3,1"
    "|0,9,structural+nonstructural_ins,3,1|1,20,structural,4,7"
)
WITH_TOTAL = "EventId,Rate,LOB,Loss|1,.1,a,1|1,.1,b,2|1,.1,All,3|2,.2,a,5|2,.2,All,5"


@pytest.mark.parametrize(
    ("text", "words", "options", "wanted"),
    [
        (CATALOGUES, 'catalogues.*where=.*"stc"', {"where": {"CatalogTypeCode": "STC"}}, 30),
        (
            "Year,Event,Source,Loss|1,1,Stochastic,10|2,2,Historical,99",
            "'source' has the catalogues",
            {"where": {"Source": "stochastic"}},
            1,
        ),
        (
            "YearID,EventID,FinancialPerspectiveCode,Loss|1,11,GU,100|1,11,GR,60",
            "'financialperspectivecode' has the perspectives",
            {"where": {"FinancialPerspectiveCode": "GR"}},
            6,
        ),
        ("Year,K,Loss|1,Gross,9|2,Net,4", "'k' has the persp", {"where": {"K": "net"}}, 0.4),
        ("Year,X,Loss|1,AGG,9|1,OCC,4", "'x' has the kinds", {"where": {"X": "agg"}}, 0.9),
        ("Year,X,Loss|1,p,9|1,q,4|2,p,5|2,q,3", "'x' splits", {"where": {"X": "p"}}, 1.4),
        ("Year,Event,Ccy,Loss|1,1,EUR,9|2,2,USD,4", "currencies", {"where": {"ccy": "usd"}}, 0.4),
        ("Rate,V,Loss|.1,p,9|.2,p,5|.1,q,4|.2,q,3", "'v' splits", {"where": {"V": "q"}}, 1),
        (REGIONS, "'region' splits.*combine=", {"combine": "Region"}, 7),
        (REGIONS, "event_key", {"roles": {"event_key": "Region"}}, 7),
        ("Event,Rate,Zone,Loss|1,.1,1,10|1,.1,2,20", "'zone' splits.*line=", {"line": "Zone"}, 3),
        (
            "Year,Model,Event,LOB,Loss|1,27,5,A,200|1,11,5,B,100",
            "'model' splits",
            {"roles": {"event_key": "Model"}},
            30,
        ),
        (
            OPENQUAKE,
            "'loss_type' splits",
            {"line": "loss_type", "where": {"loss_type": ["structural", "nonstructural"]}},
            3.5,
        ),
        (WITH_TOTAL, "'all' is the total", {"where": {"LOB": ["a", "b"]}}, 1.3),
        ("EventId,Rate,GU,GR,RL|1,.01,500,300,100|2,.02,200,100,0", "views", {"columns": "GR"}, 5),
        (
            "YearID,EventID,PreLayerGrossLoss,NetOfPreCATLoss|1,1,50.5,30.5",
            "views of one loss",
            {"columns": "NetOfPreCATLoss"},
            3.05,
        ),
        ("Event,Rate,Fire gross,Fire net|1,.1,5.5,3", "views", {"columns": "Fire net"}, 0.3),
        ("Event,Rate,structural,structural_ins|1,.1,5,3", "views", {"columns": "structural"}, 0.5),
        (
            "Event,Rate,a,b|1,.1,100,35|2,.1,700,245|3,.1,40,14",
            "fixed ratio",
            {"columns": "b"},
            29.4,
        ),
    ],
)
def test_a_choice_is_the_users_and_the_refusal_gives_its_option(file, text, words, options, wanted):
    with pytest.raises(ValueError, match=f"(?i){words}"):
        read(path := file(text), {})
    close(mean(read(path, options)), wanted)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Period,EventId,Quantile,Loss|1,1,0.1,10|1,1,0.5,30|1,1,0.9,80", {}, "quantiles of one"),
        ("EventId,Quantile,Loss|1,0.1,10|1,0.5,30", {"years": 10}, "quantiles of one loss"),
        ("SummaryId,SampleType,MeanLoss,SDLoss|1,1,50,9|1,2,51,12", {"years": 9}, "average losses"),
        ("summary_id,type,mean,standard_deviation|1,1,50,9", {"years": 9}, "average losses"),
        ("Period,EventId,SampleId,Loss|1,1,-4,1|1,1,-1,9", {"sample": -4}, "sample -4 holds"),
        ("Period,EventId,SampleId,Loss|1,1,-5,99", {}, "greatest possible losses"),
        (OPENQUAKE, {"line": "loss_type"}, "_ins' overlaps"),
        (OPENQUAKE, {"combine": "loss_type"}, "_ins' overlaps"),
        ("Event,Rate (per month),Loss|1,0.1,5", {}, "unit of the column"),
        ("Event,Rate (1 in N),Loss|1,100,5", {}, "unit of the column"),
        ("Event,Rate (%),Loss|1,2%,5|2,3,5", {}, "per cent sign"),
        ("Event,RP,Loss|1,100,5", {"roles": {"rate": "RP"}}, "how often a loss is passed"),
        ("Event,Rate,Loss,SD (%),Exposure|1,.1,50,20,100", {}, "is a share"),
        ("Event,Rate,Fire (EUR),Motor (USD)|1,.1,5.5,3", {}, "one currency"),
        ("Event,Rate,wind,wind_sd|1,.1,5.5,3", {}, "views"),
        ("Event,Rate,Loss|1,0.000003,5", {"years": 500_000}, "no whole number"),
    ],
)
def test_what_is_no_table_of_losses_is_refused(file, text, options, words):
    with pytest.raises(ValueError, match=f"(?i){words}"):
        read(file(text), options)


@pytest.mark.parametrize(
    ("text", "options", "wanted"),
    [
        ("EventId,Rate (%),Loss|1,2,1000|2,0.5,5000", {}, 45),
        ("EventId,Rate (%),Loss|1,2%,1000|2,0.5%,5000", {}, 45),
        ("EventId,rate_pct,Loss|1,2,1000|2,0.5,5000", {}, 45),
        ("EventId,Frequency per 1000 years,Loss|1,20,1000|2,5,5000", {}, 45),
        ("EventId,Rate [bps],Loss|1,200,1000|2,50,5000", {}, 45),
        ("EventId,Rate (per year),Loss (USD)|1,.02,1000|2,.005,5000", {}, 45),
        ("Year,Weight (%),Loss|1,10,50|2,30,10", {"years": None}, 8),
        ("Event,Rate,a (m),b ($000)|1,.5,2,500", {"columns": ["a (m)", "b ($000)"]}, 1.25),
        ("Event,Rate,Loss|1,0.000001,700000|2,0.000001,700000", {"years": 700_000}, 2),
        ("Event,Rate,Cost,Magnitude,AAL|1,.1,50,6.5,5", {}, 5),
        ("Event,Rate,Loss,wind,surge|1,.1,50,30,20", {}, 5),
        ("Event,Rate,DE,FR,GR,IL|1,.1,1.5,2.5,3.5,2.5", {}, 1),
        ("Event,Rate,Upper Rhine,Lower Rhine|1,.1,1.5,8.5", {}, 1),
        ("Year,Peril,Loss|1,wind,10|1,flood,20|2,wind,5|2,flood,5", {}, 4),
        ("Year,Event,Seq,Loss|1,5,1,10|1,5,2,20|2,6,1,40", {}, 7),
        ("Year,Event,Sample,Loss|1,1,0,10|1,1,1,30", {}, 2),
        (
            "Period,EventId,SummaryId,SampleId,Loss|1,1,1,1,2.5|"
            + "|".join(f"2,2,2,{sample},9" for sample in range(1, 6)),
            {"sample": "all", "where": {"SummaryId": 1}},
            0.05,
        ),
    ],
)
def test_units_are_used_and_harmless_columns_pass(file, text, options, wanted):
    close(mean(read(file(text), options)), wanted)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Event,Rate,Loss|1,0.000001,700000|2,0.000001,700000", {}, "may be 50% off"),
        ("event_id,loss,year|0,2,1|1,4,1|2,9,1", {"years": 1000}, "one year of 1,000"),
        ("Year,Loss|" + "|".join(f"{i},7" for i in range(1, 51)), {"years": 500}, "50 successive"),
        ("Event,Rate,Loss,Share|1,.1,50,0.3", {}, "not read from the table: 'share'"),
        ("Event,Rate,wind,wind_sd|1,.1,5,3", {"columns": "wind"}, "not read.*'wind_sd'"),
        ("Event,Rate,GrossLoss,GroundUpSD|1,.1,5,3", {}, "not read.*'groundupsd'"),
        ("Event,Probability,Loss|1,.1,5", {"years": 10}, "not read.*'probability'"),
        ("Event,Rate,Wind,Share|1,.1,5.5,.3", {}, "'share' is added as a line"),
        ("Event,Rate,Loss,CV|1,.1,5,2", {}, "'cv' is not used"),
        ("Event,Rate,Loss (000s)|1,.1,5", {}, "not multiplied by 1,000"),
        ("Event,Rate,Loss (% of TIV)|1,.1,5", {}, "named as a share"),
        ("Amounts in millions|Event,Rate,Loss|1,.1,5", {}, "gives a unit"),
        ("Year,Event,rlz_id,Loss|1,1,0,5|2,2,1,6", {}, "'rlz_id' are added"),
        ("Year,Basis,Loss|1,OEP,9|2,OEP,4", {}, "largest event"),
        ("Year,Event,Loss|1,1,5|2,2,6|1,1,5|2,2,6", {}, "2 rows repeat"),
    ],
)
def test_what_may_change_the_answer_is_warned_of_and_goes_with_the_model(
    file, text, options, words
):
    with pytest.warns(ReadingWarning, match=f"(?i){words}") as caught:
        model = read(file(text), options)
    assert caught[0].filename == __file__
    assert str(caught[0].message).partition("t.csv: ")[2] in rk.allocate(model, rk.Mean()).note


@pytest.mark.parametrize(
    ("names", "cells", "options"),
    [
        ("MeanLoss,SDLossInd,SDLossCor,MaxLoss", "100,60,50,1000", {}),
        ("Loss,Std Dev (independent),Std Dev (correlated),Exposed value", "100,60,50,1000", {}),
        ("GrossLoss,GrossSD,GrossMaxLoss", "100,110,1000", {}),
        (
            "GroundUpLoss,GroundUpSD,GroundUpMaxLoss,GrossLoss,GrossSD,GrossMaxLoss",
            "200,5,3000,100,110,1000",
            {"columns": "GrossLoss"},
        ),
        ("Loss,CV,TIV", "100,1.1,1000", {}),
        ("loss,variance,exposure", "100,12100,1000", {}),
        ("Loss ($),SD ($),Exposure ($k)", "100,110,1", {}),
    ],
)
def test_deviations_under_other_names(file, names, cells, options):
    size = rk.read_events(file(f"EventId,Rate,{names}|1,0.02,{cells}"), **options).severity
    wanted = rk.event_table([0.02], [100], sds=[110], exposures=[1000]).severity
    close(size.sf([50, 300]), wanted.sf([50, 300]))


def test_a_sampled_deviation_divides_by_one_less(file):
    """Half of ten samples are a total loss, and the others none."""
    spread = np.std([0, 100] * 5, ddof=1)
    text = (
        f"EventId,SummaryId,SampleType,EventRate,MeanLoss,SDLoss,MaxLoss|1,1,2,0.1,50,{spread},100"
    )
    close(rk.read_events(file(text), sample="all").severity.sf([1, 99]), [0.5, 0.5])
    with pytest.raises(ValueError, match="fits no beta law"):
        rk.read_events(file(text.replace(str(spread), "80")), sample="all")


def test_an_event_is_numbered_within_its_model_and_joins_its_parts(file):
    table = rk.read_years(file("YearID,ModelCode,EventID,LOB,Loss|1,27,5,A,200|1,11,5,B,100"), 2)
    close(table.losses, [[200, 0], [0, 100]])
    close(rk.read_years(file(REGIONS), 10, combine="region").losses, [[30, 0], [0, 40]])


def test_a_workbook_may_show_per_cents_or_hold_them(tmp_path):
    for value, shown in ((0.02, "0.0%"), (2, "General"), (2, '0"%"')):
        book = openpyxl.Workbook()
        book.active.append(["Event", "Rate (%)", "Loss"])
        book.active.append([1, value, 1000])
        book.active["B2"].number_format = shown
        book.save(tmp_path / "t.xlsx")
        close(mean(rk.read_events(tmp_path / "t.xlsx")), 20)


def test_the_paragraph_names_every_column(frame):
    path = frame({"EventId": [1, 2], "Rate (%)": [2, 1], "Loss": [5, 9], "Name": ["x", "y"]})
    assert rk.allocate(rk.read_events(path), rk.Mean()).note == (
        "t.csv was read as 2 events, which come 0.03 times a year: losses from 'Loss'; events from "
        "'EventId'; yearly rates from 'Rate (%)'. The numbers in 'Rate (%)' were divided by 100. "
        "Not used: 'Name'."
    )
    losses = rk.read_losses(frame({"Year": [2020, 2021], "Paid": [1.5, 2], "Who": ["x", "y"]}))
    assert losses.description in repr(losses)
    assert all(f"'{name}'" in losses.description for name in ("Year", "Paid", "Who"))


YEARS = np.repeat(np.arange(2011, 2021), 30)
PAID = np.random.default_rng(0).lognormal(8, 1, 300).round(2)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"Paid": PAID / 1.05 ** (2020 - YEARS), "Paid2020": PAID}, "named as views"),
        ({"Paid": PAID / 2 + 7, "Incurred": PAID}, "named as views"),
        (
            {"a": (PAID / 1.05 ** (2020 - YEARS)).round(), "b": PAID.round()},
            "ratio for each 'Year'",
        ),
        ({"a": (PAID * 0.37).round(2), "b": PAID}, "fixed ratio, as"),
        ({"a": PAID * np.tile([1, 7], 150), "b": PAID, "k": ["x", "y"] * 150}, "for each 'k'"),
        ({"Paid": PAID, "Ccy": ["EUR", "USD"] * 150}, "currencies"),
        ({"Paid": PAID, "ClaimNo": np.arange(300) // 2, "DevYear": [1, 2] * 150}, "splits"),
        ({"Paid": PAID, "ClaimNo": np.arange(300) // 2, "K": ["Paid", "Incurred"] * 150}, "splits"),
    ],
)
def test_a_listing_never_counts_a_claim_twice(frame, columns, words):
    with pytest.raises(ValueError, match=words):
        rk.read_losses(frame({"Year": YEARS} | columns))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"b": np.minimum(PAID, 6000)}, "move together"),
        ({"Claim ID": np.arange(300) // 3}, "200 rows repeat a claim"),
        ({"Salvage": PAID[::-1] / 9}, "'Salvage' is added as a line"),
        ({"Net": PAID[::-1] / 9}, "'Net' is added as a line"),
        ({"ClaimCount": [1, 3] * 150}, "not 1 in 150"),
        ({"Status": ["Open", "Closed", "Closed"] * 100}, "100 claims are open"),
    ],
)
def test_doubts_about_a_listing(frame, columns, words):
    with pytest.warns(ReadingWarning, match=words):
        losses = rk.read_losses(frame({"Year": YEARS, "a": PAID} | columns))
    assert words in repr(losses)


@pytest.mark.parametrize("seed", range(5))
def test_lines_that_are_only_related_are_read(frame, seed):
    rng = np.random.default_rng(seed)
    shared = rng.lognormal(6, 1.5, 300)
    columns = {name: (shared * rng.lognormal(0, 0.4, 300)).round(2) for name in "abcdef"}
    assert list(rk.read_losses(frame({"Year": YEARS} | columns)).amounts) == list(columns)


def test_payments_are_added_and_valuations_chosen(file):
    text = "Claim no,Class,Step,Paid|7,a,1,10|8,b,1,4.5|7,a,2,-3|9,a,2,6"
    losses = rk.read_losses(file(text), amount="Paid", line="Class", combine="Step")
    assert [x.tolist() for x in losses.amounts.values()] == [[7, 6], [4.5]]
    losses = rk.read_losses(file(text), amount="Paid", where={"Step": 1})
    assert [x.tolist() for x in losses.amounts.values()] == [[10, 4.5]]
    with pytest.raises(ValueError, match="adds up to -20"):
        rk.read_losses(file(text.replace("-3", "-30")), amount="Paid", combine="Step")


@pytest.mark.parametrize("name", ["Accident Year", "ACCIDENTYEAR", "AY", "LossYr", "Year", "UWY"])
@pytest.mark.parametrize("other", ["Closed Date", "date_paid", "Settled", "Date of birth"])
def test_the_year_of_the_loss_comes_before_other_dates(frame, name, other):
    later = [f"{year}-06-15" for year in YEARS + np.arange(300) % 5]
    losses = rk.read_losses(frame({name: YEARS, other: later, "Paid": PAID}), amount="Paid")
    assert losses.years() == 10


def test_counting_by_the_closing_date_is_warned_of(frame):
    losses = rk.read_losses(frame({"Closed": [f"{y}-06-15" for y in YEARS], "Paid": PAID}))
    with pytest.warns(rk.FitWarning, match="counted by 'Closed'"):
        rk.fit_losses(losses, rk.Exponential)


@pytest.mark.parametrize(
    ("spell", "count"),
    [
        ("{0}{1}", 4),
        ("{0}Q{1}", 4),
        ("Q{1} {0}", 4),
        ("{0}{1}", 2),
        ("{0}{1}", 12),
        ("{0}{1:02}", 12),
        ("{0}-{1:02}", 12),
    ],
)
@pytest.mark.parametrize("name", ["Date", "Accident period"])
def test_quarters_and_months_are_not_days(frame, name, spell, count):
    cells = [spell.format(2019 + i // count, 1 + i % count) for i in range(3 * count)] * 10
    assert rk.read_losses(frame({name: cells, "Paid": np.resize(PAID, len(cells))})).years() == 3
    cells = [cell for cell in cells if cell != spell.format(2021, count)]
    losses = rk.read_losses(frame({name: cells, "Paid": np.resize(PAID, len(cells))}))
    assert losses.years() == pytest.approx(3 - 1 / count, rel=0.01)


def test_days_that_look_like_quarters_are_asked_about(frame):
    losses = rk.read_losses(frame({"Date": [20190, 20450, 20800], "Paid": PAID[:3]}))
    with pytest.raises(ValueError, match="may be a year with its quarter"):
        losses.years()
    assert losses.years(date_order="ymd") == 2


@pytest.mark.parametrize("text", ["Inflation (%)|3|2.5", "x|3%|2.5%", "Inflation|0.03|0.025"])
def test_yearly_changes_are_no_index(tmp_path, text):
    rows = zip(["Year", 2020, 2021], text.split("|"), strict=True)
    (path := tmp_path / "i.csv").write_text("\n".join(f"{a},{b}" for a, b in rows))
    with pytest.raises(ValueError, match="yearly changes"):
        read_yearly(path, {})


MATRIX = np.array([[1, 0.5, 0.25], [0.5, 1, -0.1], [0.25, -0.1, 1]])


@pytest.mark.parametrize("names", [["a", "b", "c"], [1, 3, 4], [1, 2, 3], [10, 20, 30], [0, 1, 2]])
@pytest.mark.parametrize("form", ["parquet", "csv", "csv with a corner", "csv of columns", "xlsx"])
def test_matrices_as_pandas_saves_them(tmp_path, names, form):
    data, path = pd.DataFrame(MATRIX, names, names), tmp_path / f"m.{form.split()[0]}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        {
            "parquet": data.to_parquet,
            "csv": data.to_csv,
            "csv with a corner": lambda path: data.to_csv(path, index_label="zone"),
            "csv of columns": lambda path: data.to_csv(path, index=False),
            "xlsx": data.to_excel,
        }[form](path)
    found = rk.read_correlation(path)
    close(found, MATRIX)
    assert found.names == tuple(map(str, names)) and "correlations of 3 lines" in found.note


@pytest.mark.parametrize(
    "text",
    [
        "Zones|zone,1,3,4|1,1,.5,.25|3,.5,1,-.1|4,.25,-.1,1",
        "a,b,c,line|1,.5,.25,a|.5,1,-.1,b|.25,-.1,1,c",
        "line,a,b,c,Remarks|a,1,.5,.25,checked|b,.5,1,-.1,new|c,.25,-.1,1,old",
        "a,b,c,Remarks|1,.5,.25,checked|.5,1,-.1,new|.25,-.1,1,old",
    ],
)
def test_matrices_with_titles_and_remarks(file, text):
    close(rk.read_correlation(file(text)), MATRIX)


def test_rank_correlations_are_named(file):
    with pytest.warns(ReadingWarning, match="from_spearman"):
        rk.read_correlation(file("Spearman,a,b|a,1,0.5|b,0.5,1"))
