"""The analysis of several series whose parameters are all fixed, by the stacked problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.joint.results import OneStep, Smooths
from bayes_dlm.joint.view import Joint
from bayes_dlm.solvers.problem import NO_UNKNOWNS


@dataclass(frozen=True, eq=False)
class StackedPass:
    """The analysis of a model with every parameter fixed, and no Conjugate."""

    joint: Joint

    @cached_property
    def problem(self) -> StackedProblem:
        """The model of the rows."""
        return StackedProblem(self.joint)

    @cached_property
    def run(self) -> Any:
        """The pass over the stacked observations."""
        return self.problem.run(NO_UNKNOWNS)

    def check(self, action: str, *, estimating: bool = False, allow_unseen: bool = False) -> None:
        """Refuse free parameters, and data that cannot determine the states."""
        problem = self.problem
        problem.fixed(action)
        problem.check(estimating=estimating, allow_unseen=allow_unseen, run=self.run)
        problem.warn_if_unsound(NO_UNKNOWNS, self.run)

    @property
    def loglik(self) -> float:
        """The sum of the one-step log densities, in the units of y."""
        return self.problem.loglik(self.run)

    @cached_property
    def one_step(self) -> OneStep:
        """The one-step forecasts."""
        found, scales = self.problem.one_step(NO_UNKNOWNS), self.joint.scales
        mean, spread = (self.joint.by_series(values[0]) for values in (found.mean, found.spread))
        return OneStep(mean * scales, spread * scales**2, np.full(len(mean), np.inf))

    def filtered(self) -> tuple[Array, Array]:
        """Return the means of the states and of the components after each step, each with a row for each series."""
        mean, _, _, components = self.problem.known(NO_UNKNOWNS)
        return mean, components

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
        found = self.problem.solver.smooth(NO_UNKNOWNS)
        mean, variances = (np.repeat(each, count, axis=0) for each in (found.mean, np.einsum("tii->ti", found.cov)))
        components = joint.by_series(self.problem.split(NO_UNKNOWNS[None], mean[None])[0])
        F = joint.by_series(self.run.system.F[:, :-count])
        signal_var = ((F @ found.cov[:, :-count, :-count]) * F).sum(axis=2) * joint.scales**2
        return Smooths(
            joint.by_series(joint.states(mean)),
            joint.by_series(joint.states(variances)),
            components,
            np.maximum(signal_var, 0) + 0 * components.sum(axis=2),
            np.full(len(components), np.inf),
        )

    def then(self, later: Frame) -> "StackedPass":
        """Return the analysis with further rows. It filters from the start."""
        return StackedPass(self.joint.extended(later))
