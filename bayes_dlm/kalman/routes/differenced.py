"""Trends and seasonal dummies by differencing, which needs no diffuse phase and no matrix.

Let φ be the characteristic polynomial of G. Then w = φ(B) y has lost the flat start, and is a moving average of order
p. Its one-step errors and variances are those of y. Its autocovariances γ are linear in V and W:

    γ_k = V Σ_l φ_l φ_(l+k) + Σ_l ψ_(l+k)' W ψ_l        where ψ_l' = Σ_(m≤l) φ_m F'G^(l-m)

and they start the lattice, which for a moving average is the Schur algorithm. Only a G of whole numbers is
differenced, as then φ is exact. The polynomial of slow harmonics would lose every digit.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, YES, apart, helper, kernel
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.kalman.recursions.linalg import add, assign, clear, dot
from bayes_dlm.kalman.recursions.packed import LAGS, Packed, lags_of, span_of, terms_of
from bayes_dlm.kalman.recursions.sparse import Sparse
from bayes_dlm.kalman.recursions.system import FLAT, at, is_discounted, learns_V
from bayes_dlm.kalman.routes import lattice as recursion
from bayes_dlm.kalman.routes.lattice import K_BAR, L_BAR, ROUNDING, VARIANCE, Motion, blank_lattice, is_negligible

_FEWEST_STATES = 3  # with fewer, a step of the unrolled filter is quicker
_LARGEST = 2.0**20  # for the whole numbers in the table, so that their products are exact
# The rows of the table: φ, the γ of the known variances, and then the γ of each unknown.
_POLYNOMIAL, _KNOWN, _UNKNOWNS = range(3)


def _polynomial(F: Array, G: Array) -> tuple[Array, Array] | None:
    """Return φ (p + 1,) and ψ (p, p), if they are whole numbers and y determines every state."""
    p = len(F)
    seen = np.empty((p + 1, p))  # F'G^l
    seen[0] = F
    for lag in range(p):
        seen[lag + 1] = seen[lag] @ G
        if np.abs(seen[lag + 1]).max() > _LARGEST:
            return None
    solution, _, rank, _ = np.linalg.lstsq(seen[p - 1 :: -1].T, -seen[p], rcond=1e-10)
    phi = np.r_[1, solution.round()]
    lags = np.subtract.outer(np.arange(p + 1), np.arange(p + 1))
    psi = np.tril(phi[lags]) @ seen
    exact = rank == p and not psi[p].any() and np.abs(phi).max() <= _LARGEST
    return (phi, psi[:p]) if exact else None


def _lagged_products(left: Array, right: Array, lags: int) -> Array:
    """Return Σ_l left_(l+k) right_l for each lag k."""
    return np.correlate(np.pad(left, (0, lags - 1)), right)


def with_differences(packed: Packed) -> Packed:
    """Return the model with the table that ``by_differences`` needs, or as it is if it cannot be differenced."""
    system = packed.known()
    p = len(system.unit)
    constant = len(system.F) == len(system.V) == len(system.G) == 1
    if not constant or p < _FEWEST_STATES or is_discounted(system) or learns_V(system):
        return packed
    position, source, coefficient = terms_of(*packed)
    V, W = span_of(packed.ints, "V"), span_of(packed.ints, "W")
    in_W = (W.start <= position) & (position < W.stop)
    only_variances = (in_W | (position == V.start)).all() and (coefficient >= 0).all()
    whole = not (system.F % 1).any() and not (system.G % 1).any()
    found = only_variances and whole and (system.origin == FLAT).all() and _polynomial(system.F[0], system.G[0])
    if not found:
        return packed

    phi, psi = found
    table = np.zeros((_UNKNOWNS + source.max(initial=-1) + 1, p + 1))
    table[_POLYNOMIAL] = phi
    known = [(place, _KNOWN, packed.floats[place]) for place in (V.start, *(W.start + np.flatnonzero(system.W)))]
    for place, row, weight in (*known, *zip(position, _UNKNOWNS + source, coefficient, strict=True)):
        i, j = divmod(place - W.start, p)
        left, right = (phi, phi) if place == V.start else (psi[:, i], psi[:, j])
        table[row] += weight * _lagged_products(left, right, p + 1)
    return packed.with_lags(table)


def polynomial_of(packed: Packed) -> Array:
    """Return φ, for a model that has the table."""
    return packed.floats[span_of(packed.ints, "lags")].reshape(-1, packed.ints[LAGS])[_POLYNOMIAL]


@helper
def unbroken(y: Array) -> tuple[int, int]:
    """Return where the observations begin and end; or an empty stretch, if there is a gap between them."""
    begin, end = 0, len(y)
    while begin < end and np.isnan(y[begin]):
        begin += 1
    while begin < end and np.isnan(y[end - 1]):
        end -= 1
    for value in y[begin:end]:
        if np.isnan(value):
            return 0, 0
    return begin, end


@helper
def _difference(phi: Array, y: Array, w: Array, sizes: Array) -> None:
    """Set w = φ(B) y, and the size of the numbers that each sum rounds. A large offset costs no digits."""
    p = len(phi) - 1
    latest = y[p:]
    total = 0.0
    for weight in phi:
        total += weight
    for t in range(len(w)):
        w[t] = total * latest[t]
        sizes[t] = abs(w[t])
    for lag in range(1, p + 1):
        earlier = y[p - lag :]
        for t in range(len(w) if phi[lag] else 0):
            change = phi[lag] * (earlier[t] - latest[t])
            w[t] += change
            sizes[t] += abs(change)


@apart
def by_differences(lags: Array, y: Array, x: Array, terms: Array, y_bar: Array, x_bar: Array) -> bool:
    """Find the one-step terms and the gradients of their sum, from the table; return whether they can be trusted."""
    phi, weights = lags[_POLYNOMIAL], lags[_UNKNOWNS:]
    p = len(phi) - 1
    begin, end = unbroken(y)
    n = end - begin - p
    valid = n > 0 and len(weights) <= len(x)
    for unknown in x:
        valid &= unknown >= 0
    if not valid:
        return False

    room = np.zeros(3 * n + p + 1 + LANES)
    w, sizes, w_bar = room[:n], room[n : 2 * n], room[2 * n : 3 * n]
    unit, F = room[3 * n : -LANES], room[-LANES:]
    for i in range(p + 1):
        unit[i] = 1.0
    F[0] = 1.0
    nowhere = np.empty((1, 0), np.int64)
    no_G = Sparse(nowhere[0], nowhere[0], lags, nowhere[0], lags, nowhere[0])
    motion = Motion(YES, F, no_G, no_G)
    _difference(phi, y[begin:end], w, sizes)

    # The start: k = γ, Q = γ_0, and L is γ from lag 1 on.
    lattice = blank_lattice(n, p + 1, NO)
    gamma = lattice.k[0, : p + 1]
    assign(lags[_KNOWN], gamma)
    for j in range(len(weights)):
        add(x[j], weights[j], gamma)
    assign(gamma[1:], lattice.L[0])
    lattice.steps[0, VARIANCE] = gamma[0]

    clear(terms)
    settled = recursion.recur(motion, unit, w, lattice, terms[begin + p : end])
    if settled < 0:
        return False
    Q_bar, error = recursion.reverse(motion, lattice, settled, nowhere[:0], w, w_bar)

    gamma_bar = lattice.bar[K_BAR]
    gamma_bar[0] += Q_bar
    add(1.0, lattice.bar[L_BAR, :p], gamma_bar[1:])
    clear(x_bar)
    for j in range(len(weights)):
        x_bar[j] = dot(weights[j], gamma_bar)
    clear(y_bar)
    for lag in range(p + 1):
        if phi[lag]:
            add(phi[lag], w_bar, y_bar[begin + p - lag :])
    for t in range(n):
        sizes[t] *= w_bar[t]
    return is_negligible(error + ROUNDING * np.sqrt(dot(sizes, sizes)), terms)


@kernel
def differenced_values(packed: Packed, y: Array, xs: Array, out: Array) -> None:
    """Set the log-likelihood at each row of xs, or NaN where differencing cannot be trusted."""
    lags = lags_of(packed.floats, packed.ints)
    terms, y_bar, x_bar = np.empty(len(y)), np.empty(len(y)), np.empty(xs.shape[1])
    for row in range(len(xs)):
        out[row] = 0.0 if by_differences(lags, y, xs[row], terms, y_bar, x_bar) else np.nan
        for term in terms:
            out[row] += term


@kernel
def differenced_scores(packed: Packed, ys: Array, xs: Array, out: Array) -> None:
    """Set minus the gradient in y at each row of xs and of ys (values or 1, n); NaN where it cannot be trusted."""
    lags = lags_of(packed.floats, packed.ints)
    terms, y_bar, x_bar = np.empty(ys.shape[1]), np.empty(ys.shape[1]), np.empty(xs.shape[1])
    for row in range(len(xs)):
        sign = -1.0 if by_differences(lags, ys[at(ys, row)], xs[row], terms, y_bar, x_bar) else np.nan
        for t in range(len(y_bar)):
            out[row, t] = sign * y_bar[t]
