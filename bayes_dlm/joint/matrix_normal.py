"""West and Harrison's matrix-normal model (chapter 16): series with one F, G and W, and a learnt covariance Σ.

    y_t' = F'Θ_t + v_t'    v_t ~ N(0, Σ)    Θ_t = G Θ_(t-1) + Ω_t    Ω_t ~ N(0, W_t, Σ)

The gain A and the variance Q are those of any one series, so one pass of the kernel gives them. Then

    e = y - M'G'F    M = G M + A e'    n = β n + 1    n S = β n S + e e' / Q

where Σ is inverse Wishart with estimate S, and β is the variance discount. Forecasts are multivariate Student-t.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import changed
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.specification import layout_of
from bayes_dlm.families.transforms import Transform
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.results import Ahead, OneStep, Smooths
from bayes_dlm.joint.specification import parts_of
from bayes_dlm.joint.view import Joint
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.run import Run, per_step
from bayes_dlm.kalman.recursions.system import State
from bayes_dlm.kalman.smoothing.smoother import smooth_scale
from bayes_dlm.limits import check_memory
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.gaussian.forecasting import as_if_observed
from bayes_dlm.solvers.parts_ahead import mean_parts
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem

_BLOCK = 64  # the most steps whose errors join the estimate of Σ at once
_LEAST_WEIGHT = 1e-4  # that a variance discount may leave to the first of them


def _forecasts(problem: Problem, common: Run, values: Array, states: list[Any]) -> tuple[Array, list[State]]:
    """Return the one-step means (n, k) and each series' last state, by the gains of a pass with the same gaps.

    The steps that determine a flat start go through the kernel series by series.
    """
    system, (n, count) = common.system, values.shape
    means = np.empty((n, count))
    if head := int((common.tape.steps[:-1, s.FOLDED] < len(common.state.U)).sum()):
        opening = problem.part(slice(head))
        runs = [opening.run(NO_UNKNOWNS, state, y=y[:head]) for state, y in zip(states, values.T, strict=True)]
        means[:head], states = np.transpose([run.forecast for run in runs]), [run.state for run in runs]
    if head == n:
        return means, states
    M = np.transpose([system.m0 if state is None else state.M[-1] for state in states])
    F, regime = per_step(system.F, n), per_step(system.regime, n)
    for t in range(head, n):
        M = system.G[regime[t]] @ M
        means[t] = F[t] @ M
        if not np.isnan(values[t, 0]):
            M += np.outer(common.tape.gain[t, : len(M)], values[t] - means[t])
    return means, [common.state._replace(M=np.vstack([common.state.M[:-1], m])) for m in M.T]


def _learn(root: Array, errors: Array, decay: Array) -> tuple[Array, Array, Array, Array]:
    """Add errors e / √Q (n, k), zero where unscored, to n S = root'root.

    Return the new root; and at each step, for the n S that it meets, its diagonal, log |n S| and e'(n S)⁻¹e / Q.
    """
    n = len(errors)
    diagonals, determinants, distances = np.empty(errors.shape), np.empty(n), np.empty(n)
    length = int(np.clip(np.log(_LEAST_WEIGHT) / min(np.log(decay.min(initial=1)), -1e-9), 1, _BLOCK))
    for first in range(0, n, length):
        rows = slice(first, first + length)
        weights = np.cumprod(decay[rows])
        added = errors[rows] / np.sqrt(weights)[:, None]
        white = linalg.solve_triangular(root, added.T, trans="T", check_finite=False)
        growth = np.diag(np.linalg.qr(np.vstack([white, np.eye(len(added))]), mode="r")) ** 2
        distances[rows] = growth - 1
        determinants[rows] = len(root) * np.log(weights) + 2 * np.log(np.abs(root.diagonal())).sum()
        determinants[rows] += np.r_[0, np.log(growth[:-1]).cumsum()]
        diagonals[rows] = weights[:, None] * np.vstack([(root**2).sum(axis=0), added[:-1] ** 2]).cumsum(axis=0)
        root = np.sqrt(weights[-1]) * np.linalg.qr(np.vstack([root, added]), mode="r")
    return root, diagonals, determinants, distances


def _draw_errors(root: Array, run: Run, Q: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draw the one-step errors (draws, n, k) of future steps in turn, each adding to the n S of the next."""
    decay, dof = run.decay[0], run.forecast_dof[0]
    added = np.empty((draws, len(Q), len(root)))  # each e / √Q
    for t in range(len(Q)):
        weights = np.sqrt(decay ** np.arange(t, 0, -1)) * rng.standard_normal((draws, t))
        normal = np.sqrt(decay ** (t + 1)) * rng.standard_normal((draws, len(root))) @ root
        normal += (weights[:, None] @ added[:, :t])[:, 0]
        added[:, t] = normal / np.sqrt(rng.chisquare(dof, (draws, 1)))
        dof = decay * (dof + 1)
    return added * np.sqrt(Q)[:, None]


