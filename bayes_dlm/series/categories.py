"""Columns of categories or text, as codes into a list of levels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.limits import check_count
from bayes_dlm.series.labels import show

Levels = tuple[str, ...]  # empty for a column of numbers

# Text that is a number, even one with separators or a unit, is not taken for a level.
_NUMERIC = re.compile(r"[-+(]?[$€£¥]?\s*[-+]?[\d.,'_\s]*\d[\d.,]*([eE][-+]?\d+)?\s*[%$€£¥)]?|[-+]?(inf|nan)", re.I)


def _name(value: Any) -> str:
    """Return a level as text, so that 2, 2.0 and "2" are one level."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value).strip()


def levels_of(column: pd.Series) -> Levels:
    """Return the levels that occur: categories in their own order, and text sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(dict.fromkeys(filter(None, map(_name, column.cat.remove_unused_categories().cat.categories))))
    if column.dtype.kind not in "OUT":
        return ()
    values = [value for value in column.dropna() if not isinstance(value, str) or value.strip()]
    if not all(isinstance(value, str) for value in values):
        return ()
    names = sorted({value.strip() for value in values})
    return () if any(map(_NUMERIC.fullmatch, names)) else tuple(names)


def check_levels(levels: Levels, owner: str) -> None:
    """Refuse a column that has more levels than a model can have states."""
    remedy = (
        f"{owner} is text or categories with {len(levels):,} different values ({listing(levels[:3])} and so on), and "
        "each needs a state. If it names the rows, leave it out; otherwise merge its rare levels."
    )
    check_count("states", len(levels) - 1, "MAX_STATES", 12 * len(levels) ** 2, remedy)


def as_codes(column: pd.Series, levels: Levels, needed: np.ndarray, owner: str) -> np.ndarray:
    """Return the position of each value among the levels. One that is not there is refused where it is ``needed``."""
    codes, values = pd.factorize(column)
    names = [_name(value) for value in values]
    places = {level: place for place, level in enumerate(levels)}
    found = np.array([places.get(name, np.nan) for name in names] + [np.nan])[codes]
    new = np.array([bool(name) and name not in places for name in names] + [False])[codes] & needed
    if new.any():
        raise ValueError(
            f"{owner} has the new level {names[codes[new][0]]!r} at {show(column.index[new][0])}, whose effect is "
            f"unknown. The levels that were observed are: {listing(levels)}."
        )
    return found


def rebased(codes: np.ndarray, levels: Levels, seen: np.ndarray) -> tuple[np.ndarray, Levels]:
    """Return the codes and levels with the first level that is among the ``seen`` codes moved to the front."""
    base = int(seen.min(initial=len(levels) - 1))
    return np.where(codes == base, 0, codes + (codes < base)), (levels[base], *levels[:base], *levels[base + 1 :])
