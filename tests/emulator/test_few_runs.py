"""Indices from a few hundred runs, against quadrature and against the model's own outputs."""

import numpy as np
import pytest
from failures import FAILS, FAILURES
from problems import NORMAL, UNIFORM
from quadrature import grid_indices, midpoints
from reference import exact_values
from scipy import stats

import kbsa
from kbsa import weights
from kbsa.testfunctions import ishigami


def assert_covers(result, exact, error, slack=0.002):
    """Each value is within `error`, and within twice its own half-width."""
    frame = result.to_frame()
    errors = np.abs(frame.value - exact)[frame.kind != "upper_bound"].dropna()
    assert len(errors) and errors.max() < error
    assert (errors <= 2 * (frame.high - frame.value)[errors.index] + slack).all()


@pytest.mark.parametrize("case", ["RP22", "RP110", "four_branch"])
def test_failure_domains_from_200_runs(case):
    rows, problem = [], FAILURES[case]
    counted = {"model": lambda x: rows.append(len(x)) or problem["model"](x)}
    result = kbsa.analyze(**problem | counted, budget=200, rng=0)
    assert result.emulated and sum(rows) == result.model_calls <= 200
    assert_covers(result, exact_values(result.to_frame(), case), 0.01)
    assert result.total.min(axis=None) > 0.004  # RP110's small piece alone makes its least total.


def test_sobol_indices_from_100_runs():
    inputs = 3 * [stats.uniform(-np.pi, 2 * np.pi)]
    result = kbsa.analyze(ishigami, inputs, kernels="l2", budget=100, rng=0)
    a, b, both = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[a, b, 0], [a + both, b, both]]) / (a + b + both)
    np.testing.assert_allclose([result.first_order.l2, result.total.l2], exact, atol=0.002)
    assert result.fit["predictivity"] > 0.999 and "emulator fitted to" in result.notes[-1]


def test_a_poor_fit_has_wide_intervals_and_says_so():
    def wave(x):
        return np.sin(40 * x[:, 0] + 25 * x[:, 1] * x[:, 2])

    result = kbsa.analyze(wave, 3 * [UNIFORM], kernels="l2", budget=40, emulate=True, rng=0)
    frame, exact = result.to_frame(), grid_indices(wave, 3 * [midpoints(UNIFORM, 40)], ["l2"])
    assert ((frame.low <= exact) & (exact <= frame.high)).all()
    assert "What limits them most" in " ".join(result.notes)


def smooth(x):
    return np.exp(0.4 * x[:, 0]) + np.sin(x[:, 1]) + 0.2 * x[:, 0] * x[:, 1]


def pair(x):
    return {"level": smooth(x), "cost": np.cosh(x[:, 0] / 2) + x[:, 1]}


def curve(x):
    return np.exp(0.3 * x[:, :1] * TIMES) + np.sin(x[:, 1:] / 2 + 3 * TIMES)


def partly(x):
    return np.where(x[:, 0] + x[:, 1] ** 2 / 4 < 1, smooth(x), np.nan)


def dot(y, z):
    return (y * z).sum(axis=1) ** 2


class Sign:
    def predict(self, y):
        return np.where(y[:, 0] > 1.5, "high", "low")


TIMES = np.linspace(0, 1, 1000)
CORRELATED = kbsa.copulas.Gaussian([[1, 0.6], [0.6, 1]])
HIGH = weights.within(1.5), lambda x: smooth(x) >= 1.5
NONE = None, None
CASES = {
    "a smooth weight": (
        smooth,
        (weights.on_output(lambda y: 1 / (1 + y**2)), lambda x: 1 / (1 + smooth(x) ** 2)),
        {},
    ),
    "a class": (smooth, (weights.in_class(Sign(), "high"), HIGH[1]), {}),
    "weights on both sides": (
        smooth,
        (HIGH[0] * (lambda x: x[:, 0] > x[:, 1]), lambda x: HIGH[1](x) * (x[:, 0] > x[:, 1])),
        {},
    ),
    "a weight on the inputs": (smooth, 2 * [lambda x: x[:, 0] + x[:, 1] > 2], {}),
    "a copula": (smooth, NONE, {"copula": CORRELATED}),
    "a copula and a weight": (smooth, HIGH, {"copula": CORRELATED}),
    "a dependency model": (smooth, NONE, {"dependency": kbsa.dependencies.Ball(2)}),
    "groups, kernels and a fixed input": (
        smooth,
        NONE,
        {
            "inputs": [NORMAL, NORMAL, 3.0],
            "groups": {"a": ["x1", "x3"], "b": ["x2"], "c": ["x3"]},
            "kernels": ["l1", "l3", dot],
        },
    ),
    "a discrete input": (smooth, HIGH, {"inputs": [stats.poisson(2), NORMAL]}),
    "another output": (
        pair,
        (weights.within(1.5, output="level"), HIGH[1]),
        {"outputs": ["cost"]},
    ),
    "a long curve": (curve, NONE, {"theta": TIMES, "kernels": "l2"}),
    "a weight on a long curve": (
        curve,
        (weights.on_output(lambda y: y[:, -1] > 1.5), lambda x: curve_end(x) > 1.5),
        {"theta": TIMES, "kernels": "l2"},
    ),
    "NaN in part of the box": (
        partly,
        (weights.finite(), lambda x: x[:, 0] + x[:, 1] ** 2 / 4 < 1),
        {},
    ),
}


