"""The problem of several series, whose rows are their observations step by step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.parameters import LOADING, NOISE
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import Transform
from bayes_dlm.joint.blocks import Shared, Stacked
from bayes_dlm.joint.scaling import Scaled
from bayes_dlm.joint.stacking import stacked_model
from bayes_dlm.joint.view import Joint
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.diffuse import NEGLIGIBLE
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.problem import Problem


def _less_errors(variances: Array, block: Predictive, rows: slice) -> Predictive:
    errors = variances[:, np.arange(rows.start, rows.stop) % variances.shape[1]]
    return replace(block, signal_spread=np.maximum(block.spread - errors, 0))


class StackedProblem(Problem):
    """What counts steps, or names the user's parameters, goes through its view. The solver sees only rows."""

    data: Stacked
    view: Joint

    def __init__(self, joint: Joint, past: "StackedProblem | None" = None) -> None:
        self.view, steps = joint, joint.steps
        if joint.past is not None and past is None:
            past = StackedProblem(joint.past)
        timeline = replace(steps.timeline, index=steps.timeline.index.repeat(joint.width))
        own: dict[str, Any] = {"steps": steps, "scales": joint.scales, "still": joint.still, "firsts": joint.firsts}
        data = Stacked(joint.frame.values.ravel(), timeline, **own)
        super().__init__(past.spec if past else stacked_model(joint), data, past.sizes if past else 0.0)

    def __reduce__(self) -> tuple:
        return type(self), (self.view,)

    def _transform(self) -> Transform:
        return Scaled(self.view.transform, tuple(self.view.scales))

    def _check_parameters(self) -> None:
        """Allow vectors and matrices over the series."""

    # The same model on other steps, and other models on the same

    def ahead(self, steps: Any, X: Any = None, trials: Any = None) -> Problem:
        """Return the problem for the next steps."""
        return StackedProblem(self.view.followed_by(self.view.template.ahead(steps, X, trials)), self)

    def extended(self, y: Any, X: Any, trials: Any) -> tuple[Problem, bool]:
        """Return the problem with further rows under the same priors, and whether they changed its states."""
        refuse_trials(trials)
        joint = self._with_priors().extended(self.view.frame.following(self.view.layout, y, X))
        return StackedProblem(joint), joint.spec is not self.view.spec

    def part(self, steps: slice) -> Problem:
        """Return the problem for some of the steps."""
        joint, past = self.view, self if steps.start else None
        return StackedProblem(
            joint.on(joint.template.part(steps), joint.frame.values[steps], joint if past else None), past
        )

    def unseen(self, steps: slice, wanted: Array) -> Problem:
        """Return the problem of forecasting those of some steps that are ``wanted``."""
        return StackedProblem(self.view.followed_by(self.view.template.unseen(steps, wanted)), self)

    def after(self, past: Any) -> Problem:
        """Return the problem for these steps under the model of some earlier ones."""
        template = self.view.template.after(past.view.template)
        return StackedProblem(past.view.on(template, self.view.frame.values, past.view), past)

    def without_data(self, X: Any, trials: Any) -> Problem:
        """Return the problem for the same steps with nothing observed. Every step then needs its inputs."""
        return StackedProblem(self.view.blank(self.view.template.without_data(X, trials)))

    def with_rows(self, y: Array) -> Problem:
        """Return the problem for other values at the same steps."""
        values = self.view.by_series(y)
        template = self.view.template.with_rows(np.where(np.isnan(values).all(axis=1), np.nan, 0.0))
        return StackedProblem(self.view.on(template, values))

    def as_known_at(self, steps: int, keep_priors: bool = False) -> Problem:
        """Return the problem with the seasons and base levels that its first steps give it."""
        template = self.view.template.as_known_at(steps, keep_priors)
        return (
            self if template is self.view.template else StackedProblem(self.view.on(template, self.view.frame.values))
        )

    def replace(self, **changes: Any) -> Problem:
        """Return the problem with the changes that ``model.replace`` takes."""
        return StackedProblem(self.view.replace(**changes))

    def _with_priors(self) -> Joint:
        return Joint(self.view.model, self.view.template, self.view.frame, self.priors())

    def with_priors_fixed(self) -> Problem:
        """Return the problem with default priors that other data do not change."""
        return StackedProblem(self._with_priors())

    # Results

    @property
    def extent(self) -> tuple[int, int]:
        """The step at which the series have begun, and the one after the last observation.

        One that starts late has begun with the last of its first observations that cannot be forecast, if any.
        """
        (first, end), seen = super().extent, self.view.by_series(self.observed)
        if (is_late := seen.argmax(axis=0) > first).any():
            scored = self.view.by_series(self.run(self.unknowns(self.typical_values())).scored)
            first = int(
                np.flatnonzero((seen & (scored.cumsum(axis=0) == 0))[:, is_late].any(axis=1)).max(initial=first)
            )
        return first, end

    def check(self, *, estimating: bool, allow_unseen: bool = False, run: Pass | None = None) -> Pass:
        """Refuse the same as for one series, and say so if the cause is a series that has not begun."""
        run = run or self.run(self.unknowns(self.typical_values()))
        try:
            return super().check(estimating=estimating, allow_unseen=allow_unseen, run=run)
        except ValueError:
            is_seen = self.view.by_series(self.observed).any(axis=0)
            is_open = np.isnan(self.view.by_series(run.forecast)[-1:]).any(axis=0)
            if (unseen := self.view.series[is_open]).empty or (is_open & is_seen).any():
                raise
            raise ValueError(
                f"Nothing is observed of {listing(map(repr, unseen))} up to {show(self.view.times[-1])}, so its states "
                "are unknown. Choose a later date, or give the model a NormalStart."
            ) from None

    def typical_values(self) -> dict[str, Any]:
        """Return ordinary values of the free parameters, in the units of their series."""
        scales, rng = self.data.scales, np.random.default_rng(0)
        shared = {part.name: part.loadings for part in self.spec.components if isinstance(part, Shared)}
        values: dict[str, Any] = {}
        for p in self.free:
            unit: Any = scales
            if (loadings := shared.get(p.owner.name)) is not None:
                unit = 1 / (np.abs(np.nan_to_num(loadings) / scales).max() or 1 / scales.max())
            if p.role is NOISE:
                values[p.name] = unit ** (2 / p.power)
            elif p.role is LOADING and loadings is not None:
                values[p.name] = (rng.uniform(1, 2, len(scales)) * scales / unit)[np.isnan(loadings)]
            else:
                values[p.name] = np.diag(scales**2) if p.slot == "cov" else np.full(p.shape, p.role.typical)
        return values

    def one_step(self, x: Array, y: Array | None = None) -> Predictive:
        """Return the forecasts from the state as it is before any observation of a step."""
        run: Any = self.run(x, y=y, moments=True)
        opening = self.view.rows_of(0)
        a, R, _ = run.priors()
        F, unit = self.view.by_series(run.system.F), run.system.unit
        flat = run.tape.prior[:, :-1]
        is_dormant = np.arange(flat.shape[1]) >= run.tape.steps[:-1][opening, s.WOKEN, None]
        least = NEGLIGIBLE * np.abs(F / unit).max(axis=2)[..., None] * np.abs(flat * unit).max(axis=2)[:, None]
        is_improper = ((np.abs(F @ flat.swapaxes(1, 2)) > least) & is_dormant[:, None]).any(axis=2)
        unknown = np.where(is_improper.ravel(), np.nan, 0.0)[None] + self.undefined
        mean, variance = (F @ a[..., None]).ravel() + unknown, ((F @ R) * F).sum(axis=2).ravel() + unknown
        return self.with_errors(Predictive(mean, variance, variance, np.full(mean.shape, np.inf)), x[None])

    def with_errors(self, predictive: Any, xs: Array) -> Any:
        """Return forecasts of these rows at those xs, whose signal leaves out the series' errors."""
        variances = np.array([self.packed.system(x).W[0].diagonal()[-self.view.width :] for x in xs])
        return predictive.mapped(partial(_less_errors, variances / self.data.scales**2))

    def normal_scores(self, x: Array, y: Array, rng: np.random.Generator) -> Array:
        """Return the errors of those forecasts. They are correlated within a step, and independent in each series."""
        return self.one_step(x, y).standardised(y)[0]

    def in_components(self, parts: Array) -> Array:
        """Return what each of the user's components adds to each series."""
        return self.view.components(parts)


def refuse_trials(trials: Any) -> None:
    """Refuse an argument that only a binomial has."""
    if trials is not None:
        raise TypeError("trials applies only to a binomial DGLM.")
