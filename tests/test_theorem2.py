import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import exact_values
from scipy import stats

import kbsa
from kbsa import theorem2
from kbsa.testfunctions import g_sobol, g_sobol_indices

UNIFORM = [stats.uniform()] * 2
FIRST = {"x1": ["x1"]}
SMALL = {"m1": 20, "m": 40, "M": 200, "rng": 0}


def add(x):
    return x[:, 0] + x[:, 1]


def assert_near(frame, exact, inner_error):
    """Within four of the theorem's standard errors, plus the inner error that it leaves out."""
    assert frame.std_error.max() < 0.05
    assert np.all(np.abs(frame.value - exact) < 4 * frame.std_error + inner_error * exact)


def test_it_is_consistent_under_a_weight_with_two_outputs():
    a, weight = [[1, 2], [3, 1]], kbsa.weights.product([lambda x: x, np.sqrt])
    result = theorem2.estimate(
        lambda x: g_sobol(x, a),
        UNIFORM,
        weight=weight,
        groups=FIRST,
        m1=300,
        m=4000,
        M=10**5,
        rng=0,
    )
    frame = result.to_frame().join(g_sobol_indices([1, 0.5], a), on=["input", "kernel", "kind"])
    assert_near(frame, frame.exact, 0.05)


def test_it_is_consistent_under_a_copula():
    """x1 explains all of f = x1 + x2 that is correlated with it, and there is no interaction."""
    copula = kbsa.copulas.Gaussian([[1, 0.2], [0.2, 1]])
    frame = theorem2.estimate(
        add,
        [stats.norm()] * 2,
        copula=copula,
        groups=FIRST,
        kernels="l1",
        m1=200,
        m=3000,
        M=10**5,
        rng=0,
    ).to_frame()
    assert_near(frame, np.sqrt([0.6, 0.6, 1.2]), 0.02)


def test_it_is_consistent_in_a_domain_and_never_runs_the_model_outside():
    def model(x):
        assert np.all(x.sum(axis=1) >= 1)
        return x[:, 0] * x[:, 1]

    frame = theorem2.estimate(
        model,
        UNIFORM,
        weight=lambda x: x.sum(axis=1) >= 1,
        groups=FIRST,
        kernels="l1",
        m1=200,
        m=6000,
        M=30_000,
        rng=0,
    ).to_frame()
    assert_near(frame, exact_values(frame, "triangle"), 0.05)


def test_the_standard_error_is_the_theorems():
    """For f = x1 + x2 with normal inputs, sigma = Var(|x1| |x1'|) and mu_c = 2 (2 / pi)."""
    result = theorem2.estimate(
        add,
        [stats.norm()] * 2,
        groups=FIRST,
        kernels="l1",
        m1=100,
        m=4000,
        M=10**5,
        confidence=0.9,
        rng=0,
    )
    row = result.to_frame().set_index("kind").loc["first_order"]
    expected = stats.norm.ppf(0.95) * np.sqrt((1 - (2 / np.pi) ** 2) / 4000) / (4 / np.pi)
    assert row.high**2 - row.value**2 == pytest.approx(expected, rel=0.1)
    assert row.value**2 - row.low**2 == pytest.approx(expected, rel=0.1)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(m1=st.integers(2, 30), m=st.integers(2, 30), big=st.integers(2, 99))
def test_the_calls_are_as_documented(m1, m, big):
    rows = []

    def model(x):
        rows.append(len(x))
        return add(x)

    result = theorem2.estimate(model, UNIFORM, m1=m1, m=m, M=big, rng=0)
    assert result.model_calls == sum(rows) == 2 * (4 * m * (m1 + 1) + m1) + 2 * big


def test_blocks_are_summed_as_one_sample(monkeypatch):
    monkeypatch.setattr("kbsa.core.theorem2.BLOCK", 2**14)
    frame = theorem2.estimate(
        add, UNIFORM, groups=FIRST, kernels="l2", m1=100, m=2000, M=30_000, rng=0
    ).to_frame()
    assert_near(frame, np.array([0.5, 0.5, 1]), 0.05)


@pytest.mark.parametrize("change", [lambda y: y + 1e6, lambda y: y * 1e80, lambda y: y * 1e-80])
def test_the_offset_and_the_scale_change_nothing(change):
    plain = theorem2.estimate(add, UNIFORM, **SMALL)
    changed = theorem2.estimate(lambda x: change(add(x)), UNIFORM, **SMALL)
    assert np.allclose(changed.to_frame().value, plain.to_frame().value)


def test_the_size_of_the_weight_changes_nothing():
    plain, tiny = (
        theorem2.estimate(
            add, UNIFORM, weight=kbsa.weights.product([lambda x, c=c: c * (1 + x), None]), **SMALL
        )
        for c in (1, 1e-120)
    )
    assert np.allclose(tiny.to_frame().value, plain.to_frame().value)


def test_a_users_kernel_gives_what_the_built_in_one_gives():
    def mine(y, z):
        return np.abs(y * z).sum(axis=1)

    result = theorem2.estimate(lambda x: 50 * add(x), UNIFORM, kernels=["l1", mine], **SMALL)
    assert np.allclose(result.total.mine, result.total.l1)


def test_a_group_of_all_inputs_explains_everything():
    result = theorem2.estimate(
        add, UNIFORM, groups={"all": ["x1", "x2"]}, kernels="l1", m1=50, m=2000, M=20_000, rng=0
    )
    assert_near(result.to_frame()[:2], np.ones(2), 0.02)


def test_the_weights_of_table_2_degenerate_and_it_says_so():
    weight = kbsa.weights.product(
        [lambda x, a=a: x**a for a in [20, 20, 10, 10, 10, 10, 10, 1, 1, 1]]
    )
    with pytest.warns(RuntimeWarning, match="effective sample size"):
        result = theorem2.estimate(g_sobol, [stats.uniform()] * 10, weight=weight, **SMALL)
    assert not result.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"m1": 1}, "`m1` is a sample size"),
        ({"M": 2.5}, "`M` is a sample size"),
        ({"confidence": 95}, "`confidence`"),
        ({"model": lambda x: np.ones(len(x))}, "constant"),
        ({"kernels": lambda y, z: np.exp(-((y - z) ** 2).sum(axis=1))}, "A1"),
        ({"weight": kbsa.weights.product([lambda x: x < 1e-6, None])}, "Raise `m1`"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        theorem2.estimate(**{"model": add, "inputs": UNIFORM, **SMALL, **changes})
