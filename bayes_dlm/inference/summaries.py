"""Summaries of draws: of parameters, with their convergence, and of paths too many to hold."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.inference.convergence import convergence, precision

HELD = 2**23  # the numbers that a summary of paths holds at once
_BINS, _REACH = 256, 5.0  # the histogram covers ± sinh(5) = 74 sds


def summarise_parameters(draws: Mapping[str, Array], prob: float) -> pd.DataFrame:
    """Return ArviZ's summary, a row for each name. Draws are standardised first, so their scale has no effect."""
    interval = [f"eti{100 * prob:g}_{end}" for end in ("lb", "ub")]
    columns = ["mean", "sd", *interval, "ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd"]
    rows = []
    for values in draws.values():
        sd = values.std(ddof=1) if values.size > 1 else np.nan
        row = {"mean": values.mean(), "sd": sd, **convergence(values)}
        row |= dict(zip(interval, np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2]), strict=True))
        if row["ess_bulk"] > 0:
            row |= precision(values)
        rows.append([row.get(column, np.nan) for column in columns])
    return pd.DataFrame(np.array(rows, float).reshape(len(rows), len(columns)), list(draws), columns)


def central(draws: Array, prob: float, index: pd.Index) -> pd.DataFrame:
    """Return the mean and central interval of each column."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return pd.DataFrame({"mean": draws.mean(axis=0), "lower": lower, "upper": upper}, index)


def summarise_paths(batches: Iterable[Array], total: int, prob: float) -> dict[str, Array]:
    """Return the mean, sd and central interval over the first axis of batches with ``total`` rows in all.

    The first rows are held. If those are all, the result is exact. If not, they place a histogram for
    each cell, and the interval comes from it to within about a hundredth of an sd.
    """
    rows = (row for batch in batches for row in batch)
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    first = next(rows)
    held = np.empty((min(total, max(HELD // first.size, 32)), *first.shape))
    held[0] = first
    for k in range(1, len(held)):
        held[k] = next(rows)
    centre = held.mean(axis=0)
    spread = held.std(axis=0, ddof=total > 1)
    if len(held) == total:
        return dict(
            zip(("mean", "sd", "lower", "upper"), (centre, spread, *np.quantile(held, levels, axis=0)), strict=True)
        )

    unit = np.where(spread > 0, spread, 1.0)
    cells = np.arange(first.size) * _BINS
    counts = np.zeros(first.size * _BINS, np.min_scalar_type(total))
    sums = 0 * first
    squares = 0 * first
    for source in (held, rows):
        for row in source:
            z = (row - centre) / unit
            sums, squares = sums + z, squares + z * z
            bins = (np.arcsinh(np.nan_to_num(z.ravel())) / _REACH + 1) * (_BINS / 2)
            counts[cells + np.clip(bins, 0, _BINS - 1).astype(np.intp)] += 1
    table = counts.reshape(-1, _BINS)
    below = np.cumsum(table, axis=1, dtype=table.dtype)
    ends = []
    for level in levels:
        place = (np.arange(len(table)), (below < level * total).sum(axis=1))
        position = place[1] + 1 - (below[place] - level * total) / table[place]
        ends.append(centre + spread * np.sinh((2 * position / _BINS - 1) * _REACH).reshape(first.shape))
    sd = unit * np.sqrt(np.maximum(squares - sums**2 / total, 0) / (total - 1))
    return {"mean": centre + unit * sums / total, "sd": sd, "lower": ends[0], "upper": ends[1]}
