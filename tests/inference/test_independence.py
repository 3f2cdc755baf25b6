"""fit(sampler="independence"), and the word that NUTS will be slow."""

import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, Cycle, Level, Prior, Ratio, Seasonal, Trend
from bayes_dlm.inference import duration, priors
from bayes_dlm.inference.convergence import convergence, precision
from bayes_dlm.inference.independence import sampler, search
from bayes_dlm.inference.independence.proposal import Proposal
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.entries.engine import Objective
from tests.inference.test_fit import V_PRIOR, W_PRIOR, assert_posterior
from tests.inference.test_periods import wave

HOW = {"sampler": "independence", "seed": 1, "progressbar": False}
MODEL = DLM(Level())
NILE_MODEL = DLM(Level(variance=W_PRIOR), obs_variance=V_PRIOR)
NILE_POSTERIOR = {"obs_variance": (15439, 2792), "level_variance": (1366.9, 919.1)}


@pytest.fixture(scope="module")
def fit(nile):
    return MODEL.fit(nile, **HOW)


def attrs(fit):
    return fit._posterior.groups["sample_stats"].attrs


def log_likelihoods(model, y, **values):
    """From the kernel that NUTS uses."""
    problem = model._join(y, None, None)
    xs = problem.unknowns(values, len(next(iter(values.values()))))
    return np.array([problem.solver.objective(problem.y, x)[0].sum() for x in xs])


def moments(grid, log_density):
    weights = special.softmax(log_density)
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def midpoints(lower, upper, count):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def assert_same_posterior(first, second):
    first, second = first.summary(), second.summary()
    for moment in ("mean", "sd"):
        error = np.hypot(first[f"mcse_{moment}"], second[f"mcse_{moment}"])
        assert (abs(first[moment] - second[moment]) < 4 * error).all()


# The right posterior


def test_the_nile_posteriors_equal_quadrature(nile):
    assert_posterior(NILE_MODEL.fit(nile, draws=10_000, **HOW).summary(), NILE_POSTERIOR)
    discounted = DLM(Level(discount=Prior("Beta", alpha=2, beta=1)), obs_variance=V_PRIOR).fit(nile, draws=4000, **HOW)
    assert_posterior(discounted.summary(), {"obs_variance": (14546, 2916), "level_discount": (0.7011, 0.104)})


def test_it_agrees_with_nuts(nile_fit, fit, air, air_fit):
    assert_same_posterior(fit, nile_fit)
    assert_same_posterior(air_fit.model.fit(air, **HOW), air_fit)


@pytest.mark.parametrize(
    ("model", "name"),
    [(DLM(Trend() + Seasonal(4)), "uk_gas"), (DLM(Level() + Cycle(None, None)), "lynx")],
    ids=["a long tail", "a free period and damping"],
)
def test_awkward_posteriors_are_sampled_well(model, name):
    summary = model.fit(np.log(dlm.datasets.load(name)), **HOW).summary()
    assert summary["ess_bulk"].min() > 1000 and summary["r_hat"].max() < 1.01


@pytest.mark.parametrize(
    "prior",
    [
        Prior("HalfFlat"),
        Prior("HalfCauchy", beta=1),
        Prior("HalfNormal", sigma=0.5),
        Prior("LogNormal", mu=5, sigma=0.01),
        Prior("Uniform", lower=0, upper=20),
        Prior("Weibull", alpha=2, beta=30),
        Prior("Pareto", alpha=2, m=30),
        Prior("Triangular", lower=10, c=20, upper=60),
        Prior("Wald", mu=20, lam=30, alpha=35),  # zero on a part of the range that PyMC gives it
        Prior("Truncated", dist=Prior("HalfNormal", sigma=10), upper=25),
        Prior("Truncated", dist=Prior("Laplace", mu=30, b=2), lower=0),
    ],
    ids=lambda prior: prior.distribution,
)
def test_any_prior_gives_the_posterior_of_quadrature(nile, prior):
    model = DLM(Level(sigma=prior), obs_sigma=123)
    grid = midpoints(0, 200, 4000)
    heights = log_likelihoods(model, nile, level_sigma=grid) + priors.log_density(
        model.priors(nile)["level_sigma"], grid
    )
    assert_posterior(model.fit(nile, **HOW).summary(), {"level_sigma": moments(grid, heights)})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_preliz_prior_is_the_prior_of_its_name(nile):
    with suppress(ImportError):  # the last PreliZ for Python 3.11 expects matplotlib to have loaded this
        import matplotlib.style.core  # noqa: F401
    import preliz

    given = preliz.Truncated(preliz.Normal(0, 30), 10, 50)
    named = Prior("TruncatedNormal", mu=0, sigma=30, lower=10, upper=50)
    assert_same_posterior(*(DLM(Level(sigma=prior)).fit(nile, **HOW) for prior in (given, named)))


