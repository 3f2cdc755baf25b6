"""The effect of an event: the series after it, less what a fit to the series before it forecasts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.jobs import run_all
from bayes_dlm._support.messages import warn, warn_of
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.posterior import Posterior, sample, warn_of_trouble
from bayes_dlm.inference.settings import Settings
from bayes_dlm.inference.summaries import central
from bayes_dlm.series.labels import show, show_all
from bayes_dlm.solvers.problem import Problem


class Counterfactual(NamedTuple):
    """A fit to the earlier steps, and its forecast of the later observations."""

    posterior: Posterior
    future: Problem  # the steps that were observed are wanted
    predictive: Predictive
    paths: Array  # (draws, steps), on the scale of the model
    actual: pd.Series
    effects: Array  # (draws, observations): each observation less its counterfactual


def steps_before(problem: Problem, at: Any) -> int:
    """Return the number of steps before a label, if there are observations on both sides."""
    timeline = problem.data.timeline
    label = timeline.find(at, "The event")
    steps = timeline.steps_before(label)
    if not (problem.observed[:steps].any() and problem.observed[steps:].any()):
        raise ValueError(f"impact needs observations before {show(label)} and from it on. The series runs {timeline}.")
    return steps


def counterfactual(
    problem: Problem, transform: Any, before: int, end: int, settings: Settings, skip_unknown: bool = False
) -> Counterfactual:
    """Fit the first steps under a transform, and forecast the observations from there to the step ``end``.

    The problem itself has no transform, as what follows the event may lie outside the transform's range.
    One that needs an effect not seen before is an error, unless those are to be skipped.
    """
    problem = problem.as_known_at(before)
    later, seen = problem.data[before:end], np.flatnonzero(problem.observed[before:end])
    past = problem.part(slice(before))
    past = past if transform is None else past.replace(transform=transform)
    posterior = sample(past, settings, allow_unseen=True)
    future = Problem(past.spec, replace(later, y=np.full(len(later.y), np.nan), wanted=seen), problem.sizes)
    predictive, paths = posterior.forecast(future, None)
    if (unknown := past.cannot_tell(future, predictive.mean[0])[seen]).any() and not skip_unknown:
        raise ValueError(
            f"There is no counterfactual for {show_all(later.timeline.index[seen[unknown]])}: it needs a season, "
            "regressor, step or pulse that was not seen before the event. Leave out whatever describes the event."
        )
    seen = seen[~unknown]
    warn_of_trouble(posterior)
    warn_of(posterior.vague_forecast(future))
    actual = later.to_series().iloc[seen]
    effects = actual.to_numpy() - future.transform.to_average(paths, predictive)[:, seen]
    return Counterfactual(posterior, future, predictive, paths, actual, effects)


def overall(found: Counterfactual, prob: float) -> tuple[pd.DataFrame, float]:
    """Return the average, cumulative and relative effects; and the probability that their sign is the other one."""
    total = found.effects.sum(axis=1)
    expected = found.actual.sum() - total
    is_signed = max(np.mean(expected > 0), np.mean(expected < 0)) > 0.999
    relative = total / np.abs(np.where(expected == 0, np.median(expected), expected)) if is_signed else np.nan * total
    draws = np.column_stack([total / len(found.actual), total, relative])
    table = central(draws, prob, pd.Index(["average", "cumulative", "relative"], name="effect"))
    return table, (1 + min((total >= 0).sum(), (total <= 0).sum())) / (1 + len(total))


def _placebo(
    problem: Problem, transform: Any, before: int, end: int, prob: float, settings: Settings
) -> dict[str, float] | None:
    found = counterfactual(problem, transform, before, end, settings, skip_unknown=True)
    if found.actual.empty:
        return None
    table, tail = overall(found, prob)
    return {**table.loc["average"], "tail_probability": tail, "steps": len(found.actual)}


def placebos(
    problem: Problem,
    transform: Any,
    before: int,
    dates: Any,
    prob: float,
    settings: Settings,
    workers: int | None,
    client: Any,
) -> pd.DataFrame:
    """Return the average effect of an event that did not happen, at each date. No window reaches the real event."""
    length = len(problem.y) - before
    past = problem.part(slice(before))
    if is_number(dates):
        middle = (past.first + before + 1) // 2
        length = min(length, max((before - middle) // 2, 1))
        dates = past.data.timeline.index[
            np.linspace(before - length, middle, whole("dates", dates)).round().astype(int)
        ]
    starts = sorted({steps_before(past, at) for at in dates})
    index = past.data.timeline.index[starts].rename("time")
    jobs = {
        show(label): (past, transform, start, min(start + length, before), prob, settings.for_job(f"placebo{start}"))
        for label, start in zip(index, starts, strict=True)
    }
    found = run_all(_placebo, jobs, "Placebo fits", settings.progressbar, workers or (None if past.free else 1), client)
    empty = np.array([row is None for row in found.values()], bool)
    fault = f"The windows from {show_all(index[empty])} hold no observation that the data before them can forecast"
    if empty.all():
        raise ValueError(f"{fault}. Give other dates.")
    if empty.any():
        warn(f"{fault}, so those dates are left out.")
    return pd.DataFrame(list(filter(None, found.values())), index[~empty])
