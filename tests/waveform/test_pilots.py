"""Repeated and shared pilots: where they lie, who shares, and whether their errors are true."""

import numpy as np
import pytest
from scipy import fft

from baseband.link.transmit import transmit
from baseband.precoding.plan import TransmitPlan
from baseband.scenario.loading import load_scenario
from baseband.scenario.parts import receiver_of
from baseband.scenario.plugins import load_plugins
from baseband.scenario.schema import layout_of
from baseband.waveform.demodulator import demodulate_sounding
from baseband.waveform.estimation import least_squares_estimate, polynomial_estimate
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.sharing import PilotChooser
from baseband.waveform.sync import find_frames
from examples.own_estimator import wiener
from tests.helpers import description_for
from tests.waveform.test_frame import demodulate_data

DATA, SOUNDING = (FrameHeader(sounding, 0, 1) for sounding in (False, True))
CARRIERS = FrameLayout().carriers
OWN_ESTIMATOR = load_scenario({}, {"link.estimator": wiener})
ESTIMATORS = {
    "polynomial": polynomial_estimate,
    "ls": least_squares_estimate,
    "plug-in": receiver_of(load_plugins(OWN_ESTIMATOR)).estimator,
}


def layout_for(tx, beams=None, **waveform):
    """A fixed link's layout for so many beams, or else an adaptive link's."""
    array = {"tx_antennas": tx, "rx_antennas": 1, "users": beams or min(tx, 64)}
    tables = {"array": array, "waveform": waveform, "adaptive": {"scheme": "sdma"}}
    if beams:
        tables |= {"array": array | {"beams": beams}, "pattern": {"scheme": "oma"}, "adaptive": {}}
    return layout_of(load_scenario(tables))


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def draw_taps(rng, shape, spread, snr_db):
    """Taps of an exponential profile, whose rms delay is about ``spread`` samples."""
    powers = np.exp(-np.arange(1 + 6 * spread) / (spread or 1))
    return gaussian(rng, *shape, len(powers)) * np.sqrt(powers / powers.sum() * 10 ** (snr_db / 10))


def response(taps):
    return np.moveaxis(fft.fft(taps, 128)[..., CARRIERS], -1, 0)


def arriving(frame, taps, rng):
    size = fft.next_fast_len(frame.shape[1] + 200)
    samples = fft.ifft(np.einsum("atf,tf->af", fft.fft(taps, size), fft.fft(frame, size)))
    return (samples + gaussian(rng, *samples.shape)).astype(np.complex64)


def real_error(estimate, true):
    """The error of ``[carriers, rx, ports]``, without the receiver's gain, phase and delay."""
    match = (estimate * true.conj()).sum(axis=(1, 2))
    ramps = np.exp(1j * np.outer(np.linspace(-0.4, 0.4, 1601), CARRIERS))
    turned = true * ramps[np.abs(ramps.conj() @ match).argmax()][:, None, None]
    gains = (estimate * turned.conj()).sum(axis=(0, 2)) / (np.abs(turned) ** 2).sum(axis=(0, 2))
    return np.mean(np.abs(estimate - turned * gains[:, None]) ** 2)


def data_frame(layout, beams, rng):
    count = layout.beams
    weights = np.eye(count)[None] / count**0.5
    description = description_for(layout, weights, np.ones(len(CARRIERS)), tuple(range(count)))
    bits = list(rng.integers(2, size=(count, 2 * layout.vectors)))
    return transmit(bits, beams, description, DATA), description


def port_plan(beams, carriers, tx):
    """A stream for each beam, and beam n on port n."""
    steering = np.broadcast_to(np.eye(tx, beams), (1, carriers, tx, beams))
    return TransmitPlan(steering, np.eye(beams)[None, None] / beams**0.5, np.zeros((1, beams), int))


