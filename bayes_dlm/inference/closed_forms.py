"""The common priors in NumPy, which spares the seconds that importing PyMC takes.

Each function stands for a PyMC distribution, with the same names of parameters. Anything else is left to PyMC:
another distribution, another parametrisation, or a value that may be invalid. So the errors are PyMC's too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.priors import Prior

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_LEAST_MASS = 1e-6  # of a truncated prior; below it, a difference of two CDFs loses digits


class Density(NamedTuple):
    """A prior's support, and its log density and CDF strictly within that."""

    lower: float
    upper: float
    log: Callable[[Array], Array]
    cdf: Callable[[float], float] | None = None


class _NoClosedFormError(Exception):
    """These parameters are for PyMC to judge."""


def _require(condition: Any) -> None:
    if not condition:
        raise _NoClosedFormError


def _positive(*values: float) -> None:
    _require(all(0 < value < np.inf for value in values))


def _flat() -> Density:
    return Density(-np.inf, np.inf, np.zeros_like)


def _half_flat() -> Density:
    return Density(0.0, np.inf, np.zeros_like)


def _uniform(lower: float = 0.0, upper: float = 1.0) -> Density:
    _positive(upper - lower)
    return Density(lower, upper, lambda x: np.full_like(x, -np.log(upper - lower)))


def _normal(mu: float = 0.0, sigma: float = 1.0) -> Density:
    _positive(sigma)
    constant = -np.log(sigma) - _LOG_ROOT_2PI
    return Density(
        -np.inf, np.inf, lambda x: constant - ((x - mu) / sigma) ** 2 / 2, lambda x: special.ndtr((x - mu) / sigma)
    )


def _student_t(nu: float, mu: float = 0.0, sigma: float = 1.0) -> Density:
    _positive(nu, sigma)
    constant = -special.betaln(0.5, nu / 2) - np.log(nu) / 2 - np.log(sigma)
    return Density(
        -np.inf,
        np.inf,
        lambda x: constant - (nu + 1) / 2 * np.log1p(((x - mu) / sigma) ** 2 / nu),
        lambda x: special.stdtr(nu, (x - mu) / sigma),
    )


def _cauchy(alpha: float, beta: float) -> Density:
    return _student_t(1.0, alpha, beta)


def _half_normal(sigma: float = 1.0) -> Density:
    return _cut(_normal(0.0, sigma), 0.0, np.inf)


def _half_student_t(nu: float, sigma: float = 1.0) -> Density:
    return _cut(_student_t(nu, 0.0, sigma), 0.0, np.inf)._replace(cdf=None)  # PyMC has none to truncate with


def _half_cauchy(beta: float) -> Density:
    return _cut(_cauchy(0.0, beta), 0.0, np.inf)


def _log_normal(mu: float = 0.0, sigma: float = 1.0) -> Density:
    normal = _normal(mu, sigma)
    return Density(
        0.0, np.inf, lambda x: normal.log(np.log(x)) - np.log(x), lambda x: special.ndtr((np.log(x) - mu) / sigma)
    )


def _gamma(alpha: float, beta: float) -> Density:
    _positive(alpha, beta)
    constant = alpha * np.log(beta) - special.gammaln(alpha)
    return Density(
        0.0,
        np.inf,
        lambda x: constant + (alpha - 1) * np.log(x) - beta * x,
        lambda x: special.gammainc(alpha, beta * x),
    )


def _gamma_by_moments(mu: float, sigma: float) -> Density:
    _positive(mu, sigma)
    return _gamma((mu / sigma) ** 2, mu / sigma / sigma)


def _exponential(lam: float) -> Density:
    return _gamma(1.0, lam)


def _exponential_by_scale(scale: float) -> Density:
    _positive(scale)
    return _exponential(1 / scale)


def _inverse_gamma(alpha: float, beta: float) -> Density:
    _positive(alpha, beta)
    constant = alpha * np.log(beta) - special.gammaln(alpha)
    return Density(
        0.0,
        np.inf,
        lambda x: constant - (alpha + 1) * np.log(x) - beta / x,
        lambda x: special.gammaincc(alpha, beta / x),
    )


def _beta(alpha: float, beta: float) -> Density:
    _positive(alpha, beta)
    constant = -special.betaln(alpha, beta)
    return Density(
        0.0,
        1.0,
        lambda x: constant + (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x),
        lambda x: special.betainc(alpha, beta, x),
    )


def _cut(whole: Density, lower: float, upper: float) -> Density:
    """Return a distribution truncated to a part of its support."""
    cdf = whole.cdf
    if cdf is None or not whole.lower <= lower < upper <= whole.upper:
        raise _NoClosedFormError
    below = cdf(lower) if lower > whole.lower else 0.0
    mass = (cdf(upper) if upper < whole.upper else 1.0) - below
    _require(mass > _LEAST_MASS)
    return Density(lower, upper, lambda x: whole.log(x) - np.log(mass), lambda x: (cdf(x) - below) / mass)


def _truncated(dist: Density, lower: float = -np.inf, upper: float = np.inf) -> Density:
    _require(np.isfinite(lower) or np.isfinite(upper))
    return _cut(dist, lower, upper)._replace(cdf=None)


def _truncated_normal(mu: float = 0.0, sigma: float = 1.0, lower: float = -np.inf, upper: float = np.inf) -> Density:
    return _truncated(_normal(mu, sigma), lower, upper)


FORMS: dict[str, list[Callable[..., Density]]] = {
    "Beta": [_beta],
    "Cauchy": [_cauchy],
    "Exponential": [_exponential, _exponential_by_scale],
    "Flat": [_flat],
    "Gamma": [_gamma, _gamma_by_moments],
    "HalfCauchy": [_half_cauchy],
    "HalfFlat": [_half_flat],
    "HalfNormal": [_half_normal],
    "HalfStudentT": [_half_student_t],
    "InverseGamma": [_inverse_gamma],
    "LogNormal": [_log_normal],
    "Normal": [_normal],
    "StudentT": [_student_t],
    "Truncated": [_truncated],
    "TruncatedNormal": [_truncated_normal],
    "Uniform": [_uniform],
}


def closed_form(prior: Prior) -> Density | None:
    """Return the density of a common and valid prior, or None."""
    arguments: dict[str, Any] = {}
    for name, value in prior.params.items():
        if name == "dist":
            arguments[name] = closed_form(value) if isinstance(value, Prior) else None
        elif isinstance(value, float) and (np.isfinite(value) or name in ("lower", "upper")):
            arguments[name] = value
        else:
            arguments[name] = None
    if any(value is None for value in arguments.values()):
        return None
    for form in FORMS.get(prior.distribution, []):
        try:
            return form(**arguments)
        except (TypeError, OverflowError, _NoClosedFormError):  # a TypeError is from other names of parameters
            continue
    return None
