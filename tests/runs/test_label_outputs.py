"""A categorical output is analysed as its indicators, however late a label first appears."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsa
from kbsa import weights
from kbsa._problem.layout import Layout
from kbsa._problem.weight import factors_of
from kbsa._runs.model import Model
from kbsa._runs.reader import ModelError
from kbsa._runs.store import StoreError, read_store
from kbsa._runs.supply import NewLabels

X = np.column_stack([np.linspace(0, 1, 100), np.linspace(1, 0, 100) ** 2])
INPUTS = {"a": stats.uniform(), "b": stats.uniform()}
LAYOUT = Layout.of_outputs({"depth": (), "regime": ()}, None, {"regime": ("clear", "turbid")})


def regime(x):
    return np.select([x[:, 0] > 0.9, x[:, 0] > 0.5], ["bloom", "turbid"], "clear")


def indicators(x, labels=("bloom", "clear", "turbid")):
    return (regime(x)[:, None] == np.array(labels)).astype(float)


def counting(function, points):
    return lambda x: points.extend(map(tuple, x)) or function(x)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (regime, "y1"),
        (lambda x: regime(x).astype(object), "y1"),
        (lambda x: regime(x).tolist(), "y1"),
        (lambda x: regime(x)[:, None], "y1"),
        (lambda x: pd.Categorical(regime(x)), "y1"),
        (lambda x: pd.DataFrame({"regime": regime(x)}), "regime"),
        (kbsa.pointwise(lambda x: str(regime(x[None])[0])), "y1"),
        (kbsa.pointwise(lambda x: {"regime": regime(x[None])[0]}), "regime"),
    ],
)
def test_text_becomes_sorted_indicators(function, name):
    model = Model(function, "ab", chosen=[name])
    assert np.array_equal(model(X), indicators(X))
    assert model.chosen == (f"{name}=bloom", f"{name}=clear", f"{name}=turbid")
    assert model.layout.labels == {name: ("bloom", "clear", "turbid")}


def test_a_label_stands_beside_a_curve():
    model = Model(lambda x: {"level": x, "regime": regime(x)}, "ab", theta=[0, 1])
    y = model(X)
    assert y.shape == (100, 2, 4)
    assert np.array_equal(model.layout.read(y, "level"), X)
    assert np.array_equal(model.layout.read_labels(y, "regime"), regime(X))


@pytest.mark.parametrize("missing", [None, np.nan])
def test_a_run_without_a_label_has_failed(missing):
    fragile = kbsa.pointwise(lambda x: {"mode": missing if x[0] < 0.05 else regime(x[None])[0]})
    expected = np.where(X[:, :1] < 0.05, np.nan, indicators(X))
    np.testing.assert_array_equal(Model(fragile, "ab")(X, allow_nan=True), expected)
    with pytest.raises(ModelError, match="for 'mode' at"):
        Model(fragile, "ab")(X)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: [f"run {v}" for v in x[:, 0]], "different texts"),
        (lambda x: pd.Categorical([f"run {v}" for v in x[:, 0]]), "different texts"),
        (kbsa.pointwise(lambda x: (1.5, "wet")), "Return a dict"),
        (kbsa.pointwise(lambda x: {"y": "wet" if x[0] > 0.5 else 1.0}), "a number in others"),
    ],
)
def test_text_that_is_no_label_is_refused(function, message):
    with pytest.raises(ModelError, match=message):
        Model(function, "ab")(X)


def test_a_late_label_is_refused_unless_it_was_declared():
    model = Model(regime, "ab")
    model(X[:60])
    with pytest.raises(NewLabels, match=r"y1=bloom.*Categorical"):
        model(X[60:])
    declared = Model(lambda x: pd.Categorical(regime(x), ["turbid", "clear", "bloom"]), "ab")
    assert np.array_equal(np.vstack([declared(X[:9]), declared(X[9:])]), indicators(X))
    asked = Model(regime, "ab", chosen=["y1=bloom"])
    assert np.array_equal(asked(X[:9]), indicators(X[:9], ["bloom", "clear"]))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 100), max_size=5), st.booleans())
def test_starting_again_pays_for_no_run_twice(cuts, checked):
    points = []
    model = Model(counting(regime, points), "ab", budget=102, checked=checked)
    y = model.with_all_labels(lambda: np.vstack([model(x) for x in pieces(cuts)]))
    assert np.array_equal(y, indicators(X))
    assert model.runs == len(points) == 100 + model.noise.repeats


def pieces(cuts):
    return [x for x in np.split(X, sorted(cuts)) if len(x)]


def test_runs_that_a_second_attempt_passes_by_are_charged():
    model = Model(regime, "ab", budget=100)

    def study():
        if model.shape is None:
            model(X[:10]), model(X[-10:])
        return model(X[5:15])

    assert np.array_equal(model.with_all_labels(study), indicators(X[5:15], ["bloom", "clear"]))
    assert (model.runs, model.remaining) == (25, 75)


@pytest.mark.parametrize(("budget", "emulate"), [(150, True), (20_000, False)])
def test_a_rare_label_gets_its_indices_within_the_budget(budget, emulate):
    points, rare = [], set()

    def model(x):
        late = len(points) > budget // 2  # So that the label always appears late.
        rare.update(map(tuple, x[(x[:, 1] > 0.9) & late]))
        points.extend(map(tuple, x))
        mode = np.where(x[:, 0] > 0.5, "wet", "dry").astype(object)
        mode[[point in rare for point in map(tuple, x)]] = "breach"
        return {"mode": mode, "cost": x[:, 1]}

    found = kbsa.analyze(model, INPUTS, outputs="mode", budget=budget, emulate=emulate, rng=0)
    assert list(found.by_output) == ["mode=breach", "mode=dry", "mode=wet"]
    assert found.model_calls == len(points) <= budget


def test_indices_of_a_label_have_their_closed_form():
    # The indicator of a, b > 1/2 has the variance 3/16, of which each input alone explains 1/16.
    found = kbsa.analyze(
        lambda x: np.where((x > 0.5).all(axis=1), "wet", "dry"), INPUTS, kernels="l2", rng=0
    )
    for one in found, found.by_output["y1=wet"]:
        assert one.first_order["l2"].to_numpy() == pytest.approx(1 / 3, abs=0.02)
        assert one.total["l2"].to_numpy() == pytest.approx(2 / 3, abs=0.02)


def test_workers_and_a_store_keep_late_labels(tmp_path):
    model = Model(regime, "ab", store=tmp_path, workers=2)
    y = model.with_all_labels(lambda: np.vstack([model(x) for x in pieces([30, 70])]))
    assert np.array_equal(y, indicators(X))
    stored = read_store(tmp_path, None, 100)
    assert np.array_equal(stored.y, indicators(stored.x))
    points = []
    resumed = Model(counting(regime, points), "ab", store=tmp_path)
    assert np.array_equal(np.vstack([resumed(x) for x in pieces([30, 70])]), y)
    assert len(points) == 4  # Those that recognise the model.
    with pytest.raises(StoreError, match="another model"):
        Model(lambda x: regime(1 - x), "ab", store=tmp_path)(X)


def test_format_3_is_read(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "formats" / "000001-format3.runs", tmp_path)
    stored = read_store(tmp_path, None, 100)
    assert stored.layout.labels == {"regime": ("bloom", "clear", "turbid")}
    assert np.array_equal(stored.y, np.column_stack([stored.x[:, 1], indicators(stored.x)]))


@pytest.mark.parametrize(
    "weight",
    [
        weights.labelled("turbid"),
        weights.labelled("turbid", "bloom", output="regime"),
        weights.on_output(lambda regime: regime == "turbid", output="regime"),
        weights.on_output(kbsa.by_name(lambda depth, regime: (regime == "turbid") & (depth > 0))),
        weights.in_class(lambda regime: regime, "turbid", output="regime"),
    ],
)
def test_weights_read_labels_even_from_predictions(weight):
    [function] = factors_of(weight).bound((), lambda: LAYOUT).on_outputs
    y = np.array([[9, 1, 0], [9, 0, 1], [9, 0.45, 0.4], [9, 0.1, 0.3], [9, np.nan, np.nan]])
    assert function(y).tolist() == [False, True, False, True, False]


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (weights.labelled("turbid", output="depth"), r"the labels are \['regime'\]"),
        (weights.within(0.5, output="regime"), "weights.labelled"),
    ],
)
def test_numbers_and_labels_are_not_mistaken_for_each_other(weight, message):
    [function] = factors_of(weight).bound((), lambda: LAYOUT).on_outputs
    with pytest.raises(ValueError, match=message):
        function(np.ones((2, 3)))


def test_a_label_chooses_the_behaviour():
    # Within a > 1/2, the variances of a and b are as 1 to 4.
    def model(x):
        return {"depth": x.sum(axis=1), "regime": regime(x)}

    murky = weights.labelled("turbid", "bloom")
    found = kbsa.analyze(
        model, INPUTS, outputs="depth", weight=murky, kernels="l2", budget=200, rng=0
    )
    assert found.first_order["l2"].to_numpy() == pytest.approx([0.2, 0.8], abs=0.03)
