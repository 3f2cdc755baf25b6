"""The filter and the smoother of several series, with every parameter fixed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, whole
from bayes_dlm._support.streams import generator
from bayes_dlm.api.joint_forecast import JointForecast, forecast_of
from bayes_dlm.api.presentation import Shown, by_series, interval_ends, plot_bands
from bayes_dlm.api.reports import Diagnostics
from bayes_dlm.checks import joint_residuals, residuals
from bayes_dlm.joint.matrix_normal import MatrixNormalPass
from bayes_dlm.joint.results import OneStep
from bayes_dlm.joint.stacked_pass import StackedPass
from bayes_dlm.joint.stacking import Joint
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.problem import NO_UNKNOWNS
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Analysis = StackedPass | MatrixNormalPass


def analysis_of(joint: Joint) -> Analysis:
    """Return the analysis that suits a model with every parameter fixed."""
    return MatrixNormalPass.of(joint) if joint.template.layout.conjugate else StackedPass(joint)


def _plot(joint: Joint, found: OneStep, label: str, prob: float, series: Any) -> "Figure":
    lower, upper = map(joint.by_series, interval_ends(found.predictive(), prob))
    return plot_bands(joint, {"mean": found.mean, "lower": lower, "upper": upper}, label, prob, series)


class JointFiltered(Shown):
    """The sequential analysis of several series, from `MDLM.filter` or `Filtered.load`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
    >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
    >>> model.filter(seats).forecast_mean.dims
    ('time', 'series')

    Attributes
    ----------
    model : MDLM
        The model.
    loglik : float
        The sum of the joint one-step log densities.
    dof : float
        n: the degrees of freedom of `obs_variance`; infinite when that is known.
    """

    def __init__(self, analysis: Analysis) -> None:
        analysis.check("filter", allow_unseen=True)
        self._analysis = analysis
        self._joint = analysis.joint
        self.model: Any = analysis.joint.model
        self.loglik = analysis.loglik
        self.dof = analysis.dof

    @property
    def forecast_mean(self) -> xr.DataArray:
        """f: the mean of each series given the earlier steps of them all, (time, series); NaN where improper."""
        return by_series(self._joint, self._analysis.one_step.mean, "time", "series")

    @property
    def forecast_var(self) -> xr.DataArray:
        """Q: its variance, or under a `Conjugate` the squared scale of its Student-t distribution."""
        return by_series(self._joint, self._analysis.one_step.spread, "time", "series")

    @property
    def residuals(self) -> xr.DataArray:
        """The standardised one-step errors, (y - f) / √Q. Those of one step are correlated across the series."""
        return (self._joint.frame.values - self.forecast_mean) / self.forecast_var**0.5

    @property
    def mean(self) -> xr.DataArray:
        """m: the mean of the state after each step, (time, series, state). A shared state repeats in each series."""
        return by_series(self._joint, self._analysis.means(), "time", "series", "state")

    @property
    def obs_variance(self) -> xr.DataArray:
        """S: the last estimate of the errors' covariance, or that itself if it is known; (series, other_series)."""
        return by_series(self._joint, self._analysis.obs_variance, "series", "other_series")

    def update(self, y: Any, X: Any = None) -> "JointFiltered":
        """Return the filter after more data. Under a `Conjugate`, only the new rows are filtered.

        Parameters
        ----------
        y : DataFrame or array_like
            The next rows, or one row as a dict, a Series or a list. A series that is left out is missing.
        X : DataFrame, dict or array_like, optional
            The regressors of those steps, if the model has any.

        Returns
        -------
        JointFiltered
            A new one; this one is not changed.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).update({"front": 650, "rear": 400}).forecast_mean.shape
        (193, 2)
        """
        later = self._joint.frame.following(self._joint.template.layout, y, X)
        return JointFiltered(self._analysis.then(later)) if len(later.values) else self

    def forecast(self, steps: Any, X: Any = None, *, draws: int = 1000, seed: Seed = None) -> JointForecast:
        """Forecast the next steps of all the series from the last state.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast, or the future labels to forecast at.
        X : DataFrame, dict or array_like, optional
            The regressors of those steps, if the model has any.
        draws : int, default 1000
            The number of joint paths.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.

        Returns
        -------
        JointForecast
            Its margins are exact. Its ``sum`` forecasts totals.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).forecast(12, seed=1).sum().mean.shape
        (12, 1)
        """
        ahead = self._analysis.forecast(steps, X, whole("draws", draws), generator(seed, self._analysis.joint.stream))
        return forecast_of(ahead, self._joint.frame.to_pandas())

    def diagnostics(
        self, lags: int | None = None, *, h: int | None = None, threshold: float = 3.0
    ) -> dict[Any, Diagnostics]:
        """Test the one-step errors of each series, and look for its outliers and breaks.

        Parameters
        ----------
        lags : int, optional
            The lags of the tests for autocorrelation. By default, the root of the number of errors.
        h : int, optional
            The errors at each end whose variances are compared. By default, a third of them.
        threshold : float, default 3
            The size of an auxiliary residual that marks an outlier or a break.

        Returns
        -------
        dict
            From each series to its `Diagnostics`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).diagnostics()["rear"].verdict[:7]
        'Failing'
        """
        joint, analysis = self._joint, self._analysis
        if isinstance(analysis, MatrixNormalPass):
            found = [residuals.examine(one, [(NO_UNKNOWNS, one.y)], lags, 0, h) for one in analysis.margins]
        else:
            found = joint_residuals.examine_each(joint, [NO_UNKNOWNS], lags, h)
        reports = [Diagnostics(joint.template.layout, findings, threshold) for findings in found]
        return dict(zip(joint.frame.series, reports, strict=True))

    def plot(self, prob: float = 0.9, *, series: Any = None) -> "Figure":
        """Plot each series and its one-step forecasts.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        series : list of labels, optional
            The series to show. By default, the first six.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each series.
        """
        return _plot(self._joint, self._analysis.one_step, "one-step forecast", prob, series)

    def save(self, path: files.FilePath) -> None:
        """Write the model and its data to one netCDF file, which `Filtered.load` opens.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, usually ending in ``.nc``. A file that is already there is replaced.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).save("seats.nc")
        >>> dlm.Filtered.load("seats.nc").model == model
        True
        """
        files.write_joint(path, "Filtered", self._joint, {}, {})

    def _show(self) -> tuple[str, pd.DataFrame | None, str]:
        frame = self._joint.frame
        closing = (
            f"{len(frame.series)} series; {steps_in_words(frame.steps.timeline)}; log-likelihood {self.loglik:.4f}."
        )
        table = pd.DataFrame({"obs_sigma": np.sqrt(self._analysis.obs_variance.diagonal())}, frame.series)
        return f"Filtered {self.model!r}", table, closing


