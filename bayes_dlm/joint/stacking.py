"""A model of several series as a model of one: their observations, row by row. blocks.py has the matrices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dlm.components.component import Component, Components
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.parameters import LOADING, NOISE, Parameter
from bayes_dlm.components.priors import Expression, Ratio, check_order
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.components.starts import NormalStart, Start
from bayes_dlm.families.normal import Normal
from bayes_dlm.joint import defaults
from bayes_dlm.joint.blocks import Copies, Errors, Shared
from bayes_dlm.joint.covariances import Covariance, fixed_covariance, learnt_covariance
from bayes_dlm.joint.loadings import LearntLoadings, check_apart
from bayes_dlm.joint.specification import parts_of
from bayes_dlm.joint.view import Joint
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.limits import check_count
from bayes_dlm.solvers.gaussian.solver import GaussianSolver


class _StackedSpecification(Specification):
    """Its parameters are given, each with its prior. It has no V, since the errors are states."""

    _given: tuple[Parameter, ...]

    def __init__(self, parts: Sequence[Component], parameters: Sequence[Parameter], start: Start) -> None:
        self._set(components=Components(list(parts)), _given=tuple(parameters), start=start)
        self._set(_observation=None, interventions=(), discounting="block")

    def _parameters(self) -> list[Parameter]:
        return list(self._given)

    def _family(self) -> Normal:
        return Normal()

    def _solver(self) -> type[GaussianSolver]:
        return GaussianSolver


def stacked_model(joint: Joint) -> Specification:
    """Return the model of a frame's rows."""
    return _Stacker(joint).specification()


