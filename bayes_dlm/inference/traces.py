"""Reading a user's trace beside their PyMC model: the data that it was sampled with, and expressions at its draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.inference.anchoring import is_random, recorded_data, value_of
from bayes_dlm.inference.priors import UNCOMPILED


class Trace:
    """A model, and the groups of what ``pm.sample`` returned for it."""

    def __init__(self, model: pm.Model, groups: Mapping[str, xr.Dataset]) -> None:
        self.model = model
        self._recorded = recorded_data(groups)

    def data_of(self, variable: Any) -> Array:
        """Return the values that some data, or an observed variable, had when the trace was sampled."""
        source = self.model.rvs_to_values.get(variable, variable)
        now = np.asarray(source.eval(mode=UNCOMPILED) if (held := value_of(source)) is None else held)
        then = self._recorded.get(variable.name, now)
        then = then if now.ndim else then.reshape(())
        if then.shape == now.shape and np.array_equal(then, now, equal_nan=True):
            return now
        warn(
            f"{variable.name} has had other values since this trace was sampled. The fit keeps those that were "
            "sampled. For a fit to the new values, sample again."
        )
        return then

    def _draws_of(self, variable: Any, posterior: xr.Dataset) -> Array:
        if variable.name not in posterior:
            raise ValueError(f"The posterior has no draws of {variable.name}. Was it sampled from this model?")
        draws = posterior[variable.name].transpose("chain", "draw", ...).to_numpy()
        if not np.isfinite(draws).all():
            raise ValueError(f"The posterior has draws of {variable.name} that are not finite. Sample it again.")
        return draws

    def _given(self, expressions: list[Any], posterior: xr.Dataset) -> dict[Any, Array]:
        """Return the values of all that the expressions depend on: draws, and data."""
        model, given = self.model, {}
        for source in ancestors(expressions, blockers=model.basic_RVs):
            is_named = model.named_vars.get(source.name) is source
            if source in model.free_RVs:
                given[source] = self._draws_of(source, posterior)
            elif source in model.observed_RVs or (is_named and source.owner is None):
                if source.name in posterior:
                    raise ValueError(
                        f"The posterior has draws of {source.name}, which this model holds fixed. Pass the model that "
                        "was sampled. Under another, the states would be estimated again to make up for the change."
                    )
                given[source] = self.data_of(source)
            elif is_random(source):
                raise ValueError(f"The DLM depends on {source}, which is not a variable of this model.")
        return given

    def evaluate(self, expressions: Mapping[str, Any], posterior: xr.Dataset) -> dict[str, Array]:
        """Return the values of expressions in the model's variables at every draw, each (chain, draw, ...)."""
        if not (outputs := [pt.as_tensor(expression) for expression in expressions.values()]):
            return {}
        given = {source: pt.constant(values) for source, values in self._given(outputs, posterior).items()}
        with np.errstate(all="ignore"):
            values = pytensor.function([], vectorize_graph(outputs, given), mode="FAST_COMPILE")()
        batch = posterior.sizes["chain"], posterior.sizes["draw"]
        return {
            name: np.broadcast_to(value, batch + value.shape[value.ndim - output.ndim :]).copy()
            for name, output, value in zip(expressions, outputs, values, strict=True)
        }

    def parameters(self, expressions: Mapping[str, Any], posterior: xr.Dataset) -> dict[str, Array]:
        """Do the same for a DLM's parameters, which must be finite."""
        values = self.evaluate(expressions, posterior)
        if infinite := [name for name, draws in values.items() if not np.isfinite(draws).all()]:
            raise ValueError(f"Some draws of {listing(infinite)} are not finite. Was idata sampled from this model?")
        return values
