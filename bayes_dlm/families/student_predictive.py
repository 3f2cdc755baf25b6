"""Forecast distributions under Student-t noise."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import by_blocks
from bayes_dlm.families.predictive import DriftingPredictive, Predictive
from bayes_dlm.kalman.sampling.mixing import log_densities


@dataclass(frozen=True, eq=False)
class StudentPredictive(DriftingPredictive):
    """Each member is normal, given one path of the future mixing variables."""

    obs_spread: Array  # the squared scale of the observation noise
    obs_dof: Array  # inf if only the shocks are Student-t
    lowest_dof: Array
    far_signal_spread: Array  # under shocks that were drawn with far heavier tails
    log_weight: Array  # of that draw

    rests_on_paths = True

    @by_blocks
    def log_score(self, y: Array) -> Array:
        """Return the log of the mixture's density at y.

        Plain draws would miss the far tail. So the observation noise is integrated, and the shocks are weighted.
        """
        if np.isinf(self.obs_dof).all():
            terms = Predictive(
                self.mean, self.far_signal_spread + self.obs_spread, self.far_signal_spread, self.dof
            ).logpdf(y)
        else:
            terms = log_densities(y - self.mean, self.far_signal_spread, self.obs_spread, self.obs_dof)
        return special.logsumexp(terms + self.log_weight, axis=0) - special.logsumexp(self.log_weight, axis=0)

    def least_dof(self) -> float:
        """Return the degrees of freedom of the heaviest tail."""
        return float(self.lowest_dof.min())
