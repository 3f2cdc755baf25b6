"""The series as a PyMC random variable, with its states integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob

from bayes_dlm.families.transforms import Curved, Transform
from bayes_dlm.inference.op import Likelihood, Replicate
from bayes_dlm.kalman.engine import Engine


class SeriesRV(SymbolicRandomVariable):
    """mean + a DLM, taken back from any transform.

    Its log density has one term for each step, which is zero where the step is not scored.
    """

    name = "dlm"
    extended_signature = "[rng],(n),(k),(f),(i),(m)->[rng],(n)"
    _print_name = ("DLM", "\\operatorname{DLM}")
    engine: Engine
    transform: Transform


class FrameRV(SeriesRV):
    """The same for several series, (time, series), which its engine takes row by row."""

    extended_signature = "[rng],(n,s),(k),(f),(i),(n,s)->[rng],(n,s)"


def _by_rows(op: Callable[..., Any], y: Any, *rest: Any) -> Any:
    """Return the first output of an Op that takes one series, in the shape of y."""
    if y.ndim == 1:
        return op(y, *rest, return_list=True)[0]
    return op(y.ravel(), *rest, return_list=True)[0].reshape(y.shape)


def series_variable(
    engine: Engine, transform: Transform, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any
) -> Any:
    """Return the variable. Its draws take any flat states from their posterior given the series ``anchors``."""
    outer = [pytensor.shared(np.random.default_rng()), anchors, x, floats, ints, mean]
    rng, y, *model, offset = inner = [variable.type() for variable in outer]
    next_rng, seed = pt.random.basic.IntegersRV(dtype="int64").make_node(rng, None, 0, 2**62).outputs
    drawn = _by_rows(Replicate(engine), transform.forward(y, pt) - offset, *model, seed) + offset
    op = (SeriesRV if anchors.ndim == 1 else FrameRV)(inner, [next_rng, transform.inverse(drawn, pt)])
    op.engine = engine
    op.transform = transform
    return op(*outer)


@_logprob.register(SeriesRV)
def _series_logp(
    op: SeriesRV, values: Any, rng: Any, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any, **_: Any
) -> Any:
    y = values[0]
    terms = _by_rows(Likelihood(op.engine), op.transform.forward(y, pt) - mean, x, floats, ints)
    if op.transform == Transform():
        return terms
    if not isinstance(op.transform, Curved):
        return terms + pt.neq(terms, 0) * op.transform.log_slope(y, pt)
    # A zero has no density, and keeps that of its transform. The Jacobian is free of the parameters.
    lower, upper = map(np.float64, op.transform.bounds)
    terms = terms + pt.switch(pt.neq(terms, 0) & (y > lower) & (y < upper), op.transform.log_slope(y, pt), 0.0)
    is_impossible = op.transform.is_outside(y) & ~pt.isnan(mean)  # data that were set anew, and are out of range
    return pt.switch(is_impossible, -np.inf, terms)


@_support_point.register(SeriesRV)
def _series_support_point(op: SeriesRV, variable: Any, rng: Any, anchors: Any, *_: Any) -> Any:
    return anchors
