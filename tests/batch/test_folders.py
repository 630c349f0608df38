import errno
import json
import os
import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from batch_cases import RTOL, assert_same, build, in_a_process, run, table, with_a_bad_row

import jaxrisk as rk
from jaxrisk.batch import fingerprint, store
from jaxrisk.batch.valuer import Valuer
from jaxrisk.risk.measures.distortions import DistortionMeasure

FORMAT_1 = Path(__file__).with_name("format_1")


def contents(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@pytest.fixture
def valued(monkeypatch):
    """The number of rows in each chunk that is computed from here on."""
    counts, call = [], Valuer.__call__

    def spy(self, rows, *rest):
        counts.append(len(next(iter(rows.values()))))
        return call(self, rows, *rest)

    monkeypatch.setattr(Valuer, "__call__", spy)
    return counts


@pytest.fixture
def folder(tmp_path):
    run(with_a_bad_row(), output=tmp_path / "new" / "results", chunk_size=30)
    return tmp_path / "new" / "results"


def test_a_folder_reads_back_and_is_plain_parquet(folder):
    wanted = run(with_a_bad_row())
    assert_same(rk.read_batch(folder), wanted)
    assert rk.read_batch(str(folder)).device == wanted.device
    pd.testing.assert_frame_equal(pd.read_parquet(folder).set_index("row"), wanted.to_pandas())
    assert list(contents(folder)) == ["_batch.json", *(f"part-00000{i}.parquet" for i in range(4))]


def test_a_large_result_is_read_only_when_used(folder, monkeypatch):
    monkeypatch.setattr(store, "_READ_AT_ONCE", 0)
    assert_same(rk.read_batch(folder), run(with_a_bad_row()))
    result = rk.read_batch(folder)
    (folder / "part-000001.parquet").unlink()
    with pytest.raises(ValueError, match="gone or damaged"):
        _ = result.total


def test_a_finished_run_computes_nothing_again(folder, valued):
    before, scenarios = contents(folder), dict(reversed(with_a_bad_row().items()))
    result = run(scenarios, lambda s: build(s), output=folder, chunk_size=7)
    assert valued == [] and contents(folder) == before and result.ok.sum() == 99


def test_a_resumed_run_may_order_its_columns_otherwise(folder):
    (folder / "part-000002.parquet").unlink()
    result = run(dict(reversed(with_a_bad_row().items())), output=folder)
    pd.testing.assert_frame_equal(result.to_pandas(), run(with_a_bad_row()).to_pandas())


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, valued):
    """The process dies between writing its third chunk and renaming it."""
    code = f"""
import os, signal
rename = os.replace
def dying(draft, path):
    if str(path).endswith("part-000002.parquet"):
        os.kill(os.getpid(), signal.SIGKILL)
    rename(draft, path)
os.replace = dying
run(with_a_bad_row(), output={str(tmp_path)!r}, chunk_size=30)
"""
    assert in_a_process(code).returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".draft-*"))
    with pytest.raises(ValueError, match="2 of its 4 chunks"):
        rk.read_batch(tmp_path)
    assert rk.read_batch(tmp_path, partial=True).rows.tolist() == list(range(60))
    resumed = run(with_a_bad_row(), output=tmp_path)
    assert valued == [30, 10] and not list(tmp_path.glob(".*"))
    assert_same(resumed, run(with_a_bad_row()))


