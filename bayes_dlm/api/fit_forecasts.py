"""The forecasts of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn, warn_of
from bayes_dlm.api.forecasting import Outcome, forecast_of
from bayes_dlm.components.labelled import rows_for, split_labels
from bayes_dlm.inference.forecasting import forecast_of_any_length
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.revising import as_of
from bayes_dlm.series import Data
from bayes_dlm.series.labels import show, show_all
from bayes_dlm.solvers.inputs import regressors_of
from bayes_dlm.solvers.problem import Problem

if TYPE_CHECKING:
    pass


def _warn_of_unseen(past: Problem, future: Problem, means: Array) -> None:
    if (unknown := past.cannot_tell(future, means) & future.view.wanted & ~np.isnan(future.undefined)).any():
        warn(
            f"The data up to the origin cannot forecast {show_all(future.data.timeline.index[unknown].unique())}: that "
            "needs a regressor, step or pulse that had not yet been seen."
        )


def _own_mean(mean: Any, posterior: Posterior, future: Data) -> Array:
    """Return the future of a user's own mean, (draws or 1, steps). Any labels of its draws and steps are followed."""
    wanted = np.flatnonzero(future.present)
    if isinstance(mean, xr.DataArray) and {"chain", "draw"} <= set(mean.dims):
        draws = {dim: posterior.groups["posterior"][dim] for dim in ("chain", "draw") if dim in mean.indexes}
        mean = mean.sel(draws).transpose("chain", "draw", ...)
        values, labels = mean.to_numpy(), mean.indexes.get(mean.dims[-1]) if mean.ndim == 3 else None
    else:
        values, axes = split_labels(mean)
        labels = axes[0] if len(axes) == 1 else None
    values = np.asarray(values, float)
    if labels is not None:
        values = values[..., rows_for("mean", labels, future.timeline, future.present, wanted)[wanted]]
    shapes = (len(wanted),), (*posterior.shape, len(wanted))
    if posterior.mean is None or values.shape not in ((), *shapes):
        raise ValueError(f"mean is for a fit with a mean of your own, and must have shape {shapes[0]} or {shapes[1]}.")
    added = np.zeros((posterior.size if values.ndim > 1 else 1, len(future.y)))
    added[:, wanted] = values.reshape(len(added), -1)
    return added


class FitForecasts:
    """The methods of `Fit` that forecast."""

    _posterior: Posterior
    _problem: Problem

    def _steps_to(self, origin: Any) -> int:
        """Return the number of steps up to a label, with it."""
        timeline = self._problem.view.steps.timeline
        label = timeline.find(origin, "The origin")
        steps = timeline.steps_through(label)
        is_beyond = label > timeline.index[-1] and not timeline.same(timeline.index[-1:], label).any()
        if is_beyond or not self._problem.active[:steps].any():
            raise ValueError(f"The origin {show(label)} must be within the data, which run {timeline}.")
        return steps

    def _own_inputs(self, steps: int, X: Any, trials: Any) -> tuple[Any, Any]:
        """Return X and the trials; in place of either that is None, the fit's own from that step on."""
        data, layout = self._problem.view.steps[steps:], self._problem.view.layout
        if X is None and layout.columns and len(data.y):
            X = regressors_of(layout, data)
        if trials is None and data.trials is not None and layout.arguments["trials"] is None and len(data.y):
            trials = pd.Series(data.trials, data.timeline.index)
        return X, trials

    def forecast(
        self,
        steps: Any,
        X: Any = None,
        *,
        draws: int | None = None,
        seed: Seed = None,
        trials: Any = None,
        mean: Any = None,
        origin: Any = None,
    ) -> Any:
        """Forecast, with the uncertainty of the parameters and of the states.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast after the end of the series, or the future labels to forecast at. A
            number goes to the first dates of X instead, if those pass over some step, such as a holiday.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if the model has any: a row for each step, or a pandas object whose
            index includes those steps.
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of the future steps: one number, or one for each. By default, the
            model's own.
        mean : float or array of shape (steps,) or (chain, draw, steps), optional
            The future values of a mean of your own, if you gave one to ``observe``. A Series or a DataArray is
            matched by its labels.
        origin : label, optional
            Forecast from this step of the series, in place of the last. The states are filtered up to it, but the
            parameters keep their posterior from all the data; `backtest` fits those anew too. X is then the fit's
            own, unless it is given.

        Returns
        -------
        Forecast
            Its ``mean``, ``var``, ``interval()`` and ``to_frame()`` describe each step. Its ``draws`` are joint
            paths, one for each posterior draw used, and its ``components`` are the parts of the mean.

        Warns
        -----
        DLMWarning
            If the fit has a mean of your own and ``mean`` is not given, the history is too short for this forecast,
            or its mean is absurd beside the data.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> forecast = fit.forecast(3).to_frame()
        >>> forecast.index.tolist()
        [1971, 1972, 1973]
        >>> bool(770 < forecast.loc[1971, "mean"] < 820)
        True
        """
        return forecast_of(*self._outcome(steps, X, draws, seed, trials, mean, origin))

    def _outcome(
        self, steps: Any, X: Any, draws: int | None, seed: Seed, trials: Any, mean: Any, origin: Any
    ) -> tuple[Outcome, bool]:
        """Return the forecast, and whether it is fair to judge its mean against the data."""
        posterior = self._posterior.thinned(draws)
        if origin is not None:
            posterior = as_of(posterior, known := self._steps_to(origin))
            X, trials = self._own_inputs(known, X, trials)
        future = posterior.problem.ahead(steps, X, trials=trials)
        if mean is None and posterior.mean is not None:
            warn("This fit has a mean of your own, which the forecast leaves out. Pass its future values as mean=.")
        added = None if mean is None else _own_mean(mean, posterior, future.data)
        predictive, paths = forecast_of_any_length(posterior, future, seed)
        warn_of(vague := posterior.vague_forecast(future))
        if origin is not None:
            _warn_of_unseen(posterior.problem, future, predictive.moments()[0])
        if added is None:
            return Outcome.of_posterior(posterior, future, predictive, paths), not vague and posterior.mean is None
        return Outcome.of_posterior(posterior, future, predictive.shifted(added), lambda: paths() + added), False


def member_forecast(
    fit: FitForecasts, steps: Any, X: Any, draws: int | None, seed: Seed, trials: Any, origin: Any
) -> Outcome:
    """Return a fit's forecast for a mixture, which is judged against the data only as a whole."""
    return fit._outcome(steps, X, draws, seed, trials, None, origin)[0]
