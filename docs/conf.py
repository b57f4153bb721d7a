"""Sphinx's settings. Build the manual with `sphinx-build -W docs build/manual`."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import hivstoch

project = "hivstoch"
release = hivstoch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3  # so that a link can name a heading, as it does on GitHub
smartquotes_action = "D"  # dashes only, since quotes in a docstring are often Python's

default_role = "literal"  # `name` in a docstring is code
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_custom_sections = [("Attributes", "params_style")]  # an entry may have several names
napoleon_use_param = False
napoleon_use_rtype = False

html_title = f"hivstoch {release}"
html_show_copyright = False
html_theme_options = {"page_width": "1200px", "body_max_width": "none", "code_font_size": "0.8em"}
html_sidebars = {"**": ["about.html", "searchfield.html", "navigation.html"]}


def _offer_outside_files(app: Sphinx, name: str, source: list[str]) -> None:
    """Turn each link to a file outside docs/ into a download, since it has no page here."""
    folder = (Path(app.srcdir) / name).parent

    def rewritten(link: re.Match[str]) -> str:
        is_inside = (folder / link[1]).resolve().is_relative_to(Path(app.srcdir).resolve())
        return link[0] if is_inside else f"](path:{link[1]})"

    source[0] = re.sub(r"\]\((\.\./[^)#]+)[^)]*\)", rewritten, source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _offer_outside_files)
