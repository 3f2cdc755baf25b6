"""Comparing several models of one series."""

from collections.abc import Mapping
from typing import Any

from bayes_dlm.api.fitted import Fitted, pool_of
from bayes_dlm.api.fixed_model import join
from bayes_dlm.api.mle import MLE, estimate_of
from bayes_dlm.api.model import ModelOfOne
from bayes_dlm.api.reports import Comparison, Criteria, ModelProbabilities
from bayes_dlm.checks import criteria, crossval, mixture
from bayes_dlm.components.specification import layout_of


def _check_all(name: str, items: Any, kind: type) -> None:
    if not isinstance(items, Mapping) or not items or not all(isinstance(item, kind) for item in items.values()):
        raise TypeError(f"{name} must be a dictionary from names to {kind.__name__.replace('Fitted', 'Fit')} objects.")


def compare(
    fits: Mapping[str, Fitted] | Mapping[str, MLE], *, method: str = "loo", min_train: int | None = None
) -> Comparison | Criteria:
    """Rank models of one series, in a way that depends neither on its units nor on its first few rows.

    Fits are ranked by how well they predict the observations that every one of them can score, and maximum
    likelihood estimates by AIC and BIC.

    Parameters
    ----------
    fits : dict
        From a name to each `Fit`, or to each `MLE`: at least two, all of the same series.
    method : {"loo", "lfo"}, default "loo"
        For fits: predict each observation from all the others, or only from the earlier ones. Use ``"lfo"`` for
        forecasting, for discount models and for a DGLM.
    min_train : int, optional
        For ``"lfo"``, the number of steps before the first that is scored. By default, half of the series.

    Returns
    -------
    Comparison or Criteria
        A `Comparison` for fits, with ``elpd`` in its ``table``; or `Criteria` for estimates, with ``aic`` and
        ``bic``. The table has a row for each model, the best first.

    Raises
    ------
    ValueError
        If the models have different data, or a DLM is compared with a DGLM.

    References
    ----------
    Vehtari, Gelman and Gabry (2017).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> level, constant = dlm.DLM(dlm.Level()), dlm.DLM(dlm.Level(sigma=0))
    >>> list(dlm.compare({"constant": constant.mle(nile), "level": level.mle(nile)}).table.index)
    ['level', 'constant']
    """
    found: Any = fits
    if isinstance(fits, Mapping) and any(isinstance(item, MLE) for item in fits.values()):
        _check_all("fits that include an MLE", fits, MLE)
        if method != "loo" or min_train is not None:
            raise ValueError("method and min_train are for fits. Estimates from mle are ranked by AIC and BIC.")
        return Criteria(criteria.rank({name: estimate_of(best) for name, best in found.items()}))
    _check_all("fits", fits, Fitted)
    return Comparison(*crossval.rank({name: pool_of(fit) for name, fit in found.items()}, method, min_train))


def model_probabilities(
    models: Mapping[str, ModelOfOne],
    y: Any,
    X: Any = None,
    *,
    prior: Mapping[str, float] | None = None,
    trials: Any = None,
) -> ModelProbabilities:
    """Update the probabilities of some fixed models through time: the multi-process mixture of class I.

    Where the models differ in their flat states, each such state has a prior worth one observation.

    Parameters
    ----------
    models : dict
        From a name to each model, with every parameter fixed. They must be all `DLM` or all `DGLM`.
    y : array_like
        The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
        index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
    X : DataFrame, dict or array_like, optional
        The regressors and weights, if any. Columns are matched by name (an array needs the model's order). Rows
        are matched by label if both y and X have labels, and otherwise by position.
    prior : dict, optional
        From each name to that model's positive weight at the start. By default the weights are equal.
    trials : int or array_like, optional
        For a binomial DGLM, the number of trials: one for all steps, or one for each. By default, the model's own.

    Returns
    -------
    ModelProbabilities
        Its ``table`` has a row for each step and a column for each model.

    References
    ----------
    West and Harrison (1997), chapter 12.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> models = {"moving": model, "constant": model.replace(level_variance=0)}
    >>> dlm.model_probabilities(models, nile).table.iloc[-1].round(2).to_dict()
    {'moving': 1.0, 'constant': 0.0}
    """
    _check_all("models", models, ModelOfOne)
    layouts = {name: layout_of(model) for name, model in models.items()}
    if len({layout.family.measure for layout in layouts.values()}) > 1:
        raise ValueError("A DLM gives densities and a DGLM probabilities, so the two cannot be weighed together.")
    problems = {name: join(model, y, X if layouts[name].columns else None, trials) for name, model in models.items()}
    return ModelProbabilities(*mixture.weigh(problems, prior))
