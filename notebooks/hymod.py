"""HYMOD, a daily rainfall-runoff model, on the measurements that the package spotpy ships.

The soil is a population of stores. The share of them with a capacity below c is
F(c) = 1 - (1 - c / cmax)^bexp. Rain raises all stores to a common level, and the full ones spill.
At the level c the soil holds the integral of 1 - F, which is the share
1 - (1 - c / cmax)^(bexp + 1) of its capacity, cmax / (bexp + 1). Evaporation is that share of its
potential rate. Of the spill, the part alpha runs through three quick linear reservoirs in a row,
and the rest through a slow one. Each day they release the shares Kq and Ks of their content.

The data, the catchment's area and the parameters' ranges are those of the HYMOD example of spotpy
(MIT licence; Houska, Kraft, Chamorro-Chavez and Breuer, 2015, doi 10.1371/journal.pone.0145180).
"""

from importlib import metadata

import numpy as np
import pandas as pd
from scipy import stats

RANGES = {
    "cmax": (1, 500),  # mm
    "bexp": (0.1, 2),
    "alpha": (0.1, 0.99),
    "Ks": (0.001, 0.1),  # per day
    "Kq": (0.1, 0.99),  # per day
}
INPUTS = {name: stats.uniform(low, high - low) for name, (low, high) in RANGES.items()}
AREA = 1.783  # km²
BATCH = 2000  # Runs at a time: their daily flows take 30 MB.


def _measurements():
    """Rain, potential evaporation and flow in mm a day. The first year has no flow."""
    file = "spotpy/examples/hymod_python/hymod_input.csv"
    path = metadata.distribution("spotpy").locate_file(file)
    days = pd.read_csv(path, sep=";", index_col=0, parse_dates=True, date_format="%d.%m.%Y")
    days.columns = ["rain", "evaporation", "flow"]
    return days.assign(flow=days.flow * 86_400 / (AREA * 1e6))  # From litres a second.


DAYS = _measurements()
OBSERVED = DAYS.flow.dropna()


def simulate(x, rain, evaporation):
    """The flow (days, n) for the parameters (n, 5), from empty stores."""
    cmax, bexp, alpha, ks, kq = np.array(x, dtype=float).T.copy()
    power = bexp + 1
    capacity = cmax / power
    soil, slow, *quick = np.zeros((5, len(cmax)))
    flow = np.empty((len(rain), len(cmax)))
    for day, (fallen, demand) in enumerate(zip(rain, evaporation, strict=True)):
        spill = 0.0
        if fallen:
            room = np.maximum(1 - soil / capacity, 0) ** (1 / power)  # 1 - c / cmax
            wetted = capacity * (1 - np.maximum(room - fallen / cmax, 0) ** power)
            spill, soil = np.maximum(fallen - (wetted - soil), 0), wetted
        soil = soil * np.maximum(1 - demand / capacity, 0)
        passing = alpha * spill
        for store in quick:
            passing = _release(store, passing, kq)
        flow[day] = passing + _release(slow, (1 - alpha) * spill, ks)
    return flow


def _release(store, inflow, rate):
    """One day of a linear reservoir, whose content `store` changes in place."""
    store += inflow
    outflow = rate * store
    store -= outflow
    return outflow


def flows(x):
    """The flow (days, n) on the days with a measured one. The year before fills the stores."""
    return simulate(x, DAYS.rain, DAYS.evaporation)[-len(OBSERVED) :]


def model(x):
    """The Nash-Sutcliffe efficiency, the highest flow, and the flow exceeded on 95% of days."""
    parts = [_summary(flows(x[start : start + BATCH])) for start in range(0, len(x), BATCH)]
    return dict(zip(["nse", "peak", "low"], np.hstack(parts), strict=True))


def parameters(u):
    """The parameters' quantiles at the probabilities u (n, 5)."""
    return np.column_stack([one.ppf(u[:, j]) for j, one in enumerate(INPUTS.values())])


def table(u):
    """A data frame of runs, with the parameters and the outputs, at the probabilities u (n, 5)."""
    x = parameters(u)
    return pd.DataFrame(x, columns=list(INPUTS)).assign(**model(x))


def _summary(flow):
    errors = flow - OBSERVED.to_numpy()[:, None]
    nse = 1 - np.einsum("ij,ij->j", errors, errors) / (len(flow) * OBSERVED.var(ddof=0))
    rank = round(0.05 * (len(flow) - 1))
    return nse, flow.max(axis=0), np.partition(flow.T.copy(), rank)[:, rank]
