"""The conjugate filter for counts, and its likelihood with a complex-step gradient.

The state evolves as in step.py. The linear predictor F'θ has the prior mean f and variance q, which an
observation moves to f + Δ and q* (see conjugate.py). With k = R F, linear Bayes then gives

    m = a + k Δ / q        C = R - k k' (1 - q* / q) / q

The gains depend on the data here, so the gradient is taken forwards: one pass for each unknown, with a
tiny imaginary part added to it. That involves no subtraction, and is exact to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, call_c, export, helper, kernel, shared
from bayes_dlm.kalman.compiling.threads import cost, share_out
from bayes_dlm.kalman.counts.conjugate import draw, is_identity, match, observe
from bayes_dlm.kalman.entries.calling import SIGNATURE, c_entry, reject
from bayes_dlm.kalman.entries.likelihood import admissible
from bayes_dlm.kalman.recursions.discount import evolution_noise, take_share
from bayes_dlm.kalman.recursions.packed import Packed, fill, unpack
from bayes_dlm.kalman.recursions.system import System, at, is_discounted, regime_at

_STEP = 1e-30
# On a log or logit scale, discounting stops at this variance of the predictor. A run of zeros says
# nothing about a rate that is already tiny, and would let the variance grow until it overflowed.
MAX_PREDICTOR_VARIANCE = 100.0
# The ints that precede a packed system: the family and link, and the columns of the evolution's inputs.
_KIND, _INPUTS, _PREFIX = range(3)
# The columns of Record.steps. FIRST and SECOND are the parameters of the conjugate prior.
TERM, PREDICTOR, PREDICTOR_VARIANCE, FIRST, SECOND, _COLUMNS = range(6)
NOT_DRAWING: Any = np.int64(-1)  # in place of a seed
NO_FAILURE = -1  # in place of a step


class Setting(NamedTuple):
    """What a count model has besides its system."""

    kind: int
    evolution: int  # the address of a non-linear g with its derivatives, or 0
    trials: Array  # (n,); for a Poisson model, the exposure
    inputs: Array  # (n, columns)


class CountState(NamedTuple):
    """All that a pass needs in order to go on."""

    m: Array
    C: Array
    H: Array  # the last routine discount noise
    after_gap: bool
    evolved: bool  # whether m and C are already a and R of the next step


class Record(NamedTuple):
    """The real parts of a pass. All but the first have rows only on request."""

    steps: Array  # (n, _COLUMNS)
    a: Array  # (n, p)
    R: Array  # (n, p, p)
    m: Array  # (n, p)
    C: Array  # (n, p, p)
    W: Array  # (n, p, p)
    G: Array  # (n, p, p), as linearised


def join(kind: int, trials: Array, inputs: list[Array], packed: Packed) -> Packed:
    """Return the arrays that ``entry_point`` takes."""
    floats = np.concatenate([trials, np.transpose(inputs).ravel(), packed.floats])
    return Packed(floats, np.r_[kind, len(inputs), packed.ints])


@shared
def split(floats: Array, ints: Array, n: int, evolution: int) -> tuple[Setting, Array, Array]:
    """Undo ``join``: return the setting, and the floats and ints of the packed system."""
    end = n + n * ints[_INPUTS]
    setting = Setting(ints[_KIND], evolution, floats[:n], floats[n:end].reshape((n, ints[_INPUTS])))
    return setting, floats[end:], ints[_PREFIX:]


@helper
def _linearise(setting: Setting, t: int, m: Array, room: Array, a: Array, G: Array) -> None:
    """Add g(m) to a and its Jacobian to G; the next derivative gives each its imaginary part."""
    p = len(m)
    point, found = room[:p], room[p:]
    for i in range(p):
        point[i] = m[i].real
    call_c(setting.evolution, (point.ctypes.data, setting.inputs[t].ctypes.data, found.ctypes.data))
    jacobian, curvature = found[p:], found[p + p * p :]
    for i in range(p):
        a[i] += found[i]
        for j in range(p):
            a[i] += 1j * jacobian[i * p + j] * m[j].imag
            G[i, j] += jacobian[i * p + j]
            for k in range(p):
                G[i, j] += 1j * curvature[(i * p + j) * p + k] * m[k].imag


@helper
def _times_transposed(G: Array, X: Array, out: Array) -> None:
    """Set out = G X'."""
    for i in range(len(G)):
        for j in range(len(G)):
            out[i, j] = 0.0
        for k in range(len(G)):
            for j in range(len(G) if G[i, k] != 0 else 0):
                out[i, j] += G[i, k] * X[j, k]


