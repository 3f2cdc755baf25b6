"""Series like an observed one, with new shocks.

A flat start cannot be drawn from. So those states are drawn at the first observation given the whole series,
and the model runs on from there. The first few observations alone would not do: they may barely determine it.
"""

from copy import deepcopy

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.run import Run, from_step, indefinite, run_filter, with_noise
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.system import VARIANCE_DISCOUNT, System, V_drifts, is_discounted
from bayes_dlm.kalman.smoothing.drift import draw_spread, draw_spread_ahead
from bayes_dlm.kalman.smoothing.paths import draw_for_system
from bayes_dlm.kalman.smoothing.simulate import draw_in_turn, draw_series, in_chunks


def _spreads(run: Run, first: int, posterior: bool, draws: int, rng: np.random.Generator) -> Array:
    if posterior:
        spreads = draw_spread(run, draws, rng)
        return spreads[:, first:].copy() if spreads.shape[1] > 1 else spreads
    return draw_spread_ahead(
        run.forecast_dof[first], 1.0, run.system.learning[VARIANCE_DISCOUNT], len(run.y) - first, draws, rng
    )


def replicate_system(
    system: System, y: Array, learnt: Array | None, draws: int, rng: np.random.Generator, anew: System | None = None
) -> Array:
    """Draw series (draws, n). Gaps are drawn too, but for those before the first observation under a flat start.

    If ``learnt`` marks some states, they and a learnt V are drawn given y as well. If it is None, whatever
    has a proper prior is drawn from that. The new noise has the V and W of ``anew``, if that is given.
    """
    if len(system.unscaled) and anew is None:
        return np.array([_in_stages(system, y, learnt, rng) for _ in range(draws)]).reshape(draws, len(y))
    flat = system.origin == s.FLAT
    out = np.full((draws, len(y)), np.nan)
    first = int(np.isnan(y).argmin()) if flat.any() else 0
    run = run_filter(system, y, moments=bool(is_discounted(system) or first))
    if is_discounted(system):
        if indefinite(system, run.noise).any():
            return draw_in_turn(with_noise(system, run.noise), np.where(np.isnan(y), run.forecast, y), None, draws, rng)
        system = with_noise(system, run.noise)
    system = from_step(in_regimes(system), run, first)
    anew = system if anew is None else from_step(in_regimes(anew), run, first)
    y = y[first:].copy()
    given = flat if learnt is None else flat | learnt
    work = workspace(system.G)
    for rows in in_chunks(draws, len(y) * len(flat)):
        series = np.empty((len(out[rows]), len(y)))
        spreads = _spreads(run, first, learnt is not None, len(series), rng)
        start = np.tile(system.G[system.regime[0]] @ system.m0 + system.shift[system.regime[0]], (len(series), 1))
        if given.any():
            paths = np.empty((*series.shape, len(flat)))
            draw_for_system(system, y, spreads, V_drifts(system), rng, paths)
            start[:, given] = paths[:, 0, given]
        draw_series(anew, work, start, given, spreads, rng, series)
        out[rows, first:] = series
    return out


def _in_stages(system: System, y: Array, learnt: Array | None, rng: np.random.Generator) -> Array:
    """Draw one series, where a W in the units of y follows from what that series itself has shown of V.

    Each pass has the same shocks, and is right up to one more such W.
    """
    like = y
    for later in reversed(range(system.unscaled.any(axis=(1, 2)).sum() + 1)):
        run = run_filter(system, like, moments=True)
        if indefinite(system, run.noise).any():
            return draw_in_turn(system, np.where(np.isnan(y), run.forecast, y), None, 1, rng)[0]
        series = replicate_system(system, y, learnt, 1, deepcopy(rng) if later else rng, with_noise(system, run.noise))[
            0
        ]
        like = np.where(np.isnan(y), np.nan, series)
    return series


def replicate(y: Array, x: Array, packed: Packed, draws: int, rng: np.random.Generator) -> Array:
    """Draw series like y, as ``Engine.replicate``: only the flat states are drawn given y."""
    return replicate_system(packed.system(x), y, None, draws, rng)
