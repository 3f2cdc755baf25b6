"""What `auto` chooses, and what can be done with the result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter

import bayes_dlm as dlm
from bayes_dlm.automatic.recipe import Recipe
from bayes_dlm.automatic.screen import _OF_SHORT_STEPS, _RATIOS, screen
from bayes_dlm.components.code import as_code

QUIET = {"seed": 1, "progressbar": False}
NOISE = np.random.default_rng(0).normal(size=1200)


def dated(values, freq="MS"):
    return pd.Series(values, pd.date_range("2010-01-04", periods=len(values), freq=freq))


def wave(period, count):
    return 100 + 10 * np.sin(2 * np.pi * np.arange(count) / period) + NOISE[:count]


def chosen(y, X=None, holidays=None, period=None):
    recipe = Recipe.of(holidays, period)
    return [problem.spec for problem in recipe.members(recipe.read(y, X))]


def periods(y, **options):
    return {part.settings.get("period") for model in chosen(y, **options) for part in model.components} - {None}


@pytest.fixture(scope="module")
def gas():
    return dlm.datasets.load("uk_gas")[-40:]


@pytest.fixture(scope="module")
def found(gas):
    return dlm.auto(gas, **QUIET)


@pytest.mark.parametrize("persistent", [False, True])
def test_the_screen_is_a_dense_regression_of_the_changes(persistent):
    steps = np.delete(np.arange(30), [3, 4, 17])
    z, x = lfilter([1], [1, -0.5], NOISE[:30])[steps], NOISE[60:87, None]
    difference, logliks = np.diff(np.eye(27), axis=0), []
    design, changes = difference @ np.column_stack([steps, x]), difference @ z
    for ratio, phi in _OF_SHORT_STEPS * persistent + [(ratio, 0) for ratio in _RATIOS]:
        cov = difference @ (phi ** abs(steps - steps[:, None]) + ratio * np.minimum.outer(steps, steps)) @ difference.T
        weighted = np.linalg.solve(cov, design).T
        errors = changes - design @ np.linalg.solve(weighted @ design, weighted @ changes)
        logliks.append(stats.multivariate_normal.logpdf(errors, cov=cov * (errors @ np.linalg.solve(cov, errors)) / 26))
    assert np.argmax(logliks) < len(_OF_SHORT_STEPS)  # so that an AR(1) is what is checked, if there are any
    assert_allclose(screen(z, steps, x, persistent).loglik - 13 * (1 + np.log(2 * np.pi)), max(logliks))


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (dated(wave(12, 60)), {12}),
        (dated(wave(4, 40), "QS"), {4}),
        (dated(wave(4, 40), "YS"), set()),
        (dated(wave(12, 16)), set()),
        (dated(100 + NOISE[:60]), set()),
        (dated(wave(7, 100), "D"), {"week"}),
        (dated(wave(5, 100), "B"), {"week"}),
        (dated(wave(7, 800) + wave(365.25, 800), "D"), {"week", "year"}),
        (dated(wave(52.18, 200), "W"), {"year"}),
        (dated(wave(24, 200), "h"), {"day"}),
        (wave(7, 70), {7}),
        (NOISE[:70], set()),
    ],
)
def test_seasons_come_from_the_step_and_the_values(y, expected):
    assert periods(y) == expected


@pytest.mark.parametrize("name", ["page_views", "turkish_load"])
def test_persistent_noise_does_not_hide_the_year(name):
    assert periods(dlm.datasets.load(name)) == {"week", "year"}


def test_the_origin_of_a_regressor_does_not_hide_a_season():
    x = NOISE[100:160]
    assert periods(dated(wave(12, 60) + 2 * x), X={"x": x + 1e8}) == {12}


def test_a_period_can_be_given():
    assert periods(wave(5, 60), period=5) == {5}
    assert periods(dated(wave(12, 60)), period=1) == set()
    with pytest.raises(ValueError, match="period must be"):
        dlm.auto(wave(5, 60), period=1.5)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (100 + NOISE[:50], {"sqrt", "log"}),
        (np.exp(NOISE[:50]), {"sqrt"}),
        (np.maximum(NOISE[:50], 0), {"sqrt"}),
        (NOISE[:50], {None}),
        (np.exp(NOISE.cumsum() / 10), {"log"}),
    ],
)
def test_transforms_suit_the_values(y, expected):
    assert {model.transform for model in chosen(y)} == expected


def test_many_columns_get_the_horseshoe_and_y_is_not_one_of_them():
    table = pd.DataFrame(NOISE[:600].reshape(30, 20)).add_prefix("x")
    for X, is_wide in ((table, True), (table.iloc[:, :3], False)):
        *_, regression = chosen(table["x0"], X)[0].components
        assert regression == dlm.Regression(list(X)[1:], prior="horseshoe" if is_wide else None)


@pytest.mark.parametrize(
    "y",
    [
        [3.5, 4.1],
        [3.5, 4.1, 3.9, 4.4, 5.0],
        NOISE[:30].cumsum(),
        np.maximum(NOISE[:30] + 0.5, 0),
        np.where(NOISE[100:130] > 0.5, np.nan, 20 + NOISE[:30]),
    ],
    ids=["two", "five", "negative", "zeros", "gaps"],
)
def test_awkward_series_get_draws_that_agree_with_the_intervals(y):
    forecast = dlm.auto(y, **QUIET).forecast(3)
    draws, (lower, upper) = forecast.draws.to_numpy(), forecast.interval(0.8).to_numpy().T
    error = 4 * np.sqrt(0.1 * 0.9 / len(draws))
    assert np.isfinite(forecast.to_frame()).all(axis=None)
    assert ((draws < lower).mean(axis=0) < 0.1 + error).all()
    assert ((draws <= lower).mean(axis=0) > 0.1 - error).all()
    assert_allclose((draws > upper).mean(axis=0), 0.1, atol=error)
    assert draws.min() >= 0 or np.nanmin(y) < 0


@pytest.mark.parametrize("rate", [0, 0.4, 5])
def test_small_counts_are_forecast_as_counts(rate):
    y = np.random.default_rng(0).poisson(rate, 60)
    forecast = dlm.auto(y, **QUIET).forecast(2)
    assert not (forecast.draws % 1).any()
    assert_allclose(forecast.mean, rate, atol=0.1 + 4 * np.sqrt(rate / 60))


@pytest.mark.parametrize("values", [np.full(27, 7.5), 3 * np.arange(27.0) - 5, np.tile([20.0, 31, 15, 40], 7)[:27]])
def test_a_pattern_with_no_noise_is_continued(values):
    with pytest.warns(dlm.DLMWarning, match="no noise"):
        exact = dlm.auto(dated(values[:24], "QS"), **QUIET)
    assert_allclose(exact.forecast(3).mean, values[24:], rtol=1e-6)


def test_one_observation_is_too_few():
    with pytest.raises(ValueError, match="at least 2 observations"):
        dlm.auto([np.nan, 1.0])


def test_the_printed_code_builds_the_members(found, gas):
    assert found.code in repr(found)
    again = eval(found.code.replace("sampler=", "seed=1, sampler="), {"dlm": dlm, "y": gas})
    assert [fit.model for fit in again.fits] == [fit.model for fit in found.fits]


def test_the_code_has_every_date_of_a_holiday():
    dates = {"Sale(big)": [f"2010-0{month}-10" for month in range(1, 6)]}
    model = chosen(dated(wave(7, 140), "D"), holidays=dates)[0]
    assert dlm.Holidays(dates) in list(eval(as_code(model), {"dlm": dlm}).components)


def test_regressors_and_holidays_reach_the_forecast():
    X = dated(NOISE[200:330], "D").to_frame("x")
    y = 2 * X["x"][:120] + 0.1 * NOISE[:120]
    sales = X.index[10::23]
    y[sales[:-1]] += 5
    forecast = dlm.auto(y, X, {"sale": sales}, **QUIET).forecast(10, X)
    assert (abs(forecast.mean - (2 * X["x"] + 5 * X.index.isin(sales))[120:].to_numpy()) < 0.3).all()


def test_a_backtest_chooses_from_the_past_alone(found, gas, tmp_path):
    found.save(tmp_path / "auto.nc")
    options = {"origins": [gas.index[29]], "horizon": 2, "workers": 1, **QUIET}
    scores = dlm.Combination.load(tmp_path / "auto.nc").backtest(**options).scores
    spoilt = gas.where(gas.index <= gas.index[31], -1.0)  # which would rule out every transform
    assert_array_equal(found.backtest(spoilt, **options).scores["crps"], scores["crps"])
    direct = dlm.auto(gas[:30], **QUIET).forecast(2)
    assert (abs(scores["mean"].to_numpy() - direct.mean) < 4 * np.sqrt(2 * direct.var / len(direct.draws))).all()


def test_fit_many_takes_auto_and_resumes(gas, tmp_path):
    frame = pd.DataFrame({"gas": gas - 500.0, "empty": np.nan})
    runs = []
    for _ in range(2):
        with pytest.warns(dlm.DLMWarning, match="1 of 2 series failed"):
            runs.append(dlm.fit_many(dlm.auto, frame, steps=2, folder=tmp_path, workers=1, progressbar=False))
    assert [run.status["status"].tolist() for run in runs] == [["fitted", "failed"], ["resumed", "failed"]]
    pd.testing.assert_frame_equal(runs[0].forecasts, runs[1].forecasts)
    assert_allclose(runs[1]["gas"].forecast(2).mean, runs[0].forecasts["mean"])
    assert set(runs[0].summary["member"]) == {0, 1, 2}


def test_large_numbers_among_zeros_are_not_small_counts():
    with pytest.warns(dlm.DLMWarning, match="no noise"):  # since the launch, the values repeat exactly
        forecast = dlm.auto(dated([0] * 25 + [1000, 1020, 980] * 7), **QUIET).forecast(12)
    assert forecast.mean[0] == pytest.approx(1000, rel=0.1)
    assert (forecast.mean < forecast.interval().sel(bound="upper")).all()


def test_counts_may_be_zero_throughout_a_season():
    y = dated(np.random.default_rng(0).poisson(5, 70) * np.tile([1, 1, 1, 1, 1, 1, 0], 10), "D")
    mean = dlm.auto(y, **QUIET).forecast(7).mean
    assert_allclose(mean[:6], 5, atol=4 * np.sqrt(5 / 10))
    assert mean[6] < 3 / 10  # the usual bound after ten zeros


def test_a_line_in_x_leaves_the_seasons():
    t = np.arange(60.0)
    models = chosen(dated(wave(12, 60) + t), {"t": t})
    assert {tuple(part.name for part in model.components) for model in models} == {("level", "fourier", "regression")}


def test_a_later_base_level_does_not_change_the_choice():
    y, X = dated(wave(12, 60)), {"g": ["b", "c", "c", "b", "b"] * 11 + ["a"] * 5}
    members = Recipe().members(Recipe().read(y, X), 48)
    assert [member.spec for member in members] == chosen(y[:48], {"g": X["g"][:48]})


@pytest.mark.parametrize(
    ("before", "after"),
    [([100.0] * 12, [120, 121, 119, 122]), (3 + NOISE[:12] / 9, [-1, -1.1]), ([3, 0, 5, 1, 6, 2], [2.5])],
    ids=["no noise", "logs", "counts"],
)
@pytest.mark.filterwarnings("ignore:y follows a pattern")
def test_an_update_chooses_again_if_the_members_cannot_go_on(before, after):
    updated = dlm.auto(before, **QUIET).update(after)
    assert [fit.model for fit in updated.fits] == chosen([*before, *after])


def test_the_code_has_whole_arrays_and_the_priors_that_an_update_writes_out():
    model = dlm.DLM(dlm.Seasonal(20) + dlm.ARMA(1), start=dlm.NormalStart(np.arange(20), 9))
    model = model.replace(arma_ar1_partial=dlm.Prior("Uniform", lower=0, upper=1))
    assert eval(as_code(model), {"dlm": dlm}) == model


def test_a_long_frame_leaves_its_values_out_of_x_and_not_a_column_named_like_the_series():
    frame = pd.DataFrame({"id": "p", "p": NOISE[:20], "q": NOISE[20:40], "y": 3 * NOISE[:20] + NOISE[40:60]})
    fits = dlm.fit_many(dlm.auto, frame, by="id", value="y", X=["p", "q", "y"], workers=1, **QUIET)
    assert list(fits["p"].fits[0].model.components)[-1] == dlm.Regression(["p", "q"])


def test_a_mean_under_logs_does_not_rest_on_a_few_draws():
    rough = dlm.auto(dated(100 * np.exp(0.25 * NOISE[:30].cumsum())), **QUIET)
    with pytest.warns(dlm.DLMWarning, match="far tail"):
        forecast = rough.fits[-1].forecast(24)
    assert "clipped" in repr(forecast)
    assert "clipped" not in repr(rough.fits[-1].forecast(1))
    paths = forecast.draws.clip(*forecast.interval(0.998).T).to_numpy()
    assert (abs(paths.mean(axis=0) - forecast.mean) < 4 * np.sqrt(forecast.var) / np.sqrt(len(paths))).all()


def kinds_of_parts(y, **options):
    return {type(part) for model in chosen(y, **options) for part in model.components}


def test_the_lynx_have_a_cycle_and_a_mean_within_their_record():
    lynx = dlm.datasets.load("lynx")
    found = dlm.auto(lynx, **QUIET)
    assert_allclose(found.summary().xs("cycle_period", level="parameter")["mean"], 9.7, atol=0.5)
    mean = found.forecast(20).mean
    assert mean.max() < lynx.max() and mean[:10].max() > 2 * mean[:10].min()


@pytest.mark.parametrize("period", [6, 11, 30])
def test_a_cycle_is_offered_only_where_there_is_one(period):
    count = 15 * period + 50
    cycle = lfilter([1], [1, -2 * 0.98 * np.cos(2 * np.pi / period), 0.98**2], NOISE[:count])
    years = np.arange(1500, 1500 + count)
    for model in chosen(pd.Series(cycle + 0.1 * np.arange(count), years)):
        prior = list(model.components)[-1].slots["period"]
        assert prior.params["lower"] < period < prior.params["upper"]
    for y in (NOISE[:count], NOISE[:count].cumsum(), lfilter([1], [1, -0.8], NOISE[:count])):
        assert dlm.Cycle not in kinds_of_parts(pd.Series(y, years))


@pytest.mark.parametrize("name", ["air_passengers", "co2", "uk_gas", "nile", "lake_huron", "discoveries", "gasoline"])
def test_ordinary_series_get_no_cycle_and_no_step(name):
    assert not kinds_of_parts(dlm.datasets.load(name)) & {dlm.Cycle, dlm.Step}


@pytest.mark.parametrize("rates", [[0] * 30 + [6] * 12, [0] * 10 + [6] * 9 + [0] * 14 + [6] * 12])
def test_a_jump_in_counts_is_a_step_and_not_a_large_sigma(rates):
    y = dated(np.random.default_rng(0).poisson(rates))
    found = dlm.auto(y, **QUIET)
    assert sum(isinstance(part, dlm.Step) for part in found.fits[0].model.components) == np.count_nonzero(
        np.diff(rates)
    )
    assert eval(as_code(found.fits[0].model), {"dlm": dlm}).states == found.fits[0].model.states
    assert_allclose(found.forecast(12).mean, 6, atol=4 * np.sqrt(6 / 12))


def test_a_jump_that_x_or_the_season_explains_gets_no_step():
    rng, opened = np.random.default_rng(0), (np.arange(60) >= 30) * 1.0
    assert dlm.Step not in kinds_of_parts(dated(rng.poisson(0.3 + 6 * opened)), X={"open": opened})
    assert dlm.Step not in kinds_of_parts(dated(rng.poisson(np.tile([0.2] * 6 + [7] * 6, 5))))


def test_a_transform_can_be_given_and_is_kept(tmp_path):
    percent, bounds = dated(100 / (1 + np.exp(2 - np.arange(48) / 9 + 0.05 * NOISE[:48]))), dlm.Logit(0, 100)
    dlm.auto(percent, transform=bounds, **QUIET).save(tmp_path / "auto.nc")
    found = dlm.Combination.load(tmp_path / "auto.nc")
    assert {fit.model.transform for fit in found.fits} == {bounds}
    assert percent.max() < found.forecast(24).mean[-1] < 100
    assert found.backtest(origins=[percent.index[40]], horizon=7, workers=1, **QUIET).scores["upper"].max() < 100
    with pytest.raises(ValueError, match="needs 0 < y < 100"):
        found.update([101.0])
    recipe = Recipe.of(None, None, "log")
    assert {member.spec.transform for member in recipe.members(recipe.read([3, 1, 5, 1, 6, 2], None))} == {"log"}


def test_a_frame_that_holds_y_and_its_dates_is_not_its_own_regressor():
    frame = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=12, freq="MS"), "y": np.sin(np.arange(12))})
    for X, columns in ((frame, []), (frame.assign(x=np.arange(12) % 3), ["x"])):
        for y in (frame[["date", "y"]], frame.set_index("date")["y"]):
            assert Recipe().read(y, X).layout.columns == columns
