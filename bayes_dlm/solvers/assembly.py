"""Building the kernel's packed system from a specification and its data."""

from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Block
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.parameters import Formula, complete
from bayes_dlm.components.specification import Specification
from bayes_dlm.components.starts import ConsistentStart, NormalStart
from bayes_dlm.kalman.recursions.backcast import hold
from bayes_dlm.kalman.recursions.packed import Packed, pack
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.recursions.start import FOREVER
from bayes_dlm.kalman.recursions.system import FLAT, GIVEN, PRIOR_DOF, SETTLED, VARIANCE_DISCOUNT, System, in_steps
from bayes_dlm.limits import check_memory
from bayes_dlm.series import Data, Timeline
from bayes_dlm.solvers.abilities import Latent
from bayes_dlm.solvers.builder import Builder, discount_of
from bayes_dlm.solvers.events import events_of, intervene, is_unscaled


class Assembly(NamedTuple):
    """The packed system, and what is needed to use it."""

    packed: Packed
    formulas: list[Formula]  # their values, end to end, are the unknowns x
    y: Array  # with the ignored observations missing
    unknown_design: Array  # (n or 1, p): where a regressor is missing
    unweighted: Array  # (n or 1,): NaN where V lacks a weight or a known error, and zero elsewhere
    sizes: Array  # (p,): the largest size so far of each entry of F
    latents: dict[str, Array]  # what the formulas need besides the parameters, with stand-in values


def _regimes(variants: list[Any]) -> tuple[Array, Array]:
    """Return the distinct combinations of the variants, the routine one first, and that of each step."""
    if not any(np.any(variant) for variant in variants):
        return np.zeros((1, len(variants)), int), np.zeros(1, int)
    n = max(np.size(variant) for variant in variants)
    table = np.column_stack([np.r_[0, np.broadcast_to(variant, n)] for variant in variants])
    distinct, regime = np.unique(table, axis=0, return_inverse=True)
    return distinct, regime.ravel()[1:]


def _given_start(system: System, start: NormalStart, layout: Layout, states: list[str]) -> None:
    """Fill in a normal start, but for the states that have a prior of their own.

    If that is a normal prior on coefficients, the other states keep the start's distribution given those.
    """
    mean, cov = np.broadcast_to(start.mean, len(states)), as_matrix("cov", start.cov, states)
    rest = np.flatnonzero(~layout.has_prior)
    own = np.flatnonzero(np.array(["prior" in piece.component.slots for piece in layout.pieces])[layout.block])
    before, after, unit = cov[np.ix_(own, own)], system.C0[np.ix_(own, own)], system.unit[own]
    slopes = cov[np.ix_(rest, own)] * unit @ np.linalg.pinv(before * np.outer(unit, unit)) * unit
    system.m0[rest] = mean[rest] + slopes @ (system.m0[own] - mean[own])
    system.C0[np.ix_(rest, rest)] = cov[np.ix_(rest, rest)] + slopes @ (after - before) @ slopes.T
    system.C0[np.ix_(rest, own)] = slopes @ after
    system.C0[np.ix_(own, rest)] = after @ slopes.T


def _start(builder: Builder, spec: Specification, layout: Layout) -> int:
    """Fill in the start; return the steps of past noise that it uses."""
    system, start = builder.system, spec.start
    if isinstance(start, NormalStart):
        _given_start(system, start, layout, spec.states)
        return 0
    for piece in (piece for piece in layout.pieces if not piece.has_prior):
        is_consistent = isinstance(start, ConsistentStart) and builder.reached(piece.states)
        system.origin[piece.states] = np.where(np.logical_or(piece.stationary_states, is_consistent), SETTLED, FLAT)
    return getattr(start, "steps", FOREVER) if SETTLED in system.origin else 0


def _curves(layout: Layout, data: Data, known: dict[str, Any]) -> list[Curve]:
    """Return the curves of all the components at their places in the state, but for those of a noise that is zero."""
    curves = [
        curve._replace(row=piece.states[curve.row], column=piece.states[curve.column])
        for piece in layout.pieces
        for curve in piece.curves(data)
    ]
    return [curve for curve in curves if all(known.get(name) != 0 for name in curve.amplitude.formula.needs)]


def _continuous(curves: list[Curve], timeline: Timeline, held: int) -> dict[str, Array]:
    """Return the gaps, with a second row if those of the flat states differ; and room for the curves."""
    flat = timeline.gaps * (np.arange(len(timeline)) >= held)
    if not timeline.elapsed:  # the gap into a flat start tells nothing, and a long one would cost digits
        flat[0] = min(flat[0], timeline.usual_gap)
    gaps = [timeline.gaps, flat][: 1 + (flat != timeline.gaps).any()]
    return {
        "gaps": np.array(gaps),
        "curves": np.zeros((len(curves), 3)),
        "places": np.zeros((len(curves), 4), np.int64),
    }


def _over(block: Block, gap: float) -> Block:
    """Return a block with roughly the noise of a gap. The filter's tolerances are relative to that of regime 0."""
    entries = [entry._replace(coefficient=gap) if entry.matrix == "W" else entry for entry in block.entries]
    return block._replace(entries=entries)


