"""The frame and its receiver, against signals built here with known faults."""

import hashlib
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baseband.errors import InputError
from baseband.link.transmit import transmit
from baseband.modulation.qam import modulate
from baseband.waveform.demodulator import FoundFrame, demodulate_frames, demodulate_sounding
from baseband.waveform.estimation import polynomial_estimate
from baseband.waveform.header import FrameHeader, header_chips, read_header
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.sync import find_frames, is_whole
from baseband.waveform.tracking import BrokenFrame
from tests.helpers import description_for

HEADER = FrameHeader(sounding=False, number=70_000, tag=1234)


def demodulate_data(samples, sync, description, estimator):
    (frame,) = demodulate_frames([FoundFrame(samples, sync, description)], estimator)
    if frame is None:
        raise BrokenFrame
    return frame


def one_user_frame(layout, rng):
    carriers = len(layout.data)
    description = description_for(layout, np.ones((1, 1, 1)), np.ones(carriers), (0,), (2,))
    bits = rng.integers(2, size=(1, 2 * layout.vectors))
    beams = np.full((carriers, layout.tx_ports, 1), layout.tx_ports**-0.5)
    return transmit(list(bits), beams, description, HEADER), description, modulate(bits[0])


def impaired(frame, rng, snr_db, delay=500.0, cfo=0.0, ppm=0.0, dc=0.0):
    """A literal channel: windowed-sinc resampling, a carrier offset, noise and DC."""
    padded = np.pad(frame, ((0, 0), (2000, 2000)))
    instants = np.arange(frame.shape[1] + 1000) / (1 + ppm * 1e-6) - delay + 2000
    taps = np.floor(instants).astype(int)[:, None] + np.arange(-23, 25)
    offset = instants[:, None] - taps
    received = (padded[:, taps] * np.sinc(offset) * np.cos(np.pi * offset / 48) ** 2).sum(axis=-1)
    received = received * np.exp(2j * np.pi * (cfo * np.arange(received.shape[1]) + 0.3))
    noise = rng.normal(size=(*received.shape, 2)) @ [1, 1j] * np.sqrt(10 ** (-snr_db / 10) / 2)
    return (received + noise + dc).astype(np.complex64)


def evm_db(reception, symbols):
    equalised = reception.received[:, 0] / reception.channel[:, 0]
    return 10 * np.log10(np.mean(np.abs(equalised.T.ravel() - symbols) ** 2))


@given(st.booleans(), st.integers(0, 2**24 - 1), st.integers(0, 2**15 - 1), st.integers(0, 55))
def test_header_reads_back_and_its_crc_sees_a_wrong_bit(sounding, number, tag, bit):
    header = FrameHeader(sounding, number, tag)
    chips = header_chips(header, 56)
    assert read_header(chips) == header
    chips[bit] *= -1
    assert read_header(chips) is None


@pytest.mark.parametrize(
    ("delay", "subcarriers", "ppm"),
    [(0.0, 0, 0), (500.5, 0.49, 50), (333.25, -1.0, -50), (77.7, 4.0, 50), (901.9, -9.6, -50)],
)
def test_injected_delay_offset_drift_and_dc_are_measured_and_removed(delay, subcarriers, ppm):
    rng, layout = np.random.default_rng(1), FrameLayout()
    frame, description, symbols = one_user_frame(layout, rng)
    samples = impaired(frame, rng, 30, delay, subcarriers / 128, ppm, dc=0.5 - 0.2j)
    (sync,) = find_frames(samples, layout)
    reception = demodulate_data(samples, sync, description, polynomial_estimate)
    assert sync.header == HEADER
    assert is_whole(sync, samples.shape[1], layout)
    assert sync.start + sync.delay == pytest.approx(delay, abs=0.25)
    assert reception.cfo * 128 == pytest.approx(subcarriers, abs=1e-3)
    assert reception.clock_ppm == pytest.approx(ppm, abs=1.5)
    assert 10 * np.log10(reception.snr) == pytest.approx(30, abs=0.6)
    assert evm_db(reception, symbols) == pytest.approx(-30, abs=0.4)