@helper
def _evolve_mean(system: System, setting: Setting, t: int, m: Array, room: Array, a: Array, G: Array) -> None:
    """Set a = G m + shift, and G to the evolution as linearised about m."""
    r = regime_at(system, t)
    for i in range(len(m)):
        a[i] = system.shift[r, i]
        for j in range(len(m)):
            G[i, j] = system.G[r, i, j]
            a[i] += G[i, j] * m[j]
    if setting.evolution:
        _linearise(setting, t, m, room, a, G)


@helper
def _cap_share(F: Array, P: Array, H: Array) -> None:
    """Shrink the discounts' share H, so that it takes the predictor's variance no higher than its limit."""
    present = added = 0j
    for i in range(len(F)):
        for j in range(len(F)):
            present += F[i] * P[i, j] * F[j]
            added += F[i] * H[i, j] * F[j]
    room = MAX_PREDICTOR_VARIANCE - present
    if added.real > max(room.real, 0.0):
        for i in range(len(F)):
            for j in range(len(F)):
                H[i, j] *= room / added if room.real > 0 else 0j


@helper
def _add_noise(system: System, kind: int, t: int, after_gap: bool, H: Array, P: Array, W: Array) -> None:
    """Set W to the evolution variance of the step, and turn P into R = P + W."""
    r = regime_at(system, t)
    if is_discounted(system):
        if not after_gap:
            take_share(system, P, H)
            if not is_identity(kind):
                _cap_share(system.F[at(system.F, t)], P, H)
        evolution_noise(system, r, H, P, W)
    for i in range(len(P)):
        for j in range(i + 1):
            W[i, j] = W[j, i] = W[i, j] if is_discounted(system) else system.W[r, i, j]
            P[i, j] = P[j, i] = P[i, j] + W[i, j]


@helper
def _forecast(F: Array, V: complex, a: Array, R: Array, k: Array) -> tuple[complex, complex]:
    """Return f = F'a and q = F'R F + V, where V is that of any noise on the predictor. Sets k = R F."""
    f, q = 0j, V
    for i in range(len(F)):
        k[i] = 0.0
        for j in range(len(F)):
            k[i] += R[i, j] * F[j]
        f += F[i] * a[i]
        q += F[i] * k[i]
    return f, q


@helper
def _update(move: complex, shrink: complex, k: Array, a: Array, m: Array, R: Array) -> None:
    """Set m = a + k move, and turn R into C = R - k k' shrink."""
    for i in range(len(a)):
        m[i] = a[i] + k[i] * move
        for j in range(len(a)):
            R[i, j] -= k[i] * k[j] * shrink


@helper
def _keep_real(mean: Array, cov: Array, mean_out: Array, cov_out: Array) -> None:
    for i in range(len(cov)):
        if len(mean_out):
            mean_out[i] = mean[i].real
        for j in range(len(cov)):
            cov_out[i, j] = cov[i, j].real


