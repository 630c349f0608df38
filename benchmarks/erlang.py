"""The 1,000-line case of Cossette, Mailhot and Marceau (2012). Run: python benchmarks/erlang.py"""

import json
import time
from pathlib import Path

import numpy as np
from timing import worst_error

import jaxrisk as rk

GROUP = 500
REFERENCE = Path(__file__).parents[1] / "tests/reference/papers.json"


def figures(shock: float, rtol: float) -> np.ndarray:
    """The TVaR at 0.995 and the first and last lines' parts, with the model built afresh."""
    own = rk.Poisson(np.repeat([0.003, 0.004], GROUP) - shock)
    claims = rk.Gamma(np.repeat([2.0, 1.0], GROUP), rate=0.001)
    book = rk.MultiCompound(rk.CommonShock(rk.Poisson(shock), own), claims)
    capital = rk.allocate(book, rk.TVaR(0.995), rtol=rtol)
    return np.append(capital.total, np.asarray(capital.by_line)[[0, -1]])


def main() -> None:
    rk.enable_x64()
    rows = json.loads(REFERENCE.read_text())["cossette_table_5"]["rows"]
    for row in (row for row in rows if row["lines_per_group"] == GROUP):
        for rtol in (1e-6, 1e-10):
            seconds = []
            for _ in range(8):
                start = time.perf_counter()
                found = figures(row["shock_rate"], rtol)
                seconds.append(time.perf_counter() - start)
            miss = worst_error(found, row["recomputed"][1:])
            print(
                f"shock rate {row['shock_rate']}, rtol {rtol:g}: first {seconds[0]:.1f} s, "
                f"warm {np.median(seconds[1:]) * 1e3:.0f} ms, {miss:.0e} from the series"
            )


if __name__ == "__main__":
    main()