@pytest.mark.parametrize(
    "layout",
    [FrameLayout(64, 9, 1), FrameLayout(64, 16, 400), FrameLayout(512, 36, 8)],
    ids=["shortest", "long", "wide"],
)
def test_other_layouts_reach_the_noise_floor(layout):
    rng = np.random.default_rng(2)
    frame, description, symbols = one_user_frame(layout, rng)
    figures = []
    for _ in range(1 + 1000 // layout.vectors):
        samples = impaired(frame, rng, 20, 123.4, 2.3 / layout.fft_size, 40)
        (sync,) = find_frames(samples, layout)
        figures.append(
            evm_db(demodulate_data(samples, sync, description, polynomial_estimate), symbols)
        )
    assert np.mean(figures) < -19


def test_noise_free_samples_give_finite_figures():
    layout = FrameLayout()
    frame, description, symbols = one_user_frame(layout, np.random.default_rng(3))
    (sync,) = find_frames(frame, layout)
    reception = demodulate_data(frame, sync, description, polynomial_estimate)
    assert evm_db(reception, symbols) < -80
    assert np.isfinite(reception.snr)


def test_frames_are_found_at_3_db_and_none_is_called_broken():
    rng, layout = np.random.default_rng(4), FrameLayout(symbols=16)
    frame, description, _ = one_user_frame(layout, rng)
    clean = impaired(frame, rng, 200, cfo=0.021)
    snrs = []
    for _ in range(100):
        noise = rng.normal(size=(*clean.shape, 2)) @ [0.5, 0.5j]
        samples = (clean + noise).astype(np.complex64)
        snrs += [
            demodulate_data(samples, s, description, polynomial_estimate).snr
            for s in find_frames(samples, layout)
        ]
    assert len(snrs) >= 99
    assert np.mean(snrs) == pytest.approx(2, rel=0.07)


@pytest.mark.parametrize("kind", ["noise", "tone", "zeros", "short"])
def test_other_signals_hold_no_frame(kind):
    rng = np.random.default_rng(5)
    noise = rng.normal(size=(1, 200_000, 2)) @ [1, 1j]
    tone = 100 * np.exp(0.3j * np.arange(200_000))
    samples = {"noise": noise, "tone": noise + tone, "zeros": 0 * noise, "short": noise[:, :9]}
    assert find_frames(samples[kind].astype(np.complex64), FrameLayout()) == []


@cache
def two_frames(snr_db):
    rng = np.random.default_rng(6)
    frame, description, _ = one_user_frame(FrameLayout(), rng)
    return impaired(np.tile(frame, 2), rng, snr_db, delay=100), description


# Ten samples rotate every tracking pilot by nearly a whole number of cycles.
@pytest.mark.parametrize("dropped", [1, 7, 10, 128, 160, 1000])
@pytest.mark.parametrize(("where", "snr_db"), [(2100, 20), (6000, 4), (12_100, 20)])
def test_dropped_samples_break_the_frame(dropped, where, snr_db):
    (samples, description), layout = two_frames(snr_db), FrameLayout()
    samples = np.delete(samples, np.s_[where - 200 : where - 200 + dropped], axis=1)
    with pytest.raises(BrokenFrame):
        demodulate_data(samples, find_frames(samples, layout)[0], description, polynomial_estimate)


def test_neither_fast_drift_nor_fading_is_taken_for_a_break():
    rng, layout = np.random.default_rng(9), FrameLayout()
    frame, description, _ = one_user_frame(layout, rng)
    through_a_null = frame * np.linspace(-0.5, 1, frame.shape[1])
    for sent, ppm in ((frame, 400), (through_a_null, 0)):
        samples = impaired(sent, rng, 30, ppm=ppm)
        (sync,) = find_frames(samples, layout)
        assert demodulate_data(
            samples, sync, description, polynomial_estimate
        ).clock_ppm == pytest.approx(ppm, abs=10)


@pytest.mark.parametrize("ports", [2, 3, 16])
def test_the_preamble_reaches_a_user_in_any_direction(ports):
    layout = FrameLayout(tx_ports=ports)
    steering = np.exp(2j * np.pi * np.outer(np.arange(ports), np.linspace(0, 1, 200)))
    for carriers in (slice(None), layout.tracking):
        power = np.mean(np.abs(layout.broadcast[carriers] @ steering) ** 2, axis=0)
        assert power.min() > 0.5


def test_sounding_recovers_a_multipath_channel_up_to_gain_and_delay():
    rng, layout = np.random.default_rng(7), FrameLayout(tx_ports=4)
    taps = rng.normal(size=(2, 4, 6, 2)) @ [1, 1j] / np.sqrt(12)
    frame = sounding_frame(layout, FrameHeader(sounding=True, number=3, tag=9))
    received = np.array([sum(map(np.convolve, frame, antenna)) for antenna in taps])
    samples = impaired(received, rng, 25, 40.3, 0.01)
    (sync,) = find_frames(samples, layout)
    estimate = demodulate_sounding(samples, sync, layout, polynomial_estimate).channel
    true = np.fft.fft(taps, 128)[..., layout.carriers].transpose(2, 0, 1)
    match = np.abs(np.vecdot(true, estimate)) ** 2
    match /= np.vecdot(true, true).real * np.vecdot(estimate, estimate).real
    # Least squares alone would leave 3/4 of 4/16 of the noise: -32 dB.
    assert 10 * np.log10(1 - match.mean()) < -34
    gain_db = 10 * np.log10(np.mean(np.abs(estimate) ** 2) / np.mean(np.abs(true) ** 2))
    assert gain_db == pytest.approx(25, abs=1)


def literal_frame(header, ports, body):
    """A literal transmitter, written from docs/formats.md alone.

    ``body`` gives ``[data carriers, ports]`` for each symbol between the preamble and the tail,
    and whether that symbol is of pilots.
    """

    def qpsk(label, count):
        bits = np.unpackbits(np.frombuffer(hashlib.shake_128(label).digest(count), np.uint8))
        return (1 - 2.0 * bits[: 2 * count].reshape(-1, 2)) @ [1, 1j] / np.sqrt(2)

    def symbol(values):
        return np.exp(2j * np.pi * np.outer(np.arange(128), k) / 128) @ values / np.sqrt(128)

    k = np.r_[-52:0, 1:53]
    data = np.arange(104) % 13 != 6
    port, group = np.arange(ports), np.arange(104)[:, None] // 4
    cycles = port**2 / (2 * ports) + port * group * (5**0.5 - 1) / 2
    broadcast = np.exp(2j * np.pi * cycles) / ports**0.5
    word = f"{header.sounding:d}{header.number:024b}{header.tag:015b}"
    crc = 0xFFFF
    for bit in word:
        crc = (crc << 1 & 0xFFFF) ^ (0x1021 if crc >> 15 != int(bit) else 0)
    chips = np.resize([1 - 2 * int(bit) for bit in f"{word}{crc:016b}"], (3, 96))

    half = symbol(broadcast * (2**0.5 * qpsk(b"lsa-pdma sync", 104) * (k % 2 == 0))[:, None])[:64]
    parts, count = [np.zeros((320, ports)), half, half, half, -half, half], len(body) + 6
    for index, known in enumerate(qpsk(b"lsa-pdma reference", count * 104).reshape(count, 104)):
        values = broadcast * known[:, None]
        if index in (0, 2, 4):
            values[data] *= chips[index // 2][:, None]
        elif 5 <= index < count - 1:
            content, is_pilots = body[index - 5]
            values[data] = content * (known[data, None] if is_pilots else 1)
        parts += [symbol(values)[-32:], symbol(values)]
    return np.concatenate(parts).T


@pytest.mark.parametrize(
    ("count", "pilot_symbols", "comb", "order"),
    [(2, 4, 1, "Pddddd"), (5, 2, 3, "PddPdddP"), (9, 2, 6, "PdddddP"), (9, 5, 2, "Pddddd")],
)
def test_a_data_frame_is_as_the_format_page_gives_it(count, pilot_symbols, comb, order):
    rng = np.random.default_rng(8)
    beams, weights = rng.normal(size=(96, 2, count)), rng.normal(size=(5, count, 3))
    scale, bits = rng.random(96), rng.integers(2, size=(3, 5 * 2 * 96))
    streams = modulate(bits).reshape(3, 5, 96)
    payload = (
        np.array([beams[c] @ weights[c * 5 // 96] @ streams[:, d, c] * scale[c] for c in range(96)])
        for d in range(5)
    )
    block, per_tooth = np.zeros((pilot_symbols, 96, 2), complex), min(count, pilot_symbols)
    for t, c, b in np.ndindex(pilot_symbols, 96, count):
        if c % comb == b // per_tooth:
            at_once = np.exp(2j * np.pi * t * (b % per_tooth) / per_tooth) / per_tooth**0.5
            in_turn = t % per_tooth == b % per_tooth
            block[t, c] += beams[c, :, b] * (in_turn if per_tooth <= 4 else at_once)
    body = []
    for kind in order:
        body += [(each, True) for each in block] if kind == "P" else [(next(payload), False)]

    layout = FrameLayout(128, 32, 5, 2, count, None, pilot_symbols, order.count("P"))
    description = description_for(layout, weights, scale, (0, 1, 2), (2, 2, 2))
    frame = transmit(list(bits), beams, description, HEADER)
    np.testing.assert_allclose(frame, literal_frame(HEADER, 2, body), atol=3e-5)


@pytest.mark.parametrize(
    ("ports", "comb", "per_tooth", "symbols"), [(3, 1, 3, 18), (33, 2, 17, 17)]
)
def test_a_sounding_is_as_the_format_page_gives_it(ports, comb, per_tooth, symbols):
    header, port = FrameHeader(sounding=True, number=3, tag=9), np.arange(ports)
    own = np.arange(96)[:, None] % comb == port // per_tooth
    body = [
        (own * np.exp(2j * np.pi * t * (port % per_tooth) / per_tooth) / per_tooth**0.5, True)
        for t in range(symbols)
    ]
    frame = sounding_frame(FrameLayout(tx_ports=ports, sounding_comb=comb), header)
    np.testing.assert_allclose(frame, literal_frame(header, ports, body), atol=1e-5)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((100,), "power of two"), ((64, 40), "cyclic_prefix"), ((2048, 512, 1000), "limit")],
)
def test_impossible_layouts_are_refused(sizes, message):
    with pytest.raises(InputError, match=message):
        FrameLayout(*sizes)
