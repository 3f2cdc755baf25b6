"""The model of several series that users build."""

from typing import Any

import numpy as np

from bayes_dlm.api.dlm import DLM
from bayes_dlm.api.fixed_model import join_to_steps
from bayes_dlm.api.joint_filtered import JointFiltered, JointSmoothed, analysis_of
from bayes_dlm.api.model import Model
from bayes_dlm.components.component import Components
from bayes_dlm.components.specification import Specification
from bayes_dlm.components.starts import DiffuseStart, Start
from bayes_dlm.families.transforms import Logit
from bayes_dlm.inference import posterior
from bayes_dlm.joint.frame import Frame, naming
from bayes_dlm.joint.loadings import Loadings
from bayes_dlm.joint.problem import StackedProblem, refuse_trials
from bayes_dlm.joint.specification import DEFAULT_LKJ, JointSpecification, as_shared, parts_of, series_of, template_of
from bayes_dlm.joint.view import Joint
from bayes_dlm.solvers.problem import Problem


class MDLM(Model, JointSpecification):
    """A normal dynamic linear model of several series, whose shocks are correlated or whose states are shared.

    A noise of the series' own takes a covariance matrix as its ``variance``, or a number or a vector for independent
    series. By default, or with a prior, each series has its own sigma and their correlations are learnt.

    Parameters
    ----------
    components : Component or sum of components, optional
        Each series gets a copy. Any parameter but a noise is common to the copies.
    shared : Component or sum of components, optional
        Components that are common to all the series. A default name gains the prefix ``shared_``.
    loadings : number, "auto", Prior or array_like, default 1
        What the shared components are multiplied by in each series. ``"auto"`` or a prior fixes the first series' at
        1 and learns the rest. Or give one for each series, in order or by name, with None for those to learn; or a
        table of those, with a column for each shared component.
    obs_sigma, obs_variance : optional
        The observation noise; give at most one. ``obs_variance=Conjugate(n0, s0)``, with discounts on the components,
        gives West and Harrison's matrix-normal model.
    start : DiffuseStart or NormalStart, default DiffuseStart()
        A normal start is over the states of one series and the shared ones, in the order of ``states``.
    lkj : float, default 2
        The η of the LKJ prior on each correlation matrix that is learnt. 1 is uniform, and inf leaves none.
    transform : {"log", "sqrt", "logit"}, float or Logit, optional
        The scale on which every series is modelled, as in a `DLM`. Forecasts and scores are in the units of y.

    References
    ----------
    West and Harrison (1997), chapter 16.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.MDLM(dlm.Level() + dlm.Seasonal(12, sigma=0)).free_parameters
    ['obs_sigma', 'level_sigma']
    >>> dlm.MDLM(shared=dlm.Level(), loadings="auto").free_parameters
    ['obs_sigma', 'shared_level_sigma', 'shared_level_loading']
    """

    def __init__(
        self,
        components: Any = None,
        *,
        shared: Any = None,
        loadings: Any = 1,
        obs_sigma: Any = None,
        obs_variance: Any = None,
        start: Start = DiffuseStart(),  # noqa: B008
        lkj: float = DEFAULT_LKJ,
        transform: str | float | Logit | None = None,
    ) -> None:
        own = [] if components is None else list(Components(components))
        one = DLM(
            [*own, *as_shared(shared)], obs_sigma=obs_sigma, obs_variance=obs_variance, start=start, transform=transform
        )
        super().__init__(one, len(own), Loadings.of(loadings), lkj)

    def _one_series(self) -> Specification:
        return parts_of(self)[0]

    def _stacked(self, joint: Joint, trials: Any) -> Problem:
        refuse_trials(trials)
        if joint.layout.conjugate:
            raise ValueError(
                "Under a Conjugate an MDLM has a closed form, and draws no states or parameters. Fix its discounts "
                "and use filter. Use smooth for the states, or a DLM for the paths of one series."
            )
        return StackedProblem(joint)

    def _join(self, y: Any, X: Any, trials: Any, transformed: bool = True) -> Problem:
        return self._stacked(Joint.read(self if transformed else self.replace(transform=None), y, X), trials)

    def _join_to_steps(self, steps: Any, X: Any, trials: Any, series: Any = None) -> Problem:
        template, names = join_to_steps(template_of(self._one_series()), steps, X, trials), series_of(self, series)
        frame = Frame(template.data, np.full((template.length, len(names)), np.nan), names)
        return self._stacked(Joint(self, template, frame).blank(template), trials)

    def observe(self, name: str, y: Any, X: Any = None) -> Any:
        """Add the series to the open PyMC model as one observed variable, with the states integrated out.

        A ``variance`` may then be a PyTensor matrix, and a ``sigma`` or the ``loadings`` a vector.

        Parameters
        ----------
        name : str
            The variable's name. Parameters that have priors become variables too, as ``<name>_<parameter>``.
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.

        Returns
        -------
        pytensor.tensor.TensorVariable
            The observed variable, (time, series). After sampling, give its name to `Fit.from_pymc`.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_dlm as dlm
        >>> with pm.Model() as own:
        ...     model = dlm.MDLM(shared=dlm.Level(sigma=pm.Gamma("step", 2, 30)))
        ...     both = model.observe("both", dlm.datasets.load("temperatures"))
        >>> [variable.name for variable in own.free_RVs]
        ['step', 'both_obs_sigma', 'both_obs_partial']
        """
        from bayes_dlm.inference import graph, graph_of_frames

        graph.open_model()
        problem: Any = self._join(y, X, None)
        posterior.check_estimable(problem)
        return graph_of_frames.observe_joint(problem, name, f"{name}_")

    def loglik(self, y: Any, X: Any = None) -> float:
        """Return the log-likelihood of a model with every parameter fixed.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.

        Returns
        -------
        float
            The log density of the observations, given the first ones that determine a flat start.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.loglik(seats) > model.replace(obs_variance=[9000, 3000]).loglik(seats)
        True
        """
        analysis = analysis_of(joint := Joint.read(self, y, X))
        for number, name in enumerate(joint.series if joint.transform.curve else ()):
            with naming(name):
                joint.transform.check_densities("loglik", joint.frame.values[:, number], joint.steps)
        analysis.check("loglik", estimating=True)
        return analysis.loglik

    def filter(self, y: Any, X: Any = None) -> JointFiltered:
        """Run the Kalman filter, or under a `Conjugate` the matrix-normal one, with every parameter fixed.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.

        Returns
        -------
        JointFiltered
            The one-step forecasts and the states. It can ``update`` and ``forecast``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(discount=0.9), obs_variance=dlm.Conjugate(1, [9000, 3000]))
        >>> model.filter(seats).obs_variance.shape
        (2, 2)
        """
        return JointFiltered(analysis_of(Joint.read(self, y, X)))

    def smooth(self, y: Any, X: Any = None) -> JointSmoothed:
        """Return the states given all the data, with every parameter fixed.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.

        Returns
        -------
        JointSmoothed
            The means and variances of the states and of each series' signal.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.smooth(seats).mean.dims
        ('time', 'series', 'state')
        """
        return JointSmoothed(analysis_of(Joint.read(self, y, X)))
