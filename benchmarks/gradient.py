"""Log density plus gradient of the PyMC model, as nutpie compiles it, beside pymc-extras on both back ends."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
from shared import PERIODS, case, peer_model, seconds

ROUNDS = 5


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
    print("| Series | Ours, µs | Against numba | Against JAX | Gradients differ by |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or PERIODS:
        (model, y), peer = case(name), peer_model(name)
        point = np.log([0.3 * prior.params["sigma"] for prior in model.priors(y).values()])
        calls = [evaluator(model.to_pymc(y), point), evaluator(peer, point)]
        calls += [evaluator(peer, point, backend="jax", gradient_backend=kind) for kind in ("jax", "pytensor")]
        times = np.array([[seconds(call, repeat=1) for call in calls] for _ in range(ROUNDS)])  # in turn
        _, numba, *jax = np.median(times / times[:, :1], axis=0)
        gap = np.abs(calls[0]()[1] - calls[1]()[1]).max() / np.abs(calls[0]()[1]).max()
        print(
            f"| {name} | {1e6 * np.median(times[:, 0]):.1f} | {numba:.0f}x | {min(jax):.0f}x | {gap:.0e} |", flush=True
        )
