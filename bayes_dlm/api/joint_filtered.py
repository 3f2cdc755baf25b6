"""The filter and the smoother of several series, with every parameter fixed."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.streams import generator
from bayes_dlm.api.forecasting import Outcome, forecast_of
from bayes_dlm.api.joint_forecast import JointForecast
from bayes_dlm.api.presentation import (
    Shown,
    data_in_words,
    forecast_table,
    interval_ends,
    labelled,
    plot_bands,
)
from bayes_dlm.api.reports import Diagnostics
from bayes_dlm.checks import residuals
from bayes_dlm.families.transforms import Curved
from bayes_dlm.joint.matrix_normal import MatrixNormalPass
from bayes_dlm.joint.results import OneStep
from bayes_dlm.joint.stacked_pass import StackedPass
from bayes_dlm.joint.view import Joint
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.parts_ahead import mean_parts
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Analysis = StackedPass | MatrixNormalPass


def analysis_of(joint: Joint) -> Analysis:
    """Return the analysis that suits a model with every parameter fixed."""
    return MatrixNormalPass.of(joint) if joint.template.layout.conjugate else StackedPass(joint)


def _of_matrix_normal(analysis: MatrixNormalPass, future: Problem, draws: int, rng: np.random.Generator) -> Outcome:
    joint, (ahead, paths) = analysis.joint, analysis.forecast(future, draws, rng)
    margins = joint.transform.in_units(ahead.written_out()) if isinstance(joint.transform, Curved) else ahead

    def parts() -> Array:
        return np.concatenate(analysis.parts_ahead(future)[future.data.present])

    return Outcome(joint.followed_by(future), margins, partial(joint.transform.inverse, paths), parts, lambda: joint)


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

    @cached_property
    def _in_units(self) -> tuple[Array, ...]:
        found, transform = self._analysis.one_step, self._joint.transform
        is_curved = isinstance(transform, Curved)
        return (
            transform.in_units(found.predictive()).moments()
            if is_curved
            else (found.mean.ravel(), found.spread.ravel())
        )

    @property
    def forecast_mean(self) -> xr.DataArray:
        """f: the mean of each series given the earlier steps of them all, (time, series); NaN where improper."""
        return labelled(self._joint, self._in_units[0], "time")

    @property
    def forecast_var(self) -> xr.DataArray:
        """Q: its variance, or under a `Conjugate` the squared scale of its Student-t distribution.

        Under a transform, this and the mean are the variance and the mean of y itself.
        """
        return labelled(self._joint, self._in_units[1], "time")

    @property
    def residuals(self) -> xr.DataArray:
        """The standardised one-step errors, (y - f) / √Q. Those of one step are correlated across the series."""
        f, Q, _ = self._analysis.one_step
        return labelled(self._joint, (self._joint.modelled.values - f) / np.sqrt(Q), "time", "series")

    @property
    def mean(self) -> xr.DataArray:
        """m: the mean of the state after each step, (time, series, state). A shared state repeats in each series."""
        return labelled(self._joint, self._analysis.filtered()[0], "time", "state")

    @property
    def components(self) -> xr.DataArray:
        """What each component adds to the signal F'm after each step, (time, series, component)."""
        return labelled(self._joint, self._analysis.filtered()[1], "time", "component")

    @property
    def obs_variance(self) -> xr.DataArray:
        """S: the last estimate of the errors' covariance, or that itself if it is known; (series, other_series)."""
        return labelled(self._joint, self._analysis.obs_variance, "series", "other_series")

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
        analysis, joint = self._analysis, self._joint
        draws, rng = whole("draws", draws), generator(seed, joint.stream)
        if isinstance(analysis, MatrixNormalPass):
            return forecast_of(_of_matrix_normal(analysis, joint.template.ahead(steps, X), draws, rng))
        future = analysis.problem.ahead(steps, X)
        predictive, paths = Filter.of(future.solver, "forecast").forecast_from(
            NO_UNKNOWNS, analysis.run.state, draws, rng
        )
        parts = partial(mean_parts, future, NO_UNKNOWNS[None], analysis.run.last()[0][None])
        predictive = future.with_errors(predictive, NO_UNKNOWNS[None])
        return forecast_of(Outcome.of(future, predictive, paths.view, parts, lambda: joint))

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
        problems = analysis.margins if isinstance(analysis, MatrixNormalPass) else [analysis.problem]
        found = [each for one in problems for each in residuals.examine(one, [(NO_UNKNOWNS, one.y)], lags, 0, h)]
        return joint.each([Diagnostics(joint.layout, findings, threshold) for findings in found])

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
        joint, found = self._joint, self._analysis.one_step.predictive()
        bands = dict(forecast_table(joint.index, joint.transform.in_units(found), prob))
        return plot_bands(joint, bands, "one-step forecast", prob, None, series)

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
        closing = f"{data_in_words(self._joint)}; log-likelihood {self.loglik:.4f}."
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
        self.mean, self.var = (labelled(joint, values, "time", "series", "state") for values in (found.mean, found.var))
        self.components = labelled(joint, found.components, "time", "series", "component")
        self.signal, self.signal_var = (labelled(joint, values, "time", "series") for values in self._signal[:2])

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
        ends = [self._signal.mean, *interval_ends(self._signal.predictive(), prob)]
        bands = dict(zip(("mean", "lower", "upper"), map(self._joint.transform.inverse, ends), strict=True))
        return plot_bands(self._joint, bands, "smoothed signal", prob, None, series)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        closing = f"The components at the last of {steps_in_words(self._joint.frame.steps.timeline)}."
        return f"Smoothed {self._joint.model!r}", self.components[-1].to_pandas(), closing
