"""What to tell a user whose rows are out of order, repeated or missing, with the likely cause."""

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import warn
from bayes_dlm.series.labels import show, show_all
from bayes_dlm.series.row_numbers import may_be_row_numbers
from bayes_dlm.series.timeline import Timeline

_TO_A_ZONE = 'tz_localize("Europe/Berlin", ambiguous="infer")'


def warn_of_counting_down(index: pd.Index, owner: str) -> None:
    """Say that row numbers that were turned round are not taken for times."""
    warn(
        f"The rows of {owner} are numbered backwards ({show_all(index[:3])}), as after a frame has been sorted or "
        "reversed. They have been taken in the order given, with the first as the oldest, and are labelled by minus "
        "those numbers. To confirm the order, use reset_index(drop=True), or make the dates the index. If the "
        "numbers are times, use sort_index()."
    )


def warn_of_sorting(index: pd.Index) -> None:
    """Say that rows have been sorted, and by what if their labels may not be times."""
    if not may_be_row_numbers(index):
        warn("The rows of y were not in time order, and have been sorted.")
        return
    warn(
        f"The rows of y have been sorted by their numbers ({show_all(index[:3])}). If those are only left over from "
        "sorting a frame, this has undone that sort, and the results are wrong: use reset_index(drop=True), or make "
        "the dates the index. If the numbers are times, use sort_index()."
    )


def are_at_clock_changes(labels: pd.Index, index: pd.Index) -> bool:
    """Return whether some labels of a fine index without a time zone are all at the hours when clocks change."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is not None or index.nunique() < 3:
        return False
    if index.unique().sort_values().diff().median() > pd.Timedelta(hours=1):
        return False
    at_night = labels.hour.isin([23, 0, 1, 2, 3]) & labels.month.isin([3, 4, 9, 10, 11]) & (labels.day_of_week >= 3)
    return bool(at_night.all()) and labels.floor("h").nunique() == labels.to_period("Q").nunique()


def refuse_duplicates(index: pd.Index, owner: str) -> None:
    """Refuse labels that repeat."""
    if not index.has_duplicates:
        return
    repeated = index[index.duplicated()].unique()
    if are_at_clock_changes(repeated, index):
        raise ValueError(
            f"The index of {owner} has {show_all(repeated)} twice, as local times do when the clocks go back. Give it "
            f"its time zone, with the rows in their original order: {owner}.{_TO_A_ZONE}, for example."
        )
    remedy = ", or give the DLM a time_unit, under which times may repeat" if owner == "y" else ""
    raise ValueError(f"The index of {owner} has duplicate labels: {show_all(repeated)}. Keep one row for each{remedy}.")


def warn_of_missing_rows(timeline: Timeline, positions: np.ndarray) -> None:
    """Say which steps had no row, and what may have caused that."""
    index, given, missing = timeline.index, timeline.index[positions], timeline.index.delete(positions)
    causes = ""
    if len(missing) > len(given) > 1:
        longest = int(np.diff(positions).argmax())
        causes = (
            f"Only {len(given):,} of its {len(index):,} steps have a row, and the longest gap is from "
            f"{show(given[longest])} to {show(given[longest + 1])}. Check that the labels are the times that you "
            "meant: days and months may have been swapped, a year mistyped, or dates read as numbers. "
        )
    if isinstance(index, pd.DatetimeIndex) and set(given.month) == {1, 2, 3, 4} and set(given.day) == {1}:
        causes += (
            "Quarters written as 2016.1 or 2016-1 are read by pandas as January to April; if these are quarters, "
            'use y.set_axis(y.index.strftime("%YQ%m")). '
        )
    elif are_at_clock_changes(missing, given):
        causes += f"If the clocks went forward then, give the index its time zone: y.{_TO_A_ZONE}, for example. "
    warn(
        f"y has no rows for {show_all(missing)}. They have been filled with NaN, as missing values. {causes}"
        "If zeros are meant, as for days with no sales, add those rows with fill_value=0 in asfreq or reindex."
    )
