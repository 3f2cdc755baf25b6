"""The maximum likelihood estimate, as users hold it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn, warn_of
from bayes_dlm.api.filtered import filter_from_the_start
from bayes_dlm.api.presentation import Shown, periods_in_words
from bayes_dlm.api.reports import Diagnostics, Profile
from bayes_dlm.classical import mle
from bayes_dlm.components.parameters import NOISE, complete
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.coding import coding_trouble
from bayes_dlm.solvers.events import rescaled_variance
from bayes_dlm.solvers.flat_start import correction
from bayes_dlm.solvers.problem import Problem

if TYPE_CHECKING:
    pass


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
        observed information, and are NaN on the boundary.
    boundary : list of str
        The parameters at an end of their range. A noise there is exactly zero.
    loglik, aic, bic : float
        From the one-step densities at the estimate; the penalties count the free parameters. They can be compared
        only between models that differ in their variances or discounts alone. For any others, give the estimates to
        `compare`.
    nobs : int
        The number of observations scored.
    converged : bool
        Whether the search reached a maximum.
    model : DLM or DGLM
        The model with every parameter fixed at its estimate.
    """

    def __init__(self, problem: Problem, starts: int) -> None:
        best = mle.maximise(problem, starts)
        values, self.params, self.std_errors, self.loglik, self.boundary, self.converged, second_mode = best
        self.model: Any = problem.spec.replace(**values)
        self._problem = problem
        self._x = problem.unknowns(values)
        self._run = problem.run(self._x)
        self.nobs = int(self._run.scored.sum())
        self.aic, self.bic = (cost * len(values) - 2 * self.loglik for cost in (2, float(np.log(self.nobs))))
        if not self.converged:
            warn("The search for the maximum did not converge. Try more starts, or fewer free parameters.")
        if self.params.get("obs_variance") == 0 and not problem.layout.stationary.any():
            warn(
                "The observation variance is estimated at exactly zero, so the fit degenerates to the data: the "
                "smoothed signal is y itself. Peg a variance with Ratio, or use fit, which averages over V. Its "
                "default prior allows V near zero; a Gamma or LogNormal prior on obs_sigma does not."
            )
        warn_of(second_mode, coding_trouble(problem, self._x, self._run), *problem.solver.faults("estimates", self._x))
        warn_of(rescaled_variance(problem.spec, problem.layout, problem.data, self._run.scale[:-1]))

    def likelihood_ratio(self, restricted: "MLE") -> LikelihoodRatio:
        """Test a special case of this model against it.

        If the one restriction is a variance of zero or a discount of one, which lie on the boundary, the
        p-value is half the chi-square's. With more such restrictions it errs on the high side.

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
        if not np.array_equal(mine.y, theirs.y, equal_nan=True) or self.nobs != restricted.nobs:
            raise ValueError(
                "The two estimates have different data or different numbers of flat states, so their likelihoods "
                "cannot be compared. For models of one series, use compare."
            )
        if (dof := len(mine.free) - len(theirs.free)) < 1:
            raise ValueError(
                "The restricted model must have fewer free parameters. Call full.likelihood_ratio(restricted)."
            )
        gain = np.nansum(self._run.terms) - np.nansum(restricted._run.terms)  # any Jacobian cancels
        gain += correction(mine, self._x) - correction(theirs, restricted._x)
        statistic = max(2 * float(gain), 0.0)
        held = complete(theirs.parameters, {})
        edge = any(
            held.get(p.name) == (0 if p.role is NOISE else 1)
            for p in mine.free
            if p.role is NOISE or p.slot == "discount"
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
        return Profile(mle.profile(self._problem, grid))

    def diagnostics(self, lags: int | None = None, *, h: int | None = None, threshold: float = 3.0) -> Diagnostics:
        """Test the one-step errors at the estimate, and look for outliers and breaks.

        The tests are those of `Filtered.diagnostics`. Those of autocorrelation lose a degree of freedom for each
        free parameter but the overall scale.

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
        Diagnostics
            Its ``table`` has a row for each test, with the ``statistic``, ``dof`` and ``p_value``. It also has a
            ``verdict``, and the dates of possible ``outliers`` and ``breaks``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> table = dlm.DLM(dlm.Level()).mle(nile).diagnostics(lags=9).table
        >>> table.loc["ljung_box"].round(2).to_dict()
        {'statistic': 8.84, 'dof': 8.0, 'p_value': 0.36}
        """
        free = self._problem.free
        has_scale = any(p.role is NOISE for p in free) and not self._run.learns and self._problem.family.has_scale
        filtered = filter_from_the_start(self._problem.under(self.model))
        return filtered.diagnostics(lags, fitted=len(free) - has_scale, h=h, threshold=threshold)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        table = pd.DataFrame({"estimate": self.params, "std_error": self.std_errors})
        closing = (
            f"Log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, from {self.nobs} observations. "
            f"The series has {steps_in_words(self._problem.data.timeline)}."
            f"{periods_in_words(self._problem.view, self.params)} To rank models with other components, use compare."
        )
        return (
            "Maximum likelihood",
            table,
            closing + (f" On the boundary: {listing(self.boundary)}." if self.boundary else ""),
        )


def estimate_of(best: MLE) -> tuple[Problem, Array]:
    """Return the problem that was estimated, and its x at the maximum."""
    return best._problem, best._x
