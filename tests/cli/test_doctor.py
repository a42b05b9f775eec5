import re
import socket
import sys

import numpy as np
import pytest

from baseband.experiments.doctor.diagnose import diagnose
from baseband.link.bench import Bench
from baseband.scenario.loading import load_scenario
from hw.lab.tree import refusal
from tests.hw.benches import (  # noqa: F401
    all_attributes,
    attribute,
    board_of,
    brief_doctor,
    libiio,
    with_device,
)

needs_libiio = pytest.mark.usefixtures("libiio")
brief = pytest.mark.usefixtures("brief_doctor")
SHORT = {"waveform.symbols": 8}
EXACT_TX_GAINS = {"impairments.tx_gain_error_db": 0}


def statuses(result):
    return {finding.check: finding.status for finding in result.findings}


def detail_of(result, check):
    return next(finding.detail for finding in result.findings if finding.check == check)


def with_channel(tmp_path, rows):
    np.save(tmp_path / "bench.npy", np.reshape(rows, (1, 3, 1, 2)))
    keys = {"channel.model": "file", "channel.path": tmp_path / "bench.npy", "waveform.symbols": 4}
    return load_scenario("pluto-2x3", keys | {"pattern.power": "fixed-ratio"})


@needs_libiio
def test_without_transmit_no_board_is_changed():
    scenario = load_scenario("pluto-2x3")
    with Bench.open_lab(scenario) as lab:
        result = diagnose(scenario.model_copy(update={"radio": lab.radio}))
        assert board_of(lab).ports[0].tx_gain.value == -10
        assert board_of(lab).chips[0].tx_rate.value == 30.72e6
    assert (result.ready, result.emulated) == (None, True)
    assert statuses(result)["radio rx3"] == "ok"
    assert statuses(result)["channel"] == "skipped"


@needs_libiio
def test_without_transmit_nothing_is_written_to_a_board_with_several_chips():
    scenario = load_scenario("adrv9009-2x3", {"radio.devices.tx.board": "zu11eg-fmcomms8"})
    with Bench.open_lab(scenario) as lab:
        before = all_attributes(lab, "tx")
        result = diagnose(scenario.model_copy(update={"radio": lab.radio}))
        assert all_attributes(lab, "tx") == before
    assert statuses(result)["state tx"] == "ok"


@needs_libiio
def test_without_transmit_the_firmware_and_what_others_left_are_shown():
    scenario = load_scenario("pluto-1x2")
    with Bench.open_lab(scenario) as lab:
        lab.inject("tx", "no-dds")
        attribute(lab, "tx", "OUTPUT altvoltage0 powerdown").write("1")
        before = all_attributes(lab, "tx")
        result = diagnose(scenario.model_copy(update={"radio": lab.radio}))
        assert (all_attributes(lab, "tx"), board_of(lab).rx.kernel_buffers) == (before, 4)
    (radio,) = result.radios
    assert (radio.firmware, radio.state["ad9361-phy/ensm_mode"]) == ("virtual-no-dds", "fdd")
    assert "firmware virtual-no-dds, iiod 0.24, no DDS tones" in detail_of(result, "radio tx")
    assert "RX LO (ad9361-phy/out_altvoltage0_powerdown is 1, not 0)" in detail_of(
        result, "state tx"
    )
    assert (statuses(result)["state tx"], result.ready) == ("warning", None)


def test_a_usb_address_is_warned_of_and_an_unreadable_attribute_is_no_failure(libiio, monkeypatch):  # noqa: F811
    def unreadable(_):
        raise refusal()

    scenario = load_scenario("pluto-1x2")
    with Bench.open_lab(scenario) as lab:
        attribute(lab, "tx", "INPUT voltage0 rssi").show = unreadable
        connect, uri = libiio[0]._new_uri, lab.radio.devices["tx"].uri
        monkeypatch.setattr(libiio[0], "_new_uri", lambda _: connect(uri.encode()))
        radio = with_device(lab.radio, "tx", uri="usb:1.4.5")
        result = diagnose(scenario.model_copy(update={"radio": radio}))
    assert "changes when the board restarts" in detail_of(result, "address tx")
    assert statuses(result)["radio tx"] == "ok"


def on_faulty_lab(scenario, device, fault, **when):
    with Bench.open_lab(scenario) as lab:
        lab.inject(device, fault, **{"times": 9999} | when)
        return diagnose(scenario.model_copy(update={"radio": lab.radio}), transmit=True)


@needs_libiio
@brief
def test_a_bench_whose_beams_are_random_fails(tmp_path):
    result = on_faulty_lab(with_channel(tmp_path, [[1, 1], [1, -1], [1, 1j]]), "tx", "phase-jump")
    found = statuses(result)
    assert [found[check] for check in ("port phase", "null depth", "sounding")] == ["failed"] * 3
    assert result.ready is False
    assert not any("raise channel.snr_db" in finding.detail for finding in result.findings)


@needs_libiio
def test_interference_is_measured_before_anything_is_sent():
    result = on_faulty_lab(load_scenario("pluto-1x2", SHORT), "tx", "interference")
    # The carrier is 15 dB above the band's noise. A Hann window of 128 samples has a noise
    # bandwidth of 1.5 subcarriers, and loses 0.9 dB on a tone that is 0.4 of one off centre.
    expected_db = 15 + 10 * np.log10(128 / 1.5) - 0.9
    assert result.interference[0].narrowband_db == pytest.approx(expected_db, abs=1)
    assert statuses(result)["interference"] == "warning"


