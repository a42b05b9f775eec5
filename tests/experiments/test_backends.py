"""The whole link through pyadi-iio and libiio, on the virtual lab."""

from collections import Counter
from unittest.mock import patch

import pytest

from baseband.errors import RunError
from baseband.experiments.decode.recording import decode_capture
from baseband.experiments.record import Recorder
from baseband.experiments.run import run_link
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.scenario.loading import load_scenario
from tests.hw.benches import libiio  # noqa: F401

pytestmark = pytest.mark.usefixtures("libiio")


def counts(result):
    return [(user.bits, user.errors, user.frames_lost) for user in result.users]


def run_with_fault(device, fault, times, overrides, record):
    """Three frames of pluto-2x3, with a fault after the first."""
    scenario = load_scenario("pluto-2x3", overrides)
    add = Recorder.add

    def strike(recorder, exchange):  # ``progress`` would come a frame later.
        add(recorder, exchange)
        if not exchange.header.sounding and exchange.header.number == 0:
            lab.inject(device, fault, times=times)

    with Bench.open_lab(scenario) as lab, patch.object(Recorder, "add", strike):
        try:
            on_lab = scenario.model_copy(update={"radio": lab.radio})
            return run_link(on_lab, frames=3, record=record)
        finally:
            assert lab.is_silent()


@pytest.mark.parametrize("preset", ["pluto-1x2", "pluto-2x3", "adrv9009-2x3", "adrv9009-4x2x3"])
def test_each_radio_preset_works(pdma, preset):
    outcome = pdma("run", preset, "--virtual", "--frames", 1, "--json")
    assert outcome.status == 0
    assert outcome.json["backend"]["name"] == preset.split("-")[0]
    assert outcome.json["backend"]["emulated"]
    for user in outcome.json["users"]:
        assert (user["frames_found"], user["frames_lost"]) == (1, 0)
        assert user["ber"] < 1e-2


def test_the_papers_array_runs_on_two_boards_and_its_recording_decodes(tmp_path):
    keys = {"waveform.symbols": 4, "radio.sample_rate_hz": 245.76e6, "radio.rx_gain_db": 10}
    scenario = load_scenario("adrv9009-16x3x5", keys)
    result = run_link(scenario, frames=1, virtual=True, record=tmp_path)
    # Five users on three beams have no errors only if the nulls of all sixteen ports hold.
    assert [(user.frames_found, user.errors) for user in result.users] == [(1, 0)] * 5
    assert counts(decode_capture(tmp_path)) == counts(result)


def test_the_measured_snr_is_the_scenarios_and_a_seed_repeats():
    first, second = (run_link("pluto-1x2", frames=2, virtual=True) for _ in range(2))
    assert first.users == second.users
    assert first.users[0].snr_db == pytest.approx(first.scenario.channel.snr_db, abs=0.5)


def test_virtual_never_uses_the_scenarios_own_uri(pdma):
    real = ("--set", "radio.backend=pluto", "--set", "radio.devices.tx.uri=ip:127.0.0.1:0")
    result = pdma("run", "pluto-1x2", "--virtual", "--frames", 1, "--json", *real).json
    assert result["backend"]["devices"]["tx"]["uri"] != "ip:127.0.0.1:0"


@pytest.mark.parametrize(
    ("device", "fault", "times", "lost"),
    [
        ("rx2", "stale", 4, {}),
        ("rx2", "overflow", 2, {}),
        ("rx2", "restart", 1, {}),
        ("tx", "drop", 2, {}),
        ("rx2", "stale", 8, {"stale": 1}),
        ("tx", "restart", 1, {"overflow": 3}),
    ],
)
def test_a_fault_costs_a_retry_or_a_frame_but_never_a_wrong_count(
    device, fault, times, lost, tmp_path
):
    result = run_with_fault(device, fault, times, {"waveform.symbols": 8}, tmp_path)
    assert counts(decode_capture(tmp_path)) == counts(result)
    assert Counter(frame.status for frame in result.frames if frame.status != "found") == lost
    assert all(user.ber < 1e-2 for user in result.users)


def test_a_radio_that_stays_lost_ends_the_run_with_the_frames_so_far(tmp_path):
    with pytest.raises(RunError, match=r"radio\.devices\.rx3") as failure:
        run_with_fault("rx3", "drop", 99, {"radio.retries": 1, "waveform.symbols": 8}, tmp_path)
    assert [user.frames_found for user in failure.value.result.users] == [1, 1, 1]
    assert counts(decode_capture(tmp_path)) == counts(failure.value.result)


@pytest.mark.parametrize(
    ("fault", "after", "cause"),
    [
        ("dead-receiver", 0, "no sign of life"),
        ("underflow", 0, "TX underflow flag"),
        ("overflow", 3, "flagged with an RX overflow"),
    ],
)
def test_a_run_that_finds_no_frame_blames_the_fault_and_not_the_snr(fault, after, cause):
    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 8})
    with Bench.open_lab(scenario) as lab:
        lab.inject("tx", fault, times=9999, after=after)
        result = run_link(scenario.model_copy(update={"radio": lab.radio}), frames=1)
    assert cause in result.failure
    assert "snr_db" not in result.failure


def test_an_overloaded_receiver_that_finds_no_frame_is_told_to_lower_the_gain():
    keys = {"waveform.symbols": 8, "channel.snr_db": -20, "impairments.adc_backoff_db": -20}
    assert "lower radio.rx_gain_db" in run_link(load_scenario("pluto-1x2", keys), frames=1).failure


def test_frames_of_another_run_are_not_called_a_weak_signal():
    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 8})
    with Bench.of(scenario).open(scenario) as backend:
        Link(scenario, backend).step()
        backend.transmit = lambda _: None
        result = run_link(load_scenario(scenario, {"seed": 2}), frames=1, backend=backend)
    assert "not those just sent" in result.failure


def test_a_weak_signal_is_still_called_weak():
    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 8, "channel.snr_db": -20})
    assert "raise channel.snr_db" in run_link(scenario, frames=1, virtual=True).failure


@pytest.mark.parametrize(("rate_hz", "warned"), [(24.6e6, False), (30.72e6, True)])
def test_a_signal_wider_than_a_stock_plutos_filter_is_warned_of(rate_hz, warned):
    scenario = load_scenario("pluto-1x2", {"waveform.symbols": 8, "radio.sample_rate_hz": rate_hz})
    result = run_link(scenario, frames=1, virtual=True)
    assert result.users[0].frames_found == 1
    # 104 of 128 subcarriers fill 20 MHz at 24.615 MS/s.
    assert ["24.61 MS/s or less" in warning for warning in result.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["paper-3x5", "--virtual"], "has no transmitter"),
        (["pluto-2x3", "--set", "radio.backend=pluto"], "radio.devices.tx.uri is empty"),
        (["pluto-2x3", "--virtual", "--set", 'radio.users=[{device="rx1"}]'], "radio.users"),
    ],
)
def test_a_bench_that_cannot_be_is_bad_input(pdma, arguments, message):
    outcome = pdma("run", *arguments)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_dead_receiver_is_blamed_for_floors_that_no_power_can_meet():
    keys = {"waveform.symbols": 8, "pattern.power": "sum-rate", "pattern.min_rate": 1}
    scenario = load_scenario("pluto-1x2", keys)
    with Bench.open_lab(scenario) as lab:
        lab.inject("tx", "dead-receiver", times=9999)
        with pytest.raises(RunError, match="no sign of life"):
            run_link(scenario.model_copy(update={"radio": lab.radio}), frames=1)
