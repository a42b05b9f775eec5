"""States of the drivers and the FPGA that would stop a link, or spoil it."""

import numpy as np
import pytest

from hw import RadioError, SettingError
from tests.hw.benches import (
    all_attributes,
    attribute,
    backend_for,
    bench,
    board_of,
    lab_for,
    looped,
    second_address,
    settings,
    tone,
    with_device,
    write_profile,
)
from tests.hw.radios.test_shared_boards import changes, is_clean, leave

pytestmark = pytest.mark.usefixtures("libiio")

TX_CORE, RX_CORE, TDD = "axi-adrv9009-tx-hpc", "axi-adrv9009-rx-hpc", "iio-axi-tdd-0"


def works_and_is_put_back(lab):
    before = {name: all_attributes(lab, name) for name in lab.radio.devices}
    with backend_for(lab.radio) as backend:
        assert is_clean(backend)
    assert lab.is_silent()
    return not any(changes(before[name], all_attributes(lab, name)) for name in before)


@pytest.mark.parametrize("state", [{"ensm_mode": "radio_off"}, {"OUTPUT voltage1 powerdown": "1"}])
def test_a_tx_path_that_was_off_starts_at_the_lowest_gain(state, caplog):
    with lab_for(looped("adrv9009")) as lab:
        leave(lab, "tx", state)
        assert works_and_is_put_back(lab)
        assert [port.tx_gain.value for port in board_of(lab).ports] == [-41.95, -41.95]
    assert not caplog.text


def test_a_lowest_gain_that_a_live_port_ignores_is_still_noticed():
    with lab_for(looped("adrv9009")) as lab:
        attribute(lab, "tx", "OUTPUT voltage0 hardwaregain").parse = lambda _: -10
        with pytest.raises(RadioError, match=r"-41\.95, but reads back -10"):
            backend_for(lab.radio)


@pytest.mark.parametrize("device", ["tx", "rx"])
def test_a_jesd204_link_that_stays_down_is_named(device, caplog, tmp_path):
    profile = write_profile(tmp_path, 122880, 122880)
    with lab_for(with_device(settings("adrv9009"), "rx", profile=profile)) as lab:
        lab.inject(device, "jesd-down")
        with pytest.raises(RadioError, match=rf"{device} .* JESD204 link down \(error -14"):
            backend_for(lab.radio)
        assert lab.is_silent("tx") and lab.is_silent("rx")
    assert "still be transmitting" not in caplog.text


@pytest.mark.parametrize("board", ["adrv9009", "fmcomms8"])
def test_a_jesd204_link_that_was_stopped_is_started_again(board):
    with lab_for(looped(board, carrier_hz=915e6)) as lab:
        leave(lab, "tx", {"jesd204_fsm_ctrl": "0"})
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)
            leave(lab, "tx", {"jesd204_fsm_ctrl": "0"})
            backend.set_tx_gain(-39.9)
            assert is_clean(backend)
        assert not board_of(lab).came_up_radiating


@pytest.mark.parametrize("carrier_hz", [915e6, 3.5e9])
def test_an_antsdr_keeps_the_ports_that_its_firmware_selects(carrier_hz):
    with lab_for(looped(carrier_hz=carrier_hz)) as lab:
        lab.inject("tx", "antsdr")
        assert works_and_is_put_back(lab)


@pytest.mark.parametrize("design", [None, "tdd-resets-tx"])
@pytest.mark.parametrize(
    "steps",
    [
        [("enable", 1)],
        [("enable", 1), ("enable", 0)],
        [("OUTPUT channel1 polarity", 1), ("enable", 1), ("enable", 0)],
        [("OUTPUT channel2 polarity", 1), ("enable", 1), ("enable", 0)],
    ],
)
def test_a_tdd_engine_holds_no_dma_in_either_fpga_design(design, steps):
    with lab_for(settings(users=[{"device": "tx"}])) as lab:
        if design:
            lab.inject("tx", design)
        for address, value in steps:
            attribute(lab, "tx", address, device=TDD).write(str(value))
        assert works_and_is_put_back(lab)


