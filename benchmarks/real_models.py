"""Six simulation models from PyPI, each with its input distributions and a behaviour.

The packages come with the `benchmark` extra. Each is imported where it is used, so that whoever
reads cached runs pays neither its time nor its memory.
"""

import os
import random
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

CACHE = Path(os.environ.get("KBSA_BENCHMARK_RUNS", "results/benchmark-runs"))
POOL = 20_000
"""The runs that are kept of each model. They make 20 tables of 1,000 rows with no row in common."""


@dataclass(frozen=True)
class Model:
    """A simulator, its input distributions, and the behaviour `above < output < below`."""

    simulate: Callable[[pd.DataFrame], Any]
    laws: dict[str, Any]
    output: str
    above: float = -np.inf
    below: float = np.inf

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The outputs (n,) at the points (n, d)."""
        return np.asarray(self.simulate(pd.DataFrame(x, columns=list(self.laws))), dtype=float)

    def inside(self, y: np.ndarray) -> np.ndarray:
        return (self.above < y) & (y < self.below)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([law.rvs(n, random_state=rng) for law in self.laws.values()])

    def runs(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """A table of `n` independent random runs."""
        x = self.draw(n, rng)
        seed_the_models(rng)
        return pd.DataFrame(np.column_stack([x, self(x)]), columns=[*self.laws, self.output])


def stream(*labels: object) -> np.random.Generator:
    """A generator that depends on the labels alone, and is independent of other labels' ones."""
    return np.random.default_rng([zlib.crc32(str(label).encode()) for label in labels])


def seed_the_models(rng: np.random.Generator) -> None:
    """The epidemic's graph and the lake's inflows are drawn from the two global generators."""
    random.seed(int(rng.integers(2**32)))
    np.random.seed(rng.integers(2**32))  # noqa: NPY002


def pool(name: str) -> pd.DataFrame:
    """The model's cached runs, which are made on first use."""
    path = CACHE / f"{name}.csv"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        MODELS[name].runs(POOL, stream(name, "pool")).to_csv(unfinished, index=False)
        unfinished.replace(path)
    return pd.read_csv(path)


def heat(x: pd.DataFrame) -> np.ndarray:
    """A standing worker's rectal temperature after four hours, in °C, by ISO 7933."""
    from pythermalcomfort.models import phs

    start = x.start_temp.to_numpy()
    return phs(
        tdb=x.air_temp.to_numpy(),
        tr=(x.air_temp + x.radiant_excess).to_numpy(),
        v=x.air_speed.to_numpy(),
        rh=x.humidity.to_numpy(),
        met=x.met.to_numpy(),
        clo=x.clo.to_numpy(),
        posture="standing",
        duration=240,
        t_cr=start,
        t_re=start,
        t_cr_eq=start,
        round_output=False,
        limit_inputs=False,
    ).t_re


def virus(x: pd.DataFrame) -> list[float]:
    """The peak share of 50 agents that are infected in 12 steps, on a new random graph each run."""
    from mesa.examples.basic.virus_on_network.model import VirusOnNetwork

    def peak(run: Any) -> float:
        epidemic = VirusOnNetwork(
            num_nodes=50,
            avg_node_degree=run.degree,
            initial_outbreak_size=round(run.seeds),
            virus_spread_chance=run.spread,
            virus_check_frequency=run.check,
            recovery_chance=run.recovery,
            gain_resistance_chance=run.resistance,
            seed=random.getrandbits(32),
        )
        for _ in range(12):
            epidemic.step()
        return max(epidemic.datacollector.model_vars["Infected"]) / 50

    return [peak(run) for run in x.itertuples()]


def lake(x: pd.DataFrame) -> list[float]:
    """A lake's peak phosphorus in 100 years under a release policy, over two series of inflows."""
    from ema_workbench.examples.optimization_lake_model_dps import lake_problem

    return [lake_problem(**run, nsamples=2, myears=100)[0] for run in x.to_dict("records")]


def solar(x: pd.DataFrame) -> pd.Series:
    """A solar plant's output under a clear sky, as a share of its inverter's rating."""
    from pvlib import atmosphere, clearsky, iam, inverter, irradiance, pvsystem, temperature

    air_mass = atmosphere.get_absolute_airmass(
        atmosphere.get_relative_airmass(x.zenith), atmosphere.alt2pres(x.altitude)
    )
    sky = clearsky.ineichen(x.zenith, air_mass, x.turbidity, x.altitude)
    angles = x.tilt, 180, x.zenith, x.azimuth
    light = irradiance.get_total_irradiance(*angles, sky.dni, sky.ghi, sky.dhi, albedo=x.albedo)
    transmitted = (
        light.poa_direct * iam.ashrae(irradiance.aoi(*angles), x.glass) + light.poa_diffuse
    )
    cell = temperature.faiman(light.poa_global, x.air_temp, x.wind, x.still_cooling, x.wind_cooling)
    direct = pvsystem.pvwatts_dc(transmitted * np.exp(-x.soiling), cell, x.oversize, x.temp_coeff)
    return inverter.pvwatts(direct, 1 / x.efficiency, x.efficiency)


