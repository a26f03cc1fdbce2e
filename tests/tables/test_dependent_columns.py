"""Dependent columns: found, given right first-order indices, and totals if a copula fits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from tables_of_runs import DEPENDENT, correlated

import kbsa
from kbsa._tables.designs import dependent_columns


@pytest.mark.parametrize("case", DEPENDENT)
def test_first_order_indices_are_right_and_totals_need_a_gaussian_copula(case):
    draw, exact = DEPENDENT[case]
    result = kbsa.analyze_runs(
        draw(10_000, np.random.default_rng(0)), "y", kernels=["l1", "l2"], rng=0
    )
    assert result.first_order.to_numpy() == pytest.approx(np.array(exact), abs=0.03)
    if case == "correlated":  # With normal inputs and a linear model, the two indices are equal.
        assert result.total.to_numpy() == pytest.approx(np.array(exact), abs=0.03)
        return
    assert result.total.isna().all(axis=None)
    assert result.upper_bound.isna().all(axis=None)
    assert "are dependent, so the totals and upper bounds are withheld" in result.notes[1]


@pytest.mark.slow
def test_the_intervals_cover():
    covered = []
    for seed in range(15):
        runs = correlated(300, np.random.default_rng(seed))
        first = kbsa.analyze_runs(runs, "y", kernels="l2", rng=seed).to_frame("first_order")
        exact = np.array(DEPENDENT["correlated"][1])[:, 1]
        covered += [*((first.low <= exact) & (exact <= first.high))]
        assert (first.high - first.low).max() < 0.3
    assert np.mean(covered) >= 0.85


@pytest.mark.slow
def test_weights_groups_kernels_and_outputs():
    """The weight exp(-y^2 / 8) keeps the columns normal, with a covariance found by hand."""
    runs = correlated(20_000, np.random.default_rng(0)).eval("z = a - c")
    weight = kbsa.weights.on_output(lambda y: np.exp(-(y**2) / 8), output="y")
    initial = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    target = np.linalg.inv(np.linalg.inv(initial) + np.ones((3, 3)) / 4)

    def product(y, z):
        return (y**2).sum(axis=-1) * (z**2).sum(axis=-1)

    groups = {"ab": ["a", "b"], "c": ["c"]}
    options = {"weight": weight, "groups": groups, "kernels": ["l1", "l2", product]}
    result = kbsa.analyze_runs(runs, ["y", "z"], **options, rng=0)
    for name, slopes in {"y": [1, 1, 1], "z": [1, 0, -1]}.items():
        for group, at in {"ab": [0, 1], "c": [2]}.items():
            shared = (target @ slopes)[at]
            share = (
                shared
                @ np.linalg.solve(target[np.ix_(at, at)], shared)
                / (slopes @ target @ slopes)
            )
            found = result.by_output[name].first_order.loc[group]
            assert found.tolist() == pytest.approx([share**0.5, share, share], abs=0.03)


def test_many_labels_with_no_effect_get_no_index():
    rng = np.random.default_rng(0)
    runs = correlated(1000, rng).assign(site=rng.integers(100, size=1000).astype(str), g=9.81)
    first = kbsa.analyze_runs(runs, "y", kernels="l2", rng=0).first_order["l2"]
    assert first["site"] < 0.04  # The means of 100 labels hold 0.1 of the variance by chance.
    assert first["g"] == 0


def test_a_result_without_totals_is_shown_saved_and_drawn(tmp_path):
    runs = correlated(300, np.random.default_rng(0)).eval("b = b + a**2").eval("z = -y")
    runs = runs.rename(columns={"a": "<b>$a_$"})
    result = kbsa.analyze_runs(runs, ["y", "z"], rng=0)
    for text in (
        repr(result),
        repr(result.squared().by_output),
        result._repr_html_(),
        result.to_latex(),
    ):
        assert "withheld" in text
        assert "nan" not in text.lower()
    assert "<b>" not in result._repr_html_()
    result.save(tmp_path / "result.json")
    assert kbsa.load(tmp_path / "result.json").to_frame().equals(result.to_frame())
    assert [text.get_text() for text in result.plot().legends[0].texts] == ["first order"]
    figure = result.by_output.plot()
    figure.canvas.draw()
    assert "first order" in figure.get_supxlabel()
    plt.close("all")


def designs(rng):
    u = rng.random((300, 4))
    yield u
    yield qmc.LatinHypercube(8, rng=rng).random(200)
    yield np.column_stack([u, rng.integers(3, size=300), rng.random(300) < 0.03, np.ones(300)])
    yield np.column_stack([np.repeat(u, 3, axis=0), np.tile(range(3), 300)])
    yield 1.0 * (rng.random((200, 6)) < 0.03)
    a, b = u[:, None], rng.random((300, 1, 4))
    yield np.hstack([a, b, np.where(np.eye(4), b, a)]).reshape(-1, 4)  # Saltelli's design.
    yield pd.MultiIndex.from_product([range(5), range(20), range(2)]).to_frame().to_numpy()


def test_independent_columns_are_seldom_called_dependent():
    rng = np.random.default_rng(0)
    alarms = [bool(dependent_columns(x)) for _ in range(40) for x in designs(rng)]
    assert np.mean(alarms) <= 0.025


def test_dependence_is_found_in_many_forms():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(300, 12)), rng.random((300, 3))
    levels = rng.integers(2, size=(300, 2))
    forms = {
        "a sum of one": rng.dirichlet(np.ones(12), 300),
        "a ball": z[:, :5] / np.linalg.norm(z[:, :7], axis=1, keepdims=True),
        "a copy": np.column_stack([u, 2 * u[:, 0]]),
        "a fast wave": np.column_stack([u, np.sin(30 * u[:, 0])]),
        "rounded": np.column_stack([u, u[:, 0] + u[:, 1]]).round(2),
        "indicators": np.eye(20)[rng.integers(20, size=300)],
        "a label": np.column_stack([u, u[:, 0] + u[:, 1] > 1]),
        "a half fraction": np.column_stack([levels, levels.sum(axis=1) % 2]),
        "one at a time": np.where(np.arange(300)[:, None] % 3 == range(3), u, 0.5),
    }
    assert [name for name, x in forms.items() if not dependent_columns(x)] == []


def test_a_copula_too_large_for_a_dependency_model_leaves_the_first_order_indices(monkeypatch):
    monkeypatch.setattr("kbsa._target.numerical.MOST_DEPENDENT", 2)
    runs = correlated(200, np.random.default_rng(0))
    result = kbsa.analyze_runs(runs, "y", weight=kbsa.weights.within(0), kernels="l2", rng=0)
    assert result.first_order.notna().all(axis=None) and result.total.isna().all(axis=None)
    assert "withheld. The weight makes 3 inputs dependent" in result.notes[1]
