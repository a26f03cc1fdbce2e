"""Calling a model: shapes, types, failures, the budget and the progress bar."""

import ast
import math
import re
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kbsa import pointwise
from kbsa._runs import progress as _progress
from kbsa._runs.model import Model
from kbsa._runs.reader import ModelError

NAMES = ["a", "b", "c"]
X = np.random.default_rng(0).random((200, 3))


def offending_point(caught):
    return ast.literal_eval(re.search(r"\{.*?\}", str(caught.value))[0])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 40_000), min_size=1, max_size=4), st.integers(1, 4))
def test_every_row_is_run_once_and_comes_back_in_its_place(sizes, d):
    seen = []
    model = Model(lambda x: seen.append(len(x)) or x[:, -1], "abcd"[:d], budget=sum(sizes))
    for n in sizes:
        x = np.arange(n * d, dtype=float).reshape(n, d)
        assert np.array_equal(model(x), x[:, -1])
    assert (model.calls, sum(seen), model.remaining) == (sum(sizes), sum(sizes), 0)
    assert all(0 < size <= 2**14 for size in seen)
    with pytest.raises(AssertionError, match="0 calls left"):
        model(np.ones((1, d)))


@pytest.mark.parametrize(
    ("shape", "theta"), [((), None), ((1,), None), ((3,), None), ((2,), [0, 1]), ((2, 4), [0, 1])]
)
def test_outputs_keep_the_models_shape(shape, theta):
    model = Model(lambda x: np.ones((len(x), *shape)), NAMES, theta=theta)
    assert (model.width, model.remaining) == (None, math.inf)
    assert model(X).shape == (200, *shape)
    assert model(X[:0]).shape == (0, *shape)
    assert model.width == math.prod(shape)


def test_wide_outputs_come_in_small_batches():
    sizes = []
    model = Model(
        lambda x: sizes.append(len(x)) or np.zeros((len(x), 2**14)), "a", theta=range(2**14)
    )
    model(np.zeros((1000, 1)))
    assert max(sizes) <= 32


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda y: y > 0, float),
        (lambda y: y.astype(np.uint8), float),
        (lambda y: y.astype(np.float32), np.float32),
        (lambda y: y.astype(np.longdouble), float),
        (lambda y: y.astype(object), float),
        (lambda y: y.tolist(), float),
        (lambda y: pd.Series(y, dtype="Int64"), float),
        (lambda y: pd.DataFrame({"p": y > 0, "q": y}), float),
        (np.ma.masked_invalid, float),
    ],
)
def test_any_real_output_becomes_float64(convert, dtype):
    model = Model(lambda x: convert(x[:, 0].round()), NAMES)
    y = model(X)
    assert type(y) is np.ndarray
    assert y.dtype == np.float64
    assert (y.reshape(200, -1) == X[:, :1].round()).all()
    assert model.precision == np.finfo(dtype).eps


def test_editing_the_argument_or_reusing_a_buffer_does_no_harm():
    buffer, cell = np.empty(200), np.empty(1)

    def in_place(x):
        x *= 2
        return x[..., 0]

    x = X.copy()
    for function in (
        in_place,
        pointwise(in_place),
        lambda x: np.multiply(x[:, 0], 2, out=buffer[: len(x)]),
        pointwise(lambda x: np.multiply(x[:1], 2, out=cell)),
    ):
        model = Model(function, NAMES)
        model.calls = 10**6  # Late in an analysis, a batch of a pointwise model has many points.
        first = model(x)
        model(x[::-1])
        assert np.array_equal(first.ravel(), 2 * X[:, 0])
        assert np.array_equal(x, X)


@pytest.mark.parametrize("d", [2, 3, 4, 12])
@pytest.mark.parametrize("n", [3, 4, 12, 195])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] + x[1],
        lambda x: np.sum(x**2),
        lambda x: x.sum(axis=0),
        lambda x: math.sin(x[0]),
        lambda x: 1.0 if x[0] > 0.5 else 0.0,
        lambda x: (lambda a, b: a * b)(*x),
    ],
)
def test_a_model_of_one_point_or_of_columns_is_refused(function, n, d):
    with pytest.raises(ModelError, match=r"shape \(\d+,\) or \(\d+, p\).*kbsa\.pointwise"):
        Model(function, [f"x{j}" for j in range(d)])(np.random.default_rng(0).random((n, d)))


