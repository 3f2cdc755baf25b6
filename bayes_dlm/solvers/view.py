"""How the rows of a problem, one for each observation, look to the user."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.specification import Specification
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.transforms import Transform
from bayes_dlm.series import Data


class View:
    """The view of one series, whose rows are its steps. Several series have a row for each at every step."""

    series: pd.Index | None = None  # their names, if the user gave a frame

    def __init__(self, model: Any, spec: Specification, layout: Layout, steps: Data, transform: Transform) -> None:
        self.model = model
        self.spec, self.layout = spec, layout  # which name the states and components of one series
        self.steps = steps  # the timeline and X
        self.transform = transform

    @property
    def width(self) -> int:
        """The number of rows in a step."""
        return 1 if self.series is None else len(self.series)

    @cached_property
    def times(self) -> pd.Index:
        """The labels of the steps; for a forecast, of those that were asked for."""
        index, wanted = self.steps.timeline.index.rename("time"), self.steps.wanted
        return index if wanted is None or len(wanted) == len(index) else index[wanted]

    @property
    def axes(self) -> dict[str, pd.Index]:
        """The dims that the rows fill, with their labels."""
        return {"time": self.times} if self.series is None else {"time": self.times, "series": self.series}

    @property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return index_over(self.axes)

    @property
    def wanted(self) -> Array:
        """Whether each row is observed, or is to be forecast."""
        return np.repeat(self.steps.present, self.width)

    def columns(self) -> list[Data]:
        """Return each series by itself."""
        return [self.steps]

    def rows_of(self, column: int) -> slice:
        """Return where one series is among the rows."""
        return slice(column, None, self.width)

    def name_of(self, what: str, column: int) -> str:
        """Return the name of something that each series has."""
        return what if self.series is None else f"{what}[{self.series[column]}]"

    def each(self, results: Sequence[Any]) -> Any:
        """Return the result for the only series, or a dict of those for several."""
        return results[0] if self.series is None else dict(zip(self.series, results, strict=True))

    def states(self, values: Array) -> Array:
        """Return (..., rows, states of one series) for values of the problem's own states, (..., rows, p)."""
        return values

    def start(self, mean: Array, variances: Array) -> NormalStart:
        """Return a start for the user's model that is at least as wide as one over the problem's own states."""
        return NormalStart(mean, variances)

    def shocks(self, residuals: Array) -> Array:
        """Return the same for the auxiliary residuals, whose first column is that of the observation."""
        return residuals


def index_over(axes: dict[str, pd.Index]) -> pd.Index:
    """Return the labels of the rows that fill some dims."""
    return axes["time"] if len(axes) == 1 else pd.MultiIndex.from_product(list(axes.values()))
