import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrisk as rk
from jaxrisk.files.presentation import Presentation
from jaxrisk.report.capital import checks, drivers, lines, periods
from jaxrisk.report.capital.programme import terms_text
from jaxrisk.report.plain_labels import plain_labels
from jaxrisk.report.record import fingerprint
from jaxrisk.report.style import Measured, Style

NAMES = ("<script>alert(1)</script>", r"_$x^$ \$ =1+1")
MILLIONS = Style.for_capital(Presentation(currency="EUR"), 44e6)


def book(scale=1.0):
    """Gamma lines of one scale: the total is gamma, and every share is in proportion to shape."""
    return rk.Portfolio({x: rk.Gamma(k, scale=scale) for x, k in zip(NAMES, (2, 3), strict=True)})


def gamma_tvar(shape, level=0.995):
    return shape * stats.gamma(shape + 1).sf(stats.gamma(shape).ppf(level)) / (1 - level)


class Page(HTMLParser):
    """`tables` has each table's rows by their first cell, under its caption."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.tables = set(), [], "", {}
        self.source, self._tag, self._row = path.read_text("utf-8"), "", []
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self._tag = self._tag if tag == "i" else tag
        if tag == "table":
            self._rows = {}

    def handle_endtag(self, tag):
        if tag == "tr":
            self._rows[self._row[0]], self._row = self._row[1:], []
        self._tag = self._tag if tag == "i" else ""

    def handle_data(self, data):
        self.text += f"{data} ".replace("\xa0", " ")
        if self._tag == "caption":
            self.tables.setdefault(data, self._rows)
        elif self._tag in ("td", "th"):
            self._row.append(data.strip())


@pytest.mark.slow
def test_the_report_is_whole_and_self_contained(tmp_path):
    rk.write_report(book(), rk.TVaR(0.995), tmp_path / "r.html", title="<b>Plan</b>", full=True)
    page, capital = Page(tmp_path / "r.html"), f"{gamma_tvar(5):.2f}"
    assert not page.tags & {"script", "b", "link", "iframe"} and "could not" not in page.text
    assert len(page.links) == 2 and all(link.startswith("data:") for link in page.links)
    for text in (*NAMES, "<b>Plan</b>", 'type = "Gamma"', "Stand-alone is", fingerprint(book())):
        assert text in page.text
    assert f"The capital is {capital}: the average loss in the worst 1 year in 200" in page.text
    assert "includes the mean yearly loss of 5.00" in page.text
    assert f"loss size in {NAMES[1]} (+0.60%)" in page.text
    assert page.tables["Losses by return period"]["200"][1] == capital
    assert f"99.5%: {capital}" in base64.b64decode(page.links[1].partition(",")[2]).decode()
    split = page.tables["Each line's part of the TVaR"][NAMES[0]]
    assert split == [f"{0.4 * gamma_tvar(5, 1 - 1 / years):.2f}" for years in (10, 50, 200, 1000)]
    assert re.search(r"standard deviation\s+2\.24\s+2\.24", page.text)
    assert not pyplot.get_fignums()


@pytest.mark.slow
def test_a_cover_is_shown_gross_ceded_and_net(tmp_path):
    cover = rk.Reinsured(book(1e6), rk.Treaty(share=0.25, premium=2e6, name="<u>QS"))
    rk.write_report(
        rk.Business(cover, [3e6, 5e6]), rk.TVaR(0.995), tmp_path / "r.html", currency="EUR"
    )
    page, gross = Page(tmp_path / "r.html"), gamma_tvar(5)
    assert "could not" not in page.text and "u" not in page.tags
    assert "net of its 1 treaty" in page.text and f"gross capital is EUR {gross:.2f}m" in page.text
    table = page.tables["TVaR at 99.5% (EUR millions)"]
    assert table["line"] == ["gross", "ceded", "net", "saved"]
    assert table[NAMES[1]] == [f"{0.6 * gross * x:.2f}" for x in (1, 0.25, 0.75, 0.25)]
    var = stats.gamma(5).ppf(0.99)
    by_period = page.tables["The year's total: VaR (EUR millions)"]
    assert by_period["100"] == [f"{var * x:.2f}" for x in (1, 0.25, 0.75)]
    treaty = page.tables["The treaties (EUR millions)"]["all lines"]
    assert treaty == ["<u>QS", "25% quota share", "2.00", "1.25"]
    over = 0.75 * (gross - 5)
    returns = ["6.00", "3.75", "2.25", f"{over:.2f}", f"{2.25 / over:.1%}"]
    assert page.tables["Net (EUR millions)"]["total"] == returns
    assert "shares[" not in page.text
    marked = re.findall(r'background:(#\w+)"></i>&lt;script|script&gt;<i [^>]*(#\w+)', page.source)
    assert len(marked) > 3 and len({"".join(pair) for pair in marked}) == 1


def test_a_section_that_fails_says_why_and_the_rest_stands(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ValueError("no <script> here")

    monkeypatch.setattr(lines, "diversification", fail)
    monkeypatch.setattr(periods, "period_table", fail)
    monkeypatch.setattr(drivers, "sensitivities", fail)
    monkeypatch.setattr(checks, "aggregate", fail)
    rk.write_report(book(), rk.TVaR(0.995), tmp_path / "r.html", full=True)
    page = Page(tmp_path / "r.html")
    assert page.text.count("could not be computed: no <script> here") == 4
    assert "script" not in page.tags and "40.0%" in page.text and not page.links


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (44_081_560, 1, "44.08"),
        (44_081_560, 9e4, "44.1"),
        (44_081_560, 2e6, "44"),
        (44_081_560, 1e9, "40"),
        (1_234, 0.01, "0.0012"),
        (-1e-9, 0, "0.00"),
        (np.inf, 0, "infinite"),
        (np.nan, 0, "n/a"),
    ],
)
def test_only_the_digits_that_the_error_supports(value, error, text):
    assert MILLIONS.figure(Measured(value, error)) == text


def test_a_model_in_thousands_is_shown_at_its_real_size():
    style = Style.for_capital(Presentation(currency="£", amounts_in=1e3), 141_709.3)
    assert (style.phrase(-141_709.3), style.unit) == ("-£141.7m", "£ millions")
    assert [style.term(x) for x in (750, 1500, 1234.5678)] == ["750k", "1.5m", "1,234,567.8"]
    assert Style.for_capital(Presentation(scale=1e3), 44_081_560).figure(44_081_560) == "44,082"


def test_terms_in_words():
    layer = {"attachment": 1e6, "limit": 2e6, "reinstatements": 2, "reinstatement_rates": [1, 0.5]}
    assert terms_text(rk.Treaty(share=0.9, aggregate_deductible=5e5, **layer), MILLIONS) == (
        "90% of 2m xs 1m on each claim, aggregate deductible 500k, 2 reinstatements at 100% and 50%"
    )
    stop_loss = rk.Treaty(aggregate_deductible=8e7)
    assert terms_text(stop_loss, MILLIONS) == "unlimited xs 80m on the year's total"


def test_parameters_in_plain_words():
    fire = rk.Compound(rk.Poisson(3), rk.Layer(rk.Lognormal(1, 1), limit=90))
    copula = rk.GaussianCopula(correlation=[[1, 0.2], [0.2, 1]])
    model = rk.CopulaPortfolio(copula, {"fire": fire, "cas": rk.Exponential(2)})
    tower = [rk.Treaty(attachment=5, limit=5, name="First"), rk.Treaty(attachment=10)]
    named = plain_labels(rk.Reinsured(model, {"fire": tower}))
    assert {
        "correlation of fire and cas",
        "fire: claims a year",
        "fire: policy limit",
        "fire: Lognormal sigma",
        "fire: First limit",
        "fire: treaty 2 attachment",
    } <= {each.text for each in named.values()}


def test_the_fingerprint_follows_every_input_and_nothing_else(tmp_path):
    rk.save(book(), tmp_path / "book.toml", comment="A remark")
    assert fingerprint(rk.load(tmp_path / "book.toml")) == fingerprint(book())
    renamed = rk.Portfolio(dict(zip("ab", book().lines, strict=True)))
    covers = [rk.Reinsured(book(), rk.Treaty(**{term: 5})) for term in ("limit", "attachment")]
    others = [book(), book(1 + 1e-15), renamed, *covers, covers[0].net, covers[0].ceded]
    assert len(set(map(fingerprint, others))) == len(others)
