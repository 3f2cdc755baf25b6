"""Finding the peaks of a likelihood.

In a free period they are many and narrow, so the periodogram leads the search. For autoregressions, guesses.py does.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.solvers.guesses import coefficients, guesses, usual_sigmas
from bayes_dlm.solvers.surface import Surface

_PADDING = 8  # frequencies of the periodogram for each cycle in the series
_CELLS = 8  # the most for each usual gap, in the grid that uneven times are put on
_LINES, _SPREAD = 20, 40  # the candidates from each periodogram, and those spread over the whole range
_STRONGEST, _RIVALS = 3, 5  # the climbs from the strongest lines, and from the best candidates beside the highest peak
_GUESSES = 4  # the climbs from the best guesses of the loadings, or of a component's coefficients
_FAR_BELOW = 6.0  # in the log-likelihood: no finer climb makes up as much


class Peak(NamedTuple):
    """The end of a climb."""

    height: float
    z: Array


def _lines(series: Array, cells: Array, lower: float, upper: float) -> Array:
    """Return the peaks of a periodogram within bounds, as cycles in the series: the most prominent first.

    ``cells`` has the place of each value on an even grid of times.
    """
    from scipy.ndimage import median_filter

    seen = ~np.isnan(series)
    if len(np.unique(cells[seen])) < 3:
        return np.zeros(0)
    residuals = series[seen] - np.polynomial.Polynomial.fit(cells[seen], series[seen], 1)(cells[seen])
    level = np.bincount(cells[seen], residuals, cells[-1] + 1)
    power = np.abs(np.fft.rfft(level, _PADDING * len(level))) ** 2
    background = np.repeat(median_filter(power[::_PADDING], 21, mode="mirror"), _PADDING)[: len(power)]
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[(lower < peaks / _PADDING) & (peaks / _PADDING < upper)]
    prominent = peaks[np.argsort(-power[peaks] / np.maximum(background[peaks], 1e-300))][:_LINES]
    tall = peaks[np.argsort(-power[peaks])][:_STRONGEST]  # a strong line raises its own background
    return np.r_[prominent, tall] / _PADDING


def candidates(surface: Surface, k: int) -> Array:
    """Return places to try for entry k of z, which is a period: the strongest lines first."""
    problem = surface.problem
    (lower, upper) = surface.bounds[k]
    rows = slice(problem.first, problem.first + problem.span)
    # The forecast errors are free of the other components and the regressors, which may hide a line in y.
    errors = problem.run(problem.unknowns(problem.typical_values())).residuals
    times = np.r_[0, problem.data.timeline.gaps[rows][1:].cumsum()]
    width = max(problem.usual_gap / _CELLS, 1)
    cells = np.round(times / width).astype(int)
    scale = problem.duration / ((cells[-1] + 1) * width)  # the grid of uneven times may be a little shorter
    lines = [scale * _lines(series[rows], cells, lower / scale, upper / scale) for series in (errors, problem.y)]
    spread = np.geomspace(max(lower, min(1.0, upper / 2)), upper, _SPREAD + 2)[1:-1]
    found = np.concatenate([*(some[:_STRONGEST] for some in lines), *lines, spread])
    return np.array(list(dict.fromkeys(found)))


def _moved(z: Array, k: int, cycles: float) -> Array:
    return np.where(np.arange(len(z)) == k, cycles, z)


def _ranked(surface: Surface, z: Array, k: int, places: Array) -> list[Array]:
    """Return z with entry k at each of the places, the highest first."""
    return sorted((_moved(z, k, cycles) for cycles in places), key=lambda trial: surface.loss(trial)[0])


def find_peaks(surface: Surface, starts: int) -> list[Peak]:
    """Climb from several starts and, for each free period, from its likeliest places. The highest peak is first."""
    places = {k: candidates(surface, k) for k in surface.periods}
    peaks = []
    for number, z in enumerate(surface.starts(starts)):
        for k in places:
            z = _ranked(surface, z, k, places[k])[0]
        others = [_moved(z, k, cycles) for k in places for cycles in places[k][: 2 * _STRONGEST] if number == 0]
        peaks += [Peak(*surface.climb(start)) for start in (z, *others)]
    for k in places:
        best = max(peaks, key=lambda peak: peak.height).z
        elsewhere = places[k][np.abs(places[k] - best[k]) > 0.5]
        peaks += [Peak(*surface.climb(z)) for z in _ranked(surface, best, k, elsewhere)[:_RIVALS]]
    return sorted(peaks, key=lambda peak: -peak.height)


def _with_climbs(surface: Surface, peaks: list[Peak], tried: list[Peak]) -> list[Peak]:
    """Add the peaks above the best of some points. The highest is first."""
    best = sorted(tried, key=lambda peak: -peak.height)[:_GUESSES]
    return sorted([*peaks, *(Peak(*surface.climb(z)) for _, z in best)], key=lambda peak: -peak.height)


def with_guesses(surface: Surface, peaks: list[Peak]) -> list[Peak]:
    """Add the peaks above the best guesses of any loadings, and of each autoregression. The highest peak is first."""
    problem = surface.problem
    peaks = _with_climbs(surface, peaks, [Peak(-surface.loss(z)[0], z) for z in surface.guesses()])
    for owner in coefficients(problem):
        tried = []
        for splits in guesses(problem, owner, usual_sigmas(problem)):
            points = [surface.moved(peaks[0].z, values) for values in splits]
            tried.append(max((Peak(-surface.loss(z)[0], z) for z in points), key=lambda peak: peak.height))
        peaks = _with_climbs(surface, peaks, tried)
    return peaks


def _apart(surface: Surface, first: Peak, second: Peak) -> bool:
    """Return whether two peaks have different periods, in whatever order."""
    return bool((np.abs(np.sort(first.z[surface.periods]) - np.sort(second.z[surface.periods])) > 0.75).any())


def highest(surface: Surface, peaks: list[Peak]) -> tuple[Peak, Peak | None]:
    """Climb the best of the peaks to their very tops; return the highest, and the next with other periods."""
    rough, tops = list[Peak](), list[Peak]()
    for peak in peaks:
        contends = len(rough) < _RIVALS and peak.height >= peaks[0].height - _FAR_BELOW
        if contends and (surface.is_rough or all(_apart(surface, peak, other) for other in rough)):
            rough.append(peak)
            tops.append(Peak(*surface.climb(peak.z, finely=True)))
    best, *others = sorted(tops, key=lambda peak: -peak.height)
    return best, next((peak for peak in others if _apart(surface, best, peak)), None)
