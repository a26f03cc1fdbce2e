"""Settings that must be in place before numpy or a notebook's kernel starts."""

import os

import pytest

# The tests run a process on each core, and notebooks' outputs were made with one thread.
for library in ("MKL", "OMP", "OPENBLAS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["PYTHONHASHSEED"] = "0"
# With a backend forced on it, a kernel shows no figures and nbval finds outputs missing.
os.environ.pop("MPLBACKEND", None)

# It needs the extra [benchmark], and its timings differ from run to run.
collect_ignore = ["notebooks/benchmark.ipynb"]


PAPER = {"quadratic", "g_sobol", "comparison"}
"""The notebooks that reproduce the paper's numbers. The others are slow tests."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if item.path.suffix == ".ipynb" and item.path.stem not in PAPER:
            item.add_marker(pytest.mark.slow)
