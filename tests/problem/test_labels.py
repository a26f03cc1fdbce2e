"""Whatever carries labels is matched by them or refused, and nothing given is ignored."""

from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.cluster import AffinityPropagation, KMeans, MeanShift
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import kbsa
from kbsa import weights
from kbsa._problem.functions import of_inputs
from kbsa._problem.layout import Layout
from kbsa._problem.weight import factors_of, weigh_outputs
from kbsa.copulas import Gaussian, Student
from kbsa.dependencies import Ball, Dirichlet

UNIT = stats.uniform()
TWO, NORMALS = dict.fromkeys("ab", UNIT), dict.fromkeys("abc", stats.norm())
MATRIX = pd.DataFrame([[1, 0.8, 0.1], [0.8, 1, 0], [0.1, 0, 1]], list("abc"), list("abc"))
RUNS = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["b", "a"])
FITTED = LinearRegression().fit(RUNS, RUNS.a + 2 * RUNS.b)


def first(model, inputs, **options):
    options = {"kernels": "l2", "rng": 0, "budget": 600, "emulate": False} | options
    return kbsa.analyze(model, inputs, **options).first_order.l2


def product(x):
    return x[:, 0] * x[:, 1] + x[:, 2]


@pytest.mark.parametrize("order", [list(order) for order in permutations("abc")])
def test_the_order_of_labels_changes_nothing(order):
    values, matrix = pd.Series({"a": 1.0, "b": 2.0, "c": 8.0}), MATRIX.loc[order[::-1], order]
    for name, labelled, plain in [
        ("copula", Student(matrix, 4), Student(MATRIX.to_numpy(), 4)),
        ("dependency", Dirichlet(values[order]), Dirichlet(list(values))),
        ("dependency", Ball(1, dict(values[order])), Ball(1, list(values))),
    ]:
        found = first(product, NORMALS, **{name: labelled})
        assert found.equals(first(product, NORMALS, **{name: plain}))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (product, {"copula": Gaussian(MATRIX.rename(index={"c": "C"}, columns={"c": "C"}))}),
        (product, {"dependency": Dirichlet({"a": 1, "b": 1, "C": 2})}),
        (product, {"dependency": Ball(inputs=["a", "C"])}),
        (product, {"weight": weights.product(pd.Series({"C": np.abs}))}),
        (LinearRegression().fit(RUNS.rename(columns={"b": "C"}), RUNS.a).predict, {}),
        (kbsa.by_name(lambda a, b, C: a), {}),
    ],
)
def test_a_label_that_is_no_input_is_refused_by_name(model, options):
    with pytest.raises(ValueError, match="'C'"):
        first(model, NORMALS, **options)


def named(b, a, k=2.0):
    return a + k * b


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "model",
    [
        kbsa.by_name(named),
        kbsa.by_name(kbsa.pointwise(named)),
        kbsa.pointwise(kbsa.by_name(lambda **x: float(x["a"]) + 2 * x["b"])),
        FITTED.predict,
        make_pipeline(StandardScaler(), LinearRegression()).fit(RUNS, RUNS.a + 2 * RUNS.b),
    ],
)
def test_models_that_know_their_inputs_by_name(model):
    found = first(model, pd.Series(TWO))
    assert found.to_dict() == pytest.approx({"a": 0.2, "b": 0.8}, abs=1e-3)


@pytest.mark.parametrize(
    "model", [named, kbsa.pointwise(named), lambda b=1, a=2: a + b, lambda **x: x["a"]]
)
def test_a_function_of_named_inputs_is_told_of_by_name(model):
    with pytest.raises(TypeError, match=r"kbsa\.by_name"):
        first(model, TWO)


