"""What users can do with a model whose parameters are all fixed."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm._support.streams import generator, stream_of
from bayes_dlm.api.filtered import Filtered, filter_from_the_start
from bayes_dlm.api.presentation import labelled
from bayes_dlm.api.smoothed import Simulation, Smoothed
from bayes_dlm.components.specification import Specification, layout_of, without_transform
from bayes_dlm.inference.posterior import sample
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.recursions.run import tidy
from bayes_dlm.kalman.smoothing.smoother import Smooth
from bayes_dlm.series.reading import check_length, read_data
from bayes_dlm.solvers import inputs
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.conditional import conditional
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem

_CHAINS, _TUNE, _DRAWS_TO_SMOOTH = 4, 300, 1000  # for a model with latent variables


def join(model: Specification, y: Any, X: Any, trials: Any) -> Problem:
    """Join a model to a series that is not empty."""
    problem = Problem.read(model, y, X, trials)
    if not len(problem.y):
        raise ValueError("y is empty.")
    return problem


def join_to_steps(model: Specification, steps: Any, X: Any, trials: Any) -> Problem:
    """Join a model to a number of steps, or to an index, that has no observations."""
    labelled = True
    if is_number(steps):
        own = getattr(X, "index", None)
        labelled = isinstance(own, pd.Index) and len(own) == steps
        steps = own if labelled else pd.RangeIndex(whole("steps", steps))
    check_length(len(steps))
    blank = pd.Series(np.broadcast_to(0.0, len(steps)), pd.Index(steps), copy=False)
    layout = layout_of(model)
    timeline = read_data(blank, unit=layout.time_unit).timeline
    return Problem.meeting(model, inputs.unobserved(layout, timeline, X, trials, settled=False, labelled=labelled))


def _draw_latents(problem: Problem, draws: int, rng: np.random.Generator) -> Array:
    """Return x for so many draws of the latent variables, with every parameter fixed."""
    given = {"draws": -(-draws // _CHAINS), "tune": _TUNE, "chains": _CHAINS, "progressbar": False}
    found = sample(problem, Settings.of(rng, given, problem.spec))
    warn_of(found.trouble())
    return found.x[:draws]


class BaseModel:
    """The methods of every model that draw from it, with every parameter fixed."""

    def _join(self, y: Any, X: Any, trials: Any, transformed: bool = True) -> Problem:
        """Join the model to data that are not empty; unless ``transformed``, without its transform."""
        raise NotImplementedError

    def _join_to_steps(self, steps: Any, X: Any, trials: Any, series: Any = None) -> Problem:
        """Join it to a number of steps, or to an index, that has no observations."""
        raise NotImplementedError

    def _join_fixed(self, action: str, y: Any, X: Any, trials: Any, scoring: bool = False) -> tuple[Problem, Any]:
        problem = self._join(y, X, trials)
        run = problem.check(estimating=scoring, run=problem.run(problem.fixed(action)))
        problem.warn_if_unsound(problem.fixed(action), run)
        return problem, run

    def sample_states(
        self, y: Any, X: Any = None, *, draws: int = 1000, seed: Seed = None, method: str = "ffbs", trials: Any = None
    ) -> xr.DataArray:
        """Draw joint paths of the states given the data, with every parameter fixed.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        draws : int, default 1000
            The number of independent paths.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        method : {"ffbs", "mean_correction"}, default "ffbs"
            Forward filtering and backward sampling, or mean correction, which is faster and needs less memory. Both
            draw from the same distribution. A DGLM, or a model with a variance discount, takes only ``"ffbs"``.
            Where the states are too nearly collinear for FFBS, mean correction stands in for it.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        xarray.DataArray
            The paths, with dims (draw, time, state).

        Raises
        ------
        ValueError
            If a parameter is free. Fix it with `replace`, or use `fit` or `mle`.

        References
        ----------
        Carter and Kohn (1994).
        Frühwirth-Schnatter (1994).
        Durbin and Koopman (2002).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.sample_states(nile, draws=50, seed=1).shape
        (50, 100, 1)
        """
        problem, _ = self._join_fixed("sample_states", y, X, trials)
        warn_of(*problem.solver.faults("components", problem.fixed("sample_states")))
        draws, rng = whole("draws", draws), generator(seed, stream_of(problem.y))
        if problem.latents:
            paths = problem.solver.sample_states(_draw_latents(problem, draws, rng), 1, rng, method)
        else:
            paths = problem.solver.sample_states(NO_UNKNOWNS[None], draws, rng, method)
        return labelled(problem.view, problem.view.states(paths), "draw", "time", "state")

    def simulate(
        self, steps: Any, X: Any = None, *, seed: Seed = None, trials: Any = None, series: Any = None
    ) -> Simulation:
        """Draw a series and its states from a model with every parameter fixed. Diffuse states start from zero.

        Parameters
        ----------
        steps : int or pandas.Index
            The length of the series, or its index.
        X : DataFrame, dict or array_like, optional
            The regressors, if the model has any, with a row for each step. If ``steps`` is the length of a pandas
            X, the series takes its index.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.
        series : int or list of labels, optional
            For an `MDLM`, the number or the names of the series. By default, those that its arrays are for.

        Returns
        -------
        Simulation
            The named tuple of ``y``, with the dim time, and ``states``, with dims (time, state).

        Raises
        ------
        ValueError
            If a parameter is free. Fix it with `replace`, or use `fit` or `mle`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> y, states = dlm.DLM(dlm.Trend(sigma=(1, 0.1)), obs_sigma=2).simulate(30, seed=1)
        >>> y.shape, states.shape
        ((30,), (30, 2))
        """
        problem = self._join_to_steps(steps, X, trials, series)
        y, states = problem.solver.simulate(problem.fixed("simulate"), np.random.default_rng(seed))
        values = labelled(problem.view, problem.transform.inverse(y), "time", name="y")
        return Simulation(values, labelled(problem.view, problem.view.states(states), "time", "state"))


class OneSeries(BaseModel, Specification):
    """The sequential analysis of a `DLM` or a `DGLM`, with every parameter fixed."""

    def _join(self, y: Any, X: Any, trials: Any, transformed: bool = True) -> Problem:
        return join(self if transformed else without_transform(self), y, X, trials)

    def _join_to_steps(self, steps: Any, X: Any, trials: Any, series: Any = None) -> Problem:
        if series is not None:
            raise TypeError("series applies only to an MDLM.")
        return join_to_steps(self, steps, X, trials)

    def loglik(self, y: Any, X: Any = None, *, trials: Any = None) -> float:
        """Return the log-likelihood of a model with every parameter fixed.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        float
            The sum of the one-step log densities, constants included. It leaves out missing values, and the
            observations that first determine diffuse states. So use `compare` for models with different components.
            An exact DGLM integrates over a flat start instead, and its value is a Monte Carlo estimate.

        Raises
        ------
        ValueError
            If a parameter is free. Fix it with `replace`, or use `fit` or `mle`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> round(model.loglik(nile), 2)
        -632.55
        """
        problem, run = self._join_fixed("loglik", y, X, trials, scoring=True)
        problem.check_densities("loglik")
        return problem.loglik(run)

    def filter(self, y: Any = (), X: Any = None, *, trials: Any = None) -> Filtered:
        """Run the Kalman filter, or for a DGLM the linear Bayes filter, with every parameter fixed.

        Parameters
        ----------
        y : array_like, optional
            The series, at regular steps: a pandas Series, list, array, DataArray or one-column frame. NaN marks a
            missing value. With a proper start it may be left out, and forecasts then come from the prior.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        Filtered
            The one-step forecasts and the moments of the state at each step. It can ``forecast``, and ``update``
            with new data.

        Raises
        ------
        ValueError
            If a parameter is free. Fix it with `replace`, or use `fit` or `mle`.

        References
        ----------
        West and Harrison (1997), chapter 4.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> filtered = model.filter(nile)
        >>> round(filtered.last_mean.item(), 1)
        798.4
        """
        Filter.of(self._solver(), "filter")
        return filter_from_the_start(Problem.read(self, y, X, trials))

    def smooth(self, y: Any, X: Any = None, *, trials: Any = None) -> Smoothed:
        """Return the states and the disturbances given all the data, with every parameter fixed.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        Smoothed
            Its ``mean`` is (time, state), its ``cov`` is (time, state, other_state), and its ``components`` are
            (time, component).

        Raises
        ------
        ValueError
            If a parameter is free. Fix it with `replace`, or use `fit` or `mle`.

        References
        ----------
        Durbin and Koopman (2012), chapters 4 and 5.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> round(model.smooth(nile).mean.sel(time=1871, state="level").item(), 1)
        1111.7
        """
        problem, run = self._join_fixed("smooth", y, X, trials)
        warn_of(*problem.solver.faults("components", problem.fixed("smooth")))
        if not problem.latents:
            return Smoothed(problem, run, problem.solver.smooth(NO_UNKNOWNS))
        rng = np.random.default_rng(0)
        mean, cov = conditional(problem).state_moments(_draw_latents(problem, _DRAWS_TO_SMOOTH, rng), rng)
        return Smoothed(problem, run, Smooth(mean, tidy(cov), *[np.zeros(0)] * 4))