def pipe(x: pd.DataFrame) -> list[float]:
    """The loss of pressure along 1 km of a pipe of oil and gas, in bar, by Beggs and Brill."""
    from fluids.two_phase import Beggs_Brill

    def pascals(run: Any) -> float:
        return Beggs_Brill(
            m=run.flow,
            x=run.gas_share,
            rhol=run.oil_density,
            rhog=run.gas_density,
            mul=run.oil_viscosity,
            mug=run.gas_viscosity,
            sigma=run.tension,
            P=50e5,
            D=run.diameter,
            angle=run.slope,
            roughness=run.roughness,
            L=1000,
            acceleration=False,
        )

    return [pascals(run) / 1e5 for run in x.itertuples()]


def orbit(x: pd.DataFrame) -> list[float]:
    """The height that a satellite's mean orbit loses to drag in 30 days, in km, by SGP4."""
    from sgp4.api import WGS72, Satrec
    from sgp4.earth_gravity import wgs72

    def loss(run: Any) -> float:
        axis = (wgs72.radiusearthkm + run.perigee) / (1 - run.eccentricity)
        satellite = Satrec()
        # The arguments are positional only. Angles are in radians, and time is in minutes.
        satellite.sgp4init(
            *(WGS72, "i", 1, 25_000.0, run.drag, 0.0, 0.0, run.eccentricity),
            *(run.perigee_angle, run.inclination, run.anomaly),
            *(60 * np.sqrt(wgs72.mu / axis**3), run.node),
        )
        failed, _, _ = satellite.sgp4_tsince(30 * 24 * 60)
        # SGP4 fails on a satellite that has come down, and that one has lost all its height.
        height = axis - wgs72.radiusearthkm
        return height if failed else min(height, (satellite.a - satellite.am) * wgs72.radiusearthkm)

    return [loss(run) for run in x.itertuples()]


def lognormal(median: float, sigma: float) -> Any:
    return stats.lognorm(sigma, scale=median)


def between(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


MODELS = {
    "heat": Model(
        heat,
        {
            "air_temp": between(25, 40),
            "radiant_excess": between(0, 15),
            "air_speed": between(0.1, 2),
            "humidity": between(20, 70),
            "met": between(1.5, 4),
            "clo": between(0.4, 1),
            "start_temp": stats.norm(36.8, 0.15),
        },
        output="t_re",
        above=38.0,
    ),
    "virus": Model(
        virus,
        {
            "degree": between(2, 6),
            "seeds": stats.randint(1, 6),
            "spread": between(0.02, 0.3),
            "check": between(0.2, 0.9),
            "recovery": between(0.1, 0.7),
            "resistance": between(0.1, 0.9),
        },
        output="peak",
        above=0.61,
    ),
    "lake": Model(
        lake,
        {
            "b": between(0.1, 0.45),
            "q": between(2, 4.5),
            "mean": between(0.01, 0.05),
            "stdev": between(0.001, 0.005),
            "delta": between(0.93, 0.99),
            "c1": between(-2, 2),
            "c2": between(-2, 2),
            "r1": between(0, 2),
            "r2": between(0, 2),
            "w1": between(0, 1),
        },
        output="max_P",
        below=0.8,
    ),
    "solar": Model(
        solar,
        {
            "zenith": between(10, 70),
            "azimuth": between(110, 250),
            "tilt": between(10, 45),
            "altitude": stats.weibull_min(1.5, scale=500),
            "turbidity": stats.lognorm(0.5, loc=1.5, scale=2),
            "albedo": stats.beta(3, 9),
            "glass": between(0.03, 0.08),
            "soiling": lognormal(0.03, 0.8),
            "air_temp": stats.norm(20, 8),
            "wind": stats.weibull_min(2, scale=4),
            "still_cooling": lognormal(25, 0.15),
            "wind_cooling": lognormal(6.84, 0.25),
            "temp_coeff": between(-0.005, -0.003),
            "oversize": between(0.95, 1.25),
            "efficiency": between(0.95, 0.98),
        },
        output="power",
        above=0.94,
    ),
    "pipe": Model(
        pipe,
        {
            "flow": stats.gumbel_r(20, 4),
            "gas_share": stats.beta(3, 20),
            "oil_density": stats.norm(850, 25),
            "gas_density": lognormal(40, 0.2),
            "oil_viscosity": lognormal(0.005, 0.8),
            "gas_viscosity": between(1e-5, 1.6e-5),
            "tension": between(0.015, 0.03),
            "diameter": between(0.18, 0.24),
            "slope": between(-2, 4),
            "roughness": lognormal(5e-5, 1),
        },
        output="pressure_loss",
        above=3.3,
    ),
    "orbit": Model(
        orbit,
        {
            "perigee": between(400, 550),
            "eccentricity": stats.weibull_min(1.5, loc=0.001, scale=0.004),
            "drag": lognormal(3e-4, 0.5),
            "inclination": between(0.5, 1.75),
            "perigee_angle": between(0, 2 * np.pi),
            "anomaly": between(0, 2 * np.pi),
            "node": between(0, 2 * np.pi),
        },
        output="height_loss",
        above=2.5,
    ),
}
