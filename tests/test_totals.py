"""Independent totals, the totals for whether a behaviour occurs, and the advice that they give."""

import itertools
import re
import subprocess
from dataclasses import replace
from functools import partial
from shutil import which

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from failures import OSCILLATOR
from scipy import integrate, stats
from stories import result_of
from stories import story as written_story
from tables_of_runs import TWO_TOTALS, correlated_runs

import kbsa
from kbsa import weights

UNIT, NORMAL = stats.uniform(), stats.norm()
L2 = {"kernels": "l2", "rng": 0}
FEW = {"budget": 80, **L2}
slow = partial(pytest.param, marks=pytest.mark.slow)
TOTALS = ["total", "independent_total"]


def assert_near(result, kind, true, within, kernel="l2"):
    """The estimates are within that distance, and within two half-widths."""
    rows = result.to_frame(kind).query("kernel == @kernel")
    errors = np.abs(rows.value.to_numpy() - true)
    assert (errors <= np.minimum(rows.high - rows.low + 1e-9, within)).all(), (rows, true)


def words(shown):
    return " ".join(repr(shown).split())


def product(x):
    return x[:, 0] * x[:, 1]


def upper_triangle(x):
    return x.sum(axis=1) > 1


def squares(y, z):
    return (y**2).sum(axis=1) * (z**2).sum(axis=1)


# Independent totals


def test_the_triangle_with_every_kind_of_kernel():
    """Given x2, x1 is uniform on a length of x2. So the output is, on a length of x2 squared."""
    kernels = ["l1", "l2", "quadratic", squares]
    result = kbsa.analyze(
        product, [UNIT, UNIT], weight=upper_triangle, **FEW | {"kernels": kernels}
    )
    spread = integrate.dblquad(lambda a, b: 2 * abs(a * b - 5 / 12), 0, 1, lambda b: 1 - b, 1)[0]
    assert_near(result, "independent_total", 1 / 8 / spread, 0.01, "l1")
    for kernel in "l2", "quadratic":
        assert_near(result, "independent_total", 20 / 27, 0.01, kernel)
    assert_near(result, "independent_total", 20 / 27, 0.04, "squares")
    assert_near(result, "total", 4 / 9, 0.01)
    assert result.independent_total.shape == result.total.shape


@pytest.mark.parametrize("seed", range(3))
def test_groups_and_outputs_of_any_linear_model_of_normal_inputs(seed):
    """The residual of a group, given the others, has the covariance of Schur's complement."""
    rng = np.random.default_rng(seed)
    correlation, slopes = np.corrcoef(rng.normal(size=(4, 8))), rng.normal(size=(4, 2))
    groups = {"a": [0], "b and d": [1, 3], "all": [0, 1, 2, 3]}
    result = kbsa.analyze(
        lambda x: dict(zip("yz", (x @ slopes).T, strict=True)),
        4 * [NORMAL],
        copula=kbsa.copulas.Gaussian(correlation),
        groups={name: [f"x{j + 1}" for j in own] for name, own in groups.items()},
        **FEW,
    )
    precision, whole = np.linalg.inv(correlation), np.diag(slopes.T @ correlation @ slopes)
    parts = np.array(
        [
            np.diag(slopes[u].T @ np.linalg.inv(precision[u][:, u]) @ slopes[u])
            for u in groups.values()
        ]
    )
    assert_near(result, "independent_total", parts.sum(axis=1) / whole.sum(), 0.01)
    assert_near(result.by_output["z"], "independent_total", parts[:, 1] / whole[1], 0.01)


def test_a_group_under_a_numerical_dependency_model():
    """On the simplex, the sum s of two inputs is (1 - x3) Beta(2, 1). Var(x1 + x2 + x3) = 3/80."""
    result = kbsa.analyze(
        lambda x: x.sum(axis=1),
        3 * [UNIT],
        weight=lambda x: x.sum(axis=1) < 1,
        groups={"pair": ["x1", "x2"], "one": ["x3"]},
        **FEW,
    )
    assert_near(result, "independent_total", np.array([3 / 5 / 18, 3 / 10 / 12]) * 80 / 3, 0.01)


