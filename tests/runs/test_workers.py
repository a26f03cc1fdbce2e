"""Workers of every kind give the numbers and the errors of a run without them."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy import stats

import kbsa
from kbsa._runs.model import Model
from kbsa._runs.reader import ModelError
from kbsa._runs.workers import runner

X = np.random.default_rng(0).random((40, 2))


@pytest.fixture(scope="module", params=["joblib", "threads", "spawned", "dask"])
def workers(request):
    if request.param == "joblib":
        yield 2
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as executor:
            yield executor
    elif request.param == "spawned":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        distributed = pytest.importorskip("distributed")
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client


def test_results_are_identical_even_if_the_batch_shows_in_the_output(workers):
    def analyze(**options):
        model = lambda x: x[:, 0] * np.exp(x[:, 1]) + 1e-9 * len(x)  # noqa: E731
        return kbsa.analyze(
            model, 2 * [stats.uniform()], budget=1000, emulate=False, rng=0, **options
        )

    assert analyze(workers=workers).to_frame().equals(analyze().to_frame())


def test_runs_are_made_elsewhere_on_copies_and_reach_the_store(workers, tmp_path):
    here, x = (os.getpid(), threading.get_ident()), X.copy()

    def model(x):
        x[1] = (os.getpid(), threading.get_ident()) != here
        return x

    for _ in range(2):
        y = Model(kbsa.pointwise(model), "ab", workers=workers, store=tmp_path)(x)
        assert np.array_equal(y, np.column_stack([X[:, 0], np.ones(40)]))
    assert np.array_equal(x, X)
    assert len(list(tmp_path.iterdir())) == 1


def test_an_exception_that_cannot_be_pickled_is_still_reported(workers):
    def model(x, culprit=X[21, 0]):
        if culprit in x:
            raise OSError("no licence", threading.Lock())
        return x

    with pytest.raises(ModelError, match=rf"no licence.*1 of \d runs.*{X[21, 0]}") as caught:
        Model(model, "ab", workers=workers)(X)
    assert "in model" in caught.value.__cause__.__notes__[0]


@pytest.mark.parametrize("bad", [0, 1.5, "2", True])
def test_other_workers_are_refused(bad):
    with pytest.raises((TypeError, ValueError), match="`workers`"):
        Model(np.sin, "ab", workers=bad)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_workers_run_under_any_configuration_of_joblib(backend):
    with joblib.parallel_config(backend):
        outcomes = dict(runner(lambda x: x.sum(axis=1), 2)([X[:20], X[20:]]))
    np.testing.assert_array_equal(np.r_[outcomes[0], outcomes[1]], X.sum(axis=1))


def test_the_users_initializer_runs_in_joblibs_processes():
    def start(gain):
        os.environ["GAIN"] = gain

    with joblib.parallel_config("loky", initializer=start, initargs=("3",)):
        y = Model(lambda x: float(os.environ.get("GAIN", 1)) * x, "ab", workers=2)(X)
    np.testing.assert_array_equal(y, 3 * X)