@pytest.mark.parametrize(
    ("model", "ends", "prior"),
    [
        (DLM(Level(variance=Ratio(0.1))), (60, 200), Prior("HalfFlat")),
        (DLM(Level(sigma=0) + ARMA(1, sigma=60), obs_sigma=110), (-1, 1), None),
        (DLM(dlm.ARTrend(1, sigma=40), obs_sigma=120), (0.95, 1.05), Prior("Flat")),
    ],
    ids=["a peg", "a partial autocorrelation", "a coefficient"],
)
def test_any_kind_of_parameter_gives_the_posterior_of_quadrature(nile, model, ends, prior):
    (name,) = model.free_parameters
    found = (model.replace(**{name: prior}) if prior else model).fit(nile, **HOW).summary()
    grid = midpoints(*ends, 1000)
    assert_posterior(
        found, {name.removesuffix("_partial"): moments(grid, log_likelihoods(model, nile, **{name: grid}))}
    )


def test_a_sharp_posterior_far_in_the_priors_tail():
    y = np.random.default_rng(0).normal(size=1000)
    model = DLM(Level(sigma=0), obs_sigma=Prior("HalfNormal", sigma=0.005))
    grid = midpoints(0.3, 0.5, 4000)  # 80 of the prior's sds from zero
    heights = -999 * np.log(grid) - 1000 * y.var() / grid**2 / 2 - (grid / 0.005) ** 2 / 2
    assert_posterior(model.fit(y, **HOW).summary(), {"obs_sigma": moments(grid, heights)})


def test_no_draw_lies_where_the_likelihood_is_zero(nile, monkeypatch):
    model, values = DLM(Level(), obs_sigma=123), Objective.values
    grid = midpoints(0, 30, 1000)
    heights = log_likelihoods(model, nile, level_sigma=grid)
    heights += priors.log_density(model.priors(nile)["level_sigma"], grid)

    def cut_off(self, y, xs, threads):
        return np.where(xs[:, 0] < 30**2, values(self, y, xs, threads), -np.inf)

    monkeypatch.setattr(Objective, "values", cut_off)
    found = model.fit(nile, **HOW)
    assert found.idata.posterior["level_sigma"].max() < 30
    assert_posterior(found.summary(), {"level_sigma": moments(grid, heights)})


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_units_of_y_change_nothing(nile, fit, unit):
    summary = fit.summary()
    found = MODEL.fit(nile * unit, **HOW).summary()
    error = np.hypot(summary["mcse_mean"], found["mcse_mean"] / unit)
    assert (abs(found["mean"] / unit - summary["mean"]) < 4 * error).all()


def test_two_modes_of_a_period_come_in_the_right_proportion():
    y = wave(7, 133) + 0.98 * wave(19, 133)
    model = DLM(Level(sigma=0) + Cycle(None, 1, sigma=0), obs_sigma=Prior("Uniform", lower=0.5, upper=1))
    periods = np.concatenate([midpoints(6.75, 7.25, 100), midpoints(17.5, 20.5, 100)])
    period, sigma = (part.ravel() for part in np.meshgrid(periods, midpoints(0.5, 1, 25)))
    heights = log_likelihoods(model, y, cycle_period=period, obs_sigma=sigma) + np.log(np.where(period < 10, 0.5, 3))
    expected = special.softmax(heights)[period < 10].sum()
    assert 0.1 < expected < 0.9

    short = (model.fit(y, **HOW).idata.posterior["cycle_period"].to_numpy() < 10).astype(float)
    assert short.mean() == pytest.approx(expected, abs=4 * precision(short)["mcse_mean"])
    assert np.abs(np.diff(short)).sum(axis=1).min() > 50  # every chain moves between them


