"""Running the sampler that the settings name, or NUTS if that one gives up."""

from contextlib import suppress
from dataclasses import replace
from importlib import import_module

import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm._support.progress import say
from bayes_dlm.inference.correction import CorrectedTarget, TooNoisyError, corrected, needs_correction
from bayes_dlm.inference.duration import long_wait
from bayes_dlm.inference.gibbs.sampler import gibbs
from bayes_dlm.inference.independence.sampler import UnsuitedError, independence
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.options import warn_of_unused
from bayes_dlm.inference.settings import Settings
from bayes_dlm.solvers.problem import Problem


def _nuts(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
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


def _with_mixing(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    if settings.sampler == "independence":
        _warn_of_unused(settings)
        return gibbs(problem, settings)
    from bayes_dlm.inference.sampling import nuts_with_mixing

    return nuts_with_mixing(problem, settings)


def _by_independence(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    if needs_correction(problem):
        with suppress(TooNoisyError):  # the chains would stick, so sample the approximation and weigh its draws
            return independence(CorrectedTarget(problem, settings.cores), settings)
    return independence(Target(problem, settings.cores), settings)


def _free_parameters(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    if settings.sampler != "independence":
        return _nuts(problem, settings)
    try:
        found = _by_independence(problem, settings)
    except UnsuitedError as error:
        reason = str(error)
    else:
        _warn_of_unused(settings)
        return found
    _warn_of_fallback(reason)
    return _nuts(problem, settings)


def draw_unknowns(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the draws of each free parameter and latent variable, (chain, draw, ...), and the sampler's statistics."""
    if settings.sampler == "independence" and any(p.shape for p in problem.free):
        _warn_of_fallback(
            "a horseshoe has a scale for each column" if problem.view.series is None else "it takes no vectors"
        )
        settings = replace(settings, sampler="nutpie")
    if problem.layout.dofs:
        return _with_mixing(problem, settings)
    values, stats = _free_parameters(problem, settings) if problem.free else ({}, xr.Dataset())
    if problem.latents.keys() <= values.keys():
        return values, stats
    return corrected(problem, values, stats, (settings.chains, settings.draws), settings.seed)
