"""Increasing maps that are linear between knots, and beyond the first and last, for the independence sampler."""

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import inline, loop


@inline
def _piece(knots: Array, value: float) -> int:
    """Return the piece that holds a value, by bisection. NaN is in the first."""
    first, count = 0, len(knots) - 1
    while count > 1:
        half = count >> 1
        first += half * (knots[first + half] < value)
        count -= half
    return first


@loop
def fill_mapped(sources: Array, images: Array, points: Array, mapped: Array, slopes: Array) -> None:
    """Map each row of points by the line through that row's knots and their images, and keep its slope there."""
    for i in range(len(points)):
        knots, heights = sources[i], images[i]
        for t in range(points.shape[1]):
            k = _piece(knots, points[i, t])
            slope = (heights[k + 1] - heights[k]) / (knots[k + 1] - knots[k])
            mapped[i, t] = heights[k] + slope * (points[i, t] - knots[k])
            slopes[i, t] = slope
