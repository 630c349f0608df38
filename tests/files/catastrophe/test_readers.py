"""Event and year loss tables in the layouts that people have, and published figures."""

import jax
import numpy as np
import pytest
from books import close

import jaxrisk as rk


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return path

    return write


def same(found, wanted):
    (ours, our_shape), (theirs, their_shape) = map(jax.tree.flatten, (found, wanted))
    assert our_shape == their_shape
    for a, b in zip(ours, theirs, strict=True):
        close(a, b, rtol=1e-9, atol=1e-14)


def note(model):
    return rk.allocate(model, rk.Mean()).note


def test_us_hurricanes(data_file):
    model = rk.read_events(data_file("tailloss_UShurricane.csv"))
    close(rk.aggregate(model).mean(), 6_309_377.06, rtol=1e-9)
    close(rk.allocate(model, rk.TVaR([0.99, 0.996])).total, [27.84022e6, 31.55667e6], rtol=3e-7)


def test_an_event_that_fits_no_beta_law(data_file):
    with pytest.raises(ValueError, match="event 4 fits no beta law"):
        rk.read_events(path := data_file("eltr_example_elt.csv"))
    capital = rk.allocate(rk.read_events(path, misfits="drop"), rk.TVaR(0.996))
    close(capital.total, 5993.57, rtol=1e-6)
    assert "left out: '4'" in capital.note


@pytest.mark.parametrize(("sample", "calculation"), [(None, 1), ("all", 2)])
def test_oasis_periods_give_its_own_tail_means(data_file, sample, calculation):
    table = rk.read_years(data_file("piwind_gul_S1_splt.csv"), sample=sample)
    printed = np.loadtxt(data_file("piwind_gul_S1_ept.csv"), delimiter=",", skiprows=1)
    rows = (printed[:, 1] == calculation) & (printed[:, 2] == 4) & (1000 % printed[:, 3] == 0)
    periods, wanted = printed[rows, 3:].T
    assert len(periods) > 8
    close(rk.allocate(table, rk.TVaR(1 - 1 / periods)).total, wanted)


def test_oasis_events_have_the_mean_of_its_periods(data_file):
    events = rk.read_events(data_file("piwind_gul_S1_melt.csv"), years=1000)
    for model in (events, rk.read_years(data_file("piwind_gul_S1_splt.csv"))):
        close(rk.aggregate(model).mean(), 235_819.24, rtol=3e-8)
        assert "mean loss" in note(model)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Event ID,Annual Rate,LOB,Loss (USD)|7,0.5,a,10|9,0.25,a,20|9,0.25,b,30", {}),
        ("id;freq;a;b;Total|x;0,5;10;0;10|y;0,25;20;30;50|Total;0,75;30;30;60", {}),
        ("rate,a,b|0.5,10,0|0.25,20,30", {}),
        ("rate,a,b,c|0.5,10,0,1.5|0.25,20,30,2.5", {"columns": ["a", "b"]}),
        (
            "S,F,Area,Cost|7,0.5,a,10|9,0.25,A,20|9,0.25,b,30",
            {"line": "area", "roles": {"event": "S", "rate": "F"}},
        ),
        (
            "EVENTID,RATE,PERSPCODE,line,PERSPVALUE|7,0.5,GR,a,10|7,0.5,GU,a,99|9,0.25,GR,a,20"
            "|9,0.25,GR,b,30",
            {"where": {"PERSPCODE": "gr"}},
        ),
    ],
)
def test_layouts_of_events(file, text, options):
    wanted = rk.event_table([0.5, 0.25], {"a": [10, 20], "b": [0, 30]})
    same(rk.read_events(file(text), **options), wanted)


def test_independent_spreads_add_as_squares_and_correlated_ones_as_they_are(file):
    path = file("id,rate,line,mean,sdevi,sdevc,exp|1,0.1,a,10,3,1,100|1,0.1,b,30,4,2,200")
    same(
        rk.read_events(path),
        rk.event_table([0.1], {"a": [10], "b": [30]}, sds=[8], exposures=[300]),
    )
    same(rk.read_events(path, secondary=False), rk.event_table([0.1], {"a": [10], "b": [30]}))


