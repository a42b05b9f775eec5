"""The README and the tutorial, followed as a reader would, and the manual's links."""

import re
import shlex
from pathlib import Path

import pytest

import baseband as bb
from baseband.study import workers
from tests.hw.benches import libiio  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), ROOT / "captures" / "README.md"]


def words(text):
    """Output without its figures, which may differ from one processor to the next."""
    return re.findall(r"\b[A-Za-z]{3,}\b", text)


def follow(page, pdma):
    """Run a page's code in the current folder, except what needs a board or installs.

    A block of text must show all that the commands before it printed.
    """
    output, commands = "", 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if name := re.match(r"# (\w+\.\w+)\n", code):
            Path(name[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, {})
        elif language == "text":
            assert words(code) == words(output)
            output = ""
        elif "uri=" not in code:
            for line in re.findall(r"^pdma (.*)", code, re.MULTILINE):
                outcome = pdma(*shlex.split(line, comments=True))
                assert outcome.status == 0, (line, outcome.err)
                output += outcome.out + outcome.err
                commands += 1
    return commands


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workers, "local_cores", lambda: 1)  # the other core has tests of its own
    return tmp_path


@pytest.mark.usefixtures("libiio", "empty_folder")
def test_the_tutorial(pdma):
    assert follow(ROOT / "docs" / "tutorial.md", pdma) >= 10
    for point in bb.load_result("noma/ber.json").points:
        assert all(user.ber == pytest.approx(user.theory_ber, rel=0.25) for user in point.users)


@pytest.mark.usefixtures("libiio", "empty_folder")
def test_the_readme(pdma):
    assert follow(ROOT / "README.md", pdma) >= 6


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
        ):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:-1] if f"docs/{page.name}" not in readme] == []
