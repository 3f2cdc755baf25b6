import matplotlib
import numpy as np
import pytest

import bayes_dlm as dlm

matplotlib.use("agg")


@pytest.fixture(scope="session")
def nile():
    return dlm.datasets.load("nile")


@pytest.fixture(scope="session")
def air():
    return np.log(dlm.datasets.load("air_passengers"))


@pytest.fixture(scope="session")
def nile_model():
    return dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)


@pytest.fixture(scope="session")
def nile_fit(nile):
    return dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)


@pytest.fixture(scope="session")
def air_fit(air):
    return dlm.DLM(dlm.Trend() + dlm.Seasonal(12)).fit(air, seed=1, progressbar=False)
