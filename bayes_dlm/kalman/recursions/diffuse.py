"""The exact diffuse start: flat directions carried as regression columns, each step beside its reverse.

A column is *dormant* until an observation depends on it. That observation has an improper forecast and
*wakes* the column. Awake columns are filtered like the mean, and their forecast errors build a QR
factor U. Once the regression on them is well conditioned they are *folded* into the mean and the
covariance. Most models fold each column as it wakes; slow harmonics wait, and so lose no digits.

The states are flat at the first observation, so gaps before it change nothing.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline
from bayes_dlm.kalman.recursions.linalg import add, assign, clear, dot
from bayes_dlm.kalman.recursions.system import FLAT, GIVEN

# An entry this small beside the rest of its column is rounding error.
NEGLIGIBLE = 1e-11
# Where Tape.wakes keeps, after the d multipliers, the facts about a waking.
_PIVOT, _LOADING, _RECENTRE, _SPREAD = range(-4, 0)


@helper
def size(column: Array, unit: Array) -> float:
    """Return the largest entry of a column, in the units of y."""
    largest = 0.0
    for i in range(len(unit)):
        largest = max(largest, abs(column[i]) * unit[i])
    return largest


@helper
def relative_size(F: Array, unit: Array) -> float:
    """Return the largest entry of F, as a share of that entry's own size."""
    largest = 0.0
    for i in range(len(F)):
        largest = max(largest, abs(F[i]) / unit[i])
    return largest


@helper
def starts_at_the_data(origin: Array) -> bool:
    """Return whether the start has no date of its own, so that steps before the first observation tell nothing."""
    found = False
    for kind in origin:
        found |= kind != GIVEN
    return found


@helper
def clear_flat(origin: Array, X: Array) -> None:
    """Zero the rows and columns of the states that start flat."""
    for i in range(len(origin)):
        for j in range(len(origin) if origin[i] == FLAT else 0):
            X[i, j] = X[j, i] = 0.0


@helper
def loading_of(F: Array, column: Array) -> float:
    """Return F'column, summed in order.

    With many slow harmonics a loading is mostly rounding error, which adds a constant to the log-likelihood. A sum in
    another order would change that constant.
    """
    total = 0.0
    for i in range(len(F)):
        total += F[i] * column[i]
    return total


@helper
def find_pivot(M: Array, woken: int, F: Array, unit: Array) -> int:
    """Return the dormant column that this observation sees best, or -1 if its forecast is proper."""
    pivot = -1
    best = NEGLIGIBLE * relative_size(F, unit)
    for j in range(woken, len(M) - 1):
        loading = abs(loading_of(F, M[j]))
        seen = loading / size(M[j], unit) if loading else 0.0
        if seen > best:
            pivot, best = j, seen
    return pivot


@helper
def _swap(M: Array, j: int, k: int) -> None:
    for i in range(M.shape[1]):
        M[j, i], M[k, i] = M[k, i], M[j, i]


@helper
def wake(M: Array, R: Array, j: int, pivot: int, F: Array, y: float, unit: Array, noise: float, log: Array) -> None:
    """Make the pivot column j, and the only dormant one that this observation sees.

    A flat direction stays flat when it is shifted or given more variance. We centre it on y, so that a
    large offset costs no digits, and give it the variance ``noise``, so that V may be zero.
    """
    d = len(M) - 1
    _swap(M, j, pivot)
    column = M[j]
    loading = loading_of(F, column)
    length = size(column, unit)
    for k in range(j + 1, d):
        log[k] = loading_of(F, M[k]) / loading
        if log[k]:
            add(-log[k], column, M[k])
    log[_PIVOT] = pivot
    log[_LOADING] = loading
    log[_SPREAD] = noise / length**2
    log[_RECENTRE] = (y - dot(F, M[d])) / loading if abs(loading) > 1e-2 * length else 0.0
    add(log[_RECENTRE], column, M[d])
    for i in range(len(F)):
        if column[i]:
            add(log[_SPREAD] * column[i], column, R[i])


@helper
def unwake(M: Array, j: int, F: Array, log: Array, flat_prior: bool, M_bar: Array, R_bar: Array, F_bar: Array) -> None:
    """Reverse ``wake``; and, unless ``flat_prior``, the log |loading| that conditioning on the observation adds."""
    d = len(M) - 1
    column = M[j]
    loading = log[_LOADING]
    add(log[_RECENTRE], M_bar[d], M_bar[j])
    for i in range(len(F)):
        M_bar[j, i] += 2 * log[_SPREAD] * dot(column, R_bar[i])
    loading_bar = 0.0 if flat_prior else 1 / loading
    for k in range(j + 1, d):
        seen_bar = -dot(column, M_bar[k]) / loading
        add(-log[k], M_bar[k], M_bar[j])
        add(seen_bar, F, M_bar[k])
        add(seen_bar, M[k], F_bar)
        add(seen_bar * log[k], column, F_bar)
        loading_bar -= seen_bar * log[k]
    add(loading_bar, F, M_bar[j])
    add(loading_bar, column, F_bar)
    _swap(M_bar, j, int(log[_PIVOT]))


@inline
def _length(a: float, b: float) -> float:
    """Return np.hypot(a, b), which is slow, and needed only where the squares leave the range of doubles."""
    square = a * a + b * b
    return np.sqrt(square) if 1e-280 < square < 1e280 else np.hypot(a, b)


