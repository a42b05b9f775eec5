"""A result as one HTML page that needs no other file, and its figures as files."""

import base64
import html
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from rich.table import Table

from baseband.errors import InputError
from baseband.experiments.results import Result
from baseband.files import prepare_folder, write_whole
from baseband.report.contents import Panel, Section, plot_result, sections
from baseband.report.files import picture, save_figure
from baseband.report.terminal import printable
from baseband.scenario.template import scenario_text

# The page holds text from users' files. All of it is escaped, and as a second line of defence
# the browser is told to run no script and to fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_SCREEN_DPI = 100
_SHARPNESS = 1.5
_LEADING_ROWS = 30


def write_report(result: Result, path: str | Path) -> None:
    """Write ``result`` as one self-contained HTML page: tables, warnings and figures."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML page; end its name in .html")
    write_whole(Path(path), "\n".join(_page(result)) + "\n")


def write_figures(result: Result, folder: Path) -> list[Path]:
    """Write each figure of ``result`` into ``folder``, as PNG and as PDF."""
    prepare_folder(folder, [], overwrite=True)
    figures = plot_result(result).items()
    return [path for name, figure in figures for path in save_figure(figure, folder, name)]


def _page(result: Result) -> Iterator[str]:
    style = (resources.files(__package__) / "page.css").read_text(encoding="utf-8")
    parts = sections(result)
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield _element("title", f"lsa-pdma: {parts[0].title}")
    yield f"<style>\n{style}</style>\n</head>\n<body>"
    for section in parts:
        yield from _section(section)
    if result.scenario is not None:
        yield "<details><summary>The scenario, to run again</summary>"
        yield _element("pre", scenario_text(result.scenario)) + "</details>"
    for each in result.plugins:
        yield _element("p", f"Plug-in {each.key} = {each.name}, SHA-256 {each.sha256}", "note")
    yield _element("footer", f"Result of lsa-pdma {result.version}.")
    yield "</body>\n</html>"


def _section(section: Section) -> Iterator[str]:
    yield _element("h1", section.title)
    yield from (_element("p", line, "note") for line in section.lines)
    if section.failure:
        yield _element("p", f"Failed: {section.failure}", "failure")
    yield from (_element("p", f"Warning: {warning}", "warning") for warning in section.warnings)
    # The numbers lead, unless there are so many that they would push the figures out of sight.
    long = sum(table.row_count for table in section.tables) > _LEADING_ROWS and section.panels
    yield from map(_table, () if long else section.tables)
    if section.findings:
        yield "<h2>What limits each user</h2>\n<ul>"
        yield from (_element("li", text) for text in section.findings)
        yield "</ul>"
    for panel in section.panels:
        yield _element("h2", panel.title)
        yield _element("p", panel.caption, "note")
        yield _image(panel)
    yield from map(_table, section.tables if long else ())


def _table(table: Table) -> str:
    head = "".join(_element("th", str(column.header)) for column in table.columns)
    rows = zip(*(column.cells for column in table.columns), strict=True)
    body = "\n".join(f"<tr>{''.join(_element('td', str(c)) for c in row)}</tr>" for row in rows)
    title = _element("caption", str(table.title)) if table.title else ""
    return (
        f'<div class="table"><table>{title}<thead><tr>{head}</tr></thead>\n{body}\n</table></div>'
    )


def _image(panel: Panel) -> str:
    png = picture(panel.figure, "png", _SCREEN_DPI * _SHARPNESS)
    width = round(panel.figure.get_figwidth() * _SCREEN_DPI)
    data = base64.b64encode(png).decode("ascii")
    return f'<img alt="{_text(panel.title)}" width="{width}" src="data:image/png;base64,{data}">'


def _element(tag: str, text: str, style: str = "") -> str:
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{_text(text)}</{tag}>"


def _text(text: str) -> str:
    return html.escape(printable(text))
