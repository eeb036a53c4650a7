"""Checks the manual: writes its model files, runs its commands and Python, and follows its links.

`.ci/run` also builds the manual as a site, and fails on any warning.
"""

import re
import shlex
from pathlib import Path

import pytest

import smp
from tests.helpers import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|data): (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def words(line):
    """A line of output, without what differs between machines: errors, spacing and work done."""
    return " ".join(re.sub(r"± \S+|─|at [\d,]+ points", "", line).split())


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    text, names = page.read_text("utf-8"), {}
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), (name, anchor)
    for kind, file, language, body in BLOCK.findall(text):
        if file:
            Path(file).write_text(body, "utf-8")
            assert kind == "data" or smp.check(smp.load(file)).warnings == []
        elif language == "python":
            exec(body, names)
        elif language == "console":
            for example in body.split("$ smp ")[1:]:
                command, *shown = example.splitlines()
                code, out, err = run(*shlex.split(command))
                assert code == 0, err
                printed = set(map(words, out.splitlines()))
                assert [line for line in shown if words(line) not in printed | {"..."}] == []


def test_the_readme_lists_every_page():
    """The menu of the site is made from the README's table."""
    listed = re.findall(r"^\| \[.*?\]\(docs/(\S+)\)", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


def test_every_bundled_model_has_its_diagram():
    assert set(smp.bundled_models()) <= {path.stem for path in (ROOT / "plots").glob("*.svg")}
