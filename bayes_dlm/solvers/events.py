"""Interventions, placed on the steps of a series and in its system."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.interventions import Intervention, effects_of
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.specification import Specification
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.series import Data, Timeline
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.builder import Builder, discount_of

_FAR_FROM_S0 = 2.0


def _steps_at(event: Intervention, timeline: Timeline) -> Array:
    """Return the steps of a stretch that are at the time of an intervention."""
    label = timeline.find(event.at, "An intervention")
    steps = np.flatnonzero(timeline.same(timeline.index, label))
    is_past = timeline.previous is not None and label <= timeline.previous[0]
    if timeline.unit is not None and not len(steps) and not is_past and label < timeline.index[-1]:
        raise ValueError(f"An intervention is at {show(label)}, where y has no row. Add one there, with NaN.")
    return steps


def events_of(spec: Specification, data: Data) -> tuple[dict[int, list[Intervention]], Array]:
    """Return the interventions into each step that has any, and y without what they ignore.

    Where a time repeats, they act on the evolution into the first of its rows, and ignore them all.
    """
    events: dict[int, list[Intervention]] = {}
    y = data.y.copy()
    for event in spec.interventions if len(y) else ():
        steps = _steps_at(event, data.timeline)
        if event.ignore:
            y[steps] = np.nan
        for t in steps[data.timeline.gaps[steps] > 0]:
            events.setdefault(int(t), []).append(event)
    return events, y


def is_unscaled(event: Intervention, layout: Layout) -> bool:
    """Return whether an intervention has a variance in the units of y, where all others are on the scale of s0."""
    return event.units == "y" and layout.conjugate is not None


def rescaled_variance(spec: Specification, layout: Layout, data: Data, scale: Array | float) -> str:
    """Return a message if a learnt V makes an intervention add a variance far from the one that it states.

    ``scale`` is S / s0 before each step, or before them all.
    """
    scales = np.broadcast_to(scale, len(data.y))
    for t, events in events_of(spec, data)[0].items() if layout.conjugate else ():
        is_unclear = any(event.units is None and np.any(event.variance) for event in events)
        if is_unclear and not 1 / _FAR_FROM_S0 < scales[t] < _FAR_FROM_S0:
            return (
                f"The intervention at {show(data.timeline.index[t])} adds {scales[t]:.3g} times its stated variance. "
                "Under a Conjugate that variance is on the scale of s0, and the estimate of V is by then that "
                'multiple of s0. Give the Intervention units="y" to add the variance as it is stated, or units="s0" '
                "to keep this."
            )
    return ""


def _discount_instead(builder: Builder, layout: Layout, r: int, deltas: Array, joint: bool) -> None:
    """Use the discounts ``deltas`` in place of the routine ones, at the states where they are not zero."""
    # Within a component, states that take different discounts are discounted apart.
    groups = [
        (piece.states[deltas[piece.states] == delta], delta or discount_of(piece.component))
        for piece in layout.pieces
        for delta in np.unique(deltas[piece.states])
        if deltas[piece.states].any() or joint
    ]
    redone = np.isin(np.arange(len(deltas)), np.concatenate([states for states, _ in groups]))
    builder.system.keep[r] = np.outer(~redone, ~redone)
    builder.discount("boost", r, groups, joint)


def _discount_after(system: System, r: int, deltas: Array, joint: bool) -> None:
    """Apply them at an instant of continuous time: to P, and to all that the gap before it has added."""
    together = joint | ((system.block[:, None] == system.block) & (deltas[:, None] == deltas))
    deltas = np.where(deltas > 0, deltas, 1.0)
    system.boost[r] = together * (np.outer(deltas, deltas) ** -0.5 - 1)
    system.keep[r] = 1 + system.boost[r]


def intervene(builder: Builder, spec: Specification, layout: Layout, r: int, events: list[Intervention]) -> None:
    """Put the interventions of one step into its regime r."""
    system = builder.system
    deltas = np.zeros(len(layout.block))
    for event in events:
        states = layout.select(event.component)
        shift, variance = effects_of(event, [spec.states[i] for i in states])
        system.shift[r, states] += shift
        (system.unscaled if is_unscaled(event, layout) else system.W)[r, states[:, None], states] += variance
        if event.component is None:  # or the prior of a holiday not yet seen would widen at every alarm
            states = states[~layout.has_prior]
        deltas[states] = event.discount or deltas[states]
    if deltas.any() and layout.time_unit is None:
        _discount_instead(builder, layout, r, deltas, spec.discounting == "joint")
    elif deltas.any():
        _discount_after(system, r, deltas, spec.discounting == "joint")
