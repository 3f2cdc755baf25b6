"""The priors that are not on a sampled parameter: the start, those of coefficients and a conjugate one. Also bounds.

Raising a tight start to a power leaves it tight, and shows nothing. So each is measured against a vague
version of itself: the log density that is scaled is that of the posterior under it, over that under the vague one.
"""

from collections.abc import Iterator

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.observation import Conjugate
from bayes_dlm.components.priors import Prior, entry_of
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.smoothing.smoother import pseudo_inverse
from bayes_dlm.solvers.problem import Problem

# A posterior is piled against a bound if this share of it lies within this many of its sds.
_PILE, _NEAR = 0.05, 0.25
_WIDER = 100.0


def _variance_density(run: Pass, s0: float, V: Array) -> Array:
    """Return the log density of the last V given the data, which is inverse gamma."""
    from scipy import stats

    return stats.invgamma.logpdf(V, run.dof[-1] / 2, scale=run.dof[-1] * run.scale[-1] * s0 / 2)


def _state_density(run: Pass, states: Array) -> Array:
    """Return the log density of the last states (draws, p) given the data, as if V were at its estimate."""
    mean, cov = run.last()
    cov, errors = cov * run.scale[-1], states - mean
    sizes = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    values = np.linalg.eigvalsh(cov / np.outer(sizes, sizes))
    log_determinant = np.log(values[values > 1e-13 * values[-1]]).sum() + 2 * np.log(sizes).sum()
    return -(log_determinant + np.einsum("di,ij,dj->d", errors, pseudo_inverse(cov[None])[0], errors)) / 2


def _against(posterior: Posterior, vague: Problem, last_states: Array | None) -> Array:
    """Return the log ratio of the two posteriors: of the parameters, and of the last states or else of V."""
    problem = posterior.problem
    ratios = np.empty(posterior.size)
    for batch in posterior.batches("Weighing the priors"):
        heights = []
        for version in (problem, vague):
            run = version.run(batch.x, y=batch.y)
            if last_states is None:
                rest = _variance_density(
                    run, problem.layout.arguments["obs_variance"].s0, posterior["obs_variance"].ravel()[batch.rows]
                )
            else:
                rest = _state_density(run, last_states[batch.rows])
            heights.append(version.solver.objective(batch.y, batch.x)[0].sum() + rest)
        ratios[batch.rows] = heights[0] - heights[1]
    return ratios


def wider_coefficients(problem: Problem) -> dict[str, Prior]:
    """Return a far wider version of each normal prior on coefficients."""
    priors = {
        f"{part.name}_prior": part.slots["prior"] for part in problem.view.spec.components if "prior" in part.slots
    }
    return {
        name: Prior("Normal", **{**prior.params, "sigma": _WIDER * prior.params.get("sigma", 1.0)})
        for name, prior in priors.items()
    }


def log_densities(posterior: Posterior, last_states: Array) -> dict[str, Array]:
    """Return what to scale for each of those priors, at each draw. Those that are vague are left out."""
    problem, found = posterior.problem, {}
    if conjugate := problem.layout.conjugate:
        weak = Conjugate(1e-3 * conjugate.n0, conjugate.s0, conjugate.discount)
        vague = problem.replace(obs_variance=weak)
        found["obs_variance"] = _against(posterior, vague, None)
    if (start := problem.solver.start_for("vague")) is not None:
        found["start"] = _against(posterior, problem.replace(start=start), last_states)
    for name, wider in wider_coefficients(problem).items():
        found[name] = _against(posterior, problem.replace(**{name: wider}), last_states)
    return found


def pinned(posterior: Posterior, last_states: Array) -> list[str]:
    """Return the states that the start gives no variance and that nothing moves, so that the data have no say."""
    spec = posterior.problem.spec
    if not isinstance(spec.start, NormalStart):
        return []
    certain = as_matrix("cov", spec.start.cov, spec.states).diagonal() == 0
    still = np.ptp(last_states, axis=0) <= 1e-12 * np.abs(last_states).max(axis=0)
    return [spec.states[i] for i in np.flatnonzero(certain & still)]


def variance_term(posterior: Posterior) -> Array:
    """Return what turns the log-likelihood with a constant V integrated out into that given each draw of V."""
    from scipy import stats

    conjugate = posterior.problem.layout.conjugate
    terms = np.zeros(posterior.size)
    if conjugate is None:
        return terms
    V = posterior["obs_variance"].ravel()
    for batch, run in posterior.runs("Weighing V"):
        weight = conjugate.n0 * run.decay.prod()  # what is left of the prior
        prior = stats.invgamma.logpdf(V[batch.rows], max(weight, 1e-9) / 2, scale=max(weight, 1e-9) * conjugate.s0 / 2)
        terms[batch.rows] = _variance_density(run, conjugate.s0, V[batch.rows]) - prior
    return terms


def _bounds(posterior: Posterior) -> Iterator[tuple[str, float]]:
    """Yield each bound of a prior beyond which its parameter could go."""
    if posterior.own_model:  # the use of a variable is not known here, so 0 and ±1 are taken to be its natural ends
        for name, density in posterior.groups["log_prior"].items():
            yield from ((str(name), end) for end in density.attrs.values() if abs(end) not in (0, 1))
        return
    for parameter in posterior.problem.free:
        from bayes_dlm.inference.priors import support

        prior = posterior.problem.priors()[parameter.name]
        ends = {end for k in range((*parameter.shape, 1)[0]) for end in support(parameter.name, entry_of(prior, k))}
        yield from ((parameter.name, end) for end in ends if parameter.role.lower < end < parameter.role.upper)


def piled_up(posterior: Posterior) -> dict[str, float]:
    """Return the bound of each prior against which the posterior is piled."""
    return {
        name: float(bound)
        for name, bound in _bounds(posterior)
        if (np.abs(posterior[name] - bound) < _NEAR * posterior[name].std(axis=(0, 1))).mean(axis=(0, 1)).max() > _PILE
    }
