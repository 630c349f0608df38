import os
import re
import tomllib
from pathlib import Path

import equinox as eqx
import jax
import model_cases
import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxrisk as rk
from jaxrisk.files import kinds, model_file, toml_text

KEPT = Path(__file__).with_name("format_1.toml")
BOOK = """format = 1
type = "Portfolio"

[lines.motor]
type = "Compound"
count = { type = "NegativeBinomial.from_mean", mean = 400, mixing_cv = 0.1 }
severity = { type = "Layer", limit = 1e5, severity = { type = "Lognormal", mu = 8, sigma = 0.9 } }

[lines."écran"]
type = "MultiCompound"
counts.type = "Multinomial"
counts.total = { type = "Poisson", rate = 2 }
counts.probs = { a = 0.5, b = 0.5 }
severities = [{ type = "Pareto.from_mean", mean = 10, cv = 2 }, { type = "Constant", value = 1 }]
"""
quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)


def book():
    claim = rk.Layer(rk.Lognormal(8, 0.9), limit=1e5)
    counts = rk.Multinomial(rk.Poisson(2), {"a": 0.5, "b": 0.5})
    return rk.Portfolio(
        {
            "motor": rk.Compound(rk.NegativeBinomial.from_mean(400, 0.1), claim),
            "écran": rk.MultiCompound(counts, [rk.Pareto.from_mean(10, 2), rk.Constant(1)]),
        }
    )


def assert_same(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for ours, theirs in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.fixture(scope="module")
def models():
    return model_cases.models()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "book.toml"


def loaded(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return rk.load(path)


def test_every_built_in_kind_makes_the_round_trip(models, path):
    types = set()
    cases = [*models.values(), *model_cases.others()]
    # A view is saved as its cover, but a copy of it has forgotten that.
    for model in [*cases, *(jax.tree.map(lambda x: x, case) for case in cases)]:
        rk.save(model, path)
        assert_same(rk.load(path), model)
        types |= set(re.findall(r'type = "(\w+)"', path.read_text()))
    savable = {name for name, cls in kinds.classes().items() if not kinds.holds_function(cls)}
    assert savable - types == set(), "add a case to model_cases.py"


def test_the_kept_file_of_format_1_still_means_the_same(models):
    kept = rk.load(KEPT)
    assert len(kept.lines) >= 65
    for name in kept.lines.keys:
        if name != "scipy":
            assert_same(kept[name], models[name])
    assert kept["scipy"].sf(2000) == pytest.approx(1 / 9, rel=1e-7)


def test_the_kept_treaties_of_format_1():
    layer = rk.Treaty(attachment=10, limit=10, reinstatements=2, reinstatement_rates=[1, 0.5])
    cover = rk.Treaty(aggregate_deductible=5, aggregate_limit=50, share=0.5)
    lines = rk.Portfolio({"a": rk.Exponential.from_mean(2), "b": rk.Gamma.from_mean(3, 0.5)})
    kept = rk.load(KEPT.with_name("format_1_treaties.toml"))
    assert_same(kept, rk.Reinsured(lines, {"a": [layer], "b": cover}))


def test_a_hand_written_file(path):
    assert_same(loaded(path, BOOK), book())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows(path, encoding):
    assert_same(loaded(path, BOOK.replace("\n", "\r\n").encode(encoding)), book())


def test_a_fit_is_saved_as_its_model(path):
    data = np.random.default_rng(0).gamma(2, size=(200, 2))
    data[::3, 1] = 0
    fit = rk.fit_mixed_gamma({"fire": data[:, 0], "theft": data[:, 1]}, 2)
    rk.save(fit, path, comment="From the ledger")
    assert_same(rk.load(path), fit.model)
    assert path.read_text().startswith("# From the ledger\n# MixedGamma fitted to 200 rows")


@settings(quick, max_examples=25)
@given(
    st.lists(
        st.text(max_size=8) | st.sampled_from(["type", "format", "a.b"]), min_size=1, unique=True
    ),
    st.floats(min_value=1e-300, max_value=1e300),
    st.text(),
)
def test_any_names_keep_their_order(path, names, scale, comment):
    short, long = rk.Exponential(scale), rk.Empirical(np.arange(30) / 7)
    model = rk.Portfolio({name: long if i % 2 else short for i, name in enumerate(names)})
    rk.save(model, path, comment=comment)
    assert_same(rk.load(path), model)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma", "sigam", r"lines\.motor\.severity\.severity\.sigam: .*Did you mean 'sigma'"),
        ('"Lognormal"', '"LogNormal"', r"severity\.type: .*Did you mean 'Lognormal'"),
        (", sigma = 0.9", "", "Lognormal needs the key 'sigma'"),
        ("sigma = 0.9", "sigma = -1", r"motor\.severity\.severity: .*sigma must be positive"),
        ("sigma = 0.9", "sigma = nan", "sigma must be positive"),
        ("sigma = 0.9", 'sigma = "0.9"', "sigma: it must be a number"),
        ("sigma = 0.9", "sigma = true", "sigma: true does not belong"),
        ("sigma = 0.9", "sigma = [1, [2]]", "rectangular"),
        ("sigma = 0.9", "sigma = 1" + "0" * 400, "Lognormal"),
        ("sigma = 0.9", "sigma = 0,9", "line 7.*Write numbers as"),
        ("limit = 1e5", "limit = 100,000", "line 7.*Write numbers as"),
        ("limit = 1e5", 'per_payment = "false"', "true or false"),
        ("Pareto.from_mean", "Pareto", r'severities\[0\]\.mean: .*type = "Pareto.from_mean"'),
        ('type = "Constant"', 'typ = "Constant"', r"severities\[1\]: .*'typ'"),
        ('type = "Compound"\n', "", r"lines\.motor: this table has no 'type'"),
        ('"Compound"', "Compound", "double quotes"),
        ('"Compound"', "“Compound”", "straight quotes"),
        ('{ type = "Poisson", rate = 2 }', "2", "total: it must be a table"),
        ('"écran"', "motor", "twice"),
        ("format = 1", "", "format = 1"),
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "format = true", "number 1"),
        ('"Constant"', '"os.system"', "no type 'os.system'"),
        ('"Constant"', '"Constant.__init__"', "no type"),
        ('"Constant"', '"save"', "no type"),
        ('"Constant"', '"scipy.stats.test"', "no type"),
        ('"Constant"', '"scipy.stats.fsk"', "Did you mean 'scipy.stats.fisk'"),
        ('"Constant"', '"JointPGF"', "Python function"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_the_file_and_the_key(path, old, new, message):
    assert old in BOOK
    with pytest.raises(ValueError, match=f"book.toml: .*{message}"):
        loaded(path, BOOK.replace(old, new))


def test_a_code_page_is_not_guessed(path):
    with pytest.raises(ValueError, match="line 9 is not utf-8"):
        loaded(path, BOOK.encode("cp1252"))
    assert_same(loaded(path, "# Århus's book\n".encode("cp1252") + BOOK.encode()), book())


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("x = " + "[" * 100_000, "64 levels"),
        ("x = " + "[" * 70 + "]" * 70, "64 levels"),
        ("a" + ".a" * 200_000 + " = 1", "64 levels"),
        ("[a" + '."a"' * 200_000 + "]", "64 levels"),
        ("x = [" + '{type="a"},' * 200_001 + "]", "200,000 typed tables"),
        (("a" + ".1" * 50 + "=1\n") * 40_000, "keys and lists"),
        ("#" * model_file.MAX_MODEL_BYTES, "32 MiB"),
    ],
    ids=["brackets", "closed brackets", "dotted key", "dotted header", "objects", "keys", "bytes"],
)
def test_limits(path, tail, message):
    with pytest.raises(ValueError, match=message):
        loaded(path, BOOK + tail)


