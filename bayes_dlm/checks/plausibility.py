"""Whether the mean of a forecast is absurd beside the data.

Leaving the range of the data is no fault in itself, since that is what growth does. So each rule asks for a second
sign, and tests that first: a sound forecast then costs a few comparisons, and its history is not even read.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.transforms import BoxCox, LogOdds
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.events import events_of
from bayes_dlm.solvers.view import View

_FEWEST = 8  # observations, below which their range says little
_SKEWED = 2.0  # the ratio of the mean to the median from which the mean describes the far tail
_MARGIN = 0.5  # by which such a mean may pass the reach of the data, as a share of that
_FEW_COUNTS = 3.0  # a mean count below this is never absurd
_EXPLOSIVE = 10.0  # times the range of the data, which may also grow as a cubic does
_CEILINGS = (1.0, 100.0)  # of proportions and percentages
_NEAR, _PAST = 0.8, 1.05  # as shares of a ceiling
_BRISK = 0.05  # a rise in an eighth of the series, as a share of the ceiling
_SLOWED = 0.6  # the last rises of a series that is levelling off, as a share of its greatest
_NAME_OF_A_SHARE = re.compile(r"%|percent|pct|share|proportion", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast of one series, and the way to its history. Each method returns a warning, or nothing."""

    mean: Array
    var: Array
    labels: pd.Index
    history: Callable[[], pd.Series]

    @cached_property
    def _past(self) -> pd.Series:
        return self.history()

    @cached_property
    def _y(self) -> Array:
        return self._past.dropna().to_numpy(float)

    @cached_property
    def _lengths_ahead(self) -> Array:
        """How far ahead each step is, in lengths of the history."""
        seen, labels = self._past.dropna().index, self.labels
        if isinstance(seen, pd.PeriodIndex) and isinstance(labels, pd.PeriodIndex):
            seen, labels = seen.to_timestamp(), labels.to_timestamp()
        if seen[-1] == seen[0]:
            return np.full(len(labels), np.inf)
        return np.asarray((labels - seen[-1]) / (seen[-1] - seen[0]), float)

    def _reach(self) -> Array:
        """Return what the record would become at each step, if the series went on growing as it has."""
        y, lengths = self._y, self._lengths_ahead / 0.75  # the middles of the outer quarters are that far apart
        first, *_, last = (quarter.mean() for quarter in np.array_split(y, 4))
        if y.min() > 0:
            return y.max() * max(last / first, 1) ** lengths
        return y.max() + max(last - first, 0) * lengths

    def _beside_the_data(self, steps: Array) -> str:
        """Describe the last of these steps."""
        step = np.flatnonzero(steps)[-1]
        return (
            f"The forecast's mean is {self.mean[step]:.4g} at {show(self.labels[step])}, and the data"
            f"{f' of {self._past.name}' * (self._past.name not in (None, 'y'))} run only from {self._y.min():.4g} to "
            f"{self._y.max():.4g}."
        )

    def lifted_by_its_tail(self, below: Callable[[Array], Array], least: float) -> str:
        """Judge the mean of a positive series, whose CDF is ``below``, against its median and the data."""
        mean = self.mean
        with np.errstate(all="ignore"):
            # A median is within one sd of the mean.
            suspect = (np.sqrt(self.var) >= mean * (1 - 1 / _SKEWED)) & (mean > least)
            if not suspect.any() or len(self._y) < _FEWEST:
                return ""
            suspect &= mean > (1 + _MARGIN) * self._reach()
            if suspect.any():
                suspect &= np.isinf(mean) | (below(np.where(suspect & np.isfinite(mean), mean / _SKEWED, 0)) > 0.5)
        if not suspect.any():
            return ""
        return (
            f"{self._beside_the_data(suspect)} From {show(self.labels[suspect.argmax()])} the far tail lifts the mean "
            "to over twice the median. Use the median and the intervals, forecast fewer steps, or give the model less "
            "room to wander: a damped trend, a stationary component, or a firmer prior on its sigmas."
        )

    def of_a_normal_forecast(self, has_regressors: bool) -> str:
        """Judge a mean that is the median too. Regressors may lead it anywhere."""
        return ("" if has_regressors else self._explosive()) or self.past_a_ceiling()

    def _explosive(self) -> str:
        """Judge whether a mean that only the states move runs away faster than any growth of the data."""
        moves = np.abs(np.nan_to_num(self.mean - self.mean[:1]))
        half = (len(moves) + 1) // 2
        # A straight line moves twice as far in twice the time.
        if half < 2 or not moves[half:].max() > 3 * moves[:half].max() or len(self._y) < _FEWEST or not np.ptp(self._y):
            return ""
        with np.errstate(over="ignore"):
            room = _EXPLOSIVE * np.ptp(self._y) * (1 + self._lengths_ahead) ** 3
            top = np.maximum(self._y.max() + room, _EXPLOSIVE * self._reach())
        beyond = (self.mean < self._y.min() - room) | (self.mean > top)
        if not beyond.any():
            return ""
        return (
            f"{self._beside_the_data(beyond)} It runs away far faster than they ever grew. Look for an explosive "
            "autoregression or G, or forecast fewer steps."
        )

    def past_a_ceiling(self) -> str:
        """Judge whether the series is a share that has levelled off under 1 or 100, which the mean then passes."""
        for ceiling in _CEILINGS:
            beyond = self.mean > _PAST * ceiling
            if not (beyond.any() and _NEAR * ceiling < self.mean[0] < _PAST**2 * ceiling) or len(self._y) < _FEWEST:
                continue
            y = self._y / ceiling
            rises = np.diff([part.mean() for part in np.array_split(y, _FEWEST)])
            has_levelled = rises.max() > _BRISK and np.abs(rises[-2:]).max() < _SLOWED * rises.max()
            is_named = bool(_NAME_OF_A_SHARE.search(str(self._past.name)))
            if y.min() >= 0 and y.max() <= 1 and y[-1] > _NEAR and (has_levelled or is_named):
                return (
                    f"{self._beside_the_data(beyond)} They look like a share, which cannot pass {ceiling:g}. If so, "
                    f"give the model, or auto, transform=Logit(0, {ceiling:g})."
                )
        return ""


def absurdity(futures: Sequence[View], mean: Array, var: Array, margins: Any, history: Callable[[], View]) -> str:
    """Return a warning about the forecast of a model, or of the mixture of several; or nothing.

    The steps from an intervention on are not judged, since the user has declared that the past is no guide there.
    """
    first = futures[0]
    steps = np.flatnonzero(first.steps.present)
    if not len(steps) or all(isinstance(future.transform, LogOdds) for future in futures):
        return ""
    declared = min((t for future in futures for t in events_of(future.spec, future.steps)[0]), default=np.inf)
    columns = cache(lambda: history().columns())

    def judged(column: int) -> str:
        def past() -> pd.Series:
            data = columns()[column]
            return replace(data, y=events_of(first.spec, data)[1]).to_series()  # without what interventions ignore

        def below(y: Array) -> Array:
            return margins.below(np.repeat(y, first.width))[rows]

        rows = first.rows_of(column)
        outlook = Outlook(np.where(steps < declared, mean[rows], np.nan), var[rows], first.times, past)
        if first.layout.family.measure == "probabilities":
            return outlook.lifted_by_its_tail(below, _FEW_COUNTS)
        if any(isinstance(future.transform, BoxCox) for future in futures):
            return outlook.lifted_by_its_tail(below, 0.0) or outlook.past_a_ceiling()
        return outlook.of_a_normal_forecast(any(future.layout.columns for future in futures))

    return next(filter(None, map(judged, range(first.width))), "")
