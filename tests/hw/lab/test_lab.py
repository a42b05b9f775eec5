"""The virtual boards as plain pyadi-iio finds them, against the documented behaviour."""

import errno
import shutil
import socket
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest

from hw import Impairments, SettingError
from hw.lab import virtual_lab
from tests.hw.benches import board_of, lab_for, level_db, settings, strongest, tone, with_device


@pytest.fixture
def plutos(libiio):
    """A tuned transmitter and receiver, with nothing of this project between them and the lab."""

    @contextmanager
    def connect(board="pluto", kind="Pluto", **conditions):
        with lab_for(settings(board, tx_gain_db=-30), 1 + (board != "pluto"), **conditions) as lab:
            tx, rx = (
                getattr(libiio[1], kind)(lab.radio.devices[name].uri) for name in ("tx", "rx")
            )
            tx.sample_rate = rx.sample_rate = 3_840_000
            tx.tx_lo, tx.tx_hardwaregain_chan0, tx.tx_cyclic_buffer = 2_400_000_000, -30, True
            rx.gain_control_mode_chan0, rx.rx_hardwaregain_chan0 = "manual", 40
            rx.rx_buffer_size = 4000
            try:
                yield lab, tx, rx
            finally:
                tx.tx_destroy_buffer()
                rx.rx_destroy_buffer()

    return connect


def words(cycles=0.1):
    return tone(cycles)[0] * 2**15


def fresh(rx):
    rx.rx_destroy_buffer()
    return rx.rx()


@pytest.mark.parametrize(
    ("board", "kind", "setting", "inside", "outside"),
    [
        ("pluto", "Pluto", "rx_lo", 3_800_000_000, 3_801_000_000),
        ("pluto", "Pluto", "tx_lo", 325_000_000, 324_000_000),
        ("pluto", "Pluto", "sample_rate", 521_000, 62_000_000),
        ("pluto", "Pluto", "tx_hardwaregain_chan0", -89.75, -90),
        ("pluto-2t2r", "ad9361", "sample_rate", 30_720_000, 31_000_000),
        ("pluto-2t2r", "ad9361", "tx_lo", 6_000_000_000, 69_000_000),
        ("adrv9009", "adrv9009", "trx_lo", 75_000_000, 74_000_000),
        ("zu11eg", "adrv9009_zu11eg", "tx_hardwaregain_chan1_chip_b", -41.95, -42),
        ("zu11eg-fmcomms8", "adrv9009_zu11eg_fmcomms8", "tx_hardwaregain_chan0_chip_d", 0, 0.1),
    ],
)
def test_ranges_end_in_einval(libiio, board, kind, setting, inside, outside):
    with lab_for(settings(board)) as lab:
        sdr = getattr(libiio[1], kind)(lab.radio.devices["tx"].uri)
        setattr(sdr, setting, inside)
        assert getattr(sdr, setting) == inside
        with pytest.raises(OSError) as refusal:
            setattr(sdr, setting, outside)
        assert refusal.value.errno == errno.EINVAL


def test_gains_act_and_the_adc_has_12_bits(plutos):
    with plutos(snr_db=20) as (_, tx, rx):
        tx.tx(words())
        first = fresh(rx)
        assert strongest(first) == (pytest.approx(0.1), pytest.approx(20, abs=0.5))
        tx.tx_hardwaregain_chan0, rx.rx_hardwaregain_chan0 = -20, 25
        second = fresh(rx)
        assert strongest(second)[1] == pytest.approx(30, abs=0.5)
        assert level_db(second) - level_db(first) == pytest.approx(10 - 15, abs=0.1)
        rx.rx_hardwaregain_chan0 = 71
        loud = fresh(rx).real
        assert (loud.min(), loud.max()) == (-2048, 2047)


def test_the_dac_ignores_the_low_four_bits(plutos):
    with plutos() as (lab, tx, _):
        tx.tx(np.full(64, 15 + 15j))
        assert lab.is_silent()


