"""The solver for Student-t noise. Every x holds mixing variables, given which the model is normal."""

from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.families.student_predictive import StudentPredictive
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.run import check_taken
from bayes_dlm.kalman.sampling import mixing
from bayes_dlm.kalman.sampling.mixing import OBSERVATION, Mixing
from bayes_dlm.kalman.smoothing.replicates import replicate_system
from bayes_dlm.series import Data
from bayes_dlm.solvers.abilities import Filter, LinearNormal
from bayes_dlm.solvers.builder import Builder
from bayes_dlm.solvers.conditional import ConditionallyNormal
from bayes_dlm.solvers.gaussian import ahead, paths_ahead
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.scale_mixture.channels import Channel, add_channels, channels_of, mixing_in, with_mixing
from bayes_dlm.solvers.solver import Forecasts

_WORTH_SHARING = 2**21  # in `cost`. A smaller sweep takes less time than making a generator for each chain
_FARTHEST = 25.0  # in log m: a shock of a quarter of a million scales


def _share_of(found: Mixing, rows: slice) -> Mixing:
    return Mixing(found.states, found.scales[rows], found.dofs[rows], found.m[rows])


class ScaleMixtureSolver(ConditionallyNormal):
    """What concerns new noise integrates over the mixing variables. The rest is conditional on them."""

    _refusals: ClassVar[dict[Any, str]] = {
        Filter: "With Student-t noise the one-step forecasts have no closed form, and {action} needs them. Use fit, "
        "even if every parameter is fixed, and then forecast, loo, lfo or backtest.",
        LinearNormal: "{action} needs normal noise. Leave out each dof, or use fit.",
    }

    @classmethod
    def stepwise(cls, layout: Layout) -> set[str]:
        """Return which of V and W have a Student-t noise."""
        return {"V" if parameter.owner is layout.observation else "W" for parameter in layout.dofs}

    @classmethod
    def add_latents(cls, builder: Builder, layout: Layout, data: Data) -> dict[str, Array]:
        """Add the mixing variables, which are 1 unless they are given."""
        channels = channels_of(layout, data)
        add_channels(builder, channels)
        return {f"{channel.stem}_mixing": np.ones(len(data.y)) for channel in channels}

    @cached_property
    def channels(self) -> list[Channel]:
        """The Student-t noises, in the order of the problem's latent variables."""
        return channels_of(self.problem.layout, self.problem.data)

    def mixing_in(self, xs: Array) -> Mixing:
        """Return the scales, degrees of freedom and mixing variables for each row of xs."""
        return mixing_in(self.channels, xs)

    def with_mixing(self, xs: Array, m: Array) -> Array:
        """Return xs with other mixing variables, (values, channels, n)."""
        return with_mixing(self.channels, xs, m)

    def _with_new_mixing(self, xs: Array, rng: np.random.Generator) -> Array:
        half = self.mixing_in(xs).dofs[..., None] / 2
        gammas = rng.standard_gamma(half, (*half.shape[:2], len(self.problem.y)))
        return self.with_mixing(xs, half / np.maximum(gammas, 1e-30))

    def sweep(self, xs: Array, rng: np.random.Generator, held: Array | None = None) -> Array:
        """Return the mixing variables after one Metropolis step for each, with the states integrated out.

        Those marked as ``held`` keep their variances meanwhile, and come back as draws from their prior.
        """
        problem, found = self.problem, self.mixing_in(xs)
        if held is not None:
            found.scales[held] = 0.0
        is_flat = (problem.packed.known().origin[found.states] == s.FLAT) & (found.states != OBSERVATION)
        found.scales[:, is_flat, : self.normal.gap + 1] = 0.0  # these shocks come before the start
        with problem.dated():
            for rows, packed, unknowns in self.normal.spelt_out_each(xs, problem.y[None]):
                own, values = _share_of(found, rows), np.ascontiguousarray(unknowns)

                def job(share: slice, stream: np.random.Generator) -> None:
                    check_taken(mixing.sweep(packed, values[share], problem.y, _share_of(own, share), stream))  # noqa: B023

                if (work := 2 * cost(len(values), len(problem.y), len(problem.sizes))) < _WORTH_SHARING:
                    job(slice(None), rng)
                else:
                    draw_on_threads(job, len(values), work, rng)
        return found.m

    # Scores

    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Return log p(y_t | every other observation and mixing variable)."""
        if self.channels[0].state != OBSERVATION:
            return self.normal.leave_one_out(xs, ys)
        u, D = self.normal.deletion_residuals(xs, ys)
        found = self.mixing_in(xs)
        scales = found.scales[:, 0]
        return mixing.log_densities(u / D, 1 / D - scales * found.m[:, 0], scales, found.dofs[:, :1])

    def carry_on(self, past: Problem, past_xs: Array, xs: Array, rng: np.random.Generator) -> Array:
        """Score the steps after the past ones, drawing their mixing variables one step at a time."""
        problem, since = self.problem, len(past.y)
        m = np.ones((len(xs), len(self.channels), len(problem.y)))
        m[..., :since] = mixing_in(channels_of(past.layout, past.data), past_xs).m
        xs = self.with_mixing(xs, m)
        found, terms = self.mixing_in(xs), np.empty((len(xs), len(problem.y) - since))

        def job(share: slice, stream: np.random.Generator) -> None:
            own = _share_of(found, share)
            check_taken(mixing.carry_each(problem.packed, xs[share], problem.y, own, stream, terms[share]))

        with problem.dated():
            draw_on_threads(job, len(xs), 4 * cost(len(xs), len(problem.y), len(problem.sizes)), rng)
        return terms

    # The states

    def state_moments(self, xs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Average the smoother over the mixing variables."""
        centre, cov, *_ = self.smooth(xs[0])
        shift = np.zeros(centre.shape)
        for x in xs[1:]:
            found = self.smooth(x)
            offset = found.mean - centre
            shift += offset / len(xs)
            cov += found.cov + offset[..., None] * offset[:, None]
        return centre + shift, cov / len(xs) - shift[..., None] * shift[:, None]

    def disturbances(self, xs: Array, ys: Array, paths: Array) -> Array:
        """Return what each channel added at each step of those paths, (values, channels, n); NaN where unknown."""
        found = np.full((len(xs), len(self.channels), len(self.problem.y)), np.nan)
        for row, (x, path) in enumerate(zip(xs, paths, strict=True)):
            system = self.problem.packed.system(x)
            for k, (_, state, *_) in enumerate(self.channels):
                if state == OBSERVATION:
                    found[row, k] = ys[row % len(ys)] - (system.F * path).sum(axis=1)
                else:
                    own = system.G[0, state] != 0
                    shifts = system.shift[system.regime[1:], state]
                    found[row, k, 1:] = path[1:, state] - path[:-1, own] @ system.G[0, state, own] - shifts
                    found[row, k, : self.problem.first + 1] = np.nan
        return found

    # New noise

    def _with_far_shocks(self, xs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """In half the rows, draw one shock's log m from a wide uniform. Return xs, and the log importance weights."""
        found = self.mixing_in(xs)
        shocks = np.flatnonzero(found.states != OBSERVATION)
        if not len(shocks):
            return xs, np.zeros(len(xs))
        rows = np.flatnonzero(rng.random(len(xs)) < 0.5)
        sites = rows, rng.choice(shocks, len(rows)), rng.integers(len(self.problem.y), size=len(rows))
        found.m[sites] = np.exp(rng.uniform(0, _FARTHEST, len(rows)))
        log_m, half = np.log(found.m[:, shocks]), found.dofs[:, shocks, None] / 2
        log_priors = half * (np.log(half) - log_m - np.exp(-log_m)) - special.gammaln(half)
        log_ratios = np.where((log_m > 0) & (log_m < _FARTHEST), -np.log(_FARTHEST) - log_priors, -np.inf)
        mean_ratio = np.logaddexp.reduce(log_ratios.reshape(len(xs), -1), axis=1) - np.log(log_ratios[0].size)
        return self.with_mixing(xs, found.m), np.log(2) - np.logaddexp(0, mean_ratio)

    def forecast(self, xs: Array, ys: Array, future: Self, future_xs: Array, rng: np.random.Generator) -> Forecasts:
        """Forecast for each row of xs, with new mixing variables. The variances integrate over those exactly."""
        last, found = self.normal.filter_each(xs, ys), future.mixing_in(future_xs)
        drawn = future._with_new_mixing(future_xs, rng)
        members = ahead.predictive(future.problem, drawn, last)
        paths = paths_ahead.draw_paths(future.problem, drawn, last, rng)

        def spreads(m: Array) -> Array:
            given = ahead.predictive(future.problem, future.with_mixing(future_xs, m[..., None]), last)
            return np.array([given.spread, given.signal_spread])

        unbounded = found.dofs <= 2
        means = found.dofs / np.where(unbounded, found.dofs, found.dofs - 2)
        expected = spreads(means)
        if unbounded.any():  # a variance is infinite if it grows with the m of such a channel
            expected[spreads(np.where(unbounded, 1e6, means)) > expected * (1 + 1e-6)] = np.inf
        obs_dof = found.dofs[:, :1] if self.channels[0].state == OBSERVATION else np.inf
        far, log_weights = future._with_far_shocks(drawn, rng)
        far_signal = (
            members.signal_spread if far is drawn else ahead.predictive(future.problem, far, last).signal_spread
        )
        obs_spread = found.scales[:, 0] if np.isfinite(obs_dof).all() else members.spread - members.signal_spread
        tails = *expected, obs_spread, obs_dof, found.dofs.min(axis=1, keepdims=True), far_signal, log_weights[:, None]
        arrays = np.broadcast_arrays(members.mean, members.spread, members.signal_spread, members.dof, *tails)
        return StudentPredictive(*arrays), paths + 0 * members.mean

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        return self.normal.simulate(self._with_new_mixing(x[None], rng)[0], rng)

    def replicate(self, x: Array, draws: int, rng: np.random.Generator, given: Array | None = None) -> Array | None:
        """Draw series with new mixing variables and shocks."""
        problem, system = self.problem, self.problem.packed.system
        y, learnt = (problem.y, None) if given is None else (given, self.normal.learnt_states)
        if given is None:
            if not np.isfinite(self.normal.one_step_terms(y, x)[0]).all():
                return None
            x = self.with_mixing(x[None], self.sweep(x[None], rng))[0]  # so that no outlier drags the flat states away
        systems = map(system, self._with_new_mixing(np.tile(x, (draws, 1)), rng))
        with problem.dated():
            series = [replicate_system(system(x), y, learnt, 1, rng, anew)[0] for anew in systems]
        return np.array(series) + problem.undefined