def test_a_mode_that_the_search_lost_is_still_named(monkeypatch):
    monkeypatch.setattr(search, "_MOST_MODES", 1)
    with pytest.warns(dlm.DLMWarning, match="second mode near"):
        DLM(Level(sigma=0) + Cycle(None, 1, sigma=0)).fit(wave(7, 266) + wave(19, 266), draws=300, **HOW)


def test_calibration_passes():
    model = DLM(Level(sigma=Prior("HalfNormal", sigma=1)), obs_sigma=Prior("Gamma", alpha=4, beta=4))
    table = model.calibrate(30, simulations=100, workers=1, **HOW).table
    assert table["p_value"].min() > 0.001 / len(table)


def test_the_proposal_draws_from_its_own_density(nile):
    """For any density f within the proposal's tails, f / q averages to one constant, the factor that q lacks."""
    problem = DLM(Level(discount="auto"), obs_variance=V_PRIOR)._join(nile, None, None)
    rng = np.random.default_rng(0)
    proposal = sampler._adapt(sampler.Target(problem, 1), sampler.History(2), Settings(0), rng)
    v = proposal.draw(200_000, rng)
    means, errors = [], []
    for shift in ([0, 0], [1.5, 0], [-1.5, 0], [0, 1.5], [0, -1.5]):
        normal = stats.norm(np.median(v, axis=1) + shift * v.std(axis=1), v.std(axis=1) / 2)
        ratios = np.exp(normal.logpdf(v.T).sum(axis=1) - proposal.log_density(v))
        means.append(ratios.mean())
        errors.append(stats.sem(ratios))
    assert (np.abs(np.subtract(means, means[0])) < 4 * np.hypot(errors, errors[0])).all()


# When the proposal is poor


def narrowed(proposal, factor):
    core = proposal.core
    return replace(proposal, core=replace(core, centres=core.centres / factor, scales=core.scales / factor**2))


def test_a_missed_tail_is_cured_by_adapting_further(nile, monkeypatch):
    adapt = sampler._adapt
    monkeypatch.setattr(sampler, "_adapt", lambda *arguments: narrowed(adapt(*arguments), 4))
    found = NILE_MODEL.fit(nile, **HOW)
    assert attrs(found)["runs"] > 1 and found.summary()["ess_bulk"].min() > 1500
    assert_posterior(found.summary(), NILE_POSTERIOR)


def test_a_proposal_that_stays_too_wide_costs_more_proposals_for_each_draw(nile, monkeypatch):
    refitted = Proposal.refitted
    monkeypatch.setattr(Proposal, "refitted", lambda *arguments: narrowed(refitted(*arguments), 0.35))
    found = NILE_MODEL.fit(nile, **HOW)
    assert attrs(found)["proposals_per_draw"] > 1 and found.summary()["ess_bulk"].min() > 1000
    assert_posterior(found.summary(), NILE_POSTERIOR)


@pytest.mark.parametrize(("factor", "reason"), [(30, "misses a tail.*Pareto k|stuck"), (1 / 30, "Pareto k|stuck")])
def test_a_proposal_that_stays_poor_falls_back_to_nuts(nile, nile_fit, monkeypatch, factor, reason):
    adapt = sampler._adapt

    def spoilt(*arguments):
        proposal = adapt(*arguments)
        monkeypatch.setattr(Proposal, "refitted", lambda self, *_: self)
        return narrowed(proposal, factor)

    monkeypatch.setattr(sampler, "_adapt", spoilt)
    with pytest.warns(dlm.DLMWarning, match=f"fell back to NUTS, because .*({reason})"):
        found = MODEL.fit(nile, **HOW)
    xr.testing.assert_equal(found.idata.posterior["obs_sigma"], nile_fit.idata.posterior["obs_sigma"])


