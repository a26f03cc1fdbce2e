"""Draws the README's picture from results/: `./run python -m kbsa_compendium._book.replicated`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from kbsa_compendium._paths import DATA, PACKAGE, RESULTS, ROOT
from kbsa_compendium._record import Record

CASES = {"Table 1": "table1", "Table 2": "table2"}
KINDS = {"first_order": "first order", "total": "total", "upper_bound": "upper bound"}


def panel(ax: Axes, rows: pd.DataFrame) -> None:
    for (kernel, own), shift in zip(rows.groupby("kernel"), (-0.2, 0.2), strict=True):
        x = own["input"].str.removeprefix("x").astype(int) + shift
        ax.bar(x, own["value"], 0.4, label=f"ours, {kernel} kernel")
        label = "printed in the paper" if shift < 0 else None
        ax.plot(x, own["printed"], "k_", markersize=6, markeredgewidth=1.2, label=label)
    ax.set_xticks(np.arange(1, 11))


def draw() -> None:
    plt.style.use(PACKAGE / "style.mplstyle")
    printed = pd.read_csv(DATA / "printed.csv")
    figure, grid = plt.subplots(2, 3, figsize=(8, 3.8), sharex=True)
    for axes, (source, case) in zip(grid, CASES.items(), strict=True):
        ours = pd.DataFrame(Record.load(RESULTS / case).data["indices"])
        values = printed[printed["source"] == source].merge(ours, validate="one_to_one")
        for ax, (kind, name) in zip(axes, KINDS.items(), strict=True):
            panel(ax, values[values["kind"] == kind])
            ax.set_title(f"{source}: {name}")
    grid[-1, 1].set_xlabel("input of the g-Sobol function")
    figure.supylabel("index, as the paper tabulates it", size="medium")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(ROOT / "docs/replicated.png", dpi=130)


if __name__ == "__main__":
    draw()
