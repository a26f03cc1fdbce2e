"""A behaviour's whole story: what governs the output overall, whether it occurs, and within it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import chain, product
from typing import TYPE_CHECKING, Any

import pandas as pd

from kbsa._arguments import documented
from kbsa._files import PathLike, write_whole, written_or_returned
from kbsa._problem.labels import names_in
from kbsa._results import display, json, latex, sentences
from kbsa._results.by_output import parts_of
from kbsa._results.frames import Probability, as_csv, every_index
from kbsa._results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kbsa._results.plot import Story

QUESTIONS = {
    "overall": "Overall",
    "whether": "For whether the behaviour occurs",
    "within": "Within the behaviour",
}

KEY = (
    "The behaviour is the set of outcomes of interest. Three questions are asked: which inputs "
    "govern the output overall, which decide whether the behaviour occurs, and which govern the "
    "output within it. An index compares the variation that is due to one input with the whole: 0 "
    "is no effect, and 1 is all of it. The first-order index counts the input alone, and the total "
    "index adds its interactions with the other inputs. Indices need not sum to 1. An emulator is "
    "a fast statistical approximation of the model."
)
CAPTIONS = (
    "The indices for each question. The black lines are their confidence intervals.",
    "An input's effect is how far the mean output departs from its average, given that input's "
    "value. For whether the behaviour occurs, the curve is its probability given that value (for a "
    "graded behaviour, its mean weight), and the grey line is the average. The bands are pointwise "
    "confidence intervals, and the shading is the input's distribution.",
)

_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 67em; margin: 2em auto; padding: 0 1em }}
body {{ overflow-wrap: break-word }}
h1 {{ font-size: 1.5em; line-height: 1.25 }}
p {{ max-width: 50em }}
table {{ border-collapse: collapse; font-size: 0.85em; font-variant-numeric: tabular-nums }}
th, td {{ padding: 0.15em 0.7em; border-bottom: 1px solid #ddd; text-align: left }}
td {{ white-space: nowrap }}
</style>
<h1>{title}</h1>
{body}
</html>
"""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Explanation:
    """Three questions about a behaviour, answered from the same runs. `kbsa.explain` makes it.

    Attributes
    ----------
    overall
        The `Result` for the output under the inputs' initial distribution.
    whether
        The `Result` for whether the behaviour occurs: the indices of the weight.
    within
        The `Result` for the output within the behaviour, under the target distribution.
    effects
        The main effects E[Y given the input] - E[Y], in the output's units, with their confidence
        bands. For `whether`, Y is the weight. The columns are question, input, x, value, low and
        high, and with several outputs also output. For a categorical input, x is a label.
    laws
        A histogram of each input's `initial` and `target` distribution, in bins from `left` to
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
        """The text of one LaTeX table with `digits` decimals, for pdflatex with booktabs."""
        cells = {
            f"{QUESTIONS[question]}, {kernel} kernel": block.droplevel("kernel")
            for question, result in self._answered().items()
            for kernel, block in display.cells_of(result, digits).groupby("kernel", sort=False)
        }
        table = pd.concat(cells).drop(columns=display.TITLES["upper_bound"], errors="ignore")
        remarks = [f"{self._title()}.", *display.how_often(self.within), display.basis(self.within)]
        remarks += [*self._dependence(), *self._definitions(), *self._notes()]
        return latex.table(table.fillna(""), list(map(display.for_print, remarks)))

    @documented
    def plot(
        self,
        *,
        top: int = 8,
        inputs: Sequence[str] | None = None,
        output: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """One figure with a column for each question: the indices, and some inputs' effects.

        Parameters
        ----------
        {top}
        {inputs to draw}
        {output to draw}
        {labels}

        Returns
        -------
        matplotlib.figure.Figure
        """
        from kbsa._results import plot

        return plot.whole(self._drawn(top, inputs, output, labels))

    @documented
    def figures(
        self,
        *,
        top: int = 8,
        inputs: Sequence[str] | None = None,
        output: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> "dict[str, Figure]":
        """The panels of `plot` as separate figures, which are narrow enough for a phone.

        Parameters
        ----------
        {top}
        {inputs to draw}
        {output to draw}
        {labels}

        Returns
        -------
        dict
            A figure for each question and for each drawn input, under a sentence that describes it.
        """
        from kbsa._results import plot

        return plot.separate(self._drawn(top, inputs, output, labels))

    def save(self, path: PathLike) -> None:
        """Write the explanation to `path`, as JSON that `kbsa.load` reads."""
        results = {key: json.document_of(result) for key, result in self._results().items()}
        fields = {**results, "effects": self.effects, "laws": self.laws}
        write_whole(path, json.dumps(json.document(json.EXPLANATION, fields)))

    @documented
    def to_html(
        self, path: PathLike | None = None, *, labels: Mapping[str, str] | None = None
    ) -> str | None:
        """Write a report of one page that needs no network: the answer, figures, tables and notes.

        Parameters
        ----------
        path
            The file to write.
        {labels}

        Returns
        -------
        str or None
            The page's text, if there is no `path`.
        """
        return written_or_returned(path, _relabelled(self, _labels_for(self, labels))._page())

    def __repr__(self) -> str:
        table = [self._totals().to_string()] if self._two_totals() else []
        blocks = [[f"{self._title()}.", *self._story()], [*self._definitions(), self._basis()]]
        answer, *others = map(display.wrapped, [*blocks, self._notes()])
        return "\n\n".join(filter(None, [answer, *table, *others]))

    def _repr_html_(self) -> str:
        table = display.as_table(self._totals()) if self._two_totals() else ""
        answer = display.paragraphs([f"{self._title()}.", *self._story()])
        remarks = display.paragraphs([*self._definitions(), self._basis(), *self._notes()])
        return display.as_typed(answer + table + self._images() + remarks)

    def _page(self) -> str:
        body = [display.paragraphs([self._basis(), *self._story()]), "<h2>How to read this</h2>"]
        meaning = sentences.meaning(self.within.to_frame()["kernel"].unique(), self.within.scale)
        body += [display.paragraphs([KEY, meaning, *self._definitions()]), self._images()]
        for question, result in self._answered().items():
            cells = display.page_of(result).cells
            frame = cells.drop(columns=display.TITLES["upper_bound"], errors="ignore")
            body += [f"<h2>{QUESTIONS[question]}</h2>", display.as_table(frame)]
        if notes := list(filter(None, map(display.for_print, self._notes()))):
            body += ["<h2>Notes</h2>", display.paragraphs(notes)]
        return _PAGE.format(title=escape(self._title()), body="\n".join(body))

    def _images(self) -> str:
        from kbsa._results import plot

        images = [plot.as_html(figure, text) for text, figure in self.figures().items()]
        groups = images[: len(self._answered())], images[len(self._answered()) :]
        return "".join(
            f'<figure style="margin: 1em 0">{"".join(group)}'
            f"<figcaption>{text}</figcaption></figure>"
            for group, text in zip(groups, CAPTIONS, strict=True)
            if group
        )

    def _drawn(
        self, top: int, inputs: Sequence[str] | None, output: str | None, labels: object
    ) -> "Story":
        """What the figures show."""
        from kbsa._results import plot

        texts = _labels_for(self, labels)
        story = _relabelled(self, texts)
        results, effects = story._answered(), story.effects.copy()
        chosen = output = output and texts.get(output, output)
        if output is not None:
            results |= {
                key: one.by_output[output] for key, one in results.items() if key != "whether"
            }
        if "output" in effects:
            output = output or effects["output"][effects["question"] != "whether"].iloc[0]
            effects = effects[(effects["output"] == output) | (effects["question"] == "whether")]
        yes_no, mean = (
            self.probability is None or self.probability.yes_no,
            float(self.probability or 0),
        )
        shifted = effects[["value", "low", "high"]].add(mean).clip(0, 1 if yes_no else None)
        effects.update(shifted[effects["question"] == "whether"])
        on = f"effect on {output or next(iter(story.overall.by_output), 'the output')}"
        on += "" if self.overall.along_theta is None else ", mean over θ"
        axes = {"overall": on, "whether": "probability" if yes_no else "mean weight", "within": on}

        frames = {question: display.given(result) for question, result in results.items()}
        order, kernel = (
            sentences.by_largest([*frames.values()]),
            sentences.main_kernel(frames["overall"]),
        )
        indices = {
            question: frame[(frame["kernel"] == kernel) & (frame["kind"] != "upper_bound")]
            for question, frame in frames.items()
        }
        names, remark = plot.largest(display.in_order(pd.concat(indices.values()), order), top)
        known = list(effects["input"].unique())
        if inputs is None:
            inputs = _most_important([every_index(one) for one in results.values()], order, known)
        else:
            inputs = [texts.get(name, name) for name in names_in(inputs, "`inputs`")]
        if unknown := [name for name in inputs if name not in known]:
            raise ValueError(f"There are no effects of {unknown}, only of {known}.")
        name = display.chart_of(results["overall"]).sobol.get(
            kernel, f"index of the {kernel} kernel"
        )
        label = f"{name}, with its {sentences.level(self.within.confidence)} confidence interval"
        title = story._title(chosen)
        return plot.Story(
            indices, axes, title, label + remark, names, inputs, effects, story.laws, mean
        )

    def _title(self, output: str | None = None) -> str:
        """The outputs and the behaviour. A result that an older kbsa saved names no behaviour."""
        outputs = output or sentences.some(self.overall.settings.get("outputs", ["the output"]))
        behaviour = self.within.settings.get("behaviour")
        return f"Sensitivity of {outputs}" + f', for the behaviour "{behaviour}"' * bool(behaviour)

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

    def _definitions(self) -> list[str]:
        return list(dict.fromkeys(chain(*map(display.definitions, self._answered().values()))))

    def _basis(self) -> str:
        results, data = self._results(), self.within.settings.get("data")
        runs = max(result.model_calls for result in results.values())
        emulator = " An emulator was fitted to them." * any(r.emulated for r in results.values())
        text = (
            f"The analysis uses {runs:,} runs{f' from {data}' * bool(data)}.{emulator} The indices "
            f"are those of the {sentences.main_kernel(self.within.to_frame())} kernel, and each ± "
            f"is a {sentences.level(self.within.confidence)} confidence interval."
        )
        if not all(result.converged for result in self._answered().values()):
            text += " Some intervals are too wide: see the notes."
        return text

    def _notes(self) -> list[str]:
        """Each note once. One that is not about all the output's indices names its question."""
        results, said = self._answered(), []
        notes = list(chain(*(result.notes for result in results.values())))
        # Where one question's note continues another's, the longer one serves both.
        longest = (max((n for n in notes if n.startswith(note)), key=len) for note in notes)
        for note in dict.fromkeys(longest):
            about = [q for q, r in results.items() if any(map(note.startswith, r.notes))]
            shared = set(about) >= set(results) - {"whether"}
            names = " and ".join(QUESTIONS[question].lower() for question in about).capitalize()
            said.append((not shared, note if shared else f"{names}: {note}"))
        return [note for _, note in sorted(said, key=lambda pair: pair[0])]


