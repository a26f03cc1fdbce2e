"""A result as it is shown: an answer, a table of text, and remarks below it."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from kbsa._problem.labels import refuse_repeats
from kbsa._results import latex, sentences
from kbsa._results.frames import every_index

if TYPE_CHECKING:
    from kbsa._results.result import Result

TITLES = {
    "first_order": "first order",
    "total": "total",
    "independent_total": "independent total",
    "upper_bound": "upper bound",
}


@dataclass(frozen=True)
class Page:
    """For a terminal or a notebook."""

    answer: Sequence[str]
    cells: pd.DataFrame
    remarks: Sequence[str]

    def text(self) -> str:
        return "\n\n".join([wrapped(self.answer), self.cells.to_string(), wrapped(self.remarks)])

    def html(self) -> str:
        return as_typed(paragraphs(self.answer) + as_table(self.cells) + paragraphs(self.remarks))


@dataclass(frozen=True)
class Chart:
    """What a plot needs of a result: its table with the largest indices first, and their names."""

    frame: pd.DataFrame
    label: str
    sobol: Mapping[str, str]
    """For each kernel that gives Sobol' indices, their name."""
    threshold: float | None

    def kind(self, asked: str | None) -> str:
        """The kind of index to draw, which the result must have."""
        given = set(self.frame["kind"])
        kind = asked or next(k for k in ("total", "upper_bound", "first_order") if k in given)
        return of_kind(self.frame, kind)["kind"].iloc[0]


def page_of(result: "Result") -> Page:
    frame = chart_of(result).frame
    kernel = sentences.main_kernel(result.to_frame())
    if hasattr(result, "verdict"):
        verdict = result.verdict().loc[frame["input"].unique()]
        answer = sentences.screened(verdict, threshold_of(result))
    else:
        indices = result.to_frame()
        lead = sentences.lead(indices, sentences.ranking_kind([indices]))
        answer = f"By the {kernel} kernel, {lead}."
    spoken_of = frame["kernel"] == kernel
    cells = _cells(result, pd.concat([frame[spoken_of], frame[~spoken_of]]), 3)
    return Page([answer, *dependence(result), *how_often(result)], cells, _remarks(result))


def chart_of(result: "Result", *, pointwise: bool = False) -> Chart:
    """If `pointwise`, it is for the indices at each point of theta."""
    frame = in_order(given(result), sentences.by_largest([result.to_frame()]))
    kernels, root = list(frame["kernel"].unique()), result.scale == "root"
    scalar = result.settings.get("scalar", len(result.settings.get("outputs", ())) < 2)
    name = f"{'' if root else 'squared '}{'' if scalar else 'generalised '}Sobol' index"
    sobol = dict.fromkeys({"l2", "quadratic"} if scalar else {"l2"}, name)
    if result.along_theta is not None and not pointwise:
        sobol = {}
    if not (found := set(kernels) & set(sobol)):
        name = f"kernel-based index ({'square-root' if root else 'squared'} scale)"
    elif len(found) < len(kernels):
        name = "index" if root else "squared index"
    label = f"{name}, with its {sentences.level(result.confidence)} confidence interval"
    return Chart(frame, label, sobol, threshold_of(result) if hasattr(result, "verdict") else None)


def cells_of(result: "Result", digits: int) -> pd.DataFrame:
    """The table as text, in the inputs' own order."""
    return _cells(result, given(result), digits)


def as_latex(result: "Result", digits: int) -> str:
    cells = cells_of(result, digits).rename(lambda kernel: f"{kernel} kernel", level="kernel")
    remarks = [*dependence(result), *how_often(result), *_remarks(result)]
    return latex.table(cells, list(map(for_print, remarks)))


def for_print(remark: str) -> str:
    """The remark without its sentences on what to call, as the reader of a page has no Python."""
    calls = re.compile(r"kbsa\.[a-z]|\w\(\)|`result\.|`\w+=")
    kept = (one for one in re.split(r"(?<=\.) (?=[A-Z])", remark) if not calls.search(one))
    return re.sub(r"(?<!\S)`([a-z]+)`", r"\1", " ".join(kept))


def has_two_totals(result: "Result") -> bool:
    """Whether its target inputs are dependent, and it has a total of either kind."""
    frame = every_index(result)
    totals = frame["value"][frame["kind"].isin(sentences.TOTALS)]
    return bool(result.settings.get("dependent") and totals.count())


def dependence(result: "Result", where: str = "") -> list[str]:
    """That the inputs are dependent, if they are, and what follows from it."""
    if not (names := result.settings.get("dependent")):
        return []
    every = len(names) == len(result.settings["inputs"])
    where = where or (" within the behaviour" if result.probability else "")
    said = f"{'The inputs' if every else sentences.some(names)} are dependent{where}"
    if hasattr(result, "verdict"):
        return [
            f'{said}, so "negligible" does not mean that an input can be fixed: the others may '
            "only offset it. For its independent total, which shows that, use kbsa.explain."
        ]
    pairs, power = result.settings["correlated"], 1 if result.scale == "root" else 2
    return [" ".join([f"{said}.", *sentences.disagreements(every_index(result), pairs, power)])]


