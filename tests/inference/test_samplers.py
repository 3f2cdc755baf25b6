"""What we rely on in nutpie, PyMC, PyTensor and ArviZ, and the options that go to them."""

import dataclasses

import numpy as np
import nutpie.compile_pymc
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.raise_op import Assert
from scipy.special import softmax

import bayes_dlm as dlm
from bayes_dlm import DLM, Fit, Level, Prior
from bayes_dlm.inference import native, priors, sampling
from bayes_dlm.inference.independence.weights import smooth_weights

MODEL = DLM(Level())
QUICK = {"draws": 400, "tune": 400, "chains": 2, "seed": 1, "progressbar": False}
TINY = QUICK | {"draws": 5, "tune": 10, "chains": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size|diverged):bayes_dlm.DLMWarning")


def with_field(monkeypatch, *field):
    """Give nutpie's model one more field, as a new release might."""
    parent = nutpie.compile_pymc.CompiledPyMCModel
    extended = dataclasses.make_dataclass("Extended", [field], bases=(parent,), frozen=True, kw_only=True)
    monkeypatch.setattr(nutpie.compile_pymc, "CompiledPyMCModel", extended)


def nutpies_model(nile):
    problem = MODEL._join(nile, None, None)
    template = sampling.template_for(problem)
    return template.density.for_nutpie([variable.get_value() for variable in template.shared], None)


def test_a_field_that_nutpie_adds_keeps_its_default(nile, monkeypatch):
    with_field(monkeypatch, "added", int, 7)
    assert nutpies_model(nile).added == 7


def test_a_field_that_nutpie_requires_is_not_guessed(nile, monkeypatch):
    with_field(monkeypatch, "added", int)
    with pytest.raises(TypeError, match="added"):
        nutpies_model(nile)


def test_fit_falls_back_to_nutpies_public_route(nile, nile_fit, monkeypatch):
    def with_a_field_renamed(*arguments):
        return dataclasses.replace(for_nutpie(*arguments), compiled_logp_func=None)

    for_nutpie, expected = native.Density.for_nutpie, nile_fit.summary()
    monkeypatch.setattr(native.Density, "for_nutpie", with_a_field_renamed)
    for scale, options in ((1, {}), (1000, {"maxdepth": 9})):  # the second reuses the compiled model
        with pytest.warns(dlm.DLMWarning, match="nutpie compiled the model itself"):
            found = MODEL.fit(scale * nile, **QUICK, **options).summary() / scale
        assert (abs(found["mean"] - expected["mean"]) < 4 * np.hypot(found["mcse_mean"], expected["mcse_mean"])).all()


@pytest.mark.parametrize("option", [{"maxdepht": 5}, {"maxdepth": "deep"}])
def test_a_wrong_option_is_named_and_compiles_nothing(nile, monkeypatch, option):
    monkeypatch.setattr(nutpie, "compile_pymc_model", None)
    with pytest.raises(TypeError, match=f"Neither fit nor nutpie.*{next(iter(option))}"):
        MODEL.fit(nile, **TINY, **option)


def test_an_exception_in_the_density_is_a_divergence():
    shared = [pytensor.shared(np.zeros(1, dtype)) for dtype in (float, float, float, np.int64)]
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("checked", -Assert("x is negative")(x, x > 0))
    compiled = native.Density(model, shared).for_nutpie([variable.get_value() for variable in shared], None)

    def status(at):
        arrays = np.array([at]), np.zeros(1), np.zeros(1)
        pointers = map(np.ctypeslib.as_ctypes, arrays)
        return compiled.compiled_logp_func.ctypes(1, *pointers, compiled.user_data.ctypes.data)

    assert status(1.0) == 0 and status(-1.0) > 0


def test_smoothed_weights_follow_the_ratios_and_not_their_inverses():
    log_ratios = 0.3 * np.random.default_rng(0).normal(size=4000)
    weights, k = smooth_weights(log_ratios)
    body = log_ratios < np.quantile(log_ratios, 0.9)
    assert_allclose(np.exp(weights[body]), softmax(log_ratios)[body], rtol=0.01)
    assert k < 0.5 < smooth_weights(np.random.default_rng(0).exponential(size=4000))[1]  # whose k is 1


