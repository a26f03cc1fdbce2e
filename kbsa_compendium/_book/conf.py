"""Sphinx's settings. The book is read from the disk, so nothing here may need a network."""

from importlib import metadata

project = html_title = "kbsa"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
smartquotes = False  # They would turn a user's --flag into a dash.

# Markdown as Jupyter and a clone's viewer read it. links.py resolves every link.
myst_enable_extensions = ["amsmath", "dollarmath", "strikethrough"]
myst_dmath_double_inline = True
myst_disable_syntax = ["myst_line_comment"]  # A line may start with %.
myst_heading_anchors = 6
myst_all_links_external = True
suppress_warnings = ["myst.header", "myst.strikethrough"]

nb_execution_mode = "off"  # papermill has run them.
nb_merge_streams = True
nb_render_markdown_format = "myst"  # Plain CommonMark has no mathematics and no tables.
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

# Of the 24 MB of MathJax, this one file holds all of TeX's commands and needs no fonts.
mathjax_path = "tex-svg-full.js"
_mathjax = metadata.distribution("sphinx-mathjax-offline").locate_file(
    f"sphinx-mathjax-offline/static/mathjax/{mathjax_path}"
)
# Only what Sphinx has marked is mathematics. MathJax's menu would fetch its speech rules.
mathjax3_config = {"startup": {"elements": [".math"]}, "options": {"enableMenu": False}}
myst_update_mathjax = False

html_theme = "sphinx_book_theme"
html_theme_options = {
    "home_page_in_toc": True,
    "use_download_button": False,  # A case's page offers the notebook as it ran.
    "use_fullscreen_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],  # Or there would be a second search box.
}
html_context = {"default_mode": "light"}
html_static_path = ["book.css", "searchtools.js", str(_mathjax)]
html_css_files = ["book.css"]
html_copy_source = False
html_use_index = False
html_domain_indices = False
