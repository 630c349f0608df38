"""Every model has `mean()` and `std()`."""

import numpy as np
from books import close

import jaxrisk as rk

LINE = rk.Compound(rk.Poisson(3), rk.Exponential(2))


def test_one_line_gives_numbers():
    assert LINE.mean().shape == LINE.std().shape == ()
    close([LINE.mean(), LINE.std()], [6, 24**0.5])


def test_a_book_gives_each_lines_own():
    lines = {"claims": LINE, "gain": rk.Normal(-5, 2)}
    for book in (rk.Portfolio(lines), rk.CopulaPortfolio(rk.ClaytonCopula(2), lines)):
        close(book.mean(), [6, -5])
        close(book.std(), [24**0.5, 2], 1e-6)


def test_a_missing_moment_is_infinite():
    line = rk.Compound(rk.Poisson(3), rk.Pareto(1.5, 1))
    close(line.mean(), 6)
    assert line.std() == np.inf
