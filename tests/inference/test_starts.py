"""Chains start near the peaks that matter, and one that stays in a poor mode is named."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.datasets import macrodata

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, MDLM, Level, Trend
from bayes_dlm.inference import starts
from bayes_dlm.inference.convergence import low_chains

LOGS = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realgovt", "realdpi"]])
GROWTH = LOGS.diff().dropna().apply(lambda x: (x - x.mean()) / x.std())
FACTOR = MDLM(shared=ARMA(2), loadings="auto", lkj=np.inf)
# GDP is nearly the factor itself, so the loadings are nearly the correlations with it.
LOADINGS = GROWTH.corr()["realgdp"].to_numpy()[1:]


@pytest.mark.filterwarnings("ignore:(?!.*poor mode).*(R-hat|effective sample size|diverged):bayes_dlm.DLMWarning")
def test_every_chain_finds_the_loadings_of_a_common_factor():
    fit = FACTOR.fit(GROWTH, draws=20, tune=60, chains=4, seed=1, target_accept=0.8, progressbar=False)
    loadings = fit.idata.posterior["shared_arma_loading"][..., 1:]
    sd = float(loadings.std("draw").max())
    assert sd < 0.15  # the poor mode has a first loading below -4
    assert_allclose(loadings.mean("draw"), np.tile(LOADINGS, (4, 1)), atol=4 * sd)


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size|diverged):bayes_dlm.DLMWarning")
def test_pymcs_sampler_takes_several_series_and_starts_from_the_same_guesses():
    model = MDLM(shared=ARMA(0), loadings="auto", obs_sigma=dlm.Prior("HalfNormal", sigma=[1, 1, 1]), lkj=np.inf)
    y = GROWTH.iloc[:80, :3] * [1, -1, 1]
    fit = model.fit(y, draws=10, tune=10, chains=2, cores=1, seed=1, sampler="pymc", progressbar=False)
    assert (np.sign(fit.idata.posterior["shared_arma_loading"]) == [1, -1, 1]).all()


def test_the_loadings_start_with_their_signs_in_any_units_and_despite_gaps():
    units = np.array([1e-7, -1, 1e7, 1, -3])
    y = (GROWTH * units).mask(np.random.default_rng(0).random(GROWTH.shape) < 0.1)
    points = np.array(starts.first_points(FACTOR._join(y, None, None), 1))
    assert len(np.unique(points, axis=0)) == len(points)  # or R-hat would have less to go on
    assert_allclose(np.median(points[:, -4:], axis=0) * units[0] / units[1:], LOADINGS, atol=0.2)


def test_a_shared_level_starts_with_loadings_that_carry_the_means():
    model = MDLM(shared=Level(), loadings="auto", lkj=np.inf)
    points = np.array(starts.first_points(model._join(LOGS.iloc[:, :3], None, None), 1))
    assert_allclose(
        points[:, -2:], np.tile(LOGS.mean().iloc[1:3] / LOGS["realgdp"].mean(), (len(points), 1)), rtol=0.02
    )


def test_only_rugged_models_have_their_starts_chosen():
    y = LOGS["realgdp"]
    parts = [Trend(), Trend() + ARMA(1), Trend() + ARMA((0.5, 0.2)), Trend() + ARMA(1, 1), dlm.ARTrend(2)]
    assert [starts.are_chosen(DLM(part)._join(y, None, None)) for part in parts] == [False, False, False, True, True]
    points = np.array(starts.first_points(DLM(Trend() + ARMA(2), obs_sigma=0)._join(y, None, None), 1))
    assert (points[:, -2] > 0.8).all() and (points[:, -1] < 0).all()  # the partial autocorrelations of a cycle


@pytest.mark.parametrize("parameters", [1, 10, 1000])
def test_chance_does_not_put_a_chain_far_below_another(parameters):
    normals = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(4, 200, parameters)), axis=1)
    heights = -(normals**2).sum(axis=2) / 2
    assert low_chains(heights) == {}
    heights[2] -= 130
    assert low_chains(heights) == pytest.approx({2: 130}, abs=parameters**0.5)


@pytest.mark.parametrize("name", ["logp", "lp"])
def test_a_low_chain_is_named_whatever_r_hat_says(nile_fit, name):
    posterior = nile_fit._posterior
    stats = posterior.groups["sample_stats"].copy(deep=True)
    stats["logp"][1] -= 30
    lowered = replace(posterior, groups={**posterior.groups, "sample_stats": stats.rename(logp=name)})
    assert posterior.trouble() == ""
    assert lowered.trouble().startswith("The log density of chain 1 is lower than another chain's by up to 30.")
