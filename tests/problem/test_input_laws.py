"""Discrete distributions, observed values, and distributions of other libraries."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kbsa
from kbsa._problem.marginal import Marginal


@pytest.mark.parametrize("loc", [0, 0.1, -7.3])
@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (stats.poisson, [3]),
        (stats.randint, [0, 9]),
        (stats.hypergeom, [20, 7, 12]),
        (stats.betabinom, [12, 2, 3]),
        (stats.skellam, [3, 2]),
        (stats.rv_discrete(values=([1, 4, 5], [0.2, 0.3, 0.5])), []),
    ],
)
def test_a_discrete_distribution_steps_exactly_at_its_values(family, shapes, loc):
    dist, whole = Marginal("a", family(*shapes, loc=loc)), family(*shapes)
    u = np.random.default_rng(0).random(50)
    k = whole.ppf(u)
    np.testing.assert_array_equal(dist.ppf(u), k + loc)
    np.testing.assert_array_equal(dist.isf(1 - u), k + loc)
    np.testing.assert_allclose(dist.cdf(k + loc), whole.cdf(k))
    np.testing.assert_allclose(dist.sf(k + loc + 0.5), whole.sf(k), atol=1e-12)
    np.testing.assert_allclose(dist.cdf(np.nextafter(k + loc, -99)), whole.cdf(k - 1), atol=1e-12)


@pytest.mark.parametrize("dist", [stats.betabinom(40, 2, 3), stats.skellam(8, 2)])
def test_a_product_weight_on_a_distribution_without_quantiles_of_its_own(dist):
    found = kbsa.target(None, [dist], weight=kbsa.weights.product([lambda x: x > 9])).mean_weight
    assert found == pytest.approx(dist.sf(9), rel=1e-5)


@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_observed_values_are_a_distribution(kind):
    observed = [3, 1, 1, 8, 2, 2, 2]
    inputs = {"a": kind(observed), "b": stats.norm(0, 2)}
    result = kbsa.analyze(lambda x: x.sum(axis=1), inputs, kernels="l2", rng=0)
    assert result.total.l2.a == pytest.approx(np.var(observed) / (np.var(observed) + 4), abs=0.01)


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        ([0, 1], "at least 5"),
        (np.ones((9, 2)), "flat array"),
        ([1, 2, 3, 4, np.nan], "missing"),
        (stats.gaussian_kde([1, 2, 4]), r"dist\.resample"),
    ],
)
def test_other_distributions_are_refused_with_a_remedy(dist, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Marginal("a", dist)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy has it from 1.16")
def test_the_cdf_of_scipys_newer_discrete_distributions_is_a_staircase():
    dist = Marginal("a", stats.Binomial(n=3, p=0.4))
    x = np.array([-np.inf, -0.5, 0, 0.5, 1.5, 3, np.inf])
    below = np.array([0, 0, 0.216, 0.216, 0.648, 1, 1])
    np.testing.assert_allclose(dist.cdf(x), below)
    np.testing.assert_allclose(dist.sf(x), 1 - below)
    assert dist.ppf(np.array([0.2, 0.3])).tolist() == [0, 1]
    assert dist.excludes(np.array([0.5, 1])).tolist() == [True, False]


def test_a_distribution_whose_parameter_is_a_list_may_be_moved():
    p = [0.2, 0.5]
    for frozen in stats.poisson_binom(p, 3), stats.poisson_binom(p=p, loc=3):
        dist = Marginal("a", frozen)
        np.testing.assert_allclose(dist.cdf(np.array([2.9, 3, 4.5, 5])), [0, 0.4, 0.9, 1])


@pytest.mark.parametrize(
    ("family", "shape"), [(stats.poisson, {"mu": 3}), (stats.geom, {"p": 1e-4})]
)
def test_a_discrete_distribution_of_the_new_kind_has_the_same_quantiles(family, shape):
    z = np.linspace(-5, 5, 21)
    new = Marginal("n", stats.make_distribution(family)(**shape))
    np.testing.assert_array_equal(new.from_score(z), Marginal("n", family(**shape)).from_score(z))
    assert np.isfinite(new.from_score(np.array([-8.0, 8.0]))).all()