@needs_libiio
def test_interference_that_comes_and_goes_is_found():
    result = on_faulty_lab(
        load_scenario("pluto-1x2", SHORT), "tx", "interference", times=1, after=5
    )
    assert result.interference[0].bursts_db == pytest.approx(10 * np.log10(1 + 10**1.5), abs=1)
    assert result.ready


@needs_libiio
@pytest.mark.parametrize(
    ("fault", "cause"), [("dead-receiver", "no sign of life"), ("underflow", "TX underflow flag")]
)
@brief
def test_more_power_is_not_advised_for_a_fault_of_the_board(fault, cause):
    result = on_faulty_lab(load_scenario("pluto-1x2", SHORT), "tx", fault)
    assert cause in detail_of(result, "user 1")
    advice = " ".join(finding.detail for finding in result.findings)
    assert not re.search("raise (the SNR|channel.snr_db|radio.tx_gain_db)", advice)
    assert result.ready is False


@brief
def test_a_strong_signal_that_is_not_found_is_not_called_weak():
    keys = SHORT | EXACT_TX_GAINS | {"impairments.cfo_hz": 1e6}
    result = diagnose(load_scenario("pluto-1x2", keys), transmit=True)
    # 25 dB on 104 of 128 subcarriers.
    assert "rises by 24 dB with TX on" in detail_of(result, "user 1")


@needs_libiio
def test_each_bad_radio_is_named_with_its_remedy_and_nothing_is_sent():
    scenario = load_scenario("pluto-2x3")
    with Bench.open_lab(scenario) as lab, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        radio = with_device(lab.radio, "rx1", uri=f"ip:127.0.0.1:{deaf.getsockname()[1]}")
        radio = with_device(with_device(radio, "rx2", board="pluto-2t2r"), "rx3", uri="")
        result = diagnose(scenario.model_copy(update={"radio": radio}), transmit=True)
        assert board_of(lab).ports[0].tx_gain.value == -10
    failures = [finding.detail for finding in result.findings if finding.status == "failed"]
    for detail, remedy in zip(
        failures, ("has booted", "2r2t mode", "give one such as"), strict=True
    ):
        assert remedy in detail
    assert result.ready is False


@needs_libiio
@brief
def test_the_sounding_gives_the_true_condition_and_offsets(tmp_path):
    rows = np.array([[1, 1], [1, 1j], [1, -0.5]])
    scenario = load_scenario(with_channel(tmp_path, rows), EXACT_TX_GAINS)
    result = diagnose(scenario, transmit=True, virtual=True)
    # The figure is rounded to 0.1 dB. Noise at -40 dB moves each subcarrier's by about as much.
    assert result.condition_db == pytest.approx(20 * np.log10(np.linalg.cond(rows[:2])), abs=0.15)
    ppm = np.array(result.scenario.impairments.clock_ppm)
    assert [user.cfo_hz for user in result.users] == pytest.approx(-2440 * ppm, abs=50)
    assert set(statuses(result).values()) == {"ok"}
    assert result.beams.null_depth_db > 35


@brief
@pytest.mark.parametrize(
    ("rows", "check", "status"),
    [
        ([[1, 1], [1, 1.02], [1, -1]], "channel", "warning"),
        ([[1, 1], [1, -1], [0, 0]], "user 3", "failed"),
    ],
)
def test_a_poor_bench_is_found_out(tmp_path, rows, check, status):
    result = diagnose(with_channel(tmp_path, rows), transmit=True)
    assert statuses(result)[check] == status


@needs_libiio
@brief
def test_the_exit_status_is_the_verdict(pdma):
    doctor = ("doctor", "pluto-1x2", "--virtual", "--transmit", "--set", "waveform.symbols=8")
    good = pdma(*doctor)
    assert good.status == 0
    assert "The scenario works (emulated, not on radios)" in good.out
    bad = pdma(*doctor, "--json", "--set", "channel.snr_db=8")
    assert (bad.status, bad.json["ready"]) == (1, False)
    assert "raise channel.snr_db" in bad.json["findings"][-1]["detail"]


@pytest.mark.parametrize(("carrier", "status"), [("2.4 GHz", "warning"), ("2.44 GHz", "ok")])
def test_a_signal_across_a_band_edge_is_warned_of(carrier, status, monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    scenario = load_scenario("pluto-1x2", {"radio.backend": "pluto", "radio.carrier_hz": carrier})
    assert statuses(diagnose(scenario))["scenario"] == status


@brief
def test_without_libiio_only_the_radios_fail(pdma, monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    monkeypatch.setitem(sys.modules, "adi", None)
    emulated = pdma("doctor", "pluto-1x2", "--transmit", "--json")
    assert (emulated.status, emulated.json["findings"][0]["status"]) == (0, "warning")
    for command, stream in (("doctor", "out"), ("run", "err")):
        outcome = pdma(command, "pluto-1x2", "--virtual")
        assert outcome.status == 1
        assert "apt-get install libiio0" in getattr(outcome, stream)