@kernel
def forward(
    system: System, setting: Setting, y: Array, state: CountState, hold: bool, seed: int, record: Record
) -> tuple[int, complex]:
    """Filter y through a complex system, moving the state's m, C and H on.

    A ``seed`` overwrites y with a draw from the model. With ``hold``, the discount noise keeps its first value,
    as in a forecast. Returns the step that failed, and the log-likelihood.
    """
    p = len(state.m)
    m = state.m
    R = C = state.C
    a = m.copy()
    k = np.zeros(p, np.complex128)
    G = np.zeros((p, p), np.complex128)
    W = np.zeros((p, p), np.complex128)
    half = np.zeros((p, p), np.complex128)
    room = np.zeros(2 * p + p**2 + p**3 if setting.evolution else 0)
    drawing = seed != NOT_DRAWING
    if drawing:
        np.random.seed(seed)  # noqa: NPY002  numba's own generator, which NumPy never sees
    after_gap = state.after_gap
    total = 0j

    for t in range(len(y)):
        # Evolve.
        if t > 0 or not state.evolved:
            _evolve_mean(system, setting, t, m, room, a, G)
            _times_transposed(G, C, half)
            _times_transposed(G, half, C)
            _add_noise(system, setting.kind, t, after_gap, state.H, C, W)
        if len(record.G):
            _keep_real(a, R, record.a[t], record.R[t])
            _keep_real(a, W, room[:0], record.W[t])
            _keep_real(a, G, room[:0], record.G[t])

        # Forecast.
        f, q = _forecast(system.F[at(system.F, t)], system.V[at(system.V, t)], a, R, k)
        valid, first, second = match(setting.kind, f, q, setting.trials[t])
        step = record.steps[t]
        step[TERM] = 0.0
        step[PREDICTOR] = f.real
        step[PREDICTOR_VARIANCE] = q.real
        step[FIRST] = first.real if valid else np.nan
        step[SECOND] = second.real if valid else np.nan
        if not valid and (drawing or not np.isnan(y[t])):
            return t, total
        if drawing:
            y[t] = draw(setting.kind, first.real, second.real, setting.trials[t])

        # Update.
        move = shrink = 0j
        if not np.isnan(y[t]):
            term, change, q_after = observe(setting.kind, first, second, y[t], setting.trials[t])
            total += term
            step[TERM] = term.real
            if q.real > 0:
                move = change / q
                shrink = (1 - q_after / q) / q
        _update(move, shrink, k, a, m, R)
        after_gap = hold or np.isnan(y[t])
        if len(record.G):
            _keep_real(m, C, record.m[t], record.C[t])
    return NO_FAILURE, total


@shared
def blank_record(n: int, p: int, moments: bool) -> Record:
    """Allocate the record of n steps."""
    means = np.empty((2, n * moments, p))
    squares = np.empty((4, n * moments, p, p))
    return Record(
        np.zeros((n, _COLUMNS)), a=means[0], m=means[1], R=squares[0], C=squares[1], W=squares[2], G=squares[3]
    )


@c_entry
def count_entry(y: Array, x: Array, joined: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int) -> bool:
    """Find the one-step terms, and the gradient of their sum in x. That in y is zero."""
    n, unknowns = len(y), len(x)
    setting, floats, ints = split(joined.floats, joined.ints, n, special)
    reject(terms, y_bar, x_bar)  # the gradients start at zero
    real = unpack(fill(floats, ints, x), ints)
    if not admissible(real):
        return False
    p = len(real.m0)
    record = blank_record(n, p, NO)
    nudged = np.empty(unknowns, np.complex128)
    for k in range(max(unknowns, 1)):
        for j in range(unknowns):
            nudged[j] = x[j] + 1j * _STEP * (j == k)
        system = unpack(fill(floats, ints, nudged), ints)
        start = CountState(system.m0, system.C0, np.zeros((p, p), np.complex128), NO, NO)
        failed, total = forward(system, setting, y, start, NO, NOT_DRAWING, record)
        if failed != NO_FAILURE or not np.isfinite(total.real + total.imag):
            return False
        if unknowns:
            x_bar[k] = total.imag / _STEP
    for t in range(n):
        terms[t] = record.steps[t, TERM]
    return True


@kernel
def _values(y: Array, xs: Array, joined: Packed, evolution: int, out: Array) -> None:
    setting, floats, ints = split(joined.floats, joined.ints, len(y), evolution)
    for row in range(len(xs)):
        out[row] = -np.inf
        if admissible(unpack(fill(floats, ints, xs[row]), ints)):
            system = unpack(fill(floats, ints, xs[row].astype(np.complex128)), ints)
            p = len(system.m0)
            start = CountState(system.m0, system.C0, np.zeros((p, p), np.complex128), NO, NO)
            failed, total = forward(system, setting, y, start, NO, NOT_DRAWING, blank_record(len(y), p, NO))
            if failed == NO_FAILURE and np.isfinite(total.real):
                out[row] = total.real


@dataclass(frozen=True)
class Values:
    """The log-likelihood at many values, as ``Engine.values``."""

    evolution: Any  # or None

    def __call__(self, y: Array, xs: Array, joined: Packed, threads: int | None) -> Array:
        """Return it at each row of xs."""
        out = np.empty(len(xs))
        address = 0 if self.evolution is None else self.evolution.address()
        work = cost(len(xs), len(y), 16)
        share_out(lambda share: _values(y, xs[share], joined, address, out[share]), len(xs), work, threads)
        return out


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it."""
    return export(count_entry, SIGNATURE)