@pytest.mark.parametrize("interval", [None, 1, 8, 1000])
@pytest.mark.parametrize(("tx", "symbols"), [(1, 1), (2, 13), (16, 64), (256, 64)])
def test_every_choice_keeps_the_length_and_the_interval(tx, symbols, interval):
    frame = layout_for(tx, symbols=symbols, pilot_interval=interval)
    chooser, rng = PilotChooser(frame, polynomial_estimate), np.random.default_rng(0)
    beams = min(tx, 64 if interval != 1 else 8)
    for carriers in (1, 96):
        channels = 10 * gaussian(rng, carriers, 1, 1, tx)
        layout = chooser.choose(port_plan(beams, carriers, tx), channels).layout
        assert layout.length() == frame.length()
        assert layout.symbols >= symbols / 2
        pilots = layout.pilot_positions(sounding=False)
        every = sorted([*pilots.ravel(), *layout.payload_positions])
        assert every == list(range(5, layout.ofdm_symbols(sounding=False) - 1))
        if interval:
            assert (pilots[1:, 0] - pilots[:-1, -1] - 1).max() <= interval
            assert pilots[-1, -1] == every[-1]


def test_every_number_of_beams_up_to_the_most_has_pilots_that_fit():
    frame = layout_for(5, symbols=5, pilot_interval=3)
    chooser, channels = PilotChooser(frame, None), np.ones((1, 1, 1, 5), complex)
    for beams in range(1, frame.most_beams + 1):
        assert chooser.choose(port_plan(beams, 1, 5), channels).layout.length() == frame.length()


