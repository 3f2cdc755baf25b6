"""The walk of an independence Metropolis chain."""

import math

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import loop


@loop
def fill_accepted(log_weights: Array, bars: Array, accepted: Array) -> None:
    """Mark each proposal whose bar is above the log weight of the last one accepted. There is a row for each chain."""
    for chain in range(len(bars)):
        current = -math.inf
        for k in range(bars.shape[1]):
            accepted[chain, k] = bars[chain, k] > current
            if accepted[chain, k]:
                current = log_weights[chain, k]
