import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.core.labels import ParameterFinder
from jaxrisk.core.leaves import parameter_leaves
from jaxrisk.files.amounts import read_amount
from jaxrisk.files.to_document import describe


def book(mean=10.0, cv=2.0, rate=3.0, limit=500.0):
    size = rk.Layer(rk.Lognormal.from_mean(mean, cv), limit=limit)
    return rk.Portfolio(
        {
            "prop": rk.Compound(rk.NegativeBinomial.from_mean(rate, 0.1), size),
            "motor fleet": rk.Compound(rk.Poisson(5), rk.Gamma(2, rate=0.5)),
            "other": rk.Portfolio([rk.Normal(20, 1), rk.Gamma([1, 2], scale=3)]),
        }
    )


def same(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_every_path_leads_to_its_number_in_the_model_file():
    tower = [rk.Treaty(attachment=20, limit=30), rk.Treaty(attachment=50, limit=9)]
    model = rk.Reinsured(book(), {"prop": tower, "motor fleet": rk.Treaty(share=0.3)})
    document = describe(model)
    for leaf in parameter_leaves(model):
        node = document
        for key in leaf.path.replace("]", "").replace("[", ".").split("."):
            default = {"share": 1.0, "attachment": 0.0}.get(key)
            node = node[int(key)] if key.isdecimal() else node.get(key, default)
        assert np.array_equal(node, leaf.value), leaf.path
        changed = rk.with_parameters(model, {leaf.path: 0.25})
        same(changed, rk.with_parameters(model, {leaf.label: 0.25}))
        assert np.all(jax.tree.leaves(changed)[leaf.place] == 0.25)


@pytest.mark.parametrize(
    ("values", "want"),
    [
        ({"lines.prop.severity.severity.mean": 12}, {"mean": 12}),
        ({"prop.severity.severity.cv": 3}, {"cv": 3}),
        ({"prop.severity.severity.cv": 3, "prop.severity.severity.mean": 7}, {"cv": 3, "mean": 7}),
        ({'lines."prop".count.mean': 4, "model.lines.prop.count.mixing_cv": 0.1}, {"rate": 4}),
    ],
)
def test_a_law_is_set_by_the_mean_and_cv_that_the_user_gave(values, want):
    same(rk.with_parameters(book(), values), book(**want))


def test_a_mean_can_be_traced():
    def variance(mean):
        changed = rk.with_parameters(book(), {'lines."motor fleet".severity.mean': mean})
        return changed["motor fleet"].severity.variance()

    assert jax.jit(jax.grad(variance))(6.0) == pytest.approx(6.0)


def test_a_pair_of_lines_names_both_entries_of_their_correlation():
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    lines = {name: rk.Exponential(1) for name in "abc"}
    model = rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix), lines)
    changed = rk.with_parameters(model, {"copula.correlation.c.a": 0.5}).copula.correlation
    assert changed.tolist() == [[1, 0.1, 0.5], [0.1, 1, 0.3], [0.5, 0.3, 1]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"prop.count.rate": 1, "lines.prop.count.rate": 2}, "are one parameter"),
        ({"prop.severity.severity.mu": 1, "prop.severity.severity.mean": 2}, "set twice"),
        ({"lines.prop.severity.shape": 1}, r"Did you mean '(lines\.)?prop\."),
        ({"lines.other.lines[1].shape[2]": 1}, r"has shape \(2,\)"),
    ],
)
def test_mistakes_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        rk.with_parameters(book(), values)


def test_a_shifted_law_has_no_mean_to_set():
    with pytest.raises(ValueError, match="no parameter"):
        rk.with_parameters(rk.GeneralizedPareto(0.2, 1, 5), {"mean": 9})


def test_a_loose_name_is_given_its_spelling():
    finder = ParameterFinder(book(), str.casefold)
    assert finder.spelling("Lines.Prop.Count.Rate") == "lines.prop.count.rate"
    assert finder.spelling("OTHER.line_1.shape[1]") == "other.line_1.shape[1]"


def test_amounts_as_people_type_them():
    texts = ["50m", "2.5bn", "750 K", "1,000,000", "€1,5 Mio", "1.1m", "30%", "5e7"]
    assert list(map(read_amount, texts)) == [5e7, 2.5e9, 75e4, 1e6, 15e5, 11e5, 0.3, 5e7]
    for text in ("1,500m", "5 metres", "m", "5m%", "1m2"):
        with pytest.raises(ValueError, match=r"not a number|can be read"):
            read_amount(text)
