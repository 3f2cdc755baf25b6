"""Adapting the proposal, running the chains with it frozen, and judging them.

The chains are exact for any proposal. A poor one shows in the importance weights and in chains that stick;
then those chains are discarded, their proposals join the adaptation, and new chains are run.
"""

import numpy as np
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.progress import progress
from bayes_dlm.inference import periods
from bayes_dlm.inference.independence.chains import Chains, run_chains
from bayes_dlm.inference.independence.plain_scale import PlainScale
from bayes_dlm.inference.independence.proposal import History, Proposal, Tried
from bayes_dlm.inference.independence.search import find_modes
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.independence.weights import efficiency, pareto_k, relative
from bayes_dlm.inference.names import draw_coordinates
from bayes_dlm.inference.settings import Settings
from bayes_dlm.limits import check_memory

MOST_PARAMETERS = 12
_BATCH = 2048
_FEWEST = 400  # proposals in a round or a run, so that their weights can be judged
_MOST_REMEMBERED = 20_000  # of the proposals of a run that failed
_ROUNDS, _MOST_ROUNDS = 3, 8
_RUNS = 4
_MOST_STEPS = 10  # proposals for each draw
# Effective sample sizes for each draw.
_AMPLE = 0.6  # ends the adaptation early
_WANTED = 0.42
_TOLERABLE = 0.15  # will do for the last run
_GOOD_K = 0.7
_LONG_STAY = 25  # draws at one point


class UnsuitedError(Exception):
    """The sampler cannot be trusted on this posterior. The message says why."""


def _try(target: Target, proposal: Proposal, count: int, rng: np.random.Generator, label: str, show: bool) -> Tried:
    """Draw from the proposal, and evaluate the posterior there."""
    batches = []
    firsts = range(0, count, _BATCH)
    for first in progress(firsts, len(firsts), label, show):
        points = proposal.draw(min(_BATCH, count - first), rng)
        batches.append((points, target.of_proposals(points, rng), proposal.log_density(points)))
    tried = Tried(*(np.concatenate(parts, axis=-1) for parts in zip(*batches, strict=True)))
    if np.isinf(tried.heights).all():
        raise UnsuitedError("the posterior is zero wherever its proposal has weight")
    return tried


def _adapt(target: Target, history: History, settings: Settings, rng: np.random.Generator) -> Proposal:
    """Return a proposal refined by rounds of importance sampling."""
    if not (modes := find_modes(target, rng)):
        raise UnsuitedError("it found no point at which the posterior is positive")
    target.settle(modes[0].point)
    proposal = Proposal.about(modes, PlainScale.of(target))
    count = max(2 * settings.tune // _ROUNDS, _FEWEST)
    for number in range(1, _MOST_ROUNDS + 1):
        tried = _try(target, proposal, count, rng, "Adapting", settings.progressbar)
        history.add(proposal, tried)
        proposal = proposal.refitted(history.tried.points, history.tried.log_weights, rng)
        worth = efficiency(tried.log_weights)
        if (number > 1 and worth > _AMPLE) or (number >= _ROUNDS and worth > _WANTED):
            break
    return proposal


def _starts(history: History, proposal: Proposal, chains: int, rng: np.random.Generator) -> Tried:
    """Return a start for each chain, resampled from the points tried, and so nearly a draw from the posterior."""
    weights = relative(history.tried.log_weights)
    picks = rng.choice(len(weights), chains, p=weights / weights.sum())
    points = history.tried.points[:, picks]
    return Tried(points, history.tried.heights[picks], proposal.log_density(points))


def _fault(log_weights: Array, chains: Chains, steps: int, last: bool) -> str:
    """Return what is wrong with a run, or nothing."""
    # A tail of any shape is harmless if its largest weight is small: a chain stays there for about that many steps.
    if relative(log_weights).max() > _LONG_STAY / 2 * steps and (k := pareto_k(log_weights)) > _GOOD_K:
        return f"its proposal misses a tail of the posterior (Pareto k is {k:.2f})"
    if (stay := chains.longest_stay()) > max(_LONG_STAY, chains.heights.shape[1] / 40) * (1 + last):
        return f"a chain stuck at one point for {stay} draws"
    if (worth := efficiency(log_weights, steps)) < (_TOLERABLE if last else _WANTED):
        return f"its proposal fits the posterior so badly that each draw is worth only {worth:.2g} independent ones"
    return ""


def _next_steps(log_weights: Array, steps: int, run: int) -> int:
    """Return the proposals for each draw after a poor run. The first failure is often cured by adapting alone."""
    needed = next((count for count in range(1, _MOST_STEPS) if efficiency(log_weights, count) > _WANTED), _MOST_STEPS)
    if run == 1:
        return max(needed // 3, 1)
    return _MOST_STEPS if run == _RUNS - 1 else min(max(needed, 2 * steps), _MOST_STEPS)


def _statistics(chains: Chains, **attrs: float | str) -> xr.Dataset:
    columns = {
        "lp": chains.heights,
        "log_weight": chains.log_weights,
        "acceptance_rate": chains.acceptance,
        "diverging": np.zeros(chains.heights.shape, bool),  # never, but programs written for NUTS read it
    }
    coords = draw_coordinates(*chains.heights.shape)
    return xr.Dataset({name: (("chain", "draw"), column) for name, column in columns.items()}, coords, attrs)


def independence(target: Target, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the draws of each free parameter, (chain, draw, ...), and the sampler's statistics."""
    problem = target.problem
    size = len(target.coordinates)
    if size > MOST_PARAMETERS:
        counting = ", counting each entry of a vector" * (size > len(problem.free))
        raise UnsuitedError(f"there are {size} free parameters{counting}, and it suits at most {MOST_PARAMETERS}")
    rng = np.random.default_rng([settings.seed, *b"independence"])
    history = History(size)
    proposal = _adapt(target, history, settings, rng)
    steps = 1
    for run in range(1, _RUNS + 1):
        count = settings.chains * max(settings.draws * steps, -(-_FEWEST // settings.chains))
        check_memory("The proposals", count * (3 * size + 16), "Take fewer draws.")
        tried = _try(target, proposal, count, rng, "Sampling", settings.progressbar)
        chains = run_chains(_starts(history, proposal, settings.chains, rng), tried, settings.draws, steps, rng)
        if not (fault := _fault(tried.log_weights, chains, steps, run == _RUNS)):
            break
        if run == _RUNS:
            raise UnsuitedError(fault)
        history.add(proposal, Tried(*(part[..., :_MOST_REMEMBERED] for part in tried)))
        proposal = proposal.refitted(history.tried.points, history.tried.log_weights, rng)
        target.sharpen()
        steps = _next_steps(tried.log_weights, steps, run)
    values = target.values(chains.points)
    latents, quality = target.kept(chains.points, tried.log_weights)
    stats = _statistics(
        chains,
        sampler="independence",
        pareto_k=pareto_k(tried.log_weights),
        proposals_per_draw=steps,
        runs=run,
        likelihood_values=target.evaluations,
        missed_modes=periods.missed_modes(problem, values) if periods.has_free_period(problem) else "",
    )
    return values | latents, stats.assign_attrs(quality)
