"""The user's choice of lattice, and the sizes that the engine picks by itself."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx

from jaxrisk.core.domains import NONNEGATIVE, POSITIVE
from jaxrisk.core.parameters import Checked, Condition, Parameter, on_host, parameter
from jaxrisk.methods.lattice.transform.schemes import SCHEMES

MAX_SIZE = 1 << 21
MIN_SIZE = 64
# The foot of the ladder of sizes.
SMALLEST = 512
# One lattice at a loose tolerance starts lower, by the fourth root of the tenfold error allowed.
COARSE, COARSE_FROM = 320, 1e-4
# With a fixed step, the FFT is this many times longer than the part that is read.
PADDING = 4


class Lattice(Checked):
    """A lattice of `size` points, used as it is, without refinement.

    With no `step`, the step and origin are still chosen to suit the model and the measure. With
    one, the points are `origin + k * step`, and `error` is the distance to the automatic result.

    `scheme` says how a claim between two points is placed: "cubic" (fourth order), "rounding" (to
    the nearest), "lower" (down), "upper" (up) or "mean-preserving" (on both). The last four need
    a step.
    """

    size: int = eqx.field(static=True)
    step: Parameter = parameter(POSITIVE, default=None)
    origin: Parameter = parameter(NONNEGATIVE, default=0.0)
    scheme: str = eqx.field(static=True, default="cubic")

    def _check_shapes(self) -> None:
        if self.scheme not in SCHEMES:
            raise ValueError(f"Lattice: scheme must be one of {SCHEMES}, but is {self.scheme!r}.")
        largest = MAX_SIZE if self.step is None else MAX_SIZE // PADDING
        if not isinstance(self.size, int) or not 2 <= self.size <= largest:
            raise ValueError(
                f"Lattice: size must be a whole number of points from 2 to {largest:,}, "
                f"but is {self.size!r}."
            )
        if self.step is None and (self.size < MIN_SIZE or self.size % 8):
            raise ValueError(
                f"Lattice: without a step, size must be a multiple of 8 and at least {MIN_SIZE}, "
                f"but is {self.size}."
            )
        if self.step is None and self.scheme != "cubic":
            raise ValueError(f"Lattice: the {self.scheme!r} scheme needs a step.")

    def _conditions(self) -> Iterator[Condition]:
        if self.step is None:
            yield Condition(on_host(self.origin) == 0, lambda: "an origin needs a step.")
        else:
            steps = on_host(self.origin) / on_host(self.step)
            whole = abs(steps - steps.round()) <= 1e-9 * (1 + steps)
            yield Condition(whole, lambda: "origin must be a whole number of steps.")


class Preset(Lattice):
    """A size with decisions already taken, so that one branch is compiled and not all.

    `atoms` says whether they are held apart. A `placement` is used in place of a pilot.
    """

    atoms: bool = eqx.field(static=True, default=False)
    placement: Any = None


def as_lattice(lattice: "Lattice | int | None") -> Lattice | None:
    return lattice if lattice is None or isinstance(lattice, Lattice) else Lattice(lattice)


def check_rtol(rtol: float, name: str = "rtol") -> float:
    try:
        if 1e-13 <= float(rtol) < 1:
            return float(rtol)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a plain number from 1e-13 up to 1, but is {rtol!r}.")


def first_size(rtol: float) -> int:
    """The size that usually meets `rtol`. Sizes go up in fours, so that few are ever compiled."""
    return SMALLEST if rtol >= 1e-5 else 2048 if rtol >= 1e-7 else 8192 if rtol >= 1e-9 else 32768


def size_for(points: float) -> int:
    size = SMALLEST
    while size < points and size <= MAX_SIZE:
        size *= 4 if size < 1 << 17 else 2
    return size
