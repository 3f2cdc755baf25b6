"""What is known of the state before the first observation."""

from collections.abc import Collection
from typing import Any

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import as_matrix, call_text, changed, covariance
from bayes_dlm.components.labelled import ByName, by_name, in_order
from bayes_dlm.components.savable import Savable, Saves


class DiffuseStart(Savable):
    """Nothing is known of the first state, exactly: no large constant stands in for that.

    This is the default start of a `DLM`. Stationary components start from their stationary distribution. The
    observations that first determine the other states have no proper forecast, and are left out of the likelihood.

    References
    ----------
    Durbin and Koopman (2012), chapter 5.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level(sigma=1), obs_sigma=1, start=dlm.DiffuseStart())
    >>> model.filter([4, 6]).forecast_mean.values.round(2).tolist()
    [nan, 4.0]
    """

    _saves = Saves(1)

    def __repr__(self) -> str:
        return "DiffuseStart()"


class NormalStart(Savable):
    """θ_0 ~ N(mean, cov), one step before the first observation.

    Parameters
    ----------
    mean : float, dict, or array of shape (states,)
        The mean m_0: one number for every state, or one for each. A dict, a Series or a DataArray is matched by the
        names in ``model.states``, and any other array is in their order.
    cov : float, dict, or array of shape (states,) or (states, states)
        The covariance C_0: a multiple of the identity, a diagonal or the matrix, matched likewise. With `Conjugate`
        it is on the scale of s0.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level(variance=5), obs_variance=100, start=dlm.NormalStart(130, 400))
    >>> model.filter([150]).table().loc[0, ["f", "Q"]].round(2).tolist()
    [130.0, 505.0]
    """

    mean: Any  # in a model that knows its states, both are arrays
    cov: Any
    _saves = Saves(1, "mean", "cov")

    def __init__(self, mean: Any, cov: Any) -> None:
        self._set(mean=by_name("The mean of NormalStart", mean), cov=by_name("The cov of NormalStart", cov, covariance))

    def __repr__(self) -> str:
        return call_text("NormalStart", self.mean, self.cov)


class ConsistentStart(Savable):
    """Steyn's start: θ_0 has mean zero and the covariance that ``steps`` of the model's own noise build up.

    Unlike a multiple of the identity, it does not depend on how the state is coordinated. A component
    with a state that no noise reaches would be known to be zero, so it starts diffuse instead.

    Parameters
    ----------
    steps : int
        The number of steps for which the process has been running, from 1 to 10**12.

    References
    ----------
    Steyn (1989).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level(variance=2), obs_variance=1, start=dlm.ConsistentStart(100))
    >>> round(model.filter([3]).prior_cov.item())  # 100 steps of noise, and one more
    202
    """

    steps: int
    _saves = Saves(1, "steps")

    def __init__(self, steps: int) -> None:
        if whole("steps", steps) > 10**12:
            raise ValueError(f"ConsistentStart({steps}) is past the limit of 10**12 steps. DiffuseStart is its limit.")
        self._set(steps=int(steps))

    def __repr__(self) -> str:
        return call_text("ConsistentStart", self.steps)


Start = DiffuseStart | NormalStart | ConsistentStart


def start_over(start: NormalStart, states: list[str], spare: Collection[str]) -> NormalStart:
    """Return a start as arrays that fit these states. It need not name the ``spare`` ones."""
    mean = in_order("The mean of NormalStart", start.mean, states, spare)
    cov = in_order("The cov of NormalStart", start.cov, states, spare)
    as_matrix("The cov of NormalStart", cov, states)
    if mean.shape not in ((), (len(states),)):
        raise ValueError(
            f"The mean of NormalStart has shape {mean.shape}, but there are {len(states)} states: {listing(states)}."
        )
    return changed(start, mean=mean, cov=cov)


def left_at_zero(start: Start, states: list[str], bereft: Collection[str]) -> str:
    """Return a message if a start gives no variance to states that have just lost a prior of their own."""
    if not bereft or not isinstance(start, NormalStart) or isinstance(start.cov, ByName):
        return ""
    variances = as_matrix("The cov of NormalStart", start.cov, states).diagonal()
    fixed = [state for state, variance in zip(states, variances, strict=True) if state in bereft and not variance]
    if not fixed:
        return ""
    return (
        f"Without its own prior, {listing(fixed)} takes that of the NormalStart, which gives it no variance. So it "
        "cannot be learnt. Replace the start too."
    )
