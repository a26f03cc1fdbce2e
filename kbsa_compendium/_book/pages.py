"""The sources that Sphinx reads: the front page, the cases, the manual and the API."""

import base64
import html
import platform
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

import jinja2
import nbformat
from nbformat.v4 import new_markdown_cell, new_notebook, new_output

from kbsa_compendium import _sources, _summary, _yaml
from kbsa_compendium._book import api
from kbsa_compendium._book.contents import API_PAGE, FOLDER, Book, case_page, commit
from kbsa_compendium._notebook import HEADING, Notebook
from kbsa_compendium._record import EXECUTED, NOT_PORTABLE, PUBLISHED, Record

# In this part the code is the lesson, so it is not folded.
CODE_IN_VIEW = "Start here"
IMAGES = ["image/svg+xml", "image/png", "image/gif", "image/jpeg"]
"""The kinds of image that a cell may show, the best first."""
PHONE = 390
"""The width of a phone in pixels. Two figures that would each fit one share a row on a desktop."""


def write(book: Book, folder: Path) -> None:
    """Write the source of each page of the `book` into the `folder`."""
    parts = book.parts()
    executed = {case: nbformat.read(book.results / case / EXECUTED, 4) for case in book.records}
    texts = {"index.md": _front_page(book, executed)}
    for case in book.records:
        page = case_page(case)
        notebook = _case(book, case, executed[case], page not in parts.get(CODE_IN_VIEW, []))
        if case not in book.listed:
            notebook.metadata.orphan = True
        texts[f"{page}.ipynb"] = nbformat.writes(notebook)
    for path, page in book.manual().items():
        texts[f"{page}.md"] = (book.root / path).read_text("utf-8-sig", errors="replace")
        if page == API_PAGE:
            texts[f"{page}.md"] += api.reference()
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    shutil.copy(FOLDER / "picture.png", folder)


def as_text(text: str) -> str:
    """Markdown that shows `text` as it was typed, on one line."""
    return re.sub(r"[!-/:-@\[-`{-~]", lambda sign: f"&#{ord(sign[0])};", " ".join(text.split()))


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"text": as_text, "parameters": _summary.parameters}
    return environment.from_string((FOLDER / template).read_text("utf-8")).render(values)


def _front_page(book: Book, executed: dict[str, Any]) -> str:
    records = {case: book.records[case] for case in book.listed if case in book.records}
    comparison = records.get("comparison", Record())
    claims = comparison.data.get("claims", {})
    versions = (pair for record in records.values() for pair in record.versions.items())
    return _render(
        "front.md.jinja",
        parts=book.parts(),
        records=records,
        unbuilt=[case for case in book.listed if case not in records],
        verdict=_summary.verdict(records),
        checks=_summary.checks(records),
        claims=[dict(zip(claims, row, strict=True)) for row in zip(*claims.values(), strict=True)],
        tables=_tables(executed["comparison"]) if claims else {},
        captions={item["name"]: item["caption"] for item in comparison.exhibits},
        seconds={case: _seconds(executed[case]) for case in records},
        versions=list(dict.fromkeys(versions)),
        commit=commit(book.root),
        system=f"{platform.system()} {platform.machine()}",
        article=book.article,
    )


def _tables(notebook: Any) -> dict[str, str]:
    """The HTML of each table that a notebook published."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return {
        published["name"]: " ".join(output.data["text/html"].split())
        for output in outputs
        if (published := output.get("metadata", {}).get(PUBLISHED)) and published["kind"] == "table"
    }


def _seconds(notebook: Any) -> float:
    return notebook.metadata.papermill.duration


def _case(book: Book, case: str, executed: Any, fold: bool) -> Any:
    """The notebook of a case's page: its title and answer, then its cells."""
    record = book.records[case]
    cells = [cell for cell in executed.cells if cell.source.strip()]
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    head = _render(
        "case.md.jinja",
        case=case,
        title=_take_heading(cells, record.title),
        record=record,
        helpers=[path.name for path in _sources.helpers(code, book.root / "notebooks")],
        portable=NOT_PORTABLE not in str([cell.get("outputs") for cell in cells]),
        command=rerun_command(book.root, case, record),
    )
    section = record.title
    for cell in cells:
        tags = cell.metadata.get("tags", [])
        cell.metadata = {"tags": tags}
        if cell.cell_type == "markdown":
            cell.source = _with_attachments(cell.source, cell.pop("attachments", {}))
            section = [section, *re.findall(r"^#{2,6} +(.*)", cell.source, re.MULTILINE)][-1]
        elif cell.cell_type == "code":
            outputs = (_with_alternative_text(old, section, cell.source) for old in cell.outputs)
            cell.outputs = [new for old in outputs for new in _with_downloads(old, case)]
            if fold and "show-input" not in tags:
                cell.metadata.tags = [*tags, "hide-input"]
    language = {"name": "python", "pygments_lexer": "ipython3"}
    cells = [new_markdown_cell(head), *_join_folded(cells)]
    return new_notebook(cells=cells, metadata={"language_info": language})


