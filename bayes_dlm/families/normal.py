"""Normal observations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.family import Family, refuse_where
from bayes_dlm.series import Data


class Normal(Family):
    """y_t = F_t'θ_t + v_t, with v_t ~ N(0, V_t)."""

    measure = "densities"
    has_scale = True
    saved_since = 1

    @property
    def has_constant_variance(self) -> bool:
        """Whether V is the same at every step, as it is unless it follows a column of X."""
        return not self.columns

    def scale(self, y: Array, accumulates: bool) -> float:
        """Return the sd of the series' changes.

        For a noise that accumulates, it is that of one step. For any other it is that between neighbouring
        observations, however far apart they usually are.
        """
        seen = np.flatnonzero(~np.isnan(y))
        changes = np.diff(y[seen])
        gaps = np.diff(seen)
        if not changes.any():
            raise ValueError(
                "y is constant, or has under two values, so the model is degenerate: there is no variation to "
                "scale a default prior to or to estimate a variance from. Fix the variances or give them priors."
            )
        steps = gaps if accumulates else np.maximum(gaps / np.median(gaps), 1)
        spread = np.sqrt(np.mean((changes - gaps * changes.sum() / gaps.sum()) ** 2 / steps))
        return float(spread if spread > 1e-9 * np.abs(changes).max() else np.abs(changes).max())

    def spread(self, y: Array) -> float:
        """Return the sd of the series, or that of its changes if that is greater."""
        return max(self.scale(y, False), float(np.nanstd(y)))

    def expected(self, signal: Array, data: Data) -> Array:
        """Return the signal."""
        return signal


@dataclass(frozen=True, eq=False)
class Weighted(Normal):
    """V_t = V / n_t + se_t², where n and se are columns of X. Either may be left out."""

    weights: str | None
    known_sigma: str | None

    saved_since = 3

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the weights and of the known errors."""
        return tuple(name for name in (self.weights, self.known_sigma) if name is not None)

    @property
    def has_scale(self) -> bool:  # type: ignore[override]
        """Whether no part of V_t is known."""
        return self.known_sigma is None

    def read(self, data: Data, trials: Any) -> Data:
        """Check the weights and the known errors, at the steps that need them."""
        needed = data.present
        if self.weights is not None:
            fault = f"A weight must be positive (to leave a row out, make y NaN), but column {self.weights!r} is not"
            refuse_where(needed & (data.X[self.weights] <= 0), data, fault)
        if self.known_sigma is not None:
            fault = f"known_sigma cannot be negative, but column {self.known_sigma!r} is"
            refuse_where(needed & (data.X[self.known_sigma] < 0), data, fault)
        return super().read(data, trials)

    def variance_weights(self, data: Data) -> Array:
        """Return 1 / n."""
        if self.weights is None:
            return np.ones(1)
        return 1 / np.where(data.X[self.weights] > 0, data.X[self.weights], np.nan)

    def known_variance(self, data: Data) -> Array:
        """Return se²."""
        if self.known_sigma is None:
            return np.zeros(1)
        return np.where(data.X[self.known_sigma] >= 0, data.X[self.known_sigma], np.nan) ** 2
