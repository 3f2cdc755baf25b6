"""Several fits of one series, whose forecasts are pooled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing, warn, without_repeats
from bayes_dlm._support.progress import progress
from bayes_dlm.api.fit import Fit, JointFit, posterior_in
from bayes_dlm.api.fit_base import contents_of, posterior_of
from bayes_dlm.api.fit_forecasts import member_forecast
from bayes_dlm.api.fitted import Fitted
from bayes_dlm.api.fixed_model import join
from bayes_dlm.api.forecast import Forecast
from bayes_dlm.api.forecasting import pooled_forecast
from bayes_dlm.api.impact import Impact, impact_of
from bayes_dlm.api.presentation import without_mathematics
from bayes_dlm.api.reports import Backtest
from bayes_dlm.automatic.recipe import Recipe
from bayes_dlm.checks import backtesting
from bayes_dlm.checks.impact import Study, before_an_event
from bayes_dlm.components.code import as_code
from bayes_dlm.components.specification import layout_of, without_transform
from bayes_dlm.inference.posterior import POOLED_R_HAT, Posterior, sample
from bayes_dlm.inference.revising import updated
from bayes_dlm.inference.settings import Settings, integer_seed
from bayes_dlm.series.regressors import column_names
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.storage import files

_SAMPLING = {"sampler": "independence", "draws": 250, "tune": 500}


def combination_settings(seed: Seed, given: Mapping[str, Any]) -> Settings:
    """Return how members are sampled."""
    return Settings.of(seed, _SAMPLING | {name: value for name, value in given.items() if value is not None}, None)


def _read_weights(weights: Any, names: pd.Index) -> pd.Series:
    if isinstance(weights, xr.DataArray) and weights.indexes:
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        if len(weights) != len(names) or set(weights.keys()) != set(names):
            raise ValueError(f"The weights are for {listing(weights.keys())}, and the fits are {listing(names)}.")
        weights = [weights[name] for name in names]
    values = np.ones(len(names)) if weights is None else np.asarray(weights, float)
    if values.shape != (len(names),) or not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise ValueError(f"weights must be {len(names)} numbers, none negative and not all zero; not {weights!r}.")
    return pd.Series(values / values.sum(), names, name="weight")


def _check_alike(fits: Mapping[Any, Any]) -> None:
    """Refuse fits whose forecasts are not of the same thing."""
    if not fits:
        raise ValueError("There are no fits to combine.")
    for name, fit in fits.items():
        if isinstance(fit, JointFit):
            raise TypeError(f"Member {name!r} is a fit of several series, and a combination pools those of one.")
        if not isinstance(fit, Fit):
            raise TypeError(f"Member {name!r} is a {type(fit).__name__}, not a Fit. Call model.fit(y) first.")
        if posterior_of(fit).mean is not None:
            raise ValueError(f"Member {name!r} has a mean of your own, which a combination cannot forecast.")
    (first, one), *others = ((name, posterior_of(fit).problem) for name, fit in fits.items())
    for name, other in others:
        is_same = one.data.timeline.index.equals(other.data.timeline.index)
        if not is_same or not np.array_equal(one.data.y, other.data.y, equal_nan=True):
            raise ValueError(
                f"Members {first!r} and {name!r} are fits of different series. For a model of the logs, fit y itself "
                'with transform="log".'
            )
        if type(one.spec) is not type(other.spec):
            raise ValueError(f"Of {first!r} and {name!r}, one forecasts whole counts and the other any number.")


def _columns_of(fit: Fit) -> tuple[str, ...]:
    return tuple(posterior_of(fit).problem.layout.columns)


def _code_of(fit: Fit) -> str:
    problem, sampler = posterior_of(fit).problem, posterior_of(fit).settings.sampler
    has_own_trials = problem.data.trials is not None and problem.layout.arguments["trials"] is None
    arguments = "y" + ", X" * bool(_columns_of(fit)) + ", trials=trials" * has_own_trials
    return f"{as_code(fit.model)}.fit({arguments}{f', sampler={sampler!r}' * (sampler != 'nutpie')})"


class Combination(Fitted):
    """Fits of one series, whose forecasts are pooled. It comes from `auto`, `combine` or `Combination.load`.

    The forecast is a mixture of the members' forecasts, so it is wider where they disagree.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> found = dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False)
    >>> len(found.fits), float(found.weights.sum().round(6))
    (6, 1.0)

    Attributes
    ----------
    fits : list or dict of Fit
        The members; by name, if `combine` was given a dict.
    weights : pandas.Series
        The share of each member. They sum to 1.
    """

    def __init__(self, fits: Iterable[Fit] | Mapping[Any, Fit], weights: Any, recipe: Recipe | None = None) -> None:
        self.fits: Any = dict(fits) if isinstance(fits, Mapping) else list(fits)
        _check_alike(self._named)
        self.weights = _read_weights(weights, pd.Index(list(self._named), name="member", tupleize_cols=False))
        self._recipe = recipe

    @property
    def _named(self) -> dict[Any, Fit]:
        return self.fits if isinstance(self.fits, dict) else dict(enumerate(self.fits))

    def _counted(self) -> tuple[list[Fit], Array]:
        """Return the members that have any weight, and their weights."""
        weights = _read_weights(self.weights, pd.Index(list(self._named), tupleize_cols=False)).to_numpy()
        return [fit for fit, weight in zip(self._named.values(), weights, strict=True) if weight], weights[weights > 0]

    def _pool(self) -> tuple[list[Posterior], Array]:
        fits, weights = self._counted()
        return [posterior_of(fit) for fit in fits], weights

    def _share_of(self, X: Any, fits: Iterable[Fit]) -> list[Any]:
        """Return X for each of these members that reads it, and None for the others."""
        columns = {_columns_of(fit) for fit in self._named.values()} - {()}
        if len(columns) > 1 and X is not None and not column_names(X, made_up=False):
            raise ValueError("The members read different columns, so X must name its own. Give a DataFrame or a dict.")
        return [X if _columns_of(fit) or not columns else None for fit in fits]

    @property
    def code(self) -> str:
        """The members as Python code that fits and combines them again, after ``import bayes_dlm as dlm``."""
        is_named = isinstance(self.fits, dict)
        lines = [f"    {f'{name!r}: ' * is_named}{_code_of(fit)}," for name, fit in self._named.items()]
        opening, closing = "{}" if is_named else "[]"
        weights = f", weights={[float(f'{w:.6g}') for w in self.weights]}" * (self.weights.nunique() > 1)
        return "\n".join([f"dlm.combine({opening}", *lines, f"{closing}{weights})"])

    def forecast(
        self,
        steps: Any,
        X: Any = None,
        *,
        draws: int | None = None,
        seed: Seed = None,
        trials: Any = None,
        origin: Any = None,
    ) -> Forecast:
        """Forecast with the mixture of the members.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast after the end of the series, or the future labels to forecast at.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if any member has some: a row for each step, or a pandas object
            whose index includes those steps.
        draws : int, optional
            Use about this many posterior draws in all. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fits' own seeds, so the same call gives the same
            result.
        trials : int or array_like, optional
            For binomial DGLMs, the trials of the future steps. By default, the models' own.
        origin : label, optional
            Forecast from this step of the series, in place of the last. The members and their parameters still come
            from all the data; `backtest` chooses and fits them anew.

        Returns
        -------
        Forecast
            Its moments and intervals are those of the mixture. Each of its ``draws`` is a whole path of one member,
            and the members have paths in proportion to their weights.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> found = dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False)
        >>> found.forecast(3, draws=600).draws.shape
        (600, 3)
        """
        fits, weights = self._counted()
        entropy = [posterior_of(fit).settings.seed for fit in fits] if seed is None else integer_seed(seed)
        seeds = np.random.SeedSequence(entropy).generate_state(len(fits))
        forecasts = []
        with without_repeats():
            for fit, weight, own_X, own_seed in zip(fits, weights, self._share_of(X, fits), seeds, strict=True):
                share = None if draws is None else int(np.ceil(whole("draws", draws) * weight - 1e-9))
                forecasts.append(member_forecast(fit, steps, own_X, share, own_seed, trials, origin))
        return pooled_forecast(forecasts, weights)

    def summary(self, scale: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Summarise the parameters and the static coefficients of each member.

        Parameters
        ----------
        scale : {"sigma", "variance"}, optional
            The scale on which to show each noise. By default, the one that its prior is on.
        prob : float, default 0.9
            The probability of the equal-tailed interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each ``member`` and ``parameter``, with the columns of `Fit.summary`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> found = dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False)
        >>> list(found.summary().loc[0].index)
        ['obs_sigma', 'trend_level_sigma']
        """
        tables = [fit.summary(scale, prob=prob) for fit in self._named.values()]
        members = self.weights.index.repeat([len(table) for table in tables])
        return pd.concat(tables).rename_axis("parameter").set_index(members, append=True).swaplevel()

    def update(self, y: Any, X: Any = None, *, threshold: float = 0.7, trials: Any = None) -> "Combination":
        """Return the same members and weights, given further observations; see `Fit.update`.

        If it came from `auto`, it chooses again where the members cannot go on: they were for a series with no
        noise, or their transform or family rules out a new value.

        Parameters
        ----------
        y : float or array_like
            The next observation, or several. With an index, they may leave a gap after the last.
        X : DataFrame, dict or array_like, optional
            The regressors of those steps, if any member has some.
        threshold : float, default 0.7
            The Pareto k of the weights above which a member is fitted again.
        trials : int or array_like, optional
            For binomial DGLMs, the trials of those steps. By default, the models' own.

        Returns
        -------
        Combination
            A new one; this one is not changed.

        Raises
        ------
        ValueError
            If a member of your own cannot take a new value, such as a zero under the log.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> dlm.auto(nile[:98], seed=1, progressbar=False).update(nile[98:]).forecast(1).mean.time.item()
        1971
        """
        posteriors = [posterior_of(fit) for fit in self._named.values()]
        with without_repeats():
            if self._recipe and (members := self._recipe.chosen_again([p.problem for p in posteriors], y, X)):
                found = fit_members(members, self._recipe, posteriors[0].settings)
            else:
                shares = zip(posteriors, self._share_of(X, self._named.values()), strict=True)
                fits = [Fit(updated(posterior, y, own_X, trials, threshold)) for posterior, own_X in shares]
                later = dict(zip(self.fits, fits, strict=True)) if isinstance(self.fits, dict) else fits
                found = Combination(later, self.weights, self._recipe)
            warn_of_members(found)
        return found

    def backtest(
        self,
        y: Any = None,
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
    ) -> Backtest:
        """Fit to the data up to each origin, forecast, and score against what followed.

        If it came from `auto`, the members are chosen again at each origin, from the past alone. Otherwise the
        models and weights are kept.

        Parameters
        ----------
        y : array_like, optional
            The series. By default, the one that was fitted, with its X.
        X : DataFrame, dict or array_like, optional
            The regressors of y, if y is given and any member has some.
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
            The number of local processes; by default one for each core. With 1, everything runs in this process.
        client : distributed.Client, optional
            A Dask client, to run the fits on its cluster in place of local processes.
        trials : int or array_like, optional
            For binomial DGLMs, the trials of y, if y is given. By default, the models' own.
        **settings
            For each fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler``, ``cores`` and
            ``progressbar``, with the defaults of `auto`.

        Returns
        -------
        Backtest
            The scores of the pooled forecasts, as from `DLM.backtest`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> found = dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False)
        >>> len(found.backtest(horizon=5, origins=2, seed=1, workers=1, progressbar=False).scores)
        10
        """
        how = combination_settings(seed, settings)
        with without_repeats():
            series, members = self._on(y, X, trials, hiding=False)
            (scores,) = backtesting.roll(series, horizon, origins, period, prob, how, workers, client, members)
        return Backtest(scores, prob)

    def _on(self, y: Any, X: Any, trials: Any, hiding: bool) -> tuple[Problem, backtesting.Members]:
        """Return a series, by default the fitted one, and the way to its members when some first steps are known.

        If they are ``hiding`` the later values, those need not be within the range of any transform.
        """
        if y is None and (X is not None or trials is not None):
            raise ValueError(
                "X and trials belong to a y. Give that too, or none of them for the series that was fitted."
            )
        fits, weights = self._counted()
        problems = [posterior_of(fit).problem for fit in fits]
        if self._recipe is not None:
            series = self._recipe.plain(problems[0]) if y is None else self._recipe.read(y, X)
            return series, partial(backtesting.equally, partial(self._recipe.members, series))
        models = [without_transform(fit.model) if hiding else fit.model for fit in fits]
        if y is None:
            problems = [problem.under(model) for problem, model in zip(problems, models, strict=True)]
        else:
            problems = [
                join(*pair, trials) for pair in zip(models, [y] * len(fits), self._share_of(X, fits), strict=True)
            ]
        transforms = [layout_of(fit.model).arguments.get("transform") for fit in fits]
        choose = partial(before_an_event, problems, transforms) if hiding else partial(backtesting.always, problems)
        is_heeded = np.all([~np.isnan(problem.measured) for problem in problems], axis=0)
        return problems[0].with_rows(np.where(is_heeded, problems[0].data.y, np.nan)), partial(choose, weights)

    def impact(
        self,
        y: Any = None,
        X: Any = None,
        *,
        at: Any,
        prob: float = 0.9,
        seed: Seed = None,
        trials: Any = None,
        **settings: Any,
    ) -> Impact:
        """Estimate the effect of an event, by comparing what followed it with a pooled forecast from before it.

        The members are fitted again to the earlier data. Those of `auto` are also chosen again, from those data alone.

        Parameters
        ----------
        y : pandas.Series or array_like, optional
            The series, before and after the event. By default, the one that was fitted.
        X : DataFrame, dict or array_like, optional
            The regressors of that ``y``, such as series that the event did not touch.
        at : label
            The first step that the event could affect.
        prob : float, default 0.9
            The probability of the central intervals, between 0 and 1.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable. By default it differs at each call.
        trials : int or array_like, optional
            For binomial members, the trials of that ``y``.
        **settings
            Those of `DLM.fit`, with the defaults of `auto`.

        Returns
        -------
        Impact
            The effects. Its ``fit`` is the `Combination` for the earlier data.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile").loc[:1908]
        >>> effect = dlm.auto(nile, seed=1, progressbar=False).impact(at=1899, seed=1, progressbar=False)
        >>> bool(effect.table.loc["average", "mean"] < 0)
        True
        """
        how = combination_settings(seed, settings)
        with without_repeats():
            study = Study(*self._on(y, X, trials, hiding=True), is_pool=True)
            return impact_of(study, at, prob, how, partial(Combination, recipe=self._recipe))

    def save(self, path: files.FilePath) -> None:
        """Write every member and its weight to one netCDF file. A save that fails leaves any old file whole.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, usually ending in ``.nc``. A file that is already there is replaced.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False).save("nile.nc")
        """
        about = {
            "names": list(self.fits) if isinstance(self.fits, dict) else None,
            "weights": self.weights.to_numpy(),
            "auto": self._recipe and self._recipe.settings(),
        }
        files.write_members(path, "Combination", [contents_of(fit) for fit in self._named.values()], about)

    @classmethod
    def load(cls, path: files.FilePath, *, g: Callable[..., Any] | None = None) -> "Combination":
        """Read a saved combination. No code from the file is run.

        Parameters
        ----------
        path : str or os.PathLike
            A file that `save` wrote.
        g : callable, optional
            The evolution function, if a member has a `NonLinear` component.

        Returns
        -------
        Combination
            As it was saved, with each member's model, data and draws.

        Raises
        ------
        ValueError
            If the file is damaged, holds something else, or has a newer format.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> found = dlm.auto(dlm.datasets.load("nile"), seed=1, progressbar=False)
        >>> found.save("nile.nc")
        >>> dlm.Combination.load("nile.nc").code == found.code
        True
        """
        members, about = files.read_members(path, "Combination", g)
        fits = [Fit(posterior_in(contents)) for contents in members]
        named = fits if about["names"] is None else dict(zip(about["names"], fits, strict=True))
        return cls(named, about["weights"], about["auto"] and Recipe(**about["auto"]))

    def __repr__(self) -> str:
        timeline = posterior_of(next(iter(self._named.values()))).problem.data.timeline
        count = len(self._named)
        heading = f"Combination of {counted(count, 'fit')}; {steps_in_words(timeline)} {timeline}."
        return "\n".join(filter(None, [heading, self.code, _trouble(self)]))

    def _repr_html_(self) -> str:
        return without_mathematics(f"<pre>{escape(repr(self))}</pre>")


