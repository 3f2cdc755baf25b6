"""What `auto` was told, which is enough to choose models for any series."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import is_number
from bayes_dlm.automatic.members import Choice
from bayes_dlm.components.holidays import Holidays
from bayes_dlm.components.regressions import Regression
from bayes_dlm.components.specification import KINDS_OF_MODEL, Specification
from bayes_dlm.components.trends import Level
from bayes_dlm.series.regressors import column_names
from bayes_dlm.solvers.problem import Problem


def _plain_model(columns: list[str]) -> Specification:
    return KINDS_OF_MODEL["DLM"]([Level(), Regression(columns)] if columns else Level())


@dataclass(frozen=True)
class Recipe:
    """The holidays, and the period if the index is not to give it."""

    holidays: Holidays | None = None
    period: float | None = None

    @classmethod
    def of(cls, holidays: Any, period: Any) -> "Recipe":
        """Return the recipe for a user's arguments, after checking them."""
        if period is not None and not (is_number(period) and np.isfinite(period) and (period == 1 or period >= 2)):
            raise ValueError(f"period must be a number of steps, at least 2, or 1 for no seasons; not {period!r}.")
        return cls(holidays if holidays is None or isinstance(holidays, Holidays) else Holidays(holidays), period)

    def read(self, y: Any, X: Any) -> Problem:
        """Return the series under a plain model, which serves to read it. A table X may hold y too."""
        columns = column_names(X)
        if len(columns) > 1:
            columns = [name for name in columns if name != str(getattr(y, "name", None))]
        return Problem.read(_plain_model(columns), y, X)

    def plain(self, member: Problem) -> Problem:
        """Return the series of a member as ``read`` does."""
        data = replace(member.data, levels=member.layout.meeting.factors())
        return Problem.meeting(_plain_model(list(data.X)), data)

    def members(self, plain: Problem, known: int | None = None) -> list[Problem]:
        """Return the series under each model that its first steps suggest. Its later values are left out."""
        y = plain.data.y.copy()
        y[len(y) if known is None else known :] = np.nan
        data = replace(plain.data, y=y, levels=plain.layout.meeting.factors())
        design = plain.observed_design()[: np.count_nonzero(~np.isnan(y)), 1:]
        models = Choice(data, design, self.holidays, self.period).models()
        return [Problem.read(model, data) for model in models]
