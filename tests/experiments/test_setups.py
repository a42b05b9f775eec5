"""The first experiments of a lab, each against a closed form or an enumeration."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

import baseband as bb

Q = stats.norm.sf
SISO = {"array": {"tx_antennas": 1, "rx_antennas": 1, "beams": 1, "users": 1}}
BITS = {"bpsk": 1, "qpsk": 2}


def scenario(users=1, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    usual = {"array.users": users, "pattern.scheme": "pnoma", "link.csi": "perfect"}
    return bb.load_scenario(SISO, usual | keys)


def swept(link, snr_db, vectors=400_000, **options):
    return bb.ber_sweep(link, snr_db, vectors=vectors, workers=1, **options).points[0].users


def assert_covers(user, expected, slack=0.02):
    assert user.ber_low * (1 - slack) < expected < user.ber_high * (1 + slack)
    assert user.ber_high < 1.5 * user.ber_low


def points(bits):
    labels = np.array(list(product([0, 1], repeat=bits)))
    return bb.modulate(labels.ravel(), {1: "bpsk", 2: "qpsk"}[bits]), labels


EDGES = np.linspace(-3, 3, 602) + 1e-3


def nearest(received, candidates):
    """The index of the nearest candidate. It has the largest ``2 Re(y c*) − |c|²``."""
    features = np.stack([received.real, received.imag, np.ones(received.shape)], axis=-1)
    terms = np.array([2 * candidates.real, 2 * candidates.imag, -(abs(candidates) ** 2)])
    return np.array([(row @ terms).argmax(axis=1) for row in features])


@cache
def decisions(shares, widths, joint):
    """Each user's symbol in each sum, those sums, and each user's decision in every small cell."""
    sets = [share**0.5 * points(bits)[0] for share, bits in zip(shares, widths, strict=True)]
    combos = np.array(list(product(*(range(len(each)) for each in sets)))).T
    sums = sum(each[combo] for each, combo in zip(sets, combos, strict=True))
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    left = np.add.outer(middles, 1j * middles + 2e-3j)
    if joint:
        return combos, sums, combos.astype(np.uint8)[:, nearest(left, sums)]
    decided = []
    for each in sets:
        decided.append(nearest(left, each).astype(np.uint8))
        left = left - each[decided[-1]]
    return combos, sums, decided


def enumerated(shares, widths, user, snr, detector):
    """The BER in AWGN: the Gaussian mass of every small cell, for every point that is sent."""
    combos, sums, decided = decisions(tuple(shares), tuple(widths), detector == "ml")
    i, q = (
        np.diff(Q((mean[:, None] - EDGES) * (2 * snr) ** 0.5)) for mean in (sums.real, sums.imag)
    )
    labels, wrong = points(widths[user])[1], 0.0
    for symbol, label in enumerate(labels):
        chances = np.vecdot(i @ (decided[user] == symbol), q)
        wrong += chances @ (labels[combos[user]] != label).mean(axis=1)
    return wrong / len(sums)


def test_bpsk_has_the_labels_of_3gpp():
    assert bb.modulate([0, 1], "bpsk") == pytest.approx(np.array([1 + 1j, -1 - 1j]) / 2**0.5)


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
@pytest.mark.parametrize(
    ("modulation", "shares", "gains_db"),
    [
        (["bpsk", "bpsk"], [0.8, 0.2], [-6, 0]),
        (["bpsk", "qpsk"], [0.85, 0.15], [-6, 3]),
        (["qpsk", "bpsk"], [0.85, 0.15], [0, 0]),
        (["qpsk", "qpsk", "bpsk"], [0.7, 0.2, 0.1], [0, 2, 5]),
    ],
)
def test_shares_gains_and_bpsk_against_enumeration(modulation, shares, gains_db, detector):
    link = scenario(
        len(shares), channel__model="awgn", channel__user_gain_db=gains_db, link__detector=detector,
        pattern__power="shares", pattern__shares=shares, link__modulation=modulation,
    )  # fmt: skip
    widths = [BITS[name] for name in modulation]
    for index, user in enumerate(swept(link, 10)):
        exact = enumerated(shares, widths, index, 10 ** (1 + gains_db[index] / 10), detector)
        assert_covers(user, exact, slack=0.04)
        assert user.theory_ber is None or user.theory_ber == pytest.approx(exact, rel=0.04)
        assert user.theory_ber is not None or index or detector != "sic"


def test_the_waveform_has_the_same_set_up():
    link = scenario(
        2, channel__model="awgn", channel__user_gain_db=[-6, 3], link__modulation=["bpsk", "qpsk"],
        pattern__power="shares", pattern__shares=[0.85, 0.15],
    )  # fmt: skip
    for index, user in enumerate(swept(link, 12, 60_000, level="waveform")):
        snr_db = 12 + [-6, 3][index]
        assert user.snr_db == pytest.approx(snr_db, abs=0.3)
        best, worst = (
            enumerated([0.85, 0.15], [1, 2], index, 10 ** (level / 10), "sic")
            for level in (snr_db + 0.3, snr_db - 0.5)
        )
        assert best < user.ber < worst


def test_the_near_far_preset_has_the_textbook_curve():
    def tail(gap, snr):  # Q(gap √(g snr)) over a Rayleigh g
        return (1 - (1 + 2 / (gap**2 * snr)) ** -0.5) / 2

    a, b = 0.8**0.5, 0.2**0.5
    far = (tail(a + b, 10) + tail(a - b, 10)) / 2
    near = sum(weight * tail(gap, 100) for gap, weight in [(b, 2), (a - b, 1), (a + b, -1)]) / 2
    near += (tail(2 * a + b, 100) - tail(2 * a - b, 100)) / 2
    link = bb.load_scenario("near-far-1x2", {"link.csi": "perfect", "channel.block": 20})
    for user, expected in zip(swept(link, 20), (far, near), strict=True):
        assert user.theory_ber == pytest.approx(expected, rel=1e-6)
        assert_covers(user, expected)


@pytest.mark.parametrize(("rx", "k_factor_db"), [(1, 6), (2, 3)])
def test_rician_fading_against_the_noncentral_chi_square(rx, k_factor_db):
    k = 10 ** (k_factor_db / 10)
    gain = stats.ncx2(2 * rx, 2 * rx * k, scale=1 / (2 + 2 * k))
    amplitude = np.linspace(0, 30**0.5, 1001)
    density = 2 * amplitude * gain.pdf(amplitude**2)
    expected = integrate.simpson(Q(2 * amplitude) * density, x=amplitude)
    link = scenario(
        array__rx_antennas=rx, channel__model="rician", channel__k_factor_db=k_factor_db,
        channel__block=20, pattern__beamformer="eigen-zf",
    )  # fmt: skip
    (user,) = swept(link, 10 * np.log10(4))
    assert user.theory_ber == pytest.approx(expected, rel=1e-4)
    assert_covers(user, expected)


def test_the_beams_point_at_their_users():
    def pattern(beamformer):
        link = scenario(
            2, array__tx_antennas=8, array__beams=2, channel__model="rician",
            channel__k_factor_db=60, channel__user_angle_deg=[-20, 5],
            pattern__beamformer=beamformer,
        )  # fmt: skip
        result = bb.rate_study(link, 2)
        assert "beams" in bb.plot_result(result)
        return np.array(result.beam_pattern.angle_deg), np.array(result.beam_pattern.gain_db)

    angles, matched = pattern("mrt")
    half = np.pi / 2 * (np.sin(np.deg2rad(angles + 1e-6)) - np.sin(np.deg2rad(-20)))
    factor = np.sin(8 * half) ** 2 / (8 * np.sin(half) ** 2)
    assert 10 ** (matched[0] / 10) == pytest.approx(factor, rel=0.02, abs=1e-3)
    _, forced = pattern("zf")
    assert forced[0, angles == 5] < -50 and forced[1, angles == -20] < -50


@pytest.fixture(scope="module")
def ber_of_beams_formed_by_hand():
    """At 5 dB on three antennas: with a CSI error of −3 dB, and with none."""
    g, e = np.random.default_rng(1).normal(size=(2, 400_000, 3, 2)) @ [1, 1j] / 2**0.5
    known = g + e * 10 ** (-3 / 20)
    gains = abs(np.vecdot(known, g)) ** 2 / np.vecdot(known, known).real, np.vecdot(g, g).real
    return [Q((gain * 10**0.5) ** 0.5).mean() for gain in gains]


@pytest.mark.parametrize(("level", "vectors"), [("symbol", 100_000), ("waveform", 40_000)])
def test_a_csi_error_against_beams_formed_by_hand(level, vectors, ber_of_beams_formed_by_hand):
    expected, without_error = ber_of_beams_formed_by_hand
    keys = {"channel__block": 20} if level == "symbol" else {"waveform__symbols": 8}
    link = scenario(
        array__tx_antennas=3, link__csi_error_db=-3, waveform__sounding_interval=1, **keys
    )
    (user,) = swept(link, 5, vectors, level=level)
    assert user.theory_ber == pytest.approx(expected, rel=0.01)
    assert user.ber_low / (1 if level == "symbol" else 1.2) < expected < user.ber_high  # 0.4 dB
    assert user.ber_low > without_error


def test_more_rx_than_tx_antennas_against_the_largest_eigenvalue():
    g = np.random.default_rng(1).normal(size=(100_000, 4, 2, 2)) @ [1, 1j] / 2**0.5
    expected = Q(np.linalg.eigvalsh(g.conj().mT @ g)[:, -1] ** 0.5).mean()
    link = scenario(
        array__tx_antennas=2,
        array__rx_antennas=4,
        pattern__beamformer="eigen-zf",
        channel__block=20,
    )
    assert_covers(swept(link, 0, 100_000)[0], expected)
    assert bb.run_link(link, frames=2).users[0].errors == 0


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_bpsk_and_qpsk_are_one_curve_against_ebn0(modulation):
    link = scenario(channel__model="awgn", link__modulation=modulation)
    (point,) = bb.ber_sweep(link, ebn0_db=4, vectors=400_000, workers=1).points
    assert point.ebn0_db == 4
    assert point.snr_db == pytest.approx(4 + 10 * np.log10(BITS[modulation]))
    assert_covers(point.users[0], Q((2 * 10**0.4) ** 0.5))


def test_the_conversions_count_the_data_bits_of_all_streams():
    assert bb.ebn0_to_snr_db([0, 5], [2, 4], [0.5, 0.75]) == pytest.approx([6.0206, 11.0206])
    assert bb.snr_to_ebn0_db(bb.ebn0_to_snr_db(3, 6, 0.4), 6, 0.4) == pytest.approx(3)
    with pytest.raises(bb.InputError, match="code_rate"):
        bb.snr_to_ebn0_db(3, 2, 2)


def test_outage_has_the_closed_form_of_two_user_noma():
    link = bb.load_scenario("near-far-1x2", {"link.csi": "perfect", "channel.snr_db": 20})
    far, near = bb.rate_study(link, 5000, outage_rate=1).users
    first = 1 / (0.8 - 0.2)  # the SNR at which 0.8 s / (0.2 s + 1) is 2¹ − 1
    assert far.outage_low < 1 - np.exp(-first / 10) < far.outage_high
    assert near.outage_low < 1 - np.exp(-max(first, 1 / 0.2) / 100) < near.outage_high


def test_ldpc_at_symbol_level_has_its_waterfall_just_above_capacity():
    """At rate 1/5, QPSK needs an Eb/N0 of −0.96 dB, and there the SNR is −4.9 dB."""
    link = scenario(channel__model="awgn", link__code="ldpc", link__code_rate=0.2)
    below, above = bb.ber_sweep(link, ebn0_db=[-1.2, 1.5], vectors=30_000, workers=1).points
    assert (below.users[0].bler, above.users[0].bler) == (1, 0)
    assert above.snr_db == pytest.approx(1.5 + 10 * np.log10(0.4))


def test_ldpc_in_slow_fading_fails_about_as_often_as_the_outage():
    link = scenario(link__code="ldpc", channel__block=1024)
    (user,) = swept(link, 8, 300_000)
    ideal, two_db_worse = (1 - np.exp(-1 / 10 ** (snr_db / 10)) for snr_db in (8, 6))
    assert ideal < user.bler_high and user.bler_low < two_db_worse


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
def test_bpsk_llrs_are_the_sum_over_hypotheses(detector):
    rng = np.random.default_rng(3)
    received = rng.normal(size=(1, 50, 2)) @ [1, 1j]
    weights = np.array([[0.9, 0.4j]])
    llrs = bb.detect(received, np.ones((1, 1)), weights, 0.5, [1, 2], [0], detector, soft=True).llrs
    sums = np.add.outer(0.9 * points(1)[0], 0.4j * points(2)[0])
    likely = np.exp(-(abs(received[0, :, None, None] - sums) ** 2) / 0.5).sum(axis=2)
    assert np.ravel(llrs) == pytest.approx(np.log(likely[:, 0] / likely[:, 1]), abs=0.02)


@pytest.mark.parametrize("detector", ["sic", "mmse-sic", "ml"])
def test_min_ber_designs_for_bpsk(detector):
    """Two BPSK users at right angles are QPSK, which no real weights can match."""
    keys = {"channel__model": "awgn", "link__modulation": "bpsk", "link__detector": detector}
    designed = swept(scenario(2, pattern__power="min-ber", **keys), 7, 50_000)
    assert np.mean([user.ber for user in designed]) == pytest.approx(Q(10**0.35), rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pattern.power": "shares"}, "pattern.shares is missing"),
        ({"pattern.power": "shares", "pattern.shares": [7, 3]}, "add up to 10"),
        ({"pattern.power": "shares", "pattern.shares": [0.5, 0.3, 0.2]}, "give 2 shares"),
        ({"channel.user_gain_db": [0]}, "lists 1 values for 2 users"),
        ({"channel.user_angle_deg": [0, 120]}, "user_angle_deg"),
    ],
)
def test_a_bad_set_up_is_named(keys, message):
    with pytest.raises(bb.InputError, match=message):
        bb.load_scenario("pluto-1x2", keys)


def test_the_shares_that_a_warning_offers_have_no_floor():
    link = scenario(2, pattern__power="shares", pattern__shares=[0.2, 0.8], channel__model="awgn")
    (warning,) = bb.ber_sweep(link, 40, vectors=100, workers=1).warnings
    mended = bb.load_scenario(link, [warning.partition("as in ")[2].replace(" = ", "=")])
    assert [user.errors for user in swept(mended, 40, 10_000)] == [0, 0]
