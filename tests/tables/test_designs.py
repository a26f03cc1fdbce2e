"""Rows that are no independent sample: grids, complete tables, chains, copies and long tails."""

import itertools

import numpy as np
import pandas as pd
import pytest
from quadrature import grid_indices, midpoints
from scipy import stats
from tables_of_runs import NEIGHBOURS, chain

import kbsa
from kbsa._entry.rows import GROSS_MISMATCH
from kbsa._tables.designs import p_value_of_sample, stretches_of

UNIFORM = stats.uniform()
SLOPES = np.array([3, 2, 1])
SHARES = SLOPES**2 / 14


def grid(levels, d):
    return np.array(list(itertools.product(levels, repeat=d)), float)


def analyse(x, y, laws=None, **options):
    names = list("abcdefghijkl")[: x.shape[1]]
    inputs = None if laws is None else dict(zip(names, laws, strict=True))
    runs = pd.DataFrame(x, columns=names).assign(y=y)
    return kbsa.analyze_runs(runs, "y", inputs=inputs, **{"kernels": "l2", "rng": 0} | options)


def covers(result, exact):
    first = result.to_frame().query("kind == 'first_order'")
    return (first.low <= exact) & (exact <= first.high)


def test_two_levels_say_nothing_of_what_lies_between():
    x = grid([0, 1], 5)
    with pytest.warns(RuntimeWarning, match="factorial.*Nothing was run between the levels"):
        result = analyse(x, x @ [3, 2, 1, 0.5, 0], 5 * [UNIFORM])
    exact = np.array([9, 4, 1, 0.25, 0]) / 14.25
    assert result.first_order.l2.to_numpy() == pytest.approx(exact, abs=0.002)
    # The model could as well have a tall parabola in its last input.
    assert covers(result, exact).all() and covers(result, [0.01, 0, 0, 0, 0.99]).all()
    assert not result.converged and result.total.max(axis=None) <= 1


def test_a_quadrature_grid_allows_for_the_next_degree():
    def model(x):
        return x[:, 1] * np.exp(2 * x[:, 0]) + 3 * x[:, 2] ** 2

    x = grid((np.polynomial.legendre.leggauss(4)[0] + 1) / 2, 3)
    with pytest.warns(RuntimeWarning, match="'a' at 4"):
        result = analyse(x, model(x), 3 * [UNIFORM])
    assert covers(result, grid_indices(model, 3 * [midpoints(UNIFORM, 60)], ["l2"])[::3]).all()
    assert result.converged


def test_one_at_a_time_is_refused():
    x = 0.5 + np.vstack([np.outer(np.linspace(-0.5, 0.5, 11), axis) for axis in np.eye(3)])
    with pytest.raises(ValueError, match=r"one-at-a-time.*kbsa\.propose"):
        analyse(x, x @ SLOPES, 3 * [UNIFORM])


@pytest.mark.parametrize("seed", range(3))
def test_every_point_of_discrete_laws_gives_the_exact_indices(seed):
    y, kernels = np.random.default_rng(seed).normal(size=(4, 3, 2)), ["l1", "l3", "quadratic"]
    laws = [stats.randint(0, 4), stats.randint(0, 3), stats.bernoulli(0.25)]
    frame = analyse(
        np.array(list(np.ndindex(y.shape))), y.ravel(), laws, kernels=kernels
    ).to_frame()
    axes = [range(4), range(3), [0, 0, 0, 1]]
    exact = grid_indices(lambda x: y[tuple(x.astype(int).T)], axes, kernels)
    for column in "value", "low", "high":
        assert frame[column].to_numpy() == pytest.approx(exact, abs=1e-12)


def test_copies_of_a_run_count_once():
    x = np.random.default_rng(0).normal(size=(40, 3))
    once, often = (analyse(rows, rows @ SLOPES).to_frame() for rows in (x, x.repeat(50, axis=0)))
    assert (often.high - often.low).to_numpy() == pytest.approx(once.high - once.low, rel=0.1)


