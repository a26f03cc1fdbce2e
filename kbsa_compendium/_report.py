"""How a notebook hands its results to the book, the paper and later notebooks."""

# The `kbsa` command must start at once and without the extra, so heavy imports wait for their use.

import html
import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import PACKAGE, RESULTS
from kbsa_compendium._record import FOLDER, NOT_PORTABLE, PUBLISHED, Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from kbsa import Explanation


class Report:
    """Shows a notebook's results in place and, when the workflow runs it, publishes them.

    In Jupyter and under nbval nothing is written. All text is plain: no character has a meaning
    in LaTeX, HTML or Markdown. Making a report also sets the compendium's figure style.

    `portable=False` says that the numbers shown can differ on another kind of processor, as those
    from a numerical dependency model do. The tests then compare only the words around them, and
    rely on the notebook's checks.
    """

    def __init__(self, *, portable: bool = True) -> None:
        import matplotlib.style

        matplotlib.style.use(PACKAGE / "style.mplstyle")
        self._folder = Path(os.environ[FOLDER]) if FOLDER in os.environ else None
        self._record = Record()
        self._mark = "" if portable else f"\n{NOT_PORTABLE}"
        self._others: dict[str, Record] = {}

    def table(
        self, name: str, table: Any, caption: str, *, digits: int = 3, marked: Any = None
    ) -> None:
        """Publish a kbsa result or a data frame, with floats shown to `digits` decimals.

        `marked` is a data frame of booleans, with some of the table's rows and columns. Cells
        where it is true get an asterisk and are highlighted. Say in the caption what that means.
        """
        import pandas as pd

        from kbsa_compendium import _tables, _tabular

        if isinstance(table, pd.DataFrame | pd.Series):
            full = pd.DataFrame(table)
            shown = _tables.as_text(full, digits)
        elif hasattr(table, "to_frame"):
            full, shown = table.to_frame(), _tables.of_result(table, digits)
            caption = f"{caption} {_tables.SCALE}"
        else:
            raise TypeError(
                f"Table {name!r} must be a kbsa result or a data frame, not {type(table).__name__}."
            )
        if shown.empty:
            raise ValueError(f"Table {name!r} is empty: give it at least one row and one column.")
        shown, markup = _tables.mark(shown, marked)
        grid = _tables.grid(shown)
        self._exhibit("table", name, caption, **grid)
        if self._folder:
            (self._folder / f"{name}.csv").write_bytes(_tables.to_csv(full).encode())
            stem = f"{self._folder.name}-{name}"
            (self._folder / f"{stem}.tex").write_bytes(_tabular.file(grid, caption, stem).encode())
        self._display(shown.to_string(), markup, {PUBLISHED: {"kind": "table", "name": name}})
        self._show("", caption)

    def figure(self, name: str, figure: Any, caption: str) -> None:
        """Show a figure, and publish it as a PNG and a PDF file.

        Parameters
        ----------
        name
            The name by which the article cites the figure, and that of its files.
        figure
            A matplotlib figure, one of its axes, or an array of its axes. It is then closed.
        caption
            What the figure shows. This is also its alternative text in the book.
        """
        from IPython.display import display

        whole = self._publish_figure(name, figure, caption)
        # The figure's size in pixels depends on the fonts, so it stays out of what nbval compares.
        metadata = {"image/png": {"alt": caption}, PUBLISHED: {"kind": "figure", "name": name}}
        display(whole, exclude=["text/plain"], metadata=metadata)
        self._show("", caption)

    def explanation(self, name: str, story: "Explanation", caption: str, **options: Any) -> None:
        """Show an explanation as small figures, and publish it as one figure for the article.

        The notebook and the book show `story.figures(**options)`, which are legible on a phone.
        The article and the download links get `story.plot(**options)`, as from `Report.figure`.

        Parameters
        ----------
        name
            The name by which the article cites the figure, and that of its files.
        story
            What `kbsa.explain` returned.
        caption
            What the figures show. Do not name a panel by its place, which differs between the two.
        **options
            The arguments of `kbsa.Explanation.plot`, such as `inputs`, `output` and `labels`.
        """
        import matplotlib.pyplot as plt
        from IPython.display import Image, display

        self._publish_figure(name, story.plot(**options), caption)
        panels = story.figures(**options)
        for number, (description, panel) in enumerate(panels.items(), start=1):
            png = io.BytesIO()
            panel.savefig(png, format="png", dpi=200)  # Shown at half that size, so it is sharp.
            plt.close(panel)
            image = Image(png.getvalue(), retina=True, alt=description)
            # The book puts the download links after the output that names the files.
            last = {PUBLISHED: {"kind": "figure", "name": name}} if number == len(panels) else {}
            display(image, exclude=["text/plain"], metadata=last)
        self._show("", caption)

    def number(self, name: str, value: Any, spec: str = "") -> str:
        """Publish `format(value, spec)` for the paper's prose, and return it."""
        self._claim("number", name, name in self._record.numbers)
        self._record.numbers[name] = format(value, spec)
        self._save()
        return self._record.numbers[name]

    def data(self, name: str, frame: "pd.DataFrame") -> None:
        """Keep the columns of a data frame, at full precision, for another notebook to `read`."""
        self._claim("data frame", name, name in self._record.data)
        self._record.data[name] = {str(label): column.tolist() for label, column in frame.items()}
        self._save()

    def read(self, case: str, name: str) -> "pd.DataFrame":
        """The `data` of another case of config.yaml, which this one must list under `needs`.

        Outside the workflow, a case whose results are missing or stale is executed first, in a
        temporary folder.
        """
        import pandas as pd

        from kbsa_compendium._cases import record_of

        if case not in self._others:
            folder = self._folder
            reader = folder.name if folder and folder.parent == RESULTS else None
            self._others[case] = record_of(case, reader)
        data = self._others[case].data
        if name not in data:
            raise CompendiumError(f"Case {case!r} has no data {name!r}; it has {sorted(data)}.")
        return pd.DataFrame(data[name])

    def check(self, claim: str, holds: Any) -> None:
        """Record a claim that the notebook has tested. A false one stops the build."""
        import numpy as np

        truth = np.asarray(holds)
        if truth.dtype != bool or truth.size == 0:
            raise TypeError(f"The check {claim!r} needs True or False, not {holds!r}.")
        if not truth.all():
            raise AssertionError(f"This check failed: {claim}")
        self._record.checks.append(claim)
        self._save()
        self._show("Checked:", claim)

    def verdict(self, text: str) -> None:
        """Say whether the paper reproduces. This leads the book and ends the build's output."""
        self._record.verdict = text
        self._save()
        self._show("Verdict:", text)

    def answer(self, text: str) -> None:
        """Answer the notebook's question. Every notebook ends with this."""
        self._record.answer = text
        self._save()
        self._show("Answer:", text)

    def _publish_figure(self, name: str, figure: Any, caption: str) -> "Figure":
        """Record and save a figure, and close it so that Jupyter does not show it by itself."""
        import matplotlib.pyplot as plt
        import numpy as np

        whole = getattr(np.ravel(figure)[0], "figure", None)
        if not isinstance(whole, plt.Figure):
            raise TypeError(
                f"Figure {name!r} must be a matplotlib figure or axes, not {type(figure).__name__}."
            )
        self._exhibit("figure", name, caption)
        if self._folder:
            whole.savefig(self._folder / f"{name}.png", dpi=160)
            whole.savefig(self._folder / f"{name}.pdf", metadata={"CreationDate": None})
        plt.close(whole)
        return whole

    def _exhibit(self, kind: str, name: str, caption: str, **content: Any) -> None:
        exhibits = self._record.exhibits
        self._claim(kind, name, any((e["kind"], e["name"]) == (kind, name) for e in exhibits))
        exhibits.append({"kind": kind, "name": name, "caption": caption, **content})
        self._save()

    def _claim(self, kind: str, name: str, taken: bool) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
            raise ValueError(
                f"{name!r} cannot name a {kind}: start with a lower-case letter, "
                "and go on with those, digits or _."
            )
        # In Jupyter a cell may be run again and again.
        if taken and self._folder:
            raise ValueError(f"There is already a {kind} named {name!r}: choose another name.")

    def _save(self) -> None:
        if self._folder:
            self._record.save(self._folder)

    def _show(self, label: str, text: str) -> None:
        markup = f"<b>{label}</b> {html.escape(text)}" if label else f"<i>{html.escape(text)}</i>"
        self._display(f"{label} {text}".strip(), f"<p>{markup}</p>")

    def _display(self, plain: str, markup: str, metadata: dict[str, Any] | None = None) -> None:
        from IPython.display import display

        # MathJax leaves these classes alone, so that a $ stays a $.
        markup = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
        forms = {"text/plain": plain + self._mark, "text/html": markup + self._mark}
        display(forms, raw=True, metadata=metadata)
