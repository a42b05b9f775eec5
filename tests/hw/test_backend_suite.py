"""What every backend promises, on the emulator and on each kind of board in the virtual lab.

``PDMA_BENCH=bench.toml pytest tests/hw/test_backend_suite.py -k real`` runs it on the real boards
of that scenario, which then transmit. So no test here may rely on knowing the channel.
"""

import json
import os

import numpy as np
import pytest

from baseband.scenario.loading import load_scenario
from hw import ChannelSettings, Emulator, Impairments, SettingError
from hw.radios.boards import BOARDS
from tests.hw.benches import AMPLITUDE, PERIOD, backend_for, bench, loopback_libiio, settings, tone

REAL_BENCH = os.environ.get("PDMA_BENCH")
FAULTS = Impairments(clock_ppm=(20, -20), dc_offset=0.01, tx_phase_error_deg=180)
COUNT = 4096
STALE_BURSTS = 5


@pytest.fixture(scope="module", params=["emulator", *BOARDS, *(["real"] if REAL_BENCH else [])])
def rig(request):
    """A backend, and its radio settings."""
    if request.param == "real":
        scenario = load_scenario(REAL_BENCH)
        assert scenario.radio.backend != "emulator", "PDMA_BENCH must set radio.backend"
        with backend_for(scenario.radio, scenario.array.tx_antennas) as backend:
            yield backend, scenario.radio
        return
    board = BOARDS["pluto-2t2r" if request.param == "emulator" else request.param]
    ports = [board.ports, 1][: board.ports]
    users = [{"device": device, "ports": ports} for device in ("rx", "tx", "rx")]
    radio = settings(
        board.name, users=users, sample_rate_hz=3.84e6 if board.sample_rate_hz else 122.88e6
    )
    if request.param == "emulator":
        with Emulator(
            2,
            3,
            2,
            channel=ChannelSettings(model="awgn"),
            impairments=FAULTS.model_copy(update={"stale_bursts": 2}),
            radio=radio,
            reference_power=AMPLITUDE**2,
        ) as backend:
            yield backend, radio
    else:
        with pytest.MonkeyPatch.context() as patch:
            loopback_libiio(patch)
            with bench(radio, board.ports, impairments=FAULTS) as (_, backend):
                yield backend, radio


def spectra(bursts):
    """``[users, frequencies]``, summed over each user's antennas."""
    samples = np.array([burst.samples for burst in bursts])
    samples -= samples.mean(axis=-1, keepdims=True)
    return (np.abs(np.fft.fft(samples * np.hanning(samples.shape[-1]))) ** 2).sum(axis=1)


def band(radio, cycles):
    """The bins in which a tone can land, given two crystals 50 ppm apart."""
    reach = min(60e-6 * radio.carrier_hz / radio.sample_rate_hz, 0.09) + 4 / COUNT
    return np.abs(np.fft.fftfreq(COUNT) - cycles) < reach


def hears(bursts, radio, cycles):
    """For each user, whether a tone stands 25 dB above the floor, and tops the spectrum."""
    power = spectra(bursts)
    peak = power[:, band(radio, cycles)].max(axis=1)
    return (peak > 300 * np.median(power, axis=1)) & (peak > 0.05 * power.max(axis=1))


def receive_until(backend, condition):
    for _ in range(STALE_BURSTS):
        if condition(bursts := backend.receive(COUNT)):
            return bursts
    pytest.fail(f"not seen in {STALE_BURSTS} bursts")


def send_tone(backend, radio, cycles, port=0, length=PERIOD):
    backend.transmit(tone(cycles, backend.tx_ports, port, length))
    return receive_until(backend, lambda bursts: hears(bursts, radio, cycles).all())


