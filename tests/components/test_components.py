import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import (
    ARMA,
    DLM,
    ARTrend,
    ConsistentStart,
    Custom,
    Cycle,
    Fourier,
    Level,
    Prior,
    Regression,
    Seasonal,
    Step,
    Trend,
)
from bayes_dlm.components.specification import layout_of
from tests.cases import assert_gradient_matches

WALK = np.random.default_rng(0).normal(size=2000).cumsum()


@pytest.mark.parametrize(
    ("component", "difference", "sd"),
    [
        (Level(sigma=0.01), [1, -1], 0.01),
        (Trend(sigma=(0, 0.01)), [1, -2, 1], 0.01),
        (Trend(3, sigma=(0, 0, 0.01)), [1, -3, 3, -1], 0.01),
        (Trend(2, 0.5, sigma=(0, 0.01)), [1, -1.5, 0.5], 0.01),
        (Seasonal(4, sigma=0.01), [1, 1, 1, 1], 0.01),
        (Fourier(4, 1, sigma=0.01), [1, 0, 1], 0.01 * 2**0.5),
        (Cycle(4, 0.5, sigma=0.01), [1, 0, 0.25], 0.01 * 1.25**0.5),
        (ARMA((0.5,), (0.5,), sigma=0.01), [1, -0.5], 0.01 * 1.25**0.5),
        (ARTrend((1.0,), 3, sigma=0.01), [1, 0, 0, -1], 0.01),
        (Step(0, sigma=0.01), [1, -1], 0.01),
        (Custom([1], [[1]], 1e-4), [1, -1], 0.01),
    ],
    ids=repr,
)
def test_a_sigma_is_the_sd_of_its_shock(component, difference, sd):
    y = DLM(component, obs_sigma=0).simulate(4000, seed=0).y
    assert np.convolve(y, difference, "valid").std() == pytest.approx(sd, rel=5 / 4000**0.5)


def test_names_and_sizes():
    assert len(Fourier(12, 6).states) == 11
    assert DLM(Trend() + Seasonal(12)).free_parameters == [
        "obs_sigma",
        "trend_level_sigma",
        "trend_slope_sigma",
        "seasonal_sigma",
    ]
    assert DLM(
        Trend(discount="auto") + Regression("x") + Fourier(7, 1) + Fourier(30, 1), obs_variance=1
    ).free_parameters == ["trend_discount", "fourier_7_sigma", "fourier_30_sigma"]
    assert DLM(Regression(["a", "b"], sigma=("auto", 0)), obs_sigma=1).free_parameters == ["regression_a_sigma"]