def _responses(run: Run, gains: Array, errors: Array) -> Array:
    """Return what the one-step errors (draws, n, k) up to each future observation add to it."""
    system, n = run.system, len(gains)
    carried, responses = np.zeros((len(errors), errors.shape[2], len(system.unit))), errors.copy()
    for t, (F, r) in enumerate(zip(per_step(system.F, n), per_step(system.regime, n), strict=True)):
        carried = carried @ system.G[r].T
        responses[:, t] += carried @ F
        carried += errors[:, t, :, None] * gains[t]
    return responses


class _Known(NamedTuple):
    """All that the filter needs in order to go on."""

    common: State | None  # of a series of zeros, with the covariance of them all
    states: list[Any]
    root: Array


@dataclass(frozen=True, eq=False)
class MatrixNormalPass:
    """The analysis of a model with a Conjugate."""

    joint: Joint
    one_step: OneStep
    loglik: float
    known: _Known

    @classmethod
    def of(cls, joint: Joint) -> "MatrixNormalPass":
        """Filter from the start."""
        if free := joint.model.free_parameters:
            raise ValueError(
                f"Under a Conjugate every other parameter must be fixed, and these are not: {listing(free)}. Give "
                "each component a discount, or sigma=0. To choose the discounts, compare loglik over a few values."
            )
        n0, S0 = _prior_of(joint)
        known = _Known(None, [None] * len(S0), linalg.cholesky(n0 * S0))
        return cls(joint, *_go_on(joint.template, joint.frame, joint.transform, known))

    def then(self, later: Frame) -> "MatrixNormalPass":
        """Return the analysis with further rows. Only they are filtered, once the start is determined."""
        joint, common = self.joint.extended(later), self._common
        if joint.template.spec is not self.joint.template.spec or common.counts[s.FOLDED] < len(common.U):
            return self.of(joint)
        one_step, loglik, known = _go_on(self.joint.template.then(later.steps), later, joint.transform, self.known)
        whole = OneStep(*map(np.concatenate, zip(self.one_step, one_step, strict=True)))
        return MatrixNormalPass(joint, whole, self.loglik + loglik, known)

    def check(self, action: str, *, estimating: bool = False, allow_unseen: bool = False) -> None:
        """Refuse data that cannot determine the states."""
        if self._common.counts[s.FOLDED] < len(self._common.U) or estimating:
            self.joint.template.check(estimating=estimating, allow_unseen=allow_unseen)

    @property
    def _common(self) -> State:
        assert self.known.common is not None
        return self.known.common

    @property
    def dof(self) -> float:
        """n: the degrees of freedom of each margin."""
        return float(self._common.counts[s.DOF])

    @property
    def obs_variance(self) -> Array:
        """S: the estimate of Σ."""
        return self.known.root.T @ self.known.root / self.dof

    @cached_property
    def margins(self) -> list[Problem]:
        """The model of each series alone."""
        template, frame = self.joint.template, self.joint.modelled
        prior: Any = template.layout.conjugate
        priors = [changed(prior, s0=float(s0)) for s0 in _prior_of(self.joint)[1].diagonal()]
        return [Problem(template.spec.replace(obs_variance=own), frame.column(j)) for j, own in enumerate(priors)]

    def filtered(self) -> tuple[Array, Array]:
        """Return the means of the states and of the components after each step, each with a row for each series."""
        means, _, _, parts = zip(*(margin.known(NO_UNKNOWNS) for margin in self.margins), strict=True)
        return np.concatenate(np.stack(means, axis=1)), np.concatenate(np.stack(parts, axis=1))

    def parts_ahead(self, future: Problem) -> Array:
        """Return what each component adds to the mean at the template's later steps, (n, k, components)."""
        lasts = (margin.run(NO_UNKNOWNS).last()[0] for margin in self.margins)
        return np.stack([mean_parts(future, NO_UNKNOWNS[None], last[None]) for last in lasts], axis=1)

    def smooth(self) -> Smooths:
        """Return the states given all the data. The covariance is common, and each series has its own scale."""
        parts = []
        for margin in self.margins:
            found, run = margin.solver.smooth(NO_UNKNOWNS), margin.run(NO_UNKNOWNS)
            (scale, dof), F = smooth_scale(run), run.system.F[..., None]
            components = margin.split(NO_UNKNOWNS[None], found.mean[None])[0]
            signal_var = np.maximum((F * (found.cov @ F)).sum(axis=(1, 2)), 0) * scale + margin.undefined
            parts.append((found.mean, np.einsum("tii->ti", found.cov) * scale[:, None], components, signal_var))
        mean, var, components, signal_var = (np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True))
        return Smooths(mean, var, components, signal_var, dof)

    def forecast(self, future: Problem, draws: int, rng: np.random.Generator) -> tuple[Ahead, Array]:
        """Forecast those of the template's later steps that are wanted; also draw joint paths, (draws, rows)."""
        n, count = len(future.y), len(self.known.root)
        check_memory(f"{draws:,} forecast paths", 3 * draws * n * count, "Ask for fewer draws or steps.")
        unit = State(*(array.copy() for array in self._common))  # of a series whose estimate of V is the model's
        unit.counts[s.SQUARES], unit.M[-1], unit.U[:, -1] = unit.counts[s.DOF], 0.0, 0.0
        run: Any = future.run(NO_UNKNOWNS, unit, moments=True)
        centre = _forecasts(future, run, np.full((n, count), np.nan), self.known.states)[0] + future.undefined[:, None]
        gains, Q = as_if_observed(run, unit)
        V = run.system.V[0]
        paths = centre + _responses(run, gains, _draw_errors(self.known.root, run, Q / V, draws, rng))
        standard, _ = Filter.of(future.solver, "forecast").forecast_from(NO_UNKNOWNS, unit, draws, rng, paths=False)
        wanted, scales = future.data.present, np.sqrt(self.obs_variance.diagonal() / V)
        return Ahead(standard.at(wanted), centre[wanted], scales), paths[:, wanted].reshape(draws, -1)


