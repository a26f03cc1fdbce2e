"""Noise is noticed, no point is run twice without it, and the store tells both from a change."""

import importlib
import shutil
import sys

import numpy as np
import pytest
from scipy import stats

import kbsa
from kbsa._runs import supply
from kbsa._runs.model import Model

TWO = 2 * [stats.uniform()]
FACTORIAL = [stats.randint(0, n) for n in (2, 3, 4)]


def noisy(seed, shift=0.0):
    rng = np.random.default_rng(seed)
    return lambda x: x[:, 0] + shift + rng.normal(0, 0.3, len(x))


def sobol(model, inputs=TWO, **options):
    return kbsa.analyze(model, inputs, **{"kernels": "l2", "emulate": False, "rng": 0} | options)


@pytest.mark.parametrize(("inputs", "variance"), [(TWO, 1 / 12), (FACTORIAL, 1 / 4)])
def test_noise_is_measured_and_first_order_indices_stay_right(inputs, variance):
    result, share = sobol(noisy(1), inputs, budget=200_000), 0.09 / (0.09 + variance)
    assert result.first_order.l2.x1 == pytest.approx(1 - share, abs=0.02)
    assert result.total.l2.x2 == pytest.approx(share, abs=0.02)
    size = result.notes[0].split("deviation of about ")[1].split(",")[0]
    assert float(size) == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(("emulate", "said"), [(False, "2 repeated runs"), (None, "to 28 runs")])
def test_a_small_budget_pays_for_two_repeats(emulate, said):
    rows, model = [], noisy(0)
    options = {"budget": 30, "emulate": emulate, "rng": 0}
    result = kbsa.screen(lambda x: rows.append(len(x)) or model(x), TWO, **options)
    assert sum(rows) == result.model_calls <= 30
    assert said in " ".join(result.notes) and "The model is noisy" in " ".join(result.notes)


def test_a_tol_that_noise_forbids_is_given_up():
    with pytest.warns(RuntimeWarning, match="not reached.*noisy"):
        assert sobol(noisy(0), kernels="l1", tol=0.005).model_calls < 3e6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_last_digits_are_neither_noise_nor_another_model(dtype, tmp_path):
    rng = np.random.default_rng(3)
    a, b = rng.normal(size=(2, 96)).astype(dtype), rng.normal(size=96).astype(dtype)

    def model(x):
        return np.abs(np.sin((x - 0.5).astype(dtype) @ a) @ b)

    assert not sobol(model, budget=1000, store=tmp_path).notes
    assert not sobol(model, budget=1000, store=tmp_path).notes


def test_a_check_of_one_record_allows_for_last_digits(tmp_path):
    x = np.random.default_rng(0).random((9, 1))
    for k, rows in enumerate([x[:1], x[:1], x, x[4:5]]):
        y = Model(lambda x, k=k: x[:, 0] + k * 1e-13, "a", store=tmp_path)(rows)
        np.testing.assert_allclose(y, rows[:, 0])


@pytest.mark.parametrize("inputs", [TWO, FACTORIAL])
def test_a_noisy_model_resumes_and_another_is_refused(inputs, tmp_path):
    first, again = (sobol(noisy(k), inputs, budget=5000, store=tmp_path) for k in (1, 2))
    assert again.to_frame().equals(first.to_frame()) and again.notes == first.notes
    with pytest.raises(ValueError, match="another model") as refusal:
        sobol(noisy(3, shift=2), inputs, budget=5000, store=tmp_path)
    assert "delete" not in str(refusal.value)


def test_a_factorial_takes_its_points_and_the_first_repeats():
    rows = []
    result = kbsa.analyze(lambda x: rows.append(len(x)) or x.sum(axis=1), FACTORIAL, rng=0)
    assert sum(rows) == result.model_calls == 24 + 6
    np.testing.assert_allclose(result.total.quadratic, np.array([3, 8, 15]) / 26, atol=0.01)


@pytest.mark.parametrize("room", [40, 2**22])
def test_the_cache_changes_no_output(room, monkeypatch):
    monkeypatch.setattr(supply, "MOST_NUMBERS", room)
    rng, rows = np.random.default_rng(0), []
    model = Model(lambda x: rows.append(len(x)) or x * [1, -3], "ab", checked=True)
    for n in rng.integers(1, 60, 30):
        x = rng.integers(-4, 5, (n, 2)) / 3
        np.testing.assert_array_equal(model(x), x * [1, -3])
    assert sum(rows) == model.runs and (room == 40 or model.runs == 81 + model.noise.repeats)


def test_a_store_may_hold_more_files_than_can_be_open(tmp_path):
    resource = pytest.importorskip("resource")
    Model(np.sin, "a", store=tmp_path)(np.ones((1, 1)))
    [file] = tmp_path.iterdir()
    for k in range(300):
        shutil.copy(file, tmp_path / f"{k + 2:06d}-copy.runs")
    limits, x = resource.getrlimit(resource.RLIMIT_NOFILE), np.arange(5.0)[:, None]
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert np.array_equal(Model(np.sin, "a", store=tmp_path)(x), np.sin(x))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_each_analysis_has_new_workers_that_run_an_edited_model(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source, x = tmp_path / "edited_model.py", np.ones((4, 1))
    source.write_text("def f(x): return x")
    module = importlib.import_module("edited_model")
    assert (Model(module.f, "a", workers=2)(x) == 1).all()
    source.write_text("def f(x): return 20 * x")
    importlib.reload(module)
    assert (Model(module.f, "a", workers=2)(x) == 20).all()
    del sys.modules["edited_model"]


def test_a_log_gets_no_redraws(capsys, monkeypatch):
    monkeypatch.setattr("kbsa._runs.progress.DELAY", 0)
    monkeypatch.setattr("kbsa._runs.progress.ON_SCREEN", 0)
    sobol(np.sin, budget=1000)
    assert not capsys.readouterr().err
    sobol(np.sin, budget=1000, progress=True)
    assert capsys.readouterr().err.count("\r") == 2
