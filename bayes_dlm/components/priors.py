"""What a parameter's slot can hold besides a number."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, positive
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import Immutable, call_text, changed, frozen_array
from bayes_dlm.components.labelled import names_in, places_of, split_labels
from bayes_dlm.components.savable import Savable, Saves


def _prior_array(name: str, values: Any) -> np.ndarray | float:
    """Return an argument of a prior that came in a container. If that holds one number, return the number."""
    with suppress(TypeError, ValueError):  # frozen_array says what is wrong
        number = np.asarray(values, float).item()
        if not np.isnan(number):
            return number
    return frozen_array(name, values)


class Prior(Savable):
    """A prior, named after any continuous PyMC distribution.

    Give it in place of a number to make a parameter free. It must not allow values outside that parameter's range;
    cut it with ``"Truncated"`` if it does.

    Parameters
    ----------
    distribution : str
        The name of the distribution in PyMC, such as ``"HalfNormal"`` or ``"Beta"``.
    **params
        Its parameters, as numbers under PyMC's names. ``Truncated`` takes another ``Prior`` as ``dist``. For the
        columns of a `Regression`, or for several series, a parameter may be an array, or a dict or Series by name.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> prior = dlm.Prior("InverseGamma", alpha=2, beta=1500)
    >>> dlm.DLM(dlm.Level(variance=prior)).free_parameters
    ['obs_sigma', 'level_variance']
    >>> positive = dlm.Prior("Truncated", dist=dlm.Prior("Normal", mu=40, sigma=20), lower=0)
    """

    distribution: str
    params: Mapping[str, Any]
    _labels: tuple[tuple[str, tuple], ...] = ()  # each argument that had labels, with those; equality ignores them
    _saves = Saves(1, "distribution", "params")

    def __init__(self, distribution: str, /, **params: Any) -> None:
        if not isinstance(distribution, str):
            raise TypeError(f'Name the distribution as text, like Prior("HalfNormal", sigma=1), not {distribution!r}.')
        for key, given in params.items():
            value, axes = split_labels(given)
            if len(axes) == 1 and axes[0] is not None:
                self._set(_labels=(*self._labels, (key, tuple(axes[0]))))
            params[key] = value
            if key == "dist" and _library(value) == "preliz":
                params[key] = _from_preliz(value)
            elif is_number(value) and not np.isnan(value):
                params[key] = float(value)
            elif key != "dist" or not isinstance(value, Prior):
                params[key] = _prior_array(f"{key} of Prior({distribution!r})", value)
        self._set(distribution=distribution, params=params)

    @classmethod
    def _restored(cls, fields: dict[str, Any], g: Any) -> Self:
        return cls(fields["distribution"], **fields["params"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and Immutable.__eq__(changed(self, _labels=()), changed(other, _labels=()))

    __hash__ = Immutable.__hash__

    def __repr__(self) -> str:
        return call_text("Prior", self.distribution, **self.params)


def shapes_of(prior: Prior) -> list[tuple[int, ...]]:
    """Return the shapes of the arguments that have an entry for each of several variables."""
    if prior.distribution == "Interpolated":  # its arrays describe one density
        return []
    nested = [shapes_of(v) if isinstance(v, Prior) else [np.shape(v)] for v in prior.params.values()]
    return [shape for shapes in nested for shape in shapes if shape]


def check_order(name: str, prior: Prior, series: Sequence[Any]) -> None:
    """Refuse arguments whose labels are not these series in their order, since a prior keeps only their values."""
    for _, labels in prior._labels:
        if list(labels) != list(series):
            raise ValueError(
                f"The prior of {name} has values for {listing(labels)}, and needs them for {listing(series)}, in that "
                "order."
            )
    if isinstance(inner := prior.params.get("dist"), Prior):
        check_order(name, inner, series)


def prior_over(name: str, prior: Prior, names: Sequence[str]) -> Prior:
    """Return a prior whose arguments with labels are in the order of these names."""
    params: dict[str, Any] = {
        key: prior_over(name, value, names) if isinstance(value, Prior) else value
        for key, value in prior.params.items()
    }
    for key, labels in prior._labels:
        given = tuple(map(str, labels))
        if set(given) == set(names) or names_in(pd.Index(labels)):
            params[key] = np.atleast_1d(params[key])[places_of(f"The {key} of the prior of {name}", given, names)]
    return Prior(prior.distribution, **params)


def entry_of(prior: Prior, number: int) -> Prior:
    """Return the prior of one of those variables."""
    if not shapes_of(prior):
        return prior
    params = {
        key: entry_of(value, number) if isinstance(value, Prior) else value[number] if np.ndim(value) else value
        for key, value in prior.params.items()
    }
    return Prior(prior.distribution, **params)


def side_by_side(priors: Sequence[Prior]) -> Prior:
    """Undo that, for priors of one form."""
    if all(prior == priors[0] for prior in priors):
        return priors[0]
    params: dict[str, Any] = {}
    for key, first in priors[0].params.items():
        each = [prior.params[key] for prior in priors]
        params[key] = side_by_side(each) if isinstance(first, Prior) else first if len(set(each)) == 1 else each
    return Prior(priors[0].distribution, **params)


class Ratio(Savable):
    """A noise pegged to another: ``variance=Ratio(q)`` is q times the observation variance.

    Parameters
    ----------
    ratio : float
        The multiple, above 0. It is a ratio of variances in ``variance=``, and of standard deviations in
        ``sigma=``.
    of : str, default "obs"
        The other noise, without its ending: ``"obs"``, ``"level"``, ``"trend_slope"``. That one cannot be a `Ratio`
        too.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.DLM(dlm.Level(variance=dlm.Ratio(0.1))).free_parameters
    ['obs_sigma']
    """

    ratio: float
    of: str
    _saves = Saves(1, "ratio", "of")

    def __init__(self, ratio: float, of: str = "obs") -> None:
        self._set(ratio=positive("ratio", ratio), of=of.removesuffix("_sigma").removesuffix("_variance"))

    def __repr__(self) -> str:
        return call_text("Ratio", self.ratio, of=None if self.of == "obs" else self.of)


class Expression(Savable):
    """A PyTensor variable in a slot. After sampling only its shape is kept, and its draws stand for it."""

    variable: Any
    shape: tuple[int, ...]
    _saves = Saves(1, "shape")

    def __init__(self, variable: Any = None, shape: tuple[int, ...] = ()) -> None:
        if variable is not None:
            shape = variable.type.shape
            shape = variable.shape.eval(mode="FAST_COMPILE") if None in shape else shape
        self._set(variable=variable, shape=tuple(map(int, shape)))

    def __repr__(self) -> str:
        return f"<{getattr(self.variable, 'name', None) or 'expression'}>"


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_symbolic(value: Any) -> bool:
    """Return whether the value is a PyTensor variable, without importing PyTensor."""
    return any(_kind.__module__.startswith("pytensor.graph") for _kind in type(value).__mro__)


def _from_preliz(distribution: Any) -> Prior:
    name = type(distribution).__name__
    if not distribution.is_frozen:
        raise ValueError(f"The PreliZ {name} has no parameters set.")
    if name == "Truncated":
        return Prior(name, dist=distribution.dist, lower=distribution.lower, upper=distribution.upper)
    return Prior(name, **distribution.params_dict)


def slot_value(name: str, value: Any) -> Any:
    """Return a slot's content as None, "auto", a float, a Prior, a Ratio or an Expression."""
    if value is None or isinstance(value, Prior | Ratio | Expression) or (isinstance(value, str) and value == "auto"):
        return value
    if is_number(value):
        return float(value)
    if is_symbolic(value):
        expression = Expression(value)
        return Expression(value[0]) if expression.shape == (1,) else expression
    if _library(value) == "preliz":
        return _from_preliz(value)
    raise TypeError(
        f'{name} must be None, "auto", a number, a Prior, a PreliZ distribution '
        f"or a PyTensor expression, not {value!r}."
    )
