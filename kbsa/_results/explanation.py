"""A behaviour's whole story: what governs the output overall, whether it occurs, and within it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from kbsa._files import PathLike, write_whole, written_or_returned
from kbsa._results import display, json, sentences
from kbsa._results.frames import Probability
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
        of = {"overall": name, "whether": "probability" if yes_no else "weight", "within": name}
        frames = {question: result.to_frame() for question, result in results.items()}
        level = sentences.level(self.within.confidence)
        return plot.story(frames, effects, self.laws, of, level, top, inputs)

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
        return "\n\n".join(map(display.wrapped, filter(None, [self._story(), self._notes()])))

    def _repr_html_(self) -> str:
        return self._html(self._notes())

    def _html(self, notes: list[str]) -> str:
        from kbsa._results import plot

        image = plot.as_html(self.plot(), "The indices, and the leading inputs' effects and laws")
        story = display.paragraphs(self._story())
        return display.as_typed(story + image + display.paragraphs(notes))

    def _results(self) -> dict[str, Result]:
        return {"overall": self.overall, "whether": self.whether, "within": self.within}

    def _story(self) -> list[str]:
        frames = {question: result.to_frame() for question, result in self._results().items()}
        lines = display.how_often(self.within)
        lines += [f"{QUESTIONS[key]}, {sentences.lead(frame)}." for key, frame in frames.items()]
        return [*lines, sentences.what_to_fix(list(frames.values())), self._trust()]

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

    def _notes(self) -> list[str]:
        """Those that all three results share, and those of a result that has not converged."""
        results = self._results()
        shared = [n for n in self.within.notes if all(n in r.notes for r in results.values())]
        lines, more = list(shared), []
        for question, result in results.items():
            own = [f"`{question}`: {note}" for note in result.notes if note not in shared]
            if not result.converged:
                lines += own
            elif own:
                more.append(f"`{question}.notes`")
        return [*lines, f"There is more in {sentences.some(more)}."] if more else lines
