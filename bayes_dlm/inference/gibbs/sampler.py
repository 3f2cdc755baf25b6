"""Tuning the moves, and then running the chains with them frozen."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import xarray as xr

from bayes_dlm._support.progress import progress
from bayes_dlm.inference import periods
from bayes_dlm.inference.convergence import convergence
from bayes_dlm.inference.gibbs.moves import Suspects, Walkers
from bayes_dlm.inference.independence.plain_scale import PlainScale
from bayes_dlm.inference.independence.proposal import Proposal
from bayes_dlm.inference.independence.search import find_modes
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.names import draw_coordinates
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.jit import Array
from bayes_dlm.kalman.mixing import OBSERVATION
from bayes_dlm.kalman.simd import LANES
from bayes_dlm.kalman.threads import using_threads
from bayes_dlm.limits import check_memory
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.problem import Problem

_WINDOWS = (0.15, 0.15, 0.3, 0.4)  # shares of the tuning
_SHORTEST_WINDOW = 20
_WANTED = 0.2  # the effective sample size for each draw
_MOST_ROUNDS = 6  # of all the moves, for each draw
_LARGE = np.log(20.0)  # the mean log m of a disturbance that the chains might explain in the wrong way
_APART = 2.0  # the sd of the chains' means of a log m, over its sd within them


@dataclass(frozen=True)
class _Tuning:
    root: Array
    proposal: Proposal | None = None
    suspects: Suspects | None = None
    rounds: int = 1


def _run(walkers: Walkers, tuning: _Tuning, draws: int, label: str, show: bool) -> tuple[Array, Array]:
    """Return draws of v, (parameters, chain, draw), and of log m, (chain, draw, channel, n)."""
    size, chains = walkers.v.shape
    v, log_m = np.empty((size, chains, draws)), np.empty((chains, draws, *walkers.log_m.shape[1:]))
    if tuning.proposal:
        candidates = tuning.proposal.draw(draws * tuning.rounds * chains * (LANES - 1), walkers.rng)
        candidates = candidates.reshape(size, -1, chains, LANES - 1)
    numbers = count()
    for draw in progress(range(draws), draws, label, show):
        for _ in range(tuning.rounds):
            number = next(numbers)
            walkers.sweep()
            if tuning.suspects and number % 2:
                walkers.rearrange(tuning.suspects)
            if tuning.proposal and number % 3:
                walkers.leap(tuning.proposal, candidates[:, number])
            elif size:
                walkers.step(tuning.root)
            walkers.move_dofs()
        v[..., draw], log_m[:, draw] = walkers.v, walkers.log_m
    return v, log_m


def _suspects(walkers: Walkers, log_m: Array) -> Suspects | None:
    """Return the steps at or before a disturbance that is large in some chain, if any shock is Student-t."""
    found = walkers.solver.mixing_in(walkers.xs())
    means = log_m.mean(axis=1)
    squares = np.where(means > _LARGE, found.scales * np.exp(means), 0.0).max(axis=(0, 1))
    squares = np.maximum(squares[:-1], squares[1:])
    if (found.states == OBSERVATION).all() or not squares.any():
        return None
    return Suspects(np.flatnonzero(squares), squares[squares > 0])


def _start(target: Target, chains: int, rng: np.random.Generator) -> tuple[Array, _Tuning, Proposal | None]:
    """Return first points and steps, and a proposal to refit: all from the modes under normal noise."""
    if not target.problem.free:
        return np.zeros((0, chains)), _Tuning(np.zeros((0, 0))), None
    if not (modes := find_modes(target, rng)):
        raise ValueError(
            "The likelihood is zero wherever the priors put their weight. See that they suit the scale of y."
        )
    root = np.linalg.cholesky(np.linalg.inv(modes[0].precision))
    v = modes[0].point[:, None] + root @ rng.standard_normal((len(root), chains))
    v = np.where(np.isfinite(target(v)), v, modes[0].point[:, None])
    return v, _Tuning(2 * root), Proposal.about(modes[:1], PlainScale.of(target))


def _tune(walkers: Walkers, tuning: _Tuning, proposal: Proposal | None, settings: Settings) -> _Tuning:
    for number, share in enumerate(_WINDOWS):
        length = max(round(share * settings.tune), _SHORTEST_WINDOW)
        v, log_m = _run(walkers, tuning, length, "Tuning", settings.progressbar)
        tuning = replace(tuning, suspects=_suspects(walkers, log_m[:, length // 2 :]))
        if proposal and number:
            points = v.reshape(len(v), -1)
            cov = np.atleast_2d(np.cov(points)) + 1e-3 * tuning.root @ tuning.root.T
            for _ in range(2):  # the first fit starts from a mode that may be far away
                proposal = proposal.refitted(points, np.zeros(points.shape[1]), walkers.rng)
            tuning = replace(tuning, root=np.linalg.cholesky(cov), proposal=proposal)
    worth = np.nanmin([1.0, *(convergence(row)["ess_bulk"] / row.size for row in v)])
    return replace(tuning, rounds=int(np.clip(np.ceil(_WANTED / worth), 1, _MOST_ROUNDS)))


def _disagreement(problem: Problem, log_m: Array) -> str:
    """Return a message if the chains explain some disturbance in different ways, or nothing."""
    if log_m.shape[1] < _SHORTEST_WINDOW:
        return ""
    apart = (log_m.mean(axis=1).std(axis=0) > _APART * log_m.std(axis=1).mean(axis=0)).any(axis=0)
    if not apart.any():
        return ""
    return (
        f"The chains disagree about what happened at {show_all(problem.data.timeline.index[apart])}: an outlier in one "
        "is a break in another. Try more tune and draws, or say which it is with a Pulse or a Step."
    )


def gibbs(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the draws of each free parameter and of the mixing variables, and the sampler's statistics."""
    held = settings.chains * max(settings.draws, settings.tune) * len(problem.latents) * len(problem.y)
    check_memory("The mixing variables", 4 * held, "Take fewer draws.")
    rng = np.random.default_rng([settings.seed, *b"gibbs"])
    target = Target(problem, settings.cores)
    with using_threads(settings.cores):
        v, tuning, proposal = _start(target, settings.chains, rng)
        walkers = Walkers(target, v, rng)
        tuning = _tune(walkers, tuning, proposal, settings)
        v, log_m = _run(walkers, tuning, settings.draws, "Sampling", settings.progressbar)
    values = target.values(v) | dict(zip(problem.latents, np.exp(np.moveaxis(log_m, 2, 0)), strict=True))
    shape = log_m.shape[:2]
    attrs = {
        "sampler": "gibbs",
        "rounds_per_draw": tuning.rounds,
        "stuck_mixing": _disagreement(problem, log_m),
        "missed_modes": periods.missed_modes(problem, values) if periods.has_free_period(problem) else "",
    }
    return values, xr.Dataset(
        {"diverging": (("chain", "draw"), np.zeros(shape, bool))}, draw_coordinates(*shape), attrs
    )
