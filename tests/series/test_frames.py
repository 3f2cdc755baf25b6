"""Frames as pd.read_csv leaves them: with a column of dates, and with row numbers for an index."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Regression
from bayes_dlm.series import read_data
from bayes_dlm.series.regressors import column_names

MONTHS = pd.date_range("2020-01-01", periods=36, freq="MS", name="date")
STEPS = np.arange(36.0)
DATED = pd.DataFrame({"v": STEPS + np.sin(STEPS**2), "x": np.cos(STEPS**2)}, MONTHS)
PLAIN = DATED.reset_index()
TEXT = PLAIN.assign(date=MONTHS.strftime("%Y-%m-%d"))
NEWEST_FIRST = PLAIN[::-1].reset_index(drop=True)
LEVEL = DLM(Level(sigma=1), obs_sigma=1)
WITH_X = DLM(Level(sigma=1) + Regression("x"), obs_sigma=1)
Y = DATED["v"][:30]
FORMS = {
    "dates": PLAIN,
    "text": TEXT,
    "periods": PLAIN.assign(date=MONTHS.to_period()),
    "any name": PLAIN.rename(columns={"date": "Datum"}),
    "saved row numbers": pd.read_csv(io.StringIO(PLAIN.to_csv())),
    "dict": TEXT.to_dict("list"),
    "polars text": pl.from_pandas(TEXT),
}


def without(frame, name):
    if isinstance(frame, dict):
        return {key: column for key, column in frame.items() if key != name}
    return frame.drop(name) if isinstance(frame, pl.DataFrame) else frame.drop(columns=name)


@pytest.mark.parametrize("frame", FORMS.values(), ids=FORMS)
def test_a_column_of_dates_labels_one_series_or_several(frame):
    one = LEVEL.filter(without(frame, "x"))
    assert one.loglik == LEVEL.loglik(DATED["v"]) and str(one.forecast(1).mean.indexes["time"][0])[:7] == "2023-01"
    model = dlm.MDLM(Level(discount=0.9), obs_variance=dlm.Conjugate(1, 1))
    assert model.filter(frame).loglik == pytest.approx(model.filter(DATED).loglik)
    with pm.Model() as own:
        LEVEL.observe("y", frame)
    assert own.coords["y_series"] == ("v", "x") and own.coords["y_time"][0] == MONTHS[0]


def test_several_series_go_on_with_a_frame_or_a_row():
    model = dlm.MDLM(Level(discount=0.9), obs_variance=dlm.Conjugate(1, 1))
    for frame in (TEXT, PLAIN.assign(date=np.arange(1980, 2016)).rename(columns={"date": "Year"})):
        filtered = model.filter(frame[:30]).update(frame[30:34]).update(frame[34:35]).update(frame.iloc[35])
        assert filtered.loglik == pytest.approx(model.filter(DATED).loglik)
    with pytest.raises(ValueError, match="'shop' of y has 'north'.*no numbers"):
        model.filter(TEXT.assign(shop="north"))
    with pytest.raises(ValueError, match="'start' of y.*dates.*set_index"):
        model.filter(TEXT.assign(start=MONTHS))


def test_a_column_of_years_labels_the_rows(nile):
    assert read_data(nile.reset_index()).to_series().equals(nile)


@pytest.mark.parametrize("frame", FORMS.values(), ids=FORMS)
def test_X_is_matched_by_its_column_of_dates(frame):
    expected = WITH_X.filter(Y[6:], DATED)
    found = WITH_X.filter(Y[6:], frame)
    assert found.loglik == expected.loglik
    assert_allclose(found.forecast(3, frame).mean, expected.forecast(3, DATED).mean)
    assert column_names(frame)[-2:] == ["v", "x"] and not {"date", "Datum"} & set(column_names(frame))


def test_X_in_another_order_or_of_another_year():
    expected = WITH_X.loglik(DATED["v"], DATED)
    for X in (NEWEST_FIRST, NEWEST_FIRST.sort_values("date"), TEXT.sample(frac=1, random_state=0)):
        assert WITH_X.loglik(DATED["v"], X) == expected
    with pytest.raises(ValueError, match="X has no row for 2020-01-01.*'date' runs from 2021-01-01"):
        WITH_X.loglik(DATED["v"], PLAIN.assign(date=MONTHS.shift(12)))


def test_X_is_still_matched_by_position_where_its_dates_say_nothing_else():
    expected = WITH_X.loglik(DATED["v"], DATED)
    for dates in (MONTHS + pd.offsets.MonthEnd(), MONTHS.tz_localize("Asia/Tokyo"), MONTHS.to_period(), MONTHS[0]):
        assert WITH_X.loglik(DATED["v"], PLAIN.assign(date=dates)) == expected
    with pytest.warns(dlm.DLMWarning, match="taken in order.*'date'.*day-first or month-first"):
        assert WITH_X.loglik(DATED["v"], PLAIN.assign(date=MONTHS.strftime("%d/%m/%Y"))) == expected


def test_row_numbers_left_from_sorting_do_not_turn_time_round():
    frame, expected = NEWEST_FIRST.sort_values("date"), WITH_X.filter(Y, DATED)
    for X in (frame, frame[:30], NEWEST_FIRST, frame["x"][:30].to_numpy(), {"x": frame["x"]}):
        with pytest.warns(dlm.DLMWarning, match="numbered backwards.*order given"):
            found = WITH_X.filter(frame["v"][:30], X)
        assert_allclose(found.mean, expected.mean)
    assert_allclose(found.forecast(3, frame).mean, expected.forecast(3, DATED).mean)
    with pytest.warns(dlm.DLMWarning, match="numbered backwards"):
        assert found.update(frame["v"][30:], frame).loglik == pytest.approx(WITH_X.loglik(DATED["v"], DATED))
    assert LEVEL.loglik(frame[["date", "v"]]) == LEVEL.loglik(DATED["v"])


def test_a_dropped_row_is_still_a_gap_among_row_numbers_that_count_down():
    with pytest.warns(dlm.DLMWarning, match="numbered backwards|no rows for -2"):
        assert_allclose(read_data(pd.Series([1.0, 2, 4, 5], [4, 3, 1, 0])).y, [1, 2, np.nan, 4, 5])


def test_numbers_that_are_times_are_sorted_and_doubtful_ones_say_so():
    for index in (pd.Index([2022, 2021, 2020]), pd.Index([3, 2, 1], name="day")):
        with pytest.warns(dlm.DLMWarning, match="not in time order"):
            assert list(read_data(pd.Series([3.0, 2, 1], index)).y) == [1, 2, 3]
    with pytest.warns(dlm.DLMWarning, match="sorted by their numbers.*undone that sort.*reset_index"):
        assert list(read_data(pd.Series([3.0, 1, 2], [2, 0, 1])).y) == [1, 2, 3]


@pytest.mark.parametrize("options", [{}, {"index_col": 0}])
@pytest.mark.parametrize("written", [{"sep": ";"}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_a_file_that_was_not_split_is_named(written, options):
    frame = pd.read_csv(io.StringIO(DATED["v"].to_csv(**written)), **options)
    for use in (LEVEL.filter, dlm.MDLM(Level()).fit, lambda y: dlm.fit_many(LEVEL, y), lambda X: WITH_X.filter(Y, X)):
        with pytest.raises(ValueError, match="not been split into its columns.*sep="):
            use(frame)


def test_a_column_with_too_many_levels_is_refused_before_it_becomes_states():
    X = {"order": [f"order {k}" for k in range(20_000)]}
    with pytest.raises(dlm.limits.TooLargeError, match="'order' of X is text.*20,000 different values"):
        DLM(Level() + Regression("order")).fit(np.arange(20_000.0), X)


@pytest.mark.parametrize("options", [{}, {"index_col": 0, "parse_dates": True}])
@pytest.mark.filterwarnings("ignore:Could not infer format")
def test_what_spreadsheets_leave_around_the_data(options):
    def read(text):
        return pd.read_csv(io.StringIO(text), **options)

    lines = DATED.to_csv().splitlines()
    frame = read("\n".join(f"{line}," for line in [*lines, ",,", ",,"]))
    assert WITH_X.loglik(frame.drop(columns="x"), frame) == pytest.approx(WITH_X.loglik(DATED["v"], DATED))
    for text in ("Sales by month,\n" + Y.to_csv(), Y.to_csv().replace("\n", "\n,tonnes\n", 1)):
        with pytest.raises(ValueError, match="title, a second heading or units.*skiprows"):
            LEVEL.filter(read(text))
    with pytest.raises(ValueError, match="no column of values"):
        LEVEL.filter(DATED[[]])


SORTED = NEWEST_FIRST.sort_values("date")
BACKWARDS = pytest.mark.filterwarnings("ignore:.*numbered backwards")


@BACKWARDS
@pytest.mark.parametrize("cut, count", [(10, 1), (10, 5), (18, 18), (30, 3)])
def test_later_rows_of_a_sorted_frame_find_their_steps(cut, count):
    found, expected = (WITH_X.filter(frame["v"][:cut], frame[["x"]][:cut]) for frame in (SORTED, PLAIN))
    later = slice(cut, cut + count)
    for X in (SORTED[later], SORTED[cut:], SORTED):
        assert_allclose(found.forecast(count, X[["x"]]).mean, expected.forecast(count, PLAIN).mean)
        assert found.update(SORTED["v"][later], X[["x"]]).loglik == expected.update(PLAIN["v"][later], PLAIN).loglik


@BACKWARDS
def test_a_sorted_frame_has_no_rows_beyond_its_end():
    with pytest.raises(ValueError, match="'x' of X has no value"):
        WITH_X.filter(SORTED["v"], SORTED).forecast(3, SORTED)


def test_reversed_X_is_matched_by_its_row_numbers():
    expected = WITH_X.filter(Y, DATED).forecast(3, DATED).mean
    X = PLAIN[["x"]]
    assert_allclose(WITH_X.filter(PLAIN["v"][:30], X[:30][::-1]).forecast(3, X[30:33][::-1]).mean, expected)


def test_numbers_that_fall_in_tens_are_times():
    with pytest.warns(dlm.DLMWarning, match="sorted by their numbers"):
        assert list(read_data(pd.Series([3.0, 2, 1], [30, 20, 10])).y) == [1, 2, 3]


def test_a_frame_on_its_dates_is_still_paired_with_X_by_row_number():
    X = NEWEST_FIRST[["x"]]
    assert WITH_X.loglik(SORTED[["date", "v"]][6:], X) == WITH_X.loglik(DATED["v"][6:], DATED)
    several = dlm.MDLM(Level(discount=0.9) + Regression("x"), obs_variance=dlm.Conjugate(1, 1))
    found, expected = (frame.assign(w=np.sin(STEPS)).drop(columns="x") for frame in (SORTED, DATED))
    with pytest.warns(dlm.DLMWarning, match="paired with them by those numbers"):
        assert several.filter(found, X).loglik == pytest.approx(several.filter(expected, DATED).loglik)


def test_small_numbers_label_only_one_series_without_regressors():
    weeks = PLAIN.assign(date=np.arange(1, 37)).rename(columns={"date": "week"})
    assert LEVEL.filter(weeks[["week", "v"]]).forecast(1).mean.indexes["time"][0] == 37
    with pytest.raises(ValueError, match="'week' of y.*set_index"):
        WITH_X.filter(weeks[["week", "v"]], weeks)
    meters = pd.DataFrame({"day": 1000 + 40 * STEPS + np.arange(36) ** 2 % 7, "night": STEPS}).round()
    assert list(dlm.fit_many(LEVEL, meters, workers=1, progressbar=False)) == ["day", "night"]


def test_a_column_of_years_in_X_is_followed():
    X, expected = (
        pd.DataFrame({"year": range(2015, 1979, -1), "x": NEWEST_FIRST["x"]}),
        WITH_X.loglik(DATED["v"], DATED),
    )
    for index in (range(1980, 2016), pd.date_range("1980", periods=36, freq="YE")):
        assert WITH_X.loglik(DATED["v"].set_axis(index), X) == expected
        with pytest.warns(dlm.DLMWarning, match="X has no row for 1980.*taken in order"):  # as fiscal years may be
            assert WITH_X.loglik(DATED["v"].set_axis(index), PLAIN[["x"]].assign(year=range(1981, 2017))) == expected


def test_dates_of_X_that_cannot_be_followed_are_named():
    expected = WITH_X.loglik(DATED["v"], DATED)
    with pytest.warns(dlm.DLMWarning, match="'published'.*taken in order"):
        assert WITH_X.loglik(DATED["v"], PLAIN[["x"]].assign(published=MONTHS.shift(45, "D"))) == expected
    with pytest.warns(dlm.DLMWarning, match="'start' of X runs backwards"):
        WITH_X.loglik(DATED["v"], NEWEST_FIRST[["x"]].assign(start=MONTHS[::-1], end=MONTHS[::-1].shift(1)))
    with pytest.raises(ValueError, match="X has no row for 2019-12-31"):
        WITH_X.loglik(DATED["v"].set_axis(MONTHS.shift(-1, "D")), PLAIN)


def test_X_may_give_only_the_days_of_uneven_times():
    times, model = MONTHS + pd.Timedelta("9h"), DLM(WITH_X.components, obs_sigma=1, time_unit="30D")
    assert model.loglik(DATED["v"].set_axis(times), PLAIN) == model.loglik(DATED["v"], DATED)


def test_a_melted_table_of_years_by_months_is_only_out_of_order():
    y = pd.Series(np.arange(120.0), pd.date_range("2010", periods=120, freq="MS"))
    with pytest.warns(dlm.DLMWarning, match="not in time order"):
        assert_allclose(read_data(y.iloc[np.argsort(y.index.month, kind="stable")]).y, y)


def test_many_series_keep_their_row_numbers_where_X_or_an_event_refers_to_them():
    def means(model, frame, *X, **options):
        found = dlm.fit_many(model, frame, *X, steps=3, workers=1, progressbar=False, **options)
        return found.forecasts["mean"]

    wide, X = PLAIN[["date", "v"]][:30], PLAIN[["x"]]
    stepped = DLM(Level(sigma=1) + dlm.Step(20), obs_sigma=1)
    for frame, how in ((wide, {}), (wide.assign(shop="a"), {"by": "shop", "value": "v"})):
        assert_allclose(means(WITH_X, frame, X, future=X, **how), WITH_X.filter(Y, DATED).forecast(3, DATED).mean)
        assert_allclose(means(stepped, frame, **how), stepped.filter(Y.to_numpy()).forecast(3).mean)
        with pytest.warns(dlm.DLMWarning, match="goes by row numbers.*out of order"):
            means(stepped, frame[::-1].reset_index(drop=True), **how)


def test_labels_that_are_truly_negative_go_on_as_usual():
    y = DATED["v"].set_axis(range(-17, 19))
    assert LEVEL.filter(y[:34]).update(y[34:35]).update(y[35:]).loglik == pytest.approx(LEVEL.loglik(y))
    with pytest.warns(dlm.DLMWarning, match="sorted by their numbers"):
        assert LEVEL.filter(y[:27]).update(y[27:][::-1]).loglik == pytest.approx(LEVEL.loglik(y))


SHUFFLED = PLAIN.sample(frac=1, random_state=0).reset_index(drop=True)


def custom(F):
    return DLM(Level(sigma=1) + dlm.Custom(F[["x"]], np.eye(1), sigma=0), obs_sigma=1)


def test_a_matrix_from_a_sorted_frame_is_not_shuffled_back():
    frame, expected = SHUFFLED.sort_values("date"), WITH_X.loglik(DATED["v"], DATED)
    with pytest.warns(dlm.DLMWarning, match="numbered out of order.*order given"):
        assert custom(frame).loglik(frame["v"].reset_index(drop=True)) == pytest.approx(expected)
    assert custom(frame).loglik(frame[["date", "v"]]) == pytest.approx(expected)
    for F, y in ((SHUFFLED, frame), (PLAIN, PLAIN[5:])):
        with pytest.raises(ValueError, match="F of custom has only row numbers"):
            custom(F).loglik(y[["date", "v"]])
    with pytest.raises(ValueError, match="F of custom has only row numbers"):
        dlm.MDLM(custom(PLAIN).components, obs_sigma=1).filter(PLAIN[5:])


def test_given_trials_are_paired_with_a_frame_by_row_number():
    frame = SHUFFLED.assign(n=20 + SHUFFLED.index, k=SHUFFLED.index % 7)
    model, rows = dlm.DGLM(Level(discount=0.9), "binomial"), frame.sort_values("date")
    expected = model.loglik(rows["k"].to_numpy(), trials=rows["n"].to_numpy())
    with pytest.warns(dlm.DLMWarning, match="paired with them by those numbers"):
        assert model.loglik(rows[["date", "k"]], trials=frame["n"]) == expected


def test_many_series_stay_paired_with_a_frame_that_was_sorted_or_cut():
    frame, how = SHUFFLED.sort_values("date")[:30], {"steps": 1, "workers": 1, "progressbar": False}
    found = dlm.fit_many(
        WITH_X, frame[["date", "v"]], frame[["x"]], future={"x": PLAIN["x"][30:31].reset_index(drop=True)}, **how
    ).forecasts
    assert_allclose(found["mean"], WITH_X.filter(Y, DATED).forecast(1, DATED).mean)
    found = dlm.fit_many(custom(PLAIN), PLAIN[["date", "v"]][5:30], **how).forecasts
    assert_allclose(found["mean"], WITH_X.filter(Y[5:], DATED).forecast(1, DATED).mean)


def test_a_fresh_frame_of_new_data_is_not_paired_with_the_first_rows_of_X():
    filtered, X = WITH_X.filter(PLAIN[["date", "v"]][:30], PLAIN[["x"]]), PLAIN[["x"]]
    assert filtered.update(PLAIN[["date", "v"]][30:], X).loglik == pytest.approx(WITH_X.loglik(DATED["v"], DATED))
    with pytest.raises(ValueError, match="36 rows and 6 are needed"):
        filtered.update(PLAIN[["date", "v"]][30:].reset_index(drop=True), X)
