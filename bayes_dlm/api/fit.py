"""A fitted model."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, choice, probability
from bayes_dlm._support.streams import stream_of
from bayes_dlm.api.fit_checks import FitChecks
from bayes_dlm.api.fit_forecasts import FitForecasts
from bayes_dlm.api.fit_states import FitStates
from bayes_dlm.api.joint_fit import JointFit
from bayes_dlm.api.presentation import Shown, labelled, periods_in_words, plots, sampling_in_words
from bayes_dlm.components.parameters import PERIOD
from bayes_dlm.components.priors import Prior
from bayes_dlm.inference.compat import to_idata
from bayes_dlm.inference.correction import MEASURES
from bayes_dlm.inference.posterior import Posterior, warn_of_trouble
from bayes_dlm.inference.revising import updated
from bayes_dlm.inference.settings import Settings, integer_seed
from bayes_dlm.inference.summaries import summarise_parameters
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitStates, FitForecasts, FitChecks, Shown):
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

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._problem = posterior.problem
        self.model: Any = posterior.problem.spec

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

        posterior, joint = adopt(idata, name, model, integer_seed(seed), series)
        return cls(posterior) if joint is None else JointFit(joint, posterior)

    @cached_property
    def idata(self) -> Any:
        """The draws, in the container that the installed ArviZ takes. Each noise is there on both scales."""
        return to_idata(self._posterior.groups)

    @property
    def correction(self) -> pd.Series | None:
        """How well Laplace's approximation was corrected, for an exact DGLM; otherwise None.

        It has the number of ``particles``; ``loglik_sd``, the sd of their estimate of the log-likelihood, which should
        be under 1; and the ``effective_share`` and ``pareto_k`` of the importance weights. `fit` warns if poor.
        """
        attrs = self._posterior.groups.get("sample_stats", xr.Dataset()).attrs
        return pd.Series({name: attrs[name] for name in MEASURES}, dtype=float) if "particles" in attrs else None

    def summary(self, scale: str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """Summarise the parameters and the static coefficients, with R-hat and effective sample sizes as in ArviZ.

        Parameters
        ----------
        scale : {"sigma", "variance"}, optional
            The scale on which to show each noise. By default, the one that its prior is on.
        prob : float, default 0.9
            The probability of the equal-tailed interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter that is not fixed, and each static coefficient. The columns are ``mean``,
            ``sd``, ``eti90_lb`` and ``eti90_ub`` (named after ``prob``), ``ess_bulk``, ``ess_tail``, ``r_hat``,
            ``mcse_mean`` and ``mcse_sd``.

        References
        ----------
        Vehtari and others (2021).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> table = fit.summary("variance", prob=0.8)
        >>> list(table.index), list(table.columns[:4])
        (['obs_variance', 'level_variance'], ['mean', 'sd', 'eti80_lb', 'eti80_ub'])
        """
        names = self._posterior.reported(scale and choice("scale", scale, ("sigma", "variance")))
        return summarise_parameters({name: self._posterior[name] for name in names}, probability("prob", prob))

    def log_likelihood(self) -> xr.DataArray:
        """Return the one-step log densities at each draw.

        They sum to the log-likelihood. They are not leave-one-out terms: for those, use `loo`.

        Returns
        -------
        xarray.DataArray
            With dims (chain, draw, time); zero where y is missing or its forecast is improper.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> round(fit.log_likelihood().sum("time").mean().item(), 2)
        -632.55
        """
        Filter.of(self._problem.solver, "log_likelihood")
        self._problem.check_densities("log_likelihood")
        terms = np.nan_to_num(self._posterior.terms() + self._problem.log_jacobian)
        return labelled(self._problem, terms.reshape(*self._posterior.shape, -1), "chain", "draw", "time")

    def update(self, y: Any, X: Any = None, *, threshold: float = 0.7, trials: Any = None) -> "Fit":
        """Return the fit given further observations, under the same priors.

        The draws are resampled by the likelihood of the new data, which is quick. If that would leave them poor, the
        whole series is fitted again. So it always is for Student-t noise and for an exact DGLM.

        Parameters
        ----------
        y : float or array_like
            The next observation, or several. With an index, they may leave a gap after the last.
        X : DataFrame, dict or array_like, optional
            The regressors of those steps, if the model has any.
        threshold : float, default 0.7
            The Pareto k of the weights above which it fits again. It also does once the effective sample size has
            fallen to half of what the sampler gave.
        trials : int or array_like, optional
            For a binomial DGLM, the trials of those steps. By default, the model's own.

        Returns
        -------
        Fit
            A new fit; this one is not changed. ``idata.sample_stats.attrs["update"]`` is ``"reweighted"`` or
            ``"refit"``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile[:95], sampler="independence", seed=1, progressbar=False)
        >>> later = fit.update(nile[95:])
        >>> later.idata.sample_stats.attrs["update"], later.forecast(1).mean.time.item()
        ('reweighted', 1971)
        """
        found = updated(self._posterior, y, X, trials, threshold)
        warn_of_trouble(found)
        return Fit(found)

    def plot_priors(self) -> "Figure":
        """Plot each parameter's posterior against its prior.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each free scalar parameter.

        Raises
        ------
        ValueError
            If every parameter is fixed.
        """
        from bayes_dlm.inference.priors import log_density

        if not (priors := {p.name: self._problem.priors()[p.name] for p in self._problem.free if not p.shape}):
            raise ValueError("Every parameter is fixed, so there is no prior to plot.")
        densities = {
            k: lambda x, prior=prior: np.exp(log_density(prior, x))
            for k, prior in priors.items()
            if isinstance(prior, Prior)
        }
        return plots().prior_and_posterior({name: self._posterior[name].ravel() for name in priors}, densities)

    def save(self, path: files.FilePath) -> None:
        """Write the model, priors, data and draws to one netCDF file. A save that fails leaves any old file whole.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, usually ending in ``.nc``. A file that is already there is replaced.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> fit.save("nile.nc")
        """
        files.write(path, "Fit", *contents_of(self))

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
            return JointFit(joint, posterior_in(contents._replace(problem=joint.problem)))
        return cls(posterior_in(contents))

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        is_sampled = self._problem.free or self._problem.latents
        how = sampling_in_words(self._posterior.shape) if is_sampled else "Every parameter fixed"
        problem, timeline = self._problem, self._problem.data.timeline
        medians = {p.name: float(np.median(self._posterior[p.name])) for p in problem.free if p.role is PERIOD}
        closing = f"{how}; {steps_in_words(timeline)} {timeline}.{periods_in_words(problem, medians)} "
        if (quality := self.correction) is not None:
            closing += (
                f"Corrected with {quality['particles']:.0f} particles: the log-likelihood has an sd of "
                f"{quality['loglik_sd']:.2g}, and {quality['effective_share']:.0%} of the weights are effective. "
            )
        closing += self._posterior.trouble()
        return (
            f"Fit of {self.model!r}",
            self.summary().iloc[:, :7].round({"ess_bulk": 0, "ess_tail": 0, "r_hat": 3}),
            closing.strip(),
        )


def posterior_of(fit: Fit) -> Posterior:
    """Return what a fit holds."""
    return fit._posterior


def contents_of(fit: Fit) -> files.Contents:
    """Return what a file keeps of a fit."""
    posterior = fit._posterior
    extras = {
        "settings": posterior.settings.to_save(),
        "own_model": posterior.own_model,
        "stream": posterior.stream,
        "priors": posterior.problem.priors(),
    }
    return files.Contents(posterior.problem, extras, dict(posterior.groups))


def posterior_in(contents: files.Contents) -> Posterior:
    """Undo ``contents_of``."""
    problem, extras, groups = contents
    # A file without a stream repeats the draws that it gave, unless other series of its model would share them.
    stream = extras.get("stream", stream_of(problem.y) if extras["own_model"] else None)
    return Posterior(problem, groups, Settings(**extras["settings"]), extras["own_model"], stream)
