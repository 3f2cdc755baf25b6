"""The Kalman filter and smoother as a solver."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.components.parameters import COEFFICIENT
from bayes_dlm.components.starts import DiffuseStart, NormalStart, Start
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.ahead import compiling_ahead
from bayes_dlm.kalman.compiling.threads import rows_of
from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.batch import filter_each
from bayes_dlm.kalman.entries.engine import Objective, normal_objective
from bayes_dlm.kalman.entries.records import each_with_noise, implied_noise, record_each, with_every_discount
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.backcast import backcast_moments, backcast_paths
from bayes_dlm.kalman.recursions.packed import LAG_ROWS, Packed
from bayes_dlm.kalman.recursions.passes import StepError
from bayes_dlm.kalman.recursions.regimes import each_in_regimes
from bayes_dlm.kalman.recursions.run import (
    Run,
    check_taken,
    checked_noise,
    indefinite,
    moments_of,
    per_step,
    run_filter,
    without_discounts,
)
from bayes_dlm.kalman.recursions.system import State, System, V_drifts, is_discounted, learns_V
from bayes_dlm.kalman.routes.differenced_smoothing import DifferencedSmoother
from bayes_dlm.kalman.smoothing.drift import LEARNING, draw_spreads
from bayes_dlm.kalman.smoothing.mean_correction import magnifies
from bayes_dlm.kalman.smoothing.paths import draw_for_each
from bayes_dlm.kalman.smoothing.replicates import replicate_system
from bayes_dlm.kalman.smoothing.simulate import in_chunks, simulate
from bayes_dlm.kalman.smoothing.smoother import Smooth, deletion_residuals, smooth
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.assembly import assemble
from bayes_dlm.solvers.events import rescaled_variance
from bayes_dlm.solvers.gaussian import best_start, each_forecast, faults, forecasting, history, long_forecast
from bayes_dlm.solvers.gaussian.objective import corrected
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import LastStates, Solver


def _differs_from_the_last(xs: Array, ys: Array) -> Array:
    """Return whether each value needs work of its own. A Metropolis chain repeats some of its draws."""
    return np.r_[True, (xs[1:] != xs[:-1]).any(axis=1) | (len(ys) > 1)]


class GaussianSolver(Solver):
    """It is exact for any family whose observations are F'θ plus normal noise."""

    # The likelihood

    @cached_property
    def one_step_terms(self) -> Objective:
        """The compiled one-step log densities, with the gradient of their sum."""
        return normal_objective(self.problem.packed)

    @cached_property
    def objective(self) -> Objective:
        """The one-step densities, corrected if the flat start's design has unknowns."""
        return (flat_prior.moves(self.problem.packed) and corrected(self.problem)) or self.one_step_terms

    def correction(self, x: Array) -> float:
        """Return what ``objective`` would add to the one-step terms, were any entry of F or G unknown."""
        found = corrected(self.problem)
        y = self.problem.y
        return float((found(y, x)[0] - self.one_step_terms(y, x)[0]).sum()) if found else 0.0

    def missing_term(self, x: Array) -> Array:
        """Return what the one-step terms up to each step lack of the likelihood at the best flat start."""
        problem = self.problem
        if s.FLAT not in problem.packed.known().origin:
            return super().missing_term(x)
        with problem.dated():
            return best_start.missing_term(problem.packed.system(x), problem.y, self.gap, problem.usual_gap)

    def _filter_each(self, xs: Array, ys: Array) -> State:
        """Return the last state for each value, as one stack."""
        new = _differs_from_the_last(xs, ys)
        found = filter_each(self.problem.packed, xs[new], ys, last=True)
        for row in np.flatnonzero(new)[found.taken < 0]:
            self.run(xs[row], y=per_step(ys, len(xs))[row])  # raises the error that names the cause
        with self.problem.dated():
            check_taken(found.taken.min())
        return found.last if new.all() else State(*(array.take(np.cumsum(new) - 1, axis=0) for array in found.last))

    def _learning_each(self, xs: Array, ys: Array) -> Array:
        """Return how V is learnt for each value, as ``draw_spreads`` takes it."""
        with self.problem.dated():
            return record_each(self.problem.packed, xs, ys, LEARNING).steps

    def terms_each(self, xs: Array, ys: Array) -> Array:
        """Return the one-step log densities, (values, n); zero where a step is not scored."""
        found = filter_each(self.problem.packed, xs, ys, terms=True)
        return np.where(np.isfinite(found.loglik)[:, None], found.terms, -np.inf)

    def deletion_residuals(self, xs: Array, ys: Array) -> tuple[Array, Array]:
        """Return u and D, (values, n): given the others, y_t has mean y_t - u / D and variance 1 / D, or NaN."""
        u, D = np.empty((2, len(xs), ys.shape[1]))
        left = self._differenced.deletion_residuals(xs, ys, u, D) if self._differenced else np.arange(len(xs))
        with self.problem.dated():
            for rows, packed, unknowns in self._spelt_out_each(xs[left], rows_of(ys, left)):
                u[left[rows]], D[left[rows]] = deletion_residuals(packed, unknowns, rows_of(ys, left[rows]))
        return u, np.where(D > 0, D, np.nan)

    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Return log p(y_t | every other observation), from the disturbance smoother."""
        known = self.problem.packed.known()
        u, D = self.deletion_residuals(xs, ys)
        scale, dof = np.ones(1), np.full(1, np.inf)
        if learns_V(known) and V_drifts(self.problem.packed.system(xs[0])):  # it is taken from the past alone
            counts, squares, decay = self._learning_each(xs, ys).swapaxes(0, 1)
            scale, dof = (squares / counts)[:, :-1], counts[:, :-1] * decay[:, 1:]
        elif learns_V(known):
            last = self.last_each(xs, ys)
            dof = last.dof[:, None] - 1
            scale = ((last.scale * last.dof)[:, None] - u * u / D) / dof
        return Predictive(u / D, scale / D, 0 * D, dof).logpdf(np.zeros(1))

    def preparing(self, gradient: bool) -> AbstractContextManager[None]:
        """Compile on both cores what a fit with or without the gradient will need."""
        return compiling_ahead(gradient, differenced=self._is_differenced)

    # The states

    def run(self, x: Array, state: State | None = None, *, y: Array | None = None, moments: bool = False) -> Run:
        """Filter, from the start or from a state."""
        problem = self.problem
        problem.check_room("Filtering", 7 * moments, "Filter in pieces with update; loglik, mle and fit need far less.")
        system = problem.packed.system(x)
        with problem.dated():
            try:
                return run_filter(system, problem.y if y is None else y, state, moments=moments)
            except StepError:
                if is_discounted(system) and system.V.all():
                    warn(faults.divergence(problem.layout, system, "it has lost all precision"))
                raise

    def last_each(self, xs: Array, ys: Array) -> LastStates:
        """Filter for each value, several at once."""
        known = self.problem.packed.known()
        states = self._filter_each(xs, ys)
        dof = states.counts[:, s.DOF] if learns_V(known) else np.full(len(xs), np.inf)
        scale = states.counts[:, s.SQUARES] / dof if learns_V(known) else np.ones(len(xs))
        return LastStates(*moments_of(states, known.unit), scale, dof)

    @cached_property
    def gap(self) -> int:
        """The steps before the first observation, if some state starts flat there."""
        return self.problem.first if s.FLAT in self.problem.packed.known().origin else 0

    @cached_property
    def held(self) -> Packed:
        """The model whose flat states keep still through those steps; see kalman/recursions/backcast.py."""
        problem = self.problem
        if not self.gap:
            return problem.packed
        return assemble(problem.spec, problem.layout, problem.data, problem.sizes, held=self.gap + 1).packed

    def _spelt_out(self, x: Array, y: Array) -> System:
        """Return the held system with the W_t that its discounts imply, as smoothing needs."""
        with self.problem.dated():
            return without_discounts(self.held.system(x), y)

    def _spelt_out_each(self, xs: Array, ys: Array) -> Iterator[tuple[slice, Packed, Array]]:
        """Do the same for each value. Yield some rows at a time, with a model for them all and their unknowns in it."""
        if is_discounted(self.held.known()):
            pattern = with_every_discount(self.held)
            for rows, noises in implied_noise(self.held, xs, ys):
                for W in noises:
                    checked_noise(pattern, W)
                yield rows, *each_with_noise(self.held, xs[rows], noises)
        else:
            for rows in in_chunks(len(xs), 1 + len(self.problem.y) * len(self.held.known().curves)):
                yield rows, *each_in_regimes(self.held, xs[rows])

    @property
    def _is_differenced(self) -> bool:
        """Whether the model can be differenced, and the series has no gaps."""
        return bool(self.one_step_terms.arrays.ints[LAG_ROWS]) and bool(self.problem.observed.all())

    @cached_property
    def _differenced(self) -> DifferencedSmoother | None:
        """The quicker way to smooth for many values, if there is one."""
        return DifferencedSmoother(self.one_step_terms.arrays, len(self.problem.y)) if self._is_differenced else None

    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the states and the disturbances."""
        problem = self.problem
        y = problem.y if y is None else y
        remedy = 'Average draws from sample_states(method="mean_correction"), which needs far less.'
        problem.check_room("Smoothing", 12, remedy)
        with problem.dated():
            found = smooth(self._spelt_out(x, y), y)
        if self.gap:
            backcast_moments(problem.packed.system(x), self.gap, found.mean, found.cov)
        return found

    def evolution_noise(self, x: Array) -> Array:
        """Return W_t (n, p, p), with the part that discounts imply."""
        return self.run(x, moments=is_discounted(self.problem.packed.known())).noise

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths by FFBS or by mean correction."""
        problem = self.problem
        ffbs = choice("method", method, ("ffbs", "mean_correction")) == "ffbs"
        ys = problem.y[None] if ys is None else ys
        remedy = 'Take fewer draws, or method="mean_correction".'
        problem.check_room(f"{draws:,} paths over", 3 * ffbs, remedy, draws * len(xs) + 4)
        system = problem.packed.system(xs[0])
        if V_drifts(system) and not ffbs:
            raise ValueError('Under a variance discount the states can only be drawn with method="ffbs".')

        paths = np.empty((len(xs), draws, len(problem.y), len(problem.sizes)))
        spreads = np.ones((len(xs), draws, 1))
        if learns_V(system):
            spreads = draw_spreads(self._learning_each(xs, ys), V_drifts(system), draws, rng)
        with problem.dated():
            if not ffbs and draws == 1 < len(xs) and self._differenced:
                left = self._differenced.draw(xs, ys, rng, paths[:, 0])
                redrawn = paths[left]
                draw_for_each(self.held, xs[left], rows_of(ys, left), ffbs, rng, redrawn)
                paths[left] = redrawn
            else:
                for rows, packed, unknowns in self._spelt_out_each(xs, ys):
                    draw_for_each(packed, unknowns, rows_of(ys, rows), ffbs, rng, paths[rows], spreads[rows])
        if self.gap:
            backcast_paths([problem.packed.system(x) for x in xs], self.gap, spreads[..., 0], rng, paths)
        return paths.reshape(-1, *paths.shape[2:])

    def quickest_method(self) -> str:
        """Return "mean_correction", unless V drifts or G may magnify the rounding errors of a path built forwards."""
        problem = self.problem
        system = problem.packed.system(problem.unknowns(problem.typical_values()))
        unbounded = any(p.slot == "G" or p.role is COEFFICIENT for p in problem.free)
        drifts = V_drifts(system) or problem.packed.unknown().learning.any()
        return "ffbs" if unbounded or drifts or magnifies(system, len(problem.y)) else "mean_correction"

    # Forecasts

    def one_step(self, run: Run) -> Predictive:
        """Return the forecasts that a pass made."""
        undefined = self.problem.undefined[None]
        variance = run.variance + undefined + self.problem.unweighted
        signal = np.maximum(run.variance - run.system.V * run.scale[:-1], 0)
        return Predictive(run.forecast + undefined, variance, signal + undefined, run.forecast_dof[None])

    def forecast(
        self, x: Array, state: State, draws: int, rng: np.random.Generator, pooled: bool = False
    ) -> tuple[Predictive, Array]:
        """Forecast the problem's steps from the state before them; also draw joint paths, (draws, n)."""
        problem = self.problem
        steps = len(self.problem.y)
        check_memory(f"{draws:,} forecast paths of {steps:,} steps", 3 * draws * steps, "Ask for fewer draws or steps.")
        system = problem.packed.system(x)
        needs_noise = is_discounted(system) and bool(draws or V_drifts(system))
        run = self.run(x, state, y=np.full(steps, np.nan), moments=needs_noise)
        if is_discounted(system) and (run.tape.steps[1:, s.VARIANCE] < system.V * (1 - 1e-6)).any():
            warn(each_forecast.SHRINKING)
        with problem.dated():
            paths = forecasting.draw_forecast_paths(run, state, draws, rng) if draws else np.zeros((0, steps))
        predictive = self.one_step(run)
        if forecasting.drifts(run):
            problem.check_room("Forecasting", 5, "Forecast fewer steps.")
            predictive = forecasting.with_drift(predictive, run, state, rng if pooled else None)
        return predictive, paths

    def forecast_alone(self, x: Array, state: State, draws: int, rng: np.random.Generator) -> Predictive:
        """Return the distribution of ``forecast``, which needs no paths."""
        return self.forecast(x, state, 0, rng)[0]

    def forecast_each(
        self, xs: Array, ys: Array, future: Problem, future_xs: Array, rng: np.random.Generator
    ) -> tuple[Predictive, Array]:
        """Filter and forecast for each row of xs: in compiled calls, unless V drifts or a W is no variance matrix."""
        arrays = self.one_step_terms.arrays
        if self._is_differenced and (found := each_forecast.by_differences(arrays, xs, ys, future, rng)):
            return found
        if not V_drifts(self.problem.packed.known()):
            last = self._filter_each(xs, ys)
            if (paths := each_forecast.draw_paths(future, future_xs, last, rng)) is not None:
                predictive = each_forecast.predictive(future, future_xs, last)
                return predictive, each_forecast.with_learnt_V(paths, predictive.mean, last, rng)
        return super().forecast_each(xs, ys, future, future_xs, rng)

    def forecast_each_alone(self, xs: Array, ys: Array, future: Problem, future_xs: Array) -> Predictive | None:
        """Return the distribution of ``forecast_each``, unless V drifts."""
        if V_drifts(self.problem.packed.known()):
            return None
        new = _differs_from_the_last(np.hstack([xs, future_xs]), ys)
        found = each_forecast.predictive(future, future_xs[new], self._filter_each(xs[new], ys))
        return found.picked(np.cumsum(new) - 1)

    def forecast_each_deferred(
        self, stacks: Iterable[tuple[Array, Array]], future: Problem, future_xs: Array
    ) -> Deferred | None:
        """Return that distribution without holding its members, unless V drifts or there are latent variables."""
        if V_drifts(self.problem.packed.known()) or self.problem.latents:
            return None
        last = State(*map(np.concatenate, zip(*(self._filter_each(xs, ys) for xs, ys in stacks), strict=True)))
        return long_forecast.deferred(future, future_xs, last)

    # Simulation

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        system = self.problem.packed.system(x)
        self.problem.check_room("Simulating", 5 * is_discounted(system), "Simulate fewer steps.")
        with self.problem.dated():
            return simulate(system, len(self.problem.y), rng)

    @property
    def learnt_states(self) -> Array:
        """Whether a replicate draws each first state given the series."""
        return ~self.problem.layout.stationary | (self.problem.packed.known().origin == s.GIVEN)

    def posterior_replicates(self, x: Array, y: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw series with new shocks. A learnt V and the first state are drawn given y, but for stationary states."""
        system = self.problem.packed.system(x)
        with self.problem.dated():
            return replicate_system(system, y, self.learnt_states, draws, rng) + self.problem.undefined

    def vague_start(self) -> Start | None:
        """Return the flat start, or a far wider normal one if that is undetermined; None if the start is flat."""
        problem = self.problem
        if isinstance(problem.spec.start, DiffuseStart):
            return None
        try:
            problem.replace(start=DiffuseStart()).check(estimating=True)
        except ValueError:
            system = problem.packed.system(problem.unknowns(problem.typical_values()))
            squares = np.nanmean(problem.y**2) / system.unit**2 + system.C0.diagonal() + system.m0**2
            return NormalStart(system.m0, 100 * squares)
        return DiffuseStart()

    # Faults

    def typical_noise(self) -> float:
        """Return the sd of the changes in y, or 1."""
        seen = self.problem.y[~np.isnan(self.problem.y)]
        return float(np.std(np.diff(seen)) if len(seen) > 2 else 0.0) or 1.0

    def check_run(self, run: Run, spare: int, allow_unseen: bool) -> None:
        """Refuse data that leave a flat state undetermined, or have fewer than ``spare`` further observations."""
        faults.check_determined(self.problem.layout, run, spare, allow_unseen)
        if self.problem.free:
            with self.problem.dated():
                faults.check_unscaled(run)

    def check_noise(self, run: Run) -> None:
        """Refuse to estimate variances from a series that the model reproduces without any noise."""
        if faults.fits_exactly(run):
            raise ValueError(
                "The model is degenerate on this series: it reproduces y exactly with no noise, so every variance "
                "would go to zero. Fix the variances, or give them priors that stay away from zero."
            )

    def require_gaussian(self, action: str) -> None:
        """Allow it."""

    def unsound(self, run: Run) -> list[str]:
        """Return messages if a pass has diverged, was discounted too early, or has lost most of its digits."""
        problem = self.problem
        rescaled = rescaled_variance(problem.spec, problem.layout, problem.data, run.scale[:-1])
        return [*faults.unsound(problem.layout, problem.spec.discounting, run), rescaled]

    def poor_replicates(self, x: Array) -> str:
        """Return a message if joint discounts leave no shocks to draw."""
        if self.problem.spec.discounting != "joint" or not is_discounted(system := self.problem.packed.system(x)):
            return ""
        if not indefinite(system, self.evolution_noise(x)).any():
            return ""
        return (
            "Joint discounting with unequal discounts gives the states no joint distribution, so the replicates "
            "start from the first observations alone, and may make a sound model look wrong. Use "
            'discounting="block", or one discount for every component.'
        )

    def vague_forecast(self, x: Array, state: State) -> str:
        """Return a message if the history is too short for a forecast of these steps from a state, or distorts it."""
        problem = self.problem
        layout, system = problem.layout, problem.packed.system(x)
        scale = state.counts[s.SQUARES] / state.counts[s.DOF] if learns_V(system) else 1.0
        if rescaled := rescaled_variance(problem.spec, layout, problem.data, scale):
            return rescaled
        return faults.compounding(layout, system) or history.vague_forecast(layout, system, state, len(problem.y))

    def vague_components(self, x: Array) -> str:
        """Return a message if a pattern that has not yet repeated is lost among the other components."""
        slow = [piece for piece in self.problem.layout.pieces if piece.period > self.problem.duration]
        return history.vague_components(slow, self.run(x)) if slow else ""
