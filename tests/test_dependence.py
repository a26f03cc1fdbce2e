"""Copulas and ready dependency models, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsa
from kbsa.copulas import Gaussian, Student
from kbsa.dependencies import Ball, Dependency, Dirichlet

R = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
A = np.array([1.0, 2.0, 3.0])


def agree(found, exact, within):
    np.testing.assert_allclose(found.to_frame().value, exact.to_frame().value, atol=within)


@pytest.mark.parametrize(
    ("copula", "joint", "law"),
    [
        (Gaussian(R), stats.multivariate_normal(cov=R), stats.norm()),
        (Student(R, 4), stats.multivariate_t(shape=R, df=4), stats.t(4)),
    ],
)
def test_a_copula_has_the_density_and_the_draws_of_its_joint_law(copula, joint, law):
    u = np.random.default_rng(0).random((50, 3))
    np.testing.assert_allclose(copula.pdf(u), joint.pdf(law.ppf(u)) / law.pdf(law.ppf(u)).prod(1))
    x = kbsa.target(None, 3 * [law], copula=copula, rng=0).sample(20_000).to_numpy()
    assert stats.kstest(x @ A / np.sqrt(A @ R @ A), law.cdf).pvalue > 1e-3


def test_correlated_normal_inputs_have_the_indices_of_a_regression():
    result = kbsa.analyze(
        lambda x: x @ A, 3 * [stats.norm()], copula=Gaussian(R), kernels="l2", tol=0.003, rng=0
    )
    for found in result.first_order, result.total:
        np.testing.assert_allclose(found.l2, (R @ A) ** 2 / (A @ R @ A), atol=0.006)


class Clayton:
    def pdf(self, u):
        return 3 * u.prod(axis=1) ** -3.0 * ((u**-2.0).sum(axis=1) - 1) ** -2.5


class ClaytonMap(Dependency):
    def transform(self, group, rest, v, u):
        x = np.empty((*np.broadcast_shapes(v.shape[:-1], u.shape[:-1]), 2))
        x[..., group], x[..., rest] = v, (1 + v**-2 * (u ** (-2 / 3) - 1)) ** -0.5
        return x


def test_a_clayton_density_gives_the_indices_of_its_closed_form():
    def analyse(**law):
        model, inputs = lambda x: x[:, 0] * np.exp(3 * x[:, 1]), 2 * [stats.uniform()]
        return kbsa.analyze(model, inputs, **law, tol=0.004, rng=0)

    agree(analyse(copula=Clayton()), analyse(dependency=ClaytonMap()), 0.008)


def test_a_clayton_density_gives_its_conditional_cdf():
    law, u = kbsa.target(None, 2 * [stats.expon()], copula=Clayton(), rng=0), np.linspace(0.1, 1, 7)
    found = law.W({"x2": u}, given={"x1": stats.expon.ppf(0.3)})
    np.testing.assert_allclose(found, 0.3**-3 * (0.3**-2 + u**-2 - 1) ** -1.5, atol=0.002)
    assert (law.mean_weight, law.std_error) == (1, 0)


def test_a_copula_under_a_weight():
    # An exponential tilt only shifts a normal law, which leaves a linear model's indices alone.
    def analyse(**weight):
        inputs = 3 * [stats.norm()]
        return kbsa.analyze(lambda x: x @ A, inputs, copula=Gaussian(R), **weight, tol=0.01, rng=0)

    agree(analyse(weight=lambda x: np.exp(x[:, 0] - x[:, 2])), analyse(), 0.02)


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 2]], "diagonal"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive definite"),
        (0.5, "square"),
    ],
)
def test_a_matrix_that_is_no_correlation_is_refused(matrix, fault):
    with pytest.raises(ValueError, match=fault):
        Gaussian(matrix)


def test_a_copula_refuses_a_discrete_input_by_name():
    with pytest.raises(ValueError, match="'die' is discrete"):
        kbsa.target(None, {"a": stats.norm(), "die": stats.randint(1, 7)}, copula=Clayton())


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.permutations(range(4)), st.integers(1, 3))
def test_ready_maps_have_their_law_in_any_order(order, k):
    u, alpha = stats.qmc.Sobol(4, seed=0).random(4096), np.array([0.5, 1, 2, 4])
    arguments = tuple(order[:k]), tuple(order[k:]), u[:, :k], u[:, k:]
    x = Dirichlet(alpha).transform(*arguments)
    np.testing.assert_allclose(x.sum(axis=1), 1)
    np.testing.assert_allclose(np.cov(x.T), stats.dirichlet(alpha).cov(), atol=3e-4)
    radii = np.linalg.norm(Ball(2, centre=1).transform(*arguments) - 1, axis=1)
    assert stats.kstest((radii / 2) ** 4, "uniform").statistic < 0.02


def test_fractions_have_the_indices_of_the_simplex():
    # Given x1, the mean of x2 is (1 - x1) / 2, so x1 explains a quarter of its variance.
    options = {"dependency": Dirichlet(), "kernels": "l2", "tol": 0.003, "rng": 0}
    result = kbsa.analyze(lambda x: x[:, 1], list("abc"), **options)
    np.testing.assert_allclose(result.first_order.l2, [1 / 4, 1, 1 / 4], atol=0.006)


def test_a_dependency_model_of_the_core_serves_analyze():
    options = {"dependency": kbsa.core.Ball(3), "kernels": "l2", "budget": 5000, "rng": 0}
    result = kbsa.analyze(lambda x: x.sum(axis=1), list("abc"), **options)
    assert result.first_order.l2.tolist() == pytest.approx(3 * [1 / 3], abs=0.005)
    with pytest.raises(ValueError, match="dimension 3 for 2 inputs"):
        kbsa.analyze(lambda x: x.sum(axis=1), list("ab"), **options)
