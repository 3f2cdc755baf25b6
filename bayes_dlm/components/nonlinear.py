"""A component that evolves by a function of the user's, linearised at every step."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from bayes_dlm.components.component import Block, Component
from bayes_dlm.components.labelled import by_name, in_order
from bayes_dlm.components.savable import Saves
from bayes_dlm.components.transition import Transition
from bayes_dlm.series import Data


class NonLinear(Component):
    """States that follow θ_t = g(θ_(t-1), x_t) + w_t, in a `DGLM`. The Jacobian of g is derived for you.

    At each step g is linearised about the filtered mean. The model needs a `NormalStart`, and takes at most one
    such component.

    Parameters
    ----------
    g : callable
        ``g(state, x)`` takes PyTensor variables and returns the next state, as a vector or a list. It is called
        once, when the component is first used; to change a value that it reads, make a new component.
    F : array of shape (k,)
        How the k states enter the linear predictor. A dict or a Series is matched to ``states`` by name.
    columns : str or sequence of str, optional
        The columns of X that make up x: a scalar for one name, and a vector for a sequence. By default, none.
    states : sequence of str, optional
        Names for the states; by default ``<name>_0``, ``<name>_1``, and so on.
    sigma, variance : float, Prior, Ratio or a tuple of them, optional
        The evolution noise, as standard deviations or as variances; give at most one. A tuple has an entry for each
        state, and a single entry is used for each.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1], whose effect adds to any noise. With no noise it is ``"auto"``, a Beta prior.
    name : str, default "nonlinear"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    West and Harrison (1997), chapters 13 and 14.

    Examples
    --------
    An effect that decays at an unknown rate, and that the regressor ``spend`` raises:

    >>> import bayes_dlm as dlm
    >>> def g(state, x):
    ...     return [state[1] * state[0] + x, state[1]]
    >>> decay = dlm.NonLinear(g, F=[1, 0], columns="spend", states=["effect", "memory"], discount=0.98)
    >>> dlm.DGLM(decay, start=dlm.NormalStart([0, 0.8], [1, 0.01])).states
    ['effect', 'memory']
    """

    default_name = "nonlinear"
    _saves = Saves(1, "g", "F", "columns", "states")

    def __init__(
        self,
        g: Callable[..., Any] | None,
        F: Any,
        columns: str | Sequence[str] = (),
        *,
        states: Sequence[str] | None = None,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        F = by_name("F of NonLinear", F)
        F = in_order("F of NonLinear", F, list(map(str, states))) if states is not None else getattr(F, "values", F)
        F = np.atleast_1d(F)
        names = tuple(
            map(str, [f"{name or self.default_name}_{k}" for k in range(len(F))] if states is None else states)
        )
        if F.shape != (len(names),):
            raise ValueError(f"F of NonLinear has shape {F.shape}, but there are {len(names)} states.")
        if g is not None and not callable(g):
            raise TypeError(f"g must be a function of the state and x, not {g!r}.")
        columns = columns if isinstance(columns, str) else tuple(columns)
        is_wrapped = isinstance(g, Transition) and (g.size, g.columns) == (len(names), columns)
        if g is not None and not is_wrapped:
            g = Transition(g, len(names), columns)
        settings = {"g": g, "F": F, "columns": columns, "states": names}
        self._build(name, settings, sigma, variance, discount=discount)

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], g: Any) -> Self:
        return cls(**settings | {"g": g})

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.settings["states"])

    def _noises(self) -> list[str]:
        return [f"{state.removeprefix(self.default_name + '_')}_" for state in self.states]

    def _columns(self) -> Sequence[str]:
        columns = self.settings["columns"]
        return [columns] if isinstance(columns, str) else columns

    def _memory(self) -> float:
        return 4.0 * len(self.states)

    def _block(self, data: Data) -> Block:
        noises = [self._noise_on(k, noise) for k, noise in enumerate(self._noises())]
        return Block(self.settings["F"], np.zeros((len(noises), len(noises))), noises)
