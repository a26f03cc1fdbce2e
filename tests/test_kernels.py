"""Users' kernels, and the assumptions that they must meet."""

import numpy as np
import pytest
from quadrature import grid_indices, midpoints
from scipy import stats

import kbsa

INPUTS = 2 * [stats.uniform()]


def model(x):
    return 10 * np.column_stack([x[:, 0] * x[:, 1], x[:, 0] - 2 * x[:, 1]])


def on_rows(y, z):
    return (y * z).sum(axis=1) ** 2


def on_vectors(y, z):
    return np.dot(y, z) ** 2


@pytest.mark.parametrize("run", [kbsa.analyze, kbsa.screen])
def test_a_users_copy_of_the_quadratic_kernel_gives_its_indices(run):
    frame = run(model, INPUTS, kernels=on_rows, tol=0.01, rng=0).to_frame()
    exact = grid_indices(model, 2 * [midpoints(INPUTS[0], 60)], ["quadratic"])
    assert set(frame.kernel) == {"on_rows"}
    np.testing.assert_allclose(frame.value, exact if len(frame) == 6 else exact[2::3], atol=0.02)


def test_a_kernel_for_one_pair_of_vectors_gives_the_same():
    result = kbsa.analyze(
        model, INPUTS, kernels=[on_rows, on_vectors], budget=1000, emulate=False, rng=0
    )
    np.testing.assert_allclose(result.total.on_rows, result.total.on_vectors)


@pytest.mark.slow
def test_a_kernel_that_depends_on_the_scale_sees_the_models_own_units():
    def kernel(y, z):
        return (np.cosh(y) - 1) * (np.cosh(z) - 1)

    result = kbsa.analyze(lambda x: x @ [6, 3], INPUTS, kernels=kernel, tol=0.005, rng=0)
    # E cosh(w (U - 1/2)) = sinh(w/2) / (w/2), and these multiply over independent terms.
    means = np.sinh([3, 1.5]) / [3, 1.5]
    np.testing.assert_allclose(result.total.kernel, (means - 1) / (means.prod() - 1), atol=0.01)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda y, z: np.exp(-((y - z) ** 2).sum(1)), r"A1: k\(y, 0\) must be 0"),
        (lambda y, z: (y**2).sum(1) * np.abs(z).sum(1), "A1: k.* differs"),
        (lambda y, z: -on_rows(y, z), "A1: it is not positive definite"),
        (lambda y, z: on_rows(y, y) ** 0.1 * on_rows(z, z) ** 0.1, "A1: it is not convex"),
        (lambda y, z: (y * z).sum(1), "A2"),
        (lambda y, z: y * z, "one number for each pair"),
        (lambda y, z: np.where(y[:, 0] < 0, np.nan, 1), "must be finite"),
    ],
)
def test_a_kernel_that_breaks_an_assumption_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        kbsa.analyze(model, INPUTS, kernels=kernel, rng=0)


@pytest.mark.parametrize("p", [0.5, 0, np.inf, np.nan, "2"])
def test_lp_needs_a_convex_power(p):
    with pytest.raises(ValueError, match="at least 1"):
        kbsa.kernels.Lp(p)
