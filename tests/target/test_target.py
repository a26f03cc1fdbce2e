"""The target distribution: its mass, its draws, Theorem 1's W and its plot."""

import numpy as np
import pytest
from problems import LISTED, NORMAL, UNIFORM, squares
from scipy import stats

import kbsa
from kbsa.weights import on_output, product


@pytest.mark.parametrize(
    ("case", "exact"),
    [
        ("triangle", 1 / 2),
        ("gaussian_ball_1", stats.chi2(3).cdf(1)),
        ("half_space_rare", NORMAL.sf(31.6293 / 55**0.5)),
        ("g_sobol_table_2", 1 / (21**2 * 11**5 * 2**3)),
    ],
)
def test_the_mean_weight_and_its_error(case, exact):
    target = kbsa.target(**LISTED[case], rng=0)
    assert abs(target.mean_weight - exact) < 4 * target.std_error < 0.05 * exact


def test_both_tails_of_a_rare_behaviour_are_found():
    target = kbsa.target(
        lambda x: x.sum(1), 4 * [NORMAL], weight=on_output(lambda y: abs(y) > 9), rng=0
    )
    assert target.mean_weight == pytest.approx(2 * NORMAL.sf(4.5), rel=0.05)


def test_a_product_weight_is_integrated():
    weight = product([lambda x: x**3, lambda x: x > 5])
    target = kbsa.target(None, [UNIFORM, NORMAL], weight=weight)
    assert target.mean_weight == pytest.approx(NORMAL.sf(5) / 4, rel=1e-6)
    exact = 0.5**4 * stats.truncnorm(5, np.inf).cdf(5.2)
    assert target.cdf({"x1": 0.5, "x2": 5.2}) == pytest.approx(exact, rel=1e-5)


def test_draws_follow_the_target_distribution():
    y = squares(kbsa.target(**LISTED["gaussian_ball_3"], rng=0).sample(5000).to_numpy())
    assert y.max() <= 3
    assert stats.kstest(stats.chi2(3).cdf(y) / stats.chi2(3).cdf(3), "uniform").pvalue > 1e-3


def test_no_draw_strays_beyond_where_the_initial_distribution_has_mass():
    slopes = np.linspace(0.6, 0.2, 6)

    def wavy(x):
        return x @ slopes + 0.3 * np.sin(x[:, 0] * x[:, 1]) > 3.3

    # The behaviour holds the half-space beyond 3.6, of probability 2.5e-4. The probability that any
    # of these draws passes 7 is at most 20,000 * 12 * NORMAL.sf(7) / 2.5e-4, or about 0.001.
    x = kbsa.target(None, 6 * [NORMAL], weight=wavy, rng=0).sample(20_000).to_numpy()
    assert np.abs(x).max() < 7


def test_w_and_the_conditional_cdf_in_the_ball():
    target, x = kbsa.target(**LISTED["gaussian_ball_3"], rng=0), np.array([-2, -0.5, 0.3, 1.2])
    given, exact = {"x1": 1, "x3": 0.5}, stats.truncnorm(-(1.75**0.5), 1.75**0.5).cdf(x)
    np.testing.assert_allclose(target.cdf({"x2": x}, given), exact, atol=0.002)
    np.testing.assert_allclose(target.W({"x2": NORMAL.cdf(x)}, given), exact, atol=0.002)
    assert target.W({"x2": 0.5, "x3": 0.5}, given={"x1": 1}) == pytest.approx(1 / 4, abs=0.002)


def test_impossible_questions_are_refused():
    target = kbsa.target(**LISTED["gaussian_ball_3"], budget=20_000, rng=0)
    with pytest.raises(ValueError, match="no mass at the given values"):
        target.cdf({"x2": 0}, given={"x1": 2})
    with pytest.raises(ValueError, match="'x1' appears more than once"):
        target.cdf({"x1": 0}, given={"x1": 1})
    with pytest.raises(ValueError, match="of the budget are left"):
        target.sample(20_000)
    with pytest.raises(ValueError, match=r"'x1' never takes 1\.5"):
        kbsa.target(**LISTED["triangle"]).cdf({"x2": 0.5}, given={"x1": 1.5})
    with pytest.raises(ValueError, match="`model` cannot be None"):
        kbsa.target(None, [NORMAL], weight=on_output(np.abs))


def test_the_plot_shows_the_inputs_that_move_most_as_typed(tmp_path):
    inputs = {f"${k}_^": UNIFORM for k in range(8)}
    weight = product(dict.fromkeys(list(inputs)[3:], np.square))
    figure = kbsa.target(None, inputs, weight=weight, rng=0).plot()
    assert [axes.get_xlabel() for axes in figure.axes[-5:]] == list(inputs)[3:]
    figure.savefig(tmp_path / "law.png")


def test_the_cdf_keeps_the_exact_part_of_a_weight():
    weight = product(3 * [lambda x: np.abs(x - 0.3) < 0.001]) * (lambda x: x[:, 0] < x[:, 1])
    target = kbsa.target(None, 3 * [UNIFORM], weight=weight, rng=0)
    assert target.cdf({"x1": 0.3}) == pytest.approx(3 / 4, abs=0.002)
    with pytest.raises(ValueError, match="'x3' never takes"):
        target.cdf({"x1": 0.3}, given={"x3": 0.5})


def test_a_discrete_input_cannot_be_given_between_its_values():
    target = kbsa.target(
        None, [UNIFORM, stats.bernoulli(0.5)], weight=lambda x: x.sum(axis=1) > 0.5
    )
    assert target.cdf({"x1": 0.8}, given={"x2": 0}) == pytest.approx(0.6, abs=0.002)
    with pytest.raises(ValueError, match="'x2' never takes"):
        target.cdf({"x1": 0.8}, given={"x2": 0.5})


def test_the_budget_covers_every_question():
    target = kbsa.target(**LISTED["gaussian_ball_3"], budget=5000, rng=0)
    target.cdf({"x2": 0}, given={"x1": 1})
    with pytest.raises(ValueError, match=f"{5000 - target.model_calls:,} of the budget are left"):
        target.sample(5001 - target.model_calls)
