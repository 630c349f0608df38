"""Random reinsurance programmes and signed books, against lists of outcomes and closed forms."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, optimize, stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, relative_gap, spread
from trust_cases.laws import GammaMixture
from trust_cases.outcomes import Outcomes

_MOST_CLAIMS = 19


class Layer(NamedTuple):
    attachment: float
    limit: float
    deductible: float
    reinstatements: int
    share: float
    premium: float

    def treaty(self) -> rk.Treaty:
        return rk.Treaty(
            attachment=self.attachment,
            limit=self.limit,
            aggregate_deductible=self.deductible,
            reinstatements=self.reinstatements,
            reinstatement_rates=1,
            share=self.share,
            premium=self.premium,
        )

    def part(self, claims: Any) -> Any:
        return np.clip(claims - self.attachment, 0, self.limit)

    def paid(self, sums: Any) -> Any:
        return self.share * np.clip(
            sums - self.deductible, 0, (1 + self.reinstatements) * self.limit
        )

    def cost(self, sums: Any) -> Any:
        return self.premium * (
            1 + np.clip((sums - self.deductible) / self.limit, 0, self.reinstatements)
        )


def _tower(random: Generator, unit: float) -> list[Layer]:
    layers, top = [], random.integers(0, 8)
    for _ in range(random.integers(1, 4)):
        limit, deductible = random.integers(2, 12), random.choice([0, 0, 1, 3, 7])
        terms = int(random.integers(0, 3)), random.choice([1, 1, 0.5, 0.75]), unit * limit / 4
        layers.append(Layer(unit * top, unit * limit, unit * deductible, *terms))
        top += limit + random.choice([0, 0, 2])
    return layers


def _listed(random: Generator) -> tuple[np.ndarray, np.ndarray, list[Layer], np.ndarray]:
    """Four amounts with their rates, a tower, and every year's counts."""
    unit = 10.0 ** random.integers(-2, 7)
    amounts, rates = unit * random.choice(np.arange(1, 40), 4, False), spread(random, 0.01, 1, 4)
    counts = np.indices([_MOST_CLAIMS] * 4).reshape(4, -1).T
    return amounts, rates, _tower(random, unit), counts


def _chances(rates: np.ndarray) -> np.ndarray:
    each = stats.poisson.pmf(np.arange(_MOST_CLAIMS), rates[:, None])
    return np.einsum("a,b,c,d->abcd", *each).ravel()


def _line(amounts: np.ndarray, rates: np.ndarray) -> rk.Compound:
    return rk.Compound(rk.Poisson(rates.sum()), rk.Discrete(amounts, rates / rates.sum()))


def towers(random: Generator, rtol: float) -> Comparison:
    amounts, rates, tower, counts = _listed(random)
    level = 1 - spread(random, 1e-5, 0.3)
    sums = [counts @ layer.part(amounts) for layer in tower]
    paid, cost = (sum(map(side, tower, sums)) for side in (Layer.paid, Layer.cost))
    views = {
        "ceded": paid,
        "net": counts @ amounts - paid,
        "result": counts @ amounts - paid + cost,
    }
    view = random.choice(list(views))
    cover = rk.Reinsured(_line(amounts, rates), [layer.treaty() for layer in tower])
    wanted = Outcomes.of(views[view][:, None], _chances(rates)).tvar(level)
    return compare_capital(rk.allocate(getattr(cover, view), rk.TVaR(level), rtol=rtol), wanted[0])


def shared_towers(random: Generator, rtol: float) -> Comparison:
    """Two layers with one reinstatement each, so that every case has the same structure."""
    amounts, rates, tower, counts = _listed(random)
    while len(tower) != 2:
        amounts, rates, tower, counts = _listed(random)
    tower = [layer._replace(reinstatements=1) for layer in tower]
    owner = np.repeat(np.eye(2), 2, axis=0)
    net = counts * amounts @ owner
    for layer in tower:
        inside = counts * layer.part(amounts) @ owner
        sums = inside.sum(axis=1, keepdims=True)
        net = net - layer.paid(sums) * inside / np.maximum(sums, 1e-300)
    book = rk.Portfolio([_line(amounts[k : k + 2], rates[k : k + 2]) for k in (0, 2)])
    view = rk.Reinsured(book, [layer.treaty() for layer in tower]).net
    return Outcomes.of(net, _chances(rates)).compare(random, view, rtol, 1e-3, quantiles=False)


