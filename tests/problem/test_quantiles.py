"""The fast quantile functions agree with the distribution's own."""

import numpy as np
import pytest
from scipy import special, stats

from kbsa._problem.marginal import Marginal, bisected_ppf


@pytest.mark.parametrize(
    "dist",
    [
        stats.foldnorm(1),
        stats.exponnorm(1.5, loc=1e4, scale=0.1),
        stats.foldcauchy(2, scale=1e-9),
        stats.vonmises(2),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_bisection_inverts_the_cdf_in_both_tails(dist):
    assert bisected_ppf(dist)
    z = np.linspace(-5, 5, 101)
    x = Marginal("x", dist).from_score(z)
    np.testing.assert_allclose(special.ndtri(dist.cdf(x)), z, atol=1e-7)


def test_a_distribution_with_its_own_quantiles_keeps_them():
    dist, u = stats.gamma(2), np.linspace(0.01, 0.99, 9)
    np.testing.assert_array_equal(Marginal("x", dist).ppf(u), dist.ppf(u))


def test_a_cdf_written_for_one_point_at_a_time_works():
    class Triangle(stats.rv_continuous):
        def _cdf(self, x):
            return 2 * x**2 if x < 0.5 else 1 - 2 * (1 - x) ** 2

    found = Marginal("x", Triangle(a=0, b=1)()).ppf(np.array([1 / 8, 7 / 8]))
    np.testing.assert_allclose(found, [1 / 4, 3 / 4])
