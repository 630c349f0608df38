"""The ten-line book: accuracy, convergence, gradients and JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from books import BOOK, BOOK_PARTS, book, close

import jaxrisk as rk

pytestmark = pytest.mark.newest
TVAR = rk.TVaR(BOOK["level"])
WANTED = np.array([BOOK["tvar"], *BOOK_PARTS])


def true_error(capital):
    return np.abs(np.append(capital.total, capital.by_line) / WANTED - 1).max()


def test_the_book_matches_its_reference():
    capital = rk.allocate(book(), TVAR)
    assert capital.ok and true_error(capital) < capital.error <= 1e-6
    assert capital.names == tuple(line["name"] for line in BOOK["lines"])
    close(capital.shares.sum(), 1, 1e-12)
    close(rk.allocate(book(), rk.VaR(BOOK["level"])).total, BOOK["var"])


def test_a_loose_tolerance_needs_only_320_points():
    capital = rk.allocate(book(), TVAR, rtol=1e-4)
    assert capital.ok and capital._size == 320 and true_error(capital) < 1e-4


def test_results_print_as_tables():
    capital = rk.allocate(book(), TVAR)
    assert "catastrophe" in repr(capital) and "44,081,5" in repr(capital)
    assert "<table>" in capital._repr_html_()
    close(capital.to_pandas().loc["home", "capital"], BOOK_PARTS[2])
    close(capital.split(100.0), 100 * WANTED[1:] / WANTED[0])


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_do_not_matter(unit):
    capital = rk.allocate(book(unit), TVAR)
    assert capital.ok
    close(capital.by_line / unit, BOOK_PARTS)


def test_a_new_value_never_recompiles():
    compiled = []
    rk.allocate(book(), TVAR)

    def note(event, *_, **__):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        rk.allocate(book(home={"claims": 300, "limit": 7e5}), rk.TVaR(0.99))
        unchanged = [event for event in compiled if "compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not unchanged and any("compile" in event for event in compiled)


def test_sensitivities_match_central_differences():
    slopes = rk.sensitivities(book(), TVAR)
    for label in [
        "catastrophe.count.rate",
        "catastrophe.severity.limit",
        "liability.severity.severity.sigma",
        "home.severity.severity.mu",
        "cyber.count.mixing_cv",
    ]:
        row = slopes.parameters.index(label)
        value = float(slopes.values[row])
        up, down = (
            rk.allocate(rk.with_parameters(book(), {label: value * factor}), TVAR)
            for factor in (1 + 1e-4, 1 - 1e-4)
        )
        close(slopes.derivative[row], (up.total - down.total) / (2e-4 * value), 1e-5)
        by_line = (up.by_line - down.by_line) / (2e-4 * value)
        close(slopes.by_line_derivative[row], by_line, 1e-5, 1e-5 * np.abs(by_line).max())
    close(slopes.derivative[-1], (BOOK["tvar"] - BOOK["var"]) / 0.005, 1e-5)
    assert slopes.parameters[-1] == "measure.level" and "elasticity" in repr(slopes)
    assert slopes.to_pandas().shape == (61, 23)


def test_the_gradient_is_shaped_like_the_book_and_obeys_eulers_identity():
    model = book()
    slopes = jax.grad(lambda b: rk.allocate(b, TVAR).total)(model)
    for name, part in zip(model.names, BOOK_PARTS, strict=True):
        layer = slopes[name].severity
        close(layer.severity.mu + layer.limit * model[name].severity.limit, part, 1e-5)


@pytest.mark.parametrize("mixing_cv", [0, 1e-7])
def test_the_poisson_limit_and_a_silent_line_have_finite_gradients(mixing_cv):
    model = book(marine={"mixing_cv": mixing_cv}, home={"claims": 0}, cyber={"limit": np.inf})
    assert rk.allocate(model, TVAR).by_line[2] == 0
    slopes = jax.grad(lambda b: rk.allocate(b, TVAR).total)(model)
    assert np.isfinite(jax.tree.leaves(slopes)).all()
    close(rk.allocate(book(marine={"mixing_cv": mixing_cv}), TVAR).total, BOOK["tvar"])


def test_a_value_changed_after_building_is_still_checked():
    model = eqx.tree_at(lambda b: b["home"].count.rate, book(), jnp.asarray(-3.0))
    with pytest.raises(ValueError, match=r"'home'.*rate.*-3"):
        rk.allocate(model, TVAR)
