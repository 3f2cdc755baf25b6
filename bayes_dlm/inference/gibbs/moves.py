"""The moves of the chains. Each leaves the posterior of the parameters and the mixing variables unchanged.

All but the sweep choose among the present point and seven candidates, which fill the filter's lanes (Tjelmeland, 2004).
"""

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import complete
from bayes_dlm.inference.densities import on_real_line
from bayes_dlm.inference.gibbs.explanations import LARGE, Block
from bayes_dlm.inference.independence.proposal import Proposal
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.mixing_scale import log_moments, log_prior, misfits
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver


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

    def rearrange(self, block: Block) -> float:
        """Draw the mixing variables of a block together. Return the chance that a chain had of changing its pattern."""
        xs = self.xs()
        found = self.solver.mixing_in(xs)
        sites = slice(None), block.channels, block.steps

        # Each candidate's variable comes from its prior, or from its posterior had it caused the disturbance.
        half, scales = found.dofs[:, None, block.channels] / 2, found.scales[sites][:, None]
        large = half * (1 + np.divide(block.variances, scales, out=np.zeros(scales.shape), where=scales > 0))
        patterns = block.chances[self.rng.integers(len(block.chances), size=(len(xs), LANES))]
        is_large = self.rng.random(patterns.shape) < patterns
        with np.errstate(all="ignore"):
            m = np.where(is_large, large, half) / self.rng.standard_gamma(half + is_large / 2)
            m[:, 0] = found.m[sites]
            log_ratio = special.gammaln(half) - special.gammaln(half + 0.5) + half * np.log(large / half)
            log_ratio = (log_ratio + np.log(large / m) / 2 - (large - half) / m)[:, :, None]
            each_pattern = np.logaddexp(np.log1p(-block.chances), np.log(block.chances) + log_ratio).sum(axis=3)

            every = found.m.repeat(LANES, axis=0)
            every[sites] = m.reshape(len(every), -1)
            tried = self.solver.with_mixing(xs.repeat(LANES, axis=0), every)
            logliks = self.solver.objective.values(self.problem.y, tried, self.target.threads).reshape(-1, LANES)
            log_weights = np.nan_to_num(logliks - np.logaddexp.reduce(each_pattern, axis=2), nan=-np.inf)
        self.log_m[sites] = np.log(m[self._chains, self._choose(log_weights)])
        differs = ((np.log(m) > LARGE) != (np.log(m[:, :1]) > LARGE)).any(axis=2)
        return float((special.softmax(log_weights, axis=1) * differs).sum(axis=1).mean())
