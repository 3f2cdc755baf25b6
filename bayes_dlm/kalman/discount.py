"""Evolution noise from discount factors, and its reverse."""

from bayes_dlm.kalman.diffuse import NEGLIGIBLE, size
from bayes_dlm.kalman.jit import Array, helper
from bayes_dlm.kalman.system import System


@helper
def mark_live(M: Array, folded: int, unit: Array, block: Array, live: Array) -> None:
    """Set live to 1 for the states of the blocks that are no longer diffuse, and to 0 for the rest."""
    for i in range(len(live)):
        live[i] = 1.0
    for j in range(folded, len(M) - 1):
        floor = NEGLIGIBLE * size(M[j], unit)
        for i in range(len(live)):
            if live[i] and abs(M[j, i]) * unit[i] > floor:
                for k in range(len(live)):
                    live[k] *= block[k] != block[i]


@helper
def discount(system: System, r: int, live: Array, after_gap: bool, H: Array, P: Array, W: Array) -> None:
    """Set W to the whole evolution variance of a step whose undisturbed prior covariance is P."""
    for i in range(len(live)):
        for j in range(len(live)):
            part = live[i] * live[j] * P[i, j]
            if not after_gap:
                H[i, j] = system.inflate[0, i, j] * part
            W[i, j] = system.W[r, i, j] + system.keep[r, i, j] * H[i, j] + system.boost[r, i, j] * part


@helper
def undiscount(
    system: System, r: int, live: Array, after_gap: bool, P: Array, bar: System, H_bar: Array, R_bar: Array
) -> None:
    """Reverse R = P + ``discount``, turning R_bar into the adjoint of P."""
    for i in range(len(live)):
        for j in range(len(live)):
            on, W_bar = live[i] * live[j], R_bar[i, j]
            H_bar[i, j] += system.keep[r, i, j] * W_bar
            bar.boost[r, i, j] += on * P[i, j] * W_bar
            R_bar[i, j] += on * system.boost[r, i, j] * W_bar
            if not after_gap:
                bar.inflate[0, i, j] += on * P[i, j] * H_bar[i, j]
                R_bar[i, j] += on * system.inflate[0, i, j] * H_bar[i, j]
                H_bar[i, j] = 0.0
