"""What `analyze` promises about scales, budgets, seeds and bad arguments."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsa
from kbsa.testfunctions import ishigami

ANGLES = 3 * [stats.uniform(-np.pi, 2 * np.pi)]
KERNELS = ["l1", "l2", "l5", "quadratic"]
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


def values(model, **options):
    options = {"kernels": KERNELS, "budget": 8000, "rng": 0} | options
    return kbsa.analyze(model, ANGLES, **options).to_frame().value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "offset"),
    [(1, 1e6), (1, -1e10), (1e80, 0), (-1e-80, 0), (1e300, 1e303), (1e-300, 0)],
)
def test_offset_and_scale_change_no_index(factor, offset):
    moved = values(lambda x: factor * ishigami(x) + offset)
    np.testing.assert_allclose(moved, values(ishigami), atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: np.zeros(len(x)),
        lambda x: np.sin(x[:, 0]) ** 2 + np.cos(x[:, 0]) ** 2,
        lambda x: (x[:, 0] + x[:, 1]) - x[:, 0] - x[:, 1] + (0.1 * x[:, 2] * 10 - x[:, 2]),
        lambda x: np.sin(np.float32(x)) ** 2 + np.cos(np.float32(x)) ** 2,
    ],
    ids=["exact", "rounding", "cancellation", "single precision"],
)
@pytest.mark.parametrize("run", [kbsa.analyze, kbsa.screen])
def test_a_constant_output_is_refused(run, model):
    with pytest.raises(ValueError, match="output is constant"):
        run(model, ANGLES, rng=0)


def test_a_constant_column_changes_nothing_however_large_its_noise():
    def model(x):
        return np.column_stack([1e20 * (np.sin(x[:, 0]) ** 2 + np.cos(x[:, 0]) ** 2), ishigami(x)])

    np.testing.assert_allclose(values(model), values(ishigami), atol=1e-5)


def test_an_output_that_seldom_varies_is_not_taken_for_a_constant():
    result = kbsa.analyze(
        lambda x: x[:, 0] > 0.9998, 2 * [stats.uniform()], kernels="l2", budget=10**6, rng=0
    )
    np.testing.assert_allclose(result.total.l2, [1, 0], atol=0.1)


@quick
@given(
    run=st.sampled_from([kbsa.analyze, kbsa.screen]),
    budget=st.integers(700, 30_000),
    kernels=st.sampled_from(["l1", "l2", ["l1", "quadratic"]]),
    seed=st.integers(0, 2**32),
)
def test_any_budget_is_kept_and_mostly_used(run, budget, kernels, seed):
    rows = []
    result = run(
        lambda x: rows.append(len(x)) or ishigami(x),
        ANGLES,
        kernels=kernels,
        budget=budget,
        emulate=False,
        rng=seed,
    )
    assert 0.75 * budget < sum(rows) == result.model_calls <= budget
    first_order = result.to_frame().query("kind == 'first_order'")
    assert result.converged == (first_order.high - first_order.low <= 0.5).all()


@quick
@given(coefficients=st.lists(st.floats(0.1, 3), min_size=4, max_size=4), seed=st.integers(0, 2**32))
def test_indices_are_ordered_and_lie_in_their_intervals(coefficients, seed):
    a, b, c, d = coefficients
    result = kbsa.analyze(
        lambda x: np.sin(a * x[:, 0]) * x[:, 1] * b + c * (x[:, 2] > d),
        ANGLES,
        kernels=KERNELS[:2] + KERNELS[3:],
        budget=3000,
        emulate=False,
        rng=seed,
    )
    frame = result.to_frame()
    assert ((frame.low >= 0) & (frame.low <= frame.value) & (frame.value <= frame.high)).all()
    assert (result.first_order <= result.total).all(axis=None)
    assert (result.total <= result.upper_bound).all(axis=None)
    np.testing.assert_allclose(result.upper_bound.l2, 2 * result.total.l2)
    np.testing.assert_allclose(result.total.quadratic, result.total.l2, atol=1e-12)


@pytest.mark.parametrize("emulate", [None, False])
def test_a_budget_too_small_is_refused_with_a_minimum_that_works(emulate):
    options = {"inputs": ANGLES, "emulate": emulate, "rng": 0}
    with pytest.raises(ValueError, match="too small") as refusal:
        kbsa.analyze(lambda x: pytest.fail("the model ran"), budget=20, **options)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    assert kbsa.analyze(ishigami, budget=least, **options).model_calls == least
    with pytest.raises(ValueError, match="too small"):
        kbsa.analyze(ishigami, budget=least - 1, **options)


@pytest.mark.parametrize(
    "limits", [{"tol": 1e-4, "budget": 5000, "emulate": False}, {"tol": 1e-12}]
)
def test_a_missed_tolerance_warns(limits):
    with pytest.warns(RuntimeWarning, match="was not reached") as caught:
        result = kbsa.analyze(ishigami, ANGLES, kernels="l1", groups={"a": "x1"}, rng=0, **limits)
    assert not result.converged
    assert caught[0].filename == __file__


def test_the_default_tolerance():
    frame = kbsa.analyze(ishigami, ANGLES, rng=0).to_frame()
    assert 0.003 < (frame.high - frame.value).max() <= 0.01


@pytest.mark.slow
def test_seeds():
    pd.testing.assert_series_equal(values(ishigami, rng=0), values(ishigami, rng=0))
    generators = [values(ishigami, rng=np.random.default_rng(3)) for _ in range(2)]
    pd.testing.assert_series_equal(*generators)
    assert not values(ishigami, rng=0).equals(values(ishigami, rng=1))
    assert not values(ishigami, rng=None).equals(values(ishigami, rng=None))


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({}, {}, "`inputs` is empty"),
        (stats.norm(), {}, "must be a dict"),
        ({"a": (0, 1)}, {}, "input 'a' is .* scipy"),
        ({"a": stats.beta}, {}, "input 'a' .* with its parameters"),
        ({"a": stats.norm(0, -1)}, {}, "input 'a' has the median nan"),
        ({"a": stats.norm([0, 1])}, {}, "single number"),
        ({"a": np.nan}, {}, "fixed at nan"),
        ({1: 0.5, "1": 0.5}, {}, "more than once"),
        (2001 * ANGLES[:1], {}, "limit is 2,000"),
        (ANGLES, {"groups": {"g": ["x1", "x9"]}}, "no input 'x9', which the group 'g'"),
        (ANGLES, {"groups": {"g": []}}, "group 'g' is empty"),
        (ANGLES, {"groups": ["x1"]}, "must be a dict"),
        (ANGLES, {"order": ["x2", "x1"]}, r"lacks \['x3'\]"),
        (ANGLES, {"order": ["x2", "x2", "x1"]}, "more than once"),
        (ANGLES, {"kernels": "gauss"}, "no kernel 'gauss'"),
        (ANGLES, {"kernels": []}, "`kernels` is empty"),
        (ANGLES, {"kernels": ["l2", kbsa.kernels.Lp(2)]}, "more than once"),
        (ANGLES, {"tol": 0}, "`tol` must be"),
        (ANGLES, {"tol": "1e-3"}, "`tol` must be"),
        (ANGLES, {"confidence": 95}, "between 0 and 1"),
        (ANGLES, {"budget": 1000.5}, "whole number"),
        (ANGLES, {"budget": np.inf}, "whole number"),
        (ANGLES, {"theta": [0, 2, 1]}, "rise or fall"),
        (ANGLES, {"theta": [[0, 1]]}, "flat list"),
    ],
)
def test_a_bad_argument_is_named_before_any_run(inputs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kbsa.analyze(lambda x: pytest.fail("the model ran"), inputs, **options)


def test_outputs_too_many_for_the_quadratic_kernel_are_refused():
    with pytest.raises(ValueError, match=r"the limit is .* Give `theta`"):
        kbsa.analyze(lambda x: x[:, :1] * np.arange(5000), ANGLES, rng=0)
