"""A model of several series as a model of one: their observations, row by row. blocks.py has the matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm._support.streams import stream_of
from bayes_dlm.components.component import Component, Components, Piece
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.parameters import LOADING, NOISE, Parameter
from bayes_dlm.components.priors import Expression, Ratio, check_order
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.components.starts import NormalStart, Start
from bayes_dlm.families.normal import Normal
from bayes_dlm.joint import defaults
from bayes_dlm.joint.blocks import Copies, Errors, Shared, Stacked
from bayes_dlm.joint.covariances import Covariance, fixed_covariance, learnt_covariance
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.loadings import LearntLoadings, check_apart, check_identified
from bayes_dlm.joint.specification import JointSpecification, parts_of, template_of
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.limits import check_count
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.problem import Problem

_NEARLY_ONE = 1e-3  # the roots of a polynomial trend are found this closely
_SERIES_CHECKED = 4  # for dates that a component misreads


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


class StackedProblem(Problem):
    """The problem whose k n observations are those of k series."""

    data: Stacked

    def _check_parameters(self) -> None:
        """Allow vectors and matrices over the series."""

    def typical_values(self) -> dict[str, Any]:
        """Return ordinary values of the free parameters, in the units of their series."""
        scales, rng = self.data.scales, np.random.default_rng(0)
        shared = {part.name: part.loadings for part in self.spec.components if isinstance(part, Shared)}
        values: dict[str, Any] = {}
        for p in self.free:
            unit: Any = scales
            if (loadings := shared.get(p.owner.name)) is not None:
                unit = 1 / (np.abs(np.nan_to_num(loadings) / scales).max() or 1 / scales.max())
            if p.role is NOISE:
                values[p.name] = unit ** (2 / p.power)
            elif p.role is LOADING and loadings is not None:
                values[p.name] = (rng.uniform(1, 2, len(scales)) * scales / unit)[np.isnan(loadings)]
            else:
                values[p.name] = np.diag(scales**2) if p.slot == "cov" else np.full(p.shape, p.role.typical)
        return values


@dataclass(frozen=True, eq=False)
class Joint:
    """A model joined to its frame. The ``template`` is the model of one series on the frame's steps."""

    model: JointSpecification
    template: Problem
    frame: Frame

    @classmethod
    def read(cls, model: JointSpecification, y: Any, X: Any) -> "Joint":
        """Join a model to data as a user gave them."""
        template = template_of(model)
        frame = Frame.read(layout_of(template), y, X)
        problem = Problem.meeting(template, frame.steps)
        columns = map(frame.column, range(min(len(frame.series), _SERIES_CHECKED)))
        warn_of(next((text for data in columns for text in problem.layout.meeting.misreadings(data) if text), ""))
        return cls(model, problem, frame)

    def extended(self, later: Frame) -> "Joint":
        """Return the same with further rows. The template is bound again only if they outgrow it."""
        frame, spec = self.frame.joined(later), self.template.spec
        is_outgrown = self.template.layout.meeting.outgrown_by(later.steps)
        return Joint(self.model, (Problem.meeting if is_outgrown else Problem)(spec, frame.steps), frame)

    # The stacked problem

    @cached_property
    def problem(self) -> StackedProblem:
        """The model of the frame's observations, row by row."""
        self._check_size()
        self._check_transition()
        covariances, noises = self._covariances
        own = [
            Copies(piece, self.frame.series, covariances=covariances, waits=self._waits(piece)) for piece in self._own
        ]
        shared, loadings = self._shared_components()
        errors = Errors(self.frame.series, covariances["obs_variance"])
        spec = _StackedSpecification([*own, *shared, errors], [*noises, *self._scalars(), *loadings], self._start())
        return StackedProblem(spec, self._stacked(self.frame, self.still))

    def ahead(self, steps: Any, X: Any) -> StackedProblem:
        """Return the problem for the next steps."""
        future = self.frame.unobserved(self.template.ahead(steps, X).data)
        return StackedProblem(self.problem.spec, self._stacked(future, 0), self.problem.sizes)

    @cached_property
    def scales(self) -> Array:
        """What each series is divided by."""
        return defaults.scales_of(self.frame)

    @property
    def stream(self) -> int:
        """What tells its random numbers from those of other frames."""
        return sum(map(stream_of, self.frame.values.T))

    @property
    def still(self) -> int:
        """The number of steps up to that of a flat start, with it."""
        return 0 if isinstance(self.template.spec.start, NormalStart) else self.template.first + 1

    def _stacked(self, frame: Frame, still: int) -> Stacked:
        timeline = replace(frame.steps.timeline, index=frame.steps.timeline.index.repeat(len(self.scales)))
        y = (frame.values / self.scales).ravel()
        firsts = np.isnan(frame.values).argmin(axis=0) if still else np.full(len(self.scales), -1)
        return Stacked(y, timeline, steps=frame.steps, scales=self.scales, still=still, firsts=firsts)

    @cached_property
    def places(self) -> Array:
        """Where the stacked model has each state of the template for each series, (k, states)."""
        count, first, columns = len(self.frame.series), 0, []
        for number, piece in enumerate(self.template.layout.pieces):
            size, copies = len(piece.states), count if number < len(self._own) else 1
            columns.append(first + np.arange(copies * size).reshape(copies, size) * np.ones((count, 1), int))
            first += copies * size
        return np.hstack(columns)

    @property
    def _size(self) -> int:
        """The number of those states, and of the series' errors after them."""
        return self.places.max() + 1 + len(self.frame.series)

    def by_series(self, values: Array, axis: int = 0) -> Array:
        """Return an array with its axis of stacked steps as two, for the steps and the series."""
        return values.reshape(*values.shape[:axis], -1, len(self.frame.series), *values.shape[axis + 1 :])

    @cached_property
    def before_the_start(self) -> Array:
        """NaN where a component of a series is before its flat start, and else zero; (n, k, components)."""
        begins, pieces = self.problem.data.firsts, self.template.layout.pieces
        firsts = np.full((len(self.scales), len(pieces)), self.still - 1)
        for k, piece in enumerate(pieces):
            if self._waits(piece):
                firsts[:, k] = begins if k < len(self._own) else begins[self.is_in_series[:, k]].min()
        return np.where(np.arange(len(self.frame.values))[:, None, None] < firsts, np.nan, 0.0)

    @property
    def is_in_series(self) -> Array:
        """Whether each series has each component, (k, components). A loading of zero leaves one out."""
        return np.column_stack([np.ones((len(self.scales), len(self._own)), bool), self.loadings != 0])

    def _waits(self, piece: Piece) -> bool:
        """Return whether a component is flat, with a G under which some directions shrink or grow."""
        system = self.template.packed.known()
        G = system.G[:, piece.states[:, None], piece.states]
        is_flat = np.isin(piece.states, flat_states(system)).all()
        return bool(is_flat and np.abs(np.abs(np.linalg.eigvals(G)) - 1).max() > _NEARLY_ONE)

    # Its parts

    @property
    def _own(self) -> list[Piece]:
        return self.template.layout.pieces[: parts_of(self.model)[1]]

    @property
    def _shared(self) -> list[Piece]:
        return self.template.layout.pieces[len(self._own) :]

    def _is_shared(self, parameter: Parameter) -> bool:
        return any(piece.name == parameter.owner.name for piece in self._shared)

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
                prior = p.value or defaults.own_prior(self.template, self.frame, p)
                found, own = learnt_covariance(p._replace(value=prior), self.frame.series, self.model.lkj)
                parameters += own
            else:
                found = fixed_covariance(p, self.frame.series)
            covariances[f"{p.stem}_variance"] = found
        return covariances, parameters

    @cached_property
    def loadings(self) -> Array:
        """The fixed loadings, (k, shared components), with NaN for the others."""
        given, parts = parts_of(self.model)[2], [piece.component for piece in self._shared]
        table = given.over(self.frame.series, parts)
        if not isinstance(given.prior, Expression):
            check_identified(table, parts)
        return table

    def _scalars(self) -> list[Parameter]:
        """Return the parameters that are common to the series, with their priors written out."""
        columns = {piece.name: column for piece, column in zip(self._shared, self.loadings.T, strict=True)}
        found = []
        for p in self.template.parameters:
            if p.role is not NOISE:
                found.append(p._replace(value=self.template.default_prior(p)) if p.value is None else p)
            elif self._is_shared(p) and p.value is None:
                found.append(
                    p._replace(value=defaults.shared_prior(self.template, self.frame, p, columns[p.owner.name]))
                )
            elif self._is_shared(p):
                found.append(p)
        return found

    def _shared_components(self) -> tuple[list[Shared], list[Parameter]]:
        """Return those, and the parameters of their loadings."""
        from_zero = defaults.stood_in_for(self.template, [i for piece in self._own for i in piece.states])
        parts, parameters = [], []
        for number, (piece, loadings) in enumerate(zip(self._shared, self.loadings.T, strict=True)):
            own_zeros = np.flatnonzero(from_zero[piece.states])
            is_noisy = any(
                p.role is NOISE and p.value != 0 for p in self.template.parameters if p.owner.name == piece.name
            )
            if len(own_zeros) == len(piece.states) and not is_noisy:
                raise ValueError(f"{piece.name} cannot be told apart from the series' own components. Leave one out.")
            waits = self._waits(piece)
            parts.append(Shared(piece, self.frame.series, loadings=loadings, from_zero=own_zeros, waits=waits))
            if np.isnan(loadings).any():
                parameters.append(self._loading_parameter(number, carries_the_mean=not len(own_zeros)))
        return parts, parameters

    def _loading_parameter(self, number: int, carries_the_mean: bool) -> Parameter:
        piece, loadings, prior = self._shared[number], self.loadings[:, number], parts_of(self.model)[2].prior
        if isinstance(prior, Expression):
            prior = Expression(prior.variable[:, number]) if len(prior.shape) == 2 else prior
        else:
            stems = [p.stem for p in self._covariances[1] if p.slot == "partial"]
            owners = {p.owner.name for p in self.template.parameters if p.role is NOISE and p.stem in stems}
            check_apart(piece.component, [own.component for own in self._own if own.name in owners])
            prior = prior or defaults.loading_prior(self.frame, loadings, carries_the_mean and piece.is_level)
            check_order("the loadings", prior, self.frame.series[np.isnan(loadings)])
        return Parameter(LearntLoadings(piece.name, self.frame.series[np.isnan(loadings)]), "loading", LOADING, prior)

    def _start(self) -> Start:
        """Return the start. A normal one is for one series, and the copies are independent given the shared states."""
        start, states = self.template.spec.start, self.template.spec.states
        if not isinstance(start, NormalStart):
            return start
        given, is_own = as_matrix("cov", start.cov, states), self.template.layout.block < len(self._own)
        if given[np.ix_(is_own, ~is_own)].any():
            raise ValueError("In an MDLM, a NormalStart cannot correlate a shared state with one of a series' own.")
        mean, cov = np.zeros(self._size), np.zeros((self._size, self._size))
        for places in self.places:
            mean[places], cov[np.ix_(places, places)] = start.mean, given
        return NormalStart(mean, cov)

    # What it refuses

    def _check_size(self) -> None:
        remedy = (
            "Each series adds its own states and its error. Use fewer series or states; or discounts and a Conjugate, "
            "which take any number of series; or, if the series are independent, DLM.observe or fit_many."
        )
        check_count("states", self._size, "MAX_JOINT_STATES", 3.0 * self._size * self.frame.values.size, remedy)

    def _check_transition(self) -> None:
        """Refuse an unknown in how a flat state evolves. Its likelihood would hang on when each series begins."""
        marks = self.template.packed.unknown()
        if len(moved := [i for i in flat_states(marks) if marks.G[:, :, i].any()]):
            raise ValueError(
                f"Under a flat start an MDLM cannot learn how {self.template.spec.states[moved[0]]} evolves. Fix its "
                "damping or coefficients, give a NormalStart, or use a stationary component or Trend(drift=True)."
            )
