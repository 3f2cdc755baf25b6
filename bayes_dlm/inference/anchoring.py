"""Keeping predictive draws from being made under another model than the one that was sampled.

A flat state has no prior to draw from, so a predictive draw takes it from y, given the mean and the parameters. That is
its posterior only if those are the ones that were sampled. After ``pm.do`` or ``pm.set_data`` it would move to undo
part of the change. Only the trace can say what was sampled, so the model is compared with the trace. PyMC has no hook
that shows a distribution the trace, so it is read from the running call of ``pm.sample_posterior_predictive``.
"""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from bayes_dlm.inference.compat import groups_of
from bayes_dlm.inference.priors import UNCOMPILED

ADVICE = (
    "Its states start flat, so its predictive draws estimate them from y again, and that would undo part of the "
    "change. For a counterfactual, draw from the model that was sampled and add the change in your mean. Or give "
    "the DLM a NormalStart, whose draws do not look at y. For other data, put them in pm.Data and sample again."
)
_MOST_POINTS = 50  # the draws at which a model is compared with its trace

Point = Mapping[str, Any]
Verdict = Literal["sound", "doubtful", "biased"]


def value_of(variable: Any) -> np.ndarray | None:
    """Return what a constant or a shared variable holds; None for any other."""
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return variable.data if isinstance(variable, Constant) else None


def is_random(variable: Any) -> bool:
    """Return whether a variable is the outcome of a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def recorded_data(groups: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return the data that a trace was sampled with, by name."""
    kept = (groups[group] for group in ("observed_data", "constant_data") if group in groups)
    return {name: values.to_numpy() for group in kept for name, values in group.items()}


def _same(a: Any, b: Any) -> bool:
    return a is not None and b is not None and np.array_equal(np.ravel(a), np.ravel(b), equal_nan=True)


def _named_sources(outputs: list[Any], model: pm.Model) -> dict[Any, str]:
    """Return the variables, data and deterministics that the outputs are computed from, with their names."""
    names = {variable: name for name, variable in model.named_vars.items()}
    return {source: names[source] for source in ancestors(outputs, blockers=model.basic_RVs) if source in names}


def _evaluate(outputs: list[Any], cases: list[dict[Any, Any]]) -> list[list[np.ndarray]]:
    """Return the values of the outputs in each case. All the cases give values to the same variables."""
    inputs = {source: source.type() for source in cases[0]}
    function = pytensor.function(
        list(inputs.values()), clone_replace(outputs, inputs), mode=UNCOMPILED, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        return [function(*(_fitted(case[source], source) for source in inputs)) for case in cases]


def _fitted(value: Any, variable: Any) -> np.ndarray:
    """Return a value from a trace in its variable's type. A trace may record a scalar as a vector."""
    array = np.asarray(value, variable.dtype)
    return array if variable.ndim else array.reshape(())


class Prediction(NamedTuple):
    """A call of ``pm.sample_posterior_predictive``: its model, some draws, and the data that its trace records."""

    model: pm.Model
    points: list[Point]
    recorded: dict[str, np.ndarray]
    is_merged: bool  # with prior draws, whose record of the data may be the one that was kept

    @classmethod
    def running(cls) -> "Prediction | None":
        """Return the call that is in progress. There is none for draws from the prior."""
        code, frame = inspect.unwrap(pm.sample_posterior_predictive).__code__, inspect.currentframe()
        while frame is not None and frame.f_code is not code:
            frame = frame.f_back
        if frame is None:
            return None
        model, draws, idata = (frame.f_locals.get(name) for name in ("model", "_trace", "idata"))
        count = 0 if draws is None else len(draws)
        picks = np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int)
        points = [draws[int(k)] for k in picks] if draws is not None else []
        groups = {} if idata is None else groups_of(idata)
        is_merged = "posterior" in groups and any(group.startswith("prior") for group in groups)
        return cls(pm.modelcontext(model), points, recorded_data(groups), is_merged)

    def forgo_cache(self) -> None:
        """Keep a model from ``freeze_model`` from reusing what is being compiled, for other data or another trace."""
        vars(self.model).get("_cache", {}).pop("_compiled_fn", None)

    def blame(self, names: Iterable[str]) -> Verdict:
        """Return what follows if these have other values than in the trace."""
        return "doubtful" if self.is_merged and not any(name in self.points[0] for name in names) else "biased"

    def held(self, variable: Any) -> np.ndarray | None:
        """Return the present value of some data, or of an observed variable."""
        source = self.model.rvs_to_values[variable] if variable in self.model.observed_RVs else variable
        is_cast = source is not variable and source.owner is not None
        return source.eval(mode=UNCOMPILED) if is_cast else value_of(source)

    def sampled(self, name: str, point: Point) -> Any:
        """Return the value that the trace has for a name at a draw, or None."""
        model = self.model
        aliases = (rv.name for rv in model.observed_RVs if model.rvs_to_values[rv].name == name)
        record = next((self.recorded[key] for key in (name, *aliases) if key in self.recorded), None)
        return point.get(name, record)


