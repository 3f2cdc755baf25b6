"""Reports on how well one model fits its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayes_dlm._support.arguments import positive
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing
from bayes_dlm.api.presentation import on_axes, plots
from bayes_dlm.api.reports.base import FALSE_ALARMS, Report
from bayes_dlm.checks import autocorrelation, residuals
from bayes_dlm.checks.predictive import compare_replicates
from bayes_dlm.components.layout import Layout
from bayes_dlm.series import Data
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Diagnostics(Report):
    """Tests of the one-step errors, from the ``diagnostics`` method of a `Filtered`, an `MLE` or a `Fit`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> report = model.filter(nile).diagnostics()
    >>> round(float(report.table.loc["heteroscedasticity", "statistic"]), 2)
    0.61
    >>> report.breaks["source"].to_dict()
    {1899: 'level'}

    Attributes
    ----------
    table : pandas.DataFrame
        The ``statistic``, ``dof`` and ``p_value`` of the tests ``skewness``, ``excess_kurtosis``, ``normality``,
        ``heteroscedasticity``, ``box_pierce``, ``ljung_box``, ``warnes``, ``cusum`` and ``cusum_squares``. Across a
        posterior these are means, and ``lower`` and ``upper`` give the statistic's 90% interval.
    verdict : str
        The finding, in words.
    residuals : pandas.Series
        The errors, on the standard normal scale.
    cusum : pandas.DataFrame
        The CUSUM, the CUSUM of squares less its line, and their 5% bounds.
    auxiliary : pandas.DataFrame
        The auxiliary residuals of the observation and of every state.
    outliers, breaks : pandas.DataFrame
        The dates at which those pass the threshold, largest first, with their ``source`` and ``residual``. A break
        is dated by the first step after it.
    """

    def __init__(self, layout: Layout | None, findings: residuals.Findings, threshold: float) -> None:
        self.table, self.residuals, self.cusum, self.auxiliary = findings
        self._threshold = positive("threshold", threshold)
        # A coefficient's residual mostly mirrors the level's, so it is kept out of the breaks.
        pieces = [] if layout is None else [piece for piece in layout.pieces if not piece.is_effect] or layout.pieces
        watched = [0, *(1 + i for piece in pieces for i in (piece.states if piece.is_level else piece.states[:1]))]
        self._watched = self.auxiliary.iloc[:, watched].dropna(axis=1, how="all")
        flagged = residuals.flag(self._watched, threshold)
        self.outliers = flagged[flagged["source"] == "observation"]
        self.breaks = flagged[flagged["source"] != "observation"]
        failed = self.table.index[self.table["p_value"] < FALSE_ALARMS / len(self.table)]
        level = f"at 5%, shared among the {len(self.table)} tests"
        self.verdict = f"Failing {level}: {listing(failed)}" if len(failed) else f"No test fails {level}"
        for kind, found in (("outliers", self.outliers), ("breaks", self.breaks)):
            self.verdict += f"; possible {kind} at {show_all(found.index.unique())}" if len(found) else ""
        self.verdict += "."

    def plot(self) -> "Figure":
        """Plot the errors, their histogram, their normal quantiles and their autocorrelations.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with those four panels.
        """
        z = self.residuals.dropna().to_numpy()
        return plots().residual_panels(self.residuals, autocorrelation.autocorrelations(z, min(24, len(z) // 3)))

    def plot_auxiliary(self) -> "Figure":
        """Plot the auxiliary residuals of the observation and of each component.

        Returns
        -------
        matplotlib.figure.Figure
            The residuals over time, with the threshold marked.

        Raises
        ------
        ValueError
            If the model cannot be smoothed, and so has no auxiliary residuals.
        """
        if self._watched.empty:
            raise ValueError("This model has no auxiliary residuals, as it cannot be smoothed.")
        return plots().auxiliary(self._watched, self._threshold)

    def plot_cusum(self) -> "Figure":
        """Plot the CUSUM and the CUSUM of squares.

        Returns
        -------
        matplotlib.figure.Figure
            The two sums over time, with their 5% bounds.
        """
        return plots().cusum(self.cusum)


class Monitor(Report):
    """Bayes factors, cumulative factors and run lengths against each alternative, from `Filtered.monitor`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=1)
    >>> monitor = model.filter([0, 1, 0, -1, 0, 9, 0, 1]).monitor(intervene=True)
    >>> monitor.alarms["alarm"].to_dict()
    {5: 'outlier'}

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each step: the ``residual``; ``factor_up``, ``cumulative_up`` and ``run_up``, with the same for
        ``down`` and ``scale``; then ``alarm`` and ``against``. A small factor is evidence against the model.
    verdict : str
        The finding, in words.
    alarms : pandas.DataFrame
        The rows of ``table`` that raised one: an ``"outlier"`` or a ``"change"``, and against what.
    interventions : tuple of Intervention
        Those that the monitor made.
    filtered : Filtered
        The filter with them in place. Its scores use hindsight at the alarms themselves.
    """

    def __init__(self, table: pd.DataFrame, filtered: Any, interventions: tuple, data: Data, threshold: float) -> None:
        self.table = table
        self.filtered = filtered
        self.interventions = interventions
        self._data = data
        self._threshold = threshold
        self.alarms = table[table["alarm"] != ""]
        self.verdict = f"{counted(len(self.alarms), 'alarm')} in {counted(table['residual'].count(), 'forecast')}."

    def plot(self) -> "Figure":
        """Plot the data with their alarms, the cumulative factors and the run lengths.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with those three panels.
        """
        return plots().monitor(self.table, self._data.to_series(), self._threshold)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        return "", self.alarms[["residual", "alarm", "against"]], self.verdict


class Coverage(Report):
    """How often the one-step intervals held their observation, from `Fit.coverage`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
    >>> report = fit.coverage()
    >>> report.table.index.tolist(), len(report.pit)
    ([0.5, 0.8, 0.9, 0.95], 99)

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each nominal probability, with the observed ``coverage`` and its binomial standard error ``se``.
    verdict : str
        The finding, in words.
    pit : pandas.Series
        The probability integral transform of each observation; randomised for counts.
    """

    def __init__(self, table: pd.DataFrame, pit: pd.Series) -> None:
        self.table = table
        self.pit = pit
        count = len(pit)
        held = np.round(table["coverage"] * len(pit))
        tail = np.minimum(special.bdtr(held, count, table.index), special.bdtrc(held - 1, count, table.index))
        off = table.index[2 * tail < FALSE_ALARMS / len(table)]
        finding = f"differs from nominal at {listing(off)}" if len(off) else "is consistent with nominal"
        self.verdict = f"Coverage {finding} (5%, shared among the intervals)."

    def plot(self) -> "Figure":
        """Plot the coverage and the histogram of the PIT.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with those two panels.
        """
        return plots().calibration(self.table, self.pit)


class PredictiveCheck(Report):
    """Statistics of the series beside those of series drawn from the model.

    It comes from `Fit.predictive_check` or ``model.prior_predictive``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
    >>> float(fit.predictive_check().table.loc["largest rise", "observed"])
    418.0

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each statistic of the changes in y: its ``observed`` value; the ``median`` and 90% interval
        (``lower``, ``upper``) over the drawn series; and ``p_value``, the share of those above the observed value.
    verdict : str
        The finding, in words.
    draws : xarray.DataArray
        The drawn series, (draw, time).
    """

    def __init__(self, table: pd.DataFrame, draws: xr.DataArray, data: Data, source: str) -> None:
        self.table = table
        self.draws = draws
        self._data = data
        self._source = source
        odd = table.index[1 - 2 * np.abs(table["p_value"] - 0.5) < FALSE_ALARMS / len(table)]
        finding = f"unusual in: {listing(odd)}" if len(odd) else "ordinary in these statistics"
        self.verdict = f"Under the {source}, the data are {finding} (5%, shared among the statistics)."

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the data over some of the draws.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().replicates(self._data.to_series(), self.draws.to_numpy(), f"{self._source} predictive draws", ax)


def predictive_checks(view: View, measured: Array, drawn: Array, source: str) -> Any:
    """Return the check of each series against draws of all the rows."""
    found = []
    for column, data in enumerate(view.columns()):
        rows = view.rows_of(column)
        draws = on_axes({"time": view.times}, drawn[:, rows], "draw", "time")
        found.append(PredictiveCheck(compare_replicates(measured[rows], drawn[:, rows]), draws, data, source))
    return view.each(found)
