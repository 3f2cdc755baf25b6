"""Problems that are too large, and machines that are too strict."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Seasonal, Trend

MODEL = DLM(Trend(sigma=1) + Seasonal(12, sigma=1), obs_sigma=1)


def test_stated_limits(nile, nile_model):
    for attempt, message in [
        (lambda: nile_model.filter(np.broadcast_to(0.0, 10**9)), "MAX_LENGTH"),
        (lambda: nile_model.simulate(10**10), "MAX_LENGTH"),
        (lambda: nile_model.filter(dlm.datasets.load("nile").rename({1970: 10**12})), "MAX_LENGTH"),
        (lambda: DLM(dlm.Fourier(10**4, 2000)), "MAX_STATES"),
        (lambda: nile_model.filter(nile).forecast(10**9), "MAX_HORIZON"),
        (lambda: nile_model.sample_states(nile, draws=10**9), "fewer draws"),
        (lambda: nile_model.fit(nile, draws=10**10), "fewer draws"),
        (lambda: MODEL.fit(np.sin(np.arange(10**5))).states(), "summarize_states"),
    ]:
        with pytest.raises(dlm.limits.TooLargeError, match=f"(?s)(?=.* [GM]B of memory)(?=.*{message})"):
            attempt()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_memory_cap_it_refuses_and_the_way_round_works():
    code = """if True:
        import resource, numpy as np, bayes_dlm as dlm
        model = dlm.DLM(dlm.Trend(sigma=1) + dlm.Seasonal(12, sigma=1), obs_sigma=1)
        y = np.sin(np.arange(200_000) ** 2.0)
        model.smooth(y[:50]), model.sample_states(y[:50], draws=1, method="mean_correction")
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, -1))
        try:
            model.smooth(y)
        except dlm.limits.TooLargeError as error:
            print(error)
        print(model.sample_states(y, draws=1, method="mean_correction").shape)
    """
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "3.1 GB" in printed and "mean_correction" in printed and "(1, 200000, 13)" in printed


def test_on_windows_the_limit_is_the_memory_of_the_machine(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**26))
    with pytest.raises(dlm.limits.TooLargeError, match="the limit is 64 MB"):
        dlm.limits.check_memory("This", 2**24, "")


@pytest.mark.parametrize("caps", [("67108864", None), (None, "67108864"), ("max", "67108864")])
def test_the_limit_of_a_container_holds_though_the_other_probes_fail(monkeypatch, tmp_path, caps):
    def refuse():
        raise psutil.AccessDenied

    files = [tmp_path / "version2", tmp_path / "version1"]
    for file, cap in zip(files, caps, strict=True):
        if cap:
            file.write_text(f"{cap}\n")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil, "virtual_memory", refuse)
    monkeypatch.setattr(dlm.limits, "_CONTAINER_CAPS", files)
    with pytest.raises(dlm.limits.TooLargeError, match="the limit is 64 MB"):
        dlm.limits.check_memory("This", 2**24, "")


@pytest.mark.parametrize(
    "parts", [dlm.Trend(), dlm.Trend() + dlm.ARMA(1), dlm.Trend(discount="auto")], ids=["variances", "G", "discount"]
)
def test_a_gradient_keeps_no_covariances(parts):
    y = np.sin(np.arange(5000) ** 2.0)
    y[2500] = np.nan  # so that the general filter takes it
    problem = DLM(parts + dlm.Seasonal(40))._join(y, None, None)
    x = problem.unknowns(problem.typical_values())
    problem.likelihood(x)
    tracemalloc.start()
    problem.likelihood(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 8 * 5000 * 41 < peak < 8 * 5000 * 41 * 41 / 8


def run_without_a_home(code, folder, keeping=()):
    """Return what a program prints. Plain files stand where the folders should be, which stops even a superuser."""
    (folder / "home").touch()
    dropped = tuple({"XDG", "NUMBA", "PYTENSOR", "MPL"} - set(keeping))
    env = {key: value for key, value in os.environ.items() if not key.startswith(dropped)}
    ran = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=env | {"HOME": str(folder / "home")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.split()


def test_nowhere_to_write_costs_only_the_cache(tmp_path):
    """A small one of each kind stands for the kernels: one that calls another, and one that C can call."""
    shutil.copytree(Path(dlm.__file__).parent, tmp_path / "bayes_dlm", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list((tmp_path / "bayes_dlm").rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    code = """if True:
        import numba, numpy as np, bayes_dlm as dlm
        from bayes_dlm.kalman import ahead
        from bayes_dlm.kalman.compiling import jit
        from bayes_dlm.kalman.recursions.linalg import roots

        def root(x):
            return roots(np.full((1, 1, 1), x))[0, 0, 0]

        ahead.cores = lambda: 2
        exported = jit.export(root, numba.float64(numba.float64))[0]
        print(dlm.__file__, jit._cache_folder(roots), ahead.start("gradient"), exported(4.0), jit.kernel(root)(9.0))
    """
    package = str(tmp_path / "bayes_dlm" / "__init__.py")
    assert run_without_a_home(code, tmp_path) == [package, "None", "None", "2.0", "3.0"]


def test_a_fit_needs_no_home_and_a_fresh_graph_draws_just_as_a_cached_one_does(tmp_path, nile_fit):
    code = """if True:
        import bayes_dlm as dlm
        fit = dlm.DLM(dlm.Level()).fit(dlm.datasets.load("nile"), seed=1, progressbar=False)
        print(float(fit.idata.posterior["obs_sigma"].mean()))
    """
    mean = str(float(nile_fit.idata.posterior["obs_sigma"].mean()))
    assert run_without_a_home(code, tmp_path, keeping=["NUMBA"]) == [mean]


def test_the_limits_are_well_above_real_use():
    y = np.random.default_rng(0).normal(size=10**6).cumsum()
    assert np.isfinite(DLM(Level(sigma=1), obs_sigma=1).filter(y).forecast(10**5).var).all()
