"""Random risk profiles and their layers, against Bernegger's formulas on a far finer lattice."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, relative_gap, spread

# Every amount is a whole number of units, so that atoms lie on the reference's lattice.
_POINTS = 1 << 18


class Profile(NamedTuple):
    insured: np.ndarray
    c: np.ndarray
    rates: np.ndarray
    mixing_cv: float

    @classmethod
    def draw(cls, random: Generator, claims: float) -> "Profile":
        insured = spread(random, 3, 120, 4).round()
        rates = random.dirichlet(np.ones(4)) * claims
        return cls(insured, random.uniform(0.5, 5, 4), rates, random.choice([1e-3, 0.3]))

    def limited_means(self, amounts: np.ndarray) -> np.ndarray:
        """A row for each amount, and a column for each band."""
        b, g = np.exp(3.1 - 0.15 * self.c * (1 + self.c)), np.exp(self.c * (0.78 + 0.12 * self.c))
        rise = np.expm1(np.log(b) * np.minimum(amounts[:, None] / self.insured, 1)) / (b - 1)
        return self.insured * np.log1p((g * b - 1) * rise) * (1 - b) / (np.log(b) * (1 - g * b))

    def line(self, unit: float) -> rk.Model:
        premiums = unit * self.rates * self.limited_means(np.array([np.inf]))[0] / 0.6
        terms = {"curve": rk.MBBEFD.swiss_re(self.c), "mixing_cv": self.mixing_cv}
        return rk.risk_profile(unit * self.insured, premiums, loss_ratio=0.6, **terms)

    def tail(self, low: float, width: float, step: float) -> np.ndarray:
        """The mean over each cell of the chance that the layer's sum is above it."""
        cells = np.arange(min(round(width / step), _POINTS // 2) + 1)
        means = np.diff(self.limited_means(low + step * cells) @ self.rates) / step
        tilt = np.exp(-18 * np.arange(_POINTS) / _POINTS)
        z = np.expm1(-(18 + 2j * np.pi * np.arange(_POINTS // 2 + 1)) / _POINTS)
        u = -(self.mixing_cv**2) * z * fft.rfft(means * tilt[: len(means)], _POINTS)
        logs = np.log1p(2 * u.real + abs(u) ** 2) / 2 + 1j * np.arctan2(u.imag, 1 + u.real)
        return (fft.irfft(np.expm1(-logs / self.mixing_cv**2) / z) / tilt)[: _POINTS // 2]


def _step(reach: float) -> float:
    return 2.0 ** np.ceil(np.log2(reach / (_POINTS // 2 - 4)))


def layers(random: Generator, rtol: float) -> Comparison:
    profile, unit = Profile.draw(random, spread(random, 0.3, 60)), spread(random, 1e-3, 1e6)
    low = random.choice([0, random.integers(0, profile.insured.max())])
    width, deductible = int(random.integers(1, 60)), random.choice([0, random.integers(1, 30)])
    count, power = int(random.integers(0, 5)), random.uniform(0.6, 1)
    end = deductible + (1 + count) * width

    def figures(step: float) -> np.ndarray:
        tail, first, last = (
            profile.tail(low, width, step),
            round(deductible / step),
            round(end / step),
        )
        covered = np.maximum(tail[first:last], 0)
        mean, square = step * covered.sum(), step**2 * covered @ (2 * np.arange(len(covered)) + 1)
        loaded = step * np.cumsum(np.append(0, covered**power))
        premium = loaded[-1] / (1 + loaded[round(count * width / step)] / width)
        # Each end is approached from inside the cover, which settles on which side its atom is.
        ends = 1.5 * covered[[0, -1]] - 0.5 * covered[[1, -2]]
        return np.array(
            [unit * mean, unit * max(square - mean**2, 0) ** 0.5, unit * premium, *ends]
        )

    terms = {"aggregate_deductible": unit * deductible, "reinstatements": count}
    treaty = rk.Treaty(attachment=unit * low, limit=unit * width, reinstatement_rates=1, **terms)
    how = rk.ProportionalHazard(power)
    table = rk.layer_table(profile.line(unit), treaty, pricing=how, rtol=rtol)
    found = np.ravel([table.mean, table.sd, table.premium, table.attaches, table.exhausts])
    wanted, rough = figures(_step(end)), figures(2 * _step(end))
    chance = 1e-6 * min(float(table.claims[0]), 1)
    floors = np.array([0, 0.05 * wanted[0], 0, chance, chance])
    gap = relative_gap(found, wanted, floors, abs(wanted - rough))
    story = f"{width} xs {low}, deductible {deductible}, by {table.method}"
    return Comparison(bool(table.ok), gap, float(table.error), story)


def capital(random: Generator, rtol: float) -> Comparison:
    profile, unit = Profile.draw(random, spread(random, 1, 20)), spread(random, 1e-3, 1e6)
    chance, means = spread(random, 2e-3, 0.2), profile.limited_means(np.array([np.inf]))[0]

    def tvar(step: float) -> float:
        tail = profile.tail(0, profile.insured.max(), step)
        at = np.argmax(tail <= chance)
        return unit * (step * at + (means @ profile.rates - step * tail[:at].sum()) / chance)

    step = _step(4 * means @ profile.rates + 5 * profile.insured.max())
    found = rk.allocate(profile.line(unit), rk.TVaR(1 - chance), rtol=rtol)
    return compare_capital(found, tvar(step), doubt=abs(tvar(step) - tvar(2 * step)))


FAMILIES = {
    "priced_layers": Family(layers, 60, tightest=1e-6),
    "risk_profiles": Family(capital, 30, tightest=1e-6),
}
