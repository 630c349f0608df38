"""EM on 100,000 rows of 5 lines from 20 components. Run: python benchmarks/fitting.py"""

import resource
import time

import numpy as np

import jaxrisk as rk

ROWS, LINES, COMPONENTS = 100_000, 5, 20


def main() -> None:
    rk.enable_x64()
    random = np.random.default_rng(0)
    shapes = random.lognormal(1.5, 0.9, (COMPONENTS, LINES))
    scales, weights = random.uniform(1, 100, LINES), random.dirichlet(np.full(COMPONENTS, 5))
    data = random.gamma(shapes[random.choice(COMPONENTS, ROWS, p=weights)]) * scales
    truth = float(rk.MixedGamma(shapes, scales, weights).log_pdf(data).sum())
    for label, components in [("20 components", COMPONENTS), ("BIC over 1 to 30", None)]:
        start = time.perf_counter()
        fit = rk.fit_mixed_gamma(data, components, progress=False)
        print(
            f"{label}: {time.perf_counter() - start:.1f} s with compiling, found {fit.components}, "
            f"converged {fit.converged}, log-likelihood {fit.log_likelihood - truth:+.1f} "
            "from the true model's"
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
