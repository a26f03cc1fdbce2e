"""The record that stands for a table of runs, once it is read: arrays and names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._problem.layout import Layout
from kbsa._problem.settings import Inputs
from kbsa._tables.designs import dependent_columns, gaussian_copula, stretches_of
from kbsa._tables.sheet import first_place
from kbsa._types import Array

FEW_STRETCHES = 50
"""Below this effective sample size, an autocorrelation time is itself poorly estimated."""


@dataclass(frozen=True)
class Table:
    """The inputs x (n, d) and the outputs y of n runs, in the order of the rows."""

    names: tuple[str, ...]
    """Those of the inputs."""
    x: Array
    distributions: Mapping[str, object]
    """Each input's distribution, as `Inputs.parse` takes it."""
    levels: Mapping[str, pd.Index]
    """The labels of each categorical input. Elsewhere they are coded as 0, 1, 2, ..."""
    observed: bool
    """Whether the distributions are the empirical ones of the rows."""
    y: Array
    layout: Layout
    chosen: tuple[str, ...] | None
    """The outputs to analyse, or None for all. The weight may read others."""
    precision: float
    """The relative rounding of the outputs."""
    warnings: tuple[str, ...]
    """What looks wrong in the table, as sentences to warn of."""
    description: str
    """Which columns were taken as which kind of input."""
    places: pd.Index
    """Where each row stands in its source. `place` words it."""
    source: str | None = None
    """The files or frames that the rows come from, with any filter."""
    calls: int | None = None
    """If kbsa made the runs, the model calls that they took. Repeats are among those."""
    noisy: bool = False
    """Whether the model is known to be noisy, although no row may show it."""
    importance: Array | None = None
    """If kbsa made the runs, the importance weight of each, or 0 for one that it chose."""
    stretches: NDArray[np.intp] | None = None
    """If neighbouring rows are correlated, the number of each row's stretch of them."""
    dependent: list[list[str]] | None = None
    """The sets of columns that depend on each other, once the table is `tested`."""
    correlation: Array | None = None
    """If there are any and a Gaussian copula fits them, its correlation matrix."""

    @property
    def spaced(self) -> Array:
        """The inputs of rows that lie far enough apart to be tested as an independent sample."""
        if self.stretches is None:
            return self.x
        return self.x[np.unique(self.stretches, return_index=True)[1]]

    def with_stretches(self) -> "Table":
        """The table with any correlation of its neighbouring rows, and a warning of it."""
        # With stated distributions, the rows may come in chosen batches, which are alike too.
        stretches = stretches_of(self.x, self.y, least=0.1 if self.observed else 0.6)
        if stretches is None:
            return self
        size = stretches.max() + 1
        warning = (
            "Neighbouring rows are correlated, as in a Markov chain or in Morris trajectories. All "
            f"{len(self.x):,} rows were used, but their effective sample size is about {size:,}. "
            "The standard errors come from batches of neighbouring rows."
        )
        if size < FEW_STRETCHES:
            warning += " With so few, the intervals may be too narrow: add runs."
        return replace(self, stretches=stretches, warnings=(*self.warnings, warning))

    def place(self, marked: NDArray[np.bool_]) -> str:
        """The first marked row, to begin a sentence with: "Line 7", or "Row 5"."""
        return first_place(self.places, marked)

    def labelled(self, name: str, codes: Array) -> NDArray[np.generic]:
        """An input's values as the user knows them."""
        if name not in self.levels:
            return codes
        return self.levels[name].infer_objects().to_numpy()[np.asarray(codes, dtype=int)]

    def refuse_unseen(self, inputs: Inputs) -> None:
        """Refuse a distribution that varies where no row does, as no effect can be seen."""
        for name, values, distribution in zip(self.names, self.x.T, inputs.marginals, strict=True):
            levels = self.levels.get(name, pd.Index([]))
            if unseen := levels[~np.isin(range(len(levels)), values)].tolist():
                raise ValueError(
                    f"No row has the label {unseen[0]!r}, which `inputs` lists for {name!r}. Add "
                    "such runs, or take it out of the list."
                )
            if not distribution.fixed and not np.ptp(values):
                raise ValueError(
                    f"The column {name!r} is {values[0]:g} in every row, but its distribution "
                    "varies. Add runs at other values, or fix it at that number in `inputs`."
                )

    def tested(self) -> "Table":
        """The table with its dependence, if the rows are to stand for the inputs' distribution."""
        if not self.observed or self.dependent is not None:
            return self
        # In the order of their mean output, labels would follow whatever else moves it by chance.
        rng, x = np.random.default_rng(0), self.spaced.copy()
        for name, levels in self.levels.items():
            j = self.names.index(name)
            x[:, j] = rng.permutation(len(levels))[x[:, j].astype(int)]
        dependent = [[self.names[j] for j in columns] for columns in dependent_columns(x)]
        linked = [name in chain(*dependent) and name not in self.levels for name in self.names]
        return replace(self, dependent=dependent, correlation=gaussian_copula(x, linked))
