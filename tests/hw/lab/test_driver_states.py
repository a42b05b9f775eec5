"""States that a board can be found in, as plain libiio sees them."""

import errno
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from hw.radios.boards import BOARDS, RX_OVERFLOW, STATUS_REGISTER, TX_UNDERFLOW
from tests.hw.benches import (
    board_of,
    lab_for,
    second_address,
    settings,
    tone,
    write_profile,
)
from tests.hw.lab.client import Client, errno_of

PHY, TX, RX = "adrv9009-phy", "axi-adrv9009-tx-hpc", "axi-adrv9009-rx-hpc"
TDD = "iio-axi-tdd-0"


@pytest.fixture
def board(libiio):
    """One board that listens to itself, restarted with some firmware."""

    @contextmanager
    def connect(name, *firmware):
        radio = settings(name, users=[{"device": "tx"}], tx_gain_db=-10)
        with lab_for(radio, snr_db=60) as lab:
            for fault in firmware:
                lab.inject("tx", fault)
            with Client(libiio[1], lab, "tx") as client:
                yield lab, client

    return connect


def lines_db(client):
    """The image and DC of a tone that the board sends to itself, against that tone."""
    client.send(tone(0.1, client.ports))
    samples = client.receive(2000)
    power_db = 10 * np.log10(np.abs(np.fft.fft(samples)) ** 2)
    line = power_db.argmax()
    return power_db[-line] - power_db[line], power_db[0] - power_db[line]


@pytest.mark.parametrize(
    ("switch", "off", "on"),
    [("ensm_mode", "radio_off", "radio_on"), ("out voltage0 powerdown", 1, 0)],
)
def test_a_tx_gain_reads_back_only_once_its_path_is_on(board, switch, off, on):
    with board("adrv9009") as (_, client):
        client.write(PHY, "out voltage0 hardwaregain", -20)
        client.write(PHY, switch, off)
        client.write(PHY, "out voltage0 hardwaregain", -30)
        assert client.read(PHY, "out voltage0 hardwaregain") == "-20.000000 dB"
        client.write(PHY, switch, on)
        assert client.read(PHY, "out voltage0 hardwaregain") == "-30.000000 dB"


def test_a_link_that_is_down_is_busy_and_says_why(board):
    with board("adrv9009", "jesd-down") as (lab, client):
        status = [client.read(PHY, f"jesd204_fsm_{name}") for name in ("state", "error", "ctrl")]
        assert status == ["idle", str(-errno.EFAULT), "0"]
        assert client.read(PHY, "ensm_mode") == "radio_off"
        assert errno_of(client.read, PHY, "out voltage0 hardwaregain") == errno.EBUSY
        assert errno_of(client.write, PHY, "ensm_mode", "radio_on") == errno.EBUSY
        assert errno_of(client.write, PHY, "jesd204_fsm_ctrl", 1) == errno.EFAULT
        assert errno_of(client.receive, 100) == errno.ETIMEDOUT
        assert lab.is_silent()


def test_a_restart_takes_the_debug_lo_and_undoes_gains_and_tracking(board):
    with board("zu11eg") as (lab, client):
        client.write(PHY, "out voltage0 hardwaregain", -30)
        client.write(PHY, "debug adi,trx-pll-lo-frequency_hz", 3_500_000_000)
        assert client.read(PHY, "out altvoltage0 frequency") == "2400000000"
        client.write(PHY, "jesd204_fsm_ctrl", 1)
        assert client.read(PHY, "out altvoltage0 frequency") == "3500000000"
        assert client.read(PHY, "out voltage0 hardwaregain") == "-10.000000 dB"
        assert client.read(PHY, "in voltage0 quadrature_tracking_en") == "0"
        assert board_of(lab).came_up_radiating


def test_a_kernel_has_the_state_machine_or_the_steps_of_multichip_sync(board):
    with board("zu11eg") as (_, client):
        assert errno_of(client.write, PHY, "multichip_sync", 0) == 524
    with board("zu11eg", "no-fsm") as (lab, client):
        assert errno_of(client.read, PHY, "jesd204_fsm_state") == 524
        client.sdr.trx_lo = 2_440_000_000
        assert not board_of(lab).chips[0].synchronised
        client.sdr.mcs_chips()
        assert all(chip.synchronised for chip in board_of(lab).chips)


def test_an_antsdr_selects_its_ports_by_band_and_refuses_others(board):
    with board("pluto-2t2r", "antsdr") as (lab, client):
        for lo_hz, port, other in ((2_440_000_000, "B", "A"), (5_800_000_000, "A", "B")):
            client.sdr.tx_lo = client.sdr.rx_lo = lo_hz
            for place, ending in (("out", ""), ("in", "_BALANCED")):
                select = f"{place} voltage0 rf_port_select"
                assert client.read("ad9361-phy", select) == port + ending
                assert errno_of(client.write, "ad9361-phy", select, other + ending) == errno.EINVAL
            assert not lab.is_silent()


