"""The store of model runs: resuming after each kind of failure, and trusting nothing blindly."""

import json
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import kbsa
from kbsa._runs.model import Model
from kbsa._runs.reader import ModelError
from kbsa._runs.store import FEWEST_CHECKS, MOST_CHECKS, StoreError

NAMES = ["a", "b"]
INPUTS = {"a": stats.uniform(), "b": stats.uniform()}
X = np.random.default_rng(0).random((160, 2))
BATCH = 10  # A sixteenth of X.


def f(x):
    return x[:, 0] * (1 + x[:, 1]) ** 2


class Counted:
    """The model `function`, which raises `error` once it has made `limit` runs."""

    def __init__(self, function=f, limit=np.inf, error=None):
        self.function, self.limit, self.error, self.runs = function, limit, error, 0

    def __call__(self, x):
        if self.runs >= self.limit:
            raise self.error
        self.runs += len(x)
        return self.function(x)


def runs_to_finish(store, x=X):
    counted = Counted()
    assert np.array_equal(Model(counted, NAMES, store=store)(x), f(x))
    return counted.runs


def start(store, body):
    """Another process, in which `Model`, `X`, `f` and `store` are as here."""
    prelude = (
        "import os, sys, numpy as np; from kbsa._runs.model import Model; store = sys.argv[1]\n"
        "X = np.random.default_rng(0).random((160, 2))\n"
        "f = lambda x: x[:, 0] * (1 + x[:, 1]) ** 2\n"
    )
    command = [sys.executable, "-c", prelude + body, store]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), MemoryError("crash")])
def test_an_interrupted_analysis_resumes_to_the_identical_result(tmp_path, error):
    def analyze(model, **options):
        return kbsa.analyze(model, INPUTS, budget=5000, **options)

    first, second = Counted(limit=2000, error=error), Counted()
    with pytest.raises((KeyboardInterrupt, ModelError)):
        analyze(first, store=tmp_path)
    resumed = analyze(second, store=tmp_path)
    unbroken = analyze(f, rng=resumed.settings["seed"])
    assert resumed.to_frame().equals(unbroken.to_frame())
    assert resumed.model_calls == unbroken.model_calls
    assert first.runs + second.runs <= unbroken.model_calls + MOST_CHECKS


def test_a_tighter_tol_or_another_kernel_reuses_runs(tmp_path):
    def analyze(model, **options):
        return kbsa.analyze(model, INPUTS, rng=0, budget=10**6, **options)

    rough = analyze(f, tol=0.1, store=tmp_path)
    for options in ({"tol": 0.1, "kernels": ["l1"]}, {"tol": 0.02}):
        counted = Counted()
        result = analyze(counted, store=tmp_path, **options)
        assert result.to_frame().equals(analyze(f, **options).to_frame())
        assert result.model_calls - counted.runs > min(rough.model_calls, result.model_calls) / 2


def test_runs_are_found_by_point_in_any_batches(tmp_path):
    runs_to_finish(tmp_path, X[::2])
    assert runs_to_finish(tmp_path, np.asfortranarray(X[::-1])) == 80 + FEWEST_CHECKS
    assert runs_to_finish(tmp_path) == FEWEST_CHECKS  # Two files, but one model to recognise.


def test_a_kill_loses_only_the_batch_in_flight(tmp_path):
    body = "Model(lambda x: os._exit(9) if X[99] in x else f(x), 'ab', store=store)(X)"
    with start(tmp_path, body) as process:
        assert process.wait() == 9
    assert 61 <= runs_to_finish(tmp_path) - FEWEST_CHECKS <= 60 + BATCH


def test_a_full_disk_is_reported_and_loses_only_the_batch_in_flight(tmp_path):
    resource = pytest.importorskip("resource")
    limits, counted = resource.getrlimit(resource.RLIMIT_FSIZE), Counted()
    with pytest.raises(OSError, match="same call resumes"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (3001, limits[1]))  # It tears a record.
        try:
            Model(counted, NAMES, store=tmp_path)(X)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert counted.runs + runs_to_finish(tmp_path) <= len(X) + BATCH + FEWEST_CHECKS


def test_two_processes_write_at_once(tmp_path):
    body = """
def in_step(x):
    print(flush=True), input()
    return f(x)
Model(in_step, 'ab', store=store)(X[40:])"""
    with start(tmp_path, body) as other:

        def in_step(x):
            other.stdout.readline()
            print(file=other.stdin, flush=True)
            return f(x)

        Model(in_step, NAMES, store=tmp_path)(X[:120])
    assert other.returncode == 0
    assert runs_to_finish(tmp_path) == 2 * FEWEST_CHECKS


