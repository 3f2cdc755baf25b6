"""A model as the layers above read it: where each component's states are, and what its hooks say."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Meeting, Piece
from bayes_dlm.components.observation import Conjugate, Observation
from bayes_dlm.components.parameters import DOF, Parameter


@dataclass(frozen=True, eq=False)
class Layout:
    """What `layout_of` finds in a specification."""

    pieces: list[Piece]
    meeting: Meeting
    parameters: list[Parameter]
    observation: Observation | None  # the slots of V
    start_is_default: bool  # whether the start follows the data
    arguments: Mapping[str, Any]  # those of the constructor, after the components
    family: Any  # a Family
    solver: Any  # the class of the Solver

    @cached_property
    def block(self) -> Array:
        """The number of each state's component."""
        return np.repeat(np.arange(len(self.pieces)), [len(piece.states) for piece in self.pieces])

    @property
    def stationary(self) -> Array:
        """Whether each state is stationary."""
        return np.concatenate([piece.stationary_states for piece in self.pieces])

    @property
    def has_prior(self) -> Array:
        """Whether each state has a prior of its component's own, in place of the model's start."""
        return np.array([piece.has_prior for piece in self.pieces])[self.block]

    @property
    def columns(self) -> list[str]:
        """The columns of X that the components and the family read."""
        return list(
            dict.fromkeys([*(column for piece in self.pieces for column in piece.columns), *self.family.columns])
        )

    @property
    def conjugate(self) -> Conjugate | None:
        """The conjugate prior on V, if there is one."""
        found = self.arguments.get("obs_variance")
        return found if isinstance(found, Conjugate) else None

    @property
    def dofs(self) -> list[Parameter]:
        """The degrees of freedom of each noise that is Student-t, those of the observations first."""
        return [parameter for parameter in self.parameters if parameter.role is DOF]

    @property
    def time_unit(self) -> float | str | None:
        """The unit of continuous time, if time is continuous."""
        return self.arguments.get("time_unit")

    def select(self, name: str | None) -> Array:
        """Return the positions of the states of a component, of one state, or of all."""
        if name is None:
            return np.arange(len(self.block))
        components = {piece.name: piece.states for piece in self.pieces}
        states = [state for piece in self.pieces for state in piece.component.states]
        choice("component or state", name, dict.fromkeys([*components, *states]))
        return components[name] if name in components else np.array([states.index(name)])
