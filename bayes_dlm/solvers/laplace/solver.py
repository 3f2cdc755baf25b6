"""Laplace's approximation with its correction, as a solver. kalman/counts/laplace.py says what x holds."""

from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from scipy import special

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.parameters import NOISE, Formula, Parameter
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.starts import NormalStart, Start
from bayes_dlm.families.counts import Counts
from bayes_dlm.families.signal_predictive import SignalPredictive
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads
from bayes_dlm.kalman.counts import laplace, particles
from bayes_dlm.kalman.counts.count_density import draw_counts, log_odds, log_probabilities
from bayes_dlm.kalman.entries.engine import FLAT_PRIOR_ENGINE, Objective
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.backcast import backcast_paths
from bayes_dlm.kalman.recursions.run import Run
from bayes_dlm.kalman.recursions.system import State, first_state
from bayes_dlm.kalman.smoothing.simulate import in_chunks, simulate
from bayes_dlm.series import Data
from bayes_dlm.solvers.abilities import Approximate, Filter
from bayes_dlm.solvers.builder import Builder
from bayes_dlm.solvers.conditional import ConditionallyNormal
from bayes_dlm.solvers.count_starts import start_for_counts
from bayes_dlm.solvers.flat_start import correction
from bayes_dlm.solvers.gaussian import ahead, paths_ahead
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.laplace.normal import stand_in
from bayes_dlm.solvers.laplace.separation import check_separation
from bayes_dlm.solvers.overdispersion import LEAST_GAIN, LEAST_RATIO, overdispersion_message
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.replicates import from_the_prior
from bayes_dlm.solvers.solver import QUICKEST, Forecasts, LastStates, Purpose, Topic, messages
from bayes_dlm.solvers.vague_start import vague_start

LAST_STATE = "last_state"
MOST_PARTICLES = 1024
WANTED_VARIANCE = 0.1  # of the log of an estimate of the likelihood
_TRIALS = 32  # estimates, to find that variance from
_FEWEST_FOR_A_PATH = 32
_PATHS_FOR_MOMENTS = 16  # for each row of xs


