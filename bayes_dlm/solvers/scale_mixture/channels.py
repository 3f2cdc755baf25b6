"""Where Student-t noises go in a system.

Each is a *channel*, whose variance at a step is its squared scale S times a mixing variable m. The system is that of
the normal model, with S (m - 1) added. So the m of a step is a latent variable, and x ends with a block for each
channel: the parameter that S is a multiple of, the degrees of freedom, and S (m - 1) for each step.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.parameters import Formula, roles_of
from bayes_dlm.kalman.sampling.mixing import OBSERVATION, Mixing
from bayes_dlm.series import Data
from bayes_dlm.solvers.assembly import observation_variance
from bayes_dlm.solvers.builder import Builder


class Channel(NamedTuple):
    """S = variance · weights + known, where the variance is the parameter of the noise."""

    stem: str  # of the names of its parameters
    state: int  # or OBSERVATION
    weights: Array
    known: Array

    def excess(self) -> Formula:
        """Return the formula for S (m - 1)."""
        return Formula(
            (f"{self.stem}_variance", f"{self.stem}_mixing"),
            lambda xp, variance, m: (xp.expand_dims(variance, -1) * self.weights + self.known) * (m - 1),
            len(self.weights),
        )


def channels_of(layout: Layout, data: Data) -> list[Channel]:
    """Return the channels, that of the observations first."""
    n = len(data.y)
    found = []
    for parameter in layout.dofs:
        if parameter.owner is layout.observation:
            weights, known, _ = observation_variance(layout, data)
            found.append(Channel(parameter.stem, OBSERVATION, weights * np.ones(n), known * np.ones(n)))
            continue
        piece = next(piece for piece in layout.pieces if piece.component is parameter.owner)
        state = piece.states[[slot for slot in roles_of(piece.component) if slot.endswith("dof")].index(parameter.slot)]
        weights = np.ones(n)
        if layout.stationary[state] and not data.timeline.elapsed:  # it is normal up to the first observation
            weights[: np.isnan(data.y).argmin() + 1] = 0.0
        found.append(Channel(parameter.stem, int(state), weights, np.zeros(n)))
    return found


def add_channels(builder: Builder, channels: list[Channel]) -> None:
    """Put each channel's block at the end of x, and its terms into the system."""
    for channel in channels:
        builder.formulas += [Formula((f"{channel.stem}_variance",)), Formula((f"{channel.stem}_dof",))]
        steps = np.arange(len(channel.weights))
        if channel.state == OBSERVATION:
            builder.put("V", (steps,), channel.excess(), offset=steps)
        else:
            builder.put("W", (builder.system.regime, channel.state, channel.state), channel.excess(), offset=steps)


def _blocks(channels: list[Channel], xs: Array) -> Array:
    length = 2 + len(channels[0].weights)
    return xs[:, -len(channels) * length :].reshape(len(xs), len(channels), length)


def mixing_in(channels: list[Channel], xs: Array) -> Mixing:
    """Return the channels as the kernels take them, for each row of xs."""
    blocks = _blocks(channels, xs)
    _, states, weights, known = map(np.array, zip(*channels, strict=True))
    scales = blocks[..., :1] * weights + known
    m = 1 + np.divide(blocks[..., 2:], scales, out=np.zeros(scales.shape), where=scales > 0)
    return Mixing(states, scales, blocks[..., 1].copy(), m)


def with_mixing(channels: list[Channel], xs: Array, m: Array) -> Array:
    """Return xs with other mixing variables, which broadcast to (values, channels, n)."""
    blocks = _blocks(channels, xs).copy()
    blocks[..., 2:] = mixing_in(channels, xs).scales * (m - 1)
    return np.hstack([xs[:, : -blocks[0].size], blocks.reshape(len(xs), -1)])
