"""The description of a model of several series."""

from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm.components.component import Components
from bayes_dlm.components.immutable import Immutable, call_text, changed
from bayes_dlm.components.parameters import NOISE, PERIOD, Parameter
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, Ratio
from bayes_dlm.components.specification import KINDS_OF_MODEL, Specification, layout_of
from bayes_dlm.components.starts import ConsistentStart, NormalStart
from bayes_dlm.joint.loadings import Loadings
from bayes_dlm.series.frames import names_of

DEFAULT_LKJ = 2.0


def as_shared(components: Any) -> list[Any]:
    """Return the components with default names that tell them from a series' own."""
    parts = () if components is None else Components(components).parts
    return [part if part.named else changed(part, name=f"shared_{part.name}") for part in parts]


def _checked_lkj(lkj: Any) -> float:
    if not (is_number(lkj) and lkj > 0):
        raise ValueError(f"lkj must be above 0, or inf for no correlations; not {lkj!r}.")
    return float(lkj)


class JointSpecification(Immutable):
    """A model of one series, whose first components each series copies and whose others they share."""

    _one: Specification
    _own: int  # the number of components that are copied
    _loadings: Loadings
    lkj: float

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("bayes_dlm."):
            KINDS_OF_MODEL[cls.__name__] = cls

    def __init__(self, one: Specification, own: int, loadings: Loadings, lkj: float) -> None:
        self._set(_one=one, _own=own, _loadings=loadings, lkj=_checked_lkj(lkj))
        self._check()

    @property
    def components(self) -> Components | None:
        """The components of which each series has a copy."""
        return Components(self._one.components.parts[: self._own]) if self._own else None

    @property
    def shared(self) -> Components | None:
        """The components that are common to all the series."""
        parts = self._one.components.parts[self._own :]
        return Components(parts) if parts else None

    @property
    def states(self) -> list[str]:
        """The names of one series' states, and then of the shared ones."""
        return self._one.states

    @property
    def free_parameters(self) -> list[str]:
        """The names of the parameters that are not fixed. A noise of the series' own brings its correlations too.

        Only the data show whether a dict of several loadings leaves some out; `priors` lists those.
        """
        learnt = [f"{part.name}_loading" for part in self.shared or () if self._loadings.are_learnt]
        return self._one.free_parameters + learnt

    def replace(self, **params: Any) -> Self:
        """Return a new model with the named parameters changed.

        Parameters
        ----------
        **params
            Parameters by name, such as ``level_variance``, with anything that the constructors take for them; None
            restores the default. Also ``loadings`` and ``start``.

        Returns
        -------
        MDLM
            A new model. This one is not changed.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> dlm.MDLM(dlm.Level()).replace(obs_variance=[[2, 1], [1, 2]]).free_parameters
        ['level_sigma']
        """
        loadings = Loadings.of(params.pop("loadings")) if "loadings" in params else self._loadings
        lkj = _checked_lkj(params.pop("lkj", self.lkj))
        copy = self._with(_one=self._one.replace(**params), _loadings=loadings, lkj=lkj)
        copy._check()
        return copy

    def _check(self) -> None:
        layout = layout_of(self._one)
        if self.shared is None and self._loadings != Loadings.of(1):
            raise ValueError("loadings are those of the shared components, and there are none. Give shared=.")
        if layout.dofs or self._one.interventions or isinstance(self._one.start, ConsistentStart):
            raise ValueError("An MDLM takes no dof, interventions or ConsistentStart. Use a DLM for each series.")
        for part in self._one.components:
            if part.settings.get("horseshoe") or any(isinstance(v, Expression) for v in part.settings.values()):
                raise ValueError(f"In an MDLM, {part.name} cannot have a horseshoe, or a matrix that is unknown.")
        if layout.conjugate:
            self._check_matrix_normal()
        elif discounted := [part.name for part in self._one.components if part.slots.get("discount", 1) != 1]:
            raise ValueError(
                f"Discounting {discounted[0]} needs the matrix-normal model, which has obs_variance=Conjugate(n0, s0). "
                "Or give a sigma or a variance."
            )
        for parameter in layout.parameters:
            self._check_parameter(parameter)

    def _check_matrix_normal(self) -> None:
        if self.shared is not None:
            raise ValueError("Under a Conjugate every series has the same model, so no component can be shared.")
        layout = layout_of(self._one)
        others = [p for p in layout.parameters if p.name != "obs_variance"]
        if varying := [p.name for p in others if p.varies]:
            raise ValueError(f"Under a Conjugate {varying[0]} must be one number, as the series share one recursion.")
        in_units = [p.name for p in others if p.role is NOISE and isinstance(p.value, float) and p.value]
        in_units += [f"the prior of {piece.name}" for piece in layout.pieces if "prior" in piece.component.slots]
        in_units += [f"the W of {part.name}" for part in self._one.components if np.any(part.settings.get("W"))]
        in_units += ["a NormalStart"] * isinstance(self._one.start, NormalStart)
        if in_units and any(p.varies for p in layout.parameters):
            raise ValueError(
                f"With an s0 for each series, {in_units[0]} would be on no one scale. Use discounts or a Ratio and the "
                "flat start, or one number for s0."
            )

    def _check_parameter(self, p: Parameter) -> None:
        is_shared = any(part.name == p.owner.name for part in self.shared or ())
        if p.role is PERIOD and p.free:
            raise ValueError(f"An MDLM cannot learn {p.name}. Estimate it from one series with a DLM, and fix it.")
        if p.varies and (is_shared or p.role is not NOISE):
            raise ValueError(f"{p.name} is common to all the series, so it must be a scalar.")
        if isinstance(p.value, Ratio):
            other = next(one for one in layout_of(self._one).parameters if one.stem == p.value.of)
            if any(part.name == other.owner.name for part in self.shared or ()) != is_shared:
                raise ValueError(f"{p.name} cannot follow {p.value.of}: one is shared, and the other is a matrix.")

    def __repr__(self) -> str:
        return call_text(
            type(self).__name__,
            *filter(None, [self.components]),
            shared=self.shared,
            loadings=None if self._loadings == Loadings.of(1) else self._loadings,
            **layout_of(self._one).arguments,
            lkj=None if self.lkj == DEFAULT_LKJ else self.lkj,
        )


