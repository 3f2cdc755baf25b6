"""The free parameters as a list of numbers, for an optimiser or a sampler that knows nothing of vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_dlm.components.parameters import Parameter


class Coordinates:
    """One for each free scalar, and one for each entry of a free vector.

    Attributes
    ----------
    parameters, entries, names : list
        For each coordinate: its parameter, its place within that, and a name such as ``obs_sigma[front]``.
    places : dict
        Where each parameter is among the coordinates: a number, or for a vector a slice.
    """

    def __init__(self, free: Sequence[Parameter]) -> None:
        self.parameters, self.entries, self.names = list[Parameter](), list[int](), list[str]()
        self.places: dict[str, Any] = {}
        for p in free:
            names = [f"{p.name}[{entry}]" for entry in p.entries] if p.shape else [p.name]
            self.places[p.name] = slice(len(self), len(self) + len(names)) if p.shape else len(self)
            self.parameters += [p] * len(names)
            self.entries += range(len(names))
            self.names += names

    def __len__(self) -> int:
        return len(self.names)

    def named(self, rows: Sequence[Any]) -> dict[str, Any]:
        """Return the parameters for a value, or an array of values, of each coordinate. Entries make the last axis."""
        return {
            name: np.stack(rows[place], axis=-1) if isinstance(place, slice) else rows[place]
            for name, place in self.places.items()
        }

    def rows(self, values: Mapping[str, Any]) -> list[Any]:
        """Undo that. A parameter that is left out gives NaN."""
        return [
            np.nan if p.name not in values else np.asarray(values[p.name])[..., entry] if p.shape else values[p.name]
            for p, entry in zip(self.parameters, self.entries, strict=True)
        ]
