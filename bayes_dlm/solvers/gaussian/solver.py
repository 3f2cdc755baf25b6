"""The Kalman filter and smoother as a solver."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.components.parameters import COEFFICIENT
from bayes_dlm.components.starts import Start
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
from bayes_dlm.solvers.abilities import LinearNormal
from bayes_dlm.solvers.assembly import assemble
from bayes_dlm.solvers.coding import coding_trouble
from bayes_dlm.solvers.events import rescaled_variance
from bayes_dlm.solvers.flat_start import corrected
from bayes_dlm.solvers.gaussian import ahead, by_differences, faults, forecasting, history, paths_ahead
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.replicates import from_the_prior
from bayes_dlm.solvers.solver import QUICKEST, Forecasts, LastStates, Purpose, Topic, messages
from bayes_dlm.solvers.vague_start import vague_start


def _differs_from_the_last(xs: Array, ys: Array) -> Array:
    """Return whether each value needs work of its own. A Metropolis chain repeats some of its draws."""
    return np.r_[True, (xs[1:] != xs[:-1]).any(axis=1) | (len(ys) > 1)]


class GaussianSolver(LinearNormal):
    """It is exact for any family whose observations are F'θ plus normal noise."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    # The likelihood

    @cached_property
    def one_step_terms(self) -> Objective:
        """The compiled one-step log densities, with the gradient of their sum."""
        return normal_objective(self.problem.packed)

    @cached_property
    def objective(self) -> Objective:
        """The one-step densities, corrected if the flat start's design has unknowns."""
        return (flat_prior.moves(self.problem.packed) and corrected(self.problem)) or self.one_step_terms

    def filter_each(self, xs: Array, ys: Array) -> State:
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
            for rows, packed, unknowns in self.spelt_out_each(xs[left], rows_of(ys, left)):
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
            last = self.last_states(xs, ys)
            dof = last.dof[:, None] - 1
            scale = ((last.scale * last.dof)[:, None] - u * u / D) / dof
        return Predictive(u / D, scale / D, 0 * D, dof).logpdf(np.zeros(1))

    def preparing(self, gradient: bool) -> AbstractContextManager[None]:
        """Compile on both cores what a fit with or without the gradient will need."""
        return compiling_ahead(gradient, differenced=self._is_differenced)

    # The states

    def run(self, x: Array, state: State | None = None, *, y: Array | None = None, moments: bool = False) -> Run:
        """Filter, from the start or from a state. Any moments are kept for each step, not for each row."""
        problem, width = self.problem, self.problem.view.width
        problem.check_room(
            "Filtering", 7 * moments / width, "Filter in pieces with update; loglik, mle and fit need far less."
        )
        system = problem.packed.system(x)
        with problem.dated():
            try:
                return run_filter(system, problem.y if y is None else y, state, moments=moments * width)
            except StepError:
                if is_discounted(system) and system.V.all():
                    warn(faults.divergence(problem.layout, system, "it has lost all precision"))
                raise

    def last_states(self, xs: Array, ys: Array) -> LastStates:
        """Filter for each value, several at once."""
        known = self.problem.packed.known()
        states = self.filter_each(xs, ys)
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

    def spelt_out_each(self, xs: Array, ys: Array) -> Iterator[tuple[slice, Packed, Array]]:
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
        """Whether the model can be differenced, and the series has no gaps. Only this chooses that fast route."""
        return bool(self.one_step_terms.arrays.ints[LAG_ROWS]) and bool(self.problem.observed.all())

    @cached_property
    def _differenced(self) -> DifferencedSmoother | None:
        """The quicker way to smooth for many values, if there is one."""
        return DifferencedSmoother(self.one_step_terms.arrays, len(self.problem.y)) if self._is_differenced else None

    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the states and their shocks at each step, and the error of each row."""
        problem, width = self.problem, self.problem.view.width
        y = problem.y if y is None else y
        remedy = 'Average draws from sample_states(method="mean_correction"), which needs far less.'
        problem.check_room("Smoothing", 12 / width, remedy)
        with problem.dated():
            found = smooth(self._spelt_out(x, y), y, width)
        if self.gap and width == 1:  # several series have no states before their first step
            backcast_moments(problem.packed.system(x), self.gap, found.mean, found.cov)
        return found

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths by FFBS or by mean correction."""
        problem = self.problem
        method = self._quickest_method if method is QUICKEST else method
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
                for rows, packed, unknowns in self.spelt_out_each(xs, ys):
                    draw_for_each(packed, unknowns, rows_of(ys, rows), ffbs, rng, paths[rows], spreads[rows])
        if self.gap:
            backcast_paths([problem.packed.system(x) for x in xs], self.gap, spreads[..., 0], rng, paths)
        return paths.reshape(-1, *paths.shape[2:])

    @cached_property
    def _quickest_method(self) -> str:
        """It is "mean_correction", unless V drifts or G may magnify the rounding errors of a path built forwards."""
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

    def _from_state(self, x: Array, state: State, draws: int, rng: np.random.Generator, pooled: bool) -> Forecasts:
        problem, steps = self.problem, len(self.problem.y)
        check_memory(f"{draws:,} forecast paths of {steps:,} steps", 3 * draws * steps, "Ask for fewer draws or steps.")
        system = problem.packed.system(x)
        needs_noise = is_discounted(system) and bool(draws or V_drifts(system))
        run = self.run(x, state, y=np.full(steps, np.nan), moments=needs_noise)
        if is_discounted(system):
            ahead.warn_if_shrinking(run.tape.steps[1:, s.VARIANCE], system.V)
        with problem.dated():
            paths = forecasting.draw_forecast_paths(run, state, draws, rng) if draws else np.zeros((0, steps))
        predictive = self.one_step(run)
        if forecasting.drifts(run):
            problem.check_room("Forecasting", 5, "Forecast fewer steps.")
            predictive = forecasting.with_drift(predictive, run, state, rng if pooled else None)
        return predictive, paths

    def _member(self, x: Array, state: State, rng: np.random.Generator) -> Forecasts:
        return self._from_state(x, state, 1, rng, pooled=True)

    def forecast_from(
        self, x: Array, state: State, draws: int, rng: np.random.Generator, paths: bool = True
    ) -> Forecasts:
        """Return the one-step forecasts of a pass over steps that are all missing, and draw any paths from it."""
        return self._from_state(x, state, draws * paths, rng, pooled=False)

    def forecast(self, xs: Array, ys: Array, future: Self, future_xs: Array, rng: np.random.Generator) -> Forecasts:
        """Filter and forecast for each value: in compiled calls, unless V drifts or a W is no variance matrix."""
        arrays = self.one_step_terms.arrays
        if self._is_differenced and (found := by_differences.forecast(arrays, xs, ys, future.problem, rng)):
            return found
        if not V_drifts(self.problem.packed.known()):
            last = self.filter_each(xs, ys)
            if (paths := paths_ahead.draw_paths(future.problem, future_xs, last, rng)) is not None:
                predictive = ahead.predictive(future.problem, future_xs, last)
                return predictive, paths_ahead.with_learnt_V(paths, predictive.mean, last, rng)
        return super().forecast(xs, ys, future, future_xs, rng)

    def forecast_distribution(
        self, stacks: Iterable[tuple[Array, Array]], future: Self, future_xs: Array, hold: bool
    ) -> Predictive | Deferred | None:
        """Return the distribution of ``forecast``, unless V drifts. Values that repeat share their work."""
        if V_drifts(self.problem.packed.known()):
            return None
        new, lasts = np.zeros(0, bool), []
        for xs, ys in stacks:
            own = _differs_from_the_last(np.hstack([xs, future_xs[len(new) :][: len(xs)]]), ys)
            new = np.r_[new, own]
            lasts.append(self.filter_each(xs[own], ys))
        last = lasts[0] if len(lasts) == 1 else State(*map(np.concatenate, zip(*lasts, strict=True)))
        if hold:
            return ahead.predictive(future.problem, future_xs[new], last).picked(new.cumsum() - 1)
        return ahead.deferred(future.problem, future_xs[new], last, new.cumsum() - 1)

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

    def replicate(self, x: Array, draws: int, rng: np.random.Generator, given: Array | None = None) -> Array | None:
        """Draw series with new shocks."""
        problem = self.problem
        if given is None:
            return from_the_prior(problem, self.one_step_terms, x, draws, rng)
        with problem.dated():
            return replicate_system(problem.packed.system(x), given, self.learnt_states, draws, rng) + problem.undefined

    # The defaults and the faults

    @property
    def typical_noise(self) -> float:
        """The sd of the changes in y, or 1."""
        seen = self.problem.y[~np.isnan(self.problem.y)]
        return float(np.std(np.diff(seen)) if len(seen) > 2 else 0.0) or 1.0

    def _wide(self, system: System) -> Array:
        return 100 * (np.nanmean(self.problem.y**2) / system.unit**2 + system.C0.diagonal() + system.m0**2)

    def start_for(self, purpose: Purpose) -> Start | None:
        """Return a vague start. The model's own serves the other purposes."""
        return vague_start(self.problem, self._wide) if purpose == "vague" else None

    def check(self, run: Run, spare: int, allow_unseen: bool) -> None:
        """Refuse data that leave a flat state undetermined, or have fewer than ``spare`` further observations."""
        faults.check_determined(self.problem.layout, run, spare, allow_unseen)
        if self.problem.free:
            with self.problem.dated():
                faults.check_unscaled(run)

    def faults(self, topic: Topic, x: Any = None, run: Any = None) -> list[str]:
        """Return a message for each fault of one kind."""
        problem, layout = self.problem, self.problem.layout
        if topic == "pass":
            rescaled = rescaled_variance(problem.spec, layout, problem.data, run.scale[:-1])
            return messages(*faults.unsound(layout, problem.spec.discounting, run), rescaled)
        if topic == "coding":
            return messages(coding_trouble(problem, x, run))
        if topic == "noise":
            return messages(faults.fits_exactly(run))
        if topic == "replicates" and problem.spec.discounting == "joint" and is_discounted(problem.packed.system(x)):
            return messages(faults.no_shocks(self.run(x, moments=True)))
        if topic == "components" and (slow := [piece for piece in layout.pieces if piece.period > problem.duration]):
            return messages(history.vague_components(slow, self.run(x)))
        if topic == "forecast":
            system = problem.packed.system(x)
            return messages(
                rescaled_variance(problem.spec, layout, problem.data, run.scale[-1])
                or faults.compounding(layout, system)
                or history.vague_forecast(layout, system, run.state, len(problem.y))
            )
        return []
