"""Figures of a result, an explanation or a target distribution.

Every series differs in shape as well as in colour. In an explanation, each question keeps its
colour from its ranking to its effects.
"""

import base64
import html
import io
import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import wraps
from itertools import cycle
from numbers import Integral
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from matplotlib.text import Text
from numpy.typing import NDArray

from kbsa._results.display import TITLES, Chart
from kbsa._types import Array

# Okabe and Ito's colours, which the common kinds of colour blindness keep apart.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
WIDTH = 6.3
DURATIONS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1, "ms": 1e-3, "µs": 1e-6}
Arguments = ParamSpec("Arguments")
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def escape(text: str) -> str:
    """Text that matplotlib draws as typed, and not as mathematics between two dollar signs."""
    return text.replace("$", r"\$")


def _with_fonts(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Give a figure's text a further font, if the usual one lacks some of its characters."""

    @wraps(draw)
    def drawn(*arguments: Arguments.args, **named: Arguments.kwargs) -> Figure:
        figure, usual = draw(*arguments, **named), font_manager.findfont(FontProperties())
        texts = {text: _lacking(usual, text.get_text()) for text in figure.findobj(Text)}
        if lacking := "".join(sorted(set("".join(texts.values())))):
            families = _families_with(lacking)
            for text in filter(texts.get, texts):
                text.set_fontfamily([*text.get_fontfamily(), *families])
        return figure

    return drawn


def _lacking(font: str, text: str) -> str:
    glyphs = font_manager.get_font(font)
    return "".join(c for c in text if not c.isspace() and not glyphs.get_char_index(ord(c)))


def _families_with(characters: str) -> list[str]:
    """Installed fonts that have these characters. matplotlib's own list may predate them."""
    families = []
    for path in sorted(font_manager.findSystemFonts(), key=lambda p: ("Regular" not in p, p)):
        with suppress(OSError, RuntimeError, ValueError):  # matplotlib cannot use every font.
            if len(left := _lacking(path, characters)) < len(characters):
                font_manager.fontManager.addfont(path)
                families.append(font_manager.get_font(path).family_name)
                characters = left
    if characters:
        warnings.warn(
            f"No installed font has the characters {characters[:10]!r}, so the figure shows boxes "
            "for them. Install a font that has them, such as Noto Sans CJK for Chinese, Japanese "
            "and Korean (on Debian or Ubuntu: apt install fonts-noto-cjk).",
            RuntimeWarning,
            stacklevel=2,
        )
    return families


@_with_fonts
def indices(chart: Chart, kinds: Mapping[str, str], top: int) -> Figure:
    """A row for each input and a marker for each of the `kinds`, in a panel for each kernel.

    The indices set the axis. An upper bound beyond it is an arrow at the edge.
    """
    frame, threshold = chart.frame, chart.threshold
    names, remark = largest(frame, top)
    without_bounds = frame.loc[frame["kind"] != "upper_bound", "high"]
    edge = 1.1 * without_bounds[np.isfinite(without_bounds)].max()
    present = [kind for kind in kinds if (frame["kind"] == kind).any()]
    height = 1.4 + len(names) * (0.1 + 0.07 * len(present))
    step = 0.75 / max(3, len(present))
    figure, panels = _panels(chart, height, max(map(len, names)))
    for axes, rows in panels:
        handles = {}
        for k, (kind, colour, marker) in enumerate(zip(present, cycle(COLOURS), cycle(MARKERS))):
            shown = rows[rows["kind"] == kind].set_index("input").reindex(names)
            y = np.arange(len(names)) + step * (k - (len(present) - 1) / 2)
            [handles[kinds[kind]]] = axes.plot(shown["value"], y, marker, color=colour, ms=4.5)
            handles[kinds[kind]].set_markerfacecolor("white")  # A short interval shows through.
            axes.hlines(y, shown["low"], shown["high"], color=colour, lw=1.2, zorder=3)
            if (beyond := (shown["value"] > edge).to_numpy()).any():
                arrows = np.full(beyond.sum(), edge), y[beyond]
                axes.plot(*arrows, ">", color=colour, ms=4.5, clip_on=False, zorder=4)
        if threshold is not None:
            handles[f"threshold {threshold:g}"] = axes.axvline(threshold, c="0.4", ls="--", lw=1)
        for row in range(1, len(names), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
        axes.axvline(0, color="0.6", lw=0.6, zorder=1)
        axes.grid(False, axis="y")
    first = panels[0][0]
    first.set_yticks(range(len(names)), names, **AS_TYPED)
    first.set(ylim=(len(names) - 0.5, -0.5), ylabel="input")
    if 0 < edge < frame["high"].max():
        first.set_xlim(min(0, frame["low"].min()) - 0.04 * edge, edge)
    if (frame["value"] > edge).any():
        remark += "\nAn arrow stands for an upper bound beyond the axis."
    figure.supxlabel(f"{chart.label}{remark}", fontsize="medium", **AS_TYPED)
    _legend(figure, handles, loc="outside upper center", ncols=4)
    return figure


@_with_fonts
def along_theta(chart: Chart, axis: str, seconds: float | None, top: int) -> Figure:
    """A line in its band for each input, in a panel for each kernel.

    If theta holds durations, each unit of it is that many `seconds`.
    """
    frame = chart.frame
    if seconds:
        longest = seconds * frame["theta"].abs().max()
        unit = next((name for name, size in DURATIONS.items() if longest >= 3 * size), "µs")
        frame = frame.assign(theta=frame["theta"] * seconds / DURATIONS[unit])
        axis = f"{axis} ({unit})"
    names, remark = largest(frame.sort_values("value", ascending=False, kind="stable"), top)
    figure, panels = _panels(replace(chart, frame=frame), 3.6, max(map(len, names)))
    for axes, rows in panels:
        lines = []
        styles = zip(names, cycle(COLOURS), cycle(MARKERS), cycle(DASHES))
        for name, colour, marker, dashes in styles:
            curve = rows[rows["input"] == name].sort_values("theta")
            theta, every = curve["theta"], max(1, len(curve) // 6)
            axes.fill_between(theta, curve["low"], curve["high"], color=colour, alpha=0.2, lw=0)
            lines += axes.plot(
                theta, curve["value"], c=colour, ls=dashes, marker=marker, ms=4, markevery=every
            )
        axes.set_xlabel(axis, **AS_TYPED)
        if frame["theta"].dtype.kind == "M":
            ticks = AutoDateLocator(frame["theta"].dt.tz, minticks=3, maxticks=6)
            axes.xaxis.set(
                major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, ticks.tz)
            )
    panels[0][0].set_ylabel(textwrap.fill(chart.label, 40), **AS_TYPED)
    if remark:
        figure.supxlabel(remark.strip(), fontsize="medium")
    _legend(figure, dict(zip(names, lines, strict=True)), loc="outside right center")
    return figure


@_with_fonts
def fit(fit: Mapping[str, Any]) -> Figure:
    """For each output, the leave-one-out predictions against the runs.

    The axes span the runs within the behaviour. Each panel says how many others lie beyond them.
    """
    outputs, inside = fit["held_out"], np.array(fit["inside"], dtype=bool)
    pairs = {n: np.array([o["observed"], o["predicted"]], float) for n, o in outputs.items()}
    borders = {name: _borders(observed, inside) for name, (observed, _) in pairs.items()}
    predicted_inside = inside  # An older result does not have it, and a border may tell it.
    for name, (low, high) in borders.items():
        if np.isfinite([low, high]).any():
            predicted_inside = (low < pairs[name][1]) & (pairs[name][1] < high)
    wrong = np.array(fit.get("predicted_inside", predicted_inside), dtype=bool) != inside

    figure = new_figure(np.clip(3.6 * len(pairs), 4.8, WIDTH), 1.4 + min(3.2, WIDTH / len(pairs)))
    row, handles = figure.subplots(1, len(pairs), squeeze=False)[0], {}
    series = {
        "within the behaviour": (inside, {"marker": "o", "c": COLOURS[0], "mew": 0}),
        "outside it": (~inside, {"marker": "x", "c": "0.5", "mew": 0.7}),
        "misclassified": (wrong, {"marker": "s", "c": COLOURS[1], "mfc": "none", "ms": 6}),
    }
    for axes, (name, points) in zip(row, pairs.items(), strict=True):
        edges = [border for border in borders[name] if np.isfinite(border)]
        counting = np.append(points[:, inside | wrong] if inside.any() else points, edges)
        low, high = np.nanmin(counting), np.nanmax(counting)
        room = (0.05 if inside.all() else 0.25) * (high - low or 1)
        axes.axline((low, low), slope=1, color="0.6", lw=0.8)
        for label, (rows, style) in series.items():
            if rows.any():
                [handles[label]] = axes.plot(*points[:, rows], **{"ls": "", "ms": 3, **style})
        for border in edges:
            axes.axhline(border, c="0.2", ls="--", lw=0.8)
            handles["threshold"] = axes.axvline(border, c="0.2", ls="--", lw=0.8)
        axes.set(xlim=(low - room, high + room), ylim=(low - room, high + room), aspect=1)
        label = f"{name}, from the model"
        if beyond := ((points < low - room) | (points > high + room)).any(axis=0).sum():
            label += f" ({beyond} runs lie outside the axes)"
        axes.set_xlabel(textwrap.fill(label, 60 // len(pairs)), **AS_TYPED)
    row[0].set_ylabel("leave-one-out prediction")
    missed = float(f"{100 * (1 - float(fit['predictivity'])):.2g}")
    title = f"An emulator of {fit['runs']:,} runs: {max(missed, 0):g}% of the variance unexplained"
    if len(inside) < fit["runs"]:
        title += f"\n{len(inside)} of them are drawn"
    if len(handles) > 1:
        _legend(figure, handles, loc="outside lower center", ncols=2, fontsize="small")
    if "predicted_inside" in fit and not inside.all():
        title += f"\nIt misclassifies {wrong.sum()} of these {len(wrong)} runs"
    figure.suptitle(title, fontsize="medium")
    return figure


def _borders(observed: Array, inside: NDArray[np.bool_]) -> tuple[float, float]:
    """The ends of the range of an output that holds just the runs inside; infinite if none does."""
    within, others = observed[inside], observed[~inside & np.isfinite(observed)]
    if not len(within) or ((within.min() <= others) & (others <= within.max())).any():
        return -np.inf, np.inf
    below = others[others < within.min()].max(initial=-np.inf)
    above = others[others > within.max()].min(initial=np.inf)
    return (below + within.min()) / 2, (within.max() + above) / 2


@_with_fonts
def distributions(initial: pd.DataFrame, target: pd.DataFrame) -> Figure:
    """Two samples: each input's histograms, and below them each pair's scatter."""
    d, both = initial.shape[1], pd.concat([initial, target])
    side = min(WIDTH, 1.5 + 1.5 * d)
    figure = new_figure(side, side)
    grid = figure.subplots(d, d, sharex="col", squeeze=False)
    spans = both.quantile([0.001, 0.999]).to_numpy().T
    bins = [np.histogram_bin_edges(span, 30) for span in spans]
    for (i, j), axes in np.ndenumerate(grid):
        if j > i:
            axes.remove()
            continue
        if i == j:
            axes.hist(initial.iloc[:, i], bins[i], color="0.75")
            axes.hist(target.iloc[:, i], bins[i], color=COLOURS[0], histtype="step", lw=1.4)
            axes.set(yticks=[], xlim=bins[i][[0, -1]] + np.ptp(bins[i]) * np.array([-0.03, 0.03]))
        else:
            for frame, colour in (initial, "0.75"), (target, COLOURS[0]):
                axes.plot(*frame.iloc[:, [j, i]].T.to_numpy(), ".", c=colour, ms=1, rasterized=True)
            axes.set_ylim(bins[i][[0, -1]])
            axes.tick_params(labelleft=j == 0)
        if j == 0:
            axes.set_ylabel(both.columns[i] if i else "draws", **AS_TYPED)
        if i == d - 1:
            axes.set_xlabel(both.columns[j], **AS_TYPED)
    figure.legend(
        [grid[0, 0].patches[0], grid[0, 0].patches[-1]],
        ["initial distribution", "target distribution"],
        loc="upper right",
        frameon=False,
    )
    return figure


def new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def as_html(figure: Figure, description: str) -> str:
    """An image that holds its own data. The figure is closed."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    style = "width: 22em; max-width: 100%; vertical-align: top"
    return f'<img src="{source}" alt="{html.escape(description)}" style="{style}">'


class _ShownOnce(Figure):
    """A figure that Jupyter does not show a second time when it is the value of a cell."""

    def _repr_mimebundle_(self, **_: object) -> None:
        if "inline" in plt.get_backend():
            plt.close(self)

    def savefig(self, *arguments: Any, **named: Any) -> None:
        with warnings.catch_warnings():  # `_families_with` has said it once, with the remedy.
            warnings.filterwarnings("ignore", r"Glyph \d+ .* missing")
            super().savefig(*arguments, **named)


def _legend(figure: Figure, handles: Mapping[str, Artist], **place: Any) -> None:
    # The names are set afterwards, because a legend may drop one that starts with an underscore.
    legend = figure.legend(list(handles.values()), ["-"] * len(handles), frameon=False, **place)
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=name, **AS_TYPED)


def _panels(
    chart: Chart, height: float, longest_name: int
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    frame = chart.frame
    kernels = frame["kernel"].unique()
    width = max(WIDTH, 1 + 0.09 * longest_name + 1.6 * len(kernels))
    figure = new_figure(width, height)
    row = figure.subplots(1, len(kernels), sharex=True, sharey=True, squeeze=False)[0]
    panels = []
    for axes, kernel in zip(row, kernels, strict=True):
        known_as = f":\n{chart.sobol[kernel]}" if kernel in chart.sobol else ""
        axes.set_title(f"{kernel} kernel{known_as}", fontsize="medium", **AS_TYPED)
        panels.append((axes, frame[frame["kernel"] == kernel]))
    return figure, panels


def largest(frame: pd.DataFrame, top: int) -> tuple[list[str], str]:
    """The first inputs of the table, and a line that accounts for any others."""
    if not isinstance(top, Integral) or top < 1:
        raise ValueError(f"`top` is the number of inputs to draw, at least 1, not {top!r}.")
    names = list(frame["input"].unique())
    if len(names) <= top:
        return names, ""
    rest = np.ceil(1000 * frame.loc[frame["input"].isin(names[top:]), "high"].max()) / 1000
    remark = f"\nThe {top} largest of {len(names)}. No other interval goes above {rest:.3f}."
    return names[:top], remark


COLOUR = {"overall": "0.3", "whether": COLOURS[1], "within": COLOURS[0]}
TITLE = {"overall": "overall", "whether": "whether it occurs", "within": "within the behaviour"}
BARS: dict[str, tuple[float, dict[str, Any]]] = {
    "first_order": (-1, {"alpha": 0.85, "lw": 0}),
    "total": (0, {"alpha": 0.3, "lw": 0}),
    "independent_total": (1, {"fill": False, "lw": 0.9}),
}
"""Each kind's place in an input's row, and its style."""
NARROW, LINE = 3.6, 38
"""The inches of a figure whose text is legible on a phone, and the letters that fit across it."""


@dataclass(frozen=True)
class Story:
    """What the figures of an explanation show. Each question has an entry in the first two."""

    indices: Mapping[str, pd.DataFrame]
    """The indices to draw, for one kernel, with a row for each of the `names`."""
    axes: Mapping[str, str]
    """The label of the effects' axis."""
    title: str
    label: str
    """The label of the indices' axis."""
    names: list[str]
    inputs: Sequence[str]
    """The inputs whose `effects` and `distributions` are drawn."""
    effects: pd.DataFrame
    distributions: pd.DataFrame
    mean_weight: float


@_with_fonts
def whole(story: Story) -> Figure:
    """A column for each question: its indices at the top, and below them each input's effect."""
    title = folded(story.title, 76, 3)
    heights = [1.5 + 0.15 * title.count("\n") + 0.36 * len(story.names)]
    heights.append(0.7 + 1.5 * len(story.inputs) if story.inputs else 0.01)
    figure = new_figure(WIDTH, sum(heights))
    figure.suptitle(title, size="medium", **AS_TYPED)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    row = upper.subplots(1, len(story.indices), sharex=True, sharey=True)
    for axes, question in zip(row, story.indices, strict=True):
        _ranking(axes, story, question, 0.28)
        axes.set_title(folded(TITLE[question], 17, 2), **_heading(question))
    names = [folded(name, 24, 2) for name in story.names]
    row[0].set_yticks(range(len(names)), names, **AS_TYPED)
    upper.supxlabel(story.label, fontsize="small", **AS_TYPED)
    _key(upper, pd.concat(story.indices.values()), "outside upper right")
    if not story.inputs:
        return figure
    shape = len(story.inputs), len(story.indices)
    grid = lower.subplots(*shape, sharex="row", sharey="col", squeeze=False)
    for row, name in zip(grid, story.inputs, strict=True):
        for axes, question in zip(row, story.indices, strict=True):
            _effect(axes, story, question, name, 20)
        row[len(row) // 2].set_xlabel(folded(name, 40, 2), size="small", **AS_TYPED)
    for axes, question in zip(grid[0], story.indices, strict=True):
        heading = f"{TITLE[question]}:\n{folded(story.axes[question], 24, 3)}"
        axes.set_title(heading, color=COLOUR[question], size="small", **AS_TYPED)
    lower.supxlabel(f"{SHADED} Bands are confidence intervals.", fontsize="small")
    return figure


SHADED = "The input's distribution is shaded grey."


def separate(story: Story) -> dict[str, Figure]:
    """A narrow figure for each question's indices and each input's effects, by its description."""
    figures = {}
    for question, rows in story.indices.items():
        first = rows.sort_values("value", ascending=False).query("kind == 'first_order'").iloc[0]
        description = (
            f"The sensitivity indices {TITLE[question].replace('whether', 'for whether')}. The "
            f"largest first-order index is {first['value']:.2f}, for {first['input']}."
        )
        figures[description] = _narrow_ranking(story, question)
    for name in story.inputs:
        description = f"The effect of {name} for each question, with its confidence band. {SHADED}"
        figures[description] = _narrow_effects(story, name)
    return figures


@_with_fonts
def _narrow_ranking(story: Story, question: str) -> Figure:
    """Each name stands above its bars, so that it has the figure's whole width."""
    names, title = [folded(name, LINE, 2) for name in story.names], folded(story.title, 44, 4)
    pitch = 0.42 + 0.2 * max(name.count("\n") for name in names)
    figure = new_figure(NARROW, 1.75 + 0.16 * title.count("\n") + pitch * len(names))
    axes, step = figure.subplots(), 0.08 / pitch
    _ranking(axes, story, question, step)
    for y, name in enumerate(names):
        place: dict[str, Any] = {"xytext": (2, 0), "textcoords": "offset points", "va": "bottom"}
        axes.annotate(name, (0, y - 1.5 * step), **place, **AS_TYPED)
    highest = pd.concat(story.indices.values())["high"].max()
    axes.set(yticks=[], ylim=(len(names) - 1 + 2.5 * step, 2 * step - 1), xlim=(0, 1.03 * highest))
    axes.set_title(TITLE[question], **_heading(question))
    axes.set_xlabel(textwrap.fill(story.label, 42), size="small", **AS_TYPED)
    figure.suptitle(title, size="small", **AS_TYPED)
    _key(figure, story.indices[question], "outside lower center")
    return figure


@_with_fonts
def _narrow_effects(story: Story, name: str) -> Figure:
    figure = new_figure(NARROW, 0.8 + 1.6 * len(story.indices))
    column = figure.subplots(len(story.indices), 1, sharex=True)
    drawn = story.effects[story.effects["input"].isin(story.inputs)]
    for axes, question in zip(column, story.indices, strict=True):
        _effect(axes, story, question, name, 34)
        # All drawn inputs share this range, so that a negligible effect looks negligible.
        rows = drawn[drawn["question"] == question]
        axes.update_datalim([(0, rows["low"].min()), (0, rows["high"].max())], updatex=False)
        axes.autoscale_view()
        heading = folded(f"{TITLE[question]}: {story.axes[question]}", 38, 3)
        axes.set_title(heading, color=COLOUR[question], size="small", **AS_TYPED)
    column[-1].set_xlabel(folded(name, LINE - 6, 3), **AS_TYPED)
    figure.supxlabel(SHADED, fontsize="small")
    return figure


def _heading(question: str) -> dict[str, Any]:
    return {"color": COLOUR[question], "size": "medium", "weight": "bold"}


def _key(part: Figure | SubFigure, indices: pd.DataFrame, place: Any) -> None:
    kinds = [kind for kind in BARS if indices["value"][indices["kind"] == kind].count()]
    handles = [Patch(color="0.3", **BARS[kind][1]) for kind in kinds]
    style: dict[str, Any] = {"handlelength": 1, "columnspacing": 0.9, "handletextpad": 0.4}
    names = [TITLES[kind] for kind in kinds]
    part.legend(handles, names, loc=place, ncols=3, frameon=False, fontsize="small", **style)


def _bare(axes: Axes) -> None:
    axes.tick_params(labelsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(False)


def _ranking(axes: Axes, story: Story, question: str, step: float) -> None:
    """The inputs have the same rows for every question, so that each can be followed."""
    rows, y = story.indices[question], np.arange(len(story.names))
    for kind, (place, fill) in BARS.items():
        shown = rows[rows["kind"] == kind].set_index("input").reindex(story.names)
        if shown["value"].count():
            colours: dict[str, Any] = dict.fromkeys(["color", "edgecolor"], COLOUR[question])
            axes.barh(y + place * step, shown["value"], 0.93 * step, **colours, **fill)
            axes.hlines(y + place * step, shown["low"], shown["high"], color="black", lw=0.8)
        elif kind == "total":  # A missing bar would look like an index of 0.
            corner: dict[str, Any] = {"transform": axes.transAxes, "ha": "right"}
            axes.text(0.97, 0.03, "totals withheld", size="small", style="italic", **corner)
    axes.set_ylim(len(y) - 0.4, -0.6)
    _bare(axes)


def _effect(axes: Axes, story: Story, question: str, name: str, letters: int) -> None:
    """One input's effect, over its distribution. That many `letters` fit along the axis."""
    own, shares = (one[one["input"] == name] for one in (story.effects, story.distributions))
    rows, colour = own[own["question"] == question], COLOUR[question]
    share = shares["target" if question == "within" else "initial"].to_numpy()
    labels = [] if shares["left"].count() else list(dict.fromkeys([*shares["x"], *own["x"]]))
    axes.axhline(story.mean_weight if question == "whether" else 0, color="0.75", lw=0.6)
    if labels:
        x = np.array([labels.index(label) for label in rows["x"]])
        axes.vlines(x, rows["low"], rows["high"], color=colour, lw=1.2)
        axes.plot(x, rows["value"], "o", color=colour, ms=3.5)
        left, width = np.arange(len(share)) - 0.35, np.array(0.7)
        _label_ticks(axes, labels, letters)
    else:
        rows = rows.astype({"x": float}).sort_values("x")
        axes.fill_between(rows["x"], rows["low"], rows["high"], color=colour, alpha=0.25, lw=0)
        axes.plot(rows["x"], rows["value"], color=colour, lw=1.4)
        left, width = shares["left"].to_numpy(), (shares["right"] - shares["left"]).to_numpy()
        axes.locator_params(axis="x", nbins=letters // 7 + 1)
    # The histogram fills the lowest third of the axes, whatever their range.
    height, along = share / width / (share / width).max() / 3, axes.get_xaxis_transform()
    axes.bar(left, height, width, align="edge", color="0.88", transform=along, zorder=0)
    _bare(axes)


def _label_ticks(axes: Axes, labels: Sequence[object], letters: int) -> None:
    axes.set_xlim(-0.7, len(labels) - 0.3)
    texts = [f"{one:g}" if isinstance(one, float) else folded(str(one), 10, 2) for one in labels]
    step = 1 + 2 * len(labels) // letters
    longest = max(len(line) for text in texts for line in text.split("\n"))
    turned = 90 if len(texts[::step]) * (longest + 1) > letters else 0
    axes.set_xticks(range(0, len(labels), step), texts[::step], rotation=turned, **AS_TYPED)


def folded(text: str, width: int, lines: int) -> str:
    """The text on that many lines at most. One that is too long loses its middle.

    A Chinese character is as wide as two letters.
    """
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    width = max(round(width / (1 + wide / max(len(text), 1))), 2)
    folded = textwrap.wrap(text, width)
    if len(folded) <= lines:
        return "\n".join(folded)
    return "\n".join([*folded[: lines - 1], f"…{text[1 - width :]}"])
