"""Draws the front page's picture: `./run python -m kbsa_compendium._book.picture`."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import kbsa
from kbsa_compendium._book.contents import FOLDER
from kbsa_compendium._paths import PACKAGE

INPUTS = {"water": stats.uniform(), "light": stats.uniform()}
GOOD = 2.0


def crop(x: np.ndarray) -> np.ndarray:
    """A made-up yield. Water helps until there is enough, and light always helps."""
    water, light = x.T
    return (1 - np.exp(-7 * water)) * (2 + light)


def draw() -> None:
    plt.style.use(PACKAGE / "style.mplstyle")
    figure, (runs, *panels) = plt.subplots(1, 3, figsize=(6.3, 2.3))
    x = stats.qmc.Sobol(2, rng=0).random(512)
    good = crop(x) > GOOD
    runs.plot(*x[~good].T, "x", color="0.6", markersize=3)
    runs.plot(*x[good].T, "o", color="C0", markersize=2.5)
    runs.set(title="Good harvests (dots)", xlabel="water", ylabel="light")

    questions = {
        "Over all harvests": (None, "0.6"),
        "Within the good ones": (lambda x: crop(x) > GOOD, "C0"),
    }
    for ax, (title, (weight, colour)) in zip(panels, questions.items(), strict=True):
        frame = kbsa.analyze(crop, INPUTS, weight=weight, kernels="l2", rng=0).to_frame()
        rows = frame[frame.kind == "first_order"]
        sides = [rows.value - rows.low, rows.high - rows.value]
        ax.bar(rows.input, rows.value, yerr=sides, color=colour, capsize=4, width=0.6)
        ax.set(title=title, ylabel="first-order Sobol' index", ylim=(0, 1))
    figure.savefig(FOLDER / "picture.png", dpi=200)


if __name__ == "__main__":
    draw()
