"""Intervals cover, without being wide, and heavy tails are called out."""

import numpy as np
import pytest
from problems import errors_and_half_widths
from reference import exact_values
from scipy import stats

import kbsa
from kbsa._entry.notes import too_wide
from kbsa._problem.settings import Settings
from kbsa.core.sampling.designs import Moments
from kbsa.core.sampling.intervals import Sums, intervals
from kbsa.core.sampling.points import sobol


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1000, 20_000])
def test_coverage_and_width_on_the_ball(budget):
    errors, half_widths = errors_and_half_widths(
        lambda frame: exact_values(frame, "uniform_ball"),
        lambda x: (x**2).sum(axis=1),
        list("abc"),
        dependency=kbsa.dependencies.Ball(),
        budget=budget,
        emulate=False,
    )
    assert (np.abs(errors) <= half_widths).mean() >= 0.9
    assert half_widths.mean() < 3 * np.sqrt(np.square(errors).mean())


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1000, 20_000])
def test_coverage_where_first_order_indices_are_zero(budget):
    # In a product of centred inputs, every mean over one input is 0.
    errors, half_widths = errors_and_half_widths(
        lambda frame: np.tile([0, 1, 4 / 3, 0, 1, 2], 3),
        lambda x: x.prod(axis=1),
        3 * [stats.uniform(-1, 2)],
        budget=budget,
        emulate=False,
    )
    covered = np.abs(errors) <= half_widths
    assert covered[:, 0::6].mean() >= 0.9
    assert covered.mean() >= 0.9


def test_replicates_that_cancel_exactly_keep_their_spread():
    functional, centred = [1.0, -1.0, 2.0, -2.0], 4 * [10.0]
    moments, sums = np.transpose([functional, centred]).reshape(4, 2, 1, 1), Sums(4)
    sums.add(Moments(moments, [moments]), range(4), weight=1)
    found = intervals(kbsa.kernels.Lp(2), sums, ["upper_bound"], np.ones(1), confidence=0.95)
    assert found.value == 0
    assert found.std_error == pytest.approx(stats.sem(functional) / 10)


def test_heavy_tails_warn_for_the_kernels_that_they_break():
    def warned(dist):
        with pytest.warns(RuntimeWarning, match="too heavy") as caught:
            kbsa.analyze(lambda x: x.sum(axis=1), [dist, stats.uniform()], budget=100_000, rng=0)
        return [str(warning.message).split("'")[2] for warning in caught]

    assert warned(stats.cauchy()) == ["l1", "quadratic"]
    assert warned(stats.t(3)) == ["quadratic"]


def test_an_exponential_tail_is_not_heavy():
    result = kbsa.analyze(lambda x: (x**2).sum(axis=1), 2 * [stats.norm()], budget=100_000, rng=0)
    assert not result.notes


def test_points_are_stratified_uniform_and_the_same_from_any_start():
    points = sobol([5], range(2000), 0, 16, 3)
    assert (np.sort(np.floor(16 * points), axis=1) == np.arange(16)[:, None]).all()
    assert stats.kstest(points[:, 3, 1], "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(sobol([5], [7], 8, 8, 3)[0], points[7, 8:])


def test_points_have_the_variance_of_owens_scrambling():
    # Each of n strata gets its own uniform point: the mean has the variance 1 / (12 n^3).
    means = sobol([0], range(4000), 0, 64, 2).mean(axis=1)
    np.testing.assert_allclose(means.var(axis=0) * 12 * 64**3, 1, rtol=0.15)


def test_the_half_width_has_the_largest_influence_of_one_draw():
    # Four equal replicates of five draws: N = 4 * 2 and D = 4 * 10, so R = 0.2. The first draw
    # adds 2 to N and 6 to D, an influence of (2 - 0.2 * 6) / 40.
    draws = np.tile([[2.0, 0, 0, 0, 0], [6, 1, 1, 1, 1]], (4, 1, 1))[:, :, None]
    sums = Sums(4)
    sums.add(Moments(draws.mean(axis=-1, keepdims=True), [draws]), range(4), weight=5)
    found = intervals(kbsa.kernels.Lp(2), sums, ["upper_bound"], np.ones(1), confidence=0.95)
    assert (found.value, found.std_error) == (pytest.approx(0.2), 0)
    assert found.half_width == pytest.approx(np.log(20) * 0.02)


def test_an_interval_ends_where_its_index_does():
    result = kbsa.analyze(
        lambda x: x[:, 0], 2 * [stats.uniform()], budget=900, emulate=False, rng=0
    )
    high = result.to_frame().set_index(["input", "kernel", "kind"]).high.sort_index()["x1"]
    assert high["quadratic"].tolist() == [1, 1, 2]
    assert high["l1", "first_order"] == 1 < high["l1", "total"]


@pytest.mark.parametrize(
    ("tol", "first_order", "total", "converged"),
    [
        (None, (0.1, 0.3, 0.6), (0, 0.5, 1), True),
        (None, (0.1, 0.3, 0.62), 3 * (np.nan,), False),
        (0.1, (0.25, 0.3, 0.35), 3 * (np.nan,), True),
        (0.1, (0.25, 0.3, 0.35), (0.8, 1, 1), False),
        (2, (0, 0.5, 1), (0, 0.5, 1), False),
    ],
)
def test_what_converged_means(tol, first_order, total, converged):
    low, value, high = np.transpose([first_order, total])
    numbers = np.reshape([value, 0 * value, low, high], (4, 1, 1, 1, 2))
    settings = Settings.parse(["a"], tol=tol, budget=9)
    assert (too_wide(numbers, settings, 9, "") is None) == converged