class JointSmoothed(Shown):
    """The states of several series given all the data, from `MDLM.smooth`.

    Under a `Conjugate`, each variance is the squared scale of a Student-t.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
    >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
    >>> model.smooth(seats).signal.shape
    (192, 2)

    Attributes
    ----------
    mean, var : xarray.DataArray
        The means and variances of the states, (time, series, state). A shared state repeats in each series.
    components : xarray.DataArray
        The mean of what each component adds to each series, with its loading; (time, series, component).
    signal, signal_var : xarray.DataArray
        The mean and variance of their sum, (time, series).
    """

    def __init__(self, analysis: Analysis) -> None:
        analysis.check("smooth")
        joint, found = analysis.joint, analysis.smooth()
        self._joint = joint
        self._signal = OneStep(found.components.sum(axis=2), found.signal_var, found.dof)
        self.mean, self.var = (
            by_series(joint, values, "time", "series", "state") for values in (found.mean, found.var)
        )
        self.components = by_series(joint, found.components, "time", "series", "component")
        self.signal, self.signal_var = (by_series(joint, values, "time", "series") for values in self._signal[:2])

    def plot(self, prob: float = 0.9, *, series: Any = None) -> "Figure":
        """Plot each series and its smoothed signal.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        series : list of labels, optional
            The series to show. By default, the first six.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each series.
        """
        return _plot(self._joint, self._signal, "smoothed signal", prob, series)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        closing = f"The components at the last of {steps_in_words(self._joint.frame.steps.timeline)}."
        return f"Smoothed {self._joint.model!r}", self.components[-1].to_pandas(), closing
