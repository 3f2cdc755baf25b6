"""What the fits of one series and of several have in common."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import choice, probability
from bayes_dlm._support.arrays import Array
from bayes_dlm.api.fit_checks import FitChecks
from bayes_dlm.api.fit_forecasts import FitForecasts
from bayes_dlm.api.fit_states import FitStates
from bayes_dlm.api.fitted import Fitted
from bayes_dlm.api.presentation import (
    Shown,
    data_in_words,
    on_axes,
    periods_in_words,
    plots,
    sampling_in_words,
)
from bayes_dlm.components.parameters import PERIOD
from bayes_dlm.components.priors import Prior, entry_of
from bayes_dlm.inference import joint_draws
from bayes_dlm.inference.compat import to_idata
from bayes_dlm.inference.correction import MEASURES
from bayes_dlm.inference.posterior import Posterior, warn_of_trouble
from bayes_dlm.inference.revising import updated
from bayes_dlm.inference.summaries import summarise_parameters
from bayes_dlm.joint.view import Joint
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BaseFit(FitStates, FitForecasts, FitChecks, Fitted, Shown):
    """The posterior of one model."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._problem = posterior.problem
        self.model: Any = posterior.problem.view.model

    def _pool(self) -> tuple[list[Posterior], Array]:
        return [self._posterior], np.ones(1)

    @cached_property
    def idata(self) -> Any:
        """The draws, in the container that the installed ArviZ takes. Each noise is there on both scales.

        One of several series also has ``_corr`` and ``_cov``.
        """
        posterior, view = self._posterior, self._problem.view
        return to_idata(joint_draws.labelled_groups(view, posterior) if isinstance(view, Joint) else posterior.groups)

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
            ``mcse_mean`` and ``mcse_sd``. Several series have rows like ``obs_sigma[a]`` and ``obs_corr[a, b]``.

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
        found = joint_draws.reported(self._posterior, scale and choice("scale", scale, ("sigma", "variance")))
        return summarise_parameters(found, probability("prob", prob))

    def log_likelihood(self) -> xr.DataArray:
        """Return the one-step log densities at each draw.

        They sum to the log-likelihood. They are not leave-one-out terms: for those, use `loo`.

        Returns
        -------
        xarray.DataArray
            With dims (chain, draw, time); zero where y is missing or its forecast is improper. Of several series, it
            is their joint density.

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
        by_step = terms.reshape(*self._posterior.shape, -1, self._problem.view.width).sum(axis=-1)
        return on_axes({"time": self._problem.view.times}, by_step, "chain", "draw", "time")

    def update(self, y: Any, X: Any = None, *, threshold: float = 0.7, trials: Any = None) -> Self:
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
        return type(self)(found)

    def plot_priors(self) -> "Figure":
        """Plot each parameter's posterior against its prior.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each free scalar parameter, and for each entry of those of several series.

        Raises
        ------
        ValueError
            If every parameter is fixed.
        """
        from bayes_dlm.inference.priors import log_density

        draws, densities, priors = {}, {}, self._problem.priors()
        for p in self._problem.free:
            names = [f"{p.name}[{entry}]" for entry in p.entries] if p.shape else [p.name]
            for k, name in enumerate(names if self._problem.view.series is not None or not p.shape else ()):
                draws[name] = self._posterior[p.name].reshape(self._posterior.size, -1)[:, k]
                if isinstance(priors[p.name], Prior):
                    densities[name] = lambda x, prior=entry_of(priors[p.name], k): np.exp(log_density(prior, x))  # noqa: B008
        if not draws:
            raise ValueError("Every parameter is fixed, so there is no prior to plot.")
        return plots().prior_and_posterior(draws, densities)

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
        problem, extras, groups = contents_of(self)
        if not isinstance(problem.view, Joint):
            return files.write(path, "Fit", problem, extras, groups)
        extras = {"joint_priors" if name == "priors" else name: value for name, value in extras.items()}
        return files.write_joint(
            path, "Fit", problem.view, extras, {k: g for k, g in groups.items() if k != "observed_data"}
        )

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        is_sampled = self._problem.free or self._problem.latents
        how = sampling_in_words(self._posterior.shape) if is_sampled else "Every parameter fixed"
        problem, view = self._problem, self._problem.view
        medians = {p.name: float(np.median(self._posterior[p.name])) for p in problem.free if p.role is PERIOD}
        closing = f"{how}; {data_in_words(view)} {view.steps.timeline}.{periods_in_words(view, medians)} "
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


def posterior_of(fit: BaseFit) -> Posterior:
    """Return what a fit holds."""
    return fit._posterior


def contents_of(fit: BaseFit) -> files.Contents:
    """Return what a file keeps of a fit."""
    posterior = fit._posterior
    extras = {
        "settings": posterior.settings.to_save(),
        "own_model": posterior.own_model,
        "stream": posterior.stream,
        "priors": posterior.problem.priors(),
    }
    return files.Contents(posterior.problem, extras, dict(posterior.groups))
