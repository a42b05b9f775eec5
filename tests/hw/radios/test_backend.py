"""Rates, gains and lost links."""

import errno
import gc
import socket
import time
from itertools import product

import numpy as np
import pytest

from hw import ChannelSettings, RadioError, SettingError
from hw.lab import virtual_lab
from hw.radios.samples import adc_counts, decimate, length_to_read
from tests.hw.benches import (
    AMPLITUDE,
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
    write_profile,
)

pytestmark = pytest.mark.usefixtures("libiio")


def received_tone(backend, count=4000):
    return strongest(backend.receive(count)[0].samples)


@pytest.mark.parametrize(
    ("tx_khz", "rx_khz"),
    [(122880, 122880), (245760, 122880), (245760, 245760), (491520, 122880), (491520, 245760)],
)
def test_each_profile_carries_the_waveform_at_its_own_rate_and_snr(tx_khz, rx_khz, tmp_path):
    profile = write_profile(tmp_path, tx_khz, rx_khz)
    radio = settings("adrv9009", users=[{"device": "tx", "ports": [2]}])
    with bench(with_device(radio, "tx", profile=profile), snr_db=30) as (lab, backend):
        assert lab.is_silent()
        assert {port.tx_gain.value for port in board_of(lab).ports} == {-41.95}
        backend.transmit(tone(0.4))
        assert received_tone(backend) == (pytest.approx(0.4), pytest.approx(30, abs=0.5))
        device = backend.describe()["devices"]["tx"]
        assert (device["tx_rate_hz"], device["rx_rate_hz"]) == (tx_khz * 1e3, rx_khz * 1e3)


def test_a_profile_may_take_longer_than_the_timeout(tmp_path):
    with lab_for(looped("adrv9009", timeout_s=0.4)) as lab:
        board_of(lab).devices[0].attrs[""]["profile_config"].written = lambda: time.sleep(0.6)
        radio = with_device(lab.radio, "tx", profile=write_profile(tmp_path, 122880, 122880))
        with backend_for(radio) as backend:
            assert backend.describe()["devices"]["tx"]["tx_rate_hz"] == 122.88e6


def test_a_profile_that_the_board_refuses_or_ignores_is_reported(tmp_path):
    with lab_for(looped("adrv9009")) as lab:
        with pytest.raises(SettingError, match=r"refused radio\.devices\.tx\.profile"):
            backend_for(with_device(lab.radio, "tx", profile=write_profile(tmp_path, 61440, 61440)))
        board_of(lab).devices[0].attrs[""]["profile_config"].parse = str
        profile = write_profile(tmp_path, 122880, 122880)
        with pytest.raises(RadioError, match=r"runs at TX 245\.76"):
            backend_for(with_device(lab.radio, "tx", profile=profile))


@pytest.mark.parametrize(
    ("tx", "rx", "rate_hz"),
    [("adrv9009", "pluto", 30.72e6), ("pluto", "adrv9009", 15.36e6), ("pluto", "pluto", 1e6)],
)
def test_families_mix_where_the_rates_allow(tx, rx, rate_hz):
    with bench(settings(tx, rx, sample_rate_hz=rate_hz), snr_db=30) as (_, backend):
        backend.transmit(tone(-0.3))
        assert received_tone(backend) == (pytest.approx(-0.3), pytest.approx(30, abs=0.5))


@pytest.mark.parametrize(
    ("radio", "message"),
    [
        (settings(carrier_hz=5.8e9), "325 to 3800 MHz"),
        (settings("adrv9009", sample_rate_hz=20e6), "does not divide"),
    ],
)
def test_limits_that_only_the_board_knows_are_explained(radio, message):
    with lab_for(radio) as lab:
        with pytest.raises(SettingError, match=message):
            backend_for(lab.radio)
        assert lab.is_silent()


def test_the_rx_gains_of_the_firmware_itself_count():
    with lab_for(looped(rx_gain_db=70)) as lab:
        attribute(lab, "tx", "INPUT voltage0 hardwaregain_available").show = lambda _: "[0 1 62]"
        with pytest.raises(SettingError, match="choose from 0 to 62 dB"):
            backend_for(lab.radio)


@pytest.mark.parametrize(("bits", "shift"), [(12, 0), (12, 4), (16, 0)])
def test_a_buffer_is_read_in_the_format_that_the_driver_states(bits, shift):
    values = np.array([-2048, 2047, -1, 5, 0, 1, 2, -3])
    words = (values % 2**bits << shift).astype("<u2")
    expected = [[-2048 + 2047j, 1j], [-1 + 5j, 2 - 3j]]
    assert adc_counts(words.tobytes(), 2, bits, shift).tolist() == expected


def test_decimation_keeps_tones_in_the_band_and_rejects_the_rest():
    instants = np.arange(length_to_read(3000, 4)) / 4
    inside, outside = (np.exp(2j * np.pi * cycles * instants) for cycles in (0.4371, 0.5613))
    kept = decimate(np.array([inside + outside], np.complex64), 4, 3000)[0]
    ratio = kept / np.exp(2j * np.pi * 0.4371 * np.arange(3000))
    assert np.abs(ratio - ratio[1500] / abs(ratio[1500])).max() < 1e-3


@pytest.mark.parametrize("step_db", [-30, 0, 12])
def test_the_rx_gain_is_found_with_headroom_for_beams_and_then_held(step_db):
    rng = np.random.default_rng(1)
    noise = AMPLITUDE * (rng.normal(size=(2, 2000)) + 1j * rng.normal(size=(2, 2000))) / 2
    with bench(looped("pluto-2t2r"), 2, snr_db=60) as (_, backend):
        backend.set_tx_gain(-40 + step_db)
        backend.receive(100)  # Silence sets no gain.
        backend.transmit(noise)
        (sounding,) = backend.receive(2000)
        assert 0.2 < np.abs(sounding.samples).max() / sounding.full_scale < 0.5
        backend.transmit(noise[[0, 0]])
        (beam,) = backend.receive(2000)
        assert (beam.gain_db, beam.clipped) == (sounding.gain_db, 0)


