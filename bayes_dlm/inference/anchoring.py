"""Keeping predictive draws from being made under another model than the one that was sampled.

A flat state has no prior to draw from, so a predictive draw takes it from y, given the mean and the parameters. That is
its posterior only if those are the ones that were sampled. After ``pm.do`` or ``pm.set_data`` it would move to undo
part of the change, and the trace holds nothing from which to find it. So a series notes what is held fixed whenever its
log density is built, and compares that with what is held fixed when its draws are compiled.
"""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

ADVICE = (
    "Its states start flat, so its predictive draws estimate them from y again, and that would undo part of the "
    "change. For a counterfactual, draw from the model that was sampled and add the change in your mean. Or give "
    "the DLM a NormalStart, whose draws do not look at y. For other data, put them in pm.Data and sample again."
)


def value_of(variable: Any) -> np.ndarray | None:
    """Return what a constant or a shared variable holds; None for any other."""
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return variable.data if isinstance(variable, Constant) else None


def is_random(variable: Any) -> bool:
    """Return whether a variable is the outcome of a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _is_input(variable: Any) -> bool:
    """Return whether a function is given this variable: a sampler's value, or a draw from a trace."""
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


class _Version(NamedTuple):
    """What a graph holds fixed, among the variables and data that a series depends on."""

    fixed: dict[str, np.ndarray | None]  # None for a value that the graph no longer shows
    has_own_y: bool = True  # False if pm.observe has given it other data than its draws will look at

    @classmethod
    def of(cls, outputs: Iterable[Any], names: Collection[str]) -> "_Version":
        named = {variable.name: variable for variable in ancestors(outputs) if variable.name}
        free = [name for name, variable in named.items() if _is_input(variable) or is_random(variable)]
        transformed = [name for name in free if name.endswith("__")]
        held = (name for name in names if name not in free and not any(k.startswith(f"{name}_") for k in transformed))
        return cls({name: value_of(named.get(name)) for name in held})

    def agrees_with(self, other: "_Version") -> bool:
        if self.fixed.keys() != other.fixed.keys() or self.has_own_y != other.has_own_y:
            return False
        pairs = ((value, other.fixed[name]) for name, value in self.fixed.items())
        return all(a is None or b is None or np.array_equal(a, b, equal_nan=True) for a, b in pairs)


class Anchoring:
    """The versions of one series' model that have been sampled. Copies of the model share it."""

    def __init__(self, model: pm.Model, x: Any, mean: Any) -> None:
        sources = set(ancestors([x, mean], blockers=model.basic_RVs))
        self._names = [variable.name for variable in (*model.free_RVs, *model.data_vars) if variable in sources]
        self._first = _Version.of([x, mean], self._names)
        self._sampled: list[_Version] = []

    def note_sampling(self, y: Any, anchors: Any, x: Any, mean: Any) -> None:
        """Remember the version whose log density is being built."""
        given, own = value_of(y), value_of(anchors)
        if any(map(is_random, ancestors([x, mean]))):
            return  # pm.logp was asked about the variable alone, and no sampler can use that
        has_own_y = given is None or own is None or np.array_equal(given, own, equal_nan=True)
        version = _Version.of([x, mean], self._names)._replace(has_own_y=has_own_y)
        self._sampled = [*(other for other in self._sampled if not other.agrees_with(version)), version]

    @property
    def _may_have_a_trace(self) -> bool:
        """Whether a version has been sampled in which the series depends on something that is not fixed."""
        return any(len(version.fixed) < len(self._names) for version in self._sampled)

    def verdict(self, x: Any, mean: Any) -> str:
        """Return whether draws with these inputs are "sound", "doubtful" or "biased"."""
        version, sources = _Version.of([x, mean], self._names), list(ancestors([x, mean]))
        has_trace = any(map(_is_input, sources))
        if not has_trace and (any(map(is_random, sources)) or not self._may_have_a_trace):
            return "sound"  # they are from the prior
        alike = [other for other in self._sampled if other.fixed.keys() == version.fixed.keys()]
        if (alike[-1] if alike else self._first).agrees_with(version):
            return "doubtful" if self._sampled and any(map(is_random, ancestors([mean]))) else "sound"
        was_never_sampled = self._sampled and not any(other.agrees_with(version) for other in alike)
        return "biased" if has_trace and was_never_sampled else "doubtful"