class _Stacker:
    """The parts of that."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self.model, self.template, self.frame = joint, joint.model, joint.template, joint.modelled
        self._size = joint.places.max() + 1 + joint.width  # the series' errors are the last states

    def specification(self) -> Specification:
        """Return the copies, the shared components and the errors, with every parameter."""
        self._check_size()
        self._check_transition()
        joint, (covariances, noises) = self.joint, self._covariances
        own = [Copies(piece, joint.series, covariances=covariances, waits=joint.waits(piece)) for piece in joint.own]
        shared, loadings = self._shared_components()
        errors = Errors(joint.series, covariances["obs_variance"])
        return _StackedSpecification([*own, *shared, errors], [*noises, *self._scalars(), *loadings], self._start())

    def _is_shared(self, parameter: Parameter) -> bool:
        return any(piece.name == parameter.owner.name for piece in self.joint.shared)

    @cached_property
    def _covariances(self) -> tuple[dict[str, Covariance], list[Parameter]]:
        """The covariance of each noise that is not shared, by the name of its variance; and their parameters."""
        given = layout_of(parts_of(self.model)[0]).parameters
        noises = [p for p in given if p.role is NOISE and not self._is_shared(p)]
        covariances, parameters = dict[str, Covariance](), list[Parameter]()
        for p in sorted(noises, key=lambda p: isinstance(p.value, Ratio)):
            if isinstance(p.value, Ratio):
                other = covariances[f"{p.value.of}_variance"]
                found = other._replace(weights=other.weights * p.value.ratio**p.power)
            elif p.free:
                prior = p.value or self.joint.priors.get(p.name) or defaults.own_prior(self.template, self.frame, p)
                found, own = learnt_covariance(p._replace(value=prior), self.frame.series, self.model.lkj)
                parameters += own
            else:
                found = fixed_covariance(p, self.frame.series)
            covariances[f"{p.stem}_variance"] = found
        return covariances, parameters

    def _scalars(self) -> list[Parameter]:
        """Return the parameters that are common to the series, with their priors written out."""
        columns = {piece.name: column for piece, column in zip(self.joint.shared, self.joint.loadings.T, strict=True)}
        found = [p for p in self.template.parameters if p.role is not NOISE or self._is_shared(p)]

        def default(p: Parameter) -> Any:
            if p.role is not NOISE:
                return self.template.default_prior(p)
            return defaults.shared_prior(self.template, self.frame, p, columns[p.owner.name])

        return [p._replace(value=self.joint.priors.get(p.name) or default(p)) if p.value is None else p for p in found]

    def _shared_components(self) -> tuple[list[Shared], list[Parameter]]:
        """Return those, and the parameters of their loadings."""
        from_zero = defaults.stood_in_for(self.template, [i for piece in self.joint.own for i in piece.states])
        parts, parameters = [], []
        for number, (piece, loadings) in enumerate(zip(self.joint.shared, self.joint.loadings.T, strict=True)):
            own_zeros = np.flatnonzero(from_zero[piece.states])
            is_noisy = any(
                p.role is NOISE and p.value != 0 for p in self.template.parameters if p.owner.name == piece.name
            )
            if len(own_zeros) == len(piece.states) and not is_noisy:
                raise ValueError(f"{piece.name} cannot be told apart from the series' own components. Leave one out.")
            waits = self.joint.waits(piece)
            parts.append(Shared(piece, self.frame.series, loadings=loadings, from_zero=own_zeros, waits=waits))
            if np.isnan(loadings).any():
                parameters.append(self._loading_parameter(number, carries_the_mean=not len(own_zeros)))
        return parts, parameters

    def _loading_parameter(self, number: int, carries_the_mean: bool) -> Parameter:
        piece, loadings, prior = (
            self.joint.shared[number],
            self.joint.loadings[:, number],
            parts_of(self.model)[2].prior,
        )
        if isinstance(prior, Expression):
            prior = Expression(prior.variable[:, number]) if len(prior.shape) == 2 else prior
        else:
            stems = [p.stem for p in self._covariances[1] if p.slot == "partial"]
            owners = {p.owner.name for p in self.template.parameters if p.role is NOISE and p.stem in stems}
            check_apart(piece.component, [own.component for own in self.joint.own if own.name in owners])
            prior = prior or self.joint.priors.get(f"{piece.name}_loading")
            prior = prior or defaults.loading_prior(self.frame, loadings, carries_the_mean and piece.is_level)
            check_order("the loadings", prior, self.frame.series[np.isnan(loadings)])
        return Parameter(LearntLoadings(piece.name, self.frame.series[np.isnan(loadings)]), "loading", LOADING, prior)

    def _start(self) -> Start:
        """Return the start. A normal one is for one series, and the copies are independent given the shared states."""
        start, states = self.template.spec.start, self.template.spec.states
        if not isinstance(start, NormalStart):
            return start
        given, is_own = as_matrix("cov", start.cov, states), self.template.layout.block < len(self.joint.own)
        if given[np.ix_(is_own, ~is_own)].any():
            raise ValueError("In an MDLM, a NormalStart cannot correlate a shared state with one of a series' own.")
        mean, cov = np.zeros(self._size), np.zeros((self._size, self._size))
        for places in self.joint.places:
            mean[places], cov[np.ix_(places, places)] = start.mean, given
        return NormalStart(mean, cov)

    # What it refuses

    def _check_size(self) -> None:
        remedy = (
            "Each series adds its own states and its error. Use fewer series or states; or discounts and a Conjugate, "
            "which take any number of series; or, if the series are independent, DLM.observe or fit_many."
        )
        check_count("states", self._size, "MAX_JOINT_STATES", 3.0 * self._size * self.joint.frame.values.size, remedy)

    def _check_transition(self) -> None:
        """Refuse an unknown in how a flat state evolves. Its likelihood would hang on when each series begins."""
        marks = self.template.packed.unknown()
        if len(moved := [i for i in flat_states(marks) if marks.G[:, :, i].any()]):
            raise ValueError(
                f"Under a flat start an MDLM cannot learn how {self.template.spec.states[moved[0]]} evolves. Fix its "
                "damping or coefficients, give a NormalStart, or use a stationary component or Trend(drift=True)."
            )
