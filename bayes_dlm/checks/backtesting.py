"""Forecasts from a moving origin, scored against what followed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, probability, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.jobs import run_all
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.families.pool import Pool, pooled_paths
from bayes_dlm.families.transforms import Distribution
from bayes_dlm.inference.posterior import POOLED_R_HAT, R_HAT, sample
from bayes_dlm.inference.settings import Settings
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.problem import Problem


def crps(draws: Array, y: Array) -> Array:
    """Return E|X - y| - E|X - X'| / 2 over the first axis of the draws."""
    errors = np.sort(draws - y, axis=0)
    size = len(draws)
    spread = (2 * np.arange(size) - size + 1) @ np.where(np.isinf(errors), 0.0, errors) / (size * max(size - 1, 1))
    return np.abs(errors).mean(axis=0) - spread


class _Origin(NamedTuple):
    """The scores of one origin's forecasts, and what went wrong with them."""

    scores: list[pd.DataFrame]  # of each series
    sampling: str
    model: str
    improper: int


# The models of a combination on the whole series, and their weights, for a number of steps that are known.
Members = Callable[[int], tuple[Sequence[Problem], Array]]


def always(problems: Sequence[Problem], weights: Array, known: int) -> tuple[Sequence[Problem], Array]:
    """Return the same members, whatever is known."""
    return problems, weights


def equally(choose: Callable[[int], Sequence[Problem]], known: int) -> tuple[Sequence[Problem], Array]:
    """Return the members that a function chooses, with equal weights."""
    problems = choose(known)
    return problems, np.full(len(problems), 1 / len(problems))


class _Forecast(NamedTuple):
    """One model's forecast from one origin, in the units of y."""

    predictive: Distribution
    draws: Array
    sampling: str
    model: str


def _forecast(problem: Problem, known: int, end: int, settings: Settings, r_hat: float) -> _Forecast:
    past = problem.part(slice(known))
    future = problem.part(slice(known, end)).after(past)
    posterior = sample(past, settings, allow_unseen=True)
    members, draws = posterior.forecast(future, None)
    fault = posterior.vague_forecast(future) or "".join(past.solver.faults("estimates", posterior.centre()))
    transform = future.transform
    return _Forecast(transform.in_units(members), transform.to_average(draws, members), posterior.trouble(r_hat), fault)


def _score(
    series: Problem, members: Members | None, known: int, horizon: int, period: int, prob: float, settings: Settings
) -> _Origin:
    problems, weights = members(known) if members else ([series], np.ones(1))
    problems = [problem.as_known_at(known) for problem in problems]
    view, width = series.view, series.view.width
    skips = np.any([problem.view.layout.meeting.skips(view.steps.timeline[known:]) for problem in problems], axis=0)
    step = np.cumsum(~skips)  # as a forecast counts them
    end = known + 1 + int(np.searchsorted(step, horizon))
    if members:
        found = [_forecast(p, known, end, settings.for_member(k, p.spec), POOLED_R_HAT) for k, p in enumerate(problems)]
        predictive: Distribution | Pool = Pool([one.predictive for one in found], weights)
    else:
        found = [_forecast(problems[0], known, end, settings, R_HAT)]
        predictive = found[0].predictive
    is_ignored = np.any([np.isnan(problem.measured) & ~np.isnan(problem.data.y) for problem in problems], axis=0)
    past, y = np.split(np.where(is_ignored, np.nan, series.measured)[: end * width], [known * width])
    mean = predictive.moments()[0]
    lower = predictive.quantile((1 - prob) / 2)
    upper = predictive.quantile((1 + prob) / 2)
    changes = np.abs(past[period * width :] - past[: -period * width]).reshape(-1, width)
    naive = pd.DataFrame(changes).mean().replace(0, np.nan).to_numpy()
    columns = {
        "step": step[: end - known].repeat(width),
        "time": view.steps.timeline.index[known:end].repeat(width),
        "y": y,
        "mean": mean,
        "lower": lower,
        "upper": upper,
        "log_score": predictive.log_score(y),
        "crps": crps(pooled_paths([one.draws for one in found], weights), y),
        "mase": np.abs(y - mean) / np.resize(naive, len(y)),
        "coverage": ((lower <= y) & (y <= upper)).astype(float),
    }
    sampling = next(filter(None, (one.sampling for one in found)), "")
    fault = next(filter(None, (one.model for one in found)), "")
    improper = int((np.isnan(mean) & ~np.isnan(y)).sum())
    tables = (pd.DataFrame(columns).iloc[view.rows_of(column)] for column in range(width))
    return _Origin([table.dropna(subset=["y", "mean"]) for table in tables], sampling, fault, improper)


def _warn_of_origins(results: dict[str, _Origin]) -> None:
    if troubled := [key for key, origin in results.items() if origin.sampling]:
        warn(
            f"Sampling had trouble at the origins {listing(troubled, 6)}. At the first: {results[troubled[0]].sampling}"
        )
    if faulty := [key for key, origin in results.items() if origin.model]:
        warn(f"The model had trouble at the origins {listing(faulty, 6)}. At the first: {results[faulty[0]].model}")
    if dropped := {key: origin.improper for key, origin in results.items() if origin.improper}:
        warn(
            f"{sum(dropped.values())} forecasts from the origins {listing(dropped, 6)} are improper, and are left out "
            "of the scores: they need a season, regressor, step or pulse that had not been seen. Another model may "
            "score them, so choose later origins or give a NormalStart before comparing."
        )


def roll(
    problem: Problem,
    horizon: int,
    origins: Any,
    period: int,
    prob: float,
    settings: Settings,
    workers: int | None,
    client: Any,
    members: Members | None = None,
) -> list[pd.DataFrame]:
    """Return the scores of every forecast of each series. An origin is the last step that its fit sees.

    With ``members``, the forecasts are their pool's, and the problem gives only the series.
    """
    timeline, n = problem.view.steps.timeline, problem.length
    horizon = whole("horizon", horizon)
    if is_number(origins):
        first, end = problem.extent
        known = np.linspace(end - horizon, (first + end) // 2, whole("origins", origins))
        known = np.unique(known.round().astype(int))
        known = known[known > first] if first else known
    else:
        known = np.unique([timeline.steps_through(timeline.find(at, "An origin")) for at in origins])
    if timeline.unit is not None and len(known) and known[0] > 0:  # a fit sees every row at its origin's time
        known = np.unique(timeline.index.searchsorted(timeline.index[known - 1], "right"))
        known = known[known < n] if is_number(origins) else known
    if not len(known) or known[0] <= whole("period", period) or not problem.active[known[-1] :].any():
        raise ValueError(
            f"Each origin needs data before and after it. The series runs {timeline}, and the horizon is {horizon}."
        )
    keys = {show(timeline.index[k - 1]): int(k) for k in known}
    prob = probability("prob", prob)
    jobs = {key: (problem, members, k, horizon, period, prob, settings.for_job(key)) for key, k in keys.items()}
    workers = workers or (None if problem.free or members else 1)
    results = run_all(_score, jobs, "Backtesting", settings.progressbar, workers, client)
    _warn_of_origins(results)
    tables = [[t.assign(origin=timeline.index[keys[key] - 1]) for t in found.scores] for key, found in results.items()]
    return [pd.concat(own).set_index(["origin", "step"]) for own in zip(*tables, strict=True)]
