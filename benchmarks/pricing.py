"""Percentile layers and prices with default, beside the `aggregate` package's."""

import warnings

import numpy as np
from timing import print_table, worst_error

import jaxrisk as rk

ASSETS, SHIFT = 400.0, 0.3
LINES = {"motor": (10, 10, 0.5), "property": (2, 40, 1.5)}


def theirs(log2: int) -> dict[str, np.ndarray]:
    from aggregate import Distortion, build

    units = " ".join(
        f"agg {name} {claims} claims sev gamma {mean} cv {cv} poisson"
        for name, (claims, mean, cv) in LINES.items()
    )
    book = build(f"port Book {units}", bs=4096 / 2**log2, log2=log2)
    found = {"percentile layers": book.bodoff(a=ASSETS, p=0)[list(LINES)].to_numpy()[0]}
    for kind in ("linear", "lifted"):
        table = book.pricing_at(Distortion("wang", SHIFT), a=ASSETS, allocation=kind)
        found[f"Wang, {kind}"] = table.loc[list(LINES), "P"].to_numpy(float)
        found["expected payments"] = table.loc[list(LINES), "L"].to_numpy(float)
    return found


def ours() -> dict[str, rk.Allocation]:
    claims, means, cvs = np.transpose(list(LINES.values()))
    book = rk.Compound(rk.Poisson(claims), rk.Gamma(cvs**-2, scale=means * cvs**2))
    level = rk.aggregate(book, rtol=1e-9).cdf(ASSETS)
    return {
        "percentile layers": rk.allocate(book, rk.VaR(level), rk.PercentileLayer()),
        "expected payments": rk.allocate(book, rk.LimitedAssets(rk.Mean(), ASSETS)),
        "Wang, linear": rk.allocate(book, rk.LimitedAssets(rk.Wang(SHIFT), ASSETS)),
        "Wang, lifted": rk.allocate(book, rk.LimitedAssets(rk.Wang(SHIFT), ASSETS, lifted=True)),
    }


if __name__ == "__main__":
    rk.enable_x64()
    with warnings.catch_warnings(action="ignore"):
        coarse, fine = theirs(14), theirs(17)
    rows = [
        [
            name,
            *(f"{part:.6f}" for part in np.asarray(capital.by_line)),
            f"{capital.error:.0e}",
            *(
                f"{worst_error(other[name], np.asarray(capital.by_line)):.0e}"
                for other in (coarse, fine)
            ),
        ]
        for name, capital in ours().items()
    ]
    header = ["", *LINES, "our error", "aggregate's distance, 2^14 points", "2^17 points"]
    print_table(f"Two compound lines with assets of {ASSETS:g}", header, rows)
