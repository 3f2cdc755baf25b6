"""A fitted model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bayes_dlm._support.arguments import Seed
from bayes_dlm._support.streams import stream_of
from bayes_dlm.api.fit_base import BaseFit
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.settings import Settings, integer_seed
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.storage import files

if TYPE_CHECKING:
    pass


class Fit(BaseFit):
    """The posterior of a model's parameters, and through them of its states and forecasts.

    It comes from ``model.fit``, `Fit.from_pymc` or `Fit.load`. Wherever a method takes ``draws``, it uses about
    that many of the posterior's, evenly spaced. Wherever it takes a ``seed``, the default follows from the fit's
    own, so a call repeats.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
    >>> fit.idata.posterior["level_sigma"].shape
    (4, 1000)

    Attributes
    ----------
    model : DLM or DGLM
        The model that was fitted, with its free parameters still free.
    """

    @classmethod
    def from_pymc(cls, idata: Any, name: str, *, model: Any = None, seed: Seed = 0, series: Any = None) -> Any:
        """Make a fit from the draws of your own PyMC model.

        If that model has an exact DGLM, its draws are from Laplace's approximation. They are resampled here, by their
        weights under the true likelihood; see `correction`.

        Parameters
        ----------
        idata : arviz.InferenceData or xarray.DataTree
            The result of ``pm.sample``.
        name : str
            The name given to ``observe``; ``"y"`` for a model from ``to_pymc``.
        model : pymc.Model, optional
            The model that was sampled, which may come from ``pm.do``, ``pm.observe`` or a copy. By default, that of
            the open ``with`` block.
        seed : int or numpy.random.Generator, default 0
            The fit's own seed, for its draws of states, coefficients and forecasts. Each series has its own random
            numbers under one seed, so their draws can be added up.
        series : label, optional
            The column to take, if a `DLM` observed a frame.

        Returns
        -------
        Fit or JointFit
            The second is for an `MDLM`. Its parameters have their plain names, without the prefix ``name``. It cannot
            refit itself, so `lfo` and `try_priors` refuse.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> with dlm.DLM(dlm.Level()).to_pymc(nile):
        ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False, compute_convergence_checks=False)
        ...     fit = dlm.Fit.from_pymc(idata, "y")
        >>> fit.states().shape
        (1, 200, 100, 1)
        """
        from bayes_dlm.inference.adoption import adopt

        return fit_of(adopt(idata, name, model, integer_seed(seed), series), cls)

    @classmethod
    def load(cls, path: files.FilePath, *, g: Callable[..., Any] | None = None) -> Any:
        """Read a saved fit. No code from the file is run.

        Parameters
        ----------
        path : str or os.PathLike
            A file that `save` wrote.
        g : callable, optional
            The evolution function, if the model has a `NonLinear` component. A file holds no code, so it must be
            given again.

        Returns
        -------
        Fit or JointFit
            The fit as it was saved, with its model, data and draws. The second is for an `MDLM`.

        Raises
        ------
        ValueError
            If the file is damaged, holds something else, or has a newer format.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> fit.save("nile.nc")
        >>> dlm.Fit.load("nile.nc").model == model
        True
        """
        contents = files.read(path, "Fit", g)
        if (joint := files.joint_in(contents)) is not None:
            contents = contents._replace(problem=StackedProblem(joint))
        return fit_of(posterior_in(contents), cls)


class JointFit(BaseFit):
    """The posterior of a model of several series, from `MDLM.fit`, `Fit.from_pymc` or `Fit.load`.

    It has the methods of a `Fit`. Its arrays have the further dim ``series``, and a check of single series gives a dict
    with a report for each.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
    >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
    >>> model.fit(seats, draws=50, seed=1).forecast(3).draws.shape  # nothing is free, so no MCMC
    (200, 3, 2)

    Attributes
    ----------
    model : MDLM
        The model.
    """


def fit_of(posterior: Posterior, kind: type[Fit] = Fit) -> Any:
    """Return the fit of one series or of several."""
    return (kind if posterior.problem.view.series is None else JointFit)(posterior)


def posterior_in(contents: files.Contents) -> Posterior:
    """Undo ``contents_of``."""
    problem, extras, groups = contents
    # A file without a stream repeats the draws that it gave, unless other series of its model would share them.
    stream = extras.get("stream", stream_of(problem.y) if extras["own_model"] else None)
    return Posterior(problem, groups, Settings(**extras["settings"]), extras["own_model"], stream)