def test_the_fpga_filters_of_an_adrv9009_are_bypassed():
    with lab_for(settings("adrv9009")) as lab:
        attribute(lab, "tx", "OUTPUT voltage0 sampling_frequency", TX_CORE).write("30720000")
        attribute(lab, "rx", "INPUT voltage0_i sampling_frequency", RX_CORE).write("15360000")
        assert works_and_is_put_back(lab)


def test_cores_that_wait_for_a_pulse_are_disarmed_for_good():
    with lab_for(settings("adrv9009")) as lab:
        attribute(lab, "tx", "sync_start_enable", TX_CORE).write("arm")
        attribute(lab, "rx", "sync_start_enable", RX_CORE).write("arm")
        with backend_for(lab.radio) as backend:
            assert is_clean(backend)
        assert not board_of(lab).tx.armed and not board_of(lab, "rx").rx.armed


def test_a_fifo_that_is_bypassed_limits_no_waveform():
    with bench(looped("adrv9009")) as (lab, backend):
        backend.transmit(np.full((1, 262_144 // 8 + 1), 0.1))
        assert board_of(lab).emission().waveform.shape[1] == 262_152


def test_a_zu11eg_whose_fifo_was_bypassed_plays_from_it_again():
    with lab_for(looped("zu11eg-fmcomms8")) as lab:
        attribute(lab, "tx", "DEBUG pl_ddr_fifo_enable", TX_CORE).write("0")
        assert works_and_is_put_back(lab)


@pytest.mark.parametrize(
    ("board", "firmware"),
    [("adrv9009", None), ("zu11eg", None), ("fmcomms8", "no-fsm")],
)
def test_chips_are_calibrated_for_the_carrier_and_at_the_end_for_their_own(board, firmware):
    with lab_for(settings(board, users=[{"device": "tx"}], carrier_hz=5.8e9)) as lab:
        if firmware:
            lab.inject("tx", firmware)
        assert works_and_is_put_back(lab)
        for port in board_of(lab).ports:
            assert port.chip.synchronised
            assert not port.chip.uncorrected(port)


def test_a_board_that_another_program_tuned_without_calibrating_is_calibrated():
    with lab_for(looped("adrv9009", carrier_hz=5.8e9)) as lab:
        leave(lab, "tx", {"OUTPUT altvoltage0 frequency": "5800000000"})
        assert works_and_is_put_back(lab)


def test_an_fmcomms8_on_a_zcu102_loads_a_profile(tmp_path):
    profile = write_profile(tmp_path, 122880, 122880)
    radio = settings("fmcomms8", users=[{"device": "tx", "ports": [4]}])
    with bench(with_device(radio, "tx", profile=profile)) as (lab, backend):
        assert is_clean(backend)
        assert [chip.tx_rate.value for chip in board_of(lab).chips] == [122.88e6] * 2


def test_one_board_under_two_addresses_is_refused():
    radio = settings(users=[{"device": "rx"}, {"device": "tx"}])
    with lab_for(radio) as lab, second_address(lab, "tx") as uri:
        with pytest.raises(SettingError, match="are one board, with the serial number virtual-1"):
            backend_for(with_device(lab.radio, "rx", uri=uri))
        for device in ("tx", "rx"):
            lab.inject(device, "no-serial")
        backend_for(lab.radio).close()


def test_more_rx_ports_than_the_dma_carries_are_refused_with_remedies_that_work(tmp_path):
    def listening_on(ports):
        users = [{"device": "rx", "ports": list(range(1, ports + 1))}]
        return settings("adrv9009", "zu11eg-fmcomms8", users, rx_gain_db=15)

    # 16 bytes at 333 MHz hold 5.4 ports of 4 bytes at 245.76 MS/s.
    with pytest.raises(SettingError, match="carries only 5; "), bench(listening_on(6)):
        pass
    slower = with_device(listening_on(8), "rx", profile=write_profile(tmp_path, 245760, 122880))
    for radio in (listening_on(5), slower):
        with bench(radio) as (_, backend):
            backend.transmit(tone())
            assert not backend.receive(100)[0].overflow
            assert backend.describe()["devices"]["rx"]["reports_overflow"]