def threshold_of(screening: "Result") -> float:
    """That of a screening, on its scale."""
    return screening.settings.get("threshold", 0.1) ** (1 if screening.scale == "root" else 2)


def how_often(result: "Result") -> list[str]:
    """The line on the behaviour's probability, if there is a behaviour."""
    if result.probability is None:
        return []
    return [sentences.how_often(result.probability, result.confidence)]


def basis(result: "Result") -> str:
    """The scale of the values, the level of their intervals, and the runs behind them."""
    kernels = list(result.to_frame()["kernel"].unique())
    return (
        f"{sentences.meaning(kernels, result.scale)} The brackets hold "
        f"{sentences.level(result.confidence)} confidence intervals, from {result.model_calls:,} "
        "model calls."
    )


def _remarks(result: "Result") -> list[str]:
    text = basis(result)
    if plan := result.settings.get("plan"):  # Theorem 2's estimator has none, nor an older result.
        text += f" {sentences.method(plan, result.settings['groups'])}"
    return [text, *definitions(result), *result.notes]


def definitions(result: "Result") -> list[str]:
    """The definitions of any indices that a reader could mistake for others."""
    curve = result.along_theta is not None and "l2" in result.to_frame()["kernel"].array
    said = {sentences.TWO_TOTALS: has_two_totals(result), sentences.OF_CURVES: curve}
    return [sentence for sentence, due in said.items() if due]


def given(result: "Result") -> pd.DataFrame:
    """The table without any kind of index that is withheld, or that only repeats the total."""
    frame = every_index(result) if has_two_totals(result) else result.to_frame()
    known = frame.groupby("kind")["value"].transform("count") > 0
    return frame[known] if known.any() else frame


def of_kind(frame: pd.DataFrame, kind: str) -> pd.DataFrame:
    rows = frame[frame["kind"] == kind]
    if rows.empty:
        raise AttributeError(
            f"This result has no {kind!r} indices, only {list(frame['kind'].unique())}. "
            "kbsa.analyze gives every kind, and kbsa.screen the upper bounds alone."
        )
    return rows


def in_order(frame: pd.DataFrame, inputs: Sequence[str]) -> pd.DataFrame:
    places = {name: place for place, name in enumerate(inputs)}
    return frame.sort_values("input", key=lambda names: names.map(places), kind="stable")


def _cells(result: "Result", frame: pd.DataFrame, digits: int) -> pd.DataFrame:
    """Each index as text with its interval: a row by kernel and input, a column by kind."""
    text = [
        f"{value:z.{digits}f} [{low:z.{digits}f}, {high:z.{digits}f}]"
        if not math.isnan(value)
        else "n/a"
        for value, low, high in frame[["value", "low", "high"]].to_numpy()
    ]
    keys = ["kernel", "input"]
    table = frame.assign(text=text).pivot(index=keys, columns="kind", values="text")
    rows = pd.MultiIndex.from_product([frame[key].unique() for key in keys], names=keys)
    table = table.reindex(index=rows, columns=[kind for kind in TITLES if kind in table])
    table = table.fillna("").rename(columns=TITLES).rename_axis(columns=None)
    if hasattr(result, "verdict") and hasattr(result, "mu_star"):
        table[f"verdict at {threshold_of(result):g}"] = result.verdict().unstack()
        table["mu*"] = [f"{result.mu_star[name]:.{digits}g}" for _, name in rows]
    return table


def checked_labels(labels: object, names: Sequence[str]) -> dict[str, str]:
    """The user's text for some of the `names`. No two names may end up with the same text."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise TypeError(f"`labels` must be a dict such as {{'load': 'Load (kN)'}}, not {labels!r}.")
    texts = {str(name): str(text) for name, text in labels.items()}
    if unknown := [name for name in texts if name not in names]:
        raise ValueError(f"`labels` has text for {unknown}, but the names are {list(names)}.")
    refuse_repeats([texts.get(name, name) for name in dict.fromkeys(names)], "`labels`")
    return texts


def wrapped(lines: Sequence[str]) -> str:
    """Lines for a terminal. None breaks between a value and its ±."""
    unbroken = "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"
    filled = (
        textwrap.fill(line.replace(" ± ", unbroken), 88, break_on_hyphens=False) for line in lines
    )
    return "\n".join(filled).replace(unbroken, " ± ")


def paragraphs(lines: Sequence[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def as_table(cells: pd.DataFrame) -> str:
    """A table that scrolls sideways where the page is too narrow for it."""
    return f'<div style="overflow-x: auto">{cells.to_html(border=0)}</div>'


def as_typed(html: str) -> str:
    """The classes keep MathJax from reading a name between two dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'
