"""The manual's snippets run and print what it shows, and its links lead somewhere."""

import json
import re

import pytest

import pyomo_cc
from docs import refresh
from docs.refresh import PAGES, read

README, *DOCS = PAGES
ROOT = README.parent
OUTDATED = "Run `python docs/refresh.py`, and read what changed."
FENCE = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)


def commands(page):
    return "".join(f["code"] for f in FENCE.finditer(read(page)) if f["language"] == "sh")


def steady(text):
    """Without the rows of a log and the residuals at rounding, which differ between machines."""
    text = re.sub(r"^ +[\w' ]+ -?\d\.\d{8}e[+-]\d\d .* \d+\.\d\d\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^(Seconds|Effort): .*\n", "", text, flags=re.MULTILINE)
    return re.sub(r"\b(\d\.\de-1[2-9]|0\.0e\+00)\b", "rounding", text)


def links(page):
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose) if not re.match(r"\w+:", link)]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_snippets_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert steady(refresh.with_outputs(page)) == steady(read(page)), OUTDATED
    assert all((tmp_path / name).exists() for name in refresh.pictures(read(page)))


def test_the_notebook_is_the_tutorial():
    assert json.loads(read(refresh.NOTEBOOK)) == refresh.as_notebook(read(refresh.TUTORIAL)), (
        OUTDATED
    )


def test_the_tables_of_options_are_those_of_the_solver():
    text = read(ROOT / "docs/options.md")
    assert len(refresh.TABLE.findall(text)) == 2
    assert refresh.with_option_tables(text) == text, OUTDATED


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^\.\. auto\w+:: pyomo_cc\.(\w+)", read(ROOT / "docs/api.md"), re.M)
    assert set(pyomo_cc.__all__) - set(documented) == {"__version__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_relative_links_resolve(page):
    assert not [link for link in links(page) if not resolves(page, link)]


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\(docs/(.+?)\)", read(README), re.MULTILINE)
    assert sorted(listed) == [page.name for page in DOCS if page.stem != "index"]


def test_the_readme_lists_every_example():
    listed = {ROOT / link for link in links(README) if link.startswith("examples/")}
    assert listed == set(ROOT.glob("examples/*.py"))


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = re.findall(r"\.venv/bin/(pytest.*)", commands(README))
    assert command in read(ROOT / ".ci" / "run").splitlines()
