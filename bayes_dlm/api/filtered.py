"""A filter that has seen some data, and can go on."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm._support.streams import generator, recent, stream_of
from bayes_dlm.api.forecast import Forecast
from bayes_dlm.api.forecasting import Outcome, forecast_of
from bayes_dlm.api.joint_filtered import JointFiltered, analysis_of
from bayes_dlm.api.presentation import Shown, forecast_table, labelled, periods_in_words, plot_bands
from bayes_dlm.api.reports import Diagnostics, Monitor
from bayes_dlm.checks import monitoring, residuals
from bayes_dlm.components.specification import bound_to
from bayes_dlm.families.transforms import Curved, Distribution
from bayes_dlm.kalman.recursions.passes import Moments, Pass
from bayes_dlm.series import Data
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers import inputs
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.continuation import Footing, Opening
from bayes_dlm.solvers.parts_ahead import mean_parts
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Filtered(Shown):
    """The sequential analysis of a series, in West and Harrison's terms, from ``model.filter`` or `Filtered.load`.

    Its properties are DataArrays on the index of the series. Whatever is still diffuse is NaN. With a learnt V, the
    variances are the squared scales of Student-t distributions, each on the estimate of V that was current.

    References
    ----------
    West and Harrison (1997), chapter 4.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> filtered = model.filter(nile)
    >>> filtered.mean.dims
    ('time', 'state')
    >>> round(filtered.gain.sel(time=1970).item(), 3)
    0.267

    Attributes
    ----------
    model : DLM or DGLM
        The model, with every parameter fixed.
    loglik : float
        The sum of the log densities of the observations whose forecast is proper.
    """

    def __init__(
        self, problem: Problem, run: Pass, before: "Filtered | None" = None, opening: Opening | None = None
    ) -> None:
        # Only the newest stretch and the last state are held ready; the history is filtered again on demand.
        self.model: Any = problem.spec
        self.loglik: float = problem.loglik(run) + (before.loglik if before else 0.0)
        self._newest = problem
        self._last_run = run
        self._footing: Footing = before._footing if before else Footing.of(problem)
        self._opening = Opening.after(problem, run, opening)
        self._recent: Array = recent(np.r_[before._recent if before else [], problem.y])
        self._pieces: tuple = (problem.data, before._pieces if before else None)

    def __reduce__(self) -> tuple:
        return filter_from_the_start, (self._problem,)

    @cached_property
    def _problem(self) -> Problem:
        pieces, link = [], self._pieces
        while link:
            piece, link = link
            pieces.append(piece)
        return self._newest if len(pieces) == 1 else Problem(self.model, Data.join(pieces[::-1]))

    @cached_property
    def _run(self) -> Pass:
        return self._last_run if self._problem is self._newest else self._problem.run(NO_UNKNOWNS)

    @cached_property
    def _moments(self) -> tuple[Moments, Array]:
        run = self._problem.run(NO_UNKNOWNS, moments=True)
        return run.moments(), run.noise

    def _array(self, values: Array, *dims: str, scale: Array | float = 1.0) -> xr.DataArray:
        return labelled(self._problem.view, (values.T * scale).T, "time", *dims)

    @property
    def prior_mean(self) -> xr.DataArray:
        """a: the mean of the state before each observation, (time, state)."""
        return self._array(self._moments[0].a, "state")

    @property
    def prior_cov(self) -> xr.DataArray:
        """R: its covariance, (time, state, other_state)."""
        return self._array(self._moments[0].R, "state", "other_state", scale=self._run.scale[:-1])

    @property
    def evolution_cov(self) -> xr.DataArray:
        """W: the evolution variance of each step, with what discounts and interventions add."""
        return self._array(self._moments[1], "state", "other_state", scale=self._run.scale[:-1])

    @property
    def _one_step(self) -> Distribution:
        return self._problem.transform.in_units(Filter.of(self._problem.solver, "filter").one_step(self._run))

    @cached_property
    def _f_and_Q(self) -> tuple[Array, Array]:
        problem = self._problem
        return self._run.forecast + problem.undefined, self._run.variance + problem.undefined + problem.unweighted

    @cached_property
    def _in_units(self) -> tuple[Array, ...]:
        return self._one_step.moments() if isinstance(self._problem.transform, Curved) else self._f_and_Q

    @property
    def forecast_mean(self) -> xr.DataArray:
        """f: the mean of the one-step forecast. Under a transform it is that of y itself, and `table` has f."""
        return self._array(self._in_units[0])

    @property
    def forecast_var(self) -> xr.DataArray:
        """Q: its variance. Under a transform it is that of y itself, and `table` has Q."""
        return self._array(self._in_units[1])

    @property
    def gain(self) -> xr.DataArray:
        """A: the adaptive vector, (time, state); zero where y is missing."""
        return self._array(self._moments[0].A, "state")

    @property
    def mean(self) -> xr.DataArray:
        """m: the mean of the state after each observation, (time, state)."""
        return self._array(self._moments[0].m, "state")

    @property
    def cov(self) -> xr.DataArray:
        """C: its covariance, (time, state, other_state)."""
        return self._array(self._moments[0].C, "state", "other_state", scale=self._run.scale[1:])

    @property
    def components(self) -> xr.DataArray:
        """What each component adds to the signal F'm after each observation, (time, component)."""
        return self._array(self._problem.known(NO_UNKNOWNS)[3], "component")

    @property
    def obs_variance(self) -> xr.DataArray:
        """V_t: the variance of each observation, which is V over its weight, plus any known error. NaN in a DGLM.

        A learnt V is its estimate S after that observation. `table` has S itself.
        """
        return self._array(self._run.obs_variance + self._problem.unweighted)

    @property
    def dof(self) -> xr.DataArray:
        """n: the degrees of freedom of S; infinite when V is known."""
        return self._array(self._run.dof[1:])

    @property
    def residuals(self) -> xr.DataArray:
        """The standardised one-step errors, (y - f) / √Q."""
        return self._array(self._run.residuals)

    @property
    def log_scores(self) -> xr.DataArray:
        """The log density of each observation under its one-step forecast; they sum to ``loglik``."""
        return self._array(self._problem.log_scores(self._run))

    @property
    def last_mean(self) -> xr.DataArray:
        """The last m, at a cost that does not grow with the history."""
        return labelled(self._newest.view, self._last_run.last()[0], "state")

    @property
    def last_cov(self) -> xr.DataArray:
        """The last C, likewise."""
        return labelled(self._newest.view, self._last_run.last()[1] * self._last_run.scale[-1], "state", "other_state")

    def update(self, y: Any, X: Any = None, *, trials: Any = None) -> "Filtered":
        """Return the filter after more data, at a cost that does not grow with the history.

        The exceptions keep it equal to one pass. The history is filtered again if the new data move a DGLM's
        default start, make an entry of F over ten times as large as before, or make it so large that an early
        value no longer determines its flat state.

        Parameters
        ----------
        y : float or array_like
            The next observation, or several; NaN marks a missing one. With dates, they must follow the last one;
            without, they are taken to.
        X : DataFrame, dict or array_like, optional
            The regressors of the new steps, if the model has any.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of the new steps: one number, or one for each. By default, the model's
            own.

        Returns
        -------
        Filtered
            The analysis of the old and the new data together. This filter is not changed.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile.loc[:1969]).update(740)
        >>> round(filtered.loglik, 2)
        -632.55
        """
        data = inputs.continuation(self._newest.layout, y, X, trials, self._newest.data.timeline)
        if not len(data.y):
            return self
        if not data.timeline.elapsed and bound_to(self.model, data) is not self.model:
            return filter_from_the_start(Problem.meeting(self.model, data))
        if self._newest.layout.meeting.outgrown_by(data):
            return filter_from_the_start(Problem.meeting(self.model, Data.join([self._problem.data, data])))
        problem = self._newest.then(data)
        holds = self._footing.holds_for(problem)
        opening = self._opening.widened_for(problem, lambda: self._problem.data) if holds else None
        if opening is None:
            return filter_from_the_start(Problem(self.model, Data.join([self._problem.data, problem.data])))
        run = problem.run(NO_UNKNOWNS, self._last_run.state)
        problem.warn_if_unsound(NO_UNKNOWNS, run)
        return Filtered(problem, run, self, opening)

    def forecast(
        self, steps: Any, X: Any = None, *, draws: int = 1000, seed: Seed = None, trials: Any = None
    ) -> Forecast:
        """Forecast the next steps from the last state.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast after the end of the series, or the future labels to forecast at. A
            number goes to the first dates of X instead, if those pass over some step, such as a holiday.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if the model has any: a row for each step, or a pandas object whose
            index includes those steps.
        draws : int, default 1000
            The number of joint paths. A DGLM also takes everything beyond the first step from them.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of the future steps: one number, or one for each. By default, the
            model's own.

        Returns
        -------
        Forecast
            Its ``mean``, ``var``, ``interval()`` and ``to_frame()`` describe each step. Its ``draws`` are the joint
            paths.

        Warns
        -----
        DLMWarning
            If the history is too short for this forecast, or its mean is absurd beside the data.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile)
        >>> filtered.forecast(2).to_frame()["sd"].round(1).to_dict()
        {1971: 143.5, 1972: 148.6}
        """
        future = self._newest.ahead(steps, X, trials)
        solver, state = Filter.of(future.solver, "filter"), self._last_run.state
        draws = whole("draws", draws)
        rng = generator(seed, stream_of(self._recent)).spawn(1)[0]

        def paths() -> Array:
            return solver.forecast_from(NO_UNKNOWNS, state, draws, copy.deepcopy(rng))[1]

        predictive = solver.forecast_from(NO_UNKNOWNS, state, draws, copy.deepcopy(rng), paths=False)[0]
        warn_of(*(vague := solver.faults("forecast", NO_UNKNOWNS, self._last_run)))
        parts = partial(mean_parts, future, NO_UNKNOWNS[None], self._last_run.last()[0][None])
        return forecast_of(Outcome.of(future, predictive, paths, parts, lambda: self._problem.view), judged=not vague)

    def table(self) -> pd.DataFrame:
        """Return the analysis in the textbook's columns.

        Returns
        -------
        pandas.DataFrame
            A row for each step, with the columns a, R, f, Q, A, y, e, m, C and, if V is learnt, n and S. With
            several states, a, R, A, m and C are repeated for each, as in ``m[level]``, with the diagonals of R and
            C.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile)
        >>> filtered.table().loc[1872, ["f", "y", "e", "m"]].round().to_dict()
        {'f': 1120.0, 'y': 1160.0, 'e': 40.0, 'm': 1141.0}
        """
        y, states = self._problem.y, self.model.states
        R, C = (np.einsum("tii->ti", cov.to_numpy()) for cov in (self.prior_cov, self.cov))
        f, Q = self._f_and_Q
        parts: dict[str, Any] = {"a": self.prior_mean, "R": R, "f": f, "Q": Q, "A": self.gain}
        parts |= {"y": y, "e": y - f, "m": self.mean, "C": C}
        if conjugate := self._problem.layout.conjugate:
            parts |= {"n": self.dof, "S": conjugate.s0 * self._run.scale[1:]}
        columns: dict[str, Array] = {}
        for symbol, values in parts.items():
            names = [f"{symbol}[{state}]" for state in states] if values.ndim > 1 and len(states) > 1 else [symbol]
            columns.update(zip(names, np.reshape(np.asarray(values), (len(y), len(names))).T, strict=True))
        return pd.DataFrame(columns, self._problem.data.timeline.index.rename("time"))

    def diagnostics(
        self, lags: int | None = None, *, fitted: int = 0, h: int | None = None, threshold: float = 3.0
    ) -> Diagnostics:
        """Test the one-step errors, and look for outliers and breaks.

        Parameters
        ----------
        lags : int, optional
            The number of lags in the autocorrelation tests. By default, the square root of the number of errors.
        fitted : int, default 0
            The degrees of freedom that those tests lose: the number of parameters that were fitted to this series,
            not counting an overall scale.
        h : int, optional
            The number of errors at each end whose variances the test H(h) compares. By default, a third of them.
        threshold : float, default 3
            The absolute size above which an auxiliary residual counts as an outlier or a break.

        Returns
        -------
        Diagnostics
            Its ``table`` has a row for each test, with the ``statistic``, ``dof`` and ``p_value``. It also has a
            ``verdict``, and the dates of possible ``outliers`` and ``breaks``.

        Raises
        ------
        ValueError
            If there are fewer than 8 errors, or too few for ``lags`` or ``h``.

        References
        ----------
        Harvey and Koopman (1992).
        Ljung and Box (1978).
        Brown, Durbin and Evans (1975).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile)
        >>> report = filtered.diagnostics()
        >>> report.outliers.index.tolist(), report.breaks.index.tolist()
        ([1913], [1899])
        """
        (found,) = residuals.examine(self._problem, [(NO_UNKNOWNS, self._problem.y)], lags, fitted, h)
        return Diagnostics(self._problem.layout, found, threshold)

    def monitor(
        self,
        *,
        shift: float = 3.5,
        scale: float = 3.0,
        threshold: float = 0.135,
        max_run: int = 4,
        intervene: bool = False,
        discount: float = 0.1,
    ) -> Monitor:
        """Watch the forecasts with Bayes factors against a shift in level and a rise in scale.

        Parameters
        ----------
        shift : float, default 3.5
            The alternatives for the level: errors whose mean is this many standard deviations up, or down.
        scale : float, default 3
            The alternative for the scale: errors this many times as large.
        threshold : float, default 0.135
            An alarm is raised when a cumulative Bayes factor falls below this value, between 0 and 1.
        max_run : int, default 4
            An alarm is also raised when a cumulative factor has been below 1 for this many observations.
        intervene : bool, default False
            Whether to act on alarms: ignore an outlier and apply ``discount`` at the next step; on a change, apply
            it at once.
        discount : float, default 0.1
            The discount factor of those interventions, in (0, 1].

        Returns
        -------
        Monitor
            Its ``table`` has the factors at each step, and its ``alarms`` the steps that raised one. Its
            ``filtered`` is the filter with any interventions in place. Its ``loglik`` is too favourable: it leaves out
            the ignored observations, and a discount for a change precedes the observation that revealed it.

        References
        ----------
        West (1986).
        West and Harrison (1997), chapter 11.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile)
        >>> filtered.monitor().alarms["alarm"].to_dict()
        {1880: 'change', 1899: 'outlier', 1913: 'outlier', 1916: 'outlier'}
        """
        table, problem = monitoring.watch(
            self._problem, shift, scale, threshold, max_run, discount if intervene else None
        )
        result = self if problem is self._problem else Filtered(problem, problem.run(NO_UNKNOWNS))
        return Monitor(
            table, result, result.model.interventions[len(self.model.interventions) :], problem.data, threshold
        )

    def plot(self, prob: float = 0.9, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the data and their one-step forecasts.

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
        >>> ax = model.filter(nile).plot()
        """
        view = self._problem.view
        return plot_bands(view, dict(forecast_table(view.index, self._one_step, prob)), "one-step forecast", prob, ax)

    def save(self, path: files.FilePath) -> None:
        """Write the model and its data to one netCDF file. A save that fails leaves any old file whole.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, usually ending in ``.nc``. A file that is already there is replaced.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).save("filter.nc")
        """
        files.write(path, "Filtered", self._problem, {}, {})

    @classmethod
    def load(cls, path: files.FilePath, *, g: Callable[..., Any] | None = None) -> Any:
        """Read a saved filter, ready to be updated. No code from the file is run.

        Parameters
        ----------
        path : str or os.PathLike
            A file that `save` wrote.
        g : callable, optional
            The evolution function, if the model has a `NonLinear` component. A file holds no code, so it must be
            given again.

        Returns
        -------
        Filtered or JointFiltered
            The saved model, filtered again over the saved data. The second is for an `MDLM`.

        Raises
        ------
        ValueError
            If the file is damaged, holds something else, or has a newer format.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).save("filter.nc")
        >>> dlm.Filtered.load("filter.nc").update(812).mean.shape
        (101, 1)
        """
        contents = files.read(path, "Filtered", g)
        joint = files.joint_in(contents)
        return filter_from_the_start(contents.problem) if joint is None else JointFiltered(analysis_of(joint))

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        timeline = self._newest.data.timeline
        last = pd.DataFrame({"last mean": self.last_mean, "sd": np.sqrt(np.diag(self.last_cov))}, self.model.states)
        return (
            f"Filtered {self.model!r}",
            last,
            f"{steps_in_words(timeline)}; log-likelihood {self.loglik:.4f}.{periods_in_words(self._newest.view, {})}",
        )


def filter_from_the_start(problem: Problem) -> Filtered:
    """Filter a problem with every parameter fixed, after checking it against its data."""
    run = problem.run(problem.fixed("filter"))
    problem.check(estimating=False, allow_unseen=True, run=run)
    problem.warn_if_unsound(NO_UNKNOWNS, run)
    return Filtered(problem, run)
