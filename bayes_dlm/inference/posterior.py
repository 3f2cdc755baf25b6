"""A problem with draws of its parameters, and what follows from them draw by draw."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_dlm._support.arguments import Seed, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn_of
from bayes_dlm._support.progress import progress
from bayes_dlm._support.streams import generator, stream_of
from bayes_dlm.components.parameters import NOISE, PARTIAL, complete
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.convergence import convergence, low_chains
from bayes_dlm.inference.dispatch import draw_unknowns, preparing
from bayes_dlm.inference.names import draw_coordinates, variable_name
from bayes_dlm.inference.settings import Settings, integer_seed
from bayes_dlm.inference.summaries import HELD
from bayes_dlm.kalman.compiling.threads import cost
from bayes_dlm.kalman.recursions.linalg import roots
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.abilities import Filter, LinearNormal
from bayes_dlm.solvers.conditional import conditional
from bayes_dlm.solvers.parts_ahead import mean_parts
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import QUICKEST

R_HAT = 1.01  # above this, a fit warns
POOLED_R_HAT = 1.05  # for the members of a combination, whose short chains pass the other by chance
_STACK = 32  # the fewest draws that fill the lanes of several threads
_STACK_COST = 2**29
_STACK_NUMBERS = 2**19  # in one array with a row for each draw of a stack
_MOST_PATHS = 1000


class Batch(NamedTuple):
    """Some draws, with their unknowns and their series."""

    rows: Array
    x: Array
    y: Array  # less the user's own mean


@dataclass(frozen=True, eq=False)
class Posterior:
    """``groups`` are those of ArviZ. The user's own mean is in ``own_mean``, and latent variables in ``latent``."""

    problem: Problem
    groups: Mapping[str, xr.Dataset]
    settings: Settings
    own_model: bool = field(default=False)  # sampled in the user's PyMC model, so it cannot be refitted
    stream: int | None = None  # tells its random numbers from those of other series; None in a file without one

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""
        return self.groups["posterior"].sizes["chain"], self.groups["posterior"].sizes["draw"]

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.shape[0] * self.shape[1]

    def __getitem__(self, name: str) -> Array:
        return self.groups["posterior"].variables[variable_name(name)].values

    @cached_property
    def x(self) -> Array:
        """The unknowns of the system at each draw, (size, k)."""
        return self._unknowns(self.problem)

    def _unknowns(self, problem: Problem) -> Array:
        values = {p.name: self[p.name].reshape(self.size, *p.shape) for p in problem.free}
        for name in problem.latents if problem is self.problem else ():
            values[name] = self.groups["latent"][variable_name(name)].to_numpy().reshape(self.size, -1)
        return problem.unknowns(values, self.size)

    @cached_property
    def mean(self) -> Array | None:
        """The user's own mean at each draw, (size, n)."""
        return self.groups["own_mean"]["mean"].to_numpy().reshape(self.size, -1) if "own_mean" in self.groups else None

    def rng(self, seed: Seed, purpose: int = 0) -> np.random.Generator:
        """Return the generator for a seed; without one, a stream that follows from the fit's own seed."""
        if self.stream is None:
            return np.random.default_rng([self.settings.seed, purpose] if seed is None else seed)
        return generator(self.settings.seed if seed is None else seed, purpose, self.stream)

    def thinned(self, draws: int | None) -> "Posterior":
        """Keep about ``draws`` draws in all, evenly spaced along each chain."""
        if draws is None or whole("draws", draws) >= self.size:
            return self
        chains = min(self.shape[0], int(draws))
        picks = {
            "chain": slice(chains),
            "draw": np.linspace(0, self.shape[1] - 1, -(-int(draws) // chains)).round().astype(int),
        }
        return replace(self, groups={name: g.isel(picks) if "draw" in g.dims else g for name, g in self.groups.items()})

    @property
    def alike(self) -> bool:
        """Whether every draw has the same parameters."""
        return not self.x.shape[1] and self.mean is None

    def _chunks(self, description: str, length: int) -> Iterator[Array]:
        """Go through the draws in order, so many at a time."""
        starts = range(0, self.size, length)
        return (
            np.arange(k, min(k + length, self.size))
            for k in progress(starts, len(starts), description, self.settings.progressbar)
        )

    def series(self, rows: Array) -> Array:
        """Return y less the user's own mean at those draws, (len(rows) or 1, n)."""
        return self.problem.y[None] if self.mean is None else self.problem.y - self.mean[rows]

    def batches(self, description: str) -> Iterator[Batch]:
        """Go through the draws that share their parameters: one at a time, or all if nothing was sampled."""
        for rows in self._chunks(description, self.size if self.alike else 1):
            yield Batch(rows, self.x[rows[0]], self.series(rows)[0])

    def stacks(self, description: str, width: int = 1) -> Iterator[Batch]:
        """Go through the draws, a fraction of a second's filtering at a time. Each x and y is a stack of them.

        The stacks are smaller if each draw will fill rows of a great ``width``.
        """
        vectors = _STACK_COST // cost(_STACK, len(self.problem.y), len(self.problem.sizes))
        vectors = min(vectors, _STACK_NUMBERS // (_STACK * width))
        for rows in self._chunks(description, self.size if self.alike else _STACK * max(vectors, 1)):
            yield Batch(rows, self.x[:1] if self.alike else self.x[rows], self.series(rows))

    def runs(self, description: str) -> Iterator[tuple[Batch, Pass]]:
        """Filter at each draw."""
        return ((batch, self.problem.run(batch.x, y=batch.y)) for batch in self.batches(description))

    def table(self, what: str, *shape: int, copies: int = 1) -> Array:
        """Return an empty array with a row for each draw, if there is room for it."""
        remedy = "Pass draws= to use fewer, or call summarize_states or summarize_components, which work in chunks."
        check_memory(f"{what} for {self.size:,} draws", copies * self.size * np.prod(shape, dtype=float), remedy)
        return np.empty((self.size, *shape))

    def paths(self, seed: Seed, method: str | None) -> Iterator[tuple[Array, Array]]:
        """Draw one path of the states for each draw; yield the rows and their paths, a few at a time."""
        rng = self.rng(seed, 1)
        method = QUICKEST if method is None else method
        length = int(np.clip(HELD // (2 * len(self.problem.y) * len(self.problem.sizes)), 1, _MOST_PATHS))
        for rows in self._chunks("Drawing states", length):
            xs, draws = (self.x[:1], len(rows)) if self.alike else (self.x[rows], 1)
            yield rows, self.problem.solver.sample_states(xs, draws, rng, method, self.series(rows))

    def terms(self) -> Array:
        """Return the one-step log densities on the scale of the model, (size, n); NaN where a step is not scored."""
        terms = self.table("The log-likelihood", len(self.problem.y))
        for rows, xs, ys in self.stacks("Scoring"):
            terms[rows] = Filter.of(self.problem.solver, "log_likelihood").terms_each(xs, ys)
        terms[:, ~self.problem.run(self.centre()).scored] = np.nan
        return terms

    def carried_through(self, whole: Problem) -> Array:
        """Return what stands for those densities at the later steps of a longer problem, given the latent variables.

        They are NaN for the earlier steps, and after any observation that these draws cannot forecast.
        """
        since, rng = len(self.problem.y), self.rng(None, 6)
        terms = self.table("The log-likelihood", len(whole.y), copies=3)
        xs = self._unknowns(whole)
        for rows, past_xs, _ in self.stacks("Scoring"):
            terms[rows, since:] = conditional(whole).carry_on(self.problem, past_xs, xs[rows], rng)
        run = whole.run(xs[self._central_draw])
        blind = whole.observed & ~(run.scored & ~np.isnan(whole.undefined))
        steps = np.arange(len(whole.y))
        terms[:, (steps < since) | np.logical_or.accumulate(blind & (steps >= since))] = np.nan
        return terms

    def filtered(self) -> Predictive:
        """Return the states after each step, row by row and state by state, with a member for each draw."""
        Filter.of(self.problem.solver, "filtered_states")
        self.table("The filtered states", len(self.problem.y), len(self.problem.view.spec.states), copies=6)
        members = []
        for batch in self.batches("Filtering"):
            mean, spread, dof, _ = self.problem.known(batch.x, batch.y)
            arrays = np.broadcast_arrays(mean, spread, spread, dof[:, None])
            members.append(Predictive(*(array.reshape(1, -1) for array in arrays)))
        return Predictive.pooled(members)

    def one_step(self) -> Predictive:
        """Return the one-step forecasts, with a member for each draw."""
        self.table("One-step forecasts", len(self.problem.y), copies=8)
        members = []
        for batch in self.batches("Filtering"):
            member = self.problem.one_step(batch.x, batch.y)
            members.append(member if self.mean is None else replace(member, mean=member.mean + self.mean[batch.rows]))
        return type(members[0]).pooled(members)

    def forecast(self, future: Problem, seed: Seed) -> tuple[Predictive, Array]:
        """Return the forecast distribution, and one joint path for each draw."""
        rng = self.rng(seed, 2)
        members = []
        paths = self.table("Forecasts", len(future.y), copies=12)
        later = self._unknowns(future)
        if self.alike:
            state = self.problem.run(self.x[0]).state
            return Filter.of(future.solver, "forecast").forecast_from(later[0], state, self.size, rng)
        for rows, xs, ys in self.stacks("Forecasting", len(future.y)):
            member, paths[rows] = self.problem.solver.forecast(xs, ys, future.solver, later[rows], rng)
            members.append(member)
        return type(members[0]).pooled(members), paths

    def distribution(
        self, stacks: Iterable[tuple[Array, Array]], future: Problem, hold: bool
    ) -> Predictive | Deferred | None:
        """Return that distribution alone, for stacks of x and y that cover the draws; None if it rests on paths."""
        if not isinstance(solver := self.problem.solver, LinearNormal):
            return None
        later = LinearNormal.of(future.solver, "forecast")
        return solver.forecast_distribution(stacks, later, self._unknowns(future), hold)

    def forecast_on_demand(self, future: Problem, seed: Seed) -> tuple[Predictive, Callable[[], Array]]:
        """Return the same with a function for the paths. If filtering again costs little, they wait for its call."""
        problem = self.problem
        if not self.alike and cost(self.size, len(problem.y), len(problem.sizes)) <= _STACK_COST:
            self.table("Forecasts", len(future.y), copies=12)
            ys = self.series(np.arange(self.size))
            if isinstance(predictive := self.distribution([(self.x, ys)], future, hold=True), Predictive):
                settled = None if seed is None else integer_seed(seed)
                return predictive, lambda: self.forecast(future, settled)[1]
        predictive, paths = self.forecast(future, seed)
        return predictive, paths.copy

    def parts_of(self, future: Problem) -> Callable[[], Array]:
        """Return a function for what each component adds to the mean of that forecast, (steps, components)."""
        return partial(self._parts_of, future)

    def _parts_of(self, future: Problem) -> Array:
        means = self.table("The last states", len(self.problem.sizes))
        for rows, xs, ys in self.stacks("Filtering"):
            means[rows] = self.problem.solver.last_states(xs, ys).mean
        return mean_parts(future, self._unknowns(future), means)

    @cached_property
    def _central_draw(self) -> int:
        is_latent = [bool(self.problem.latents.keys() & f.needs) for f in self.problem.formulas]
        plain = ~np.repeat(np.array(is_latent, bool), [f.size for f in self.problem.formulas])
        order = self.x[:, plain].argsort(axis=0)
        ranks = np.empty(order.shape)
        np.put_along_axis(ranks, order, np.arange(self.size)[:, None], axis=0)
        return int(((ranks - self.size / 2) ** 2).sum(axis=1).argmin())

    def centre(self) -> Array:
        """Return x at the draw nearest the posterior medians."""
        return self.x[self._central_draw]

    def central_series(self) -> Array:
        """Return y less the posterior mean of the user's own mean."""
        return self.problem.y if self.mean is None else self.problem.y - self.mean.mean(axis=0)

    def unknowns_at(self, future: Problem) -> Array:
        """Return x for later steps: at each draw, or once if the draws are alike."""
        return self._unknowns(future)[: 1 if self.alike else None]

    def vague_forecast(self, future: Problem) -> str:
        """Return a message if the history is too short for this forecast, or nothing."""
        draw = self._central_draw
        return "".join(future.solver.faults("forecast", self._unknowns(future)[draw], self.problem.run(self.x[draw])))

    def reported(self, scale: str | None = None) -> list[str]:
        """Return what a summary lists: sampled parameters, each noise on one scale, then static coefficients."""
        names = ["obs_" + (scale or "variance")] * bool(self.problem.layout.conjugate)
        for p in self.problem.parameters:
            name = (
                f"{p.stem}_{scale}"
                if scale and p.role is NOISE
                else p.name.removesuffix("_partial" * (p.role is PARTIAL))
            )
            if not isinstance(p.value, float) and not p.shape and variable_name(name) in self.groups["posterior"]:
                names.append(name)
        return names + [self.problem.spec.states[i] for i in static_coefficients(self.problem)]

    def check_refittable(self) -> None:
        """Refuse what needs the model sampled again, if the model is the user's own."""
        if self.own_model:
            raise ValueError(
                "This needs a refit, and a fit from your own PyMC model cannot be refitted. Use model.fit."
            )

    def trouble(self, r_hat: float = R_HAT) -> str:
        """Return what went wrong in the sampling and what to try, or nothing."""
        stats = self.groups["sample_stats"] if "sample_stats" in self.groups else xr.Dataset()
        faults = []
        if divergences := int(stats.variables["diverging"].values.sum()) if "diverging" in stats else 0:
            faults.append(
                f"{divergences} of {self.size} draws diverged. Try target_accept=0.99, priors that suit the scale "
                "of y, or fixing at zero a noise that the data do not support."
            )
        faults.append(_poor_mode(stats))
        checks = {name: convergence(draws) for name, draws in scalar_draws(self.problem, self).items()}
        if poor := [f"{name} ({c['r_hat']:.3f})" for name, c in checks.items() if c["r_hat"] > r_hat]:
            faults.append(
                f"R-hat is above {r_hat} for {listing(poor, 8)}. Try more tune and draws, or firmer priors if the "
                "chains found different modes."
            )
        if few := [f"{name} ({c['ess_bulk']:.0f})" for name, c in checks.items() if c["ess_bulk"] < 100]:
            faults.append(f"The effective sample size is under 100 for {listing(few, 8)}. Try more draws.")
        return " ".join(
            filter(None, [*faults, *map(stats.attrs.get, ("missed_modes", "stuck_mixing", "poor_correction"))])
        )


def _poor_mode(stats: xr.Dataset) -> str:
    """Return a message if some chains have a far lower log density than another, which R-hat can miss."""
    name = next((name for name in ("lp", "logp") if name in stats and stats[name].dims == ("chain", "draw")), None)
    if name is None or not (low := low_chains(stats.variables[name].values)):
        return ""
    chains = f"chain{'s' * (len(low) > 1)} {listing(stats['chain'].values[list(low)])}"
    return (
        f"The log density of {chains} is lower than another chain's by up to {max(low.values()):.0f}. Such a chain is "
        "stuck in a poor mode, and its draws bias every result. Try more tune, another seed, or priors that rule that "
        "mode out."
    )


def scalar_draws(problem: Problem, values: Any) -> dict[str, Array]:
    """Return the draws whose convergence is judged, each (chain, draw). A matrix of the user's may hold constants."""
    found = {}
    for p in problem.free:
        if not p.shape:
            found[p.name] = values[p.name]
        found |= {f"{p.name}[{entry}]": values[p.name][..., k] for k, entry in enumerate(p.entries)}
    return found


def static_coefficients(problem: Problem) -> list[int]:
    """Return the positions of the regression coefficients, steps and pulses that never change."""
    found = []
    moved = {
        i for event in problem.spec.interventions if event.component for i in problem.layout.select(event.component)
    }
    for piece in problem.layout.pieces:
        if piece.is_effect and piece.component.slots.get("discount", 1) == 1:
            noisy = (problem.packed.known().W[0] + problem.packed.unknown().W[0]).diagonal() > 0
            found += [int(i) for i in piece.states if not noisy[i] and i not in moved]
    return found


def assemble_posterior(
    problem: Problem,
    values: Mapping[str, Array],
    settings: Settings,
    groups: Mapping[str, xr.Dataset],
    own_name: str = "",
) -> Posterior:
    """Return the posterior for draws of the free parameters and latent variables, with what follows from them.

    ``own_name`` is that of the series in the user's own PyMC model, if it was sampled there.
    """
    latents = {name: values[name] for name in problem.latents}
    variables = _variables(complete(problem.parameters, {k: v for k, v in values.items() if k not in latents}))
    if "posterior" in groups:
        posterior = groups["posterior"].assign(variables)
    else:
        posterior = xr.Dataset(variables, draw_coordinates(settings.chains, settings.draws))
    observed = xr.Dataset({"y": ("time", problem.data.y)}, {"time": problem.data.timeline.plain()})
    if latents:
        groups = {
            **groups,
            "latent": xr.Dataset(_variables(latents), {dim: posterior[dim] for dim in ("chain", "draw")}),
        }
    groups = {**groups, "posterior": posterior, "observed_data": observed}
    result = Posterior(problem, groups, settings, bool(own_name), stream_of(problem.y, own_name))
    if drawn := _closed_form_draws(result):
        posterior.update(_variables(drawn))
    return result


def _variables(found: Mapping[str, Any]) -> dict[str, tuple]:
    """Return the values that have draws, as xarray takes them."""
    labelled = {variable_name(name): value for name, value in found.items() if np.ndim(value) >= 2}
    return {
        label: (("chain", "draw", *(f"{label}_dim_{k}" for k in range(value.ndim - 2))), value)
        for label, value in labelled.items()
    }


def _closed_form_draws(posterior: Posterior) -> dict[str, Array]:
    """Draw what the filter integrates out and a summary shows: static coefficients, and the last learnt V."""
    problem, rng = posterior.problem, posterior.rng(None, 3)
    states = static_coefficients(problem)
    conjugate = problem.layout.conjugate
    if not states and not conjugate:
        return {}
    coefficients = posterior.table("Coefficients", len(states))
    V = posterior.table("Variances")
    for rows, xs, ys in posterior.stacks("Drawing coefficients"):
        mean, cov, scale, dof = problem.solver.last_states(xs, ys)
        scale = scale * dof / rng.chisquare(dof, len(rows)) if conjugate else np.ones(len(rows))
        factors = roots(np.ascontiguousarray(np.nan_to_num(cov[:, states][..., states])))
        noise = (factors @ rng.standard_normal((len(rows), len(states), 1)))[..., 0]
        coefficients[rows] = mean[:, states] + noise * np.sqrt(scale)[:, None]
        V[rows] = scale * (conjugate.s0 if conjugate else np.nan)
    found = {problem.spec.states[i]: coefficients[:, k] for k, i in enumerate(states)}
    found |= {"obs_variance": V, "obs_sigma": np.sqrt(V)} if conjugate else {}
    return {name: value.reshape(posterior.shape) for name, value in found.items()}


def check_estimable(problem: Problem, allow_unseen: bool = False) -> None:
    """Refuse, before any sampling, data from which the parameters cannot be learnt."""
    run = problem.check(estimating=bool(problem.free), allow_unseen=allow_unseen)
    if any(p.role is NOISE and p.value is None for p in problem.free):
        problem.priors()
        problem.check_noise(run)


def sample(problem: Problem, settings: Settings, allow_unseen: bool = False) -> Posterior:
    """Sample the posterior of a problem's parameters; with none free there is no MCMC."""
    problem.check_self_contained()
    check_memory(
        "The draws",
        settings.chains * (settings.draws + settings.tune) * (30 + 6 * len(problem.free)),
        "Take fewer draws.",
    )
    with preparing(problem, settings):
        check_estimable(problem, allow_unseen)
    values, groups = dict[str, Array](), dict[str, xr.Dataset]()
    if problem.free or problem.latents:
        values, groups["sample_stats"] = draw_unknowns(problem, settings)
    return assemble_posterior(problem, values, settings, groups)


def warn_of_trouble(posterior: Posterior, r_hat: float = R_HAT) -> None:
    """Warn about poor sampling, and about faults in the model at the centre of the posterior."""
    problem, x = posterior.problem, posterior.centre()
    warn_of(posterior.trouble(r_hat), *problem.solver.faults("estimates", x))
    problem.warn_if_unsound(x, problem.run(x, y=posterior.central_series()))
