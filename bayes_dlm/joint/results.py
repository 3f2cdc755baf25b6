"""What either analysis of several series gives, as plain arrays in the units of y."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.series import Data


class OneStep(NamedTuple):
    """Each series' forecast from the earlier steps of them all; NaN where it is improper."""

    mean: Array  # (n, k)
    spread: Array  # (n, k) the variance, or the squared scale of a Student-t
    dof: Array  # (n,)

    def predictive(self) -> Predictive:
        """Return the forecasts, row by row."""
        arrays = np.broadcast_arrays(self.mean, self.spread, self.spread, self.dof[:, None])
        return Predictive(*(array.reshape(1, -1) for array in arrays))


class Smooths(NamedTuple):
    """The states given all the data. A shared one is repeated for each series."""

    mean: Array  # (n, k, states)
    var: Array  # (n, k, states)
    components: Array  # (n, k, components)
    signal_var: Array  # (n, k)
    dof: Array  # (n,)


class Ahead(NamedTuple):
    """A forecast, whose margins are ``centre + scales * standard``."""

    steps: Data
    standard: Predictive  # of each series at each step, row by row; or of each step, if the series have one shape
    centre: Array  # (n, k)
    scales: Array  # (k,)
    paths: Array  # (draws, n, k)

    @property
    def index(self) -> pd.Index:
        """The labels of the steps that were asked for."""
        return self.steps.timeline.index[self.steps.present].rename("time")

    def _in_units(self, values: Array, power: int = 1) -> Array:
        scaled = values.reshape(len(self.centre), -1) * self.scales**power
        return (scaled + self.centre * (power == 1))[self.steps.present]

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance at those steps."""
        mean, var, _ = self.standard.moments()
        return self._in_units(mean), self._in_units(var, 2)

    def quantile(self, prob: float) -> Array:
        """Return a quantile of each margin."""
        return self._in_units(self.standard.quantile(prob))
