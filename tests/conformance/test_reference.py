"""Values computed by KFAS, R's dlm, PyBATS and dense generalised least squares; each case names its source."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm.inference.summaries import summarise_parameters
from tests.inference.test_fit import assert_healthy, assert_posterior

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
POSTERIORS = json.loads((Path(__file__).parents[1] / "data" / "reference_posteriors.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_reference(name):
    case = CASES[name]
    data = dlm.datasets.load(case["data"]).iloc[: case.get("first_rows")]
    y, X = (data["y"], data) if data.ndim == 2 else (data, None)
    y = np.log(y) if case.get("transform") == "log" else y.copy()
    y.iloc[case.get("missing_rows", [])] = np.nan
    model, rows = eval(case["model"], vars(dlm)), case["rows"]
    filtered, smoothed = model.filter(y, X), model.smooth(y, X)
    found = {
        "loglik": lambda: model.loglik(y, X),
        "scored_observations": lambda: filtered.residuals.count(),
        "loglik_minus_other": lambda: model.loglik(y, X) - eval(case["other_model"], vars(dlm)).loglik(y, X),
        "smoothed_signal": lambda: smoothed.signal[rows],
        "smoothed_signal_var": lambda: smoothed.signal_var[rows],
        "forecast_mean": lambda: filtered.forecast(6).mean,
        "forecast_var": lambda: filtered.forecast(6).var,
        "one_step_mean": lambda: filtered.forecast_mean[rows],
        "last_obs_variance": lambda: filtered.obs_variance[-1],
    }
    for key in case.keys() - {
        "data",
        "first_rows",
        "transform",
        "missing_rows",
        "model",
        "other_model",
        "source",
        "rows",
    }:
        size = np.abs(case[key]).max()
        assert_allclose(
            found[key](),
            case[key],
            rtol=0,
            atol=1e-8 * (size if size > 1e-12 else case["forecast_var"][0]),
            err_msg=key,
        )


@pytest.mark.parametrize("name", POSTERIORS)
def test_reference_posterior(name):
    case = POSTERIORS[name]
    data = dlm.datasets.load(case["data"])
    y, X = (data["y"], data) if data.ndim == 2 else (data, None)
    model = eval(case["model"], vars(dlm))
    fit = model.fit(y, X, seed=1, progressbar=False)
    assert_healthy(fit)
    assert_posterior(fit.summary(), case["posterior"])
    if "last_level" in case:
        last = summarise_parameters({"last": fit.states()[:, :, -1, 0].to_numpy()}, 0.9)
        assert_posterior(last, {"last": case["last_level"]})
    else:  # four Monte Carlo errors, of the source's 37,000 draws and of our 16,000
        smoothed, reach = model.smooth(y, X), 4 * np.sqrt(1 / 37_000 + 1 / 16_000)
        assert_allclose(smoothed.signal[case["rows"]], case["smoothed_signal"], atol=reach * 0.145)
        assert_allclose(smoothed.signal_var[case["rows"]], case["smoothed_signal_var"], rtol=reach * np.sqrt(2))


def test_slow_harmonics_leave_exactly_the_first_forecasts_improper():
    model = eval(CASES["gasoline_slow_harmonics"]["model"], vars(dlm))
    residuals = model.filter(dlm.datasets.load("gasoline")[:400]).residuals
    assert list(np.flatnonzero(residuals.isnull())) == list(range(18))
