"""Forecasts from a moving origin, scored against what followed."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, probability, whole
from bayes_dlm._support.jobs import run_all
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.inference.posterior import sample
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.jit import Array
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

    scores: pd.DataFrame
    sampling: str
    model: str
    improper: int


def _score(problem: Problem, known: int, horizon: int, period: int, prob: float, settings: Settings) -> _Origin:
    problem = problem.as_known_at(known)
    step = np.cumsum(~problem.layout.meeting.skips(problem.data.timeline[known:]))  # as a forecast counts them
    past = problem.part(slice(known))
    future = problem.part(slice(known, known + 1 + int(np.searchsorted(step, horizon))))
    posterior = sample(past, settings, allow_unseen=True)
    y = future.data.y
    members, draws = posterior.forecast(future, None)
    predictive = future.transform.in_units(members)
    mean = predictive.moments()[0]
    lower = predictive.quantile((1 - prob) / 2)
    upper = predictive.quantile((1 + prob) / 2)
    naive = np.nanmean(np.abs(past.measured[period:] - past.measured[:-period])) or np.nan
    columns = {
        "step": step[: len(y)],
        "time": future.data.timeline.index,
        "y": y,
        "mean": mean,
        "lower": lower,
        "upper": upper,
        "log_score": predictive.log_score(y),
        "crps": crps(future.transform.to_average(draws, members), y),
        "mase": np.abs(y - mean) / naive,
        "coverage": ((lower <= y) & (y <= upper)).astype(float),
    }
    fault = posterior.vague_forecast(future) or past.solver.misfit(posterior.centre())
    improper = int((np.isnan(mean) & ~np.isnan(y)).sum())
    return _Origin(pd.DataFrame(columns)[~np.isnan(y + mean)], posterior.trouble(), fault, improper)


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
) -> pd.DataFrame:
    """Return the scores of every forecast. An origin is the last step that its fit sees."""
    timeline = problem.data.timeline
    n = len(problem.y)
    horizon = whole("horizon", horizon)
    if is_number(origins):
        known = np.unique(
            np.linspace(n - horizon, (problem.first + n) // 2, whole("origins", origins)).round().astype(int)
        )
    else:
        labels = [timeline.find(at, "An origin") for at in origins]
        known = np.unique([((timeline.index < at) | timeline.same(timeline.index, at)).sum() for at in labels])
    if timeline.unit is not None and len(known) and known[0] > 0:  # a fit sees every row at its origin's time
        known = np.unique(timeline.index.searchsorted(timeline.index[known - 1], "right"))
        known = known[known < n] if is_number(origins) else known
    if not len(known) or known[0] <= whole("period", period) or known[-1] >= n:
        raise ValueError(
            f"Each origin needs data before and after it. The series runs {timeline}, and the horizon is {horizon}."
        )
    keys = {show(timeline.index[k - 1]): int(k) for k in known}
    jobs = {
        key: (problem, k, horizon, period, probability("prob", prob), settings.for_job(key)) for key, k in keys.items()
    }
    results = run_all(
        _score, jobs, "Backtesting", settings.progressbar, workers or (None if problem.free else 1), client
    )
    _warn_of_origins(results)
    scores = pd.concat([found.scores.assign(origin=timeline.index[keys[key] - 1]) for key, found in results.items()])
    return scores.set_index(["origin", "step"])
