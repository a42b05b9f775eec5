from pathlib import Path

import pytest

from baseband import load_result
from baseband.report.intervals import half_width, rate_interval, too_few_notes
from baseband.report.summary import summary
from baseband.report.table import TextTable


@pytest.mark.parametrize(
    ("rate", "low", "high", "text"),
    [
        (1e-3, 2.4e-20, 0.98, "?"),
        (1e-5, 1e-9, 1e-3, "?"),
        (0.0, 0.0, 0.37, "?"),
        (0.5, 0.1, 0.9, "?"),
        (1e-6, 2.53e-8, 5.57e-6, "2.5e-8–5.6e-6"),  # Poisson's interval for one error
        (0.5, 0.4, 0.6, "4.0e-1–6.0e-1"),
        (2.02e-3, 2.01e-3, 2.03e-3, "2.01e-3–2.03e-3"),
        (0.0, 0.0, 7.5e-6, "< 7.5e-6"),
        (0.0, 0.0, 7.51e-6, "< 7.6e-6"),
        (None, None, None, "-"),
    ],
)
def test_an_error_rate_s_interval_is_printed_only_if_it_says_something(rate, low, high, text):
    assert rate_interval(rate, low, high) == text


def test_a_close_tie_keeps_its_interval_and_a_wide_gap_is_explained_once():
    assert half_width(0.01, 0.04, scale=12) == "0.03"
    cell = f"-1.92 ± {half_width(-1.92, 8.69, scale=12)}"
    assert cell == "-1.92 ± ?"
    assert too_few_notes([TextTable(["gap"], [[cell], [cell]])] * 2) == [
        "? means too few frames for a 95% interval."
    ]
    assert too_few_notes([TextTable(["BER"], [["2.0e-3?"]])]) == []


@pytest.mark.parametrize(("long_run_high", "tables"), [(8.4e-2, 1), (1e-3, 2)])
def test_a_run_with_no_errors_has_a_second_table_only_for_a_useful_bound(long_run_high, tables):
    result = load_result(Path(__file__).parents[1] / "stored" / "run.json")
    for user in result.users:
        user.ber = user.ber_low = user.ber_met_low = 0.0
        user.codewords = None
        user.ber_met_high, user.ber_high, user.leakage_db = 7.5e-6, long_run_high, -50.0
    shown = summary(result)
    assert len(shown.tables) == tables and "leakage dB" in shown.tables[0].headers
    assert "only for the channels of this run" in shown.notes[0]
    assert " ".join(shown.notes).count("too few frames") == 2 - tables


def test_a_few_codewords_with_no_errors_give_no_bound_that_looks_like_a_fault():
    result = load_result(Path(__file__).parents[1] / "stored" / "run.json")
    for user in result.users:
        user.ber = user.ber_low = user.ber_met_low = 0.0
        user.ber_met_high = user.ber_high = 6.4e-2
    counts = summary(result).tables[0]
    assert {row[counts.headers.index("95% interval")] for row in counts.rows} == {"?"}