def test_a_foreign_crystal_moves_the_carrier(plutos):
    with plutos(impairments=Impairments(clock_ppm=50)) as (_, tx, rx):
        tx.tx(words())
        assert strongest(fresh(rx))[0] == pytest.approx(0.1 - 120e3 / 3.84e6, abs=1 / 4000)
        rx.rx_lo = 2_400_000_000 - 120_000 - 384_000
        assert strongest(fresh(rx))[0] == pytest.approx(0.2, abs=1 / 4000)
        rx.rx_lo = 2_450_000_000
        rx._ctrl.find_channel("TX_LO", True).attrs["powerdown"].value = "1"
        assert strongest(fresh(rx))[1] < -15


def test_a_foreign_crystal_moves_the_sample_clock(plutos):
    with plutos(impairments=Impairments(clock_ppm=50)) as (_, tx, rx):
        tx.tx(2**14 * np.eye(1, 1000)[0].astype(complex))
        rx.rx_buffer_size = 202_000
        size = np.abs(fresh(rx))
        first = size[500:1500].argmax() + 500
        last = size[first + 199_900 : first + 200_100].argmax() + 199_900
        assert last == pytest.approx(200_000 * (1 + 50e-6), abs=1)


@pytest.mark.parametrize("kernel_buffers", [1, 4])
def test_kernel_buffers_hold_stale_samples(plutos, kernel_buffers):
    with plutos() as (_, tx, rx):
        rx._rxadc.set_kernel_buffers_count(kernel_buffers)
        tx.tx(words(0.1))
        rx.rx()
        tx.tx_destroy_buffer()
        tx.tx(words(0.2))
        tones = [strongest(rx.rx())[0] for _ in range(kernel_buffers + 1)]
        assert tones == pytest.approx([0.1] * kernel_buffers + [0.2])


def test_a_closed_buffer_hands_the_dac_to_its_tones(plutos):
    with plutos() as (lab, tx, rx):
        tx.dds_single_tone(-960_000, 0.2)
        tx.tx(words(0.1))
        assert strongest(fresh(rx))[0] == pytest.approx(0.1)
        tx.tx_destroy_buffer()
        assert strongest(fresh(rx)) == (pytest.approx(-0.25), pytest.approx(40, abs=1))
        tx.dds_scales = [0] * 4
        assert lab.is_silent()


def test_an_idle_pluto_receives_its_own_lo(plutos):
    with plutos() as (_, tx, rx):
        tx.dds_scales = [0] * 4
        rx.tx_lo = 2_400_384_000
        assert strongest(fresh(rx)) == (pytest.approx(0.1), pytest.approx(30, abs=1))


@pytest.mark.parametrize(
    ("setting", "value"),
    [("tx_lo", 2_400_000_000), ("sample_rate", 3_840_000), ("tx_hardwaregain_chan1", -30)],
)
def test_the_ports_get_a_new_phase_after_a_retune(plutos, setting, value):
    with plutos("pluto-2t2r", "ad9361") as (lab, tx, _):
        before = board_of(lab).emission().gains
        setattr(tx, setting, value)
        after = board_of(lab).emission().gains
        assert abs(np.angle(after[1] / after[0] * before[0] / before[1])) > 0.01


def test_buffers_have_one_owner_and_a_largest_size(plutos, libiio):
    with plutos() as (lab, tx, rx):
        tx.tx(words())
        rx.rx_buffer_size = 2**24 + 1
        second = libiio[1].Pluto(lab.radio.devices["tx"].uri)
        for action, number in ((lambda: second.tx(words()), errno.EBUSY), (rx.rx, errno.ENOMEM)):
            with pytest.raises(OSError) as refusal:
                action()
            assert refusal.value.errno == number


def test_a_stock_pluto_clamps_its_bandwidth_and_offers_more(plutos):
    with plutos() as (_, _, rx):
        rx.rx_rf_bandwidth = 30_720_000
        assert rx.rx_rf_bandwidth == 20_000_000
        offered = rx._ctrl.find_channel("voltage0").attrs["rf_bandwidth_available"]
        assert offered.value == "[200000 1 56000000]"


