import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from batch_cases import RTOL, assert_same, build, run, table, with_a_bad_row
from books import BOOK
from scipy import special, stats

import jaxrisk as rk
from jaxrisk.batch import devices, kernel, memory
from jaxrisk.batch.valuer import Valuer


def scenarios_of(*rows):
    return dict(zip(table(), np.transpose(rows), strict=True))


def by_convolution(s, level=0.995, points=1 << 19):
    """TVaR and its parts by plain rounding on a fine grid, with NumPy's FFT."""
    step = (12 * s["claims"] * np.exp(s["mu"]) + 20 * s["others"]) / points
    x = step * np.arange(points)
    lines = []
    for claims, mu in ((s["claims"], s["mu"]), (s["others"], 0.5)):
        # Differences of limited means keep each claim's mean.
        cap = np.clip(np.append(x, x[-1] + step), 1e-300, s["limit"])
        z, sigma = (np.log(cap) - mu) / s["sigma"], s["sigma"]
        limited = np.exp(mu + sigma**2 / 2) * special.ndtr(z - sigma) + cap * special.ndtr(-z)
        lines.append(claims * -np.diff(np.append(1, np.diff(limited) / step)))
    whole = np.exp(sum(np.fft.rfft(line) - line.sum() for line in lines))
    mass = np.fft.irfft(whole)
    weight = np.clip((np.cumsum(mass) - level) / np.maximum(mass, 1e-300), 0, 1) * (mass > 0)
    parts = [np.fft.irfft(whole * np.fft.rfft(x * line)) @ weight for line in lines]
    return np.array(parts) / (1 - level)


@pytest.fixture
def stages(monkeypatch):
    """The rows that each compiled pass was given, by lattice size and treatment of atoms."""
    seen, blocks = {}, Valuer._blocks

    def spy(self, rows, due, stage, each):
        if len(due):
            seen.setdefault(stage, []).extend(due.tolist())
        return blocks(self, rows, due, stage, each)

    monkeypatch.setattr(Valuer, "_blocks", spy)
    return seen


def test_each_scenario_matches_a_plain_convolution(stages):
    scenarios = table()
    result = run(scenarios)
    assert result.ok.all() and result.names == ("main", "other") and len(result) == 100
    assert list(stages) == [0] and result.gradients == {} and set(result.notes) == {""}
    assert result.total.max() > 30 * result.total.min()
    for i in range(0, 100, 12):
        wanted = by_convolution({name: x[i] for name, x in scenarios.items()})
        np.testing.assert_allclose(result.by_line[i], wanted, rtol=RTOL)
    np.testing.assert_allclose(result.by_line.sum(axis=1), result.total, rtol=1e-9)
    np.testing.assert_allclose(result.split(10.0).sum(axis=1), 10, rtol=1e-9)


@pytest.mark.parametrize("chunk_size", [1, 7, 1000])
def test_neither_chunks_nor_neighbours_change_a_result(chunk_size):
    scenarios, order = table(), np.random.default_rng(chunk_size).permutation(100)[:23]
    whole, some = (
        run(scenarios),
        run({k: x[order] for k, x in scenarios.items()}, chunk_size=chunk_size),
    )
    np.testing.assert_allclose(some.by_line, whole.by_line[order], rtol=1e-10)


@pytest.mark.slow
def test_misses_are_rerun_and_only_they(stages):
    """The first two are the hard inputs with a policy limit, where atoms matter."""
    capped = [(claims, 13.5, 1.2, 2e6, 0) for claims in (0.1, 2)]
    scenarios = scenarios_of(*capped, (40, 1, 0.7, 100, 30))
    result = run(scenarios)
    assert result.ok.all()
    np.testing.assert_allclose(result.total[:2], [2348680.30, 8493938.36], rtol=RTOL)
    assert stages[0] == [0, 1, 2] and stages[1] == [0, 1]
    alone = run({name: x[2:] for name, x in scenarios.items()})
    np.testing.assert_allclose(alone.by_line[0], result.by_line[2], rtol=1e-10)


@pytest.mark.slow
def test_hard_scenarios_go_on_to_finer_lattices_and_to_allocate(stages):
    rows = [(claims, 0, 2, np.inf, 0) for claims in (0.1, 10, 100, 1000)]
    rows += [(1e7, 0, 1, np.inf, 0), (3, 0, 1e-3, np.inf, 0), (3, 0, 0.02, np.inf, 0)]
    result = run(scenarios_of(*rows), level=0.999)
    assert result.ok.all() and 2 in stages
    wanted = [275.53964, 3242.5750, 9470.7069, 29421.521]
    np.testing.assert_allclose(result.total[:4], wanted, rtol=RTOL)
    for row, total in zip(rows[4:], result.total[4:], strict=True):
        model = build(dict(zip(table(), row, strict=True)))
        np.testing.assert_allclose(total, rk.allocate(model, rk.TVaR(0.999), rtol=1e-5).total, RTOL)


