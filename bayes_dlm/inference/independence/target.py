"""The posterior as a density on the real line. Here and in the modules beside it, each point is a column."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.inference.densities import checked_priors, density_of, on_real_line, to_real_line, values_of
from bayes_dlm.solvers.problem import Problem

_NONE: Mapping[str, Array] = MappingProxyType({})


class Target:
    """The log posterior of v, which has the log or the logit of each free parameter that its prior bounds.

    Attributes
    ----------
    evaluations : int
        The number of values of the likelihood so far.
    """

    def __init__(self, problem: Problem, threads: int | None) -> None:
        self.problem = problem
        self.threads = threads
        self.priors = checked_priors(problem)
        self.densities = {name: density_of(name, prior) for name, prior in self.priors.items()}
        self.evaluations = 0

    def values(self, v: Array) -> dict[str, Array]:
        """Return the parameters by name."""
        return {name: values_of(density, v[k]) for k, (name, density) in enumerate(self.densities.items())}

    def points(self, values: dict[str, Array]) -> Array:
        """Return v for values of the parameters."""
        return np.array([to_real_line(density, values[name]) for name, density in self.densities.items()])

    def prior_part(self, v: Array, latents: Mapping[str, Array] = _NONE) -> tuple[Array, Array]:
        """Return x for each point, and the log prior; -inf where that cannot be evaluated."""
        values = dict(latents)
        heights = np.zeros(v.shape[1])
        for row, (name, density) in zip(v, self.densities.items(), strict=True):
            values[name], log_prior = on_real_line(density, row)
            heights += log_prior
        with np.errstate(all="ignore"):
            xs = self.problem.unknowns(values, len(heights))
            return xs, np.where(np.isfinite(heights + xs.sum(axis=1)), heights, -np.inf)

    def __call__(self, v: Array, latents: Mapping[str, Array] = _NONE) -> Array:
        """Return the log density at each point, up to a constant; -inf where it cannot be evaluated."""
        xs, heights = self.prior_part(v, latents)
        if (possible := heights > -np.inf).any():
            xs = xs if possible.all() else xs[possible]
            heights[possible] += self.problem.solver.objective.values(self.problem.y, xs, self.threads)
            self.evaluations += len(xs)
        return np.where(np.isfinite(heights), heights, -np.inf)

    # A target whose density can only be estimated does more in these.

    def settle(self, mode: Array) -> None:
        """Prepare to judge proposals near a mode."""

    def sharpen(self) -> None:
        """Take more care over later proposals, as a run has failed."""

    def of_proposals(self, v: Array, rng: np.random.Generator) -> Array:
        """Return the log density by which proposals are accepted."""
        return self(v)

    def kept(self, points: Array, log_weights: Array) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the latent variables that came with the chains' points, and what to say of the proposals' weights."""
        return {}, {}