def test_clipping_is_reported_and_does_not_move_the_gain():
    with bench(looped("adrv9009")) as (_, backend):
        backend.transmit(tone() / 4)
        (before,) = backend.receive(1000)
        backend.transmit(tone() * 4)
        (after,) = backend.receive(1000)
        assert (before.clipped, after.gain_db) == (0, before.gain_db)
        assert after.clipped > 0.9
        assert np.abs(after.samples.view(np.float32)).max() <= after.full_scale


def test_users_on_separate_ports_of_a_board_get_their_own_gains(tmp_path):
    np.save(tmp_path / "near-far.npy", np.array([1, 0.1]).reshape(1, 2, 1, 1))
    radio = settings("pluto", "pluto-2t2r", [{"device": "rx", "ports": [port]} for port in (1, 2)])
    channel = ChannelSettings(model="file", path=str(tmp_path / "near-far.npy"), snr_db=50)
    served = virtual_lab(radio, channel, tx_ports=1, reference_power=AMPLITUDE**2)
    with served as lab, backend_for(lab.radio) as backend:
        backend.transmit(tone())
        near, far = backend.receive(1000)
    assert far.gain_db - near.gain_db == pytest.approx(20, abs=1)
    assert level_db(far.samples) == pytest.approx(level_db(near.samples), abs=1)


def test_the_snr_follows_the_tx_gain():
    with bench(looped(tx_gain_db=-60), snr_db=10) as (_, backend):
        backend.transmit(tone())
        for step_db in (0, 30, 10):
            assert backend.set_tx_gain(np.float64(-60.1 + step_db)) == -60 + step_db
            assert received_tone(backend)[1] == pytest.approx(10 + step_db, abs=0.5)
        with pytest.raises(SettingError, match=r"-89\.75 to 0 dB"):
            backend.set_tx_gain(1)


@pytest.mark.parametrize("faults", [["drop", "restart"], ["stall"]])
def test_a_lost_link_is_restored_with_its_settings_and_waveform(faults):
    radio = settings("pluto-2t2r", carrier_hz=915e6, timeout_s=0.4 if "stall" in faults else 5)
    with bench(radio, 2) as (lab, backend):
        for fault, device in product(faults, ("tx", "rx")):
            backend.transmit(tone(0.1, 2))
            (before,) = backend.receive(1000)
            phases, so_far = board_of(lab).emission().gains, backend.describe()["reconnections"]
            lab.inject(device, fault)
            backend.transmit(tone(0.2, 2))
            (after,) = backend.receive(1000)
            assert strongest(after.samples)[0] == pytest.approx(0.2)
            assert level_db(after.samples) == pytest.approx(level_db(before.samples), abs=0.1)
            assert backend.describe()["reconnections"] > so_far
            retuned = (device, fault) == ("tx", "restart")
            assert np.array_equal(board_of(lab).emission().gains, phases) != retuned


def test_a_transmitter_lost_between_two_bursts_plays_again():
    with bench(settings()) as (lab, backend):
        backend.transmit(tone())
        lab._servers["tx"].hang_up()
        assert lab.is_silent()
        assert received_tone(backend) == (pytest.approx(0.1), pytest.approx(40, abs=1))


def test_retries_are_bounded_and_the_transmitter_still_stops():
    with lab_for(settings(retries=2, timeout_s=1)) as lab:
        lost = pytest.raises(RadioError, match=r"devices\.rx .*retries = 2")
        with lost, backend_for(lab.radio) as backend:
            backend.transmit(tone())
            lab.inject("rx", "drop", times=3)
            backend.receive(1000)
        assert backend.describe()["reconnections"] == 2
        assert lab.is_silent()
        with pytest.raises(RadioError, match="closed"):
            backend.transmit(tone())
    gc.collect()  # A buffer that outlived its context would crash here.


def test_stop_connects_again_to_silence_the_transmitter():
    with bench(looped()) as (lab, backend):
        backend.transmit(tone())
        lab._servers["tx"].hang_up()
        backend.stop()
        assert board_of(lab).ports[0].tx_off.value == 1


def test_a_transmitter_that_cannot_be_silenced_is_named(caplog, monkeypatch):
    with bench(looped()) as (lab, backend):
        backend.transmit(tone())
        monkeypatch.setattr(lab._servers["tx"], "verify_request", lambda *_: False)
        lab._servers["tx"].hang_up()
        backend.close()
    assert "may still be transmitting" in caplog.text


def test_an_unreachable_board_gives_the_real_cause():
    with socket.socket() as deaf, lab_for(settings()) as lab:
        deaf.bind(("127.0.0.1", 0))
        radio = with_device(lab.radio, "rx", uri=f"ip:127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(RadioError, match=r"devices\.rx .*refused; nothing serves iiod"):
            backend_for(radio)


def test_the_errno_behind_pyadis_bare_exception_gives_the_remedy(libiio, monkeypatch):
    def busy(_):
        raise OSError(errno.EBUSY, "Device or resource busy")

    monkeypatch.setattr(libiio[0], "_new_uri", busy)
    refused = pytest.raises(RadioError, match=r"cannot be reached: .* another program holds")
    with lab_for(settings()) as lab, refused:
        backend_for(lab.radio)
