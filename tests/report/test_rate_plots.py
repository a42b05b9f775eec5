import csv

from baseband import load_scenario, plot_result, rate_study
from baseband.report.files import write_study
from baseband.report.style import PaperFigure
from baseband.report.summary import summary

SCHEMES = {"adaptive.scheme": ["tdma", "sdma"]}
SUM = {"adaptive.goal": "sum"}


def lines_of(figure):
    return {line.get_label(): line.get_ydata().tolist() for line in figure.axes[0].lines}


def test_schemes_are_drawn_under_their_one_capacity():
    result = rate_study(load_scenario("pluto-2x3", SUM), 2, snr_db=[0, 20], grid=SCHEMES)
    tdma, sdma = result.points[:2], result.points[2:]
    assert lines_of(plot_result(result)["rates"]) == {
        "scheme = tdma": [point.delivered_rate for point in tdma],
        "scheme = sdma": [point.delivered_rate for point in sdma],
        "capacity (DPC)": [point.capacity for point in tdma],
    }
    table = summary(result).tables[2]
    assert table.title.endswith("scheme=sdma") and "equation (11)" not in table.headers
    assert table.rows[1][1] == f"{sdma[1].delivered_rate:.2f}"


def test_at_one_snr_the_schemes_lie_along_the_x_axis_and_weights_apply_to_all_lines():
    scenario = load_scenario("pluto-2x3", SUM | {"adaptive.weights": [3, 1, 1]})
    result = rate_study(scenario, 2, grid=SCHEMES)
    figure = plot_result(result)["rates"]
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["tdma", "sdma"]
    assert lines_of(figure)["delivered"] == [point.weighted_rate for point in result.points]
    assert "weighted" in figure.axes[0].get_ylabel()
    assert "weighted capacity (DPC)" in summary(result).tables[0].headers


def test_each_array_has_its_own_capacity_and_its_own_users():
    grid = {"array.users": [4, 5], "array.tx_antennas": [12, 16]}
    result = rate_study("paper-3x5", 2, grid=grid)
    figures = plot_result(result)
    capacities = [point.capacity for point in result.points[::2]]
    assert lines_of(figures["rates"])["TX antennas = 12: capacity"] == capacities
    assert figures["user-rates"].axes[4].lines[0].get_xdata().tolist() == [5]
    assert summary(result).tables[1].rows[0][-1] == "-"


def test_outage_is_a_curve_with_bounds_or_a_point_for_each_user():
    result = rate_study("near-far-1x2", 100, snr_db=[15, 80], outage_rate=[1, 2])
    low, high = (point.users[0] for point in result.points)
    axes = plot_result(result)["outage"].axes[0]
    assert axes.get_yscale() == "log" and axes.lines[0].get_ydata()[0] == low.outage
    assert axes.lines[1].get_xydata().tolist() == [[80, high.outage_high]]
    assert summary(result).tables[-1].title == "Outage at 1, 2 bit/s/Hz"
    single = rate_study("near-far-1x2", 100, snr_db=15, outage_rate=[1, 2])
    drawn = lines_of(plot_result(single)["outage"])
    assert [drawn["user 1"], drawn["user 2"]] == [[user.outage] for user in single.users]


def test_no_outage_on_a_fixed_channel_is_zero_and_not_a_bound():
    result = rate_study("pluto-1x2", snr_db=[20, 30], outage_rate=1)
    assert summary(result).tables[-1].rows[0] == ["20", "0 ", "0 "]
    left, right = plot_result(result)["outage"].axes[0].get_xlim()
    assert left < 20 and right > 30


def test_the_beams_are_written_with_their_own_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending: ending.encode())
    result = rate_study(load_scenario("paper-3x5", {"channel.model": "rician"}), 2)
    write_study(result, tmp_path)
    *_, last = csv.DictReader((tmp_path / "beams.csv").read_text().splitlines())
    gain_db = result.beam_pattern.gain_db[2][-1]
    assert last == {"beam": "3", "angle_deg": "90.0", "gain_db": str(gain_db)}