def test_too_many_parameters_fall_back_to_nuts_with_its_options(nile, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_PARAMETERS", 1)
    with pytest.warns(dlm.DLMWarning, match="fell back to NUTS, because there are 2 free parameters"):
        found = MODEL.fit(nile, target_accept=0.96, maxdepth=8, **HOW)
    assert "step_size" in found.idata.sample_stats


def test_a_likelihood_that_is_zero_everywhere_falls_back_to_nuts(nile, monkeypatch):
    monkeypatch.setattr(Objective, "values", lambda self, y, xs, threads: np.full(len(xs), -np.inf))
    with pytest.warns(dlm.DLMWarning, match="fell back to NUTS, because it found no point"):
        MODEL.fit(nile, **HOW)


# An ordinary fit


def test_the_chains_are_ordinary(fit):
    found = fit.idata.sample_stats
    assert set(found) == {"lp", "log_weight", "acceptance_rate", "diverging"}
    assert dict(found.sizes) == {"chain": 4, "draw": 1000}
    draws = fit.idata.posterior["obs_sigma"].to_numpy()
    assert np.array_equal(np.diff(draws) != 0, found["acceptance_rate"][:, 1:] > 0)
    assert not set(draws[0, 10:]) & set(draws[1:, 10:].ravel())
    assert float(arviz.ess(fit.idata)["obs_sigma"]) == pytest.approx(fit.summary().loc["obs_sigma", "ess_bulk"])


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size):bayes_dlm.DLMWarning")
@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (3, 7), (1, 2500)])
def test_any_numbers_of_chains_and_draws(nile, chains, draws):
    found = MODEL.fit(nile, chains=chains, draws=draws, tune=1, **HOW)
    assert found.idata.posterior["level_variance"].shape == (chains, draws)


def test_a_seed_repeats_whatever_the_cores(nile, fit):
    for cores in (1, 3):
        assert MODEL.fit(nile, cores=cores, **HOW).summary().equals(fit.summary())
    assert not MODEL.fit(nile, **HOW | {"seed": 2}).summary().equals(fit.summary())


def test_a_loaded_fit_equals_the_saved_one_and_refits_alike(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    loaded = dlm.Fit.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded._posterior.groups["sample_stats"], fit._posterior.groups["sample_stats"])
    assert repr(loaded) == repr(fit)
    monkeypatch.setattr("bayes_dlm.inference.sampling.nuts", None)
    assert loaded.lfo(97).table.equals(fit.lfo(97).table)


def test_the_studies_take_it(nile, fit, monkeypatch):
    monkeypatch.setattr("bayes_dlm.inference.sampling.nuts", None)
    assert np.isfinite(MODEL.backtest(nile, origins=2, workers=1, draws=300, **HOW).table.to_numpy()).all()
    tried = fit.try_priors(level_sigma=Prior("HalfNormal", sigma=5), method="refit", workers=1).table
    assert tried["mean"].xs("level_sigma", level=-1).min() < 20


def test_many_series_do_not_depend_on_where_they_run(nile):
    frame = pd.DataFrame({"flow": nile, "back": nile.to_numpy()[::-1], "half": nile / 2})
    here, there = (dlm.fit_many(MODEL, frame, steps=2, workers=workers, draws=500, **HOW) for workers in (1, 2))
    assert here.summary.equals(there.summary) and here.forecasts.equals(there.forecasts)
    assert there["flow"]._posterior.settings.cores == 1


