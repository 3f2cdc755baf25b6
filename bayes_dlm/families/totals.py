"""Sums of a forecast's values, over its steps or its series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.arrays import Array
from bayes_dlm.families.back_transformed import CLIPPED
from bayes_dlm.series.labels import show


class Totals(NamedTuple):
    """The margins of sums. Their means are exact, and the rest comes from joint draws."""

    mean: Array
    var: Array
    draws: Array
    is_clipped: bool
    has_clipped_variance: bool

    @classmethod
    def of(cls, mean: Array, draws: Array, terms: Any, is_infinite: Array) -> "Totals":
        """Return them for the margins of their ``terms``, like which their variances may be clipped or infinite."""
        clipping = terms.is_clipped, terms.has_clipped_variance
        kept = (
            draws.clip(*np.quantile(draws, [CLIPPED, 1 - CLIPPED], axis=0, method="nearest"))
            if any(clipping)
            else draws
        )
        return cls(mean, np.where(is_infinite, np.inf, ((kept - mean) ** 2).mean(axis=0)), draws, *clipping)

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean and the variance. The draws do not tell the signal's, so that is NaN."""
        return self.mean, self.var, np.full(len(self.mean), np.nan)

    def quantile(self, prob: float) -> Array:
        """Return a quantile of each sum; of counts, a whole number."""
        are_whole = np.array_equal(self.draws, self.draws.round(), equal_nan=True)
        return np.quantile(self.draws, prob, axis=0, method="inverted_cdf" if are_whole else "linear")


def periods_of(future: pd.Index, past: pd.Index, every: Any) -> tuple[Array, Array]:
    """Return the positions between which future steps are summed, and those for as many past ones.

    ``every`` is a number of steps, or None for them all.
    """
    size = len(future) if every is None else whole("every", every)
    if len(future) % size:
        raise ValueError(
            f"The forecast has {len(future)} steps, to {show(future[-1])}, which do not make whole totals of {size}. "
            f"Forecast {-(-len(future) // size) * size} steps."
        )
    return np.arange(0, len(future) + 1, size), np.arange(len(past) % size, len(past) + 1, size)