def curve_end(x):
    return np.exp(0.3 * x[:, 0]) + np.sin(x[:, 1] / 2 + 3)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_an_emulator_serves_all_that_the_library_offers(case):
    """The same behaviour as a weight on the inputs gives the answer without any emulator."""
    model, (weight, on_inputs), options = CASES[case]
    options = {"inputs": 2 * [NORMAL], "tol": 0.015} | options
    direct = kbsa.analyze(model, **options, weight=on_inputs, emulate=False, rng=1)
    found = kbsa.analyze(model, **options, weight=weight, budget=128, rng=0)
    assert found.emulated and not direct.emulated and found.model_calls <= 128
    assert_covers(found, direct.to_frame().value, 0.03, slack=0.015)


def test_noise_is_not_taken_for_the_inputs_effect():
    rng = np.random.default_rng(0)
    result = kbsa.analyze(
        lambda x: x[:, 0] + rng.normal(0, 0.5, len(x)),
        2 * [NORMAL],
        kernels="l2",
        budget=400,
        rng=0,
    )
    assert_covers(result, [0.8, 1, 2, 0, 0.2, 0.4], 0.06)
    assert result.emulated and any("noisy" in note for note in result.notes)


def test_screening_from_few_runs():
    found = kbsa.screen(
        lambda x: np.exp(x[:, 2]) * x[:, 5], 8 * [UNIFORM], budget=80, emulate=True, rng=0
    )
    assert found.emulated
    assert found.verdict().query("l1 != 'negligible'").index.tolist() == ["x3", "x6"]


def test_the_target_distribution_from_few_runs():
    target = kbsa.target(lambda x: 3 - x.sum(axis=1), 2 * [NORMAL], weight=FAILS, budget=60, rng=0)
    assert target.emulated and target.mean_weight == pytest.approx(NORMAL.sf(3 / 2**0.5), rel=0.03)
    assert target.sample(500).sum(axis=1).min() > 2.99
    exact = stats.truncnorm(1, np.inf).cdf(1.5)
    assert target.cdf({"x2": 1.5}, given={"x1": 2}) == pytest.approx(exact, abs=0.005)
    assert target.model_calls <= 60


def test_no_number_is_given_if_no_run_has_met_the_behaviour():
    with pytest.raises(ValueError, match=r"No run has met the behaviour.*ranged from"):
        kbsa.analyze(lambda x: 2 + np.sin(x.sum(axis=1)), 2 * [NORMAL], weight=FAILS, budget=60)


@pytest.mark.parametrize(
    ("inputs", "budget", "message"),
    [(3, 29, "at least 30"), (3, 9000, "at most 8,192 runs"), (65, 1000, "at most 64")],
)
def test_sizes_past_a_limit_are_refused_before_any_run(inputs, budget, message):
    with pytest.raises(ValueError, match=message):
        kbsa.analyze(lambda x: pytest.fail("ran"), inputs * [NORMAL], budget=budget, emulate=True)


def test_the_fit_is_saved_and_plotted(tmp_path):
    result = kbsa.analyze(pair, 2 * [NORMAL], kernels="l2", budget=40, rng=0)
    result.save(tmp_path / "r.json")
    loaded = kbsa.load(tmp_path / "r.json")
    assert loaded.emulated and loaded.fit == result.fit
    assert len(loaded.plot_fit().axes) == 2 and len(loaded.by_output["cost"].plot_fit().axes) == 1
    with pytest.raises(ValueError, match="emulat"):
        kbsa.analyze(smooth, 2 * [NORMAL], tol=0.1, rng=0).plot_fit()


def test_a_screenings_note_on_its_limit_speaks_of_upper_bounds():
    inputs, high = 2 * [stats.uniform()], kbsa.weights.within(1.5)
    found = kbsa.screen(lambda x: x @ [1, 2], inputs, weight=high, kernels="l2", budget=60, rng=0)
    assert found.notes[-1].startswith("The upper bounds have half-widths of up to")
