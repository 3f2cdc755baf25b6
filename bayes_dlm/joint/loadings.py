"""How much of each shared component is in each series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.component import Component
from bayes_dlm.components.immutable import call_text
from bayes_dlm.components.parameters import Part
from bayes_dlm.components.per_series import positions_of
from bayes_dlm.components.priors import Expression, Prior, slot_value
from bayes_dlm.components.savable import Savable, Saves

_USAGE = (
    'loadings must be a number, "auto" or a Prior; or one number for each series, with None for those to learn; or a '
    "table of those with a column for each shared component"
)


def _table(given: Any) -> Array:
    """Return numbers, with NaN for each that is to be learnt."""
    try:
        entries = np.array(given, object)
        table = np.where((entries == "auto") | pd.isna(entries), np.nan, entries).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{_USAGE}; not {given!r}.") from None
    if table.ndim > 2 or np.isinf(table).any():
        raise ValueError(f"{_USAGE}; not {given!r}.")
    table.flags.writeable = False
    return table


def _alike(one: Component, other: Component) -> bool:
    """Return whether two components are of one form, so that a mixture of them is another."""
    return type(one) is type(other) and repr(dict(one.settings)) == repr(dict(other.settings))


class Loadings(Savable):
    """The argument ``loadings``. What is learnt follows ``prior``; without a table, that is all but the first."""

    table: Array | None  # a number, (series,) or (series, shared components); NaN where learnt
    labels: tuple | None  # of the table's rows. A series that they leave out is learnt
    components: tuple | None  # the labels of its columns
    prior: Prior | Expression | None
    _saves = Saves(6, "table", "labels", "components", "prior")

    def __init__(self, table: Any, labels: tuple | None, components: tuple | None, prior: Any) -> None:
        self._set(table=None if table is None else _table(table), labels=labels, components=components, prior=prior)

    @classmethod
    def of(cls, given: Any) -> "Loadings":
        """Read a user's argument."""
        if isinstance(given, Mapping):
            return cls(list(given.values()), tuple(given), None, None)
        if isinstance(given, pd.Series | pd.DataFrame):
            columns = tuple(given.columns) if given.ndim == 2 else None
            return cls(given.to_numpy(), tuple(given.index), columns, None)
        if is_number(given) or isinstance(given, list | tuple | np.ndarray):
            return cls(given, None, None, None)
        if not isinstance(prior := slot_value("loadings", given), Prior | Expression) and prior not in (None, "auto"):
            raise TypeError(f"{_USAGE}; not {given!r}.")
        return cls(None, None, None, None if prior == "auto" else prior)

    @property
    def are_learnt(self) -> bool:
        """Whether any is not fixed."""
        names_one = self.labels is not None and len(self.labels) == 1
        return self.table is None or names_one or bool(np.isnan(self.table).any())

    def over(self, series: pd.Index, shared: Sequence[Component]) -> Array:
        """Return the fixed loadings, (series, shared components), with NaN for the others."""
        shape = len(series), len(shared)
        if isinstance(self.prior, Expression):
            if self.prior.shape not in (shape, shape[:1]):
                raise ValueError(f"loadings has shape {self.prior.shape}, and needs {shape[:1]} or {shape}.")
            return np.full(shape, np.nan)
        if self.table is None:  # the m-th of a form is absent from the first m series, and has the units of the next
            places = [sum(_alike(part, other) for other in shared[:c]) for c, part in enumerate(shared)]
            ahead = np.arange(len(series))[:, None] - np.array(places, int)
            return np.where(ahead > 0, np.nan, ahead == 0)
        table = self.table
        if self.labels is not None:
            if unknown := [label for label in self.labels if label not in series]:
                raise ValueError(f"loadings names {listing(unknown)}, and the columns of y are {listing(series)}.")
            table = np.full((len(series), *table.shape[1:]), np.nan)
            table[[series.get_loc(label) for label in self.labels]] = self.table
        if self.components is not None:
            names = pd.Index([part.name for part in shared])
            table = table[:, positions_of("loadings", self.components, names, "the shared components")]
        if table.shape != shape[: table.ndim]:
            raise ValueError(f"loadings has shape {table.shape}, and needs {shape[:1]} or {shape}.")
        return np.broadcast_to(table[:, None] if table.ndim == 1 else table, shape)

    def __repr__(self) -> str:
        if self.table is None:
            return repr(self.prior or "auto")
        text = call_text("", self.table)[1:-1].replace("nan", "None")
        return text if self.labels is None else f"<{text} for {listing(self.labels)}>"


def check_identified(table: Array, shared: Sequence[Component]) -> None:
    """Refuse loadings of which different values would give the same distribution to the series."""
    for part, column in zip(shared, table.T, strict=True):
        if not np.nan_to_num(column).any():
            raise ValueError(
                f"The loadings of {part.name} cannot be identified: none is fixed at a number other than 0, so nothing "
                'sets its size and sign. Fix one at 1, as loadings="auto" does for the first series.'
            )
        group = [c for c, other in enumerate(shared) if _alike(part, other)]
        is_learnt = np.isnan(table[:, group])
        needed = len(group) * (len(group) + 1) // 2
        typical = np.where(is_learnt, np.random.default_rng(0).uniform(1, 2, is_learnt.shape), table[:, group])
        is_mixed = is_learnt.any() and (~is_learnt).sum() < needed
        if is_mixed or np.linalg.matrix_rank(typical / np.abs(typical).max(axis=1, keepdims=True).clip(1e-300)) < len(
            group
        ):
            raise ValueError(
                f"The loadings of {listing(shared[c].name for c in group)} cannot be identified: mixtures of those "
                f"components fit as well. They need as many series, loadings that differ, and {needed} of those fixed, "
                'as by loadings="auto".'
            )


def check_apart(part: Component, correlated: Sequence[Component]) -> None:
    """Refuse to learn the loadings of a component if the series' own copies of its like have correlated shocks."""
    if twins := [other.name for other in correlated if _alike(part, other)]:
        raise ValueError(
            f"The loadings of {part.name} cannot be identified: correlated shocks to {twins[0]} would move the series "
            f"together in the same way. Give {twins[0]} sigma=0, or give the model lkj=float('inf')."
        )


class LearntLoadings(Part):
    """The owner of the parameter ``<name>_loading``, which has an entry for each series whose loading is not fixed."""

    series: pd.Index

    def __init__(self, name: str, series: pd.Index) -> None:
        self._set(name=name, series=series, slots={})

    def _entries(self, slot: str) -> Sequence[str]:
        return [str(name) for name in self.series]

    def _shape(self, slot: str) -> tuple[int, ...]:
        return (len(self.series),)
