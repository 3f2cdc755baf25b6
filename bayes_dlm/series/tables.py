"""Tables from outside pandas: polars, pyarrow and the like, and NumPy's structured arrays."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from bayes_dlm.series.time_columns import row_dates


class Table:
    """Named columns without an index. A column is converted only if it is asked for."""

    def __init__(self, source: Any, names: Sequence[str]) -> None:
        self._source = source
        self.names = list(names)

    def _column(self, name: str) -> Any:
        column = self._source[name]
        if isinstance(self._source, np.ndarray):
            return column
        if column.dtype == nw.Enum:
            return pd.Categorical(column.to_list(), column.dtype.categories)
        if column.dtype == nw.Categorical:  # pyarrow says if its dictionary is in order; that of polars never is
            is_ordered = getattr(getattr(column.to_native(), "type", None), "ordered", False)
            return pd.Categorical(column.to_list(), column.cat.get_categories().to_list() if is_ordered else None)
        if column.dtype == nw.Datetime and (zone := column.dtype.time_zone):
            universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            return pd.DatetimeIndex(universal.to_numpy()).tz_localize("UTC").tz_convert(zone)
        return column.to_numpy()

    def to_pandas(self, names: Sequence[str]) -> pd.DataFrame:
        """Return some of the columns; a null or masked entry becomes a missing value."""
        return pd.DataFrame({name: self._column(name) for name in names})

    @property
    def time_column(self) -> str | None:
        """The column that labels the rows: the one named "time", or else the only one of dates."""
        if isinstance(self._source, np.ndarray):
            dated = [name for name in self.names if self._source.dtype[name].kind == "M"]
        else:
            dated = [name for name, kind in self._source.schema.items() if kind in (nw.Date, nw.Datetime)]
        return "time" if "time" in self.names else dated[0] if len(dated) == 1 else None

    def text_dates(self, besides: Sequence[str] = ()) -> str | None:
        """Return the name of the column of text that dates the rows, if there is one."""
        if isinstance(self._source, np.ndarray):
            text = [name for name in self.names if self._source.dtype[name].kind in "OU"]
        else:
            text = [name for name, kind in self._source.schema.items() if kind == nw.String]
        return row_dates(self.to_pandas(text), besides)

    def labels(self) -> pd.Index | None:
        """Return that column as an index, if there is one."""
        return None if self.time_column is None else pd.Index(self._column(self.time_column))


def as_table(values: Any) -> Table | None:
    """Return the values as a table, if they are one that pandas does not hold."""
    if isinstance(values, np.ndarray):
        return Table(np.atleast_1d(values), values.dtype.names) if values.dtype.names else None
    if values is None or isinstance(values, pd.DataFrame | pd.Series | list | tuple | dict | float | int):
        return None
    frame = nw.from_native(values, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    elif hasattr(values, "column_names") and hasattr(values, "__arrow_c_stream__"):  # such as a RecordBatch
        frame = nw.from_arrow(values, backend="pyarrow")
    return Table(frame, frame.columns) if isinstance(frame, nw.DataFrame) else None
