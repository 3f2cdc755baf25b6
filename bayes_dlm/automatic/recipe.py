"""What `auto` was told, which is enough to choose models for any series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import is_number
from bayes_dlm.automatic.members import Choice, Scale
from bayes_dlm.components.holidays import Holidays
from bayes_dlm.components.regressions import Regression
from bayes_dlm.components.specification import KINDS_OF_MODEL, Specification
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.components.trends import Level
from bayes_dlm.families.counts import Counts
from bayes_dlm.families.transforms import read_transform
from bayes_dlm.series import Data
from bayes_dlm.series.regressors import column_names
from bayes_dlm.solvers import inputs
from bayes_dlm.solvers.count_starts import start_for_counts
from bayes_dlm.solvers.problem import Problem

_WIDER = 2  # than the default start for counts, so that an effect can bring the rate near zero


def _plain_model(columns: list[str]) -> Specification:
    return KINDS_OF_MODEL["DLM"]([Level(), Regression(columns)] if columns else Level())


def _with_a_posterior(member: Problem) -> Problem:
    """Return the member; with a normal start if its counts need one, as when those of a season are all zero."""
    if isinstance(member.family, Counts):
        try:
            member.check(estimating=False, allow_unseen=True)
        except ValueError:
            usual = start_for_counts(member, member.family)
            return member.replace(start=NormalStart(usual.mean.round(2), _WIDER**2 * usual.cov))
    return member


def _goes_on(member: Problem, later: Data) -> bool:
    """Return whether a member suits further values. One with nothing to estimate was chosen for having no noise."""
    try:
        member.transform.of_series(later.y, member.family.read(later, None))
    except ValueError:
        return False
    return bool(member.free)


@dataclass(frozen=True)
class Recipe:
    """The holidays; the period, if the index is not to give it; and the transform, if the values are not to."""

    holidays: Holidays | None = None
    period: float | None = None
    transform: Scale = None

    @classmethod
    def of(cls, holidays: Any, period: Any, transform: Any = None) -> "Recipe":
        """Return the recipe for a user's arguments, after checking them."""
        if period is not None and not (is_number(period) and np.isfinite(period) and (period == 1 or period >= 2)):
            raise ValueError(f"period must be a number of steps, at least 2, or 1 for no seasons; not {period!r}.")
        calendar = holidays if holidays is None or isinstance(holidays, Holidays) else Holidays(holidays)
        return cls(calendar, period, None if transform is None else read_transform(transform))

    def settings(self) -> dict[str, Any]:
        """Return the arguments that build it again. Without a transform, they are those that older files hold."""
        own = {} if self.transform is None else {"transform": self.transform}
        return {"holidays": self.holidays, "period": self.period, **own}

    def read(self, y: Any, X: Any) -> Problem:
        """Return the series under a plain model, which serves to read it. A table X may hold y too."""
        columns = column_names(X)
        if len(columns) > 1 or getattr(X, "shape", ())[1:] > (1,):
            own = {str(getattr(y, "name", None)), *column_names(y, made_up=False)}
            columns = [name for name in columns if name not in own]
            X = X if columns else None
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
        models = Choice(data, design, self.holidays, self.period, self.transform).models()
        return [_with_a_posterior(Problem.read(model, data)) for model in models]

    def chosen_again(self, members: Sequence[Problem], y: Any, X: Any) -> list[Problem]:
        """Return new members for the series with further observations, or none if these members suit them."""
        plain = self.plain(members[0])
        any_values = replace(members[0].layout, family=plain.family)
        later = inputs.continuation(any_values, y, X, None, plain.data.timeline)
        if all(_goes_on(member, later) for member in members):
            return []
        return self.members(Problem(plain.spec, Data.join([plain.data, later])))
