"""NUTS on a problem's parameters.

The data and the numbers in the priors are shared variables, so a model compiled once serves every later
problem that has the same kinds of prior.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.parameters import PARTIAL, complete
from bayes_dlm.components.priors import Ratio
from bayes_dlm.components.symbolic import using_pytensor
from bayes_dlm.families.transforms import Transform
from bayes_dlm.inference import periods, priors, starts
from bayes_dlm.inference.compat import groups_of
from bayes_dlm.inference.densities import checked_priors
from bayes_dlm.inference.graph import add_parameters, add_series, observe
from bayes_dlm.inference.names import variable_name
from bayes_dlm.inference.native import Density, unpacked
from bayes_dlm.inference.options import warn_of_ignored
from bayes_dlm.inference.settings import Settings
from bayes_dlm.solvers.problem import Problem

_KEPT = 32
_templates: OrderedDict[Any, "Template"] = OrderedDict()


def _structure(problem: Problem) -> tuple:
    """Return all that the graph of a problem depends on."""
    known = complete(problem.parameters, {})
    found = checked_priors(problem)
    formulas = [
        (f.needs, f.size, f.function.__code__, f.function.__defaults__, tuple(map(known.get, f.needs)))
        for f in problem.formulas
    ]
    pegs = [
        (p.name, repr(vars(p.value)) if isinstance(p.value, Ratio) else p.value)
        for p in problem.parameters
        if not p.free and (isinstance(p.value, Ratio) or p.role is PARTIAL)
    ]
    return (
        problem.solver.objective.engine,
        tuple((p.name, p.shape, priors.outline(found[p.name])) for p in problem.free),
        tuple(formulas),
        tuple(pegs),
        starts.are_chosen(problem),
    )


class _SignedVector(priors.Signed):
    """The same map for several sigmas, written so that the scale cannot cancel against their prior's.

    If it does, PyTensor 2 rewrites the 0 / scale that is left without end, in the rewrites that ``pm.sample`` asks for.
    """

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.abs(value * inputs[-1])


class Template:
    """The model of ``to_pymc`` under neutral names, with everything that can change in shared variables."""

    def __init__(self, problem: Problem) -> None:
        self.names = {p.name: f"parameter{k}" for k, p in enumerate(problem.free)}
        chosen = problem.free if starts.are_chosen(problem) else []
        numbers = self.contents(problem, np.ones(sum(int(np.prod(p.shape)) for p in chosen)))[0]
        constants = pytensor.shared(numbers, "constants")
        y = pytensor.shared(problem.y.copy(), "y_data")
        places = iter(range(len(numbers)))

        def pick(like: Any = 0.0) -> Any:
            taken = [next(places) for _ in range(np.size(like))]
            if not np.ndim(like):
                return constants[taken[0]]
            return pt.specify_shape(constants[taken[0] : taken[-1] + 1], len(taken))

        with pm.Model(model=None) as self.model:
            values = add_parameters(problem, self.names.__getitem__, pick, signed=True)
            series = add_series(problem, values, "y", y, Transform())  # y is transformed already
        self.starts = {values[p.name]: pick(np.ones(p.shape)) for p in chosen}
        self.shared = constants, y, series.floats, series.ints

    @staticmethod
    def contents(problem: Problem, start: Array) -> list[Array]:
        """Return the values of the shared variables for a problem, and for where its parameters start if chosen."""
        numbers = [value for prior in problem.priors().values() for value in priors.constants(prior)]
        return [np.array([*numbers, *start], float), problem.y, *problem.solver.objective.arrays]

    @contextmanager
    def loaded(self, contents: list[Array]) -> Iterator[None]:
        """Hold the template, with a problem's values in its shared variables."""
        with using_pytensor():
            for variable, value in zip(self.shared, contents, strict=True):
                variable.set_value(value, borrow=True)
            yield

    @contextmanager
    def for_pymc(self, contents: list[Array]) -> Iterator[None]:
        """Hold it in the same way, with transforms that PyMC's own sampler can compile."""
        with self.loaded(contents):
            transforms = self.model.rvs_to_transforms
            usual = {rv: one for rv, one in transforms.items() if type(one) is priors.Signed and rv.ndim}
            transforms.update(dict.fromkeys(usual, _SignedVector()))
            try:
                yield
            finally:
                transforms.update(usual)

    @cached_property
    def density(self) -> Density:
        """The compiled log density."""
        return Density(self.model, self.shared)

    @cached_property
    def start(self) -> Callable[[Any], dict[str, Array]]:
        """The function from a seed to a starting point."""
        jittered = set(self.model.free_RVs) - set(self.starts)
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            return make_initial_point_fn(
                model=self.model, overrides=self.starts, jitter_rvs=jittered, return_transformed=True
            )

    @cached_property
    def compiled_by_nutpie(self) -> Any:
        """The model as nutpie compiles it, which is slower than `density` but needs nothing private."""
        import nutpie

        jittered = set(self.model.free_RVs) - set(self.starts)
        return nutpie.compile_pymc_model(self.model, initial_points=self.starts, jitter_rvs=jittered)

    @cached_property
    def constrain(self) -> Callable[[Array], list[Array]]:
        """The function from unconstrained points, (chain, draw, parameter), to each parameter's draws."""
        points = pt.dtensor3()
        batched = unpacked(self.model, points)
        draws = vectorize_graph(self.model.replace_rvs_by_values(self.model.free_RVs), batched)
        return pytensor.function([points], draws, mode=priors.UNCOMPILED)


