"""The moves of the chains. Each leaves the posterior of the parameters and the mixing variables unchanged.

All but the sweep choose among the present point and seven candidates, which fill the filter's lanes (Tjelmeland, 2004).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_dlm.components.parameters import complete
from bayes_dlm.inference.densities import on_real_line
from bayes_dlm.inference.independence.proposal import Proposal
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.mixing_scale import log_moments, log_prior, misfits
from bayes_dlm.kalman.jit import Array
from bayes_dlm.kalman.mixing import OBSERVATION
from bayes_dlm.kalman.simd import LANES
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver


class Suspects(NamedTuple):
    """The steps near a large disturbance, and the variance that it has."""

    steps: Array
    squares: Array


class Walkers:
    """The present point of each chain.

    Attributes
    ----------
    v : array of shape (parameters, chains)
        The free parameters, on the real line.
    log_m : array of shape (chains, channels, n)
        The logs of the mixing variables.
    """

    def __init__(self, target: Target, v: Array, rng: np.random.Generator) -> None:
        self.target, self.problem, self.rng = target, target.problem, rng
        assert isinstance(self.problem.solver, ScaleMixtureSolver)
        self.solver = self.problem.solver
        self.v = v
        self.log_m = np.zeros((v.shape[1], len(self.solver.channels), len(self.problem.y)))
        self._chains = np.arange(v.shape[1])
        self._dof_names = [f"{channel.stem}_dof" for channel in self.solver.channels]
        self._fixed = complete(self.problem.parameters, {})

    def _dofs(self, v: Array) -> Array:
        """Return the degrees of freedom at each point, (points, channels, 1)."""
        values = self._fixed | self.target.values(v)
        return np.column_stack([np.broadcast_to(values[name], v.shape[1]) for name in self._dof_names])[..., None]

    def _latents(self, log_m: Array) -> dict[str, Array]:
        return dict(zip(self.problem.latents, np.exp(log_m).swapaxes(0, 1), strict=True))

    def xs(self) -> Array:
        """Return the unknowns for each chain."""
        return self.problem.unknowns(self.target.values(self.v) | self._latents(self.log_m), len(self._chains))

    def _choose(self, log_weights: Array) -> Array:
        """Return one column for each chain, with a chance in proportion to its weight. The present point is first."""
        log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
        return (log_weights + self.rng.gumbel(size=log_weights.shape)).argmax(axis=1)

    def _around(self, points: Array, root: Array, count: int) -> Array:
        """Return the points with candidates, (parameters, chains, count), which are exchangeable about a centre."""
        shocks = np.einsum("ij,jck->ick", root, self.rng.standard_normal((*points.shape, count)))
        shocks *= np.exp(self.rng.uniform(-1.5, 0.7, (points.shape[1], 1)))
        return points[..., None] + shocks - shocks[..., :1]

    def sweep(self) -> None:
        """Move every mixing variable."""
        self.log_m = np.log(self.solver.sweep(self.xs(), self.rng))

    def _move_parameters(self, points: Array, log_proposal: Array | float) -> None:
        """Choose among points (parameters, chains, LANES), holding the mixing variables still on their own scale."""
        v = points.reshape(len(points), -1)
        centre, spread = log_moments(self._dofs(self.v))
        dofs = self._dofs(v)
        new_centre, new_spread = log_moments(dofs)
        with np.errstate(all="ignore"):
            log_m = new_centre + new_spread * ((self.log_m - centre) / spread).repeat(LANES, axis=0)
            n = log_m.shape[2]
            priors = log_prior(dofs, misfits(log_m).sum(axis=2, keepdims=True), n) + n * np.log(new_spread)
            heights = self.target(v, self._latents(log_m)) + priors.sum(axis=(1, 2))
            chosen = self._choose(heights.reshape(-1, LANES) - log_proposal)
        self.v = points[:, self._chains, chosen]
        self.log_m = log_m[self._chains * LANES + chosen]

    def step(self, root: Array) -> None:
        """Move the parameters to somewhere near, by steps whose covariance has about this root."""
        self._move_parameters(self._around(self.v, root / np.sqrt(len(root)), LANES), 0.0)

    def leap(self, proposal: Proposal, candidates: Array) -> None:
        """Move the parameters to independent candidates from a proposal, (parameters, chains, LANES - 1)."""
        points = np.concatenate([self.v[..., None], candidates], axis=2)
        self._move_parameters(points, proposal.log_density(points.reshape(len(points), -1)).reshape(-1, LANES))

    def move_dofs(self) -> None:
        """Move any free degrees of freedom given the mixing variables themselves, which needs no filter."""
        n = self.log_m.shape[2]
        for k, (name, density) in enumerate(self.target.densities.items()):
            if name in self._dof_names:
                misfit = misfits(self.log_m[:, self._dof_names.index(name)]).sum(axis=1, keepdims=True)
                points = self._around(self.v[[k]], np.array([[4 / np.sqrt(n)]]), 4 * LANES)[0]
                dofs, heights = on_real_line(density, points)
                with np.errstate(all="ignore"):
                    self.v[k] = points[self._chains, self._choose(heights + log_prior(dofs, misfit, n))]

    def rearrange(self, suspects: Suspects) -> None:
        """Draw together the mixing variables of one step and the shocks of the next.

        A jump at t looks much like an outlier at t and a jump at t + 1. The sweep alone could not pass from one to the
        other, as it changes one variable at a time.
        """
        xs = self.xs()
        found = self.solver.mixing_in(xs)
        shocks = np.flatnonzero(found.states != OBSERVATION)
        channels = np.r_[np.arange(len(found.states)), shocks]
        which = self.rng.integers(len(suspects.steps), size=len(xs))
        steps = suspects.steps[which, None] + (np.arange(len(channels)) >= len(found.states))
        block = self._chains[:, None], channels, steps

        # Each candidate's variable comes from its prior, or from its posterior had it caused the disturbance.
        half = found.dofs[:, None, channels] / 2
        with np.errstate(all="ignore"):
            large = half + (suspects.squares[which, None] / found.scales[block])[:, None] / 2
            is_large = self.rng.random((len(xs), LANES, len(channels))) < 0.5
            m = np.where(is_large, large, half) / self.rng.standard_gamma(half + is_large / 2)
            m[:, 0] = found.m[block]
            log_ratio = special.gammaln(half) - special.gammaln(half + 0.5) + half * np.log(large / half)
            log_ratio = log_ratio + np.log(large / m) / 2 - (large - half) / m
            every = found.m.repeat(LANES, axis=0).reshape(len(xs), LANES, *found.m.shape[1:])
            every[self._chains[:, None, None], np.arange(LANES)[:, None], channels, steps[:, None]] = m
            tried = self.solver.with_mixing(xs.repeat(LANES, axis=0), every.reshape(-1, *found.m.shape[1:]))
            logliks = self.solver.objective.values(self.problem.y, tried, self.target.threads)
            chosen = self._choose(logliks.reshape(-1, LANES) - np.logaddexp(0, log_ratio).sum(axis=2))
        self.log_m[block] = np.log(m[self._chains, chosen])
