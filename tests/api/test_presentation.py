"""What a reader sees: labels, limits and counts."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import bayes_dlm as dlm
from bayes_dlm.plots import style

LEVEL = dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=0.1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def bakery():
    parts = dlm.Level(discount=0.95) + dlm.Seasonal(6, discount=0.98)
    return dlm.DLM(parts, obs_variance=dlm.Conjugate(1, 200**2)).filter(dlm.datasets.load("bakery")["y"])


@pytest.mark.parametrize(
    ("transform", "label"), [(None, "nile"), ("log", "log nile"), ("sqrt", "Box–Cox(0.5) of nile")]
)
def test_components_name_their_scale(nile, transform, label):
    model = dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=0.1, transform=transform)
    assert model.smooth(nile).plot_components().get_supylabel() == label


def test_the_first_wide_forecasts_do_not_take_a_positive_series_below_zero(bakery):
    ax = bakery.plot()
    assert ax.dataLim.y0 < 0
    assert ax.get_ylim()[0] == 0


def test_a_band_that_is_often_below_zero_shows():
    assert LEVEL.filter(np.tile([0.01, 0.2], 20)).plot().get_ylim()[0] < 0


def test_no_run_length_hides_another(bakery):
    monitor = bakery.monitor()
    runs = monitor.plot().axes[-1]
    points = np.vstack([line.get_xydata() for line in runs.lines])
    points = points[np.isfinite(points[:, 1])]
    assert len(np.unique(points, axis=0)) == (monitor.table.filter(like="run_") > 1).sum().sum() > 0
    assert 0 < runs.get_ylim()[0] < points[:, 1].min()
    assert points[:, 1].max() < runs.get_ylim()[1]


def test_one_of_a_thing_is_singular():
    assert LEVEL.filter([0.0, 5.0]).monitor().verdict == "1 alarm in 1 forecast."
    assert "Forecast of 1 step," in repr(LEVEL.filter([0.0, 5.0]).forecast(1))
    assert "1 steps" not in repr(LEVEL.filter([0.0]))


def test_the_style_sheet_has_the_look_of_the_plots():
    with plt.style.context("bayes_dlm.plots"):
        ax = plt.subplots()[1]
        colours = [to_hex(line.get_color()).upper() for line in ax.plot(np.eye(len(style.COLOURS)))]
    assert colours == list(style.COLOURS)
    assert (ax.figure.get_size_inches() == style.axes(None).figure.get_size_inches()).all()
