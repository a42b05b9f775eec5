import hashlib
from dataclasses import replace

import numpy as np
import pytest

from baseband import InputError, decode_capture, detect, labels_to_bits, load_scenario, run_link
from baseband.analysis.intervals import BlockCounts, bler_interval
from baseband.coding.crc import attach_crc
from baseband.coding.encoder import ldpc_encode
from baseband.coding.graph import ldpc_code
from baseband.link.bench import Bench
from baseband.link.framing import stream_labels
from baseband.link.loop import Link
from baseband.link.payload import known_data
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore, lost_frame

FIXED = {"pattern.power": "fixed-ratio", "pattern.order": "listed"}


def coded(preset="pluto-1x2", **link):
    changes = {key.replace("__", "."): value for key, value in link.items()}
    return load_scenario(preset, {"link.code": "ldpc", **FIXED, **changes})


def test_goodput_is_the_data_over_the_samples_that_were_transmitted():
    scenario = coded(link__modulation=["qpsk", "16qam"], link__code_rate=["1/3", 0.75])
    lengths = []
    with Bench.of(scenario).open(scenario) as backend:
        send = backend.transmit
        backend.transmit = lambda x: (lengths.append(x.shape[1] * x.any()), send(x))
        users = run_link(scenario, frames=4, backend=backend).users
    seconds = sum(lengths) / scenario.radio.sample_rate_hz
    assert np.count_nonzero(lengths) == 4 + 2
    for user, k in zip(users, (683, 3072), strict=True):
        assert (user.codewords, user.codeword_errors, user.bler, user.errors) == (24, 0, 0, 0)
        assert user.ber_high == pytest.approx((1 - 0.025 ** (1 / 24)) / 2)
        assert user.bits == 24 * (k - 24)
        assert user.goodput_bps == pytest.approx(user.bits / seconds)


def test_the_code_clears_a_link_whose_eye_is_closed():
    scenario = coded(link__modulation="16qam", link__code_rate=[0.35, 0.6], channel__snr_db=22)
    for user in run_link(scenario, frames=2).users:
        assert user.raw_ber > 0.05
        assert (user.ber, user.bler) == (0, 0)


def test_a_rate_above_capacity_delivers_nothing():
    """User 2 has a fifth of the power: log2(1 + 0.2 × 4) is under the 1.8 bits that it is sent."""
    weak = run_link(coded(link__code_rate=0.9, channel__snr_db=6), frames=2).users[1]
    assert (weak.frames_found, weak.bler, weak.goodput_bps) == (2, 1, 0)
    assert weak.ber > 0.05


def test_frames_that_are_not_found_count_as_lost_codewords():
    scenario = coded("pluto-2x3", channel__snr_db=-30, pattern__streams="independent")
    result = run_link(scenario, frames=1)
    assert [(u.ber, u.bler, u.goodput_bps) for u in result.users] == [(None, 1, 0)] * 3
    assert all(frame.codewords == frame.codeword_errors >= 6 for frame in result.frames)


def test_lost_and_unserved_frames_take_air_time_and_missing_ones_do_not():
    scenario = coded()
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        description, score = link.design()[1], link.step()[0]
    unserved = replace(description, weights=description.weights * [0, 1])
    board = Scoreboard(scenario, fading=False, layout=link.layout)
    board.add(score)
    full = board.users()[0].goodput_bps
    board.add(lost_frame(1, "overflow", description, 0))
    board.add(lost_frame(2, "not found", unserved, 0))
    board.add(FrameScore(3, 0, "missing"))
    user = board.users()[0]
    assert (user.codewords, user.bler, user.frames_unserved) == (12, 0.5, 1)
    assert user.goodput_bps == pytest.approx(full / 3)


@pytest.mark.parametrize("bler", [0.02, 0.3])
def test_the_interval_covers_when_fades_take_whole_soundings(bler):
    covered = 0
    for faded in np.random.default_rng(1).random((400, 20)) < bler:
        counts = BlockCounts()
        counts.add(12 * faded, 12)
        low, high = bler_interval(counts, fading=True)
        covered += low <= bler <= high
    assert covered >= 0.95 * 400


def known_labels(scenario, description, number, stream):
    data = known_data(scenario.seed, description, number, stream)
    return stream_labels(data, description, number, stream)


def test_a_coded_frame_is_what_the_manual_says():
    def shake(text, count):
        digest = hashlib.shake_128(text.encode()).digest(count)
        return np.unpackbits(np.frombuffer(digest, np.uint8))[:count]

    scenario = coded(seed=5, link__modulation="16qam", waveform__symbols=51)
    with Bench.of(scenario).open(scenario) as backend:
        description = Link(scenario, backend).design()[1]
    codewords, n, k = 5, 979 * 4, 1958  # 4896 symbols, of which one is left over
    data = shake("lsa-pdma payload 5 7 1", codewords * (k - 24)).reshape(codewords, -1)
    bits = ldpc_encode(attach_crc(data), ldpc_code(k, n, 4)).ravel()
    bits ^= shake("lsa-pdma scrambling 7 1", codewords * n)
    sent = labels_to_bits(known_labels(scenario, description, 7, 1), 4)
    assert np.array_equal(sent, np.concatenate([bits, bits[:4]]))


@pytest.fixture(scope="module")
def noisy_frames():
    scenario = coded("pluto-2x3", channel__snr_db=15, waveform__sounding_interval=1)
    with Bench.of(scenario).open(scenario) as backend:
        link = Link(scenario, backend)
        return scenario, [score for _ in range(6) for score in link.step() if score.detail]


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
def test_llrs_foretell_their_own_errors_through_the_whole_link(detector, noisy_frames):
    scenario, scores = noisy_frames
    wrong, foretold = np.zeros(3), np.zeros(3)
    for score in scores:
        frame, sent, user = score.detail.demodulated, score.detail.description, score.user
        model = frame.received, frame.channel, sent.carrier_weights, frame.noise_variance
        llrs = detect(*model, sent.bits_per_symbol, [user], detector, soft=True).llrs
        llrs = llrs[:, 0].swapaxes(0, 1).ravel()
        bits = labels_to_bits(known_labels(scenario, sent, score.number, user), 2)
        wrong[user] += ((llrs < 0) != bits).sum()
        foretold[user] += (1 / (1 + np.exp(np.minimum(abs(llrs), 50)))).sum()
    assert wrong.min() > 500
    assert wrong == pytest.approx(foretold, rel=0.15)


def test_a_recording_decodes_to_the_counts_of_the_live_run(tmp_path):
    keys = {"channel__snr_db": 4, "link__code_rate": 0.25, "waveform__symbols": 22}
    scenario = coded("pluto-2x3", waveform__sounding_interval=1, **keys)
    live = run_link(scenario, frames=8, record=tmp_path)
    assert any(user.frames_lost for user in live.users)
    assert any(0 < user.bler < 1 for user in live.users)
    decoded = decode_capture(tmp_path, workers=1)
    assert decoded.users == live.users
    assert "goodput" in repr(decoded)


def test_a_frame_too_small_for_a_codeword_is_refused():
    scenario = coded(waveform__fft_size=64, waveform__symbols=1, link__code_rate=0.2)
    with pytest.raises(InputError, match=r"raise waveform\.symbols"):
        run_link(scenario)
