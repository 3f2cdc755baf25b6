"""The methods of a model that fit it to parts of a series, or to simulated ones."""

from functools import partial
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import Seed, is_number
from bayes_dlm.api.fixed_model import BaseModel
from bayes_dlm.api.impact import impact_of
from bayes_dlm.api.reports import Backtest, Calibration
from bayes_dlm.checks import backtesting, calibration
from bayes_dlm.checks.impact import Study, before_an_event
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.inference.settings import Settings


class Studies(BaseModel):
    """The methods of every model that run fits of their own."""

    def _one_series(self) -> Specification:
        """Return the model of one series, which has the parameters and the transform."""
        raise NotImplementedError

    def impact(
        self,
        y: Any,
        X: Any = None,
        *,
        at: Any,
        prob: float = 0.9,
        seed: Seed = None,
        trials: Any = None,
        **settings: Any,
    ) -> Any:
        """Estimate the effect of an event, by comparing what followed it with a forecast from before it.

        The model is fitted to the data before ``at``. Its forecast, given the later X, is the counterfactual. So X
        should hold controls: series that move with y, and that the event did not touch.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        at : label
            The first step that the event may have affected. The effect is measured from there to the end of y.
        prob : float, default 0.9
            The probability of the central intervals.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.
        **settings
            For the fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler``, ``cores`` and
            ``progressbar``, with the meanings and defaults of `DLM.fit`.

        Returns
        -------
        Impact
            Its ``table`` has the average, cumulative and relative effects. It also has the ``tail_probability``, the
            ``pointwise`` effects, the ``counterfactual``, a ``plot`` and a ``placebo`` test.

        References
        ----------
        Brodersen and others (2015).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> dam = dlm.DLM(dlm.Level(sigma=10), obs_sigma=130).impact(nile, at=1899, seed=1, progressbar=False)
        >>> list(dam.table.index), list(dam.table)
        (['average', 'cumulative', 'relative'], ['mean', 'lower', 'upper'])
        """
        problem, transform = self._join(y, X, trials, False), layout_of(self._one_series()).arguments.get("transform")
        study = Study(problem, partial(before_an_event, [problem], [transform], np.ones(1)), is_pool=False)
        return impact_of(study, at, prob, Settings.of(seed, settings, self))

    def backtest(
        self,
        y: Any,
        X: Any = None,
        *,
        horizon: int = 1,
        origins: Any = 10,
        period: int = 1,
        prob: float = 0.9,
        seed: Seed = None,
        workers: int | None = None,
        client: Any = None,
        trials: Any = None,
        **settings: Any,
    ) -> Any:
        """Fit to the data up to each origin, forecast, and score against what followed.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        horizon : int, default 1
            The number of steps to forecast from each origin.
        origins : int or list of labels, default 10
            The last step that each fit sees, as labels of the index; or how many origins to spread over the second
            half of the series.
        period : int, default 1
            The lag of the naive forecast that scales MASE, such as 12 for seasonal monthly data.
        prob : float, default 0.9
            The probability of the central intervals whose coverage is counted.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        workers : int, optional
            The number of local processes. With 1, everything runs in this process. By default, one for each core,
            or 1 if every parameter is fixed.
        client : distributed.Client, optional
            A Dask client, to run the fits on its cluster in place of local processes.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.
        **settings
            For each fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler``, ``cores`` and
            ``progressbar``, with the meanings and defaults of `DLM.fit`.

        Returns
        -------
        Backtest
            Its ``table`` has the mean ``log_score``, ``crps``, ``mase`` and ``coverage`` at each number of steps
            ahead. Its ``scores`` has every forecast.

        Warns
        -----
        DLMWarning
            If a fit samples badly, or improper forecasts are left out of the scores.

        References
        ----------
        Gneiting and Raftery (2007).
        Hyndman and Koehler (2006).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> test = model.backtest(nile, horizon=2, origins=[1940, 1950, 1960], workers=1, progressbar=False)
        >>> test.table["mase"].round(2).tolist()
        [1.04, 0.39]
        """
        problem = self._join(y, X, trials)
        how = Settings.of(seed, settings, self)
        scores = backtesting.roll(problem, horizon, origins, period, prob, how, workers, client)
        return problem.view.each([Backtest(own, prob) for own in scores])

    def calibrate(
        self,
        y: Any,
        X: Any = None,
        *,
        simulations: int = 200,
        seed: Seed = None,
        workers: int | None = None,
        client: Any = None,
        trials: Any = None,
        **settings: Any,
    ) -> Calibration:
        """Check the whole path from the priors to FFBS by simulation-based calibration.

        Each simulation draws parameters, states and a series, fits the model, and ranks the truth among 99
        posterior draws. If the computation is right, the ranks are uniform. An exact DGLM takes a weak
        `NormalStart` here in place of a flat one, which has no uniform ranks for counts.

        Parameters
        ----------
        y : int or array_like
            The length of the simulated series; or a series, which gives the index and scales the default priors.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        simulations : int, default 200
            The number of series to simulate and fit; at least 10.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        workers : int, optional
            The number of local processes. With 1, everything runs in this process. By default, one for each core,
            or 1 if every parameter is fixed.
        client : distributed.Client, optional
            A Dask client, to run the fits on its cluster in place of local processes.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.
        **settings
            For each fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler``, ``cores`` and
            ``progressbar``, as in `fit`. Here the defaults are ``chains=1`` and ``tune=500``.

        Returns
        -------
        Calibration
            Its ``table`` has, for each quantity, the count of ranks in each tenth and a ``p_value`` for uniformity.

        Raises
        ------
        ValueError
            If y is a length and a noise has the default prior, which needs data.

        References
        ----------
        Talts and others (2018).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> model = dlm.DLM(dlm.Level(sigma=1), obs_sigma=2)
        >>> check = model.calibrate(30, simulations=20, seed=1, workers=1, progressbar=False)
        >>> list(check.table.index)
        ['level, first', 'level, middle', 'level, last']
        """
        parameters = layout_of(self._one_series()).parameters
        if not is_number(y):
            given = self._join(y, X, trials).with_priors_fixed()
            blank = given.without_data(X, trials)
        elif defaults := [p.name for p in parameters if p.value is None and p.slot.endswith("sigma")]:
            raise ValueError(
                f"The default priors of {', '.join(defaults)} depend on data. Give priors, or a series as y."
            )
        else:
            given = blank = self._join_to_steps(y, X, trials)
        # A simulated series may leave the range of a transform.
        changes: dict[str, Any] = dict.fromkeys({"transform"} & layout_of(self._one_series()).arguments.keys())
        if blank.view.series is None:  # a default start must not follow each simulated series
            changes["start"] = given.solver.start_for("calibration") or given.spec.start
        blank = blank.replace(**changes)
        how = Settings.of(seed, {"chains": 1, "tune": 500} | settings, self)
        return Calibration(calibration.simulate_ranks(blank, simulations, how, workers, client))
