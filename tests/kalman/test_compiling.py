"""When code is compiled, and for which processor."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from llvmlite import binding
from numpy.testing import assert_allclose

from bayes_dlm import DLM, Custom, Fourier, Level, NormalStart, Trend
from bayes_dlm.kalman import ahead
from bayes_dlm.kalman.compiling import jit
from bayes_dlm.kalman.entries.batch import fill_each
from bayes_dlm.kalman.entries.records import fill_records
from bayes_dlm.kalman.recursions.adjoint import backward
from bayes_dlm.kalman.recursions.filter import forward
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.start import settle
from bayes_dlm.kalman.routes import emit
from bayes_dlm.kalman.routes.differenced import by_differences
from bayes_dlm.kalman.routes.differenced_smoothing import carry_backwards, carry_forwards
from bayes_dlm.kalman.routes.handover import hand_over
from bayes_dlm.kalman.sampling.broken_line import fill_mapped
from bayes_dlm.kalman.sampling.metropolis import fill_accepted
from bayes_dlm.kalman.sampling.normal_mixture import add_derivatives
from bayes_dlm.kalman.sampling.student_mixture import factorise, fill_log_density, take_em_step


def test_threads_that_arrive_together_compile_once_under_the_name_in_the_cache(monkeypatch):
    def double(x):
        return 2 * x

    names, together, cfunc = [], threading.Barrier(3), numba.cfunc

    def recording(signature, **_):
        return lambda function: names.append(function.__qualname__) or cfunc(signature)(function)

    def first_call(_):
        together.wait()
        return jit.export(double, numba.float64(numba.float64))[0](4.0)

    monkeypatch.setattr(numba, "cfunc", recording)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(first_call, range(3))) == [8.0] * 3
    assert names == [f"double_{jit.source_hash()}"]


def test_generated_code_is_for_the_processor_that_numba_is_told_of(monkeypatch):
    create, asked = binding.Target.create_target_machine, []

    def recording(target, cpu, features, **options):
        asked.append((cpu, features))
        return create(target, cpu, features, **options)

    monkeypatch.setattr(binding.Target, "create_target_machine", recording)
    monkeypatch.setattr(numba.config, "CPU_NAME", "generic")  # as NUMBA_CPU_NAME=generic sets them
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "")
    emit._machine.__wrapped__()
    assert asked == [("generic", "")]


def test_a_dense_model_generates_no_code_and_a_sparse_one_of_its_size_does():
    rng = np.random.default_rng(0)
    y = rng.normal(size=40)
    dense = Custom(rng.normal(size=16), rng.normal(size=(16, 16)) / 5, W=np.eye(16))
    model = DLM(dense, obs_sigma=1, start=NormalStart(0, 1))
    problem = model._join(y, None, None)
    assert problem.solver.objective.engine.special is None
    assert_allclose(problem.likelihood(np.zeros(0))[0].sum(), model.loglik(y))
    sparse = DLM(Trend(sigma=1) + Fourier(20, 7, sigma=1), obs_sigma=1)
    assert sparse._join(y, None, None).solver.objective.engine.special is not None


def run_with_a_cache_of(kernels, code, folder):
    """Run a program whose cache has only these kernels, which this process must have used."""
    places = [(kernel.__module__, kernel.__name__, str(jit._cache_folder(kernel))) for kernel in kernels]
    preamble = f"""if True:
        import importlib, pathlib, shutil
        import numpy as np, bayes_dlm as dlm
        from bayes_dlm.kalman import ahead
        from bayes_dlm.kalman.compiling import jit
        for module, name, source in {places}:
            kernel = getattr(importlib.import_module(module), name)
            for file in pathlib.Path(source).glob(jit._stem(kernel) + "-*.nb[ic]"):
                shutil.copy(file, jit._cache_folder(kernel))
        ahead.cores = lambda: 2
    """
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    return subprocess.run([sys.executable, "-c", preamble + code], env=env, capture_output=True, text=True, check=False)


def test_a_first_fit_compiles_on_another_core_and_says_what_it_waits_for(tmp_path):
    """The second process has one small kernel to compile, and the first has another."""
    ahead.work("forecasts")
    code = """
        from bayes_dlm.kalman.entries import records
        from bayes_dlm.kalman.smoothing import smoother
        process = ahead.start("forecasts")
        smoother._integrate_start(np.zeros((1, 8)), np.zeros((8, 1)), np.zeros((9, 8)), np.zeros(1), np.zeros(1))
        print(process.wait(), jit.awaits_compiling(records.fill_records), ahead.start("forecasts"))

        from numba.core import event
        problem = dlm.DLM(dlm.Level() + dlm.Seasonal(3))._join(np.arange(9.0), None, None)
        with event.install_recorder("numba:compile") as compiled:
            problem.solver._learning_each(np.ones((8, 3)), problem.y[None])
        print(len(compiled.buffer))
    """
    ran = run_with_a_cache_of([forward, workspace, settle], code, tmp_path)
    assert ran.stdout.splitlines() == ["0 False None", "0"], ran.stderr
    assert ran.stderr.splitlines() == ["Compiling the smoother. This happens once."]


def test_a_cached_kernel_has_what_it_calls_compiled_if_that_has_left_the_cache(tmp_path):
    ahead.work("forecasts")
    code = """
        from bayes_dlm.kalman.entries import records
        from bayes_dlm.kalman.recursions import start
        from bayes_dlm.kalman.recursions.system import VARIANCE
        print(jit.awaits_compiling(start.settle), jit.awaits_compiling(records.fill_records))
        problem = dlm.DLM(dlm.ARMA([0.5], sigma=1), obs_sigma=1)._join(np.ones(1), None, None)
        found = records.record_each(problem.packed, np.zeros((1, 0)), np.ones((1, 1)), [VARIANCE])
        print(found.steps[0, 0, 1].round(6))
        print(len(records.fill_records.compiled.stats.cache_hits))
    """
    ran = run_with_a_cache_of([forward, workspace, fill_records], code, tmp_path)
    assert ran.stdout.splitlines() == ["True False", "2.333333", "1"], ran.stderr


def test_the_second_process_compiles_for_the_types_that_a_fit_has(air_fit):
    air_fit.forecast(2), air_fit.states(draws=8)
    ahead.work(*ahead._JOBS)
    ahead._adjoint()
    for kernel in (backward, hand_over, by_differences, fill_each, fill_records, carry_forwards, carry_backwards):
        assert len(kernel.compiled.signatures) == 1, kernel


def test_the_second_process_compiles_for_the_types_that_the_independence_sampler_has(nile):
    DLM(Level()).fit(nile, sampler="independence", seed=1, progressbar=False).forecast(2).to_frame()
    ahead.work("proposals")
    for kernel in (factorise, fill_log_density, take_em_step, fill_mapped, fill_accepted, add_derivatives):
        assert len(kernel.compiled.signatures) == 1, kernel
