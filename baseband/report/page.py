"""A result as one HTML page that needs no other file."""

from collections.abc import Iterator
from pathlib import Path

from baseband.errors import InputError
from baseband.experiments.ber.results import BerResult
from baseband.experiments.decode.recording import DecodeResult
from baseband.experiments.results import Result
from baseband.experiments.run_result import RunResult
from baseband.files import write_whole
from baseband.report.ber_table import counts_summary
from baseband.report.contents import ReportSection, sections
from baseband.report.findings import findings
from baseband.report.markup import element, figure_html, head_html, numbers_html
from baseband.scenario.template import scenario_text

# The page holds text from users' files. All of it is escaped, and as a second line of defence
# the browser is told to run no script and to fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Tables with more rows than this follow the figures, so that the figures stay in sight.
_LEADING_ROWS = 30


def write_report(result: Result, path: str | Path) -> None:
    """Write a result as one HTML page, with its tables, warnings and figures.

    Args:
        result: The result of any experiment except an export.
        path: The file to write. Its name must end in ``.html``.
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML page; end its name in .html")
    write_whole(Path(path), "\n".join(_page(result)) + "\n")


def _page(result: Result) -> Iterator[str]:
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    parts = sections(result)
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield element("title", f"lsa-pdma: {parts[0].summary.title}")
    yield f"<style>\n{style}</style>\n</head>\n<body>"
    for section in parts:
        yield from _section(section)
    if result.scenario is not None:
        yield "<details><summary>The scenario. Save it as a file to run it again.</summary>"
        yield element("pre", scenario_text(result.scenario)) + "</details>"
    for each in result.plugins:
        yield element("p", f"Plug-in {each.key} = {each.name}, SHA-256 {each.sha256}", "note")
    yield element("footer", f"Result of lsa-pdma {result.version}.")
    yield "</body>\n</html>"


def _section(section: ReportSection) -> Iterator[str]:
    words, result = section.summary, section.result
    body = [numbers_html(words)]
    if isinstance(result, RunResult | DecodeResult):
        items = "\n".join(element("li", text) for text in findings(result))
        body.append(f"<h2>What limits each user</h2>\n<ul>\n{items}\n</ul>")
    figures = "\n".join(map(figure_html, section.figures.values()))
    few_rows = sum(len(table.rows) for table in words.tables) <= _LEADING_ROWS
    body.insert(len(body) if few_rows else 0, f'<div class="figures">\n{figures}\n</div>')
    yield head_html(words, "h1")
    yield from body
    if isinstance(result, BerResult):
        counts = counts_summary(result)
        yield head_html(counts, "h2") + numbers_html(counts)