def test_a_thin_band_leaves_each_input_nearly_all_of_the_variance():
    band = weights.within(0.99, 1.01)
    result = kbsa.analyze(lambda x: x.sum(axis=1), [NORMAL, NORMAL], weight=band, **FEW)
    assert result.independent_total.l2.min() > 0.95


def test_fractions_that_sum_to_one_have_no_independent_totals():
    fractions = kbsa.dependencies.Dirichlet()
    result = kbsa.analyze(product, 3 * [UNIT], dependency=fractions, emulate=True, **FEW)
    assert result.independent_total.l2.max() < 1e-6 < 0.1 < result.total.l2.min()


def test_a_complete_table_has_exact_independent_totals():
    runs = pd.DataFrame(itertools.product(range(4), range(3)), columns=["a", "b"]).eval(
        "y = a * b + a"
    )
    result = kbsa.analyze_runs(runs, "y", weight=weights.within(2), **L2)
    inside = runs.query("y >= 2")
    left = [inside.y - inside.groupby(other).y.transform("mean") for other in "ba"]
    assert_near(result, "independent_total", np.var(left, axis=1) / np.var(inside.y), 1e-9)


@pytest.mark.parametrize("emulate", [True, False])
def test_independent_inputs_have_one_total(emulate):
    tilt = weights.product([lambda v: v, None])
    result = kbsa.analyze(product, [UNIT, UNIT], weight=tilt, emulate=emulate, budget=2000, **L2)
    pd.testing.assert_frame_equal(result.independent_total, result.total)
    assert "dependent" not in repr(result)


