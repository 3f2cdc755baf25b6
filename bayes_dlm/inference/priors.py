"""Priors as PyMC distributions: checking, evaluating and drawing from them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.compile.mode import Mode

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import listing
from bayes_dlm.components.priors import Prior, shapes_of
from bayes_dlm.components.symbolic import using_pytensor
from bayes_dlm.inference.mixing_scale import log_moments

# For graphs that run a few times, compiling would cost far more than it saved.
UNCOMPILED = Mode(linker="py", optimizer=None)
EVEN = ("HalfNormal", "HalfCauchy", "HalfStudentT")  # the last parameter of each is its scale
_supports: dict[str, tuple[float, float]] = {}


class Signed(Transform):
    """Samples a sigma as the size of a number of either sign, in units of its prior's scale.

    The likelihood and these priors are smooth in that number. A posterior piled up at zero is then an
    ordinary bell, where on the log scale it is a long tail ending in a wall that makes NUTS diverge.
    """

    name, ndim_supp = "signed", 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Map a sigma to the sampler's number."""
        return value / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Map the sampler's number to a sigma."""
        return pt.abs(value) * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log of the stretch, which is constant."""
        return pt.zeros_like(value) + pt.log(inputs[-1])


class InUnits(Signed):
    """Samples a number of either sign in units of its prior's scale, so that a chain's start suits any size."""

    name = "in_units"

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Map the sampler's number to the parameter."""
        return value * inputs[-1]


class Standardised(Transform):
    """Samples a mixing variable on the scale of mixing_scale.py. The last input is half its degrees of freedom."""

    name, ndim_supp = "standardised", 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Map a mixing variable to the sampler's number."""
        centre, spread = log_moments(2 * inputs[-1])
        return (pt.log(value) - centre) / spread

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Map the sampler's number to a mixing variable."""
        centre, spread = log_moments(2 * inputs[-1])
        return pt.exp(centre + spread * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log of the stretch."""
        centre, spread = log_moments(2 * inputs[-1])
        return centre + spread * value + pt.log(spread)


def family(prior: Prior) -> Any:
    """Return the PyMC class that a prior names."""
    kind = vars(pm.distributions).get(prior.distribution)
    if not (isinstance(kind, type) and issubclass(kind, pm.Distribution)):
        known = [*pm.distributions.continuous.__all__, "Truncated"]
        raise ValueError(
            f"PyMC has no distribution named {prior.distribution!r}. Choose from: {listing(sorted(known), 60)}."
        )
    return kind


def _is_constant(prior: Prior, value: Any) -> bool:
    """Return whether an argument is a finite number or a vector of them, which a graph need not know."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.shape in shapes_of(prior)
    return is_vector or (isinstance(value, float) and bool(np.isfinite(value)))


def arguments(prior: Prior, constant: Callable[[Any], Any] = np.float64) -> dict[str, Any]:
    """Return a prior's arguments, with each of those passed through ``constant``."""

    def convert(value: Any) -> Any:
        if isinstance(value, Prior):
            return family(value).dist(**arguments(value, constant))
        return constant(value) if _is_constant(prior, value) else None if isinstance(value, float) else value

    return {key: convert(value) for key, value in prior.params.items()}


def outline(prior: Prior) -> tuple:
    """Return all that the graph of a prior depends on, apart from those numbers."""

    def describe(value: Any) -> Any:
        if isinstance(value, Prior):
            return outline(value)
        return np.shape(value) if _is_constant(prior, value) else np.asarray(value).tobytes()

    return (prior.distribution, *((key, describe(value)) for key, value in prior.params.items()))


def constants(prior: Prior) -> list[float]:
    """Return those numbers, in the order that ``arguments`` meets them."""
    found = []
    for value in prior.params.values():
        if isinstance(value, Prior):
            found += constants(value)
        elif _is_constant(prior, value):
            found += np.ravel(value).tolist()
    return found


def _check_names(prior: Prior) -> None:
    """Refuse a parameter that the distribution does not have; PyMC would ignore it."""
    accepted = inspect.signature(family(prior).dist).parameters.values()
    for name, value in prior.params.items():
        choice(
            f"parameter of {prior.distribution}:",
            name,
            [p.name for p in accepted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)],
        )
        if isinstance(value, Prior):
            _check_names(value)


def _distribution(prior: Prior) -> Any:
    return family(prior).dist(**arguments(prior))


@using_pytensor()
def support(name: str, prior: Prior) -> tuple[float, float]:
    """Return the ends of a prior's range, or say why it is no prior for the named parameter."""
    if (key := f"{outline(prior)}{constants(prior)}") in _supports:
        return _supports[key]
    family(prior)
    try:
        _check_names(prior)
        variable = _distribution(prior)
        transform = _default_transform(variable.owner.op, variable)
        points = pt.constant(np.array([-1e3, 0.1, 1e3]))
        points = (
            points * np.array([np.inf, 1, np.inf])
            if transform is None
            else transform.backward(points, *variable.owner.inputs)
        )
        with np.errstate(all="ignore"):
            (lower, _, upper), _ = pytensor.function([], [points, pm.logp(variable, points[1])], mode=UNCOMPILED)()
    except (TypeError, ValueError, NotImplementedError, AssertionError) as error:
        raise ValueError(f"{prior!r} is not a valid prior for {name}: {str(error).splitlines()[0]}") from error
    if variable.ndim or not variable.dtype.startswith("float"):
        raise ValueError(f"The prior for {name} must be for one continuous number, and {prior!r} is not.")
    lower, upper = sorted((float(lower), float(upper)))  # PyMC's map decreases if only the upper end is finite
    return _supports.setdefault(key, (lower, upper))


@using_pytensor()
def log_density(prior: Prior, values: np.ndarray) -> np.ndarray:
    """Return a prior's log density at the values."""
    with np.errstate(all="ignore"):
        return pm.logp(_distribution(prior), pt.constant(np.asarray(values, float))).eval(mode=UNCOMPILED)


@using_pytensor()
def log_density_function(prior: Prior) -> Callable[[np.ndarray], np.ndarray]:
    """Return a prior's log density as a function of a vector, for calling many times from one thread."""
    values = pt.dvector()
    return pytensor.function([values], pm.logp(_distribution(prior), values), mode=UNCOMPILED, on_unused_input="ignore")


@using_pytensor()
def draw(prior: Prior, size: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw from a prior."""
    if prior.distribution in ("Flat", "HalfFlat"):
        raise ValueError(f"{prior!r} is improper, so it cannot be drawn from.")
    with np.errstate(all="ignore"):
        return pm.draw(family(prior).dist(**arguments(prior), shape=size), random_seed=rng, mode="FAST_COMPILE")