@pytest.mark.parametrize(
    ("tx", "keys", "symbols"),
    [
        (16, {}, 16),
        (64, {}, 32),
        (256, {}, 128),
        (64, {"cyclic_prefix": 64}, 64),
        (64, {"cyclic_prefix": 8}, 16),
        (256, {"fft_size": 1024, "cyclic_prefix": 72}, 43),
    ],
)
def test_a_sounding_shares_symbols_as_far_as_its_prefix_and_energy_allow(tx, keys, symbols):
    assert layout_for(tx, **keys).training_symbols(sounding=True) == symbols


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("tx", [2, 16, 64])
def test_soundings_and_data_frames_report_their_real_error(tx, name):
    """Over six seeds the ratio was from 0.84 to 1.31, and for the plug-in from 0.66 to 1.39."""
    rng, estimator = np.random.default_rng(tx), ESTIMATORS[name]
    count = min(tx, 8)
    layout = layout_for(tx, symbols=8).with_beams(count, max(count // 3, 1))
    beams = np.linalg.qr(gaussian(rng, tx, count))[0]
    frame, description = data_frame(layout, np.broadcast_to(beams, (96, tx, count)), rng)
    sounding = sounding_frame(layout, SOUNDING)
    real, reported = np.zeros(2), np.zeros(2)
    for _ in range(8 if tx == 2 else 2):
        taps = draw_taps(rng, (2, tx), spread=1, snr_db=12)
        samples = arriving(sounding, taps, rng)
        sounded = demodulate_sounding(samples, *find_frames(samples, layout), layout, estimator)
        samples = arriving(frame, taps, rng)
        found = demodulate_data(samples, *find_frames(samples, layout), description, estimator)
        true = response(taps)
        real += real_error(sounded.channel, true), real_error(found.block_channels[0], true @ beams)
        reported += sounded.error, found.channel_error.mean()
    assert np.abs(np.log(reported / real)).max() < np.log(1.6 if name == "plug-in" else 1.4)


def test_a_sounding_measures_the_snr_on_all_its_pilots():
    """The noise in n values is known within 4.3 / √n dB: 0.11 here, or 0.34 by tracking pilots."""
    rng, layout, errors_db = np.random.default_rng(0), layout_for(2), []
    frame, taps = sounding_frame(layout, SOUNDING), draw_taps(rng, (2, 2), spread=0, snr_db=20)
    for _ in range(12):
        samples = arriving(frame, taps, rng)
        (sync,) = find_frames(samples, layout)
        sounded = demodulate_sounding(samples, sync, layout, polynomial_estimate).channel
        gains = np.linalg.norm(sounded, axis=(0, 2)) / np.linalg.norm(response(taps), axis=(0, 2))
        errors_db.append(20 * np.log10(gains))
    assert np.sqrt(np.mean(np.square(errors_db))) < 0.18


def test_a_shared_sounding_follows_multipath_that_fills_the_prefix():
    rng, layout = np.random.default_rng(1), layout_for(32)
    taps = draw_taps(rng, (1, 32), spread=4, snr_db=30)
    samples = arriving(sounding_frame(layout, SOUNDING), taps, rng)
    sounded = demodulate_sounding(
        samples, *find_frames(samples, layout), layout, polynomial_estimate
    )
    # Least squares on a sounding that is twice as long has an error of 1.
    assert layout.sounding_comb == 2
    assert real_error(sounded.channel, response(taps)) < 1.5


@pytest.mark.parametrize(("spread", "snr_db"), [(0, 10), (0.5, 20), (3, 30)])
def test_the_chooser_predicts_the_error_from_all_carriers_or_from_a_few(spread, snr_db):
    rng, frame = np.random.default_rng(2), layout_for(12, symbols=32)
    chooser, taps = (
        PilotChooser(frame, polynomial_estimate),
        draw_taps(rng, (2, 12), spread, snr_db),
    )
    delay = (
        np.arange(taps.shape[2]) @ (np.abs(taps) ** 2).sum(axis=(0, 1)) / np.vdot(taps, taps).real
    )
    true = response(taps) * np.exp(2j * np.pi * delay * CARRIERS / 128)[:, None, None]
    pilots = chooser.choose(port_plan(12, 96, 12), true[:, None])
    few = chooser.choose(port_plan(12, 16, 12), true[3::6, None])
    sent, description = data_frame(pilots.layout, port_plan(12, 96, 12).beams[0], rng)
    samples = arriving(sent, taps, rng)
    found = demodulate_data(samples, *find_frames(samples, frame), description, polynomial_estimate)
    real = real_error(found.block_channels[0], true)
    assert pilots.errors.mean() == pytest.approx(real, rel=0.35)
    assert few.errors.mean() == pytest.approx(real, rel=0.35)


def test_beams_share_less_on_a_rough_channel_and_for_an_estimator_that_does_not_smooth():
    rng, frame = np.random.default_rng(3), layout_for(16)

    def pilot_symbols(estimator, spread, snr_db):
        channels = response(draw_taps(rng, (1, 4, 16), spread, snr_db))
        layout = PilotChooser(frame, estimator).choose(port_plan(8, 96, 16), channels).layout
        return layout.body_symbols - layout.symbols

    assert pilot_symbols(polynomial_estimate, 0, 25) <= 2
    assert pilot_symbols(polynomial_estimate, 5, 25) >= 8
    assert pilot_symbols(polynomial_estimate, 0, 0) <= 4
    assert pilot_symbols(least_squares_estimate, 0, 0) >= 8


def test_with_perfect_csi_the_pilots_cost_the_same_and_have_no_error():
    channels = 3 * gaussian(np.random.default_rng(4), 1, 1, 4, 16)
    choosers = (PilotChooser(layout_for(16), each) for each in (polynomial_estimate, None))
    estimated, perfect = (each.choose(port_plan(9, 1, 16), channels) for each in choosers)
    assert perfect.layout == estimated.layout
    assert estimated.errors.all()
    assert not perfect.errors.any()


@pytest.mark.parametrize(("tx", "blocks"), [(2, 1), (64, 2)])
def test_a_beam_with_much_array_gain_gets_a_closing_block(tx, blocks):
    # At 30 dB, tracking costs 2 antennas 1% of their rate and 64 antennas 11%. A block costs 1.5%.
    channels = np.full((1, 1, 1, tx), 30 + 0j)
    matched = np.full((1, 1, tx, 1), tx**-0.5)
    plan = TransmitPlan(matched, np.ones((1, 1, 1, 1)), np.zeros((1, 1), int))
    chosen = PilotChooser(layout_for(tx), polynomial_estimate).choose(plan, channels).layout
    assert chosen.pilot_blocks == layout_for(tx, beams=1).pilot_blocks == blocks


def test_the_pilots_of_many_beams_are_no_louder_at_a_user_than_the_payload():
    rng, layout = np.random.default_rng(5), layout_for(32, beams=32, symbols=8)
    frame, _ = data_frame(layout, port_plan(32, 96, 32).beams[0], rng)
    # With perfect zero forcing, a user receives its own beam alone.
    symbols = frame[0, layout.first_symbol :].reshape(-1, layout.symbol_length)
    power = np.mean(np.abs(symbols) ** 2, axis=1)
    assert power[layout.pilot_positions(sounding=False)].max() < 1.3 * power[-9:-1].mean()
