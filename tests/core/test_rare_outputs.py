"""A rare outcome that dominates the variance does not get a falsely narrow interval."""

import numpy as np
import pytest
from problems import errors_and_half_widths
from scipy import stats
from tailed_models import UNIFORMS, both_below, log_normal, step


@pytest.mark.parametrize(("height", "p", "kernel"), [(30, 0.005, "l2"), (3, 0.005, "l1")])
def test_a_tolerance_is_not_met_before_a_rare_step_is_seen(height, p, kernel):
    model, exact = step(height, p)
    errors, half_widths = errors_and_half_widths(
        lambda _: exact[kernel], model, UNIFORMS, kernels=kernel, tol=0.01, seeds=20
    )
    assert np.abs(errors).max() < 0.02
    assert (np.abs(errors) <= half_widths).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("p", [0.05, 0.03])
def test_a_ratio_of_a_few_events_has_a_wide_interval(p):
    model, exact = both_below(p)
    errors, half_widths = errors_and_half_widths(
        lambda _: exact, model, UNIFORMS, kernels="l2", budget=10_000, seeds=20
    )
    assert (np.abs(errors) <= half_widths).mean() >= 0.9


def test_a_long_tail_does_not_hide_from_the_control_variate_which_still_beats_scipy():
    model, inputs, exact = log_normal(0.6)
    errors, half_widths = errors_and_half_widths(
        lambda _: exact, model, inputs, kernels="l2", budget=2580, emulate=False, seeds=20
    )
    assert (np.abs(errors) <= half_widths).mean() >= 0.9
    found = [
        stats.sobol_indices(func=lambda x: model(x.T), n=512, dists=inputs, rng=seed).first_order
        for seed in range(20)
    ]
    assert np.square(errors[:, ::3]).mean() < np.square(found - exact[::3]).mean()
