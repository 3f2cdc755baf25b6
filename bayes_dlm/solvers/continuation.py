"""When new data can go on from a filter's last state, and when the history must be filtered again.

A default start follows the first count and the range of each regressor. The filter's tolerances follow each
regressor's largest size. Data that move either much would make the pieces disagree with one pass over them all.
Even a little growth can change which of the first observations count as determining a flat state, so those are
filtered again to see.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import Run
from bayes_dlm.series import Data
from bayes_dlm.solvers.count_starts import adds_one, level_direction
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem

_MOST_GROWTH = 10.0
_HEADROOM = 2.0  # the opening is tried at this multiple of a new size, so that steady growth seldom needs a trial


class Footing(NamedTuple):
    """What the last pass from the start took from its data."""

    sizes: Array  # of each entry of F
    lowest: Array  # of each regressor, at the observed steps
    highest: Array
    observed: bool
    level: Array  # the combination of regressors that a default start took as the level, or zeros

    @classmethod
    def of(cls, problem: Problem) -> "Footing":
        """Return that of a problem's own data."""
        system = problem.packed.known()
        regressors = system.coefficient > 0
        design = problem.observed_design()
        level = np.zeros(len(regressors))
        if problem.layout.start_is_default and len(design):
            level = level_direction(problem.layout.pieces, system, design)
        design = design[:, regressors]
        lowest, highest = design.min(axis=0, initial=np.inf), design.max(axis=0, initial=-np.inf)
        return cls(system.unit, lowest, highest, len(design) > 0, level[regressors])

    def _moves_the_start(self, later: Problem) -> bool:
        design = later.observed_design()[:, later.packed.known().coefficient > 0]
        wider = (design < self.lowest).any() or (design > self.highest).any()
        return bool(wider or not self.observed or (self.level.any() and not adds_one(design, self.level)))

    def holds_for(self, later: Problem) -> bool:
        """Return whether a pass over the later data may go on from the last state."""
        if later.layout.start_is_default and self._moves_the_start(later):
            return False
        return not (later.sizes > _MOST_GROWTH * self.sizes).any()


def _agree(first: Pass, second: Pass) -> bool:
    """Return whether two passes over the same steps scored the same ones alike, and ended in the same phase."""
    assert isinstance(first, Run) and isinstance(second, Run)
    phase = [s.FOLDED, s.WOKEN, s.OPENED]
    if not np.array_equal(first.state.counts[phase], second.state.counts[phase]):
        return False
    # Where the same steps were taken, slow harmonics still leave this much rounding error in the first terms.
    same_steps = np.array_equal(first.tape.steps[:, s.FOLDED], second.tape.steps[:, s.FOLDED])
    return np.allclose(first.terms, second.terms, rtol=0, atol=1e-4 if same_steps else 1e-8, equal_nan=True)


class Opening(NamedTuple):
    """The steps up to the last that worked on the flat start: those in which the filter's tolerances decide."""

    steps: int
    sizes: Array  # of each entry of F, up to which those steps are known to come out the same
    data: Data | None = None  # those steps, once they have been needed

    @classmethod
    def after(cls, problem: Problem, run: Pass, earlier: "Opening | None") -> "Opening":
        """Return that of the history which ends with this pass."""
        if isinstance(run, Run) and run.tape.steps[0, s.FOLDED] < len(run.state.U):
            folded, woken = run.tape.steps[:, s.FOLDED], run.tape.steps[:, s.WOKEN]
            if len(working := np.flatnonzero(woken[1:] > folded[:-1])):
                return cls(problem.data.timeline.elapsed + int(working[-1]) + 1, problem.sizes)
        return earlier or cls(0, problem.sizes)

    def widened_for(self, later: Problem, history: Callable[[], Data]) -> "Opening | None":
        """Return the opening under the sizes of the later data, or None if they would change it."""
        grown = later.sizes > self.sizes
        if not self.steps or not grown.any():
            return self
        data = history()[: self.steps] if self.data is None else self.data
        before = Problem(later.spec, data, self.sizes).run(NO_UNKNOWNS)
        for factor in (_HEADROOM, 1.0):
            sizes = np.where(grown, factor * later.sizes, self.sizes)
            trial = Problem(later.spec, data, sizes)
            if _agree(before, trial.run(NO_UNKNOWNS)):
                return Opening(self.steps, sizes, data)
        return None
