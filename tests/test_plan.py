"""Which estimator gives which indices, and the right answers at the borders between them."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tables_of_runs import correlated

import kbsa
from kbsa import weights
from kbsa._target.numerical import Numerical

UNIFORM = stats.uniform()
SQUARE = {"a": UNIFORM, "b": UNIFORM}
L2 = {"kernels": "l2", "rng": 0}


def random_runs(n=200, names="ab", seed=0):
    x = np.random.default_rng(seed).random((n, len(names)))
    return pd.DataFrame(x, columns=list(names)).eval("y = a + 2 * b")


def noisy_runs(n=200, seed=0):
    return random_runs(n, "abe", seed).eval("y = y + e").drop(columns="e")


def grid(*levels):
    return pd.DataFrame(itertools.product(*levels), columns=["a", "b"]).eval("y = a + 2 * b")


def of_table(runs, **options):
    return lambda **more: kbsa.analyze_runs(runs, "y", **L2 | options | more)


def of_model(model, **options):
    return lambda **more: kbsa.analyze(model, SQUARE, **L2 | options | more)


def first_order(result):
    return result.to_frame().query("kind == 'first_order'").set_index("input")


def linear(x):
    return x @ [1, 2]


def wave(x):
    return np.sin(90 * x[:, 0] * x[:, 1] + 200 * x[:, 1])


SITUATIONS = {
    "complete": (of_table(grid(range(4), range(4))), ["exact", "exact", "exact"]),
    "complete, made dependent": (
        of_table(grid(range(4), range(4)), weight=weights.within(2)),
        ["exact", "exact", "bounds"],
    ),
    "no budget": (of_model(linear, tol=0.05), ["direct", "direct", "direct"]),
    "too rough to emulate": (of_model(wave, budget=3000), ["direct", "direct", "direct"]),
    "an exact emulator": (of_model(linear, budget=40), ["bounds", "bounds", "bounds"]),
    "random rows": (of_table(noisy_runs(60), inputs=SQUARE), ["one-step", "bounds", "bounds"]),
    "chosen rows": (
        of_table(noisy_runs(60).eval("a = a**5"), inputs=SQUARE),
        ["bounds", "bounds", "bounds"],
    ),
    "dependent columns": (
        of_table(noisy_runs().eval("b = (a - 0.5)**2 + b / 9")),
        ["one-step", "one-step", None],
    ),
    "a Gaussian copula": (
        of_table(correlated(200, np.random.default_rng(0))),
        ["one-step", "bounds", "bounds"],
    ),
}


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.filterwarnings("ignore:The target distribution reaches")
def test_the_plan_follows_its_table_at_any_confidence_level(situation):
    analyse, estimators = SITUATIONS[situation]
    narrow, wide = analyse(confidence=0.5), analyse(confidence=0.99)
    plan = dict(zip(["first_order", "groups", "total"], estimators, strict=True))
    assert narrow.settings["plan"] == wide.settings["plan"] == plan
    if narrow.settings["tol"] is None:
        widths = [(one.to_frame().high - one.to_frame().low).mean() for one in (narrow, wide)]
        assert widths[0] <= widths[1]


def test_a_result_says_its_plan_and_keeps_it_when_saved(tmp_path):
    result = kbsa.analyze_runs(noisy_runs(60), "y", **L2)
    result.save(tmp_path / "result.json")
    said = " ".join(repr(kbsa.load(tmp_path / "result.json")).split())
    assert "from the one-step estimator, and the others from an emulator with error bounds" in said


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("stated", [False, True])
def test_one_continuous_column_is_no_complete_distribution(copies, stated):
    runs = pd.concat(copies * [random_runs(200, "abc")])
    result = kbsa.analyze_runs(runs, "y", inputs={"c": runs.c} if stated else ["c"], **L2)
    assert first_order(result).low.c == 0 < first_order(result).high.c < 0.1
    assert result.fit["predictivity"] < 0.1 and "variance unexplained" in " ".join(result.notes)


def test_one_column_of_a_few_repeated_levels_is_complete():
    result = kbsa.analyze_runs(grid(range(3), 5 * [1]), "y", inputs=["a"], **L2)
    assert result.settings["plan"]["total"] == "exact" and result.total.l2.a == pytest.approx(1)


def test_exact_sums_take_memory_in_proportion_to_the_rows():
    """Of n evenly spaced values, E|A - A'| is (n^2 - 1) / 3 n steps, and E|A - E A| is n / 4."""
    n, runs = 4000, grid(range(4000), range(2)).eval("y = a")
    tracemalloc.start()
    result = kbsa.analyze_runs(runs, "y", kernels=["l1", "l2"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n**2 / 4  # All pairs of values would take 16 n^2 bytes.
    assert result.upper_bound.l1.a == pytest.approx((n**2 - 1) / (3 * n) / (n / 4))


def test_a_group_without_an_emulator_allows_for_its_interactions():
    runs = random_runs(2000, "abcdef").eval("f = e + 0.3 * f")
    runs["y"] = 12**0.5 * runs.a + 4 * np.sin(2 * np.pi * runs[list("abcd")]).prod(axis=1)
    result = kbsa.analyze_runs(runs, "y", groups={"g": list("abcd"), "e": ["e"]}, **L2)
    assert first_order(result).high.g == 1 and first_order(result).high.e < 0.02
    assert any("miss interactions within the groups ['g']" in note for note in result.notes)


def test_runs_that_fail_at_one_end_give_the_indices_of_the_others():
    runs = pd.read_csv(Path(__file__).parents[1] / "data" / "beam_runs.csv")
    failed = runs.assign(deflection=runs.deflection.where(runs.side >= 42.3))
    found = first_order(kbsa.analyze_runs(failed, "deflection", weight=weights.finite(), **L2))
    others = first_order(kbsa.analyze_runs(failed.dropna(), "deflection", **L2))
    assert ((others.low < found.value) & (found.value < others.high)).all()
    assert (found.high - found.low).max() < 1.5 * (others.high - others.low).max()


def test_an_emulator_that_a_jump_spoils_is_no_worse_than_the_data_alone():
    """The output jumps where the behaviour ends, along a border that an unseen input moves."""
    runs = random_runs(400, "abe").eval("y = a + b / 2 + 30 * (a + e > 1.2)").drop(columns="e")
    options = {"outputs": "y", "inputs": SQUARE, "weight": weights.within(high=2)} | L2
    both = first_order(kbsa.analyze_runs(runs, **options))
    alone = first_order(kbsa.explain(runs, emulate=False, **options).within)
    assert (both.std_error < 1.05 * alone.std_error).all()
    # Within it, a has the density min(1, 1.2 - a) / 0.68, and b stays uniform.
    mean, square = np.array([0.02 + 0.576 - 0.992 / 3, 0.008 / 3 + 0.3968 - 0.2496]) / 0.68
    share = (square - mean**2) / (square - mean**2 + 1 / 48)
    assert ((both.low < [share, 1 - share]) & (both.high > [share, 1 - share])).all()


@pytest.mark.parametrize("columns", ["b = b", "b = a + b"], ids=["independent", "dependent"])
def test_a_probability_counts_every_row(columns, monkeypatch):
    monkeypatch.setattr("kbsa._estimators.measure.MOST_ROWS", 500)
    monkeypatch.setattr("kbsa._emulator.emulation.MOST_RUNS", 200)
    runs = random_runs(20_000).eval(columns)
    found = kbsa.analyze_runs(runs, "y", weight=weights.within(low=1.5), **L2).probability
    # The standard error is itself estimated, to within 6%.
    assert found.low < 0.5 < found.high < found.low + 1.2 * 2 * 1.96 * 0.5 / len(runs) ** 0.5


@pytest.mark.parametrize(
    ("call", "inputs", "kernels"),
    [(kbsa.analyze, 10, "l1"), (kbsa.analyze, 40, "l1"), (kbsa.screen, 10, "l1")],
)
def test_a_refusal_names_the_smallest_budget_that_works(call, inputs, kernels):
    def run(budget):
        options = {"kernels": kernels, "budget": budget, "rng": 0}
        groups = {"x1": ["x1"], "x2": ["x2"]}
        return call(lambda x: x[:, 0] + x[:, 1], inputs * [UNIFORM], groups=groups, **options)

    with pytest.raises(ValueError, match=r"at least \d+") as refusal:
        run(15)
    least = int(str(refusal.value).split("at least ")[1].split(".")[0])
    assert run(least).model_calls <= least <= 10 * inputs
    with pytest.raises(ValueError, match=f"at least {least}"):
        run(least - 1)


def test_a_narrow_failure_of_the_test_of_the_distributions_keeps_the_plan():
    runs = noisy_runs(400)
    result = kbsa.analyze_runs(runs.eval("a = a**1.25"), "y", inputs=SQUARE, **L2)
    assert result.settings["plan"]["first_order"] == "one-step"
    assert "depart a little from the distributions" in result.notes[1]
    result = kbsa.analyze_runs(runs.eval("a = a**2"), "y", inputs=SQUARE, **L2)
    assert result.settings["plan"]["first_order"] == "bounds"
    assert "not a random sample of the distributions" in result.notes[1]


def test_explain_without_an_emulator_takes_the_data_alone():
    options = {"outputs": "y", "weight": weights.within(2), "emulate": False} | L2
    story = kbsa.explain(random_runs(2000), **options)
    for result in story.overall, story.whether, story.within:
        assert not result.emulated and result.total.isna().all(axis=None)
        assert any("With emulate=False" in note for note in result.notes)
    assert story.whether.first_order.l2.tolist() == pytest.approx([1 / 9, 5 / 9], abs=0.05)
    with pytest.raises(ValueError, match="only an emulator can give indices"):
        kbsa.explain(random_runs().eval("a = a**4"), inputs=SQUARE, **options)


def test_whether_a_behaviour_occurs_is_sharp_under_an_exact_emulator():
    """Given a, a + b > 2 - c has the chance max(a - 1 + c, 0). Its mean square is c^3 / 3."""
    c, runs = 0.4, random_runs(600).eval("y = a + b")
    story = kbsa.explain(runs, outputs="y", inputs=SQUARE, weight=weights.within(2 - c), **L2)
    p, found = c**2 / 2, first_order(story.whether)
    assert story.whether.settings["plan"]["first_order"] == "one-step"
    np.testing.assert_allclose(found.value, (c**3 / 3 - p**2) / (p - p**2), atol=0.005)
    assert (found.high - found.low).max() < 0.01


def test_bounds_that_replace_the_one_step_estimator_take_no_finer_map(monkeypatch):
    """A fine map of many dependent inputs costs minutes, which a small budget must not."""
    built, build = [], Numerical.__init__

    def recorded(self, *arguments, **options):
        build(self, *arguments, **options)
        built.append(self.rough)

    def model(x):
        return np.exp(x @ [1.5, 1, 0.5, 0.3]) + np.sin(3 * x[:, 0] * x[:, 1])

    monkeypatch.setattr(Numerical, "__init__", recorded)
    options = {"weight": weights.within(low=10), "kernels": "l2", "budget": 200, "rng": 0}
    result = kbsa.analyze(model, 4 * [stats.uniform()], **options)
    assert result.settings["plan"]["first_order"] == "bounds"
    assert built == [True]
