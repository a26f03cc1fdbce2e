"""The real book, made from the committed notebooks' outputs, and read in a real browser.

No notebook runs, so this is also the quick way to check the links of the manual and the notebooks.
"""

import base64
import importlib
import pkgutil
import re
import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from playwright.sync_api import expect, sync_playwright

import kbsa
from kbsa_compendium import _config, _summary
from kbsa_compendium._book import printed
from kbsa_compendium._book.contents import FOLDER, Book
from kbsa_compendium._book.site import make
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._record import EXECUTED, PUBLISHED, Record

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
WIDTHS = {"desktop": 1280, "phone": 360}
AWKWARD = r"""Zanzibar <b>1</b> *2* $x$ \(y\) [a](b) | `c` {ref}`d` {{ e }} &amp; --f "g" 水 #"""
PICTURE = base64.b64encode((FOLDER / "picture.png").read_bytes()).decode()
PROSE = r"""# A heading that the title replaces

#### A skipped level

$a<b$ and `$code$`.
% stays

$$\begin{aligned} x &= 1 \\ y &= \text{a < b} \end{aligned}$$

![drawn](../kbsa_compendium/_book/picture.png) <img src='../kbsa_compendium/_book/picture.png'>
![pasted](attachment:image.png)

[As GitHub has it](#a-skipped-level), [as Jupyter has it](#A-skipped-level), [a file](../LICENSE),
[a folder](../data), [a notebook](g_sobol.ipynb), [a page](../docs/reproducing.md#review)
"""
MARKDOWN = "## Found\n\nIt is $x^2$.\n\n| a | b |\n|---|---|\n| 1 | $y$ |\n"
SENTENCE = (
    "For whether the behaviour occurs, wind ranks first (total index 0.859), and tide is next."
)
TABLE = "input" + 6 * "      first order" + "\nwind " + 6 * "    0.213 ± 0.001"
PRINTED = f"{SENTENCE[:-6]}\nnext.\nA <b>second</b> one.\n\n{TABLE}\n"
# For each text in view: its contrast with its ground as WCAG 2 defines that, and its first words.
CONTRASTS = """selector => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", {willReadFrequently: true});
  const luminance = colours => {
    for (const colour of ["white", ...colours]) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map(v => v / 255)
      .map(v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4);
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const grounds = e => e ? [...grounds(e.parentElement), getComputedStyle(e).backgroundColor] : [];
  const hasText = e => [...e.childNodes].some(n => n.nodeType === 3 && n.data.trim());
  return [...document.querySelectorAll(selector)]
    .filter(e => hasText(e) && e.checkVisibility({opacityProperty: true, visibilityProperty: true}))
    .map(e => {
      const ratio = luminance(grounds(e)) / luminance([...grounds(e), getComputedStyle(e).color]);
      return [Math.max(ratio, 1 / ratio), e.textContent.slice(0, 40)];
    });
}"""


def publish(results, case, notebook):
    """Leave in results/ what a run of this notebook would."""
    (results / case).mkdir(parents=True)
    notebook.metadata.papermill = {"duration": 12.3}
    nbformat.write(notebook, results / case / EXECUTED)
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if published := output.get("metadata", {}).get(PUBLISHED):
            for form in "csv", "png", "pdf":
                (results / case / f"{published['name']}.{form}").touch()
            (results / case / f"{case}-{published['name']}.tex").touch()


def users_notebook(prose):
    formula = new_output("display_data", {"text/latex": r"$\displaystyle \sqrt{3}$"})
    unknown = new_output("display_data", {"application/x-unknown": "?"})
    attachments = {"image.png": {"image/png": PICTURE}}
    cells = [new_markdown_cell(prose, attachments=attachments), new_code_cell("first = 1")]
    return new_notebook(cells=[*cells, new_code_cell("second", outputs=[formula, unknown])])


