"""A model joined to its frame, and the way from its stacked rows back to the series."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm._support.streams import stream_of
from bayes_dlm.components.component import Piece
from bayes_dlm.components.priors import Expression
from bayes_dlm.components.specification import layout_of
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.transforms import Transform
from bayes_dlm.joint import defaults
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.loadings import check_identified
from bayes_dlm.joint.specification import JointSpecification, parts_of, template_of
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.series import Data
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.view import View

_NEARLY_ONE = 1e-3  # the roots of a polynomial trend are found this closely
_SERIES_CHECKED = 4  # for dates that a component misreads


class Joint(View):
    """The ``template`` is the model of one series on the frame's steps.

    ``priors`` stand in for the defaults that these data would give. ``past`` is what these steps follow, if anything.
    """

    series: pd.Index

    def __init__(
        self,
        model: JointSpecification,
        template: Problem,
        frame: Frame,
        priors: Mapping[str, Any] | None = None,
        past: "Joint | None" = None,
    ) -> None:
        one, self._own, _, _ = parts_of(model)
        transform = Transform.named(layout_of(one).arguments.get("transform"))
        super().__init__(model, template.spec, template.layout, frame.steps, transform)
        self.template, self.frame, self.series = template, frame, frame.series
        self.priors, self.past = dict(priors or {}), past
        self.modelled = frame.transformed(transform)

    def __reduce__(self) -> tuple:
        return type(self), (self.model, self.template, self.frame, self.priors, self.past)

    @classmethod
    def read(cls, model: JointSpecification, y: Any, X: Any) -> "Joint":
        """Join a model to data as a user gave them."""
        template = template_of(parts_of(model)[0])
        frame = Frame.read(layout_of(template), y, X)
        joint = cls(model, Problem.meeting(template, frame.steps), frame)
        columns = map(joint.modelled.column, range(min(joint.width, _SERIES_CHECKED)))
        warn_of(next((text for data in columns for text in joint.layout.meeting.misreadings(data) if text), ""))
        return joint

    # The same model on other steps

    def on(self, template: Problem, values: Array, past: "Joint | None" = None) -> "Joint":
        """Return the same for the steps of another template."""
        return Joint(self.model, template, Frame(template.data, values, self.series), self.priors, past)

    def extended(self, later: Frame) -> "Joint":
        """Return the same with further rows. The template is bound again only if they outgrow it."""
        frame = self.frame.joined(later)
        is_outgrown = len(later.values) and self.layout.meeting.outgrown_by(later.steps)
        return self.on((Problem.meeting if is_outgrown else Problem)(self.spec, frame.steps), frame.values)

    def blank(self, template: Problem) -> "Joint":
        """Return the same for a template's steps, at which every series is to be simulated."""
        return self.on(template.with_rows(np.zeros(template.length)), np.full((template.length, self.width), np.nan))

    def followed_by(self, future: Problem) -> "Joint":
        """Return the same for a template's later steps, at which nothing is observed."""
        return self.on(future, np.full((future.length, self.width), np.nan), self)

    def replace(self, **changes: Any) -> "Joint":
        """Return the same with the changes that ``model.replace`` takes."""
        own = {name: value for name, value in changes.items() if name not in ("loadings", "lkj")}
        template = self.template.under(template_of(self.spec.replace(**own)))
        stale = "loadings" in changes
        priors = {name: prior for name, prior in self.priors.items() if not (stale and name.endswith("_loading"))}
        return Joint(self.model.replace(**changes), template, self.frame, priors, self.past)

    # Where the series are in the stacked model

    @cached_property
    def scales(self) -> Array:
        """What each series is divided by."""
        return defaults.scales_of(self.modelled) if self.past is None else self.past.scales

    @property
    def still(self) -> int:
        """The number of steps up to that of a flat start, with it."""
        return 0 if self.past or isinstance(self.spec.start, NormalStart) else self.template.first + 1

    @property
    def firsts(self) -> Array:
        """The step of each series' first observation, if the start is flat; or else -1."""
        return np.isnan(self.frame.values).argmin(axis=0) if self.still else np.full(self.width, -1)

    @property
    def own(self) -> list[Piece]:
        """The components of which each series has a copy."""
        return self.layout.pieces[: self._own]

    @property
    def shared(self) -> list[Piece]:
        """The others."""
        return self.layout.pieces[self._own :]

    @cached_property
    def loadings(self) -> Array:
        """The fixed loadings, (k, shared components), with NaN for the others."""
        given, parts = parts_of(self.model)[2], [piece.component for piece in self.shared]
        table = given.over(self.series, parts)
        if not isinstance(given.prior, Expression):
            check_identified(table, parts)
        return table

    @cached_property
    def places(self) -> Array:
        """Where the stacked model has each state of the template for each series, (k, states)."""
        first, columns = 0, []
        for number, piece in enumerate(self.layout.pieces):
            size, copies = len(piece.states), self.width if number < self._own else 1
            columns.append(first + np.arange(copies * size).reshape(copies, size) * np.ones((self.width, 1), int))
            first += copies * size
        return np.hstack(columns)

    def waits(self, piece: Piece) -> bool:
        """Return whether a component is flat, with a G under which some directions shrink or grow."""
        if self.past is not None:
            return False
        system = self.template.packed.known()
        G = system.G[:, piece.states[:, None], piece.states]
        is_flat = np.isin(piece.states, flat_states(system)).all()
        return bool(is_flat and np.abs(np.abs(np.linalg.eigvals(G)) - 1).max() > _NEARLY_ONE)

    @cached_property
    def _before_the_start(self) -> Array:
        """NaN where a component of a series is before its flat start, and else zero; (rows, components)."""
        firsts = np.full((self.width, len(self.layout.pieces)), self.still - 1)
        for k, piece in enumerate(self.layout.pieces):
            if self.waits(piece):
                firsts[:, k] = self.firsts if k < self._own else self.firsts[self._is_in_series[:, k]].min()
        return np.where(np.arange(len(self.frame.values))[:, None, None] < firsts, np.nan, 0.0).reshape(
            -1, firsts.shape[1]
        )

    @property
    def _is_in_series(self) -> Array:
        """Whether each series has each component, (k, components). A loading of zero leaves one out."""
        return np.column_stack([np.ones((self.width, self._own), bool), self.loadings != 0])

    # The way back

    @property
    def stream(self) -> int:
        """What tells its random numbers from those of other frames."""
        return sum(map(stream_of, self.frame.values.T))

    def by_series(self, values: Array) -> Array:
        """Return an array with its first axis, of the rows, as two: for the steps and for the series."""
        return values.reshape(-1, self.width, *values.shape[1:])

    def columns(self) -> list[Data]:
        """Return each series by itself."""
        return [self.frame.column(number) for number in range(self.width)]

    def states(self, values: Array) -> Array:
        """Return each series' states as they are after its step. A shared one repeats in each."""
        own = values[..., self.width - 1 :: self.width, self.places]
        return own.reshape(*values.shape[:-1], -1) + self._before_the_start[:, self.layout.block]

    def start(self, mean: Array, variances: Array) -> NormalStart:
        """Return a start for one series that is at least as wide as one over the stacked states."""
        return NormalStart(mean[self.places[0]], variances[self.places].max(axis=0))

    def shocks(self, residuals: Array) -> Array:
        """Return each series' auxiliary residuals. A shock comes before the first observation of its step."""
        of_states = residuals[:: self.width, 1 + self.places]
        of_states[: self.still] = np.nan
        return np.column_stack([residuals[:, 0], of_states.reshape(len(residuals), -1)])

    def components(self, parts: Array) -> Array:
        """Return what each component adds to each series, for those of the stacked model, whose last is the errors."""
        steps = len(self.frame.values)
        unknown = np.where(np.tile(self._is_in_series, (steps, 1)), self._before_the_start, 0.0)
        return parts[..., :-1] * np.tile(self.scales, steps)[:, None] + unknown
