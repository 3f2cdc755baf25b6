"""The scale on which a series is modelled, and the way back to its own units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_dlm._support.arguments import choice, is_number
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.savable import Savable, Saves
from bayes_dlm.families.back_transformed import (
    CLIPPED,
    UNCLIPPED,
    BackTransformed,
    Ends,
    integrated_moments,
)
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.family import refuse_where
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.shares import share_moments
from bayes_dlm.series import Data

_NAMED = {"log": 0.0, "sqrt": 0.5}
_FEWEST_DIGITS = 1e-9  # the least range of the transformed series, as a share of its size


class Logit(Savable):
    """The transform for a series that stays between two bounds, such as a proportion or a percentage.

    With ``DLM(..., transform=Logit(lower, upper))`` the components describe log((y - lower) / (upper - y)), and no
    forecast can pass a bound. ``transform="logit"`` is short for ``Logit(0, 1)``.

    Parameters
    ----------
    lower : float, default 0
        Every value of y must be above this bound.
    upper : float, default 1
        Every value of y must be below this bound.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Trend(sigma=0), obs_sigma=0.1, transform=dlm.Logit(0, 100))
    >>> model.filter([50, 73, 88, 95]).forecast(3).median.values.round(1).tolist()
    [98.1, 99.3, 99.7]
    """

    lower: float
    upper: float
    _saves = Saves(7, "lower", "upper")

    def __init__(self, lower: float = 0, upper: float = 1) -> None:
        if not (is_number(lower) and is_number(upper)):
            raise TypeError(f"The bounds of a Logit must be two numbers, not {lower!r} and {upper!r}.")
        if not 0 < float(upper) - float(lower) < np.inf:
            raise ValueError(
                f"A Logit needs finite bounds with lower < upper, not {lower:g} and {upper:g}. For a series that is "
                'only bounded below by zero, use transform="log".'
            )
        self._set(lower=float(lower), upper=float(upper))

    def __repr__(self) -> str:
        lower, upper = (repr(bound).removesuffix(".0") for bound in (self.lower, self.upper))
        return f"Logit(lower={lower}, upper={upper})"


def read_transform(given: Any) -> str | float | Logit:
    """Return a model's ``transform`` as a name, a power or a `Logit`."""
    if isinstance(given, Logit):
        return given
    if isinstance(given, str):
        return Logit() if choice("transform", given, [*_NAMED, "logit"]) == "logit" else given
    if not is_number(given) or not np.isfinite(given):
        raise TypeError(
            'transform must be "log", "sqrt", "logit", the power of a Box–Cox transform, or Logit(lower, upper); '
            f"not {given!r}."
        )
    return float(given)


@dataclass(frozen=True)
class Transform:
    """No transform. Where a method takes xp, that is NumPy or pytensor.tensor."""

    @staticmethod
    def named(name: str | float | Logit | None) -> "Transform":
        """Return the transform for what ``read_transform`` gave."""
        if isinstance(name, Logit):
            return LogOdds(name.lower, name.upper)
        return Transform() if name is None else BoxCox(_NAMED[name] if isinstance(name, str) else name)

    @property
    def curve(self) -> "Curved | None":
        """The part of it that is not linear, if any."""
        return None

    def in_words(self, name: str) -> str:
        """Return what a series of that name is called once it is transformed."""
        return name

    def of_series(self, y: Array, data: Data) -> Array:
        """Return the transformed series, after checking it."""
        return y

    def forward(self, y: Any, xp: Any = np) -> Any:
        """Return values on the scale of the model."""
        return y

    def inverse(self, z: Any, xp: Any = np) -> Any:
        """Return values in the units of y."""
        return z

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        """Return the log of the Jacobian, which turns a density on the scale of the model into one of y."""
        return 0 * y

    @property
    def log_scale(self) -> Array | float:
        """The part of that which is not the curve's."""
        return 0.0

    def check_densities(self, action: str, y: Array, data: Data) -> None:
        """Refuse an action that needs a density for every observation."""
        fault = f"{action} needs a density for each value, and a transform gives none to a zero. Use loo or lfo. y is 0"
        refuse_where(np.isnan(self.log_slope(y)) & ~np.isnan(y), data, fault)

    def in_units(self, predictive: Predictive | Deferred) -> "Distribution":
        """Return forecasts in the units of y."""
        return predictive

    def to_average(self, paths: Array, predictive: Predictive) -> Array:
        """Return their paths in those units, clipped wherever the moments are, so that means of them settle."""
        if self.in_units(predictive).is_clipped:
            paths = paths.clip(predictive.quantile(CLIPPED), predictive.quantile(1 - CLIPPED))
        return self.inverse(paths)


class Curved(Transform, ABC):
    """An increasing transform of part of the line. Where a method takes y, that may be a tensor."""

    @property
    def curve(self) -> "Curved":
        """Itself."""
        return self

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """The ends of the range of y."""

    @property
    def is_log(self) -> bool:
        """Whether z = log y."""
        return False

    @abstractmethod
    def is_outside(self, y: Any) -> Any:
        """Return whether each value is outside the domain."""

    def _refuse_outside(self, y: Array, data: Data, fault: str) -> None:
        if (outside := self.is_outside(y)).any():
            values = ", ".join(f"{value:g}" for value in y[outside][:3]) + ", ..." * bool(outside.sum() > 3)
            refuse_where(outside, data, f"{fault}: y is {values}")

    def has_no_variance(self, dof: float) -> bool:
        """Return whether the variance of y is infinite or nearly so, if z has tails of these degrees of freedom."""
        return False

    @abstractmethod
    def moments(self, members: Predictive, ends: Ends) -> tuple[Array, Array]:
        """Return the mean and variance of y, for forecasts of z that are clipped at these ends."""

    def in_units(self, predictive: Predictive | Deferred) -> BackTransformed:
        """Return forecasts in the units of y."""
        return BackTransformed(predictive, self)


