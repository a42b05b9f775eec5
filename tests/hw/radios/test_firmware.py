"""What good boards do that looks like a fault: clamps, late closes, odd readings, no DDS."""

import errno
from contextlib import contextmanager

import numpy as np
import pytest

from hw import RadioError, SettingError
from hw.lab.tree import refusal
from tests.hw.benches import (
    attribute,
    backend_for,
    bench,
    board_of,
    lab_for,
    level_db,
    looped,
    settings,
    strongest,
    tone,
    with_device,
)

pytestmark = pytest.mark.usefixtures("libiio")


def received_cycles(backend, cycles):
    backend.transmit(tone(cycles))
    return strongest(backend.receive(1000)[0].samples)[0]


@pytest.mark.parametrize(
    ("tx", "rx", "bandwidth_hz"),
    [("pluto", "pluto-2t2r", 20e6), ("adrv9009", "pluto", 20e6), ("pluto-2t2r", None, 30.72e6)],
)
def test_a_stock_plutos_clamped_bandwidth_is_accepted_and_stated(tx, rx, bandwidth_hz):
    with bench(settings(tx, rx, sample_rate_hz=30.72e6)) as (_, backend):
        assert received_cycles(backend, 0.2) == pytest.approx(0.2)
        assert backend.describe()["bandwidth_hz"] == bandwidth_hz


def test_a_bandwidth_that_is_ignored_is_not_taken_for_the_clamp():
    with lab_for(settings(sample_rate_hz=30.72e6)) as lab:
        attribute(lab, "rx", "INPUT voltage0 rf_bandwidth").parse = lambda _: 18e6
        with pytest.raises(RadioError, match="reads back 18000000"):
            backend_for(lab.radio)


def test_buffers_that_close_late_cost_no_connection():
    with lab_for(settings(retries=0, rx_gain_db=30)) as lab:
        for device in ("tx", "rx"):
            lab.inject(device, "late-close", times=99)
        with backend_for(lab.radio) as backend:
            for cycles in (0.1, -0.2):
                assert received_cycles(backend, cycles) == pytest.approx(cycles)
        assert board_of(lab, "rx").rx.kernel_buffers == 4


def test_the_count_of_kernel_buffers_is_set_once():
    with bench(settings()) as (lab, backend):
        board_of(lab, "rx").rx.kernel_buffers = 2
        backend.receive(100)
        assert board_of(lab, "rx").rx.kernel_buffers == 2


def test_a_board_that_another_program_does_hold_is_reported(libiio, monkeypatch):
    monkeypatch.setattr("hw.radios.station._BUSY_PAUSES_S", (0, 0))
    with lab_for(settings()) as lab:
        other = libiio[1].Pluto(lab.radio.devices["rx"].uri)
        other.rx()
        try:
            with pytest.raises(RadioError, match="another program holds the board"):
                backend_for(lab.radio)
            assert other.sample_rate == 30.72e6
        finally:
            other.rx_destroy_buffer()


def test_firmware_without_dds_tones_works_and_is_powered_down():
    with lab_for(looped()) as lab:
        lab.inject("tx", "no-dds")
        with backend_for(lab.radio) as backend:
            assert received_cycles(backend, 0.1) == pytest.approx(0.1)
        assert board_of(lab).ports[0].tx_off.value == 1


@pytest.mark.parametrize("failure", ["EINVAL", "EIO", "a lost link", "an error in pyadi-iio"])
def test_every_step_of_the_stop_runs_whatever_the_others_do(failure, monkeypatch, caplog):
    def fail(_):
        if failure == "a lost link":
            raise ConnectionResetError
        raise refusal(getattr(errno, failure))

    with bench(looped("adrv9009"), 2) as (lab, backend):
        backend.transmit(tone(0.1, 2))
        silicon = board_of(lab)
        if "pyadi" in failure:
            monkeypatch.setattr(backend._transmitters[0], "_disarm", lambda: len(None))
        else:
            silicon.ports[0].tx_gain.parse = silicon.ports[0].tx_off.parse = fail
            silicon.tx.attrs["OUTPUT altvoltage0"]["scale"].parse = fail
        backend.stop()
        assert (silicon.ports[1].tx_gain.value, silicon.ports[1].tx_off.value) == (-41.95, 1)
        assert not silicon.tx.tones()[1].any()
        assert not silicon.buffers
    assert "may still be transmitting" in caplog.text


def test_an_adrv9009_takes_half_a_decibel_of_rx_gain():
    levels = []
    for gain_db in (0, 0.5):
        with bench(looped("adrv9009", rx_gain_db=gain_db)) as (lab, backend):
            backend.transmit(tone())
            lab.inject("tx", "drop")
            (burst,) = backend.receive(2000)
            assert burst.gain_db == gain_db
            levels.append(level_db(burst.samples))
            shown = attribute(lab, "tx", "INPUT voltage0 hardwaregain")
            assert float(shown.show(shown.value).split()[0]) == -gain_db
    assert levels[1] - levels[0] == pytest.approx(0.5, abs=0.05)


@contextmanager
def bench_with_fifo(radio):
    with lab_for(radio) as lab:
        attribute(lab, "tx", "DEBUG pl_ddr_fifo_enable", "axi-adrv9009-tx-hpc").write("1")
        with backend_for(lab.radio) as backend:
            yield lab, backend


@pytest.mark.parametrize(
    ("board", "given", "longest"),
    [("adrv9009", 4096, 4096), ("adrv9009", 2**19, 2**19), ("zu11eg", None, 2**20)],
)
def test_the_longest_waveform_is_the_scenarios_fifo_or_the_boards(board, given, longest):
    with bench_with_fifo(looped(board, tx_fifo_samples=given)) as (lab, backend):
        backend.transmit(np.full((1, longest // 8), 0.1))
        assert board_of(lab).emission().waveform.shape[1] == longest
        with pytest.raises(SettingError, match=f"can send {longest:,} ") as refused:
            backend.transmit(np.zeros((1, longest // 8 + 1)))
        assert ("radio.tx_fifo_samples" in str(refused.value)) == bool(given)


def test_an_unknown_board_is_refused_with_what_it_has():
    with lab_for(settings()) as lab:
        board_of(lab).xml = board_of(lab).xml.replace(b"ad9361-phy", b"ad9371-phy")
        with pytest.raises(SettingError, match=r"none of the supported .* has ad9371-phy"):
            backend_for(lab.radio)


def test_a_usb_address_that_is_gone_is_explained(libiio, monkeypatch):
    def gone(_):
        raise OSError(errno.ENODEV, "No such device")

    monkeypatch.setattr(libiio[0], "_new_uri", gone)
    radio = with_device(settings(users=[{"device": "tx"}], backend="pluto"), "tx", uri="usb:1.4.5")
    with pytest.raises(RadioError, match="usb: address changes when the board restarts"):
        backend_for(radio)


def test_another_board_at_a_lost_boards_address_is_not_used():
    with bench(settings()) as (lab, backend):
        silicon = board_of(lab, "rx")
        silicon._serial = "another"
        lab.inject("rx", "restart")
        with pytest.raises(RadioError, match="is now another board"):
            backend.receive(100)
        backend.close()
        assert silicon.ports[0].tx_gain.value == -10
