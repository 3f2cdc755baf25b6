"""Effects: of an event, of events that did not happen, and of regressors."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_dlm.plots.series import shade
from bayes_dlm.plots.style import BLUE, GREY, INK, ORANGE, RED, axes, grid, legend, text, times


def impact(
    y: pd.Series, counterfactual: pd.DataFrame, pointwise: pd.DataFrame, cumulative: pd.DataFrame, prob: float
) -> Figure:
    """Plot the data with their counterfactual, the effect at each step, and its running sum."""
    figure, rows = grid(3, height=1.9, sharex=True)
    rows[0].plot(times(rows[0], y.index), y, color=INK, linewidth=0.9, label="observed")
    shade(rows[0], counterfactual, ORANGE, "without the event", prob)
    rows[0].set_ylabel(text(y.name))
    for ax, frame, label in ((rows[1], pointwise, "effect"), (rows[2], cumulative, "cumulative effect")):
        shade(ax, frame, BLUE, label, prob)
        ax.axhline(0, color=INK, linewidth=0.7)
        ax.set_ylabel(label)
    for ax in rows:
        ax.axvline(times(ax, pointwise.index[:1])[0], color=GREY, linestyle="--", linewidth=1, label="event")
    legend(rows[0])
    return figure


def placebos(table: pd.DataFrame, real: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the average effect and its interval at each date, with those of the real event."""
    ax = axes(ax)
    for frame, colour, label in ((table, BLUE, "placebo"), (real, RED, "the event")):
        x = times(ax, frame.index)
        ax.vlines(x, frame["lower"], frame["upper"], color=colour)
        ax.plot(x, frame["mean"], "o", color=colour, label=label)
    ax.axhline(0, color=INK, linewidth=0.7)
    ax.set_ylabel("average effect")
    legend(ax)
    return ax


def relevance(table: pd.DataFrame, kept: list[str], most: int, prob: float, ax: Axes | None = None) -> Axes:
    """Plot the first rows' effects and intervals, with those that are kept in colour."""
    shown = table.head(most)
    ax, places = axes(ax, 1.1 + 0.22 * len(shown)), -np.arange(len(shown))
    is_kept = shown.index.isin(kept)
    for rows, colour, label in ((is_kept, BLUE, "leaves out zero"), (~is_kept, GREY, "holds zero")):
        if rows.any():
            ax.hlines(places[rows], shown["lower"][rows], shown["upper"][rows], color=colour)
            ax.plot(shown["mean"][rows], places[rows], "o", color=colour, label=f"{100 * prob:g}% interval {label}")
    ax.axvline(0, color=INK, linewidth=0.7)
    ax.set_yticks(places, list(map(text, shown.index)), fontsize=8)
    part = f" (the largest {len(shown)} of {len(table)})" * (len(shown) < len(table))
    ax.set(xlabel=f"effect of one sd of the column{part}", ylim=(0.4 - len(shown), 0.6))
    legend(ax)
    return ax
