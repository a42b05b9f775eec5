"""Pieces of HTML, for the page and for notebooks. All text is escaped here."""

import base64
import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

from baseband.report.table import Summary, TextTable
from baseband.report.terminal import printable

if TYPE_CHECKING:
    from baseband.report.style import PaperFigure

# A figure is shown larger than it prints, and with pixels to spare for sharp screens.
_SHOWN_DPI = 140
_DRAWN_DPI = 240
_NARROW_IN = 4


def element(tag: str, text: str, style: str = "") -> str:
    """``text`` inside a tag, of the class ``style``."""
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{_escaped(text)}</{tag}>"


def head_html(summary: Summary, title_tag: str) -> str:
    """The title, the settings, and any failure and warnings."""
    lines = [element("p", line, "note") for line in summary.lines]
    problems = [element("p", problem, "problem") for problem in summary.problems()]
    return "\n".join([element(title_tag, summary.title), *lines, *problems])


def numbers_html(summary: Summary) -> str:
    """The tables and their notes."""
    notes = [element("p", note, "note") for note in summary.notes]
    return "\n".join(['<div class="tables">', *map(_table_html, summary.tables), "</div>", *notes])


def _table_html(table: TextTable) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        styles = ["text" if index < table.left else "" for index in range(len(cells))]
        tagged = (element(tag, cell, style) for cell, style in zip(cells, styles, strict=True))
        return f"<tr>{''.join(tagged)}</tr>"

    title = element("caption", table.title) if table.title else ""
    body = "\n".join(row("td", cells) for cells in table.rows)
    head = f"<thead>{row('th', table.headers)}</thead>"
    return f'<div class="table"><table>{title}{head}\n{body}\n</table></div>'


def figure_html(figure: "PaperFigure") -> str:
    """The picture, with its caption and the result's settings."""
    data = base64.b64encode(figure.picture("png", dpi=_DRAWN_DPI)).decode("ascii")
    width_in = figure.get_figwidth()
    return (
        f'<figure class="{"wide" if width_in > _NARROW_IN else "narrow"}">'
        f'<img alt="{_escaped(figure.title)}" width="{round(width_in * _SHOWN_DPI)}" '
        f'src="data:image/png;base64,{data}">\n<figcaption>{element("b", f"{figure.title}.")} '
        f"{_escaped(figure.caption)}<br>{element('small', figure.settings)}</figcaption></figure>"
    )


def _escaped(text: str) -> str:
    return html.escape(printable(text))
