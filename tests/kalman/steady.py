"""Random constant models without gaps, which the lattice may take, each beside the general filter."""

from typing import NamedTuple

import numpy as np

import bayes_dlm as dlm
from bayes_dlm.kalman.entries.engine import Engine, Objective
from bayes_dlm.solvers.problem import Problem

FREE = dlm.Prior("Flat")


def _components(rng):
    trends = [dlm.Level(), dlm.Trend(), dlm.Trend(), dlm.Trend(3), dlm.Trend(damping=FREE)]
    seasons = [
        [dlm.Seasonal(int(rng.choice([4, 7, 12, 24, 52])))],
        [dlm.Seasonal(int(rng.choice([4, 7, 12])))],
        [dlm.Fourier(float(rng.choice([12, 52.18, 365.25])), int(rng.integers(1, 6)))],
        [dlm.Fourier(48, 4), dlm.Fourier(336, 3, name="week")],
        [dlm.Seasonal(7), dlm.Fourier(365.25, 3)],
        [],
    ]
    others = [[], [], [], [dlm.ARMA(1)], [dlm.ARMA(2, 1)], [dlm.Cycle(None, None)]]
    return [trends[rng.integers(len(trends))], *seasons[rng.integers(len(seasons))], *others[rng.integers(len(others))]]


def _value(rng, parameter):
    """An ordinary value; for a noise, also zero or a tiny one."""
    if parameter.slot.endswith("sigma"):
        return float(rng.choice([0.0, 10 ** rng.uniform(-8, -3), *10 ** rng.uniform(-3, 0, 3)]))
    return {"damping": rng.uniform(0.7, 0.99), "period": rng.uniform(5, 40)}.get(parameter.slot, rng.uniform(-0.8, 0.9))


class Comparison(NamedTuple):
    """Our route beside the general filter. The errors in the gradients are relative to their largest entries."""

    model: dlm.DLM
    values: dict
    lattice: bool  # whether the result came from it
    loglik: float
    last_bit: float  # how far the likelihood moves when y is rounded, which the filter does at every step
    value_error: float
    term_error: float
    x_error: float
    y_error: float

    @property
    def agrees(self):
        return self.value_error < 1e-7 + self.last_bit and max(self.x_error, self.y_error) < 1e-6


def through_the_filter(problem):
    """An intervention that does nothing makes a second regime, which only the general filter takes."""
    return problem.replace(interventions=[dlm.Intervention(len(problem.y) - 1, shift=0.0)]).solver.objective


def without_unrolled_code(problem):
    engine, arrays = problem.solver.objective
    return Objective(Engine(engine.entry_point, engine.replicate, engine.values), arrays)


def compare(seed, n):
    """Draw a model, a series from it, and a point near the truth at which to evaluate the likelihood."""
    rng = np.random.default_rng(seed)
    model = dlm.DLM(_components(rng))
    free = Problem.read(model, np.zeros(n)).free
    truth = {parameter.name: _value(rng, parameter) for parameter in free}
    truth["obs_sigma"] = float(rng.choice([1.0, 1.0, 1e-2]))
    unit = 10.0 ** rng.integers(-4, 5)
    noises = [name for name in truth if name.endswith("sigma")]
    truth |= {name: truth[name] * unit for name in noises}
    blank = Problem.read(model, np.zeros(n))
    y = blank.solver.simulate(blank.unknowns(truth), rng)[0] + unit * rng.normal(0, 100)
    values = truth | {name: truth[name] * np.exp(rng.normal(0, 0.3)) for name in noises}

    problem = Problem.read(model, y)
    x = problem.unknowns(values)
    terms, y_bar, x_bar = without_unrolled_code(problem)(y, x)
    right_terms, right_y_bar, right_x_bar = through_the_filter(problem)(y, x)
    # The gradient as a sampler meets it: in the logs of the sigmas, and in the other parameters as they are.
    steps = {name: 1e-30j * (values[name] if name in noises else 1) for name in values}
    chain = np.array([problem.unknowns(values | {name: values[name] + steps[name]}).imag / 1e-30 for name in values])
    return Comparison(
        model,
        values,
        lattice=not np.array_equal(terms, right_terms),
        loglik=right_terms.sum(),
        last_bit=np.linalg.norm(np.spacing(y) * right_y_bar),
        value_error=abs((terms - right_terms).sum()),
        term_error=np.abs(terms - right_terms).max(),
        x_error=np.abs(chain @ (x_bar - right_x_bar)).max() / np.abs(chain @ right_x_bar).max(),
        y_error=np.abs(y_bar - right_y_bar).max() / np.abs(right_y_bar).max(),
    )
