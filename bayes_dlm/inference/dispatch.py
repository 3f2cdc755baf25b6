"""Choosing the sampling algorithm and running it, or NUTS if that one gives up."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from importlib import import_module

import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm._support.progress import say
from bayes_dlm.components.parameters import LOCAL_SCALE
from bayes_dlm.inference.correction import CorrectedTarget, TooNoisyError, corrected, needs_correction
from bayes_dlm.inference.duration import long_wait
from bayes_dlm.inference.gibbs.sampler import gibbs
from bayes_dlm.inference.independence.sampler import UnsuitedError, independence
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.options import warn_of_unused
from bayes_dlm.inference.settings import Settings
from bayes_dlm.solvers.abilities import LinearNormal
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver

Draws = tuple[dict[str, Array], xr.Dataset]


def _nuts(problem: Problem, settings: Settings) -> Draws:
    from bayes_dlm.inference.sampling import nuts, template_for

    # On a first fit the likelihood is being compiled elsewhere, so do all that can be done without it.
    if settings.sampler != "pymc":
        import_module("nutpie")
    template_for(problem)
    if settings.progressbar and (message := long_wait(problem, settings)):
        say(message)
    return nuts(problem, replace(settings, sampler="nutpie") if settings.sampler == "independence" else settings)


def _warn_of_fallback(reason: str) -> None:
    warn(f'The independence sampler fell back to NUTS, because {reason}. Pass sampler="nutpie" to start with NUTS.')


def _warn_of_unused(settings: Settings) -> None:
    warn_of_unused(["target_accept"] * (settings.target_accept != Settings.target_accept) + list(settings.options))


def _nuts_with_mixing(problem: Problem, settings: Settings) -> Draws:
    from bayes_dlm.inference.sampling import nuts_with_mixing

    return nuts_with_mixing(problem, settings)


def _gibbs(problem: Problem, settings: Settings) -> Draws:
    _warn_of_unused(settings)
    return gibbs(problem, settings)


def _independence(problem: Problem, settings: Settings, target: type[Target] = Target) -> Draws:
    try:
        found = independence(target(problem, settings.cores), settings)
    except UnsuitedError as error:
        reason = str(error)
    else:
        _warn_of_unused(settings)
        return found
    _warn_of_fallback(reason)
    return _nuts(problem, settings)


def _pseudo_marginal(problem: Problem, settings: Settings) -> Draws:
    with suppress(TooNoisyError):  # the chains would stick, so sample the approximation and weigh its draws
        return _independence(problem, settings, CorrectedTarget)
    return _independence(problem, settings)


def _algorithm(problem: Problem, sampler: str) -> Callable[[Problem, Settings], Draws] | None:
    """Return the algorithm that a sampler's name means for this problem, or None if it has nothing to sample.

    The model has          "independence"                        "nutpie" or "pymc"
    mixing variables       Gibbs, on them and the parameters     NUTS on both
    Laplace's likelihood   a particle filter for each proposal   NUTS, whose draws are then weighed
    neither                plain independence Metropolis         NUTS
    """
    if isinstance(problem.solver, ScaleMixtureSolver):
        return _gibbs if sampler == "independence" else _nuts_with_mixing
    if not problem.free:
        return None
    if sampler != "independence":
        return _nuts
    return _pseudo_marginal if needs_correction(problem) else _independence


def preparing(problem: Problem, settings: Settings) -> AbstractContextManager[None]:
    """Return the context in which a fit checks its data. It may compile what the fit will need, on both cores."""
    solver = problem.solver.normal if isinstance(problem.solver, ScaleMixtureSolver) else problem.solver
    if isinstance(solver, LinearNormal) and problem.free and settings.cores != 1:
        return solver.preparing(gradient=settings.sampler != "independence")
    return nullcontext()


def draw_unknowns(problem: Problem, settings: Settings) -> Draws:
    """Return the draws of each free parameter and latent variable, (chain, draw, ...), and the sampler's statistics."""
    if settings.sampler == "independence" and any(p.role is LOCAL_SCALE and p.shape for p in problem.free):
        _warn_of_fallback("a horseshoe has a scale for each column")
        settings = replace(settings, sampler="nutpie")
    algorithm = _algorithm(problem, settings.sampler)
    values, stats = algorithm(problem, settings) if algorithm else ({}, xr.Dataset())
    if problem.latents.keys() <= values.keys():
        return values, stats
    return corrected(problem, values, stats, (settings.chains, settings.draws), settings.seed)
