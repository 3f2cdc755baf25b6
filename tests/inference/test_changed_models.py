"""Traces beside PyMC models that were copied, intervened on, or given other data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform import optimization
from pymc.model.transform.optimization import freeze_dims_and_data

import bayes_dlm as dlm
from bayes_dlm import DLM, Level
from bayes_dlm.inference.compat import groups_of, to_idata

NILE = dlm.datasets.load("nile")
DAM = (NILE.index >= 1899).astype(float)
DRAWS = {"drop": -263.0, "level": 12.0, "flow_obs_sigma": 127.0}
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(autouse=True)
def _do_not_compile():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def with_a_dam(start=None):
    with pm.Model() as model:
        drop, level = pm.Normal("drop", 0, 300), pm.Gamma("level", 2, 0.1)
        y = pm.Data("y", NILE.to_numpy())
        DLM(Level(sigma=level), start=start).observe("flow", y, mean=drop * pm.Data("dam", DAM))
    return model


def trace_of(model, draws=6, **values):
    """Stand in for pm.sample: build the log density, and record the data beside some draws."""
    model.logp()
    spread = xr.DataArray(np.linspace(0.9, 1.1, draws)[None], {"chain": [0], "draw": range(draws)})
    posterior = xr.Dataset({rv.name: (DRAWS | values)[rv.name] * spread for rv in model.free_RVs})
    recorded = groups_of(pm.to_inference_data(prior={"drop": np.zeros(2)}, model=model))
    return to_idata({"posterior": posterior, **{name: group for name, group in recorded.items() if "data" in name}})


def assert_fit_has(fit, drops, y=NILE):
    """Hold the last draw's likelihood to that of a plain DLM of y less the mean."""
    expected = DLM(Level(sigma=1.1 * 12), obs_sigma=1.1 * 127).loglik(y - drops * DAM)
    assert fit.log_likelihood()[0, -1].sum() == pytest.approx(expected)
    assert_allclose(fit.idata.posterior["level_sigma"][0], np.linspace(0.9, 1.1, 6) * 12)


COPIES = {
    "copy": (lambda model: model.copy(), -263 * 1.1),
    "frozen": (freeze_dims_and_data, -263 * 1.1),
    "do": (lambda model: pm.do(model, {"drop": -250.0}), -250),
    "do, with a constant": (lambda model: pm.do(model, {"drop": -250.0}, make_interventions_shared=False), -250),
    "observe": (lambda model: pm.observe(model, {"drop": -250.0}), -250),
    "do, then frozen": (lambda model: freeze_dims_and_data(pm.do(model, {"drop": -250.0})), -250),
}


@pytest.mark.parametrize("how", COPIES)
def test_a_fit_from_a_copied_model_has_the_trace(how):
    change, drop = COPIES[how]
    model = change(with_a_dam())
    assert_fit_has(dlm.Fit.from_pymc(trace_of(model), "flow", model=model), drop)


@pytest.mark.parametrize("how", COPIES)
def test_predictive_draws_from_a_copy_that_was_sampled_are_allowed(how):
    trace_of(original := with_a_dam())
    model = COPIES[how][0](original)
    drawn = pm.sample_posterior_predictive(trace_of(model), model, **QUIET).posterior_predictive["flow"]
    assert np.isfinite(drawn).all()


def test_sampling_under_do_then_from_pymc_and_predictive_draws():
    model = pm.do(with_a_dam(), {"drop": -250.0})
    idata = pm.sample(
        20, tune=20, chains=1, compute_convergence_checks=False, nuts_sampler="pymc", model=model, **QUIET
    )
    fit = dlm.Fit.from_pymc(idata, "flow", model=model)
    assert_allclose(fit.idata.posterior["obs_sigma"], idata.posterior["flow_obs_sigma"])
    assert np.isfinite(pm.sample_posterior_predictive(idata, model, **QUIET).posterior_predictive["flow"]).all()


@pytest.mark.parametrize("kind", [DLM, dlm.MDLM])
def test_a_frame_in_a_copied_model_has_the_trace(kind):
    frame = pd.DataFrame({"a": NILE, "b": NILE[::-1].to_numpy()})
    with pm.Model() as model:
        sigmas = pm.HalfNormal("level", 50) * pm.HalfNormal("ratio", 1) * np.array([1, 2])
        kind(Level(sigma=sigmas), obs_sigma=120, **{"lkj": np.inf} if kind is dlm.MDLM else {}).observe("flow", frame)
    model = pm.do(model, {"ratio": 0.5})
    fit = dlm.Fit.from_pymc(trace_of(model), "flow", model=model, series="b" if kind is DLM else None)
    assert fit.idata.posterior["level_sigma"].to_numpy().ravel()[-1] == pytest.approx(1.1 * 12)


