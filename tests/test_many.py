"""Many series, on this process, on local processes and on Dask."""

import os
import threading

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Prior
from bayes_dlm.inference.jobs import run_jobs

MODEL = DLM(Level())
OPTIONS = {"steps": 2, "seed": 3, "progressbar": False}


@pytest.fixture(scope="module")
def wide(nile):
    return pd.DataFrame({"a": nile, "b/c": nile[::-1].to_numpy(), "d": nile.where(nile.index > 1900) / 100})


@pytest.fixture(scope="module")
def expected(wide):
    return dlm.fit_many(MODEL, wide, workers=1, **OPTIONS)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(found, expected):
    for name in ("summary", "forecasts"):
        pd.testing.assert_frame_equal(
            *(getattr(fits, name).sort_values("series", kind="stable", ignore_index=True) for fits in (found, expected))
        )


def test_tidy_results(expected):
    assert list(expected) == ["a", "b/c", "d"] and list(expected.status["status"]) == ["fitted"] * 3
    assert list(expected.summary.columns[:3]) == ["series", "parameter", "mean"] and len(expected.summary) == 6
    assert list(expected.forecasts["time"]) == [1971, 1972] * 3
    assert list(expected.summary["mean"][4:]) == list(expected["d"].summary()["mean"])


def test_a_long_frame_on_processes_with_a_bad_series(wide, expected):
    long = wide.assign(flat=1.0).iloc[:, ::-1].reset_index().melt("time", var_name="river", value_name="flow")
    with pytest.warns(dlm.DLMWarning, match="1 of 4 series failed.*'flat'.*constant"):
        found = dlm.fit_many(MODEL, long, by="river", time="time", value="flow", workers=2, **OPTIONS)
    assert_same(found, expected)
    assert "flat" not in found and "constant" in repr(found)


def test_regressors_in_a_long_frame():
    long = pd.DataFrame(
        {"shop": np.repeat(["p", "q"], 12), "day": np.tile(np.arange(1, 13), 2), "x": np.sin(np.arange(24))}
    )
    long["y"] = long["x"] * np.repeat([2, -3], 12)
    model, past = DLM(Level(sigma=0) + dlm.Regression("x"), obs_sigma=0.01), long["day"] <= 10
    found = dlm.fit_many(model, long[past], by="shop", time="day", future=long[~past], workers=1, **OPTIONS)
    assert list(found.forecasts["mean"]) == pytest.approx(list(long["y"][~past]))


def test_an_interrupted_run_resumes(wide, expected, tmp_path, monkeypatch):
    save = dlm.Fit.save

    def interrupted(fit, path):
        if path.name.startswith("d-"):
            raise KeyboardInterrupt
        save(fit, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(dlm.Fit, "save", interrupted)
        dlm.fit_many(MODEL, wide, folder=tmp_path, workers=1, **OPTIONS)
    found = dlm.fit_many(MODEL, wide, folder=tmp_path, workers=1, **OPTIONS)
    assert list(found.status["status"]) == ["resumed", "resumed", "fitted"]
    assert_same(found, expected)
    assert found["b/c"].summary().equals(expected["b/c"].summary())
    changed = dlm.fit_many(MODEL, wide.assign(a=wide["a"] + 1), folder=tmp_path, workers=1, **OPTIONS)
    assert list(changed.status["status"]) == ["fitted", "resumed", "resumed"]


def test_a_process_that_dies_costs_only_its_own_job():
    outcomes = dict(run_jobs(lambda k: os._exit(1) if k == 1 else k, {k: (k,) for k in range(4)}, "", False, 2, None))
    assert [outcomes[k].value for k in range(4)] == [0, None, 2, 3] and "died" in outcomes[1].error


def test_dask_with_a_worker_that_dies(wide, expected, client):
    killed = threading.Event()

    def kill_a_busy_worker():
        while not killed.wait(0.05):
            for address in [address for address, tasks in client.processing().items() if tasks][:1]:
                client.run(lambda: threading.Timer(0.01, os._exit, [1]).start(), workers=[address], on_error="ignore")
                return killed.set()

    (killer := threading.Thread(target=kill_a_busy_worker)).start()
    try:
        found = dlm.fit_many(MODEL, wide, client=client, **OPTIONS)
        assert killed.is_set()
    finally:
        killed.set()
        killer.join()
    assert_same(found, expected)


def test_the_other_studies_run_on_dask(nile, nile_fit, client):
    narrow = Prior("HalfNormal", sigma=5)
    for study in (
        lambda **where: MODEL.backtest(nile, origins=2, seed=1, progressbar=False, **where),
        lambda **where: MODEL.calibrate(nile[:20], simulations=10, draws=100, seed=1, progressbar=False, **where),
        lambda **where: nile_fit.try_priors(level_sigma=narrow, method="refit", **where),
    ):
        pd.testing.assert_frame_equal(study(client=client).table, study(workers=1).table)


def test_bad_requests(wide):
    for options, message in [
        ({"by": "river"}, "river.*a, b/c, d"),
        ({"drows": 5}, "drows.*draws"),
        ({"workers": 0}, "workers"),
    ]:
        with pytest.raises(ValueError, match=message):
            dlm.fit_many(MODEL, wide, **options)