@pytest.mark.parametrize("room", [0, 1, 3])
def test_a_full_disk_loses_only_the_chunk_in_hand(tmp_path, monkeypatch, valued, room):
    written = iter(range(room))

    def flush(_):
        if next(written, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", flush)
        with pytest.raises(OSError, match=r"No space.*resumes") as caught:
            run(table(), output=tmp_path, chunk_size=25)
    assert caught.value.errno == errno.ENOSPC and len(contents(tmp_path)) == room
    valued.clear()
    resumed = run(table(), output=tmp_path, chunk_size=25)
    assert len(valued) == 4 - max(room - 1, 0)
    assert_same(resumed, run(table()))


def test_damaged_chunks_are_valued_again(folder, valued):
    before = contents(folder)
    cut, flipped = folder / "part-000000.parquet", folder / "part-000003.parquet"
    cut.write_bytes(before[cut.name][:-20])
    data = bytearray(before[flipped.name])
    data[data.index(np.float64(table()["mu"][95]).tobytes())] ^= 1
    flipped.write_bytes(data)
    run(with_a_bad_row(), output=folder)
    assert valued == [30, 10] and contents(folder) == before


def one_row_differs(s):
    return build(s | {"limit": s["limit"] * (1 + 1e-7 * (s["mu"] == table()["mu"][73]))})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"measure": rk.TVaR(0.99)}, r"another measure, TVaR\(level=0.995\)"),
        ({"measure": rk.VaR(0.995)}, "another measure"),
        ({"rule": rk.Covariance()}, "another rule"),
        ({"rtol": 1e-3}, "rtol=0.0001"),
        ({"gradients": True}, "gradients=False"),
        ({"scenarios": table()}, "another set of scenarios"),
        ({"scenarios": table(99)}, "another set of scenarios"),
        ({"scenarios": {k: x[::-1] for k, x in with_a_bad_row().items()}}, "of scenarios"),
        ({"build": lambda s: build(s | {"limit": np.inf})}, "another model"),
        ({"build": lambda s: build(s | {"mu": -s["mu"]})}, "another model"),
        ({"build": lambda s: build(s)["main"]}, "another model"),
        ({"build": lambda s: rk.Portfolio(list(build(s).lines))}, "another model"),
        ({"build": lambda s: build(s | {"claims": s["others"], "others": s["claims"]})}, "model"),
        ({"build": one_row_differs}, "another model"),
    ],
)
def test_another_run_is_refused_and_nothing_is_lost(folder, change, message):
    before = contents(folder)
    arguments = {"build": build, "scenarios": with_a_bad_row(), "measure": rk.TVaR(0.995)}
    with pytest.raises(ValueError, match=message):
        rk.value_batch(**arguments | {"rtol": RTOL} | change, output=folder)
    assert contents(folder) == before


def test_a_measures_own_function_is_compared_by_what_it_computes():
    def outline(power):
        return fingerprint._outline(rk.Distortion(lambda s: s**power), True)

    assert outline(0.5) == outline(0.5) != outline(0.6)


def test_files_of_other_origin_are_refused(folder, tmp_path):
    run(table(), output=tmp_path / "other", chunk_size=30)
    shutil.copy(tmp_path / "other" / "part-000001.parquet", folder)
    with pytest.raises(ValueError, match="not written there by this folder's run"):
        rk.read_batch(folder)
    (folder / "_batch.json").unlink()
    with pytest.raises(ValueError, match="already holds"):
        run(table(), output=folder)
    with pytest.raises(ValueError, match="not a folder of batch results"):
        rk.read_batch(folder)
    with pytest.raises(ValueError, match="is a file"):
        run(table(), output=folder / "part-000000.parquet")


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps({"format": 2}), "format 2"), ("{", "damaged"), ('{"format": 1}', "damaged")],
)
def test_an_unreadable_manifest_is_refused(folder, text, message):
    (folder / "_batch.json").write_text(text)
    for action in (rk.read_batch, lambda path: run(with_a_bad_row(), output=path)):
        with pytest.raises(ValueError, match=message):
            action(folder)


def stored_run(folder):
    def line(s):
        return rk.Compound(rk.Poisson(s["claims"]), rk.Exponential(2.0))

    scenarios = {"name": ["low", "bad", "high"], "claims": [1, -1, 4]}
    return rk.value_batch(line, scenarios, rk.Mean(), gradients=True, output=folder, chunk_size=2)


def test_a_folder_of_format_1_is_read_and_resumed(tmp_path, valued):
    stored = rk.read_batch(FORMAT_1)
    np.testing.assert_allclose(stored.total, [2, np.nan, 8], rtol=1e-12)
    np.testing.assert_allclose(stored.gradients["claims"], [2, np.nan, 2], rtol=1e-12)
    assert stored.to_pandas()["name"].tolist() == ["low", "bad", "high"]
    shutil.copytree(FORMAT_1, tmp_path / "copy")
    (tmp_path / "copy" / "part-000001.parquet").unlink()
    assert_same(stored_run(tmp_path / "copy"), stored)
    assert valued == [1]


def kinked(height):
    x, y = np.array([0, 0.1, 1]), np.array([0, height, 1])
    return rk.Distortion(jax.jit(lambda u: jnp.interp(u, x, y)))


