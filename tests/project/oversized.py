"""Run as a script: each request past a size limit, with little memory to spare."""

import json
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import jaxrisk as rk

rk.enable_x64()
FOLDER, TVAR = Path(sys.argv[1]), rk.TVaR(0.99)


def lines(count):
    return rk.Compound(rk.Poisson(np.ones(count)), rk.Lognormal(0, 1))


def hollow(name):
    with open(FOLDER / name, "wb") as file:
        file.truncate(1 << 34)
    return FOLDER / name


def nested(depth):
    path = FOLDER / "deep.toml"
    path.write_text("format = 1\nmodel = " + "[" * depth + "]" * depth)
    return path


def triggered(count):
    switches = np.ones((count, 1))
    return rk.GammaFactors([[1], [1]], 1, 1, 2, triggers=np.full(count, 0.5), switches=switches)


REQUESTS = {
    "lattice": lambda: rk.allocate(lines(2), TVAR, lattice=1 << 30),
    "lines": lambda: rk.allocate(lines(2_000_000), TVAR),
    "lines in a portfolio": lambda: rk.Portfolio([lines(600_000)] * 2),
    "lines times points": lambda: rk.allocate(lines(100_000), TVAR, lattice=1 << 20),
    "covariances": lambda: rk.tail_moments(lines(20_000), above=1.0),
    "joint axes": lambda: rk.joint(lines(5)),
    "joint points": lambda: rk.joint(lines(3), size=4096),
    "amounts": lambda: rk.aggregate(lines(2)).cdf(np.ones(1 << 21)),
    "draws": lambda: lines(2).sample(jax.random.key(0), 10**10),
    "derivatives": lambda: rk.sensitivities(lines(20_000), TVAR),
    "triggers": lambda: triggered(40),
    "factors": lambda: rk.GaussianCopula(loadings=np.zeros((2, 5000))),
    "copula lines": lambda: rk.CopulaPortfolio(rk.ClaytonCopula(1), lines(100_000)),
    "erlang shapes": lambda: rk.MixedErlang.approximating(rk.Lognormal(0, 1), 1e12),
    "components": lambda: rk.fit_mixed_gamma(np.arange(1.0, 99.0), max_components=10**7),
    "model file": lambda: rk.load(hollow("model.toml")),
    "nesting": lambda: rk.load(nested(100_000)),
    "table": lambda: rk.read_losses(hollow("losses.csv")),
}


def refusal(request):
    try:
        request()
    except ValueError as error:
        return str(error)
    return ""


# A first compilation starts XLA's threads, whose stacks count as memory.
rk.Lognormal(0, 1).mean()
used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + (1 << 30), resource.RLIM_INFINITY))
print(json.dumps({name: refusal(request) for name, request in REQUESTS.items()}))
