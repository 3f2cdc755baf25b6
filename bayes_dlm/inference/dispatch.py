"""Running the sampler that the settings name, or NUTS if that one gives up."""

from dataclasses import replace
from importlib import import_module

import xarray as xr

from bayes_dlm._support.messages import warn
from bayes_dlm._support.progress import say
from bayes_dlm.inference.duration import long_wait
from bayes_dlm.inference.independence.sampler import UnsuitedError, independence
from bayes_dlm.inference.options import warn_of_unused
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.jit import Array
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


def draw_free_parameters(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the draws of each free parameter, (chain, draw), and the sampler's statistics."""
    if settings.sampler != "independence":
        return _nuts(problem, settings)
    try:
        found = independence(problem, settings)
    except UnsuitedError as error:
        reason = str(error)
    else:
        warn_of_unused(["target_accept"] * (settings.target_accept != Settings.target_accept) + list(settings.options))
        return found
    warn(f"The independence sampler fell back to NUTS, because {reason}. Leave out sampler= to start with NUTS.")
    return _nuts(problem, settings)
