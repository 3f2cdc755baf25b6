"""The posterior as a density on the real line. Here and in the modules beside it, each point is a column."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import LOADING
from bayes_dlm.components.priors import entry_of
from bayes_dlm.inference.densities import checked_priors, density_of, on_real_line, to_real_line, values_of
from bayes_dlm.solvers.coordinates import Coordinates
from bayes_dlm.solvers.problem import Problem

_NONE: Mapping[str, Array] = MappingProxyType({})


class Target:
    """The log posterior of v, which has the log or the logit of each free parameter that its prior bounds.

    Attributes
    ----------
    priors, densities : dict
        Those of each coordinate, by its name.
    units : array
        What each coordinate is measured in. It is 1 but for an unbounded loading, which has the units of its series.
    evaluations : int
        The number of values of the likelihood so far.
    """

    def __init__(self, problem: Problem, threads: int | None) -> None:
        self.problem = problem
        self.threads = threads
        self.coordinates = coordinates = Coordinates(problem.free)
        priors = checked_priors(problem)
        self.priors = {
            name: entry_of(priors[p.name], entry)
            for name, p, entry in zip(coordinates.names, coordinates.parameters, coordinates.entries, strict=True)
        }
        self.densities = {name: density_of(name, prior) for name, prior in self.priors.items()}
        self.units = np.ones(len(coordinates))
        for k, (p, density) in enumerate(zip(coordinates.parameters, self.densities.values(), strict=True)):
            if p.role is LOADING and np.isinf([density.lower, density.upper]).all():
                self.units[k] = problem.typical_values()[p.name][coordinates.entries[k]]
        self.evaluations = 0

    def values(self, v: Array) -> dict[str, Array]:
        """Return the parameters by name."""
        densities = enumerate(self.densities.values())
        return self.coordinates.named([values_of(density, v[k] * self.units[k]) for k, density in densities])

    def points(self, values: Mapping[str, Any]) -> Array:
        """Return v for values of the parameters; NaN for any that is left out."""
        rows = zip(self.densities.values(), self.coordinates.rows(values), self.units, strict=True)
        return np.array([to_real_line(density, row) / unit for density, row, unit in rows])

    def prior_part(self, v: Array, latents: Mapping[str, Array] = _NONE) -> tuple[Array, Array]:
        """Return x for each point, and the log prior; -inf where that cannot be evaluated."""
        rows = []
        heights = np.zeros(v.shape[1])
        for row, unit, density in zip(v, self.units, self.densities.values(), strict=True):
            found, log_prior = on_real_line(density, row * unit)
            rows.append(found)
            heights += log_prior
        values = {**latents, **self.coordinates.named(rows)}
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
