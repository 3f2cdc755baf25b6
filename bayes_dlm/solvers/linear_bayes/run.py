"""Passes of the conjugate filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.count_predictive import CountPredictive
from bayes_dlm.kalman.counts import linear_bayes as counts
from bayes_dlm.kalman.counts.conjugate import BINOMIAL_IDENTITY, BINOMIAL_LOGIT, POISSON_IDENTITY
from bayes_dlm.kalman.counts.linear_bayes import CountState, Record
from bayes_dlm.kalman.recursions.packed import Packed, fill, unpack
from bayes_dlm.kalman.recursions.passes import Moments, Pass, StepError
from bayes_dlm.kalman.recursions.run import checked_noise, tidy, with_noise
from bayes_dlm.kalman.recursions.system import System, is_discounted

_FAULTS = {
    POISSON_IDENTITY: "the prior mean of the rate at {when} is %.4g (variance %.3g), and must be positive",
    BINOMIAL_IDENTITY: "the prior mean of the proportion at {when} is %.4g (variance %.3g). It must lie in (0, 1), "
    "with a variance below mean times (1 - mean)",
}


@dataclass(frozen=True, eq=False)
class CountRun(Pass):
    """A pass of the conjugate filter. Its forecasts are of the count; the states are on the scale of the link."""

    state: CountState
    record: Record
    predictive: CountPredictive

    @property
    def forecast(self) -> Array:
        """The one-step means."""
        return self.predictive.mean[0]

    @property
    def variance(self) -> Array:
        """The one-step variances."""
        return self.predictive.spread[0]

    @property
    def terms(self) -> Array:
        """The one-step log probabilities; NaN where not scored."""
        return np.where(self.scored, self.record.steps[:, counts.TERM], np.nan)

    @property
    def noise(self) -> Array:
        """W_t; needs a pass with moments."""
        return self.record.W

    def moments(self) -> Moments:
        """Return the moments of the states; the gain is that for the linear predictor."""
        record = self.record
        q = record.steps[:, counts.PREDICTOR_VARIANCE, None]
        A = (record.R @ self.system.F[:, :, None])[..., 0] / np.where(q > 0, q, 1) * ~np.isnan(self.y)[:, None]
        return Moments(record.a.copy(), record.R.copy(), A, record.m.copy(), tidy(record.C.copy()))

    def last(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the last state."""
        return self.state.m.copy(), tidy(self.state.C[None].copy())[0]

    def linearised(self) -> System:
        """Return the linear system that the pass followed."""
        system, record = self.system, self.record
        shift = record.a - (record.G @ np.vstack([system.m0, record.m[:-1]])[..., None])[..., 0]
        fixed = with_noise(system, checked_noise(system, self.noise) if is_discounted(system) else self.noise)
        return fixed._replace(G=np.concatenate([record.G[:1], record.G]), shift=np.vstack([shift[:1], shift]))


class CountFilter:
    """A count model made ready for any number of passes. ``evolution`` is any non-linear one."""

    def __init__(self, arrays: Packed, x: Array, n: int, evolution: Any) -> None:
        address = evolution.address(curvature=False) if evolution else 0
        self.setting, floats, ints = counts.split(arrays.floats, arrays.ints, n, address)
        filled = fill(floats, ints, x)
        self.system = unpack(filled, ints)
        self._largest = np.where(self.setting.kind < BINOMIAL_LOGIT, np.inf, self.setting.trials)
        self._complex = unpack(filled.astype(complex), ints)

    def _forward(
        self, y: Array, state: CountState | None, *, moments: bool, hold: bool, seed: int
    ) -> tuple[CountState, Record]:
        """Run the kernel, which overwrites y if there is a seed; return the last state and the record."""
        if state is None:
            state = CountState(self.system.m0, self.system.C0, 0 * self.system.C0, after_gap=False, evolved=False)
        moved = state._replace(m=state.m.astype(complex), C=state.C.astype(complex), H=state.H.astype(complex))
        record = counts.blank_record(len(y), len(state.m), moments)
        failed, _ = counts.forward(self._complex, self.setting, y, moved, hold, seed, record)
        if failed != counts.NO_FAILURE:
            raise self._refusal(record, failed)
        after_gap = bool(np.isnan(y[-1])) if len(y) else state.after_gap
        return CountState(moved.m.real.copy(), moved.C.real.copy(), moved.H.real.copy(), after_gap, False), record

    def _refusal(self, record: Record, step: int) -> StepError:
        """Return the error for a step whose moments no conjugate prior has."""
        moments = tuple(record.steps[step, [counts.PREDICTOR, counts.PREDICTOR_VARIANCE]])
        if self.setting.kind not in _FAULTS:
            return StepError("The filter has diverged: the linear predictor at {when} is not finite.", step)
        advice = ". Use a start and discounts that keep it in range, or the default link."
        return StepError("Under the identity link " + _FAULTS[self.setting.kind] % moments + advice, step)

    def run(self, y: Array, state: CountState | None, moments: bool) -> CountRun:
        """Filter y."""
        y = np.array(y, float)
        end, record = self._forward(y, state, moments=moments, hold=False, seed=int(counts.NOT_DRAWING))
        first = record.steps[None, :, counts.FIRST]
        second = record.steps[None, :, counts.SECOND]
        return CountRun(self.system, y, end, record, CountPredictive.of(first, second, self._largest))

    def draw(
        self, state: CountState | None, draws: int, rng: np.random.Generator, *, hold: bool
    ) -> tuple[CountPredictive, Array]:
        """Draw paths, each value from its forecast given the earlier ones; also return those forecasts."""
        paths, first, second = np.zeros((3, draws, len(self.setting.trials)))
        for k, seed in enumerate(rng.integers(2**32, size=draws)):
            _, record = self._forward(paths[k], state, moments=False, hold=hold, seed=int(seed))
            first[k] = record.steps[:, counts.FIRST]
            second[k] = record.steps[:, counts.SECOND]
        return CountPredictive.of(first, second, self._largest), paths


@dataclass(frozen=True)
class Replicator:
    """Draws series of the length of y, as ``Engine.replicate``. It is equal to any with the same evolution."""

    evolution: Any

    def __call__(self, y: Array, x: Array, arrays: Packed, draws: int, rng: np.random.Generator) -> Array:
        """Draw them, (draws, n)."""
        return CountFilter(arrays, x, len(y), self.evolution).draw(None, draws, rng, hold=False)[1]
