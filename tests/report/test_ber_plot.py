import numpy as np

from baseband.experiments.ber.sweep import ber_sweep
from baseband.report.ber_plot import ber_figure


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
    assert figure.legends[0].texts[3].get_text() == "scheme oma, csi estimated"
