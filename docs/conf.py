"""Sphinx's settings, for `make docs`. The site is the README and the pages that its table lists."""

import re

project, root_doc, html_theme = "tensorsketch", "README", "furo"
html_title = project
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
FOREIGN = "BaseEstimator, TransformerMixin, _SetOutputMixin, _MetadataRequester, object"
autodoc_default_options = {"members": True, "inherited-members": FOREIGN}
autodoc_mock_imports, autodoc_typehints = ["torch"], "none"
napoleon_use_ivar, default_role = True, "literal"
suppress_warnings = ["ref.python"]  # a type such as "shape" is no reference


def _with_contents(app, name, source):
    if name == root_doc:
        pages = re.findall(r"^\| \[[^]]+\]\(([^)#]+)\)", source[0], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def _with_plain_stars(app, what, name, item, options, lines):
    """A shape such as (rows, *tubes) is not emphasis."""
    lines[:] = [re.sub(r"(?<=, )\*(?=\w)", r"\\*", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _with_plain_stars)
    app.connect("source-read", _with_contents)