def test_by_name_drops_no_input():
    with pytest.raises(ValueError, match=r"no parameter for the inputs \['c'\]"):
        first(kbsa.by_name(named), NORMALS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "weight",
    [
        weights.within(low={"a": 0.5}),
        weights.within(low=pd.Series({"b": 0, "a": 0.5})),
        weights.on_output(lambda y: y[:, 1] > 0.5, output=["b", "a"]),
        weights.on_output(kbsa.by_name(lambda a: a > 0.5)),
        weights.in_class(DecisionTreeClassifier().fit(RUNS, RUNS.a > 0.5), True),
        weights.membership(DecisionTreeClassifier().fit(RUNS, RUNS.a > 0.5), True),
    ],
)
def test_weights_read_outputs_by_name(weight):
    bound = factors_of(weight).bound((), lambda: Layout(("a", "c", "b"), ((), (2,), ()), None))
    assert weigh_outputs(bound, np.array([[0.9, 0, 0, 0.1], [0.1, 1, 1, 0.9]])).tolist() == [1, 0]


@pytest.mark.parametrize(
    "clusterer",
    [KMeans(2, random_state=0), MeanShift(bandwidth=2), AffinityPropagation(random_state=0)],
)
def test_membership_follows_the_centres_of_any_clusterer(clusterer):
    points = np.float32([[0.0], [0.1], [0.3], [5.0], [5.1], [5.3]])
    label = clusterer.fit(points).labels_[0]
    near, far = np.abs(1 - np.sort(clusterer.cluster_centers_.ravel()))
    found = weigh_outputs(factors_of(weights.membership(clusterer, label)), np.ones(1))
    assert found == pytest.approx(1 / (1 + (near / far) ** 2), rel=1e-5)
    assert weigh_outputs(factors_of(weights.in_class(clusterer, label)), np.ones(1)) == 1


def test_fractions_beside_a_temperature():
    inputs = {"sand": UNIT, "temp": stats.uniform(10, 20), "silt": UNIT, "clay": UNIT}
    fractions = Dirichlet(inputs=["clay", "sand", "silt"])
    found = first(
        lambda x: x @ [1, 0.05, 4, 2], inputs, dependency=fractions, budget=None, tol=5e-3
    )
    # Given one fraction, the mean moves by its coefficient less the mean of the other two.
    exact = np.array([4 / 18, 1 / 12, 6.25 / 18, 0.25 / 18]) / (7 / 18 + 1 / 12)
    np.testing.assert_allclose(found, exact, atol=0.01)
    with pytest.raises(ValueError, match=r"draws 'temp' at .* outside"):
        first(lambda x: pytest.fail("the model ran"), inputs, dependency=Dirichlet())
    with pytest.raises(ValueError, match="draws 'b' at"):
        first(product, NORMALS | {"b": stats.randint(-1, 2)}, dependency=Ball())


@pytest.mark.parametrize(
    "dist",
    [
        stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]),
        SimpleNamespace(pdf=lambda u: 0.9 + 0.2 * u[:, 1]),
    ],
)
def test_a_distribution_is_no_copula(dist):
    with pytest.raises(ValueError, match="margins are not uniform"):
        kbsa.target(None, TWO, copula=dist)


@pytest.mark.parametrize(("d", "r"), [(2, 0.99), (5, 0.7), (10, 0.0), (10, 0.3)])
def test_a_copula_with_heavy_tails_is_not_refused(d, r):
    copula = Student(r + (1 - r) * np.eye(d), 2)
    assert kbsa.target(None, d * [UNIT], copula=SimpleNamespace(pdf=copula.pdf)).mean_weight == 1


@pytest.mark.parametrize("method", ["spearman", "kendall"])
def test_a_copula_has_the_rank_correlations_that_it_was_given(method):
    copula = Gaussian.from_ranks(MATRIX.iloc[::-1, ::-1] * 0.6 + 0.4 * np.eye(3), method)
    draws = kbsa.target(None, NORMALS, copula=copula, rng=0).sample(100_000)
    np.testing.assert_allclose(draws.corr(method), MATRIX * 0.6 + 0.4 * np.eye(3), atol=0.01)


@pytest.mark.parametrize("first", ["passthrough", None])
def test_a_pipeline_that_begins_with_no_step_gets_its_columns_by_name(first):
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import Pipeline

    x = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["b", "a"])
    pipeline = Pipeline([("scale", first), ("fit", LinearRegression())])
    for estimator in pipeline, GridSearchCV(pipeline, {}):
        model = of_inputs(estimator.fit(x, x.a + 2 * x.b).predict, ["a", "b"], "The model")
        assert model(np.array([[1.0, 10.0]])) == pytest.approx([21])
