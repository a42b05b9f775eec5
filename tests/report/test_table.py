import re
from pathlib import Path

import pytest
from rich.console import Console

from baseband import load_result
from baseband.experiments.saved import RESULT_KINDS
from baseband.report import terminal
from baseband.report.live import live_table
from baseband.report.summary import summary
from baseband.report.table import INTERVAL, TextTable

STORED = Path(__file__).parents[1] / "stored"


def shown(table, width):
    screen = Console(width=width, color_system=None)
    with screen.capture() as capture:
        screen.print(table)
    return capture.get()


@pytest.fixture(scope="module")
def tables():
    results = {p.stem: load_result(p) for p in STORED.glob("*.json") if p.stem in RESULT_KINDS}
    live = live_table(results["run"].users, results["run"].frames)
    del results["export"]  # its cells are paths, which may be longer than any window
    return [live, *(table for result in results.values() for table in summary(result).tables)]


@pytest.mark.parametrize("width", [40, 60, 80])
def test_every_number_is_whole_in_a_narrow_window(tables, width):
    for table in tables:
        text = shown(table, width)
        assert max(map(len, text.splitlines())) <= width
        for row in table.rows:
            assert set(" ".join(row).split()) <= set(text.split())
            assert all(cell.strip() in text for cell in row[table.left :])


def test_a_split_table_repeats_its_key_and_keeps_an_interval_beside_its_value():
    table = TextTable(
        ["user", "bits", "BER", INTERVAL], [["1", "123456789", "1.5e-3", "1e-3–2e-3"]]
    )
    assert [line.split() for line in shown(table, 26).splitlines() if "─" not in line] == [
        ["user", "bits"],
        ["1", "123456789"],
        [],
        ["user", "BER", "95%", "interval"],
        ["1", "1.5e-3", "1e-3–2e-3"],
    ]
    assert len(shown(table, 80).splitlines()) == 3


def test_text_in_a_table_is_not_obeyed():
    text = shown(TextTable(["[red]a\x1b"], [["\x1b[2J"]], title="\x07"), 40)
    assert text.split()[:2] == [r"\x07", r"[red]a\x1b"] and not re.search("[\x07\x1b]", text)


def test_a_line_is_wrapped_between_words_on_a_terminal_alone(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "12")
    terminal.print_line("a BER of 1.25e-3")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    terminal.print_line("a BER of 1.25e-3")
    assert capsys.readouterr().out == "a BER of 1.25e-3\na BER of\n1.25e-3\n"