def observation_variance(layout: Layout, data: Data) -> tuple[Array, Array, Array]:
    """Return the multiple of the parameter V in V_t and its known part, with stand-ins for gaps; and NaN at those."""
    if not len(data.y):
        return np.ones(1), np.zeros(1), np.zeros(1)
    weights, known = np.broadcast_arrays(layout.family.variance_weights(data), layout.family.known_variance(data))
    lacking = np.isnan(weights + known)
    usual = 1.0 if lacking.all() else weights[~lacking].mean()
    return np.where(lacking, usual, weights), np.where(lacking, 0.0, known), np.where(lacking, np.nan, 0.0)


def _design(blocks: list[Block], n: int) -> Array:
    """Return F, with one row if it is constant; NaN where a regressor is missing."""
    if not n:
        return np.zeros((1, sum(block.F.shape[-1] for block in blocks)))
    rows = max(n if block.F.ndim == 2 else 1 for block in blocks)
    return np.hstack([per_step(np.atleast_2d(block.F)[:rows], rows) for block in blocks])


def assemble(spec: Specification, layout: Layout, data: Data, sizes: Array | float = 0.0, held: int = 0) -> Assembly:
    """Lay a model out over its data.

    ``sizes`` are those of F in earlier data. The flat states do not evolve into the first ``held`` steps.
    """
    n, p = len(data.y), len(layout.block)
    blocks = [piece.block(data) for piece in layout.pieces]

    known = complete(layout.parameters, {})
    if all(parameter.name != "obs_discount" for parameter in layout.parameters):
        known["obs_discount"] = 1.0
    timed = layout.time_unit is not None and n > 0
    curves = _curves(layout, data, known) if timed else []

    # The regimes: one for each combination of the components' variants, of being held, and of interventions.
    events, y = events_of(spec, data)
    marks = np.zeros(n if events else 1, int)
    marks[list(events)] = np.add(list(events), 1)
    has_latents = issubclass(layout.solver, Latent)
    stepwise = layout.solver.stepwise(layout) if has_latents else set()
    apart = 1 + np.arange(n) if "W" in stepwise else timed  # from the routine regime, and perhaps from each other
    variants, regime = _regimes([*(block.variant for block in blocks), apart, held and np.arange(n) < held, marks])
    *variants_of_blocks, _, is_held, mark = variants.T
    r = len(variants)

    rows = max(n if block.F.ndim == 2 else 1 for block in blocks)
    check_memory(f"A model of {n:,} steps and {p} states", 3 * p * rows + 12 * r * p * p, "Use fewer steps or states.")
    F = _design(blocks, n)
    reach = np.concatenate([np.zeros(block.F.shape[-1]) + block.reach for block in blocks])
    sizes = np.maximum(np.maximum(sizes, reach), np.abs(np.nan_to_num(F)).max(axis=0))
    weights, known_variance, unweighted = observation_variance(layout, data)
    if "V" in stepwise:
        weights, known_variance = weights * np.ones(n), known_variance * np.ones(n)
    groups = [(piece.states, discount_of(piece.component)) for piece in layout.pieces]
    unscaled = any(is_unscaled(event, layout) for event in spec.interventions)
    has_discounts = any(delta != 1 for _, delta in groups) or any(event.discount for event in spec.interventions)
    discounted = int(has_discounts or unscaled)
    system = System(
        F=np.nan_to_num(F),
        V=known_variance,
        G=np.zeros((r, p, p)),
        W=np.zeros((r, p, p)),
        shift=np.zeros((r, p)),
        inflate=np.zeros((discounted * (1 + timed), p, p)),
        keep=np.ones((r * discounted, p, p)),
        boost=np.zeros((r * discounted, p, p)),
        unscaled=np.zeros((r * unscaled, p, p)),
        m0=np.zeros(p),
        C0=np.zeros((p, p)),
        unit=np.where(sizes > 0, sizes, 1.0),
        learning=np.zeros(2),
        regime=regime,
        block=layout.block,
        origin=np.full(p, GIVEN),
        coefficient=np.array([piece.is_effect for piece in layout.pieces], int)[layout.block],
        **(_continuous(curves, data.timeline, held) if timed else in_steps()),
    )

    builder = Builder(system, known)
    builder.put("learning", (VARIANCE_DISCOUNT,), Formula(("obs_discount",)))
    if layout.observation:
        system.learning[PRIOR_DOF] = layout.observation.n0
        builder.put("V", (np.arange(len(weights)),), layout.observation.variance(), weights)
    for block, piece, variant in zip(blocks, layout.pieces, variants_of_blocks, strict=True):
        if timed:
            builder.place(
                block if piece.stationary else _over(block, data.timeline.usual_gap), piece.states, variant[:1]
            )
        else:
            builder.place(block, piece.states, variant)
    if timed:
        builder.trace(curves)
    if discounted:
        builder.discount("inflate", 0, groups, spec.discounting == "joint")
    for k in np.flatnonzero(mark):
        intervene(builder, spec, layout, int(k), events[mark[k] - 1])
    past = _start(builder, spec, layout)
    for block, piece in zip(blocks, layout.pieces, strict=True):
        system.origin[piece.states[list(block.from_zero)]] = GIVEN
    latents = layout.solver.add_latents(builder, layout, data) if has_latents else {}
    packed = pack(system, builder.terms, past)
    if held:
        packed = hold(packed, np.flatnonzero(is_held))
    return Assembly(packed, builder.formulas, y, np.isnan(F), unweighted, sizes, latents)