def notebook_of_outputs():
    """A cell for each kind of output that the book restyles."""

    def image(**metadata):
        return new_output("display_data", {"image/png": PICTURE}, metadata=metadata)

    panels = [image(**{"image/png": {"alt": alt, "width": 360}}) for alt in ("One.", AWKWARD)]
    panels[-1].metadata[PUBLISHED] = {"kind": "figure", "name": "story"}
    foreign = '<p>Plain, <a href="#outputs">linked</a> and <code>typed</code>.</p>'
    outputs = {
        "print(story)": [new_output("stream", text=PRINTED)],
        "warn()": [new_output("stream", name="stderr", text="\x1b[33mA warning.\x1b[0m")],
        "Markdown(text)": [new_output("display_data", {"text/markdown": MARKDOWN})],
        "HTML(text)": [new_output("display_data", {"text/html": foreign})],
        "report.explanation()": panels,
        "x = 1\nplt.plot(x)": [image()],
    }
    cells = [new_code_cell(code, outputs=shown) for code, shown in outputs.items()]
    return new_notebook(cells=[new_markdown_cell("# Outputs\n\n## Of each kind"), *cells])


def claims(comparison):
    """A claim for each piece of evidence that the comparison's code names."""
    evidence = re.findall(r'^ +"(\w+(?:#[\w-]+)?)",\n +\),', comparison.code, re.MULTILINE)
    assert len(evidence) >= 14
    words = dict.fromkeys(["where", "claim", "finding", "verdict"], ["Words"] * len(evidence))
    return {**words, "evidence": evidence}


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    results = tmp_path_factory.mktemp("book") / "the {results} #1"
    cases, records = _config.load(ROOT / "config.yaml"), {}
    for name, case in cases.items():
        publish(results, name, nbformat.read(case.notebook.path, 4))
        records[name] = Record(title=case.title, notebook=case.notebook.path.name, answer="Yes.")
    records["comparison"].data["claims"] = claims(cases["comparison"].notebook)
    for name in "section_5_1", "table_1", "table_2":
        records["comparison"].exhibits.append({"name": name, "caption": "Caption."})
    # A user's case, named as a folder of the book might have been.
    publish(results, "docs", users_notebook(PROSE))
    records["docs"] = Record(title=AWKWARD, answer=AWKWARD, verdict=AWKWARD, notebook="mine.ipynb")
    records["docs"].parameters = {"label": AWKWARD}
    publish(results, "outputs", notebook_of_outputs())
    records["outputs"] = Record(title="Outputs", answer="Yes.", notebook="outputs.ipynb")
    book = Book(ROOT, results, records, [*_summary.shown(cases), "docs"], article=False)
    make(book)
    return book


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=["--disable-gpu"])


@pytest.fixture
def visit(browser, book):
    """Opens a page from the disk. Any use of the network, or any error, fails the test."""
    context, faults = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    page.on("requestfailed", lambda r: "ABORTED" in r.failure or faults.append(r.url))
    page.on("pageerror", lambda error: faults.append(f"{page.url}: {error}"))

    def visit(name, width=WIDTHS["desktop"]):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto((book.results / f"{name}.html").as_uri())
        page.evaluate("window.MathJax?.startup?.promise?.then(() => null)")
        return page

    yield visit
    context.close()
    assert faults == []


def test_every_page_fits_both_widths_with_its_formulas_and_images(book, visit):
    names = [path.relative_to(book.results) for path in book.results.glob("**/*.html")]
    names = [name.with_suffix("") for name in names if name.parts[0] != "_static"]
    formulas = 0
    for name in names:
        page = visit(name)
        page.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")
        for screen, width in WIDTHS.items():
            page.set_viewport_size({"width": width, "height": 800})
            widths = page.evaluate("""['html', '.bd-article-container', 'article']
                .map(selector => document.querySelector(selector))
                .filter(box => box).map(box => box.scrollWidth - box.clientWidth)""")
            assert max(widths) <= 1, f"{name} is too wide for a {screen}"
        drawn = page.locator(".math:has(mjx-container svg)").count()
        assert drawn == page.locator(".math").count(), name
        assert page.locator("[data-mjx-error], .math [fill=red]").count() == 0, name
        assert page.evaluate("[...document.images].every(image => image.naturalWidth)"), name
        formulas += drawn
    assert len(names) > 30 and formulas > 100


