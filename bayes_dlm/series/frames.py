"""Several series side by side, as users give them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.messages import listing
from bayes_dlm.series.alignment import is_default
from bayes_dlm.series.row_numbers import beside
from bayes_dlm.series.tables import as_table
from bayes_dlm.series.time_columns import on_its_times, without_blank_ending
from bayes_dlm.series.values import unmasked

Columns = dict[Any, Any]  # each series by its name: a pandas Series, or an array if the rows have no labels


def _of_pandas(frame: pd.DataFrame, is_labelled: bool = True) -> Columns:
    if frame.columns.has_duplicates:
        raise ValueError(f"y has more than one column named {listing(frame.columns[frame.columns.duplicated()])}.")
    frame = without_blank_ending(on_its_times(frame))
    if not is_labelled and is_default(frame.index):
        return {name: column.to_numpy() for name, column in frame.items()}
    return dict(frame.items())


def split_columns(y: Any) -> Columns:
    """Return the series of a frame, a table, a dict of series or an array (time, series); none for anything else."""
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        y = (y.transpose("time", ...) if "time" in y.dims else y).to_pandas()
    if isinstance(y, pd.DataFrame):
        return _of_pandas(y)
    if table := as_table(y):
        frame = table.to_pandas([name for name in table.names if name != table.time_column])
        if (labels := table.labels()) is not None:
            return _of_pandas(frame.set_axis(labels))
        return _of_pandas(frame, is_labelled=False)
    if isinstance(y, Mapping) and y and all(np.ndim(column) == 1 for column in y.values()):
        return _of_pandas(pd.DataFrame(dict(y)), any(isinstance(column, pd.Series) for column in y.values()))
    values = np.asarray(unmasked(y), dtype=object if isinstance(y, list | tuple) else None)
    return dict(enumerate(values.T)) if values.ndim == 2 else {}


def paired(X: Any, y: Any, columns: Columns, is_later: bool = False) -> Any:
    """Return X on the times that a column of y gave its rows, if only row numbers pair the two."""
    first = next(iter(columns.values()))
    return beside(X, y, first.index, is_later) if isinstance(first, pd.Series) and np.ndim(y) != 1 else X


def names_of(columns: Iterable[Any]) -> pd.Index:
    """Return the labels of the dim ``series``."""
    return pd.Index(list(columns), name="series", tupleize_cols=False)
