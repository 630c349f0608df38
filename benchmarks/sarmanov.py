"""TVaR allocation for 50 Sarmanov lines with all 1,225 pairs. Run: python benchmarks/sarmanov.py"""

import resource
import time

import jax
import numpy as np

import jaxrisk as rk

LINES = 50


def main() -> None:
    rk.enable_x64()
    random = np.random.default_rng(0)
    alpha = np.triu(random.uniform(0, 0.03, (LINES, LINES)), 1)
    books = {
        "mixed Erlang": rk.MixedErlang(
            random.dirichlet(np.ones(4), LINES), random.uniform(0.7, 1.3, LINES)
        ),
        "lognormal": rk.Lognormal(random.uniform(-0.5, 0.5, LINES), random.uniform(0.4, 1, LINES)),
    }
    for name, margins in books.items():
        seconds = []
        for _ in range(6):
            start = time.perf_counter()
            capital = rk.allocate(rk.Sarmanov(margins, alpha), rk.TVaR(0.995))
            jax.block_until_ready(capital.by_line)
            seconds.append(time.perf_counter() - start)
        print(
            f"{name} margins, built, checked and allocated: first {seconds[0]:.1f} s, "
            f"warm {np.median(seconds[1:]) * 1e3:.0f} ms, error {float(capital.error):.0e}"
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
