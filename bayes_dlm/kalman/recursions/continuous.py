"""Evolution in continuous time: G, W and the discounts of a step, from its length Δ.

Each entry that depends on Δ is a sum of *curves*. A curve is an amplitude times one of these shapes, with a rate b
and a frequency ω:

    e^(bΔ) cos ωΔ        e^(bΔ) sin ωΔ        Δ^k φ_k(bΔ),  where φ_k(z) = Σ_j z^j / (j + k)!

The last is e^(bΔ) integrated k times from 0, so it is Δ^k / k! when b = 0. The filter and its adjoint work out each
step as they come to it, and store nothing but the Δ's. regimes.py writes the matrices out for everything else.
"""

import math

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline
from bayes_dlm.kalman.recursions.scratch import Work
from bayes_dlm.kalman.recursions.sparse import Sparse
from bayes_dlm.kalman.recursions.system import FLAT, System, is_discounted

# The columns of System.curves, and those of System.places.
AMPLITUDE, RATE, FREQUENCY = range(3)
MATRIX, ROW, COLUMN, SHAPE = range(4)
IN_G, IN_W = range(2)  # values of MATRIX. An entry of G has one curve at most
SINE, COSINE = -1, 0  # values of SHAPE. Any other is the k of an integral


@helper
def _phi(k: int, z: float) -> float:
    """Return φ_k(z): by its series near zero, where the recursion from e^z would cancel."""
    term = 1.0
    if abs(z) > 2:
        value = math.exp(z)
        for j in range(k):
            value = (value - term) / z
            term /= j + 1
        return value
    for j in range(k):
        term /= j + 1
    value = term
    for j in range(k + 1, k + 25 if z else 0):
        term *= z / j
        value += term
    return value


@helper
def shape_at(shape: int, rate: float, frequency: float, gap: float) -> float:
    """Return a curve of amplitude 1."""
    if shape > COSINE:
        power = 1.0
        for _ in range(shape):
            power *= gap
        return power * _phi(shape, rate * gap)
    decay = math.exp(rate * gap) if rate else 1.0
    return decay * (math.cos(frequency * gap) if shape == COSINE else math.sin(frequency * gap))


@inline
def gap_of(system: System, state: int, t: int) -> float:
    """Return the Δ into step t. The flat states take the last row of the gaps, which may hold them still."""
    return system.gaps[-1 if system.origin[state] == FLAT else 0, t]


@helper
def _curve_at(system: System, k: int, t: int) -> float:
    curve, place = system.curves[k], system.places[k]
    return curve[AMPLITUDE] * shape_at(place[SHAPE], curve[RATE], curve[FREQUENCY], gap_of(system, place[ROW], t))


@helper
def _set_entry(G: Sparse, r: int, i: int, j: int, value: float) -> None:
    for entry in range(G.start[i], G.start[i + 1]):
        if G.column[entry] == j:
            G.value[r, entry] = value


@helper
def prepare_step(system: System, t: int, r: int, work: Work) -> None:
    """Put the G of step t into the regime r of ``work``, and its discounts into the last row of ``inflate``.

    A discount δ for one unit of time is δ^Δ for the step.
    """
    for k in range(len(system.places)):
        place = system.places[k]
        if place[MATRIX] == IN_G:
            value = _curve_at(system, k, t)
            _set_entry(work.G, r, place[ROW], place[COLUMN], value)
            _set_entry(work.Gt, r, place[COLUMN], place[ROW], value)
    p = len(system.unit) if is_discounted(system) else 0
    share = compounded = 0.0
    for i in range(p):
        for j in range(p):
            if system.inflate[0, i, j] != share:
                share = system.inflate[0, i, j]
                compounded = math.expm1(system.gaps[0, t] * math.log1p(share))
            system.inflate[-1, i, j] = compounded


@inline
def _inflation(system: System, r: int, place: Array) -> float:
    """Return what the discount of an intervention, in the regime r, multiplies an entry of the step's W by."""
    return system.keep[r, place[ROW], place[COLUMN]] if place[MATRIX] == IN_W and is_discounted(system) else 1.0


@helper
def add_step_noise(system: System, t: int, r: int, total: Array) -> None:
    """Add the W of step t, which is in the regime r, to a matrix."""
    for k in range(len(system.places)):
        place = system.places[k]
        if place[MATRIX] == IN_W:
            total[place[ROW], place[COLUMN]] += _inflation(system, r, place) * _curve_at(system, k, t)


@helper
def reverse_curves(system: System, t: int, r: int, matrix: int, entries_bar: Array, curves_bar: Array) -> None:
    """Pass the gradient in the G or the W of step t on to the curves. That in G is used up."""
    for k in range(len(system.places)):
        place = system.places[k]
        entry_bar = _inflation(system, r, place) * entries_bar[place[ROW], place[COLUMN]]
        if place[MATRIX] != matrix or entry_bar == 0:
            continue
        shape, rate, frequency = place[SHAPE], system.curves[k, RATE], system.curves[k, FREQUENCY]
        gap = gap_of(system, place[ROW], t)
        value = shape_at(shape, rate, frequency, gap)
        scaled_bar = entry_bar * system.curves[k, AMPLITUDE]
        curves_bar[k, AMPLITUDE] += entry_bar * value
        curves_bar[k, RATE] += scaled_bar * gap * value
        if shape > COSINE:
            curves_bar[k, RATE] -= scaled_bar * shape * shape_at(shape + 1, rate, frequency, gap)
        else:
            turned = shape_at(SINE + COSINE - shape, rate, frequency, gap)
            curves_bar[k, FREQUENCY] += scaled_bar * gap * (turned if shape == SINE else -turned)
        if matrix == IN_G:
            entries_bar[place[ROW], place[COLUMN]] = 0.0


@helper
def reverse_discounts(system: System, t: int, inflate_bar: Array) -> None:
    """Pass the gradient in the discounts of step t on to those of a unit of time, using it up."""
    for i in range(len(system.unit)):
        for j in range(len(system.unit)):
            slope = system.gaps[0, t] * (1 + system.inflate[-1, i, j]) / (1 + system.inflate[0, i, j])
            inflate_bar[0, i, j] += slope * inflate_bar[-1, i, j]
            inflate_bar[-1, i, j] = 0.0
