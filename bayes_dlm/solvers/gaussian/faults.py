"""Faults that show only when a normal model meets its data, each named in the user's terms."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.layout import Layout
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import usual_V, usual_W
from bayes_dlm.kalman.recursions.passes import StepError
from bayes_dlm.kalman.recursions.run import Run, indefinite, run_filter
from bayes_dlm.kalman.recursions.system import System, V_drifts, is_discounted, is_timed

# The awake columns cannot be told apart when their factor has a singular value this small.
_SINGULAR = 1e-12
# Discounting has diverged when Q is this many times what one discount of the same strength would give.
_DIVERGED = 30.0
_AMPLIFIED = 3.0
_COMPOUNDED = 25.0  # times the variance that a discount's first share would add up to
# Variances, as multiples of an ordinary one.
_BARELY_KNOWN = 1e7
_MOST_DIGITS = 1e13


def _names(layout: Layout, involved: Array) -> str:
    """Name the components that the marked states belong to; in a regression, the columns."""
    names = []
    for piece in layout.pieces:
        if involved[piece.states].any():
            own = np.array(piece.component.states)[involved[piece.states]]
            names.append(f"{piece.name} ({listing(own)})" if piece.columns else piece.name)
    return " and ".join(names)


def _undetermined(run: Run) -> Array:
    """Mark the states that some direction involves which the observations have left unknown."""
    M = run.state.M
    U = run.state.U
    unit = run.system.unit
    lo, hi = int(run.state.counts[s.FOLDED]), int(run.state.counts[s.WOKEN])
    directions = list(M[hi:-1])
    if lo < hi:
        _, values, vectors = np.linalg.svd(U[lo:hi, lo:hi] / np.abs(M[lo:hi] * unit).max())
        directions += list(vectors[values < _SINGULAR * values[0]] @ M[lo:hi])
    sizes = np.abs(np.reshape(directions, (-1, len(unit)))) * unit
    return (sizes > 1e-6 * sizes.max(axis=1, keepdims=True)).any(axis=0)


def check_determined(layout: Layout, run: Run, spare: int, allow_unseen: bool) -> None:
    """Refuse data that leave a diffuse state unknown, or have fewer than ``spare`` further observations.

    With ``allow_unseen``, a coefficient whose regressor has been zero so far may stay diffuse.
    """
    observed = ~np.isnan(run.y)
    involved = _undetermined(run)
    design = run.system.F[observed] if len(run.system.F) > 1 else run.system.F
    unused = involved & ~design.any(axis=0) & (run.system.coefficient > 0)
    flat = len(run.state.U)
    needed = flat - allow_unseen * unused.sum() + spare
    if observed.sum() < needed:
        raise ValueError(
            f"y is too short: it has {observed.sum()} observed values, and the model needs at least {needed}, as "
            f"{flat} states start diffuse. Use fewer states, more data or a NormalStart."
        )
    if unused.any() and not allow_unseen:
        raise ValueError(
            f"The effect of {_names(layout, unused)} cannot be estimated: it is zero at every observation."
        )
    if (involved & ~unused).any():
        raise ValueError(
            f"The states of {_names(layout, involved & ~unused)} cannot be told apart: on these observations, "
            "different values of them give the same series. Remove what is repeated (a second level, a shared "
            "harmonic, a regressor that is constant or collinear), observe more of each season, or give a NormalStart. "
            'If some seasons never occur, name the period, as in Seasonal("day") or Seasonal("week").'
        )


def check_unscaled(run: Run) -> None:
    """Refuse a variance in the units of y while columns wait to be folded: the adjoint needs one weight over them."""
    system, before = run.system, run.tape.steps[:-1]
    if len(system.unscaled):
        is_early = np.take(system.unscaled.any(axis=(1, 2)), system.regime) & (before[:, s.FOLDED] < before[:, s.WOKEN])
        if is_early.any():
            raise StepError(
                'The intervention at {when} has units="y", and comes while the data can barely tell some flat states '
                'apart. The parameters cannot then be estimated. Give a NormalStart, or units="s0".',
                int(is_early.argmax()),
            )


def fits_exactly(run: Run) -> str:
    """Return a message if every forecast is right to rounding error, which leaves no noise to estimate."""
    misses = np.abs(run.y - run.forecast)[run.scored]
    if not len(misses):
        return ""
    tiny = 1e-13 * np.nanmax(np.abs(run.y))
    if not (np.median(misses) <= tiny and misses.max() <= 1e3 * tiny):
        return ""
    return (
        "The model is degenerate on this series: it reproduces y exactly with no noise, so every variance "
        "would go to zero. Fix the variances, or give them priors that stay away from zero."
    )


def no_shocks(run: Run) -> str:
    """Return a message if joint discounts leave no shocks to draw replicates with; needs a pass with moments."""
    if not indefinite(run.system, run.noise).any():
        return ""
    return (
        "Joint discounting with unequal discounts gives the states no joint distribution, so the replicates "
        "start from the first observations alone, and may make a sound model look wrong. Use "
        'discounting="block", or one discount for every component.'
    )


def _discounted_names(layout: Layout, system: System) -> str:
    return _names(layout, system.inflate[0].diagonal() > 0)


def divergence(layout: Layout, system: System, sign: str) -> str:
    """Return the message for a filter that diverges: the discounted components, and the cure."""
    return (
        f"The filter is diverging: {sign}. Discounting {_discounted_names(layout, system)} separately adds noise "
        'faster than the data can tell them apart. Use discounts nearer 1 for long periods, discounting="joint" '
        "with one discount, or a sigma in place of a discount."
    )


def compounding(layout: Layout, system: System) -> str:
    """Return a message if discounts in continuous time make a forecast far wider than a steady loss would."""
    if not is_timed(system) or not is_discounted(system):
        return ""
    share, horizon = system.inflate[0].max(), system.gaps[0].sum()
    log_growth = horizon * np.log1p(share)
    if log_growth < np.log(_COMPOUNDED * (1 + horizon * np.log1p(share))):
        return ""
    return (
        "Under time_unit a discount compounds, so this forecast multiplies a variance of "
        f"{_discounted_names(layout, system)} by about 10^{log_growth / np.log(10):.0f}. To forecast so far ahead, "
        "give a sigma in place of the discount."
    )


def _discounting_fails(layout: Layout, discounting: str, run: Run) -> str:
    """Return a message if separate discounts have made the filter diverge, or began on a vast variance."""
    system, steps = run.system, run.tape.steps[1:]
    folded = (steps[:, s.FOLDED] == steps[:, s.WOKEN]) & run.scored
    if not is_discounted(system) or not system.inflate.any() or len(layout.pieces) < 2 or not folded.any():
        return ""
    noise = usual_V(system) + usual_W(system)

    # With no other noise, one discount δ on p states settles at Q = V / δ^p. Separate discounts add noise
    # to each component that cancels in none of them, and can grow without limit when they look alike.
    growth = (1 + system.inflate[0].diagonal()) ** (system.gaps[0].mean() if is_timed(system) else 1)
    Q = steps[run.scored, s.VARIANCE]
    late = np.median(Q[-max(len(Q) // 10, 1) :])
    if len(Q) > 3 * len(growth) and late > _DIVERGED * noise * len(growth) * growth.prod():
        return divergence(layout, system, f"its one-step variance has reached {late / noise:.2g} times V")

    if discounting == "block" and run.tape.steps[0, s.WOKEN] == 0 < len(run.state.U):
        first = int(folded.argmax())  # discounts begin here, or a step later if this one folds columns
        first += first > 0 and steps[first - 1, s.FOLDED] < steps[first - 1, s.WOKEN]
        variances = run_filter(system, run.y[:first]).state.C.diagonal() * system.unit**2
        if variances.max() > _BARELY_KNOWN * noise:
            return (
                f"Discounting of {_discounted_names(layout, system)} begins while the first observations can barely "
                "tell them apart, so it adds vast noise, which makes the filter diverge for a time and pushes "
                "estimated discounts to 1. Give a NormalStart."
            )
    return ""


def _joint_discounts_amplify(run: Run) -> str:
    """Return a message if unequal joint discounts make the errors far larger than block discounts would.

    They can make the filter's mean unstable while its variances stay small.
    """
    system = run.system
    within = system.block[:, None] == system.block
    unequal = is_discounted(system) and np.ptp(system.inflate[0].diagonal()) > 0 and system.inflate[0][~within].any()
    if not unequal or run.tape.steps[0, s.WOKEN]:  # a later piece cannot be filtered from the start
        return ""
    try:
        blocks = run_filter(system._replace(inflate=system.inflate * within, boost=system.boost * within), run.y)
    except StepError:
        return ""
    ratio = np.sqrt(np.nanmean((run.y - run.forecast) ** 2) / np.nanmean((run.y - blocks.forecast) ** 2))
    if not ratio > _AMPLIFIED:
        return ""
    return (
        f"The filter is diverging: under unequal joint discounts its errors are {ratio:.2g} times as large as under "
        'block ones, though its variances do not show it. Use discounting="block", or one discount for every component.'
    )


def _variance_discount_waits(run: Run) -> str:
    paused = (run.decay[run.scored] == 1).sum()
    if not V_drifts(run.system) or paused <= 1 / (1 - run.system.learning[s.VARIANCE_DISCOUNT]):
        return ""
    return (
        f"V is not discounted over {paused} observations, during which the data can barely tell some states "
        "apart. Give a NormalStart, or set to zero the values of a regressor that are only nearly so."
    )


def _loses_digits(run: Run) -> str:
    given = run.tape.steps[1:][~np.isnan(run.y), s.GIVEN_VARIANCE]
    if not given.max() > _MOST_DIGITS * np.median(given):
        return ""
    return (
        f"One forecast variance is {given.max() / np.median(given):.0e} times the usual, so results near it have "
        "few correct digits. Trim a long gap from a high-order trend, or use DiffuseStart for a vague NormalStart."
    )


def unsound(layout: Layout, discounting: str, run: Run) -> list[str]:
    """Return messages if a pass has diverged, was discounted too early or too late, or has lost most of its digits."""
    if not run.scored.any():
        return []
    if message := _discounting_fails(layout, discounting, run) or _joint_discounts_amplify(run):
        return [message]
    return [_variance_discount_waits(run), _loses_digits(run)]
