"""Estimating a model's free parameters."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_dlm._support.arguments import Seed
from bayes_dlm.api.fit import fit_of
from bayes_dlm.api.fixed_model import OneSeries
from bayes_dlm.api.mle import MLE
from bayes_dlm.api.model_studies import Studies
from bayes_dlm.api.reports import Profile
from bayes_dlm.api.reports.one_model import predictive_checks
from bayes_dlm.checks import predictive
from bayes_dlm.classical import mle
from bayes_dlm.components.priors import is_symbolic
from bayes_dlm.components.specification import Specification
from bayes_dlm.inference import posterior
from bayes_dlm.inference.correction import needs_correction
from bayes_dlm.inference.settings import Settings, integer_seed, sampler_for
from bayes_dlm.joint.independent import Independent
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.series.frames import paired, split_columns
from bayes_dlm.solvers.abilities import Filter

if TYPE_CHECKING:
    import pymc as pm


class Model(Studies):
    """The methods of every model.

    Each takes the series ``y``, or for an `MDLM` the frame, then the regressors ``X`` if the model has any.
    ``trials`` is for a binomial DGLM, and overrides the model's own.
    """

    def priors(self, y: Any, X: Any = None, *, trials: Any = None) -> dict[str, Any]:
        """Return the prior of each free parameter, with the defaults worked out for these data.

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
        dict
            From the name of each free parameter to its `Prior`. The default priors of noises are scaled to the
            changes in y.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> priors = dlm.DLM(dlm.Level()).priors(nile)
        >>> list(priors)
        ['obs_sigma', 'level_sigma']
        >>> priors["level_sigma"].distribution
        'HalfNormal'
        """
        return self._join(y, X, trials).priors()

    def fit(
        self,
        y: Any,
        X: Any = None,
        *,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progressbar: bool = True,
        target_accept: float = 0.95,
        sampler: str | None = None,
        cores: int | None = None,
        log_likelihood: bool = False,
        trials: Any = None,
        **options: Any,
    ) -> Any:
        """Sample the posterior of the free parameters, with the states integrated out.

        A parameter is free unless it was given as a number or a `Ratio`; `priors` shows the priors that will be
        used. With none free there is no MCMC, and the fit still gives states and forecasts. The first fit of each
        kind of model takes some seconds to compile.

        The default sampler is NUTS. ``sampler="independence"`` samples the same posterior by Metropolis' method,
        with a proposal that it fits first. It needs a few thousand values of the likelihood where NUTS needs tens
        of thousands of gradients, so it is the choice for long series and for many series. It suits up to 12 free
        parameters. If there are more, or its proposal stays poor, it warns and NUTS runs instead.

        That sampler is the default for two kinds of model. For an exact DGLM it accepts by a particle filter's
        estimate of the likelihood. For Student-t noise it alternates with draws of each step's variance.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        draws : int, default 1000
            The number of draws kept in each chain.
        tune : int, default 1000
            The number of draws that each chain first spends on adapting. They are not kept. The independence
            sampler adapts once for all the chains, on about twice this many values, and on more if it needs them.
        chains : int, default 4
            The number of independent chains.
        seed : int or numpy.random.Generator, optional
            Makes the fit repeatable, with the states and forecasts later drawn from it. By default each fit
            differs.
        progressbar : bool, default True
            Whether to show progress, here and in the slow methods of the result; and whether to say so at the
            start if NUTS is likely to take over a minute.
        target_accept : float, default 0.95
            The acceptance rate that NUTS aims at, between 0 and 1. Nearer 1 takes smaller steps, which helps
            against divergences. The independence sampler has no such setting: see ``**options``.
        sampler : {"nutpie", "pymc", "independence"}, optional
            One of two implementations of NUTS, or independence Metropolis. By default ``"nutpie"``, but
            ``"independence"`` for an exact DGLM and for Student-t noise.
        cores : int, optional
            For NUTS, the number of chains to run at once; by default the sampler chooses. For the independence
            sampler, the number of threads that evaluate the likelihood; by default one for each core. Its draws do
            not depend on this.
        log_likelihood : bool, default False
            Whether to store the one-step log densities in ``idata.log_likelihood``. `Fit.loo` does not need them.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.
        **options
            Passed on to ``nutpie.sample`` or ``pymc.sample``. The independence sampler takes none. It passes
            them and ``target_accept`` to nutpie if it falls back, and otherwise warns that they had no effect.

        Returns
        -------
        Fit
            The posterior. Use its ``summary()`` for the parameters, ``states()`` or ``components()`` for the
            states, ``forecast(steps)`` for the future, ``diagnostics()`` to check the model, and ``idata`` for
            ArviZ.

        Raises
        ------
        ValueError
            If y or X cannot be read, or the data are too few to determine the states and parameters.

        Warns
        -----
        DLMWarning
            On divergences, an R-hat above 1.01 or an effective sample size under 100, on a fall back to NUTS, and
            on signs that the model does not suit the data.

        See Also
        --------
        mle : Maximum likelihood estimates of the same parameters.
        filter : The sequential analysis, with every parameter fixed.

        References
        ----------
        Hoffman and Gelman (2014).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> summary = fit.summary()
        >>> list(summary.index)
        ['obs_sigma', 'level_sigma']
        >>> bool(110 < summary.loc["obs_sigma", "mean"] < 135)
        True
        >>> list(fit.forecast(5).to_frame())
        ['mean', 'sd', 'lower', 'upper']
        >>> fast = dlm.DLM(dlm.Level()).fit(nile, sampler="independence", seed=1, progressbar=False)
        >>> bool(110 < fast.summary().loc["obs_sigma", "mean"] < 135)
        True
        """
        problem, sampler = self._join(y, X, trials), sampler_for(self, sampler)
        if log_likelihood:
            Filter.of(problem.solver, "log_likelihood")
        settings = Settings(
            integer_seed(seed), draws, tune, chains, target_accept, sampler, cores, bool(progressbar), options
        )
        found = posterior.sample(problem, settings)
        posterior.warn_of_trouble(found)
        if log_likelihood:
            terms = fit_of(found).log_likelihood().assign_coords(time=problem.view.steps.timeline.plain())
            found = replace(found, groups={**found.groups, "log_likelihood": terms.to_dataset(name="y")})
        return fit_of(found)

    def to_pymc(self, y: Any, X: Any = None, *, trials: Any = None) -> "pm.Model":
        """Return the PyMC model whose posterior `fit` samples.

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
        pymc.Model
            A new model, with a variable for each free parameter and the observed variable ``y``. The states are
            integrated out. After sampling it, ``Fit.from_pymc(idata, "y", model=...)`` gives states and forecasts.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> pymc_model = dlm.DLM(dlm.Level()).to_pymc(nile)
        >>> [variable.name for variable in pymc_model.free_RVs]
        ['obs_sigma', 'level_sigma']
        """
        posterior.check_estimable(problem := self._join(y, X, trials))
        problem.check_self_contained()
        import pymc as pm

        from bayes_dlm.inference import graph, graph_of_frames

        with pm.Model(model=None) as model:
            if isinstance(problem, StackedProblem):
                graph_of_frames.observe_joint(problem, "y", "")
            else:
                graph.observe(problem, "y", "")
        return model

    def mle(self, y: Any, X: Any = None, *, starts: int = 4, trials: Any = None) -> MLE:
        """Maximise the likelihood over the free parameters. Priors play no part.

        For an exact DGLM it is Laplace's approximation to the likelihood that is maximised and reported.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        starts : int, default 4
            The number of points from which the search starts. More make it less likely to stop at a local maximum.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        MLE
            The estimates in ``params``, their ``std_errors``, and the ``model`` with its parameters fixed at them.

        Warns
        -----
        DLMWarning
            If the search does not converge, a second mode is nearly as high, or the observation variance is
            estimated at zero.

        References
        ----------
        Durbin and Koopman (2012), chapter 7.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> best = dlm.DLM(dlm.Level()).mle(nile)
        >>> round(best.params["obs_sigma"]), round(best.params["level_sigma"])
        (123, 38)
        """
        return MLE(self._join(y, X, trials), starts)

    def profile(self, y: Any, X: Any = None, *, trials: Any = None, **grid: Any) -> Profile:
        """Return the log-likelihood over a grid of values, maximised over the other free parameters.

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
        **grid
            A list of values for each parameter named, such as ``level_discount=[0.8, 0.9, 1]``. Every combination
            is tried.

        Returns
        -------
        Profile
            Its ``table`` has a row for each point of the grid, with ``loglik`` and the estimates of the other free
            parameters. Its ``best`` is the highest point.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(discount="auto"), obs_variance=dlm.Conjugate(1, 15000))
        >>> model.profile(nile, level_discount=[0.5, 0.75, 1]).best
        {'level_discount': 0.75}
        """
        return Profile(*mle.profile(self._join(y, X, trials), grid))

    def prior_predictive(
        self, y: Any, X: Any = None, *, draws: int = 400, seed: Seed = None, trials: Any = None
    ) -> Any:
        """Compare the series with series drawn from the priors.

        Diffuse states have no prior to draw from, so their first values are drawn given the series.

        Parameters
        ----------
        y : array_like
            The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
            index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        draws : int, default 400
            The number of series to draw, each with its own draw of the parameters.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        PredictiveCheck
            Its ``table`` sets statistics of y beside those of the ``draws``, which have dims (draw, time).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> dlm.DLM(dlm.Level()).prior_predictive(nile, draws=50, seed=1).draws.shape
        (50, 100)
        """
        posterior.check_estimable(problem := self._join(y, X, trials))
        drawn = predictive.prior_replicates(problem, draws, np.random.default_rng(seed))
        return predictive_checks(problem.view, problem.measured, drawn, "prior")


class ModelOfOne(Model, OneSeries):
    """The methods of `DLM` and `DGLM`."""

    def _one_series(self) -> Specification:
        return self

    def observe(self, name: str, y: Any, X: Any = None, *, mean: Any = None, trials: Any = None) -> Any:
        """Add the series to the open PyMC model as an observed variable, with the states integrated out.

        Call it inside ``with pm.Model():``. Any parameter of the model may then be a PyTensor expression.

        Parameters
        ----------
        name : str
            The variable's name. Parameters that have priors become variables too, as ``<name>_<parameter>``.
        y : array_like or PyTensor expression
            The series, at regular steps, with NaN for a missing value. An expression, such as data less a mean, has
            no index. For a `DLM` it may be a frame of independent series, which become one variable. Any parameter
            may then be a vector over the columns, and one with a prior gets an entry for each.
        X : DataFrame, dict or array_like, optional
            The regressors and weights, if any. Columns are matched by name (an array needs the model's order).
            Rows are matched by label if both y and X have labels, and otherwise by position.
        mean : PyTensor expression, optional
            A mean of your own, to subtract from y. Unlike subtracting it yourself, this keeps the index. Under a
            transform it is on the transformed scale. Not for a DGLM.
        trials : int or array_like, optional
            For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's
            own.

        Returns
        -------
        pytensor.tensor.TensorVariable
            The observed variable. After sampling, give its name to `Fit.from_pymc`.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> with pm.Model() as own:
        ...     level = pm.Gamma("level", 2, 0.1)
        ...     flow = dlm.DLM(dlm.Level(sigma=level)).observe("flow", nile)
        >>> [variable.name for variable in own.free_RVs]
        ['level', 'flow_obs_sigma']
        """
        from bayes_dlm.inference import graph

        graph.open_model()
        if not is_symbolic(y) and len(columns := split_columns(y)) > 1:
            from bayes_dlm.inference.graph_of_frames import observe_columns

            return observe_columns(Independent.read(self, columns, paired(X, y, columns)), name, mean)
        own, shared = None, None
        if is_symbolic(y):
            y, own, shared = graph.split_symbolic(y, transformed="transform" in self._arguments())
        posterior.check_estimable(problem := self._join(y, X, trials))
        means = [graph.checked_mean(part, problem) for part in (mean, own) if part is not None]
        if means:
            problem.family.check_mean()
        if shared is not None and problem.first and needs_correction(problem):
            raise ValueError("For an exact DGLM, data that can be set anew must not begin with a gap. Trim it off.")
        return graph.observe(problem, name, f"{name}_", sum(means[1:], means[0]) if means else None, shared)