def test_old_firmware_is_busy_after_a_close(plutos):
    with plutos() as (lab, _, rx):
        lab.inject("rx", "late-close")
        rx.rx()
        rx.rx_destroy_buffer()
        with pytest.raises(OSError) as refusal:
            rx._rxadc.set_kernel_buffers_count(1)
        assert refusal.value.errno == errno.EBUSY


def test_firmware_without_dds_has_no_scales(libiio):
    with lab_for(settings()) as lab:
        lab.inject("tx", "no-dds")
        assert libiio[1].Pluto(lab.radio.devices["tx"].uri).dds_scales is None
        assert lab.is_silent()


@pytest.mark.skipif(not shutil.which("iio_info"), reason="iio_info (libiio-utils) is missing")
@pytest.mark.parametrize(
    ("board", "attributes"),
    [
        ("pluto", ["rf_port_select", "rssi", "xo_correction", "quadrature_tracking_en"]),
        ("zu11eg", ["ensm_mode_available", "rssi", "quadrature_tracking_en", "watermark"]),
    ],
)
def test_iio_info_reads_a_board_without_an_error(board, attributes):
    with lab_for(settings(board)) as lab:
        command = ["iio_info", "-u", lab.radio.devices["tx"].uri]
        listed = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    errors = [line for line in listed.stdout.splitlines() if "ERROR" in line]
    assert [line for line in errors if "jesd204_fsm_resume" not in line] == []  # It is write-only.
    assert listed.stderr == ""
    assert [name for name in attributes if f" {name} value: " not in listed.stdout] == []


def test_it_listens_on_loopback_alone_whatever_the_scenario_says():
    radio = with_device(settings(backend="adrv9009"), "tx", uri="usb:9.9.9")
    with lab_for(radio) as lab:
        assert lab.radio.backend == "pluto"
        for name, server in lab._servers.items():
            host, port = server.socket.getsockname()
            assert (host, lab.radio.devices[name].uri) == ("127.0.0.1", f"ip:127.0.0.1:{port}")
    assert server.socket.fileno() == -1


@pytest.mark.parametrize(
    ("command", "number"),
    [
        (b"ZPRINT", errno.EINVAL),
        (b"BINARY", errno.EINVAL),
        (b"\xff\xfe", errno.EINVAL),
        (b"READ", errno.EINVAL),
        (b"READ iio:device9 name", errno.ENODEV),
        (b"READ iio:device0 INPUT voltage7 hardwaregain", errno.ENOENT),
        (b"WRITE iio:device0 OUTPUT voltage0 hardwaregain 3\r\nnan", errno.EINVAL),
        (b"OPEN iio:device2 many 00000003", errno.EINVAL),
        (b"OPEN iio:device2 -5 00000003", errno.EINVAL),
        (b"GETTRIG iio:device2", errno.ENOENT),
        (b"WRITE iio:device0 DEBUG bist_tone 1\r\n0", errno.EINVAL),
        (b"READBUF iio:device2 100", errno.EBADF),
    ],
)
def test_a_bad_command_gets_an_errno_and_the_session_goes_on(command, number):
    with (
        lab_for(settings()) as lab,
        socket.create_connection(lab._servers["tx"].server_address, 10) as client,
        client.makefile("rb") as replies,
    ):
        client.sendall(command + b"\r\nVERSION\r\n")
        assert [replies.readline(), replies.readline()] == [b"-%d\n" % number, b"0.24.virtual\n"]


def test_bad_requests_to_the_lab_are_explained():
    with lab_for(settings()) as lab:
        with pytest.raises(SettingError, match="it has tx, rx"):
            lab.inject("rx1", "drop")
        with pytest.raises(SettingError, match="choose from stall"):
            lab.inject("rx", "fire")
        taken = lab._servers["tx"].server_address[1]
        with pytest.raises(SettingError, match="choose another port"):
            virtual_lab(settings(), tx_ports=1, first_port=taken).__enter__()
