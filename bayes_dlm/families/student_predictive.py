"""Forecast distributions under Student-t noise."""

from dataclasses import dataclass

import numpy as np

from bayes_dlm.families.predictive import DriftingPredictive, Predictive
from bayes_dlm.kalman.jit import Array
from bayes_dlm.kalman.mixing import log_densities


@dataclass(frozen=True, eq=False)
class StudentPredictive(DriftingPredictive):
    """Each member is normal, given one path of the future mixing variables."""

    obs_spread: Array  # the squared scale of the observation noise
    obs_dof: Array  # inf if only the shocks are Student-t
    lowest_dof: Array

    def logpdf(self, y: Array) -> Array:
        """Return each member's log density at y. A few draws would miss the far tail, so the noise is integrated."""
        if np.isinf(self.obs_dof).all():
            return super().logpdf(y)
        return log_densities(y - self.mean, self.signal_spread, self.obs_spread, self.obs_dof)

    def least_dof(self) -> float:
        """Return the degrees of freedom of the heaviest tail."""
        return float(self.lowest_dof.min())

    def quantile(self, prob: float) -> Array:
        """Return the quantile of the mixture of the normal members."""
        return Predictive(self.mean, self.spread, self.signal_spread, self.dof).quantile(prob)
