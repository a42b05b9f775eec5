import csv

import numpy as np
import pytest

from baseband import load_scenario, run_link
from baseband.experiments.goodput import GoodputResult, goodput_study
from baseband.report.compare_plots import goodput_figure
from baseband.report.style import PaperFigure

ONE_BEAM = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 2},
    "pattern": {"scheme": "pnoma"},
    "channel": {"model": "awgn"},
}
# Payload symbols a second: 6144 in a frame of 12,160 samples, and half a sounding of 4160.
SYMBOL_RATE = 6144 / (12160 + 4160 / 2) * load_scenario(ONE_BEAM).radio.sample_rate_hz


@pytest.fixture(scope="module")
def near_far(tmp_path_factory):
    """User 1 at 5 dB and user 2 at 20 dB, on one beam: the textbook case for NOMA."""
    path = tmp_path_factory.mktemp("channel") / "near-far.npy"
    np.save(path, np.array([10**-0.75, 1], dtype=np.complex64).reshape(1, 2, 1, 1))
    scenario = load_scenario(ONE_BEAM, {"channel.model": "file", "channel.path": str(path)})
    result = goodput_study(scenario, [20], drops=40, workers=1)
    return result, {(point.scheme, point.goal): point for point in result.points}


def test_each_user_gets_most_of_its_shannon_rate_and_no_more(near_far):
    _, points = near_far
    far, near = 10**0.5, 100
    limits = {
        "oma": np.log2([1, 1 + near]),
        "pnoma": np.log2([1 + 0.8 * far / (1 + 0.2 * far), 1 + 0.2 * near]),
    }
    for scheme, limit in limits.items():
        rates = np.array([user.goodput_bps for user in points[scheme, "sum"].users]) / SYMBOL_RATE
        assert (0.7 * limit <= rates).all()
        assert (rates <= limit).all()
        assert points[scheme, "sum"].goodput_bps == pytest.approx(rates.sum() * SYMBOL_RATE)


def test_oma_shares_its_time_for_the_worst_user(near_far):
    result, points = near_far
    far, near = points["oma", "worst"].users
    assert far.air_time + near.air_time == pytest.approx(1)
    assert far.air_time > 0.7
    assert far.goodput_bps == pytest.approx(near.goodput_bps, rel=0.2)
    assert any("pdma is left out" in warning for warning in result.warnings)


def test_the_waveform_link_delivers_the_same_at_the_chosen_rates(near_far):
    result, points = near_far
    users = points["pnoma", "sum"].users
    chosen = {
        "link.modulation": [user.modulation for user in users],
        "link.code_rate": [user.code_rate for user in users],
        "channel.snr_db": 20.5,
    }
    live = run_link(load_scenario(result.scenario, chosen), frames=4).users
    assert [u.goodput_bps for u in live] == pytest.approx([u.goodput_bps for u in users], rel=0.1)


def test_the_command_writes_its_figure_json_and_csv_and_keeps_them(pdma, tmp_path, monkeypatch):
    monkeypatch.setattr(PaperFigure, "picture", lambda self, ending: ending.encode())
    command = ("goodput", "pluto-2x3", "--snr", "0:5:5", "--drops", 2, "--workers", 1)
    command += ("--set", "pattern.power=fixed-ratio", "--set", "pattern.order=listed")
    command += ("--set", "waveform.symbols=8")
    outcome = pdma(*command, "--out", tmp_path, "--json")
    result = GoodputResult.model_validate_json((tmp_path / "goodput.json").read_text())
    assert GoodputResult.model_validate(outcome.json) == result
    assert len(result.points) == 2 * 3 * 2
    with (tmp_path / "goodput.csv").open() as file:
        goodputs = [float(row["user_goodput_bps"]) for row in csv.DictReader(file)]
    assert goodputs == [user.goodput_bps for point in result.points for user in point.users]
    assert (tmp_path / "goodput.png").read_bytes() == b"png"
    worst = [min(u.goodput_bps for u in p.users) for p in result.points if p.goal == "worst"]
    lines = goodput_figure(result).axes[1].lines
    assert np.ravel([line.get_ydata() for line in lines], "F") * 1e6 == pytest.approx(worst)
    assert "was finished" in pdma(*command, "--out", tmp_path).err
    again = pdma(*command, "--out", tmp_path, "--set", "seed=2")
    assert again.status == 2
    assert "--overwrite" in again.err


@pytest.mark.parametrize(
    "arguments", ["--snr 30:0", "--drops 0", "--workers 0", "--set pattern.normalize=false"]
)
def test_bad_input_is_refused_by_name(pdma, tmp_path, arguments):
    outcome = pdma("goodput", "--out", tmp_path, *arguments.split())
    assert outcome.status == 2
    assert arguments.split()[0].strip("-") in outcome.err
