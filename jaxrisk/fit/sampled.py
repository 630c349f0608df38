"""What every fit says of its own sampling error."""

import numpy as np

from jaxrisk.core.parameters import Checked
from jaxrisk.risk.parameter_risk import sampling_error


class SampledFit:
    """A fit whose `model` holds laws with a known sampling error."""

    model: Checked

    @property
    def estimated(self) -> tuple[str, ...]:
        """The labels in `model` of the parameters that were estimated, as in `covariance`."""
        return sampling_error(self.model).names

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the estimates, from the observed information."""
        return sampling_error(self.model).covariance

    def draws(self, count: int, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Random parameters from the estimates' sampling law.

        That law is normal in the logs of positive parameters, and in signed ones themselves.

        Args:
            count: How many.
            seed: The same seed gives the same draws.

        Returns:
            An array for each label in `estimated`, as scenarios for `value_batch` with
            `lambda drawn: rk.with_parameters(fit.model, drawn)`.

        Example:
            >>> fit = rk.fit_count([8, 12, 10, 10], rk.Poisson)
            >>> round(float(fit.draws(10_000)["rate"].std()), 1)
            1.6
        """
        return sampling_error(self.model).draws(count, seed)
