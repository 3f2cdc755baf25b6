"""Many series, on this process, on local processes and on Dask."""

import os
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from distributed.protocol import pickle

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Prior
from bayes_dlm._support.jobs import run_all, run_jobs
from bayes_dlm._support.messages import warn

MODEL = DLM(Level())
OPTIONS = {"steps": 2, "seed": 3, "progressbar": False}


@pytest.fixture(scope="module")
def wide(nile):
    return pd.DataFrame({"a": nile, "b/c": nile[::-1].to_numpy(), "d": nile.where(nile.index > 1900) / 100})


@pytest.fixture(scope="module")
def expected(wide):
    return dlm.fit_many(MODEL, wide, workers=1, **OPTIONS)


def local_cluster(**size):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    return LocalCluster(scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options, **size)


@pytest.fixture(scope="module")
def client():
    with local_cluster(n_workers=2, threads_per_worker=1) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def threaded_client():
    with (
        local_cluster(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp") as cluster,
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


def test_pymc_samples_on_processes_when_asked_for_several_cores(wide):
    options = OPTIONS | {"sampler": "pymc", "draws": 5, "tune": 10, "chains": 2}
    with pytest.warns(dlm.DLMWarning, match="2 of 2 series gave warnings"):  # so few draws
        found = dlm.fit_many(MODEL, wide[["a", "d"]], cores=2, workers=2, **options)
    assert list(found.status["status"]) == ["fitted"] * 2


def test_limits_reach_the_workers_and_do_not_stay_there(nile_model, wide, client, monkeypatch):
    for where in ({"workers": 2}, {"client": client}):
        with monkeypatch.context() as patch, pytest.warns(dlm.DLMWarning, match="3 of 3 series failed.*MAX_HORIZON"):
            patch.setattr(dlm.limits, "MAX_HORIZON", 1)
            dlm.fit_many(nile_model, wide, draws=2, **OPTIONS, **where)
        assert len(dlm.fit_many(nile_model, wide, draws=2, **OPTIONS, **where)) == 3


def test_a_folder_from_the_first_release_still_resumes(tmp_path):
    """The name is the one that 0.1.0 gave this file."""
    frame = pd.DataFrame({"a": np.arange(24.0) % 5}, pd.date_range("2022-01-03", periods=24, freq="C", unit="s"))
    dlm.fit_many(DLM(Level(sigma=1), obs_sigma=1), frame, folder=tmp_path, draws=2, workers=1)
    assert [path.name for path in tmp_path.iterdir()] == ["a-f3eedccbadfb.nc"]


def test_a_folder_tells_calendars_apart(nile_model, tmp_path):
    for holidays, expected in ([], "2024-01-01"), (["2024-01-01"], "2024-01-02"):
        dates = pd.date_range("2023-08-01", periods=5, freq=pd.offsets.CustomBusinessMonthBegin(holidays=holidays))
        frame = pd.DataFrame({"a": np.arange(5.0)}, dates)
        found = dlm.fit_many(nile_model, frame, steps=1, folder=tmp_path, draws=2, workers=1)
        assert list(found.forecasts["time"]) == [pd.Timestamp(expected)]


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


def test_a_few_jobs_that_share_their_data_go_to_every_dask_worker(client):
    client.wait_for_workers(2)
    shared = np.zeros(10**5)
    found = run_all(lambda *_: os.getpid(), {k: (k, shared) for k in range(2)}, "", False, None, client)
    assert found[0] != found[1]


def test_the_other_studies_run_on_dask(nile, nile_fit, client):
    narrow = Prior("HalfNormal", sigma=5)
    for study in (
        lambda **where: MODEL.backtest(nile, origins=2, seed=1, progressbar=False, **where),
        lambda **where: MODEL.calibrate(nile[:20], simulations=10, draws=100, seed=1, progressbar=False, **where),
        lambda **where: nile_fit.try_priors(level_sigma=narrow, method="refit", **where),
    ):
        pd.testing.assert_frame_equal(study(client=client).table, study(workers=1).table)


# Two jobs overlap thus: the first begins, the second begins, the first warns and ends, the second warns and ends.
PLACES = iter(range(2))
BEGUN = [threading.Event(), threading.Event()]
FIRST_HAS_ENDED = threading.Event()


def overlapping(_):
    place = next(PLACES)
    BEGUN[place].set()
    assert (FIRST_HAS_ENDED if place else BEGUN[1]).wait(60)
    warn(f"Trouble in place {place}.")
    return f"Trouble in place {place}."


def test_warnings_stay_with_their_job_on_threads_and_the_users_own_still_show(threaded_client):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        outcomes = []
        for _, outcome in run_jobs(overlapping, {"a": (0,), "b": (1,)}, "", False, None, threaded_client):
            outcomes.append(outcome)
            FIRST_HAS_ENDED.set()
        warnings.warn("The user's own.", stacklevel=1)
    assert [outcome.warnings for outcome in outcomes] == [outcome.value for outcome in outcomes]
    assert [str(found.message) for found in shown if issubclass(found.category, UserWarning)] == ["The user's own."]


def test_the_warnings_of_a_study_are_not_lost():
    with pytest.warns(dlm.DLMWarning, match="Studying gave warnings for a, b. For the first: Look."):
        run_all(warn, {"a": ("Look.",), "b": ("Listen.",)}, "Studying", False, 1, None)


def test_a_shared_x_goes_to_dask_once(threaded_client):
    class Weigh(SchedulerPlugin):
        def update_graph(self, scheduler, *, tasks, **_):
            scheduler.weights |= {key: len(pickle.dumps(scheduler.tasks[key].run_spec)) for key in tasks}

    scheduler = threaded_client.cluster.scheduler
    scheduler.weights = {}
    scheduler.add_plugin(Weigh())
    rng = np.random.default_rng(0)
    X, frame = pd.DataFrame(rng.normal(size=(20, 1000))), pd.DataFrame(rng.normal(size=(20, 8)))
    model = DLM(dlm.Regression("0"), obs_sigma=1)
    assert len(dlm.fit_many(model, frame, X, draws=2, client=threaded_client, progressbar=False)) == 8
    assert X.to_numpy().nbytes < sum(scheduler.weights.values()) < 2 * X.to_numpy().nbytes


def test_bad_requests(wide):
    for options, message in [
        ({"by": "river"}, "river.*a, b/c, d"),
        ({"drows": 5}, "drows.*draws"),
        ({"workers": 0}, "workers"),
    ]:
        with pytest.raises(ValueError, match=message):
            dlm.fit_many(MODEL, wide, **options)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_column_of_dates_labels_the_rows_of_a_wide_or_long_frame(as_text):
    months = pd.date_range("2020-01-01", periods=13, freq="MS", name="date")
    dated = pd.DataFrame({"a": np.arange(12.0), "b": np.sin(np.arange(12.0))}, months[:12])
    model, how = dlm.DLM(dlm.Level(sigma=1), obs_sigma=1), {"steps": 1, "workers": 1, "progressbar": False}
    expected = dlm.fit_many(model, dated, **how).forecasts
    wide = dated.reset_index().astype({"date": str} if as_text else {})
    long = wide[::-1].melt("date", var_name="shop", value_name="y")
    pd.testing.assert_frame_equal(dlm.fit_many(model, wide, **how).forecasts, expected)
    with pytest.warns(dlm.DLMWarning, match="sorted"):
        pd.testing.assert_frame_equal(dlm.fit_many(model, long, by="shop", **how).forecasts, expected)
    uneven = wide.assign(date=months[0] + pd.to_timedelta(np.arange(12) ** 2, "D"))
    with pytest.warns(dlm.DLMWarning, match="'date' does not hold clear and regular times"):
        assert dlm.fit_many(model, uneven, **how).forecasts["mean"].equals(expected["mean"])


def test_saving_works_on_a_cluster_and_beside_one(nile, client, tmp_path):
    model = dlm.DLM(dlm.Level(sigma=38), obs_sigma=123)
    dlm.fit_many(model, nile.to_frame("flow"), folder=tmp_path, client=client, progressbar=False)
    assert len(list(tmp_path.glob("flow-*.nc"))) == 1
    model.filter(nile).save(tmp_path / "filter.nc")
    assert dlm.Filtered.load(tmp_path / "filter.nc").loglik == pytest.approx(model.loglik(nile))