def test_without_an_emulator_a_note_says_how_to_get_them():
    copula = kbsa.copulas.Gaussian([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    result = kbsa.analyze(lambda x: x.sum(axis=1), 3 * [NORMAL], copula=copula, **L2)
    assert result.independent_total.l2.isna().tolist() == [True, True, False]
    assert "x1 and x2 are dependent" in words(result) and "`emulate=True`" in words(result)
    assert "emulate" not in result.to_latex()


# Whether


@pytest.mark.parametrize(
    "edge", [slow(0.3), 3.7, slow(-2.5)], ids=["common", "rare", "nearly certain"]
)
def test_whether_a_sum_of_normal_inputs_passes_an_edge(edge):
    """Given the other input, the chance of passing is a normal tail."""
    slopes, p = np.array([0.6, 0.8]), NORMAL.sf(edge)
    story = kbsa.explain(
        lambda x: x @ slopes,
        inputs=[NORMAL, NORMAL],
        weight=weights.within(edge),
        **FEW | {"kernels": ["l1", "l2", "l3", squares]},
    )
    z = np.linspace(-9, 9, 4001)
    q, mass = (
        NORMAL.sf((edge - slopes[::-1, None] * z) / slopes[:, None]),
        NORMAL.pdf(z) * 18 / 4000,
    )

    def size(q, power):
        return q * (1 - q) ** power + (1 - q) * q**power

    for kernel, power in {"l1": 1, "l2": 2, "l3": 3, "squares": 2}.items():
        within = 0.05 if kernel == "squares" else 0.015
        assert_near(story.whether, "total", size(q, power) @ mass / size(p, power), within, kernel)
        bound = size(q, 1) @ mass / size(p, power)
        assert_near(story.whether, "upper_bound", bound, 2 * within, kernel)


class Density:
    """A Gaussian copula that kbsa can only know by its density."""

    pdf = staticmethod(kbsa.copulas.Gaussian([[1, 0.6], [0.6, 1]]).pdf)


@pytest.mark.parametrize("copula", [kbsa.copulas.Gaussian([[1, 0.6], [0.6, 1]]), slow(Density())])
def test_whether_with_correlated_inputs(copula):
    """The behaviour is a > 3. Redrawing b keeps 64% of a's variance, and keeping b 36%."""
    story = kbsa.explain(
        lambda x: x[:, 0],
        inputs={"a": NORMAL, "b": NORMAL},
        copula=copula,
        weight=weights.within(3),
        **FEW,
    )

    def total(kept):
        both = stats.multivariate_normal(cov=[[1, kept], [kept, 1]]).cdf([-3, -3])
        return (1 - both / NORMAL.sf(3)) / NORMAL.cdf(3)

    assert_near(story.whether, "total", [1, total(0.64)], 0.015)
    assert_near(story.whether, "independent_total", [total(0.36), 0], 0.015)
    said = (
        "b has a large total, but adds little" if isinstance(copula, Density) else "b matters only"
    )
    assert said in words(story)


def test_whether_for_a_group():
    """Two sums that share half of their variance have the same sign with the chance 2/3."""
    options = {"weight": weights.within(0), "groups": {"half": ["x1", "x2"]}}
    whether = kbsa.explain(lambda x: x.sum(axis=1), inputs=4 * [NORMAL], **options, **FEW).whether
    assert_near(whether, "first_order", 1 / 3, 0.015)
    assert_near(whether, "total", 2 / 3, 0.015)
    assert whether.converged


def test_whether_for_a_smooth_weight():
    """The weight a b has the total 4/7 in each input."""
    story = kbsa.explain(lambda x: x.sum(axis=1), inputs=[UNIT, UNIT], weight=product, **FEW)
    assert_near(story.whether, "total", 4 / 7, 0.01)


@pytest.mark.slow
def test_the_oscillator_from_300_runs():
    model, inputs, fails = OSCILLATOR.values()
    story = kbsa.explain(model, inputs=inputs, weight=fails, budget=300, **L2)
    whether, within = story.whether.total.l2, story.within.independent_total.l2
    assert whether.tolist() == pytest.approx([0.163, 0.417, 0.045, 0.763, 0.881, 0.844], abs=0.02)
    assert within.tolist() == pytest.approx([0.090, 0.439, 0.008, 0.749, 0.868, 0.801], abs=0.04)
    assert re.search(r"\br\b[^.]* a small total only because", words(story))
    assert "No input can safely be fixed" in words(story)


# Tables with correlated columns


def test_correlated_columns_get_both_totals_and_every_pair_is_named():
    runs = correlated_runs().eval("b = exp(b)")  # A copula does not see the scale.
    result = kbsa.analyze_runs(runs, "y", **L2)
    for kind, true in TWO_TOTALS.items():
        assert_near(result, kind, true, 0.06)
    assert "The columns ['a', 'b'] and ['c', 'd'] are dependent" in result.notes[1]
    assert "b matters only through its correlation with a" in words(result)
    assert "d matters only through its correlation with c" in words(result)


@pytest.mark.slow
def test_the_intervals_allow_for_the_estimated_copula():
    results = [kbsa.analyze_runs(correlated_runs(300, seed), "y", **L2) for seed in range(20)]
    frames = [one.to_frame(TOTALS) for one in results if one.total.l2.notna().all()]
    true = np.column_stack(list(TWO_TOTALS.values())).ravel()
    misses = sum((true < frame.low) | (frame.high < true) for frame in frames)
    assert len(frames) >= 18 and misses.max() <= 4  # Sound intervals pass 97 times in 100.


def test_a_dependence_that_no_gaussian_copula_fits_still_withholds_the_totals():
    runs = correlated_runs().eval("b = a**2 + b")
    result = kbsa.analyze_runs(runs, "y", **L2)
    assert result.to_frame(TOTALS).value.isna().all()
    assert "no Gaussian copula fits" in result.notes[1] and "['c', 'd']" in result.notes[1]


@pytest.mark.filterwarnings("ignore:The output's tails")
def test_a_behaviour_that_only_noise_reaches_keeps_its_first_order_indices():
    runs = correlated_runs(1500)[["a", "b"]].apply(NORMAL.cdf)
    runs["y"] = runs.a + np.random.default_rng(1).normal(0, 0.5, len(runs))
    story = kbsa.explain(runs, outputs="y", weight=weights.within(1.5), **L2)
    assert story.to_frame("first_order").value.notna().all()
    assert "['a', 'b'] are dependent, and the totals" in story.whether.notes[-1]


def test_a_behaviour_that_no_input_decides_keeps_its_first_order_indices():
    runs = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=["a", "b", "luck"])
    lucky = weights.within(0.1, output="luck")
    story = kbsa.explain(runs.eval("y = a + b"), outputs="y", weight=lucky, **L2)
    assert story.whether.first_order.l2.max() < 0.05 and story.whether.total.l2.isna().all()
    assert "predicts it nearly everywhere" in story.whether.notes[-1]


# Advice


def test_a_screening_of_dependent_inputs_does_not_call_them_fixable():
    found = kbsa.screen(product, [UNIT, UNIT], weight=upper_triangle, **FEW)
    assert '"negligible" does not mean that an input can be fixed' in words(found)
    assert "fixed" not in repr(kbsa.screen(product, [UNIT, UNIT], **FEW))


@pytest.mark.parametrize(
    ("independent", "advice"),
    [
        (0.0, "idle can be fixed at a constant, with a total and"),
        (0.7, "No input can safely"),
        (np.nan, "No input can"),
    ],
)
def test_an_input_is_fixable_only_if_both_totals_are_small(independent, advice):
    shares = {"idle": 0.0, "soil": 0.5, "rain": 0.5}
    within = result_of(shares, shares, shares | {"idle": independent})
    said = words(replace(written_story(), within=within))
    assert advice in said and "can sum to less than 1" in said and "independent total" in said
    assert ("idle has a small total only because" in said) == (independent == 0.7)


def test_inputs_that_cancel_each_other_are_not_fixable():
    """The variance is 1.03, and would be 2 with a fixed."""
    copula = kbsa.copulas.Gaussian([[1, 0.985, 0], [0.985, 1, 0], [0, 0, 1]])
    options = {"inputs": dict.fromkeys("abc", NORMAL), "weight": lambda x: abs(x[:, 2]) > 1}
    story = kbsa.explain(lambda x: x @ [1, -1, 1], copula=copula, **options, **FEW)
    assert "can be fixed" not in words(story) and "do not make it safe to fix" in words(story)


def test_an_input_that_the_model_reads_does_not_matter_only_through_another():
    copula = kbsa.copulas.Gaussian([[1, 0.8], [0.8, 1]])
    said = words(kbsa.analyze(lambda x: x @ [1, 0.4], [NORMAL, NORMAL], copula=copula, **FEW))
    assert "x2 has a large total, but adds little" in said and "only through" not in said


def test_the_three_questions_are_ranked_by_one_kind_of_index():
    shares = {"idle": 0.0, "soil": 0.3, "rain": 0.6}
    said = words(replace(written_story(), whether=result_of(shares, shares, total_half_width=0.3)))
    assert said.count("first (first-order index") == 3 and "(total index" not in said


def test_the_l2_index_of_a_curve_is_told_from_the_generalised_sobol_index():
    """The inputs' variances are 1, 0 and 0, 3 at the two points."""

    def curve(x):
        return x * [1, 3**0.5]

    along = kbsa.analyze(curve, [NORMAL, NORMAL], theta=[0, 1], **L2)
    assert along.total.l2.tolist() == pytest.approx(np.array([1, 3]) / 10**0.5, abs=0.005)
    assert "leave `theta` out" in words(along)
    apart = kbsa.analyze(curve, [NORMAL, NORMAL], **L2)
    assert apart.total.l2.tolist() == pytest.approx([0.25, 0.75], abs=0.005)


# A decision


def decided(x, answers):
    return np.where(x[:, 0] + 2 * x[:, 1] > 1.5, *answers)


@pytest.mark.parametrize("answers", [("treat", "wait"), slow((True, False)), slow((1.0, 0.0))])
@pytest.mark.parametrize("from_model", [False, slow(True)], ids=["table", "model"])
def test_a_decision_is_explained(answers, from_model, tmp_path):
    """Given b, the chance of the first answer rises from 0 to 1 over the middle half of b."""
    weight = weights.labelled("treat") if answers[0] == "treat" else weights.within(0.5)
    x = np.random.default_rng(0).random((400, 2))
    if from_model:
        story = kbsa.explain(
            lambda x: {"y": decided(x, answers)},
            inputs=[UNIT, UNIT],
            weight=weight,
            budget=200,
            **L2,
        )
    else:
        runs = pd.DataFrame(x, columns=["x1", "x2"]).assign(y=decided(x, answers))
        story = kbsa.explain(runs, outputs="y", weight=weight, **L2)
    for result in story.overall, story.whether:
        assert_near(result, "total", [1 / 3, 11 / 12], 0.1)
    assert story.within.to_frame().value.isna().all()
    assert "Within the behaviour, nothing varies." in words(story) and "nan" not in words(story)
    story.save(tmp_path / "story.json")
    assert kbsa.load(tmp_path / "story.json").to_html() == story.to_html()


# One table


@pytest.fixture(scope="module")
def story():
    inputs = {"a_1": UNIT, "=b": UNIT}
    return kbsa.explain(product, inputs=inputs, weight=upper_triangle, **FEW)


def test_the_table_of_three_questions(story, tmp_path):
    frame = story.to_frame()
    assert list(frame) == ["question", *story.within.to_frame()]
    for question, rows in frame.groupby("question"):
        own = rows.drop(columns="question").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, getattr(story, question).to_frame())
    assert set(frame.kind) == {"first_order", "total", "upper_bound"}
    story.to_csv(tmp_path / "story.csv", kinds=TOTALS)
    written = pd.read_csv(tmp_path / "story.csv")
    assert np.allclose(written.value, story.to_frame(TOTALS).value) and "'=b" in set(written.input)


