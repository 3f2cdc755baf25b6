"""Plots of draws and of their summaries."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_dlm.plots.style import BLUE, GREY, INK, ORANGE, grid, text

Density = Callable[[np.ndarray], np.ndarray]


def _shared_legend(figure: Figure) -> None:
    found = {label: handle for ax in figure.axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(found.values(), found.keys(), loc="outside upper left", ncols=4, frameon=False, fontsize=9)


def prior_and_posterior(draws: Mapping[str, np.ndarray], priors: Mapping[str, Density]) -> Figure:
    """Plot each parameter's histogram, with its prior's density if it has one."""
    figure, cells = grid(len(draws), 3, 2.2)
    for ax, (name, values) in zip(cells, draws.items(), strict=True):
        low, high = np.quantile(values, [0.002, 0.998])
        heights, edges = np.histogram(values, 35, (low, high), density=True)
        ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.55, label="posterior")
        if name in priors:
            x = np.linspace(low - (high - low) / 2, high + (high - low) / 2, 400)
            density = priors[name](x)
            ax.plot(x[density > 0], density[density > 0], color=ORANGE, linewidth=1.8, label="prior")
        ax.set(xlabel=text(name), ylabel="density", ylim=(0, 1.25 * heights.max()), yticks=[])
        ax.xaxis.set_major_locator(MaxNLocator(3))
    _shared_legend(figure)
    return figure


def intervals(table: pd.DataFrame) -> Figure:
    """Plot each quantity's mean and interval under each set of priors."""
    labels, names = (table.index.unique(level) for level in (0, 1))
    figure, cells = grid(len(names), 2, 0.8 + 0.25 * len(labels), sharey=True)
    for ax, name in zip(cells, names, strict=True):
        for label, row in table.xs(name, level=1).iterrows():
            colour, marker = {"fit": (INK, "s"), "reweighted": (BLUE, "o"), "refit": (ORANGE, "^")}[row["method"]]
            place = -labels.get_loc(label)
            ax.plot([row["lower"], row["upper"]], [place, place], color=colour)
            ax.plot(row["mean"], place, marker, color=colour, label=f"{row['method']}: mean and 90%")
        ax.set_yticks(-np.arange(len(labels)), list(map(text, labels)), fontsize=8)
        ax.set(xlabel=text(name), ylim=(0.5 - len(labels), 0.5))
        ax.xaxis.set_major_locator(MaxNLocator(4))
    _shared_legend(figure)
    return figure


def rank_histograms(counts: pd.DataFrame) -> Figure:
    """Plot each row of counts against the band that uniform ranks would mostly keep to."""
    figure, cells = grid(len(counts), 3)
    for ax, (name, row) in zip(cells, counts.iterrows(), strict=True):
        even = row.mean()
        spread = 2.58 * np.sqrt(even * (1 - 1 / len(row)))
        ax.axhspan(
            max(even - spread, 0), even + spread, color=GREY, alpha=0.25, linewidth=0, label="99% band for a bar"
        )
        ax.bar((np.arange(len(row)) + 0.5) * 100 / len(row), row, 90 / len(row), color=BLUE, alpha=0.8)
        ax.set(xlabel=f"rank of {text(name)}", ylabel="count")
    _shared_legend(figure)
    return figure
