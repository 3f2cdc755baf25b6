"""Arrays that came with labels. They meet states and steps by those, and never by position."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.messages import listing, warn, warn_of
from bayes_dlm.components.immutable import call_text, frozen_array
from bayes_dlm.components.savable import Savable, Saves
from bayes_dlm.series import Data, Timeline, read_regressors
from bayes_dlm.series.alignment import find_rows, is_default, like
from bayes_dlm.series.faults import warn_of_counting_down
from bayes_dlm.series.labels import read_labels, show_all
from bayes_dlm.series.row_numbers import are_rows_of, counts_down, negated
from bayes_dlm.series.tables import as_table
from bayes_dlm.series.time_columns import holds_dates

Names = tuple[str, ...]
Check = Callable[[str, Any], np.ndarray]
_BY_POSITION = "To go by position, pass its .to_numpy()."


def split_labels(given: Any) -> tuple[Any, list[pd.Index | None]]:
    """Return the values in a container and the labels of each axis. Without any, the list is empty."""
    if table := as_table(given):
        frame = table.to_pandas([name for name in table.names if name != table.time_column])
        return frame.to_numpy(), [table.labels(), frame.columns]
    if isinstance(given, Mapping):
        has_rows = any(isinstance(row, Mapping | pd.Series) for row in given.values())
        given = pd.DataFrame(dict(given)).T if has_rows else pd.Series(dict(given))
    if isinstance(given, xr.DataArray) and given.ndim:
        given = given.transpose("time", ..., missing_dims="ignore")
        return given.to_numpy(), [given.indexes.get(dim) for dim in given.dims]
    return (given.to_numpy(), list(given.axes)) if isinstance(given, pd.Series | pd.DataFrame) else (given, [])


def names_in(labels: pd.Index | None) -> Names | None:
    """Return the labels of an axis as text, or None if they merely count."""
    return None if labels is None or is_default(labels) else tuple(map(str, labels))


def places_of(owner: str, labels: Sequence[str], names: Sequence[str], spare: Collection[str] = ()) -> list[int]:
    """Return where each name comes among some labels, or -1 for one of the ``spare`` names that they leave out."""
    labels = list(labels)
    if len(set(labels)) < len(labels) or not set(names) - set(spare) <= set(labels) <= set(names):
        raise ValueError(f"{owner} is for {listing(labels)}, and must be for {listing(names)}. {_BY_POSITION}")
    return [labels.index(name) if name in labels else -1 for name in names]


class ByName(Savable):
    """A vector or a square matrix over some states, until a model puts it in the order of its own."""

    values: np.ndarray
    names: Names
    _saves = Saves(7, "values", "names")

    def __init__(self, values: np.ndarray, names: Names) -> None:
        self._set(values=frozen_array("The values", values), names=names)

    def __repr__(self) -> str:
        if self.values.ndim == 1:
            return repr(dict(zip(self.names, self.values.tolist(), strict=True)))
        return f"<{call_text('', self.values)[1:-1]} for {listing(self.names)}>"


def by_name(owner: str, given: Any, check: Check = frozen_array) -> "np.ndarray | ByName":
    """Return a vector or a square matrix over states, after a check of its numbers. It keeps any names of theirs."""
    if isinstance(given, ByName):
        return given
    values, axes = split_labels(given)
    if not (named := [names for names in map(names_in, axes) if names is not None]):
        return check(owner, values)
    if len(set(np.shape(values))) > 1 or len(axes) > 2:
        raise ValueError(f"{owner} must be a vector or a square matrix over the states, not of shape {values.shape}.")
    if len(named) == 2:
        values = values[:, places_of(f"The second axis of {owner[0].lower()}{owner[1:]}", named[1], named[0])]
    return ByName(check(owner, values), named[0])


def in_order(owner: str, given: Any, states: Sequence[str], spare: Collection[str] = ()) -> Any:
    """Return what ``by_name`` gave as an array over these states, with zeros for the ``spare`` ones that it lacks."""
    if not isinstance(given, ByName):
        return given
    places = places_of(owner, given.names, states, spare)
    return frozen_array(owner, np.pad(given.values, (0, 1))[np.ix_(*[places] * given.values.ndim)])


def rows_for(
    owner: str, labels: pd.Index, timeline: Timeline, needed: np.ndarray, positions: np.ndarray | None
) -> np.ndarray:
    """Return the row for each step of an argument that comes with the data, matched as X is; or -1."""
    numbers = pd.DataFrame({owner: np.arange(len(labels))}, labels)
    try:
        rows = read_regressors(numbers, [owner], timeline, needed, positions).X[owner]
    except ValueError as error:
        raise ValueError(f"{owner} is matched to y as a column of X would be, and that fails. {error}") from None
    return np.nan_to_num(rows, nan=-1).astype(int)


class ByTime(Savable):
    """An array with a row for each of some labels. As with X, labels that merely count the rows go by position."""

    values: np.ndarray
    index: pd.Index
    _saves = Saves(7, "values", "index")

    def __init__(self, values: np.ndarray, index: pd.Index) -> None:
        self._set(values=frozen_array("The values", values), index=index)

    @classmethod
    def of(cls, owner: str, values: np.ndarray, labels: pd.Index | None) -> "np.ndarray | ByTime":
        """Return the values with the labels of their rows, if they have any."""
        if labels is None:
            return values
        try:
            labels = read_labels(labels, owner).rename(None)
        except ValueError as error:  # no series has such labels
            if not isinstance(labels, pd.MultiIndex) and holds_dates(labels.to_series()):
                warn(f"The rows of {owner} have been taken in order, as their dates cannot be read. {error}")
            return values
        if counts_down(labels):
            warn_of_counting_down(labels, owner)
        return values if labels.dtype.kind == "i" and labels.has_duplicates else cls(values, labels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Any:
        return self.values[rows]

    def _first_number(self, timeline: Timeline) -> int | None:
        """Return the first label of the whole series, if its labels and these are all whole numbers."""
        are_numbers = self.index.dtype.kind == timeline.index.dtype.kind == "i"
        return int(timeline.index[0] - timeline.elapsed * timeline.step) if are_numbers else None

    def goes_by_label(self, timeline: Timeline) -> bool:
        """Return whether its labels are those of a series. The answer is the same for every stretch of that."""
        if not len(timeline):
            return False
        if counts_down(self.index):
            return are_rows_of(self.index, timeline)
        first = self._first_number(timeline)
        if is_default(self.index):
            return first is not None and first != 1 and first in self.index
        if self.index.dtype.kind == "i":
            return timeline.index.dtype.kind in "if"
        return not is_default(timeline.index, timeline.elapsed)

    def meeting(self, owner: str, data: Data) -> "np.ndarray | ByTime":
        """Return the values alone if a series begins here without labels, or with row numbers of its own."""
        timeline = data.timeline
        if timeline.elapsed or not len(timeline):
            return self
        if data.numbers is not None and not self.goes_by_label(timeline):
            self._check_pairing(owner, data.numbers)
        if not is_default(timeline.index):
            return self
        first = np.flatnonzero(data.present)[:1]
        if not data.labelled or self.index.dtype.kind != "i" or not self.index.isin(first).any():
            return self.values
        if self.index.is_monotonic_increasing or counts_down(self.index):
            return self
        warn_of(
            f"The rows of {owner} are numbered out of order ({show_all(self.index[:3])}), as after a sort, and those "
            "of y from 0. They have been taken in the order given. To confirm that, pass its .to_numpy(). To go by "
            "their numbers, use sort_index()."
        )
        return self.values

    def _check_pairing(self, owner: str, numbers: pd.Index) -> None:
        """Refuse to go by position, if the row numbers that y had would pair the rows in another way."""
        if (
            self.index.dtype.kind == "i"
            and numbers.isin(self.index).all()
            and not numbers.equals(self.index[: len(numbers)])
        ):
            raise ValueError(
                f"{owner} has only row numbers. They do not begin as those of y do ({show_all(numbers[:3])}), and y "
                f"has other times. Make the times the index of both. {_BY_POSITION}"
            )

    def doubt(self, owner: str, timeline: Timeline) -> str:
        """Return a message if a series that counts from 1 could be meant either by position or by label."""
        is_longer = is_default(self.index) and len(self) > len(timeline) > 0 and not timeline.elapsed
        if not is_longer or self._first_number(timeline) != 1:
            return ""
        return (
            f"The rows of {owner} count from 0 and those of y from 1, so its first row has been taken for the first of "
            "y. If that is meant, pass its .to_numpy(). To go by label, leave out its row 0."
        )

    def over(self, owner: str, timeline: Timeline, needed: np.ndarray) -> np.ndarray:
        """Return the row for each step, by label; NaN where there is none, and it is not ``needed``."""
        labels = negated(self.index) if counts_down(self.index) else self.index
        rows = find_rows(like(labels, timeline, owner), timeline.index, timeline)
        if (lacking := (rows < 0) & needed).any():
            raise ValueError(f"{owner} has no row for {show_all(timeline.index[lacking])}. {_BY_POSITION}")
        return np.concatenate([self.values, np.full((1, *self.shape[1:]), np.nan)])[rows]

    def __repr__(self) -> str:
        if is_default(self.index):
            return call_text("", self.values)[1:-1]
        return f"<array of shape {self.shape} for {show_all(self.index[:1])} onwards>"
