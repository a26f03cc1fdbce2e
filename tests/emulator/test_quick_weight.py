"""The quick weight predicts only the outputs that the weight reads, and all of those."""

import numpy as np
import pytest

from kbsa._emulator.emulator import Emulator, Runs


def model(x):
    a, b = x.T
    return np.column_stack([a + b, a * b, a - b**2])


@pytest.mark.parametrize(
    ("weigh", "read"),
    [
        (lambda y: y[:, 1] > 0.3, [1]),
        (lambda y: (y[:, 0] > 1) & (y[:, 2] < 0), [0, 2]),
        (lambda y: np.exp(y.sum(axis=1)), [0, 1, 2]),
    ],
)
def test_it_leaves_out_what_the_weight_does_not_read(weigh, read):
    x, pool, new = np.split(np.random.default_rng(0).random((4060, 2)), [60, 2060])
    emulator = Emulator(Runs(x, model(x), 1.0 * weigh(model(x))), weigh, pool, 1e-16)
    assert emulator._read_by_weight(pool) == read
    quick = emulator.quick_weight(pool, np.ones(len(pool)), np.ones(len(pool)), 1e-3)
    truth = 1.0 * weigh(model(new))
    assert np.abs(quick(new) - truth).sum() < 0.01 * truth.sum()
