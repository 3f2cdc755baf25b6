"""What each special route gains from end to end, on the real jobs that it serves best.

    python benchmarks/routes.py [--quick] [route ...]

A route that makes no job 1.5 times as fast is not worth its code. The sides take turns in one process, after a small
run of each that loads the kernels. With a route off, the others stay on and take what they can. `--quick` runs only the
small jobs, to check the switches and the answers; its times mean nothing.
"""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from shared import case

import bayes_dlm as dlm
from bayes_dlm.inference.convergence import convergence
from bayes_dlm.kalman.entries import batch, engine, side_by_side
from bayes_dlm.kalman.recursions.packed import LAG_ROWS, PAST, Packed, pack, terms_of
from bayes_dlm.kalman.routes.differenced import with_differences
from bayes_dlm.kalman.routes.differenced_smoothing import DifferencedSmoother
from bayes_dlm.kalman.routes.unrolled import Pattern

WORTH_IT = 1.5
ROUNDS, ENOUGH = 5, 4.0  # a job stops after so many turns of each side, or once it has taken so many seconds
MOST_ERRORS = 5.0  # by which the two sides' answers may differ
FEW_DRAWS = 50
DRAWS = ("chain", "draw")

# The jobs. Each takes whether to be small, and returns its answers with their Monte Carlo errors.

Answers = list[tuple[Any, Any]]
Job = Callable[[bool], Answers]


def stretches(count: int) -> pd.DataFrame:
    """Return the page views as so many series of 100 days."""
    return pd.DataFrame(case("page_views")[1].to_numpy()[-100 * count :].reshape(count, 100).T)


def fit(model: dlm.DLM, y: pd.Series, X: Any = None, *, steps: int = 24, states: bool = False, **settings: Any) -> Job:
    """Return a fit with its summary and forecast, and perhaps its components and leave-one-out scores."""

    def job(small: bool) -> Answers:
        few = {"draws": FEW_DRAWS, "chains": 2} | ({} if "sampler" in settings else {"tune": FEW_DRAWS})
        rows = slice(-300 if small else None, None)
        found = model.fit(
            y.iloc[rows],
            X if X is None else X.iloc[rows],
            seed=1,
            progressbar=False,
            **settings | (few if small else {}),
        )
        summary = found.summary()
        share = summary["ess_bulk"].min() ** -0.5
        future = X if X is None else X[-steps:].to_dict("list")
        ahead = found.forecast(steps, future, seed=1).to_frame()
        width = ahead["upper"] - ahead["lower"]
        answers = [(summary["mean"], share * summary["sd"])]
        answers += [(ahead[column], share * width / 2) for column in ("mean", "lower", "upper")]
        if states:
            parts = found.components(seed=1)
            answers += [(parts.mean(DRAWS), share * parts.std(DRAWS)), (found.loo().elpd_i, share)]
        return answers

    return job


def mle(model: dlm.DLM, y: pd.Series) -> Job:
    """Return a fit by maximum likelihood. Its error is that of an optimiser."""
    return lambda small: [(model.mle(y.iloc[-1000:] if small else y).loglik, 1e-3)]


def many(model: dlm.DLM, steps: int) -> Job:
    """Return ``fit_many`` on 29 series, in this process, since a worker would not see the switch."""
    frame = stretches(29)

    def job(small: bool) -> Answers:
        options = {"sampler": "independence", "workers": 1, "progressbar": False}
        fits = dlm.fit_many(model, frame.iloc[:, :2] if small else frame, steps=steps, **options)
        share, ahead = fits.summary["ess_bulk"].min() ** -0.5, fits.forecasts
        ends = [(ahead[end], share * (ahead["upper"] - ahead["lower"]) / 2) for end in ("lower", "upper")]
        return [(fits.summary["mean"], share * fits.summary["sd"]), *ends]

    return job


def observe(frame: pd.DataFrame, level: Any, obs: Any) -> None:
    """Put a frame's series in the open model as one node."""
    dlm.DLM(dlm.Level(sigma=level), obs_sigma=obs).observe("y", frame)


def observe_each(frame: pd.DataFrame, level: Any, obs: Any) -> None:
    """Do the same with a node for each."""
    for k, column in enumerate(frame):
        dlm.DLM(dlm.Level(sigma=level[k]), obs_sigma=obs).observe(f"y{k}", frame[column])


