"""Rewrites what the manual takes from the code: `python docs/refresh.py`.

That is the `text` block right after a `python` block, the pictures in docs/images that a page
saves, the tables of options, and the tutorial's notebook. tests/test_docs.py checks them.
"""

import base64
import contextlib
import io
import json
import os
import re
import shutil
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from pyomo_cc.interface import options

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
TUTORIAL, NOTEBOOK = DOCS / "tutorial.md", DOCS / "tutorial.ipynb"
SNIPPET = re.compile(
    r"^ *```python\n(?P<code>.*?)^ *```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\n]*\]\(images/(?P<picture>[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
TABLE = re.compile(r"(<!-- (\w+), written by refresh.py -->\n\n)(?:\|.*\n)+")


def read(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def with_outputs(page: Path) -> str:
    """Runs the page in the current folder. Returns its text, with what the snippets print now."""
    text, namespace = read(page), {"__name__": "__main__"}

    def run(snippet: re.Match[str]) -> str:
        # Padded to its place on the page, so that a traceback shows the right line.
        code = "\n" * text.count("\n", 0, snippet.start("code")) + textwrap.dedent(snippet["code"])
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page, "exec"), namespace)
        if snippet["output"] is None:
            return snippet[0]
        start, end = snippet.span("output")
        return text[snippet.start() : start] + printed.getvalue() + text[end : snippet.end()]

    return SNIPPET.sub(run, text)


def pictures(text: str) -> list[str]:
    return [snippet["picture"] for snippet in SNIPPET.finditer(text) if snippet["picture"]]


def with_option_tables(text: str) -> str:
    def table(marked: re.Match[str]) -> str:
        rows = [
            f"| `{name}` | {options.default_of(name)} | {option.meaning} |\n"
            for name, option in getattr(options, marked[2]).items()
        ]
        return "".join([marked[1], "| Option | Default | Meaning |\n| --- | --- | --- |\n", *rows])

    return TABLE.sub(table, text)


def as_notebook(text: str) -> dict[str, Any]:
    cells, position = [], 0
    for number, snippet in enumerate(SNIPPET.finditer(text), start=1):
        code = _cell("code", snippet["code"]) | {"execution_count": number}
        cells += [_cell("markdown", text[position : snippet.start()]), code]
        code["outputs"], position = _outputs(snippet), snippet.end()
    cells.append(_cell("markdown", text[position:]))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {
        "cells": [cell for cell in cells if cell["source"]],
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 4,
    }


def _cell(kind: str, source: str) -> dict[str, Any]:
    return {"cell_type": kind, "metadata": {}, "source": source.strip().splitlines(keepends=True)}


def _outputs(snippet: re.Match[str]) -> list[dict[str, Any]]:
    outputs: list[dict[str, Any]] = []
    if snippet["output"]:
        lines = snippet["output"].splitlines(keepends=True)
        outputs.append({"output_type": "stream", "name": "stdout", "text": lines})
    if snippet["picture"]:
        png = base64.b64encode((DOCS / "images" / snippet["picture"]).read_bytes()).decode()
        outputs.append({"output_type": "display_data", "metadata": {}, "data": {"image/png": png}})
    return outputs


def main() -> None:
    os.environ["MPLBACKEND"] = "Agg"
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for page in PAGES:
            text = read(page)
            if any(s["output"] is not None or s["picture"] for s in SNIPPET.finditer(text)):
                text = with_outputs(page)
            page.write_text(with_option_tables(text), encoding="utf-8")
            for name in pictures(text):
                shutil.copy(name, DOCS / "images")
        os.chdir(DOCS)
    NOTEBOOK.write_text(json.dumps(as_notebook(read(TUTORIAL)), indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
