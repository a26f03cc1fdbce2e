"""`explain` against closed forms.

For uniform a and b, y = a + 2 b passes 2 on a triangle of probability 1/4. There b is uniform on
(1 - a/2, 1), so E[y | a] = 2 + a/2, and by symmetry E[y | b] = 3/2 + b. The chance of passing is
a/2 given a, and max(2 b - 1, 0) given b.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from failures import FAILURES
from scipy import integrate, stats

import kbsa
from kbsa import weights

LAWS = {"a": stats.uniform(), "b": stats.uniform()}
HIGH = weights.within(2, output="y")
FIRST_ORDER = {"overall": [0.2, 0.8], "whether": [1 / 9, 5 / 9], "within": [0.25, 0.25]}
TOTAL = {"overall": [0.2, 0.8], "whether": [4 / 9, 8 / 9], "within": [1 / 3, 1 / 3]}
EFFECTS = {
    ("overall", "a"): lambda a: a - 1 / 2,
    ("overall", "b"): lambda b: 2 * b - 1,
    ("whether", "a"): lambda a: a / 2 - 1 / 4,
    ("whether", "b"): lambda b: np.maximum(2 * b - 1, 0) - 1 / 4,
    ("within", "a"): lambda a: a / 2 - 1 / 3,
    ("within", "b"): lambda b: b - 5 / 6,
}


def table(n=200):
    x = stats.qmc.LatinHypercube(2, rng=0).random(n)
    return pd.DataFrame(x, columns=list(LAWS)).eval("y = a + 2 * b")


def explain(source, **options):
    options = {"outputs": "y", "weight": HIGH, "kernels": "l2", "rng": 0} | options
    return kbsa.explain(source, **options)


def assert_is_the_triangle(story, within):
    assert story.probability.value == pytest.approx(1 / 4, abs=within)
    assert story.probability.low < 1 / 4 < story.probability.high
    for question in FIRST_ORDER:
        result = getattr(story, question)
        assert result.first_order.l2.tolist() == pytest.approx(FIRST_ORDER[question], abs=within)
        assert result.total.l2.tolist() == pytest.approx(TOTAL[question], abs=within)
    assert list(story.effects) == ["question", "input", "x", "value", "low", "high"]
    assert set(zip(story.effects.question, story.effects.input, strict=True)) == set(EFFECTS)
    for key, rows in story.effects.groupby(["question", "input"]):
        errors = np.abs(rows.value - EFFECTS[key](rows.x))
        assert np.sqrt(np.mean(errors**2)) < within
        assert np.mean(errors <= rows.high - rows.value + 1e-3) >= 0.8


@pytest.mark.parametrize("inputs", [LAWS, None], ids=["given", "observed"])
def test_a_table(inputs):
    story = explain(table(), inputs=inputs)
    assert_is_the_triangle(story, 0.01)
    a = story.laws.query("input == 'a'")
    assert a.target.cumsum().to_numpy() == pytest.approx(a.right**2, abs=0.02)
    assert a.initial.cumsum().to_numpy() == pytest.approx(a.right, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [HIGH, lambda x: x @ [1, 2] > 2], ids=["outputs", "inputs"])
def test_a_model_answers_all_three_questions_within_one_budget(weight, tmp_path):
    rows = []

    def model(x):
        rows.append(len(x))
        return {"y": x @ [1, 2]}

    story = explain(model, inputs=LAWS, weight=weight, budget=60)
    assert_is_the_triangle(story, 0.01)
    assert {one.model_calls for one in (story.overall, story.whether, story.within)} == {sum(rows)}
    assert sum(rows) <= 60
    story.save(tmp_path / "story.json")
    assert repr(kbsa.load(tmp_path / "story.json")) == repr(story)


def test_a_complete_table_has_exact_effects_for_each_label():
    runs = pd.DataFrame(
        itertools.product(["sand", "clay", "peat"], [0, 1]), columns=["soil", "wet"]
    )
    story = explain(runs.assign(y=[0, 1, 2, 5, 1, 3]))
    found = story.effects.query("input == 'soil'").set_index(["question", "x"])
    assert (found.low == found.high).all()
    assert found.value["overall"].to_dict() == pytest.approx({"sand": -1.5, "clay": 1.5, "peat": 0})
    assert found.value["whether"].to_dict() == pytest.approx({"sand": -0.5, "clay": 0.5, "peat": 0})
    assert found.value["within"].to_dict() == pytest.approx({"clay": 1 / 6, "peat": -1 / 3})
    assert story.whether.first_order.l2.tolist() == pytest.approx([2 / 3, 1 / 9])


def test_dependent_columns_have_effects_and_both_totals():
    a, e = np.random.default_rng(0).normal(size=(2, 5000))
    runs = pd.DataFrame({"a": a, "b": 0.6 * a + 0.8 * e, "y": a + 2})
    story = explain(runs)
    b = story.effects.query("input == 'b'").set_index("question")
    overall, whether = b.loc["overall"], b.loc["whether"]
    assert np.abs(overall.value - 0.6 * overall.x).max() < 0.15
    assert np.abs(whether.value - (stats.norm.cdf(0.75 * whether.x) - 0.5)).max() < 0.08
    # Two normal values with the correlation r lie on opposite sides with the chance arccos(r) / pi.
    totals = story.whether.to_frame(["total", "independent_total"]).value
    assert totals.tolist() == pytest.approx(2 / np.pi * np.arccos([0, 0.36, 0.64, 1]), abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": weights.within(-1)}, "occurs in all of the 200 runs"),
        ({"weight": weights.within(9)}, "occurs in none of the 200 runs"),
        ({"weight": None}, "needs a behaviour"),
        ({"budget": 100}, "`budget` is for a model"),
        ({"tol": 0.1}, "`tol` is for a model"),
    ],
)
def test_what_cannot_be_explained_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        explain(table(), **options)


def test_whether_is_said_to_be_exact_although_within_needs_an_emulator():
    runs = pd.DataFrame(itertools.product(range(4), range(4)), columns=list(LAWS))
    story = explain(runs.eval("y = a + 2 * b"))
    assert story.within.fit is not None
    assert ["exact" in note for note in story.whether.notes] == [True]


def dependent(n=150):
    return table(n).eval("b = a + b / 2").eval("y = a + 2 * b")


def test_the_share_of_working_runs_is_not_given_as_the_behaviours_probability():
    runs = dependent()
    runs["y"] = runs.y.where(runs.a < 0.8)
    story = explain(runs, weight=weights.finite() * HIGH)
    assert story.probability.value == pytest.approx((runs.y >= 2).mean())
    assert story.overall.probability is None
    assert "wherever the model works" in story.overall.notes[0]


def test_a_warning_points_at_the_users_call():
    runs = dependent()
    runs.loc[0, "y"] = 100
    with pytest.warns(RuntimeWarning, match="tails") as caught:
        explain(runs)
    assert {warning.filename for warning in caught} == {__file__}


def test_only_drawn_runs_correct_the_emulator_when_the_runs_are_thinned(monkeypatch):
    monkeypatch.setattr("kbsa._emulator.emulation.MOST_RUNS", 40)
    batches, given = [], []

    def model(x):
        batches.append(x.copy())
        return {"y": x @ [1, 2]}

    monkeypatch.setattr("kbsa._entry.explain._explained", lambda *parts: given.extend(parts))
    explain(model, inputs=LAWS, budget=60)
    runs, *_, importance, _ = given
    made = pd.DataFrame(np.vstack(batches)).drop_duplicates().to_numpy()
    drawn = set(map(tuple, runs.x[importance > 0]))
    assert set() < drawn <= set(map(tuple, made[: 60 // 3]))


def test_the_emulator_that_chose_the_runs_is_not_dropped_for_a_worse_one():
    """A new fit to these runs misses the kink, and makes the probability 30 times too large."""
    model, inputs, weight = FAILURES["RP25"].values()
    story = kbsa.explain(model, inputs=inputs, weight=weight, kernels="l2", budget=300, rng=4)

    def density(a):  # Failure takes b between a parabola and a line.
        between = stats.norm.sf(a**2 / 8 + 2) - stats.norm.sf(16 * a - 32)
        return stats.norm.pdf(a) * max(between, 0)

    assert story.probability.value == pytest.approx(integrate.quad(density, 2, 8)[0], rel=0.01)


def test_whether_a_rare_behaviour_occurs():
    chance, normal = 1e-4, stats.norm()
    level = normal.isf(chance)

    def first_order(share):
        def square(x):
            return normal.pdf(x) * normal.sf((level - share**0.5 * x) / (1 - share) ** 0.5) ** 2

        return (integrate.quad(square, -2, 9, epsabs=0)[0] - chance**2) / (chance - chance**2)

    options = {
        "inputs": dict.fromkeys(LAWS, normal),
        "weight": weights.within(level),
        "budget": 200,
    }
    found = explain(lambda x: {"y": x @ [1, 2] / 5**0.5}, **options).whether
    rows, truth = found.to_frame().query("kind == 'first_order'"), [*map(first_order, (0.2, 0.8))]
    assert ((rows.low <= truth) & (truth <= rows.high)).all()
    assert (rows.high - rows.low).max() < 0.05
    # With two inputs, one's total is all that the other does not explain alone.
    assert found.total.l2.tolist() == pytest.approx(1 - np.array(truth[::-1]), abs=0.01)
