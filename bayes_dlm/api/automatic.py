"""Forecasting with no model given."""

from collections.abc import Mapping
from typing import Any

from bayes_dlm._support.arguments import Seed
from bayes_dlm._support.messages import without_repeats
from bayes_dlm.api.combination import Combination, combination_settings, fit_members, warn_of_members
from bayes_dlm.automatic.recipe import Recipe
from bayes_dlm.families.transforms import Logit
from bayes_dlm.inference.settings import Settings


def split_arguments(seed: Seed, given: Mapping[str, Any]) -> tuple[Recipe, Settings]:
    """Return the recipe and the settings for the keyword arguments of `auto`."""
    settings = dict(given)
    recipe = Recipe.of(settings.pop("holidays", None), settings.pop("period", None), settings.pop("transform", None))
    return recipe, combination_settings(seed, settings)


def auto(
    y: Any,
    X: Any = None,
    holidays: Any = None,
    *,
    period: float | None = None,
    transform: str | float | Logit | None = None,
    seed: Seed = None,
    progressbar: bool = True,
    **settings: Any,
) -> Combination:
    """Choose a few models for a series, fit them, and combine their forecasts.

    The step of the index says which seasons are possible, and the values say which of those to keep, which
    transforms to use, and whether they are counts or have a cycle. The result shows its members as code, to copy
    and change.

    Parameters
    ----------
    y : array_like
        The series: a pandas Series, list, array, DataArray or one-column frame, at regular steps. NaN marks a
        missing value.
    X : DataFrame, dict or array_like, optional
        Regressors. Every column is used, but for one that is named like y. If there are many for the length of the
        series, they get the horseshoe, which is much slower to sample.
    holidays : str, dict or Holidays, optional
        A country code such as ``"US"``, a dict from names to dates, or a `Holidays` component.
    period : float, optional
        The steps in a seasonal cycle, in place of what the index suggests; 1 for no seasons.
    transform : {"log", "sqrt", "logit"}, float or Logit, optional
        The transform of every member, as in `DLM`, in place of those that the values suggest. Give
        ``Logit(0, 100)`` for a percentage: the values alone cannot show that a series has bounds.
    seed : int or numpy.random.Generator, optional
        Makes the fits repeatable, with the forecasts later drawn from them. By default they differ at each call.
    progressbar : bool, default True
        Whether to show progress, if the work turns out to be long.
    **settings
        For each fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler`` and ``cores``, as in
        `DLM.fit`. Here the defaults are ``sampler="independence"``, ``draws=250`` and ``tune=500``.

    Returns
    -------
    Combination
        Its ``forecast(steps)`` pools the members' forecasts, and its ``backtest()`` tests the whole procedure.

    Warns
    -----
    DLMWarning
        If a member is sampled badly, or the series has no noise.

    See Also
    --------
    combine : Pool fits of your own.
    fit_many : Takes ``auto`` in place of a model.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> found = dlm.auto(dlm.datasets.load("air_passengers"), seed=1, progressbar=False)
    >>> found.fits[-1].model
    DLM(Trend(order=2, drift=True, damping='auto') + Fourier(period=12, harmonics=6), transform='log')
    >>> bool(430 < found.forecast(12).median[0] < 460)
    True
    """
    own = {"holidays": holidays, "period": period, "transform": transform, "progressbar": progressbar}
    recipe, how = split_arguments(seed, settings | own)
    with without_repeats():
        found = fit_members(recipe.members(recipe.read(y, X)), recipe, how)
        warn_of_members(found)
    return found
