"""Sphinx's settings for the manual. Build it with ``tox -e docs``."""

import importlib.metadata

project = "Purge"
release = version = importlib.metadata.version("db-purge")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinxarg.ext"]
# Links to headings then work alike in the plain files and in the built pages.
myst_heading_anchors = 3
# Curly quotes and dashes would spoil the options in the programs' help.
smartquotes = False
sphinxarg_full_subcommand_name = True
autodoc_typehints = "description"

html_title = "The Purge manual"
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}

man_pages = [
    (f"reference/{name}", name, summary, [], 1)
    for name, summary in {
        "purge-manage": "purge soft-deleted rows from an OpenStack database",
        "purge-service": "purge soft-deleted rows on a schedule",
    }.items()
]
