"""A compile cache that is damaged or cannot be written, and a numba without its private parts."""

import errno
import json
import os
import shutil
import subprocess
import sys
from functools import cache

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_dlm import DLM, Level
from bayes_dlm._support import caches
from bayes_dlm.kalman.compiling import jit
from bayes_dlm.kalman.recursions.linalg import roots

# numba itself needs its private parts, so they are taken away only from this package.
WITHOUT_PRIVATE_PARTS = """if True:
    import builtins, numba
    load, njit = builtins.__import__, numba.njit

    def importing(name, globals=None, locals=None, fromlist=(), level=0):
        is_ours = (globals or {}).get("__name__", "").startswith("bayes_dlm") and fromlist != []  # [] is from C
        if is_ours and name.startswith("numba.core"):
            raise ImportError(name)
        return load(name, globals, locals, fromlist, level)

    def documented(*given, **options):
        if set(options) - {"cache", "error_model", "fastmath", "nogil"}:
            raise KeyError(options)
        return njit(*given, **options)

    builtins.__import__, numba.njit = importing, documented
    import bayes_dlm.kalman.compiling.jit
    numba.njit = njit
"""
NEWER = "import numba; numba.__version__ = '99.0.0'\n"
SMALL_KERNELS = """
import numba
from bayes_dlm.kalman.compiling import jit

@jit.apart
def inner(x):
    return x + 1

@jit.kernel
def outer(x):
    return 2 * inner(x)

def entry(x):
    return 3 * inner(x)

def results():
    return outer(1.0), jit.export(entry, numba.float64(numba.float64))[0](1.0)
"""
# Importing the module again stands for a new process: its kernels are new, and know only the disk.
TROUBLES = """
import importlib, json, resource, signal, small
from bayes_dlm.kalman.compiling import jit

def files(pattern="*.nb[ic]"):
    return sorted(folder.glob(pattern))

def run(trouble):
    importlib.reload(small)
    found[trouble] = [*small.results(), len(small.outer.compiled.stats.cache_hits)]

found, folder = {}, jit._cache_folder(small.outer)
run("new")
for pattern, share in [("*.nbi", 0), ("*.nbi", 0.5), ("*.nbc", 0), ("*.nbc", 0.5)]:
    assert len(files(pattern)) == 3
    for file in files(pattern):
        file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    run(f"{pattern} {share}")
run("mended")

indexes = files("*.nbi")
for file in files():
    file.unlink()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
run("no room")
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
assert not files()
for file in indexes:
    file.mkdir()  # can be neither read nor deleted, even by a superuser
run("unreadable")
print(json.dumps([jit._ROUTE.__name__, found]))
"""
NUMBERS = """
import numpy as np, bayes_dlm as dlm
y = np.sin(np.arange(30.0)) + np.arange(30.0) / 7
y[11] = np.nan
filtered = dlm.DLM(dlm.Trend(sigma=0.1) + dlm.Seasonal(4, sigma=0.2), obs_sigma=0.5).filter(y)
numbers = [float(filtered.loglik), *np.ravel(filtered.last_mean), *np.ravel(filtered.last_cov)]
"""


def run(code, **settings):
    ran = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True, check=False
    )
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout), ran.stderr


def test_without_the_private_parts_of_numba_the_filter_gives_the_same_numbers():
    exec(NUMBERS, here := {})
    report = "import json; print(json.dumps([dlm.kalman.compiling.jit._ROUTE.__name__, numbers]))"
    (route, numbers), _ = run(WITHOUT_PRIVATE_PARTS + NUMBERS + report)
    assert route == "bayes_dlm.kalman.compiling.public_route"
    assert_allclose(numbers, here["numbers"], rtol=1e-10, atol=1e-13)


