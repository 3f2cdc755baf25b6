"""The density of a mixture of multivariate Student-t's, and the steps of EM, for the independence sampler.

Shapes use k components, d coordinates and n points. Each point is a column.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, loop


class Students(NamedTuple):
    """A mixture, with the factors that ``factorise`` finds from its first four arrays."""

    shares: Array  # (k,)
    centres: Array  # (k, d)
    scales: Array  # (k, d, d)
    dof: Array  # (k,)
    roots: Array  # (k, d, d) of the scales, lower triangular
    whitening: Array  # (k, d, d) takes a gap from the centre to one whose square is the distance over the dof
    log_peaks: Array  # (k,) the share times the density at the centre

    @classmethod
    def of(cls, shares: Array, centres: Array, scales: Array, dof: Array) -> "Students":
        """Return a copy of a mixture with its factors, which are NaN where a scale is not positive definite."""
        shares, centres, scales, dof = (np.array(array, float, order="C") for array in (shares, centres, scales, dof))
        students = cls(shares, centres, scales, dof, np.zeros(scales.shape), np.zeros(scales.shape), np.empty(len(dof)))
        factorise(students)
        return students


@loop
def factorise(students: Students) -> None:
    """Set the roots, the whitening and the peaks."""
    count, d = students.centres.shape
    scales, roots, whitening = students.scales, students.roots, students.whitening
    for k in range(count):
        dof = students.dof[k]
        peak = math.log(students.shares[k]) + math.lgamma((dof + d) / 2) - math.lgamma(dof / 2)
        for i in range(d):
            for j in range(i + 1):
                rest = scales[k, i, j]
                for m in range(j):
                    rest -= roots[k, i, m] * roots[k, j, m]
                roots[k, i, j] = math.sqrt(rest) if i == j else rest / roots[k, j, j]
            for j in range(i + 1):
                rest = 1 / math.sqrt(dof) if i == j else 0.0
                for m in range(j, i):
                    rest -= roots[k, i, m] * whitening[k, m, j]
                whitening[k, i, j] = rest / roots[k, i, i]
            peak -= math.log(roots[k, i, i])
        students.log_peaks[k] = peak - d / 2 * math.log(math.pi * dof)


@helper
def _find_terms(students: Students, points: Array, terms: Array, remoteness: Array) -> None:
    """Set each component's share times its density, as a log; and 1 + its squared distance over its dof. (k, n)."""
    d, n = points.shape
    for k in range(len(terms)):
        standard = terms[k]  # scratch until the end
        for t in range(n):
            remoteness[k, t] = 1.0
        for i in range(d):
            for t in range(n):
                standard[t] = 0.0
            for j in range(i + 1):
                factor, centre = students.whitening[k, i, j], students.centres[k, j]
                for t in range(n):
                    standard[t] += factor * (points[j, t] - centre)
            for t in range(n):
                remoteness[k, t] += standard[t] * standard[t]
        peak, power = students.log_peaks[k], (students.dof[k] + d) / 2
        for t in range(n):
            terms[k, t] = peak - power * math.log(remoteness[k, t])


@inline
def _exponentiate(terms: Array, t: int) -> tuple[float, float]:
    """Turn a point's terms into multiples of the largest; return the log of that, and their sum."""
    top = terms[0, t]
    for k in range(1, len(terms)):
        top = terms[k, t] if terms[k, t] > top else top
    total = 0.0
    for k in range(len(terms)):
        terms[k, t] = math.exp(terms[k, t] - top)
        total += terms[k, t]
    return top, total


@loop
def fill_log_density(students: Students, points: Array, terms: Array, remoteness: Array, out: Array) -> None:
    """Set ``out`` to the log density at each point. ``terms`` and ``remoteness`` are scratch, (k, n)."""
    _find_terms(students, points, terms, remoteness)
    for t in range(len(out)):
        if len(terms) == 1:
            out[t] = terms[0, t]
        else:
            top, total = _exponentiate(terms, t)
            out[t] = top + math.log(total)


@helper
def _move(students: Students, k: int, points: Array, pulls: Array, count: float, anchor: Array, inertia: float) -> None:
    """Set a component's centre and scale. Its old centre counts as one point, and the ``anchor`` as ``inertia``."""
    d, n = points.shape
    centre = students.centres[k]
    for i in range(d):
        moment, total = centre[i], 1.0
        for t in range(n):
            moment += pulls[t] * points[i, t]
            total += pulls[t]
        centre[i] = moment / total
        for j in range(i + 1):
            scatter = inertia * anchor[i, j]
            for t in range(n):
                scatter += pulls[t] * (points[i, t] - centre[i]) * (points[j, t] - centre[j])
            students.scales[k, i, j] = students.scales[k, j, i] = scatter / (count + inertia)


@loop
def take_em_step(
    students: Students, points: Array, weights: Array, anchors: Array, inertia: float, claims: Array, pulls: Array
) -> None:
    """Move the centres and scales by one step of EM, and set the shares to the weights that the components claim.

    The scales are drawn towards the ``anchors``. ``claims`` and ``pulls`` are scratch, (k, n).
    """
    d, n = points.shape
    remoteness = pulls
    _find_terms(students, points, claims, remoteness)
    for t in range(n):
        unit = weights[t] / _exponentiate(claims, t)[1]
        for k in range(len(claims)):
            claims[k, t] *= unit
    for k in range(len(claims)):
        count, most = 0.0, 1 + d / students.dof[k]
        for t in range(n):
            count += claims[k, t]
            pulls[k, t] = claims[k, t] * most / remoteness[k, t]  # a t discounts its remote points
        _move(students, k, points, pulls[k], count, anchors[k], inertia)
        students.shares[k] = count
