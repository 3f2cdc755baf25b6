"""Comparing several models of one series."""

from collections.abc import Mapping
from typing import Any

from bayes_dlm.checks import crossval, mixture
from bayes_dlm.fit import Fit
from bayes_dlm.model import Model
from bayes_dlm.reports import Comparison, ModelProbabilities


def _check_all(name: str, items: Any, kind: type) -> None:
    if not isinstance(items, Mapping) or not items or not all(isinstance(item, kind) for item in items.values()):
        raise TypeError(f"{name} must be a dictionary from names to {kind.__name__} objects.")


def compare(fits: Mapping[str, Fit], *, method: str = "loo", min_train: int | None = None) -> Comparison:
    """Rank fits of one series by how well they predict the observations that every one of them can score.

    Parameters
    ----------
    fits : dict
        From a name to each `Fit`.
    method : {"loo", "lfo"}
        Given all the other observations, or only the earlier ones. Use ``"lfo"`` for forecasting,
        for discount models and for a DGLM.
    min_train : int, optional
        As for `Fit.lfo`.

    Returns
    -------
    Comparison
    """
    _check_all("fits", fits, Fit)
    return Comparison(*crossval.rank({name: fit._posterior for name, fit in fits.items()}, method, min_train))


def model_probabilities(
    models: Mapping[str, Model], y: Any, X: Any = None, *, prior: Mapping[str, float] | None = None, trials: Any = None
) -> ModelProbabilities:
    """Update the probabilities of some fixed models through time: the multi-process mixture of class I.

    Parameters
    ----------
    models : dict
        From a name to each model, with every parameter fixed.
    y, X, trials
        The data.
    prior : dict, optional
        The weight of each model at the start; equal by default.

    Returns
    -------
    ModelProbabilities
    """
    _check_all("models", models, Model)
    if len({type(model) for model in models.values()}) > 1:
        raise ValueError("A DLM gives densities and a DGLM probabilities, so the two cannot be weighed together.")
    problems = {name: model._join(y, X if model._columns() else None, trials) for name, model in models.items()}
    return ModelProbabilities(*mixture.weigh(problems, prior))