def kinked_value(height):
    """The integral of g(u) / u, which is the measure of a standard exponential law."""
    slope = (1 - height) / 0.9
    return height + (1 - slope) * np.log(10) + 0.9 * slope


def by_callback(power):
    def g(u):
        shape = jax.ShapeDtypeStruct(u.shape, u.dtype)
        return jax.pure_callback(lambda v: v**power, shape, u, vmap_method="expand_dims")

    return rk.Distortion(g)


def by_subclass(power):
    class Mine(DistortionMeasure):
        def _distort(self, survival):
            return survival**power

    return Mine()


def exponential_run(measure, folder):
    line, scenarios = lambda s: rk.Exponential(s["scale"]), {"scale": [1.0, -1.0, 2.0]}
    return rk.value_batch(line, scenarios, measure, rtol=1e-4, output=folder, chunk_size=2)


@pytest.mark.parametrize("older", [False, True])
def test_arrays_inside_an_inner_jit_tell_runs_apart(tmp_path, monkeypatch, older):
    with monkeypatch.context() as patch:
        if older:
            dumps = json.dumps
            patch.setattr(json, "dumps", lambda *a, **k: dumps(*a, **k).replace("inner_", "no_"))
        first = exponential_run(kinked(0.2), tmp_path / "a")
    assert ("inner_arrays" in (tmp_path / "a" / "_batch.json").read_text()) != older
    assert first.total[0] == pytest.approx(kinked_value(0.2), rel=1e-4)
    (tmp_path / "a" / "part-000001.parquet").unlink()
    with pytest.raises(ValueError, match="cannot resume"):
        exponential_run(kinked(0.9), tmp_path / "a")
    assert_same(exponential_run(kinked(0.2), tmp_path / "a"), first)
    second = exponential_run(kinked(0.9), tmp_path / "b")
    assert second.total[0] == pytest.approx(kinked_value(0.9), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [by_subclass, by_callback])
def test_code_that_no_trace_shows_is_compared_by_its_results(tmp_path, measure):
    first = exponential_run(measure(0.8), tmp_path)
    assert_same(exponential_run(measure(0.8), tmp_path), first)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="its row 0 has other results"):
        exponential_run(measure(0.81), tmp_path)
    assert contents(tmp_path) == before


def test_arrays_inside_a_models_function_tell_runs_apart(tmp_path):
    def value_with(means):
        pick = jax.jit(lambda theta: jnp.interp(theta, np.array([1.0, 2.0]), np.array(means)))

        def line(s):
            mixing = rk.Discrete([1, 2], jnp.stack([s["p"], 1 - s["p"]]))
            return rk.Conditional(lambda theta: rk.Exponential(pick(theta)), mixing)

        return rk.value_batch(line, {"p": [0.25]}, rk.Mean(), output=tmp_path).total

    assert value_with([4.0, 8.0]) == value_with([4.0, 8.0]) == pytest.approx(7)
    with pytest.raises(ValueError, match="other arrays"):
        value_with([4.0, 9.0])


@pytest.mark.parametrize("unit", ["Y", "M", "3M", "W", "D", "h", "m", "10s", "ms", "us", "ns"])
def test_dates_of_any_unit_are_stored(tmp_path, unit):
    dates = np.array(["2021", "NaT", "1970"], f"M8[{unit}]")
    hidden = np.ma.masked_array(dates, [True, False, False])
    scenarios = table(3) | {"when": dates, "hidden": hidden, "wait": dates - dates[2]}
    run(scenarios, output=tmp_path)
    for result in (run(scenarios), run(scenarios, output=tmp_path), rk.read_batch(tmp_path)):
        np.testing.assert_array_equal(result.to_pandas()["when"], dates.astype("M8[s]"))
        assert result.to_pandas()["hidden"].isna().tolist() == [True, True, False]


def test_a_second_run_into_a_folder_in_use_is_refused(tmp_path, monkeypatch):
    folder, write = tmp_path / "new", store._write

    def interrupted(path, data):
        with pytest.raises(ValueError, match="Another run is writing to"):
            run(table(), output=folder)
        write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(store, "_write", interrupted)
        first = run(table(), output=folder)
    assert_same(first, run(table(), output=folder))
