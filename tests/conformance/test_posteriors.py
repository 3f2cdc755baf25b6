"""The properties of each kind of model with one parameter sampled."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import bayes_dlm as dlm
from tests.conformance.kinds import FILTERED, HORIZON, KINDS, SEVERAL
from tests.conformance.methods import OF_A_FIT, OF_A_MODEL, calls, refusals_of, table
from tests.conformance.test_fixed_models import assert_forecast_agrees_with_its_draws
from tests.inference.test_fit import assert_posterior


@pytest.mark.parametrize(("kind", "sampler"), [(kind, name) for kind in KINDS for name in kind.samplers], ids=str)
def test_the_posterior_equals_quadrature(kind, sampler):
    """With a free G the package departs from the flat prior as its components become collinear, which these are not."""
    params, y = kind.prior.params, kind.y
    edges = np.linspace(params.get("lower", 0), params.get("upper", 1.5), 121)
    grid = (edges[1:] + edges[:-1]) / 2
    density = np.array([kind.loglik(y, value) for value in grid]) - (grid / params.get("sigma", np.inf)) ** 2 / 2
    weights = np.exp(density - density.max())
    mean = np.average(grid, weights=weights)
    expected = {kind.free: (mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)}
    assert_posterior(kind.fit(sampler).summary(), expected)


@pytest.mark.parametrize("kind", KINDS, ids=repr)
def test_intervals_variances_and_draws_agree(kind):
    assert_forecast_agrees_with_its_draws(kind.fit().forecast(HORIZON, kind.X, draws=1000), 1000)


@pytest.mark.parametrize("kind", KINDS, ids=repr)
def test_the_components_of_a_forecast_add_up_to_it(kind):
    forecast = kind.fit().forecast(9, kind.X, draws=40)
    total = forecast.components.sum("component", skipna=False)
    if kind.rate is None and kind.model.transform is None:
        xr.testing.assert_allclose(total, forecast.mean)
    else:  # a level alone, so its forecast on that scale is its last mean
        last = kind.fit().states(draws=400)[:, :, -1, 0]
        assert np.abs(total - last.mean()).max() < 4.5 * last.std() / np.sqrt(40)


@pytest.mark.parametrize("kind", KINDS, ids=repr)
def test_a_loaded_fit_equals_the_saved_one(kind, tmp_path):
    kind.fit().save(tmp_path / "fit.nc")
    fit, loaded = kind.fit(), dlm.Fit.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.model.start == fit.model.start and repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.states(draws=8), fit.states(draws=8))
    xr.testing.assert_identical(loaded.forecast(3, kind.X, draws=8).draws, fit.forecast(3, kind.X, draws=8).draws)


@pytest.mark.parametrize(
    ("kind", "sampler"),
    [
        *((kind, kind.samplers[0]) for kind in KINDS),
        *((kind, "independence") for kind in (KINDS[0], FILTERED[-2], SEVERAL)),
    ],
    ids=str,
)
def test_every_method_works_or_names_the_way_round(kind, sampler):
    refusals = refusals_of(kind)
    for owner, methods in calls(kind, sampler).items():
        public = {name for name in dir(owner) if not name.startswith("_") and callable(getattr(type(owner), name, 0))}
        assert public - set(methods) <= {"save", "load", "from_pymc"}
        for name, call in methods.items():
            if name in refusals:
                with pytest.raises(ValueError, match=refusals[name]):
                    call()
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "For a discount model, leave-one-out|Pareto k", dlm.DLMWarning)
                found = call()
            assert found is not None, name
            if name not in ("filter", "table") and (isinstance(found, float) or hasattr(found, "to_numpy")):
                assert np.isfinite(np.asarray(found, float)).all(), name
            plt.close("all")


def test_the_manual_has_the_table_of_methods():
    assert table() in (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    for owner, listed in zip(calls(KINDS[0], "independence").values(), (OF_A_MODEL, OF_A_FIT), strict=False):
        assert set(owner) - set(listed.split()) <= {"replace", "structure", "mean_correction"}