@pytest.mark.parametrize(("firmware", "tx_polarity"), [((), 1), (("tdd-resets-tx",), 0)])
def test_the_tdd_engine_keeps_the_polarity_that_it_last_ran_with(board, firmware, tx_polarity):
    def run_engine():
        client.write(TDD, "enable", 1)
        client.write(TDD, "enable", 0)

    with board("pluto", *firmware) as (lab, client):
        client.send(tone())
        client.write(TDD, "out channel2 polarity", 1 - tx_polarity)
        assert not lab.is_silent()
        run_engine()
        client.write(TDD, "out channel1 polarity", 1)
        client.write(TDD, "out channel2 polarity", tx_polarity)
        assert lab.is_silent()
        assert client.sdr._txdac.reg_read(STATUS_REGISTER) == tx_polarity * TX_UNDERFLOW
        assert errno_of(client.receive, 100) == errno.ETIMEDOUT
        run_engine()
        assert not lab.is_silent()
        assert len(client.receive(100)) == 100


def test_the_fpga_filters_of_a_zcu102_divide_the_rates(board):
    with board("adrv9009") as (_, client):
        client.write(TX, "out voltage0 sampling_frequency", 30_720_000)
        client.send(tone(0.1, 2))
        spectrum = np.abs(np.fft.fft(client.receive(2000)))
        assert spectrum.argmax() == 2000 * 0.1 * 30.72 / 122.88


def test_an_armed_core_moves_no_samples(board):
    with board("adrv9009") as (lab, client):
        client.send(tone(0.1, 2))
        for core in (TX, RX):
            client.write(core, "sync_start_enable", "arm")
        assert (lab.is_silent(), errno_of(client.receive, 100)) == (True, errno.ETIMEDOUT)
        client.write(TX, "sync_start_enable", "disarm")
        assert not lab.is_silent()
    with board("zu11eg", "no-ext-sync") as (lab, client):
        client.write(TX, "sync_start_enable", "arm")
        assert client.read(TX, "sync_start_enable_available") == "arm"
        assert not lab.is_silent()


@pytest.mark.parametrize(("enabled", "length"), [(0, 2**18 + 8), (1, 2**18)])
def test_the_fifo_cuts_a_waveform_only_while_it_is_enabled(board, enabled, length):
    with board("adrv9009") as (lab, client):
        assert client.read(TX, "debug pl_ddr_fifo_enable") == "0"
        client.write(TX, "debug pl_ddr_fifo_enable", enabled)
        client.send(np.full((2, 2**18 + 8), 0.1))
        assert board_of(lab).emission().waveform.shape[1] == length


def test_a_zu11egs_dmas_cannot_carry_eight_ports(board):
    with board("zu11eg-fmcomms8") as (lab, client):
        for ports, flag in ((5, 0), (8, RX_OVERFLOW)):  # 4.9 and 7.9 GB/s
            client.receive(64, range(ports))
            assert client.sdr._rxadc.reg_read(STATUS_REGISTER) == flag
        client.write(TX, "debug pl_ddr_fifo_enable", 0)
        client.send(tone(0.1, 8))
        assert client.sdr._txdac.reg_read(STATUS_REGISTER) == TX_UNDERFLOW
        assert lab.is_silent()


def test_calibrations_hold_only_near_the_frequency_that_they_ran_at(board):
    # A gain g on Q leaves an image of (g - 1) / (g + 1): -24.8 dB for 1 dB. Noise is at -90 dB.
    with board("adrv9009") as (_, client):
        client.sdr.trx_lo = 2_440_000_000
        assert max(lines_db(client)) < -70
        client.sdr.trx_lo = 5_800_000_000
        client.sdr.calibrate_rx_qec_en = client.sdr.calibrate = 1
        image_db, leak_db = lines_db(client)
        assert image_db == pytest.approx(-24.8, abs=0.1)
        assert leak_db > -20
        client.write(PHY, "calibrate_tx_lol_en", 1)
        client.sdr.calibrate_tx_qec_en = client.sdr.calibrate = 1
        assert max(lines_db(client)) < -70


def test_a_board_has_one_serial_number_under_two_addresses_or_none(libiio):
    def serial(uri):
        return libiio[0].Context(uri).attrs["hw_serial"]

    with lab_for(settings()) as lab, second_address(lab, "rx") as other:
        tx, rx = (lab.radio.devices[name].uri for name in ("tx", "rx"))
        assert serial(tx) != serial(rx) == serial(other)
        lab.inject("rx", "no-serial")
        assert serial(rx) == ""


def test_an_fmcomms8_has_chips_c_and_d_and_only_d_restarts_them(board, tmp_path):
    profile = Path(write_profile(tmp_path, 122880, 122880)).read_text()
    with board("fmcomms8") as (_, client):
        assert BOARDS["fmcomms8"].phys == [f"{PHY}-c", f"{PHY}-d"]
        assert client.sdr.ctx.find_device(PHY) is None
        for chip, rate in (("c", "245760000"), ("d", "122880000")):
            client.write(f"{PHY}-{chip}", "profile_config", profile)
            assert client.read(f"{PHY}-c", "out voltage0 sampling_frequency") == rate
