"""Levels and polynomial trends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm.components import curves
from bayes_dlm.components.component import Block, Component, Entry, check_states
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.parameters import DAMPING, Formula, Parameter, Role
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data


class Level(Component):
    """A random walk: μ_t = μ_(t-1) + w_t.

    Parameters
    ----------
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1]; smaller values forget the past faster. ``"auto"`` gives it a Beta prior. It
        replaces the default noise, and adds to one that is given. By default there is none, except that a `DGLM`
        uses ``"auto"`` in place of the default noise.
    dof : float, Prior or "auto", optional
        Makes the shocks Student-t with these degrees of freedom, so that the level can jump. Sigma is then their
        scale. ``"auto"`` gives it a Gamma(2, 0.1) prior above 2. By default the shocks are normal.
    name : str, default "level"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    West and Harrison (1997), chapter 2.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.DLM(dlm.Level()).free_parameters
    ['obs_sigma', 'level_sigma']
    >>> dlm.DLM(dlm.Level(discount="auto"), obs_sigma=1).free_parameters
    ['level_discount']
    """

    default_name = "level"
    _is_level = True
    _takes_dof = True
    _saves = Saves(1)

    def __init__(
        self, *, sigma: Any = None, variance: Any = None, discount: Any = None, dof: Any = None, name: str | None = None
    ) -> None:
        self._build(name, {}, sigma, variance, discount=discount, dof=dof)

    def _growth(self) -> str:
        return "signal"

    def _memory(self) -> float:
        return 2.0

    def _block(self, data: Data) -> Block:
        return Block(np.ones(1), np.eye(1), [self._noise_on(0)])

    def _curves(self, data: Data) -> list[Curve]:
        return curves.random_walk(0, self._variance())


class Trend(Component):
    """A local polynomial: each state gains the next one at every step, so G is a Jordan block.

    Under a ``time_unit`` each state integrates the next one instead, and the slope's noise reaches the level within a
    step. With no noise on the level, the smoothed signal is then a cubic smoothing spline.

    Parameters
    ----------
    order : int, default 2
        The number of states: level, slope, curvature, and so on.
    damping : float, Prior or None, default 1
        A factor in (0, 1] that multiplies every state but the level at each step. None gives it a Beta(5, 2) prior.
    drift : bool, default False
        Makes the slope revert to a long-run slope, the drift, in place of zero. The states are then the level, the
        slope's excess over the drift, which is a stationary AR(1), and the drift. The order must be 2. A damping of 1
        stands for the default prior. With ``sigma=(None, 0)`` it is a random walk with drift.
    sigma, variance : float, Prior, Ratio or a tuple of them, optional
        The evolution noise, as standard deviations or as variances; give at most one. A tuple has an entry for each
        state, and a single entry is used for each. A number fixes a noise, and may be 0. By default each sigma has
        a half-normal prior scaled to the data.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1]; smaller values forget the past faster. ``"auto"`` gives it a Beta prior. It
        replaces the default noise, and adds to one that is given. By default there is none, except that a `DGLM`
        uses ``"auto"`` in place of the default noise.
    dof : float, Prior, "auto" or a tuple of them, optional
        Makes the shocks Student-t, as for `Level`. A tuple has an entry for each state, with None for normal shocks;
        a single entry is used for each. The parameters are ``trend_level_dof``, ``trend_slope_dof`` and so on.
    name : str, default "trend"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    West and Harrison (1997), chapter 7.

    Examples
    --------
    A smooth trend, whose level has no noise of its own:

    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Trend(sigma=(0, None)))
    >>> model.states, model.free_parameters
    (['trend_level', 'trend_slope'], ['obs_sigma', 'trend_slope_sigma'])
    """

    default_name = "trend"
    _is_level = True
    _takes_dof = True
    _saves = Saves(1, "order", drift=4)

    def __init__(
        self,
        order: int = 2,
        damping: Any = 1,
        *,
        drift: bool = False,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        dof: Any = None,
        name: str | None = None,
    ) -> None:
        settings = {"order": whole("order", order)} | ({"drift": True} if drift else {})
        check_states(settings["order"], "The order of a Trend is its number of states, and is seldom above 3.")
        if drift and is_number(damping) and damping == 1:
            damping = None
        self._build(name, settings, sigma, variance, damping=damping, discount=discount, dof=dof)

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        names = ["level", "excess_slope", "drift"] if self._drifts else [noise[:-1] for noise in self._noises()]
        return [f"{self.name}_{name}" for name in names]

    @property
    def _drifts(self) -> bool:
        return "drift" in self.settings

    @property
    def _has_excess(self) -> bool:
        """Whether any noise moves the slope away from the drift."""
        return self.slots.get("slope_sigma", self.slots.get("slope_variance")) != 0

    def _stationary_states(self) -> Sequence[bool]:
        return [False, True, False] if self._drifts else super()._stationary_states()

    def _noises(self) -> list[str]:
        order = self.settings["order"]
        return ["level_", "slope_", "curvature_", *(f"difference{k}_" for k in range(3, order))][:order]

    def _roles(self) -> dict[str, Role]:
        return {"damping": DAMPING} | super()._roles()

    def _check(self) -> None:
        if self.settings["order"] == 1 and self.slots.get("damping") != 1:
            raise ValueError(f"{self.name} has order 1, so no slope to damp.")
        if self._drifts and (self.settings["order"] != 2 or self.slots.get("damping") == 1):
            raise ValueError(f"{self.name} has a drift, so it needs order 2 and a damping below 1.")
        if self._drifts and "discount" in self.slots:
            raise ValueError(f"{self.name} has a drift, so it cannot be discounted. Give it a sigma or a variance.")

    def _parameters(self) -> list[Parameter]:
        if self._drifts and not self._has_excess:
            return super()._parameters()
        return [*super()._parameters(), self._parameter("damping")]

    def _growth(self) -> str:
        return "" if self._drifts else "signal"

    def _memory(self) -> float:
        return 2.0 * self.settings["order"]

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        noise = slot.removesuffix("sigma")
        derivative = self._noises().index(noise) if noise != slot else 0
        return super()._default_prior(slot, scale / (5 * data.timeline.usual_gap) ** derivative, data)

    def _arguments(self) -> dict[str, Any]:
        damping = self.slots.get("damping", "auto")
        return super()._arguments() | {"damping": None if damping == 1 else damping}

    def _drift_block(self) -> Block:
        entries = [self._noise_on(k, noise) for k, noise in enumerate(self._noises())]
        entries += [Entry("G", 1, 1, Formula((f"{self.name}_damping",)))] * self._has_excess
        return Block(np.eye(3)[0], np.array([[1.0, 1, 1], [0, 0, 0], [0, 0, 1]]), entries)

    def _block(self, data: Data) -> Block:
        if self._drifts:
            return self._drift_block()
        order = self.settings["order"]
        G = np.eye(order, k=1)
        rest = np.arange(1, order)
        G[0, 0] = 1
        noises = [self._noise_on(k, noise) for k, noise in enumerate(self._noises())]
        damping = Entry("G", rest, rest, Formula((f"{self.name}_damping",)))
        opens_continuous_time = data.timeline.unit is not None and not data.timeline.elapsed
        reach = data.timeline.usual_gap ** np.arange(order) if opens_continuous_time else 0.0
        return Block(np.eye(order)[0], G, [*noises, damping], reach=reach)

    def _check_continuous(self) -> None:
        if self._drifts:
            raise ValueError(f"Under time_unit {self.name} cannot have a drift. Use a Trend without one.")
        if self.settings["order"] > 2 and self.slots.get("damping") != 1:
            raise ValueError(f"Under time_unit only a trend of order 2 can be damped. Give {self.name} damping=1.")

    def _curves(self, data: Data) -> list[Curve]:
        variances = [self._variance(noise) for noise in self._noises()]
        if self.slots.get("damping") == 1:
            return curves.polynomial(variances)
        return curves.damped_trend(variances[0], variances[1], f"{self.name}_damping")