def rerun_command(root: Path, case: str, record: Record) -> str:
    """A shell command that runs a case again with another seed, and writes nothing in results/."""
    source = Path("notebooks", record.notebook)
    defaults = Notebook.read(root / source).defaults if (root / source).exists() else {}
    given = {k: v for k, v in record.parameters.items() if repr(v) != repr(defaults.get(k))}
    words = ["./run", "papermill"] if (root / "run").exists() else ["papermill"]
    words += [source.as_posix(), f"rerun-{case}.ipynb", "--cwd", "notebooks"]
    if given:
        words += ["-y", _yaml.on_one_line(given)]
    if type(seed := record.parameters.get("seed")) is int:
        words += ["-p", "seed", str(seed + 1)]
    return shlex.join(words)


def _take_heading(cells: list[Any], title: str) -> str:
    """Remove the notebook's heading, and return the Markdown of the page's.

    A notebook's own heading is Markdown, but a title from config.yaml is text.
    """
    for cell in cells:
        if cell.cell_type == "markdown" and (heading := HEADING.search(cell.source)):
            cell.source = cell.source[: heading.start()] + cell.source[heading.end() :]
            if heading[1].strip() == title:
                return title
            break
    return as_text(title)


def _with_attachments(source: str, attachments: dict[str, dict[str, str]]) -> str:
    """Markdown that holds the images which were pasted into its cell."""
    for name, forms in attachments.items():
        for kind, content in forms.items():
            address = f"data:{kind};base64,{''.join(content.split())}"
            for written in name, name.replace(" ", "%20"):
                source = source.replace(f"attachment:{written}", address)
    return source


def _with_alternative_text(output: Any, section: str, code: str) -> Any:
    """An image as HTML, since MyST-NB drops an output's alternative text. Others stay as they are.

    An image that has no such text is described by its `section` and by the `code` that drew it.
    """
    forms = output.get("data", {})
    kind = next((kind for kind in IMAGES if kind in forms), None)
    if kind is None or "text/html" in forms:
        return output
    content = forms[kind]
    if kind == "image/svg+xml":  # A notebook holds the other kinds in base 64 already.
        content = base64.b64encode(content.encode()).decode()
    given, last_line = output.metadata.get(kind, {}), code.strip().splitlines()[-1].strip()
    alt = given.get("alt") or f"A figure on “{section}”, drawn by the code that ends in {last_line}"
    width = given.get("width")
    size = f' width="{html.escape(str(width))}"' if width else ""
    classes = "drawn small" if isinstance(width, int | float) and width <= PHONE else "drawn"
    source = f"data:{kind};base64,{''.join(content.split())}"
    markup = f'<img class="{classes}" src="{source}" alt="{html.escape(alt)}"{size}>'
    return new_output("display_data", {"text/html": markup}, metadata=output.metadata)


def _with_downloads(output: Any, case: str) -> list[Any]:
    """An output, followed by links to its files if it is a published table or figure."""
    published = output.get("metadata", {}).get(PUBLISHED)
    if not published:
        return [output]
    name = html.escape(published["name"])
    files = {"PNG": f"{name}.png", "PDF": f"{name}.pdf"}
    if published["kind"] == "table":
        files = {"CSV": f"{name}.csv", "LaTeX": f"{case}-{name}.tex"}
    links = [f'<a href="../results/{case}/{files[form]}" download>{form}</a>' for form in files]
    markup = f'<p class="downloads">Download as {" or ".join(links)}</p>'
    return [output, new_output("display_data", {"text/html": markup})]


def _join_folded(cells: list[Any]) -> list[Any]:
    """One fold for each run of code up to its output, in place of a stack of closed folds."""
    joined: list[Any] = []
    for cell in cells:
        if joined and _is_folded(cell) and _is_folded(joined[-1]) and not joined[-1].outputs:
            cell.source = f"{joined.pop().source}\n\n{cell.source}"
        joined.append(cell)
    return joined


def _is_folded(cell: Any) -> bool:
    tags = set(cell.metadata.tags) - {"parameters", "injected-parameters"}
    return cell.cell_type == "code" and tags == {"hide-input"}
