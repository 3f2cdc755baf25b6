"""The log-likelihood of several series as a surface to climb."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import LOADING, SHARE
from bayes_dlm.joint.guesses import loading_guesses
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.solvers.guesses import usual_sigmas
from bayes_dlm.solvers.surface import Surface


class JointSurface(Surface):
    """A noise with correlations is climbed as the Cholesky factor of its covariance, and is given as ``<name>_cov``.

    The coordinates of its sigmas hold the diagonal, and those of its partial correlations the rest. So nothing is
    bounded, and a singular matrix is an ordinary point, at which a column is zero.
    """

    problem: StackedProblem
    is_rough = True

    def __init__(self, problem: StackedProblem, scored: int) -> None:
        self._factors: dict[str, Array] = {}  # the coordinate of each entry of the lower triangle, by the noise's name
        super().__init__(problem, scored)

    def _lay_out(self) -> None:
        super()._lay_out()
        places, size, each = self.coordinates.places, self.problem.view.width, np.arange(len(self.unit))
        typical = self.problem.typical_values()
        for p in self.problem.free:
            if p.role is LOADING:
                self.unit[places[p.name]] = typical[p.name]
            elif p.role is SHARE:
                diagonal = each[places.get(f"{p.stem}_sigma") or places[f"{p.stem}_variance"]]
                below = np.tril_indices(size, -1)
                self._factors[p.stem] = factor = np.diag(diagonal)
                factor[below] = each[places[p.name]]
                self.unit[factor[below]] = self.unit[diagonal[below[0]]]
                for j, k in enumerate(diagonal):
                    self.leader[factor[j:, j]] = k

    def _noise_units(self) -> Array:
        return np.array(self.coordinates.rows(usual_sigmas(self.problem)), float)

    def ordinary(self) -> Array:
        """Return a point in the middle of things, without correlations."""
        roles = [p.role for p in self.coordinates.parameters]
        return np.select([[r is LOADING for r in roles], [r is SHARE for r in roles]], [1.0, 0.0], super().ordinary())

    def _scattered(self, k: int, rng: np.random.Generator) -> float:
        role = self.coordinates.parameters[k].role
        return 0.0 if role is SHARE else rng.standard_normal() if role is LOADING else super()._scattered(k, rng)

    def guesses(self) -> list[Array]:
        """Return points whose loadings follow the principal components."""
        return [self.moved(self.ordinary(), values) for values in loading_guesses(self.problem)]

    def values(self, z: Array) -> dict[str, Any]:
        """Return the free parameters by name, with a covariance matrix in place of sigmas and their correlations."""
        values = super().values(z)
        for stem, factor in self._factors.items():
            root = np.tril((z * self.unit)[..., factor])
            values = {name: v for name, v in values.items() if name not in _names_of(stem)}
            values[f"{stem}_cov"] = root @ root.swapaxes(-1, -2)
        return values

    def moved(self, z: Array, values: Mapping[str, Any]) -> Array:
        """Return z with some of the parameters at other values. A noise that is given new sigmas is uncorrelated."""
        z = super().moved(z, values)
        for stem, factor in self._factors.items():
            if values.keys() & _names_of(stem):
                z[factor[np.tril_indices(len(factor), -1)]] = 0
        return z


def _names_of(stem: str) -> set[str]:
    return {f"{stem}_sigma", f"{stem}_variance", f"{stem}_partial"}