def test_damaged_records_are_run_again(tmp_path):
    runs_to_finish(tmp_path)
    [file] = tmp_path.iterdir()
    data = bytearray(file.read_bytes())
    data[-32 * 50 + 17] ^= 1  # One bit of one output.
    file.write_bytes(data[:-5] + bytes(100))
    assert runs_to_finish(tmp_path) == 2 + FEWEST_CHECKS
    file.write_bytes(data[: data.index(b"\n") + 4])
    assert runs_to_finish(tmp_path) == 158 + 2


@pytest.mark.parametrize(
    "other",
    [
        lambda x: 1e6 + f(x) * 1.0001,
        lambda x: 1e6 + np.minimum(f(x), 3),
        lambda x: 1e6 + f(x)[:, None],
        lambda x: np.full(len(x), np.nan),
    ],
)
def test_another_model_is_noticed_and_changes_nothing(tmp_path, other):
    Model(lambda x: 1e6 + f(x), NAMES, store=tmp_path)(X[:100])
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(StoreError, match=r"another model: at \{'a'"):
        Model(other, NAMES, store=tmp_path)(X)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_runs_of_another_model_at_other_points_are_not_trusted_later(tmp_path):
    runs_to_finish(tmp_path, X[:80])
    Model(lambda x: -f(x), NAMES, store=tmp_path)(X[80:])
    assert runs_to_finish(tmp_path, X[:80]) == FEWEST_CHECKS
    with pytest.raises(StoreError, match="000002-"):
        runs_to_finish(tmp_path)


def test_rounding_is_not_another_model(tmp_path):
    Model(lambda x: f(x) * (1 + 1e-12), NAMES, store=tmp_path)(X)
    assert np.array_equal(Model(f, NAMES, store=tmp_path)(X), f(X) * (1 + 1e-12))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (dict(reversed(INPUTS.items())), r"with the inputs \['a', 'b'\]"),
        (INPUTS | {"b": stats.uniform(0, 1.001)}, "another distribution of the input 'b'"),
    ],
)
def test_other_inputs_are_noticed(tmp_path, inputs, message):
    kbsa.analyze(f, INPUTS, budget=2000, emulate=False, store=tmp_path)
    with pytest.raises(StoreError, match=message):
        kbsa.analyze(f, inputs, budget=2000, emulate=False, store=tmp_path)


def test_checks_never_take_real_calls_beyond_the_budget(tmp_path):
    runs_to_finish(tmp_path, X[:2])
    assert runs_to_finish(tmp_path) == len(X)


def test_failed_runs_get_another_try_unless_they_are_wanted(tmp_path):
    failing, bad = Counted(lambda x: np.where(x[:, 0] > 0.9, np.nan, f(x))), X[:, 0] > 0.9
    with pytest.raises(ModelError):
        Model(failing, NAMES, store=tmp_path)(X)
    assert np.array_equal(np.isnan(Model(failing, NAMES, store=tmp_path)(X, allow_nan=True)), bad)
    assert failing.runs == len(X) + FEWEST_CHECKS
    assert runs_to_finish(tmp_path) == bad.sum() + FEWEST_CHECKS


def test_curves_and_their_precision_are_kept(tmp_path):
    curve = kbsa.pointwise(lambda x: np.outer([1, 2, 3], x).astype(np.float32))
    for _ in range(2):
        model = Model(curve, NAMES, theta=[0, 1, 2], store=tmp_path / "new" / "folder")
        assert np.array_equal(model(X), curve(X))
        assert (model.precision, model.shape) == (np.finfo(np.float32).eps, (3, 2))


def test_format_1_is_as_documented_and_still_read(tmp_path):
    file = Path(
        shutil.copy(Path(__file__).parents[1] / "formats" / "000001-format1.runs", tmp_path)
    )
    line, _, data = file.read_bytes().partition(b"\n")
    assert np.array_equal(np.frombuffer(data[:24], "<f8"), [*X[0], f(X)[0]])
    assert int.from_bytes(data[28:32], "little") == zlib.crc32(data[:28])
    assert Model(f, NAMES, store=tmp_path).seed(None) == json.loads(line)["seed"] == 0
    assert runs_to_finish(tmp_path, X[:10]) == FEWEST_CHECKS
    file.write_bytes(line.replace(b'"version": 1', b'"version": 99') + b"\n" + data)
    with pytest.raises(StoreError, match="upgrade"):
        runs_to_finish(tmp_path)


def test_a_store_is_a_folder(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(StoreError, match="is a file"):
        runs_to_finish(tmp_path / "notes")
    with pytest.raises(TypeError, match="path of a folder"):
        runs_to_finish(True)
    runs_to_finish(tmp_path)
    assert (tmp_path / "notes").read_text() == "mine"
