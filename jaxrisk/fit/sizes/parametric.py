"""Maximum likelihood for any continuous family, through its own density and survival function."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import declared_parameters
from jaxrisk.core.uncertainty import Uncertainty, is_signed, with_uncertainty
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.beta import Beta
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, SingleParameterPareto
from jaxrisk.fit.optimum import LikelihoodPeak, maximise, stencil
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.runtime.program import program

# Points are padded to one of a few lengths, so that samples share their traced programs.
_DENSITY_BLOCKS, _SURVIVAL_BLOCKS = (512, 2560), (16, 2048)


@program
def _log_densities(laws: Any, x: Array) -> Array:
    def one(law: Any) -> Array:
        low, high = law._support()
        return jnp.where((x >= low) & (x < high), law._log_density(x), -jnp.inf)

    return jax.vmap(one)(laws)


@program
def _survivals(laws: Any, x: Array) -> Array:
    def one(law: Any) -> Array:
        low, high = law._support()
        return jnp.where(x <= low, 1.0, jnp.where(x >= high, 0.0, law._inner_tails(x)[1]))

    return jax.vmap(one)(laws)


def _blocks(values: np.ndarray, lengths: tuple[int, int]) -> list[tuple[slice, np.ndarray]]:
    length = lengths[0] if len(values) <= lengths[0] else lengths[1]
    parts = (slice(start, start + length) for start in range(0, len(values), length))
    return [(part, np.resize(values[part], length)) for part in parts]


class Family(NamedTuple):
    """A class, with some parameters held. A point has the logs of the rest, unless signed."""

    cls: type
    held: dict[str, Any]

    @property
    def free(self) -> dict[str, bool]:
        """Whether each free parameter is signed."""
        declared = declared_parameters(self.cls)
        return {name: is_signed(domain) for name, domain, _ in declared if name not in self.held}

    def values(self, points: np.ndarray) -> dict[str, Any]:
        columns = zip(self.free.items(), points.T, strict=True)
        return {name: x if signed else np.exp(x) for (name, signed), x in columns}

    def stack(self, points: np.ndarray) -> Any:
        """Unchecked laws on a leading axis, as many as a stencil holds."""
        points = np.resize(points, stencil(len(self.free)).shape)
        held = {k: v if v is None else np.full(len(points), v) for k, v in self.held.items()}
        given = self.values(points) | held
        fields = dataclasses.fields(self.cls)
        return assemble(self.cls, *(given.get(field.name, field.default) for field in fields))

    def survival(self, point: np.ndarray, x: Any) -> np.ndarray:
        laws, x = self.stack(point), np.asarray(x, float)
        parts = [
            np.asarray(_survivals(laws, block))[0] for _, block in _blocks(x, _SURVIVAL_BLOCKS)
        ]
        return np.concatenate(parts)[: len(x)]

    def likelihood(self, claims: Claims) -> Callable[[np.ndarray], np.ndarray]:
        """The log-likelihood as a function of points, no more of them than a stencil holds."""
        amounts, repeats = np.unique(claims.exact, return_counts=True)
        bounds, times = claims.bounds()
        exact, bounded = _blocks(amounts, _DENSITY_BLOCKS), _blocks(bounds, _SURVIVAL_BLOCKS)

        def at(points: np.ndarray) -> np.ndarray:
            laws, total = self.stack(points), np.zeros(len(points))
            with np.errstate(all="ignore"):
                for part, block in exact:
                    logs = np.asarray(_log_densities(laws, block))
                    total += logs[: len(points), : len(repeats[part])] @ repeats[part]
                for part, block in bounded:
                    logs = np.log(np.asarray(_survivals(laws, block)))
                    total += logs[: len(points), : len(times[part])] @ times[part]
            return np.where(np.isfinite(total), total, -np.inf)

        return at

    def fit(self, claims: Claims, start: Any = None) -> LikelihoodPeak:
        """A large sample is searched in pooled cells, and only the last steps see every claim."""
        if len(np.unique(claims.exact)) <= _DENSITY_BLOCKS[0]:
            return self._search(claims, start)
        rough = self._search(claims.pooled(_DENSITY_BLOCKS[0]), start)
        if rough.settled:
            return self._search(claims, rough.point)
        return rough._replace(log_likelihood=float(self.likelihood(claims)(rough.point[None])[0]))

    def _search(self, claims: Claims, start: Any) -> LikelihoodPeak:
        likelihood = self.likelihood(claims)
        if start is None:
            # Nothing says which parameters are scales and which are shapes, so each tries both.
            middle = float(np.median(np.log(claims.amounts)))
            starts = np.array(list(itertools.product((0.1, middle), repeat=len(self.free))))
            start = max(starts, key=lambda point: likelihood(point[None])[0])
        return maximise(likelihood, start, claims.rows)

    def build(self, optimum: LikelihoodPeak) -> Any:
        law = self.cls(**self.values(optimum.point), **self.held)
        if not optimum.settled:
            return law
        errors = Uncertainty.from_covariance(list(self.free), optimum.covariance)
        return with_uncertainty(law, errors)


def family_for(cls: Any, claims: Claims) -> Family:
    """The class, with the ends of its support held: the likelihood has no smooth peak in them."""
    if cls is Beta and claims.amounts.max() >= 1:
        raise ValueError("Beta is fitted to amounts below 1. Divide them by the sum insured.")
    held = {
        Gamma: {"rate": None},
        Beta: {"scale": 1.0},
        GeneralizedPareto: {"location": claims.floor},
        SingleParameterPareto: {"threshold": claims.floor or float(claims.amounts.min())},
    }
    usable = (
        inspect.isclass(cls)
        and issubclass(cls, ContinuousSeverity)
        and not inspect.isabstract(cls)
        and declared_parameters(cls)
        and not any(rank for _, _, rank in declared_parameters(cls))
    )
    if not usable:
        raise ValueError(
            "family must be a class of claim sizes with a density and scalar parameters, such as "
            f"rk.Lognormal, or rk.Splice, but is {cls!r:.80}. For mixtures, use fit_mixed_erlang."
        )
    if _is_bounded(cls):
        raise ValueError(
            f"{cls.__name__} cannot be fitted, as the likelihood has no smooth peak in the ends of "
            "its range. Divide the amounts by the upper end, and fit a Beta."
        )
    return Family(cls, held.get(cls, {}))


def _is_bounded(cls: type) -> bool:
    return any(name == "high" for name, _, _ in declared_parameters(cls))
