"""A result as one HTML page that needs no other file, and its figures as files."""

from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from baseband.errors import InputError
from baseband.experiments.results import Result
from baseband.files import prepare_folder, write_whole
from baseband.report.contents import ReportSection, sections
from baseband.report.files import save_figure
from baseband.report.intervals import too_few_notes
from baseband.report.markup import element, figure_html, table_html
from baseband.scenario.template import scenario_text

# The page holds text from users' files. All of it is escaped, and as a second line of defence
# the browser is told to run no script and to fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LEADING_ROWS = 30


def write_report(result: Result, path: str | Path) -> None:
    """Write ``result`` as one self-contained HTML page: tables, warnings and figures."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML page; end its name in .html")
    write_whole(Path(path), "\n".join(_page(result)) + "\n")


def write_figures(result: Result, folder: Path) -> list[Path]:
    """Write each figure of ``result`` into ``folder``, as PNG and as PDF."""
    prepare_folder(folder, [], overwrite=True)
    figures = [item for section in sections(result) for item in section.figures.items()]
    return [path for name, figure in figures for path in save_figure(figure, folder, name)]


def _page(result: Result) -> Iterator[str]:
    style = (resources.files(__package__) / "page.css").read_text(encoding="utf-8")
    parts = sections(result)
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield element("title", f"lsa-pdma: {parts[0].summary.title}")
    yield f"<style>\n{style}</style>\n</head>\n<body>"
    for section in parts:
        yield from _section(section)
    if result.scenario is not None:
        yield "<details><summary>The scenario, to run again</summary>"
        yield element("pre", scenario_text(result.scenario)) + "</details>"
    for each in result.plugins:
        yield element("p", f"Plug-in {each.key} = {each.name}, SHA-256 {each.sha256}", "note")
    yield element("footer", f"Result of lsa-pdma {result.version}.")
    yield "</body>\n</html>"


def _section(section: ReportSection) -> Iterator[str]:
    words = section.summary
    yield element("h1", words.title)
    yield from (element("p", line, "note") for line in words.lines)
    if words.failure:
        yield element("p", f"Failed: {words.failure}", "failure")
    yield from (element("p", f"Warning: {warning}", "warning") for warning in words.warnings)
    numbers = [*map(table_html, words.tables), *(element("p", n, "note") for n in words.notes)]
    # The numbers lead, unless there are so many that they would push the figures out of sight.
    rows = sum(len(table.rows) for table in words.tables)
    numbers_first = rows <= _LEADING_ROWS or not section.figures
    if numbers_first:
        yield from numbers
    if section.findings:
        yield "<h2>What limits each user</h2>\n<ul>"
        yield from (element("li", text) for text in section.findings)
        yield "</ul>"
    yield from map(figure_html, section.figures.values())
    if not numbers_first:
        yield from numbers
    if section.appendix:
        yield "<h2>Every point</h2>"
        yield from map(table_html, section.appendix)
        yield from (element("p", n, "note") for n in too_few_notes(section.appendix, "vectors"))
