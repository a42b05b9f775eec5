"""Perfect CSI on a channel that moves."""

import numpy as np
import pytest
from scipy.stats import norm

from baseband import load_scenario, run_link
from baseband.link.bench import Bench
from baseband.link.loop import Link
from hw import Emulator

SINGLE = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
SPACING_HZ = 30e3
MOVING = {
    "link.csi": "perfect",
    "channel.model": "multipath",
    "channel.doppler_hz": 500,
    "waveform.symbols": 16,
    "waveform.sounding_interval": 1,
}


def moving(source, **keys):
    return load_scenario(source, MOVING | {k.replace("__", "."): v for k, v in keys.items()})


def frames_of(scenario, count):
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        return [score for _ in range(count) for score in link.step()]


def misfit_and_signal(score):
    """The mean powers of ``y − G F M s`` and of ``G F M s``, over the noise."""
    frame, sent = score.detail.demodulated, score.detail.sent()[1]
    responses = frame.symbol_channels @ score.detail.description.carrier_weights
    signal = np.einsum("lcas,csl->cal", responses, sent)
    return np.mean(abs(frame.received - signal) ** 2), np.mean(abs(signal) ** 2)


def test_only_inter_carrier_interference_remains():
    """Jakes's spectrum puts (π f_D T)² / 6 of the power on other subcarriers."""
    faults = {"impairments__clock_ppm": 50, "impairments__stale_bursts": 1}
    scenario = moving(SINGLE, channel__snr_db=60, channel__doppler_hz=1500, **faults)
    scores = frames_of(scenario, 8)
    misfit, signal = np.sum([misfit_and_signal(score) for score in scores], axis=0)
    allowed = sum(score.detail.demodulated.noise_variance for score in scores)
    # Over eight seeds these are 1.16 ± 0.18 and 1.14 ± 0.12, with the errors of phase tracking.
    assert 0.5 < misfit / signal / ((np.pi * 1500 / SPACING_HZ) ** 2 / 6) < 1.9
    assert 0.7 < misfit / allowed < 1.6


def test_qpsk_has_the_errors_of_theory_on_the_channels_that_were_drawn():
    scores = frames_of(moving(SINGLE, channel__snr_db=12, impairments__clock_ppm=-20), 8)
    scores = [score for score in scores if score.status == "found"]
    expected = sum(2 * norm.sf(abs(s.detail.demodulated.symbol_channels)).sum() for s in scores)
    assert len(scores) >= 6
    # Over eight seeds the ratio is 1.02 ± 0.03.
    assert sum(score.errors for score in scores) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    "keys",
    [
        {"link__detector": "sic", "pattern__beamformer": "rzf"},
        {"link__detector": "mmse-sic"},
        {"link__detector": "ml"},
        {"link__detector": "mmse-sic", "link__code": "ldpc"},
    ],
    ids=["sic", "mmse-sic", "ml", "coded"],
)
def test_users_with_antennas_enough_need_no_nulls(keys):
    array = {"array": {"tx_antennas": 8, "rx_antennas": 4, "beams": 2, "users": 3}}
    scenario = moving(
        array, channel__snr_db=45, pattern__mu=0.1, impairments__clock_ppm=[9, -30], **keys
    )
    # The channel at the pilots would be useless by the frame's end, where f_D τ is 0.4.
    assert all(score.errors < 0.005 * score.bits for score in frames_of(scenario, 1))


def test_an_adaptive_link_cancels_with_the_channel_of_each_symbol():
    array = {"tx_antennas": 1, "rx_antennas": 8, "beams": 1, "users": 2}
    source = {"array": array, "pattern": {"scheme": "pnoma"}}
    keys = {"adaptive__scheme": "pattern", "pattern__beamformer": "mrt", "channel__snr_db": 15}
    scenario = moving(source, channel__doppler_hz=150, channel__user_gain_db=[-10, 0], **keys)
    _, near = frames_of(scenario, 1)
    frame, description = near.detail.demodulated, near.detail.description
    assert description.decoders[:, 1].tolist() == [True, True]
    # With the far user's stream gone, the error of each symbol is 1 / SNR.
    (own,) = description.streams_of(1)
    response = (frame.symbol_channels @ description.carrier_weights)[..., own]
    snrs = np.sum(abs(response) ** 2, axis=-1) / frame.noise_variance
    assert near.error_power == pytest.approx(np.mean(1 / snrs), rel=0.2)


def test_the_transmitter_has_the_channel_that_the_sounding_went_through():
    def sounded(csi):
        array = {"array": {"tx_antennas": 8, "rx_antennas": 1, "beams": 1, "users": 1}}
        keys = {"channel__doppler_hz": 100, "channel__snr_db": 60, "channel__delay_spread_s": 0}
        scenario = moving(array, link__csi=csi, waveform__symbols=64, **keys)
        with Bench.of(scenario).open(scenario) as backend:
            link = Link(scenario, backend)
            link.design()
        return link.channels[0].ravel() / np.linalg.norm(link.channels[0])

    # At the burst's end, 4 ms or more later, |J0(2π f_D τ)| would be under 0.41.
    assert abs(np.vdot(sounded("perfect"), sounded("estimated"))) > 0.98


@pytest.mark.parametrize("doppler_hz", [0, 100])
def test_a_backend_without_start_at_works_and_warns_if_it_moves(doppler_hz):
    class Untimed(Emulator):
        @property
        def start_at(self):
            raise AttributeError

    scenario = moving(SINGLE, channel__doppler_hz=doppler_hz)
    result = run_link(scenario, frames=1, backend=Untimed(1, 1, channel=scenario.channel))
    assert any("CSI is not perfect" in each for each in result.warnings) == bool(doppler_hz)
    assert doppler_hz or result.users[0].errors == 0
