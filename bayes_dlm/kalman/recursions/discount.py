"""Evolution noise from discount factors, and its reverse.

A discount adds a share of P = G C G' to the prior covariance. Under a flat start P is infinite in the
directions that no observation has determined, so the share is taken of Π P Π', where Π removes them:

- During the first observations, each of which determines a new direction, Π removes every component that
  is still diffuse.
- After that, Π projects out only the undetermined directions, such as the coefficient of a dummy that has
  not begun. A direction that mixes a coefficient with other states is charged to the coefficient.
"""

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline
from bayes_dlm.kalman.recursions.diffuse import NEGLIGIBLE, loading_of, relative_size, size
from bayes_dlm.kalman.recursions.linalg import add, dot
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT
from bayes_dlm.kalman.recursions.system import System

# The weight of any other state beside a coefficient's, in the metric of the projection.
_LIGHT = 1e-14
# A direction is a coefficient's if one makes up this share of it.
_LEADING = 1e-2
# An observation that depends this little on a coefficient does not determine it.
_FAINT = 1e-5


@helper
def _is_a_coefficient(system: System, column: Array) -> bool:
    largest = 0.0
    for i in range(len(column)):
        largest = max(largest, abs(column[i]) * system.unit[i] * system.coefficient[i])
    return largest > _LEADING * size(column, system.unit)


@helper
def determines_nothing(system: System, M: Array, pivot: int, F: Array) -> bool:
    """Return whether an observation leaves every dormant column as unknown as it was, or nearly so."""
    if pivot < 0:
        return True
    column = M[pivot]
    faint = abs(loading_of(F, column)) < _FAINT * size(column, system.unit) * relative_size(F, system.unit)
    return faint and _is_a_coefficient(system, column)


@helper
def _remove_components(system: System, column: Array, projection: Array) -> None:
    floor = NEGLIGIBLE * size(column, system.unit)
    for i in range(len(column)):
        if projection[i, i] and abs(column[i]) * system.unit[i] > floor:
            for k in range(len(column)):
                projection[k, k] *= system.block[k] != system.block[i]


@helper
def _remove_direction(system: System, column: Array, projection: Array, pair: Array) -> None:
    """Take one step of Gram-Schmidt: with u = Π column and the metric Ω, subtract u u'Ω / u'Ω u from Π."""
    p = len(column)
    u, weighted = pair[LEFT, :p], pair[RIGHT, :p]
    for i in range(p):
        u[i] = dot(column, projection[i])
        weighted[i] = u[i] * system.unit[i] ** 2 * (1.0 if system.coefficient[i] else _LIGHT)
    square = dot(u, weighted)
    for i in range(p):
        add(-u[i] / square, weighted, projection[i])


@helper
def find_projection(system: System, M: Array, lo: int, hi: int, opening: bool, projection: Array, pair: Array) -> None:
    """Set ``projection`` to Π, for the awake columns M[lo:hi] and the dormant ones after them.

    ``opening`` says that the first observations are not over. Nor are they while slow harmonics wait to be folded.
    """
    p = len(system.unit)
    for i in range(p):
        for k in range(p):
            projection[i, k] = i == k
    for j in range(lo, hi):
        opening |= not _is_a_coefficient(system, M[j])
    for j in range(lo, len(M) - 1):
        if opening:
            _remove_components(system, M[j], projection)
        else:
            _remove_direction(system, M[j], projection, pair)


@helper
def project(projection: Array, transposed: bool, X: Array, half: Array, out: Array) -> None:
    """Set out = Π X Π', or Π' X Π if ``transposed``, for a symmetric X. ``out`` may be X."""
    p = len(projection)
    for source, target in ((X, half), (half, out)):
        for i in range(p):
            for j in range(p):
                target[i, j] = 0.0
            for k in range(p):
                weight = projection[k, i] if transposed else projection[i, k]
                for j in range(p if weight != 0 else 0):
                    target[i, j] += weight * source[j, k]


@inline
def take_share(system: System, P: Array, H: Array) -> None:
    """Set H to the routine discounts' share of P: for one discount δ, that is P (1 - δ) / δ."""
    for i in range(len(H)):
        for j in range(len(H)):
            H[i, j] = system.inflate[-1, i, j] * P[i, j]


@inline
def evolution_noise(system: System, r: int, H: Array, P: Array, W: Array) -> None:
    """Set W to the whole evolution variance in the regime r, where an intervention may replace the share H."""
    for i in range(len(H)):
        for j in range(len(H)):
            W[i, j] = system.W[r, i, j] + system.keep[r, i, j] * H[i, j] + system.boost[r, i, j] * P[i, j]


@helper
def undiscount(
    system: System,
    r: int,
    after_gap: bool,
    shares: Array,
    P: Array,
    bar: System,
    H_bar: Array,
    R_bar: Array,
    out: Array,
) -> None:
    """Reverse those two: add to the gradient in the discounts, and set ``out`` to P_bar.

    P has only the entries of the lower triangle that ``shares`` lists.
    """
    for k in range(len(shares)):
        i, j = shares[k, 0], shares[k, 1]
        bar.boost[r, i, j] += P[k] * R_bar[i, j]
        bar.boost[r, j, i] = bar.boost[r, i, j]
        if not after_gap:
            bar.inflate[-1, i, j] += P[k] * (H_bar[i, j] + system.keep[r, i, j] * R_bar[i, j])
            bar.inflate[-1, j, i] = bar.inflate[-1, i, j]
    taken = 0.0 if after_gap else 1.0
    for i in range(len(H_bar)):
        for j in range(len(H_bar)):
            share_bar = H_bar[i, j] + system.keep[r, i, j] * R_bar[i, j]
            out[i, j] = system.boost[r, i, j] * R_bar[i, j] + system.inflate[-1, i, j] * share_bar * taken
            H_bar[i, j] = share_bar * (1 - taken)