def test_a_bad_scenario_is_named_and_harms_no_other():
    scenarios, clean = with_a_bad_row(), run(table())
    scenarios["others"][0], scenarios["claims"][99], scenarios["mu"][50] = -3, np.nan, np.inf
    result, bad = run(scenarios), [0, 17, 50, 99]
    assert np.flatnonzero(~result.ok).tolist() == bad
    assert np.isnan(result.total[bad]).all() and np.isnan(result.by_line[bad]).all()
    np.testing.assert_allclose(result.by_line[result.ok], clean.by_line[result.ok], rtol=1e-10)
    assert all(word in result.notes[0] for word in ("'other'", "rate", "-3"))
    assert all(word in result.notes[17] for word in ("sigma", "-0.5"))
    assert all(word in result.notes[50] for word in ("'main'", "mu", "inf"))
    assert "NaN in 'claims'" in result.notes[99]
    assert sum(map(bool, result.notes)) == 4


@pytest.mark.slow
def test_a_scenario_that_cannot_meet_rtol_is_flagged_and_warned_of():
    """With no loss in either line's own VaR, the haircut has nothing to be in proportion to."""

    def sizes(s):
        return rk.Discrete(
            jnp.array([[0.0, 1.0], [0.0, 2.0]]), jnp.array([[1 - s["p"], s["p"]]] * 2)
        )

    with pytest.warns(rk.AccuracyWarning, match="1 of 2 scenarios"):
        result = rk.value_batch(sizes, {"p": [0.8, 0.1]}, rk.Mean(), rk.Haircut(0.5), rtol=RTOL)
    assert result.ok.tolist() == [True, False] and "no shares" in result.notes[1]
    np.testing.assert_allclose(result.by_line[0], [0.8, 1.6], rtol=1e-9)


def test_new_numbers_rows_and_functions_compile_nothing(caplog):
    run(table())
    with jax.log_compiles():
        result = run(table(333), lambda s: build(s), level=0.9)
    assert result.ok.all()
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_a_changed_global_is_not_stale():
    factor = {"claims": 1.0}

    def scaled(s):
        return rk.Compound(rk.Poisson(s["claims"] * factor["claims"]), rk.Exponential(2.0))

    for factor["claims"] in (1.5, 3.0):
        result = rk.value_batch(scaled, {"claims": [1, 2]}, rk.Mean())
        np.testing.assert_allclose(result.total, np.array([2, 4]) * factor["claims"], rtol=1e-12)


def test_the_loop_makes_no_hidden_transfer(tmp_path):
    measure, scenarios = rk.TVaR(0.995), table()
    before = jax.config.jax_transfer_guard
    # Set for the process, since the context manager does not reach other threads.
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        result = rk.value_batch(build, scenarios, measure, rtol=RTOL, output=tmp_path)
        with pytest.raises(Exception, match="Disallowed"):
            jnp.sin(scenarios["mu"])
    finally:
        jax.config.update("jax_transfer_guard", before or "allow")
    assert_same(result, run(scenarios))


def gamma_line(s):
    return rk.Gamma(s["shape"], scale=s["scale"])


def test_gradients_match_the_closed_form():
    mu, sigma = np.array([0.0, 8.0, 1.0, -3.0]), np.array([0.5, 1.0, -1.0, 0.3])
    result = rk.value_batch(
        lambda s: rk.Lognormal(s["mu"], s["sigma"]),
        {"mu": mu, "sigma": sigma, "unused": mu},
        rk.TVaR(0.99),
        gradients=True,
    )
    factor = np.where(sigma > 0, np.exp(mu + sigma**2 / 2) / 0.01, np.nan)
    z = sigma - special.ndtri(0.99)
    tvar = factor * special.ndtr(z)
    np.testing.assert_allclose(result.total, tvar, rtol=1e-6)
    np.testing.assert_allclose(result.gradients["mu"], tvar, rtol=1e-5)
    in_sigma = result.to_pandas()["derivative[sigma]"]
    np.testing.assert_allclose(in_sigma, sigma * tvar + factor * stats.norm.pdf(z), rtol=1e-5)
    np.testing.assert_array_equal(result.gradients["unused"], [0, 0, np.nan, 0])


