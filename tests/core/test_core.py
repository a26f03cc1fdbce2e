"""`kbsa.core` on its own: against values derived without it, its invariants, and its refusals."""

import ast
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import exact_values
from scipy import stats

import kbsa
from kbsa import core
from kbsa.testfunctions import g_sobol, ishigami

UNIFORM = stats.uniform()
TWO = core.Independent(2 * [UNIFORM])
quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)
three_inputs = st.sampled_from(
    [
        core.Independent([UNIFORM, stats.Normal(), stats.expon()]),
        core.Ball(3, radius=2, centre=[0, 1, 2]),
        core.Dirichlet(3, [1, 2, 3]),
        core.CopulaMap(3 * [UNIFORM], core.Student(np.eye(3) / 2 + 1 / 2, df=4)),
    ]
)


def frame_of(found):
    groups = len(next(iter(found.upper_bound.values())))
    return pd.DataFrame(found.rows([f"x{j + 1}" for j in range(groups)]))


def add(x):
    return x.sum(axis=1)


def test_it_imports_numpy_and_scipy_alone():
    for path in Path(core.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", node.names[0].name)
                allowed = {"numpy", "scipy", *sys.stdlib_module_names}
                assert name.startswith("kbsa.core.") or name.split(".")[0] in allowed, path.name


def test_table_1_from_800_000_calls():
    found = core.indices(g_sobol, core.Independent(10 * [UNIFORM]), calls=800_000, rng=0)
    frame = frame_of(found)
    assert 700_000 < found.calls <= 800_000
    assert np.sqrt(np.mean((frame.value - exact_values(frame, "g_sobol_table_1")) ** 2)) < 0.002


@pytest.mark.parametrize("run", [core.indices, core.upper_bounds])
def test_the_ball(run):
    found = run(lambda x: add(x**2), core.Ball(3, radius=5), tol=0.01, rng=0)
    frame = frame_of(found)
    assert found.half_width <= 0.01
    np.testing.assert_allclose(frame.value, exact_values(frame, "uniform_ball"), atol=0.02)


def test_correlated_normal_inputs():
    # E[x1 + x2 | x1] = 1.6 x1, of a variance of 3.2.
    inputs = core.CopulaMap([stats.norm(), stats.Normal()], core.Gaussian([[1, 0.6], [0.6, 1]]))
    found = core.indices(add, inputs, kernels="l2", tol=0.005, rng=0)
    np.testing.assert_allclose(found.first_order["l2"], 0.8, atol=0.01)


def test_groups_and_curves():
    def model(x):
        return add(x[:, :2])[:, None] + x[:, 2:] * [0, 1, 2]

    inputs = core.Independent(3 * [UNIFORM])
    found = core.indices(model, inputs, groups=[[1, 0], [2]], theta=[0, 1, 3], kernels="l2", rng=0)
    squares = np.array([[4, 4, 4], [0, 1, 16], [4, 9, 36]]) @ [1 / 6, 1 / 2, 1 / 3]
    np.testing.assert_allclose(found.total["l2"], np.sqrt(squares[:2] / squares[2]), atol=0.01)


def test_analyze_runs_the_same_code():
    inputs = 3 * [stats.uniform(-np.pi, 2 * np.pi)]
    found = core.indices(ishigami, core.Independent(inputs), kernels="l1", tol=0.02, rng=3)
    result = kbsa.analyze(ishigami, inputs, kernels="l1", tol=0.02, emulate=False, rng=3)
    pd.testing.assert_frame_equal(frame_of(found), result.to_frame(), rtol=0, atol=1e-12)


def test_the_functionals_of_a_product():
    found = core.functionals(lambda x: x.prod(axis=1)[:, None] * [1, -2], TWO, [1], rng=0)
    x1, x2 = np.moveaxis(found.inputs[..., None], 2, 0)
    expected = {
        "first_order": (x2[:, 0] - 1 / 2) / 2,
        "total": x1 * (x2 - 1 / 2),
        "centred": x1 * x2 - 1 / 4,
        "starred": x1 * (x2 - np.roll(x2, -128, axis=0)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name), values * [1, -2], atol=1e-3)


def test_theorem_2_under_a_weight():
    """The weight x2 gives that input the density 2 x, of the variance 1/18, and r(U) = sqrt(U)."""

    def given(group, y, u):
        return np.stack(np.broadcast_arrays(y[..., 0], np.sqrt(u[..., 0])), axis=-1)

    sizes = {"m1": 200, "m": 3000, "M": 50_000, "kernels": "l2", "groups": [[0]], "rng": 0}
    found = core.weighted_indices(
        add, 2 * [UNIFORM], weight=lambda x: x[:, 1], given=given, **sizes
    )
    np.testing.assert_allclose(frame_of(found).value, [0.6, 0.6, 1.2], rtol=0.1)
    plain = core.weighted_indices(add, 2 * [UNIFORM], **sizes)
    np.testing.assert_allclose(frame_of(plain).value, [0.5, 0.5, 1], rtol=0.1)
    assert plain.calls == 4 * 3000 * 201 + 200 + 2 * 50_000


@quick
@given(inputs=three_inputs, order=st.permutations(range(3)), size=st.integers(1, 3), seed=seeds)
def test_a_map_gives_one_distribution_in_any_order_and_the_group_depends_on_v_alone(
    inputs, order, size, seed
):
    group, rest = tuple(order[:size]), tuple(order[size:])
    z, other = (stats.qmc.Sobol(3, rng=seed + k).random(2048) for k in (0, 1))
    x = inputs.transform(group, rest, z[:, :size], z[:, size:])
    moved = inputs.transform(group, rest, z[:, :size], other[:, size:])
    np.testing.assert_array_equal(x[:, group], moved[:, group])
    usual = inputs.transform((0,), (1, 2), other[:, :1], other[:, 1:])
    np.testing.assert_allclose(x.mean(axis=0), usual.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.corrcoef(x.T), np.corrcoef(usual.T), atol=0.04)


@quick
@given(inputs=three_inputs, a=st.floats(0.1, 5), calls=st.integers(700, 9000), seed=seeds)
def test_indices_and_intervals_stay_in_order_and_in_range(inputs, a, calls, seed):
    def model(x):
        return np.column_stack([np.sin(a * x[:, 0]) * x[:, 1], a * x[:, 0] + (x[:, 2] > 0.4)])

    found = core.indices(model, inputs, kernels=["l1", "l2", "quadratic"], calls=calls, rng=seed)
    frame = frame_of(found)
    assert found.calls <= calls
    assert ((frame.low >= 0) & (frame.low <= frame.value) & (frame.value <= frame.high)).all()
    for kernel, most_total in {"l1": 2, "l2": 1, "quadratic": 1}.items():
        assert (found.first_order[kernel] <= found.total[kernel]).all()
        assert (found.total[kernel] <= found.upper_bound[kernel]).all()
        assert found.high.first_order[kernel].max() <= 1
        assert found.high.total[kernel].max() <= most_total
        assert found.high.upper_bound[kernel].max() <= 2


@quick
@given(inputs=three_inputs, power=st.integers(-250, 250), offset=st.floats(-1e4, 1e4), seed=seeds)
def test_the_outputs_units_change_nothing(inputs, power, offset, seed):
    plain, moved = (
        frame_of(core.indices(model, inputs, calls=2000, rng=seed))
        for model in (ishigami, lambda x: -(10.0**power) * (ishigami(x) + offset))
    )
    pd.testing.assert_frame_equal(plain, moved, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": None}, "must be a function"),
        ({"model": lambda x: x.sum()}, r"shape starts with \(\d+,\)"),
        ({"model": lambda x: x.T}, "shape starts with"),
        ({"model": lambda x: x[:, 0] + 1j}, "real numbers"),
        ({"model": lambda x: np.where(x[:, 0] < 0.5, np.nan, 1)}, "NaN or inf at"),
        ({"model": lambda x: np.ones(len(x))}, "constant"),
        ({"dependency": 2 * [UNIFORM]}, r"core.Independent\(laws\)"),
        ({"kernels": ["gauss"]}, "no kernel 'gauss'"),
        ({"groups": [0, 1]}, "list of different positions from 0 to 1"),
        ({"groups": [[2]]}, "list of different positions"),
        ({"groups": []}, "list of different positions"),
        ({"groups": 1}, "list of different positions"),
        ({"theta": [0, 2, 1]}, "rise or fall"),
        ({"theta": [0, 1, 2]}, r"shape starts with \(\d+, 3\)"),
        ({"tol": 0}, "`tol` must be"),
        ({"calls": 20}, r"need at least \d+"),
        ({"calls": 100.5}, "whole number"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"rng": "seed"}, "`rng` must be"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        core.indices(**{"model": add, "dependency": TWO} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: core.Independent([]), "one scipy distribution per input"),
        (lambda: core.Independent(UNIFORM), "one scipy distribution per input"),
        (lambda: core.Independent([UNIFORM, (0, 1)]), r"laws\[1\]"),
        (lambda: core.Independent([stats.norm(0, -1)]), "no finite median"),
        (lambda: core.Ball(1.5), "number of inputs"),
        (lambda: core.Ball(2, radius=0), "positive radius"),
        (lambda: core.Dirichlet(3, [1, 2]), "one for each input"),
        (lambda: core.CopulaMap([UNIFORM], core.Gaussian(np.eye(2))), "of 1 inputs"),
    ],
)
def test_a_bad_distribution_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
