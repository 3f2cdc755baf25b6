"""Filling in a system: the entries that are known, and terms for those that are not."""

from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Block, Component
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.parameters import Formula
from bayes_dlm.kalman.recursions.continuous import IN_G
from bayes_dlm.kalman.recursions.packed import Term
from bayes_dlm.kalman.recursions.system import System


class Builder:
    """Fills in the entries that are known, and collects terms for the others."""

    def __init__(self, system: System, known: dict[str, Any]) -> None:
        self.system = system
        self.known = known
        self.terms: list[Term] = []
        self.formulas: list[Formula] = []

    def put(self, field: str, where: tuple, formula: Formula, coefficient: Any = 1.0, offset: Any = 0) -> None:
        """Add a multiple of a formula to some entries: at once if it is known, and else as a term."""
        if all(name in self.known for name in formula.needs):
            value = formula.function(np, *(self.known[name] for name in formula.needs))
            np.add.at(getattr(self.system, field), where, coefficient * value)
            return
        if formula not in self.formulas:
            self.formulas.append(formula)
        first = sum(earlier.size for earlier in self.formulas[: self.formulas.index(formula)])
        self.terms.append(Term(field, where, first + offset, coefficient))

    def place(self, block: Block, states: Array, variant: Array) -> None:
        """Put a component at the given states; ``variant`` is the one that it takes in each of the first regimes."""
        system = self.system
        square = (slice(len(variant)), states[:, None], states)
        system.G[square] = block.G[variant] if block.G.ndim == 3 else block.G
        system.W[square] = np.asarray(block.W)[variant] if np.ndim(block.W) == 3 else block.W
        system.m0[states], system.C0[square[1:]] = block.m0, block.C0
        for entry in block.entries:
            where: tuple
            coefficient, offset = entry.coefficient, entry.offset
            if entry.matrix == "F":
                where = (np.arange(len(system.F))[:, None] if entry.rows is None else entry.rows, states[entry.columns])
            elif entry.matrix == "C0":
                where = (states[entry.rows], states[entry.columns])
            else:
                regimes = np.flatnonzero((variant == 0) | (entry.stride is not None))
                where = (regimes[:, None], states[entry.rows], states[entry.columns])
                coefficient = coefficient[variant[regimes]] if np.ndim(coefficient) == 2 else coefficient
                offset = offset + variant[regimes, None] * (entry.stride or 0)
            self.put(entry.matrix, where, entry.formula, coefficient, offset)

    def trace(self, curves: list[Curve]) -> None:
        """Fill in the curves of continuous time, and mark their entries of G in the regimes of the steps."""
        self.system.G[1:] = np.eye(len(self.system.unit))
        for k, curve in enumerate(curves):
            self.system.places[k] = curve.matrix, curve.row, curve.column, curve.shape
            if curve.matrix == IN_G:
                self.system.G[1:, curve.row, curve.column] = 1.0
            for column, (factor, formula) in enumerate((curve.amplitude, curve.rate, curve.frequency)):
                self.put("curves", (k, column), formula, factor)

    def discount(self, field: str, row: int, groups: list[tuple[Array, Any]], joint: bool) -> None:
        """Set the weights on P that give the noise of discounts: for each group of states, a name or a number."""
        for i, (left, first) in enumerate(groups):
            for j, (right, second) in enumerate(groups):
                names = tuple(delta for delta in (first, second) if isinstance(delta, str))
                rest = float(np.prod([delta for delta in (first, second) if not isinstance(delta, str)]))
                if i == j or joint:
                    formula = Formula(names, lambda xp, a=1.0, b=1.0, rest=rest: (a * b * rest) ** -0.5 - 1)
                    self.put(field, (row, left[:, None], right), formula)

    def reached(self, states: Array) -> bool:
        """Return whether noise reaches every one of a component's states."""
        pattern = {"G": self.system.G[:1] != 0, "W": self.system.W[:1] != 0}
        for term in self.terms:
            if term.field in pattern:
                pattern[term.field][0, term.where[1], term.where[2]] = True
        noisy = pattern["W"][0].diagonal()
        for _ in states:
            noisy = noisy | (pattern["G"][0] & noisy).any(axis=1)
        return bool(noisy[states].all())


def discount_of(component: Component) -> Any:
    """Return the name of a component's discount, or 1 if it has none."""
    return f"{component.name}_discount" if component.slots.get("discount", 1) != 1 else 1.0
