import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from baseband import InputError, load_result, load_scenario, plot_result, run_link
from baseband.report.csv_text import csv_text
from baseband.report.findings import finding
from baseband.report.style import PaperFigure

STORED = Path(__file__).parents[1] / "stored"
LINK_FIGURES = {
    "pattern", "leakage", "constellations", "frames", "subcarriers", "channels", "spectrum",
}  # fmt: skip
HOSTILE = '<script>alert(1)</script><img src="x" onerror="y">$\\oops$\x1b[2J'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def run(*overrides, frames=2):
    keys = ["pattern.power=fixed-ratio", "channel.model=awgn", *overrides]
    return run_link(load_scenario("pluto-2x3", keys), frames=frames)


@pytest.fixture(scope="module")
def floored():
    """User 3 has one antenna for two beams, so sic cannot work for it."""
    return run("link.detector=sic")


def test_a_saved_result_becomes_one_page_in_which_its_text_stays_text(
    pdma, tmp_path, floored, monkeypatch
):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending, dpi: b"")
    saved = tmp_path / "my run.json"
    floored.model_copy(update={"warnings": [HOSTILE], "backend": {"name": HOSTILE}}).save(saved)
    assert pdma("report", saved).status == 0
    page = Page(tmp_path / "my run.html")
    assert len(page.sources) == len(LINK_FIGURES)
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert "script" not in page.tags
    assert HOSTILE.replace("\x1b", r"\x1b") in page.text
    assert str(floored.users[2].errors) in page.text


def test_figures_come_as_png_and_pdf(pdma, tmp_path):
    (tmp_path / "r.json").write_text((STORED / "rate.json").read_text("utf-8"), "utf-16")
    assert pdma("report", tmp_path / "r.json", "--figures", tmp_path / "out").status == 0
    assert (tmp_path / "out" / "rates.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out" / "rates.pdf").read_bytes().startswith(b"%PDF")


def test_figures_come_as_objects(floored):
    figures = plot_result(floored)
    assert set(figures) == LINK_FIGURES
    for figure in figures.values():
        assert isinstance(figure, Figure)
        figure.set_layout_engine("none")
        figure.draw_without_rendering()
    assert [text.get_text() for text in figures["pattern"].axes[0].texts[:2]] == ["40.0%", "10.0%"]


def test_diagnostics_show_the_nulls_and_what_each_stage_removes(floored):
    first, second, third = floored.diagnostics
    # Unit-norm beams on two orthogonal rows of unit entries: a gain of 2, over noise at −40 dB.
    assert max(first.beam_gain_db) == pytest.approx(43, abs=1.5)
    assert min(first.beam_gain_db) < 10 < min(third.beam_gain_db)
    before, after = (np.array([stage.i, stage.q]) for stage in second.worst.stages)
    assert np.abs(np.abs(after) - 0.5**0.5).max() < 0.15
    # User 1 lies on top with twice the amplitude, so the levels are ±1 and ±3 over √2.
    assert np.abs(before).max() == pytest.approx(3 * 0.5**0.5, abs=0.15)
    assert np.mean(third.carrier_ber) == pytest.approx(floored.users[2].ber, rel=0.01)


def test_a_floor_is_put_down_to_the_other_users(floored):
    assert "Other users' signals" in finding(
        floored.users[2], floored.frames, floored.diagnostics[2]
    )


def test_a_run_that_found_nothing_still_gets_its_page(pdma, tmp_path):
    arguments = ["--frames", 1, "--set", "channel.snr_db=-20", "--report", tmp_path / "r.html"]
    assert pdma("run", "pluto-1x2", *arguments).status == 1
    assert "Failed: no frame found" in Page(tmp_path / "r.html").text


def test_a_result_reads_back_whole(tmp_path, floored):
    floored.save(tmp_path / "r.json")
    assert load_result(tmp_path / "r.json") == floored


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:500], "not whole JSON"),
        (lambda text: "[]", "not a result"),
        (lambda text: text.replace('"format": 1', '"format": 2', 1), "upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"users": 3}), "users is 3"),
    ],
)
def test_a_bad_result_file_is_named(tmp_path, floored, spoil, message):
    (tmp_path / "r.json").write_text(spoil(floored.to_json()))
    with pytest.raises(InputError, match=rf"r\.json.*{re.escape(message)}"):
        load_result(tmp_path / "r.json")


def test_no_text_in_a_csv_can_run_as_a_formula():
    text = csv_text([{"a": "=1+1", "b": -2.5}, {"a": "@x,y", "b": None}])
    assert text == "a,b\n'=1+1,-2.5\n\"'@x,y\",\n"