def pooled(count: int) -> Job:
    """Return the model of models/pooled.py on so many series: built, compiled with no graph cached, and sampled."""

    def job(small: bool) -> Answers:
        frame, draws = (stretches(2), 2 * FEW_DRAWS) if small else (stretches(count), 1000)
        with pytensor.config.change_flags(numba__cache=small), pm.Model():
            centre, spread = pm.Normal("centre", mu=np.log(0.3), sigma=1), pm.HalfNormal("spread", sigma=0.5)
            level = pm.math.exp(centre + spread * pm.Normal("z", shape=frame.shape[1]))
            observe(frame, level, pm.HalfNormal("obs", sigma=1))
            trace = pm.sample(draws, tune=draws, chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        drawn = [trace.posterior[name].to_numpy() for name in ("centre", "spread", "obs")]
        return [(each.mean(), each.std() / convergence(each)["ess_bulk"] ** 0.5) for each in drawn]

    return job


def jobs_of(route: str) -> dict[str, Job]:
    """Return the jobs that a route serves best."""
    nile, air, gasoline = case("nile"), case("air_passengers"), case("gasoline")
    views, independence = case("page_views")[1], partial(fit, sampler="independence")
    with_ar = dlm.DLM(dlm.Level() + dlm.Seasonal(52) + dlm.ARMA(1))
    return {
        "unrolled": {
            "NUTS, Nile": fit(*nile),
            "NUTS, page views, a level": fit(nile[0], views),
            "NUTS, seat belts": fit(*case("seatbelts")),
        },
        "differenced": {
            "NUTS, air passengers": fit(*air),
            "independence, gasoline": independence(*gasoline),
        },
        "handover": {
            "mle, electricity": mle(*case("electricity")),
            "mle, gasoline, dummies and an AR(1)": mle(with_ar, gasoline[1]),
            "NUTS (2 chains of 100 + 100), its last 700 weeks": fit(
                with_ar, gasoline[1][-700:], draws=100, tune=100, chains=2
            ),
        },
        "local_level": {
            "independence, Nile": independence(*nile),
            "independence, page views, a level": independence(nile[0], views),
            "fit_many, 29 levels": many(nile[0], 12),
        },
        "differenced_smoothing": {
            "independence, components and loo, CO2": independence(*case("co2"), states=True),
            "independence, components and loo, gasoline": independence(*gasoline, states=True),
        },
        "side_by_side": {"pooled PyMC model of 12 series, with compiling": pooled(12)},
    }[route]


# The switches


class Route(NamedTuple):
    """How to switch a route off, and how to see whether it was taken."""

    off: list[tuple[Any, str, Any]]  # an owner, its attribute, and what takes its place
    watched: tuple[Any, str]  # a function that only the route calls
    shows: Callable[..., bool] | None = None  # if others call it too: whether some arguments are the route's


def with_a_spare_regime(packed: Packed) -> Packed:
    """Return the model with a second regime that no step uses. Compiled code then keeps it from the handover."""
    system = packed.known()
    doubled = {field: np.concatenate([getattr(system, field)] * 2) for field in ("G", "W", "shift")}
    terms = [packed.terms_in(field) for field in ("F", "V", "G", "W", "shift", "m0", "C0")]
    return pack(system._replace(**doubled), terms, packed.ints[PAST])


def without_handover(packed: Packed) -> Packed:
    """Return the model as the likelihood takes it, still differenced if it can be."""
    return tabled if (tabled := with_differences(packed)).ints[LAG_ROWS] else with_a_spare_regime(packed)


def is_unrolled(*fields: Any) -> bool:
    """Return whether an engine is made with unrolled code."""
    return any(isinstance(field, Pattern) for field in fields)


def is_handed_over(_: type, own: engine.Engine, packed: Packed) -> bool:
    """Return whether a likelihood differs in any bit from the general filter's, with no other route to explain that.

    NUTS never returns to Python, so this tries a series and variances of its own.
    """
    if own.special or packed.ints[LAG_ROWS]:
        return False
    y, x = np.random.default_rng(0).normal(size=1000), np.full(terms_of(*packed)[1].max() + 1, 0.3)
    return not np.array_equal(*(own.likelihood(y, x, arrays)[0] for arrays in (packed, with_a_spare_regime(packed))))


def every_row(smoother: Any, xs: np.ndarray, *rest: Any) -> np.ndarray:
    """Hand every value back to the general smoother."""
    return np.arange(len(xs))


def nothing(*arguments: Any) -> None:
    """Decline."""


ROUTES = {
    "unrolled": Route([(Pattern, "of", nothing)], (engine.Engine, "__init__"), is_unrolled),
    "differenced": Route([(engine, "with_differences", lambda packed: packed)], (Packed, "with_lags")),
    "handover": Route([(engine, "with_differences", without_handover)], (engine.Objective, "__new__"), is_handed_over),
    "local_level": Route([(batch, "is_local_level", nothing)], (batch, "filter_levels")),
    "differenced_smoothing": Route(
        [(DifferencedSmoother, name, nothing) for name in ("__init__", "forecast")]
        + [(DifferencedSmoother, name, every_row) for name in ("draw", "deletion_residuals")],
        (DifferencedSmoother, "_precision_times"),
    ),
    "side_by_side": Route([(sys.modules[__name__], "observe", observe_each)], (side_by_side, "side_by_side")),
}


def run(route: Route, job: Job, on: bool, small: bool) -> tuple[float, Answers]:
    """Return the seconds of a job and its answers, after checking that it took the route only if that was on."""
    function, calls = getattr(*route.watched), []

    def watching(*arguments: Any) -> Any:
        calls.append(arguments if route.shows else ())
        return function(*arguments)

    with ExitStack() as patches:
        for change in [(*route.watched, watching), *([] if on else route.off)]:
            patches.enter_context(patch.object(*change))
        began = time.perf_counter()
        answers = job(small)
        seconds = time.perf_counter() - began
    if any(route.shows is None or route.shows(*arguments) for arguments in calls) != on:
        raise RuntimeError(f"The route was {'on, but not' if on else 'off, but still'} taken.")
    return seconds, answers


def distance(ours: Answers, theirs: Answers) -> float:
    """Return the largest difference between two sides' answers, in Monte Carlo errors."""
    largest = []
    for one, other in zip(ours, theirs, strict=True):
        a, a_error, b, b_error = (np.asarray(part, float) for part in (*one, *other))
        same = (a == b) | (np.isnan(a) & np.isnan(b))
        largest.append(np.where(same, 0, np.abs(a - b) / np.hypot(a_error, b_error)).max())
    return float(np.max(largest))


def measure(route: Route, job: Job, quick: bool) -> tuple[float, float, float]:
    """Return the least seconds with the route on and off, and the distance between the answers."""
    rounds = [[run(route, job, on, small=True) for on in (True, False)]]
    if not quick:
        rounds, began = [], time.perf_counter()
        while len(rounds) < ROUNDS and time.perf_counter() - began < ENOUGH:
            rounds.append([run(route, job, on, small=False) for on in (True, False)])
    on, off = (min(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
    return on, off, distance(*(answers for _, answers in rounds[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("routes", nargs="*", metavar="route", help=f"any of {', '.join(ROUTES)}; by default all")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.routes) - set(ROUTES):
        parser.error(f"no route is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)

    print("| Route | Job | On, seconds | Off | Ratio | Answers apart, in errors |\n" + "|---" * 6 + "|")
    best, disagreeing = dict.fromkeys(given.routes or ROUTES, 0.0), []
    for name in best:
        for label, job in jobs_of(name).items():
            on, off, apart = measure(ROUTES[name], job, given.quick)
            best[name] = max(best[name], off / on)
            disagreeing += [] if apart < MOST_ERRORS else [f"{name}: {label}"]
            print(f"| {name} | {label} | {on:.3f} | {off:.3f} | {off / on:.2f}x | {apart:.1f} |", flush=True)
    if not given.quick:
        print(f"\nUnder {WORTH_IT}x on every job:", ", ".join(k for k in best if best[k] < WORTH_IT) or "none")
    if disagreeing:
        sys.exit(f"The answers disagree in {'; '.join(disagreeing)}.")
