"""MDLMs with every parameter fixed: against KFAS, a dense Gaussian and separate DLMs."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, MDLM, Level, NormalStart, Ratio, Regression, Seasonal, Trend
from tests.joint.dense import Dense, lags, summed, walk

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference_several.json").read_text())
N, AHEAD, K = 22, 3, 3
T = np.arange(N + AHEAD)
RNG = np.random.default_rng(0)
A, B, V = (root @ root.T for root in RNG.normal(size=(3, K, K)))
X = pd.DataFrame({"x": RNG.normal(size=len(T))})
LOADINGS = np.array([1.0, -2.0, 0.5])
ONES, EYE, NOISE = np.ones((len(T), 1)), np.eye(K), np.kron(np.eye(len(T)), V)
QUARTERS = np.eye(4)[T % 4]
SINGULAR = np.outer(LOADINGS, LOADINGS)
CASES = {
    "levels, dummies and a regressor": (
        MDLM(Level(variance=A) + Seasonal(4, variance=B) + Regression("x"), obs_variance=V),
        Dense(
            np.kron(np.c_[QUARTERS, X], EYE),
            np.kron(walk(len(T)), A) + np.kron(summed((T % 4 == 0) * 1.0 - (T % 4 == 1)), B),
            NOISE,
        ),
    ),
    "trends with one slope shock, and an ARMA": (
        MDLM(Trend(variance=(Ratio(0.5), SINGULAR)) + ARMA((0.6,), (0.3,), variance=B), obs_variance=V),
        Dense(
            np.kron(np.c_[ONES, T], EYE),
            np.kron(walk(len(T)), V / 2)
            + np.kron(summed(T), SINGULAR)
            + np.kron(np.where(lags(len(T)), 1.18 * 0.9 * 0.6 ** (lags(len(T)) - 1.0), 1.45) / 0.64, B),
            NOISE,
        ),
    ),
    "a shared level with loadings": (
        MDLM(shared=Level(variance=2), loadings=LOADINGS, obs_variance=V),
        Dense(np.kron(ONES, LOADINGS[:, None]), np.kron(2 * walk(len(T)), SINGULAR), NOISE),
    ),
    "a common trend beside own levels": (
        MDLM(Level(sigma=[0, 1, 2]), shared=Trend(variance=(2, 0)), loadings=LOADINGS, obs_variance=V),
        Dense(
            np.c_[np.kron(ONES, EYE), np.kron(T, LOADINGS)],
            np.kron(walk(len(T)), 2 * SINGULAR + np.diag([0, 1, 4])),
            NOISE,
        ),
    ),
    "a normal start": (
        MDLM(Level(variance=A), shared=Level(variance=2), obs_variance=V, start=NormalStart(0, [3, 5])),
        Dense(
            np.zeros((len(T) * K, 0)),
            np.kron(walk(len(T)) + 1, A + 2) + np.kron(ONES @ ONES.T, 3 * EYE + 5),
            NOISE,
        ),
    ),
}


def frame(seed):
    """Return series with random gaps. For odd seeds the first rows are empty and one series begins late."""
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((N, K)) < 0.2, np.nan, 5 + 2 * rng.normal(size=(N, K)).cumsum(axis=0))
    values[: 2 * (seed % 2)] = values[: 5 * (seed % 2), 0] = np.nan
    return pd.DataFrame(values, columns=list("abc"))


def stacked(y):
    return np.r_[y.to_numpy().ravel(), np.full(AHEAD * K, np.nan)]


def inputs(model):
    return X if "x" in model.states else None


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def assert_draws(draws, mean, cov):
    """Each mean and covariance is within five of its standard errors."""
    draws, variances = np.asarray(draws).reshape(len(draws), -1), cov.diagonal()
    assert (abs(draws.mean(axis=0) - mean) <= 5 * np.sqrt(variances / len(draws))).all()
    assert (abs(np.cov(draws.T) - cov) <= 5 * np.sqrt((np.outer(variances, variances) + cov**2) / len(draws))).all()


@pytest.mark.parametrize("case", REFERENCE.values(), ids=REFERENCE)
def test_the_results_are_those_of_kfas(case):
    data = dlm.datasets.load(case["data"])
    y = data[list(case["missing"])].astype(float)
    y = np.log(y) if case["transform"] == "log" else y
    for column, rows in enumerate(case["missing"].values()):
        y.iloc[rows, column] = np.nan
    model, other = (eval(case[key], vars(dlm)) for key in ("model", "other_model"))
    given = (y, data) if "law" in data else (y,)
    assert model.loglik(*given) - other.loglik(*given) == pytest.approx(case["loglik_minus_other"], abs=1e-7)
    smoothed = model.smooth(*given)
    close(smoothed.signal[case["rows"]], case["smoothed_signal"])
    assert_allclose(smoothed.signal_var[case["rows"]], case["smoothed_signal_var"], rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CASES)
def test_the_results_are_those_of_the_dense_gaussian(name, seed):
    (model, dense), y = CASES[name], frame(seed)
    given, past = (y, inputs(model)), slice(0 if "start" in name else y.dropna(how="all").index[0], N)
    close(model.loglik(*given), dense.loglik(stacked(y)))

    mean, cov = dense.given(stacked(y), 0)
    smoothed = model.smooth(*given)
    close(smoothed.signal[past], mean.reshape(-1, K)[past])
    close(smoothed.signal_var[past], cov.diagonal().reshape(-1, K)[past])
    assert smoothed.signal[: past.start].isnull().all()

    mean, cov = dense.given(stacked(y), 1)
    filtered = model.filter(*given)
    forecast = filtered.forecast(AHEAD, inputs(model), draws=4000, seed=1)
    close(forecast.mean.data.ravel(), mean[N * K :])
    close(forecast.var.data.ravel(), cov.diagonal()[N * K :])
    assert_draws(forecast.draws, mean[N * K :], cov[N * K :, N * K :])

    mean, cov = dense.given(stacked(y.mask(y.index.to_series() == N - 1)), 1)
    close(filtered.forecast_mean[-1], mean.reshape(-1, K)[N - 1])
    close(filtered.forecast_var[-1], cov.diagonal().reshape(-1, K)[N - 1])


@pytest.mark.parametrize("method", ["ffbs", "mean_correction"])
@pytest.mark.parametrize("name", [name for name in CASES if "regressor" not in name])
def test_paths_have_the_joint_posterior(name, method):
    (model, dense), y = CASES[name], frame(1)
    paths = model.sample_states(y, draws=4000, seed=1, method=method)[:, 2:]
    first = paths.sel(state=[state for state in model.states if state.endswith(("level", "arma"))])
    loadings = np.ones(K) if "start" in name else LOADINGS
    signal = (first * np.where(first.state.str.startswith("shared"), loadings[:, None], 1)).sum("state")
    mean, cov = dense.given(stacked(y), 0)
    rows = slice(2 * K, N * K)
    assert_draws(signal.data, mean[rows], cov[rows, rows])


def test_with_diagonal_covariances_it_is_the_separate_models():
    y = frame(2).set_axis(pd.date_range("2024-01-01", periods=N))
    y.iloc[7:14] = y.iloc[7:14].fillna(0)  # so that each series has each weekday
    x = X.set_axis(pd.date_range("2024-01-01", periods=len(T)))
    sigmas = np.array([0.5, 1, 3])

    def parts(sigma):
        prior = dlm.Prior("Normal", mu=1, sigma=2)
        fairs = dlm.Holidays({"fair": ["2024-01-09", "2024-01-24"]}, sigma=sigma)
        own = Trend(2, 0.8, drift=True, sigma=(sigma, 0.2)) + Regression("x", prior=prior, sigma=sigma)
        return own + Seasonal("week", sigma=sigma) + fairs + dlm.Cycle(5, 0.7, sigma=sigma)

    model = MDLM(parts(pd.Series(sigmas, y.columns)), obs_sigma=sigmas)
    joint, smoothed = model.filter(y, x), model.smooth(y, x)
    total = 0
    for name, sigma in zip(y, sigmas, strict=True):
        alone = DLM(parts(sigma), obs_sigma=sigma)
        one = alone.filter(y[name], x)
        total += one.loglik
        for result in ("forecast_mean", "forecast_var", "mean"):
            close(getattr(joint, result).sel(series=name), getattr(one, result))
        close(joint.forecast(AHEAD, x).to_frame().xs(name, level="series"), one.forecast(AHEAD, x).to_frame())
        close(smoothed.components.sel(series=name), alone.smooth(y[name], x).components)
    close(joint.loglik, total)


def test_the_diagnostics_of_independent_series_are_their_own():
    y = np.log(dlm.datasets.load("seats")[["front", "rear"]])
    found = MDLM(Level(sigma=[0.02, 0.03]), obs_sigma=0.1).filter(y).diagnostics()["rear"]
    expected = DLM(Level(sigma=0.03), obs_sigma=0.1).filter(y["rear"]).diagnostics()
    close(found.table, expected.table)
    close(found.auxiliary[1:], expected.auxiliary[1:])
    assert found.verdict == expected.verdict


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e12]])
def test_the_order_and_the_units_of_the_columns_change_nothing_else(units):
    def model(units):
        level, noise = (pd.DataFrame(cov * np.outer(units, units), list("abc"), list("abc")) for cov in (A, V))
        loadings = dict(zip("abc", LOADINGS * units, strict=True))
        return MDLM(
            Level(variance=level), shared=Level(sigma=1) + ARMA((0.5,), sigma=1), loadings=loadings, obs_variance=noise
        )

    y, order = frame(1), list("cab")
    moved = (y * units)[order]
    first, second = model([1, 1, 1]), model(units)
    close(second.loglik(moved) + (y.count() - 1) @ np.log(units), first.loglik(y))
    close(second.smooth(moved).components.sel(series=list("abc")) / np.c_[units], first.smooth(y).components)
    found = second.filter(moved).forecast(2).interval().sel(series=list("abc"))
    close(found / np.c_[units], first.filter(y).forecast(2).interval())


def test_sums_add_up_and_allow_for_the_correlation():
    (model, dense), y = CASES["a shared level with loadings"], frame(0)
    forecast = model.filter(y).forecast([N + 2], draws=20_000, seed=1)
    sums = forecast.sum({"total": list("abc"), "gap": {"a": 1, "b": -1}})
    weights = np.array([[1, 1, 1], [1, -1, 0]])
    mean, cov = dense.given(stacked(y), 1)
    sd = np.sqrt((weights @ cov[-K:, -K:] @ weights.T).diagonal())
    close(sums.mean[0], weights @ mean[-K:])
    close(sums.draws.sel(series="total"), forecast.draws.sum("series"))
    error = np.sqrt(0.05 * 0.95 / 20_000) / 0.103  # of a normal's 5% quantile
    assert_allclose((sums.interval()[0] - sums.mean[0]) / sd[:, None], [[-1.645, 1.645]] * 2, atol=4 * error)
    assert forecast.sum().mean.equals(sums.mean[:, :1])
    with pytest.raises(ValueError, match="the series are a, b"):
        forecast.sum({"some": ["a", "z"]})


def test_an_update_takes_rows_in_any_form_and_a_loaded_filter_goes_on(tmp_path):
    model, y = CASES["levels, dummies and a regressor"][0], frame(0)
    model.filter(y[:16], X).save(tmp_path / "filter.nc")
    found = dlm.Filtered.load(tmp_path / "filter.nc").update(y[16:18][list("cab")], X).update(y.loc[18], X)
    found = found.update(y.loc[19].dropna().to_dict(), X[19:20]).update(y.loc[20].tolist(), X[20:21])
    found = pickle.loads(pickle.dumps(found)).update(y[21:].to_numpy(), X[21:22])
    assert found.model == model
    close(found.loglik, model.loglik(y, X))
    with pytest.raises(ValueError, match="have the columns z"):
        found.update({"z": 1}, X[22:23])


def test_y_may_come_in_other_containers():
    polars = pytest.importorskip("polars")
    model, y = CASES["a shared level with loadings"][0], frame(0).rename_axis(index="time", columns="place")
    table = polars.DataFrame({name: column.to_numpy() for name, column in y.reset_index().items()})
    for given in (y.to_numpy(), y.to_numpy().tolist(), dict(y), y.stack().to_xarray().T, table):
        close(model.loglik(given), model.loglik(y))


def test_each_plot_has_a_panel_for_each_series():
    model, y = CASES["a normal start"][0], frame(0)
    for result in (model.filter(y), model.smooth(y), model.filter(y).forecast(2), model.fit(y, draws=20, seed=1)):
        assert [ax.get_ylabel() for ax in result.plot().axes] == list("abc")
        assert [ax.get_ylabel() for ax in result.plot(series=["c"]).axes] == ["c"]
        assert "<p>" in result._repr_html_()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MDLM(Level(variance=[[1, 2], [2, 1]])), "level_variance must be symmetric and positive semi-definite"),
        (lambda: MDLM(Level(), obs_variance=[[1, 0.5], [0, 1]]), "obs_variance must be symmetric"),
        (lambda: MDLM(Level(sigma=[[1, 0], [0, 1]])), "Only a variance can be a matrix"),
        (lambda: MDLM(Level(variance=np.eye(2))), r"has shape \(2, 2\), and y has 3 columns"),
        (lambda: MDLM(Level(sigma=pd.Series(1.0, list("abz")))), "is for a, b"),
        (lambda: MDLM(shared=Level(sigma=[1, 2, 3])), "common to all the series"),
        (lambda: MDLM(Level(), loadings="auto"), "there are none"),
        (lambda: MDLM(shared=Level(), loadings=[None, None, 0]), "none is fixed at a number other than 0"),
        (lambda: MDLM(shared=Level() + Level(), loadings=[1, None, None]), "mixtures of those components"),
        (lambda: MDLM(shared=ARMA(1) + ARMA(1)), "mixtures of those components"),
        (lambda: MDLM(Level(), shared=Level(), loadings="auto"), "correlated shocks to level"),
        (lambda: MDLM(Level(), shared=Level(sigma=0)), "cannot be told apart from the series' own"),
        (lambda: MDLM([Seasonal(period) for period in (40, 47, 49)]), "402 states is past the limit of 400"),
        (lambda: MDLM(Level() + dlm.Step(3)), r"step\[a\].* cannot be told apart"),
        (lambda: MDLM(Level(discount=0.9)), "needs the matrix-normal model"),
        (lambda: MDLM(Level(dof=4)), "takes no dof"),
        (lambda: MDLM(Trend(damping="auto")), "cannot learn how trend_slope evolves"),
        (lambda: MDLM(dlm.Cycle(None)), "cannot learn cycle_period"),
        (lambda: DLM(Level(variance=A)), "y must be one series"),
    ],
)
def test_a_bad_model_is_refused_by_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build().fit(frame(1))


def test_bad_data_are_refused_by_their_column():
    y = frame(0)
    for given, message in [
        (y["a"], "y must be a frame"),
        (y.assign(b=np.nan), "no observations in b"),
        (y.assign(b="n/a"), "Column 'b' of y has 'n/a'"),
        (y.assign(b=1.0), "In the series 'b': y is constant"),
        (y[["a", "a"]], "more than one column named a"),
    ]:
        with pytest.raises(ValueError, match=message):
            MDLM(Level()).fit(given)
    with pytest.raises(ValueError, match="For one series level_variance must be a scalar"):
        DLM(Level(variance=A)).fit(y["a"])


@pytest.mark.parametrize("columns", [["a", "b"], ["b", "a"]])
def test_a_damped_trend_may_begin_late(columns):
    n, first, cov = 130, 110, np.array([[1, 0.3], [0.3, 0.25]])
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 2)).cumsum(axis=0), columns=["a", "b"])
    y.iloc[:first, 1] = np.nan
    t = np.arange(n)
    ramps = [(1 - 0.7 ** np.maximum(t - start, 0)) / 0.3 for start in (0, first)]
    design = np.c_[np.tile(np.eye(2), (n, 1)), (np.transpose(ramps)[..., None] * np.eye(2)).reshape(-1, 2)]
    dense = Dense(design, np.kron(summed(ramps[0]), cov) + np.kron(walk(n), cov), np.eye(2 * n))
    model = MDLM(Trend(2, 0.7, variance=pd.DataFrame(cov, y.columns, y.columns)), obs_sigma=1)
    close(model.loglik(y[columns]), dense.loglik(y.to_numpy().ravel()))
    expected = dense.given(y.to_numpy().ravel(), 0)[0].reshape(n, 2) + 0 * y
    close(model.smooth(y[columns]).signal.sel(series=y.columns), expected)
    assert np.isfinite(model.filter(y[columns]).forecast(2).draws).all()


@pytest.mark.parametrize("varies", ["G", "W", "GW"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_matrices_over_time_and_shared_components_may_begin_late(varies, is_shared):
    n, firsts = 80, (0, 70)
    g = np.linspace(0.4, 0.6, n) if "G" in varies else np.full(n, 1.02)  # a stable one would not be flat
    w = np.linspace(1, 2, n) if "W" in varies else np.ones(n)
    y = np.random.default_rng(0).normal(size=(n, 2))
    y[: firsts[1], 1] = np.nan
    G, W = (
        values[:, None, None] if name in varies else values[:1, None] for name, values in zip("GW", (g, w), strict=True)
    )
    parts = [dlm.Custom([1], G, W, name=name) for name in "ab"]
    model = MDLM(shared=parts, loadings=np.eye(2), obs_sigma=1) if is_shared else MDLM(parts[0], obs_sigma=1)

    decay = np.tril(np.divide.outer(g.cumprod(), g.cumprod()))  # what is left at each step of a shock at another
    dense = [Dense(decay[:, [t]], (decay * w)[:, t + 1 :] @ decay[:, t + 1 :].T, np.eye(n)) for t in firsts]
    close(model.loglik(y), sum(one.loglik(column) for one, column in zip(dense, y.T, strict=True)))
    expected = np.column_stack([one.given(column, 0)[0] for one, column in zip(dense, y.T, strict=True)])
    close(model.smooth(y).signal, expected + 0 * y)


def test_a_priors_labels_must_be_the_columns_in_order():
    prior = dlm.Prior("HalfNormal", sigma=pd.Series([1.0, 2, 3], list("abc")))
    assert MDLM(Level(sigma=prior)).priors(frame(0))["level_sigma"] == dlm.Prior("HalfNormal", sigma=[1, 2, 3])
    with pytest.raises(ValueError, match="needs them for c, a"):
        MDLM(Level(sigma=prior)).priors(frame(0)[list("cab")])


def test_a_ratio_follows_its_own_kind_of_noise():
    assert MDLM(Level(sigma=Ratio(0.1)), shared=Trend(sigma=1, name="o")).free_parameters == ["obs_sigma"]
    with pytest.raises(ValueError, match="one is shared"):
        MDLM(shared=Level(sigma=Ratio(0.1)))
