"""Autoregressive components, in the form whose first state is the series itself."""

from typing import Any

import numpy as np

from bayes_dlm._support.arguments import whole
from bayes_dlm.components.component import Block, Component, Entry, check_states, is_sequence
from bayes_dlm.components.parameters import COEFFICIENT, PARTIAL, Formula, Parameter, Role
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data


def _coefficients(kind: str, given: Any) -> dict[str, Any]:
    """Return the slots for an order, or for a sequence of coefficients."""
    if isinstance(given, float):
        raise ValueError(
            f"{kind} is an order (an int) or a tuple of coefficients. For one coefficient, write ({given},)."
        )
    order = len(given) if is_sequence(given) else whole(kind, given, 0)
    check_states(order + (kind == "ma"), f"Give {kind} a lower order. For a long season, use Fourier.")
    values = given if is_sequence(given) else [None] * order
    return {f"{kind}{k}": value for k, value in enumerate(values, 1)}


class _Autoregression(Component):
    def _lags(self, kind: str) -> list[str]:
        return [f"{kind}{k}" for k in range(1, self.settings.get(kind, 0) + 1)]

    def _size(self) -> int:
        return max(self.settings["ar"] * self.settings.get("lag", 1), self.settings.get("ma", 0) + 1)

    @property
    def states(self) -> list[str]:
        """The names of the states: the present value, then what the past has settled of each later one."""
        return [self.name, *(f"{self.name}_ahead{k}" for k in range(1, self._size()))]

    def _roles(self) -> dict[str, Role]:
        return dict.fromkeys(self._lags("ar") + self._lags("ma"), COEFFICIENT) | super()._roles()

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        for kind in ("ar", "ma"):
            values = tuple(arguments.pop(slot, None) for slot in self._lags(kind))
            if any(value is not None for value in values):
                arguments[kind] = values
        return arguments

    def _block(self, data: Data) -> Block:
        size = self._size()
        lag = self.settings.get("lag", 1)
        entries = [
            Entry("G", k * lag - 1, 0, Formula((f"{self.name}_{slot}",))) for k, slot in enumerate(self._lags("ar"), 1)
        ]
        loadings: list[tuple[str, ...]] = [(), *((f"{self.name}_{slot}",) for slot in self._lags("ma"))]
        for i, left in enumerate(loadings):
            for j, right in enumerate(loadings[: i + 1]):
                formula = Formula((f"{self.name}_variance", *left, *right), lambda xp, v, a=1, b=1: v * a * b)
                entries.append(Entry("W", [i, j][: 1 + (i != j)], [j, i][: 1 + (i != j)], formula))
        return Block(np.eye(size)[0], np.eye(size, k=1), entries)