def test_a_misfit_may_be_capped_and_round_off_always_is(file):
    path = file("id,rate,mean,sd,exposure|1,0.1,2,5,10|2,0.1,3400000,0.12,3400000")
    wanted = rk.event_table([0.1, 0.1], [2, 3.4e6], sds=[4, 0], exposures=[10, 3.4e6])
    same(found := rk.read_events(path, misfits="cap"), wanted)
    assert note(found).endswith("their mean: '1'.")


def test_oasis_moments_and_samples_of_events(file):
    path = file(
        "EventId,SummaryId,SampleType,EventRate,ChanceOfLoss,MeanLoss,SDLoss,MaxLoss"
        "|1,1,1,0.2,0,10,0,50|1,1,2,0.2,1,11,3,50"
    )
    same(rk.read_events(path), rk.event_table([0.2], [10]))
    same(rk.read_events(path, sample="all"), rk.event_table([0.2], [11], sds=[3], exposures=[50]))
    path = file("EventId,SummaryId,SampleId,Loss|1,1,-1,9|1,1,1,8|1,1,2,12|2,1,-5,99|2,1,2,30")
    same(rk.read_events(path, years=10, sample="all"), rk.event_table([0.05] * 3, [8, 12, 30]))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("id,rate,loss|1,0.1,5|2,-0.1,6", {}, "cell B3.*rate cannot be negative"),
        ("id,rate,loss|1,0.1,5|2,0.1,-6", {}, "cell C3.*loss cannot be negative"),
        ("id,rate,loss|1,0.1,5|2,0.1,inf", {}, "cell C3.*finite"),
        ("id,rate,loss|1,0.1,5|2,,6", {}, "cell B3.*blank"),
        ("id,rate,loss|1,0.1,5|,0.1,6|3,0.1,7", {}, "cell A3.*every row needs one"),
        ("id,rate,loss|1,0.1,5|1,0.1,6", {}, "cell A3.*row 2 already has"),
        ("id,rate,line,loss|1,0.1,a,5|1,0.2,b,6", {}, "cell B3.*same event a rate of 0.1"),
        ("rate,line,loss|0.1,a,5|0.1,b,6", {}, "which rows are one event"),
        ("id,rate,loss|1,nan,5|2,nan,6", {}, "no rates.*years=N"),
        ("id,rate,loss|1,0.1,5", {"years": 10}, "no use"),
        ("id,rate,Gross Loss,Net Loss|1,0.1,5,4", {}, "could each be the loss"),
        ("id,rate,loss,sd|1,0.1,5,1", {}, "no exposures"),
        ("id,rate,line,loss,sd,exp|7,0.1,a,5,1,9|7,0.1,b,5,9,9", {}, "event 7 in 'b' fits no"),
        ("id,rate,a,b,total|1,0.1,5.5,1.5,9", {}, "not the sum"),
        ("id,rate,persp,loss|1,0.1,GU,5|1,0.1,GR,4", {}, "perspectives.*where="),
        ("id,rate,loss|1,0.1,5", {"roles": {"rat": "rate"}}, "Did you mean 'rate'"),
        ("id,rate,loss|1,0.1,5", {"where": {"id": 2}}, "no row has 2"),
        ("id,rate,loss|1,0.1,5", {"sample": 1}, "no column of samples"),
        ("EPCalc,EPType,ReturnPeriod,Loss|1,1,100,5", {}, "results and not a model"),
    ],
)
def test_mistakes_in_events(file, text, options, words):
    with pytest.raises(ValueError, match=f"table.csv: .*{words}"):
        rk.read_events(file(text), **options)