class Anchoring:
    """What one series depended on when it was built, for whatever a trace does not record. Copies share it."""

    def __init__(self, model: pm.Model, anchors: Any, x: Any, mean: Any) -> None:
        sources = _named_sources([anchors, x, mean], model)
        self._derived = {name for source, name in sources.items() if source in model.deterministics}
        self._steady = {name: value_of(source) for source, name in sources.items()}

    def note_density(self, inputs: Iterable[Any]) -> None:
        """Forget the first value of any data with which a log density is built at another. A trace may have either."""
        for source in ancestors(inputs):
            if (value := value_of(source)) is not None and not _same(value, self._steady.get(source.name)):
                self._steady.pop(source.name, None)

    def verdict(self, name: str, call: Prediction) -> Verdict:
        """Return whether draws of the series of that name come from the model that the trace was sampled from."""
        if not call.points or name not in call.model.named_vars:
            return "doubtful"
        variable = call.model[name]
        _, anchors, x, _, _, mean, *_ = variable.owner.inputs
        y = call.recorded.get(name)
        if y is not None and y.size == np.size(now := anchors.eval(mode=UNCOMPILED)) and not _same(y, now):
            return call.blame([name])
        try:
            verdict = self._compare([anchors, x, mean], call)
        except (ValueError, TypeError, IndexError, AssertionError):  # the trace's arrays do not fit this model
            return "doubtful"
        given = call.held(variable)
        has_other_y = y is None and given is not None and not _same(given, value_of(anchors))
        return "doubtful" if has_other_y and verdict == "sound" else verdict

    def _compare(self, outputs: list[Any], call: Prediction) -> Verdict:
        """Compare the outputs as they were sampled with the outputs as they are now."""
        model, points = call.model, call.points
        names = _named_sources(outputs, model)
        held = {source: value for source in names if (value := call.held(source)) is not None}
        free = [source for source in names if source in model.free_RVs]
        then = [
            {source: value for source, name in names.items() if (value := call.sampled(name, point)) is not None}
            for point in points
        ]
        changed = [
            source for source in held if source in then[0] and any(not _same(held[source], t[source]) for t in then)
        ]
        if any(source not in then[0] for source in free):
            return call.blame(names[source] for source in changed) if changed else "doubtful"
        now = [held | {source: case[source] for source in free} for case in then]
        if changed:  # which is harmless if the series does not use the entries that changed
            before = [case | {source: old[source] for source in changed} for case, old in zip(now, then, strict=True)]
            pairs = zip(_evaluate(outputs, now), _evaluate(outputs, before), strict=True)
            if not all(_same(a, b) for pair in pairs for a, b in zip(*pair, strict=True)):
                return call.blame(names[source] for source in changed)
        if derived := [source for source in then[0] if source not in now[0]]:
            for values, case in zip(_evaluate(derived, now), then, strict=True):
                for source, value in zip(derived, values, strict=True):  # a trace may be in single precision
                    scale = np.abs(value[np.isfinite(value)].astype(float)).max(initial=0)
                    if not np.allclose(value, case[source], rtol=0, atol=1e-5 * scale, equal_nan=True):
                        return "doubtful"
        is_as_built = (
            _same(held[source], self._steady.get(name)) if source in held else name in self._derived
            for source, name in names.items()
            if source not in then[0]
        )
        return "sound" if all(is_as_built) else "doubtful"
