"""The one-step estimator: unbiased however wrong its emulator, and as precise as theory says."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsa
from kbsa._emulator.design import Points
from kbsa._emulator.emulator import Emulator, Runs
from kbsa._estimators import measure, onestep
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings
from kbsa.kernels import Lp


def ask(runs):
    return Runs(runs.x, runs.y.reshape(len(runs), 1, -1), runs.w)


def rows_of(x, y, w=1.0):
    return measure.SampledRuns.of(Runs(x, y, w * np.ones(len(x))), np.full(len(x), 1 / len(x)))


def index(power, *measures):
    """The first input's value, standard error and interval."""
    asked = Settings.parse(["a", "b"], groups={"a": ["a"]}, kernels=Lp(power))
    found = onestep.estimate(measures, None, Layout.of_array((), None), asked, [False, False])
    return found.numbers[:, 0, 0, 0, 0, 0]


def corrected(predict):
    """A function that corrects an emulator of normal inputs by rows that it has not seen."""

    def draw(n, rng):
        return Points(rng.normal(size=(n, 2)), np.full(n, 1 / n))

    draws = measure.of_emulator(predict, draw, ask, seed=0)
    return lambda rows: measure.corrected(draws, rows, predict(rows.runs.x), ask)


@pytest.mark.parametrize("power", [1, 2])
def test_the_standard_error_is_the_spread_over_tables(power):
    found = []
    for seed in range(100):
        x = np.random.default_rng(seed).normal(size=(1000, 2))
        found.append(index(power, measure.of_data(rows_of(x, x.sum(axis=1)), ask)))
    value, error, low, high = np.transpose(found)
    exact = 0.5 ** (power / 2)
    assert value.mean() == pytest.approx(exact, abs=0.005)
    assert error.mean() == pytest.approx(value.std(), rel=0.2)
    assert np.mean((low <= exact) & (exact <= high)) >= 0.88
    if power == 2:  # The standard error of a squared correlation.
        assert error.mean() == pytest.approx(2 * 0.5**0.5 * 0.5 / 1000**0.5, rel=0.1)


def test_the_runs_correct_an_emulator_of_another_model():
    rng = np.random.default_rng(0)
    x, others = rng.normal(size=(20_000, 2)), rng.normal(size=(60, 2))
    wrong = Emulator(Runs(others, others @ [1, 3], np.ones(60)), None, x[:4096], 1e-16)
    value, _, low, high = index(2, corrected(wrong.predict)(rows_of(x, x.sum(axis=1))))
    assert low < 0.5 < high and value == pytest.approx(0.5, abs=0.02)  # The emulator's own is 0.1.


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "better"), [(1.2, 0), (-1, 1), (10, 1)])
def test_the_combination_covers_and_is_as_precise_as_the_better_estimate(gain, better):
    correct, found = corrected(lambda x: Runs(x, x @ [1, gain], np.ones(len(x)))), []
    for seed in range(40):
        x = np.random.default_rng(seed).normal(size=(500, 2))
        rows = rows_of(x, x.sum(axis=1))
        both = correct(rows), measure.of_data(rows, ask)
        found.append([index(2, *both), index(2, both[better])])
    value, _, low, high = np.transpose(found)
    together, apart = np.sqrt(np.mean((value - 0.5) ** 2, axis=1))
    assert together < 1.1 * apart
    assert np.mean((low[0] < 0.5) & (high[0] > 0.5)) >= 0.88


def test_two_independent_estimates_are_weighted_by_their_precisions():
    none, first, second = np.array([[0, 0, 0, 0], [1, -1, 0, 0], [0, 0, 2, -2.0]])[..., None]
    emulated = onestep.Linearised(np.array([10.0]), [none, first])
    found = onestep.combined([emulated, onestep.Linearised(np.array([20.0]), [second])])
    assert found.value == pytest.approx(12)  # The variances are 2 and 8.
    assert found.error(0.95)[0] ** 2 == pytest.approx(1 / (1 / 2 + 1 / 8))


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.floats(-80, 80), st.sampled_from([1, 2, 3]))
def test_units_and_the_scale_of_the_weight_change_nothing(seed, exponent, power):
    x = np.random.default_rng(seed).normal(size=(200, 2))
    y, w, unit = np.sin(x[:, 0]) * x[:, 1] + x[:, 0], np.exp(-(x[:, 1] ** 2)), 10.0**exponent
    plain = index(power, measure.of_data(rows_of(x, y, w), ask))
    moved = index(power, measure.of_data(rows_of(3 * x + 7, unit * (5 - y), unit * w), ask))
    assert moved == pytest.approx(plain, abs=1e-5)
    assert 0 <= plain[2] <= plain[0] <= plain[3] <= 1


def test_the_tail_of_a_log_normal_input_is_run():
    inputs = [stats.lognorm(0.6), stats.uniform(0, 3), stats.uniform(0, 3)]
    variance = np.exp(0.72) - np.exp(0.36)
    for seed in range(3):
        first = (
            kbsa.analyze(
                lambda x: 1 / x[:, 0] + x[:, 1] + x[:, 2],
                inputs,
                kernels="l2",
                budget=150,
                rng=seed,
            )
            .to_frame()
            .iloc[0]
        )
        assert first.low <= variance / (variance + 1.5) <= first.high < first.low + 0.01


@pytest.mark.slow
def test_more_runs_than_an_emulator_takes_are_no_worse():
    a = [0, 1, 4.5, 9]
    exact = kbsa.testfunctions.g_sobol_indices(a=a).xs("l1", level="kernel").to_numpy()

    def error(budget):
        model, inputs = lambda x: kbsa.testfunctions.g_sobol(x, a), 4 * [stats.uniform()]
        found = kbsa.analyze(model, inputs, kernels="l1", budget=budget, rng=0)
        return np.sqrt(np.mean((found.to_frame().value - exact) ** 2))

    assert error(12_000) < 1.5 * error(1000) < 0.01


def test_a_steep_fit_goes_on_along_its_tangent_past_the_runs():
    rng = np.random.default_rng(0)
    x, reference = rng.uniform(-2, 2, (200, 1)), rng.normal(size=(4096, 1))
    emulator, edge = Emulator(Runs(x, x[:, 0] ** 6, np.ones(200)), None, reference, 1e-16), x.max()
    assert emulator(np.array([[edge + 1]])) == pytest.approx(edge**6 + 6 * edge**5, rel=0.02)
