"""The user's law, in either of SciPy's two interfaces, as one plain record."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[Any], Any]

# A support that starts this little below zero, relative to the law's spread, starts at zero.
_ROUND_OFF = 1e-12
# So does one with less mass below zero than a float can tell from none.
_NO_MASS = 1e-17


class GivenLaw(NamedTuple):
    """`log_density` is the log of the pmf if the law is `discrete`.

    A discrete law is on the whole numbers, or on `listed` values, before `shift` is added.
    `arguments` are those that a model file needs, if `name` is one of scipy.stats's families.
    """

    name: str
    low: float
    high: float
    density: Function
    log_density: Function
    cdf: Function
    quantile: Function
    discrete: bool
    arguments: tuple[float, ...] = (0.0, 1.0)
    shift: float = 0.0
    listed: tuple[np.ndarray, np.ndarray] | None = None

    def refusal(self, problem: str) -> ValueError:
        return ValueError(f"from_scipy: {self.name} {problem}")


def as_given(law: Any) -> GivenLaw:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    if isinstance(law, kinds) and not law.numargs:
        law = law()
    if isinstance(getattr(law, "dist", None), kinds):
        return _from_zero(_frozen(law))
    if not isinstance(law, type) and hasattr(law, "icdf") and hasattr(law, "support"):
        return _from_zero(_random_variable(law))
    raise ValueError(
        "from_scipy needs a frozen scipy.stats law, with its parameters given, such as "
        f"scipy.stats.fisk(3, scale=1000), but got {law!r:.80}."
    )


def _support(name: str, law: Any) -> tuple[float, float]:
    low, high = law.support()
    if np.ndim(low) or np.isnan(low):
        raise ValueError(f"from_scipy: {name} needs one valid number for each of its parameters.")
    return float(low), float(high)


def _frozen(law: Any) -> GivenLaw:
    from scipy import stats

    family, name = law.dist, str(law.dist.name)
    if type(getattr(stats, name, family)) is not type(family):
        name += " (a class of your own)"  # A model file must not take it for SciPy's.
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    support, arguments = _support(name, law), tuple(given[key] for key in names)
    if not isinstance(family, stats.rv_discrete):
        return GivenLaw(name, *support, law.pdf, law.logpdf, law.cdf, law.ppf, False, arguments)
    # With a fractional loc, SciPy misses the values that do not round back to whole numbers.
    whole: Any = family(*arguments[:-2])
    functions = whole.pmf, whole.logpmf, whole.cdf, whole.ppf
    listed = (family.xk, family.pk) if hasattr(family, "xk") else None  # pyright: ignore[reportAttributeAccessIssue]
    return GivenLaw(name, *_support(name, whole), *functions, True, arguments, given["loc"], listed)


def _random_variable(law: Any) -> GivenLaw:
    """One of the classes that came with SciPy 1.15. They share no public base."""
    name = " ".join(str(law).split())[:80]
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
    density = (law.pmf, law.logpmf) if discrete else (law.pdf, law.logpdf)
    return GivenLaw(name, *_support(name, law), *density, law.cdf, law.icdf, discrete)


def _from_zero(law: GivenLaw) -> GivenLaw:
    low = law.low + law.shift
    if low >= 0:
        return law
    if law.discrete:
        if low > -_ROUND_OFF:
            return law._replace(shift=-law.low)
    elif -low <= _ROUND_OFF * law.quantile(0.75) or law.cdf(0.0) < _NO_MASS:
        return law._replace(low=0.0)
    raise law.refusal(
        f"reaches down to {low:g}, but a claim is never negative. Truncate it with "
        "scipy.stats.truncate, or move it up with loc= and back down with rk.Shifted. For a line "
        "that is normal, use rk.Normal."
    )
