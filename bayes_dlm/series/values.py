"""Numbers from whatever holds them, with NaN for what is missing."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm.series.labels import show, show_all
from bayes_dlm.series.time_columns import holds_dates


def unmasked(values: Any) -> Any:
    """Return a masked array with NaN in its masked places, and anything else as it is."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return values


def _remedy(column: pd.Series, row: int) -> str:
    """Return what to do about a column that has something other than a number in that row."""
    if holds_dates(column):
        return "If these dates are the times of the rows, make them the index with set_index or index_col."
    has_number = column.astype(str).str.contains(r"^\W*(?:[A-Z]{1,3}\W+)?\d").fillna(False).to_numpy(bool)
    if not has_number.any():
        return "The column has no numbers. Leave it out; or, if it names the series of each row, use pivot or fit_many."
    if not has_number[: row + 1].any():
        return (
            "If the file has a title, a second heading or units above its data, pass over them with the skiprows of "
            "pd.read_csv. If this marks a missing value, give it as na_values."
        )
    return "If it came from a file, see the decimal, thousands and na_values options of pd.read_csv."


def as_numbers(column: pd.Series, owner: str) -> np.ndarray:
    """Return a float copy, or name the first entry that is not a finite number or missing."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = np.full(len(column), np.nan)
        for row, value in enumerate(column.astype(object)):
            try:
                if isinstance(value, complex) or (isinstance(value, str) and "_" in value):
                    raise ValueError(value)
                if not (
                    value is np.ma.masked or pd.isna(value) is True or (isinstance(value, str) and not value.strip())
                ):
                    values[row] = float(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{owner} has {value!r} at {show(column.index[row])}, which is not a real number. "
                    f"{_remedy(column, row)}"
                ) from None
    if np.isinf(values).any():
        raise ValueError(
            f"{owner} is infinite at {show_all(column.index[np.isinf(values)])}. "
            "Was it the log of a zero? Use NaN for a value that is missing."
        )
    return values
