"""Whatever has labels is matched by them, or refused. Each row is one argument that takes an array."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, MDLM, Custom, Intervention, Level, NormalStart, Prior, Regression, Trend

DATA = Path(__file__).parents[1] / "data"
MONTHS = pd.date_range("2018-01-01", periods=54, freq="MS")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(54, 2)), MONTHS, ["x", "z"])
Y = pd.Series(RNG.normal(size=24).cumsum(), MONTHS[24:48])
FRAME = pd.DataFrame({"x": Y, "z": 3 * Y[::-1].to_numpy()})
TREND, STATES = Trend(sigma=(0.5, 0.1)), ["trend_level", "trend_slope"]
VECTOR, MATRIX = np.array([0.5, 5.0]), np.array([[2.0, 0.3], [0.3, 0.5]])
TRIALS = pd.Series(np.where(np.arange(54) < 24, 200.0, 50.0), MONTHS)


def answer(model, y=Y, X=None):
    """Return numbers that hang on the whole filter, in pieces, and on its forecast."""
    found = model.filter(y[:10], X).update(y[10:], X)
    return np.r_[found.loglik, found.forecast(3, X, seed=0).mean.to_numpy().ravel()]


def of_normal(parts, X=None, **options):
    return answer(DLM(parts, obs_sigma=1, **options), X=X)


def custom(F=(1.0, 0.5), G=((0.9, 1.0), (0.0, 0.5)), W=(1.0, 0.1)):
    return of_normal(Custom(F, G, W, states=["x", "z"]))


def nonlinear(F):
    return DGLM(dlm.NonLinear(None, F, states=["x", "z"]), start=NormalStart(0, 1)).components.parts[0].settings["F"]


def weighed(prior):
    models = {"x": DLM(Level(sigma=1), obs_sigma=1), "z": DLM(Level(sigma=0.8), obs_sigma=1)}
    return dlm.model_probabilities(models, Y, prior=prior).table


def combined(weights):
    fit = DLM(Level(sigma=1), obs_sigma=1).fit(Y, draws=5, progressbar=False)
    return dlm.combine({"x": fit, "z": fit}, weights).weights


def in_pymc(model, y, **options):
    with pm.Model() as built:
        model.observe("y", y, **options)
    return built.compile_logp(mode="FAST_COMPILE")(built.initial_point())


def half_normal(sigma):
    return Prior("HalfNormal", sigma=sigma)


def regression(**params):
    return of_normal(Level(sigma=1) + Regression(["x", "z"], prior=Prior("Normal", **params)), X)


def horseshoe(scales):
    parts = Regression(["x", "z"], prior="horseshoe", local_scale=half_normal(scales))
    return DLM(parts).priors(Y, X)["regression_local_scale"].params["sigma"]


# Each argument: the names that it is over, its values in their order, and what follows from them.
BY_NAME = {
    "start mean": (STATES, VECTOR, lambda a: of_normal(TREND, start=NormalStart(a, 1))),
    "start variances": (STATES, VECTOR, lambda a: of_normal(TREND, start=NormalStart(0, a))),
    "start cov": (STATES, MATRIX, lambda a: of_normal(TREND, start=NormalStart(0, a))),
    "start, replaced": (STATES, VECTOR, lambda a: answer(DLM(TREND, obs_sigma=1).replace(start=NormalStart(a, 1)))),
    "start of an MDLM": (STATES, VECTOR, lambda a: answer(MDLM(TREND, obs_sigma=1, start=NormalStart(a, 1)), FRAME)),
    "shift": (STATES, VECTOR, lambda a: of_normal(TREND, interventions=Intervention("2021-03", shift=a))),
    "added variances": (STATES, VECTOR, lambda a: of_normal(TREND, interventions=Intervention("2021-03", variance=a))),
    "added cov": (STATES, MATRIX, lambda a: of_normal(TREND, interventions=Intervention("2021-03", variance=a))),
    "prior mu": (["x", "z"], VECTOR, lambda a: regression(mu=a, sigma=0.1)),
    "prior sigma": (["x", "z"], VECTOR, lambda a: regression(mu=3, sigma=a)),
    "Custom F": (["x", "z"], VECTOR, lambda a: custom(F=a)),
    "Custom G": (["x", "z"], np.array([[0.9, 1.0], [0.0, 0.5]]), lambda a: custom(G=a)),
    "Custom W": (["x", "z"], MATRIX, lambda a: custom(W=a)),
    "Custom variances": (["x", "z"], VECTOR, lambda a: custom(W=a)),
    "NonLinear F": (["x", "z"], VECTOR, nonlinear),
    "gain": (STATES, VECTOR / 10, lambda a: DLM(TREND, obs_sigma=1).structure().error_moments(a, 1.0, MATRIX)),
    "weights of fits": (["x", "z"], VECTOR, combined),
}
# These may refuse a container or an order, but must never go by position.
MAY_REFUSE = {
    "prior over models": (["x", "z"], VECTOR, lambda a: weighed(dict(zip("xz", a, strict=True)) if a is VECTOR else a)),
    "local scales": (["x", "z"], VECTOR, horseshoe),
    "sigma of each series": (
        ["x", "z"],
        VECTOR,
        lambda a: answer(MDLM(Level(sigma=1), obs_sigma=a if a is not VECTOR else list(a)), FRAME),
    ),
    "cov of the series": (["x", "z"], MATRIX, lambda a: answer(MDLM(Level(variance=a), obs_sigma=1), FRAME)),
    "s0": (["x", "z"], VECTOR, lambda a: answer(MDLM(Level(discount=0.9), obs_variance=dlm.Conjugate(5, a)), FRAME)),
    "loadings": (["x", "z"], VECTOR, lambda a: answer(MDLM(shared=Level(sigma=1), loadings=a, obs_sigma=1), FRAME)),
    "prior of each series": (
        ["x", "z"],
        VECTOR,
        lambda a: MDLM(Level(sigma=half_normal(a))).priors(FRAME)["level_sigma"].params["sigma"],
    ),
}


def containers(names, values):
    """Yield the values with labels, in the reverse order, in each container that has labels."""
    if values.ndim == 1:
        labelled = pd.Series(values, names)[::-1]
        yield from (labelled, labelled.to_dict(), xr.DataArray(labelled))
    else:
        labelled = pd.DataFrame(values, names, names)
        yield from (labelled.iloc[::-1], labelled.iloc[:, ::-1], xr.DataArray(labelled.iloc[::-1, ::-1]))


@pytest.mark.parametrize("argument", BY_NAME)
def test_names_are_followed(argument):
    names, values, use = BY_NAME[argument]
    expected = use(values)
    assert not np.allclose(use(np.flip(values).copy()), expected)
    for given in containers(names, values):
        assert_allclose(use(given), expected)
    for given in containers([names[0], "misspelt"], values):
        with pytest.raises(ValueError, match=f"misspelt.*{names[1]}"):
            use(given)


@pytest.mark.parametrize("argument", MAY_REFUSE)
def test_names_are_followed_or_refused(argument):
    names, values, use = MAY_REFUSE[argument]
    expected, followed = use(values), 0
    for given in (*containers(names, values), next(containers(names[::-1], np.flip(values)))):
        try:
            found = use(given)
        except (ValueError, TypeError):
            continue
        assert_allclose(found, expected)
        followed += 1
    assert followed


def binomial(trials):
    return answer(DGLM(Level(discount=0.95), "binomial", trials=trials), 0.3 * TRIALS[24:48])


def matrices(values):
    """Return a Series of numbers as 1 by 1 matrices over time."""
    if isinstance(values, pd.Series):
        return xr.DataArray(values.rename_axis("time")).expand_dims(["a", "b"])
    return values[:, None, None]


# Each argument: its values for more months than y has, and what follows from them.
BY_TIME = {
    "trials": (TRIALS, binomial),
    "Custom F": (X, lambda a: of_normal(Custom(a, np.eye(2), 0.1))),
    "Custom G": (1 + 0.1 * X["x"], lambda a: of_normal(Custom([1.0], matrices(a), 0.1))),
    "Custom W": (X["x"] ** 2, lambda a: of_normal(Custom([1.0], [[1.0]], matrices(a)))),
    "mean": (X["x"], lambda a: in_pymc(DLM(Level(sigma=1), obs_sigma=1), Y, mean=a[:24] if a.shape == (30,) else a)),
}


@pytest.mark.parametrize("argument", BY_TIME)
def test_dates_are_followed(argument):
    values, use = BY_TIME[argument]
    expected = use(values[24:].to_numpy())
    assert not np.allclose(use(values[:30].to_numpy()), expected)
    for given in (values, values[::-1], values.set_axis(MONTHS.astype(str))):
        assert_allclose(use(given), expected)
    with pytest.raises(ValueError, match="2020-06-01"):
        use(values.drop(MONTHS[29]))


def test_a_binomial_on_its_last_years_has_their_trials():
    found = DGLM(Level(discount=0.95), "binomial", trials=TRIALS).filter(0.3 * TRIALS[24:48])
    assert found.forecast(1).mean.item() / 50 == pytest.approx(0.3, abs=1e-3)


def test_a_table_of_another_library_is_matched_by_its_dates():
    table = pl.DataFrame({"time": MONTHS.to_numpy(), **{name: X[name].to_numpy() for name in ("z", "x")}}).reverse()
    found, expected = (of_normal(Custom(F, np.eye(2), [0.1, 1], states=["x", "z"])) for F in (table, X[24:].to_numpy()))
    assert_allclose(found, expected)


def test_matrices_without_named_states_follow_each_others_labels():
    W = pd.Series({"z": 1.0, "x": 0.1})
    assert_allclose(of_normal(Custom(X, np.eye(2), W)), of_normal(Custom(X, np.eye(2), [0.1, 1.0])))


def test_labels_that_count_the_rows_go_by_label_only_where_y_has_them():
    trials = TRIALS.reset_index(drop=True)
    model, y = DGLM(Level(discount=0.95), "binomial", trials=trials), 0.3 * trials[:48]
    plain, later = (DGLM(Level(discount=0.95), "binomial", trials=trials[k:].to_numpy()) for k in (0, 24))
    assert_allclose(answer(model, y[24:]), answer(later, y[24:]))
    for other in (y.set_axis(MONTHS[:48]), y.set_axis(range(1900, 1948)), y.to_numpy()):
        assert_allclose(answer(model, other), answer(plain, other))
    with pytest.warns(dlm.DLMWarning, match="count from 0 and those of y from 1"):
        assert model.loglik(y.set_axis(range(1, 49))) == plain.loglik(y)


def test_row_numbers_that_a_sort_turned_round_leave_the_rows_paired():
    trials = TRIALS[:48].set_axis(range(47, -1, -1))
    expected = DGLM(Level(discount=0.95), "binomial", trials=trials.to_numpy()).loglik(0.3 * trials.to_numpy())
    for own, given in ((trials, None), (None, trials)):
        with pytest.warns(dlm.DLMWarning, match="numbered backwards"):
            assert DGLM(Level(discount=0.95), "binomial", trials=own).loglik(0.3 * trials, trials=given) == expected


def test_an_intervention_and_a_start_need_name_only_some_states():
    by_name, by_place = (Intervention("2021-03", shift=s, variance=s) for s in ({"trend_slope": 2.0}, [0, 2.0]))
    assert DLM(TREND, interventions=by_name) == DLM(TREND, interventions=by_place)
    parts = Level(sigma=1) + dlm.Holidays("US", sigma=1)
    assert_allclose(*(of_normal(parts, start=NormalStart(m, C)) for m, C in (({"level": 3}, {"level": 2}), (3, 2))))
    with pytest.raises(ValueError, match="trend_level, trend_slope"):
        DLM(TREND, start=NormalStart({"trend_level": 1}, 1))


def test_the_future_of_ones_own_mean_is_matched_by_its_dates_and_draws():
    effects = xr.DataArray(RNG.normal(size=(2, 5)), {"chain": [0, 1], "draw": range(5)})
    with pm.Model():
        DLM(Level(sigma=1), obs_sigma=1).observe("y", Y, mean=pm.Normal("b") * X["x"][24:48].to_numpy())
        fit = dlm.Fit.from_pymc(xr.DataTree.from_dict({"posterior": effects.to_dataset(name="b")}), "y")
    future = X["x"].rename_axis("time")
    expected = fit.forecast(3, mean=effects.to_numpy()[..., None] * future[48:51].to_numpy()).draws
    assert_allclose(fit.forecast(3, mean=(xr.DataArray(future[::-1]) * effects).sortby(-effects.draw)).draws, expected)
    assert_allclose(*(fit.forecast(3, mean=given).draws for given in (future[::-1], future[48:51].to_numpy())))


SAVED = {
    "format7_labels.nc": lambda: DGLM(
        Custom(X, np.eye(2), 0.01) + Level(discount=0.95), "binomial", trials=TRIALS, start=NormalStart(0, 1)
    ).filter(0.3 * TRIALS[24:48]),
    "format7_units.nc": lambda: DLM(
        Level(discount=0.9),
        obs_variance=dlm.Conjugate(1, 100),
        interventions=Intervention("2021-03", variance=50, units="y"),
    ).filter(Y),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_keep_labels_and_units(name, tmp_path):
    """The files in tests/data must open in every later version. Never write them again."""
    (found := SAVED[name]()).save(tmp_path / name)
    assert xr.open_dataset(tmp_path / name, engine="h5netcdf").attrs["bayes_dlm_format"] == 7
    for loaded in map(dlm.Filtered.load, (tmp_path / name, DATA / name)):
        assert loaded.model == found.model and loaded.loglik == pytest.approx(found.loglik)
        assert_allclose(loaded.forecast(3, seed=0).mean, found.forecast(3, seed=0).mean)


UNMATCHED = {
    "shuffled": np.random.default_rng(0).permutation(len(MONTHS)),
    "gaps": 2 * np.arange(len(MONTHS)),
    "repeats": np.arange(len(MONTHS)) % 20,
    "text": [f"batch {k}" for k in range(len(MONTHS))],
    "levels": pd.MultiIndex.from_arrays([np.arange(len(MONTHS))] * 2),
    "dates": MONTHS[::-1],
}


@pytest.mark.parametrize("labels", UNMATCHED)
@pytest.mark.parametrize(
    "build",
    [
        lambda a: DGLM(Level(discount=0.95), "binomial", trials=a),
        lambda a: DLM(Custom(a.to_frame() if isinstance(a, pd.Series) else a[:, None], np.eye(1), 0.1), obs_sigma=1),
    ],
    ids=["trials", "Custom F"],
)
def test_an_array_has_no_labels_to_match(build, labels, tmp_path):
    sizes = pd.Series(20.0 + np.arange(len(MONTHS)) ** 2 % 31, UNMATCHED[labels])
    y = (0.3 * sizes.to_numpy()[:40]).round()
    for series in [y] if labels == "dates" else [y, pd.Series(y, MONTHS[:40])]:
        build(sizes).filter(series[:30]).save(tmp_path / "filter.nc")
        found, expected = (
            dlm.Filtered.load(tmp_path / "filter.nc").update(series[30:]),
            build(sizes.to_numpy()).filter(y),
        )
        assert found.loglik == pytest.approx(expected.loglik)


def test_a_matrix_may_begin_at_the_first_observation():
    F, y = X.reset_index(drop=True), pd.Series(np.r_[np.nan, Y[1:]])
    found, expected = (DLM(Custom(a, np.eye(2), 0.1), obs_sigma=1).loglik(y) for a in (F[1:], F.to_numpy()))
    assert found == expected


@pytest.mark.filterwarnings("ignore:The rows of y were not in time order")
def test_a_matrix_by_position_says_that_it_was_not_sorted_with_y():
    with pytest.warns(dlm.DLMWarning, match="sorted, but not those of F"):
        DLM(Custom(X.to_numpy(), np.eye(2), 0.1), obs_sigma=1).loglik(Y[::-1])


@pytest.mark.filterwarnings("ignore:.*numbered backwards")
def test_trials_follow_some_rows_of_a_frame_that_a_sort_turned_round():
    trials = TRIALS[:48].set_axis(range(47, -1, -1))
    found, expected = (DGLM(Level(discount=0.95), "binomial", trials=a) for a in (trials, trials.to_numpy()[10:]))
    y = 0.3 * trials[10:]
    assert found.filter(y[:30]).update(y[30:]).loglik == pytest.approx(expected.loglik(y.to_numpy()))


def test_a_state_that_a_start_left_out_is_not_silently_held_at_zero():
    parts = Level(sigma=1) + dlm.Regression("x", prior=dlm.Prior("Normal", mu=0, sigma=10))
    with pytest.warns(dlm.DLMWarning, match="cannot be learnt"):
        DLM(parts, start=NormalStart({"level": 0}, {"level": 100})).replace(regression_prior=None)
