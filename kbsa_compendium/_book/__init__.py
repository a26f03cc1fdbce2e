"""The book: the results, the executed notebooks, the manual and the API as one site in results/.

`contents` decides which pages there are, `pages` writes them for Sphinx, and `site` runs Sphinx and
publishes what it made. While Sphinx runs, `links` turns a clone's links into the book's, `api`
links names to their docstrings, `printed` fits printed text to a phone, and `search` indexes the
sections.
"""
