"""Checking a fit against its data and its priors."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import Seed, positive, probability
from bayes_dlm.api.reports import (
    Outliers,
    PredictiveCheck,
    PriorStudy,
    Relevance,
    Sensitivity,
)
from bayes_dlm.api.reports.one_model import predictive_checks
from bayes_dlm.checks import hidden_priors, outliers, predictive, relevance, sensitivity
from bayes_dlm.components.priors import Prior
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.series.tables import as_table
from bayes_dlm.solvers.problem import Problem


class FitChecks:
    """The methods of `Fit` that check it."""

    _posterior: Posterior
    _problem: Problem

    def outliers(self, threshold: float = 3.5, *, draws: int | None = 1000) -> Outliers:
        """Find the dates at which Student-t noise took a large value: outliers, and breaks in a level or slope.

        Parameters
        ----------
        threshold : float, default 3.5
            How many times its scale (its sigma) a noise must be, to count as large. With 4 degrees of freedom the
            default is about three sds of the ordinary noise.
        draws : int or None, default 1000
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.

        Returns
        -------
        Outliers
            Its ``table`` lists the dates, with the ``probability`` of each and its ``size``. It has a ``plot``.

        Raises
        ------
        ValueError
            If all the model's noise is normal. Then `diagnostics` lists the large auxiliary residuals.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(sigma=40), obs_sigma=95, obs_dof=4)
        >>> int(model.fit(nile, tune=100, seed=1, progressbar=False).outliers().table.index[0])
        1913
        """
        found = outliers.find(self._posterior.thinned(draws), positive("threshold", threshold))
        return Outliers(found, self._problem.data)

    def relevance(self, prob: float = 0.9) -> Relevance:
        """Show which columns of X matter: the effect of one sd of each, with its interval.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central intervals.

        Returns
        -------
        Relevance
            Its ``table`` and ``plot`` have the largest effects first, and ``kept`` names those whose interval leaves
            out zero.

        Raises
        ------
        ValueError
            If the model has no `Regression` with static coefficients.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> claims = dlm.datasets.load("claims")
        >>> terms = dlm.Regression(["idaho_unemployment", "unemployment_office"], prior=dlm.Prior("Normal", sigma=1))
        >>> model = dlm.DLM(dlm.Level(sigma=0.1) + terms, obs_sigma=0.2)
        >>> model.fit(claims["y"], claims, seed=1, progressbar=False).relevance().table.index[0]
        'unemployment_office'
        """
        return Relevance(relevance.standardised_effects(self._posterior, probability("prob", prob)), prob)

    def predictive_check(self, *, draws: int | None = 400, seed: Seed = None) -> PredictiveCheck:
        """Compare the series with replicates drawn from the posterior predictive distribution.

        Parameters
        ----------
        draws : int or None, default 400
            About how many series to replicate, each from another posterior draw. None uses every draw.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.

        Returns
        -------
        PredictiveCheck
            Its ``table`` sets statistics of y beside those of the replicates. These are in ``draws``, with dims
            (draw, time).

        References
        ----------
        Gelman, Meng and Stern (1996).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> list(fit.predictive_check().table.index)
        ['sd of changes', 'largest rise', 'largest fall', 'autocorrelation of changes']
        """
        drawn = predictive.posterior_replicates(self._posterior.thinned(draws), self._posterior.rng(seed, 4))
        return predictive_checks(self._problem.view, self._problem.measured, drawn, "posterior")

    def _future(self, steps: int | None, X: Any, trials: Any) -> Problem | None:
        """Return the steps to forecast in a study: by default 12, unless they would need more input."""
        if steps is None and X is None and trials is None:
            try:
                return None if self._posterior.mean is not None else self._problem.ahead(12)
            except ValueError:
                return None
        if steps is None:
            rows = next(iter(X.values())) if isinstance(X, dict) else X
            rows = table.to_pandas(table.names[:1]) if (table := as_table(rows)) else rows
            steps = np.shape(rows if rows is not None else trials)[0] if np.ndim(trials) or X is not None else 12
        return self._problem.ahead(steps, X, trials=trials)

    def sensitivity(
        self, steps: int | None = None, X: Any = None, *, threshold: float = 0.05, trials: Any = None
    ) -> Sensitivity:
        """Raise each prior, and the likelihood, to a power near 1, and measure what moves.

        A start that is not flat and a `Conjugate` are priors too, in the columns ``start`` and ``obs_variance``.

        Parameters
        ----------
        steps : int, optional
            The horizon of the forecast to watch. By default, the length of X or of trials if given, and otherwise
            12; but there is no forecast if it needs an input that is not given.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if the model has any: a row for each step, or a pandas object whose
            index includes those steps.
        threshold : float, default 0.05
            The sensitivity from which a prior counts as influential.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of the future steps: one number, or one for each. By default, the
            model's own.

        Returns
        -------
        Sensitivity
            Its ``table`` has a row for each quantity, and a column for each prior and for the likelihood. Its
            ``influential`` lists the priors that matter.

        Raises
        ------
        ValueError
            If the model has no prior: every parameter is fixed and the start is diffuse.

        References
        ----------
        Kallioinen and others (2024).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> list(fit.sensitivity().table)
        ['obs_sigma', 'level_sigma', 'likelihood', 'diagnosis']
        """
        table = sensitivity.power_scale(self._posterior, self._future(steps, X, trials))
        return Sensitivity(table, threshold, hidden_priors.piled_up(self._posterior), self._problem)

    def try_priors(
        self,
        alternatives: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        method: str = "auto",
        steps: int | None = None,
        X: Any = None,
        trials: Any = None,
        workers: int | None = None,
        client: Any = None,
        **grid: Any,
    ) -> PriorStudy:
        """Find the posterior under other priors.

        Parameters
        ----------
        alternatives : dict, optional
            From a label to the changes that ``model.replace`` would take, such as
            ``{"tight": {"level_sigma": prior}}``.
        method : {"auto", "refit"}, default "auto"
            ``"auto"`` reweights the draws. It refits if Pareto k is over 0.7, a prior reaches further than the one
            fitted, or a parameter is fixed or freed. ``"refit"`` always samples again.
        steps : int, optional
            The horizon of the forecast to watch. By default, the length of X or of trials if given, and otherwise
            12; but there is no forecast if it needs an input that is not given.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if the model has any: a row for each step, or a pandas object whose
            index includes those steps.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of the future steps: one number, or one for each. By default, the
            model's own.
        workers : int, optional
            The number of local processes; by default one for each core. With 1, everything runs in this process.
        client : distributed.Client, optional
            A Dask client, to run the fits on its cluster in place of local processes.
        **grid
            A prior, or a list of priors, for each parameter named. Every combination is tried.

        Returns
        -------
        PriorStudy
            Its ``table`` has the ``mean``, ``sd`` and 90% interval of each quantity under each set of priors.

        Raises
        ------
        ValueError
            If no priors are given, or the fit came from `from_pymc`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> tight = {"level_sigma": dlm.Prior("HalfNormal", sigma=40)}
        >>> means = fit.try_priors({"tight": tight}, workers=1).table["mean"]
        >>> bool(means["tight", "level_sigma"] < means["as fitted", "level_sigma"])
        True
        """
        lists = [values if isinstance(values, list | tuple) else [values] for values in grid.values()]
        points = [dict(zip(grid, point, strict=True)) for point in product(*lists)] if grid else []
        study = {
            **(alternatives or {}),
            **{", ".join(f"{k} ~ {_brief(v)}" for k, v in point.items()): point for point in points},
        }
        if not study or not all(isinstance(changes, Mapping) for changes in study.values()) or "as fitted" in study:
            raise ValueError(
                'Give priors to try, like level_sigma=[prior, other] or {"label": {"level_sigma": prior}}.'
            )
        return PriorStudy(
            sensitivity.try_priors(self._posterior, study, self._future(steps, X, trials), method, workers, client)
        )


def _brief(value: Any) -> str:
    return (
        repr(value).replace("Prior('", "").replace("', ", "(")
        if isinstance(value, Prior) and value.params
        else repr(value)
    )
