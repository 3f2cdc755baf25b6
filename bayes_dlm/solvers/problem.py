"""A model joined to its data: the object that every feature computes with."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn_of
from bayes_dlm.components.parameters import (
    DAMPING,
    DISCOUNT,
    GLOBAL_SCALE,
    LOCAL_SCALE,
    NOISE,
    PERIOD,
    SLAB_SCALE,
    Parameter,
    complete,
)
from bayes_dlm.components.priors import Expression, Prior
from bayes_dlm.components.specification import Specification, bound_to, layout_of, with_default_start
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.family import Family
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import Transform
from bayes_dlm.kalman.recursions.passes import Pass, StepError
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.limits import check_memory
from bayes_dlm.series import Data
from bayes_dlm.series.categories import rebased
from bayes_dlm.series.labels import show, show_all
from bayes_dlm.series.wording import duration_in_words
from bayes_dlm.solvers import inputs
from bayes_dlm.solvers.abilities import Approximate, Filter
from bayes_dlm.solvers.assembly import assemble
from bayes_dlm.solvers.solver import Solver
from bayes_dlm.solvers.vanishing import vanished
from bayes_dlm.solvers.view import View

Forecasts = TypeVar("Forecasts", bound=Predictive | Deferred)
NO_UNKNOWNS = np.zeros(0)
_SHORTEST_GAP = 0.02  # in units of time. A discount of 0.01 for such a gap is one of 1e-100 for a unit


class Problem:
    """A model on one stretch of data, with its family and its solver.

    The system is linear in a vector x of unknowns, which follow from the free parameters.

    Attributes
    ----------
    measured : array of shape (n,)
        The series, with the observations that interventions ignore missing.
    y : array of shape (n,)
        The same after any ``transform``. The solver knows no other scale.
    unweighted : array of shape (n,) or (1,)
        NaN at the steps that lack a weight or a known error, and zero elsewhere.
    latents : dict
        What a sampler must draw besides the parameters, as the solver cannot integrate it out. It comes last in x.
        The values here stand in where none are given.
    sizes : array of shape (p,)
        The largest size of each entry of F, here or in the data that came before.
    """

    def __init__(self, spec: Specification, data: Data, sizes: Array | float = 0.0) -> None:
        self.data = data
        self._assemble(spec, sizes)
        if (start := self.solver.start_for("default")) is not None:
            self._assemble(with_default_start(spec, start), sizes)

    def _assemble(self, spec: Specification, sizes: Array | float) -> None:
        self.spec = spec
        self.layout = layout_of(spec)
        self.family: Family = self.layout.family
        self.parameters = self.layout.parameters
        self.free = [parameter for parameter in self.parameters if parameter.free]
        self._check_parameters()
        found = assemble(spec, self.layout, self.data, sizes)
        self.packed, self.formulas, self.measured = found.packed, found.formulas, found.y
        self.unknown_design, self.unweighted = found.unknown_design, found.unweighted
        self.sizes, self.latents = found.sizes, found.latents
        self.transform = self._transform()
        self.y = self.transform.of_series(self.measured, self.data)
        self.solver: Solver = self.layout.solver(self)

    def _transform(self) -> Transform:
        return Transform.named(self.layout.arguments.get("transform"))

    @cached_property
    def view(self) -> View:
        """What takes the rows back to the user's shape."""
        return View(self.spec, self.spec, self.layout, self.data, self.transform)

    def _check_parameters(self) -> None:
        if varying := [p for p in self.parameters if p.varies]:
            shape = getattr(varying[0].value, "values", varying[0].value).shape
            raise ValueError(
                f"For one series {varying[0].name} must be a scalar, but it has shape {shape}. Values for several "
                "series are for an MDLM, or for observe on a frame."
            )

    def __reduce__(self) -> tuple:
        return type(self), (self.spec, self.data, self.sizes)

    # Joining to data

    @classmethod
    def meeting(cls, spec: Specification, data: Data) -> Self:
        """Join a model to a whole series, which settles its states."""
        problem = cls(bound_to(spec, data), data)
        warn_of(*problem.layout.meeting.mismatches(data), *vanished(problem.layout, problem.packed))
        return problem

    @classmethod
    def read(cls, spec: Specification, y: Any, X: Any = None, trials: Any = None) -> Self:
        """Join a model to data as a user gave them."""
        data = inputs.observations(layout_of(spec), y, X, trials)
        if len(data.y) and np.isnan(data.y).all():
            raise ValueError(f"All {len(data.y)} values of y are missing.")
        return cls.meeting(spec, data)

    def then(self, data: Data) -> Self:
        """Return the problem for data that follow these, under the same states."""
        warn_of(*self.layout.meeting.mismatches(data))
        return type(self)(self.spec, data, self.sizes)

    def ahead(self, steps: Any, X: Any = None, trials: Any = None) -> "Problem":
        """Return the problem for a number of next steps, or for those up to some labels; all missing."""
        events = [event.at for event in self.spec.interventions]
        data = inputs.future(self.layout, self.data.timeline, events, steps, X, trials)
        future = self.then(data)
        if (unseen := np.isnan(future.undefined) & data.present).any():
            warn_of(
                f"There is no forecast for {show_all(data.timeline.index[unseen])}: nothing was observed in that "
                "season. A Fourier component would fill it in."
            )
        return future

    def extended(self, y: Any, X: Any, trials: Any) -> tuple["Problem", bool]:
        """Return the problem with further observations under the same priors, and whether they changed its states."""
        data = inputs.continuation(self.layout, y, X, trials, self.data.timeline)
        spec, joined = self.spec.replace(**self.priors()), Data.join([self.data, data])
        is_outgrown = bool(len(data.y)) and self.layout.meeting.outgrown_by(data)
        return (Problem.meeting if is_outgrown else Problem)(spec, joined), is_outgrown

    def part(self, steps: slice) -> "Problem":
        """Return the problem for some of the steps."""
        return Problem(self.spec, self.data[steps], self.sizes)

    def unseen(self, steps: slice, wanted: Array) -> "Problem":
        """Return the problem of forecasting those of some steps that are ``wanted``."""
        later = self.data[steps]
        return Problem(self.spec, replace(later, y=np.full(len(later.y), np.nan), wanted=wanted), self.sizes)

    def after(self, past: "Problem") -> "Problem":
        """Return the problem for these steps under the model of some earlier ones."""
        return self.under(past.spec)

    def without_data(self, X: Any, trials: Any) -> "Problem":
        """Return the problem for the same steps with nothing observed. Every step then needs its inputs."""
        return Problem(self.spec, inputs.unobserved(self.layout, self.data.timeline, X, trials))

    def with_rows(self, y: Array) -> "Problem":
        """Return the problem for other values at the same steps."""
        return Problem(self.spec, replace(self.data, y=y), self.sizes)

    def as_known_at(self, steps: int, keep_priors: bool = False) -> "Problem":
        """Return the problem with the seasons and base levels that its first steps give it, unless its start is given.

        Unless the priors are to be kept, those steps also standardise the columns of a horseshoe.
        """
        is_given = isinstance(self.spec.start, NormalStart) and not self.layout.start_is_default
        kept = [piece.name for piece in self.layout.pieces if (keep_priors if piece.has_prior else is_given)]
        X, levels = dict(self.data.X), self.layout.meeting.factors()
        flat = {name for piece in self.layout.pieces if not (piece.has_prior or is_given) for name in piece.columns}
        for name in filter(levels.get, flat & levels.keys()):  # under a prior, another base is another model
            X[name], levels[name] = rebased(X[name], levels[name], X[name][:steps][self.observed[:steps]])
        data = replace(self.data, X=X)
        spec = bound_to(self.spec, replace(data[:steps], levels=levels), kept)
        return self if spec is self.spec else type(self)(spec, data)

    def under(self, spec: Specification) -> Self:
        """Return the problem for the same data under another model."""
        return type(self)(spec, self.data, self.sizes)

    def replace(self, **changes: Any) -> "Problem":
        """Return the problem with the changes that ``model.replace`` takes."""
        return self.under(self.spec.replace(**changes))

    # The steps

    @property
    def length(self) -> int:
        """The number of steps. Each has ``view.width`` rows."""
        return len(self.view.steps.y)

    @property
    def active(self) -> Array:
        """Whether anything is observed at each step."""
        return np.asarray(self.observed.reshape(-1, self.view.width).any(axis=1))

    @property
    def extent(self) -> tuple[int, int]:
        """The first step with an observation, and the one after the last."""
        return self.first // self.view.width, -(-(self.first + self.span) // self.view.width)

    # The rows

    @cached_property
    def observed(self) -> Array:
        """Whether each row has an observation. A count out of no trials is not one."""
        present = ~np.isnan(self.y)
        return present if self.data.trials is None else present & (self.data.trials != 0)

    @cached_property
    def first(self) -> int:
        """The first row that is observed, or 0."""
        return int(self.observed.argmax()) if len(self.y) else 0

    @cached_property
    def span(self) -> int:
        """The number of rows from the first observation to the last."""
        return len(self.y) - self.first - int(self.observed[::-1].argmax())

    @cached_property
    def _observed_stretch(self) -> Data:
        return self.data[self.first : self.first + self.span]

    @property
    def usual_gap(self) -> float:
        """The mean time between those steps; 1 unless time is continuous."""
        return 1.0 if self.layout.time_unit is None else self._observed_stretch.timeline.usual_gap

    @cached_property
    def duration(self) -> float:
        """The time that those steps cover, which is their number unless time is continuous."""
        return float(self.data.timeline.gaps[self.first + 1 : self.first + self.span].sum() + self.usual_gap)

    @property
    def undefined(self) -> Array:
        """NaN at the steps that lack a regressor and zero elsewhere, (n,) or (1,)."""
        return np.where(self.unknown_design.any(axis=1), np.nan, 0.0)

    @cached_property
    def log_jacobian(self) -> Array:
        """What turns each step's log density into one in the units of y: 0 if it is missing, NaN if there is none."""
        return np.where(self.observed, self.transform.log_slope(self.measured), 0.0)

    def check_densities(self, action: str) -> None:
        """Refuse an action that needs a density for every observation."""
        self.transform.check_densities(action, self.measured, self.data)

    def log_scores(self, run: Pass) -> Array:
        """Return the one-step log densities of a pass in the units of y; NaN where it has none."""
        return run.terms + self.log_jacobian

    def loglik(self, run: Pass) -> float:
        """Return their sum over the steps that are scored; or an estimate, if the pass only approximates them."""
        if isinstance(self.solver, Approximate):
            return self.solver.loglik(self.fixed("loglik"))
        Filter.of(self.solver, "loglik")
        return float(self.log_scores(run)[run.scored].sum())

    def observed_design(self) -> Array:
        """Return the known part of F at the observed steps."""
        return per_step(self.packed.known().F, len(self.y))[self.observed]

    def cannot_tell(self, future: "Problem", means: Array) -> Array:
        """Return whether each later step needs an effect of which these data say nothing, given its forecast means.

        Under a flat start its mean is NaN. The default start for counts gives it one, but nobody chose that prior.
        """
        unknown = np.isnan(means + future.undefined)
        if not (self.layout.start_is_default and isinstance(self.spec.start, NormalStart)):
            return unknown
        seen, later = self.observed_design(), future.packed.known()
        is_lost = (seen[0] == 0) | any(piece.is_level for piece in self.layout.pieces)
        unseen = (later.coefficient > 0) & ~self.layout.has_prior & (np.ptp(seen, axis=0) == 0) & is_lost
        return unknown | (seen[0] != later.F)[:, unseen].any(axis=1)

    @contextmanager
    def dated(self) -> Iterator[None]:
        """Put the user's date into the error of a recursion."""
        try:
            yield
        except StepError as error:
            raise ValueError(error.message.format(when=show(self.data.timeline.index[error.step]))) from None

    def check_room(self, what: str, matrices: float, remedy: str, vectors: int = 4) -> None:
        """Refuse a computation that holds this many matrices and vectors for each step, if there is no room."""
        n, p = len(self.y), len(self.sizes)
        check_memory(f"{what} {n:,} steps of {p} states", n * (matrices * p * p + vectors * (p + 8)), remedy)

    # The parameters

    def default_prior(self, parameter: Parameter) -> Prior:
        """Return the prior that a parameter has when none is given; for a noise, that of its sigma."""
        scale = np.nan
        if parameter.role is SLAB_SCALE:
            scale = self.family.spread(self.y)
        elif parameter.role in (NOISE, GLOBAL_SCALE):
            scale = self.family.scale(self.y, parameter.accumulates and parameter.role is NOISE)
        if parameter.owner is self.layout.observation and self.family.columns:  # it is the sigma at a weight of 1
            scale /= np.sqrt(per_step(self.family.variance_weights(self.data), len(self.y))[self.observed].mean())
        return self.solver.default_prior(parameter, parameter.default_prior(scale, self._observed_stretch))

    def priors(self) -> dict[str, Any]:
        """Return what each free parameter follows, with the defaults worked out."""
        return {p.name: self.default_prior(p) if p.value is None else p.value for p in self.free}

    def with_priors_fixed(self) -> "Problem":
        """Return the problem with its default priors and start written out, so that other data do not change them."""
        return self.replace(start=self.spec.start, **self.priors())

    def unknowns(self, values: Mapping[str, Any], draws: int | None = None) -> Array:
        """Return x for the free parameters' values, or a row of it for each of their ``draws``."""
        values = complete(self.parameters, {**self.latents, **values})
        batch = () if draws is None else (draws,)
        parts = [np.asarray(f.function(np, *(values[name] for name in f.needs))) for f in self.formulas]
        if self.latents:  # what is fixed, or stands in, has no row for each draw
            parts = [
                np.broadcast_to(part, (*batch, f.size)) if part.size == f.size and part.ndim < 2 else part
                for f, part in zip(self.formulas, parts, strict=True)
            ]
        return np.concatenate([np.zeros((*batch, 0)), *(part.reshape(*batch, -1) for part in parts)], axis=-1)

    def fixed(self, action: str) -> Array:
        """Return x for a model with nothing left to estimate, or name what is."""
        if self.free:
            raise ValueError(
                f"{action} needs every parameter fixed, and these are not: {listing(p.name for p in self.free)}. "
                "Give them numbers, perhaps with model.replace, or use model.fit."
            )
        return self.unknowns({}) if self.latents else NO_UNKNOWNS

    def typical_values(self) -> dict[str, Any]:
        """Return ordinary values of the free parameters, for finding what does not depend on them."""
        values: dict[str, Any] = {}
        rng = np.random.default_rng(0)
        periods = 0
        for p in self.free:
            if p.role is NOISE:
                values[p.name] = self.solver.typical_noise ** (2 / p.power)
            elif p.role in (GLOBAL_SCALE, SLAB_SCALE):
                values[p.name] = self.solver.typical_noise or 0.1
            elif p.role is LOCAL_SCALE:
                values[p.name] = np.ones(p.shape)
            elif p.role is PERIOD:
                values[p.name] = (
                    p.role.typical * max(self.usual_gap, 1) * 0.9**periods
                )  # equal periods would look alike
                periods += 1
            elif p.role is DAMPING:
                values[p.name] = p.role.typical ** (1 / self.usual_gap)
            elif p.slot == "W":
                values[p.name] = np.ones(p.shape) * (np.eye(p.shape[-1]) if len(p.shape) > 1 else 1)
            elif p.slot in ("F", "G"):
                values[p.name] = rng.uniform(0.2, 1, p.shape) / (p.shape or (1,))[-1]
            else:
                values[p.name] = p.role.typical
        return values

    # Computing, through the solver

    def likelihood(self, x: Array, y: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the one-step terms, and the gradients of their sum in y and in x."""
        return Filter.of(self.solver, "the likelihood of each step").one_step_terms(self.y if y is None else y, x)

    def one_step(self, x: Array, y: Array | None = None) -> Predictive:
        """Return the forecast of each row from the earlier steps."""
        return Filter.of(self.solver, "coverage").one_step(self.run(x, y=y))

    def normal_scores(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        """Return the errors of those, which are standard normal if the model is right; NaN where there is none."""
        run, errors = self.solver.residuals(x, y, rng)
        return np.where(run.scored, errors, np.nan)

    def run(self, x: Array, state: Any = None, *, y: Array | None = None, moments: bool = False) -> Pass:
        """Filter, from the start or from a state."""
        if state is None:
            return self.solver.run(x, y=y, moments=moments)
        return Filter.of(self.solver, "update").run(x, state, y=y, moments=moments)

    def check(self, *, estimating: bool, allow_unseen: bool = False, run: Pass | None = None) -> Pass:
        """Refuse data that cannot determine the states or, if ``estimating``, leave nothing to score.

        With ``allow_unseen``, a coefficient whose regressor has been zero so far may stay diffuse.
        """
        if estimating:
            self._check_time_unit()
        run = run or self.run(self.unknowns(self.typical_values()))
        self.solver.check(run, int(estimating), allow_unseen)
        return run

    def check_noise(self, run: Pass) -> None:
        """Refuse to estimate variances from a series that the model reproduces without any noise."""
        if found := self.solver.faults("noise", run=run):
            raise ValueError(*found)

    def _check_time_unit(self) -> None:
        rates = [p.name for p in self.free if p.role in (DISCOUNT, DAMPING)]
        if rates and self.usual_gap < _SHORTEST_GAP:
            gap = duration_in_words(self.data.timeline, self.usual_gap)
            raise ValueError(
                f"The time_unit is {1 / self.usual_gap:,.0f} times the usual gap, {gap}. Over so long, "
                f"{listing(rates)} would be too near zero to estimate. Choose a time_unit near that gap."
            )

    def check_self_contained(self) -> None:
        """Refuse parameters that only the user's own PyMC model can give values to."""
        if symbolic := [p.name for p in self.free if isinstance(p.value, Expression)]:
            raise ValueError(
                f"{listing(symbolic)} came from a PyMC model. Use observe and sample there, then Fit.from_pymc."
            )

    def warn_if_unsound(self, x: Array, run: Pass) -> None:
        """Warn if the pass depends on how a regressor is coded, has diverged, or has lost its digits."""
        warn_of(*self.solver.faults("coding", x, run), *self.solver.faults("pass", run=run))

    def expected(self, signal: Array) -> Array:
        """Return the expected observations for sums of what ``split`` gives; under a transform, their medians."""
        return self.view.transform.inverse(self.family.expected(signal, self.data))

    def with_errors(self, predictive: Forecasts, xs: Array) -> Forecasts:
        """Return forecasts of these rows at those xs, whose signal leaves out any errors that are states."""
        return predictive

    def known(self, x: Array, y: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Return the states as known after each step: their means, spreads and dof, and the components' means."""
        run, width = self.run(x, y=y, moments=True), self.view.width
        found = run.moments()
        mean = np.repeat(found.m, width, axis=0)
        spread = np.repeat(np.einsum("tii->ti", found.C), width, axis=0) * run.scale[1:, None]
        is_open = (np.isnan(mean) & (run.system.F != 0)) @ self._membership
        parts = self.split(x[None], np.nan_to_num(mean)[None])[0] + self.in_components(np.where(is_open, np.nan, 0.0))
        return self.view.states(mean), self.view.states(spread), run.dof[1:], parts

    @property
    def _membership(self) -> Array:
        return self.layout.block[:, None] == np.arange(len(self.layout.pieces))

    def in_components(self, parts: Array) -> Array:
        """Return the user's components for what each of the problem's own adds to the signal, (..., rows, pieces)."""
        return parts

    def split(self, xs: Array, states: Array) -> Array:
        """Return what each component adds to the signal, (draws, n, components), for states (draws, n, p)."""
        F = np.array([self.packed.system(x).F for x in (xs if len(self.packed.terms_in("F").where[0]) else xs[:1])])
        membership = self._membership
        parts = np.where(self.unknown_design @ membership, np.nan, (states * F) @ membership.astype(float))
        return self.in_components(parts)
