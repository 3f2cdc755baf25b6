"""The small kernels of the independence sampler and of the forecasts' quantiles, against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_dlm.inference.independence.mixture import Mixture
from bayes_dlm.inference.independence.warp import Warp
from bayes_dlm.kalman.sampling.normal_mixture import ORDER, add_derivatives


def random_mixture(count, size, rng):
    roots = rng.normal(size=(count, size, size + 3))
    shares, dof = rng.dirichlet(np.full(count, 9)), rng.uniform(3, 12, count)
    return Mixture(shares, rng.normal(size=(count, size)), roots @ roots.transpose(0, 2, 1), dof, np.arange(count))


def log_terms(mixture, points):
    parts = zip(mixture.centres, mixture.scales, mixture.dof, strict=True)
    return np.log(mixture.shares)[:, None] + [stats.multivariate_t(*part).logpdf(points.T) for part in parts]


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 2), (4, 12)])
def test_the_density_of_a_mixture_of_students(count, size):
    rng = np.random.default_rng(0)
    mixture, points = random_mixture(count, size, rng), rng.normal(size=(size, 50)) * np.geomspace(1, 1e60, 50)
    assert_allclose(mixture.log_density(points), special.logsumexp(log_terms(mixture, points), axis=0), rtol=1e-11)


@pytest.mark.parametrize(("count", "size"), [(1, 1), (3, 2), (2, 5)])
def test_a_step_of_em(count, size):
    rng = np.random.default_rng(1)
    mixture, points, weights = random_mixture(count, size, rng), rng.normal(size=(size, 200)), rng.random(200)
    claims = special.softmax(log_terms(mixture, points), axis=0) * weights
    found = mixture.refitted(points, weights, 1)
    assert_allclose(found.shares, claims.sum(axis=1) / weights.sum())
    for k, (centre, scale, dof) in enumerate(zip(mixture.centres, mixture.scales, mixture.dof, strict=True)):
        gaps = points - centre[:, None]
        pulls = claims[k] * (dof + size) / (dof + (gaps * np.linalg.solve(scale, gaps)).sum(axis=0))
        assert_allclose(found.centres[k], (points @ pulls + centre) / (pulls.sum() + 1))
        gaps = points - found.centres[k, :, None]
        assert_allclose(found.scales[k], (gaps * pulls @ gaps.T + (4 + size) * scale) / (claims[k].sum() + 4 + size))


def test_a_warp_has_its_inverse_and_its_slopes():
    rng = np.random.default_rng(2)
    warp, z = Warp(rng.uniform(0.1, 2, (2, 49)).cumsum(axis=1)), rng.normal(0, 3, (2, 500))
    v, slopes = warp.forward(z)
    inside = np.abs(z[0]) < 3
    assert_allclose(v[0, inside], np.interp(z[0, inside], np.linspace(-3, 3, 49), warp.table[0]))
    assert_allclose((warp.forward(z + 1e-7)[0] - v) / 1e-7, slopes, rtol=1e-5)
    assert_allclose(warp.backward(v), [z, slopes], atol=1e-12)
    assert np.isnan(warp.backward(np.full((2, 1), np.nan))[0]).all()


def test_the_derivatives_of_a_normal_cdf():
    z = np.linspace(-45, 45, 9001)
    sums = np.zeros((len(z), ORDER + 1))
    add_derivatives(2 * z + 1, np.ones((1, len(z))), np.full((1, len(z)), 0.5), np.ones(1), sums)
    assert_allclose(sums[:, 0], special.ndtr(z), rtol=0, atol=1e-15)
    for k in range(1, ORDER + 1):
        assert_allclose(sums[:, k], stats.norm.pdf(z) * special.eval_hermitenorm(k - 1, -z) / 2**k, atol=1e-15)
