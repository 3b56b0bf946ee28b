"""The manual as a site: `sphinx-build -W docs build/site`."""

import re
from pathlib import Path
from typing import Any

from pygments.lexers import TextLexer

from pyomo_cc import __version__

DOCS = Path(__file__).parent

project, release = "pyomo_cc", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # which may name several at once
html_theme, html_title, html_show_copyright = "furo", f"pyomo_cc {release}", False
html_theme_options = {"light_css_variables": {"code-font-size": "77%"}}  # fewer lines to scroll


def _open_with_the_readme(app: Any, page: str, source: list[str]) -> None:
    """The contents follow the README's table of pages. Any other page comes last."""
    if page != "index":
        return
    readme = DOCS.parent / "README.md"
    app.env.note_dependency(readme)
    text = readme.read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[.+?\]\(docs/(\w+)\.md\)", text, re.MULTILINE)
    pages = dict.fromkeys([*listed, *sorted(app.env.found_docs - {page})])
    text = re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](")
    source[0] = "\n".join([text, "```{toctree}", ":hidden:", "", *pages, "```"])


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _open_with_the_readme)
    app.connect("env-get-outdated", lambda *_: ["index"])  # a page may have been added
