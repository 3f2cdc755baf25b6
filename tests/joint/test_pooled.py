"""A DLM observed on a frame, against the same model observed on each column."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Level, Prior, Regression, Trend
from bayes_dlm.inference.op import Likelihood
from tests.joint.test_fixed import X, frame

Y = frame(1) + 40
SIZES = pd.Series([3.0, 1.0, 2.0], list("cab"))


def each(values, j):
    return values if j is None else values.loc[Y.columns[j]] if isinstance(values, pd.Series) else values[j]


MODELS = {
    "vectors, scalars and numbers": lambda u, j: DLM(
        Trend(sigma=(each(u, j), u[0] / 9)) + Regression("x", sigma=0), obs_sigma=each(SIZES, j)
    ),
    "a damping, under logs": lambda u, j: DLM(Trend(damping=each(u, j), sigma=0.02), obs_sigma=0.05, transform="log"),
    "discounts": lambda u, j: DLM(Level(discount=each(u, j)), obs_variance=Conjugate(2, each(SIZES, j))),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_density_and_its_gradient_are_those_of_the_columns(name):
    y, found = Y.assign(c=np.arange(len(Y)) % 5 + 40.0), []
    given = X if "vectors" in name else None
    for is_frame in (True, False):
        with pm.Model() as model:
            u, drop = pm.Beta("u", 2, 2, shape=3), pm.Normal("drop", shape=3)
            mean = 0.1 * drop * (np.arange(len(y)) > 9)[:, None]
            if is_frame:
                MODELS[name](u, None).observe("y", y, given, mean=mean)
            for j, column in enumerate([] if is_frame else y):
                MODELS[name](u, j).observe(column, y[column], given, mean=mean[:, j])
        point = {"u_logodds__": np.array([0.5, 2, 1]), "drop": np.array([1.0, -2, 0.5])}
        found.append(
            np.r_[model.compile_logp(mode="FAST_COMPILE")(point), model.compile_dlogp(mode="FAST_COMPILE")(point)]
        )
    assert_allclose(*found, rtol=1e-8)


def test_the_graph_does_not_grow_with_the_columns():
    sizes = []
    for count in (2, 40):
        with pm.Model() as model:
            DLM(Level()).observe("y", np.random.default_rng(0).normal(size=(10, count)))
        nodes = {variable.owner for variable in ancestors([model.logp()]) if variable.owner}
        assert sum(isinstance(node.op, Likelihood) for node in nodes) == 1
        sizes.append(len(nodes))
    assert sizes[0] == sizes[1]


def test_each_column_gets_its_own_defaults_and_its_own_fit():
    y, model = Y * [1, 100, 1], DLM(Level(sigma=Prior("Gamma", mu=[2, 200, 2], sigma=[0.5, 50, 0.5])))
    with pm.Model():
        model.observe("y", y)
        options = {"random_seed": 1, "progressbar": False}
        idata = pm.sample(nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, **options)
        replicates = pm.sample_posterior_predictive(idata.isel(draw=slice(10)), **options).posterior_predictive["y"]
        found = dlm.Fit.from_pymc(idata, "y", series="b")
        with pytest.raises(ValueError, match="Choose one with series="):
            dlm.Fit.from_pymc(idata, "y")
    alone = model.replace(level_sigma=Prior("Gamma", mu=200, sigma=50))
    expected = alone.fit(y["b"], sampler="independence", seed=1, progressbar=False).summary()
    summary = found.summary()
    assert (abs(summary["mean"] - expected["mean"]) < 4 * np.hypot(summary["mcse_mean"], expected["mcse_mean"])).all()
    assert found.forecast(1).mean.time.item() == len(y)
    assert_allclose(replicates[:, :, 5:].mean(["chain", "draw", "y_time"]), y.mean(), rtol=0.3)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (DLM(Level(sigma=[1, 2])), Y, r"has shape \(2,\), and y has 3 columns"),
        (DLM(Level(variance=np.eye(3))), Y, "use an MDLM"),
        (DLM(Level()), Y.assign(b=np.nan), "In the series 'b': All 22 values"),
        (DLM(Level(), obs_dof=4), Y, "called on each series"),
        (dlm.DGLM(Level()), Y.round(), "called on each series"),
    ],
)
def test_what_cannot_be_batched_is_refused(model, y, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        model.observe("y", y)


def test_a_mean_with_other_labels_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="the index of y"):
        DLM(Level()).observe("y", Y, mean=Y[::-1])
