"""Indices from the weight alone, through the numerical dependency model."""

import numpy as np
import pytest
from problems import LISTED, NORMAL, SUMS, UNIFORM, AnyOf, errors_and_half_widths, squares
from quadrature import grid_indices
from reference import exact_values
from scipy import stats

import kbsa
from kbsa.weights import finite, on_output, product, within


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["gaussian_ball_3", "triangle", "ishigami_above_7", "half_space_rare"]
)
def test_a_budget_gives_the_reference_values(case):
    model, inputs, weight = LISTED[case].values()
    calls = []

    def counted(x):
        calls.append(len(x))
        return model(x)

    result = kbsa.analyze(counted, inputs, weight=weight, budget=300_000, rng=0)
    frame = result.to_frame()
    errors = (frame.value - exact_values(frame, case)).abs()
    assert errors[frame.kind != "upper_bound"].max() < 0.03
    assert (errors < 2 * (frame.high - frame.value) + 0.002).all()
    assert sum(calls) == result.model_calls <= 300_000
    assert "approximate" in result.notes[0]


def test_an_opaque_product_weight_gives_table_2():
    frame = kbsa.analyze(**LISTED["g_sobol_table_2"], rng=0).to_frame()
    np.testing.assert_allclose(frame.value, exact_values(frame, "g_sobol_table_2"), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ring", "smooth_4"])
def test_a_hole_and_a_smooth_weight_agree_with_a_convolution(case):
    result = kbsa.analyze(**SUMS[case].problem, tol=0.007, rng=0)
    found = result.to_frame()
    assert result.converged
    np.testing.assert_allclose(found.value, SUMS[case].exact(0.004).value, atol=0.015)


def test_the_map_follows_the_jump_where_one_cause_is_enough():
    system = AnyOf(4, level=3)
    model, inputs, _ = system.problem.values()
    found = kbsa.analyze(model, inputs, weight=lambda x: model(x) > 3, budget=300_000, rng=0)
    errors = (found.to_frame().value - system.exact(0.015).value).abs()
    assert errors[found.to_frame().kind == "total"].max() < 0.03


@pytest.mark.slow
def test_a_small_piece_with_far_outputs_is_not_lost():
    def model(x):
        return np.where(x[:, 1] > 3.5, 30 + x[:, 2], x[:, 0])

    piece, bulk = NORMAL.sf(3.5), stats.truncnorm(2, np.inf)
    share = piece / (piece + (1 - piece) * NORMAL.sf(2))
    between = share * (1 - share) * (30 - bulk.mean()) ** 2
    exact = between / (between + share + (1 - share) * bulk.var())
    options = {"groups": {"x2": ["x2"]}, "kernels": "l2", "budget": 100_000}
    found = kbsa.analyze(model, 3 * [NORMAL], weight=within(low=2), **options, rng=0)
    assert found.first_order.l2.x2 == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_the_order_changes_the_total_alone():
    options = {"groups": {"x2": ["x2"]}, "order": ["x3", "x2", "x1"], "kernels": "l1"}
    result = kbsa.analyze(**LISTED["ishigami_above_7"], **options, tol=0.008, rng=0)
    assert result.first_order.l1.x2 == pytest.approx(0.1447, abs=0.012)
    assert result.total.l1.x2 == pytest.approx(0.229, abs=0.012)  # 0.256 in the natural order.


def test_a_group_under_a_weight():
    # In the ball, the output given two inputs is their squares plus that of a truncated normal.
    x = np.random.default_rng(0).normal(size=(10**6, 3))
    x = x[squares(x) <= 3]
    edge = np.sqrt(3 - squares(x[:, :2]))
    means = squares(x[:, :2]) + 1 - 2 * edge * NORMAL.pdf(edge) / (2 * NORMAL.cdf(edge) - 1)
    groups = {"pair": ["x1", "x3"], "all": ["x1", "x2", "x3"]}
    result = kbsa.analyze(**LISTED["gaussian_ball_3"], groups=groups, kernels="l2", rng=0)
    exact = [means.var() / squares(x).var(), 1]
    np.testing.assert_allclose(result.first_order.l2, exact, atol=0.02)


def test_the_model_is_never_run_outside_a_weight_on_the_inputs():
    def model(x):
        assert (x.sum(axis=1) >= 1).all()
        return x.prod(axis=1)

    weight = (lambda x: x.sum(axis=1) >= 1) * on_output(lambda y: y < 0.5)
    for options in {"tol": 0.02}, {"budget": 20_000}:
        assert kbsa.analyze(model, 2 * [UNIFORM], weight=weight, **options, rng=0).model_calls


def test_the_weight_that_the_nan_error_suggests_works():
    def model(x):
        return np.where(x.sum(axis=1) >= 1, x.prod(axis=1), np.nan)

    with pytest.raises(ValueError, match=r"weight=kbsa.weights.finite\(\)"):
        kbsa.analyze(model, 2 * [UNIFORM], rng=0)
    frame = kbsa.analyze(model, 2 * [UNIFORM], weight=finite(), rng=0).to_frame()
    np.testing.assert_allclose(frame.value, exact_values(frame, "triangle"), atol=0.02)


def test_discrete_fixed_and_ignored_inputs_under_a_weight():
    # Given a < b, for two dice of three sides, the pair is (0, 1), (0, 2) or (1, 2).
    def model(x):
        return x[:, 0] + 3 * x[:, 1] + x[:, 2]

    def given_a(vu):
        a = vu[:, 0] > 2 / 3
        return a + 3 * np.where(a | (vu[:, 1] > 1 / 2), 2, 1)

    inputs = {"a": stats.randint(0, 3), "b": stats.randint(0, 3), "c": 5, "d": NORMAL}
    result = kbsa.analyze(model, inputs, weight=lambda x: x[:, 0] < x[:, 1], rng=0)
    exact = grid_indices(given_a, [[0.2, 0.5, 0.8], [0.25, 0.75]], ["l1", "quadratic"], [[0]])
    np.testing.assert_allclose(result.to_frame().value[:6], exact, atol=0.02)
    assert not result.upper_bound.loc[["c", "d"]].to_numpy().any()


def test_one_input_can_make_the_behaviour():
    weight = on_output(lambda y: y[:, 0] > 2)
    result = kbsa.analyze(
        lambda x: x * [1, 1 / 3], 2 * [NORMAL], weight=weight, kernels="l2", rng=0
    )
    parts = np.array([stats.truncnorm(2, np.inf).var(), 1 / 9])
    np.testing.assert_allclose(result.total.l2, parts / parts.sum(), atol=0.02)


def test_screening_goes_through_the_map():
    frame = kbsa.screen(**LISTED["triangle"], tol=0.01, rng=0).to_frame()
    np.testing.assert_allclose(frame.value, exact_values(frame, "triangle"), atol=0.02)


def test_sizes_past_a_limit_are_refused():
    with pytest.raises(ValueError, match=r"at least \d+ with emulate=False"):
        kbsa.analyze(**LISTED["gaussian_ball_3"], budget=1000, emulate=False)
    with pytest.raises(ValueError, match=r"makes 40 inputs dependent; the limit is \d+"):
        kbsa.analyze(squares, 40 * [NORMAL], weight=lambda x: x.sum(axis=1) > 0, rng=0)


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "weight"), [(-10, within(low=0)), (np.nan, finite())])
def test_an_input_that_only_opens_the_behaviour_has_no_index(gate, weight):
    def model(x):
        return np.where(x[:, 1] < 0.5, x[:, 0], gate)

    result = kbsa.analyze(model, 2 * [UNIFORM], weight=weight, kernels="l1", tol=0.02, rng=0)
    assert result.total.l1.tolist() == pytest.approx([1, 0], abs=0.01)
    assert not result.to_frame().query("input == 'x2'").low.any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_free_input_whose_weight_peaks_at_its_edge(seed):
    weight = within(low=1) * (lambda x: x[:, 2] ** 3 * (x[:, 2] < 0.4))
    result = kbsa.analyze(
        lambda x: x[:, 0] + x[:, 1], 3 * [UNIFORM], weight=weight, kernels="l2", tol=0.02, rng=seed
    )
    np.testing.assert_allclose(result.first_order.l2, [1 / 4, 1 / 4, 0], atol=0.04)


def test_the_model_is_never_run_in_a_narrow_hole_of_a_product_weight():
    def model(x):
        assert (np.abs(x[:, 0] - 0.5001) > 5e-5).all()
        return x.sum(axis=1)

    weight = product([lambda x: np.abs(x - 0.5001) > 5e-5, None])
    assert kbsa.analyze(model, 2 * [UNIFORM], weight=weight, budget=400_000, rng=0).model_calls


@pytest.mark.slow
def test_narrow_intervals_still_cover_the_error_at_an_edge():
    errors, half_widths = errors_and_half_widths(
        lambda frame: exact_values(frame, "triangle"), seeds=4, budget=300_000, **LISTED["triangle"]
    )
    assert half_widths.mean() < 0.003
    assert (np.abs(errors) <= half_widths).mean() >= 0.9
