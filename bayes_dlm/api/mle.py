"""The maximum likelihood estimate, as users hold it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn, warn_of
from bayes_dlm.api.filtered import filter_from_the_start
from bayes_dlm.api.presentation import Shown, periods_in_words
from bayes_dlm.api.reports import Diagnostics, Profile
from bayes_dlm.checks import residuals
from bayes_dlm.classical import mle
from bayes_dlm.components.parameters import DISPERSION, LOADING, NOISE, SHARE, complete
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.abilities import Approximate
from bayes_dlm.solvers.coding import coding_trouble
from bayes_dlm.solvers.coordinates import Coordinates
from bayes_dlm.solvers.events import rescaled_variance
from bayes_dlm.solvers.flat_start import correction
from bayes_dlm.solvers.problem import Problem


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test, from `MLE.likelihood_ratio`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> full, restricted = dlm.DLM(dlm.Level()).mle(nile), dlm.DLM(dlm.Level(sigma=0)).mle(nile)
    >>> statistic, dof, p_value = full.likelihood_ratio(restricted)
    >>> round(statistic, 1), dof
    (36.5, 1)

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    dof : int
        The number of restrictions.
    p_value : float
        From the chi-square distribution; halved if the one restriction lies on the boundary.
    """

    statistic: float
    dof: int
    p_value: float