def template_for(problem: Problem) -> Template:
    """Return the template for a problem's structure, making it if it is new."""
    with using_pytensor():
        key = _structure(problem)
        _templates[key] = template = _templates.pop(key, None) or Template(problem)
        if len(_templates) > _KEPT:
            _templates.popitem(last=False)
        return template


class _SamplingError(ValueError):
    """nutpie ran, and could not sample this posterior."""


class _OptionError(TypeError):
    """nutpie refuses an option of the user's."""


def _run_nutpie(compiled: Any, settings: Settings, options: dict[str, Any]) -> dict[str, xr.Dataset]:
    import nutpie

    own = {"seed": settings.seed, "progress_bar": settings.progressbar, "save_warmup": False, "blocking": False}
    try:
        sampler = nutpie.sample(compiled, **own, **options)
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        if not settings.options:
            raise
        nutpie.sample(compiled, draws=1, tune=1, chains=1, progress_bar=False)  # raises if the model is at fault
        given = listing(f"{name}={value!r}" for name, value in settings.options.items())
        raise _OptionError(f"Neither fit nor nutpie.sample takes that option ({given}). {error}.") from error
    try:
        return groups_of(sampler.wait())
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise _SamplingError(
            f"The sampler could not start, or stopped: {error}. The likelihood may be zero wherever the priors put "
            "their weight; try model.loglik at typical values, and see that the priors suit the scale of y."
        ) from error


def _with_own_density(
    template: Template, versions: list[list[Array]], settings: Settings, options: dict[str, Any]
) -> tuple[list[Array], xr.Dataset]:
    contents = versions[0]

    def start(seed: Any) -> Array:
        with template.loaded(versions[seed % len(versions)]):  # nutpie does not say which chain is asking
            point = template.start(seed)
        return np.hstack([point[variable.name] for variable in template.model.value_vars], dtype=float)

    with using_pytensor():
        compiled = template.density.for_nutpie(contents, start)
        start(0)  # builds the function here, and not on one of nutpie's threads
    groups = _run_nutpie(compiled, settings, options)
    with template.loaded(contents):
        return template.constrain(groups["posterior"]["point"].to_numpy()), groups["sample_stats"]


