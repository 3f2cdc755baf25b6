"""The report on what Student-t noise has absorbed."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_dlm.api.presentation import plots
from bayes_dlm.api.reports.base import Report
from bayes_dlm.series import Data
from bayes_dlm.series.labels import show_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED, _LIKELY = 0.25, 0.5


class Outliers(Report):
    """The dates of outliers and breaks, from `Fit.outliers`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(sigma=10, dof=2), obs_sigma=120)
    >>> int(model.fit(nile, tune=100, seed=1, progressbar=False).outliers().table.index[0])
    1899

    Attributes
    ----------
    table : pandas.DataFrame
        The dates whose ``probability`` is at least 0.25, the likeliest first, with their ``kind`` (outlier or break),
        ``source``, ``size`` and ``weight``. A break is dated by the first step after it.
    verdict : str
        The dates whose probability is over a half, in words.
    probability : pandas.DataFrame
        For every date, and each Student-t noise: the probability that it is beyond the threshold.
    size : pandas.DataFrame
        The posterior mean of that noise, on the scale of the model.
    weight : pandas.DataFrame
        The posterior mean of its precision, as a multiple of that of normal noise. An outlier's is near zero.
    """

    def __init__(self, frames: dict[str, pd.DataFrame], data: Data) -> None:
        self.probability, self.size, self.weight = frames["probability"], frames["size"], frames["weight"]
        self._data = data
        steps, columns = np.nonzero(self.probability.to_numpy() >= _LISTED)
        sources = self.probability.columns[columns]
        table = {"kind": np.where(sources == "observation", "outlier", "break"), "source": sources}
        numbers = {name: frame.to_numpy()[steps, columns] for name, frame in frames.items()}
        order = np.lexsort([numbers["weight"], -numbers["probability"]])
        self.table = pd.DataFrame(table | numbers, self.probability.index[steps]).iloc[order]
        likely = self.table[self.table["probability"] > _LIKELY]
        found = [f"{kind}s at {show_all(rows.index.unique())}" for kind, rows in likely.groupby("kind", sort=False)]
        self.verdict = (
            f"Likely {'; '.join(found)}." if found else "No single date is likely to be an outlier or a break."
        )

    def plot(self) -> "Figure":
        """Plot the data with the likely outliers and breaks marked, over the probability at each date.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for the data, and one for each Student-t noise.
        """
        return plots().outliers(self._data.to_series(), self.probability, _LIKELY)
