import csv
from pathlib import Path

import pytest

from baseband import load_result
from baseband.report import rate_plots
from baseband.report.files import study_paths, write_study
from baseband.report.style import PaperFigure

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("kind", ["ber", "compare", "goodput", "paper", "rate"])
def test_a_study_writes_the_files_that_it_names(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending: ending.encode())
    monkeypatch.setattr(rate_plots, "paper_figure", lambda result, study: PaperFigure())
    result = load_result(STORED / f"{kind}.json")
    written = write_study(result, tmp_path)
    absent = ("bler", "user-rates", "outage", "beams", "clusters")
    assert written == [path for path in study_paths(kind, tmp_path) if path.stem not in absent]
    assert set(written) == set(tmp_path.iterdir())
    assert load_result(written[0]) == result
    rows = list(csv.DictReader(written[1].read_text().splitlines()))
    assert len(rows) == sum(row.get("study", "mu") == "mu" for row in result.rows())
