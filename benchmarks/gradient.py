"""Log density plus gradient of the PyMC model, as nutpie compiles it, beside pymc-extras on both back ends."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
from shared import PERIODS, case, peer_model, seconds

TARGETS = {"nile": (30, 3), "uk_gas": (50, 30), "air_passengers": (25, 20), "co2": (25, 20), "gasoline": (15, 12)}


def evaluator(model: Any, point: np.ndarray, **backend: str) -> Callable[[], Any]:
    """Return a call of the compiled function."""
    compiled = nutpie.compile_pymc_model(model, **backend)
    if backend:
        function, data = compiled._make_logp_func(), compiled._shared_data
        return lambda: function(point, **data)
    function, data = (
        compiled.logp_func.vm.jit_fn,
        [variable.get_value() for variable in compiled.logp_func.get_shared()],
    )
    return lambda: function(point, *data)


if __name__ == "__main__":
    print(
        "| Series | Ours, µs | Against numba (target) | Against JAX (target) | Gradients differ by "
        "|\n|---|---|---|---|---|"
    )
    for name in PERIODS:
        (model, y), peer = case(name), peer_model(name)
        point = np.log([0.3 * prior.params["sigma"] for prior in model.priors(y).values()])
        calls = [evaluator(model.to_pymc(y), point), evaluator(peer, point)]
        calls += [evaluator(peer, point, backend="jax", gradient_backend=kind) for kind in ("jax", "pytensor")]
        ours, numba, *jax = map(seconds, calls)
        gap = np.abs(calls[0]()[1] - calls[1]()[1]).max() / np.abs(calls[0]()[1]).max()
        ratios = (
            f"{peer / ours:.0f}x ({target}x)" for peer, target in zip((numba, min(jax)), TARGETS[name], strict=True)
        )
        print(f"| {name} | {1e6 * ours:.1f} | {' | '.join(ratios)} | {gap:.0e} |", flush=True)