@pytest.mark.parametrize("p", [2, 3, 4, 12])
def test_outputs_in_rows_are_refused_even_when_square(p):
    with pytest.raises(ModelError, match="column_stack"):
        Model(lambda x: [x[:, 0]] * p, NAMES)(X)


@pytest.mark.parametrize(
    ("function", "theta", "message"),
    [
        (lambda x: None, None, "lack a `return`"),
        (pointwise(lambda x: None), None, "returned None"),
        (lambda x: x[:, 0] * 1j, None, "complex"),
        (lambda x: np.zeros(len(x), "M8[D]"), None, "not numbers"),
        (lambda x: {"y": {"z": x}}, None, "output 'y'.* dict that is not an array"),
        (lambda x: [[1.0] * (k + 1) for k in range(len(x))], None, "as many numbers"),
        (lambda x: x[:, :0], None, "no output"),
        (lambda x: x[:, :, None], None, "give their grid as `theta`"),
        (lambda x: x, [0, 1], "`theta` has 2 values"),
        (lambda x: x[:, 0], [0, 1], "`theta` has 2 values"),
        (lambda x: x if len(x) > 3 else x[:, :2], None, r"changed from \(2,\) to \(3,\)"),
    ],
)
def test_other_outputs_are_refused(function, theta, message):
    with pytest.raises(ModelError, match=message):
        Model(function, NAMES, theta=theta)(X)


def test_a_model_may_squeeze_a_single_point():
    model = Model(lambda x: np.squeeze(x[:, :2]), NAMES)
    model(X)
    assert np.array_equal(model(X[:1]), X[:1, :2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.where(x[:, 1] > 0.9, np.nan, 1),
        lambda x: np.where(x[:, 1:2] > 0.9, [1, -np.inf], 1),
        lambda x: np.ma.masked_greater(x[:, 1], 0.9),
        lambda x: pd.Series(1, range(len(x)), "Int64").mask(x[:, 1] > 0.9),
        lambda x: [None if b > 0.9 else 1 for b in x[:, 1]],
        pointwise(lambda x: np.ma.masked if x[1] > 0.9 else 1),
    ],
)
def test_missing_outputs_are_counted_and_located(function):
    bad = X[:, 1] > 0.9
    with pytest.raises(
        ModelError, match=rf"{bad.sum()} of the last 200.*weights\.finite"
    ) as caught:
        Model(function, NAMES)(X)
    assert offending_point(caught) == dict(zip(NAMES, X[bad][0], strict=True))
    y = Model(function, NAMES)(X, allow_nan=True)
    assert np.array_equal(~np.isfinite(y.reshape(200, -1)).all(axis=1), bad)


def fragile(x):
    if np.any(x[..., 0] == X[101, 0]):
        x[:] = 0
        raise ZeroDivisionError("no flow")
    return x[..., 0]


@pytest.mark.parametrize("function", [fragile, pointwise(fragile)])
def test_an_exception_is_traced_to_its_point(function):
    with pytest.raises(ModelError, match=r"no flow.* 1 of \d+ runs failed") as caught:
        Model(function, NAMES)(X)
    assert offending_point(caught) == dict(zip(NAMES, X[101], strict=True))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_the_search_for_that_point_stays_within_the_budget():
    seen = []
    with pytest.raises(ModelError, match="no flow"):
        Model(lambda x: seen.append(len(x)) or fragile(x), NAMES, budget=102)(X[:102])
    assert sum(seen) == 102


def test_seeds():
    seed = Model(fragile, NAMES).seed
    assert (seed(0), seed(np.int64(7)), seed(2**100)) == (0, 7, 2**100)
    assert seed(np.random.default_rng(0)) == seed(np.random.default_rng(0))
    assert seed(None) != seed(None)
    for bad in (-1, 0.5, "0"):
        with pytest.raises((TypeError, ValueError), match="`rng` must be"):
            seed(bad)


@pytest.mark.parametrize(
    ("progress", "delay", "attended", "shown"),
    [
        (None, 1000, True, False),
        (None, 0, True, True),
        (None, 0, False, False),
        (False, 0, True, False),
        (True, 1000, False, True),
    ],
)
def test_progress_bar(capsys, monkeypatch, progress, delay, attended, shown):
    kernel = SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": attended}})
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=kernel))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(_progress, "DELAY", delay)
    with Model(lambda x: x, NAMES, progress=progress) as model:
        model(X)
    out, err = capsys.readouterr()
    assert (out, "runs" in err) == ("", shown)
