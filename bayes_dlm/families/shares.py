"""The moments of a share s = 1 / (1 + exp(-z)), whose log odds z are normal or Student-t."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import Predictive

_FARTHEST = 8  # normal scores. Near a bound, the variance comes from far out in one tail
_NODES, _NODES_UNDER_HEAVY_TAILS = 4, 12  # for each unit of the score
_WIDE, _WIDE_UNDER_HEAVY_TAILS = 16.0, 2.0  # the spread of z above which a share is integrated by parts
_LOG_ODDS = np.linspace(-30, 30, 101)  # the nodes of that integral


def _by_scores(members: Predictive, nodes: int) -> tuple[Array, Array]:
    """Integrate over the normal score of z, with so many nodes to a unit on each side of zero."""
    scores = (np.arange(_FARTHEST * nodes) + 0.5) / nodes
    centre = special.expit(members.mean)
    first, second = np.zeros((2, *centre.shape))
    for score, weight in zip(scores, special.softmax(-(scores**2) / 2) / 2, strict=True):
        low = members.member_quantiles(special.ndtr(-score))
        for z in (low, 2 * members.mean - low):
            offset = special.expit(z) - centre
            first += weight * offset
            second += weight * offset**2
    return centre + first, second - first**2


def _by_parts(members: Predictive) -> tuple[Array, Array]:
    """Use that E(s^k) is the integral over z of P(Z > z) times the derivative of s^k.

    Over a wide forecast of z the share is nearly a step, which a rule in the scores would miss.
    """
    first, second = np.zeros((2, *members.mean.shape))
    mirrored = replace(members, mean=-members.mean)
    for z in _LOG_ODDS.tolist():
        term = (_LOG_ODDS[1] - _LOG_ODDS[0]) * special.expit(z) * special.expit(-z) * mirrored.cdf(np.array(-z))
        first += term
        second += 2 * special.expit(z) * term
    return first, second - first**2


def share_moments(members: Predictive) -> tuple[Array, Array]:
    """Return each member's mean and variance of the share, (members, steps)."""
    is_normal = np.isinf(members.dof).all()
    centre, spread, dof = np.broadcast_arrays(members.mean, members.spread, members.dof)
    mean, var = _by_scores(Predictive(centre, spread, spread, dof), _NODES if is_normal else _NODES_UNDER_HEAVY_TAILS)
    if (wide := spread > (_WIDE if is_normal else _WIDE_UNDER_HEAVY_TAILS)).any():
        mean[wide], var[wide] = _by_parts(Predictive(centre[wide], spread[wide], spread[wide], dof[wide]))
    return mean, var
