"""Models that do not do what they seem to, and the changes that `replace` takes."""

import numpy as np
import pytest

import bayes_dlm as dlm
from bayes_dlm import DLM, Level

SILENT = [dlm.ARMA((0.5,), sigma=0), dlm.Cycle(10, damping=0.9, variance=0), dlm.Holidays("US", sigma=0)]


@pytest.mark.parametrize("part", SILENT, ids=repr)
def test_a_component_that_no_noise_removes_is_warned_of(part, air):
    with pytest.warns(dlm.DLMWarning, match=f"{part.name} is zero at every step"):
        found = DLM(Level(sigma=0.1) + part, obs_sigma=0.1).loglik(air)
    assert found == pytest.approx(DLM(Level(sigma=0.1), obs_sigma=0.1).loglik(air))


def test_a_component_without_noise_that_something_else_moves_is_not_warned_of(nile, nile_model):
    fading = DLM(Level(variance=1469.1) + SILENT[0], obs_variance=15099)
    for model in (
        fading.replace(interventions=dlm.Intervention(1899, "arma", variance=1e4)),
        fading.replace(start=dlm.NormalStart(0, 1e6)),
        DLM(Level(variance=1469.1) + dlm.Cycle(10, damping=1, sigma=0), obs_variance=15099),
    ):
        assert model.loglik(nile) != pytest.approx(nile_model.loglik(nile))


@pytest.mark.parametrize("parts", [Level(), Level(variance="auto"), Level(sigma=0) + dlm.ARMA(1)], ids=repr)
def test_replace_takes_the_parameters_of_an_estimate(parts, nile):
    best = (model := DLM(parts)).mle(nile)
    assert model.replace(**best.params) == best.model


def test_replace_takes_both_scales_only_if_they_agree(nile):
    pegged = DLM(Level(variance=dlm.Ratio(0.1)))
    assert pegged.replace(**(best := pegged.mle(nile)).params).loglik(nile) == pytest.approx(best.loglik)
    with pytest.raises(ValueError, match="not both"):
        pegged.replace(obs_sigma=2, obs_variance=5)


def test_replace_sets_and_removes_a_transform():
    plain, logs = DLM(Level()), DLM(Level(), transform="log")
    assert plain.replace(transform="log") == logs and logs.replace(transform=None) == plain
    with pytest.raises(ValueError, match="Unknown transform"):
        plain.replace(transform="logs")
    assert dlm.MDLM(Level()).replace(transform="log") == dlm.MDLM(Level(), transform="log")
    with pytest.raises(ValueError, match="transform"):
        dlm.DGLM(Level()).replace(transform="log")


def test_a_step_that_inflates_the_discount_of_a_level_is_warned_of(nile):
    with pytest.warns(dlm.DLMWarning, match="discount of level is inflated by step"):
        W = DLM(Level(discount=0.8) + dlm.Step(1899), obs_sigma=125).filter(nile).evolution_cov[:, 0, 0]
    assert W[-1] > 4 * W[27]
    dummy = (nile.index >= 1899) & (nile.index < 1930)
    model = DLM(Level(discount=0.8) + dlm.Regression("x"), obs_sigma=125)
    with pytest.warns(dlm.DLMWarning, match="inflated by x.*by 1929"):
        model.loglik(nile, {"x": dummy})
    W = model.filter(nile, {"x": nile.index < 1899}).evolution_cov[:, 0, 0]  # the way round that the message names
    assert W[-1] == pytest.approx(125**2 * 0.2**2 / 0.8, rel=1e-3)
    assert np.isfinite(DLM(Level(discount=0.8) + dlm.Pulse(1913), obs_sigma=125).loglik(nile))
