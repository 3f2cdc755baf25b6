"""The model of several series that users build."""

from typing import Any

import xarray as xr

from bayes_dlm._support.arguments import Seed, choice, whole
from bayes_dlm._support.messages import warn_of
from bayes_dlm._support.streams import generator
from bayes_dlm.api.dlm import DLM
from bayes_dlm.api.joint_filtered import JointFiltered, JointSmoothed, analysis_of
from bayes_dlm.api.joint_fit import JointFit
from bayes_dlm.api.presentation import by_series
from bayes_dlm.components.component import Components
from bayes_dlm.components.starts import DiffuseStart, Start
from bayes_dlm.inference import posterior
from bayes_dlm.inference.settings import Settings, integer_seed
from bayes_dlm.joint.loadings import Loadings
from bayes_dlm.joint.specification import DEFAULT_LKJ, JointSpecification, as_shared
from bayes_dlm.joint.stacking import Joint


class MDLM(JointSpecification):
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
    ) -> None:
        own = [] if components is None else list(Components(components))
        one = DLM([*own, *as_shared(shared)], obs_sigma=obs_sigma, obs_variance=obs_variance, start=start)
        super().__init__(one, len(own), Loadings.of(loadings), lkj)

    def _join_to_sample(self, action: str, y: Any, X: Any) -> Joint:
        joint = Joint.read(self, y, X)
        if joint.template.layout.conjugate:
            raise ValueError(
                f"Under a Conjugate an MDLM has a closed form, and no {action}. Fix its discounts and use filter."
            )
        return joint

    def priors(self, y: Any, X: Any = None) -> dict[str, Any]:
        """Return the prior of each free parameter, with the defaults worked out for these data.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.

        Returns
        -------
        dict
            From each name to its `Prior`. Those ending in ``_partial`` make up the LKJ priors: they are partial
            correlations, moved to (0, 1).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> list(dlm.MDLM(shared=dlm.Level()).priors(dlm.datasets.load("temperatures")))
        ['obs_sigma', 'obs_partial', 'shared_level_sigma']
        """
        return self._join_to_sample("priors to sample", y, X).problem.priors()

    def fit(
        self,
        y: Any,
        X: Any = None,
        *,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progressbar: bool = True,
        target_accept: float = 0.95,
        sampler: str = "nutpie",
        cores: int | None = None,
        **options: Any,
    ) -> JointFit:
        """Sample the posterior of the free parameters by NUTS, with the states integrated out.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.
        draws, tune : int, default 1000
            The draws to keep in each chain, and those to adapt with first.
        chains : int, default 4
            The number of chains.
        seed : int or numpy.random.Generator, optional
            Makes the fit repeatable, with the states and forecasts later drawn from it.
        progressbar : bool, default True
            Whether to show progress.
        target_accept : float, default 0.95
            The acceptance rate that NUTS aims for.
        sampler : {"nutpie", "pymc"}, default "nutpie"
            Whose NUTS to use.
        cores : int, optional
            The most chains to run at once.
        **options
            Further arguments for the sampler.

        Returns
        -------
        JointFit
            The posterior, with its states and forecasts.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> y = dlm.datasets.load("temperatures")
        >>> fit = dlm.MDLM(shared=dlm.Level()).fit(y, draws=4000, seed=1, progressbar=False)
        >>> fit.summary().index.tolist()
        ['obs_sigma[hl]', 'obs_sigma[folland]', 'obs_corr[hl, folland]', 'shared_level_sigma']
        """
        sampler = choice("sampler for an MDLM:", sampler, ("nutpie", "pymc"))
        settings = Settings(
            integer_seed(seed), draws, tune, chains, target_accept, sampler, cores, bool(progressbar), options
        )
        joint = self._join_to_sample("fit", y, X)
        found = posterior.sample(joint.problem, settings)
        warn_of(found.trouble(), *joint.problem.solver.faults("pass", run=joint.problem.run(found.centre())))
        return JointFit(joint, found)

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
        joint = self._join_to_sample("observe", y, X)
        posterior.check_estimable(joint.problem)
        return graph_of_frames.observe_joint(joint, name)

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
        analysis = analysis_of(Joint.read(self, y, X))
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

    def sample_states(
        self, y: Any, X: Any = None, *, draws: int = 1000, seed: Seed = None, method: str = "ffbs"
    ) -> xr.DataArray:
        """Draw joint paths of the states given the data, with every parameter fixed.

        Parameters
        ----------
        y : DataFrame or array_like
            A column for each series, at regular steps. NaN marks a missing value.
        X : DataFrame, dict or array_like, optional
            The regressors, if any. They are common to the series.
        draws : int, default 1000
            The number of paths.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. By default they differ at each call.
        method : {"ffbs", "mean_correction"}, default "ffbs"
            How the paths are drawn; both are exact.

        Returns
        -------
        xarray.DataArray
            With dims (draw, time, series, state). A shared state repeats in each series.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.sample_states(seats, draws=10, seed=1).shape
        (10, 192, 2, 1)
        """
        analysis = analysis_of(Joint.read(self, y, X))
        analysis.check("sample_states")
        paths = analysis.sample_states(whole("draws", draws), generator(seed, analysis.joint.stream), method)
        return by_series(analysis.joint, paths, "draw", "time", "series", "state")
