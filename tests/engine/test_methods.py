"""The engine's contract: a method can be added from outside, and results name theirs."""

import ast
import graphlib
import inspect
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from books import close
from scipy import special

import jaxrisk as rk
from jaxrisk.core.model import Outcomes
from jaxrisk.engine.checks import Checks, bare_summary
from jaxrisk.engine.estimate import estimate_error
from jaxrisk.engine.method import Method, Support
from jaxrisk.engine.question import PointQuestion
from jaxrisk.methods import solve
from jaxrisk.methods.finite.value import FiniteLaw

PACKAGE = Path(rk.__file__).parent


class Midpoints(Method[int]):
    """The method of docs/architecture.md: one claim size, as so many equally likely quantiles."""

    name = "midpoints"

    def supports(self, task):
        suits = isinstance(task.model, rk.Uniform) and isinstance(task.question, PointQuestion)
        return Support.YES if suits else Support.NO

    def first_plan(self, task):
        return 8 if task.refines else 4096

    def attempt(self, task, plan):
        def answers(count):
            amounts = task.model.quantile((jnp.arange(count) + 0.5) / count)
            law = FiniteLaw.of(Outcomes(amounts[:, None], jnp.ones(count)), task.question.layout)
            return task.question.each(lambda one: one.read(law))

        versions = jax.tree.map(lambda *x: jnp.stack(x), answers(plan), answers(plan // 2))
        summary = bare_summary(task.model._is_valid(), np.zeros(1, bool), np.zeros(1, bool))
        return Checks(estimate_error(task.question, versions, summary, on_lattice=False))

    def next_plan(self, task, tried):
        return 16 * tried[-1].plan if len(tried) < 3 else None

    def size(self, task, plan):
        return plan


def test_a_method_from_outside_is_selected_refined_differentiated_and_prepared(monkeypatch):
    methods = [Midpoints(), *solve.ENGINE.methods]
    monkeypatch.setattr(solve, "ENGINE", solve.ENGINE._replace(methods=methods))

    def capital(top, rtol=1e-4):
        return rk.allocate(rk.Uniform(0, top), rk.TVaR(0.97), rtol=rtol)

    found = capital(10.0)
    assert found.ok and found.method == "midpoints" and found._size > 8
    close(found.total, 9.85, 1e-4)
    close(jax.jit(jax.grad(lambda top: capital(top).total))(10.0), 0.985, 1e-4)
    prepared = rk.prepare(rk.Uniform(0, 10), rk.TVaR(0.97), rtol=1e-4)
    assert prepared(rk.Uniform(0, 20)).method == "midpoints"
    with pytest.warns(rk.AccuracyWarning):
        assert not capital(10.0, 1e-12).ok
    assert rk.allocate(rk.Uniform(0, 10), rk.Mean()).method == "lattice"


def subjects_imported(path):
    modules = (
        x.module for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom)
    )
    return {name.split(".")[2] for name in modules if name and name.startswith("jaxrisk.methods.")}


def test_the_methods_import_one_way_and_none_imports_the_list():
    folders = [path for path in (PACKAGE / "methods").iterdir() if (path / "__init__.py").exists()]
    graph = {
        x.name: set().union(*map(subjects_imported, x.rglob("*.py"))) - {x.name} for x in folders
    }
    assert len(graph) >= 6 and "solve" not in set().union(*graph.values())
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_a_warning_points_at_the_users_line():
    def capital(scale):
        return rk.allocate(rk.Lognormal(scale, 1), rk.TVaR(0.99), lattice=64, rtol=1e-12).total

    for call in (capital, jax.grad(capital)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            call(1.0)
        assert said and {Path(warning.filename).name for warning in said} == {"test_methods.py"}


def test_every_result_with_an_error_has_the_whole_contract():
    def has(cls, name):
        return hasattr(cls, name) or name in getattr(cls, "__dataclass_fields__", ())

    results = [x for x in vars(rk).values() if inspect.isclass(x) and has(x, "error")]
    assert len(results) > 10
    assert not [
        (cls.__name__, name)
        for cls in results
        for name in ("ok", "note", "method")
        if not has(cls, name)
    ]


@pytest.mark.slow
def test_few_loans_of_very_unequal_size():
    exposures, chance = np.array([1, 2, 3, 4, 5, 1e6]), 0.02
    book = rk.CopulaPortfolio(
        rk.GaussianCopula(correlation=0.3), rk.Scaled(rk.Binomial(1, chance), exposures)
    )
    nodes, weights = special.roots_hermitenorm(200)
    given = special.ndtr((special.ndtri(chance) - 0.3**0.5 * nodes) / 0.7**0.5)[:, None, None]
    defaults = np.indices([2] * 6).reshape(6, -1).T
    chances = weights @ np.where(defaults, given, 1 - given).prod(axis=2)
    for measure in (rk.TVaR(0.999), rk.VaR(0.97)):
        found = rk.allocate(book, measure, rtol=1e-3)
        assert found.ok
        close(
            found.by_line,
            rk.allocate(rk.YearTable(defaults * exposures, chances), measure).by_line,
            1e-3,
        )