class LaplaceSolver(ConditionallyNormal, Approximate):
    """Its likelihood and its passes are those of the normal model at the mode. Its draws are corrected."""

    _refusals: ClassVar[dict[Any, str]] = {
        Filter: "The exact method has no one-step forecasts in closed form, and {action} needs them. Use fit, even if "
        'every parameter is fixed, and then forecast, loo, lfo or backtest. Or take method="linear_bayes".'
    }

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._family = cast(Counts, problem.family)

    @classmethod
    def add_latents(cls, builder: Builder, layout: Layout, data: Data) -> dict[str, Array]:
        """Add φ, and a draw of the last state, from which forecasts go on."""
        p = len(layout.block)
        phi = Formula(("obs_dispersion",), lambda xp, dispersion: dispersion**2)
        builder.formulas += [phi if layout.observation else Formula((), lambda xp: 0.0), Formula((LAST_STATE,), size=p)]
        return {LAST_STATE: np.zeros(p)}

    @cached_property
    def normal(self) -> GaussianSolver:
        """The solver of the normal model that stands in for this one."""
        return stand_in(self.problem)

    @cached_property
    def _model(self) -> laplace.CountModel:
        return laplace.split(self.problem.y, *self.objective.arrays)

    def _model_of(self, ys: Array | None) -> laplace.CountModel:
        """Return it for other counts, (n,) or (1, n)."""
        model, counts = self._model, self._model.counts
        return model if ys is None else model._replace(counts=counts._replace(y=ys.reshape(-1) + 0 * counts.y))

    def _given(self, x: Array, y: Array | None) -> tuple[Array, Array]:
        found = laplace.approximate(self._model_of(y), x[None])
        return laplace.normal_unknowns(self._model, x[None], found)[0], found.y[0]

    def _normal_xs(self, xs: Array, V: float) -> Array:
        return np.hstack([laplace.parts_of(self._model, xs)[0], np.full((len(xs), len(self.problem.y)), V)])

    # The likelihood

    @cached_property
    def objective(self) -> Objective:
        """Terms that sum to Laplace's log-likelihood. They are not one-step densities."""
        link = self._family.density
        engine, arrays = self.normal.objective
        sizes = self._family.sizes(self.problem.data)
        joined = laplace.join(link, sizes, self.normal.held, arrays, corrected=engine == FLAT_PRIOR_ENGINE)
        return Objective(laplace.LAPLACE_ENGINE, joined)

    def estimate(self, xs: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the log of an unbiased estimate of the likelihood from so many particles, and a last state."""
        return laplace.estimate(self._model, xs, count, rng)

    def enough_particles(self, x: Array, wanted: float = WANTED_VARIANCE) -> tuple[int, float]:
        """Return about the fewest particles for which that log has the wanted variance, and the variance it has."""
        count, rng = LANES, np.random.default_rng(0)
        while True:
            variance = float(laplace.approximate(self._model, np.tile(x, (_TRIALS, 1)), count, rng).correction.var())
            if not variance > wanted or count == MOST_PARTICLES:
                return count, variance
            count = min(LANES * int(np.ceil(count * np.clip(1.3 * variance / wanted, 2, 4) / LANES)), MOST_PARTICLES)

    def loglik(self, x: Array) -> float:
        """Return the mean of many estimates. Their seed is fixed, so that it repeats."""
        count = max(self.enough_particles(x)[0], 128)
        logs = self.estimate(np.tile(x, (256, 1)), count, np.random.default_rng(0))[0]
        return float(special.logsumexp(logs, b=1 / len(logs)))

    def approximate_loglik(self, x: Array) -> float:
        """Return Laplace's log-likelihood, without any term that serves only to estimate F or G."""
        total = float(self.objective(self.problem.y, x)[0].sum())
        return total - correction(self.problem, x) if self._model.corrected else total

    def normal_at(self, x: Array) -> tuple[Problem, Array]:
        """Return the normal model at the mode. Its y only marks the observed steps."""
        return self.normal.problem, self._given(x, None)[0]

    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Integrate each count's probability over its signal given the other counts.

        That is taken as normal. Its mean has the first correction to Laplace's method, V c in the kernel.
        """
        model = self._model_of(ys)
        counts, found = model.counts, laplace.approximate(model, xs)
        normal_xs, phis = laplace.normal_unknowns(self._model, xs, found), laplace.parts_of(self._model, xs)[1][:, None]
        D = self.normal.deletion_residuals(normal_xs, found.y)[1]
        variances = found.V * (1 - found.V * np.nan_to_num(D))
        odds = log_odds(counts.link, counts.sizes, phis, found.signal)
        moved = found.y + variances * np.tanh(odds / 2) / 2  # the slope of log h is -tanh(odds / 2) under either link
        u = self.normal.deletion_residuals(normal_xs, moved)[0]
        return log_probabilities(counts.link, counts.y, counts.sizes, phis, moved - u / D, 1 / D - found.V)

    def carry_on(self, past: Problem, past_xs: Array, xs: Array, rng: np.random.Generator) -> Array:
        """Score the steps after the past ones, by a small particle filter from each last state."""
        problem = self.problem
        p = len(problem.sizes)
        lasts, phis = np.ascontiguousarray(past_xs[:, -p:]), laplace.parts_of(self._model, xs)[1]
        xs, terms = np.ascontiguousarray(xs), np.empty((len(xs), len(problem.y) - len(past.y)))

        def job(share: slice, stream: np.random.Generator) -> None:
            counts = self._model.counts
            particles.carry_each(problem.packed, xs[share], phis[share], counts, lasts[share], stream, terms[share])

        draw_on_threads(job, len(xs), LANES * cost(len(xs), terms.shape[1], p), rng)
        return terms

    # The states

    def last_states(self, xs: Array, ys: Array) -> LastStates:
        """Return the last states that xs hold. Given those, the series says no more."""
        lasts = laplace.parts_of(self._model, xs)[2]
        return LastStates(lasts, np.zeros((*lasts.shape, lasts.shape[1])), np.ones(len(xs)), np.full(len(xs), np.inf))

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw each path from a particle filter of its own. If they share their parameters, weigh the filters too."""
        problem = self.problem
        choice("method for a DGLM:", "ffbs" if method is QUICKEST else method, ["ffbs"])
        problem.check_room(f"{draws:,} paths over", 0, "Take fewer draws.", 2 * draws * len(xs))
        count = max(2 * self.enough_particles(np.median(xs, axis=0))[0], _FEWEST_FOR_A_PATH)
        found = laplace.approximate(self._model_of(ys), xs.repeat(draws, axis=0), count, rng, paths=True)
        paths, (unknowns, phis, _) = found.paths, laplace.parts_of(self._model, xs)
        if not np.ptp(unknowns, axis=0).any() and not np.ptp(phis):
            reach = np.cumsum(special.softmax(found.correction))[:-1] * len(paths)
            paths = paths[np.searchsorted(reach, np.arange(len(paths)) + rng.random())]
        if gap := self.normal.gap:
            systems = [problem.packed.system(x) for x in xs]
            backcast_paths(
                systems, gap, np.ones((len(xs), draws)), rng, paths.reshape(len(xs), draws, *paths.shape[1:])
            )
        return paths

    def state_moments(self, xs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the moments of many paths."""
        centre = self.smooth(xs[0]).mean
        count = len(xs) * _PATHS_FOR_MOMENTS
        shift, cov = np.zeros(centre.shape), np.zeros((*centre.shape, centre.shape[1]))
        for rows in in_chunks(len(xs), _PATHS_FOR_MOMENTS * centre.size):
            offsets = (self.sample_states(xs[rows], _PATHS_FOR_MOMENTS, rng, "ffbs") - centre).swapaxes(0, 1)
            shift += offsets.sum(axis=1) / count
            cov += offsets.swapaxes(1, 2) @ offsets / count
        return centre + shift, cov - shift[..., None] * shift[:, None]

    # Forecasts

    def _about(self, xs: Array, f: Array, q: Array | float, drawn: Array) -> SignalPredictive:
        counts, phis = self._model.counts, laplace.parts_of(self._model, xs)[1]
        return SignalPredictive.about(counts.link, counts.sizes, phis[:, None], f, np.asarray(q), drawn)

    def residuals(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[Run, Array]:
        """Return the pass, and the randomised quantile residuals of the counts about a draw of their signal."""
        run, model = self.run(x, y=y), self._model_of(y)
        signal = (laplace.approximate(model, x[None], _FEWEST_FOR_A_PATH, rng, paths=True).paths * run.system.F).sum(2)
        return run, self._about(x[None], signal, 0.0, signal).normal_scores(model.counts.y, rng)[0]

    def forecast(self, xs: Array, ys: Array, future: Self, future_xs: Array, rng: np.random.Generator) -> Forecasts:
        """Go on from the last state in each row of xs."""
        state, blank = self.run(xs[0], y=ys[0]).state, np.full(len(future.problem.y), np.nan)
        improper = 0 * future.normal.run(future._normal_xs(future_xs[:1], 1.0)[0], state, y=blank).forecast

        empty = first_state(self.problem.packed.known())
        last = State(*(np.zeros((len(xs), *array.shape)) for array in empty))
        last.M[:, -1] = laplace.parts_of(self._model, xs)[2]
        last.counts[:, [s.FOLDED, s.WOKEN]] = len(empty.U)
        last.counts[:, s.STARTED] = True
        signal = ahead.predictive(future.problem, future_xs, last)
        f = signal.mean + improper
        drawn = paths_ahead.draw_paths(future.problem, future_xs, last, rng) + 0 * f
        members = future._about(future_xs, f, signal.signal_spread, drawn)
        return members, draw_counts(future._model.counts.link, members.sizes, members.second, drawn, rng)

    # Simulation

    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""
        problem, counts = self.problem, self._model.counts
        problem.check_room("Simulating", 0, "Simulate fewer steps.")
        signal, states = simulate(problem.packed.system(x), len(problem.y), rng)
        return draw_counts(counts.link, counts.sizes, laplace.parts_of(self._model, x[None])[1], signal, rng), states

    def replicate(self, x: Array, draws: int, rng: np.random.Generator, given: Array | None = None) -> Array | None:
        """Draw series with new shocks."""
        if given is None:
            return from_the_prior(self.problem, self.objective, x, draws, rng)
        with self.problem.dated():
            series = laplace.replicate_counts(self._model_of(given), x, self.normal.learnt_states, draws, rng)
        return series + self.problem.undefined

    # The defaults

    @property
    def typical_noise(self) -> float:
        """An ordinary sigma on the scale of the link."""
        return 0.01

    def default_prior(self, parameter: Parameter, usual: Prior) -> Prior:
        """Return a narrower prior with a long tail, for a noise that accumulates.

        The mean of a forecast grows as exp(h σ² / 2), and small counts say little of σ. Large counts reach the tail.
        """
        if parameter.role is not NOISE or not parameter.accumulates:
            return usual
        return Prior("HalfStudentT", nu=4, sigma=usual.params["sigma"] / 10)

    def start_for(self, purpose: Purpose) -> Start | None:
        """Return a vague start; or to calibrate, a proper one for a flat one, as the level shapes the counts."""
        if purpose == "vague":
            return vague_start(self.problem, lambda system: 4 * (system.C0.diagonal() + (3 / system.unit) ** 2))
        if purpose == "calibration" and s.FLAT in self.problem.packed.known().origin:
            wide = start_for_counts(self.problem, self._family)
            return NormalStart(wide.mean, wide.cov / 9)
        return None

    # The faults

    def check(self, run: Run, spare: int, allow_unseen: bool) -> None:
        """Refuse data that leave a flat state undetermined, or drive one to infinity."""
        super().check(run, spare, allow_unseen)
        x = self.problem.unknowns(self.problem.typical_values())
        check_separation(self.problem, self.normal.held.system(self._normal_xs(x[None], 1.0)[0]), self._model.counts)

    def _misfit(self, x: Array) -> str:
        """Return a message if a negative binomial with less noise in its states fits far better than the Poisson."""
        problem = self.problem
        if self._family.name != "poisson":
            return ""
        noises = np.unique(problem.packed.terms_in("W").source)
        mean = self._family.information(problem.y, problem.data)
        shrinks, ratios = (
            grid.ravel() for grid in np.meshgrid(0.1 ** np.arange(6), np.r_[1, 1.2 * 1.5 ** np.arange(16)])
        )
        xs = np.tile(x, (len(ratios), 1))
        xs[:, noises] *= shrinks[:, None]
        xs[:, -1 - len(problem.sizes)] = (ratios - 1) / mean
        heights = self.objective.values(problem.y, xs)
        best = heights.argmax()
        is_better = heights[best] - heights[ratios == 1].max() > LEAST_GAIN and ratios[best] >= LEAST_RATIO
        return overdispersion_message(self._family) if is_better else ""

    def faults(self, topic: Topic, x: Any = None, run: Any = None) -> list[str]:
        """Return a message if the counts are over-dispersed, or the history is too short for the normal model."""
        if topic == "forecast":
            return self.normal.faults(topic, self._normal_xs(x[None], 0.1)[0], run)
        if topic == "components":
            return self.normal.faults(topic, self._given(x, None)[0])
        return messages(self._misfit(x)) if topic == "estimates" else []
