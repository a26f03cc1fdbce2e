"""`analyze` against values that were derived without it."""

import numpy as np
import pytest
from quadrature import grid_indices, midpoints
from reference import exact_values
from scipy import stats

import kbsa
from kbsa.testfunctions import g_sobol

UNIFORM = stats.uniform()
DIE = stats.randint(1, 7)


def assert_near(result, exact, within):
    frame = result.to_frame()
    np.testing.assert_allclose(frame.value, exact, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("case", "alpha"),
    [("g_sobol_table_1", 10 * [0]), ("g_sobol_table_2", [20, 20, 10, 10, 10, 10, 10, 1, 1, 1])],
)
def test_both_tables_come_within_twice_the_tolerance(case, alpha):
    weight = kbsa.weights.product([lambda x, a=a: x**a for a in alpha])
    result = kbsa.analyze(g_sobol, 10 * [UNIFORM], weight=weight, tol=0.002, rng=0)
    frame = result.to_frame()
    assert result.converged
    assert (frame.high - frame.value).max() <= 0.002
    assert_near(result, exact_values(frame, case), 0.004)


def test_the_ball_through_its_dependency_model():
    ball = kbsa.dependencies.Ball(2.0)
    result = kbsa.analyze(lambda x: (x**2).sum(1), list("abc"), dependency=ball, tol=0.005, rng=0)
    assert_near(result, exact_values(result.to_frame(), "uniform_ball"), 0.01)


def two_outputs(x):
    return np.column_stack([x[:, 0] * x[:, 1] + x[:, 2], np.cos(x[:, 0]) * x[:, 2] - x[:, 1] / 2])


def test_every_kernel_on_vector_outputs_of_discrete_inputs_in_overlapping_groups():
    inputs = {"die": DIE, "coin": stats.bernoulli(0.25), "three": stats.randint(0, 3)}
    groups = {"die": ["die"], "dice": ["three", "die"], "small": ["coin", "three"]}
    kernels = ["l1", "l2", kbsa.kernels.Lp(1.5), "l3", "quadratic"]
    result = kbsa.analyze(two_outputs, inputs, groups=groups, kernels=kernels, tol=0.01, rng=0)
    exact = grid_indices(
        two_outputs,
        [range(1, 7), [0, 0, 0, 1], range(3)],
        ["l1", "l2", "l1.5", "l3", "quadratic"],
        groups=[[0], [0, 2], [1, 2]],
    )
    assert_near(result, exact, 0.02)


def test_an_l1_total_above_one_is_not_clipped():
    def model(x):
        return x[:, 1] * x[:, 0] ** 4

    result = kbsa.analyze(model, [UNIFORM, stats.uniform(-1, 2)], kernels="l1", tol=0.002, rng=0)
    # E |x^4 - 1/5| / E x^4, and x^4 passes 1/5 at 5^(-1/4).
    assert result.total.loc["x1", "l1"] == pytest.approx(8 / 5 * 5**-0.25, abs=0.004)


def test_sobol_indices_of_unbounded_inputs_of_both_scipy_kinds():
    inputs = [stats.Normal(mu=1, sigma=2), stats.expon(), stats.Binomial(n=4, p=0.5)]
    result = kbsa.analyze(
        lambda x: x[:, 0] * x[:, 1] + x[:, 2], inputs, kernels="l2", tol=0.003, rng=0
    )
    # The variance is 4 + 1 + 4 from the product, by its two factors and their interaction, and 1.
    np.testing.assert_allclose(result.first_order.l2, [0.4, 0.1, 0.1], atol=0.006)
    np.testing.assert_allclose(result.total.l2, [0.8, 0.5, 0.1], atol=0.006)


def test_a_single_input_explains_everything():
    result = kbsa.analyze(lambda x: x[:, 0], [UNIFORM], tol=0.002, rng=0)
    assert_near(result, [1, 1, 4 / 3, 1, 1, 2], 0.004)


THETA = np.array([0.0, 0.1, 0.25, 1.0, 3.0])


def curve(x):
    return x[:, :1] * np.sin(THETA) + x[:, 1:] ** 2 * THETA * x[:, :1]


def curves(x):
    return np.stack([curve(x), x[:, 1:] * THETA], axis=-1)


@pytest.mark.parametrize("model", [curve, curves])
def test_functional_indices_on_an_uneven_grid(model):
    kernels, axes = ["l1", "l2", "quadratic"], 2 * [midpoints(UNIFORM, 40)]
    result = kbsa.analyze(model, 2 * [UNIFORM], theta=THETA, kernels=kernels, tol=0.003, rng=0)
    weights = np.trapezoid(np.eye(5), THETA)
    assert_near(result, grid_indices(model, axes, kernels, weights=weights), 0.006)

    along = result.along_theta
    at_one = grid_indices(model, axes, kernels, weights=np.eye(5)[3])
    np.testing.assert_allclose(along.value[along.theta == 1], at_one, atol=0.01)
    assert along.value[along.theta == 0].isna().all()  # Every curve starts at 0.


@pytest.mark.slow
def test_curves_too_long_for_one_block():
    theta = np.linspace(0, 1, 3000)
    result = kbsa.analyze(
        lambda x: x[:, :1] + x[:, 1:] * theta, 2 * [UNIFORM], theta=theta, budget=14_000, rng=0
    )
    # The variances at theta are as 1 to theta^2, so E k is as 1 to theta^4, of (1 + theta^2)^2.
    exact = np.sqrt(np.array([1, 1 / 5]) / (1 + 2 / 3 + 1 / 5))
    np.testing.assert_allclose(result.total.quadratic, exact, atol=0.02)


@pytest.mark.parametrize("run", [kbsa.analyze, kbsa.screen])
def test_ignored_and_fixed_inputs_get_exactly_zero(run):
    inputs = {"a": UNIFORM, "ignored": stats.norm(), "fixed": 2.5, "flag": True, "b": DIE}
    frame = run(
        lambda x: np.exp(x[:, 0]) * x[:, 2] + x[:, 3] * x[:, 4],
        inputs,
        kernels=["l1", "l2", "quadratic", lambda y, z: np.abs(y * z).sum(1)],
        budget=30_000,
        emulate=False,
        rng=0,
    ).to_frame()
    idle = frame.input.isin(["ignored", "fixed", "flag"])
    assert (frame.loc[idle, ["value", "std_error", "low", "high"]] == 0).all(axis=None)
    assert (frame.value[~idle] > 0.1).all()


def test_an_emulator_gives_an_ignored_input_an_interval_that_holds_zero():
    inputs = {"a": UNIFORM, "ignored": stats.norm(), "b": DIE}
    result = kbsa.analyze(lambda x: np.exp(x[:, 0]) + x[:, 2], inputs, budget=30_000, rng=0)
    ignored = result.to_frame().query("input == 'ignored'")
    assert result.emulated
    assert (ignored.low == 0).all()
    assert (ignored.high < 0.001).all()
