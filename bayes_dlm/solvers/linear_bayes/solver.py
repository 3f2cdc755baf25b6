"""The conjugate filter as a solver."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.counts import Counts
from bayes_dlm.families.family import refuse_where
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.counts import linear_bayes as counts
from bayes_dlm.kalman.counts.linear_bayes import CountState
from bayes_dlm.kalman.entries.engine import Engine, Objective
from bayes_dlm.kalman.recursions.passes import StepError
from bayes_dlm.kalman.recursions.run import tidy
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.system import is_discounted
from bayes_dlm.kalman.smoothing.ffbs import sample_backwards
from bayes_dlm.kalman.smoothing.simulate import simulate
from bayes_dlm.kalman.smoothing.smoother import Smooth, pseudo_inverse, step_back
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.count_starts import start_for_counts
from bayes_dlm.solvers.linear_bayes.dispersion import overdispersion
from bayes_dlm.solvers.linear_bayes.evolution import Evolution
from bayes_dlm.solvers.linear_bayes.run import CountFilter, CountRun, Replicator
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import Solver


class LinearBayesSolver(Solver):
    """It keeps only the mean and covariance of the state, and serves the families of families/counts.py."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._family = cast(Counts, problem.family)
        self._nonlinear = next((p for p in problem.layout.pieces if isinstance(p.component, NonLinear)), None)
        self._inputs = self._nonlinear.columns if self._nonlinear else ()
        for column in self._inputs:
            fault = f"g needs column {column!r} of X at every step, but it has no value"
            refuse_where(np.isnan(problem.data.X[column]), problem.data, fault)

    @cached_property
    def _evolution(self) -> Evolution | None:
        if self._nonlinear is None:
            return None
        if (g := self._nonlinear.component.settings["g"]) is None:
            raise ValueError("A file holds no code, so g was not saved with this model. Load it with load(path, g=g).")
        return Evolution(g, int(self._nonlinear.states[0]), len(self.problem.sizes))

    @cached_property
    def one_step_terms(self) -> Objective:
        """The compiled one-step log probabilities, with the gradient of their sum."""
        family, data = self._family, self.problem.data
        inputs = [data.X[column] for column in self._inputs]
        arrays = counts.join(family.kinds[family.link], family.sizes(data), inputs, self.problem.packed)
        evolution = self._evolution
        return Objective(Engine(counts.entry_point, Replicator(evolution), counts.Values(evolution), evolution), arrays)

    def _filter(self, x: Array) -> CountFilter:
        return CountFilter(self.one_step_terms.arrays, x, len(self.problem.y), self._evolution)

    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Refuse."""
        raise ValueError(
            "Linear Bayes has no disturbance smoother to give leave-one-out densities. Use lfo, which suits a filter, "
            'or method="exact".'
        )

    # The states

    def run(
        self, x: Array, state: CountState | None = None, *, y: Array | None = None, moments: bool = False
    ) -> CountRun:
        """Filter, from the start or from a state."""
        self.problem.check_room("Filtering", 8 * moments, "Filter in pieces with update.")
        with self.problem.dated():
            return self._filter(x).run(self.problem.y if y is None else y, state, moments)

    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth by linear Bayes, which follows the normal model's backward recursion. There is no u or D."""
        run = self.run(x, y=y, moments=True)
        with self.problem.dated():
            run.linearised()  # refuses a W that is no variance
        a, R, _, mean, C = run.moments()
        cov = C.copy()
        gains = step_back(np.arange(len(a) - 1), run.record.G[1:], R, C, cov)
        for t in range(len(a) - 2, -1, -1):
            mean[t] += gains[t] @ (mean[t + 1] - a[t + 1])

        precision = pseudo_inverse(R)
        r = (precision @ (mean - a)[..., None])[..., 0]
        N = precision @ (R - cov) @ precision
        nothing = np.full(len(a), np.nan)
        return Smooth(mean, tidy(cov), r, tidy(N), u=nothing, D=nothing)

    def evolution_noise(self, x: Array) -> Array:
        """Return W_t (n, p, p), with the part that discounts imply."""
        return self.run(x, moments=True).noise

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths from the normal distribution that has the smoothed moments."""
        problem = self.problem
        choice("method for a DGLM:", method, ["ffbs"])
        problem.check_room(f"{draws:,} paths over", 8, "Take fewer draws.", draws * len(xs))
        paths = np.empty((len(xs), draws, len(problem.y), len(problem.sizes)))
        for k, x in enumerate(xs):
            run = self.run(x, y=None if ys is None else ys[0], moments=True)
            with problem.dated():
                system = run.linearised()
            moments = run.moments()
            paths[k] = moments.m
            sample_backwards(system, workspace(system.G), moments.R, moments.C, np.ones((draws, 1)), rng, paths[k])
        return paths.reshape(-1, *paths.shape[2:])

    # Forecasts

    def one_step(self, run: CountRun) -> Predictive:
        """Return the forecasts that a pass made."""
        found = run.predictive
        return found.of(found.first + self.problem.undefined, found.second, found.trials)

    def forecast(
        self, x: Array, state: CountState, draws: int, rng: np.random.Generator, pooled: bool = False
    ) -> tuple[Predictive, Array]:
        """Draw joint paths. Each step's forecast is the mixture of the exact ones along them."""
        steps = len(self.problem.y)
        check_memory(
            f"{draws:,} forecast paths of {steps:,} steps", 12 * draws * steps, "Ask for fewer draws or steps."
        )
        with self.problem.dated():
            found, paths = self._filter(x).draw(state, draws, rng, hold=True)
        return found.of(found.first + self.problem.undefined, found.second, found.trials), paths

    # Simulation

    def simulates_states(self) -> bool:
        """Return whether the states can be drawn first: not if their noise or evolution depends on the counts."""
        return not (self._nonlinear or is_discounted(self.problem.packed.known()))

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        problem = self.problem
        if not self.simulates_states():
            y = self.prior_replicates(x, 1, rng)[0]
            return y, self.sample_states(x[None], 1, rng, "ffbs", y[None])[0]
        problem.check_room("Simulating", 0, "Simulate fewer steps.")
        signal, states = simulate(problem.packed.system(x), len(problem.y), rng)
        mean = self._family.inverse_link(signal)
        with problem.dated():
            if (outside := (mean < 0) | (mean > self._family.largest)).any():
                raise StepError("The simulated rate or proportion at {when} is out of range.", int(outside.argmax()))
        return self._family.sample(signal, problem.data, rng).astype(float), states

    def posterior_replicates(self, x: Array, y: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw series whose first state has its distribution given y, but for stationary components."""
        prior = self.run(x, moments=True).moments()
        smooth = self.smooth(x)
        anew = self.problem.layout.stationary
        mean = np.where(anew, prior.a[0], smooth.mean[0])
        cov = np.outer(anew, anew) * prior.R[0] + np.outer(~anew, ~anew) * smooth.cov[0]
        state = CountState(mean, cov, 0 * cov, after_gap=False, evolved=True)
        with self.problem.dated():
            return self._filter(x).draw(state, draws, rng, hold=False)[1] + self.problem.undefined

    # The start

    def default_start(self) -> NormalStart | None:
        """Return the start that these data give the model, if it has the default and they hold its first count."""
        problem = self.problem
        if problem.layout.start_is_default and not problem.data.timeline.elapsed and problem.observed.any():
            return start_for_counts(self.problem, self._family)
        return None

    def vague_start(self) -> NormalStart:
        """Return a start that is wider, and that covers the default one."""
        own: Any = self.problem.spec.start
        cov = as_matrix("cov", own.cov, self.problem.spec.states)
        if self._family.link == "identity" or self._nonlinear:  # a much wider start could leave the link's range
            return NormalStart(own.mean, 2 * cov)
        default = start_for_counts(self.problem, self._family)
        return NormalStart(default.mean, cov + 4 * as_matrix("cov", default.cov, self.problem.spec.states))

    def misfit(self, x: Array) -> str:
        """Return a message if the counts are over-dispersed."""
        return overdispersion(self.problem, self._family, x)
