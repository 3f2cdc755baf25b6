"""Reading a user's data as a model needs them: a whole series, its continuation, or steps without observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.limits import check_count
from bayes_dlm.series import Data, Timeline, read_data, read_regressors
from bayes_dlm.series.future import future_rows_of, lacks_some, lay_out_future, next_steps, read_future
from bayes_dlm.series.row_numbers import beside
from bayes_dlm.series.tables import as_table


def _factors(layout: Layout, settled: bool) -> dict[str, Any]:
    """Return the columns that may be categorical: with their levels if those are settled, or else with None."""
    factors = layout.meeting.factors()
    return {name: levels if settled else None for name, levels in factors.items() if name not in layout.family.columns}


def _check_trials(layout: Layout, trials: Any) -> None:
    if isinstance(trials, str) and trials not in layout.columns:
        raise ValueError(f"A column of trials is named in the model: DGLM(..., trials={trials!r}). Or give its values.")


def observations(layout: Layout, y: Any, X: Any, trials: Any, after: Timeline | None = None) -> Data:
    """Return a series and its inputs, from the start or ``after`` a timeline."""
    _check_trials(layout, trials)
    factors = _factors(layout, settled=after is not None and after.elapsed + len(after) > 0)
    data = read_data(y, X, layout.columns, after, factors, layout.time_unit, layout.meeting.skips)
    if data.numbers is not None:
        trials = beside(trials, y, data.timeline.index[data.positions], is_later=bool(after))
    return layout.family.read(data, trials)


def continuation(layout: Layout, y: Any, X: Any, trials: Any, after: Timeline) -> Data:
    """Return the observations that follow a timeline. y may also be one number, or one missing value."""
    is_one = y is None or y is pd.NA or (not as_table(y) and np.ndim(y) == 0 and not hasattr(y, "keys"))
    return observations(layout, [y] if is_one else y, X, trials, after)


def regressors_of(layout: Layout, data: Data) -> pd.DataFrame:
    """Return X as a user would give it, with the names of its levels."""
    X: dict[str, Any] = dict(data.X)
    for name, levels in layout.meeting.factors().items():
        if levels:
            X[name] = [None if np.isnan(code) else levels[int(code)] for code in X[name]]
    return pd.DataFrame(X, data.timeline.index)


def unobserved(
    layout: Layout,
    timeline: Timeline,
    X: Any,
    trials: Any,
    wanted: Array | None = None,
    settled: bool = True,
    labelled: bool = True,
) -> Data:
    """Return the inputs of steps without observations. Only those that are ``wanted``, by default all, need them."""
    _check_trials(layout, trials)
    steps = np.arange(len(timeline))
    wanted = steps if wanted is None else wanted
    factors = _factors(layout, settled)
    X, levels = read_regressors(X, layout.columns, timeline, np.isin(steps, wanted), wanted, factors=factors)
    data = Data(
        np.full(len(timeline), np.nan), timeline, X, positions=wanted, levels=levels, wanted=wanted, labelled=labelled
    )
    return layout.family.read(data, trials)


def _check_horizon(layout: Layout, steps: int) -> None:
    check_count("steps ahead", steps, "MAX_HORIZON", 20 * steps * len(layout.block), "Forecast fewer steps.")


def _steps_ahead(layout: Layout, past: Timeline, events: Sequence[Any], steps: Any, X: Any) -> tuple[Timeline, Array]:
    """Return the steps of a forecast, and the positions of those that were asked for."""
    if np.iterable(steps) and not is_number(steps) and not isinstance(steps, str):
        return lay_out_future(read_future(steps, past), past, events)
    _check_horizon(layout, steps := whole("steps", steps))
    timeline, wanted = next_steps(past, steps, layout.meeting.skips)
    labels = timeline.index[wanted]
    rows = future_rows_of(X, past) if layout.columns else []
    if len(rows) >= steps and lacks_some(rows, labels, past):
        return lay_out_future(rows[:steps], past, events)
    return (timeline, wanted) if past.unit is None or not len(past) else lay_out_future(labels, past, events)


def future(layout: Layout, past: Timeline, events: Sequence[Any], steps: Any, X: Any, trials: Any) -> Data:
    """Return the inputs of a number of next steps, or of those up to some labels. ``events`` are interventions' times.

    A number of steps goes to the first dates of X instead, if that has enough of them but passes over some step.
    """
    if layout.meeting.awaited():
        raise ValueError("This model takes its states from the dates of y, so it needs data before it can forecast.")
    timeline, wanted = _steps_ahead(layout, past, events, steps, X)
    _check_horizon(layout, len(timeline))
    data = unobserved(layout, timeline, X, trials, wanted)
    layout.meeting.check_future(data)
    return data
