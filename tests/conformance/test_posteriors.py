"""The properties of each kind of model with one parameter sampled."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_dlm as dlm
from tests.conformance.kinds import FILTERED, HORIZON, KINDS, N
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


def calls(kind, sampler):
    """Return a call of each public method that takes arguments, or that needs the parameters free or fixed."""
    y, X, fixed, fit = kind.y, kind.X, kind.model, kind.fit(sampler)
    free, few = fit.model, dlm.Fit(fit._posterior.thinned(200))
    filtered, quiet = kind.has_filter and fixed.filter(y, X), {"seed": 0, "tune": 20, "progressbar": False}
    index, index_X = kind.index, None if X is None else X.iloc[:N]

    def observe():
        with pm.Model():
            return free.observe("series", y, X)

    found = {
        fixed: {
            "backtest": lambda: fixed.backtest(y, X, origins=index[[65, 70]], horizon=2, draws=20, **quiet).table,
            "calibrate": lambda: (
                fixed.calibrate(
                    y if isinstance(index, pd.DatetimeIndex) else N, index_X, simulations=10, draws=99, **quiet
                ).table
            ),
            "filter": lambda: fixed.filter(y, X).table(),
            "fit": fit.summary,
            "impact": lambda: fixed.impact(y, X, at=index[70], draws=20, **quiet).pointwise,
            "loglik": lambda: fixed.loglik(y, X),
            "mle": lambda: free.mle(y, X).loglik,
            "observe": observe,
            "prior_predictive": lambda: free.prior_predictive(y, X, draws=10, seed=0).table,
            "priors": lambda: free.priors(y, X),
            "profile": lambda: free.profile(y, X, **{kind.free: [fit.summary()["mean"][kind.free]]}).table,
            "replace": fixed.replace,
            "sample_states": lambda: fixed.sample_states(y, X, draws=2),
            "mean_correction": lambda: fixed.sample_states(y, X, draws=2, method="mean_correction"),
            "simulate": lambda: fixed.simulate(index, index_X, seed=0).y,
            "smooth": lambda: fixed.smooth(y, X).mean,
            "to_pymc": lambda: free.to_pymc(y, X),
            **({"structure": lambda: fixed.structure().W} if isinstance(fixed, dlm.DLM) else {}),
        },
        fit: {
            "components": lambda: few.components(draws=4),
            "coverage": lambda: few.coverage(draws=4).table,
            "diagnostics": lambda: few.diagnostics(draws=4).table["p_value"],
            "forecast": lambda: few.forecast(2, X, draws=4).to_frame(),
            "lfo": lambda: fit.lfo(N - 4).table["elpd"],
            "log_likelihood": few.log_likelihood,
            "loo": lambda: few.loo().elpd,
            "outliers": lambda: few.outliers(draws=4).verdict,
            "plot": lambda: few.plot(draws=4),
            "plot_components": lambda: few.plot_components(draws=4),
            "plot_forecast": lambda: few.plot_forecast(2, X),
            "plot_priors": few.plot_priors,
            "predictive_check": lambda: few.predictive_check(draws=4).table,
            "relevance": lambda: few.relevance().table,
            "sensitivity": lambda: few.sensitivity(2, X).table.drop(columns="diagnosis"),
            "states": lambda: few.states(draws=4),
            "summarize_components": lambda: few.summarize_components(draws=4).to_dataarray(),
            "summarize_states": lambda: few.summarize_states(draws=4).to_dataarray(),
            "summary": fit.summary,
            "try_priors": lambda: few.try_priors(**{kind.free: kind.prior}).table["mean"],
            "update": lambda: fixed.fit(y.iloc[:69], X, draws=20, **quiet).update(y.iloc[69:], X).forecast(1, X).mean,
        },
    }
    if filtered:
        found[filtered] = {
            "diagnostics": lambda: filtered.diagnostics().table["p_value"],
            "forecast": lambda: filtered.forecast(2, X, draws=4).draws,
            "monitor": lambda: filtered.monitor(intervene=True).filtered.loglik,
            "plot": filtered.plot,
            "table": filtered.table,
            "update": lambda: filtered.update(y.dropna().iloc[-1], X).last_mean,
        }
    return found


@pytest.mark.parametrize(
    ("kind", "sampler"),
    [*((kind, kind.samplers[0]) for kind in KINDS), (KINDS[0], "independence"), (FILTERED[-2], "independence")],
    ids=str,
)
def test_every_method_works_or_names_the_way_round(kind, sampler):
    refusals = kind.refusals | ({} if "Student" in kind.name else {"outliers": "give obs_dof"})
    if not any(isinstance(part, dlm.Regression) and "discount" not in part.slots for part in kind.model.components):
        refusals["relevance"] = "needs a Regression"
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
