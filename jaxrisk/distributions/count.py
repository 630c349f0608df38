"""The base of all claim counts."""

import abc

from jax import Array

from jaxrisk.distributions.severity import Severity


class Count(Severity):
    """A law on 0, 1, 2, ... It may also serve as a claim size."""

    @abc.abstractmethod
    def _log_pgf(self, u: Array) -> Array:
        """`log E[(1 + u)^N]`, elementwise for complex `u`, to full relative accuracy near 0.

        It must be holomorphic. Past the radius of convergence on the real axis it must not be a
        finite real number.
        """
