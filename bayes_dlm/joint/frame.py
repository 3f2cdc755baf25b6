"""Several series on one timeline, checked and copied."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing
from bayes_dlm.components.layout import Layout
from bayes_dlm.families.transforms import Curved, Transform
from bayes_dlm.series import Data, Timeline
from bayes_dlm.series.frames import Columns, names_of, paired, split_columns
from bayes_dlm.series.row_numbers import numbers_of
from bayes_dlm.series.time_columns import holds_dates, is_named_as_time
from bayes_dlm.series.values import as_numbers
from bayes_dlm.solvers import inputs


@contextmanager
def naming(series: Any) -> Iterator[None]:
    """Put the name of a series into an error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the series {series!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Frame:
    """``steps`` has the timeline and X. Its y is 0 where any series is observed, and NaN elsewhere."""

    steps: Data
    values: Array  # (n, k)
    series: pd.Index

    @classmethod
    def read(cls, layout: Layout, y: Any, X: Any) -> "Frame":
        """Return a user's frame, with the columns of X that a model reads."""
        if not (columns := split_columns(y)):
            raise ValueError("y must be a frame, with a column for each series. For one series, use a DLM.")
        frame = cls._of(layout, columns, paired(X, y, columns), None)
        if (empty := np.isnan(frame.values).all(axis=0)).any():
            raise ValueError(f"y has no observations in {listing(frame.series[empty])}. Leave out such columns.")
        numbers = numbers_of(y, pd.Series(next(iter(columns.values()))).index)
        return replace(frame, steps=replace(frame.steps, numbers=numbers))

    @classmethod
    def _of(cls, layout: Layout, columns: Columns, X: Any, after: Timeline | None) -> "Frame":
        given = np.column_stack([as_numbers(pd.Series(c), f"Column {name!r} of y") for name, c in columns.items()])
        seen: Any = np.where(np.isnan(given).all(axis=1), np.nan, 0.0)
        if isinstance(first := next(iter(columns.values())), pd.Series):
            seen = pd.Series(seen, first.index)
        steps = inputs.observations(layout, seen, X, None, after)
        values = np.full((len(steps.y), len(columns)), np.nan)
        values[steps.positions] = given
        return cls(steps, values, names_of(columns))

    def following(self, layout: Layout, y: Any, X: Any) -> "Frame":
        """Return the rows that follow these: a frame, or one row. A series that they leave out is missing."""
        if not (columns := split_columns(y)):
            is_named = isinstance(y, Mapping | pd.Series)
            columns = {name: [value] for name, value in (y.items() if is_named else enumerate(np.ravel(y)))}
            label = getattr(y, "name", None)
            columns = columns if label is None else {name: pd.Series(row, [label]) for name, row in columns.items()}
        if isinstance(y, list | tuple) or (isinstance(y, np.ndarray) and not y.dtype.names):
            if len(columns) != len(self.series):
                raise ValueError(f"New data have {counted(len(columns), 'column')}, for {len(self.series)} series.")
            columns = dict(zip(self.series, columns.values(), strict=True))
        others = [name for name in columns if name not in self.series]
        if len(others) == 1 and (is_named_as_time(others[0]) or holds_dates(pd.Series(columns[others[0]]))):
            times = pd.Index(columns.pop(others[0]))  # a row or two are too few to be known as times by themselves
            columns = {name: pd.Series(column).set_axis(times) for name, column in columns.items()}
        if not columns or any(name not in self.series for name in columns):
            raise ValueError(
                f"New data have the columns {listing(columns)}, and the series are {listing(self.series)}."
            )
        found = self._of(layout, columns, paired(X, y, columns, is_later=True), self.steps.timeline)
        values = np.full((len(found.values), len(self.series)), np.nan)
        values[:, self.series.get_indexer(found.series)] = found.values
        return Frame(found.steps, values, self.series)

    def joined(self, later: "Frame") -> "Frame":
        """Return these rows and the later ones, end to end."""
        return Frame(Data.join([self.steps, later.steps]), np.vstack([self.values, later.values]), self.series)

    def __getitem__(self, steps: slice) -> "Frame":
        return Frame(self.steps[steps], self.values[steps], self.series)

    def transformed(self, transform: Transform) -> "Frame":
        """Return the series on the scale of the model, after checking each."""
        columns = []
        for number, name in enumerate(self.series if isinstance(transform, Curved) else ()):
            with naming(name):
                columns.append(transform.of_series(self.values[:, number], self.steps))
        return replace(self, values=np.column_stack(columns)) if columns else self

    def unobserved(self, steps: Data) -> "Frame":
        """Return the same series over steps that are to be forecast."""
        return Frame(steps, np.full((len(steps.y), len(self.series)), np.nan), self.series)

    def column(self, number: int) -> Data:
        """Return one series."""
        return replace(self.steps, y=self.values[:, number].copy(), name=str(self.series[number]))

    def to_pandas(self) -> pd.DataFrame:
        """Return the values on their labels."""
        return pd.DataFrame(self.values, self.steps.timeline.index.rename("time"), self.series, copy=True)
