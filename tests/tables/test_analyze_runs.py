"""Indices from a table of runs, against values derived by hand or by quadrature."""

import numpy as np
import pandas as pd
import pytest
from quadrature import grid_indices, midpoints
from reference import exact_values, ishigami_indices
from scipy import stats
from tables_of_runs import latin_table, named

import kbsa
from kbsa import weights
from kbsa.testfunctions import ishigami

UNIFORM, NORMAL = stats.uniform(), stats.norm()
SQUARE = named(2 * [UNIFORM])


def linear(n=200, laws=SQUARE):
    return latin_table(lambda x: x[:, 0] + 2 * x[:, 1], laws, n, seed=0)


def analyse(runs, outputs="y", **options):
    return kbsa.analyze_runs(runs, outputs, **{"kernels": "l2", "rng": 0} | options)


def holds(result, exact, accuracy=1e-3):
    frame = result.to_frame()
    return ((frame.low - accuracy <= exact) & (exact <= frame.high + accuracy)).all()


def test_a_latin_hypercube_gives_sobol_indices():
    laws = named(3 * [stats.uniform(-np.pi, 2 * np.pi)])
    result = analyse(latin_table(ishigami, laws, 300, seed=0))
    found = [result.first_order["l2"], result.total["l2"]]
    assert np.array(found) == pytest.approx(ishigami_indices(), abs=0.01)
    assert (result.model_calls, result.fit["runs"], result.emulated) == (300, 300, True)
    assert result.fit["predictivity"] > 0.99


def test_kernels_groups_and_outputs_agree_with_a_quadrature():
    def model(x):
        return np.column_stack([x[:, 0] + x[:, 1] * x[:, 2], x[:, 2] ** 2 - x[:, 1]])

    laws = named(3 * [UNIFORM])
    runs = latin_table(lambda x: model(x)[:, 0], laws, 100, seed=0).eval("z = x3**2 - x2")
    groups, kernels = {"pair": ["x1", "x2"], "last": ["x3"]}, ["l1", "l3", "quadratic"]
    options = {"inputs": laws, "groups": groups, "kernels": kernels}
    result, axes = analyse(runs, ["y", "z"], **options), 3 * [midpoints(UNIFORM, 24)]
    for one, function in (result, model), (result.by_output["z"], lambda x: model(x)[:, 1]):
        exact = grid_indices(function, axes, kernels, [[0, 1], [2]])
        assert one.to_frame().value.to_numpy() == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("inputs", [None, SQUARE], ids=["observed", "given"])
def test_a_weight_on_another_column(inputs):
    runs = latin_table(lambda x: x.prod(axis=1), SQUARE, 200, seed=0).eval("fit = x1 + x2")
    weight = weights.within(low={"fit": 1})
    result = analyse(runs, inputs=inputs, weight=weight, kernels="quadratic")
    exact = exact_values(result.to_frame(), "triangle")
    assert result.to_frame().value.to_numpy() == pytest.approx(exact, abs=0.02)
    assert holds(result, exact)
    assert f"{(runs.fit >= 1).sum()} are within the behaviour" in result.notes[0]


def test_weights_name_their_columns_in_every_way():
    from sklearn.linear_model import LogisticRegression

    fitted = LogisticRegression().fit(pd.DataFrame({"fit": [0, 1]}), [0, 1])
    for weight in (
        weights.on_output(lambda fit: fit > 1, output="fit"),
        weights.on_output(kbsa.by_name(lambda fit, level=1: fit > level)),
        weights.in_class(fitted, 1),
        weights.membership(fitted, 1),
        weights.finite(output="fit"),
    ):
        with pytest.raises(ValueError, match="no column 'fit', which the weight names"):
            analyse(linear(), weight=weight)


def test_with_laws_the_rows_may_come_from_any_design():
    runs = linear(laws={"x1": stats.uniform(-1, 3), "x2": stats.uniform(-4, 9)})
    assert analyse(runs, inputs=SQUARE).total["l2"].tolist() == pytest.approx([0.2, 0.8], abs=1e-3)
    assert analyse(runs).total["l2"].tolist() == pytest.approx([1 / 37, 36 / 37], abs=1e-3)