class MLE(Shown):
    """The maximum of the likelihood, from ``model.mle``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> best = dlm.DLM(dlm.Level()).mle(nile)
    >>> round(best.loglik, 2), best.nobs
    (-632.55, 99)
    >>> round(best.model.filter(nile).forecast(1).mean.item())
    798

    Attributes
    ----------
    params, std_errors : dict
        The estimates and their standard errors by name, with each noise on both scales. The errors come from the
        observed information, and are NaN on the boundary. For several series there is an entry for each, as in
        ``obs_sigma[front]``, and for each pair, as in ``obs_corr[front, rear]``.
    boundary : list of str
        The parameters at an end of their range. A noise there is exactly zero, and a correlation ±1.
    loglik, aic, bic : float
        From the one-step densities at the estimate; the penalties count the free parameters. They can be compared
        only between models that differ in their variances or discounts alone. For any others, give the estimates to
        `compare`. For an exact DGLM they come from Laplace's approximation, which is what was maximised.
    nobs : int
        The number of observations scored.
    converged : bool
        Whether the search reached a maximum.
    model : DLM, DGLM or MDLM
        The model with every parameter fixed at its estimate.
    """

    def __init__(self, problem: Problem, starts: int) -> None:
        best = mle.maximise(problem, starts)
        self._x, values, self.params, self.std_errors, self.loglik, self.boundary, self.converged, second_mode = best
        self.model: Any = problem.view.model.replace(**values)
        self._problem = problem
        self._run = problem.run(self._x)
        self.nobs = int(self._run.scored.sum())
        self.aic, self.bic = (cost * self._size - 2 * self.loglik for cost in (2, float(np.log(self.nobs))))
        if not self.converged:
            warn("The search for the maximum did not converge. Try more starts, or fewer free parameters.")
        view = problem.view
        exact = [k for k in range(view.width) if self.params.get(view.name_of("obs_variance", k)) == 0]
        if exact and not view.layout.stationary.any():
            whose = "" if view.series is None else f" of {listing(view.series[exact])}"
            warn(
                f"The observation variance{whose} is estimated at exactly zero, so the fit degenerates to the data: "
                "the smoothed signal is y itself. Peg a variance with Ratio, or use fit, which averages over V. Its "
                "default prior allows V near zero; a Gamma or LogNormal prior on obs_sigma does not."
            )
        warn_of(second_mode, coding_trouble(problem, self._x, self._run), *problem.solver.faults("estimates", self._x))
        warn_of(rescaled_variance(problem.spec, problem.layout, problem.data, self._run.scale[:-1]))

    @property
    def _size(self) -> int:
        """The number of free parameters, with each entry of a vector counted."""
        return len(Coordinates(self._problem.free))

    @property
    def _is_laplace(self) -> bool:
        return isinstance(self._problem.solver, Approximate)

    def likelihood_ratio(self, restricted: "MLE") -> LikelihoodRatio:
        """Test a special case of this model against it.

        If the one restriction is a variance or a dispersion of zero or a discount of one, which lie on the boundary,
        the p-value is half the chi-square's. With more such restrictions it errs on the high side. An exact Poisson
        model is the negative binomial with a dispersion of zero.

        Parameters
        ----------
        restricted : MLE
            The estimate of the same components on the same data, with some parameters fixed.

        Returns
        -------
        LikelihoodRatio
            The named tuple of ``statistic``, ``dof`` and ``p_value``.

        Raises
        ------
        ValueError
            If the data or the numbers of diffuse states differ, or ``restricted`` does not have fewer free
            parameters.

        References
        ----------
        Self and Liang (1987).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> constant = dlm.DLM(dlm.Level(sigma=0)).mle(nile)
        >>> dlm.DLM(dlm.Level()).mle(nile).likelihood_ratio(constant).p_value < 0.001
        True
        """
        mine = self._problem
        theirs = restricted._problem
        links = {problem.layout.arguments.get("link") for problem in (mine, theirs)}
        if (self._is_laplace or restricted._is_laplace) and (
            self._is_laplace != restricted._is_laplace or len(links) > 1
        ):
            raise ValueError("Only an exact DGLM with the same link can be a special case of an exact DGLM.")
        is_same = np.array_equal(mine.y, theirs.y, equal_nan=True)
        if mine.view.series is not None:  # whose y has lost its units
            is_same &= np.array_equal(mine.measured, theirs.measured, equal_nan=True)
        if not is_same or self.nobs != restricted.nobs:
            raise ValueError(
                "The two estimates have different data or different numbers of flat states, so their likelihoods "
                "cannot be compared. For models of the same data, use compare."
            )
        if (dof := self._size - restricted._size) < 1:
            raise ValueError(
                "The restricted model must have fewer free parameters. Call full.likelihood_ratio(restricted)."
            )
        if self._is_laplace:
            gain = self.loglik - restricted.loglik
        else:
            gain = np.nansum(self._run.terms) - np.nansum(restricted._run.terms)  # any Jacobian cancels
        gain += correction(mine, self._x) - correction(theirs, restricted._x)
        statistic = max(2 * float(gain), 0.0)
        held = complete(theirs.view.layout.parameters, {})
        if not any(p.role is DISPERSION for p in theirs.parameters):
            held["obs_dispersion"] = 0.0
        edge = any(
            held.get(p.name) == (1 if p.slot == "discount" else 0)
            for p in mine.free
            if p.role is NOISE or p.role is DISPERSION or p.slot == "discount"
        )
        halved = dof == 1 and edge and statistic > 1e-6
        return LikelihoodRatio(statistic, dof, float(special.chdtrc(dof, statistic)) / (1 + halved))

    def profile(self, **grid: Any) -> Profile:
        """Return the log-likelihood over a grid of values, maximised over the other free parameters.

        Parameters
        ----------
        **grid
            A list of values for each parameter named, such as ``level_discount=[0.8, 0.9, 1]``. Every combination
            is tried.

        Returns
        -------
        Profile
            Its ``table`` has a row for each point of the grid, with ``loglik`` and the estimates of the other free
            parameters. Its ``best`` is the highest point.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> profile = dlm.DLM(dlm.Level()).mle(nile).profile(level_sigma=[10, 40, 80])
        >>> profile.table["loglik"].round(1).tolist()
        [-637.5, -632.6, -634.7]
        """
        return Profile(*mle.profile(self._problem, grid))

    def diagnostics(self, lags: int | None = None, *, h: int | None = None, threshold: float = 3.0) -> Any:
        """Test the one-step errors at the estimate, and look for outliers and breaks.

        The tests are those of `Filtered.diagnostics`. Those of autocorrelation lose a degree of freedom for each
        free parameter but the overall scale; with several series, correlations and loadings do not count.

        An exact DGLM has no one-step errors. As for its fit, the tests are of the randomised quantile residuals
        given a draw of the signal, and lose no degrees of freedom.

        Parameters
        ----------
        lags : int, optional
            The number of lags in the autocorrelation tests. By default, the square root of the number of errors.
        h : int, optional
            The number of errors at each end whose variances the test H(h) compares. By default, a third of them.
        threshold : float, default 3
            The absolute size above which an auxiliary residual counts as an outlier or a break.

        Returns
        -------
        Diagnostics or dict
            Its ``table`` has a row for each test, with the ``statistic``, ``dof`` and ``p_value``. It also has a
            ``verdict``, and the dates of possible ``outliers`` and ``breaks``.
            For an `MDLM`, a dict of those by series.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> table = dlm.DLM(dlm.Level()).mle(nile).diagnostics(lags=9).table
        >>> table.loc["ljung_box"].round(2).to_dict()
        {'statistic': 8.84, 'dof': 8.0, 'p_value': 0.36}
        """
        problem, view = self._problem, self._problem.view
        free = [p for p in problem.free if p.role is not SHARE and p.role is not LOADING]
        has_scale = any(p.role is NOISE for p in free) and not self._run.learns and problem.family.has_scale
        fitted = 0 if self._is_laplace else len(free) - has_scale
        if view.series is None and not self._is_laplace:
            filtered = filter_from_the_start(problem.under(self.model))
            return filtered.diagnostics(lags, fitted=fitted, h=h, threshold=threshold)
        found = residuals.examine(problem, [(self._x, problem.y)], lags, fitted, h)
        return view.each([Diagnostics(view.layout, findings, threshold) for findings in found])

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        closing = (
            f"Log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, from {self.nobs} observations. "
            f"The series has {steps_in_words(self._problem.view.steps.timeline)}."
            f"{periods_in_words(self._problem.view, self.params)} To rank models with other components, use compare."
        )
        return (
            "Maximum likelihood" + ", by Laplace's approximation" * self._is_laplace,
            table,
            closing + (f" On the boundary: {listing(self.boundary)}." if self.boundary else ""),
        )


def estimate_of(best: MLE) -> tuple[Problem, Array]:
    """Return the problem that was estimated, and its x at the maximum."""
    return best._problem, best._x
