"""NUTS on a problem's parameters.

The data and the numbers in the priors are shared variables, so a model compiled once serves every later
problem that has the same kinds of prior.
"""

import dataclasses
import threading
from collections import OrderedDict
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from bayes_dlm.inference import priors
from bayes_dlm.inference.compat import groups_of
from bayes_dlm.inference.graph import add_parameters, add_series, checked_priors
from bayes_dlm.inference.settings import Settings
from bayes_dlm.spec.parameters import PARTIAL, PERIOD, complete
from bayes_dlm.spec.priors import Ratio
from bayes_dlm.spec.problem import Problem

_KEPT = 32
_lock = threading.RLock()  # neither PyTensor nor the shared variables are safe across threads
_templates: OrderedDict[Any, "Template"] = OrderedDict()


def _structure(problem: Problem) -> tuple:
    """Return all that the graph of a problem depends on."""
    known, found = complete(problem.parameters, {}), checked_priors(problem)
    formulas = [
        (f.needs, f.function.__code__, f.function.__defaults__, tuple(map(known.get, f.needs)))
        for f in problem.formulas
    ]
    pegs = [
        (p.name, repr(vars(p.value)) if isinstance(p.value, Ratio) else p.value)
        for p in problem.parameters
        if not p.free and (isinstance(p.value, Ratio) or p.role is PARTIAL)
    ]
    return (
        problem.engine,
        tuple((name, priors.outline(prior)) for name, prior in found.items()),
        tuple(formulas),
        tuple(pegs),
    )


def _first_periods(problem: Problem, rng: np.random.Generator) -> list[float]:
    """Return where each free period starts: the likeliest of many draws, as it has several modes."""
    starts = problem.typical_values()
    for name in (names := [p.name for p in problem.free if p.role is PERIOD]):
        candidates = priors.draw(problem.priors()[name], 200, rng)
        starts[name] = max(
            candidates, key=lambda period: problem.likelihood(problem.unknowns(starts | {name: period}))[0].sum()
        )  # noqa: B023
    return [starts[name] for name in names]


class Template:
    """The model of ``to_pymc`` under neutral names, with everything that can change in shared variables."""

    def __init__(self, problem: Problem) -> None:
        self.names = {p.name: f"parameter{k}" for k, p in enumerate(problem.free)}
        numbers = self.contents(problem, np.random.default_rng(0))["constants"]
        constants, y = pytensor.shared(numbers, "constants"), pytensor.shared(problem.y.copy(), "y_data")
        picks = (constants[k] for k in range(len(numbers)))
        with pm.Model(model=None) as self.model:
            values = add_parameters(problem, self.names.__getitem__, lambda _: next(picks))
            series = add_series(problem, values, "y", y)
        self.periods = {values[p.name]: next(picks) for p in problem.free if p.role is PERIOD}
        self.shared = {variable.name: variable for variable in (constants, y, *series.owner.inputs[3:5])}
        self.compiled: Any = None

    @staticmethod
    def contents(problem: Problem, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the values of the shared variables for a problem."""
        numbers = [value for prior in problem.priors().values() for value in priors.constants(prior)]
        numbers += _first_periods(problem, rng)
        return {
            "constants": np.array(numbers, float),
            "y_data": problem.y,
            "y_floats": problem.arrays.floats,
            "y_ints": problem.arrays.ints,
        }

    def load(self, contents: dict[str, np.ndarray]) -> None:
        """Put a problem's values into the shared variables."""
        for name, value in contents.items():
            self.shared[name].set_value(value, borrow=True)

    def for_nutpie(self, contents: dict[str, np.ndarray]) -> Any:
        """Return nutpie's compiled model for these values."""
        import nutpie

        if self.compiled is None:
            with pytensor.config.change_flags(mode="FAST_COMPILE"):  # for the starting points alone
                jittered = set(self.model.free_RVs) - set(self.periods)
                self.compiled = nutpie.compile_pymc_model(self.model, initial_points=self.periods, jitter_rvs=jittered)

        def start(seed: Any) -> np.ndarray:
            with _lock:
                self.load(contents)
                return self.compiled.initial_point_func(seed)

        used = {variable.name for variable in self.compiled.logp_func.get_shared()}
        loaded = self.compiled.with_data(**{name: value for name, value in contents.items() if name in used})
        return dataclasses.replace(loaded, initial_point_func=start)


def template_for(problem: Problem) -> Template:
    """Return the template for a problem's structure, making it if it is new."""
    with _lock:
        key = _structure(problem)
        _templates[key] = template = _templates.pop(key, None) or Template(problem)
        if len(_templates) > _KEPT:
            _templates.popitem(last=False)
        return template


def _with_nutpie(
    template: Template, contents: dict[str, np.ndarray], settings: Settings, options: dict[str, Any]
) -> Any:
    import nutpie

    with _lock:
        compiled = template.for_nutpie(contents)
    sampler = nutpie.sample(
        compiled, seed=settings.seed, progress_bar=settings.progressbar, save_warmup=False, blocking=False, **options
    )
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise ValueError(
            f"The sampler could not start, or stopped: {error}. The likelihood may be zero wherever the priors put "
            "their weight; try model.loglik at typical values, and see that the priors suit the scale of y."
        ) from error


def _with_pymc(template: Template, contents: dict[str, np.ndarray], settings: Settings, options: dict[str, Any]) -> Any:
    with _lock:
        template.load(contents)
        starts = {variable.name: start.eval(mode=priors.UNCOMPILED) for variable, start in template.periods.items()}
        idata = pm.sample(
            model=template.model,
            nuts_sampler="pymc",
            random_seed=settings.seed,
            progressbar=settings.progressbar,
            compute_convergence_checks=False,
            initvals=starts or None,
            **options,
        )
    if dict(idata.posterior.sizes) != {"chain": settings.chains, "draw": settings.draws}:
        raise KeyboardInterrupt  # PyMC swallows it and returns the draws so far
    return idata


def nuts(problem: Problem, settings: Settings) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """Return the draws of each free parameter, (chain, draw), and the sampler's statistics."""
    template = template_for(problem)
    options = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "cores", "target_accept")}
    run = _with_nutpie if settings.sampler == "nutpie" else _with_pymc
    with _lock:
        contents = template.contents(problem, np.random.default_rng(settings.seed))
    groups = groups_of(run(template, contents, settings, options | dict(settings.options)))
    stats = groups["sample_stats"]
    stats = stats[[name for name, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]]
    return {name: groups["posterior"][neutral].to_numpy() for name, neutral in template.names.items()}, stats