def test_a_copula_and_a_dependency_model_give_totals():
    laws, copula = named(2 * [NORMAL]), kbsa.copulas.Gaussian([[1, 0.5], [0.5, 1]])
    result = analyse(linear(laws=named(2 * [stats.norm(0, 2)])), inputs=laws, copula=copula)
    assert result.total["l2"].tolist() == pytest.approx([4 / 7, 6.25 / 7], abs=0.01)
    runs = latin_table(lambda x: x[:, 0], named(2 * [stats.uniform(-1, 3)]), 200, seed=0)
    result = analyse(runs, inputs=SQUARE, dependency=kbsa.dependencies.Dirichlet([1, 1]))
    assert result.total["l2"].tolist() == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize("narrowed", ["x1 < 0.6", "abs(x1 - x2) < 0.2"])
def test_a_law_that_reaches_beyond_the_rows_gets_a_warning(narrowed):
    with pytest.warns(RuntimeWarning, match=r"beyond the rows: about [34]\d%"):
        result = analyse(linear(400).query(narrowed), inputs=SQUARE)
    assert "beyond the rows" in result.notes[1]


@pytest.mark.filterwarnings("error")
def test_rows_of_the_law_itself_get_no_warning():
    laws = named(4 * [NORMAL])
    for seed in range(5):
        runs = pd.DataFrame(np.random.default_rng(seed).normal(size=(100, 4)), columns=list(laws))
        assert analyse(runs.eval("y = x1 + x2"), inputs=laws).total["l2"]["x3"] < 1e-6


@pytest.mark.slow
def test_intervals_allow_for_a_random_sample_of_the_laws():
    covered = []
    for seed in range(20):
        runs = pd.DataFrame(np.random.default_rng(seed).normal(size=(100, 2)), columns=["a", "b"])
        frame = analyse(runs.eval("y = a + b")).to_frame().query("kind == 'first_order'")
        covered += [*((frame.low <= 0.5) & (frame.high >= 0.5))]
        assert (frame.high - frame.low).max() < 0.3
    assert np.mean(covered) >= 0.85


def with_labels(n=600):
    """The label sets an offset and a slope, neither of which follows the alphabet."""
    offsets, slopes = np.array([[3, 0, 4, 1, 5, 2, 0, 3], [2, -2, 0, 3, -3, 1, 2, -1]]) * [
        [0.3],
        [1],
    ]

    def model(x):
        k = x[:, 1].astype(int)
        return offsets[k] + slopes[k] * (x[:, 0] - 0.5) + x[:, 2]

    laws = {"x": UNIFORM, "soil": stats.randint(0, 8), "wet": stats.bernoulli(0.5)}
    runs = latin_table(model, laws, n, seed=0)
    runs = runs.assign(soil=np.array(list("abcdefgh"))[runs.soil.astype(int)], wet=runs.wet == 1)
    return runs, model, [midpoints(UNIFORM, 100), range(8), range(2)]


def test_text_and_truth_are_categories_and_constants_are_fixed():
    runs, model, axes = with_labels()
    result = analyse(runs.assign(g=9.81, solver="rk4"))
    exact = np.r_[grid_indices(model, axes, ["l2"]), np.zeros(6)]
    assert result.to_frame().value.to_numpy() == pytest.approx(exact, abs=0.01)
    for said in "'soil' (categorical", "'wet' (categorical", "'g' (fixed)", "'solver' (fixed)":
        assert said in result.notes[0]
    respelt = runs.assign(g=9.81, solver="rk4", soil=runs.soil.map(lambda s: f"{ord(s) * 5 % 8}th"))
    assert analyse(respelt).to_frame().equals(result.to_frame())


def test_many_labels_without_effect_change_nothing():
    runs = linear(300).assign(site=np.random.default_rng(0).integers(30, size=300).astype(str))
    assert analyse(runs).total["l2"].tolist() == pytest.approx([0.2, 0.8, 0], abs=0.01)


