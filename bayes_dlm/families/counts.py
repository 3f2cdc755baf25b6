"""Poisson, negative binomial and binomial observations."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayes_dlm._support.arguments import choice, is_number
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm.components.labelled import ByTime
from bayes_dlm.families.family import Family, refuse_where
from bayes_dlm.kalman.counts import conjugate, count_density
from bayes_dlm.series import Data, read_regressors

_INVERSE_LINKS: dict[str, Any] = {"log": np.exp, "logit": special.expit, "identity": lambda signal: signal}


class StartScales(NamedTuple):
    """The mean and sd of the level, and the sd of any other effect, on the scale of the link."""

    level: float
    level_sd: float
    effect_sd: float


@dataclass(frozen=True, eq=False)
class Counts(Family):
    """Counts whose mean is a function of the signal, which is then called the linear predictor."""

    link: str
    fractional: bool

    measure = "probabilities"
    has_scale = False
    name: ClassVar[str]
    overdispersed: ClassVar[str]  # the name of its mixture over the conjugate prior
    kinds: ClassVar[dict[str, int]]  # the conjugate step for each link, the default first
    density: ClassVar[int]  # its probability in count_density.py, which is under the default link
    largest: ClassVar[float]  # of the rate or the proportion

    def signal_in_words(self, name: str) -> str:
        """Return the scale of the link."""
        return f"rate of {name}" if self.link == "identity" else f"{self.link} of the rate of {name}"

    def check_counts(self, data: Data) -> None:
        """Refuse values that are not counts."""
        refuse_where(data.y < 0, data, "y has a negative count")
        if not self.fractional:
            refuse_where(data.y % 1 > 0, data, "y must hold whole counts (unless fractional=True), but is fractional")

    def check_mean(self) -> None:
        """Refuse."""
        raise ValueError("Counts cannot have a mean subtracted. Put the effect in a component.")

    def inverse_link(self, signal: Array) -> Array:
        """Return the rate or the proportion."""
        return _INVERSE_LINKS[self.link](signal)

    @abstractmethod
    def sizes(self, data: Data) -> Array:
        """Return the exposure or the trials of each step."""

    @abstractmethod
    def sample(self, signal: Array, data: Data, rng: np.random.Generator) -> Array:
        """Draw the counts."""

    @abstractmethod
    def information(self, y: Array, data: Data) -> float:
        """Return the Fisher information about the predictor in an average observation."""

    @abstractmethod
    def start_scales(self, count: float = 0.5, size: float = 1.0) -> StartScales:
        """Return the scales of the default start for a first count. The defaults stand for no data."""


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """y_t ~ Poisson(exposure · rate)."""

    exposure: str | None = None  # a column of X

    name = "poisson"
    saved_since = 1
    overdispersed = "negative binomial"
    kinds: ClassVar = {"log": conjugate.POISSON_LOG, "identity": conjugate.POISSON_IDENTITY}
    density = count_density.LOG_LINK
    largest = 1e15

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        """The column of the exposure, if there is one."""
        return () if self.exposure is None else (self.exposure,)

    def read(self, data: Data, trials: Any) -> Data:
        """Check the counts and their exposure."""
        self.check_counts(data)
        if self.exposure is not None:
            fault = f"An exposure must be positive (to leave a row out, make y NaN), but {self.exposure!r} is not"
            refuse_where(data.present & (data.X[self.exposure] <= 0), data, fault)
        return super().read(data, trials)

    def scale(self, y: Array, accumulates: bool) -> float:
        """Return a change of about 30% in the rate."""
        return 0.3 * max(float(np.nanmean(y)), 1.0) if self.link == "identity" else 0.3

    def expected(self, signal: Array, data: Data) -> Array:
        """Return the rate times the exposure."""
        return self.inverse_link(signal) * self.sizes(data)

    def sizes(self, data: Data) -> Array:
        """Return the exposure; NaN where a step has none."""
        if self.exposure is None:
            return np.ones(len(data.y))
        return np.where(data.X[self.exposure] > 0, data.X[self.exposure], np.nan)

    def sample(self, signal: Array, data: Data, rng: np.random.Generator) -> Array:
        """Draw the counts."""
        return rng.poisson(self.expected(signal, data))

    def information(self, y: Array, data: Data) -> float:
        """Return the mean count, or its inverse under the identity link."""
        rate = (np.nansum(y) + 0.5) / np.isfinite(y).sum()
        return 1 / rate if self.link == "identity" else rate

    def start_scales(self, count: float = 0.5, size: float = 1.0) -> StartScales:
        """Return scales about the rate of the first count."""
        rate = (count + 0.5) / size
        if self.link == "identity":
            return StartScales(rate, max(10.0, rate), max(1.0, 0.1 * rate))
        return StartScales(np.log(rate), 3.0, 1.0)


class NegativeBinomial(Poisson):
    """A Poisson count whose mean μ has Gamma noise, so that its variance is μ + (dispersion μ)². It has no filter."""

    name = "negative_binomial"
    saved_since = 4
    kinds: ClassVar = {"log": conjugate.POISSON_LOG}


@dataclass(frozen=True, eq=False)
class Binomial(Counts):
    """y_t ~ Binomial(trials, proportion)."""

    trials: Any = None  # a number, a column of X, or a number for each step

    name = "binomial"
    saved_since = 1
    overdispersed = "beta-binomial"
    kinds: ClassVar = {"logit": conjugate.BINOMIAL_LOGIT, "identity": conjugate.BINOMIAL_IDENTITY}
    density = count_density.LOGIT_LINK
    largest = 1.0

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        """The column of the trials, if they come from X."""
        return (self.trials,) if isinstance(self.trials, str) else ()

    def read(self, data: Data, trials: Any) -> Data:
        """Check the counts, and add their trials. ``trials`` overrides the family's own."""
        self.check_counts(data)
        sizes = self._read_trials(data, trials) if data.trials is None else data.trials
        refuse_where((sizes < 0) | (sizes % 1 > 0), data, "trials is negative or fractional")
        refuse_where(data.y > sizes, data, "y has more successes than trials")
        return replace(data, trials=sizes)

    def _read_trials(self, data: Data, given: Any) -> Array:
        """Return the trials at each step. A future step needs them; a missing observation does not."""
        trials = self.trials if given is None else given
        if trials is None:
            raise ValueError("The binomial family needs trials=: a number, a column of X, or one number for each step.")
        if isinstance(trials, str):
            return data.X[choice("column of X for trials:", trials, data.X)]
        if is_number(trials):
            return np.full(len(data.y), float(trials))
        if isinstance(trials, ByTime) and isinstance(trials := trials.meeting("trials", data), ByTime):
            warn_of(trials.doubt("trials", data.timeline))
            if trials.goes_by_label(data.timeline):
                trials = trials.over("trials", data.timeline, data.present)
                return read_regressors(trials, ["trials"], data.timeline, data.present).X["trials"]
        positions = None if given is None and data.wanted is not None else data.positions
        if given is None:  # the model's own array runs from the first step
            trials = trials[data.timeline.elapsed :][: len(data.y if positions is None else positions)]
        trials = trials.rename(None) if isinstance(trials, pd.Series | xr.DataArray) else trials
        return read_regressors(trials, ["trials"], data.timeline, data.present, positions).X["trials"]

    def scale(self, y: Array, accumulates: bool) -> float:
        """Return a change of about 30% in the odds, or of 0.03 in the proportion."""
        return 0.03 if self.link == "identity" else 0.3

    def expected(self, signal: Array, data: Data) -> Array:
        """Return the proportion times the trials."""
        return self.inverse_link(signal) * self.sizes(data)

    def sizes(self, data: Data) -> Array:
        """Return the trials."""
        return np.asarray(data.trials)

    def sample(self, signal: Array, data: Data, rng: np.random.Generator) -> Array:
        """Draw the counts."""
        return rng.binomial(self.sizes(data).astype(int), self.inverse_link(signal))

    def information(self, y: Array, data: Data) -> float:
        """Return the mean trials times p (1 - p), or over it under the identity link."""
        trials = self.sizes(data)[~np.isnan(y)]
        share = (np.nansum(y) + 0.5) / (trials.sum() + 1)
        return trials.mean() * (share * (1 - share)) ** (-1 if self.link == "identity" else 1)

    def start_scales(self, count: float = 0.5, size: float = 1.0) -> StartScales:
        """Return scales about the proportion of the first count."""
        share = (count + 0.5) / (size + 1)
        if self.link == "identity":
            spread = np.sqrt(share * (1 - share))
            return StartScales(share, 0.4 * spread, 0.06 * spread)
        return StartScales(special.logit(share), 2.0, 1.0)