@pytest.mark.parametrize("width", WIDTHS.values(), ids=WIDTHS)
def test_search_and_the_sidebar_work_from_the_disk(visit, width):
    page = visit("quadratic/notebook", width)
    page.locator("button.search-button__button:visible").first.click()
    page.locator("input[type=search]:visible").fill("zanzibar")
    page.keyboard.press("Enter")
    page.locator("ul.search a").get_by_text(AWKWARD, exact=True).first.click()
    page.wait_for_url(re.compile("docs/notebook.html"))
    if width == WIDTHS["phone"]:
        page.locator(".primary-toggle:visible").click()
    page.locator(".bd-links:visible").get_by_text("Which inputs govern a behaviour?").click()
    page.wait_for_url(re.compile("/index.html"))


def search(visit, query, width=WIDTHS["desktop"]):
    page = visit("search", width)
    page.goto(f"{page.url}?q={quote(query)}")
    return page.locator("ul.search li")


@pytest.mark.parametrize(
    ("heading", "queries"),
    [
        ("failed runs", ["failed runs", "how do I handle failed runs", "some of my runs fail"]),
        ("correlated inputs", ["correlated inputs", "What if my inputs are correlated?"]),
        ("excel", ["Excel", "can I read an Excel file?", "exce"]),
        ("small budget", ["small budget", "what can I do with a small budget"]),
    ],
)
def test_a_question_finds_its_section_of_the_manual(visit, heading, queries):
    for query in queries:
        first = search(visit, query).all()[:3]
        found = [item for item in first if heading in item.locator("a").inner_text().lower()]
        found = [item for item in found if "_manual/" in item.locator("a").get_attribute("href")]
        assert found, query
        assert len(found[0].locator(".context").inner_text().split()) > 10, query
    found[0].locator("a").click()
    expect(found[0].page.locator("section:target > :is(h1, h2, h3, h4)")).to_contain_text(
        heading, ignore_case=True
    )


def test_search_marks_its_words_finds_the_api_and_says_when_it_finds_nothing(visit):
    first = search(visit, "zanzibar", WIDTHS["phone"]).first
    expect(first.locator(".context mark").first).to_have_text("Zanzibar")
    assert AWKWARD in first.locator(".context").inner_text()
    for name in "analyze_runs", "Report.explanation":
        assert any(a.endswith(name) for a in search(visit, name).locator("a").all_inner_texts()[:3])
    british = search(visit, "analyse behaviour").all_inner_texts()
    assert search(visit, "analyze behavior").all_inner_texts() == british != []
    for query in "qqqq", "<(*":
        results = search(visit, query)
        assert results.count() == 0
        expect(results.page.locator(".search-summary")).to_contain_text("No section")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{SENTENCE[:-6]}\nnext.\nMore.", [("prose", f"{SENTENCE}\nMore.")]),
        (
            f"It is:\n{TABLE}\nkernel input",
            [("prose", "It is:"), ("columns", f"{TABLE}\nkernel input")],
        ),
        (f"{SENTENCE[:-1]}\n{SENTENCE[:-1]}", [("prose", f"{SENTENCE[:-1]}\n{SENTENCE[:-1]}")]),
        ("", []),
    ],
    ids=["a broken sentence", "a table", "a list", "nothing"],
)
def test_printed_text_is_split_into_prose_and_tables(text, expected):
    assert list(printed.pieces(text)) == expected


def test_on_a_phone_printed_sentences_wrap_and_printed_tables_keep_their_rows(visit):
    for name in "_manual/guide", "tutorial/notebook", "outputs/notebook":
        page = visit(name, WIDTHS["phone"])
        hidden = page.locator("pre.printed, .prose").evaluate_all(
            "boxes => boxes.map(box => box.scrollWidth - box.clientWidth)"
        )
        assert hidden and max(hidden) <= 1, name
    prose, table = page.locator(".prose").first, page.locator(".columns")
    assert prose.text_content() == f"{SENTENCE}\nA <b>second</b> one.\n"
    assert table.text_content().replace("\N{NO-BREAK SPACE}", " ") == f"{TABLE}\n"
    line = table.evaluate("box => parseFloat(getComputedStyle(box).lineHeight)")
    assert table.evaluate("box => box.clientHeight") == pytest.approx(2 * line, abs=1)
    assert table.evaluate("box => (box.scrollLeft = 100, box.scrollLeft)") == 100


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_text_of_outputs_has_a_contrast_of_4_5(visit, theme):
    for name in "outputs", "tutorial", "comparison", "flood":
        page = visit(f"{name}/notebook")
        page.add_style_tag(content="* { transition: none !important }")
        page.evaluate("theme => document.documentElement.dataset.theme = theme", theme)
        contrasts = page.evaluate(CONTRASTS, ".cell_output *, .about *")
        assert "PDF" in [text for _, text in contrasts]
        assert min(contrasts)[0] >= 4.5, (name, min(contrasts))


