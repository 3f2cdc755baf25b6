"""One pass of the filter, as Python sees it."""

from dataclasses import dataclass

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.diffuse import NEGLIGIBLE
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, forward
from bayes_dlm.kalman.recursions.passes import Moments, Pass, StepError
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.system import (
    State,
    System,
    Tape,
    blank_tape,
    first_state,
    is_discounted,
    learns_V,
    stretch_of,
)
from bayes_dlm.kalman.recursions.watch import unwatched


@dataclass(frozen=True, eq=False)
class Run(Pass):
    """A pass of the Kalman filter."""

    state: State
    tape: Tape

    @property
    def forecast(self) -> Array:
        """The one-step means; NaN where improper."""
        return self.tape.steps[1:, s.FORECAST]

    @property
    def variance(self) -> Array:
        """Q: the one-step variances, or the squared scales of Student-t forecasts."""
        return np.maximum(self.tape.steps[1:, s.VARIANCE], 0) * self.scale[:-1]

    @property
    def terms(self) -> Array:
        """The one-step log densities; NaN where not scored."""
        return np.where(self.scored, self.tape.steps[1:, s.TERM], np.nan)

    @property
    def learns(self) -> bool:
        """Whether V is learnt."""
        return bool(learns_V(self.system))

    @property
    def scale(self) -> Array:
        """The estimate of V over System.V, before the first step and after each."""
        steps = self.tape.steps
        return steps[:, s.SQUARES] / steps[:, s.DOF] if self.learns else np.ones(len(steps))

    @property
    def dof(self) -> Array:
        """The degrees of freedom of that estimate."""
        return self.tape.steps[:, s.DOF] if self.learns else np.full(len(self.tape.steps), np.inf)

    @property
    def decay(self) -> Array:
        """The variance discount applied at each step."""
        return self.tape.steps[1:, s.DECAY]

    @property
    def obs_variance(self) -> Array:
        """V at each step, as estimated after it."""
        return self.scale[1:] * self.system.V

    @property
    def noise(self) -> Array:
        """W_t (n, p, p), with the part that discounts imply; needs a pass with moments."""
        if is_discounted(self.system):
            return self.tape.W
        system = in_regimes(self.system)
        return system.W[per_step(system.regime, len(self.y))]

    def priors(self) -> tuple[Array, Array, Array]:
        """Return a and R without their diffuse part, and which states have one; needs a pass with moments."""
        tape = self.tape
        return _integrate(tape.prior, tape.R, tape.U[:-1], tape.steps[: -1 : stretch_of(tape)], self.system.unit)

    def moments(self) -> Moments:
        """Return the moments of the states; needs a pass with moments."""
        tape, stretch = self.tape, stretch_of(self.tape)
        a, R, unknown_before = self.priors()
        m, C, unknown = _integrate(
            tape.posterior[1:], tape.C[1:], tape.U[1:], tape.steps[stretch::stretch], self.system.unit
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            A = (R @ self.system.F[::stretch, :, None])[..., 0] / tape.steps[1::stretch, s.VARIANCE, None]
        A[np.isnan(self.y[::stretch])] = 0.0
        A[unknown_before] = np.nan
        return Moments(*_with_nan(a, R, unknown_before), A, *_with_nan(m, C, unknown))

    def last(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the last state, on the scale of System.V."""
        mean, cov = _with_nan(*_integrate_one(self.state, self.system.unit))
        return mean[0], cov[0]


def moments_of(states: State, unit: Array) -> tuple[Array, Array]:
    """Return what ``Run.last`` does, for a stack of states."""
    return _with_nan(*_integrate(states.M, states.C, states.U, states.counts, unit))


def per_step(array: Array, n: int) -> Array:
    """Return a view with n rows of an array that may be constant."""
    return np.broadcast_to(array, (n, *array.shape[1:]))


def _integrate(M: Array, C: Array, U: Array, counts: Array, unit: Array) -> tuple[Array, Array, Array]:
    """Integrate the awake columns out of a stack of states; also mark the entries that are diffuse."""
    mean = M[:, -1].copy()
    cov = C.copy()
    unknown = np.zeros(C.shape[:2], bool)
    awake = counts[:, [s.FOLDED, s.WOKEN]].astype(int)
    for lo, hi in set(map(tuple, awake[counts[:, s.FOLDED] < U.shape[1]])):
        rows = np.flatnonzero((awake == (lo, hi)).all(axis=1))
        sizes = np.abs(M[rows, hi:-1]) * unit
        unknown[rows] = (sizes > NEGLIGIBLE * sizes.max(axis=2, keepdims=True)).any(axis=1)
        white = np.linalg.solve(U[rows, lo:hi, lo:hi].swapaxes(1, 2), M[rows, lo:hi])
        mean[rows] -= np.einsum("tj,tjp->tp", U[rows, lo:hi, -1], white)
        cov[rows] += white.swapaxes(1, 2) @ white
    return mean, cov, unknown


def _integrate_one(state: State, unit: Array) -> tuple[Array, Array, Array]:
    return _integrate(state.M[None], state.C[None], state.U[None], state.counts[None], unit)


def finite_covariance(state: State, unit: Array) -> Array:
    """Return the covariance of a state without its diffuse part."""
    return _integrate_one(state, unit)[1][0]


def _with_nan(mean: Array, cov: Array, unknown: Array) -> tuple[Array, Array]:
    tidy(cov)
    mean[unknown] = cov[unknown] = cov.swapaxes(1, 2)[unknown] = np.nan
    return mean, cov


def tidy(cov: Array) -> Array:
    """Remove rounding from a stack of covariances, in place: asymmetry, and zeros that came out negative."""
    cov += cov.swapaxes(1, 2)
    cov /= 2
    diagonal = np.einsum("tii->ti", cov)
    np.maximum(diagonal, 0, out=diagonal)
    return cov


def check_taken(taken: int) -> None:
    """Raise the error for what ``forward`` returned, if that was a failure."""
    if taken < 0:
        raise StepError(
            "The forecast variance at {when} is not a positive finite number. Either the model is degenerate, "
            "with no noise left to explain that observation, or the filter has diverged.",
            -1 - taken,
        )


def run_filter(
    system: System, y: Array, state: State | None = None, *, moments: int = 0, shocks: Array | None = None
) -> Run:
    """Filter y, from the start or from ``state``; see ``forward`` for ``shocks``. No argument is changed.

    ``moments`` is whether to keep those of the states, or the length of the stretches for which to keep them.
    """
    state = first_state(system) if state is None else State(*(array.copy() for array in state))
    y, tape = np.array(y, float), blank_tape(system, state, len(y), int(moments), 0)
    shocks = y[:0] if shocks is None else shocks
    check_taken(forward(system, y, shocks, state, tape, unwatched(), workspace(system.G), FROM_THE_START, False))
    return Run(system, y, state, tape)


def with_noise(system: System, W: Array) -> System:
    """Return the system with the given W_t (n, p, p) in place of its discounts."""
    system = in_regimes(system)
    regime = np.r_[0, per_step(system.regime, len(W))]
    nothing = system.inflate[:0]
    return system._replace(
        G=system.G[regime],
        W=np.concatenate([system.W[:1], W]),
        shift=system.shift[regime],
        regime=np.arange(1, len(W) + 1),
        inflate=nothing,
        keep=nothing,
        boost=nothing,
        unscaled=nothing,
    )


def from_step(system: System, run: Run, first: int) -> System:
    """Return the system without its steps before ``first``, which were all missing in a pass with moments."""
    if not first:
        return system
    n = len(run.y)
    return system._replace(
        F=per_step(system.F, n)[first:].copy(),
        V=per_step(system.V, n)[first:].copy(),
        regime=per_step(system.regime, n)[first:].copy(),
        gaps=system.gaps[:, first:].copy(),
        m0=run.tape.posterior[first, -1].copy(),
        C0=run.tape.C[first].copy(),
    )


def without_discounts(system: System, y: Array) -> System:
    """Return the system written out, with the W_t that its discounts imply for y. They must be variance matrices."""
    if not is_discounted(system):
        return in_regimes(system)
    W = run_filter(system, y, moments=True).noise
    return with_noise(system, checked_noise(system, W))


def indefinite(system: System, W: Array) -> Array:
    """Return whether each implied W_t has a negative eigenvalue, as joint discounts allow."""
    if not (system.inflate[:1] + system.boost)[:, system.block[:, None] != system.block].any():
        return np.zeros(len(W), bool)
    values = np.linalg.eigvalsh(W * np.outer(system.unit, system.unit))
    return values[:, 0] < -1e-9 * values[:, -1]


def checked_noise(system: System, W: Array) -> Array:
    """Return the implied W_t, or refuse if one is not a variance matrix."""
    if (invalid := indefinite(system, W)).any():
        raise StepError(
            "Joint discounting with unequal discounts implies a W with a negative eigenvalue at {when}, so "
            "there is no joint distribution of the states to smooth or sample. Filtering and forecasting "
            'still work. Use discounting="block", or one discount for every component.',
            int(invalid.argmax()),
        )
    return W