def test_improper_forecasts(air):
    stepped = DLM(Level(sigma=1) + Step(80), obs_sigma=1).filter(WALK[:100])
    assert list(np.flatnonzero(stepped.residuals.isnull())) == [0, 80]
    assert stepped.mean.sel(state="step").isnull().sum() == 80 and stepped.mean.sel(state="level").notnull().all()
    seasonal = DLM(Trend(sigma=0.01) + Seasonal(12, sigma=0.01), obs_sigma=0.01).filter(air)
    assert seasonal.forecast_mean.isnull().sum() == seasonal.log_scores.isnull().sum() == 13


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        (Fourier(12, 2) + Fourier(6, 1), "fourier_12 and fourier_6 cannot be told apart"),
        (Level() + Trend() + Seasonal(4), "level and trend cannot be told apart"),
        (Seasonal(4) + Fourier(12, 3), "seasonal and fourier cannot"),
        (Level() + Step(0), "level and step cannot"),
        (Level() + Regression(["one", "x"]), r"level and regression \(one\) cannot"),
        (Level() + Regression(["zero", "x"]), r"regression \(zero\).*zero at every"),
        (Level() + Step(500), "step.*zero at every"),
    ],
)
def test_what_cannot_be_told_apart_is_named(parts, named):
    model = DLM(parts)
    X = pd.DataFrame({"one": 1.0, "zero": 0.0, "x": WALK[100:200]}) if layout_of(model).columns else None
    for attempt in (model.fit, model.mle, model.replace(**dict.fromkeys(model.free_parameters, 1)).smooth):
        with pytest.raises(ValueError, match=named):
            attempt(WALK[:100], X)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("Seasonal(52.18)", "Fourier"),
        ("Seasonal(1)", "period"),
        ("Fourier(12, 7)", "harmonics 1 to 6"),
        ("Level(sigma=1, variance=1)", "not both"),
        ("DLM(Level(), obs_sigma=1, obs_variance=1)", "not both"),
        ("Level(variance=-1)", "level_variance must be zero or positive"),
        ("Level(sigma=float('nan'))", "level_sigma"),
        ("Level(sigma='big')", "level_sigma must be"),
        ("Trend(sigma=(1, 2, 3))", "trend_level_sigma, trend_slope_sigma"),
        ("Trend(damping=1.2)", "trend_damping"),
        ("Level(discount=0)", r"level_discount must lie in \(0, 1\]"),
        ("Level(discount=1.01)", r"\(0, 1\]"),
        ("Conjugate(1, 1, 2)", r"\(0, 1\]"),
        ("Conjugate(0, 1)", "n0"),
        ("Cycle(1.5)", "cycle_period"),
        ("Cycle(10, 0.9, discount=0.9)", "stationary"),
        ("ARMA((0.6, 0.5))", r"\(0.6, 0.5\) of arma are not stationary"),
        ("ARMA(0.5)", "tuple"),
        ("Custom([1, 0], [[1, 0, 0], [0, 1, 0]])", "G of custom has shape"),
        ("Custom([1, 0, 0], [[1, 0], [0, 1]])", "F of custom has shape"),
        ("Custom([1, 0], [[1, 0], [0, 1]], [1, 2, 3])", "W of custom has shape"),
        ("Custom([1, 0], [[1, 0], [0, 1]], [[1, 2], [2, 1]])", "W of Custom must be symmetric and positive"),
        ("DLM(Trend(), start=NormalStart([0, 0, 0], 1))", "2 states"),
        ("DLM(Trend(), start=NormalStart(0, [1, 1, 1]))", "2 states"),
        ("DLM(Level(name='a') + Seasonal(4, name='a'))", "named 'a'"),
        ("DLM(Level)", "Expected components"),
        ("DLM(Level(), discounting='both')", "block, joint"),
        ("DLM(Level()).replace(levl_sigma=1)", "levl_sigma.*obs_sigma.*level_sigma"),
        ("DLM(Level(variance=Ratio(1, of='slope')))", "slope.*obs"),
        ("DLM(Level(), interventions=[Intervention(3, 'levl', shift=1)])", "levl.*level"),
        ("DLM(Level(), interventions=[Intervention(3, shift=[1, 2])])", "1 states"),
        ("Intervention(3)", "does nothing"),
        ("Intervention(3, discount=0)", r"\(0, 1\]"),
        ("DLM(Level(sigma=1)).loglik([1, 2, 3])", "not: obs_sigma"),
        ("DLM(Level(), interventions=[Intervention(1860, shift=1)]).fit(datasets.load('nile'))", "1860.*off the index"),
        ("DLM(Level() + Step('1955-03-15')).fit(datasets.load('air_passengers'))", "1955-03-15.*off the index"),
        ("DLM(Level() + Step(30)).fit(datasets.load('air_passengers'))", "not a label"),
        ("DLM(Level(sigma=Prior('HalfNormol', sigma=1))).fit([1, 3, 2, 5])", "HalfNormol.*HalfNormal"),
        ("DLM(Level(sigma=Prior('HalfNormal', sd=1))).fit([1, 3, 2, 5])", "level_sigma.*sd"),
        ("DLM(Level(sigma=Prior('HalfNormal', sigma=-1))).fit([1, 3, 2, 5])", "not a valid prior for level_sigma"),
        ("DLM(Level(sigma=Prior('Normal', mu=1, sigma=1))).fit([1, 3, 2, 5])", "level_sigma.*-inf"),
        ("DLM(Level(sigma=Prior('Poisson', mu=1))).fit([1, 3, 2, 5])", "continuous"),
        ("DLM(Level(discount=Prior('Uniform', lower=0.5, upper=1.5))).fit([1, 3, 2, 5])", "level_discount.*1.5"),
        ("DLM(Level()).fit([1, 3, 2, 5], draws=0)", "draws"),
        ("DLM(Level()).fit([1, 3, 2, 5], random_seed=1)", "random_seed"),
        ("DLM(Level(sigma=Prior('TruncatedNormal', mu=0, sigma=1, lower=-1))).fit([1, 3, 2, 5])", "from -1 to inf"),
        ("datasets.load('nil')", "nil.*nile"),
    ],
)
def test_a_bad_specification_is_named(code, message):
    with pytest.raises((ValueError, TypeError), match=message):
        eval(code, vars(dlm))


def test_a_long_season_points_to_fourier():
    with pytest.warns(dlm.DLMWarning, match="Fourier"):
        Seasonal(365)


def test_specifications_are_immutable_values():
    mean = np.zeros(2)
    model = DLM(Trend(variance=(1, Prior("HalfNormal", sigma=2))), start=dlm.NormalStart(mean, 1))
    mean += 1
    changed = model.replace(trend_level_sigma=3)
    assert (
        repr(model)
        == "DLM(Trend(order=2, variance=(1, Prior('HalfNormal', sigma=2))), start=NormalStart([0.0, 0.0], 1.0))"
    )
    assert (
        changed
        != model
        == eval(repr(model), vars(dlm))
        == pickle.loads(pickle.dumps(model))
        == changed.replace(trend_level_variance=1)
    )
    with pytest.raises(AttributeError, match="immutable"):
        model.start = None


