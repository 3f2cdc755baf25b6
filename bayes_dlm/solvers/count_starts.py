"""The default start of a count model.

A start far from the counts makes the first of them look like a jump, which only a low discount explains. So the
linear predictor is centred on the first count, at that step's regressors, and each coefficient's sd follows the
range of its regressor. Only observed steps count, so neither the units nor the origin of a regressor matters.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Piece
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.counts import Counts, StartScales
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.solvers.problem import Problem

_REGRESSOR_SD = 2.0  # of a regressor's effect over its whole range, as a multiple of that of any other effect
_CONSTANT = 1e-6  # shares that were stored in single precision add up to 1 this closely


def _sds(pieces: list[Piece], scales: StartScales) -> Array:
    sd = np.full(pieces[-1].states[-1] + 1, scales.effect_sd)
    for piece in pieces:
        if piece.is_level:  # each derivative is a tenth of the last; a drift and its excess are both the first
            orders = np.cumsum(~np.array(piece.stationary_states[1:], bool)).clip(min=1)
            sd[piece.states] = scales.level_sd, *(scales.effect_sd / 10**orders)
    return sd


def start_without_data(pieces: list[Piece], scales: StartScales) -> NormalStart:
    """Return the start for simulating, or for forecasting before any count."""
    sd = _sds(pieces, scales)
    mean = np.zeros(len(sd))
    mean[[piece.states[0] for piece in pieces if piece.is_level][:1]] = scales.level
    return NormalStart(mean, sd**2)


def adds_one(design: Array, values: Array) -> bool:
    """Return whether these values of the states add 1 to the predictor at every row of the design."""
    return bool((np.abs(design @ values - 1) < _CONSTANT).all())


def _constant_combination(design: Array) -> Array | None:
    """Return coefficients that add 1 at every row, as those of a constant or a full set of dummies do, if any."""
    constant = (np.ptp(design, axis=0) == 0) & (design[0] != 0)
    if constant.any():
        return np.eye(len(constant))[constant.argmax()] / design[0, constant.argmax()]
    sizes = np.abs(design).max(axis=0)
    sizes[sizes == 0] = 1.0
    values = np.linalg.lstsq(design / sizes, np.ones(len(design)), rcond=None)[0]
    values = np.where(np.abs(values) > 1e-12, values, 0.0) / sizes
    return values if adds_one(design, values) else None


def _lasting(piece: Piece, G: Array, design: Array) -> Array | None:
    """Return values of a component's states that keep adding 1 to the predictor, if it has any."""
    first = np.eye(len(G))[0]
    if piece.is_level:
        return first
    if piece.is_effect:
        return _constant_combination(design)
    values, vectors = np.linalg.eig(G)
    k = np.abs(values - 1).argmin()
    if abs(values[k] - 1) < 0.1 and not values[k].imag and abs(loading := design[0] @ vectors[:, k].real) > 1e-9:
        return vectors[:, k].real / loading
    return first if piece.growth == "signal" else None  # an ARTrend, whose coefficients may be unknown


def level_direction(pieces: list[Piece], system: System, design: Array) -> Array:
    """Return the direction of the state that acts as the level, or zeros if none does."""
    direction = np.zeros(len(system.unit))
    for piece in sorted((piece for piece in pieces if not piece.stationary), key=lambda piece: not piece.is_level):
        own = piece.states
        if (found := _lasting(piece, system.G[0][np.ix_(own, own)], design[:, own])) is not None:
            direction[own] = found
            return direction
    effects = system.coefficient > 0  # the dummies of one set may be in several components
    if effects.any() and (found := _constant_combination(design[:, effects])) is not None:
        direction[effects] = found
    return direction


def _start_for(pieces: list[Piece], scales: StartScales, system: System, design: Array) -> NormalStart:
    """Return the start, where ``design`` has the rows of F at the observed steps."""
    level = level_direction(pieces, system, design)
    regressors = system.coefficient > 0
    ranges = np.where(np.ptp(design, axis=0) > 0, np.ptp(design, axis=0), np.abs(design[0]))
    sd = _sds(pieces, scales)
    sd[regressors] *= _REGRESSOR_SD / np.where(ranges > 0, ranges, 1)[regressors]

    # The level is that at the first step's regressors, so take their effects out of it. Regressors that make up
    # the level keep only their contrasts.
    change = np.eye(len(level)) - np.outer(level, design[0] * regressors)
    cov = change @ np.diag(sd**2) @ change.T
    if not any(piece.is_level for piece in pieces):
        cov += scales.level_sd**2 * np.outer(level, level)
    is_diagonal = np.array_equal(cov, np.diag(cov.diagonal()))
    return NormalStart(scales.level * level + 0.0, cov.diagonal() if is_diagonal else cov)


def start_for_counts(problem: Problem, family: Counts) -> NormalStart:
    """Return the start for a problem's data, or that without data if it has none."""
    if not problem.observed.any():
        return start_without_data(problem.layout.pieces, family.start_scales())
    scales = family.start_scales(problem.y[problem.first], family.sizes(problem.data)[problem.first])
    return _start_for(problem.layout.pieces, scales, problem.packed.known(), problem.observed_design())