def test_a_markdown_output_keeps_its_mathematics_and_its_table(visit):
    output = visit("outputs/notebook").locator(".cell_output", has_text="Found")
    assert output.locator(".math:has(svg)").count() == 2
    assert output.locator("th").all_inner_texts() == ["a", "b"]


def test_figures_have_alternative_text_and_stand_side_by_side_where_there_is_room(visit):
    images = visit("outputs/notebook").locator("article img").all()
    assert [image.get_attribute("alt") for image in images] == [
        "One.",
        AWKWARD,
        "A figure on “Of each kind”, drawn by the code that ends in plt.plot(x)",
    ]
    one, two = (image.bounding_box() for image in images[:2])
    assert one["y"] == two["y"] and one["width"] > 300
    page = visit("outputs/notebook", WIDTHS["phone"])
    one, two = (image.bounding_box() for image in images[:2])
    assert one["x"] == two["x"] and one["width"] > 0.85 * WIDTHS["phone"]
    assert page.locator(".downloads a").all_inner_texts() == ["PNG", "PDF"]


def test_a_users_text_stays_text(visit):
    front = visit("index").locator("article").text_content()
    assert front.count(AWKWARD) == 5  # The verdict twice, the title, the answer and the parameter.
    page = visit("docs/notebook")
    assert page.title().startswith(AWKWARD)
    assert page.locator("article").inner_text().count(AWKWARD) == 3
    expect(page.locator(".bd-links a.current")).to_have_text(AWKWARD)
    page.locator(".left-prev").click()
    expect(page.locator(".right-next .prev-next-title")).to_have_text(AWKWARD)


def test_a_users_notebook_shows_as_it_does_in_jupyter(visit):
    article = visit("docs/notebook").locator("article")
    assert article.locator("h1").count() == 1
    assert "$code$. % stays" in article.inner_text()
    assert article.locator(".math svg [data-mml-node=mtable]").count() > 0
    assert article.locator(".math").count() == 3
    assert article.locator("img").count() == 3
    links = {a.inner_text(): a.get_attribute("href") for a in article.locator("p a").all()}
    assert links == {
        "Download the notebook": "notebook.ipynb",
        "As GitHub has it": "#a-skipped-level",
        "as Jupyter has it": "#A-skipped-level",
        "a file": "../_files/LICENSE",
        "a notebook": "../table1/notebook.html",
        "a page": "../_manual/reproducing.html#review",
    }
    expect(article.get_by_text("second")).to_be_hidden()
    article.get_by_text("Show the code").click()
    expect(article.locator("pre:not(.rerun)")).to_have_text("first = 1 second", use_inner_text=True)


def test_the_front_page_gives_the_verdict_and_marks_the_differences(book, visit):
    page = visit("index")
    parts = page.locator(".bd-links .caption-text").all_inner_texts()
    assert parts == ["Start here", "The replication", "Case studies", "How-to", "Reference"]
    evidence = book.records["comparison"].data["claims"]["evidence"]
    assert page.locator(".claims a").count() == len(evidence)
    for width in WIDTHS.values():
        assert visit("index", width).locator(".admonition.tip").bounding_box()["y"] < 500
    assert "is the Sobol' index" in page.locator("article").inner_text()
    assert page.locator("details.values[open] mark").count() > 0
    assert page.locator("a[href='benchmark/notebook.html']").count() == 0
    page = visit("comparison/notebook")
    assert page.locator(".downloads a[href='table_1.csv']").count() == 1
    assert page.locator(".downloads a[href='comparison-table_1.tex']").count() == 1
    assert visit("method/notebook").get_by_text("Show the code").count() == 0


