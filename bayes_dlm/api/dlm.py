"""The models that users build."""

from collections.abc import Iterable
from typing import Any

from bayes_dlm.api.model import ModelOfOne
from bayes_dlm.classical.structure import Structure, structure_of
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.components.observation import Observation
from bayes_dlm.components.savable import Saves
from bayes_dlm.components.starts import DiffuseStart, Start
from bayes_dlm.families.transforms import Logit
from bayes_dlm.solvers.count_specification import CountSpecification
from bayes_dlm.solvers.normal_specification import NormalSpecification

_SHARED = ("start", "interventions", "discounting")


class DLM(ModelOfOne, NormalSpecification):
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
    obs_dof : float, Prior or "auto", optional
        Makes the observation noise Student-t with these degrees of freedom, so that outliers have little effect.
        ``obs_sigma`` is then its scale. ``"auto"`` gives it a Gamma(2, 0.1) prior above 2. A model with any
        Student-t noise has no `filter`, `loglik` or `mle`: use `fit`.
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
    transform : {"log", "sqrt", "logit"}, float or Logit, optional
        Models the Box–Cox transform (y^power - 1) / power in place of y: the power is 0 for ``"log"`` and 0.5 for
        ``"sqrt"``. For a series between two bounds, give a `Logit`; ``"logit"`` has the bounds 0 and 1. Forecasts,
        intervals, scores and plots are in the units of y. States, components, sigmas, the start and interventions are
        on the transformed scale.

    References
    ----------
    West and Harrison (1997), chapters 4 and 6.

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

    _saves = Saves(
        1, "obs_sigma", "obs_variance", *_SHARED, time_unit=3, weights=3, known_sigma=3, transform=4, obs_dof=4
    )
    _saved_as = "model"

    def __init__(
        self,
        components: Any,
        *,
        obs_sigma: Any = None,
        obs_variance: Any = None,
        obs_dof: Any = None,
        start: Start = DiffuseStart(),  # noqa: B008
        interventions: Iterable[Intervention] = (),
        discounting: str = "block",
        time_unit: Any = None,
        weights: str | None = None,
        known_sigma: str | None = None,
        transform: str | float | Logit | None = None,
    ) -> None:
        shared = components, Observation(obs_sigma, obs_variance, obs_dof), start, interventions, discounting
        super().__init__(*shared, time_unit=time_unit, weights=weights, known_sigma=known_sigma, transform=transform)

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


class DGLM(ModelOfOne, CountSpecification):
    """A dynamic generalised linear model for counts or proportions.

    By default it is updated by linear Bayes, as in West and Harrison. That filter keeps only the mean and covariance
    of the state, so its likelihood, and any posterior built on that, is an approximation. ``method="exact"`` gives the
    true posterior, but has no discounts and no `filter`.

    Parameters
    ----------
    components : component, or a sum or list of them
        The parts that add up to the linear predictor. Under linear Bayes, one that would take the default noise
        takes ``discount="auto"`` instead, unless it is stationary.
    family : {"poisson", "negative_binomial", "binomial"}, default "poisson"
        The distribution of an observation given the state. The negative binomial, for over-dispersed counts, is
        always exact.
    link : {"log", "logit", "identity"}, optional
        By default ``"log"`` for counts and ``"logit"`` for the binomial. Linear Bayes also takes ``"identity"``.
    method : {"linear_bayes", "exact"}, optional
        The conjugate filter; or Laplace's approximation, corrected by a particle filter. By default the first, but
        for the negative binomial.
    exposure : str, optional
        A column of X, such as a population, that multiplies the rate under the log link. A forecast needs it too.
    dispersion : float or Prior, optional
        For the negative binomial, whose variance is μ + (dispersion μ)². By default it has an Exponential(1) prior.
        The parameter's name is ``obs_dispersion``.
    trials : int, str or array_like, optional
        For the binomial, the number of trials: one number, the name of a column of X, or a number for each step.
    fractional : bool, default False
        Whether to accept counts that are not whole, such as a published proportion times its trials.
    start : NormalStart, DiffuseStart or ConsistentStart, optional
        The prior of the state, on the scale of the link. The exact method is flat by default. Linear Bayes takes only
        a `NormalStart`; its default is centred on the first count and scaled to the range of each regressor.
    interventions : sequence of Intervention, optional
        Changes to the evolution at given steps, from knowledge outside the series. By default there are none.
    discounting : {"block", "joint"}, default "block"
        Whether discounts inflate only each component's own covariance, or the covariances between components too.

    References
    ----------
    West, Harrison and Migon (1985).
    West and Harrison (1997), chapter 14.
    Vihola, Helske and Franks (2020).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DGLM(dlm.Level(discount=0.9), family="binomial", trials=20)
    >>> forecast = model.filter([3, 5, 4, 8, 9]).forecast(1)
    >>> round(forecast.mean.item())
    6
    >>> dlm.DGLM(dlm.Level(), family="negative_binomial").free_parameters
    ['obs_dispersion', 'level_sigma']
    """

    _saves = Saves(1, "family", "link", "trials", "fractional", *_SHARED, method=4, exposure=4, dispersion=4)
    _saved_as = "model"
    _marks = ("family",)

    def __init__(
        self,
        components: Any,
        family: str = "poisson",
        link: str | None = None,
        *,
        method: str | None = None,
        exposure: str | None = None,
        dispersion: Any = None,
        trials: Any = None,
        fractional: bool = False,
        start: Start | None = None,
        interventions: Iterable[Intervention] = (),
        discounting: str = "block",
    ) -> None:
        shared = components, family, link, trials, fractional, start, interventions, discounting
        super().__init__(*shared, method=method, exposure=exposure, dispersion=dispersion)
