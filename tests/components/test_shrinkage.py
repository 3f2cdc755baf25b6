"""Priors on regression coefficients, against dense Gaussians in which the coefficients are not states."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, Level, NormalStart, Prior, Regression
from tests.inference.test_fit import assert_posterior

N, AHEAD, WIDE = 12, 3, 15
RNG = np.random.default_rng(0)
X = pd.DataFrame(5 + RNG.normal(size=(N + AHEAD, WIDE)) * np.linspace(0.5, 4, WIDE)).add_prefix("x")
Y = pd.Series(10 + 2 * X["x0"] + RNG.normal(size=N + AHEAD))[:N]
WALK = 0.09 * np.minimum.outer(np.arange(N + AHEAD), np.arange(N + AHEAD)) + np.eye(N + AHEAD)
SCALES = {"global_scale": 0.5, "slab_scale": 2.0, "local_scale": 1.5}
QUIET = {"seed": 1, "progressbar": False}


def model(regression):
    return DLM(Level(sigma=0.3) + regression, obs_sigma=1)


def dense(x, mean, variances):
    """Return the log density of the changes in Y, the coefficients' means and sds, and the forecast's."""
    changes = np.diff(np.eye(N + AHEAD), axis=0)[: N - 1]
    since = np.eye(N + AHEAD)[N:] - np.eye(N + AHEAD)[N - 1]
    cov = WALK + x * variances @ x.T
    errors, total = np.diff(Y) - changes @ x @ mean, changes @ cov @ changes.T

    def given(centre, own, cross):
        gain = np.linalg.solve(total, changes @ cross).T
        return centre + gain @ errors, np.sqrt(np.diag(own - gain @ changes @ cross))

    return (
        stats.multivariate_normal.logpdf(errors, cov=total),
        given(mean, np.diag(variances), x * variances),
        given(Y.iloc[-1] + since @ x @ mean, since @ cov @ since.T, cov @ since.T),
    )


def assert_equals_dense(fixed, frame, x, mean, variances):
    loglik, coefficients, ahead = dense(x, mean, variances)
    filtered = fixed.filter(Y, frame)
    assert filtered.loglik == pytest.approx(loglik, rel=1e-9)
    assert_allclose([filtered.last_mean[1:], np.diag(filtered.last_cov)[1:] ** 0.5], coefficients, rtol=1e-8)
    assert_allclose(filtered.forecast(AHEAD, frame).to_frame()[["mean", "sd"]].T, ahead, rtol=1e-8)


def test_a_normal_prior_with_more_columns_than_rows():
    mu, sigma = np.linspace(-1, 1, WIDE), np.linspace(2, 0.1, WIDE)
    regression = Regression(list(X), prior=Prior("Normal", mu=mu, sigma=sigma))
    assert_equals_dense(model(regression), X, X.to_numpy(), mu, sigma**2)


def test_the_levels_of_a_column_share_its_prior():
    frame = X.assign(shop=list("abc") * 5)
    x = np.column_stack([frame["shop"] == "b", frame["shop"] == "c", X["x0"]])
    regression = Regression(["shop", "x0"], prior=Prior("Normal", mu=[1, 2], sigma=0.5))
    assert_equals_dense(model(regression), frame, x, np.array([1, 1, 2.0]), np.full(3, 0.25))


def test_a_horseshoe_with_fixed_scales_is_normal_on_the_standardised_columns():
    variances = 1 / (1 / 2.0**2 + 1 / (0.5 * 1.5) ** 2) / X[:N].var(ddof=0).to_numpy()
    regression = Regression(list(X), prior="horseshoe", **SCALES)
    assert_equals_dense(model(regression), X, X.to_numpy(), np.zeros(WIDE), variances)


def test_a_horseshoe_ignores_the_units_and_origins_of_its_columns_under_a_proper_start():
    fixed = model(Regression(list(X), prior="horseshoe", **SCALES)).replace(start=NormalStart(20, 4))
    recoded = (X + 1e3) * np.geomspace(1e-6, 1e6, WIDE)
    assert fixed.loglik(Y, recoded) == pytest.approx(fixed.loglik(Y, X), rel=1e-9)


def test_the_other_states_keep_their_start_given_the_coefficients():
    start = NormalStart([20, 1], [[5, 2], [2, 4]])  # so the level is N(19.5 + β / 2, 4)
    ours = model(Regression("x0", prior=Prior("Normal", mu=3, sigma=1))).replace(start=start)
    written_out = model(Regression("x0")).replace(start=NormalStart([21, 3], [[4.25, 0.5], [0.5, 1]]))
    assert ours.loglik(Y, X) == pytest.approx(written_out.loglik(Y, X), rel=1e-12)


def test_the_default_start_for_counts_ignores_the_origin_of_a_column_with_a_prior():
    counts = DGLM(Level(sigma=0.1) + Regression("x0", prior=Prior("Normal", mu=0.1, sigma=0.05)))
    assert counts.loglik(Y.round(), X + 100) == pytest.approx(counts.loglik(Y.round(), X), rel=1e-8)


def test_a_coefficients_prior_can_be_studied():
    tight = model(Regression("x0", prior=Prior("Normal", sigma=0.3))).fit(Y, X, **QUIET)
    assert tight.sensitivity().influential == ["regression_prior"]
    wide = Prior("Normal", sigma=30)
    assert not tight.model.replace(regression_prior=wide).fit(Y, X, **QUIET).sensitivity().influential
    study = tight.try_priors(regression_prior=wide, workers=1).table.xs("x0", level=1)
    mean, sd = dense(X[["x0"]].to_numpy(), np.zeros(1), np.full(1, 900.0))[1]
    assert study["mean"].iloc[1] == pytest.approx(mean.item(), abs=4 * sd.item() / 4000**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "lasso"}, "horseshoe"),
        ({"prior": Prior("Laplace", mu=0, b=1)}, "own PyMC model"),
        ({"prior": Prior("Normal", tau=1)}, "mu=..., sigma="),
        ({"prior": 1.0}, "must be Prior"),
        ({"prior": Prior("Normal", sigma=[1, 2, 3])}, "one for each of its columns"),
        ({"prior": Prior("Normal", sigma=0)}, "positive"),
        ({"global_scale": 1}, "applies only to"),
        ({"prior": "horseshoe", "slab_scale": 0}, "must be positive"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Regression(["a", "b"], **options)


def test_a_constant_column_is_named_unless_it_is_constant_only_before_an_origin():
    fixed = model(Regression(["x0", "late"], prior="horseshoe", **SCALES))
    with pytest.raises(ValueError, match="constant at every observation: 'late'"):
        fixed.fit(Y, X.assign(late=0.1), **QUIET)
    scores = fixed.backtest(Y, X.assign(late=X.index > 8), origins=[7], horizon=3, draws=20, **QUIET).scores
    widths = (scores["upper"] - scores["lower"]).to_numpy()
    assert len(widths) == 3 and widths[1] > 1.15 * widths[0]


def test_a_backtest_standardises_by_the_past_alone():
    fixed = model(Regression(list(X), prior="horseshoe", **SCALES))
    scores = fixed.backtest(Y, X, origins=[7], horizon=3, draws=20, **QUIET).scores
    assert_allclose(scores["mean"], fixed.filter(Y[:8], X).forecast(3, X).mean)


# With a scale for each column


FEW = ["x0", "x1", "x2"]


@pytest.fixture(scope="module")
def fit():
    return model(Regression(FEW, prior="horseshoe")).fit(Y, X, target_accept=0.99, draws=1500, **QUIET)


def test_the_posterior_equals_importance_sampling_from_the_prior(fit):
    rng, size, priors = np.random.default_rng(1), 400_000, fit.model.priors(Y, X)
    tau = np.abs(rng.standard_cauchy((size, 1))) * priors["regression_global_scale"].params["beta"]
    slab = priors["regression_slab_scale"].params["beta"] / rng.gamma(4, size=(size, 1))
    local = np.abs(rng.standard_cauchy((size, 3)))
    variances = tau**2 * slab**2 * local**2 / (slab**2 + tau**2 * local**2) / X[FEW][:N].var(ddof=0).to_numpy()

    root = np.linalg.cholesky(np.diff(np.diff(WALK[:N, :N], axis=0), axis=1))
    x, y = (np.linalg.solve(root, np.diff(values, axis=0)) for values in (X[FEW][:N], Y))
    cov = np.linalg.inv(x.T @ x + np.eye(3) / variances[:, None])
    means = cov @ (x.T @ y)
    weights = special.softmax((means @ (x.T @ y) + np.linalg.slogdet(cov)[1] - np.log(variances).sum(axis=1)) / 2)
    assert 1 / (weights**2).sum() > 1e5
    mean = weights @ means
    sd = np.sqrt(weights @ (np.einsum("dii->di", cov) + (means - mean) ** 2))
    assert_posterior(fit.summary(), dict(zip(FEW, zip(mean, sd, strict=True), strict=True)))


def test_the_default_priors_follow_the_units_of_y():
    free = model(Regression(FEW, prior="horseshoe"))
    first, second = free.priors(Y, X), free.priors(1e6 * Y + 1e9, X * 1e-3)
    for name, factor in {"global": 1e6, "slab": 1e6, "local": 1}.items():
        found, expected = (priors[f"regression_{name}_scale"].params["beta"] for priors in (second, first))
        assert found == pytest.approx(factor * expected)


def test_relevance_is_the_effect_of_one_sd(fit):
    report = fit.relevance(0.8)
    draws = fit.idata.posterior["x0"].to_numpy() * X["x0"][:N].std(ddof=0)
    assert report.table.index[0] == "x0"
    assert model(Regression(FEW)).fit(Y + 5 * X["x1"][:N], X, **QUIET).relevance(0.999).kept[0] == "x1"
    assert not fit.relevance(0.999).kept
    assert_allclose(report.table.loc["x0"], [draws.mean(), *np.quantile(draws, [0.1, 0.9]), np.mean(draws > 0)])
    assert [label.get_text() for label in report.plot(most=2).get_yticklabels()] == list(report.table.index[:2])


def test_it_saves_updates_and_is_checked(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dlm.Fit.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(AHEAD, X).draws, fit.forecast(AHEAD, X).draws)
    later = loaded.update(fit.forecast(1, X).mean.item(), X)
    assert later.idata.sample_stats.attrs["update"] == "reweighted"
    assert later.forecast(1, X).mean.item() == pytest.approx(fit.forecast(2, X).mean[1].item(), abs=0.1)
    assert "regression_local_scale" in fit.sensitivity().table
    narrower = fit.try_priors(regression_local_scale=Prior("HalfCauchy", beta=0.8)).table
    assert set(narrower["method"]) == {"fit", "reweighted"}
    assert np.isfinite(fit.model.prior_predictive(Y, X, draws=20, seed=0).draws).all()


def test_lfo_scores_each_step_as_a_fit_to_the_past_under_the_same_priors_would(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sampling had trouble", dlm.DLMWarning)
        score = fit.lfo(N - 1).table["elpd"].item()
    last = fit.log_likelihood().isel(time=-1).to_numpy()
    ratios = np.exp(-last)  # the whole posterior, reweighted to leave the last step out
    assert score == pytest.approx(-np.log(ratios.mean()), abs=4 * ratios.std() / ratios.mean() * (2 / 1000) ** 0.5)


def test_its_local_scales_are_one_variable_and_have_no_maximum(fit):
    with pm.Model() as own:
        fit.model.observe("sales", Y, X)
    assert own["sales_regression_local_scale"].type.shape == (3,)
    with pytest.raises(ValueError, match="Use fit"):
        fit.model.mle(Y, X)
    with pytest.warns(dlm.DLMWarning) as caught:
        fit.model.fit(Y, X, sampler="independence", draws=20, tune=20, **QUIET)
    assert "a scale for each column" in str(caught[0].message)


def test_with_no_level_the_columns_are_not_centred():
    x, y = X["x0"].to_numpy(), Y.to_numpy() - 10
    precision = (1 / 2.0**2 + 1 / 0.75**2) * x[:N].var() + x[:N] @ x[:N]
    found = DLM(Regression("x0", prior="horseshoe", **SCALES), obs_sigma=1).filter(y, X[:N]).forecast(AHEAD, X[N:])
    assert_allclose(found.mean, x[N:] * (x[:N] @ y) / precision)


def test_a_step_with_no_trials_does_not_standardise():
    shares = DGLM(Level(sigma=0.1) + Regression("x0", prior="horseshoe", **SCALES), family="binomial")
    trials = np.where(np.arange(N) == 4, 0, 40)
    y = Y.round().where(trials > 0, 0)
    found = [shares.filter(y, {"x0": X["x0"][:N].where(trials > 0, x)}, trials=trials).last_mean for x in (5, -999)]
    assert_allclose(*found)


@pytest.mark.parametrize(
    ("kind", "options"), [(DGLM, {}), (DLM, {"obs_sigma": 1, "start": NormalStart(0, 100)})], ids=["counts", "given"]
)
@pytest.mark.filterwarnings("ignore:The forecast's mean")  # at the spoilt step
def test_a_proper_start_standardises_by_the_past_too(kind, options):
    shrunk = kind(Level(sigma=0.1) + Regression("x0", prior="horseshoe", **SCALES), **options)
    expected = shrunk.filter(Y.round()[:9], X[:9]).forecast(1, X[9:10]).mean.item()
    spoilt = X[:N].assign(x0=X["x0"].where(X.index < N - 1, 30))
    assert shrunk.impact(Y.round(), spoilt, at=9, **QUIET).counterfactual.mean[0] == pytest.approx(expected)