def test_a_tested_numba_takes_the_quick_route():
    is_tested = numba.version_info.short <= jit._NEWEST_TESTED
    assert jit._ROUTE.__name__.endswith("private_route") == is_tested


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("preamble", ["", NEWER], ids=["installed numba", "newer numba"])
def test_a_cache_that_is_damaged_or_cannot_be_written_is_a_miss(preamble, tmp_path):
    (tmp_path / "small.py").write_text(SMALL_KERNELS)
    where = f"import sys; sys.path.append({str(tmp_path)!r})\n"
    (route, found), said = run(preamble + where + TROUBLES, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert route == ("bayes_dlm.kalman.compiling.public_route" if preamble else jit._ROUTE.__name__)
    assert len(found) == 8
    assert found == {trouble: [4.0, 6.0, int(trouble == "mended")] for trouble in found}
    assert said.count("cannot be kept in") == 1


def test_only_the_functions_with_a_damaged_file_leave_a_cache(tmp_path):
    roots(np.ones((1, 1, 1)))
    index = next(jit._cache_folder(roots).glob(f"{jit._stem(roots)}-*.nbi"))
    data = next(index.parent.glob(f"{index.stem}.*.nbc"))
    for name in ("sound", "empty", "version", "half"):
        shutil.copy(index, tmp_path / f"{name}.py311.nbi")
        shutil.copy(data, tmp_path / f"{name}.py311.1.nbc")
    os.truncate(tmp_path / "empty.py311.nbi", 0)
    os.truncate(tmp_path / "version.py311.nbi", index.read_bytes().index(b"\x94.") + 2)
    os.truncate(tmp_path / "half.py311.1.nbc", data.stat().st_size // 2)
    caches.discard_damaged(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["sound.py311.1.nbc", "sound.py311.nbi"]


@pytest.fixture
def pytensors_cache(tmp_path, monkeypatch):
    from pytensor.link.numba import cache as theirs

    assert caches._pytensors_folder() == theirs.NUMBA_CACHE_PATH
    monkeypatch.setattr(theirs, "NUMBA_CACHE_PATH", tmp_path)
    monkeypatch.setattr(caches, "_pytensors_folder", lambda: tmp_path)
    monkeypatch.setattr(caches, "_discard_from_pytensor_once", cache(caches._discard_from_pytensor))
    return tmp_path


def halve(folder):
    files = list(folder.glob("*.nb[ic]"))
    assert files
    for file in files:
        os.truncate(file, file.stat().st_size // 2)


def test_the_density_for_nutpie_outlives_a_damaged_cache_and_a_full_one(pytensors_cache, monkeypatch):
    import pymc as pm
    import pytensor

    from bayes_dlm.inference.native import Density

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def compiled():
        density = Density(model, [pytensor.shared(array) for array in arrays])
        assert_allclose(density.graph(np.array([3.0]), *arrays)[0], -4.5 - np.log(2 * np.pi) / 2)
        return density.compiled

    arrays = [np.zeros(1), np.zeros(1), np.zeros(1), np.zeros(1, np.int64)]
    with pm.Model() as model:
        pm.Normal("x")
    compiled()
    halve(pytensors_cache)
    assert [compiled().cache_hits, compiled().cache_hits] == [0, 1]
    caches.remove(pytensors_cache.iterdir())
    monkeypatch.setattr(os, "replace", full)
    assert compiled().cache_hits == 0


def test_a_graph_that_the_user_compiles_outlives_a_damaged_cache(pytensors_cache):
    import pytensor

    from bayes_dlm.inference.op import Likelihood

    def loglik():
        caches._discard_from_pytensor_once.cache_clear()  # as in a new process
        given = [pytensor.shared(array) for array in (problem.y, np.zeros(0), *objective.arrays)]
        return pytensor.function([], Likelihood(objective.engine)(*given)[0], mode="NUMBA")().sum()

    model, y = DLM(Level(sigma=1), obs_sigma=1), np.arange(5.0)
    problem = model._join(y, None, None)
    objective = problem.solver.objective
    loglik()
    halve(pytensors_cache)
    assert loglik() == pytest.approx(model.loglik(y))
