"""Salter's unbiased quadratic estimates of the variances.

Let Σ_i be the covariance that a unit of noise i gives the series, and Π the precision of the series under
a guess, with the diffuse start projected out. Then y'Π Σ_i Π y has expectation Σ_j tr(Π Σ_i Π Σ_j) v_j
whatever the guess was, and solving those equations gives unbiased estimates of the variances v. A prior on
coefficients gives the series a known covariance K besides, whose share tr(Π Σ_i Π K) is first taken off each form.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.parameters import NOISE, complete
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.limits import check_count, check_memory
from bayes_dlm.solvers.abilities import LinearNormal
from bayes_dlm.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class QuadraticEstimates:
    """Unbiased estimates of a model's variances, from `quadratic_variances`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> found = dlm.classical.quadratic_variances(model, nile)
    >>> found.std_errors.round(-2).to_dict()
    {'obs_variance': 2600.0, 'level_variance': 800.0}

    Attributes
    ----------
    estimates, std_errors : pandas.Series
        The estimates and their standard errors, by name. An estimate can be negative, and is then left so.
    cov : pandas.DataFrame
        Their covariance, if the ratios of the last guess are right.
    iterations : int
        The number of rounds taken; 1 without ``iterate``.
    """

    estimates: pd.Series
    std_errors: pd.Series
    cov: pd.DataFrame
    iterations: int

    def __repr__(self) -> str:
        return pd.DataFrame({"estimate": self.estimates, "std_error": self.std_errors}).to_string()


def warn_if_negative(estimates: pd.Series) -> None:
    """Say which moment estimates are negative."""
    if (negative := estimates[estimates < 0]).size:
        shown = listing(f"{name} ({value:.3g})" for name, value in negative.items())
        warn(f"The estimate is negative for {shown}, and has been left so. The true variance is likely near zero.")


def _series_covariance(system: System, n: int) -> Array:
    F = per_step(system.F, n)
    cov = np.diag(per_step(system.V, n))
    P = system.C0
    links = np.zeros((len(P), n))  # the covariance of the state with each earlier observation
    for t, r in enumerate(per_step(system.regime, n)):
        P = system.G[r] @ P @ system.G[r].T + system.W[r]
        links[:, :t] = system.G[r] @ links[:, :t]
        links[:, t] = P @ F[t]
        cov[t, : t + 1] += F[t] @ links[:, : t + 1]
    return cov + np.tril(cov, -1).T


def quadratic_variances(model: Any, y: Any, X: Any = None, *, iterate: bool = False) -> QuadraticEstimates:
    """Estimate a model's variances by Salter's minimum-variance unbiased quadratic forms.

    The method is dense: it takes O(n³) time, and at most ``bayes_dlm.limits.MAX_DENSE_LENGTH`` steps.

    Parameters
    ----------
    model : DLM
        With every parameter fixed. The variances that are not zero are estimated, and their ratios are the guess at
        which the estimates have least variance. Beside a prior on coefficients, their sizes are part of the guess.
    y : array_like
        The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
        index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
    X : DataFrame, dict or array_like, optional
        The regressors and weights, if any. Columns are matched by name (an array needs the model's order). Rows
        are matched by label if both y and X have labels, and otherwise by position.
    iterate : bool, default False
        Whether to feed the estimates back as the guess until they settle, which is at the maximum of the
        likelihood. It stops early if an estimate is not positive.

    Returns
    -------
    QuadraticEstimates
        The ``estimates`` and their ``std_errors`` by name, and their ``cov``.

    Raises
    ------
    ValueError
        If the series is too long, or the model has a `NormalStart`, a discount, a `Conjugate` or a fixed W.

    Warns
    -----
    DLMWarning
        If an estimate is negative, or the iteration does not settle.

    References
    ----------
    Salter (1996).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> guess = dlm.DLM(dlm.Level(variance=1), obs_variance=1)
    >>> dlm.classical.quadratic_variances(guess, nile, iterate=True).estimates.round(-1).to_dict()
    {'obs_variance': 15100.0, 'level_variance': 1470.0}
    """
    given = Problem.read(model, y, X)
    LinearNormal.of(given.solver, "quadratic_variances")
    given.fixed("quadratic_variances")
    known = complete(given.parameters, {})
    n = len(given.y)
    names = [f"{p.stem}_variance" for p in given.parameters if p.role is NOISE and known[p.name] > 0]
    numbers, remedy = (2 * len(names) + 4) * n * n, "Use model.mle, which is linear in the length."
    check_count("steps", n, "MAX_DENSE_LENGTH", numbers, remedy)
    check_memory("The dense matrices", numbers, remedy)
    given.check(estimating=True)

    def at(variances: Array) -> Problem:
        return given.replace(**dict(zip(names, map(float, variances), strict=True)))

    x = given.fixed("")
    silent = at(np.zeros(len(names))).packed.system(np.zeros(0))
    is_known = isinstance(model.start, NormalStart) or silent.W.any() or silent.V.any()
    if is_known or silent.inflate.size or given.layout.conjugate:
        raise ValueError(
            "quadratic_variances needs every variance to be a parameter: no NormalStart, discount, Conjugate, "
            "known_sigma or fixed W."
        )
    prior_part = _series_covariance(in_regimes(silent), n)
    systems = (in_regimes(at(unit).packed.system(x)) for unit in np.eye(len(names)))
    parts = [_series_covariance(system._replace(C0=system.C0 - silent.C0), n) for system in systems]
    guess = np.array([known[name] for name in names])
    gaps = 0 * given.y
    for iteration in range(1, 501):  # noqa: B007
        problem = at(guess)
        pull, origin = -problem.likelihood(x)[1], problem.likelihood(x, gaps)[1]  # the gradient in y is -Π y
        precision = np.array([origin - problem.likelihood(x, gaps + (np.arange(n) == t))[1] for t in range(n)])
        products = [precision @ part for part in parts]
        information = np.array([[np.sum(left * right.T) for right in products] for left in products])
        inverse, prior_share = np.linalg.inv(information), precision @ prior_part @ precision
        forms = np.array([pull @ part @ pull - np.sum(part * prior_share) for part in parts])
        estimates = inverse @ forms
        scale = guess @ forms / (guess @ information @ guess)
        if not iterate or (estimates <= 0).any() or np.allclose(estimates, guess, rtol=1e-9, atol=0):
            break
        guess = estimates
    else:
        warn("The quadratic estimates had not settled after 500 rounds. Use model.mle.")
    cov = 2 * scale**2 * inverse
    warn_if_negative(found := pd.Series(estimates, names))
    return QuadraticEstimates(
        found, pd.Series(np.sqrt(cov.diagonal()), names), pd.DataFrame(cov, names, names), iteration
    )
