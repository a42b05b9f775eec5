"""Each way in which pyadi-iio or a board goes wrong without a word, and the guard against it."""

import numpy as np
import pytest

from hw import RadioError, SettingError
from hw.radios.boards import TX_UNDERFLOW
from tests.hw.benches import (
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
from tests.hw.radios.test_firmware import bench_with_fifo

pytestmark = pytest.mark.usefixtures("libiio")


def dac_counts(lab):
    return board_of(lab).emission().waveform * 32768


def test_a_port_that_falls_idle_gets_zeros_and_the_other_keeps_its_samples():
    with bench(looped("pluto-2t2r"), 2) as (lab, backend):
        backend.transmit(tone(0.1, 2, 0) + tone(0.2, 2, 1))
        backend.transmit(tone(0.3, 2, 0))
        np.testing.assert_allclose(dac_counts(lab), 32768 * tone(0.3, 2, 0), atol=12)


def test_ports_beyond_the_array_stay_at_the_lowest_gain_without_power():
    with bench(looped("zu11eg", tx_gain_db=-20), 3) as (lab, backend):
        backend.transmit(np.full((3, 100), 0.1))
        ports = board_of(lab).ports
        assert [port.tx_gain.value for port in ports] == [-20, -20, -20, -41.95]
        assert [port.tx_off.value for port in ports] == [0, 0, 0, 1]
        assert not dac_counts(lab)[3].any()


@pytest.mark.parametrize(
    ("board", "rate_hz", "words"),
    [
        ("pluto", 3.84e6, [32752, -32768, 29488, 16, -16, 32752]),
        ("adrv9009", 245.76e6, [32767, -32768, 29491, 10, -10, 32767]),
    ],
)
def test_samples_are_scaled_rounded_and_clipped(board, rate_hz, words, tmp_path):
    radio = looped(board, sample_rate_hz=rate_hz)
    if board == "adrv9009":
        radio = with_device(radio, "tx", profile=write_profile(tmp_path, 245760, 245760))
    with bench(radio) as (lab, backend):
        backend.transmit([np.array([1, -1, 0.9, 0.0003, -0.0003, 7]) * (1 + 1j)])
        assert dac_counts(lab)[0].tolist() == [word * (1 + 1j) for word in words]


def test_interpolation_that_overshoots_does_not_wrap():
    with bench(looped("adrv9009")) as (lab, backend):
        backend.transmit([np.repeat([1.0, -1.0], 50)])
        assert dac_counts(lab)[0, :390].real.min() > 0.7 * 32768


def test_a_users_antennas_come_in_the_order_listed():
    users = [{"device": "rx", "ports": [4, 1]}, {"device": "rx", "ports": [1, 4]}]
    with bench(settings("adrv9009", "zu11eg", users, rx_gain_db=15)) as (lab, backend):
        board_of(lab, "rx").ports[3].rx_off.value = 1
        backend.transmit(tone())
        live_ports = [burst.samples.any(axis=1).tolist() for burst in backend.receive(100)]
        assert live_ports == [[False, True], [True, False]]


def test_a_new_length_takes_effect_at_once():
    with bench(looped(retries=0)) as (_, backend):
        assert [backend.receive(count)[0].samples.size for count in (700, 90)] == [700, 90]


@pytest.mark.parametrize("board", ["pluto", "adrv9009"])
def test_the_rx_gain_acts(board):
    levels = []
    for gain_db in (10, 22):
        with bench(looped(board, rx_gain_db=gain_db)) as (_, backend):
            backend.transmit(tone())
            (burst,) = backend.receive(2000)
            levels.append(level_db(burst.samples))
            assert burst.gain_db == gain_db
    assert levels[1] - levels[0] == pytest.approx(12, abs=0.1)


def test_a_setting_that_the_board_ignores_is_noticed():
    with bench(looped()) as (lab, backend):
        backend.transmit(tone())
        lab.inject("tx", "ignore-setting", times=1000)
        with pytest.raises(RadioError, match=r"hardwaregain = -30.0, but reads back -40.0"):
            backend.set_tx_gain(-30)


def test_a_property_that_pyadi_lacks_is_not_set_as_a_plain_attribute(libiio, monkeypatch):
    monkeypatch.delattr(libiio[1].ad9364, "sample_rate")
    with lab_for(settings()) as lab, pytest.raises(RadioError, match="reads back 30720000"):
        backend_for(lab.radio)


def test_a_setting_that_the_firmware_lacks_is_named():
    with lab_for(settings("adrv9009")) as lab:
        board_of(lab).xml = board_of(lab).xml.replace(b'"frequency"', b'"other"')
        with pytest.raises(RadioError, match="has no adrv9009-phy/out_altvoltage0_frequency"):
            backend_for(lab.radio)


@pytest.mark.parametrize(
    ("found", "claimed", "message"),
    [
        ("adrv9009", "zu11eg", 'set board = "adrv9009"'),
        ("zu11eg-fmcomms8", "zu11eg", 'set board = "zu11eg-fmcomms8"'),
        ("pluto", "pluto-2t2r", "2r2t mode"),
        ("pluto", "adrv9009", 'set board = "pluto"'),
    ],
)
def test_a_wrong_board_is_refused_before_any_is_changed(found, claimed, message):
    with lab_for(settings("adrv9009", found)) as lab:
        with pytest.raises(SettingError, match=message):
            backend_for(with_device(lab.radio, "rx", board=claimed))
        assert [board_of(lab, name).ports[0].tx_gain.value for name in ("tx", "rx")] == [-10, -10]
        assert not any(server.pace.commands["WRITE"] for server in lab._servers.values())


def test_a_two_port_pluto_serves_as_one_and_its_hidden_port_is_silenced():
    with lab_for(looped("pluto-2t2r")) as lab:
        with backend_for(with_device(lab.radio, "tx", board="pluto")) as backend:
            backend.transmit(tone())
            assert [port.tx_gain.value for port in board_of(lab).ports] == [-40, -89.75]
        assert not board_of(lab).tx.tones().any()


@pytest.mark.parametrize("board", ["pluto-2t2r", "zu11eg"])
def test_leaving_a_with_block_makes_the_safe_stop(board):
    with lab_for(looped(board)) as lab:
        with backend_for(lab.radio) as backend:
            backend.transmit(tone())
            assert not lab.is_silent()
        silicon = board_of(lab)
        assert {port.tx_gain.value for port in silicon.ports} == {
            silicon.board.family.tx_gain_db.low
        }
        assert all(port.tx_off.value for port in silicon.ports)
        assert not silicon.tx.tones().any()
        assert not silicon.buffers


def test_a_short_read_is_taken_again():
    with bench(looped(retries=1)) as (lab, backend):
        lab.inject("tx", "short-read")
        assert backend.receive(2000)[0].samples.shape == (1, 2000)
        lab.inject("tx", "short-read", times=99)
        with pytest.raises(RadioError, match="gave 1000 of 2000 samples"):
            backend.receive(2000)


def test_the_first_burst_after_a_new_waveform_holds_it():
    with bench(looped(rx_gain_db=30)) as (_, backend):
        for cycles in (0.1, -0.2, 0.3):
            backend.transmit(tone(cycles))
            assert strongest(backend.receive(1000)[0].samples)[0] == pytest.approx(cycles)


def test_no_tone_sounds_between_two_waveforms_and_the_gain_rises_last(monkeypatch):
    with bench(looped(tx_gain_db=-10)) as (lab, backend):
        silicon, moments = board_of(lab), []
        real_open = silicon.open

        def spy(*arguments, **keys):
            silicon.tx.tones_on.value = 1  # as when the last buffer closed
            moments.append((lab.is_silent(), silicon.ports[0].tx_gain.value))
            return real_open(*arguments, **keys)

        monkeypatch.setattr(silicon, "open", spy)
        backend.transmit(tone())
        backend.transmit(tone())
        assert moments == [(True, -89.75), (True, -10)]


def test_a_receiving_pluto_does_not_receive_its_own_lo():
    with lab_for(settings(rx_gain_db=40)) as lab:
        board_of(lab, "rx").chips[0].tx_lo.value = 2.4e9 + 384e3
        with backend_for(lab.radio) as backend:
            backend.transmit(tone(-0.2))
            assert strongest(backend.receive(2000)[0].samples)[1] > 38


def test_every_chip_is_tuned_and_synchronised():
    with bench(settings("zu11eg", "zu11eg-fmcomms8", carrier_hz=5.8e9), 4) as (lab, _):
        for name in ("tx", "rx"):
            chips = board_of(lab, name).chips
            assert {(chip.tx_lo.value, chip.synchronised) for chip in chips} == {(5.8e9, True)}


def test_overflow_and_underflow_mark_their_own_burst_alone():
    users = [{"device": "rx"}, {"device": "tx"}]
    with bench(settings(users=users, rx_gain_db=30)) as (lab, backend):
        backend.transmit(tone())

        def flags():
            return [burst.overflow for burst in backend.receive(500)]

        lab.inject("rx", "overflow")
        assert [flags(), flags()] == [[True, False], [False, False]]
        board_of(lab).tx.status |= TX_UNDERFLOW
        assert [flags(), flags()] == [[True, True], [False, False]]


def test_a_flag_that_is_raised_after_every_burst_is_not_believed():
    with lab_for(settings()) as lab:
        lab.inject("rx", "overflow", times=99)
        with backend_for(lab.radio) as backend:
            assert not backend.receive(500)[0].overflow
            assert backend.describe()["devices"]["rx"]["reports_overflow"] is False


def test_a_waveform_longer_than_the_tx_fifo_is_refused():
    with bench_with_fifo(looped("adrv9009")) as (lab, backend):
        backend.transmit(np.full((1, 262_144 // 8), 0.1))
        assert dac_counts(lab).shape[1] == 262_144
        with pytest.raises(SettingError, match=r"262,144 .* lower waveform\.symbols"):
            backend.transmit(np.zeros((1, 262_144 // 8 + 1)))
        with pytest.raises(SettingError, match="can receive 4,194,304 samples"):
            backend.receive(2**20)
