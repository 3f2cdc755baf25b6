"""The series as a PyMC random variable, with its states integrated out."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob

from bayes_dlm.families.transforms import BoxCox, Transform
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


def series_variable(
    engine: Engine, transform: Transform, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any
) -> Any:
    """Return the variable. Its draws take any flat states from their posterior given the series ``anchors``."""
    outer = [pytensor.shared(np.random.default_rng()), anchors, x, floats, ints, mean]
    rng, y, *model, offset = inner = [variable.type() for variable in outer]
    next_rng, seed = pt.random.basic.IntegersRV(dtype="int64").make_node(rng, None, 0, 2**62).outputs
    drawn = Replicate(engine)(transform.forward(y, pt) - offset, *model, seed) + offset
    op = SeriesRV(inner, [next_rng, transform.inverse(drawn, pt)])
    op.engine = engine
    op.transform = transform
    return op(*outer)


@_logprob.register(SeriesRV)
def _series_logp(
    op: SeriesRV, values: Any, rng: Any, anchors: Any, x: Any, floats: Any, ints: Any, mean: Any, **_: Any
) -> Any:
    y = values[0]
    terms = Likelihood(op.engine).make_node(op.transform.forward(y, pt) - mean, x, floats, ints).outputs[0]
    if not isinstance(op.transform, BoxCox):
        return terms
    # A zero has no density, and keeps that of its transform. The Jacobian is free of the parameters.
    terms = terms + pt.switch(pt.neq(terms, 0) & (y > 0), op.transform.log_slope(y, pt), 0.0)
    return terms + pt.switch((y < 0) & ~pt.isnan(mean), -np.inf, 0.0)  # data that were set anew, and are out of range


@_support_point.register(SeriesRV)
def _series_support_point(op: SeriesRV, variable: Any, rng: Any, anchors: Any, *_: Any) -> Any:
    return anchors