def _with_nutpies_density(
    template: Template, contents: list[Array], settings: Settings, options: dict[str, Any]
) -> tuple[list[Array], xr.Dataset]:
    with template.loaded(contents):  # throughout, as nutpie's starting points read the shared variables
        used = set(ancestors(template.model.basic_RVs))
        data = {variable.name: variable.get_value() for variable in template.shared if variable in used}
        groups = _run_nutpie(template.compiled_by_nutpie.with_data(**data), settings, options)
    return [groups["posterior"][name].to_numpy() for name in template.names.values()], groups["sample_stats"]


def _with_nutpie(
    template: Template, versions: list[list[Array]], settings: Settings, options: dict[str, Any]
) -> tuple[list[Array], xr.Dataset]:
    try:
        return _with_own_density(template, versions, settings, options)
    except (_SamplingError, _OptionError, MemoryError):
        raise
    except Exception as error:  # a private part of nutpie or PyTensor has changed, in whatever way
        found = _with_nutpies_density(template, versions[0], settings, options)
        warn(
            "The fast route to nutpie does not work with the installed versions, so nutpie compiled the model "
            f"itself. The draws are sound, but took longer. Upgrade bayes_dlm. ({error!r})"
        )
        return found


def _with_pymc(
    template: Template, versions: list[list[Array]], settings: Settings, options: dict[str, Any]
) -> tuple[list[Array], xr.Dataset]:
    firsts = []
    for chain in range(settings.chains if template.starts else 0):
        with template.loaded(versions[chain % len(versions)]):
            firsts.append({rv.name: start.eval(mode=priors.UNCOMPILED) for rv, start in template.starts.items()})
    with template.for_pymc(versions[0]):
        own = {"random_seed": settings.seed, "progressbar": settings.progressbar, "initvals": firsts or None}
        options = ({"init": "adapt_diag"} if firsts else {}) | options  # a jitter would leave a narrow mode
        groups = groups_of(
            pm.sample(model=template.model, nuts_sampler="pymc", compute_convergence_checks=False, **own, **options)
        )
    if [groups["posterior"].sizes[dim] for dim in ("chain", "draw")] != [settings.chains, settings.draws]:
        raise KeyboardInterrupt  # PyMC swallows it and returns the draws so far
    return [groups["posterior"][name].to_numpy() for name in template.names.values()], groups["sample_stats"]


def _plain(stats: xr.Dataset) -> xr.Dataset:
    """Return the statistics that are one number for each draw."""
    return stats[[name for name, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]]


def nuts_with_mixing(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Sample the parameters and the mixing variables of Student-t noise together. Their number is in the graph."""
    warn_of_ignored(settings.sampler, settings.options)
    options = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "cores", "target_accept")}
    options |= dict(settings.options)
    with using_pytensor(), pm.Model(model=None) as model:
        names = observe(problem, "y", "").tag.bayes_dlm.values
        if settings.sampler == "pymc":
            own = {"random_seed": settings.seed, "progressbar": settings.progressbar}
            groups = groups_of(pm.sample(nuts_sampler="pymc", compute_convergence_checks=False, **own, **options))
        else:
            import nutpie

            groups = _run_nutpie(nutpie.compile_pymc_model(model), settings, options)
    return {name: groups["posterior"][variable_name(name)].to_numpy() for name in names}, _plain(groups["sample_stats"])


def nuts(problem: Problem, settings: Settings) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the draws of each free parameter, (chain, draw), and the sampler's statistics."""
    warn_of_ignored(settings.sampler, settings.options)
    options = {name: getattr(settings, name) for name in ("draws", "tune", "chains", "cores", "target_accept")}
    with using_pytensor():
        template = template_for(problem)
        points = starts.first_points(problem, settings.seed) if template.starts else [np.zeros(0)]
        versions = [template.contents(problem, point) for point in points]  # they differ only in the start
    run = _with_nutpie if settings.sampler == "nutpie" else _with_pymc
    draws, stats = run(template, versions, settings, options | dict(settings.options))
    stats = _plain(stats)
    values = dict(zip(template.names, draws, strict=True))
    if periods.has_free_period(problem):
        stats = stats.assign_attrs(missed_modes=periods.missed_modes(problem, values))
    return values, stats
