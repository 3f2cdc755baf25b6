"""Smoothed states, and simulated ones."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm.api.presentation import (
    Shown,
    interval_ends,
    labelled,
    periods_in_words,
    plot_bands,
    plot_components,
)
from bayes_dlm.checks.residuals import auxiliary_residuals, with_blanks
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.smoothing.smoother import Smooth, smooth_scale
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import SmoothStates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Smoothed(Shown):
    """The states and disturbances given all the data, from ``model.smooth``.

    In a DGLM the signal is the linear predictor. With a learnt V, variances are the squared scales of Student-t
    distributions with ``dof`` degrees of freedom. The main properties are listed below.

    References
    ----------
    Durbin and Koopman (2012), chapters 4 and 5.
    Harvey and Koopman (1992).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> smoothed = model.smooth(nile)
    >>> round(smoothed.signal.sel(time=1900).item())
    919
    >>> int(smoothed.state_residuals.sel(state="level").idxmin("time"))  # the largest fall
    1899

    Attributes
    ----------
    mean, cov : xarray.DataArray
        The moments of the states, (time, state) and (time, state, other_state).
    signal, signal_var : xarray.DataArray
        The mean and variance of F'θ, over time.
    components, component_var : xarray.DataArray
        The mean and variance of each component's part of the signal, (time, component).
    obs_residuals, state_residuals : xarray.DataArray
        The auxiliary residuals, which point to outliers and to breaks.
    """

    def __init__(self, problem: Problem, run: Pass, smooth: Smooth | SmoothStates) -> None:
        self._problem = problem
        self._run = run
        self._smooth = with_blanks(smooth)
        self._scale, self._dof = smooth_scale(run)

    def _array(self, values: Array, *dims: str, power: int = 0) -> xr.DataArray:
        """Label values over time, first moving them from the scale of s0 to that of the estimated V."""
        return labelled(self._problem.view, (values.T * self._scale**power).T, "time", *dims)

    @property
    def _disturbances(self) -> Smooth:
        if not len(self._smooth.u):
            raise ValueError(
                "An exact DGLM, or a model with Student-t noise, has no disturbance smoother. Take the disturbances "
                "from the paths of sample_states, or use a fit's outliers or diagnostics."
            )
        return self._smooth

    @cached_property
    def _loadings(self) -> Array:
        """F split by component, (n, p, components)."""
        return np.eye(len(self._problem.spec.components))[self._problem.layout.block] * self._run.system.F[..., None]

    @property
    def mean(self) -> xr.DataArray:
        """The means of the states, (time, state)."""
        return self._array(self._smooth.mean, "state")

    @property
    def cov(self) -> xr.DataArray:
        """Their covariances, (time, state, other_state)."""
        return self._array(self._smooth.cov, "state", "other_state", power=1)

    @property
    def dof(self) -> xr.DataArray:
        """The degrees of freedom; infinite when V is known."""
        return self._array(self._dof)

    @property
    def signal(self) -> xr.DataArray:
        """The mean of F'θ."""
        return self.components.sum("component", skipna=False)

    @property
    def signal_var(self) -> xr.DataArray:
        """The variance of F'θ."""
        F = self._run.system.F[..., None]
        return self._array(
            np.maximum((F * (self._smooth.cov @ F)).sum(axis=(1, 2)), 0) + self._problem.undefined, power=1
        )

    @property
    def components(self) -> xr.DataArray:
        """The mean of each component's part of the signal, (time, component)."""
        return self._array(
            self._problem.split(self._problem.fixed("smooth")[None], self._smooth.mean[None])[0], "component"
        )

    @property
    def component_var(self) -> xr.DataArray:
        """The variance of each of those parts."""
        variances = np.maximum((self._loadings * (self._smooth.cov @ self._loadings)).sum(axis=1), 0)
        return self._array(variances + 0 * self.components.to_numpy(), "component", power=1)

    @property
    def obs_disturbance(self) -> xr.DataArray:
        """The mean of v_t."""
        return self._array(self._run.system.V * self._disturbances.u)

    @property
    def obs_disturbance_var(self) -> xr.DataArray:
        """The variance of v_t."""
        V = self._run.system.V
        return self._array(np.maximum(V - V * V * self._disturbances.D, 0), power=1)

    @cached_property
    def _noise(self) -> Array:
        return self._problem.run(self._problem.fixed("smooth"), moments=True).noise

    @property
    def state_disturbance(self) -> xr.DataArray:
        """The mean of w_t, the shock that leads into step t."""
        return self._array((self._noise @ self._disturbances.r[..., None])[..., 0], "state")

    @property
    def state_disturbance_cov(self) -> xr.DataArray:
        """The covariance of w_t."""
        return self._array(
            self._noise - self._noise @ self._disturbances.N @ self._noise, "state", "other_state", power=1
        )

    @property
    def obs_residuals(self) -> xr.DataArray:
        """The auxiliary residuals u / √D: t-statistics for an outlier."""
        return self._array(auxiliary_residuals(self._disturbances, self._scale)[:, 0])

    @property
    def state_residuals(self) -> xr.DataArray:
        """The auxiliary residuals r / √N: t-statistics for a break, dated by the first step after it."""
        return self._array(auxiliary_residuals(self._disturbances, self._scale)[:, 1:], "state")

    @property
    def r(self) -> xr.DataArray:
        """The weighted sum of the errors from t on, such that the mean of w_t is W r_t."""
        return self._array(self._disturbances.r, "state", power=-1)

    @property
    def N(self) -> xr.DataArray:
        """The variance of r."""
        return self._array(self._disturbances.N, "state", "other_state", power=-1)

    @property
    def u(self) -> xr.DataArray:
        """The smoothing errors: given all the others, y_t has mean y_t - u / D. NaN in a DGLM."""
        return self._array(self._disturbances.u, power=-1)

    @property
    def D(self) -> xr.DataArray:
        """The variance of u, and the precision of y_t given all the others. NaN in a DGLM."""
        return self._array(self._disturbances.D, power=-1)

    def _band(self, mean: xr.DataArray, var: xr.DataArray, prob: float) -> xr.Dataset:
        dof = np.broadcast_to(per_step(self._dof, len(mean)), mean.shape[::-1]).T
        members = Predictive(*(np.reshape(np.asarray(array), (1, -1)) for array in (mean, var, var, dof)))
        lower, upper = (mean.copy(data=end.reshape(mean.shape)) for end in interval_ends(members, prob))
        return xr.Dataset({"mean": mean, "lower": lower, "upper": upper})

    def plot(self, prob: float = 0.9, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the data and the smoothed signal, taken back to the units of y from any link or transform.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> ax = model.smooth(nile).plot()
        """
        band = self._band(self.signal, self.signal_var, prob)
        expected = {str(name): self._problem.expected(values.to_numpy()) for name, values in band.items()}
        return plot_bands(self._problem.view, expected, "smoothed signal", prob, ax)

    def plot_components(self, prob: float = 0.9) -> "Figure":
        """Plot the smoothed mean and interval of each component.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each component.
        """
        return plot_components(self._problem.view, self._band(self.components, self.component_var, prob), prob)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        problem = self._problem
        closing = f"{steps_in_words(problem.data.timeline)}.{periods_in_words(problem.view, {})}"
        return f"Smoothed {problem.spec!r}", self.components.to_pandas().iloc[sorted({0, -1})[::-1]], closing


class Simulation(NamedTuple):
    """A simulated series and its states, from ``model.simulate``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> simulation = dlm.DLM(dlm.Level(sigma=1), obs_sigma=2).simulate(20, seed=1)
    >>> simulation.y.dims, simulation.states.dims
    (('time',), ('time', 'state'))

    Attributes
    ----------
    y : xarray.DataArray
        The observations, over time.
    states : xarray.DataArray
        The true states, (time, state).
    """

    y: xr.DataArray
    states: xr.DataArray