@pytest.mark.slow
def test_laws_and_weights_speak_of_labels():
    runs, model, (x, _, wet) = with_labels()
    exact = grid_indices(model, [x, [0, 3], wet], ["l2"])
    laws = {"x": UNIFORM, "soil": ["a", "d"], "wet": [False, True]}
    for options in (
        {"inputs": laws},
        {"weight": weights.product({"soil": lambda soil: np.isin(soil, ["a", "d"])})},
        {"weight": kbsa.by_name(lambda soil: (soil == "a") | (soil == "d"))},
    ):
        assert analyse(runs, **options).to_frame().value.to_numpy() == pytest.approx(
            exact, abs=0.02
        )


def test_a_runs_number_and_name_are_pointed_out():
    runs = linear().assign(run=range(1, 201), folder=[f"job{k}" for k in range(200)])
    with pytest.warns(RuntimeWarning) as caught:
        result = analyse(runs)
    assert "'run' looks like a run's number" in str(caught[0].message)
    assert "'folder' looks like a run's name, and was left out" in str(caught[1].message)
    assert result.total["l2"].tolist() == pytest.approx([0.2, 0.8, 0], abs=0.01)


def test_missing_outputs_are_refused_with_their_line_or_weighed_out(tmp_path):
    runs = linear(300)
    runs.loc[runs.x2 > 0.5, "y"] = np.nan
    runs.to_csv(file := tmp_path / "runs.csv", index=False)
    first = runs.y.isna().idxmax() + 2
    with pytest.raises(ValueError, match=rf"150 of 300 rows. Line {first} is .*weights.finite\(\)"):
        analyse(file)
    result = analyse(file, weight=weights.finite())
    assert result.total["l2"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert "150 lack an output" in result.notes[0]


def test_repeated_points_with_other_outputs_are_noise():
    runs = pd.concat(3 * [linear(150)])
    assert analyse(runs).fit["runs"] == 150
    runs["y"] += np.random.default_rng(0).normal(scale=12**-0.5, size=len(runs))
    result = analyse(runs, inputs=SQUARE)
    assert holds(result, np.array([1, 2, 4, 4, 5, 10]) / 6)
    assert result.fit["noise"] == pytest.approx(1 / 6, abs=0.04)
    assert any("noisy" in note for note in result.notes)


def test_noise_that_no_repeat_shows_leaves_first_order_indices_sharp():
    runs = linear(1000)
    runs["y"] += np.random.default_rng(0).normal(scale=(5 / 12) ** 0.5, size=len(runs))
    first = analyse(runs).to_frame().query("kind == 'first_order'")
    assert (np.abs(first.value - [0.1, 0.4]) <= first.high - first.value).all()
    assert (first.high - first.value).max() < 0.1


def test_columns_make_a_curve():
    theta = [0, 1, 2]
    runs = linear().assign(**{f"t{t}": lambda r, t=t: r.x1 + t * r.x2 for t in theta})
    along = analyse(runs, ["t0", "t1", "t2"], inputs=SQUARE, theta=theta).along_theta
    found = along.query("input == 'x1' and kind == 'total'").value
    assert found.tolist() == pytest.approx([1, 0.5, 0.2], abs=1e-3)


def test_a_store_is_a_table(tmp_path):
    def model(x):
        return {"sum": x[:, 0] + 2 * x[:, 1], "first": x[:, 0]}

    made = kbsa.analyze(
        model, SQUARE, kernels="l2", budget=2000, emulate=False, store=tmp_path, rng=0
    )
    for result in analyse(tmp_path, None, inputs=SQUARE), analyse(tmp_path, None):
        assert result.by_output["sum"].first_order["l2"].tolist() == pytest.approx(
            [0.2, 0.8], abs=0.01
        )
        assert result.model_calls == made.model_calls


def test_a_store_of_chosen_runs_needs_its_laws(tmp_path):
    law = kbsa.target(
        lambda x: x.sum(axis=1),
        SQUARE,
        weight=weights.within(1.5),
        budget=100,
        store=tmp_path,
        rng=0,
    )
    assert law.emulated
    with pytest.raises(ValueError, match="do not follow the distribution of 'x1'"):
        analyse(tmp_path, None)


RUNS = linear()
WIDE = pd.DataFrame(np.random.default_rng(0).random((300, 66))).rename(columns={0: "y"})


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (RUNS, {"weight": weights.within(RUNS.y.nlargest(7).min())}, "Only 7 of the 200 rows"),
        (RUNS, {"weight": weights.on_output(lambda y: np.exp(99 * y))}, "effective sample size is"),
        (RUNS[:6], {}, "has 6 rows"),
        (RUNS[:0], {}, "is empty"),
        (RUNS[["y"]], {}, "no column for an input"),
        (RUNS, {"outputs": None}, "Name the output"),
        (RUNS, {"outputs": "z"}, "no column 'z', which `outputs` names"),
        (RUNS, {"inputs": ["x1", "x3"]}, "no column 'x3', which `inputs` names"),
        (RUNS, {"inputs": ["x1", "y"]}, "both `inputs` and `outputs`"),
        (RUNS, {"copula": kbsa.copulas.Gaussian(np.eye(2))}, "needs a dict of distributions"),
        (RUNS, {"theta": [1, 2]}, "`theta` has 2 values"),
        (RUNS.assign(y=1.0), {}, "constant"),
        (RUNS.assign(y=["ok", *RUNS.y[1:]]), {}, "row 0 has 'ok'"),
        (RUNS.assign(x1=RUNS.x1.drop(5)), {}, "'x1' is missing .* Row 5"),
        (RUNS.assign(x1=["?", *RUNS.x1[1:]]), {}, r"'x1' holds text, such as '\?'"),
        (RUNS.assign(s="a"), {"inputs": SQUARE | {"s": ["a", "b"]}}, "No row has the label 'b'"),
        (
            RUNS.assign(x2=0.5),
            {"inputs": SQUARE},
            "'x2' is 0.5 in every row, but its distribution varies",
        ),
        (RUNS.set_axis(["x", "x", "y"], axis=1), {}, "more than once"),
        (WIDE, {}, "65 inputs; the limit for a table is 64"),
        (pd.DataFrame({"x": 0, "y": np.zeros(10**6 + 1, "i1")}), {}, "limit is 1,000,000 rows"),
    ],
)
def test_what_cannot_be_analysed_is_refused(runs, options, message):
    with pytest.raises(ValueError, match=message):
        analyse(runs, **options)