def test_common_priors_need_neither_pymc_nor_arviz():
    program = """
import sys, numpy as np, bayes_dlm as dlm
y = np.log(dlm.datasets.load("lynx"))
period = dlm.Prior("LogNormal", mu=2.3, sigma=0.3)
fit = dlm.DLM(dlm.Level(sigma=0) + dlm.Cycle(period, None)).fit(y, sampler="independence", draws=500, seed=1)
repr(fit), fit.forecast(2, draws=20).to_frame()
print([name for name in ("pymc", "pytensor", "arviz", "arviz_stats", "nutpie") if name in sys.modules])
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == "[]"


# Bad input


@pytest.mark.parametrize("option", [{"target_accept": 0.99}, {"maxdepth": 5}, {"draw": 10}])
def test_an_option_without_effect_warns(nile, option):
    with pytest.warns(dlm.DLMWarning, match=f"{next(iter(option))} has no effect"):
        MODEL.fit(nile, **HOW, **option)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Prior("HalfNormal", scale=1), "parameter of HalfNormal"),
        (Prior("HalfNormal", sigma=-1), "not a valid prior for level_sigma"),
        (Prior("Gamma", alpha=2), "not a valid prior for level_sigma"),
        (Prior("Uniform", lower=2, upper=1), "not a valid prior for level_sigma"),
        (Prior("Normal", mu=1, sigma=1), "allows values from -inf to inf"),
        (Prior("Poisson", mu=1), "one continuous number"),
        (Prior("Halfnormal", sigma=1), "no distribution named"),
    ],
)
def test_a_bad_prior_is_refused_as_under_nuts(nile, prior, message):
    errors = []
    for name in ("independence", "nutpie"):
        with pytest.raises(ValueError, match=message) as caught:
            DLM(Level(sigma=prior)).fit(nile, sampler=name, progressbar=False)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_an_unknown_sampler_is_refused_with_the_choices(nile):
    with pytest.raises(ValueError, match="independence"):
        MODEL.fit(nile, sampler="metropolis")


# Word of a long wait


@pytest.fixture
def gradients(monkeypatch):
    """Make the timed gradients seem to take the seconds in the list, and skip NUTS itself."""
    seconds = []

    class Clock:
        now, running = 0.0, False

        @classmethod
        def perf_counter(cls):
            cls.now += seconds.pop(0) if cls.running else 0
            cls.running = not cls.running
            return cls.now

    monkeypatch.setattr(duration, "time", Clock)
    monkeypatch.setattr("bayes_dlm.inference.sampling.nuts", lambda *_: sys.exit())
    return seconds


@pytest.mark.parametrize(
    ("seconds", "options", "said"),
    [
        ([50, 0.01, 0.01], {}, 'roughly 16 minutes on this model and series. fit(..., sampler="independence")'),
        ([50, 0.01, 0.01], {"draws": 50, "tune": 50}, ""),
        ([50, 1e-5], {}, ""),  # compiling is not a gradient
        ([1e-5], {}, ""),
        ([], {"progressbar": False}, ""),
    ],
)
def test_a_long_wait_for_nuts_is_announced(nile, gradients, capsys, seconds, options, said):
    gradients += seconds
    with pytest.raises(SystemExit):
        MODEL.fit(nile, cores=1, **options)
    printed = capsys.readouterr().err
    assert said in printed and bool(printed) == bool(said)


@pytest.mark.parametrize("b", [0.01, 0.05])
def test_prior_mass_that_rounds_to_an_end_of_its_range_counts(b):
    rng = np.random.default_rng(1)
    y = 0.22 * rng.normal(size=40).cumsum() + rng.normal(size=40)
    discounts = 1 - stats.beta(b, 1).ppf((np.arange(100_000) + 0.5) / 100_000)
    m, C, loglik = y[0], 1.0, 0.0
    for value in y[1:]:
        R = C / discounts
        loglik -= 0.5 * (np.log(R + 1) + (value - m) ** 2 / (R + 1))
        m, C = m + R / (R + 1) * (value - m), R / (R + 1)
    right = np.average(discounts < 0.99, weights=np.exp(loglik - loglik.max()))
    model = dlm.DLM(dlm.Level(discount=dlm.Prior("Beta", alpha=1, beta=b)), obs_sigma=1)
    fit = model.fit(y, sampler="independence", draws=5000, seed=1, progressbar=False)
    below = (fit.idata.posterior["level_discount"] < 0.99).to_numpy().astype(float)
    assert abs(below.mean() - right) < 4 * np.sqrt(right * (1 - right) / convergence(below)["ess_bulk"])