def parts_of(spec: JointSpecification) -> tuple[Specification, int, Loadings, float]:
    """Return what the constructor takes."""
    return spec._one, spec._own, spec._loadings, spec.lkj


def from_parts(one: Specification, own: int, loadings: Loadings, lkj: float) -> JointSpecification:
    """Undo that."""
    model = object.__new__(KINDS_OF_MODEL["MDLM"])
    JointSpecification.__init__(model, one, own, loadings, lkj)
    return model


def template_of(one: Specification) -> Specification:
    """Return the model of one series with no array in any slot, and no transform. It reads the dates and X."""
    layout = layout_of(one)
    changes: dict[str, Any] = {p.name: None for p in layout.parameters if p.varies}
    if layout.conjugate and changes:  # only s0 can vary
        changes["obs_variance"] = changed(layout.conjugate, s0=1.0)
    return one.replace(transform=None, **changes)


def series_of(spec: JointSpecification, given: Any) -> pd.Index:
    """Return the names of the series to simulate: those that a user gave or counted, or those of the model's arrays."""
    if given is not None:
        names = names_of(
            range(whole("series", given)) if is_number(given) else [given] if isinstance(given, str) else given
        )
        if not len(names) or names.has_duplicates:
            raise ValueError(f"series must be a number, or names that all differ; not {given!r}.")
        return names
    arrays = [p.value for p in layout_of(spec._one).parameters if isinstance(p.value, PerSeries)]
    if labels := next((array.labels for array in arrays if array.labels is not None), None):
        return names_of(labels)
    if arrays:
        return names_of(range(len(arrays[0].values)))
    raise ValueError("This MDLM does not say how many series it has. Give series=, or for calibrate a frame as y.")
