"""Components that a sigma of zero removes, where it would only hold a level or a season still."""

import numpy as np

from bayes_dlm.components.layout import Layout
from bayes_dlm.components.parameters import NOISE
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.recursions.system import FLAT


def vanished(layout: Layout, packed: Packed) -> list[str]:
    """Return a message for each component that starts from its own noise, and has none."""
    silent = {p.owner.name for p in layout.parameters if p.role is NOISE and p.value == 0}
    pieces = [piece for piece in layout.pieces if piece.name in silent and (piece.stationary or piece.has_prior)]
    if not pieces:
        return []
    is_alive = packed.known().origin == FLAT
    for system in (packed.known(), packed.unknown()):
        variances = np.einsum("rii->ri", np.concatenate([system.W, system.C0[None]]))
        is_alive = is_alive | np.vstack([variances, system.shift, system.m0]).any(axis=0)
    for event in layout.arguments.get("interventions") or ():  # which may lie in the future
        is_alive[layout.select(event.component)] |= event.component is not None
    return [
        f"With no noise, {piece.name} is zero at every step, so the model is the same without it. Its sigma sets its "
        "size, and not how fast it changes. Give it a sigma above 0, or leave it out. For a wave of fixed size, use "
        "Fourier(..., sigma=0) or Cycle(..., damping=1, sigma=0)."
        for piece in pieces
        if not is_alive[piece.states].any()
    ]