def test_bursts_are_whole_counts_of_the_length_asked(rig):
    backend, radio = rig
    send_tone(backend, radio, 0.2)
    for count in (3001, 1, 500):
        bursts = backend.receive(count)
        assert len(bursts) == backend.users == len(radio.users)
        for burst in bursts:
            assert burst.samples.shape == (backend.rx_antennas, count)
            assert burst.samples.dtype == np.complex64
            assert np.array_equal(burst.samples, np.round(burst.samples))
            assert 0 < np.abs(burst.samples).max() < burst.full_scale
            assert (burst.clipped, burst.overflow) == (0, False)


def test_each_port_reaches_each_user_and_replaces_the_last_waveform(rig):
    backend, radio = rig
    for turn in range(max(backend.tx_ports, 2)):
        cycles = 0.2 * (-1) ** turn
        bursts = send_tone(backend, radio, cycles, turn % backend.tx_ports, PERIOD + 40 * turn)
        assert not hears(bursts, radio, -cycles).any()


def test_the_whole_waveform_repeats(rig):
    backend, _ = rig
    rng = np.random.default_rng(1)
    spectrum = np.exp(2j * np.pi * rng.random(PERIOD)) * (np.abs(np.fft.fftfreq(PERIOD)) < 0.3)
    waveform = np.zeros((backend.tx_ports, PERIOD), complex)
    waveform[0] = AMPLITUDE * np.fft.ifft(spectrum, norm="ortho")
    backend.transmit(waveform)

    def repeats(burst):
        samples = burst.samples[0] - burst.samples[0].mean()
        lags = np.abs(np.fft.ifft(np.abs(np.fft.fft(samples, 2 * COUNT)) ** 2))
        return lags[100:COUNT].argmax() + 100 == PERIOD and lags[PERIOD] > 0.6 * lags[0]

    receive_until(backend, lambda bursts: all(map(repeats, bursts)))


def test_ports_keep_their_phases_from_one_waveform_to_the_next(rig):
    """A tone from two ports at once, against a tone from one, measures the beam that they form."""
    backend, radio = rig
    ports = backend.tx_ports
    beams = []
    for _ in range(3):
        send_tone(backend, radio, -0.2)
        both = tone(0.3, ports) + 0.5j * tone(0.3, ports, port=ports - 1)
        backend.transmit((both + tone(0.1, ports)) / 2)
        bursts = receive_until(backend, lambda bursts: hears(bursts, radio, 0.1).all())
        power = spectra(bursts)
        beams.append(power[:, band(radio, 0.3)].sum(1) / power[:, band(radio, 0.1)].sum(1))
    assert np.ptp(np.sqrt(beams), axis=0).max() < 0.05 * np.sqrt(beams).max()


def test_users_on_one_port_get_the_same_samples(rig):
    backend, radio = rig
    bursts = send_tone(backend, radio, 0.2)
    for first, one in zip(radio.users, bursts, strict=True):
        for second, other in zip(radio.users, bursts, strict=True):
            assert np.array_equal(one.samples, other.samples) == (first == second)


def test_stop_silences_and_transmit_starts_again(rig):
    backend, radio = rig
    backend.stop()
    send_tone(backend, radio, 0.2)
    backend.stop()
    backend.stop()
    receive_until(backend, lambda bursts: not hears(bursts, radio, 0.2).any())
    send_tone(backend, radio, -0.2)


def test_bad_requests_are_refused_and_change_nothing(rig):
    backend, radio = rig
    send_tone(backend, radio, 0.2)
    ports = backend.tx_ports
    for bad in (np.ones((ports + 1, 8)), np.ones(8), np.ones((ports, 0))):
        with pytest.raises(SettingError, match="shape"):
            backend.transmit(bad)
    with pytest.raises(SettingError, match="NaN"):
        backend.transmit(np.full((ports, 8), np.nan))
    with pytest.raises(SettingError, match="count"):
        backend.receive(0)
    assert hears(backend.receive(COUNT), radio, 0.2).all()


def test_the_description_is_json_and_admits_to_emulation(rig, request):
    description = json.loads(json.dumps(rig[0].describe()))
    assert description["name"] in ("emulator", "pluto", "adrv9009")
    assert description["emulated"] or request.node.callspec.params["rig"] == "real"