@pytest.mark.parametrize("name", ["y", "dam"])
def test_data_that_were_set_after_sampling_are_not_paired_with_the_draws(name):
    idata = trace_of(model := with_a_dam())
    pm.set_data({name: np.arange(100.0)}, model=model)
    with pytest.warns(dlm.DLMWarning, match="other values since this trace was sampled"):
        assert_fit_has(dlm.Fit.from_pymc(idata, "flow", model=model), -263 * 1.1)


def test_data_that_were_given_before_sampling_are_those_of_the_fit():
    other = NILE[::-1].to_numpy()
    pm.set_data({"y": other}, model=(model := with_a_dam()))
    for given in (model, pm.observe(with_a_dam(), {"flow": other})):
        assert_fit_has(dlm.Fit.from_pymc(trace_of(given), "flow", model=given), -263 * 1.1, other)


def test_a_trace_that_is_not_the_models_is_refused():
    model = with_a_dam()
    for value in (np.inf, np.nan):
        with pytest.raises(ValueError, match="draws of level that are not finite"):
            dlm.Fit.from_pymc(trace_of(model, level=value), "flow", model=model)
    with pytest.raises(ValueError, match="draws of drop, which this model holds fixed"):
        dlm.Fit.from_pymc(trace_of(model), "flow", model=pm.do(model, {"drop": 0.0}))
    with pytest.raises(ValueError, match="no draws of drop"):
        dlm.Fit.from_pymc(trace_of(pm.do(model, {"drop": 0.0})), "flow", model=model)


def without_the_dam(model):
    pm.set_data({"dam": 0 * DAM}, model=model)
    return model


COUNTERFACTUALS = {
    "do": lambda model: pm.do(model, {"drop": 0.0}),
    "do, with a constant": lambda model: pm.do(model, {"drop": 0.0}, make_interventions_shared=False),
    "set_data": without_the_dam,
}
REFUSED = "has changed since it was sampled"


def predicted(idata, model):
    return pm.sample_posterior_predictive(idata, model, var_names=["flow"], **QUIET).posterior_predictive["flow"][0]


@pytest.mark.parametrize("how", COUNTERFACTUALS)
def test_a_counterfactual_that_would_move_the_flat_states_is_refused(how):
    idata = trace_of(model := with_a_dam())
    with pytest.raises(ValueError, match="has changed since it was sampled.*NormalStart"):
        predicted(idata, COUNTERFACTUALS[how](model))


@pytest.mark.parametrize("how", COUNTERFACTUALS)
def test_under_a_normal_start_a_counterfactual_is_right(how):
    idata = trace_of(model := with_a_dam(dlm.NormalStart(1100, 100**2)))
    effect = predicted(idata, model) - predicted(idata, COUNTERFACTUALS[how](model))
    assert_allclose(effect.mean("draw"), -263 * DAM, atol=1e-8)


def test_a_changed_model_warns_where_the_trace_may_be_its_own():
    idata = trace_of(pm.do(with_a_dam(), {"drop": -250.0}))  # as if from a file
    assert np.isfinite(predicted(idata, pm.do(with_a_dam(), {"drop": -250.0}))).all()
    with pytest.warns(dlm.DLMWarning, match="may have changed"):
        predicted(groups_of(idata)["posterior"], pm.do(with_a_dam(), {"drop": -250.0}))
    assert np.isfinite(predicted(trace_of(with_a_dam()), with_a_dam())).all()


def test_draws_that_would_look_at_other_data_than_were_sampled_are_refused():
    model = pm.observe(with_a_dam(), {"flow": NILE.to_numpy() + 1000})
    with pytest.raises(ValueError, match="pm.Data"):
        predicted(trace_of(model), model)


def test_simulating_from_a_changed_model_is_allowed():
    model = with_a_dam()
    assert np.isfinite(pm.draw(pm.do(model, DRAWS)["flow"], random_seed=1)).all()
    trace_of(model)
    assert np.isfinite(pm.sample_prior_predictive(3, pm.do(model, {"drop": 0.0})).prior_predictive["flow"]).all()


@pytest.mark.parametrize("how", COUNTERFACTUALS)
def test_a_log_density_does_not_count_as_sampling(how):
    idata = trace_of(model := with_a_dam())
    (changed := COUNTERFACTUALS[how](model)).point_logps()
    with pytest.raises(ValueError, match=REFUSED):
        predicted(idata, changed)


@pytest.mark.parametrize("name", ["y", "dam"])
def test_each_trace_goes_with_the_data_that_it_was_sampled_with(name):
    old, first = trace_of(model := with_a_dam()), model[name].get_value()
    predicted(old, model)
    pm.set_data({name: first + 50}, model=model)
    new = trace_of(model)
    with pytest.raises(ValueError, match=REFUSED):
        predicted(old, model)
    assert np.isfinite(predicted(new, model)).all()
    pm.set_data({name: first}, model=model)
    assert np.isfinite(predicted(old, model)).all()
    with pytest.warns(dlm.DLMWarning, match="may have changed"):
        predicted(groups_of(new)["posterior"], model)