def test_vector_columns_and_cases_keep_their_axes(tmp_path):
    """An Esscher premium of a gamma law is `shape / (1 / scale - t)`."""
    rng, t = np.random.default_rng(1), np.array([0.0, 0.1])
    scenarios = {"shape": rng.uniform(1, 3, (5, 3)), "scale": rng.uniform(1, 2, 5)}
    rk.value_batch(gamma_line, scenarios, rk.Esscher(t), gradients=True, output=tmp_path)
    result = rk.read_batch(tmp_path)
    slopes = np.repeat(1 / (1 / scenarios["scale"][:, None] - t)[..., None], 3, axis=2)
    np.testing.assert_allclose(result.by_line, scenarios["shape"][:, None] * slopes, rtol=1e-9)
    np.testing.assert_allclose(result.gradients["shape"], slopes, rtol=1e-9)
    assert result.ok.shape == result.gradients["scale"].shape == (5, 2)
    frame = result.to_pandas()
    np.testing.assert_array_equal(frame["capital[line_2][1]"], result.by_line[:, 1, 2])
    np.testing.assert_array_equal(frame["shape[1]"], scenarios["shape"][:, 1])


@pytest.mark.slow
def test_a_distortion_and_another_rule():
    scale = np.array([[1.0, 3.0], [50.0, 2.0]])
    result = rk.value_batch(
        lambda s: rk.Exponential(s["scale"]), {"scale": scale[:, 0]}, rk.ProportionalHazard(0.5)
    )
    np.testing.assert_allclose(result.total, 2 * scale[:, 0], rtol=1e-6)
    result = rk.value_batch(
        lambda s: rk.Exponential(s["scale"]), {"scale": scale}, rk.VaR(0.9), rk.Haircut(0.9)
    )
    np.testing.assert_allclose(result.shares, scale / scale.sum(axis=1, keepdims=True), rtol=1e-6)


@pytest.mark.slow
def test_the_ten_line_book():
    def book(s):
        def line(x):
            count = rk.NegativeBinomial.from_mean(x["claims"], x["mixing_cv"] * s["spread"])
            claim = rk.Lognormal(x["mu"] + jnp.log(s["unit"]), x["sigma"])
            return rk.Compound(count, rk.Layer(claim, limit=x["limit"] * s["unit"]))

        return rk.Portfolio({x["name"]: line(x) for x in BOOK["lines"]})

    unit = np.array([1e-9, 1.0, 1e12, 1.0])
    result = run({"unit": unit, "spread": [1, 1, 1, -1]}, book)
    wanted = np.outer(unit[:3], [line["tvar_allocation"] for line in BOOK["lines"]])
    np.testing.assert_allclose(result.by_line[:3], wanted, rtol=RTOL)
    assert all(word in result.notes[3] for word in ("motor_damage", "mixing_cv", "-0.1"))


def test_a_data_frame_keeps_its_index_and_its_text():
    frame = pd.DataFrame(table(6), index=pd.Index(list("fedcba"), name="case"))
    frame["total"] = ["=1+1", "<b>", None, "x", "y", "z"]
    frame["day"] = pd.date_range("2030-01-01", periods=6)
    frame["claims"] = pd.array([20, 30, None, 40, 50, 60], "Int64")
    result = run(frame)
    shown = result.to_pandas()
    assert shown.index.equals(frame.index) and "case" not in shown
    assert shown["input[total]"].tolist() == ["=1+1", "<b>", "", "x", "y", "z"]
    assert (shown["day"] == frame["day"]).all()
    assert shown["ok"].tolist() == [True, True, False, True, True, True]
    np.testing.assert_array_equal(shown[["capital[main]", "capital[other]"]], result.by_line)
    assert "5 of 6 scenarios are ok" in repr(result) and "<table>" in result._repr_html_()


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        pa.table,
        lambda x: pd.DataFrame(x).to_records(index=False),
        lambda x: {name: values.tolist() for name, values in x.items()},
        lambda x: {name: jnp.asarray(values) for name, values in x.items()},
    ],
)
def test_every_form_of_table_gives_the_same(form):
    result, wanted = run(form(table(5))), run(table(5))
    assert_same(result, wanted)
    assert list(result.to_pandas().columns) == list(wanted.to_pandas().columns)


def test_the_progress_bar_counts_every_scenario(capsys):
    run(with_a_bad_row(), progress=True)
    assert "100/100" in capsys.readouterr().err
    run(table())
    assert capsys.readouterr().err == ""