@pytest.mark.parametrize("walkers", [1, 8])
def test_a_chain_is_cut_into_stretches_of_its_autocorrelation_time(walkers):
    rng = np.random.default_rng(0)
    x = np.stack([chain(0.9, 16_000 // walkers, rng) for _ in range(walkers)], 1).reshape(-1, 3)
    assert np.bincount(stretches_of(x, x @ SLOPES, 0.1)).mean() == pytest.approx(
        1.9 / 0.1, rel=0.25
    )


def test_sorted_rows_and_designs_are_no_chain():
    x = np.random.default_rng(0).random((1000, 3))
    sobol = stats.qmc.Sobol(3, rng=0).random(1024)
    levels = grid(range(40), 2).repeat(3, axis=0)
    proposed = [kbsa.propose(d * [UNIFORM], n, rng=0).to_numpy() for d in (1, 2) for n in (60, 200)]
    sweeps = [np.vstack([grid(range(k), 3), grid(range(2 * k), 3) / 2]) for k in (2, 3, 6)]
    ordered = x[np.argsort(x @ SLOPES)], x[np.argsort(x[:, 0])]
    for rows in x, *ordered, sobol, levels, *proposed, *sweeps:
        assert stretches_of(rows, rows @ SLOPES[: rows.shape[1]], 0.1) is None


def test_a_chain_gets_the_intervals_of_its_independent_rows():
    x = chain(0.95, 3000, np.random.default_rng(0))
    with pytest.warns(RuntimeWarning, match="Markov chain"):
        result = analyse(x, x @ SLOPES)
    # For normal inputs, a share s from n rows has the standard error 2 s (1 - s) / sqrt(n).
    first = result.to_frame().iloc[0]
    assert first.std_error > 2 * SHARES[0] * (1 - SHARES[0]) / np.sqrt(3000 / 10)
    assert covers(result, SHARES).all()


def test_a_chain_keeps_all_its_rows_and_a_short_one_says_that_it_may_not_cover():
    x = chain(0.97, 600, np.random.default_rng(0))
    with pytest.warns(RuntimeWarning, match="All 600 rows were used.*may be too narrow"):
        assert analyse(x, x @ SLOPES).model_calls == 600
    with pytest.raises(ValueError, match="Only 3 of the 600 rows"):
        analyse(x, x @ SLOPES, weight=kbsa.weights.within(np.sort(x @ SLOPES)[-3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("design", NEIGHBOURS)
def test_rows_that_are_not_independent_are_covered(design):
    draw, model, exact = NEIGHBOURS[design]
    tables = (draw(np.random.default_rng(seed)) for seed in range(8))
    results = (analyse(x, model(x)) for x in tables)
    assert np.mean([covers(result, exact) for result in results]) >= 0.9


def test_a_sweep_with_another_output_among_its_columns_keeps_its_rows():
    x = np.vstack([grid([1, 2, 3], 4), grid(np.linspace(1, 3, 5), 4)])
    a, b, c, d = x.T
    y = a * (5 + b**0.5) + 0.1 * c / d
    result = analyse(np.c_[x, a**3 * (9 + b + 0.31 * c + 0.07 * d)], y)
    exact = pd.Series(y).groupby(a).transform("mean").var() / y.var(ddof=1)
    assert result.model_calls == len(x)
    assert result.first_order.l2["a"] == pytest.approx(exact, abs=0.002)


def test_exact_states_its_assumption():
    x = grid(range(4), 2)
    result = analyse(x, x[:, 0] + np.random.default_rng(0).normal(size=16))
    assert "exact if the model has no noise" in result.notes[-1]


def test_samples_are_told_from_designs():
    rng = np.random.default_rng(0)
    draws, x = stats.qmc.Sobol(3, rng=0).random(2**14), rng.random((300, 3))
    assert (
        np.mean([p_value_of_sample(rng.random((100, 3)), draws) > 0.01 for _ in range(50)]) >= 0.94
    )
    for rows in x**2, x[x[:, 0] < x[:, 1]], grid(np.linspace(0, 1, 8), 3):
        assert p_value_of_sample(rows, draws) < GROSS_MISMATCH


def test_long_tailed_columns_get_a_warning():
    x = np.exp(np.random.default_rng(0).normal(size=(500, 3)))
    with pytest.warns(RuntimeWarning) as caught:
        analyse(x, x.sum(axis=1))
    assert any("tails are too heavy" in str(one.message) for one in caught)


def test_long_tails_of_the_output_are_no_note_on_whether_a_behaviour_occurs():
    x = np.exp(np.random.default_rng(0).normal(size=(500, 3)))
    runs, weight = pd.DataFrame(x).assign(y=x.sum(axis=1)), kbsa.weights.within(low=4)
    with pytest.warns(RuntimeWarning, match="tails are too heavy"):
        story = kbsa.explain(runs, outputs="y", weight=weight, kernels="l2", rng=0)
    assert "tails are too heavy" in " ".join(story.within.notes)
    assert "tails" not in " ".join(story.whether.notes)


def test_a_random_model_says_what_its_inputs_leave_unexplained():
    rng = np.random.default_rng(0)
    x = rng.random((1000, 2))
    result = analyse(x, x[:, 0] + rng.normal(0, 12**-0.5, 1000), 2 * [UNIFORM])
    assert result.fit["predictivity"] == pytest.approx(0.5, abs=0.05)
    assert "unexplained" in result.notes[-2] and "looks like noise" in result.notes[-1]
    first = result.to_frame().query("kind == 'first_order'")
    assert covers(result, [0.5, 0]).all()
    assert first.high.iloc[1] < 0.02 < (first.high - first.low).iloc[0] < 0.12


def test_laws_whose_variance_lies_beyond_the_rows_get_a_warning():
    """This power of a log-normal a has about half its variance beyond the largest of 500 rows."""
    laws, rng = [stats.lognorm(0.25), UNIFORM], np.random.default_rng(0)
    x = np.column_stack([law.rvs(500, random_state=rng) for law in laws])
    with pytest.warns(RuntimeWarning, match="tails look too heavy"):
        analyse(x, x[:, 0] ** 5.5 + 20 * x[:, 1], laws)
