"""The models that users build."""

from collections.abc import Iterable
from typing import Any

from bayes_dlm.api.model import Model
from bayes_dlm.classical.structure import Structure, structure_of
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.components.observation import Observation
from bayes_dlm.components.starts import DiffuseStart, NormalStart, Start
from bayes_dlm.solvers.gaussian.specification import NormalSpecification
from bayes_dlm.solvers.linear_bayes.specification import CountSpecification


class DLM(Model, NormalSpecification):
    """A normal dynamic linear model: y_t = F_t'θ_t + v_t, θ_t = G θ_(t-1) + w_t.

    A model is immutable and holds no data. `fit` and `mle` estimate its free parameters. `filter`, `smooth`,
    `loglik`, `sample_states` and `simulate` need them all fixed.

    Parameters
    ----------
    components : component, or a sum or list of them
        The parts that add up to the signal, such as ``Trend() + Seasonal(12)``.
    obs_sigma, obs_variance : float, Prior or Ratio, optional
        The observation noise, as a standard deviation or as a variance; give at most one. A number fixes it. By
        default ``obs_sigma`` has a half-normal prior scaled to the data. ``obs_variance`` may also be a
        `Conjugate`, which learns V in closed form.
    start : DiffuseStart, NormalStart or ConsistentStart, default DiffuseStart()
        What is known of the state before the first observation.
    interventions : sequence of Intervention, optional
        Changes to the evolution at given steps, from knowledge outside the series. By default there are none.
    discounting : {"block", "joint"}, default "block"
        Whether discounts inflate only each component's own covariance, or the covariances between components too.
    time_unit : float or duration, optional
        Makes time continuous, so that observations may come at any times, and several at one. It is a number for an
        index of numbers, and a duration such as ``"1D"`` for dates. Variances, periods, dampings and discounts are
        then for one unit of time. `Seasonal`, `ARMA`, `ARTrend` and `Custom` count steps, and refuse it.
    weights, known_sigma : str, optional
        Columns of X that give each observation its own variance: V / weight + known_sigma². A weight is positive,
        such as the size of a sample. A forecast needs them too.

    References
    ----------
    West, M. and Harrison, J. (1997). *Bayesian Forecasting and Dynamic Models*, 2nd ed. Springer. Chapters 4 and 6.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level() + dlm.Seasonal(4))
    >>> model.free_parameters
    ['obs_sigma', 'level_sigma', 'seasonal_sigma']
    >>> fixed = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> round(fixed.loglik(dlm.datasets.load("nile")), 2)
    -632.55
    """

    def __init__(
        self,
        components: Any,
        *,
        obs_sigma: Any = None,
        obs_variance: Any = None,
        start: Start = DiffuseStart(),  # noqa: B008
        interventions: Iterable[Intervention] = (),
        discounting: str = "block",
        time_unit: Any = None,
        weights: str | None = None,
        known_sigma: str | None = None,
    ) -> None:
        shared = components, Observation(obs_sigma, obs_variance), start, interventions, discounting
        super().__init__(*shared, time_unit=time_unit, weights=weights, known_sigma=known_sigma)

    def structure(self) -> Structure:
        """Return the matrices of a constant model, with its steady state, ARIMA form and equivalents.

        Returns
        -------
        Structure
            F, G, V and W. Interventions are left out.

        Raises
        ------
        ValueError
            If a parameter is free, or the matrices vary over time, as with a `Regression`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> form = dlm.DLM(dlm.Level(variance=1), obs_variance=2).structure()
        >>> form.G.tolist(), form.observable
        ([[1.0]], True)
        """
        return structure_of(self, "structure")


class DGLM(Model, CountSpecification):
    """A dynamic generalised linear model for counts or proportions, updated by linear Bayes.

    The filter keeps only the mean and covariance of the state, so its likelihood, and any posterior built
    on that, is an approximation.

    Parameters
    ----------
    components : component, or a sum or list of them
        The parts that add up to the linear predictor. One that would take the default noise takes
        ``discount="auto"`` instead, unless it is stationary. Add ``ARMA(0)`` for over-dispersion.
    family : {"poisson", "binomial"}, default "poisson"
        The distribution of an observation given the state.
    link : {"log", "logit", "identity"}, optional
        By default ``"log"`` for the Poisson and ``"logit"`` for the binomial. Either may take ``"identity"``.
    trials : int, str or array_like, optional
        For the binomial, the number of trials: one number, the name of a column of X, or a number for each step.
    fractional : bool, default False
        Whether to accept counts that are not whole, such as a published proportion times its trials.
    start : NormalStart, optional
        The prior of the state, on the scale of the link. The default is weakly informative: it is centred on the
        first count and scaled to the range of each regressor.
    interventions : sequence of Intervention, optional
        Changes to the evolution at given steps, from knowledge outside the series. By default there are none.
    discounting : {"block", "joint"}, default "block"
        Whether discounts inflate only each component's own covariance, or the covariances between components too.

    References
    ----------
    West, M., Harrison, P. J. and Migon, H. S. (1985). Dynamic generalized linear models and Bayesian forecasting.
    *Journal of the American Statistical Association* 80, 73–83.

    West, M. and Harrison, J. (1997). *Bayesian Forecasting and Dynamic Models*, 2nd ed. Springer. Chapter 14.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DGLM(dlm.Level(discount=0.9), family="binomial", trials=20)
    >>> forecast = model.filter([3, 5, 4, 8, 9]).forecast(1)
    >>> round(forecast.mean.item())
    6
    """

    def __init__(
        self,
        components: Any,
        family: str = "poisson",
        link: str | None = None,
        *,
        trials: Any = None,
        fractional: bool = False,
        start: NormalStart | None = None,
        interventions: Iterable[Intervention] = (),
        discounting: str = "block",
    ) -> None:
        super().__init__(components, family, link, trials, fractional, start, interventions, discounting)