@pytest.mark.parametrize("name", ["on", "early"])
def test_an_intervention_on_a_deterministic_is_noticed(name):
    with pm.Model() as model:
        drop, on = pm.Normal("drop", 0, 300), pm.Deterministic("on", 1.0 * pm.Data("dam", DAM))
        early = pm.Deterministic("early", -drop * (1 - DAM) / 2)
        DLM(Level(sigma=12), obs_sigma=127).observe("flow", NILE, mean=early + drop * on / 2)
    bare, idata = trace_of(model), trace_of(model)
    drops, dam = idata.posterior["drop"], xr.DataArray(DAM, dims="step")
    idata = to_idata(
        groups_of(idata)
        | {"posterior": xr.Dataset({"drop": drops, "on": 0 * drops + dam, "early": -drops * (1 - dam) / 2})}
    )
    assert_allclose(predicted(idata, model), predicted(bare, model))
    with pytest.raises(ValueError, match=REFUSED):
        predicted(idata, pm.do(model, {name: 0 * DAM}))
    for trace, value in ((bare, 0 * DAM), (idata, drop * DAM)):
        with pytest.warns(dlm.DLMWarning, match="may have changed"):
            predicted(trace, pm.do(model, {name: value}))


def test_data_count_where_the_series_uses_them_even_with_no_free_variable():
    with pm.Model() as model:
        pm.Normal("drop")
        DLM(Level(sigma=12), obs_sigma=127).observe("flow", NILE, mean=-263 * pm.Data("x", np.c_[DAM, DAM])[:, 0])
    expected = predicted(idata := trace_of(model), model)
    pm.set_data({"x": np.c_[DAM, 0 * DAM]}, model=model)
    assert_allclose(predicted(idata, model), expected)
    pm.set_data({"x": np.c_[0 * DAM, DAM]}, model=model)
    with pytest.raises(ValueError, match=REFUSED):
        predicted(idata, model)
    assert np.isfinite(pm.sample_prior_predictive(3, model).prior_predictive["flow"]).all()


def test_a_name_that_starts_with_another_is_not_taken_for_it():
    with pm.Model() as model:
        mean = -pm.HalfNormal("dam_effect", 300) * pm.Data("dam", 0 * DAM)
        DLM(Level(sigma=12), obs_sigma=127).observe("flow", NILE, mean=mean + pm.Normal("drop"))
        pm.set_data({"dam": DAM})
    assert np.isfinite(predicted(trace_of(model, dam_effect=263.0), model)).all()


def test_an_observed_variable_that_is_drawn_anew_does_not_move_the_flat_states():
    with pm.Model() as model:
        pm.Normal("level")
        DLM(Level(sigma=0), obs_sigma=1e-3).observe("flow", 100 - 10 * DAM, mean=pm.Normal("drop", 0, 30) * DAM)
    model = pm.observe(model, {"drop": -10.0})
    drawn = pm.sample_posterior_predictive(trace_of(model), model, **QUIET).posterior_predictive
    assert_allclose(drawn["flow"][0], 100 + drawn["drop"].to_numpy().reshape(-1, 1) * DAM, atol=0.01)
    model = pm.observe(with_a_dam(), {"level": 12.0})
    with pytest.warns(dlm.DLMWarning, match="drawn anew"):
        predicted(trace_of(model), model)


@pytest.mark.parametrize("name", ["flow", "a:b", "a::b"])
def test_a_series_in_a_submodel_is_found_by_either_name(name):
    with pm.Model() as outer:
        drop = pm.Normal("drop", 0, 300)
        with pm.Model("sub") as inner:
            DLM(Level(sigma=12), obs_sigma=127).observe(name, NILE, mean=drop * DAM)
    idata = trace_of(outer)
    for given, model in ((f"sub::{name}", outer), (f"sub::{name}", inner), (name, inner)):
        assert np.isfinite(dlm.Fit.from_pymc(idata, given, model=model).log_likelihood()).all()


def test_data_that_prior_draws_may_have_recorded_are_only_warned_of():
    prior = groups_of(pm.sample_prior_predictive(2, model := with_a_dam()))
    pm.set_data({"y": NILE.to_numpy() + 50}, model=model)
    idata = to_idata(groups_of(trace_of(model)) | prior)
    with pytest.warns(dlm.DLMWarning, match="may have changed"):
        predicted(idata, model)
    with pytest.raises(ValueError, match=REFUSED):
        predicted(to_idata(groups_of(trace_of(model)) | {"prior": prior["prior"]}), pm.do(model, {"drop": 0.0}))


@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="this PyMC keeps no compiled functions")
def test_a_model_that_keeps_its_compiled_functions_is_checked_at_every_call():
    idata = trace_of(model := optimization.freeze_model(with_a_dam()))
    expected = predicted(idata, model)
    with pytest.raises(ValueError, match=REFUSED):
        predicted(idata, without_the_dam(model))
    pm.set_data({"dam": DAM}, model=model)
    assert_allclose(predicted(idata, model), expected)
