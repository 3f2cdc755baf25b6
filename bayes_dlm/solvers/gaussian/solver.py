"""The Kalman filter and smoother as a solver."""

from functools import cached_property

import numpy as np

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import warn
from bayes_dlm.components.parameters import COEFFICIENT
from bayes_dlm.components.starts import DiffuseStart, NormalStart, Start
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman import flat_prior
from bayes_dlm.kalman import system as s
from bayes_dlm.kalman.ahead import compile_ahead, compile_meanwhile
from bayes_dlm.kalman.backcast import backcast_moments, backcast_paths
from bayes_dlm.kalman.batch import filter_each
from bayes_dlm.kalman.drift import draw_spread
from bayes_dlm.kalman.engine import Objective, normal_objective
from bayes_dlm.kalman.forecasts import forecast_each
from bayes_dlm.kalman.jit import Array
from bayes_dlm.kalman.mean_correction import magnifies
from bayes_dlm.kalman.packed import Packed, pack
from bayes_dlm.kalman.passes import StepError
from bayes_dlm.kalman.paths import draw_for_each, draw_for_system
from bayes_dlm.kalman.regimes import each_in_regimes
from bayes_dlm.kalman.replicates import replicate_system
from bayes_dlm.kalman.run import Run, check_taken, indefinite, moments_of, per_step, run_filter, without_discounts
from bayes_dlm.kalman.simulate import simulate
from bayes_dlm.kalman.smoother import Smooth, deletion_residuals, smooth
from bayes_dlm.kalman.system import State, System, V_drifts, is_discounted, learns_V
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.assembly import assemble
from bayes_dlm.solvers.gaussian import best_start, faults, forecasting, history
from bayes_dlm.solvers.gaussian.objective import corrected
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import LastStates, Solver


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
            return best_start.missing_term(problem.packed.system(x), problem.y, self._gap, problem.usual_gap)

    def _filter_each(self, xs: Array, ys: Array) -> State:
        """Return the last state for each value, as one stack."""
        found = filter_each(self.problem.packed, xs, ys, last=True)
        for row in np.flatnonzero(found.taken < 0):
            self.run(xs[row], y=per_step(ys, len(xs))[row])  # raises the error that names the cause
        with self.problem.dated():
            check_taken(found.taken.min())
        return found.last

    def terms_each(self, xs: Array, ys: Array) -> Array:
        """Return the one-step log densities, (values, n); zero where a step is not scored."""
        found = filter_each(self.problem.packed, xs, ys, terms=True)
        return np.where(np.isfinite(found.loglik)[:, None], found.terms, -np.inf)

    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Return log p(y_t | every other observation), from the disturbance smoother."""
        pairs = list(zip(xs, per_step(ys, len(xs)), strict=True))
        known = self.problem.packed.known()
        with self.problem.dated():
            if is_discounted(known):
                each = [deletion_residuals(pack(self._spelt_out(x, y), [], 0), xs[:1, :0], y[None]) for x, y in pairs]
                u, D = np.concatenate(each, axis=1)
            else:
                u, D = deletion_residuals(*each_in_regimes(self._held, xs), ys)
        D = np.where(D > 0, D, np.nan)
        scale, dof = np.ones(1), np.full(1, np.inf)
        if learns_V(known) and V_drifts(self.problem.packed.system(xs[0])):  # it is taken from the past alone
            runs = (self.run(x, y=y) for x, y in pairs)
            scale, dof = np.swapaxes([(run.scale[:-1], run.forecast_dof) for run in runs], 0, 1)
        elif learns_V(known):
            last = self.last_each(xs, ys)
            dof = last.dof[:, None] - 1
            scale = ((last.scale * last.dof)[:, None] - u * u / D) / dof
        return Predictive(u / D, scale / D, 0 * D, dof).logpdf(np.zeros(1))

    def prepare(self, gradient: bool) -> None:
        """Start compiling, on another core, what a fit with or without the gradient will need."""
        compile_ahead(gradient)

    def use_the_wait(self) -> None:
        """Compile the filter for many draws, if ``prepare`` has not yet got the gradient ready."""
        compile_meanwhile()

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
    def _gap(self) -> int:
        """The steps before the first observation, if some state starts flat there."""
        return self.problem.first if s.FLAT in self.problem.packed.known().origin else 0

    @cached_property
    def _held(self) -> Packed:
        """The model whose flat states keep still through those steps; see kalman/backcast.py."""
        problem = self.problem
        if not self._gap:
            return problem.packed
        return assemble(problem.spec, problem.layout, problem.data, problem.sizes, held=self._gap + 1).packed

    def _spelt_out(self, x: Array, y: Array) -> System:
        """Return the held system with the W_t that its discounts imply, as smoothing needs."""
        with self.problem.dated():
            return without_discounts(self._held.system(x), y)

    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the states and the disturbances."""
        problem = self.problem
        y = problem.y if y is None else y
        remedy = 'Average draws from sample_states(method="mean_correction"), which needs far less.'
        problem.check_room("Smoothing", 12, remedy)
        with problem.dated():
            found = smooth(self._spelt_out(x, y), y)
        if self._gap:
            backcast_moments(problem.packed.system(x), self._gap, found.mean, found.cov)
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
        first_spreads = np.ones((len(xs), draws))
        with problem.dated():
            if not is_discounted(system) and not learns_V(system):
                draw_for_each(*each_in_regimes(self._held, xs), ys, ffbs, rng, paths)
            else:
                for k, (x, y) in enumerate(zip(xs, per_step(ys, len(xs)), strict=True)):
                    spreads = draw_spread(self.run(x, y=y), draws, rng) if learns_V(system) else np.ones((draws, 1))
                    first_spreads[k] = spreads[:, 0]
                    draw_for_system(self._spelt_out(x, y), y, spreads, ffbs, rng, paths[k])
        if self._gap:
            backcast_paths([problem.packed.system(x) for x in xs], self._gap, first_spreads, rng, paths)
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
            warn("Joint discounting with unequal discounts has made the forecast variance shrink below V.")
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
        """Filter and forecast for each row of xs: in compiled calls, if V is known and nothing is discounted."""
        known = self.problem.packed.known()
        if learns_V(known) or is_discounted(known):
            return super().forecast_each(xs, ys, future, future_xs, rng)
        last = self._filter_each(xs, ys)
        out = forecast_each(*each_in_regimes(future.packed, future_xs), last, len(future.y), rng)
        mean, spread, signal_spread, paths = (values + future.undefined for values in out)
        dof = np.full(mean.shape, np.inf)
        return Predictive(mean, np.maximum(spread, 0), np.maximum(signal_spread, 0), dof), paths

    # Simulation

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        system = self.problem.packed.system(x)
        self.problem.check_room("Simulating", 5 * is_discounted(system), "Simulate fewer steps.")
        with self.problem.dated():
            return simulate(system, len(self.problem.y), rng)

    def posterior_replicates(self, x: Array, y: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw series with new shocks. A learnt V and the first state are drawn given y, but for stationary states."""
        system = self.problem.packed.system(x)
        learnt = ~self.problem.layout.stationary | (system.origin == s.GIVEN)
        with self.problem.dated():
            return replicate_system(system, y, learnt, draws, rng) + self.problem.undefined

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
        return faults.unsound(self.problem.layout, self.problem.spec.discounting, run)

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
        """Return a message if the history is too short for a forecast of these steps from a state."""
        problem = self.problem
        system = problem.packed.system(x)
        return faults.compounding(problem.layout, system) or history.vague_forecast(
            problem.layout, system, state, len(problem.y)
        )

    def vague_components(self, x: Array) -> str:
        """Return a message if a pattern that has not yet repeated is lost among the other components."""
        slow = [piece for piece in self.problem.layout.pieces if piece.period > self.problem.duration]
        return history.vague_components(slow, self.run(x)) if slow else ""
