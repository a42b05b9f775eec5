import pickle
import shutil
from contextlib import nullcontext

import numpy as np
import pytest

from baseband.errors import InputError, RunError
from baseband.experiments.ber import counters, curve_point
from baseband.experiments.ber.results import BerResult
from baseband.experiments.ber.sweep import ber_sweep
from baseband.link.figures import air_time_s
from baseband.link.gain_stepper import GainStepper
from baseband.scenario.loading import load_scenario
from baseband.scenario.schema import layout_of
from baseband.study import engine
from baseband.study.grid import snr_values
from baseband.study.remote_call import reply_to
from baseband.study.workers import Pool
from hw.errors import RadioError
from hw.radios import RadioBackend
from tests.hw.benches import libiio  # noqa: F401

ONE_USER = {
    "array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1},
    "link": {"csi": "perfect"},
    "channel": {"block": 200},
}
AWGN = load_scenario(ONE_USER, {"channel.model": "awgn"})
SHORT_FRAMES = {"waveform.symbols": 16, "waveform.sounding_interval": 1}


def sweep(scenario, snr_db, **options):
    return ber_sweep(scenario, snr_db, **{"workers": 1} | options)


def counts(result):
    return [point.model_dump(exclude={"seconds"}) for point in result.points]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:30:10", [0, 10, 20, 30]),
        ("-5:20:12.5", [-5, 7.5, 20]),
        ("−0.3:0.1:0.1", [-0.3, -0.2, -0.1, 0, 0.1]),
        ("10:0:-5", [0, 5, 10]),
        ("0:7:3", [0, 3, 6]),
        ("1:3", [1, 2, 3]),
        ("25 dB, 3, 25", [3, 25]),
        (np.arange(2), [0, 1]),
    ],
)
def test_snr_ranges_include_their_end(text, values):
    assert snr_values(text) == values


def test_each_point_says_why_it_stopped():
    easy, hard = sweep(AWGN, [4, 20], max_vectors=600_000).points
    assert (easy.stop, hard.stop, hard.vectors) == ("precision", "budget", 600_000)
    assert easy.users[0].ber_high - easy.users[0].ber_low <= 0.2 * easy.users[0].ber
    assert (hard.users[0].ber, hard.users[0].ber_low) == (0, 0)
    assert hard.users[0].ber_high == pytest.approx(3.689 / 1.2e6, rel=1e-3)
    (point,) = sweep(AWGN, 12, errors=60).points
    assert point.stop == "errors"
    assert 60 <= point.users[0].errors < 150
    (point,) = sweep(AWGN, 4, vectors=1234).points
    assert (point.stop, point.vectors, point.users[0].bits) == ("vectors", 1234, 2468)


def test_a_point_beyond_the_budget_names_what_would_reach_it():
    (warning,) = sweep(ONE_USER, [5, 47], max_vectors=600_000).warnings
    assert warning.startswith("at 47 dB, counting found too few")
    assert all(
        each in warning for each in ("--method importance", "channel.block", "--max-vectors")
    )
    (warning,) = sweep(load_scenario(AWGN, {"link.code": "ldpc"}), 20, max_vectors=1).warnings
    assert warning.endswith("; raise --max-vectors")


def test_errors_from_a_few_fades_are_not_enough():
    scenario = load_scenario(ONE_USER, {"channel.block": 4000})
    (point,) = sweep(scenario, 30, errors=10).points
    assert point.stop == "errors"
    assert point.blocks > 1000  # about one block in 75 has an error


def test_intervals_cover_the_closed_form_in_block_fading_when_the_rule_stops_them(monkeypatch):
    monkeypatch.setattr(counters, "_GROUP_VECTORS", 2**16)  # 128 blocks to the first check
    scenario = load_scenario(ONE_USER, {"channel.block": 500})
    points = sweep(scenario, np.linspace(8, 12, 200), precision=0.4).points
    users = [point.users[0] for point in points]
    assert {point.stop for point in points} == {"precision"}
    assert 0.92 <= np.mean([u.ber_low <= u.theory_ber <= u.ber_high for u in users]) <= 0.995


class PicklingPool(Pool):
    """Sends every step as to a worker. A real child would start too late for so short a sweep."""

    def map(self, function, items):
        return (reply_to(pickle.dumps((function, item))).unpack() for item in items)


