"""Fitting one model to many series."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import Seed, choice, probability, whole
from bayes_dlm._support.jobs import run_jobs
from bayes_dlm._support.messages import listing, warn, warn_of
from bayes_dlm.api.automatic import auto, split_arguments
from bayes_dlm.api.combination import Combination, fit_members, warn_of_members
from bayes_dlm.api.fit import Fit
from bayes_dlm.api.fit_base import posterior_of
from bayes_dlm.api.fixed_model import join
from bayes_dlm.api.forecasting import Outcome, forecast_of
from bayes_dlm.api.many_frames import in_pandas, inputs_of, series_of, split
from bayes_dlm.api.model import ModelOfOne
from bayes_dlm.api.presentation import Shown
from bayes_dlm.automatic.recipe import Recipe
from bayes_dlm.components.custom import Custom
from bayes_dlm.components.parameters import COEFFICIENT, DAMPING, PERIOD
from bayes_dlm.components.specification import Specification
from bayes_dlm.inference import posterior
from bayes_dlm.inference.forecasting import forecast_of_any_length
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.compiling.threads import using_threads
from bayes_dlm.kalman.recursions.system import is_discounted
from bayes_dlm.limits import TooLargeError
from bayes_dlm.series.tables import as_table
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.storage import calendars, codec, files


class _One(NamedTuple):
    fit: Fit | Combination | Path
    summary: pd.DataFrame
    forecast: pd.DataFrame | None
    resumed: bool


class Fits(Shown, Mapping[Any, Any]):
    """The fits of many series, from `fit_many`.

    It is a mapping: ``fits[name]`` is the `Fit` of one series, or its `Combination` from `auto`, read from its file
    if there is a folder. A series that failed is only in ``status``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> fits = dlm.fit_many(model, nile.to_frame("flow"), workers=1, progressbar=False)
    >>> fits.status["status"].to_dict()
    {'flow': 'fitted'}
    >>> round(fits["flow"].forecast(1).mean.item())
    798

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each ``series`` and ``parameter``, with the columns of `Fit.summary`; from `auto`, for each
        ``member`` too.
    forecasts : pandas.DataFrame
        A row for each ``series`` and future ``time``, with ``mean``, ``sd``, ``lower`` and ``upper``.
    status : pandas.DataFrame
        A row for each series. Its ``status`` is ``"fitted"``, ``"resumed"`` (from its file) or ``"failed"``;
        ``error`` and ``warnings`` hold any messages.
    """

    def __init__(self, results: dict[Any, _One], status: pd.DataFrame, load: Callable[[Path], Any]) -> None:
        self._fits = {key: one.fit for key, one in results.items()}
        self.status = status
        self._load = load
        self.summary = _stack({key: one.summary for key, one in results.items()})
        self.forecasts = _stack({key: one.forecast for key, one in results.items() if one.forecast is not None})

    def __getitem__(self, name: Any) -> Any:
        fit = self._fits[name]
        return self._load(fit) if isinstance(fit, Path) else fit

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        counts = listing(f"{count} {status}" for status, count in self.status["status"].value_counts().items())
        return (
            f"{len(self.status)} series: {counts}",
            self.status[(self.status[["error", "warnings"]] != "").any(axis=1)],
            "",
        )


def _names(lengths: dict[Any, int]) -> pd.Series:
    """Return a column with each name as many times as its length. Names of several types each keep their own."""
    names = [key for key, length in lengths.items() for _ in range(length)]
    return pd.Series(names, dtype=None if len(set(map(type, lengths))) == 1 else object)


def _stack(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    if not tables:
        return pd.DataFrame(columns=["series"])
    first, *others = tables.values()
    if all(table.index.dtype == first.index.dtype for table in others):
        stacked = pd.concat(tables.values()).reset_index()
    else:  # pandas joins columns of different kinds by other rules than indexes
        stacked = pd.concat([table.reset_index() for table in tables.values()], ignore_index=True)
    stacked["series"] = _names({key: len(table) for key, table in tables.items()})
    return stacked[["series", *stacked.columns.drop("series")]]


def _differs_from_first_release(problem: Problem) -> bool:
    """Return whether 0.1.0 may have sampled another posterior for the same model and data; see docs/upgrading.md."""
    system = problem.packed.known()
    late_states = is_discounted(system) and system.coefficient.any()
    shapes_the_design = any(p.role in (COEFFICIENT, DAMPING, PERIOD) for p in problem.free)
    custom_over_time = len(system.G) > 1 and any(isinstance(part, Custom) for part in problem.spec.components)
    return bool(late_states or shapes_the_design or custom_over_time or np.isnan(problem.y).any())


def _fingerprint(problem: Problem, settings: Settings) -> str:
    """Return a digest of everything that decides the draws."""
    arrays, data = list[np.ndarray](), problem.data
    how = asdict(replace(settings, cores=None, progressbar=False, options={})) | {
        "options": repr(sorted(settings.options.items()))
    }
    timeline = calendars.encode_timeline(data.timeline)
    described = codec.encode([problem.spec, data.y, dict(data.X), data.trials, timeline, how], arrays)
    if (g := _evolution(problem.spec)) is not None:  # the codec leaves code out
        described.append(g.digest)
    if _differs_from_first_release(problem):
        described.append("revision 2")
    return sha256(json.dumps(described).encode() + b"".join(array.tobytes() for array in arrays)).hexdigest()[:12]


def _file_for(key: Any, fingerprint: str, folder: Path) -> Path:
    return folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', str(key))[:40]}-{fingerprint}.nc"


def _saved(load: Callable[[Path], Any], path: Path | None) -> Any:
    """Return what an earlier run left, if that is whole."""
    try:
        return None if path is None else load(path)
    except TooLargeError:
        raise  # the file is sound, so it must not be written over
    except (FileNotFoundError, ValueError):
        return None


def _fit_one(
    model: ModelOfOne,
    key: Any,
    y: pd.Series,
    X: Any,
    future: Any,
    steps: int,
    prob: float,
    settings: Settings,
    folder: Path | None,
) -> _One:
    problem = join(model, y, X, None)
    ahead = problem.ahead(steps, future) if steps else None  # fail before sampling, not after
    path = folder and _file_for(key, _fingerprint(problem, settings), folder)
    fit = _saved(_loader(model), path)
    resumed = fit is not None
    with using_threads(settings.cores):
        fit = fit or Fit(posterior.sample(problem, settings))
        if path and not resumed:
            fit.save(path)
        drawn = posterior_of(fit)
        posterior.warn_of_trouble(drawn)
        forecast = None
        if ahead is not None:
            warn_of(vague := drawn.vague_forecast(ahead))
            outcome = Outcome.of_posterior(drawn, ahead, *forecast_of_any_length(drawn, ahead, None))
            forecast = forecast_of(outcome, judged=not vague).to_frame(prob)
    return _One(path or fit, fit.summary(prob=prob).rename_axis("parameter"), forecast, resumed)


def _auto_one(
    recipe: Recipe,
    key: Any,
    y: pd.Series,
    X: Any,
    future: Any,
    steps: int,
    prob: float,
    settings: Settings,
    folder: Path | None,
) -> _One:
    members = recipe.members(recipe.read(y, X))
    if steps:
        members[0].ahead(steps, future)  # fail before sampling, not after
    digests = [repr(recipe.period), *(_fingerprint(member, settings) for member in members)]
    path = folder and _file_for(key, sha256("".join(digests).encode()).hexdigest()[:12], folder)
    found = _saved(Combination.load, path)
    resumed = found is not None
    with using_threads(settings.cores):
        found = found or fit_members(members, recipe, settings)
        if path and not resumed:
            found.save(path)
        warn_of_members(found)
        forecast = found.forecast(steps, future).to_frame(prob) if steps else None
    return _One(path or found, found.summary(prob=prob), forecast, resumed)


def _evolution(model: Specification) -> Any:
    return next((part.settings["g"] for part in model.components if "g" in part.settings), None)


def _loader(model: ModelOfOne | Recipe) -> Callable[[Path], Any]:
    return Combination.load if isinstance(model, Recipe) else partial(Fit.load, g=_evolution(model))


def fit_many(
    model: ModelOfOne | Callable[..., Combination],
    frame: Any,
    X: Any = None,
    *,
    by: str | None = None,
    time: str | None = None,
    value: str = "y",
    steps: int = 0,
    future: Any = None,
    prob: float = 0.9,
    folder: files.FilePath | None = None,
    seed: Seed = 0,
    workers: int | None = None,
    client: Any = None,
    **settings: Any,
) -> Fits:
    """Fit a model to each of many series, compiling it once in each process.

    A series that fails is reported in ``status`` and does not stop the rest.

    Parameters
    ----------
    model : DLM, DGLM or auto
        The model for every series. Its default priors are scaled to each one separately. The function `auto`
        chooses and combines models for each.
    frame : DataFrame of pandas, polars or pyarrow
        The series: wide, with a column for each; or long, if ``by`` is given.
    X : DataFrame, dict or array_like, optional
        Regressors that the series share. In a long frame they may be its own columns instead: those that
        the model names, or for `auto` those in a list given here.
    by : str, optional
        The column of a long frame that names the series. By default the frame is wide.
    time : str, optional
        The column that holds the times. By default, the index; or if that only numbers the rows, the column of dates.
    value : str, default "y"
        The column of a long frame that holds the observations.
    steps : int, default 0
        The number of steps to forecast for each series.
    future : DataFrame, dict or array_like, optional
        The regressors of those steps: shared, or a long frame with the columns ``by`` and ``time``.
    prob : float, default 0.9
        The probability of the central intervals in the summaries and forecasts.
    folder : str or os.PathLike, optional
        Each fit is saved there as it finishes. A later call with the same model, data, seed and settings reads it
        back, so an interrupted run resumes. Dask workers must see the folder too. By default the fits are held in
        memory.
    seed : int or numpy.random.Generator, default 0
        A series' draws depend on this and on its name alone.
    workers : int, optional
        The number of local processes; by default one for each core. With 1, everything runs in this process.
    client : distributed.Client, optional
        A Dask client, to run the fits on its cluster in place of local processes.
    **settings
        For each fit, any of ``draws``, ``tune``, ``chains``, ``target_accept``, ``sampler``, ``cores`` and
        ``progressbar``, with the meanings and defaults of `DLM.fit`. ``sampler="independence"`` is much the
        fastest for short series. On workers it takes one thread unless ``cores`` is given, and the chains of
        ``sampler="pymc"`` run in turn, whatever ``cores`` is. With `auto`, the defaults are its own, and
        ``holidays`` and ``period`` may be given too.

    Returns
    -------
    Fits
        A mapping from each name to its `Fit`, with the tables ``summary``, ``forecasts`` and ``status``.

    Warns
    -----
    DLMWarning
        If any series failed or gave warnings.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> frame = pd.DataFrame({"flow": nile, "half": nile / 2})
    >>> fits = dlm.fit_many(dlm.DLM(dlm.Level()), frame, steps=1, workers=1, progressbar=False)
    >>> fits.forecasts[["series", "time"]].values.tolist()
    [['flow', 1971], ['half', 1971]]
    """
    method: ModelOfOne | Recipe
    if model is auto:
        method, how = split_arguments(seed, settings)
    elif isinstance(model, ModelOfOne):
        method, how = model, Settings.of(seed, settings, model)
    else:
        raise TypeError(f"model must be a DLM or a DGLM, or the function auto; not {type(model).__name__}.")
    frame = in_pandas(frame, time)
    if (table := as_table(future)) and by in table.names:
        future = in_pandas(future, time)
    steps = whole("steps", steps, 0)
    series, X = series_of(method, frame, X, by, time, (future, steps))
    prob = probability("prob", prob)
    if not series:
        raise ValueError("The frame has no series.")
    if by is not None:
        choice("value column", value, frame.columns)
    futures = split(future, by, time) if by is not None and by in getattr(future, "columns", ()) else None
    if folder is not None:
        (folder := Path(folder).expanduser().resolve()).mkdir(parents=True, exist_ok=True)

    jobs = {}
    for key, rows in series.items():
        name = value if isinstance(method, Recipe) else key  # auto leaves a column with the name of y out of X
        y, own = (rows, X) if by is None else (rows[value].rename(name), inputs_of(method, rows, X))
        ahead = future if futures is None else futures.get(key)
        jobs[key] = (method, key, y, own, ahead, steps, prob, how.for_job(key), folder)
    fit_one = _auto_one if isinstance(method, Recipe) else _fit_one
    finished = dict(run_jobs(fit_one, jobs, "Fitting series", how.progressbar, workers, client))
    outcomes = {key: finished[key] for key in jobs}
    rows = [
        ("failed" if o.error else "resumed" if o.value.resumed else "fitted", o.error, o.warnings)
        for o in outcomes.values()
    ]
    status = pd.DataFrame(
        rows, pd.Index(list(jobs), name="series", tupleize_cols=False), ["status", "error", "warnings"]
    )
    for column, fate in (("error", "failed"), ("warnings", "gave warnings")):
        if len(found := status[column][status[column] != ""]):
            warn(f"{len(found)} of {len(status)} series {fate}; see .status. {found.index[0]!r}: {found.iloc[0]}")
    return Fits({key: o.value for key, o in outcomes.items() if not o.error}, status, _loader(method))
