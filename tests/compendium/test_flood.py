"""The flood's model and input distributions against the values that others have published."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import kbsa

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
flood = runpy.run_path(str(NOTEBOOKS / "flood_model.py"))
overflow, distributions = flood["overflow"], flood["distributions"]


def test_the_first_order_indices_are_those_of_otbenchmark():
    # It lists two decimals, for a dyke of 7 to 9 m, from a polynomial fitted to 1,000 runs. So few
    # runs hardly ever meet a Ks below 5, so we truncate it there.
    result = kbsa.analyze(overflow, distributions(7, 5), kernels="l2", tol=0.005, rng=0)
    published = [0.38, 0.13, 0.25, 0.00, 0.19, 0.02, 0, 0]
    assert result.first_order.l2.to_numpy() == pytest.approx(published, abs=0.015)


def test_the_probability_of_a_flood_is_that_of_openturns():
    # Its value is for a dyke of 2 to 4 m and Ks truncated at 0, with a standard error of up to 1%.
    target = kbsa.target(overflow, distributions(2, 0), weight=lambda x: overflow(x) > 0, rng=0)
    assert abs(target.mean_weight - 7.3e-4) < 3 * np.hypot(target.std_error, 0.01 * 7.3e-4)


def first_order_at_one_site(correlation):
    """The indices of Q and Ks within a flood, by a grid of their normal scores."""
    inputs, scores = distributions(2, 5), (np.linspace(0, 7.5, 600), np.linspace(-6.5, 4, 600))
    q, ks = (
        inputs["Q"].iccdf(stats.norm.sf(scores[0])),
        inputs["Ks"].icdf(stats.norm.cdf(scores[1])),
    )
    site = np.broadcast_arrays(q[:, None], ks, 50, 55, 3, 55.5, 5000, 300)
    height = overflow(np.stack(site, axis=-1))
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    mass = normal.pdf(np.stack(np.meshgrid(*scores, indexing="ij"), axis=-1)) * (height > 0) + 1e-99
    height -= np.average(height, weights=mass)
    explained = [((mass * height).sum(axis) ** 2 / mass.sum(axis)).sum() for axis in (1, 0)]
    return np.array(explained) / (mass * height**2).sum()


def test_a_correlation_reverses_the_ranking_within_a_flood_and_the_page_says_so():
    page = (NOTEBOOKS / "flood.ipynb").read_text(encoding="utf-8")
    said = re.search(
        r"reverses their order by the first-order index: Ks \((\S+) .*? is above Q \((\S+) .*? "
        r"without it, and Q \((\S+) .*? is above Ks \((\S+) ",
        page,
    )
    assert said
    exact = [*first_order_at_one_site(0)[::-1], *first_order_at_one_site(0.5)]
    assert list(map(float, said.groups())) == pytest.approx(exact, abs=0.005)
