"""What either analysis of several series gives, as plain arrays on the scale of the model."""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import Predictive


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
    """Forecasts of series that have one shape at each step. Their margins are ``centre + scales * standard``."""

    standard: Predictive  # of each step
    centre: Array  # (n, k)
    scales: Array  # (k,)
    is_clipped: bool = False
    has_clipped_variance: bool = False

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean, the variance and that of the signal, row by row."""
        mean, var, signal_var = (values[:, None] * self.scales for values in self.standard.moments())
        return (mean + self.centre).ravel(), (var * self.scales).ravel(), (signal_var * self.scales).ravel()

    def quantile(self, prob: float) -> Array:
        """Return a quantile of each margin."""
        return (self.standard.quantile(prob)[:, None] * self.scales + self.centre).ravel()

    def written_out(self) -> Predictive:
        """Return the same with members for every row, as a transform needs them."""
        steps, count = self.centre.shape
        rows = self.standard.at(np.repeat(np.arange(steps), count))
        return rows.scaled(np.tile(self.scales, steps)).shifted(self.centre.reshape(1, -1))
