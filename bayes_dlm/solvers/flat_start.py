"""What the one-step densities lack under a flat start. Under a proper start they lack nothing.

To estimate F or G they need the factors of flat_prior.py. To compare models they must become the likelihood of every
observation, at the best value of the flat states δ.

The one-step densities leave out the d observations that first determine δ. Their product so depends on the
units of y, and on how well those few observations happen to determine it. What it lacks is

    log |X'Σ⁻¹X| / 2 - log |det X_d| - (d / 2) log 2π

where X is the design of δ, X_d its first d independent rows, and Σ the covariance of the series given δ. The
first two terms are half the log of the one-step variances' product, over that of a filter that knows δ.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.engine import FLAT_PRIOR_ENGINE, Objective
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.kalman.recursions.run import Run, from_step, indefinite, run_filter, with_noise
from bayes_dlm.kalman.recursions.system import System, V_drifts, is_discounted, is_timed, known_V
from bayes_dlm.solvers.abilities import Approximate
from bayes_dlm.solvers.problem import Problem

# δ is dated this many steps before the start, so that the first observations have noise even if V is zero.
_EARLIER = 2


def corrected(problem: Problem) -> Objective | None:
    """Return the likelihood of flat_prior.py, or None where it equals the product of the one-step densities."""
    flat = flat_states(problem.packed.known())
    pieces = [piece for piece in problem.layout.pieces if piece.states[0] in flat]
    growths = [flat_prior.Growth(piece.states, piece.growth == "signal") for piece in pieces if piece.growth]
    opening = problem.y[problem.first :][: len(flat)]
    alone = len(pieces) == len(growths) == 1 and growths[0].observable and not np.isnan(opening).any()
    if alone or not pieces:
        return None
    return Objective(FLAT_PRIOR_ENGINE, flat_prior.join(problem.packed, growths, len(problem.y)))


def _as_normal(problem: Problem, x: Array) -> tuple[Problem, Array]:
    """Return them as they are; or under Laplace's approximation, those of the normal model that stands in."""
    return problem.solver.normal_at(x) if isinstance(problem.solver, Approximate) else (problem, x)


def correction(problem: Problem, x: Array) -> float:
    """Return what that adds to the one-step terms. It matters wherever an entry of F or G is compared or estimated."""
    problem, x = _as_normal(problem, x)
    found = corrected(problem)
    return float((found(problem.y, x)[0] - problem.likelihood(x)[0]).sum()) if found else 0.0


def _without_negative_part(W: Array, unit: Array) -> Array:
    scale = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(W * scale)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2) / scale


def _knowing_the_start(run: Run, first: int, earlier: int) -> System:
    """Return the system from the first observation on, with δ known and any discounts spelt out."""
    system = run.system
    timed = is_timed(system)
    if is_discounted(system):
        invalid = indefinite(system, run.noise).any()  # as unequal joint discounts can make it
        system = with_noise(system, _without_negative_part(run.noise, system.unit) if invalid else run.noise)
    system = from_step(system, run, first)
    flat = np.ix_(flat_states(system), flat_states(system))
    C0 = system.C0.copy()
    for _ in range(0 if timed else earlier):
        C0[flat] = system.G[0][flat] @ C0[flat] @ system.G[0][flat].T + system.W[0][flat]
    return system._replace(C0=C0, origin=np.full(len(C0), s.GIVEN), learning=known_V())


def _log_variances(run: Run) -> Array:
    """Return the running sum of log Q over the scored steps, on the scale of System.V."""
    return np.cumsum(np.log(np.where(run.scored, run.tape.steps[1:, s.VARIANCE], 1.0)))


def _missing_term(system: System, y: Array, first: int, usual_gap: float, earlier: int) -> Array:
    """Return what the log-likelihood of the data up to each step lacks. ``first`` is the first that is observed."""
    if is_timed(system):  # the gap before a flat start changes nothing else
        system = system._replace(gaps=np.where(np.arange(len(y)) == first, (1 + _EARLIER) * usual_gap, system.gaps))
    run = run_filter(system, y, moments=bool(is_discounted(system) or first))
    known = run_filter(_knowing_the_start(run, first, earlier), run.y[first:])
    log_information = _log_variances(run) - np.pad(_log_variances(known), (first, 0))
    log_scale = np.log(run.scale[1:])
    if V_drifts(run.system):  # δ is learnt from every step, so it takes the mean scale so far
        log_scale = np.cumsum(log_scale * run.scored) / np.maximum(np.cumsum(run.scored), 1)
    flat = np.cumsum(~np.isnan(run.y) & ~run.scored)
    return (log_information - flat * (np.log(2 * np.pi) + log_scale)) / 2


def missing_term(problem: Problem, x: Array) -> Array:
    """Return what the one-step terms up to each step lack of the likelihood at the best flat start."""
    if s.FLAT not in problem.packed.known().origin:
        return np.zeros(len(problem.y))
    problem, x = _as_normal(problem, x)
    earlier = _EARLIER + (problem.view.series is not None)  # stacked series do not evolve into their first step
    with problem.dated():
        return _missing_term(problem.packed.system(x), problem.y, problem.first, problem.usual_gap, earlier)
