"""Saved fits and filters."""

import json
import os
import subprocess
import sys
import warnings
from hashlib import sha256
from pathlib import Path

import arviz
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Fit, Level, Prior, Seasonal, Trend
from tests.cases import random_case

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def saved(nile_fit, tmp_path):
    nile_fit.save(tmp_path / "nile.nc")
    return tmp_path / "nile.nc"


def test_a_fit_comes_back_whole_and_arviz_opens_it(saved, nile_fit):
    loaded = Fit.load(saved)
    assert loaded.model == nile_fit.model and repr(loaded) == repr(nile_fit)
    xr.testing.assert_equal(loaded.idata.sample_stats["diverging"], nile_fit.idata.sample_stats["diverging"])
    xr.testing.assert_identical(loaded.forecast(3, draws=40).draws, nile_fit.forecast(3, draws=40).draws)
    assert_allclose(arviz.from_netcdf(saved).posterior["obs_sigma"], nile_fit.idata.posterior["obs_sigma"])
    loaded.save(saved)
    assert Fit.load(saved).summary().equals(nile_fit.summary())


@pytest.mark.parametrize("written_by", ["pymc5", "pymc6"])
def test_format_1_opens(written_by):
    """These files must open in every later version. Never write them again."""
    fit = Fit.load(DATA / f"format1_{written_by}.nc")
    expected = json.loads((DATA / f"format1_{written_by}.json").read_text())
    assert fit.model.states == expected["states"] and fit.model.free_parameters == expected["free_parameters"]
    assert_allclose(fit.summary()["mean"], expected["means"])
    forecast = fit.forecast(2, {"law": [1, 1]})
    assert_allclose([forecast.mean, forecast.var], expected["forecast"], rtol=1e-7)
    assert list(forecast.mean.indexes["time"]) == list(pd.to_datetime(["1985-01-01", "1985-02-01"]))


def test_a_format_1_filter_opens_and_goes_on():
    model = DLM(
        Level(discount=0.9),
        obs_variance=dlm.Conjugate(1, 1e4, 0.98),
        interventions=[dlm.Intervention(1899, shift=-200)],
    )
    nile = dlm.datasets.load("nile")
    assert dlm.Filtered.load(DATA / "format1_filtered.nc").update(nile.loc[1951:]).loglik == pytest.approx(
        model.loglik(nile)
    )


@pytest.mark.parametrize("seed", range(25))
def test_every_component_is_saved(seed, tmp_path):
    model, y, X, *_ = random_case(seed)
    model.filter(y, X).save(tmp_path / "filter.nc")
    loaded = dlm.Filtered.load(tmp_path / "filter.nc")
    assert loaded.model == model and loaded.loglik == model.loglik(y, X)


def test_priors_and_count_models_are_saved():
    from bayes_dlm.storage import codec

    cut = Prior("Truncated", dist=Prior("Normal", mu=0, sigma=1), lower=0, upper=np.inf)
    parts = (
        Trend(2, None, sigma=(cut, dlm.Ratio(0.1, "trend_level")))
        + dlm.ARMA(1, 1)
        + dlm.Cycle(cut)
        + dlm.Regression(["a", "b"], sigma="auto")
    )
    for model in (
        DLM(parts, start=dlm.ConsistentStart(5), discounting="joint"),
        dlm.DGLM(Level(), "binomial", trials=[3, 4], start=dlm.NormalStart(0, 4)),
    ):
        arrays = []
        assert codec.decode(json.loads(json.dumps(codec.encode(model, arrays))), arrays, None) == model


def test_a_large_fit_is_small_on_disk_and_repeats_in_a_new_process(tmp_path):
    model = DLM(Trend(sigma=(0.1, 0.001)) + Seasonal(29, sigma=0.01), obs_sigma=1)
    y = model.simulate(pd.date_range("2000-01-01", periods=5000, tz="Asia/Tokyo"), seed=0).y
    with pytest.warns(dlm.DLMWarning):  # so few draws
        fit = model.replace(obs_sigma=None).fit(y, draws=10, tune=20, chains=1, seed=1, progressbar=False)
    fit.save(tmp_path / "large.nc")
    code = "import sys, bayes_dlm as dlm; fit = dlm.Fit.load(sys.argv[1]); "
    code += "print(fit.forecast(3, seed=2).draws.to_pandas().to_csv(), end='')"
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "large.nc"], capture_output=True, text=True, check=True
    )
    assert printed.stdout == fit.forecast(3, seed=2).draws.to_pandas().to_csv()
    assert (tmp_path / "large.nc").stat().st_size < 1e6


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_whole(saved, nile_fit, monkeypatch, failure):
    def fail(_):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        nile_fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_bad_files_get_clear_errors(saved, nile_fit, tmp_path):
    whole, bad = saved.read_bytes(), tmp_path / "bad.nc"
    place = whole.index(nile_fit.idata.posterior["obs_sigma"].to_numpy()[0, :2].tobytes())
    for contents in (
        b"",
        b"time,y\n1,2\n",
        whole[: len(whole) // 2],
        whole[:-100],
        whole[:place] + b"flipped!" + whole[place + 8 :],
    ):
        bad.write_bytes(contents)
        with pytest.raises(ValueError, match="truncated, damaged or not a netCDF"):
            Fit.load(bad)
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not saved by bayes_dlm"):
        Fit.load(tmp_path / "foreign.nc")
    with pytest.raises(ValueError, match=r"Open it with Fit\.load"):
        dlm.Filtered.load(saved)
    with pytest.raises(FileNotFoundError, match="no folder"):
        nile_fit.save(tmp_path / "missing" / "fit.nc")
    with h5py.File(saved, "r+") as file:
        file.attrs["bayes_dlm_format"] = 8
    with pytest.raises(ValueError, match="format 8, from a newer.*up to format 7"):
        Fit.load(saved)


def test_a_file_cannot_name_code(saved):
    with h5py.File(saved, "r+") as file:
        attributes = file["bayes_dlm"].attrs
        attributes["description"] = text = attributes["description"].replace('"Level"', '"builtins.print"')
        attributes["digest"] = sha256(text.encode()).hexdigest()
    with pytest.raises(ValueError, match=r"damaged.*builtins\.print"):
        Fit.load(saved)


def test_awkward_names_stay_text(nile, tmp_path):
    import matplotlib.pyplot as plt

    names = ["price in $/kg $", "<b>流量</b>", "draw"]
    X = pd.DataFrame(np.sin(np.outer(np.arange(100), [1, 2, 3])), nile.index, names)
    model = DLM(Level(name="a/b: $x^$ <i>") + dlm.Regression(names, name="_ü"))
    model.fit(nile.rename("$\\flow$"), X, seed=1, progressbar=False).save(tmp_path / "größe $1.nc")
    fit = Fit.load(tmp_path / "größe $1.nc")
    assert list(fit.summary().index) == ["obs_sigma", "a/b: $x^$ <i>_sigma", *names]
    assert fit.model == model and len(model.to_pymc(nile, X).free_RVs) == 2
    assert "&lt;b&gt;流量" in fit._repr_html_() and "<i>" not in fit._repr_html_()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        for figure in (
            fit.plot(draws=8).figure,
            fit.plot_components(draws=8),
            fit.plot_priors(),
            fit.diagnostics(draws=4).plot_auxiliary(),
        ):
            figure.canvas.draw()  # raises if a name is read as mathematics
    plt.close("all")
