"""Maximum likelihood for an exact DGLM, against a dense Laplace approximation."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayes_dlm as dlm
from bayes_dlm import DGLM, Level

N, TRIALS = 50, 30
RNG = np.random.default_rng(0)
SIGNAL = np.cumsum(0.2 * RNG.standard_normal(N))
COUNTS = RNG.negative_binomial(8, 8 / (8 + 20 * np.exp(SIGNAL))).astype(float)
SUCCESSES = RNG.binomial(TRIALS, special.expit(SIGNAL)).astype(float)
COUNTS[7] = SUCCESSES[7] = np.nan
X = {"x": RNG.standard_normal(N)}
ONES = np.ones((N, 1))
pytestmark = pytest.mark.filterwarnings("ignore:.*over-dispersed")


def density(family, y, s, dispersion):
    """Return the log probabilities, with their slopes and curvatures in the signal."""
    if family == "binomial":
        p = special.expit(s)
        return stats.binom.logpmf(y, TRIALS, p), y - TRIALS * p, TRIALS * p * (1 - p)
    mean, phi = np.exp(s), dispersion**2
    logs = stats.nbinom.logpmf(y, 1 / phi, 1 / (1 + phi * mean)) if phi else stats.poisson.logpmf(y, mean)
    return logs, (y - mean) / (1 + phi * mean), mean * (1 + phi * y) / (1 + phi * mean) ** 2


def laplace(family, y, sigma, dispersion=0.0, design=ONES, at_best_start=False):
    """Integrate over a random walk's shocks, and over the flat states unless they are at their best.

    Those are then dated three steps before the first count.
    """
    seen, d = ~np.isnan(y), design.shape[1]
    A, y = np.hstack([design, sigma * np.tri(N, N + 2, 2)])[seen], y[seen]
    prior, u = np.r_[np.zeros(d), np.ones(N + 2)], np.zeros(d + N + 2)
    u[0] = 0 if family == "binomial" else np.log(y.mean())
    for _ in range(100):
        logs, slopes, bends = density(family, y, A @ u, dispersion)
        H = A.T * bends @ A + np.diag(prior)
        step = np.linalg.solve(H, A.T @ slopes - prior * u)
        if np.abs(step).max() < 1e-11:
            break
        u += step / max(1, np.abs(A @ step).max())
    peak = logs.sum() - prior @ u**2 / 2
    if at_best_start:
        return peak - np.linalg.slogdet(H[d:, d:])[1] / 2
    return peak - np.linalg.slogdet(H)[1] / 2 + d * np.log(2 * np.pi) / 2 + np.linalg.slogdet(design[:d])[1]


def exact(family, parts=None):
    return DGLM(parts or Level(), family, method="exact", trials=TRIALS if family == "binomial" else None)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_the_estimate_is_the_dense_optimum(family):
    y, start = SUCCESSES if family == "binomial" else COUNTS, [0.2] * (1 + (family == "negative_binomial"))
    found = optimize.minimize(lambda z: -laplace(family, y, *z), start, method="Nelder-Mead", tol=1e-7)
    best = exact(family).mle(y)
    assert [best.params[name] for name in ["level_sigma", "obs_dispersion"][: len(start)]] == pytest.approx(
        found.x, rel=1e-4
    )
    assert best.loglik == pytest.approx(-found.fun, abs=1e-6) and best.converged
    assert best.model.mle(y).loglik == pytest.approx(best.loglik) and "Laplace" in repr(best)
    if len(start) == 1:
        bend = np.diff([laplace(family, y, found.x[0] + step) for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
        assert best.std_errors["level_sigma"] == pytest.approx((-bend) ** -0.5, rel=1e-3)


def test_profile_test_and_diagnostics():
    full, poisson = exact("negative_binomial").mle(COUNTS), exact("poisson").mle(COUNTS)
    profile = full.profile(obs_dispersion=[0, 0.3])
    rows = [laplace("negative_binomial", COUNTS, sigma, at) for at, sigma in profile.table["level_sigma"].items()]
    assert list(profile.table["loglik"]) == pytest.approx(rows) and "Laplace" in profile.verdict
    assert rows[0] == pytest.approx(poisson.loglik)
    statistic = 2 * (full.loglik - poisson.loglik)
    assert full.likelihood_ratio(poisson) == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1) / 2))
    assert full.diagnostics(lags=5).table.loc["ljung_box", "dof"] == 5


def test_counts_without_over_dispersion_have_none():
    best = exact("negative_binomial").mle(np.tile([9.0, 10, 11], 10))
    assert best.boundary == ["obs_dispersion", "level_sigma"] and best.params["obs_dispersion"] == 0


def test_compare_takes_the_flat_states_at_their_best():
    plain, wider = exact("poisson").mle(COUNTS), exact("poisson", Level() + dlm.Regression("x")).mle(COUNTS, X)
    table = dlm.compare({"plain": plain, "wider": wider}).table
    for name, best, design in [("plain", plain, ONES), ("wider", wider, np.column_stack([ONES, X["x"]]))]:
        sigma = best.params["level_sigma"]
        assert best.loglik == pytest.approx(laplace("poisson", COUNTS, sigma, design=design))
        assert table["loglik"][name] == pytest.approx(laplace("poisson", COUNTS, sigma, 0, design, at_best_start=True))


def test_other_likelihoods_are_kept_apart():
    best, sequential = exact("poisson").mle(SUCCESSES), DGLM(Level(discount=0.8)).mle(SUCCESSES)
    with pytest.raises(ValueError, match="different ways"):
        dlm.compare({"exact": best, "sequential": sequential})
    for other in (sequential, exact("binomial", Level(sigma=0)).mle(SUCCESSES)):
        with pytest.raises(ValueError, match="same link"):
            best.likelihood_ratio(other)
    with pytest.raises(ValueError, match="Use fit"):
        dlm.model_probabilities({"a": best.model, "b": best.model}, SUCCESSES)
