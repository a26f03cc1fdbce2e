"""Each output's own result, and all of them side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from kbsa._files import PathLike, written_or_returned
from kbsa._results import display, sentences
from kbsa._results.display import TITLES, Page
from kbsa._results.frames import as_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kbsa._results.result import Result

_NONE = (
    "This result holds no indices by output: it has too many outputs, or an older kbsa saved it. "
    "Run the analysis with the ones that you want in `outputs=[...]`."
)


class ByOutput(Mapping[str, "Result"]):
    """A mapping from each output's name to its result. Shown, it has a column for each output."""

    def __init__(self, results: Mapping[str, "Result"]) -> None:
        self._results = results

    def __getitem__(self, name: str) -> "Result":
        if str(name) not in self._results:
            known = f"The analysed outputs are {list(self)}." if self else _NONE
            raise KeyError(f"There is no result for the output {name!r}. {known}")
        return self._results[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self, kinds: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The outputs' tables one below the other, with a first column `output`."""
        if not self:
            raise ValueError(_NONE)
        frames = {name: result.to_frame(kinds) for name, result in self.items()}
        return pd.concat(frames, names=["output"]).reset_index(0).reset_index(drop=True)

    def to_csv(self, path: PathLike | None = None) -> str | None:
        """Write `to_frame()` as `Result.to_csv` would. Without a path, return the text."""
        return written_or_returned(path, as_csv(self.to_frame()))

    def plot(self, kind: str | None = None, *, top: int = 30) -> "Figure":
        """Draw one `kind` of index, by default the total, with a marker for each output."""
        from kbsa._results import plot

        frame = display.in_order(self.to_frame(), self._order())
        chart = display.chart_of(next(iter(self.values())))
        kind = chart.kind(kind)
        rows = frame[frame["kind"] == kind]
        label = f"{TITLES[kind]}: {chart.label}"
        chart = replace(chart, frame=rows.assign(kind=rows["output"]), label=label)
        return plot.indices(chart, {name: name for name in self}, top)

    def __repr__(self) -> str:
        return self._page().text() if self else _NONE

    def _repr_html_(self) -> str | None:
        return self._page().html() if self else None

    def _order(self) -> list[str]:
        return sentences.by_largest([result.to_frame() for result in self.values()])

    def _page(self) -> Page:
        """A row by kind, kernel and input, and a column for each output."""
        pages = {name: display.page_of(result) for name, result in self.items()}
        order = self._order()
        columns = {
            name: pd.concat(dict(page.cells.reindex(order, level="input").items()))
            for name, page in pages.items()
        }
        answer = _merged({name: page.answer for name, page in pages.items()})
        remarks = _merged({name: page.remarks for name, page in pages.items()})
        return Page(answer, pd.concat(columns, axis=1).fillna(""), remarks)


def parts_of(result: "Result") -> dict[str, "Result"]:
    """The results that it holds for its outputs. That of a single output holds none."""
    return {name: own for name, own in result.by_output.items() if own is not result}


def _merged(lines: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines that are an output's own, each under its name, and then those that all share."""
    shared = [line for line in next(iter(lines.values())) if all(line in o for o in lines.values())]
    own = [f"{name}: {line}" for name in lines for line in lines[name] if line not in shared]
    return [*own, *shared]