def test_intervals_allow_for_an_error_that_lies_in_the_tails():
    """Few rows reach the tails of normal inputs, so the fit's error there does not average out."""
    slopes, laws = np.array([0.6, 0.4, 0.3, 0.1, 0]), named(5 * [stats.norm()])
    runs = latin_table(lambda x: np.tanh(x @ slopes) + x[:, 3] * x[:, 4] / 4, laws, 1000, seed=0)
    frame = kbsa.analyze_runs(runs, "y", inputs=laws, kernels="l2", rng=0).to_frame()
    variance = stats.norm.expect(lambda z: np.tanh(np.linalg.norm(slopes) * z) ** 2) + 1 / 16
    (last,) = frame.query("input == 'x5' and kind == 'total'").itertuples()
    assert last.low < 1 / 16 / variance < last.high < last.low + 0.03


def test_a_jump_where_a_weight_on_the_inputs_is_zero_does_not_spoil_the_fit():
    """On the triangle a + b < 1, the output is a. Its other rows hold nonsense."""
    runs = pd.DataFrame(np.random.default_rng(0).random((400, 2)), columns=["a", "b"])
    runs["y"] = runs.a.where(runs.a + runs.b < 1, 50 * np.cos(9 * runs.b))
    inputs = dict.fromkeys("ab", stats.uniform())
    found = kbsa.analyze_runs(
        runs, "y", inputs=inputs, weight=lambda x: x.sum(axis=1) < 1, kernels="l2", rng=0
    )
    totals = found.to_frame().query("kind == 'total'")
    # Given b, a is (1 - b) U. So b's total is Var(b) E[U^2] / Var(a), which is 1/3.
    assert totals.value.tolist() == pytest.approx([1, 1 / 3], abs=0.01)
    assert (totals.high - totals.low).max() < 0.02