def test_the_device_is_chosen_and_reported():
    device = jax.local_devices(backend="cpu")[0]
    assert run(table(3), devices=device).device == "1 x cpu"
    assert run(table(3), devices="cpu").device.endswith("x cpu")


def test_lanes_shrink_until_they_fit_in_memory(monkeypatch):
    widths, for_rows = [], kernel.Kernel.for_rows

    def spy(self, _):
        run, width = for_rows(self, None)
        widths.append(width // len(jax.local_devices()))
        return run, width

    monkeypatch.setattr(kernel.Kernel, "for_rows", spy)
    for name, budget in (("roomy", 1 << 28), ("tight", 1)):
        monkeypatch.setattr(devices, "_CPU_BYTES", budget)
        scenarios = {name: np.arange(1.0, 4).repeat(300).reshape(3, -1) / 300}
        result = rk.value_batch(
            lambda s, name=name: rk.Exponential(jnp.sort(s[name]).sum()), scenarios, rk.Mean()
        )
        np.testing.assert_allclose(result.total, [1, 2, 3], rtol=1e-12)
    assert widths[0] > widths[1] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scenarios": "file.csv"}, "read_scenarios"),
        ({"scenarios": {}}, "no scenarios"),
        ({"scenarios": table(0)}, "no scenarios"),
        ({"scenarios": table() | {"mu": [1, 2]}}, "'claims' has 100, 'mu' has 2"),
        ({"scenarios": table() | {"mu": 1.0}}, "'mu' is one value"),
        ({"scenarios": table(2) | {"mu": [[1], [1, 2]]}}, "'mu' differ in length"),
        ({"scenarios": table(2) | {"mu": [1j, 2]}}, "complex"),
        ({"scenarios": table(2) | {"mu": ["1,5", 2]}}, "'mu', which holds text"),
        ({"scenarios": {"a": ["x"]}}, "No scenario column holds only numbers"),
        ({"scenarios": {0: [1.0]}}, "named by strings"),
        ({"scenarios": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "Two scenario columns"),
        ({"scenarios": {"Claims": [1.0]}}, "reads the column 'claims', but .*'Claims'"),
        ({"build": rk.Poisson(1)}, "must be a function"),
        ({"build": lambda s: {"a": rk.Poisson(1)}}, "rk.Portfolio"),
        ({"build": lambda s: rk.Poisson(1 if s["mu"] > 0 else 2)}, "jax.numpy.where"),
        ({"build": lambda s: rk.Poisson(np.exp(s["mu"]))}, "traced"),
        ({"build": lambda s: rk.Poisson(-2.0)}, "rate must be"),
        ({"measure": 0.995}, "risk measure"),
        ({"rule": "euler"}, "allocation rule"),
        ({"rtol": 0}, "rtol"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": "abacus"}, "no 'abacus' device"),
        ({"devices": 4}, "devices must be"),
        ({"devices": jax.local_devices()[:1] * 2}, "distinct"),
        ({"client": "localhost"}, "distributed.Client"),
        ({"output": 3}, "name of a folder"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    arguments = {"build": build, "scenarios": table(), "measure": rk.TVaR(0.995), "rtol": RTOL}
    with pytest.raises(ValueError, match=message):
        rk.value_batch(**arguments | change)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_batch_cannot_be_traced(transform):
    with pytest.raises(ValueError, match="gradients=True"):
        transform(lambda x: run(table(), lambda s: build(s | {"mu": x})).total.sum())(1.0)


def test_results_too_large_for_memory_are_refused_at_once():
    huge = {name: np.broadcast_to(1.0, memory.MAX_VALUES // 4) for name in table()}
    with pytest.raises(ValueError, match="output="):
        run(huge)


@pytest.mark.slow
def test_a_sampled_model_follows_the_first_rows_plan(tmp_path):
    """Normal lines under a Gaussian copula have a normal total."""
    matrix = 0.5 ** abs(np.arange(6) - np.arange(6)[:, None])

    def book(s):
        lines = rk.Normal(np.full(6, 10.0), s["sd"] * np.ones(6))
        return rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix), lines)

    scenarios = {"sd": np.array([1.0, 1.2, -1.0])}
    found = rk.value_batch(book, scenarios, rk.TVaR(0.99), output=tmp_path)
    wanted = 60 + scenarios["sd"][:2] * matrix.sum() ** 0.5 * 2.665214220345808
    assert list(found.ok) == [True, True, False]
    assert (abs(found.total[:2] / wanted - 1) <= found.error[:2]).all()
    assert found.note.startswith("1 of 3 scenarios are not ok. Row 2:")
    assert rk.read_batch(tmp_path).method == found.method not in ("", "lattice")
