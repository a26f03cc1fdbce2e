"""The descriptions of the arguments that several public functions share.

In the docstring of a `documented` function, a line `{key}` stands for a parameter with its text.
The parameter's name is the key's first word.
"""

import textwrap

from kbsa.core.arguments import sharing

TEXTS = {
    "model": """A function from points (n, d) to outputs (n,) or (n, p); with `theta`, to (n, t) or
        (n, t, p). To name the outputs, return a dict, a data frame or an xarray object. `pointwise`
        wraps a function of one point, and `by_name` a function of named inputs.""",
    "inputs": """A dict of names to scipy distributions, or a list, named x1, x2, ... A plain number
        is a fixed input, and an array holds an input's observed values.""",
    "outputs": """The names of the outputs to analyse; by default all. Unnamed ones are y1, y2, ...
        The result is for them together, and its `by_output` has each one's own indices.""",
    "runs": """A data frame with a row for each run, the path of a CSV, Excel or Parquet file, or a
        store's folder. Or a list of files or frames: those with the same columns are stacked, and
        the others are joined on their run ID column, or else by position.""",
    "inputs of a table": """A dict of columns to distributions, and the rows may then come from any
        design. The distribution of a text column is a list of its labels. Or a list of columns, by
        default all the others, which then have their empirical distributions.""",
    "outputs of a table": """The name of the column to analyse, or a list. With `theta`, the
        column for each of its points. A store needs none. The weight may read other columns.""",
    "missing": """For a table, the values that mark a failed run in an output's column, such as
        ``[-9999, "error"]``.""",
    "where": """For a table, keep the rows in which these columns have these values, such as
        ``{"scenario": "wet"}``. Those columns are not treated as inputs.""",
    "last_of": """For a table with a row for each time step, the run ID column. The last row of each
        run is kept, and that column is not treated as an input.""",
    "weight": """The behaviour of interest: a function w(x) >= 0 of points (n, d), or a weight from
        `kbsa.weights`.""",
    "copula": """The dependence of the initial inputs: a copula from `kbsa.copulas`, or any object
        with a method ``pdf(u)``. It needs the inputs' distributions.""",
    "dependency": """A dependency model from `kbsa.dependencies`, in place of a weight and a
        copula.""",
    "groups": "A dict of group names to lists of input names. By default, each input alone.",
    "order": """The names of all inputs, in the order in which they are conditioned. If the target
        inputs are dependent, the total index can depend on it.""",
    "kernels": """Any of "l1", "l2", "quadratic", `kernels.Lp` and a function k(y, y') from two
        arrays (n, p) to (n,). The l2 kernel gives Sobol' indices.""",
    "theta": """The numbers, dates or durations at which a functional output is given. The indices
        are integrated over them by the trapezoid rule.""",
    "tol": """Stop once the half-width of every confidence interval is below this. It is 0.01 if
        there is no `budget` either.""",
    "budget": """The most model calls, those for the weight included. Without a `tol`, they are
        spent where the confidence intervals are widest.""",
    "emulate": """True takes the indices of an emulator fitted to the runs, which needs only 10 runs
        for each input. False takes every output from the model. None samples the model if the
        budget gives narrower intervals that way, and otherwise emulates.""",
    "confidence": "The level of each confidence interval. They are not simultaneous intervals.",
    "rng": "A seed or a numpy generator. By default a fresh seed, which the result keeps.",
    "workers": "A number of processes, or an executor, to run the model on.",
    "store": "A folder that keeps the model's finished runs, so that the same call resumes.",
    "progress": "Whether to show a progress bar. By default it appears on long work.",
    "output": """The output that the weight reads, in its own shape, or a list of outputs, side by
        side on the last axis. By default the array of all outputs.""",
    "name": """The behaviour in words, such as "depth above 2", for printouts and figures. By
        default the function's own name.""",
    "top": "How many inputs' indices to draw, from the largest down.",
    "inputs to draw": "The inputs whose effects to draw: by default, up to three.",
    "output to draw": """Of several outputs, the one to draw. By default the indices are those of
        all together, and the effects those on the first.""",
    "labels": """A dict such as ``{"load": "Load (kN)"}``, with text for inputs and outputs.""",
}


def _entry(key: str, text: str) -> str:
    return f"{key.split()[0]}\n" + textwrap.indent(
        textwrap.fill(" ".join(text.split()), 84), "    "
    )


documented = sharing({key: _entry(key, text) for key, text in TEXTS.items()})
