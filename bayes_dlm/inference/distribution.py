"""The series as a PyMC random variable, with its states integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.compile.mode import optdb
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from bayes_dlm._support.messages import DLMWarning, warn
from bayes_dlm.families.transforms import Transform
from bayes_dlm.inference.anchoring import ADVICE, Anchoring, Prediction, is_random
from bayes_dlm.inference.op import Likelihood, Replicate
from bayes_dlm.kalman.entries.engine import Engine

_OWN_INPUTS = 6


class SeriesRV(SymbolicRandomVariable):
    """mean + a DLM, taken back from any transform.

    Its log density has one term for each step, which is zero where the step is not scored. Several series are
    (time, series), which the engine takes row by row.
    """

    name = "dlm"
    _print_name = ("DLM", "\\operatorname{DLM}")
    engine: Engine
    transform: Transform
    observed: Any = None  # what `observe` leaves for Fit.from_pymc. PyMC keeps an Op in every copy of a model
    anchoring: Anchoring | None = None  # if its draws take flat states from y


def _by_rows(op: Callable[..., Any], y: Any, *rest: Any) -> Any:
    """Return the first output of an Op that takes one series, in the shape of y."""
    if y.ndim == 1:
        return op(y, *rest, return_list=True)[0]
    return op(y.ravel(), *rest, return_list=True)[0].reshape(y.shape)


def _signature(inputs: list[Any]) -> str:
    """Return the core dimensions of the inputs after the generator, and of the outputs."""
    shapes = [",".join(f"d{k}_{axis}" for axis in range(variable.ndim)) for k, variable in enumerate(inputs)]
    return f"[rng],({'),('.join(shapes)})->[rng],({shapes[0]})"


def series_variable(
    engine: Engine, transform: Transform, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any, carried: list[Any]
) -> Any:
    """Return the variable. Its draws take any flat states from their posterior given the series ``anchors``.

    It makes no use of the ``carried`` variables. As they are its inputs, any copy of the model has their counterparts.
    """
    outer = [pytensor.shared(np.random.default_rng()), anchors, x, floats, ints, mean, *carried]
    inner = [variable.type() for variable in outer]
    rng, y, *model, offset = inner[:_OWN_INPUTS]
    next_rng, seed = pt.random.basic.IntegersRV(dtype="int64").make_node(rng, None, 0, 2**62).outputs
    drawn = _by_rows(Replicate(engine), transform.forward(y, pt) - offset, *model, seed) + offset
    op = SeriesRV(inner, [next_rng, transform.inverse(drawn, pt)], extended_signature=_signature(outer[1:]))
    op.engine = engine
    op.transform = transform
    return op(*outer)


def carried_by(variable: Any) -> list[Any]:
    """Return what ``series_variable`` was given to carry, as it now is in the variable's own model."""
    return variable.owner.inputs[_OWN_INPUTS:]


@_logprob.register(SeriesRV)
def _series_logp(
    op: SeriesRV, values: Any, rng: Any, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any, *_: Any, **__: Any
) -> Any:
    y = values[0]
    if op.anchoring:
        op.anchoring.note_density([anchors, x, mean])
    terms = _by_rows(Likelihood(op.engine), op.transform.forward(y, pt) - mean, x, floats, ints)
    if op.transform == Transform():
        return terms
    if (curve := op.transform.curve) is None:
        return terms + pt.neq(terms, 0) * op.transform.log_slope(y, pt)
    # A zero has no density, and keeps that of its transform. The Jacobian is free of the parameters.
    lower, upper = map(np.float64, curve.bounds)
    slopes = pt.switch((y > lower) & (y < upper), op.transform.log_slope(y, pt), np.asarray(op.transform.log_scale))
    terms = terms + pt.switch(pt.neq(terms, 0), slopes, 0.0)
    is_impossible = curve.is_outside(y) & ~pt.isnan(mean)  # data that were set anew, and are out of range
    return pt.switch(is_impossible, -np.inf, terms)


@_support_point.register(SeriesRV)
def _series_support_point(op: SeriesRV, variable: Any, rng: Any, anchors: Any, *_: Any) -> Any:
    return anchors


def _anchor_at_observed(fgraph: Any, node: Any, call: Prediction) -> bool:
    """Have the flat states come from y given the values of any observed variables in the mean, which PyMC draws anew.

    Return whether the states are then free of everything that is drawn anew.
    """
    _, anchors, x, _, _, mean = node.inputs[:_OWN_INPUTS]
    if not (drawn := [source for source in ancestors([x, mean]) if is_random(source)]):
        return True
    if node.op.transform != Transform() or any(map(is_random, ancestors([x]))):
        return False
    observed = {rv.name: rv for rv in call.model.observed_RVs}
    values = {rv: pt.constant(call.held(observed[rv.name]), dtype=rv.dtype) for rv in drawn if rv.name in observed}
    as_sampled: Any = graph_replace(mean, values, strict=False) if values else mean
    if any(map(is_random, ancestors([as_sampled]))):
        return False
    moved = anchors.type.filter_variable(anchors + (mean - as_sampled))
    fgraph.change_node_input(node, 1, moved, reason="check_anchors")
    return True


class _CheckAnchors(GraphRewriter):
    """Makes draws that would be biased raise an error. One raised while compiling would only be logged."""

    def apply(self, fgraph: Any) -> None:
        nodes = [node for node in fgraph.apply_nodes if isinstance(node.op, SeriesRV) and node.op.anchoring]
        if not nodes or (call := Prediction.running()) is None:
            return
        call.forgo_cache()
        for node in nodes:
            name = node.outputs[1].name
            verdict = node.op.anchoring.verdict(name, call)
            try:
                if verdict == "doubtful":
                    warn(f"The model of {name} may have changed since this trace was sampled from it. {ADVICE}")
                elif verdict == "sound" and not _anchor_at_observed(fgraph, node, call):
                    warn(
                        f"{name} depends on variables that are drawn anew, and not taken from the trace. Hold them "
                        f"with pm.do before sampling. {ADVICE}"
                    )
            except DLMWarning:  # the user takes warnings as errors
                verdict = "biased"
            if verdict == "biased":
                refusal = CheckAndRaise(ValueError, f"The model of {name} has changed since it was sampled. {ADVICE}")
                fgraph.change_node_input(node, 1, refusal(node.inputs[1], False), reason="check_anchors")


optdb.register("bayes_dlm_check_anchors", _CheckAnchors(), "fast_run", "fast_compile", position=-100)
