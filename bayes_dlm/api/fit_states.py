"""The states of a fit: their paths, summaries and plots."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import xarray as xr

from bayes_dlm._support.arguments import Seed, probability
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm.api.presentation import forecast_table, labelled, plot_components
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.summaries import summarise_paths
from bayes_dlm.solvers.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitStates:
    """The methods of `Fit` that draw the states."""

    _posterior: Posterior
    _problem: Problem

    def _paths(self, posterior: Posterior, dim: str, seed: Seed, method: str | None) -> Iterator[tuple[Array, Array]]:
        for rows, paths in posterior.paths(seed, method):
            yield (
                rows,
                self._problem.view.states(paths) if dim == "state" else self._problem.split(posterior.x[rows], paths),
            )

    def _gather(self, dim: str, draws: int | None, seed: Seed, method: str | None) -> xr.DataArray:
        posterior = self._posterior.thinned(draws)
        warn_of(*self._problem.solver.faults("components", posterior.centre()))
        spec = self._problem.view.spec
        shape = len(self._problem.y), len(spec.states if dim == "state" else spec.components)
        values = posterior.table(f"The {dim}s", *shape)
        for rows, paths in self._paths(posterior, dim, seed, method):
            values[rows] = paths
        array = labelled(self._problem.view, values.reshape(*posterior.shape, *shape), "chain", "draw", "time", dim)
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
            The paths, with dims (chain, draw, time, state). Several series have the dim ``series`` after ``time``,
            and a shared state repeats in each. For a long series, `summarize_states` needs less memory.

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
        return xr.Dataset({name: labelled(self._problem.view, values, "time", dim) for name, values in found.items()})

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

    def filtered_states(self, prob: float = 0.9, *, draws: int | None = 400) -> xr.Dataset:
        """Summarise the states as they were known at the time, given the observations up to each step.

        The parameters still come from the whole series, as in a forecast from an ``origin``.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int or None, default 400
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.

        Returns
        -------
        xarray.Dataset
            The variables ``mean``, ``sd``, ``lower`` and ``upper``, with the dims of `summarize_states`. They are
            those of the mixture over the draws, and NaN until the data have determined a flat state.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> round(fit.filtered_states()["mean"].sel(time=1899).item())
        1037
        """
        view = self._problem.view
        table = forecast_table(None, self._posterior.thinned(draws).filtered(), prob)
        shaped = {str(name): column.to_numpy().reshape(len(self._problem.y), -1) for name, column in table.items()}
        return xr.Dataset({name: labelled(view, values, "time", "state") for name, values in shaped.items()})

    def plot_components(self, prob: float = 0.9, *, draws: int | None = 1000, series: Any = None) -> "Figure":
        """Plot the posterior mean and interval of each component.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int or None, default 1000
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.
        series : list of labels, optional
            Of several series, those to show, each in a column. By default, the first six.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each component.
        """
        return plot_components(self._problem.view, self.summarize_components(prob, draws=draws), prob, series)