def _most_important(frames: list[pd.DataFrame], order: list[str], known: list[str]) -> list[str]:
    """Up to three inputs: each question's first, and then the largest others that matter."""
    kind, idle = sentences.ranking_kind(frames), sentences.fixable(frames)
    firsts = [sentences.ranked(frame, kind)["input"].iloc[0] for frame in frames]
    chosen = [name for name in dict.fromkeys([*firsts, *order]) if name in known]
    return sorted([name for name in chosen if name not in idle][:3], key=order.index)


def _labels_for(story: Explanation, labels: object) -> dict[str, str]:
    """The user's `labels`, checked. An output that only the behaviour names may have one too."""
    names = [*story.overall.to_frame()["input"], *story.effects["input"], *story.overall.by_output]
    behaviour = story.within.settings.get("behaviour") or ""
    in_behaviour = (
        [name for name in labels if str(name) in behaviour] if isinstance(labels, Mapping) else []
    )
    return display.checked_labels(labels, list(dict.fromkeys([*names, *in_behaviour])))


def _relabelled(story: Explanation, texts: dict[str, str]) -> Explanation:
    """The same explanation, with the `texts` in place of the names of inputs and outputs."""
    if not texts:
        return story
    words = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))

    def renamed(value: Any) -> Any:
        return list(map(renamed, value)) if isinstance(value, list) else texts.get(value, value)

    def result(one: Result) -> Result:
        settings = one.settings.copy()
        for key in settings.keys() & {"inputs", "outputs", "dependent", "correlated"}:
            settings[key] = renamed(settings[key])
        if behaviour := settings.get("behaviour"):
            settings["behaviour"] = re.sub(
                rf"(?<!\w)({words})(?!\w)", lambda m: texts[m[0]], behaviour
            )
        each = {renamed(name): result(own) for name, own in parts_of(one).items()}
        frame = every_index(one).replace({"input": texts})
        return replace(one, _frame=frame, settings=settings, _by_output=each)

    columns = {"input": texts, "output": texts}
    results = {question: result(getattr(story, question)) for question in QUESTIONS}
    return Explanation(
        **results, effects=story.effects.replace(columns), laws=story.laws.replace(columns)
    )