@pytest.mark.parametrize("kinds", [["totals"], [], 3])
def test_an_unknown_kind_is_refused(story, kinds):
    with pytest.raises(ValueError, match="`kinds`"):
        story.to_frame(kinds)


def test_both_totals_are_saved(story, tmp_path):
    story.save(tmp_path / "story.json")
    loaded = kbsa.load(tmp_path / "story.json")
    pd.testing.assert_frame_equal(loaded.to_frame(TOTALS), story.to_frame(TOTALS))
    squared = loaded.within.squared().independent_total
    pd.testing.assert_frame_equal(squared, story.within.independent_total**2)


@pytest.mark.skipif(not which("pdflatex"), reason="needs TeX")
def test_the_latex_tables_fit_a_page_and_name_no_function(story, tmp_path):
    notes = ["The border is rough. See `plot_fit()`, and add the runs of kbsa.propose."]
    tables = story.to_latex() + replace(story.within, notes=notes).to_latex()
    assert "independent total" in tables and "The border is rough." in tables
    assert "plot" not in tables and "kbsa" not in tables
    (tmp_path / "main.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "main.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_the_latex_table_keeps_the_notes_of_an_answer_that_has_not_converged(story):
    within = replace(story.within, converged=False, notes=["The runs are too few."])
    assert "Within the behaviour: The runs are too few." in replace(story, within=within).to_latex()


def test_the_plot_shows_the_probability_itself(story):
    """Given a, the chance that a + b > 1 is a."""
    figure = story.plot()
    (axes,) = (one for one in figure.axes if one.get_title().endswith("probability"))
    a, chance = axes.lines[-1].get_data()
    plt.close(figure)
    assert np.abs(np.asarray(chance) - np.asarray(a, dtype=float)).max() < 0.03
