"""The effect of an event: the series after it, less what a fit to the series before it forecasts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.jobs import run_all
from bayes_dlm._support.messages import warn, warn_of
from bayes_dlm.checks.backtesting import Members
from bayes_dlm.families.pool import pooled_paths
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.posterior import POOLED_R_HAT, R_HAT, Posterior, sample, warn_of_trouble
from bayes_dlm.inference.settings import Settings
from bayes_dlm.inference.summaries import central
from bayes_dlm.series.labels import show, show_all
from bayes_dlm.solvers.problem import Problem


class Forecasted(NamedTuple):
    """A fit to the earlier steps, and its forecast of the later ones."""

    posterior: Posterior
    future: Problem  # the steps that were observed are wanted
    predictive: Predictive
    paths: Array  # (draws, rows), on the scale of the model


class Effects(NamedTuple):
    """One series after the event."""

    actual: pd.Series
    effects: Array  # (draws, observations): each observation less its counterfactual


class Study(NamedTuple):
    """A series without any transform, as what follows the event may lie outside its range; and the models of it."""

    series: Problem
    members: Members  # for a number of steps, models that have seen no later value
    is_pool: bool


def before_an_event(
    problems: Sequence[Problem], transforms: Sequence[Any], weights: Array, known: int
) -> tuple[Sequence[Problem], Array]:
    """Return some problems with only their first steps observed, and then each under its transform."""
    is_later = np.arange(len(problems[0].y)) >= known * problems[0].view.width
    hidden = [problem.with_rows(np.where(is_later, np.nan, problem.data.y)) for problem in problems]
    pairs = zip(hidden, transforms, strict=True)
    return [one if transform is None else one.replace(transform=transform) for one, transform in pairs], weights


def steps_before(problem: Problem, at: Any) -> int:
    """Return the number of steps before a label, if there are observations on both sides."""
    timeline = problem.view.steps.timeline
    label = timeline.find(at, "The event")
    steps = timeline.steps_before(label)
    if not (problem.active[:steps].any() and problem.active[steps:].any()):
        raise ValueError(f"impact needs observations before {show(label)} and from it on. The series runs {timeline}.")
    return steps


def _forecasted(problem: Problem, steps: slice, wanted: Array, settings: Settings) -> Forecasted:
    problem = problem.as_known_at(steps.start)
    posterior = sample(past := problem.part(slice(steps.start)), settings, allow_unseen=True)
    future = problem.unseen(steps, wanted).after(past)
    return Forecasted(posterior, future, *posterior.forecast(future, None))


def counterfactual(
    study: Study, before: int, end: int, settings: Settings, skip_unknown: bool = False
) -> tuple[list[Forecasted], Array, list[Effects]]:
    """Fit the first steps, and forecast the observations from there to the step ``end``.

    Return what each model gives, their weights, and the effects on each series. An observation that needs an effect
    not seen before is an error, unless those are to be skipped.
    """
    series, view, steps = study.series, study.series.view, slice(before, end)
    problems, weights = study.members(before)
    wanted, rows = np.flatnonzero(series.active[steps]), slice(before * view.width, end * view.width)
    found = [
        _forecasted(problem, steps, wanted, settings.for_member(k, problem.spec) if study.is_pool else settings)
        for k, problem in enumerate(problems)
    ]
    seen = series.observed[rows]
    unknown = np.any([one.posterior.problem.cannot_tell(one.future, one.predictive.mean[0]) for one in found], axis=0)
    if (seen & unknown).any() and not skip_unknown:
        raise ValueError(
            f"There is no counterfactual for {show_all(view.index[rows][seen & unknown])}: it needs a season, "
            "regressor, step or pulse that was not seen before the event. Leave out whatever describes the event."
        )
    for one in found:
        warn_of_trouble(one.posterior, POOLED_R_HAT if study.is_pool else R_HAT)
        warn_of(one.posterior.vague_forecast(one.future))
    paths = pooled_paths([one.future.transform.to_average(one.paths, one.predictive) for one in found], weights)
    effects = []
    for column, data in enumerate(view.columns()):
        kept = (seen & ~unknown)[view.rows_of(column)]
        actual = data[steps].to_series()[kept]
        effects.append(Effects(actual, actual.to_numpy() - paths[:, view.rows_of(column)][:, kept]))
    return found, weights, effects


def overall(found: Effects, prob: float) -> tuple[pd.DataFrame, float]:
    """Return the average, cumulative and relative effects; and the probability that their sign is the other one."""
    total = found.effects.sum(axis=1)
    expected = found.actual.sum() - total
    is_signed = max(np.mean(expected > 0), np.mean(expected < 0)) > 0.999
    relative = total / np.abs(np.where(expected == 0, np.median(expected), expected)) if is_signed else np.nan * total
    draws = np.column_stack([total / len(found.actual), total, relative])
    table = central(draws, prob, pd.Index(["average", "cumulative", "relative"], name="effect"))
    return table, (1 + min((total >= 0).sum(), (total <= 0).sum())) / (1 + len(total))


def _placebo(study: Study, column: int, before: int, end: int, prob: float, settings: Settings) -> dict | None:
    found = counterfactual(study, before, end, settings, skip_unknown=True)[2][column]
    if found.actual.empty:
        return None
    table, tail = overall(found, prob)
    return {**table.loc["average"], "tail_probability": tail, "steps": len(found.actual)}


def placebos(
    study: Study,
    column: int,
    before: int,
    dates: Any,
    prob: float,
    settings: Settings,
    workers: int | None,
    client: Any,
) -> pd.DataFrame:
    """Return the average effect of an event that did not happen, at each date. No window reaches the real event."""
    length, past = study.series.length - before, study.series.part(slice(before))
    if is_number(dates):
        if (middle := (past.extent[0] + before + 1) // 2) >= before:
            raise ValueError("There is no room for a placebo between the first observations and the event.")
        length = min(length, max((before - middle) // 2, 1))
        dates = past.view.times[np.linspace(before - length, middle, whole("dates", dates)).round().astype(int)]
    starts = sorted({steps_before(past, at) for at in dates})
    index = past.view.times[starts]
    jobs = {
        show(label): (study, column, start, min(start + length, before), prob, settings.for_job(f"placebo{start}"))
        for label, start in zip(index, starts, strict=True)
    }
    found = run_all(
        _placebo,
        jobs,
        "Placebo fits",
        settings.progressbar,
        workers or (None if past.free or study.is_pool else 1),
        client,
    )
    empty = np.array([row is None for row in found.values()], bool)
    fault = f"The windows from {show_all(index[empty])} hold no observation that the data before them can forecast"
    if empty.all():
        raise ValueError(f"{fault}. Give other dates.")
    if empty.any():
        warn(f"{fault}, so those dates are left out.")
    return pd.DataFrame(list(filter(None, found.values())), index[~empty])
