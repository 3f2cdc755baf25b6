"""The filter and its adjoint, written out for one pattern of F, G and W.

After the diffuse phase most models have constant G, W and V, and need only the gradient in the variances.
For up to 16 states and a sparse G that stretch runs here, as straight-line code on scalars that takes a
fraction of a second to generate. The algebra is that of filter.py and adjoint.py, which handle every
other case.
"""

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
from numba import types

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import COMPILING, call_c, helper, source_hash
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.recursions.system import State, System, is_discounted, learns_V
from bayes_dlm.kalman.routes.emit import DOUBLE, INTEGER, Routine, Value

_MOST_STATES = 16
_MOST_PRODUCTS = 1000  # in G C; the length of the code, and so the time to generate it, grows with them
_OTHER = 2  # in a pattern: an entry that is read at run time, unlike -1, 0 and 1
Matrix = list[list[Value]]


@dataclass(frozen=True)
class Pattern:
    """The entries of F (p), G (p²) and W (p²), row by row."""

    F: tuple[int, ...]
    G: tuple[int, ...]
    W: tuple[int, ...]
    varying: bool  # whether F has a row for each step

    @classmethod
    def of(cls, packed: Packed) -> "Pattern | None":
        """Return the pattern of a model that can be unrolled."""
        system = packed.known()
        unknown = packed.unknown()
        constant = len(system.G) == 1 and len(system.V) == 1 and not unknown.F.any() and not unknown.G.any()
        if not constant or is_discounted(system) or learns_V(system) or len(system.unit) > _MOST_STATES:
            return None
        if np.count_nonzero(system.G) * len(system.unit) > _MOST_PRODUCTS:
            return None
        noisy = (system.W != 0) | (unknown.W != 0)
        F = np.where((system.F[0] == system.F).all(axis=0), system.F[0], _OTHER)
        F, G, W = (
            np.where(np.isin(a, (-1, 0, 1)), a, _OTHER).astype(int).ravel() for a in (F, system.G, _OTHER * noisy)
        )
        return cls(tuple(F.tolist()), tuple(G.tolist()), tuple(W.tolist()), len(system.F) > 1)

    @cached_property
    def name(self) -> str:
        """A name that changes with the pattern and with the source."""
        return f"bayes_dlm_unrolled_{sha256(f'{self}{source_hash()}'.encode()).hexdigest()[:16]}"

    def address(self) -> int:
        """Return the address of the code, generating it if need be."""
        with COMPILING:
            return _generate(self.name, self)

    def locator(self) -> Any:
        """Return a function by which cached code can find that address in any process."""
        self.address()
        return types.ExternalFunction(f"{self.name}_address", types.intp())