def test_default_priors_follow_the_differences():
    short, long, big = (DLM(Trend()).priors(y) for y in (WALK[:100], WALK, 1e7 * WALK + 1e9))
    for name, prior in long.items():
        assert short[name].params["sigma"] == pytest.approx(prior.params["sigma"], rel=0.2)
        assert big[name].params["sigma"] == pytest.approx(1e7 * prior.params["sigma"])


def test_default_discounts_depend_on_the_period():
    priors = DLM(Level(discount="auto") + Fourier(7, 1, discount="auto") + Fourier(365.25, 1, discount="auto")).priors(
        WALK
    )
    below_half, weekly, yearly = (
        priors[f"{name}_discount"].params["alpha"] for name in ("level", "fourier_7", "fourier_365.25")
    )
    assert 0.5**below_half >= 0.25 and yearly > 50 * weekly


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_preliz_distributions_become_priors():
    with suppress(ImportError):  # the last PreliZ for Python 3.11 expects matplotlib to have loaded this
        import matplotlib.style.core  # noqa: F401
    import preliz

    assert Level(sigma=preliz.Gamma(mu=2, sigma=1)) == Level(sigma=Prior("Gamma", mu=2, sigma=1))


def test_partial_autocorrelations_give_stationary_invertible_coefficients():
    from bayes_dlm.components.parameters import complete

    model, rng = DLM(ARMA(3, 2, sigma=1), obs_sigma=1), np.random.default_rng(0)
    for _ in range(50):
        values = complete(model._parameters(), {name: rng.uniform(-1, 1) for name in model.free_parameters})
        assert np.abs(np.roots([1, *(-values[f"arma_ar{k}"] for k in (1, 2, 3))])).max() < 1
        assert np.abs(np.roots([1, values["arma_ma1"], values["arma_ma2"]])).max() < 1


def start_covariance(model):
    return model._join([1.0], None, None).packed.system(np.zeros(0))


def test_steyns_limits():
    m = 10**6
    system = start_covariance(
        DLM(Trend(variance=(0, 2)) + Seasonal(4, variance=3), obs_variance=1, start=ConsistentStart(m))
    )
    assert_allclose(system.C0[:2, :2], 2 * np.array([[m**3 / 3, m**2 / 2], [m**2 / 2, m]]), rtol=2 / m)
    assert_allclose(system.C0[2:, 2:] / (3 * m), [[0.5, -0.25, 0], [-0.25, 0.5, -0.25], [0, -0.25, 0.5]], atol=2 / m)


@pytest.mark.parametrize("steps", [1, 2, 13, 64])
def test_the_consistent_start_is_its_sum_and_transforms_with_the_state(steps):
    rng = np.random.default_rng(steps)
    G, H, W, F = (
        np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, -1]]),
        rng.normal(size=(3, 3)),
        np.diag([1.0, 0.1, 2]),
        np.array([1.0, 0, 1]),
    )
    first, second = (
        DLM(
            Custom(F @ np.linalg.inv(T), T @ G @ np.linalg.inv(T), T @ W @ T.T),
            obs_variance=1,
            start=ConsistentStart(steps),
        )
        for T in (np.eye(3), H)
    )
    P0 = sum(np.linalg.matrix_power(G, k) @ W @ np.linalg.matrix_power(G, k).T for k in range(steps))
    assert_allclose(start_covariance(first).C0, P0)
    assert_allclose(start_covariance(second).C0, H @ P0 @ H.T, rtol=1e-8)
    assert first.loglik(WALK[:30]) == pytest.approx(second.loglik(WALK[:30]))


def test_a_block_without_noise_starts_diffuse_and_the_gradient_reaches_the_start():
    model = DLM(
        Trend(2, 0.9, variance=(1.2, 0.1)) + Seasonal(4, variance=0) + Cycle(7, 0.8, sigma=0.5),
        obs_variance=0.7,
        start=ConsistentStart(11),
    )
    assert model.filter(WALK[:40]).residuals.isnull().sum() == 3
    assert_gradient_matches(model, WALK[:40])


def test_the_sigma_of_a_custom_component_acts_at_every_step_of_a_G_over_time():
    y = np.sin(np.arange(20.0)).cumsum()
    varying, constant = (DLM(Custom([1], G, sigma=2), obs_sigma=1) for G in (np.ones((23, 1, 1)), [[1]]))
    assert_allclose(varying.filter(y).evolution_cov, 4)
    assert_allclose(varying.filter(y).forecast(3).to_frame(), constant.filter(y).forecast(3).to_frame())
