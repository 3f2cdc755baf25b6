"""Series over time. A band is a frame with the columns mean, lower and upper."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_dlm.plots.style import BLUE, COLOURS, INK, ORANGE, axes, grid, legend, text, times

_MOST_ROOM = 0.6  # above and below the data, as a share of their range
_RARE = 0.05  # the share of a band that may be cut off at zero


def shade(ax: Axes, frame: pd.DataFrame, colour: str, label: str, prob: float) -> None:
    """Draw a band."""
    x = times(ax, frame.index)
    ax.plot(x, frame["mean"], color=colour, linewidth=1.4, label=label, marker="o" * (len(x) == 1))
    ax.fill_between(
        x,
        frame["lower"],
        frame["upper"],
        color=colour,
        alpha=0.25,
        linewidth=4 * (len(x) == 1),
        label=f"{100 * prob:g}% interval",
    )


def _hold_limits(ax: Axes, y: pd.Series, frame: pd.DataFrame) -> None:
    """Keep the first, barely proper, forecasts from flattening the rest, or taking a positive series below zero."""
    (low, high) = ax.get_ylim()
    room = _MOST_ROOM * (y.max() - y.min())
    if y.min() > 0 and not frame["lower"].quantile(_RARE) < 0:
        low = max(low, 0.0)
    if room > 0:
        ax.set_ylim(max(low, y.min() - room), min(high, y.max() + room))


def band(frame: pd.DataFrame, y: pd.Series, label: str, prob: float, ax: Axes | None = None) -> Axes:
    """Plot the data with a band through them."""
    ax = axes(ax)
    ax.plot(times(ax, y.index), y, ".", color=INK, markersize=4 if len(y) < 500 else 2, label="observed")
    shade(ax, frame, BLUE, label, prob)
    _hold_limits(ax, y, frame)
    ax.set_ylabel(text(y.name))
    legend(ax)
    return ax


def forecast(frame: pd.DataFrame, y: pd.Series, prob: float, ax: Axes | None = None) -> Axes:
    """Plot the data, and a band after them."""
    ax = axes(ax)
    if len(y):
        ax.plot(times(ax, y.index), y, ".-", color=INK, linewidth=0.8, markersize=2.5, label="observed")
    shade(ax, frame, ORANGE, "forecast", prob)
    ax.set_ylabel(text(y.name))
    legend(ax)
    return ax


def panels(columns: Mapping[str, Mapping[str, pd.DataFrame]], units: str, prob: float) -> Figure:
    """Plot one band in each row, with a column for each series. Those of a column are in the same units."""
    names = list(next(iter(columns.values())))
    figure, cells = grid(len(names) * len(columns), len(columns), sharex=True)
    for ax, (name, (series, frames)) in zip(cells, product(names, columns.items()), strict=True):
        shade(ax, frames[name], BLUE, "mean", prob)
        if series == next(iter(columns)):
            ax.set_ylabel(text(name))
        if series and name == names[0]:
            ax.set_title(text(series), loc="right")
    figure.supylabel(text(units), fontsize="medium")
    legend(cells[0])
    return figure


def stacked(draw: Callable[[Any, Axes], Any], names: Sequence[Any]) -> Figure:
    """Draw each of some series in a row of its own, under one legend."""
    figure, rows = grid(len(names), height=2.2, sharex=True)
    for name, ax in zip(names, rows, strict=True):
        draw(name, ax)
    for ax in rows[1:]:
        ax.legend().remove()
    return figure


def lines(frame: pd.DataFrame, label: str, ax: Axes | None = None) -> Axes:
    """Plot each column over time."""
    ax = axes(ax)
    for k, ((name, column), colour) in enumerate(zip(frame.items(), cycle(COLOURS))):
        ax.plot(
            times(ax, frame.index),
            column,
            color=colour,
            linestyle=("-", "--", ":")[k // len(COLOURS) % 3],
            label=text(name),
        )
    ax.set_ylabel(label)
    legend(ax)
    return ax


def replicates(y: pd.Series, draws: np.ndarray, label: str, ax: Axes | None = None) -> Axes:
    """Plot the data over some of the series that a model draws, (draws, n)."""
    ax = axes(ax)
    x = times(ax, y.index)
    shown = draws[:: max(len(draws) // 30, 1)]
    ax.plot(x, shown.T, color=BLUE, alpha=0.3, linewidth=0.7)[0].set_label(label)
    ax.plot(x, y, color=INK, linewidth=1.3, label="observed")
    ax.set_ylabel(text(y.name))
    legend(ax)
    return ax
