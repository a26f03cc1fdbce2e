"""Named outputs: each one's own indices, the weight's choice, and the names in files."""

import json
import shutil
from collections import namedtuple
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import kbsa
from kbsa import weights

TWO = {"a": stats.uniform(), "b": stats.uniform()}
FORMATS = Path(__file__).parents[1] / "formats"
Pair = namedtuple("Pair", "cost depth")
DIRECT = {"budget": 1000, "emulate": False}


def both(x):
    return {"cost": 1e6 * (x[..., 0] + 2 * x[..., 1]), "depth": x[..., 1] ** 2}


def sobol(model, **options):
    return kbsa.analyze(model, TWO, **{"kernels": "l2", "rng": 0} | DIRECT | options)


def shuffled(x):
    frame = pd.DataFrame(both(x))
    return frame if len(x) % 2 else frame[["depth", "cost"]]


@pytest.mark.parametrize(
    "model",
    [
        both,
        shuffled,
        lambda x: Pair(**both(x)),
        lambda x: xr.Dataset({name: ("run", y) for name, y in both(x).items()}),
        lambda x: xr.DataArray(shuffled(x)),
        kbsa.pointwise(both),
        kbsa.pointwise(lambda x: pd.Series(both(x)).iloc[:: 1 if x[0] > 0.5 else -1]),
    ],
)
def test_each_output_has_its_own_indices(model):
    result = sobol(model)
    np.testing.assert_allclose(result.by_output["cost"].total.l2, [0.2, 0.8], atol=1e-4)
    np.testing.assert_allclose(result.by_output["depth"].total.l2, [0, 1], atol=1e-4)
    assert "'cost' dominates ['depth']" in result.notes[0] and "by_output" in result.notes[0]


@pytest.mark.parametrize("run", [kbsa.analyze, kbsa.screen])
@pytest.mark.parametrize("copula", [None, kbsa.copulas.Gaussian([[1, 0.5], [0.5, 1]])])
def test_an_outputs_indices_are_those_of_its_analysis_alone(run, copula):
    def dot(y, z):
        return (y * z).sum(axis=1) ** 2

    options = {"kernels": ["l1", "quadratic", dot], "tol": 0.05, "copula": copula}
    own = run(both, TWO, rng=0, **options).by_output["depth"]
    alone = run(lambda x: x[:, 1] ** 2, TWO, rng=1, **options)
    found, expected = own.to_frame(), alone.to_frame()
    assert own.converged and ((found.low <= expected.high) & (expected.low <= found.high)).all()
    if run is kbsa.screen:
        np.testing.assert_allclose(own.mu_star, alone.mu_star, atol=0.03)


def test_weigh_on_one_output_and_analyse_another():
    def model(x):
        return {"peak": x.sum(axis=1), "nse": x[:, 0], "unread": np.full(len(x), np.nan)}

    fits = weights.within(0.5, output="nse")
    result = sobol(model, outputs=["peak"], weight=fits, budget=20_000)
    np.testing.assert_allclose(result.by_output["peak"].total.l2, [0.2, 0.8], atol=0.02)
    assert list(result.by_output) == ["peak"]


@pytest.mark.parametrize(
    "options", [{"outputs": "Cost"}, {"weight": weights.finite(output="Cost")}]
)
def test_an_unknown_output_is_refused_after_one_batch(options):
    batches = []
    with pytest.raises(ValueError, match=r"no output 'Cost'.*\['cost', 'depth'\]"):
        sobol(lambda x: batches.append(x) or both(x), budget=50_000, **options)
    assert len(batches) == 1


def test_a_constant_output_has_no_index_and_holds_nothing_up():
    result = sobol(lambda x: {"y": x[:, 0], "k": np.ones(len(x))}, budget=None)
    assert result.converged and result.model_calls < 50_000
    assert result.by_output["k"].total.isna().all(axis=None)
    assert "did not vary" in result.by_output["k"].notes[0]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_curves_and_numbers_along_dates_survive_saving(zone, tmp_path):
    def model(x):
        return {"flow": x[:, :1] + x[:, 1:] * [0, 1, 2], "peak": x[:, 1]}

    days = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-04"]).tz_localize(zone)
    result = sobol(model, theta=days)
    # E k is a squared variance. The variances go as 1 for a, and as 0, 1 and 4 for b.
    squares = np.array([[1, 1, 1], [0, 1, 16], [1, 4, 25]]) @ [1 / 6, 1 / 2, 1 / 3]
    exact = np.sqrt(squares[:2] / squares[2])
    np.testing.assert_allclose(result.by_output["flow"].total.l2, exact, atol=1e-4)
    np.testing.assert_allclose(result.by_output["peak"].total.l2, [0, 1], atol=1e-4)
    result.squared().save(tmp_path / "r.json")
    flow = kbsa.load(tmp_path / "r.json").by_output["flow"]
    assert flow.along_theta.equals(result.by_output["flow"].squared().along_theta)
    assert list(flow.along_theta.theta[:3]) == list(days)


def test_side_by_side_names_stay_text():
    names = ["_<b>$x^$", "=1+1"]
    each = sobol(lambda x: dict(zip(names, x.T, strict=True))).by_output
    assert list(each.to_frame().output.unique()) == names
    assert "<b>" not in each._repr_html_() and names[0] in repr(each)
    figure = each.plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].texts] == names
    plt.close(figure)


def test_the_store_matches_outputs_by_name(tmp_path):
    first = sobol(both, store=tmp_path)
    again = sobol(lambda x: dict(reversed(both(x).items())), store=tmp_path)
    np.testing.assert_allclose(again.by_output["cost"].total, first.by_output["cost"].total)
    with pytest.raises(ValueError, match=r"unexpected \['y'\]; missing \['cost', 'depth'\]"):
        sobol(lambda x: {"y": x}, store=tmp_path)


def test_version_2_of_each_format_is_still_read(tmp_path):
    saved = kbsa.load(FORMATS / "result-2.json")
    np.testing.assert_allclose(saved.by_output["cost"].total.l2, [0.2, 0.8], atol=1e-4)
    assert not kbsa.load(FORMATS / "result-1.json").by_output
    file = Path(shutil.copy(FORMATS / "000001-format2.runs", tmp_path))
    assert json.loads(file.read_bytes().partition(b"\n")[0])["version"] == 2
    rows = []
    result = sobol(lambda x: rows.append(len(x)) or both(x), budget=200, store=tmp_path)
    assert sum(rows) < result.model_calls / 4