class _Steps:
    """The two loop bodies. A symmetric matrix is carried as its upper triangle, after the mean."""

    def __init__(self, pattern: Pattern, code: Routine) -> None:
        self.pattern = pattern
        self.code = code
        self.p = len(pattern.F)
        self.y, self.F, G, W, V, self.mean, self.cov, self.record, self.y_bar, self.W_bar, self.V_bar = code.pointers
        self.G, self.W = (
            self.square(self.read(entries, matrix)) for entries, matrix in ((pattern.G, G), (pattern.W, W))
        )
        self.V = code.load(V)
        self.upper = [(i, j) for i in range(self.p) for j in range(i, self.p)]
        self.noisy = [(i, j) for i, j in self.upper if pattern.W[i * self.p + j]]

    def read(self, entries: tuple[int, ...], pointer: Value) -> list[Value]:
        return [self.code.load(pointer, k) if entry == _OTHER else entry for k, entry in enumerate(entries)]

    def square(self, values: list[Value]) -> Matrix:
        return [values[i * self.p : (i + 1) * self.p] for i in range(self.p)]

    def symmetric(self, triangle: list[Value]) -> Matrix:
        found = dict(zip(self.upper, triangle, strict=True))
        return [[found[min(i, j), max(i, j)] for j in range(self.p)] for i in range(self.p)]

    def evolve(self, G: Matrix, mean: list[Value], X: Matrix, W: Matrix) -> list[Value]:
        """Return G mean, then the triangle of G X G' + W."""
        dot = self.code.dot
        half = [[dot(row, column) for column in X] for row in G]
        return [dot(row, mean) for row in G] + [dot(half[i], G[j], W[i][j]) for i, j in self.upper]

    def at(self, t: Value) -> tuple[Value, list[Value], Value]:
        """Return y, F and the row of the record (A, then e and Q) for a step."""
        code, p = self.code, self.p
        F = self.read(self.pattern.F, code.row(self.F, t, p * self.pattern.varying))
        return code.load(code.row(self.y, t, 1)), F, code.row(self.record, t, p + 2)

    def forward(self, t: Value, state: list[Value]) -> list[Value]:
        code = self.code
        dot = self.code.dot
        p = self.p
        y, F, record = self.at(t)
        prior = self.evolve(self.G, state[:p], self.symmetric(state[p:]), self.W)
        a, R = prior[:p], self.symmetric(prior[p:])
        k = [dot(row, F) for row in R]
        Q = dot(F, k, self.V)
        e = code.unless_nan(y, dot([-1], [dot(F, a)], y))
        precision = code.unless_nan(y, code.builder.fdiv(DOUBLE(1.0), Q))
        A = [dot([value], [precision]) for value in k]
        minus_k = [dot([-1], [value]) for value in k]
        for offset, value in enumerate([*A, e, Q]):
            code.store(value, record, offset)
        return [dot([A[i]], [e], a[i]) for i in range(p)] + [dot([A[i]], [minus_k[j]], R[i][j]) for i, j in self.upper]

    def backward(self, back: Value, state: list[Value]) -> list[Value]:
        code = self.code
        dot = self.code.dot
        p = self.p
        size = self.p + len(self.upper)
        t = code.builder.sub(code.builder.sub(code.count, INTEGER(1)), back)
        y, F, record = self.at(t)
        *A, e, Q = (code.load(record, offset) for offset in range(p + 2))
        m_bar = state[:p]
        C_bar = self.symmetric(state[p:size])
        (V_bar, *W_bar) = state[size:]
        precision = code.unless_nan(y, code.builder.fdiv(DOUBLE(1.0), Q))
        push = dot([e], [precision])
        pulled = dot(A, m_bar)
        g = [dot(row, A) for row in C_bar]
        e_bar = dot([-1], [push], pulled)
        Q_bar = dot(A, g, dot([-0.5, push], [precision, dot([0.5, -1], [push, pulled])]))
        half_push = dot([0.5], [push])
        half_Q = dot([0.5], [Q_bar])
        minus_e = dot([-1], [e_bar])
        half_k = [dot([half_push, -1, F[i]], [m_bar[i], g[i], half_Q]) for i in range(p)]
        R_bar = self.symmetric([dot([F[i], F[j]], [half_k[j], half_k[i]], C_bar[i][j]) for i, j in self.upper])
        a_bar = [dot([F[i]], [minus_e], m_bar[i]) for i in range(p)]
        code.store(e_bar, code.row(self.y_bar, t, 1))
        sums = [
            dot([1], [new], old)
            for new, old in zip([Q_bar, *(R_bar[i][j] for i, j in self.noisy)], [V_bar, *W_bar], strict=True)
        ]
        return (
            self.evolve([list(column) for column in zip(*self.G, strict=True)], a_bar, R_bar, self.square([0] * p * p))
            + sums
        )


_addresses: dict[str, int] = {}


def _generate(name: str, pattern: Pattern) -> int:
    """Write the function: it turns the mean and covariance before the stretch into their adjoints."""
    if name in _addresses:
        return _addresses[name]
    code = Routine(name, 11)
    steps, p = _Steps(pattern, code), len(pattern.F)
    start = [code.load(steps.mean, i) for i in range(p)] + [code.load(steps.cov, i * p + j) for i, j in steps.upper]
    code.repeat(start, steps.forward)
    end = code.repeat([0] * (len(start) + 1 + len(steps.noisy)), steps.backward)
    for i in range(p):
        code.store(end[i], steps.mean, i)
    code.store(end[len(start)], steps.V_bar)
    for pointer, places, values in (
        (steps.cov, steps.upper, end[p:]),
        (steps.W_bar, steps.noisy, end[len(start) + 1 :]),
    ):
        for (i, j), value in zip(places, values, strict=False):
            code.store(value, pointer, i * p + j)
            code.store(value, pointer, j * p + i)
    return _addresses.setdefault(name, code.compile())


@helper
def run_unrolled(
    address: int, system: System, y: Array, first: int, state: State, record: Array, bar: System, y_bar: Array
) -> None:
    """Filter y from step ``first`` and reverse that, filling ``record`` (steps, p + 2) with A, e and Q.

    The state's mean and covariance are replaced by their adjoints, and the gradients in V and W are set.
    """
    F = system.F[first if len(system.F) > 1 else 0]
    given = y[first:].ctypes.data, F.ctypes.data, system.G.ctypes.data, system.W.ctypes.data, system.V.ctypes.data
    moved = state.M[-1].ctypes.data, state.C.ctypes.data, record.ctypes.data
    gradients = y_bar[first:].ctypes.data, bar.W.ctypes.data, bar.V.ctypes.data
    call_c(address, (np.uintp(len(record)), *given, *moved, *gradients))