@pytest.mark.parametrize(
    "options",
    [
        {"init_mean": np.ones(2)},
        {"store_divergences": True},
        {"store_gradient": True},
        {"sampler": "pymc", "init_mean": np.ones(2)},
    ],
)
def test_an_option_without_effect_warns(nile, options):
    with pytest.warns(dlm.DLMWarning, match=f"{list(options)[-1]} has no effect"):
        MODEL.fit(nile, **TINY, **options)


def test_numpy_numbers_among_the_options_are_saved(nile, tmp_path):
    options = {"maxdepth": np.int64(5), "max_energy_error": np.float32(500)}
    MODEL.fit(nile, **TINY, **options).save(tmp_path / "fit.nc")
    assert Fit.load(tmp_path / "fit.nc")._posterior.settings.options == options


def test_pymcs_options_are_saved_unless_they_are_live_objects(nile, tmp_path):
    MODEL.fit(nile, **TINY, sampler="pymc", max_treedepth=np.int64(4), callback=lambda **_: None).save(tmp_path / "a")
    assert Fit.load(tmp_path / "a")._posterior.settings.options == {"max_treedepth": 4}


def test_float32_changes_nothing(nile, monkeypatch):
    prior = Prior("HalfNormal", sigma=0.1)
    expected = MODEL.fit(nile, **TINY).idata.posterior["obs_sigma"], priors.draw(prior, 3, np.random.default_rng(0))
    monkeypatch.setattr(sampling, "_templates", type(sampling._templates)())
    with pytensor.config.change_flags(floatX="float32"):
        xr.testing.assert_equal(MODEL.fit(nile, **TINY).idata.posterior["obs_sigma"], expected[0])
        assert list(priors.draw(prior, 3, np.random.default_rng(0))) == list(expected[1])
        assert pytensor.config.floatX == "float32"


def test_a_users_float32_model_keeps_the_digits_of_y(nile, nile_model):
    with pytensor.config.change_flags(floatX="float32", mode=priors.UNCOMPILED), pm.Model() as model:
        DLM(Level(variance=1469.1)).observe("flow", nile + 1e10)
        point = {"flow_obs_sigma_log__": np.float32(np.log(15099) / 2)}
        found = model.compile_logp(model.observed_RVs)(point)
        assert np.isfinite(model.compile_dlogp()(point)).all()
    assert_allclose(found, nile_model.loglik(nile), rtol=1e-6)


@pytest.mark.parametrize("sigma", [[50], np.array([50.0]), xr.DataArray([50.0])])
def test_a_prior_of_length_one_is_a_prior_for_one_number(nile, sigma):
    prior = Prior("HalfNormal", sigma=sigma)
    assert DLM(Level(sigma=prior)).fit(nile, **TINY).model == DLM(Level(sigma=Prior("HalfNormal", sigma=50)))


def test_a_pymc_variable_of_length_one_is_a_scalar(nile, nile_model):
    with pm.Model() as model:
        variance = pm.HalfFlat("variance", shape=1)
        DLM(Level(), obs_variance=15099).replace(level_variance=variance).observe("flow", nile)
    found = model.compile_logp(model.observed_RVs, mode=priors.UNCOMPILED)({"variance_log__": np.log([1469.1])})
    assert_allclose(found, nile_model.loglik(nile))


def test_standard_errors_use_the_sample_variance(nile, nile_model):
    fits = {"loose": nile_model.fit(nile, draws=2), "stiff": nile_model.replace(level_variance=1).fit(nile, draws=2)}
    loo, lfo, ranking = fits["loose"].loo(), fits["loose"].lfo(), dlm.compare(fits).table
    behind = fits["stiff"].loo().elpd_i - loo.elpd_i
    assert_allclose([loo.se, ranking.loc["loose", "se"]], 10 * float(loo.elpd_i.std(ddof=1)))
    assert_allclose(ranking.loc["stiff", "dse"], 10 * float(behind.std(ddof=1)))
    assert_allclose(lfo.se, np.sqrt(len(lfo.table)) * lfo.table["elpd"].std(ddof=1))
