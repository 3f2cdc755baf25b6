"""The forecast distribution and the paths of a normal model, from a pass over its future steps."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import DriftingPredictive, Predictive
from bayes_dlm.kalman.entries.forecasts import carried_variance, draw_ahead, rescale_errors
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.run import Run, indefinite, run_filter, with_noise
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.system import State, System, is_discounted
from bayes_dlm.kalman.smoothing.drift import draw_growth, draw_spread_ahead, expected_growth
from bayes_dlm.kalman.smoothing.simulate import draw_in_turn, in_chunks

# A mixture over paths of V has this many members, or fewer over a long horizon.
_MOST_MEMBERS = 4000
_FEWEST_MEMBERS = 200
_MOST_NUMBERS = 2**21


def _spelt_out(run: Run) -> System:
    return with_noise(run.system, run.noise) if is_discounted(run.system) else in_regimes(run.system)


def drifts(run: Run) -> bool:
    """Return whether V changes over these steps."""
    return bool(run.learns and run.decay[0] < 1)


def as_if_observed(run: Run, state: State) -> tuple[Array, Array]:
    """Return the gain and the one-step variance, on the scale of System.V, that each step will have once observed."""
    system = _spelt_out(run)
    proper = ~np.isnan(run.forecast)
    observed = run_filter(system, run.forecast, state, moments=True)
    _, R, _ = observed.priors()
    Q = np.where(proper, observed.tape.steps[1:, s.VARIANCE], 1.0)
    return (R @ system.F[:, :, None])[..., 0] * (proper / Q)[:, None], Q


def with_drift(predictive: Predictive, run: Run, state: State, rng: np.random.Generator | None) -> Predictive:
    """Return the forecasts under a variance discount, from those that hold V at its next value.

    The future will be observed, so the degrees of freedom do not decay. Each one-step error has the V of its own
    step instead, and given the path of V relative to the first step a forecast is Student-t. The result has one
    such path from ``rng``, or else many from a fixed seed, so that an interval repeats.
    """
    steps = len(run.y)
    dof = run.forecast_dof[0]
    decay = run.decay[0]
    members = 1 if rng else int(np.clip(_MOST_NUMBERS // steps, _FEWEST_MEMBERS, _MOST_MEMBERS))
    expected = expected_growth(dof, decay, steps)
    unbounded = np.isinf(expected)
    drawn = draw_growth(dof, decay, steps, members, rng or np.random.default_rng(0))
    growth = run.scale[0] * np.vstack([drawn, np.where(unbounded, 1, expected)])  # the last row is the mean

    gains, Q = as_if_observed(run, state)
    spread = carried_variance(run.system, gains, growth * Q) + growth * Q + 0 * predictive.mean
    signal = np.maximum(spread - growth * run.system.V, 0)
    spread[-1, unbounded] += np.inf
    signal[-1, unbounded & (signal[-1] > 0)] = np.inf
    arrays = predictive.mean, spread[:-1], signal[:-1], dof, spread[-1], signal[-1]
    return DriftingPredictive(*(np.broadcast_to(array, drawn.shape) for array in arrays))


def draw_forecast_paths(run: Run, state: State, draws: int, rng: np.random.Generator) -> Array:
    """Draw joint paths (draws, steps) over the steps of a pass that began at ``state``."""
    system, steps = _spelt_out(run), len(run.y)
    if is_discounted(run.system) and indefinite(run.system, run.noise).any():
        return draw_in_turn(system, 0 * run.forecast, state, draws, rng)
    paths = np.empty((draws, steps))
    for rows in in_chunks(draws, steps * len(system.unit)):
        draw_ahead(system._replace(C0=system.C0.copy()), state, workspace(system.G), rng, paths[rows])
    if not run.learns:
        return paths + 0 * run.forecast
    spreads = draw_spread_ahead(run.forecast_dof[0], run.scale[0], run.decay[0], steps, draws, rng)
    if not drifts(run):
        return run.forecast + spreads * (paths - run.forecast)
    deviations = np.nan_to_num(paths - run.forecast)
    rescale_errors(system, as_if_observed(run, state)[0], spreads, deviations)
    return run.forecast + deviations
