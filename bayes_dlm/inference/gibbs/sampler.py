"""Tuning the moves, and then running the chains with them frozen."""

from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.progress import progress
from bayes_dlm.inference import periods
from bayes_dlm.inference.convergence import convergence
from bayes_dlm.inference.gibbs.explanations import Block, find_blocks
from bayes_dlm.inference.gibbs.moves import Walkers
from bayes_dlm.inference.independence.plain_scale import PlainScale
from bayes_dlm.inference.independence.proposal import Proposal
from bayes_dlm.inference.independence.search import find_modes
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.names import draw_coordinates
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.kalman.compiling.threads import using_threads
from bayes_dlm.limits import check_memory
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.problem import Problem

_WINDOWS = (0.15, 0.15, 0.3, 0.4)  # shares of the tuning
_SHORTEST_WINDOW = 20
_WANTED = 0.2  # the effective sample size for each draw
_MOST_ROUNDS = 6  # of all the moves, for each draw
_TRIES = 3  # of each block, to see how often it changes anything
_LEAST_WORTH = 0.02  # so that a block which did not is still tried
_MOST_REARRANGED = 3  # blocks in a round
_CHECKED = 20  # mixing variables: those whose chains differ most
_POOR_R_HAT = 1.1


@dataclass(frozen=True)
class _Tuning:
    root: Array
    proposal: Proposal | None = None
    blocks: tuple[Block, ...] = ()
    worths: Array = field(default_factory=lambda: np.zeros(0))  # the chance that each changes its pattern
    rounds: int = 1


def _run(walkers: Walkers, tuning: _Tuning, draws: int, label: str, show: bool) -> tuple[Array, Array]:
    """Return draws of v, (parameters, chain, draw), and of log m, (chain, draw, channel, n)."""
    size, chains = walkers.v.shape
    v, log_m = np.empty((size, chains, draws)), np.empty((chains, draws, *walkers.log_m.shape[1:]))
    if tuning.proposal:
        candidates = tuning.proposal.draw(draws * tuning.rounds * chains * (LANES - 1), walkers.rng)
        candidates = candidates.reshape(size, -1, chains, LANES - 1)
    chances = tuning.worths / max(tuning.worths.sum() / _MOST_REARRANGED, 1)
    numbers = count()
    for draw in progress(range(draws), draws, label, show):
        for _ in range(tuning.rounds):
            number = next(numbers)
            walkers.sweep()
            for k in np.flatnonzero(walkers.rng.random(len(chances)) < chances):
                walkers.rearrange(tuning.blocks[k])
            if tuning.proposal and number % 3:
                walkers.leap(tuning.proposal, candidates[:, number])
            elif size:
                walkers.step(tuning.root)
            walkers.move_dofs()
        v[..., draw], log_m[:, draw] = walkers.v, walkers.log_m
    return v, log_m


def _with_blocks(walkers: Walkers, tuning: _Tuning) -> _Tuning:
    """Look for rival explanations, and try each block. Earlier ones stay if they were of use."""
    earlier = [block for block, worth in zip(tuning.blocks, tuning.worths, strict=True) if worth > 2 * _LEAST_WORTH]
    found = find_blocks(walkers.solver, walkers.xs(), walkers.rng)
    blocks = tuple({block.key: block for block in [*earlier, *found]}.values())
    worths = np.array([[walkers.rearrange(block) for block in blocks] for _ in range(_TRIES)]).mean(axis=0)
    return replace(tuning, blocks=blocks, worths=worths + _LEAST_WORTH / max(len(blocks) / 10, 1))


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
        v, _ = _run(walkers, tuning, length, "Tuning", settings.progressbar)
        tuning = _with_blocks(walkers, tuning)
        if proposal and number:
            points = v.reshape(len(v), -1)
            cov = np.atleast_2d(np.cov(points)) + 1e-3 * tuning.root @ tuning.root.T
            for _ in range(2):  # the first fit starts from a mode that may be far away
                proposal = proposal.refitted(points, np.zeros(points.shape[1]), walkers.rng)
            tuning = replace(tuning, root=np.linalg.cholesky(cov), proposal=proposal)
    worth = np.nanmin([1.0, *(convergence(row)["ess_bulk"] / row.size for row in v)])
    return replace(tuning, rounds=int(np.clip(np.ceil(_WANTED / worth), 1, _MOST_ROUNDS)))


def disagreement(problem: Problem, log_m: Array) -> str:
    """Return a message if the chains explain some disturbance in different ways, or nothing."""
    if log_m.shape[1] < 100:
        return ""
    sites = log_m.reshape(*log_m.shape[:2], -1)
    halves = sites[:, : sites.shape[1] // 2 * 2].reshape(2 * len(sites), -1, sites.shape[2])
    suspects = np.argsort(-halves.mean(axis=1).std(axis=0))[:_CHECKED]
    apart = np.unique([k % len(problem.y) for k in suspects if convergence(sites[..., k])["r_hat"] > _POOR_R_HAT])
    if not len(apart):
        return ""
    return (
        f"The chains disagree about what happened at {show_all(problem.data.timeline.index[apart])}: they blame "
        "different dates, or different noises. Try more tune and draws, or say which it is with a Pulse or a Step."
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
        "stuck_mixing": disagreement(problem, log_m),
        "missed_modes": periods.missed_modes(problem, values) if periods.has_free_period(problem) else "",
    }
    return values, xr.Dataset(
        {"diverging": (("chain", "draw"), np.zeros(shape, bool))}, draw_coordinates(*shape), attrs
    )
