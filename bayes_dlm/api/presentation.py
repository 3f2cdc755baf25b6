"""How results look: labelled arrays, reprs, and the way to the plots."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arguments import probability
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing
from bayes_dlm.families.pool import Pool
from bayes_dlm.families.transforms import Distribution
from bayes_dlm.joint.stacking import Joint
from bayes_dlm.series.wording import duration_in_words
from bayes_dlm.solvers.problem import Problem

_MOST_PANELS = 6


def plots() -> Any:
    """Return the plots package, so that matplotlib is imported only when something is drawn."""
    from bayes_dlm import plots

    return plots


def _times(problem: Problem) -> pd.Index:
    """Return the labels of the steps; for a forecast, of those that were asked for."""
    index, wanted = problem.data.timeline.index.rename("time"), problem.data.wanted
    return index if wanted is None or len(wanted) == len(index) else index[wanted]


def labelled(problem: Problem, values: Array, *dims: str, name: str | None = None) -> xr.DataArray:
    """Return an array on the user's index, with named states and components."""
    spec = problem.spec
    labels = {"state": spec.states, "other_state": spec.states, "component": [part.name for part in spec.components]}
    coords = {
        dim: _times(problem) if dim == "time" else labels.get(dim) or np.arange(size)
        for dim, size in zip(dims, values.shape, strict=True)
    }
    return xr.DataArray(values, coords, dims, name)


def by_series(joint: Joint, values: Array, *dims: str) -> xr.DataArray:
    """Return the same for a model of several series."""
    series = joint.frame.series
    array = labelled(joint.template, values, *dims)
    return array.assign_coords({dim: series.rename(dim) for dim in ("series", "other_series") if dim in dims})


def series_to_plot(series: pd.Index, chosen: Any) -> list[int]:
    """Return the positions of the series that a user chose, or of the first few."""
    if chosen is None:
        return list(range(min(len(series), _MOST_PANELS)))
    chosen = list(chosen) if isinstance(chosen, list | pd.Index) else [chosen]
    if not chosen or any(name not in series for name in chosen):
        raise ValueError(f"series must name some of {listing(series)}, not {chosen!r}.")
    return [series.get_loc(name) for name in chosen]


def plot_bands(joint: Joint, bands: Mapping[str, Array], label: str, prob: float, series: Any) -> Any:
    """Plot each of some series with a band through it. The bands are (n, k)."""
    y = joint.frame.to_pandas()

    def draw(j: int, ax: Any) -> None:
        band = pd.DataFrame({name: values[:, j] for name, values in bands.items()}, y.index)
        plots().band(band, y.iloc[:, j], label, prob, ax)

    return plots().stacked(draw, series_to_plot(y.columns, series))


def plot_components(problem: Problem, bands: Mapping[str, pd.DataFrame], prob: float) -> Any:
    """Plot each component's band, and name the scale that they share."""
    scale = problem.family.signal_in_words(problem.transform.in_words(str(problem.data.name)))
    return plots().panels(bands, scale, prob)


def interval_ends(predictive: Distribution | Pool, prob: float) -> list[Array]:
    """Return the lower and upper ends of the central interval of forecasts."""
    return [predictive.quantile((1 + sign * probability("prob", prob)) / 2) for sign in (-1, 1)]


def forecast_table(future: Problem, predictive: Distribution | Pool, prob: float) -> pd.DataFrame:
    """Return the mean, sd and central interval of forecasts."""
    mean, var, _ = predictive.moments()
    lower, upper = interval_ends(predictive, prob)
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(var), "lower": lower, "upper": upper}, _times(future))


def sampling_in_words(shape: tuple[int, ...]) -> str:
    """Return the numbers of chains and draws."""
    return f"{counted(shape[0], 'chain')} of {counted(shape[1], 'draw')}"


def periods_in_words(problem: Problem, estimates: Mapping[str, float]) -> str:
    """Return a sentence on the period of each component in calendar units. Free ones are among the ``estimates``."""
    timeline = problem.data.timeline
    if timeline.step is None or timeline.index.dtype.kind in "if":
        return ""
    periods = {piece.name: piece.period or estimates.get(f"{piece.name}_period") for piece in problem.layout.pieces}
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