def fit_members(members: Sequence[Problem], recipe: Recipe, settings: Settings) -> Combination:
    """Fit the models that a recipe chose, and give them equal weights."""
    numbered = progress(enumerate(members), len(members), "Fitting models", settings.progressbar)
    fits = [Fit(sample(member, settings.for_member(k, member.spec))) for k, member in numbered]
    return Combination(fits, None, recipe)


def _trouble(combination: Combination) -> str:
    found = {name: posterior_of(fit).trouble(POOLED_R_HAT) for name, fit in combination._named.items()}
    if not (names := [name for name in found if found[name]]):
        return ""
    return f"Sampling had trouble in member{'s' * (len(names) > 1)} {listing(names)}. In the first: {found[names[0]]}"


def warn_of_members(combination: Combination) -> None:
    """Warn about poor sampling, and about passes that have diverged or lost their digits."""
    if trouble := _trouble(combination):
        warn(trouble)
    for fit in combination._named.values():
        posterior = posterior_of(fit)
        problem, x = posterior.problem, posterior.centre()
        problem.warn_if_unsound(x, problem.run(x))


def combine(fits: Iterable[Fit] | Mapping[Any, Fit], weights: Any = None) -> Combination:
    """Pool the forecasts of several fits of one series.

    Equal weights are hard to beat. Weights from likelihoods, such as `model_probabilities`, tend to fall on one
    member, and that loses what combining gains.

    Parameters
    ----------
    fits : sequence or dict of Fit
        Fits of the same y. Their models may differ in any way, transforms included, but must be all DLMs or all
        DGLMs.
    weights : sequence, dict or Series of float, optional
        The share of each, in order or by name; they are scaled to sum to 1. By default they are equal.

    Returns
    -------
    Combination
        With the ``fits``, their ``weights``, and a ``forecast``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> models = [dlm.DLM(dlm.Level()), dlm.DLM(dlm.Level(), transform="log")]
    >>> both = dlm.combine([model.fit(nile, sampler="independence", seed=1, progressbar=False) for model in models])
    >>> both.weights.tolist(), both.forecast(3).draws.shape
    ([0.5, 0.5], (8000, 3))
    """
    if not isinstance(fits, Iterable):
        raise TypeError(f"fits must be a list or a dict of fits, not a {type(fits).__name__}.")
    return Combination(fits, weights)
