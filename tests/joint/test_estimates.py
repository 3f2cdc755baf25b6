"""Maximum likelihood and the independence sampler for several series, against dense Gaussians."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_dlm as dlm
from bayes_dlm import DLM, MDLM, Level, Prior
from bayes_dlm.inference import dispatch
from tests.joint.dense import Dense, walk

N = 40
QUIET = {"sampler": "independence", "seed": 0, "progressbar": False, "cores": 1}


def covariance(first, second, corr):
    return np.array([[first**2, corr * first * second], [corr * first * second, second**2]])


def frame(V, W, seed=0, n=N):
    rng, zero = np.random.default_rng(seed), np.zeros(len(V))
    values = rng.multivariate_normal(zero, W, n).cumsum(axis=0) + rng.multivariate_normal(zero, V, n)
    values[[3, 17], [0, 1]] = np.nan
    return pd.DataFrame(values, columns=list("abcd")[: len(V)])


def levels(V, W, n=N):
    return Dense(np.tile(np.eye(len(V)), (n, 1)), np.kron(walk(n), W), np.kron(np.eye(n), V))


def loglik(y, V, W):
    """Return the density of the differences from the first row, which is complete."""
    dense, k = levels(V, W, len(y)), len(V)
    contrasts = (np.eye(y.size) - np.pad(dense.X, ((0, 0), (0, y.size - k))))[k:][~np.isnan(y.values.ravel()[k:])]
    return normal(contrasts @ np.nan_to_num(y.values.ravel()), contrasts @ (dense.signal + dense.noise) @ contrasts.T)


def normal(errors, cov):
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + errors @ np.linalg.solve(cov, errors)) / 2


def top(height, start):
    found = optimize.minimize(lambda z: -height(z), start, method="BFGS", jac="3-point")
    return -found.fun, found.x


Y = frame(covariance(1, 2, 0.5), covariance(1, 1.5, -0.4))


@pytest.fixture(scope="module")
def best():
    return MDLM(Level()).mle(Y)


def test_a_correlated_model_has_the_dense_optimum_and_its_curvature(best):
    def height(z):
        return loglik(Y, covariance(*z[:2], np.tanh(z[2])), covariance(*z[3:5], np.tanh(z[5])))

    peak, z = top(height, [1, 2, 0.5, 1, 1.5, -0.4])
    names = [f"{stem}_{end}" for stem in ("obs", "level") for end in ("sigma[a]", "sigma[b]", "corr[a, b]")]
    is_corr = np.arange(6) % 3 == 2
    values = np.where(is_corr, np.tanh(z), z)
    assert [best.params[name] for name in names] == pytest.approx(values, abs=1e-4)
    dense = levels(covariance(*values[:3]), covariance(*values[3:])).loglik(Y.values.ravel())
    assert [best.loglik, best.model.loglik(Y), dense] == pytest.approx([peak] * 3, abs=1e-7)
    steps = 1e-3 * np.eye(6)
    bends = [
        [height(z + a - b) + height(z - a + b) - height(z + a + b) - height(z - a - b) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(bends) / 4e-6).diagonal()) * np.where(is_corr, 1 - values**2, 1)
    assert [best.std_errors[name] for name in names] == pytest.approx(errors, rel=1e-3)
    assert (best.aic, best.bic) == pytest.approx((12 - 2 * peak, 6 * np.log(2 * N - 4) - 2 * peak))
    assert not best.boundary and not best.model.free_parameters and "obs_corr[a, b]" in repr(best)


def test_units_and_the_scale_of_a_prior_change_nothing(best):
    other = MDLM(Level(variance=Prior("HalfNormal", sigma=1))).mle(Y * [1e-4, 1e5])
    assert other.params["level_corr[a, b]"] == pytest.approx(best.params["level_corr[a, b]"], abs=1e-6)
    assert other.params["level_sigma[b]"] == pytest.approx(1e5 * best.params["level_sigma[b]"])


def test_one_column_is_the_dlm():
    nile = dlm.datasets.load("nile").rename("y")
    parts = {"level": Level(), "constant": Level(sigma=0), "trend": dlm.Trend(), "ar": Level(sigma=0) + dlm.ARMA(1)}
    one = {name: DLM(part).mle(nile) for name, part in parts.items()}
    joint = {name: MDLM(part).mle(nile.to_frame()) for name, part in parts.items()}
    for name in parts:
        for what in ("params", "std_errors"):
            found = {key.removesuffix("[y]"): value for key, value in getattr(joint[name], what).items()}
            assert found == pytest.approx(getattr(one[name], what), rel=1e-5, nan_ok=True)
        assert [key.removesuffix("[y]") for key in joint[name].boundary] == one[name].boundary
        assert joint[name].bic == pytest.approx(one[name].bic)
    pd.testing.assert_frame_equal(dlm.compare(joint).table, dlm.compare(one).table)
    pd.testing.assert_frame_equal(joint["level"].diagnostics()["y"].table, one["level"].diagnostics().table)
    tests = [each["level"].likelihood_ratio(each["constant"]) for each in (joint, one)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-5, abs=0)
    assert joint["level"].profile(level_sigma=[10, 80]).table.values == pytest.approx(
        one["level"].profile(level_sigma=[10, 80]).table.values
    )


def test_without_correlations_the_series_are_separate(best):
    apart, alone = MDLM(Level(), lkj=np.inf).mle(Y), {name: DLM(Level()).mle(Y[name]) for name in Y}
    assert apart.params == pytest.approx({f"{k}[{name}]": v for name in Y for k, v in alone[name].params.items()})
    assert apart.aic == pytest.approx(sum(one.aic for one in alone.values()))
    assert apart.model.loglik(Y) == pytest.approx(apart.loglik)
    statistic = 2 * (best.loglik - apart.loglik)
    assert best.likelihood_ratio(apart) == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    table = dlm.compare({"joint": best, "apart": apart}).table
    assert table.aic["joint"] - table.aic["apart"] == pytest.approx(best.aic - apart.aic)
    assert list(best.diagnostics()) == ["a", "b"]
    with pytest.raises(ValueError, match="different data"):
        best.likelihood_ratio(MDLM(Level(), lkj=np.inf).mle(2 * Y))


def test_separate_series_are_compared_by_the_sums_of_their_scores():
    y, parts = Y.reindex(range(-2, N)) * [1, 100], {"level": Level(), "trend": dlm.Trend()}
    joint = dlm.compare({name: MDLM(part, lkj=np.inf).mle(y) for name, part in parts.items()}).table
    alone = [dlm.compare({name: DLM(part).mle(y[column]) for name, part in parts.items()}).table for column in y]
    assert joint["aic"].to_dict() == pytest.approx((alone[0]["aic"] + alone[1]["aic"]).to_dict())


@pytest.mark.parametrize("k", [2, 3])
def test_a_singular_covariance_is_on_the_boundary(k):
    shocks = np.array([1.0, -2, 1])[:k]
    y = frame(np.eye(k), 0.1 * np.outer(shocks, shocks), n=30)
    found = MDLM(Level(), obs_sigma=1).mle(y)

    def height(z):
        return loglik(y, np.eye(k), z.reshape(k, k) @ z.reshape(k, k).T)

    peak, z = top(height, np.eye(k).ravel())
    assert [found.loglik, found.model.loglik(y)] == pytest.approx([peak] * 2, abs=1e-6)
    rank = np.linalg.matrix_rank(z.reshape(k, k), 1e-3)
    pairs = [name for name in found.params if "corr" in name]
    assert rank < k and found.boundary == (pairs if rank == 1 else ["level_corr"])
    assert rank > 1 or all(abs(found.params[name]) == 1 and np.isnan(found.std_errors[name]) for name in pairs)


def test_noises_may_vanish():
    shocks = np.random.default_rng(0).normal(size=(N + 1, 2))
    y = pd.DataFrame(np.diff(shocks, axis=0), columns=["a", "b"])  # with less slow movement than any level gives
    found = MDLM(Level()).mle(y)
    assert found.boundary == ["level_sigma[a]", "level_sigma[b]"] and np.isnan(found.params["level_corr[a, b]"])
    assert found.params["obs_corr[a, b]"] == pytest.approx(y.corr().iloc[0, 1])
    assert found.model.loglik(y) == pytest.approx(found.loglik)
    common = MDLM(Level(sigma=0), shared=Level()).mle(y)
    assert common.boundary == ["shared_level_sigma"] and common.model.loglik(y) == pytest.approx(found.loglik)


def test_loadings_have_the_dense_optimum_in_any_units():
    truth, units = np.array([1, -2, 3]), np.array([1, 1e4, 1e-3])
    y = frame(np.eye(3), np.outer(truth, truth))
    model = MDLM(Level(sigma=0), shared=Level(), loadings="auto", lkj=np.inf)
    found = model.mle(y * units)
    z = top(lambda z: loglik(y, np.diag(z[:3] ** 2), np.outer(z[3:], z[3:])), [1, 1, 1, *truth])[1]
    assert [found.params[f"shared_level_loading[{name}]"] for name in "bc"] == pytest.approx(
        (z[3:] * units / z[3])[1:], rel=1e-4
    )
    assert found.model.loglik(y * units) == pytest.approx(found.loglik)
    profile = found.profile(shared_level_sigma=[0.1, abs(z[3])])
    assert profile.table["loglik"].max() == pytest.approx(found.loglik) and "obs_sigma[b]" in profile.table
    assert model.replace(**profile.best).loglik(y * units) == pytest.approx(found.loglik)


def test_loadings_of_a_flat_state_maximise_the_marginal_likelihood():
    y = frame(np.eye(2), np.array([[1, -2], [-2, 4]])).interpolate() + np.array([5, -10])
    values, scales = y.values.ravel(), y.diff().std().values  # its design is that of the scaled series

    def height(loading):
        column = np.array([1, loading])
        dense = Dense(np.tile(column, N)[:, None], np.kron(walk(N), np.outer(column, column)), np.eye(2 * N))
        return dense.loglik(values) + np.log(((column / scales) ** 2).sum()) / 2

    model = MDLM(shared=Level(sigma=1), loadings="auto", obs_sigma=1)
    found, peak = model.mle(y), optimize.minimize_scalar(lambda z: -height(z), (-2.1, -1.9)).x
    assert found.params == pytest.approx({"shared_level_loading[b]": peak})
    test = found.likelihood_ratio(model.replace(loadings=[1, -2.2]).mle(y))
    assert test.statistic == pytest.approx(2 * (height(peak) - height(-2.2)))


def test_what_has_no_answer_is_refused(best):
    with pytest.raises(ValueError, match="line"):
        MDLM(dlm.Trend()).mle(Y.assign(line=np.arange(N) + 0.0))
    with pytest.raises(ValueError, match="tied exactly"):
        MDLM(Level()).mle(Y.assign(total=Y["a"] + Y["b"]))
    with pytest.raises(ValueError, match=r"cannot hold obs_corr\[a, b\] alone"):
        best.profile(**{"obs_corr[a, b]": [0, 0.5]})


def agrees_with_quadrature(fit, grid, log_posterior):
    """Check the mean and sd of each parameter, to within four Monte Carlo errors."""
    assert fit.idata.sample_stats.attrs["sampler"] == "independence"
    weights, summary = special.softmax(log_posterior), fit.summary()
    for name, values in grid.items():
        mean, row = (weights * values).sum(), summary.loc[name]
        assert abs(row["mean"] - mean) < 4 * row["mcse_mean"]
        assert abs(row["sd"] - np.sqrt((weights * (values - mean) ** 2).sum())) < 4 * row["mcse_sd"]


def midpoints(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def test_the_sampler_agrees_with_quadrature_for_sigmas_and_a_correlation():
    y = frame(covariance(1, 2, 0.6), np.zeros((2, 2)), n=20).dropna().reset_index(drop=True)
    fit = MDLM(Level(sigma=0), obs_sigma=Prior("HalfNormal", sigma=[1, 3]), lkj=3).fit(y, **QUIET)
    a, b, corr = np.meshgrid(midpoints(0.2, 3, 60), midpoints(0.4, 6, 60), midpoints(-1, 1, 80))
    S, dof = y.cov().values * (len(y) - 1), len(y) - 1
    misfit = (S[0, 0] / a**2 - 2 * corr * S[0, 1] / (a * b) + S[1, 1] / b**2) / (1 - corr**2)
    heights = -dof * np.log(a * b) + (2 - dof / 2) * np.log(1 - corr**2) - (misfit + a**2 + (b / 3) ** 2) / 2
    agrees_with_quadrature(fit, {"obs_sigma[a]": a, "obs_sigma[b]": b, "obs_corr[a, b]": corr}, heights)


def test_the_sampler_agrees_with_quadrature_for_a_loading_in_other_units():
    y, unit = frame(np.eye(2), np.array([[1, -2], [-2, 4]]), n=20), 1e4
    shared, prior = Level(sigma=Prior("HalfNormal", sigma=1)), Prior("Normal", mu=0, sigma=3 * unit)
    fit = MDLM(Level(sigma=0), shared=shared, loadings=prior, obs_sigma=[1, unit]).fit(y * [1, unit], **QUIET)
    sigma, loading = np.meshgrid(midpoints(0, 2.5, 50), midpoints(-10, 2, 80))
    heights = np.vectorize(lambda s, b: loglik(y, np.eye(2), s**2 * np.outer([1, b], [1, b])))(sigma, loading)
    heights -= (sigma**2 + (loading / 3) ** 2) / 2
    agrees_with_quadrature(fit, {"shared_level_sigma": sigma, "shared_level_loading[b]": loading * unit}, heights)


def test_the_sampler_counts_entries_against_its_limit(monkeypatch):
    def nuts(problem, settings):
        raise NotImplementedError

    monkeypatch.setattr(dispatch, "_nuts", nuts)
    with pytest.warns(dlm.DLMWarning, match="20 free parameters, counting each"), pytest.raises(NotImplementedError):
        MDLM(Level()).fit(frame(np.eye(4), np.eye(4)), **QUIET)
