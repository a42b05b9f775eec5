import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from baseband.experiments.ber.sweep import ber_sweep
from baseband.report import style
from baseband.report.contents import plot_result
from baseband.report.curves import curve_style, draw_line
from baseband.report.files import study_paths, write_study
from baseband.report.summary import summary


def ber_figure(result):
    return plot_result(result)["ber"]


def test_a_point_with_no_errors_is_drawn_as_a_bound_and_theory_is_overlaid():
    result = ber_sweep("pluto-1x2", [10, 30], vectors=20_000, workers=1)
    noisy, clean = (point.users[0] for point in result.points)
    figure = ber_figure(result)
    measured, bound, theory = figure.axes[0].lines[:3]
    np.testing.assert_array_equal(measured.get_ydata(), [noisy.ber, np.nan])
    assert bound.get_xydata().tolist() == [[30, clean.ber_high]]
    assert list(theory.get_ydata()) == [noisy.theory_ber, clean.theory_ber]
    assert figure.axes[0].get_ylim()[0] > clean.ber_high / 100
    assert "bound on the channels drawn" in [text.get_text() for text in figure.legends[0].texts]


def test_a_grid_has_a_panel_for_each_user_and_the_settings_of_what_is_common():
    grid = {"pattern.scheme": ["pdma", "oma"], "link.csi": ["perfect", "estimated"]}
    figure = ber_figure(ber_sweep("paper-3x5", 10, grid=grid, vectors=1000, workers=1))
    assert [axes.get_title() for axes in figure.axes] == [f"user {k}" for k in range(1, 6)]
    assert "sic" in figure.settings and "CSI" not in figure.settings
    assert figure.legends[0].texts[3].get_text() == "pattern = oma, CSI = estimated"


@pytest.mark.parametrize("level", [{"snr_db": 8}, {"ebn0_db": 2}])
def test_with_one_snr_a_numeric_key_is_the_x_axis(level):
    grid = {"link.detector": ["sic", "ml"], "pattern.mu": [0.3, 0.01, 0.1, 0.03]}
    result = ber_sweep("pluto-1x2", grid=grid, vectors=1000, workers=1, **level)
    ber = {p.settings["pattern.mu"]: p.users[1].ber for p in result.points[:4]}
    axes = ber_figure(result).axes[1]
    assert axes.lines[0].get_xydata().tolist() == sorted(map(list, ber.items()))
    assert axes.get_xscale() == "log" and axes.get_xlabel().startswith("power gain factor μ, at")
    table = summary(result).tables[0]
    assert table.title == "BER: link.detector=sic" and table.headers[0] == "pattern.mu"
    assert [row[0] for row in table.rows] == ["0.01", "0.03", "0.1", "0.3"]


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 2, 4, 8], "log"), (range(1, 20), "linear"), ([0, 1, 10], "linear"), ([1, 99], "linear")],
)
def test_an_axis_is_logarithmic_if_that_spreads_the_values(values, scale):
    axes = Figure().subplots()
    style.scale_x_axis(axes, values)
    assert axes.get_xscale() == scale


def test_a_coded_sweep_draws_the_bler_of_its_coded_curves(tmp_path, monkeypatch):
    grid = {"link.code": ["none", "ldpc"]}
    result = ber_sweep("pluto-1x2", [0, 15], grid=grid, vectors=3000, workers=1)
    noisy, clean = (point.users[0] for point in result.points[2:])
    figure = plot_result(result)["bler"]
    measured, bound = figure.axes[0].lines[:2]
    assert measured.get_label() == "code = ldpc" and measured.get_ydata()[0] == noisy.bler == 1
    assert bound.get_xydata().tolist() == [[15, clean.bler_high]]
    monkeypatch.setattr(style.PaperFigure, "picture", lambda self, ending: ending.encode())
    assert write_study(result, tmp_path) == study_paths("ber", tmp_path)
    assert len((tmp_path / "bler.csv").read_text().splitlines()) == 1 + 2 * 2


def test_markers_of_equal_curves_are_moved_along_the_line_and_stay_apart():
    axes = Figure().subplots()
    lines = [draw_line(axes, [0, 1, 2], [0, 1, y], curve_style(n)) for n, y in enumerate([2, 2, 0])]
    axes.figure.draw_without_rendering()
    pixels = np.array([line.marker_pixels(8) for line in lines])
    assert pdist(pixels.reshape(-1, 2)).min() >= 8
    first, second, third = (
        axes.transData.inverted().transform(pixels.reshape(-1, 2)).reshape(3, 3, 2)
    )
    np.testing.assert_allclose(first, lines[0].get_xydata(), atol=1e-9)
    np.testing.assert_allclose(second[:, 1], second[:, 0])
    np.testing.assert_allclose(third[:, 1], 1 - abs(third[:, 0] - 1), atol=1e-9)
    assert third[2] == pytest.approx([2, 0]) and lines[1].get_xdata().tolist() == [0, 1, 2]
