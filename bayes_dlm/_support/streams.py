"""Random streams that differ from one series to the next, and from one purpose to the next, under one seed.

Users give the same seed to many calls, and then add up the results. Shared random numbers would make independent series
move as one. So a stream also follows the shape of its series, and not its units: rescaling y rescales the draws.
"""

from hashlib import sha256

import numpy as np

from bayes_dlm._support.arguments import Seed

_RECENT = 256  # the observations that tell a series from others, so that the cost does not grow with its length
_LEVELS = 97.31  # to which they are rounded. It is not whole, so that whole numbers do not fall on an edge


def recent(y: np.ndarray) -> np.ndarray:
    """Return as much of a series as ``stream_of`` looks at."""
    return y[~np.isnan(y)][-_RECENT:]


def stream_of(y: np.ndarray, name: str = "") -> int:
    """Return a number for a series, which is the same after a shift or a change of units."""
    y = recent(y)
    shape = np.floor((y - y.min()) / (np.ptp(y) or 1.0) * _LEVELS + 0.37) if len(y) else y
    return int.from_bytes(sha256(shape.astype("<i8").tobytes() + name.encode()).digest()[:7])


def generator(seed: Seed, *keys: int) -> np.random.Generator:
    """Return the generator for a seed and some keys. One that the user made is used as it is."""
    rng = np.random.default_rng(seed)
    return rng if rng is seed else np.random.default_rng([*rng.integers(2**63, size=2), *keys])