def test_the_counts_follow_the_seed_and_not_the_workers(monkeypatch):
    job = {"snr_db": "5:25:10", "grid": ["link.csi=perfect,estimated"], "max_vectors": 1_000_000}
    alone = sweep(ONE_USER, **job)
    with monkeypatch.context() as patch:
        patch.setattr(engine, "worker_pool", lambda *_: nullcontext(PicklingPool()))
        assert counts(sweep(ONE_USER, **job)) == counts(alone)
    monkeypatch.setattr(curve_point, "_STEP_SHARE", 4)
    assert counts(sweep(ONE_USER, **job)) == counts(alone)
    assert (
        counts(sweep(ONE_USER, 15, max_vectors=1_000_000))[0]["users"] == counts(alone)[1]["users"]
    )
    assert counts(sweep(ONE_USER | {"seed": 2}, **job)) != counts(alone)


def test_an_interrupted_sweep_resumes_to_the_same_counts(tmp_path):
    job = {"snr_db": "5:25:10", "max_vectors": 1_000_000}
    path, reports = tmp_path / "state.json", []

    def interrupt(done, total):
        reports.append(done)
        if len(reports) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(ONE_USER, **job, checkpoint=path, progress=interrupt)
    resumed = sweep(ONE_USER, **job, checkpoint=path, progress=interrupt)
    assert reports == sorted(set(reports))
    assert counts(resumed) == counts(sweep(ONE_USER, **job))

    with pytest.raises(InputError, match="other settings"):
        sweep(ONE_USER | {"seed": 2}, **job, checkpoint=path)
    path.write_text(path.read_text()[:100])
    with pytest.raises(InputError, match="damaged"):
        sweep(ONE_USER, **job, checkpoint=path)


def test_a_changed_channel_file_is_another_sweep(tmp_path):
    path = tmp_path / "channel.npy"
    scenario = load_scenario(ONE_USER, {"channel.model": "file", "channel.path": path})
    np.save(path, np.ones((1, 1, 1, 1)))
    sweep(scenario, 5, vectors=100, checkpoint=tmp_path / "state")
    np.save(path, np.full((1, 1, 1, 1), 0.9))
    with pytest.raises(InputError, match="other settings"):
        sweep(scenario, 5, vectors=100, checkpoint=tmp_path / "state")


