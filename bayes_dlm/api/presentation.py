"""How results look: labelled arrays, reprs, and the way to the plots."""

from collections.abc import Callable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import probability
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing
from bayes_dlm.series.wording import duration_in_words, steps_in_words
from bayes_dlm.solvers.view import View

_MOST_PANELS = 6


def plots() -> Any:
    """Return the plots package, so that matplotlib is imported only when something is drawn."""
    from bayes_dlm import plots

    return plots


def on_axes(axes: Mapping[str, Any], values: Array, *dims: str, name: str | None = None) -> xr.DataArray:
    """Return an array whose dims have any labels that are among the ``axes``. Its rows fill "time", and "series"."""
    if "series" in axes and "time" in dims and "series" not in dims:
        at = dims.index("time")
        values = values.reshape(*values.shape[:at], -1, len(axes["series"]), *values.shape[at + 1 :])
        dims = (*dims[: at + 1], "series", *dims[at + 1 :])
    coords = {dim: axes.get(dim, np.arange(size)) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, coords, dims, name)


def labelled(view: View, values: Array, *dims: str, name: str | None = None) -> xr.DataArray:
    """Return an array on the user's index, with named series, states and components."""
    states, components = view.spec.states, [part.name for part in view.spec.components]
    others = {} if view.series is None else {"other_series": view.series.rename("other_series")}
    axes = {**view.axes, **others, "state": states, "other_state": states, "component": components}
    return on_axes(axes, values, *dims, name=name)


def _chosen(series: pd.Index, chosen: Any) -> list[int]:
    """Return the positions of the series that a user chose, or of the first few."""
    if chosen is None:
        return list(range(min(len(series), _MOST_PANELS)))
    chosen = list(chosen) if isinstance(chosen, list | pd.Index) else [chosen]
    if not chosen or any(name not in series for name in chosen):
        raise ValueError(f"series must name some of {listing(series)}, not {chosen!r}.")
    return [series.get_loc(name) for name in chosen]


def plot_each(names: pd.Index | None, draw: Callable[[int, Any], Any], ax: Any, series: Any) -> Any:
    """Draw the only series on some axes, or the chosen ones of several in the panels of a figure."""
    if names is None and series is not None:
        raise ValueError("series chooses among several series, and there is only one.")
    if names is None:
        return draw(0, ax)
    if ax is None:
        return plots().stacked(draw, _chosen(names, series))
    if len(chosen := _chosen(names, series)) > 1:
        raise ValueError(f"One ax holds one series. Choose it with series=, from {listing(names)}.")
    return draw(chosen[0], ax)


def plot_bands(view: View, bands: Mapping[str, Any], label: str, prob: float, ax: Any, series: Any = None) -> Any:
    """Plot the data with a band through them. Each of its columns has a value for every row."""
    columns = view.columns()

    def draw(column: int, ax: Any) -> Any:
        band = pd.DataFrame(
            {name: np.ravel(values)[view.rows_of(column)] for name, values in bands.items()}, view.times
        )
        return plots().band(band, columns[column].to_series(), label, prob, ax)

    return plot_each(view.series, draw, ax, series)


def plot_components(view: View, bands: xr.Dataset, prob: float, series: Any = None) -> Any:
    """Plot each component's band, in a column of panels for each series, and name the scale that they share."""
    if view.series is None and series is not None:
        raise ValueError("series chooses among several series, and there is only one.")
    own = [bands] if view.series is None else [bands.isel(series=k, drop=True) for k in _chosen(view.series, series)]
    names = [""] if view.series is None else view.series[_chosen(view.series, series)]
    frames = {
        str(name): {str(part): one.sel(component=part, drop=True).to_pandas() for part in bands.indexes["component"]}
        for name, one in zip(names, own, strict=True)
    }
    return plots().panels(
        frames, view.layout.family.signal_in_words(view.transform.in_words(str(view.steps.name))), prob
    )


def interval_ends(predictive: Any, prob: float) -> list[Array]:
    """Return the lower and upper ends of the central interval of forecasts."""
    return [predictive.quantile((1 + sign * probability("prob", prob)) / 2) for sign in (-1, 1)]


def forecast_table(index: pd.Index | None, predictive: Any, prob: float) -> pd.DataFrame:
    """Return the mean, sd and central interval of forecasts."""
    mean, var, _ = predictive.moments()
    lower, upper = interval_ends(predictive, prob)
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(var), "lower": lower, "upper": upper}, index)


def data_in_words(view: View) -> str:
    """Return the numbers of series and steps."""
    return f"{view.width} series; " * (view.series is not None) + steps_in_words(view.steps.timeline)


def sampling_in_words(shape: tuple[int, ...]) -> str:
    """Return the numbers of chains and draws."""
    return f"{counted(shape[0], 'chain')} of {counted(shape[1], 'draw')}"


def periods_in_words(view: View, estimates: Mapping[str, float]) -> str:
    """Return a sentence on the period of each component in calendar units. Free ones are among the ``estimates``."""
    timeline = view.steps.timeline
    if timeline.step is None or timeline.index.dtype.kind in "if":
        return ""
    periods = {piece.name: piece.period or estimates.get(f"{piece.name}_period") for piece in view.layout.pieces}
    parts = [f"{name} {duration_in_words(timeline, period)}" for name, period in periods.items() if period]
    return f" Period{'s' * (len(parts) > 1)}: {'; '.join(parts)}." if parts else ""


def without_mathematics(page: str) -> str:
    """Return HTML in which a notebook will not typeset whatever lies between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{page.replace("$", "<span>$</span>")}</div>'


class Shown:
    """A result that shows itself as a heading, a table and a closing line, in text or in HTML."""

    def _show(self) -> tuple[str, pd.DataFrame | None, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, closing = self._show()
        body = "" if table is None or table.empty else table.to_string(max_rows=40, float_format="{:.5g}".format)
        return "\n".join(filter(None, [heading, body, closing]))

    def _repr_html_(self) -> str:
        heading, table, closing = self._show()
        body = (
            "" if table is None or table.empty else table.to_html(max_rows=40, float_format="{:.5g}".format, border=0)
        )
        page = f"<p>{escape(heading)}</p>{body}<p>{escape(closing)}</p>".replace("\n</p>", "</p>").replace(
            "<p></p>", ""
        )
        return without_mathematics(page)
