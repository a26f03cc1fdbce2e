"""HYMOD against spotpy's and against arithmetic, and the table that spotpy's sampler writes."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spotpy
from scipy import stats
from spotpy.examples.spot_setup_hymod_python import spot_setup

import kbsa
from kbsa._entry.reading import read

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
hymod, sweeps = (runpy.run_path(str(NOTEBOOKS / name)) for name in ("hymod.py", "sweeps.py"))
LOW, HIGH = np.transpose(list(hymod["RANGES"].values()))
COLUMNS = [f"par{name}" for name in hymod["RANGES"]]


def draws(n):
    return LOW + (HIGH - LOW) * stats.qmc.Sobol(5, rng=0).random(n)


def test_the_outputs_are_those_of_spotpys_model():
    theirs, x = spot_setup(), np.vstack([LOW, HIGH, draws(16)])
    flows = np.array([theirs.simulation(point) for point in x])
    nse = [spotpy.objectivefunctions.nashsutcliffe(theirs.evaluation(), flow) for flow in flows]
    flows /= theirs.Factor
    np.testing.assert_allclose(hymod["flows"](x).T, flows, atol=1e-9)
    expected = {"nse": nse, "peak": flows.max(axis=1), "low": np.quantile(flows, 0.05, axis=1)}
    for name, values in hymod["model"](x).items():
        np.testing.assert_allclose(values, expected[name], atol=1e-9)


def test_one_storm_gives_the_flow_of_the_equations():
    # With bexp = 1, the stores are uniform on (0, 100): 40 mm of rain spill 40^2 / 200 = 8 mm.
    flow = hymod["simulate"]([[100, 1, 0.75, 0.1, 0.6]], [40] + 29 * [0], 30 * [0])[:, 0]
    days = np.arange(30)
    expected = 6 * stats.nbinom(3, 0.6).pmf(days) + 2 * stats.geom(0.1).pmf(days + 1)
    np.testing.assert_allclose(flow, expected)


def test_without_evaporation_all_the_rain_that_the_soil_cannot_hold_runs_off():
    x = draws(32)
    x[:, 3] = x[:, 3].clip(0.02)
    flow = hymod["simulate"](x, 20 * [30] + 1000 * [0], 1020 * [0])
    np.testing.assert_allclose(flow.sum(axis=0), 600 - x[:, 0] / (1 + x[:, 1]), rtol=1e-6)


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    stem = tmp_path_factory.mktemp("spotpy") / "runs"
    setup = spot_setup(spotpy.objectivefunctions.nashsutcliffe)
    spotpy.algorithms.mc(setup, dbname=str(stem), dbformat="csv", random_state=0).sample(200)
    return stem.with_suffix(".csv")


def test_the_csv_of_spotpys_sampler_is_read_whole(sampled):
    simulated = [f"simulation_{day}" for day in range(1461)]
    table = read(sampled, ["like1", *simulated])
    assert table.names == (*COLUMNS, "chain") and len(table.y) == 200
    x = table.x[:, :-1]  # The file has single precision.
    np.testing.assert_allclose(table.y[:, 0], hymod["model"](x)["nse"], atol=1e-4)
    litres = hymod["flows"](x).T * spot_setup().Factor
    np.testing.assert_allclose(table.y[:, 1:], litres, rtol=1e-3, atol=1e-6)


def test_the_csv_of_spotpys_sampler_is_analysed(sampled):
    with pytest.raises(ValueError, match=r"1,46\d inputs.*list the inputs' columns in `inputs`"):
        kbsa.analyze_runs(sampled, "like1")

    day, dists = int(hymod["OBSERVED"].argmax()), list(hymod["INPUTS"].values())
    inputs = dict(zip(COLUMNS, dists, strict=True))
    result = kbsa.analyze_runs(sampled, f"simulation_{day}", inputs=inputs, kernels="l2", rng=0)
    exact = stats.sobol_indices(func=lambda x: hymod["flows"](x.T)[day], n=2048, dists=dists, rng=0)
    assert result.first_order["l2"].to_numpy() == pytest.approx(exact.first_order, abs=0.03)
    assert result.total["l2"].to_numpy() == pytest.approx(exact.total_order, abs=0.03)
    assert result.model_calls == 200


def estimates(values, half_width):
    value = np.array(values)
    names = list("abcd")[: len(value)]
    ends = {"low": value - half_width, "high": value + half_width}
    return pd.DataFrame({"input": names, "value": value, **ends})


@pytest.mark.parametrize(
    ("after", "words"),
    [([0.6, 0.1], "keeps"), ([0.1, 0.6], "reverses"), ([0.3, 0.35], "cannot be shown to change")],
)
def test_an_order_is_said_to_reverse_only_if_the_intervals_show_it(after, words):
    assert sweeps["effect"](estimates([0.5, 0.2], 0.05), estimates(after, 0.05), "a", "b") == words


def test_the_coverage_is_stated_against_its_nominal_level():
    ours = estimates([0.5, 0.5, 0.5, 0.5], 0.01)
    said = sweeps["coverage"](ours, estimates([0.5, 0.505, 0.52, 0.6], 0.02))
    assert "2 contain the reference value. That is 50%, below the nominal 95%." in said
    assert "can explain 1 of the 2 misses" in said
    assert sweeps["coverage"](ours, ours).endswith("100%, at least the nominal 95%.")


@pytest.mark.slow
def test_a_likelihood_reverses_the_ranking_for_the_low_flow_and_the_page_says_so(monkeypatch):
    monkeypatch.syspath_prepend(NOTEBOOKS)
    totals = runpy.run_path(str(NOTEBOOKS / "hymod_reference.py"))["totals"]
    weights = lambda nse: nse > 0.3, lambda nse: np.maximum(nse - 0.3, 0)
    before, after = (totals(weight, ["low"], np.random.default_rng(1))["low"] for weight in weights)
    assert [one.input[one.value.idxmax()] for one in (before, after)] == ["Ks", "bexp"]
    page = (NOTEBOOKS / "catchment.ipynb").read_text(encoding="utf-8")
    assert "the likelihood reverses the order of Ks and bexp" in page