class ARMA(_Autoregression):
    """A stationary autoregressive moving-average process.

    It is x_t = φ_1 x_(t-1) + ... + w_t + θ_1 w_(t-1) + ...

    Parameters
    ----------
    ar : int or tuple
        The autoregressive order, or a tuple of the coefficients ``arma_ar1``, ``arma_ar2``, ... as numbers or
        priors. An order puts uniform priors on the partial autocorrelations instead (``arma_ar1_partial``), which
        keeps every draw stationary. ``ARMA(0)`` is white noise.
    ma : int or tuple, default 0
        The moving-average order, or a tuple of the coefficients ``arma_ma1``, ... An order keeps every draw
        invertible.
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data.
    name : str, default "arma"
        The name of the component in results, and the prefix of its parameters' names.

    Raises
    ------
    ValueError
        If fixed ``ar`` coefficients are not stationary. `ARTrend` allows that.

    References
    ----------
    Durbin and Koopman (2012), chapter 3.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.DLM(dlm.ARMA(1, 1), obs_sigma=0).free_parameters
    ['arma_sigma', 'arma_ar1_partial', 'arma_ma1_partial']
    >>> model = dlm.DLM(dlm.ARMA((0.5,), sigma=1), obs_sigma=0)
    >>> model.filter([1, 4]).forecast(2).mean.values.round(2).tolist()
    [2.0, 1.0]
    """

    default_name = "arma"
    _saves = Saves(1, "ar", "ma")

    def __init__(
        self, ar: Any, ma: Any = 0, *, sigma: Any = None, variance: Any = None, name: str | None = None
    ) -> None:
        past, shocks = _coefficients("ar", ar), _coefficients("ma", ma)
        self._build(name, {"ar": len(past), "ma": len(shocks)}, sigma, variance, **past, **shocks)

    def _stationary(self) -> bool:
        return True

    def _partials(self, kind: str) -> list[str]:
        """Return the slots of the partial autocorrelations, if they are what sets these coefficients."""
        lags = self._lags(kind)
        return [] if any(slot in self.slots for slot in lags) else [f"{slot}_partial" for slot in lags]

    def _roles(self) -> dict[str, Role]:
        return super()._roles() | {f"{slot}_partial": PARTIAL for slot in self._lags("ar") + self._lags("ma")}

    def _parameters(self) -> list[Parameter]:
        slots = [slot for kind in ("ar", "ma") for slot in self._partials(kind) or self._lags(kind)]
        return [*super()._parameters(), *map(self._parameter, slots)]

    def _check(self) -> None:
        super()._check()
        ar: list[Any] = [self.slots.get(slot) for slot in self._lags("ar")]
        if ar and all(isinstance(value, float) for value in ar):
            largest = np.abs(np.roots([1, *(-value for value in ar)])).max()
            if largest > 1 - 1e-9:
                raise ValueError(
                    f"The ar coefficients {tuple(ar)} of {self.name} are not stationary: they have a root of "
                    f"modulus {largest:.4g}, which must be below 1. ARTrend allows that."
                )

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        if self._roles()[slot] in (PARTIAL, COEFFICIENT):
            return Prior("Uniform", lower=-1, upper=1)
        return super()._default_prior(slot, scale, data)

    def _derive(self, values: dict[str, Any]) -> None:
        for kind, sign in (("ar", 1), ("ma", -1)):
            names = [f"{self.name}_{slot}" for slot in self._partials(kind)]
            if all(name in values for name in names):
                found: list[Any] = []
                for name in names:  # Durbin and Levinson's recursion
                    found = [*(a - values[name] * b for a, b in zip(found, found[::-1], strict=True)), values[name]]
                values.update({name.removesuffix("_partial"): sign * a for name, a in zip(names, found, strict=True)})


class ARTrend(_Autoregression):
    """Salter's general trend or seasonal: an autoregression that need not be stationary.

    It is x_t = φ_1 x_(t-lag) + φ_2 x_(t-2 lag) + ... + w_t, and starts diffuse.

    Parameters
    ----------
    ar : int or tuple
        The order, for normal priors around a random walk; or a tuple of the coefficients ``artrend_ar1``,
        ``artrend_ar2``, ... as numbers or priors.
    lag : int, default 1
        The steps between the terms: 1 for a trend, and the period for a seasonal.
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1]; smaller values forget the past faster. ``"auto"`` gives it a Beta prior. It
        replaces the default noise, and adds to one that is given. By default there is none, except that a `DGLM`
        uses ``"auto"`` in place of the default noise.
    name : str, default "artrend"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    Salter (1996).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.DLM(dlm.ARTrend(2)).free_parameters
    ['obs_sigma', 'artrend_sigma', 'artrend_ar1', 'artrend_ar2']
    """

    default_name = "artrend"
    _saves = Saves(1, "ar", "lag")

    def __init__(
        self,
        ar: Any,
        lag: int = 1,
        *,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        past = _coefficients("ar", ar)
        settings = {"ar": whole("The order of ARTrend", len(past)), "lag": whole("lag", lag)}
        check_states(settings["ar"] * settings["lag"], "ARTrend has ar * lag states. For a long season, use Fourier.")
        self._build(name, settings, sigma, variance, discount=discount, **past)

    def _tag(self) -> str:
        return str(self.settings["lag"])

    def _growth(self) -> str:
        return "signal"

    def _memory(self) -> float:
        return 2.0 * self._size()

    def _parameters(self) -> list[Parameter]:
        return [*super()._parameters(), *map(self._parameter, self._lags("ar"))]

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        if self._roles()[slot] is COEFFICIENT:
            return Prior("Normal", mu=float(slot == "ar1"), sigma=0.7)
        return super()._default_prior(slot, scale, data)
