"""The flood model of Iooss and Lemaître (2015), with OpenTURNS' input distributions."""

import numpy as np
from scipy import stats


def overflow(x):
    """The river's height above the dyke in metres, from points (..., 8) ordered as below."""
    q, ks, zv, zm, hd, zb, length, width = np.moveaxis(x, -1, 0)
    return (q / (ks * width * np.sqrt((zm - zv) / length))) ** 0.6 + zv - zb - hd


def distributions(dyke, lowest_ks):
    """The inputs, for a dyke of `dyke` to `dyke` + 2 metres and Ks truncated at `lowest_ks`."""
    gumbel = 558 * stats.make_distribution(stats.gumbel_r)() + 1013
    return {
        "Q": stats.truncate(gumbel, lb=0),  # the year's largest flow, m³/s
        "Ks": stats.truncate(stats.Normal(mu=30, sigma=7.5), lb=lowest_ks),  # high on a smooth bed
        "Zv": stats.uniform(49, 2),  # the bed's level downstream, m
        "Zm": stats.uniform(54, 2),  # and upstream
        "Hd": stats.uniform(dyke, 2),  # the dyke's height
        "Zb": stats.triang(0.5, 55, 1),  # the level of the bank on which it stands
        "L": stats.triang(0.5, 4990, 20),  # the length of the reach
        "B": stats.triang(0.5, 295, 10),  # its width
    }


laws = distributions  # The released name, which copies of the notebooks import.
