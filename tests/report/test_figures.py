import io
from pathlib import Path

import matplotlib
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.text import Text
from PIL import Image

from baseband import load_result, plot_result
from baseband.report.findings import findings
from baseband.scenario.schema import with_values

STORED = Path(__file__).parents[1] / "stored"


def stored(kind):
    return load_result(STORED / f"{kind}.json")


@pytest.fixture(scope="module")
def figures():
    kinds = ("run", "ber", "goodput", "rate", "paper")
    return {name: figure for kind in kinds for name, figure in plot_result(stored(kind)).items()}


def test_each_fits_a_column_or_a_page_and_has_no_title_drawn(figures):
    for figure in figures.values():
        assert figure.get_figwidth() in (3.5, 7.16) and figure.get_figheight() < 9
        assert not figure.get_suptitle()
        assert "emulated" in figure.settings or "simulated" in figure.settings
        assert {text.get_size() for text in figure.findobj(Text) if text.get_text()} <= {7, 8}


def test_the_curves_of_a_legend_differ_without_colour(figures):
    for name in ("frames", "spectrum", "ber", "goodput", "mu", "policy", "min-rate"):
        lines = figures[name].legends[0].get_lines()
        assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(lines) > 1


def test_a_user_s_own_savefig_embeds_truetype_and_the_settings(tmp_path):
    with matplotlib.rc_context({"font.size": 20, "pdf.fonttype": 3}):
        before = dict(matplotlib.rcParams.copy())
        figures = plot_result(stored("goodput"))
        figures["goodput"].savefig(tmp_path / "a.PDF", metadata={"Author": "me"})
        assert dict(matplotlib.rcParams.copy()) == before
    pdf = (tmp_path / "a.PDF").read_bytes()
    assert b"/Type3" not in pdf and b"/CIDFontType2" in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf and b"/Author (me)" in pdf
    assert b"/Title (Goodput against SNR)" in pdf
    assert (
        "simulated" in Image.open(io.BytesIO(figures["goodput"]._repr_png_())).text["Description"]
    )
    assert figures._repr_html_().count("data:image/png") == 1


def test_pdf_pages_gets_one_kind_of_font_throughout(figures, tmp_path):
    with matplotlib.rc_context({"pdf.fonttype": 42}), PdfPages(tmp_path / "a.pdf") as pages:
        pages.savefig(figures["pattern"])
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert b"/Type3" not in pdf and b"/CIDFontType2" in pdf


def test_the_rates_figure_has_the_capacity_beside_the_sum_that_it_bounds():
    result = stored("rate").model_copy(update={"capacity": 40.0})
    sums = plot_result(result)["rates"].axes[1].patches
    assert [bar.get_height() for bar in sums] == [result.sum_rate, result.delivered_rate, 40]
    result.weighted_rate = 30.0
    assert [bar.get_height() for bar in plot_result(result)["rates"].axes[1].patches] == [30, 40]


def test_a_recording_of_one_user_has_its_levels_in_colour_and_its_errors_in_words():
    corners = plot_result(stored("decode"))["leakage"].axes[0].collections[0].get_coordinates()
    assert corners[:, 0, 1].tolist() == [-0.5, 0.5]
    assert findings(stored("decode")) == ["User 3. It had 118 errors in 12288 bits."]


def test_an_adaptive_link_is_drawn_without_means_over_beams_that_change():
    result = stored("run")
    result.scenario = with_values(result.scenario, {"adaptive.scheme": "pdma"})
    result.diagnostics[0].beam_gain_db.append(0.0)
    result.diagnostics[0].pattern_power.append([0.0] * len(result.users))
    figures = plot_result(result)
    assert "pattern" not in figures
    assert [axes.get_xlabel() for axes in figures["leakage"].axes] == ["signal of user", ""]
