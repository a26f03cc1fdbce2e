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

    A table, a figure, a number and a data frame each have a name: a lower-case letter, followed by
    lower-case letters, digits or underscores. Two of the same kind cannot share a name.

    Parameters
    ----------
    portable : bool, default True
        False if the numbers shown can differ on another kind of processor, as those from a
        numerical dependency model do. The tests then compare only the words around the numbers,
        and rely on the notebook's checks.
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
        """Show a table, and publish it as a CSV and a LaTeX file.

        Parameters
        ----------
        name : str
            The name by which the article cites the table, and that of its files.
        table : Result, pandas.DataFrame or pandas.Series
            The values. A `kbsa.Result` gets a row for each input, and a column for each kernel and
            kind of index, with the confidence intervals. The CSV file keeps the full precision.
        caption : str
            What the table shows. For a result, a note on its scale and its intervals is added.
        digits : int, default 3
            The number of decimals to which floats are shown.
        marked : pandas.DataFrame of bool, optional
            Some of the table's rows and columns. The cells where it is true get an asterisk and
            are highlighted. Say in the caption what that means.
        """
        import pandas as pd

        from kbsa_compendium import _tables, _tabular

        if isinstance(table, pd.DataFrame | pd.Series):
            full = pd.DataFrame(table)
            shown = _tables.as_text(full, digits)
        elif hasattr(table, "to_frame"):
            full, shown = table.to_frame(), _tables.of_result(table, digits)
            caption = f"{caption} {_tables.scale(table)}"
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
        name : str
            The name by which the article cites the figure, and that of its files.
        figure : matplotlib.figure.Figure, matplotlib.axes.Axes or array of Axes
            The figure, or axes of it. The whole `figure` is published, and then closed.
        caption : str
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
        name : str
            The name by which the article cites the figure, and that of its files.
        story : Explanation
            What `kbsa.explain` returned.
        caption : str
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
        """Publish a number for the article's prose.

        Parameters
        ----------
        name : str
            The name by which the article cites the number.
        value : object
            The number, or anything else that Python's ``format`` accepts.
        spec : str, optional
            A format specification, such as ``".3f"`` or ``".0%"``.

        Returns
        -------
        str
            The published text, ``format(value, spec)``, for use in the notebook's own sentences.
        """
        self._claim("number", name, name in self._record.numbers)
        self._record.numbers[name] = format(value, spec)
        self._save()
        return self._record.numbers[name]

    def data(self, name: str, frame: "pd.DataFrame") -> None:
        """Store a data frame for another notebook, which gets it from `Report.read`.

        Parameters
        ----------
        name : str
            The name under which it is read.
        frame : pandas.DataFrame
            Its columns are stored at full precision. Its index is not stored.
        """
        self._claim("data frame", name, name in self._record.data)
        self._record.data[name] = {str(label): column.tolist() for label, column in frame.items()}
        self._save()

    def read(self, case: str, name: str) -> "pd.DataFrame":
        """Read a data frame that another case has stored with `Report.data`.

        Outside the workflow, a case whose results are missing or stale is executed first, in a
        temporary folder.

        Parameters
        ----------
        case : str
            The other case's name in config.yaml. This case must list it there under ``needs``.
        name : str
            The name under which that case stored the data frame.

        Returns
        -------
        pandas.DataFrame
            The stored columns, with rows numbered from 0.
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
        """Show and record a claim that the notebook has tested. A false one stops the build.

        Parameters
        ----------
        claim : str
            The claim, as a sentence.
        holds : bool or array of bool
            The outcome of the test. Every element of an array must be true.

        Raises
        ------
        AssertionError
            If the claim is false.
        """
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
        """Show and publish the verdict on whether the paper reproduces.

        Parameters
        ----------
        text : str
            The verdict. Its first sentence opens the book, and all of it ends the build's output.
        """
        self._record.verdict = text
        self._save()
        self._show("Verdict:", text)

    def answer(self, text: str) -> None:
        """Show and publish the answer to the notebook's question. Every notebook ends with this.

        Parameters
        ----------
        text : str
            The answer, in a few sentences. It opens the notebook's page in the book.
        """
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
                "and use only lower-case letters, digits and _."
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
