"""The manual's snippets run, and its links lead somewhere."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/*.md"))
PAGES = [README, *DOCS]
FENCE = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def snippets(page, language="python"):
    """Each is padded to its place on the page, so that a traceback shows the right line."""
    text = read(page)
    return [
        "\n" * text.count("\n", 0, fence.start("code")) + textwrap.dedent(fence["code"])
        for fence in FENCE.finditer(text)
        if fence["language"] == language
    ]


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


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_relative_links_resolve(page):
    assert not [link for link in links(page) if not resolves(page, link)]


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\(docs/(.+?)\)", read(README), re.MULTILINE)
    assert sorted(listed) == [page.name for page in DOCS]


def test_the_readme_lists_every_example():
    listed = {ROOT / link for link in links(README) if link.startswith("examples/")}
    assert listed == set(ROOT.glob("examples/*.py"))


def test_the_readme_shows_what_its_model_prints(capsys):
    exec(snippets(README)[0], {})
    assert capsys.readouterr().out.strip() == snippets(README)[0].rpartition("# ")[2].strip()


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = re.findall(r"\.venv/bin/(pytest.*)", "".join(snippets(README, "sh")))
    assert command in read(ROOT / ".ci" / "run").splitlines()