def test_a_checkpoint_that_cannot_be_written_costs_a_warning(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    result = sweep(
        AWGN, 5, vectors=100, checkpoint=folder / "state", progress=lambda *_: shutil.rmtree(folder)
    )
    assert result.points[0].stop == "vectors"
    assert "cannot resume" in result.warnings[0]


def test_a_grid_has_a_curve_for_each_combination():
    grid = ["pattern.scheme=pdma,OMA", "pattern.mu=0.1:0.2:0.1", "link.modulation=QPSK,qpsk"]
    result = sweep("paper-3x5", 20, grid=grid, vectors=100)
    assert [(*point.settings.values(), len(point.users)) for point in result.points] == [
        ("pdma", 0.1, "qpsk", 5), ("pdma", 0.2, "qpsk", 5),
        ("oma", 0.1, "qpsk", 3), ("oma", 0.2, "qpsk", 3),
    ]  # fmt: skip
    assert BerResult.model_validate_json(result.to_json()) == result


def test_grid_values_may_be_lists_and_warnings_name_their_curves():
    grid = "link.modulation=[qpsk,16qam],[16qam,16qam]"
    result = sweep("pluto-1x2", 20, grid=grid, vectors=100_000)
    assert [[user.bits for user in point.users] for point in result.points] == [
        [200_000, 400_000], [400_000, 400_000],
    ]  # fmt: skip
    assert result.warnings[0].startswith('with link.modulation=["16qam","16qam"]: pattern.mu')


def test_a_user_who_is_not_served_has_no_ber():
    changes = {"pattern.power": "sum-rate", "channel.model": "cell", "link.csi": "perfect"}
    result = sweep(load_scenario("pluto-1x2", changes), 10, vectors=5000)
    weak, strong = result.points[0].users
    assert (weak.bits, weak.ber, weak.ber_high, strong.bits) == (0, None, None, 10_000)
    assert any("never served some users" in warning for warning in result.warnings)


def test_the_waveform_follows_theory_and_counts_its_lost_frames():
    scenario = load_scenario(AWGN, SHORT_FRAMES)
    result = sweep(scenario, [-20, 7], level="waveform", vectors=15_000)
    (deaf,), (heard,) = (point.users for point in result.points)
    assert (deaf.ber, deaf.frames_found, deaf.frames_lost) == (None, 0, 10)
    assert (heard.bits, heard.frames_lost) == (2 * result.points[1].vectors, 0)
    assert 0.85 < heard.ber / heard.theory_ber < 1.5
    assert heard.snr_db == pytest.approx(7, abs=0.5)
    assert any(warning.startswith("at -20 dB, frames were lost") for warning in result.warnings)
    assert "no frame found" in sweep(scenario, -20, level="waveform", vectors=1).failure


@pytest.mark.parametrize(("gains_db", "known"), [([0, 0], True), ([-10, 0], False)])
def test_users_on_one_port_have_a_theory_only_if_their_gains_are_equal(gains_db, known):
    scenario = load_scenario("pluto-1x2", {"channel.user_gain_db": gains_db} | SHORT_FRAMES)
    (point,) = sweep(scenario, 20, level="waveform", vectors=1).points
    assert (point.users[1].theory_ber is not None) == known


def test_the_waveform_meets_every_snapshot_of_a_file(tmp_path):
    np.save(tmp_path / "h.npy", np.array([1.4, 0.0]).reshape(2, 1, 1, 1))
    changes = {"channel.model": "file", "channel.path": tmp_path / "h.npy"} | SHORT_FRAMES
    result = sweep(load_scenario(ONE_USER, changes), 20, level="waveform", vectors=4 * 16 * 96)
    (user,) = result.points[0].users
    assert (user.frames_found, user.frames_lost) == (2, 2)


def test_a_coded_waveform_has_bler_and_goodput():
    scenario = load_scenario(AWGN, {"link.code": "ldpc"} | SHORT_FRAMES)
    result = sweep(scenario, [-20, 8], level="waveform", vectors=3000)
    (deaf,), (heard,) = (point.users for point in result.points)
    assert (deaf.bler, deaf.goodput_bps, heard.bler, heard.theory_ber) == (1, 0, 0, None)
    assert heard.goodput_bps == pytest.approx(
        heard.bits / 2 / air_time_s(scenario, layout_of(scenario))
    )
    # No errors in a few blocks prove little, however many bits those held.
    assert heard.ber_high > 0.1


@pytest.mark.usefixtures("libiio")
def test_radios_step_their_gain_and_report_the_measured_snr():
    scenario = load_scenario("pluto-1x2", {"channel.snr_db": 25} | SHORT_FRAMES)
    result = ber_sweep(scenario, [8, 14, 60], vectors=3000, virtual=True)
    low, middle, top = result.points
    assert (low.snr_db, middle.snr_db, top.snr_db) == pytest.approx((8, 14, 25), abs=1)
    assert middle.tx_gain_db - low.tx_gain_db == pytest.approx(6, abs=1)
    assert (top.target_snr_db, top.tx_gain_db) == (60, scenario.radio.tx_gain_db)
    assert low.users[1].ber > middle.users[1].ber > top.users[1].ber
    assert result.backend["emulated"]
    assert any(warning.startswith("at 60 dB, the radios did not") for warning in result.warnings)


@pytest.mark.usefixtures("libiio")
def test_a_lost_radio_keeps_the_points_so_far(monkeypatch):
    def fail_below_the_top(stepper, snr_db, measure):
        if snr_db < 20:
            raise RadioError("the link is gone")
        return -40.0

    closed = []
    monkeypatch.setattr(GainStepper, "gain_for", fail_below_the_top)
    close = RadioBackend.close
    monkeypatch.setattr(RadioBackend, "close", lambda self: closed.append(close(self)))
    with pytest.raises(RunError, match="gone") as failure:
        ber_sweep(load_scenario("pluto-1x2", SHORT_FRAMES), [10, 20], vectors=1, virtual=True)
    assert [point.stop for point in failure.value.result.points] == [None, "vectors"]
    assert closed