def _prior_of(joint: Joint) -> tuple[float, Array]:
    """Return n0 and the matrix S0."""
    prior: Any = layout_of(parts_of(joint.model)[0]).conjugate
    series = joint.frame.series
    s0 = prior.s0.over("s0", series) if isinstance(prior.s0, PerSeries) else np.full(len(series), prior.s0)
    return prior.n0, s0 if s0.ndim == 2 else np.diag(s0)


def _go_on(problem: Problem, frame: Frame, transform: Transform, known: _Known) -> tuple[OneStep, float, _Known]:
    """Filter a frame from what is known; return its forecasts, its log-likelihood and what is known after it."""
    jacobian, frame = transform.log_slope(frame.values).sum(axis=1), frame.transformed(transform)
    missing, count = np.isnan(frame.values), len(frame.series)
    if (partly := missing & problem.observed[:, None]).any():
        step, column = np.argwhere(partly)[0]
        raise ValueError(
            f"Under a Conjugate a row must be whole or all missing, and {show(problem.data.timeline.index[step])} "
            f"lacks {frame.series[column]!r}. Make such rows NaN, or give sigmas in place of the discounts and the "
            "Conjugate: that model takes any gaps."
        )
    common: Any = problem.run(NO_UNKNOWNS, known.common)
    problem.warn_if_unsound(NO_UNKNOWNS, common)
    means, states = _forecasts(problem, common, frame.values, known.states)
    Q, dof, scored = common.tape.steps[1:, s.VARIANCE] / common.system.V, common.forecast_dof, common.scored
    errors = np.where(scored[:, None], (frame.values - means) / np.sqrt(Q)[:, None], 0.0)
    root, diagonals, determinants, distances = _learn(known.root, errors, common.decay)
    terms = special.gammaln((dof + count) / 2) - special.gammaln(dof / 2)
    terms -= (count * np.log(np.pi * Q) + determinants + (dof + count) * np.log1p(distances)) / 2
    undefined = problem.undefined[:, None]
    one_step = OneStep(means + undefined, diagonals * (Q / dof)[:, None] + undefined, dof)
    return one_step, float((terms + jacobian)[scored].sum()), _Known(common.state, states, root)
