"""The results of the stacked problem, put back by step and series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.results import Ahead, OneStep, Smooths
from bayes_dlm.joint.stacking import Joint, StackedProblem
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.diffuse import NEGLIGIBLE
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import NO_UNKNOWNS


def one_step(joint: Joint, x: Array) -> OneStep:
    """Return the forecasts from the state as it is before any observation of a step."""
    run: Any = joint.problem.run(x, moments=True)
    opening = slice(None, None, len(joint.scales))
    a, R, _ = (values[opening] for values in run.priors())
    F, unit = joint.by_series(run.system.F), run.system.unit
    flat = run.tape.prior[opening, :-1]
    is_dormant = np.arange(flat.shape[1]) >= run.tape.steps[:-1][opening, s.WOKEN, None]
    least = NEGLIGIBLE * np.abs(F / unit).max(axis=2)[..., None] * np.abs(flat * unit).max(axis=2)[:, None]
    is_improper = ((np.abs(F @ flat.swapaxes(1, 2)) > least) & is_dormant[:, None]).any(axis=2)
    unknown = np.where(is_improper, np.nan, 0.0) + joint.by_series(joint.problem.undefined * np.ones(len(run.y)))
    mean, variance = (F @ a[..., None])[..., 0], ((F @ R) * F).sum(axis=2)
    return OneStep(mean * joint.scales + unknown, variance * joint.scales**2 + unknown, np.full(len(F), np.inf))


def states_of(joint: Joint, stacked: Array) -> Array:
    """Return (..., n, k, states) for values of the stacked states, (..., n k, p), as they are after each step."""
    count = len(joint.scales)
    return stacked[..., count - 1 :: count, joint.places] + joint.before_the_start[..., joint.template.layout.block]


def components_of(joint: Joint, xs: Array, paths: Array) -> Array:
    """Return what each component adds to each series, (draws, n, k, components), for paths of the stacked states."""
    parts = joint.by_series(joint.problem.split(xs, paths)[..., :-1], axis=1)
    return parts * joint.scales[:, None] + np.where(joint.is_in_series, joint.before_the_start, 0.0)


def ahead_of(joint: Joint, future: StackedProblem, standard: Predictive, paths: Array) -> Ahead:
    """Return the forecast of the frame for that of the stacked problem."""
    paths = joint.by_series(paths + future.undefined, axis=1) * joint.scales
    return Ahead(future.data.steps, standard, np.zeros(paths.shape[1:]), joint.scales, paths)


@dataclass(frozen=True, eq=False)
class StackedPass:
    """The analysis of a model with every parameter fixed, and no Conjugate."""

    joint: Joint

    @cached_property
    def run(self) -> Any:
        """The pass over the stacked observations."""
        return self.joint.problem.run(NO_UNKNOWNS)

    def check(self, action: str, *, estimating: bool = False, allow_unseen: bool = False) -> None:
        """Refuse free parameters, and data that cannot determine the states."""
        problem = self.joint.problem
        problem.fixed(action)
        problem.check(estimating=estimating, allow_unseen=allow_unseen, run=self.run)
        problem.warn_if_unsound(NO_UNKNOWNS, self.run)

    @property
    def loglik(self) -> float:
        """The sum of the one-step log densities, in the units of y."""
        return float(np.nansum(self.joint.by_series(self.run.terms) - np.log(self.joint.scales)))

    @cached_property
    def one_step(self) -> OneStep:
        """The one-step forecasts."""
        return one_step(self.joint, NO_UNKNOWNS)

    def means(self) -> Array:
        """Return the means of the states after each step, (n, k, states)."""
        return states_of(self.joint, self.joint.problem.run(NO_UNKNOWNS, moments=True).moments().m)

    @property
    def obs_variance(self) -> Array:
        """The covariance of the observation errors."""
        count = len(self.joint.scales)
        return self.run.system.W[0, -count:, -count:].copy()

    @property
    def dof(self) -> float:
        """Its degrees of freedom."""
        return np.inf

    def smooth(self) -> Smooths:
        """Return the states given all the data."""
        joint, count = self.joint, len(self.joint.scales)
        found = joint.problem.solver.smooth(NO_UNKNOWNS)
        components = components_of(joint, NO_UNKNOWNS[None], found.mean[None])[0]
        F = self.run.system.F[:, :-count, None]
        signal_var = joint.by_series((F * (found.cov[:, :-count, :-count] @ F)).sum(axis=(1, 2))) * joint.scales**2
        return Smooths(
            states_of(joint, found.mean),
            states_of(joint, np.einsum("tii->ti", found.cov)),
            components,
            np.maximum(signal_var, 0) + 0 * components.sum(axis=2),
            np.full(len(components), np.inf),
        )

    def sample_states(self, draws: int, rng: np.random.Generator, method: str) -> Array:
        """Draw joint paths, (draws, n, k, states)."""
        return states_of(self.joint, self.joint.problem.solver.sample_states(NO_UNKNOWNS[None], draws, rng, method))

    def forecast(self, steps: Any, X: Any, draws: int, rng: np.random.Generator) -> Ahead:
        """Forecast from the last state."""
        future = self.joint.ahead(steps, X)
        found = Filter.of(future.solver, "forecast").forecast_from(NO_UNKNOWNS, self.run.state, draws, rng)
        return ahead_of(self.joint, future, *found)

    def then(self, later: Frame) -> "StackedPass":
        """Return the analysis with further rows. It filters from the start."""
        return StackedPass(self.joint.extended(later))
