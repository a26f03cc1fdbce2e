"""What an analysis returns: indices with their intervals, and how they were obtained."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from importlib import metadata
from platform import python_version
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from kbsa._files import PathLike, write_whole, written_or_returned
from kbsa._problem.labels import names_in
from kbsa._results import display, json
from kbsa._results.by_output import ByOutput
from kbsa._results.display import TITLES, of_kind
from kbsa._results.frames import NUMBERS, Probability, as_csv, every_index
from kbsa.core.sensitivity_indices import KINDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@cache
def _versions() -> dict[str, str]:
    versions = {"python": python_version()}
    for package in ("kbsa", "numpy", "scipy", "pandas"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Sensitivity indices with their confidence intervals.

    For the l2 kernel, the values are Sobol' indices. For any kernel they are the square roots of
    the paper's S, S_T and Upsilon, as in its tables. `squared()` gives the paper's own scale.

    Attributes
    ----------
    first_order, total, upper_bound
        Data frames with a row for each input or group and a column for each kernel.
    independent_total
        The same for the total with the other inputs held fixed. It equals `total` where the target
        inputs are independent. Where it cannot be estimated it is NaN, and a note says why.
    by_output
        Each analysed output's own result, from the same runs. It also shows them side by side.
    model_calls
        The model runs that the result rests on, those read from a store included.
    converged
        True if every interval met `tol` or, without a `tol`, if every first-order interval is
        informative: its half-width is at most 0.25. When it is False, the notes say why.
    probability
        The behaviour's probability as `value`, `low` and `high`, or None without a behaviour.
        For a weight that is not yes/no it is the mean weight, and its `yes_no` is False.
    confidence
        The level of the intervals.
    notes
        What a reader must know, such as that the dependency model is approximate.
    emulated, fit
        Whether the indices come from an emulator and, if so, how good it is: `fit["runs"]`, and
        `fit["predictivity"]`, the share of the variance that it predicts within the behaviour.
    along_theta
        For functional outputs, the table of `to_frame()` at each `theta`; otherwise None.
    settings, versions
        The arguments of the analysis, with its seed and its "plan", and the software that ran it.
    scale
        "root" or "squared".
    """

    _frame: pd.DataFrame
    _: KW_ONLY
    model_calls: int
    converged: bool
    confidence: float
    settings: dict[str, Any]
    notes: Sequence[str] = ()
    along_theta: pd.DataFrame | None = None
    versions: dict[str, str] = field(default_factory=lambda: dict(_versions()))
    scale: str = "root"
    fit: dict[str, Any] | None = None
    probability: Probability | None = None
    _by_output: "dict[str, Result]" = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Totals that come without independent ones, as from an older file, get these as NaN."""
        frame = every_index(self)
        kinds = set(frame["kind"])
        if "total" in kinds and "independent_total" not in kinds:
            unknown = frame[frame["kind"] == "total"].assign(kind="independent_total")
            unknown[NUMBERS] = np.nan
            object.__setattr__(self, "_frame", pd.concat([frame, unknown], ignore_index=True))

    @property
    def by_output(self) -> ByOutput:
        """A mapping from the name of each analysed output to its own result."""
        names = self.settings.get("outputs", ())
        return ByOutput({names[0]: self} if len(names) == 1 else self._by_output)

    @property
    def emulated(self) -> bool:
        """Whether the indices are those of an emulator fitted to the runs."""
        return self.fit is not None

    @property
    def first_order(self) -> pd.DataFrame:
        """The first-order indices, by input and kernel: the effect of each input alone."""
        return self._table("first_order")

    @property
    def total(self) -> pd.DataFrame:
        """The total indices, by input and kernel: the effect with all interactions."""
        return self._table("total")

    @property
    def upper_bound(self) -> pd.DataFrame:
        """The upper bounds of the total indices, by input and kernel."""
        return self._table("upper_bound")

    @property
    def independent_total(self) -> pd.DataFrame:
        """The index of Y - E[Y given the other inputs], by input and kernel."""
        return self._table("independent_total")

    def to_frame(self, kinds: str | Sequence[str] | None = None) -> pd.DataFrame:
        """One row for each index: input, kernel, kind, value, std_error, low, high.

        The `kinds` are any of "first_order", "total", "upper_bound" and "independent_total", and by
        default the first three.
        """
        frame = every_index(self)
        if kinds is None:
            return frame[frame["kind"].isin(KINDS)].reset_index(drop=True)
        kinds = names_in(kinds, "`kinds`")
        if unknown := [kind for kind in kinds if kind not in frame["kind"].array]:
            raise ValueError(
                f"This result has no {unknown[0]!r} indices. `kinds` takes any of "
                f"{list(frame['kind'].unique())}."
            )
        return frame[frame["kind"].isin(kinds)].reset_index(drop=True)

    def squared(self) -> Self:
        """The same result on the scale of the paper's S, S_T and Upsilon."""
        if self.scale == "squared":
            return self
        return replace(
            self,
            _frame=_square(every_index(self)),
            along_theta=None if self.along_theta is None else _square(self.along_theta),
            scale="squared",
            _by_output={name: own.squared() for name, own in self._by_output.items()},
        )

    def plot(self, *, top: int = 30) -> "Figure":
        """A figure of the `top` largest inputs' indices, with their confidence intervals."""
        from kbsa._results import plot

        return plot.indices(display.chart_of(self), TITLES, top)

    def plot_along_theta(
        self, kind: str | None = None, *, top: int = 6, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """A figure of the indices against theta.

        Parameters
        ----------
        kind
            "first_order", "total" or "upper_bound". By default the total, if there is one.
        top
            How many inputs to draw, from the largest index down.
        labels
            Text for the axis and for any inputs, as in ``{"theta": "Depth (m)"}``. By default the
            axis has the name of `theta`, if that was a named series. Durations get their unit.
        """
        from kbsa._results import plot

        frame, chart = self._along_theta(), display.chart_of(self, pointwise=True)
        kind, seconds = chart.kind(kind), self.settings.get("theta_seconds")
        labels = display.checked_labels(labels, [*frame["input"].unique(), "theta"])
        rows = of_kind(frame, kind).replace({"input": labels})
        timed = seconds or frame["theta"].dtype.kind == "M"
        axis = labels.get("theta") or self.settings.get("theta_name") or ("time" if timed else "θ")
        chart = replace(chart, frame=rows, label=f"{TITLES[kind]}: {chart.label}")
        return plot.along_theta(chart, axis, seconds, top)

    def plot_fit(self) -> "Figure":
        """A figure of each run's output against the emulator's leave-one-out prediction of it.

        It shows any threshold on the output, and marks the runs that are predicted on its wrong
        side. At most 500 runs are drawn.
        """
        from kbsa._results import plot

        if self.fit is None:
            raise ValueError("This result has no emulator: every output came from the model.")
        return plot.fit(self.fit)

    def to_latex(self, *, digits: int = 3) -> str:
        """The text of a LaTeX table with `digits` decimals, for pdflatex with booktabs."""
        return display.as_latex(self, digits)

    def to_csv(
        self,
        path: PathLike | None = None,
        *,
        kinds: str | Sequence[str] | None = None,
        along_theta: bool = False,
    ) -> str | None:
        """Write `to_frame(kinds)`, or `along_theta`, as CSV in UTF-8. Without a path, return it.

        A name that a spreadsheet would run as a formula gets an apostrophe in front.
        """
        frame = self._along_theta() if along_theta else self.to_frame(kinds)
        return written_or_returned(path, as_csv(frame))

    def save(self, path: PathLike) -> None:
        """Write the result to `path`, with its settings, as JSON that `kbsa.load` reads."""
        write_whole(path, json.dumps(json.document_of(self)))

    def __repr__(self) -> str:
        return display.page_of(self).text()

    def _repr_html_(self) -> str:
        return display.page_of(self).html()

    def _table(self, kind: str, column: str = "value") -> pd.DataFrame:
        rows = of_kind(self._frame, kind)
        table = rows.pivot(index="input", columns="kernel", values=column)
        return table.loc[rows["input"].unique(), rows["kernel"].unique()]

    def _along_theta(self) -> pd.DataFrame:
        if self.along_theta is None:
            raise ValueError("This result has no indices along theta: give `theta` to `analyze`.")
        return self.along_theta


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Screening(Result):
    """The upper bounds alone, from `kbsa.screen`, and `mu_star`: Morris' E|f*| in output units."""

    mu_star: pd.Series

    def verdict(self, threshold: float | None = None) -> pd.DataFrame:
        """Where each upper bound's interval lies against `threshold`, by input and kernel.

        It is "active" wholly above, "negligible" wholly below, and "undecided" otherwise.
        The threshold is by default that of the screening, 0.1 unless another was given. If the
        target inputs are dependent, a negligible one cannot always be fixed.
        """
        threshold = display.threshold_of(self) if threshold is None else threshold
        if not 0 < threshold < np.inf:
            raise ValueError(f"The threshold must be a positive number, not {threshold!r}.")
        low, high = (self._table("upper_bound", end) for end in ("low", "high"))
        words = np.select(
            [low > threshold, high < threshold], ["active", "negligible"], "undecided"
        )
        return pd.DataFrame(words, low.index, low.columns)


def _square(frame: pd.DataFrame) -> pd.DataFrame:
    """Square values and intervals. The error is that of the square of a normal variable."""
    value, error = frame["value"], frame["std_error"]
    return frame.assign(
        **{column: frame[column] * frame[column].abs() for column in ("value", "low", "high")},
        std_error=error * np.sqrt(4 * value**2 + 2 * error**2),
    )
