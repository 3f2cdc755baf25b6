"""The series of a wide or a long frame, each on its times and with its regressors."""

from typing import Any

import pandas as pd

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import listing, warn, without_repeats
from bayes_dlm.api.model import ModelOfOne
from bayes_dlm.automatic.recipe import Recipe
from bayes_dlm.components.labelled import ByTime
from bayes_dlm.components.specification import layout_of
from bayes_dlm.series.alignment import is_default
from bayes_dlm.series.labels import read_labels
from bayes_dlm.series.misreadings import share_filled
from bayes_dlm.series.row_numbers import beside, has_only_numbers, may_be_row_numbers
from bayes_dlm.series.tables import as_table
from bayes_dlm.series.time_columns import are_years, on_its_times, refuse_unsplit, row_times, without_blank_ending


def inputs_of(model: ModelOfOne | Recipe, rows: pd.DataFrame, X: Any) -> Any:
    """Return the regressors of one series of a long frame."""
    if isinstance(X, list) and X and all(isinstance(name, str) for name in X):
        return rows[[choice("column", name, rows.columns) for name in X]]
    return rows if X is None and isinstance(model, ModelOfOne) and layout_of(model).columns else X


def in_pandas(frame: Any, time: str | None) -> Any:
    """Return a table from another library as a DataFrame, indexed by its times if no column is named for them."""
    if (table := as_table(frame)) is None:
        return frame
    frame = table.to_pandas(table.names)
    return frame.set_index(table.time_column) if time is None and table.time_column else frame


def _goes_by_numbers(times: pd.Index, events: list[Any], inputs: list[tuple[Any, int]]) -> bool:
    """Return whether some event, or some shared input with the number of its steps, refers to the row numbers."""
    if any(isinstance(at, int) and not (are_years(pd.Index([at])) and are_years(times)) for at in events):
        return True
    numbered = [(pd.DataFrame(X).index, n) for X, n in inputs if has_only_numbers(X)]
    return not all(index.equals(pd.RangeIndex(n)) for index, n in numbered)


def _if_dated(rows: pd.DataFrame, dated: pd.DataFrame, any_times: bool, by_numbers: bool) -> pd.DataFrame:
    """Return the rows on the times that were found for them; or on their numbers, if they must be."""
    if (name := dated.index.name) == rows.index.name:
        return dated
    try:
        labels = read_labels(dated.index, "y")
        is_clear = any_times or bool(share_filled(labels))
    except ValueError:
        is_clear = False
    if not is_clear:
        warn(
            f"Column {name!r} does not hold clear and regular times, so the rows have been taken in order, as equal "
            f"steps, without it. Give time={name!r} to see what is wrong, or drop the column."
        )
    elif not by_numbers:
        return dated
    elif not labels.is_monotonic_increasing or share_filled(labels) < 1:
        warn(
            f"The model or X goes by row numbers, so the rows have been taken as equal steps, although their column "
            f"{name!r} has gaps or is out of order. Give time={name!r}, and dates in the model and in X."
        )
    return dated.set_axis(rows.index[: len(dated)])


def series_of(
    model: ModelOfOne | Recipe, frame: Any, X: Any, by: str | None, time: str | None, future: tuple[Any, int]
) -> tuple[dict[Any, Any], Any]:
    """Return the rows of each series, labelled by the column of dates if nothing else gives their times; and X."""
    if time is not None or not isinstance(frame, pd.DataFrame):
        return split(frame, by, time), X
    layout = None if isinstance(model, Recipe) else layout_of(model)
    any_times = layout is not None and layout.time_unit is not None
    events = [] if isinstance(model, Recipe) else _events(model)
    ahead = [] if by in getattr(future[0], "columns", ()) else [future]

    def on_times(rows: pd.DataFrame, dated: pd.DataFrame, X: Any) -> pd.DataFrame:
        by_numbers = _goes_by_numbers(dated.index, events, [(X, len(rows)), *ahead])
        by_numbers |= not is_default(rows.index) and not isinstance(model, Recipe) and _has_numbered_arrays(model)
        return _if_dated(rows, dated, any_times, by_numbers)

    if by is None:
        dated = without_blank_ending(on_its_times(frame))
        chosen = on_times(frame, dated, own := beside(X, frame, dated.index))
        return split(chosen, by, time), own if chosen is dated else X
    inputs = [by, *(layout.columns if layout else ()), *(map(str, X) if isinstance(X, list) else ())]
    series = split(frame, by, time)
    with without_repeats():
        for key, rows in series.items():
            if is_default(rows.index) and (name := row_times(rows, inputs)) is not None:
                series[key] = on_times(rows, rows.set_index(name), X)
    return series, X


def _has_numbered_arrays(model: ModelOfOne) -> bool:
    """Return whether a model's trials or matrices over time have rows that are merely numbered."""
    values = [getattr(model, "trials", None), *(value for part in model.components for value in part.settings.values())]
    return any(isinstance(value, ByTime) and may_be_row_numbers(value.index) for value in values)


def _events(model: ModelOfOne) -> list[Any]:
    """Return the labels at which a model has a step, a pulse or an intervention."""
    interventions = layout_of(model).arguments.get("interventions") or ()
    return [
        *(part.settings["at"] for part in model.components if "at" in part.settings),
        *(i.at for i in interventions),
    ]


def split(frame: Any, by: str | None, time: str | None) -> dict[Any, Any]:
    """Return the rows of each series: a column of a wide frame, or a group of a long one."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"Expected a DataFrame of pandas, polars or pyarrow, not {type(frame).__name__}.")
    refuse_unsplit(frame, "y")
    if by is not None and by not in frame.columns and by in frame.index.names:
        frame = frame.reset_index(by)
    if time is not None and time not in frame.index.names:
        frame = frame.set_index(choice("time column", time, frame.columns))
    if by is None:
        if frame.columns.has_duplicates:
            raise ValueError(
                f"More than one column is named {listing(frame.columns[frame.columns.duplicated()].unique())}."
            )
        return dict(frame.items())
    if frame[choice("series column", by, frame.columns)].isna().any():
        raise ValueError(f"Column {by!r} is empty in some rows, so they belong to no series.")
    groups = frame.groupby(by, sort=False, observed=True)
    unlabelled = time is None and frame.index.name is None and frame.index.dtype.kind == "i"
    return {key: rows.reset_index(drop=True) if unlabelled else rows for key, rows in groups}
