"""Sphinx's settings for `make docs`.

The sources are the README and the pages as they stand in the project, so that their links work both
as plain Markdown and in the site. The navigation is kept here, since Markdown has no form for it.
"""

import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

import scengen_pyomo

# Each section's pages in docs/, in order. A pattern takes the pages that are not named before it.
NAVIGATION = {
    "Start": ["start"],
    "Tutorials": ["tutorials/first-model", "tutorials/*"],
    "Gallery": ["gallery/index", "gallery/*"],
    "How-to guides": [
        "guides/data",
        "guides/models",
        "guides/frameworks",
        "guides/choosing",
        "guides/tomorrow",
        "guides/own-forecasts",
        "guides/answers",
        "guides/service-levels",
        "guides/slow-models",
        "guides/hedging",
        "guides/stages",
        "guides/long-horizons",
        "guides/*",
    ],
    "Explanations": [
        "explanations/stochastic-programs",
        "explanations/mathematics",
        "explanations/*",
    ],
    "Studies": ["studies/index", "studies/*", "../models/data/README"],
    "Reference": ["reference", "reference/*", "code"],
}

project = html_title = "scengen-pyomo"
release = scengen_pyomo.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "models/data/README.md"]
exclude_patterns = [".*", "site"]  # These would only slow the search for pages.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn a flag's two hyphens into a dash.

default_role = "literal"  # Docstrings put code between single backticks.
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the table of contents to the home page."""
    if page == root_doc:
        for caption, pages in NAVIGATION.items():
            entries = "\n".join(f"docs/{name}" for name in pages)
            options = f":caption: {caption}\n:hidden:\n:glob:"
            source[0] += f"\n```{{toctree}}\n{options}\n\n{entries}\n```\n"


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers typeset with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in formula:  # The converter copies a command that it does not know.
        getLogger(__name__).warning("This formula has an unknown command.", location=node)
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def copy_home_page(app: Sphinx, error: Exception | None) -> None:
    """Save the home page as index.html too, where browsers and servers look for it."""
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", copy_home_page)