def _mean_paid(layer: Layer, count: Any, size: Any) -> float:
    """By rounding the layer's part of each claim, with two steps extrapolated to none."""

    def on(cells: int) -> float:
        step, points = layer.limit / cells, 64 * cells
        above = size.sf(layer.attachment + step * (np.arange(cells) + 0.5))
        tilt = np.exp(-20 * np.arange(points) / points)
        claim = fft.rfft(-np.diff(above, prepend=1, append=0) * tilt[: cells + 1], points)
        law = (fft.irfft(count(claim)) / tilt)[: points // 8]
        paid = layer.paid(step * np.arange(len(law)))
        return paid[-1] - law @ (paid[-1] - paid)

    cells = 256 * round(layer.limit / _unit_of(layer))
    return (4 * on(2 * cells) - on(cells)) / 3


def _unit_of(layer: Layer) -> float:
    return 10.0 ** np.floor(np.log10(layer.limit / 1.5))


def tower_means(random: Generator, rtol: float) -> Comparison:
    """The ceded mean against a plain lattice, and the net mean against the gross less that."""
    unit, sigma = 10.0 ** random.integers(-2, 7), random.uniform(0.4, 1.8)
    median, mean, cv = (
        unit * spread(random, 2, 15),
        spread(random, 0.05, 5),
        random.uniform(0.05, 0.4),
    )
    size, tower = stats.lognorm(sigma, scale=median), _tower(random, unit)
    line = rk.Compound(rk.NegativeBinomial.from_mean(mean, cv), rk.Lognormal(np.log(median), sigma))

    def count(z: np.ndarray) -> np.ndarray:
        return (1 - mean * cv**2 * (z - 1)) ** -(cv**-2)

    ceded = sum(_mean_paid(layer, count, size) for layer in tower)
    cover = rk.Reinsured(line, [layer.treaty() for layer in tower])
    found = [rk.allocate(view, rk.Mean(), rtol=rtol) for view in (cover.ceded, cover.net)]
    wanted = [ceded, mean * size.mean() - ceded]
    gap = relative_gap([x.total for x in found], wanted, doubt=1e-9 * unit)
    error = max(float(x.error) for x in found)
    return Comparison(all(x.ok for x in found), gap, error, f"means under {len(tower)} layers")


def stop_losses(random: Generator, rtol: float) -> Comparison:
    """Both views rise with the gross total, whose law is a mixture of gamma laws."""
    rate, shape, scale = spread(random, 0.2, 100), spread(random, 0.5, 5), spread(random, 1e-3, 1e7)
    counts = np.arange(400)
    law = GammaMixture(stats.poisson.pmf(counts, rate), shape * counts[:, None], scale)
    start = law.quantile(1 - law.sf(0) * spread(random, 1e-4, 0.9))
    width, share = law.size * spread(random, 0.05, 2), random.choice([1, 0.8])
    var = law.quantile(level := 1 - law.sf(0) * spread(random, 1e-5, 0.5))

    def beyond(x: float) -> float:
        """The mean excess over x, in the worst outcomes."""
        edge = max(x, var)
        return edge - x + (law.means_above(edge).sum() - edge * law.sf(edge)) / (1 - level)

    measure, gross, paid = rk.TVaR(level), beyond(0), beyond(start) - beyond(start + width)
    if random.random() < 0.3:
        measure, gross, paid = rk.VaR(level), var, np.clip(var - start, 0, width)
    line = rk.Compound(rk.Poisson(rate), rk.Gamma(shape, scale=scale))
    cover = rk.Reinsured(
        line, rk.Treaty(aggregate_deductible=start, aggregate_limit=width, share=share)
    )
    is_ceded = paid > 0 and random.random() < 0.4
    view, wanted = (cover.ceded, share * paid) if is_ceded else (cover.net, gross - share * paid)
    return compare_capital(rk.allocate(view, measure, rtol=rtol), wanted)


def layers_in_a_copula(random: Generator, rtol: float) -> Comparison:
    """No copula moves a mean, so heavy claims less a layer have theirs in closed form."""
    rates, shapes = spread(random, 0.1, 5, 2), random.uniform(1.4, 3, 2)
    attachment, limit = spread(random, 0.5, 5, 2)
    lines = [
        rk.Compound(rk.Poisson(n), rk.Pareto(a, 1)) for n, a in zip(rates, shapes, strict=True)
    ]
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=random.uniform(0, 0.8)), lines)
    net = rk.Reinsured(book, rk.Treaty(attachment=attachment, limit=limit)).net
    ceded = (1 + attachment) ** (1 - shapes) - (1 + attachment + limit) ** (1 - shapes)
    wanted = rates * (1 - ceded) / (shapes - 1)
    return compare_capital(rk.allocate(net, rk.Mean(), rtol=rtol), wanted.sum(), wanted)


def signed_books(random: Generator, rtol: float) -> Comparison:
    """A normal line, a discrete one and a premium: the total is a mixture of normal laws."""
    unit, level = spread(random, 1e-3, 1e8), 1 - spread(random, 1e-6, 0.9)
    (mean, premium), sd = unit * random.normal(0, 5, 2), unit * spread(random, 0.2, 5)
    values, probs = unit * random.normal(0, 4, 3), random.dirichlet(np.ones(3))
    centres = mean + premium + values

    def beyond(x: float) -> float:
        return probs @ stats.norm.sf(x, centres, sd) - (1 - level)

    at = optimize.brentq(beyond, centres.min() - 9 * sd, centres.max() + 9 * sd, xtol=1e-15 * unit)
    above, edge = probs * stats.norm.sf(at, centres, sd), probs @ stats.norm.pdf(at, centres, sd)
    parts = np.array([mean * above.sum() + sd**2 * edge, (values + premium) @ above]) / (1 - level)
    book = rk.Portfolio([rk.Normal(mean, sd), rk.Shifted(rk.Discrete(values, probs), premium)])
    return compare_capital(rk.allocate(book, rk.TVaR(level), rtol=rtol), parts.sum(), parts)


FAMILIES = {
    "towers": Family(towers, 60),
    "tower_means": Family(tower_means, 12, tightest=1e-6),
    "shared_towers": Family(shared_towers, 60, tightest=1e-3, sampled=True),
    "stop_losses": Family(stop_losses, 100),
    "layers_in_a_copula": Family(layers_in_a_copula, 4, sampled=True),
    "signed_books": Family(signed_books, 60),
}
