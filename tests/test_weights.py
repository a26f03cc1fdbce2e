"""The weights of Section 2.1 have the values that their definitions give."""

import numpy as np
import pytest
from scipy import stats
from sklearn.cluster import DBSCAN, KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import kbsa
from kbsa import weights
from kbsa._problem.weight import factors_of, weigh_outputs

Y = np.array([[0.0, 0.0], [0.0, 1.0], [4.0, 0.0], [4.0, 1.0]])


def weigh(weight, y):
    return weigh_outputs(factors_of(weight), y)


def test_a_domain_holds_every_output():
    assert weigh(weights.within([1, 0.5]), Y).tolist() == [0, 0, 0, 1]
    assert weigh(weights.within(high=1), Y[:, None]).tolist() == [1, 1, 0, 0]


def test_a_clusterer_gives_a_class_and_a_fuzzy_membership():
    clusters = KMeans(2, n_init=1, init=[[0, 0.5], [4, 0.5]]).fit(Y)
    y = np.array([[1, 0.5], [2.5, 0.5], [4, 0.5]])
    crisp, fuzzy = weights.in_class(clusters, 0), weights.membership(clusters, 0)
    assert weigh(crisp, y).tolist() == [1, 0, 0]
    degrees = [1 / (1 + (1 / 3) ** 2), 1 / (1 + (2.5 / 1.5) ** 2), 0]
    np.testing.assert_allclose(weigh(fuzzy, y), degrees, atol=1e-12)
    np.testing.assert_allclose(weigh(fuzzy * crisp, y), [0.9, 0, 0])


def test_a_pipeline_gives_the_probability_of_a_named_class():
    fitted = make_pipeline(StandardScaler(), LogisticRegression()).fit(
        Y, 2 * ["safe"] + 2 * ["ill"]
    )
    found = weigh(weights.membership(fitted, "safe"), Y)
    np.testing.assert_array_equal(found, fitted.predict_proba(Y)[:, 1])
    with pytest.raises(ValueError, match=r"no class 'fine'.*\['ill', 'safe'\]"):
        weights.in_class(fitted, "fine")
    with pytest.raises(TypeError, match="cannot classify new outputs"):
        weights.in_class(DBSCAN().fit(Y), 0)


def test_desirability_is_a_mean_over_theta():
    curve = np.array([[0.0, 1.0, 4.0]])
    assert weigh(weights.desirability(np.abs, [0, 1, 4]), curve) == [2]
    assert weigh(weights.desirability(lambda y: y > 0.5), curve) == [2 / 3]


def test_weights_of_every_kind_multiply():
    # 2 x1 x2 on the part of the unit square where x1 + x2 < 1 has the mean 1 / 12.
    weight = (lambda x: 2 * x[:, 1]) * weights.product([lambda x: x, None]) * weights.within(high=1)
    law = kbsa.target(lambda x: x.sum(axis=1), 2 * [stats.uniform()], weight=weight, rng=0)
    assert law.mean_weight == pytest.approx(1 / 12, abs=4 * law.std_error)
    assert law.std_error < 1e-3


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda x: x[:, 0], "negative at"),
        (lambda x: np.where(x[:, 0] > 1, np.nan, 1), "NaN at"),
        (lambda x: x > 0, r"shape \(\d+, 2\)"),
        (lambda x: x[:, 0] == x[:, 1] + 0.1, "is 0 at all .* points tried"),
        (weights.on_output(lambda y: y), "weight on the outputs is negative"),
        (weights.product([lambda x: x > 1e3, None]), "factor for 'x1' is 0"),
        (weights.product([np.abs]), "1 factors for 2 inputs"),
        (weights.product({"x3": np.abs}), "no input 'x3'"),
        (lambda x: np.abs(x[:, 0] - x[:, 1]) < 5e-4, "too thin"),
    ],
)
def test_a_bad_weight_is_refused_with_its_fault(weight, message):
    with pytest.raises(ValueError, match=message):
        kbsa.analyze(lambda x: np.sin(9 * x.sum(axis=1)), 2 * [stats.norm()], weight=weight, rng=0)


@pytest.mark.slow
def test_a_behaviour_that_the_model_cannot_show_is_refused_with_its_range():
    weight = weights.on_output(lambda y: y > 2)
    with pytest.raises(ValueError, match=r"is 0 at all .* ranged from -1 to 1"):
        kbsa.analyze(lambda x: np.sin(x[:, 0]), 2 * [stats.norm()], weight=weight, rng=0)


def storms(x):
    return x[:, 0] > 1


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        (weights.within(1, 2.5), "y at least 1 and y at most 2.5"),
        (
            weights.within(high={"cost": 1e6}) * weights.finite(),
            "cost at most 1e+06 and no output missing",
        ),
        (weights.labelled("wet", "dry", output="mode"), "mode is wet or dry"),
        (weights.on_output(lambda y: y > 1, name="y above 1") * storms, "y above 1 and storms"),
        (weights.product({"rain": storms}), "a weight on rain"),
    ],
)
def test_a_weight_names_its_behaviour(weight, words):
    assert factors_of(weight).described("y") == words
