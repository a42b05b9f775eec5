from pathlib import Path

import pytest

from baseband import load_result
from baseband.report.ber_table import sweep_summary


@pytest.mark.parametrize(
    ("ber", "low", "high", "status", "cell"),
    [
        (2e-3, 1.7e-3, 2.3e-3, None, "2.0e-3 "),
        (2e-3, 1.7e-3, 2.5e-3, None, "2.0e-3~"),
        (2e-3, 0.9e-3, 2.3e-3, None, "2.0e-3?"),
        (2e-3, 1.7e-3, 2.3e-3, "unreliable", "2.0e-3?"),
        (0.0, 0.0, 2.01e-5, None, "<2.1e-5 "),
        (0.0, 0.0, 0.98, None, "0?"),
        (None, 0.0, 1e-12, "bound", "<1.0e-12 "),
        (None, None, None, None, "- "),
    ],
)
def test_each_ber_shows_how_far_it_can_be_trusted(ber, low, high, status, cell):
    result = load_result(Path(__file__).parents[1] / "stored" / "ber.json")
    user = result.points[0].users[1]
    user.ber, user.ber_low, user.ber_high, user.ber_status = ber, low, high, status
    summary = sweep_summary(result)
    table = summary.tables[0]
    assert list(table.headers) == ["SNR dB", "user 1", "user 2"]
    assert [row[0] for row in table.rows] == ["10", "30"]
    assert table.rows[0][2] == cell
    assert all(mark in summary.notes[0] for mark in set(cell) & set("~?<"))
