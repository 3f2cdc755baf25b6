"""The models that suit a series: their trends, seasons, transforms and regression."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.automatic import breaks, cycles, seasons
from bayes_dlm.automatic.screen import Screened, independent, screen
from bayes_dlm.automatic.seasons import Season
from bayes_dlm.components.autoregressions import ARMA
from bayes_dlm.components.component import Component
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.regressions import Regression, Step
from bayes_dlm.components.specification import KINDS_OF_MODEL, Specification
from bayes_dlm.components.trends import Level, Trend
from bayes_dlm.families.transforms import Logit, Transform
from bayes_dlm.series import Data

Scale = str | float | Logit | None  # a transform, as a model takes it

_LEAST_UNMARKED = 0.1  # the share of a step's variance that X must leave, for the two to be told apart
_SMALL_COUNT = 10  # whole numbers are modelled as counts if those above zero have a median up to this
_LEAST_DISPERSION = 0.4  # as a share of a Poisson's; whole numbers that vary less are not counts
_WORSE = 0.25  # the loss of log-likelihood for each observation at which the log gives way to no transform
_WILD = 0.3  # the sd of one-step errors in the logs above which their forecasts' means explode
_LONG = 1000  # observations, which are enough to choose one transform
_ROWS_FOR_A_COLUMN = 5  # with fewer, the coefficients get the horseshoe
_YOUNG = 24  # observations since a launch; with fewer, a slope must be clear to be carried on
_CLEAR_SLOPE = 3.0  # in standard errors
_NEGLIGIBLE = 1e-6  # the noise of a series that has none, as a share of its size


def _model(parts: Sequence[Component], kind: str = "DLM", **options: Any) -> Specification:
    return KINDS_OF_MODEL[kind](list(parts), **options)


def _with_seasons(effects: Array, patterns: Sequence[Season]) -> Array:
    return np.column_stack([effects, *(season.columns for season in patterns)])


@dataclass(frozen=True, eq=False)
class Choice:
    """The choosing of models for one series."""

    data: Data
    design: Array  # what the columns of X add to F, at the observed steps
    holidays: Component | None
    period: float | None
    transform: Scale = None  # the user's own, for every member
    is_launched: bool = False  # whether zeros before a launch have been set aside

    def models(self) -> list[Specification]:
        """Return the members."""
        if len(self._y) < 2:
            raise ValueError(f"auto needs at least 2 observations, and y has {len(self._y)}.")
        if self.transform is None and not self._y.any():  # a flat start would leave no least rate
            return [_model([Level(discount=0.9), *self._known_effects], "DGLM")]
        if exact := self._without_noise():
            warn("y follows a pattern with no noise, so the forecast continues it with next to no uncertainty.")
            return [exact]
        if self._is_of_counts:
            return [_model([*self._parts_for_counts(), *self._known_effects], "DGLM", family="negative_binomial")]
        if self._wait:
            return self._since_launch()
        structures = self._structures()
        return [
            _model([*parts, *self._known_effects], transform=name)
            for name in self._transforms()
            for parts in structures
        ]

    # The series

    @cached_property
    def _steps(self) -> Array:
        return np.flatnonzero(~np.isnan(self.data.y))

    @cached_property
    def _y(self) -> Array:
        return self.data.y[self._steps]

    def _are_counts(self) -> bool:
        y = self._y
        if (y < 0).any() or (y % 1).any() or np.median(y[y > 0]) > _SMALL_COUNT:
            return False
        return bool(np.mean(np.diff(y) ** 2) / 2 > _LEAST_DISPERSION * y.mean())

    @cached_property
    def _is_of_counts(self) -> bool:
        return self.transform is None and not self.is_launched and bool(self._y.any()) and self._are_counts()

    def _breaks(self, patterns: Sequence[Season]) -> Array:
        """Return a column for each jump in the rate of the counts that neither those seasons nor X make up."""
        found = breaks.positions(self._y, _with_seasons(self._varying, patterns))
        return independent(self._unmarked(found), np.ones(len(self._y)), self._varying)

    def _unmarked(self, changes: Sequence[int]) -> Array:
        """Return a column that is 1 from each change onwards, but for those that X itself very nearly marks."""
        after = (np.arange(len(self._y))[:, None] >= np.array(changes, int)).astype(float)
        others = np.column_stack([np.ones(len(after)), self._given])
        left = after - others @ np.linalg.lstsq(others, after, rcond=None)[0]
        return after[:, left.var(axis=0) > _LEAST_UNMARKED * after.var(axis=0)]

    def _steps_for(self, jumps: Array) -> list[Component]:
        """Return a component for each of those columns, with a name that X does not use."""
        labels = self.data.timeline.index[self._steps[jumps.argmax(axis=0)]]
        names = (name for k in count(1) if (name := f"step{k if k > 1 else ''}") not in self.data.X)
        return [Step(label, name=None if name == "step" else name) for label, name in zip(labels, names, strict=False)]

    def _parts_for_counts(self) -> list[Component]:
        """Return a level, a step for each break, and fixed seasons."""
        patterns = self._seasons
        if (jumps := self._breaks(patterns)).size:  # they may have passed for a season
            patterns = self._seasons_beside(np.column_stack([self._effects, jumps]))
            jumps = self._breaks(patterns)
        return [Level(), *self._steps_for(jumps), *(season.component(0) for season in patterns)]

    # Launches and jumps in any other series

    @cached_property
    def _wait(self) -> int:
        """The zeros before a launch. A column of X that is on from then needs them, and explains the launch."""
        wait = breaks.zeros_before_launch(self._y)
        constant = np.ones(len(self._y) - wait)
        is_needed = independent(self._given[wait:], constant).shape[1] < self._given.shape[1]
        return wait if wait and not is_needed and self._unmarked([wait]).size else 0

    def _since_launch(self) -> list[Specification]:
        """Return the members for the values since the launch. The zeros say nothing of their noise or seasons."""
        zeros, y = self._steps[: self._wait], self.data.y.copy()
        y[zeros] = np.nan
        since = replace(self, data=replace(self.data, y=y), design=self.design[self._wait :], is_launched=True)
        ignored = [Intervention(label, ignore=True) for label in self.data.timeline.index[zeros]]
        return [model.replace(interventions=ignored) for model in since.models()]

    def _is_young_and_flat(self) -> bool:
        """Return whether there are few values since a launch, and they show no clear slope."""
        if not self.is_launched or len(self._y) >= _YOUNG:
            return False
        ones = np.ones(len(self._y))
        others = np.column_stack([ones, _with_seasons(self._effects, self._seasons)])
        both = np.column_stack([self._steps, self._scales[self._usual]])
        t, z = (both - others @ np.linalg.lstsq(others, both, rcond=None)[0]).T
        explained, spare = (t @ z) ** 2, len(z) - others.shape[1] - 1
        return bool(explained * spare <= _CLEAR_SLOPE**2 * ((t @ t) * (z @ z) - explained))

    @cached_property
    def _jump(self) -> Array:
        """A column for the one jump that dominates the series, unless X makes it up. Counts have their breaks."""
        found = [] if self._is_of_counts or self._wait else breaks.dominant_jump(self._y)
        return self._unmarked(found)

    @property
    def _shifts(self) -> list[Component]:
        return self._steps_for(self._jump)

    # Regressors and holidays

    @property
    def _is_wide(self) -> bool:
        return self.design.shape[1] > max(len(self._y) / _ROWS_FOR_A_COLUMN, 2)

    @cached_property
    def _given(self) -> Array:
        """The columns of X that neither a constant nor the others make up; none if they are too many to screen."""
        return independent(self.design[:, : 0 if self._is_wide else None], np.ones(len(self._y)))

    @cached_property
    def _varying(self) -> Array:
        return np.column_stack([self._given, self._jump])

    @cached_property
    def _effects(self) -> Array:
        """The columns that the screening regression allows for, beside its own drift."""
        return independent(self._varying, np.ones(len(self._y)), self._steps)

    @property
    def _holds_a_line(self) -> bool:
        return self._effects.shape != self._varying.shape

    @property
    def _known_effects(self) -> list[Component]:
        columns = list(self.data.X)
        regression = [Regression(columns, prior="horseshoe" if self._is_wide else None)] if columns else []
        return [*self._shifts, *regression, *filter(None, [self.holidays])]

    # Transforms

    @cached_property
    def _scales(self) -> dict[Scale, Array]:
        """The observations under each transform that takes them, or under the user's own."""
        if self.transform is not None:
            return {self.transform: Transform.named(self.transform).of_series(self.data.y, self.data)[self._steps]}
        found: dict[Scale, Array] = {None: self._y}
        for name in ("sqrt",) if self.is_launched else ("sqrt", "log"):  # even an ignored zero has no log
            with suppress(ValueError):
                found[name] = Transform.named(name).of_series(self.data.y, self.data)[self._steps]
        return found

    @property
    def _usual(self) -> Scale:
        """The scale on which the patterns are judged."""
        return "sqrt" if "sqrt" in self._scales else self.transform

    def _screened(self, name: Scale, patterns: Sequence[Season]) -> Screened:
        columns = _with_seasons(self._effects, patterns)
        return screen(self._scales[name], self._steps, columns, seasons.is_finer_than_months(self.data.timeline))

    def _loglik(self, name: Scale) -> float:
        """Return how well a transform suits the series, for each observation and in the units of y."""
        slope = Transform.named(name).log_slope(self._y[1:]).mean()
        return self._screened(name, self._seasons).loglik / (len(self._y) - 1) + slope

    def _transforms(self) -> list[Scale]:
        if self.transform is not None or "log" not in self._scales:
            return [self._usual]
        names = list(self._scales)
        if len(self._y) > _LONG or self._is_wide:
            return [max(names, key=self._loglik)]
        if self._loglik("log") < self._loglik(None) - _WORSE:
            return [None, "sqrt"]
        sd_of_logs = np.exp(-self._screened("log", self._seasons).loglik / (len(self._y) - 1))
        return ["sqrt"] if sd_of_logs > _WILD else ["sqrt", "log"]

    # Trends and seasons

    @cached_property
    def _seasons(self) -> list[Season]:
        return self._seasons_beside(self._effects)

    def _seasons_beside(self, effects: Array) -> list[Season]:
        return seasons.chosen(self.data.timeline, self.period, self._scales[self._usual], self._steps, effects)

    @cached_property
    def _fullest_seasons(self) -> list[Season]:
        """The same with a dummy for each season, where the data can determine those."""
        fullest = [seasons.as_dummies(season, self._steps) for season in self._seasons]
        return fullest if np.isfinite(self._screened(self.transform, fullest).aicc) else self._seasons

    def _cycle(self) -> list[Component]:
        """Return a stationary cycle, if the series clearly has one."""
        counted = [season.period for season in self._seasons if not isinstance(season.period, str)]
        seasonal = [*counted, *seasons.calendar_periods(self.data.timeline)]
        effects = _with_seasons(self._effects, self._seasons)
        period = cycles.period_of(self._scales[self._usual], self._steps, effects, seasonal)
        return [cycles.component(period)] if period else []

    def _structures(self) -> list[list[Component]]:
        """Return the trends, each with its seasons."""
        if not np.isfinite(self._screened(self.transform, self._seasons).aicc):  # too short for a slope
            return [[Level()]]
        patterns = [season.component(0 if season.is_long else None) for season in self._seasons]
        cycle = self._cycle()
        if self._is_young_and_flat():  # so few values cannot rule out a wide walk, whose variance lifts the mean
            return [[level, *patterns, *cycle] for level in (Level(), Level(sigma=0))]
        if self._holds_a_line:
            return [[Level(), *patterns, *cycle]]
        walk = Trend(sigma=(None, 0))
        if cycle:
            return [[trend, *patterns, *cycle] for trend in (walk, Level())]
        if seasons.is_finer_than_months(self.data.timeline):
            return [[trend, *patterns, ARMA(1)] for trend in (walk, Level())]
        waves = [season.component(None) for season in self._seasons]
        dummies = [season.component(None) for season in self._fullest_seasons]
        structures = [[walk, *dummies], *([Trend(damping="auto", drift=drift), *waves] for drift in (False, True))]
        return structures[:2] if self._is_wide else structures

    def _without_noise(self) -> Specification | None:
        """Return the model of a series that a line and fixed seasons fit to its last digits, if it is one."""
        if np.ptp(self._y) <= 1e-12 * np.abs(self._y).max():
            return self._fixed([Level(sigma=0)], self.transform, np.abs(self._scales[self.transform]).max() or 1.0)
        for name, z in self._scales.items():
            if self._screened(name, self._fullest_seasons).is_exact:
                patterns = [season.component(0) for season in self._fullest_seasons]
                trend = Level(sigma=0) if self._holds_a_line else Trend(sigma=0)
                return self._fixed([trend, *patterns], name, np.ptp(z))
        return None

    def _fixed(self, parts: list[Component], transform: Scale, size: float) -> Specification:
        """Return a model with nothing to sample. Holidays, and X if it was not screened, can have no effect."""
        noise = float(f"{_NEGLIGIBLE * size:.0e}")
        prior = Prior("Normal", sigma=noise) if self._is_wide else None
        regression = [Regression(list(self.data.X), prior=prior)] if self.data.X else []
        return _model([*parts, *self._shifts, *regression], obs_sigma=noise, transform=transform)
