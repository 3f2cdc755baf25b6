"""Information from outside the series, at one step."""

from typing import Any

import numpy as np

from bayes_dlm._support.arguments import choice, is_number
from bayes_dlm.components.immutable import call_text, changed, covariance
from bayes_dlm.components.labelled import by_name, in_order
from bayes_dlm.components.regressions import plain_label
from bayes_dlm.components.savable import Savable, Saves


class Intervention(Savable):
    """A change to the evolution into one step, made before its observation is seen.

    Give it to a model in ``interventions``.

    Parameters
    ----------
    at : label
        The step: a label of the index or of its future, or a position from 0 if there is no index.
    component : str, optional
        The name of a component or of a single state. By default, the whole model.
    shift : float, dict or array_like, optional
        Added to the prior mean. One number goes to the first state, such as a trend's level. A dict, a Series or a
        DataArray goes to the states that it names.
    variance : float, dict or array_like, optional
        Added to the prior covariance: one number for the first state, a diagonal, or a matrix, matched likewise.
    discount : float, optional
        A discount factor in (0, 1], used at this step in place of the routine one.
    ignore : bool, default False
        Whether to treat the observation as missing.
    units : {"y", "s0"}, optional
        What ``variance`` means under a `Conjugate`. With ``"y"`` it is added as it is stated, as in West and Harrison.
        With ``"s0"`` it is on the scale of s0, like the model's other variances, so it is multiplied by S / s0. The
        default is the second, with a warning if that factor is far from 1.

    Raises
    ------
    ValueError
        If none of ``shift``, ``variance``, ``discount`` and ``ignore`` is given.

    References
    ----------
    West and Harrison (1997), chapter 11.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> dam = dlm.Intervention(1899, "level", shift=-250, variance=100**2)
    >>> model.replace(interventions=[dam]).loglik(nile) > model.loglik(nile)
    True
    """

    at: Any
    component: str | None
    shift: Any  # in a model that knows its states, each is an array or None
    variance: Any
    discount: float | None
    ignore: bool
    units: str | None = None
    _saves = Saves(1, "at", "component", "shift", "variance", "discount", "ignore", units=7)

    def __init__(
        self,
        at: Any,
        component: str | None = None,
        shift: Any = None,
        variance: Any = None,
        discount: float | None = None,
        *,
        ignore: bool = False,
        units: str | None = None,
    ) -> None:
        if shift is None and variance is None and discount is None and not ignore:
            raise ValueError(
                f"The intervention at {at} does nothing. Give a shift, a variance, a discount or ignore=True."
            )
        if discount is not None and not (is_number(discount) and 0 < discount <= 1):
            raise ValueError(f"The discount of the intervention at {at} must lie in (0, 1], not {discount!r}.")
        self._set(
            at=plain_label(at),
            component=getattr(component, "name", component),
            shift=None if shift is None else by_name(f"The shift at {at}", shift),
            variance=None if variance is None else by_name(f"The variance at {at}", variance, covariance),
            discount=None if discount is None else float(discount),
            ignore=bool(ignore),
        )
        if units is not None:
            if variance is None:
                raise ValueError(f"units applies to a variance, and the intervention at {at} has none.")
            self._set(units=choice("units", units, ("y", "s0")))

    def __repr__(self) -> str:
        options = {key: value for key, value in vars(self).items() if key != "at" and value is not False}
        return call_text("Intervention", self.at, **options)


def event_over(event: Intervention, states: list[str]) -> Intervention:
    """Return an intervention with arrays that fit the states that it acts on."""
    parts = {"shift": event.shift, "variance": event.variance}
    arrays = {key: in_order(f"The {key} at {event.at}", given, states, states) for key, given in parts.items()}
    effects_of(event := changed(event, **arrays), states)
    return event


def effects_of(event: Intervention, states: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift and the added covariance over the states that an intervention acts on."""
    k, first = len(states), np.eye(len(states))[0]
    shift, variance = (np.zeros(()) if given is None else given for given in (event.shift, event.variance))
    if shift.shape not in ((), (k,)) or variance.shape not in ((), (k,), (k, k)):
        raise ValueError(f"The shift or variance at {event.at} does not fit its {k} states: {', '.join(states)}.")
    shift, variance = (given if given.ndim else given * first for given in (shift, variance))
    return shift, variance if variance.ndim == 2 else np.diag(variance)