@pytest.mark.parametrize(
    ("text", "years"),
    [
        ("Year,a,b|3,10,0|8,20,30", 10),
        ("Trial,LOB,Loss|3,a,10|8,a,20|8,b,30", 10),
        ("a,b|10,0|20,30", 10.0),
        ("Year,Weight,a,b|3,0.1,10,0|8,0.1,20,30", None),
    ],
)
def test_layouts_of_years(file, text, years):
    wanted = rk.YearTable({"a": [10, 20, 0], "b": [0, 30, 0]}, [1, 1, 8])
    same(rk.read_years(file(text), years=years), wanted)


def test_events_within_years_join_their_lines_and_may_come_again(file):
    path = file("year,event,line,loss|1,5,a,1|1,5,b,2|1,6,a,3|2,5,a,4|2,5,a,5|2,5,b,6")
    wanted = rk.YearTable({"a": [1, 3, 4, 5], "b": [2, 0, 6, 0]}, [1, 1, 2], year=[0, 0, 1, 1])
    same(found := rk.read_years(path, years=4), wanted)
    assert "1 rows repeat an event" in note(found)


def test_unequal_weights_are_chances_unless_every_year_is_listed(file):
    same(
        rk.read_years(file("year,weight,loss|1,0.1,5|2,0.3,7")),
        rk.YearTable([5, 7, 0], [0.1, 0.3, 0.6]),
    )
    same(rk.read_years(file("year,weight,loss|1,1,5|2,3,7"), years=2), rk.YearTable([5, 7], [1, 3]))


def test_samples_without_a_loss_count(file):
    path = file(
        "Period,PeriodWeight,EventId,SampleId,Loss|1,0.25,1,-1,9|1,0.25,1,2,16|2,0.25,2,1,8"
    )
    same(rk.read_years(path, sample="all"), rk.YearTable([16, 8], [1, 1, 6], year=[0, 1]))


@pytest.mark.parametrize(
    ("text", "years", "words"),
    [
        ("year,loss|1,5|2,6|3,7", None, "how many years.*years=N"),
        ("year,weight,loss|1,1,5|2,1,6", None, "years=N"),
        ("period,periodweight,loss|1,0.000333,5", None, "too few digits"),
        ("period,periodweight,loss|1,0.000001,5", None, "too few digits"),
        ("period,periodweight,loss|1,0.001,5", 2000, "not 1 in 2,000"),
        ("year,weight,loss|1,1,5|2,3,7", None, "not chances"),
        ("year,weight,loss|1,0.1,5|1,0.2,7", None, "cell B3.*same year"),
        ("year,loss|1,5|1200,6", 1000, "from 1 to 1200"),
        ("year,loss|1.5,5", 10, "cell A2.*whole"),
        ("year,period,loss|1,1,5|2,1,6", 20, "could each number the years"),
        ("id,rate,loss|1,0.1,5", 10, "read_events"),
        ("year,loss|1,5", 2.5, "whole number"),
    ],
)
def test_mistakes_in_years(file, text, years, words):
    with pytest.raises(ValueError, match=words):
        rk.read_years(file(text), years=years)


def test_a_long_table_reads_as_it_does_cell_by_cell(file):
    rng = np.random.default_rng(0)
    rows = [
        f'{year},{10**17 + row // 2},"{"ab"[row % 2]}",{rng.lognormal(5, 2):.2f}'
        for row, year in enumerate(np.repeat(rng.integers(1, 900, 3000), 2))
    ]
    path = file("|".join(["A title", "year,event,line,loss", *rows, ""]))
    same(table := rk.read_years(path, years=1000), rk.read_years(path, years=1000, rows=6000))
    assert table.losses.shape == (3000, 2)
    for cell, words in (("-4", "cell D5002.*is -4"), ("4x", "cell D5002.*not a number")):
        rows[5000] = f"1,1,a,{cell}"
        with pytest.raises(ValueError, match=words):
            rk.read_years(file("|".join(["year,event,line,loss", *rows])), years=1000)
