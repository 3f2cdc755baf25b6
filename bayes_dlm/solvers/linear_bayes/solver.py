"""The conjugate filter as a solver."""

from functools import cached_property
from typing import Any, ClassVar, cast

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
from bayes_dlm.kalman.smoothing.smoother import pseudo_inverse, step_back
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.abilities import Filter, LeavesOneOut
from bayes_dlm.solvers.coding import coding_trouble
from bayes_dlm.solvers.count_starts import start_for_counts
from bayes_dlm.solvers.linear_bayes.dispersion import overdispersion
from bayes_dlm.solvers.linear_bayes.evolution import Evolution
from bayes_dlm.solvers.linear_bayes.run import CountFilter, CountRun, Replicator
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.replicates import from_the_prior
from bayes_dlm.solvers.solver import QUICKEST, Forecasts, Purpose, SmoothStates, Topic, messages


class LinearBayesSolver(Filter):
    """It keeps only the mean and covariance of the state, and serves the families of families/counts.py."""

    _refusals: ClassVar[dict[Any, str]] = {
        LeavesOneOut: "Linear Bayes has no disturbance smoother to give leave-one-out densities. Use lfo, which suits "
        'a filter, or method="exact".'
    }

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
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

    # The states

    def run(
        self, x: Array, state: CountState | None = None, *, y: Array | None = None, moments: bool = False
    ) -> CountRun:
        """Filter, from the start or from a state."""
        self.problem.check_room("Filtering", 8 * moments, "Filter in pieces with update.")
        with self.problem.dated():
            return self._filter(x).run(self.problem.y if y is None else y, state, moments)

    def smooth(self, x: Array, y: Array | None = None) -> SmoothStates:
        """Smooth by linear Bayes, which follows the normal model's backward recursion."""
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
        return SmoothStates(mean, tidy(cov), r, tidy(N))

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths from the normal distribution that has the smoothed moments."""
        problem = self.problem
        choice("method for a DGLM:", "ffbs" if method is QUICKEST else method, ["ffbs"])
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

    def forecast_from(
        self, x: Array, state: CountState, draws: int, rng: np.random.Generator, paths: bool = True
    ) -> Forecasts:
        """Draw joint paths. Each step's forecast is the mixture of the exact ones along them."""
        steps = len(self.problem.y)
        check_memory(
            f"{draws:,} forecast paths of {steps:,} steps", 12 * draws * steps, "Ask for fewer draws or steps."
        )
        with self.problem.dated():
            found, drawn = self._filter(x).draw(state, draws, rng, hold=True)
        return found.of(found.first + self.problem.undefined, found.second, found.trials), drawn[: draws * paths]

    # Simulation

    @property
    def simulates_states(self) -> bool:
        """Whether the states can be drawn first: not if their noise or evolution depends on the counts."""
        return not (self._nonlinear or is_discounted(self.problem.packed.known()))

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        problem = self.problem
        if not self.simulates_states:
            with problem.dated():
                y = self._filter(x).draw(None, 1, rng, hold=False)[1][0] + problem.undefined
            return y, self.sample_states(x[None], 1, rng, "ffbs", y[None])[0]
        problem.check_room("Simulating", 0, "Simulate fewer steps.")
        signal, states = simulate(problem.packed.system(x), len(problem.y), rng)
        mean = self._family.inverse_link(signal)
        with problem.dated():
            if (outside := (mean < 0) | (mean > self._family.largest)).any():
                raise StepError("The simulated rate or proportion at {when} is out of range.", int(outside.argmax()))
        return self._family.sample(signal, problem.data, rng).astype(float), states

    def replicate(self, x: Array, draws: int, rng: np.random.Generator, given: Array | None = None) -> Array | None:
        """Draw each count from its forecast given the earlier ones."""
        if given is None:
            return from_the_prior(self.problem, self.objective, x, draws, rng)
        prior, smooth = self.run(x, y=given, moments=True).moments(), self.smooth(x, given)
        anew = self.problem.layout.stationary
        mean = np.where(anew, prior.a[0], smooth.mean[0])
        cov = np.outer(anew, anew) * prior.R[0] + np.outer(~anew, ~anew) * smooth.cov[0]
        state = CountState(mean, cov, 0 * cov, after_gap=False, evolved=True)
        with self.problem.dated():
            return self._filter(x).draw(state, draws, rng, hold=False)[1] + self.problem.undefined

    # The defaults and the faults

    @property
    def typical_noise(self) -> float:
        """Zero, as the family has noise of its own."""
        return 0.0

    def start_for(self, purpose: Purpose) -> NormalStart | None:
        """Return a vague start; or the default one, if the model has it and these data hold its first count."""
        problem = self.problem
        if purpose == "default" and problem.layout.start_is_default:
            holds_first = not problem.data.timeline.elapsed and problem.observed.any()
            return start_for_counts(problem, self._family) if holds_first else None
        return self._vague_start() if purpose == "vague" else None

    def _vague_start(self) -> NormalStart:
        """Return a start that is wider, and that covers the default one."""
        own: Any = self.problem.spec.start
        cov = as_matrix("cov", own.cov, self.problem.spec.states)
        if self._family.link == "identity" or self._nonlinear:  # a much wider start could leave the link's range
            return NormalStart(own.mean, 2 * cov)
        default = start_for_counts(self.problem, self._family)
        return NormalStart(default.mean, cov + 4 * as_matrix("cov", default.cov, self.problem.spec.states))

    def faults(self, topic: Topic, x: Any = None, run: Any = None) -> list[str]:
        """Return a message if the counts are over-dispersed, or a discount depends on the coding of a regressor."""
        if topic == "coding":
            return messages(coding_trouble(self.problem, x, run))
        return messages(overdispersion(self.problem, self._family, x)) if topic == "estimates" else []
