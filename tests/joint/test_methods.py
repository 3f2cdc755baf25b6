"""What an MDLM inherits: against a dense Gaussian, and with one column against the DLM."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, MDLM, Level, Prior, Regression, Seasonal, Trend
from tests.joint.test_fixed import AHEAD, CASES, A, K, N, V, X, frame

QUIET = {"seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*little history")


class Case:
    """A model with nothing free, its fit, and the rows of its frame with those of some future steps."""

    def __init__(self, name, seed):
        (self.model, self.dense), self.y = CASES[name], frame(seed)
        self.X = X if "regressor" in name else None
        self.rows = np.r_[self.y.to_numpy().ravel(), np.full(AHEAD * K, np.nan)]
        self.fit = self.model.fit(self.y, self.X, draws=500, **QUIET)

    def until(self, steps, own=1):
        """Return the mean and covariance of every row given the first steps."""
        return self.dense.given(np.where(np.arange(len(self.rows)) < steps * K, self.rows, np.nan), own)


@pytest.fixture(scope="module", params=[(name, seed) for name in CASES for seed in (0, 1)], ids=str)
def case(request):
    return Case(*request.param)


def test_leaving_one_out(case):
    found = case.fit.loo(draws=4).elpd_i
    assert len(found) == case.y.count().sum()
    for (t, name), score in found.to_series().items():
        row = t * K + "abc".index(name)
        mean, cov = case.dense.given(np.where(np.arange(len(case.rows)) == row, np.nan, case.rows), 1)
        assert score == pytest.approx(stats.norm.logpdf(case.rows[row], mean[row], cov[row, row] ** 0.5), abs=1e-6)


def test_a_step_has_the_joint_density_of_its_series(case):
    scores, terms = case.fit.lfo(18).table["elpd"], case.fit.log_likelihood()[0, 0].to_series()
    assert terms.sum() == pytest.approx(case.dense.loglik(case.rows))
    for t, score in scores.items():
        (mean, cov), rows = case.until(t), t * K + np.flatnonzero(case.y.loc[t].notna())
        expected = stats.multivariate_normal.logpdf(case.rows[rows], mean[rows], cov[np.ix_(rows, rows)])
        assert [score, terms[t]] == pytest.approx([expected] * 2, abs=1e-6)


def test_coverage_takes_each_series_from_the_earlier_steps(case):
    reports = case.fit.coverage()
    for t in range(18, N):
        mean, cov = case.until(t)
        pit = stats.norm.cdf(case.rows, mean, np.abs(cov.diagonal()) ** 0.5 + 1e-300)[t * K : (t + 1) * K]
        assert_allclose([reports[name].pit.get(t, np.nan) for name in "abc"], pit, atol=1e-6)


def test_a_forecast_from_an_origin_and_after_an_update(case):
    earlier = case.model.fit(case.y[:18], case.X, draws=500, **QUIET)
    for steps, found in (
        (18, case.fit.forecast(3, case.X, origin=17)),
        (N, earlier.update(case.y[18:], case.X).forecast(3, case.X)),
    ):
        rows, (mean, cov) = slice(steps * K, (steps + 3) * K), case.until(steps)
        assert_allclose(found.mean.to_numpy().ravel(), mean[rows], rtol=1e-6)
        assert_allclose(found.components.sum("component"), found.mean, rtol=1e-6)
        assert_allclose(found.var.to_numpy().ravel(), cov.diagonal()[rows], rtol=1e-6)
        assert_allclose(found.signal_var.to_numpy().ravel(), case.until(steps, 0)[1].diagonal()[rows], rtol=1e-6)
        totals, each = found.sum(over="time"), np.tile(np.eye(K), 3)
        assert_allclose(totals.mean[0], each @ mean[rows], rtol=1e-6)
        assert_allclose(totals.var[0], (each @ cov[rows, rows] @ each.T).diagonal(), rtol=4 * (2 / 2000) ** 0.5)


def test_a_backtest(case):
    reports = case.model.backtest(case.y, case.X, origins=[17], horizon=3, **QUIET)
    mean, cov = case.until(18)
    for j, name in enumerate("abc"):
        scores = reports[name].scores
        rows = scores["time"].to_numpy() * K + j
        assert list(scores["time"]) == list(case.y.loc[18:20, name].dropna().index)
        expected = stats.norm.logpdf(case.rows[rows], mean[rows], cov.diagonal()[rows] ** 0.5)
        assert_allclose(scores["log_score"], expected, rtol=1e-6)
        assert_allclose(scores["mase"], abs(case.rows - mean)[rows] / case.y[name][:18].diff().abs().mean(), rtol=1e-6)


def test_an_impact(case):
    reports, (mean, cov) = case.model.impact(case.y, case.X, at=18, **QUIET), case.until(18)
    for j, name in enumerate("abc"):
        rows = case.y.loc[18:, name].dropna().index * K + j
        error = (cov[np.ix_(rows, rows)].sum() / 4000) ** 0.5
        expected = (case.rows - mean)[rows].sum()
        assert reports[name].table.loc["cumulative", "mean"] == pytest.approx(expected, abs=4 * error)


def test_the_filtered_components_and_states(case):
    filtered, states = case.model.filter(case.y, case.X), case.fit.filtered_states()
    assert_allclose(states["mean"], filtered.mean)
    for t in (18, N - 1):
        expected = case.until(t + 1, 0)[0][t * K : (t + 1) * K]
        assert_allclose(filtered.components.sel(time=t).sum("component"), expected, rtol=1e-6)
    assert_allclose(states["sd"][-1] ** 2, case.model.smooth(case.y, case.X).var[-1], rtol=1e-6, atol=1e-9)


def test_simulated_and_replicated_changes_have_the_models_covariance():
    model, expected = MDLM(Level(variance=A), obs_variance=V), A + 2 * V
    y = model.simulate(4000, seed=1, series=list("abc")).y.to_pandas()
    checks = model.prior_predictive(y[:5], draws=1000, seed=1), model.fit(y[:5], **QUIET).predictive_check(draws=1000)
    replicated = [np.column_stack([check[name].draws.diff("time")[:, 2] for name in y]) for check in checks]
    for changes in (y.diff().to_numpy()[1::4], *replicated):
        error = np.sqrt((expected**2 + np.outer(expected.diagonal(), expected.diagonal())) / len(changes))
        assert (np.abs(np.cov(changes.T) - expected) < 4 * error).all()
    assert list(model.simulate(3).y.series) == [0, 1, 2]
    with pytest.raises(ValueError, match="how many series"):
        MDLM(Level(sigma=1), obs_sigma=1).simulate(3)


def test_calibration_of_the_states():
    model = MDLM(Level(variance=A), shared=Seasonal(3, sigma=0.5), obs_variance=V)
    found = model.calibrate(12, simulations=100, draws=99, **QUIET)
    assert "level[2], last" in found.ranks and "consistent with uniform" in found.verdict


# One column

GAS = dlm.datasets.load("uk_gas")[:60].rename("gas")
GAS.iloc[[0, 20]] = np.nan
WEATHER = pd.DataFrame(
    {"x": np.cos(np.arange(70.0) ** 2)}, pd.date_range(GAS.index[0], periods=70, freq=GAS.index.freq)
)
PARTS = Trend(sigma=(0.03, 0.002)) + Seasonal(4, sigma=0.03) + Regression("x")
ORIGIN = GAS.index[49]
SAME = {
    "loglik": lambda model, y, fit: model.loglik(y, WEATHER),
    "filter": lambda model, y, fit: [(f := model.filter(y, WEATHER)).forecast_mean[8:], f.forecast_var[8:]],
    "filtered components": lambda model, y, fit: model.filter(y, WEATHER).components[8:],
    "smooth": lambda model, y, fit: model.smooth(y, WEATHER).mean[1:],
    "forecast": lambda model, y, fit: fit.forecast(4, WEATHER).to_frame(),
    "median and signal": lambda model, y, fit: [(f := fit.forecast(4, WEATHER)).median, f.signal_var],
    "forecast components": lambda model, y, fit: fit.forecast(4, WEATHER).components,
    "origin": lambda model, y, fit: fit.forecast(4, origin=ORIGIN).to_frame(),
    "update": lambda model, y, fit: model.fit(y[:50], WEATHER, **QUIET).update(y[50:], WEATHER).loo(draws=4).elpd,
    "log_likelihood": lambda model, y, fit: fit.log_likelihood()[0, 0],
    "loo": lambda model, y, fit: fit.loo(draws=4).elpd_i,
    "lfo": lambda model, y, fit: fit.lfo().table["elpd"],
    "coverage": lambda model, y, fit: only(fit.coverage()).pit,
    "diagnostics": lambda model, y, fit: only(fit.diagnostics()).table,
    "filtered_states": lambda model, y, fit: fit.filtered_states().to_dataarray()[:, 8:],
    "backtest": lambda model, y, fit: only(model.backtest(y, WEATHER, horizon=2, origins=2, **QUIET)).scores[
        ["mean", "lower", "log_score", "mase"]
    ],
    "counterfactual": lambda model, y, fit: only(model.impact(y, WEATHER, at=ORIGIN, **QUIET)).counterfactual.mean,
}


def only(result):
    return result["gas"] if isinstance(result, dict) else result


@pytest.fixture(scope="module", params=[None, "log"])
def pair(request):
    y = GAS if request.param else np.log(GAS)
    models = (kind(PARTS, obs_sigma=0.03, transform=request.param) for kind in (DLM, MDLM))
    return [(m, own, m.fit(own, WEATHER, **QUIET)) for m, own in zip(models, (y, y.to_frame()), strict=True)]


@pytest.mark.parametrize("method", SAME)
def test_one_column_gives_the_answer_of_the_dlm(pair, method):
    one, several = (np.ravel(np.asarray(SAME[method](*each), float)) for each in pair)
    assert len(one) and not np.isnan(one).all()
    assert_allclose(several, one, rtol=1e-6, atol=1e-9)


def test_a_transform_of_the_matrix_normal_model(tmp_path):
    seats = dlm.datasets.load("seats")[["front", "rear"]][:40]
    plain = MDLM(Level(discount=0.9), obs_variance=dlm.Conjugate(30, 0.01))
    plain.replace(transform="log").filter(seats[:30]).update(seats[30:]).save(tmp_path / "filter.nc")
    found, by_hand = dlm.Filtered.load(tmp_path / "filter.nc"), plain.filter(np.log(seats))
    assert found.loglik == pytest.approx(by_hand.loglik - np.log(seats[1:]).sum().sum())
    assert_allclose(found.residuals, by_hand.residuals)
    ours, theirs = found.forecast(3, seed=np.random.default_rng(0)), by_hand.forecast(3, seed=np.random.default_rng(0))
    assert_allclose(ours.interval(), np.exp(theirs.interval()))
    assert_allclose(ours.draws, np.exp(theirs.draws))
    assert_allclose(theirs.components.sum("component"), theirs.mean)
    assert dlm.Filtered.load(Path(__file__).parents[1] / "data" / "format7_several_logs.nc").loglik == pytest.approx(
        found.loglik
    )
    assert xr.open_datatree(tmp_path / "filter.nc").attrs["bayes_dlm_format"] == 7
    with pytest.raises(ValueError, match="series 'rear'.*needs y > 0"):
        plain.replace(transform="log").filter(seats.assign(rear=0.0))


# With free parameters

PRIOR = Prior("Gamma", alpha=4, beta=4)


@pytest.fixture(scope="module")
def sampled():
    """Two series that share only their prior, so that each has the posterior of its own DLM."""
    y = MDLM(Level(sigma=[0.5, 1.5]), obs_sigma=1).simulate(50, seed=3, series=["a", "b"]).y.to_pandas()
    model, alone = (
        kind(Level(sigma=PRIOR), obs_sigma=1, **more) for kind, more in ((MDLM, {"lkj": np.inf}), (DLM, {}))
    )
    return y, alone, model.fit(y[:46], **QUIET).update(y[46:])


def posterior_on_a_grid(alone, y, prior):
    sigmas = np.linspace(0.02, 4, 200)
    weights = np.exp([alone.replace(level_sigma=sigma).loglik(y) for sigma in sigmas]) * prior.pdf(sigmas)
    return sigmas, weights / weights.sum()


def test_an_update_and_another_prior_agree_with_quadrature(sampled):
    y, alone, fit = sampled
    assert fit.idata.sample_stats.attrs["update"] == "reweighted"
    study = fit.try_priors({"wider": {"level_sigma": Prior("Gamma", alpha=3, beta=2.5)}}, steps=1).table
    assert set(study.loc["wider", "method"]) == {"reweighted"} and "forecast[b] for 50" in study.loc["wider"].index
    for label, prior in (("as fitted", stats.gamma(4, scale=1 / 4)), ("wider", stats.gamma(3, scale=1 / 2.5))):
        for name in y:
            sigmas, weights = posterior_on_a_grid(alone, y[name], prior)
            found, row = study.loc[label].loc[f"level_sigma[{name}]"], fit.summary().loc[f"level_sigma[{name}]"]
            assert found["mean"] == pytest.approx(weights @ sigmas, abs=4 * found["sd"] / row["ess_bulk"] ** 0.5)


@pytest.mark.filterwarnings("ignore:Pareto k")  # at a point whose weights hardly vary, as in its own DLM
def test_leaving_the_future_out_and_comparing(sampled):
    y, alone, fit = sampled
    expected = 0.0
    for name in y:
        sigmas, weights = posterior_on_a_grid(alone, y[name][:47], stats.gamma(4, scale=1 / 4))
        gains = [(m := alone.replace(level_sigma=sigma)).loglik(y[name]) - m.loglik(y[name][:47]) for sigma in sigmas]
        expected += np.log(weights @ np.exp(gains))
    assert fit.lfo(47).elpd == pytest.approx(expected, abs=0.1)  # the log weights have an sd under 1, on 2,000 draws
    still = MDLM(Level(sigma=0), obs_sigma=1).fit(y, **QUIET)
    table = dlm.compare({"still": still, "moving": fit}).table
    assert list(table.index) == ["moving", "still"] and table.loc["moving", "elpd"] == pytest.approx(fit.loo().elpd)
    with pytest.raises(ValueError, match="different data"):
        dlm.compare({"both": still, "one": alone.replace(level_sigma=1).fit(y["a"], **QUIET)})
    with pytest.raises(TypeError, match="several series"):
        dlm.combine([still, fit])


def test_sensitivity_names_the_series(sampled):
    table = sampled[2].sensitivity().table
    assert {"level_sigma[a]", "level[b] at 49", "interval width[a] for 61"} <= set(table.index)
    assert list(table.columns) == ["level_sigma", "likelihood", "diagnosis"]


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size|diverged)")
def test_an_updated_fit_keeps_its_first_priors_through_a_file(tmp_path):
    y = dlm.datasets.load("temperatures")
    model = MDLM(shared=Level(), loadings="auto")
    model.fit(y[:30], draws=30, tune=100, chains=1, **QUIET).update(10 * y[30:]).save(tmp_path / "fit.nc")
    for fit in (loaded := dlm.Fit.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(loaded))):
        assert fit.model == model and fit._problem.priors() == model.priors(y[:30])


def test_the_plots_have_a_panel_for_each_series(sampled):
    fit = sampled[2]
    figures = fit.plot(), fit.plot_forecast(3), fit.plot_components(), fit.plot_priors()
    assert [len(figure.axes) for figure in figures] == [2] * 4
    ax = figures[0].axes[0]
    assert fit.forecast(3).sum(over="time").plot(series="b", ax=ax) is ax
    with pytest.raises(ValueError, match="One ax holds one series"):
        fit.plot(ax=ax)


def test_relevance_has_a_row_for_each_series():
    case = Case("levels, dummies and a regressor", 0)
    table, coefficients = case.fit.relevance().table, case.fit.summary()["mean"]
    for name in "abc":
        spread = X["x"][:N][case.y[name].notna()].std(ddof=0)
        assert table.loc[f"x[{name}]", "mean"] == pytest.approx(coefficients[f"x[{name}]"] * spread)


# Where features meet

LEVELS = MDLM(Level(variance=A), obs_variance=V)
WALKS = pd.DataFrame(np.random.default_rng(5).normal(size=(30, K)).cumsum(axis=0), columns=list("abc"))
LATE = WALKS.assign(b=WALKS["b"].where(WALKS.index >= 18))


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_the_pymc_density_of_a_transformed_frame_with_a_gap(transform):
    y = np.exp(WALKS / 4)
    y.iloc[20, 1], y.iloc[9, 2] = np.nan, float(transform == "log")
    model = MDLM(Level(), obs_variance=V, transform=transform, lkj=np.inf)
    own, sigmas = model.to_pymc(y), np.array([0.2, 0.5, 0.3])
    found = own.compile_logp(own.observed_RVs)({"level_sigma_log__": np.log(sigmas)})
    z, power = (np.log(y), 0) if transform == "log" else (2 * (y**0.5 - 1), 0.5)
    jacobian = (power - 1) * np.log(y[1:].where(y > 0)).sum().sum()  # a zero keeps the density of its transform
    assert found == pytest.approx(model.replace(level_sigma=sigmas, transform=None).loglik(z) + jacobian)


def test_a_comparison_does_not_depend_on_the_order_of_the_columns():
    def scores(y):
        table = pd.DataFrame(V, list("abc"), list("abc"))
        models = {
            "own": MDLM(Level(sigma=1), obs_variance=table),
            "one": MDLM(shared=Level(sigma=1), obs_variance=table),
        }
        fits = {name: model.fit(y, draws=4, **QUIET) for name, model in models.items()}
        return dlm.compare(fits, method="lfo", min_train=10).table

    pd.testing.assert_frame_equal(scores(LATE), scores(LATE[list("bca")]))


def test_calibration_passes_over_a_state_that_is_pinned():
    model = MDLM(Level(sigma=0), shared=Level(sigma=0.3), loadings=[1, -2, 1], obs_variance=V)
    found = model.calibrate(10, simulations=60, draws=99, **QUIET)
    assert "shared_level[0], first" not in found.ranks and "shared_level[0], last" in found.ranks
    assert "consistent with uniform" in found.verdict


def test_calibration_tells_known_states_in_any_units():
    with pytest.raises(ValueError, match="nothing to calibrate"):
        DLM(Level(sigma=0.3), obs_sigma=0).calibrate(10, simulations=10, draws=99, **QUIET)
    found = MDLM(Level(variance=A), obs_sigma=[0, 0.3, 0.3]).calibrate(10, simulations=10, draws=99, **QUIET)
    assert "level[0], last" not in found.ranks and "level[1], last" in found.ranks
    for size, of_x in (1e12, 1e12), (1, 1e-12):
        model = DLM(Level(sigma=0.03 * size) + Regression("x"), obs_sigma=0.05 * size)
        found = model.calibrate(10, {"x": of_x * np.cos(np.arange(10.0))}, simulations=10, draws=99, **QUIET)
        assert found.ranks.shape[1] == 6


def test_a_zero_under_a_root_has_no_density():
    with pytest.raises(ValueError, match="series 'b'.*needs a density"):
        LEVELS.replace(transform="sqrt").loglik(WALKS.abs().assign(b=np.arange(30.0)))
    y = WALKS.abs().assign(a=np.abs(np.arange(30.0) - 22))
    scores = LEVELS.replace(transform="sqrt").fit(y, draws=4, **QUIET).lfo(20).table
    assert list(scores.index) == [20, 21, *range(23, 30)]


def test_an_impact_leaves_out_a_series_that_has_ended():
    with pytest.warns(dlm.DLMWarning, match="Nothing is observed of 'a'"):
        found = LEVELS.impact(WALKS.assign(a=WALKS["a"].where(WALKS.index < 25)), at=27, **QUIET)
    assert list(found) == ["b", "c"]


def test_default_origins_wait_for_a_series_that_starts_late():
    assert LEVELS.backtest(LATE, **QUIET)["b"].scores.index.get_level_values("origin").min() == 23
    fit = LEVELS.fit(LATE, draws=4, **QUIET)
    assert fit.lfo().table.index[0] == 24
    with pytest.raises(ValueError, match="Nothing is observed of 'b' up to 9"):
        fit.forecast(2, origin=9)
    assert LEVELS.backtest(LATE, horizon=12, **QUIET)["b"].scores.index.get_level_values("origin").min() >= 18


def test_a_series_with_no_states_of_its_own_is_not_waited_for():
    model = MDLM(shared=Level(sigma=1), obs_variance=V)
    assert len(model.impact(LATE, at=19, **QUIET)["a"].placebo(3).table) == 3
    twice = {"u": np.arange(30.0), "v": 2 * np.arange(30.0)}
    with pytest.raises(ValueError, match="cannot be told apart"):
        MDLM(shared=Level(sigma=1) + Regression(["u", "v"]), obs_variance=V).impact(LATE, twice, at=15, **QUIET)


@pytest.mark.parametrize("free", [{"loadings": [1, None, 1], "obs_variance": V}, {"loadings": [1, 2, 1]}])
def test_a_default_prior_needs_data(free):
    with pytest.raises(ValueError, match="depends on data"):
        MDLM(shared=Level(sigma=0.3), **free).simulate(10, series=list("abc"))


def test_the_moments_of_many_series_are_kept_for_each_step():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 20)))
    y.iloc[:5, 7] = y.iloc[20:45, 7] = y.iloc[0, 0] = np.nan
    model, alone = (kind(Trend(sigma=(0.5, 0.05)), obs_sigma=1) for kind in (MDLM, DLM))
    run = model._join(y, None, None).run(np.zeros(0), moments=True)
    assert len(run.tape.R) == len(y)
    assert_allclose(model.smooth(y).var[:, 7], np.einsum("tii->ti", alone.smooth(y[7]).cov))
    assert_allclose(model.filter(y).forecast_var[:, 7], alone.filter(y[7]).forecast_var)


def test_default_origins_wait_until_a_late_series_has_determined_its_flat_states():
    parts = Level(sigma=1) + Level(sigma=1, name="second")
    two = MDLM(shared=parts, loadings=np.array([[1, 0], [1, 1], [1, 0]]), obs_variance=V)
    for model, horizon, first in (two, 1, 23), (MDLM(Trend(sigma=0.5), obs_variance=V), 12, 19):
        found = model.backtest(LATE, horizon=horizon, origins=7, **QUIET)["b"]
        assert found.scores.index.get_level_values("origin").min() == first
        with pytest.raises(ValueError, match="Nothing is observed of 'b' up to 9"):
            model.fit(LATE, draws=4, **QUIET).forecast(2, origin=9)
    with pytest.raises(ValueError, match="no room for a placebo"):
        LEVELS.impact(LATE, at=19, **QUIET)["a"].placebo(3)
