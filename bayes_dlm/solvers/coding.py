"""Block discounts that depend on how a regressor is coded.

Adding c to a regressor turns the level μ into μ - c β, which is the same model. But a block discount adds a
share of the level's own variance, and that now includes c² times the coefficient's. A dummy that comes to stay at 1
does the same from then on.
"""

from dataclasses import replace

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.problem import Problem

_MATERIAL = 2.0  # in the log-likelihood
_LASTING = 5  # the observations for which a regressor must keep one value
_INFLATED = 1.5  # the variance of the level, over that of its sum with the effect


def _offsets(problem: Problem) -> dict[str, float]:
    """Return the median of each regressor that starts away from zero and stays further from it than its sd."""
    seen, found = problem.observed, {}
    for name in (name for name, levels in problem.layout.meeting.factors().items() if not levels):
        values = problem.data.X[name][seen]
        if len(values) and min(abs(values[0]), abs(np.median(values))) > values.std() > 0:
            found[name] = float(np.median(values))
    return found


def _recoded(problem: Problem, level: int, offsets: dict[str, float]) -> Problem:
    spec = problem.spec
    change = np.eye(len(problem.sizes))
    change[level, [spec.states.index(name) for name in offsets]] = list(offsets.values())
    if isinstance(start := spec.start, NormalStart):
        mean = np.broadcast_to(start.mean, len(change))
        cov = as_matrix("cov", start.cov, spec.states)
        spec = spec.replace(start=NormalStart(change @ mean, change @ cov @ change.T))
    X = {name: values - offsets.get(name, 0.0) for name, values in problem.data.X.items()}
    return type(problem)(spec, replace(problem.data, X=X))


def _off_centre(problem: Problem, level: int, x: Array, run: Pass) -> str:
    """Return a message if centring the regressors would change a pass materially."""
    spec, inflate = problem.spec, run.system.inflate
    offsets = _offsets(problem)
    discounted = inflate[0].diagonal() > 0
    if not offsets or not discounted[[level, *map(spec.states.index, offsets)]].any():
        return ""
    gain = _recoded(problem, level, offsets).likelihood(x, run.y)[0].sum() - np.nansum(run.terms)
    # Recoding a coefficient that drifts gives another model, which is worth naming only if it is the better one.
    if not _MATERIAL < (abs(gain) if discounted[level] else gain) < np.inf:
        return ""
    return (
        f"Block discounting depends on the coding of {listing(offsets)}: away from zero, a regressor is confounded "
        f"with {spec.states[level]}, and a discount on either inflates what the two share. Recode it by "
        f"subtracting its usual value ({listing(f'{value:.4g}' for value in offsets.values())}), which changes the "
        f'log-likelihood by {gain:+.1f}. Or use sigmas, or discounting="joint" with one discount.'
    )


def _longest_stay(problem: Problem) -> tuple[int, int] | None:
    """Return the effect whose regressor starts at zero and then keeps another value for longest, and until when."""
    steps, design = np.flatnonzero(problem.observed), problem.observed_design()
    stays = []
    for state in np.flatnonzero((problem.packed.known().coefficient > 0) & (design[0] == 0)):
        ends = np.flatnonzero(np.r_[np.diff(design[:, state]) != 0, True])
        lengths = np.diff(np.r_[-1, ends]) * (design[ends, state] != 0)
        stays.append((lengths.max(), int(state), int(steps[ends[lengths.argmax()]])))
    return max(stays)[1:] if stays and max(stays)[0] >= _LASTING else None


def _lasting_effect(problem: Problem, level: int, x: Array, run: Pass) -> str:
    """Return a message if the discount of the level acts on what it shares with a step, or with a dummy that stays."""
    if not run.system.inflate[0, level, level] or (stay := _longest_stay(problem)) is None:
        return ""
    state, step = stay
    cov = problem.part(slice(step + 1)).run(x, y=run.y[: step + 1]).last()[1][np.ix_([level, state], [level, state])]
    together = np.array([1.0, per_step(run.system.F, len(run.y))[step, state]])
    if not cov[0, 0] > _INFLATED * (together @ cov @ together):
        return ""
    states = problem.spec.states
    return (
        f"The discount of {states[level]} is inflated by {states[state]}. While that effect lasts, the data show only "
        f"their sum, and by {show(problem.data.timeline.index[step])} the discount acts on "
        f"{cov[0, 0] / (together @ cov @ together):.2g} times the sum's variance. So the filter forgets faster and "
        f"forecasts more widely than was meant. Mark the event by an Intervention on {states[level]}, use a dummy that "
        "is 1 before it and 0 after it, or give a sigma in place of the discount."
    )


def coding_trouble(problem: Problem, x: Array, run: Pass) -> str:
    """Return a message if a block discount depends materially on how a regressor is coded, or nothing."""
    levels = [int(piece.states[0]) for piece in problem.layout.pieces if piece.is_level]
    is_in_blocks = len(run.system.inflate) and problem.spec.discounting == "block"
    if not levels or not is_in_blocks or problem.data.timeline.elapsed or not run.scored.any():
        return ""
    return _off_centre(problem, levels[0], x, run) or _lasting_effect(problem, levels[0], x, run)
