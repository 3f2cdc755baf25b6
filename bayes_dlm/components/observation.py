"""The observation variance: a parameter like any other, or learnt in closed form."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from bayes_dlm._support.arguments import positive
from bayes_dlm.components.immutable import call_text, covariance
from bayes_dlm.components.parameters import DISCOUNT, DISPERSION, Formula, Parameter, Part, Role, checked
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Savable, Saves
from bayes_dlm.series import Data


def _estimate(s0: Any) -> float | PerSeries:
    """Return s0, after checking it."""
    if not (PerSeries.is_meant(s0) or PerSeries.is_vector(s0)):
        return positive("s0", s0)
    given = PerSeries.of("s0", s0)
    matrix = covariance("s0", given.values if given.values.ndim > 1 else np.diag(given.values))
    sizes = np.sqrt(matrix.diagonal())
    if not sizes.all() or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes)).min() < 1e-12:
        raise ValueError("s0 must be positive definite.")
    return given


class Conjugate(Savable):
    """Learn the observation variance in closed form, from the prior 1/V ~ Gamma(n0 / 2, n0 s0 / 2).

    Every other variance in the model (noise, start and interventions) is then on the scale of ``s0``:
    it has the stated value if V is ``s0``, and grows in proportion to V.

    Parameters
    ----------
    n0 : float
        The degrees of freedom of the prior, above 0: its weight, in observations.
    s0 : float or array_like
        The prior estimate of V, above 0. In an `MDLM` it may have a value for each series, or be a matrix over them.
    discount : float, Prior or "auto", default 1
        The variance discount, in (0, 1]. Below 1, V may drift. ``"auto"`` gives it a Beta(30, 1) prior. The
        parameter's name is ``obs_discount``.

    References
    ----------
    West and Harrison (1997), chapters 4 and 10.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(discount=0.8), obs_variance=dlm.Conjugate(n0=1, s0=10_000))
    >>> filtered = model.filter(nile)
    >>> filtered.dof[-1].item(), round(filtered.obs_variance[-1].item(), -2)
    (100.0, 16400.0)
    """

    _saves = Saves(1, "n0", "s0", "discount")

    n0: float
    s0: Any
    discount: Any

    def __init__(self, n0: float, s0: Any, discount: Any = 1) -> None:
        discount = checked("The discount of Conjugate", DISCOUNT, "auto" if discount is None else discount)
        self._set(n0=positive("n0", n0), s0=_estimate(s0), discount=discount)

    def __repr__(self) -> str:
        return call_text("Conjugate", n0=self.n0, s0=self.s0, discount=None if self.discount == 1 else self.discount)


class Observation(Part):
    """The slots ``obs_sigma``, ``obs_variance``, ``obs_dof`` and, when V is learnt, ``obs_discount``."""

    n0: float
    _takes_dof = True

    def __init__(self, sigma: Any = None, variance: Any = None, dof: Any = None) -> None:
        self._set(name="obs", slots={}, n0=0.0)
        self._set(**vars(self._filled({"sigma": sigma, "variance": variance, "dof": dof})))

    def _roles(self) -> dict[str, Role]:
        return super()._roles() | ({"discount": DISCOUNT} if self.n0 else {})

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        return Prior("Beta", alpha=30, beta=1) if slot == "discount" else super()._default_prior(slot, scale, data)

    def _filled(self, changes: Mapping[str, Any]) -> Self:
        learnt = changes.get("variance")
        if isinstance(changes.get("sigma"), Conjugate):
            raise ValueError("Conjugate describes the variance: pass it as obs_variance.")
        if isinstance(learnt, Conjugate):
            copy = self._with(n0=learnt.n0)
            changes = {"discount": learnt.discount, **changes, "variance": learnt.s0}
        else:
            copy = self._with(n0=0.0) if changes.keys() - {"discount", "dof"} else self
        return super(Observation, copy)._filled(changes)

    def variance(self) -> Formula:
        """Return the formula for V."""
        return self._variance()

    def arguments(self) -> dict[str, Any]:
        """Return the model's arguments that describe it."""
        if self.n0:
            return {"obs_variance": Conjugate(self.n0, self.slots["variance"], self.slots.get("discount", 1))}
        return {f"obs_{slot}": value for slot, value in self.slots.items()}


class Dispersion(Observation):
    """The slot ``obs_dispersion`` of a negative binomial, which takes the place of a noise."""

    def __init__(self, dispersion: Any = None) -> None:
        self._set(name="obs", slots={}, n0=0.0)
        self._set(**vars(self._filled({"dispersion": dispersion})))

    def _noises(self) -> list[str]:
        return []

    def _roles(self) -> dict[str, Role]:
        return {"dispersion": DISPERSION}

    def _parameters(self) -> list[Parameter]:
        return [self._parameter("dispersion")]

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        return Prior("Exponential", lam=1)

    def variance(self) -> Formula:
        """Return the formula for V, which is zero."""
        return Formula((), lambda xp: 0.0)

    def arguments(self) -> dict[str, Any]:
        """Return the model's argument that describes it."""
        return dict(self.slots)
