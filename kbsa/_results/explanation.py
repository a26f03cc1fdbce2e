"""A behaviour's whole story: what governs the output overall, whether it occurs, and within it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import TYPE_CHECKING

import pandas as pd

from kbsa._files import PathLike, write_whole, written_or_returned
from kbsa._results import display, json, latex, sentences
from kbsa._results.frames import Probability, as_csv, every_index
from kbsa._results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUESTIONS = {
    "overall": "Overall",
    "whether": "For whether the behaviour occurs",
    "within": "Within the behaviour",
}

_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>What governs this behaviour</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 50em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; font-size: 0.85em; font-variant-numeric: tabular-nums }}
th, td {{ padding: 0.15em 0.7em; border-bottom: 1px solid #ddd; text-align: left }}
</style>
<h1>What governs this behaviour</h1>
{body}
</html>
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation:
    """Three questions about a behaviour, answered from the same runs. `kbsa.explain` makes it.

    Attributes
    ----------
    overall
        What governs the output under the initial law.
    whether
        What decides whether the behaviour occurs: the indices of the weight.
    within
        What governs the output within the behaviour, under the target law.
    effects
        The first-order functionals, E[Y given the input] less E[Y], in the output's units. For
        `whether`, Y is the weight. The columns are question, input, x, value, low and high, and
        with several outputs also output. For a categorical input, x is a label.
    laws
        For each input, the shares of the `initial` and of the `target` law in bins from `left` to
        `right`. A label has no edges, and stands in `x`.
    """

    overall: Result
    whether: Result
    within: Result
    effects: pd.DataFrame
    laws: pd.DataFrame

    @property
    def probability(self) -> Probability | None:
        """The behaviour's probability, as `value`, `low` and `high`."""
        return self.within.probability

    def to_frame(
        self, kinds: str | Sequence[str] | None = None, *, by_output: bool = False
    ) -> pd.DataFrame:
        """The three tables of `Result.to_frame(kinds)` as one, with a first column `question`.

        With `by_output`, each output has its own indices, and a second column names it.
        """
        frames = {
            question: (result.by_output if by_output else result).to_frame(kinds)
            for question, result in self._results().items()
        }
        return pd.concat(frames, names=["question"]).reset_index(0).reset_index(drop=True)

    def to_csv(
        self,
        path: PathLike | None = None,
        *,
        kinds: str | Sequence[str] | None = None,
        by_output: bool = False,
    ) -> str | None:
        """Write `to_frame` as `Result.to_csv` would. Without a path, return the text."""
        return written_or_returned(path, as_csv(self.to_frame(kinds, by_output=by_output)))

    def to_latex(self, *, digits: int = 3) -> str:
        """One table of the three questions, for pdflatex with the package booktabs."""
        cells = {
            f"{QUESTIONS[question]}, {kernel} kernel": block.droplevel("kernel")
            for question, result in self._answered().items()
            for kernel, block in display.cells_of(result, digits).groupby("kernel", sort=False)
        }
        table = pd.concat(cells).drop(columns=display.TITLES["upper_bound"], errors="ignore")
        remarks = [*display.how_often(self.within), display.basis(self.within)]
        remarks += [*self._dependence(), *self._remarks(), *self._cautions()]
        return latex.table(table.fillna(""), list(map(display.for_print, remarks)))

    def plot(
        self, *, top: int = 8, inputs: Sequence[str] | None = None, output: str | None = None
    ) -> "Figure":
        """Draw the `top` inputs' indices for each question, and under them the effects and laws.

        The effects are those of `inputs`, by default three that lead. Of several outputs, `output`
        chooses one. Without it the indices are those of all, and the effects those of the first.
        """
        from kbsa._results import plot

        results = self._results()
        if output is not None:
            results |= {key: results[key].by_output[output] for key in ("overall", "within")}
        effects = self.effects
        if "output" in effects:
            output = output or effects["output"][effects["question"] != "whether"].iloc[0]
            effects = effects[(effects["output"] == output) | (effects["question"] == "whether")]
        name = output or next(iter(self.overall.by_output), "the output")
        yes_no = self.probability is None or self.probability.yes_no
        on = f"effect on\n{plot.folded(name, 13, 2)}"
        if self.overall.along_theta is not None:
            on += ",\nmean over θ"
        chance = "P(behaviour | x)" if yes_no else "E[weight | x]"
        axes = {"overall": on, "whether": chance, "within": on}
        mean = float(self.probability or 0)
        shifted = effects[["value", "low", "high"]].add(mean).clip(0, 1 if yes_no else None)
        effects = effects.copy()
        effects.update(shifted[effects["question"] == "whether"])
        frames = {question: display.given(results[question]) for question in self._answered()}
        idle = sentences.fixable([every_index(results[question]) for question in frames])
        label = f"{sentences.level(self.within.confidence)} interval"
        return plot.story(frames, effects, self.laws, axes, mean, label, top, inputs, idle)

    def save(self, path: PathLike) -> None:
        """Write everything as JSON that `kbsa.load` reads."""
        results = {key: json.document_of(result) for key, result in self._results().items()}
        fields = {**results, "effects": self.effects, "laws": self.laws}
        write_whole(path, json.dumps(json.document(json.EXPLANATION, fields)))

    def to_html(self, path: PathLike | None = None) -> str | None:
        """Write one page that needs no network: the sentences, the figure and the three tables.

        Without a path, return its text.
        """
        parts = [self._html(notes=[])]  # Each table has its own notes.
        for question, result in self._results().items():
            parts += [f"<h2>{QUESTIONS[question]}</h2>", display.page_of(result).html()]
        return written_or_returned(path, _PAGE.format(body="\n".join(parts)))

    def __repr__(self) -> str:
        table = [self._totals().to_string()] if self._two_totals() else []
        blocks = [self._story(), [*self._remarks(), self._trust()], self._notes()]
        answer, *others = (display.wrapped(block) for block in blocks)
        return "\n\n".join(filter(None, [answer, *table, *others]))

    def _repr_html_(self) -> str:
        return self._html(self._notes())

    def _html(self, notes: list[str]) -> str:
        from kbsa._results import plot

        image = plot.as_html(self.plot(), "The indices, and the leading inputs' effects and laws")
        table = self._totals().to_html(border=0) if self._two_totals() else ""
        story, remarks = map(
            display.paragraphs, (self._story(), [*self._remarks(), self._trust(), *notes])
        )
        return display.as_typed(story + table + image + remarks)

    def _results(self) -> dict[str, Result]:
        return {"overall": self.overall, "whether": self.whether, "within": self.within}

    def _answered(self) -> dict[str, Result]:
        """Nothing varies within a behaviour that fixes the output."""
        results = self._results().items()
        return {
            key: one for key, one in results if key != "within" or one.first_order.count().any()
        }

    def _two_totals(self) -> bool:
        return any(map(display.has_two_totals, self._answered().values()))

    def _story(self) -> list[str]:
        frames = {question: every_index(result) for question, result in self._answered().items()}
        kind, lines = sentences.ranking_kind(frames.values()), display.how_often(self.within)
        for question, start in QUESTIONS.items():
            said = (
                sentences.lead(frames[question], kind) if question in frames else "nothing varies"
            )
            lines.append(f"{start}, {said}.")
        advice = sentences.what_to_fix(
            list(frames.values()),
            dependent=self._two_totals(),
            correlated=self.overall.settings.get("dependent", []),
        )
        return [*lines, *self._dependence(), advice]

    def _dependence(self) -> list[str]:
        where = {"overall": " overall", "within": " within the behaviour"}
        results = self._answered()
        return [
            line
            for key in where
            if key in results
            for line in display.dependence(results[key], where[key])
        ]

    def _totals(self) -> pd.DataFrame:
        """The totals as text, with the independent ones of each question that has its own."""
        columns, frames = {}, {key: display.given(one) for key, one in self._answered().items()}
        for (question, frame), kind in product(frames.items(), sentences.TOTALS):
            if len(rows := sentences.ranked(frame, kind).dropna(subset="value")):
                value = sentences.Ranking(rows, kind=kind).value
                columns[question, display.TITLES[kind]] = {
                    name: value(name) for name in rows["input"]
                }
        return pd.DataFrame(columns).reindex(sentences.by_largest(list(frames.values()))).fillna("")

    def _remarks(self) -> list[str]:
        return list(dict.fromkeys(chain(*map(display.definitions, self._answered().values()))))

    def _trust(self) -> str:
        results = self._results()
        runs = max(result.model_calls for result in results.values())
        emulator = ", through an emulator" if any(r.emulated for r in results.values()) else ""
        text = (
            f"This rests on {runs:,} runs{emulator}. The indices are those of the "
            f"{sentences.main_kernel(self.within.to_frame())} kernel, and each ± is a "
            f"{sentences.level(self.within.confidence)} interval."
        )
        if loose := [f"`{question}`" for question, r in results.items() if not r.converged]:
            text += f" Some intervals of {sentences.some(loose)} are too wide: see below."
        return text

    def _own_notes(self) -> dict[str, list[str]]:
        """Each answer's notes, less those that all share."""
        results = self._answered()
        shared = set.intersection(*(set(result.notes) for result in results.values()))
        return {key: [n for n in one.notes if n not in shared] for key, one in results.items()}

    def _cautions(self) -> list[str]:
        """The notes that all answers share, and those of one that has not converged."""
        results, own = self._results(), self._own_notes()
        lines = [note for note in self.overall.notes if note not in own["overall"]]
        for question in (key for key in own if not results[key].converged):
            lines += [f"`{question}`: {note}" for note in own[question]]
        return lines

    def _notes(self) -> list[str]:
        notes = (result.notes for result in reversed(self._answered().values()))
        return list(dict.fromkeys(chain(*notes)))
