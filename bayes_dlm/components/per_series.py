"""Fixed values that differ from one series to the next: a vector over them, or a covariance matrix."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import call_text, frozen_array
from bayes_dlm.components.savable import Savable, Saves


def positions_of(name: str, labels: Any, series: pd.Index, those: str = "the columns of y") -> list[int]:
    """Return where each series comes among some labels, which must name them all and nothing else."""
    labels = list(labels)
    if len(labels) != len(series) or set(labels) != set(series):
        raise ValueError(f"{name} is for {listing(labels)}, and {those} are {listing(series)}.")
    return [labels.index(label) for label in series]


class PerSeries(Savable):
    """What a slot holds when it is given an array. With labels it meets the series by name, and else in order."""

    values: np.ndarray
    labels: tuple | None
    _saves = Saves(6, "values", "labels")

    def __init__(self, values: np.ndarray, labels: tuple | None = None) -> None:
        self._set(values=frozen_array("The values for each series", values), labels=labels)

    @staticmethod
    def is_meant(value: Any) -> bool:
        """Return whether a value is a pandas object, or a matrix of numbers in any container."""
        is_array = isinstance(value, np.ndarray) and value.ndim == 2
        has_rows = isinstance(value, list) and bool(value) and all(map(PerSeries.is_vector, value))
        return is_array or has_rows or isinstance(value, PerSeries | pd.Series | pd.DataFrame)

    @staticmethod
    def is_vector(value: Any) -> bool:
        """Return whether a value is a list or an array of numbers. With several noises, it has one for each."""
        is_sequence = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
        return is_sequence and len(value) > 0 and all(map(is_number, value))

    @classmethod
    def of(cls, name: str, value: Any) -> "PerSeries":
        """Return the content of a slot for a user's array."""
        if isinstance(value, PerSeries):
            return value
        if isinstance(value, pd.DataFrame):
            value = value.iloc[:, positions_of(f"The second axis of {name}", value.columns, value.index, "its rows")]
        labels = tuple(value.index) if isinstance(value, pd.Series | pd.DataFrame) else None
        return cls(frozen_array(name, value), labels)

    def over(self, name: str, series: pd.Index) -> np.ndarray:
        """Return the values in the order of these series."""
        if self.labels is not None:
            order = positions_of(name, self.labels, series)
            return self.values[np.ix_(*[order] * self.values.ndim)]
        if set(self.values.shape) != {len(series)}:
            raise ValueError(f"{name} has shape {self.values.shape}, and y has {len(series)} columns.")
        return self.values

    def __repr__(self) -> str:
        numbers = call_text("", self.values)[1:-1]
        return numbers if self.labels is None else f"<{numbers} for {listing(self.labels)}>"
