"""A fitted model of several series."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, probability
from bayes_dlm._support.arrays import Array
from bayes_dlm.api.joint_forecast import JointForecast, forecast_of
from bayes_dlm.api.presentation import Shown, by_series, plot_bands, sampling_in_words
from bayes_dlm.api.reports import Diagnostics
from bayes_dlm.checks import joint_residuals
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference import joint_draws
from bayes_dlm.inference.compat import to_idata
from bayes_dlm.inference.forecasting import deferred_forecast
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.summaries import summarise_parameters, summarise_paths
from bayes_dlm.joint import stacked_pass
from bayes_dlm.joint.stacking import Joint
from bayes_dlm.series.wording import steps_in_words
from bayes_dlm.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFit(Shown):
    """The posterior of a model of several series, from `MDLM.fit`, `Fit.from_pymc` or `Fit.load`.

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

    def __init__(self, joint: Joint, posterior: Posterior) -> None:
        self._joint = joint
        self._posterior = posterior
        self.model: Any = joint.model

    @cached_property
    def idata(self) -> Any:
        """The draws, for ArviZ. Each noise has ``_sigma`` and ``_variance`` over the series, ``_corr`` and ``_cov``."""
        return to_idata(joint_draws.labelled_groups(self._joint, self._posterior))

    def summary(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Summarise the sigmas, correlations, loadings, other parameters and static coefficients.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each number, named like ``obs_sigma[front]`` and ``obs_corr[front, rear]``, with the columns of
            `Fit.summary`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")
        >>> model = dlm.MDLM(dlm.Level(sigma=30) + dlm.Regression("law"), obs_sigma=80)
        >>> model.fit(seats[["front", "rear"]], seats, seed=1).summary().index.tolist()
        ['law[front]', 'law[rear]']
        """
        return summarise_parameters(joint_draws.reported(self._posterior), probability("prob", prob))

    def _paths(self, posterior: Posterior, dim: str, seed: Seed, method: str | None) -> Iterator[Array]:
        for rows, paths in posterior.paths(seed, method):
            if dim == "state":
                yield stacked_pass.states_of(self._joint, paths)
            else:
                yield stacked_pass.components_of(self._joint, posterior.x[rows], paths)

    def _gather(self, dim: str, draws: int | None, seed: Seed, method: str | None) -> xr.DataArray:
        posterior, spec = self._posterior.thinned(draws), self._joint.template.spec
        shape = *self._joint.frame.values.shape, len(spec.states if dim == "state" else spec.components)
        values = posterior.table(f"The {dim}s", *shape, copies=2)
        np.concatenate(list(self._paths(posterior, dim, seed, method)), out=values)
        array = by_series(self._joint, values.reshape(*posterior.shape, *shape), "chain", "draw", "time", "series", dim)
        return array.assign_coords({key: posterior.groups["posterior"][key].to_numpy() for key in ("chain", "draw")})

    def states(self, *, draws: int | None = None, seed: Seed = None, method: str | None = None) -> xr.DataArray:
        """Draw one joint path of the states for each draw of the parameters.

        Parameters
        ----------
        draws : int, optional
            Use about this many posterior draws. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed.
        method : {"ffbs", "mean_correction"}, optional
            How the paths are drawn; both are exact. By default, the quicker.

        Returns
        -------
        xarray.DataArray
            With dims (chain, draw, time, series, state). A shared state repeats in each series.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.fit(seats, draws=50, seed=1).states().shape
        (4, 50, 192, 2, 1)
        """
        return self._gather("state", draws, seed, method)

    def components(self, *, draws: int | None = None, seed: Seed = None, method: str | None = None) -> xr.DataArray:
        """Draw what each component adds to each series, with its loading, along the paths that `states` gives.

        Parameters
        ----------
        draws : int, optional
            Use about this many posterior draws. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed.
        method : {"ffbs", "mean_correction"}, optional
            How the paths are drawn; both are exact. By default, the quicker.

        Returns
        -------
        xarray.DataArray
            With dims (chain, draw, time, series, component).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.fit(seats, draws=50, seed=1).components().component.item()
        'level'
        """
        return self._gather("component", draws, seed, method)

    def forecast(self, steps: Any, X: Any = None, *, draws: int | None = None, seed: Seed = None) -> JointForecast:
        """Forecast the next steps of all the series, with one joint path for each posterior draw.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast, or the future labels to forecast at.
        X : DataFrame, dict or array_like, optional
            The regressors of those steps, if the model has any.
        draws : int, optional
            Use about this many posterior draws. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed.

        Returns
        -------
        JointForecast
            Its margins are exact mixtures over the draws. Its ``sum`` forecasts totals.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.fit(seats, draws=50, seed=1).forecast(12).sum().mean.shape
        (12, 1)
        """
        future = self._joint.ahead(steps, X)
        posterior, history = self._posterior.thinned(draws), self._joint.frame.to_pandas()
        if (found := deferred_forecast(posterior, future, seed)) is None:
            return forecast_of(stacked_pass.ahead_of(self._joint, future, *posterior.forecast(future, seed)), history)
        ahead = partial(stacked_pass.ahead_of, self._joint, future, cast(Predictive, found[0]))
        return forecast_of(ahead(np.zeros((1, len(future.y)))), history, lambda: ahead(found[1]()).paths)

    def diagnostics(
        self, lags: int | None = None, *, h: int | None = None, threshold: float = 3.0, draws: int | None = 100
    ) -> dict[Any, Diagnostics]:
        """Apply `JointFiltered.diagnostics` at each draw, and average.

        Parameters
        ----------
        lags : int, optional
            The lags of the tests for autocorrelation. By default, the root of the number of errors.
        h : int, optional
            The errors at each end whose variances are compared. By default, a third of them.
        threshold : float, default 3
            The size of an auxiliary residual that marks an outlier or a break.
        draws : int or None, default 100
            Use about this many posterior draws, or with None all of them.

        Returns
        -------
        dict
            From each series to its `Diagnostics`.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> list(model.fit(seats, draws=50, seed=1).diagnostics())
        ['front', 'rear']
        """
        joint, xs = self._joint, [batch.x for batch in self._posterior.thinned(draws).batches("Gathering")]
        found = joint_residuals.examine_each(joint, xs, lags, h)
        reports = [Diagnostics(joint.template.layout, findings, threshold) for findings in found]
        return dict(zip(joint.frame.series, reports, strict=True))

    def plot(self, prob: float = 0.9, *, series: Any = None, draws: int | None = 1000) -> "Figure":
        """Plot each series and its posterior signal.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        series : list of labels, optional
            The series to show. By default, the first six.
        draws : int or None, default 1000
            Use about this many posterior draws, or with None all of them.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each series.
        """
        posterior = self._posterior.thinned(draws)
        signals = (paths.sum(axis=-1) for paths in self._paths(posterior, "component", None, None))
        bands = summarise_paths(signals, posterior.size, probability("prob", prob))
        return plot_bands(self._joint, bands, "posterior signal", prob, series)

    def save(self, path: files.FilePath) -> None:
        """Write the model, data and draws to one netCDF file, which `Fit.load` opens.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write, usually ending in ``.nc``. A file that is already there is replaced.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.fit(seats, draws=50, seed=1).save("seats.nc")
        >>> dlm.Fit.load("seats.nc").model == model
        True
        """
        posterior = self._posterior
        extras = {
            "settings": posterior.settings.to_save(),
            "own_model": posterior.own_model,
            "stream": posterior.stream,
        }
        groups = {name: group for name, group in posterior.groups.items() if name != "observed_data"}
        files.write_joint(path, "Fit", self._joint, extras | {"joint_priors": posterior.problem.priors()}, groups)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        posterior, frame = self._posterior, self._joint.frame
        how = sampling_in_words(posterior.shape) if posterior.problem.free else "Every parameter fixed"
        timeline = frame.steps.timeline
        closing = f"{how}; {len(frame.series)} series; {steps_in_words(timeline)} {timeline}. {posterior.trouble()}"
        table = self.summary().iloc[:, :7].round({"ess_bulk": 0, "ess_tail": 0, "r_hat": 3})
        return f"Fit of {self.model!r}", table, closing.strip()
