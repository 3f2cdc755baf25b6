"""The report on which regressors matter."""

from typing import TYPE_CHECKING

import pandas as pd

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.messages import listing
from bayes_dlm.api.presentation import plots
from bayes_dlm.api.reports.base import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Relevance(Report):
    """The effect of each column of X, from `Fit.relevance`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> belts = dlm.datasets.load("seatbelts")
    >>> parts = dlm.Level(sigma=0.016) + dlm.Seasonal(12, sigma=0) + dlm.Regression(["log_petrol_price", "law"])
    >>> fit = dlm.DLM(parts, obs_sigma=0.063, transform="log").fit(belts["y"], belts, seed=1, progressbar=False)
    >>> fit.relevance().kept
    ['law', 'log_petrol_price']

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each column, the largest effect first. ``mean``, ``lower`` and ``upper`` describe the effect of one
        sd of the column, on the scale of the model. ``sign_probability`` is the probability of its likelier sign.
    kept : list of str
        The columns whose interval leaves out zero.
    verdict : str
        Those, in words.
    """

    def __init__(self, table: pd.DataFrame, prob: float) -> None:
        self.table, self._prob = table, prob
        self.kept = table.index[(table["lower"] > 0) | (table["upper"] < 0)].tolist()
        self.verdict = (
            f"The {100 * prob:g}% interval leaves out zero for {len(self.kept)} of {len(table)}: {listing(self.kept)}. "
            "Columns that move together share their effect, so each may seem not to matter."
        )

    def plot(self, *, most: int = 25, ax: "Axes | None" = None) -> "Axes":
        """Plot the largest effects with their intervals.

        Parameters
        ----------
        most : int, default 25
            The number of columns to show.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().relevance(self.table, self.kept, whole("most", most), self._prob, ax)