@dataclass(frozen=True)
class BoxCox(Curved):
    """z = (y^power - 1) / power, or log y for a power of 0."""

    power: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range of y."""
        return 0.0, np.inf

    @property
    def is_log(self) -> bool:
        """Whether z = log y."""
        return self.power == 0

    def in_words(self, name: str) -> str:
        """Return what a series of that name is called once it is transformed."""
        return f"Box–Cox({self.power:g}) of {name}" if self.power else f"log {name}"

    def is_outside(self, y: Any) -> Any:
        """Return whether each value is outside the domain."""
        return y < 0 if self.power > 0 else y <= 0

    def of_series(self, y: Array, data: Data) -> Array:
        """Return the transformed series, or name the values that are outside the domain."""
        needs = "y ≥ 0" if self.power > 0 else "y > 0"
        self._refuse_outside(y, data, f"This transform needs {needs}. Make them NaN, shift y, or use a DGLM for counts")
        z = self.forward(y)
        refuse_where(np.isinf(z), data, f"y to the power {self.power:g} is too large to hold. Rescale y. It overflows")
        seen = ~np.isnan(y)
        varies = seen.any() and np.ptp(y[seen]) > 1e3 * _FEWEST_DIGITS * y[seen].max()
        if varies and np.ptp(z[seen]) < _FEWEST_DIGITS * np.abs(z[seen]).max():
            raise ValueError(f"With the power {self.power:g}, y loses nearly all its digits. Rescale it to be near 1.")
        return z

    def forward(self, y: Any, xp: Any = np) -> Any:
        """Return z."""
        with np.errstate(all="ignore"):
            return xp.expm1(self.power * xp.log(y)) / self.power if self.power else xp.log(y)

    def inverse(self, z: Any, xp: Any = np) -> Any:
        """Return y. Beyond the range of the transform it is 0, or inf for a negative power."""
        with np.errstate(all="ignore"):
            return xp.exp(xp.log1p(xp.maximum(self.power * z, -1)) / self.power if self.power else z)

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        """Return log dz/dy; NaN at y = 0, which has a probability and not a density."""
        return (self.power - 1) * xp.log(xp.where(y > 0, y, np.nan))

    def has_no_variance(self, dof: float) -> bool:
        """Return whether the variance of y is infinite or nearly so, if z has tails of these degrees of freedom."""
        return self.power < 0 or (dof < np.inf and self.power * (dof - 2) <= 2)

    def moments(self, members: Predictive, ends: Ends) -> tuple[Array, Array]:
        """Return the mean and variance of y, for forecasts of z that are clipped at these ends."""
        if not self.is_log or ends is not UNCLIPPED:
            return integrated_moments(members, self, ends)
        means = np.exp(members.mean + members.spread / 2)
        return means.mean(axis=0), (means**2 * np.expm1(members.spread)).mean(axis=0) + means.var(axis=0)


@dataclass(frozen=True)
class LogOdds(Curved):
    """z = log((y - lower) / (upper - y)), which a user asks for with a `Logit`."""

    lower: float
    upper: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the range of y."""
        return self.lower, self.upper

    def in_words(self, name: str) -> str:
        """Return what a series of that name is called once it is transformed."""
        return f"logit of {name}"

    def is_outside(self, y: Any) -> Any:
        """Return whether each value is outside the domain."""
        return (y <= self.lower) | (y >= self.upper)

    def of_series(self, y: Array, data: Data) -> Array:
        """Return the transformed series, or name the values that are outside the domain."""
        self._refuse_outside(
            y,
            data,
            f"This transform needs {self.lower:g} < y < {self.upper:g}. Give Logit wider bounds, such as "
            "Logit(0, 100) for percentages, make these values NaN, or use a binomial DGLM for counts out of a total",
        )
        return self.forward(y)

    def forward(self, y: Any, xp: Any = np) -> Any:
        """Return z."""
        with np.errstate(all="ignore"):
            return xp.log(y - np.float64(self.lower)) - xp.log(np.float64(self.upper) - y)

    def inverse(self, z: Any, xp: Any = np) -> Any:
        """Return y, measured from the nearer bound so that rounding cannot pass it."""
        lower, upper = np.float64(self.lower), np.float64(self.upper)
        distance = (upper - lower) * (special.expit if xp is np else xp.sigmoid)(-xp.abs(z))
        return xp.where(z > 0, upper - distance, lower + distance)

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        """Return log dz/dy."""
        lower, upper = np.float64(self.lower), np.float64(self.upper)
        with np.errstate(all="ignore"):
            return np.log(upper - lower) - xp.log(y - lower) - xp.log(upper - y)

    def moments(self, members: Predictive, ends: Ends) -> tuple[Array, Array]:
        """Return the mean and variance of y. They are always finite, so nothing is clipped."""
        is_high = members.mean.mean(axis=0) > 0  # there the distance from the upper bound has more digits
        mean, var = share_moments(replace(members, mean=np.where(is_high, -members.mean, members.mean)))
        width, share = self.upper - self.lower, mean.mean(axis=0)
        return (
            np.where(is_high, self.upper - width * share, self.lower + width * share),
            width**2 * np.maximum(var.mean(axis=0) + mean.var(axis=0), 0),
        )


Distribution = Predictive | Deferred | BackTransformed
