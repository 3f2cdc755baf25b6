"""Several series: the gradient, the smoother's memory and the matrix-normal filter beside peers; compiling a pool."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from gradient import ROUNDS, evaluator
from pymc_extras.statespace import structural
from shared import seconds
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bayes_dlm as dlm

SEATS = np.log(dlm.datasets.load("seats")[["front", "rear"]])


def peer_model() -> pm.Model:
    """Return levels and months for both series in pymc-extras. Its noises are uncorrelated, so it has less to do."""
    names = {"observed_state_names": list(SEATS)}
    parts = structural.LevelTrend(order=1, name="trend", **names) + structural.MeasurementError(name="obs", **names)
    space = (parts + structural.TimeSeasonality(12, name="seasonal", **names)).build(verbose=False)
    with pm.Model() as peer, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key, about in space.param_info.items():
            if key.startswith("sigma"):
                pm.HalfNormal(key, 0.1, shape=about["shape"])
            else:
                pm.Deterministic(key, 1e4 * pt.eye(space.k_states) if key == "P0" else pt.zeros(about["shape"]))
        space.build_statespace_graph(SEATS.to_numpy())
    return peer


def gradient() -> None:
    """Print the time of the log density and its gradient."""
    with pm.Model() as own:
        dlm.MDLM(dlm.Level() + dlm.Seasonal(12)).observe("seats", SEATS)
    peer, at_peer = peer_model(), np.full(6, -3.0)
    calls = [evaluator(own, np.tile([-3.0, -3.0, 0.5], 3)), evaluator(peer, at_peer)]
    calls.append(evaluator(peer, at_peer, backend="jax", gradient_backend="jax"))
    times = np.array([[seconds(call, repeat=1) for call in calls] for _ in range(ROUNDS)])  # in turn
    _, numba, jax = np.median(times / times[:, :1], axis=0)
    print(f"Gradient: {1e6 * np.median(times[:, 0]):.0f} µs; {numba:.0f}x pymc-extras on numba, {jax:.0f}x on JAX")


def matrix_normal() -> None:
    """Print the time to filter 500 series of 1,000 steps, beside that of their margins one by one."""
    y = np.random.default_rng(0).normal(size=(1000, 500)).cumsum(axis=0)
    parts, prior = dlm.Trend(discount=0.95) + dlm.Seasonal(12, discount=0.99), dlm.Conjugate(1, 1)
    joint = seconds(lambda: dlm.MDLM(parts, obs_variance=prior).filter(y), repeat=2)
    alone = seconds(lambda: [dlm.DLM(parts, obs_variance=prior).filter(one) for one in y.T], repeat=2)
    print(f"Matrix-normal: {joint:.1f} s, which is {joint / alone:.1f} of the time of the margins alone", flush=True)


def smoother_memory(count: int = 30) -> None:
    """Print the peak memory of smoothing so many trends of 200 steps, beside that of statsmodels."""
    y = np.random.default_rng(0).normal(size=(200, count)).cumsum(axis=0)
    model, each = dlm.MDLM(dlm.Trend(sigma=(0.5, 0.05)), obs_sigma=1), np.eye(count)
    peer = KalmanSmoother(count, 2 * count, design=np.kron(each, [1, 0]), transition=np.kron(each, [[1, 1], [0, 1]]))
    peer["obs_cov"], peer["selection"], peer["state_cov"] = each, np.eye(2 * count), np.diag([0.5**2, 0.05**2] * count)
    peer.bind(y.copy())
    peer.initialize_diffuse()
    model.smooth(y[:10, :2])
    peaks, means = [], []
    for job in (lambda: model.smooth(y).mean.to_numpy().ravel(), lambda: peer.smooth().smoothed_state.T.ravel()):
        tracemalloc.start()
        means.append(job())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    np.testing.assert_allclose(means[0], means[1], atol=1e-7)
    print(f"Smoothing {count} trends: {peaks[0] / 1e6:.0f} MB, {peaks[0] / peaks[1]:.2f} of statsmodels'", flush=True)


def compile_pool(count: int) -> float:
    """Return the seconds to build and compile the model of models/pooled.py for so many series."""
    y: Any = np.random.default_rng(0).normal(size=(80, count)).cumsum(axis=0)
    began = time.perf_counter()
    with pm.Model() as model:
        level = pm.math.exp(pm.Normal("centre") + pm.HalfNormal("spread") * pm.Normal("z", shape=count))
        dlm.DLM(dlm.Level(sigma=level), obs_sigma=pm.HalfNormal("obs")).observe("y", y)
    nutpie.compile_pymc_model(model)
    return time.perf_counter() - began


def pools() -> None:
    """Print those for 2 and 200 series, each in a new process with our kernels cached and PyTensor's graphs not."""
    compile_pool(3)
    found = []
    for count in ("2", "200"):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            found.append(float(subprocess.check_output([sys.executable, __file__, count], env=environment)))
    print(f"Compiling a pool: {found[0]:.1f} s for 2 series, and {found[1] / found[0]:.2f} times that for 200")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(compile_pool(int(sys.argv[1])))
    else:
        matrix_normal()
        smoother_memory()
        pools()
        gradient()
