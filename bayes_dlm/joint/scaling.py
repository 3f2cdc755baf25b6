"""The scale on which several series meet the kernel: each is transformed, and then divided by its own size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import Curved, Distribution, Transform
from bayes_dlm.series import Data


@dataclass(frozen=True)
class Scaled(Transform):
    """The last axis of its values runs over the series, once or step after step."""

    inner: Transform
    scales: tuple[float, ...]

    @property
    def curve(self) -> Curved | None:
        """The part of it that is not linear, if any."""
        return self.inner.curve

    def over(self, values: Any, xp: Any = np) -> Array:
        """Return the scale of each entry along that axis."""
        return np.resize(self.scales, np.shape(values)[-1] if xp is np else len(self.scales))

    def of_series(self, y: Array, data: Data) -> Array:
        """Return the transformed rows, whose series have been checked one by one."""
        return self.forward(y)

    def forward(self, y: Any, xp: Any = np) -> Any:
        """Return values on the scale of the kernel."""
        return self.inner.forward(y, xp) / self.over(y, xp)

    def inverse(self, z: Any, xp: Any = np) -> Any:
        """Return values in the units of y."""
        return self.inner.inverse(z * self.over(z, xp), xp)

    def log_slope(self, y: Any, xp: Any = np) -> Any:
        """Return the log of the Jacobian."""
        return self.inner.log_slope(y, xp) - np.log(self.over(y, xp))

    @property
    def log_scale(self) -> Array:
        """The part of that which is not the curve's, for each series."""
        return -np.log(self.scales)

    def in_units(self, predictive: Predictive | Deferred) -> Distribution:
        """Return forecasts in the units of y."""
        return self.inner.in_units(predictive.scaled(np.resize(self.scales, predictive.shape[1])))
