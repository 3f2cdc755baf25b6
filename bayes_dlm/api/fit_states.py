"""The states of a fit: their paths, summaries and plots."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import Seed, probability
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm.api.presentation import labelled, plot_components, plots
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.summaries import summarise_paths
from bayes_dlm.solvers.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FitStates:
    """The methods of `Fit` that draw the states."""

    _posterior: Posterior
    _problem: Problem
    model: Any

    def _paths(self, posterior: Posterior, dim: str, seed: Seed, method: str | None) -> Iterator[tuple[Array, Array]]:
        for rows, paths in posterior.paths(seed, method):
            yield rows, paths if dim == "state" else self._problem.split(posterior.x[rows], paths)

    def _gather(self, dim: str, draws: int | None, seed: Seed, method: str | None) -> xr.DataArray:
        posterior = self._posterior.thinned(draws)
        warn_of(*self._problem.solver.faults("components", posterior.centre()))
        shape = len(self._problem.y), len(self.model.states if dim == "state" else self.model.components)
        values = posterior.table(f"The {dim}s", *shape)
        for rows, paths in self._paths(posterior, dim, seed, method):
            values[rows] = paths
        array = labelled(self._problem, values.reshape(*posterior.shape, *shape), "chain", "draw", "time", dim)
        return array.assign_coords({key: posterior.groups["posterior"][key].to_numpy() for key in ("chain", "draw")})

    def states(self, *, draws: int | None = None, seed: Seed = None, method: str | None = None) -> xr.DataArray:
        """Draw one path of the states for each draw of the parameters.

        Parameters
        ----------
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.
        method : {"ffbs", "mean_correction"}, optional
            Forward filtering and backward sampling, or mean correction, which is faster and needs less memory. Both
            draw from the same distribution. A DGLM, or a model with a variance discount, takes only ``"ffbs"``. By
            default, mean correction wherever it applies and is accurate.

        Returns
        -------
        xarray.DataArray
            The paths, with dims (chain, draw, time, state). For a long series, `summarize_states` needs less
            memory.

        References
        ----------
        Carter and Kohn (1994).
        Frühwirth-Schnatter (1994).
        Durbin and Koopman (2002).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> fit.states(draws=200).sel(state="level").shape
        (4, 50, 100)
        """
        return self._gather("state", draws, seed, method)

    def components(self, *, draws: int | None = None, seed: Seed = None, method: str | None = None) -> xr.DataArray:
        """Draw each component's part of the signal, along the paths that `states` gives.

        Parameters
        ----------
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.
        method : {"ffbs", "mean_correction"}, optional
            Forward filtering and backward sampling, or mean correction, which is faster and needs less memory. Both
            draw from the same distribution. A DGLM, or a model with a variance discount, takes only ``"ffbs"``. By
            default, mean correction wherever it applies and is accurate.

        Returns
        -------
        xarray.DataArray
            With dims (chain, draw, time, component). The parts add up to the signal F'θ, which in a DGLM is the
            linear predictor.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> fit.components().dims
        ('chain', 'draw', 'time', 'component')
        """
        return self._gather("component", draws, seed, method)

    def _summarize(self, dim: str, prob: float, draws: int | None, seed: Seed, method: str | None) -> xr.Dataset:
        posterior = self._posterior.thinned(draws)
        warn_of(*self._problem.solver.faults("components", posterior.centre()))
        batches = (paths for _, paths in self._paths(posterior, dim, seed, method))
        found = summarise_paths(batches, posterior.size, probability("prob", prob))
        return xr.Dataset({name: labelled(self._problem, values, "time", dim) for name, values in found.items()})

    def summarize_states(
        self, prob: float = 0.9, *, draws: int | None = None, seed: Seed = None, method: str | None = None
    ) -> xr.Dataset:
        """Summarise the paths of `states`, without holding them all in memory.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.
        method : {"ffbs", "mean_correction"}, optional
            Forward filtering and backward sampling, or mean correction, which is faster and needs less memory. Both
            draw from the same distribution. A DGLM, or a model with a variance discount, takes only ``"ffbs"``. By
            default, mean correction wherever it applies and is accurate.

        Returns
        -------
        xarray.Dataset
            The variables ``mean``, ``sd``, ``lower`` and ``upper``, each with dims (time, state).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> level = fit.summarize_states().sel(state="level")
        >>> bool(level["lower"].sel(time=1890) > level["upper"].sel(time=1920))
        True
        """
        return self._summarize("state", prob, draws, seed, method)

    def summarize_components(
        self, prob: float = 0.9, *, draws: int | None = None, seed: Seed = None, method: str | None = None
    ) -> xr.Dataset:
        """Summarise the paths of `components`, without holding them all in memory.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.
        seed : int or numpy.random.Generator, optional
            For the random draws. By default it follows from the fit's own seed, so the same call gives the same
            result.
        method : {"ffbs", "mean_correction"}, optional
            Forward filtering and backward sampling, or mean correction, which is faster and needs less memory. Both
            draw from the same distribution. A DGLM, or a model with a variance discount, takes only ``"ffbs"``. By
            default, mean correction wherever it applies and is accurate.

        Returns
        -------
        xarray.Dataset
            The variables ``mean``, ``sd``, ``lower`` and ``upper``, each with dims (time, component).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> fit.summarize_components()["mean"].dims
        ('time', 'component')
        """
        return self._summarize("component", prob, draws, seed, method)

    def plot(self, prob: float = 0.9, *, draws: int | None = 1000, ax: "Axes | None" = None) -> "Axes":
        """Plot the data and the signal, taken back to the units of y from any link or transform.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int or None, default 1000
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> ax = fit.plot()
        """
        posterior, problem = self._posterior.thinned(draws), self._problem
        signals = (
            problem.expected(paths.sum(axis=-1) + (0 if posterior.mean is None else posterior.mean[rows]))
            for rows, paths in self._paths(posterior, "component", None, None)
        )
        frame = pd.DataFrame(
            summarise_paths(signals, posterior.size, probability("prob", prob)), problem.data.timeline.index
        )
        return plots().band(frame, problem.data.to_series(), "posterior signal", prob, ax)

    def plot_components(self, prob: float = 0.9, *, draws: int | None = 1000) -> "Figure":
        """Plot the posterior mean and interval of each component.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int or None, default 1000
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each component.
        """
        found = self.summarize_components(prob, draws=draws)
        bands = {str(name): found.sel(component=name, drop=True).to_pandas() for name in found.component.values}
        return plot_components(self._problem, bands, prob)