@pytest.mark.slow
def test_the_limit_on_lines(path):
    with pytest.raises(ValueError, match="1,000,001 lines pass the limit"):
        loaded(path, f'format = 1\ntype = "Poisson"\nrate = [{"1," * 1_000_001}]')


class Mine(rk.Model):
    _line_count = 1
    _log_transform = _sample = None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.Distortion(lambda s: s), "Python function"),
        (lambda: rk.Conditional(lambda t: rk.Poisson(t), rk.Exponential(1)), "Python function"),
        (lambda: rk.Portfolio({"x": Mine()}), r"lines\.x: Mine is not built into"),
        (lambda: eqx.tree_at(lambda m: m.scale, rk.Exponential(1), np.array(-1.0)), "positive"),
        (lambda: rk.from_scipy(stats.rv_histogram(([1], [0, 1]), density=True)), "named families"),
        (lambda: {"a": 1}, "takes a jaxrisk model"),
    ],
)
def test_a_refused_save_leaves_the_old_file(path, make, message):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        rk.save(make(), path)
    assert path.read_text() == "old"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "book.toml").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*book\.toml"):
        rk.save(rk.Poisson(1), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_saving_keeps_links_and_permissions(tmp_path):
    (real := tmp_path / "real.toml").touch(0o600)
    (link := tmp_path / "link.toml").symlink_to(real)
    rk.save(rk.Poisson(1), link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert rk.load(real).rate == 1


def loads_or_refuses(path, content):
    try:
        model = loaded(path, content)
    except ValueError as error:
        assert str(error).startswith(str(path))
        assert len(str(error)) < 1500
    else:
        assert model._problem() is None
        rk.save(model, path)
        assert_same(rk.load(path), model)


@quick
@given(
    st.integers(0, len(BOOK)),
    st.integers(0, 12),
    st.binary(max_size=3) | st.sampled_from([bytes([c]) for c in b'[]{}".=,\n#-0e']),
)
def test_damaged_text_loads_or_is_refused(path, start, length, insert):
    data = BOOK.encode()
    loads_or_refuses(path, data[:start] + insert + data[start + length :])


VALUES = st.recursive(
    st.floats() | st.integers() | st.booleans() | st.text(max_size=3) | st.dates()
    | st.sampled_from([0, 1, 0.5, "a", {"type": "Poisson", "rate": 1}, {"type": "Euler"}]),
    lambda inner: st.lists(inner, max_size=3)
    | st.dictionaries(st.sampled_from(["a", "type"]), inner),
    max_leaves=4,
)  # fmt: skip


def slots(node):
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


@settings(quick, max_examples=400)
@given(st.randoms(use_true_random=False), VALUES)
def test_any_value_in_any_place_loads_or_is_refused(path, random, value):
    lines = tomllib.loads(KEPT.read_text())["lines"]
    # These two compile or tabulate each time that they are built.
    table = lines[random.choice([name for name in lines if not re.search("scipy|sarmanov", name)])]
    node, key = random.choice(list(slots(table)))
    node[key] = value
    loads_or_refuses(path, tomli_w.dumps({"format": 1} | table))


@quick
@given(st.dictionaries(st.text(max_size=4), VALUES.filter(lambda x: "nan" not in repr(x))))
def test_the_layout_is_the_same_toml(document):
    wide = {"type": "x", "a" * 130: document, "b" * 130: [document, document], "c" * 130: []}
    assert toml_text.parse(toml_text.lay_out(wide)) == wide