@helper
def rotate(U: Array, lo: int, hi: int, errors: Array, e: float, Q: float, row: Array, commit: bool) -> tuple:
    """Rotate one observation into U; return what integrating δ out adds to its error, and its variance then.

    ``errors``, ``e`` and ``Q`` are those given δ. U is left as it was unless ``commit``.
    """
    root = np.sqrt(Q)
    for j in range(lo, hi):
        row[j] = errors[j] / root
    cosines = 1.0
    miss = 0.0  # the right-hand side of the row is this plus cosines * e / root
    for j in range(np.uint64(lo), np.uint64(hi)):
        length = _length(U[j, j], row[j])
        if length == 0:
            continue
        c, s = U[j, j] / length, row[j] / length
        for k in range(j, np.uint64(hi)):
            top = c * U[j, k] + s * row[k]
            row[k] = c * row[k] - s * U[j, k]
            if commit:
                U[j, k] = top
        top = c * U[j, -1] + s * (miss + cosines * e / root)
        miss = c * miss - s * U[j, -1]
        cosines *= c
        if commit:
            U[j, -1] = top
    return miss * root / cosines, Q / cosines**2


@helper
def whiten(M: Array, U: Array, lo: int, hi: int, out: Array) -> None:
    """Set out[lo:hi] = U'⁻¹ M[lo:hi]: the awake columns for a δ with unit covariance."""
    p = M.shape[1]
    for j in range(lo, hi):
        assign(M[j], out[j])
        for k in range(lo, j):
            add(-U[k, j], out[k, :p], out[j])
        for i in range(p):
            out[j, i] /= U[j, j]


@helper
def _last_whitened(M: Array, U: Array, lo: int, hi: int, weights: Array, out: Array) -> None:
    """Set ``out`` to the last row that ``whiten`` would give, in O(p²)."""
    clear(out)
    for j in range(hi - 1, lo - 1, -1):
        weights[j] = ((j == hi - 1) - dot(U[j, j + 1 : hi], weights[j + 1 :])) / U[j, j]
        add(weights[j], M[j], out)


@helper
def fold(M: Array, C: Array, U: Array, lo: int, hi: int, unit: Array, limit: float, white: Array) -> bool:
    """Merge the awake columns into the mean and C, unless they would add a variance above ``limit``."""
    if hi - lo > 2:  # the last is usually the largest
        _last_whitened(M, U, lo, hi, white[0], white[1])
        if not size(white[1], unit) ** 2 <= limit:
            return False
    whiten(M, U, lo, hi, white)
    for j in range(lo, hi):
        if not size(white[j], unit) ** 2 <= limit:
            return False
    p = len(unit)
    for j in range(lo, hi):
        add(-U[j, -1], white[j, :p], M[-1])
        for i in range(p):
            if white[j, i]:
                add(white[j, i], white[j, :p], C[i])
    return True


@helper
def unfold(M: Array, U: Array, lo: int, hi: int, M_bar: Array, C_bar: Array, white: Array, B: Array) -> None:
    """Reverse ``fold``, and the -log |U| that integrating δ out adds.

    In whitened coordinates δ has mean -u, with u the last column of U. Sets the columns' rows of M_bar
    but for a factor U⁻¹, and B so that ``window_adjoint`` can give each observation its share.
    """
    p = M.shape[1]
    whiten(M, U, lo, hi, white)
    for j in range(lo, hi):
        for i in range(p):
            M_bar[j, i] = dot(white[j, :p], C_bar[i])
        for k in range(lo, hi):
            B[j, k] = -dot(M_bar[j], white[k]) - 0.5 * (j == k)
        B[j, -1] = dot(M_bar[-1], white[j])
        for i in range(p):
            M_bar[j, i] = 2 * M_bar[j, i] - U[j, -1] * M_bar[-1, i]
    for j in range(hi - 1, lo - 1, -1):
        for k in range(j + 1, hi):
            add(-U[j, k], M_bar[k], M_bar[j])
        for i in range(p):
            M_bar[j, i] /= U[j, j]


@helper
def window_adjoint(
    U: Array, B: Array, lo: int, hi: int, seen: int, errors: Array, e: float, weight: float, w: Array, out: Array
) -> tuple:
    """Differentiate the fold of columns lo to hi with respect to one observation's errors.

    The fold depends on it through a quadratic form in (errors, e), over Q. Returns that form and half
    its derivative in e, and leaves half its derivative in the errors in ``out``. Only the columns before
    ``seen`` were awake; ``weight`` is the derivative of the likelihood in the residual sum of squares.
    """
    for j in range(lo, hi):
        w[j] = errors[j] if j < seen else 0.0
    residual, pull = e, 0.0
    for j in range(lo, hi):
        w[j] /= U[j, j]
        add(-w[j], U[j, j + 1 : hi], w[j + 1 :])
        residual -= U[j, -1] * w[j]
        pull += B[j, -1] * w[j]
    e_bar = weight * residual - 0.5 * pull
    form = (weight * residual - pull) * residual
    for j in range(hi - 1, lo - 1, -1):
        total = dot(B[j, lo:hi], w[lo:])
        form += total * w[j]
        total -= e_bar * U[j, -1] + 0.5 * B[j, -1] * residual
        out[j] = (total - dot(U[j, j + 1 : hi], out[j + 1 :])) / U[j, j]
    return form, e_bar