def test_a_page_offers_the_files_that_its_notebook_imports_and_links_those_it_names(book, visit):
    page = visit("flood/notebook")
    for name in "flood_model.py", "flood_reference.py", "sweeps.py":
        assert page.locator(f".about a[href='../_files/notebooks/{name}']").count() == 1
        copy = book.results / "_files/notebooks" / name
        assert copy.read_bytes() == (ROOT / "notebooks" / name).read_bytes()
    assert page.locator("a:has(code)").get_by_text("flood_model.py").count() == 1
    assert "on another processor" in page.locator(".about").inner_text()
    assert "on another processor" not in visit("table1/notebook").locator(".about").inner_text()


def test_the_links_hold_and_each_page_of_the_manual_is_in_the_sidebar(book):
    front = (book.results / "index.html").read_text("utf-8")  # A broken link would leave none.
    manual = [path.stem for path in (ROOT / "docs").glob("*.md")]
    assert [name for name in manual if f'href="_manual/{name}.html"' not in front] == []


def test_the_one_api_page_has_every_public_function_and_class(book):
    texts = {path: path.read_text("utf-8") for path in book.results.rglob("*.html")}
    (path,) = (path for path, text in texts.items() if 'class="py function"' in text)
    page = texts[path]
    assert path == book.results / "_manual/api.html"
    assert page.index("<table") < page.index('id="module-kbsa"')  # docs/api.md comes first.
    found = [module.name for module in pkgutil.iter_modules(kbsa.__path__)]
    for name in "kbsa", "kbsa_compendium", *(f"kbsa.{n}" for n in found if n[0] != "_"):
        module = importlib.import_module(name)
        public = [item for item in module.__all__ if callable(getattr(module, item))]
        assert [item for item in public if f'id="{name}.{item}"' not in page] == []


def test_names_of_kbsa_link_to_their_entries(visit):
    page = visit("_manual/api")

    def links(name):
        return page.locator(f"dt[id='{name}'] + dd a:has(code)").evaluate_all(
            "links => links.map(link => link.hash.slice(1))"
        )

    assert links("kbsa_compendium.Report.explanation") == [
        "kbsa_compendium.Report.figure",
        "kbsa.explain",
        "kbsa.Explanation.plot",
    ]
    # Its argument `figure` is not the method of that name.
    assert "kbsa_compendium.Report.figure" not in links("kbsa_compendium.Report.figure")
    assert page.locator("article table a[href$='#kbsa.explain']").count() > 0
    assert page.locator("dt[id='kbsa.analyze'] + dd a[href$='#kbsa.Result']").count() > 0
    assert page.locator("article a a").count() == 0


def test_a_new_page_finds_a_place_and_a_broken_link_leaves_the_last_book(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/new page.md").write_text(
        "# New\n\n[fine](new%20page.md#new) [in a clone](../kbsa/core/x.py) [gone](gone.md) "
        "[far](new%20page.md#old) [near](#older) ![](gone.png) <a href='gone.csv'>raw</a>"
    )
    results = tmp_path / "results"
    publish(results, "mine", users_notebook("[gone](../docs/guide.md)"))
    (results / "index.html").write_text("The last book.")
    book = Book(tmp_path, results, {"mine": Record(notebook="my.ipynb")}, ["mine"], article=False)
    assert book.parts()["How-to"] == ["_manual/new page"]
    assert "Case studies" not in replace(book, listed=[]).parts()
    with pytest.raises(CompendiumError, match="lead nowhere") as error:
        make(book)
    broken = ["gone.md", "new page.html#old", "#older", "gone.png", "gone.csv"]
    assert str(error.value).split("\n  ")[1:] == [
        *(f"docs/new page.md: {address}" for address in broken),
        "notebooks/my.ipynb: ../docs/guide.md",
    ]
    assert sorted(path.name for path in results.iterdir()) == ["index.html", "mine"]
    assert (results / "index.html").read_text() == "The last book."
