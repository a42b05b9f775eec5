from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from baseband.modulation.qam import constellation
from baseband.precoding.min_ber.bands import PILOT_NOISE
from baseband.precoding.min_ber.measure import BOUNDED, Bands, minimise
from baseband.precoding.transmitter import feasible_plan
from tests.precoding.min_ber.bench import DETECTORS, bands_of, measure, policy, rayleigh, stream_ber
from tests.reference import gaussian, mmse_filter

FIT = 0.03  # of the polynomial that approximates Q


def bound(channel, weights, symbol_bits, stream, detector):
    """The bound on one stream, from the measure of one user on one carrier."""
    weights = np.array([weights], complex)
    bands = Bands(
        channels=np.array([[[[channel]] * 2]], complex),
        grams=np.eye(weights.shape[1], dtype=complex)[None, None] / np.linalg.norm(weights) ** 2,
        portions=np.array([[1 / 1.001]]),  # the second condition has a weight of 1e-3
        bits_per_symbol=np.array([symbol_bits]),
        columns=(np.arange(len(symbol_bits)) != stream).astype(int),
        detector=BOUNDED.index(detector),
    )
    value = minimise(bands, np.array([0]), weights, 1)[1].item()
    return np.expm1(value) if detector == "ml" else value


def all_vectors(symbol_bits):
    labels = np.array(list(product(*(range(2**bits) for bits in symbol_bits))))
    return labels, np.stack([constellation(b)[labels[:, i]] for i, b in enumerate(symbol_bits)])


def union_reference(channel, weights, symbol_bits, stream):
    labels, symbols = all_vectors(symbol_bits)
    points = channel @ weights @ symbols
    distances = np.linalg.norm(points[:, :, None] - points[:, None, :], axis=0)
    flips = np.bitwise_count(labels[:, None, stream] ^ labels[None, :, stream])
    return (flips * norm.sf(distances / np.sqrt(2))).sum() / len(labels) / symbol_bits[stream]


def axis_reference(gains, deviation, symbol_bits, stream):
    """The chance that the I level of ``gains · s + noise`` is not that of the stream's symbol."""
    symbols = all_vectors(symbol_bits)[1]
    sent, seen = symbols[stream].real, (gains @ symbols).real
    half = np.abs(sent).min()
    low = np.where(sent > sent.min() + half, norm.cdf(sent - half, seen, deviation / 2**0.5), 0)
    high = np.where(sent < sent.max() - half, norm.sf(sent + half, seen, deviation / 2**0.5), 0)
    return np.mean(low + high)


def sic_reference(channel, weights, symbol_bits, own):
    filters, total, rows, known, sinrs = mmse_filter(channel, weights, 1.0), 0, [], [], []
    position = np.arange(len(symbol_bits))
    for beam in np.flatnonzero(weights[:, own]):
        m, row = weights[beam], filters[:, beam].conj()
        row = row / (row @ channel[:, beam])
        for earlier in np.flatnonzero(m[:own]):
            gains = (row @ channel @ weights - m * (position < earlier)) / m[earlier]
            total += axis_reference(gains, np.linalg.norm(row / m[earlier]), symbol_bits, earlier)
        rest = np.concatenate([np.delete(row @ channel, beam), row, m[own + 1 :]])
        sinrs.append(abs(m[own]) ** 2 / np.linalg.norm(rest) ** 2)
        rows.append(row / m[own])
        known.append(m * (position < own) / m[own])
    row, taken = (np.average(part, axis=0, weights=sinrs) for part in (rows, known))
    last = axis_reference(row @ channel @ weights - taken, np.linalg.norm(row), symbol_bits, own)
    return total + last / (symbol_bits[own] / 2)


def mmse_sic_reference(channel, weights, symbol_bits, own):
    left, total = channel @ weights, 0
    while True:
        rows = left.conj().T @ np.linalg.inv(left @ left.conj().T + np.eye(len(left)))
        best = np.diag(rows @ left).real.argmax()
        row = rows[best] / (rows[best] @ left[:, best])
        error = axis_reference(row @ left, np.linalg.norm(row), symbol_bits, best)
        if best == own:
            return total + error / (symbol_bits[own] / 2)
        total += error
        left[:, best] = 0


REFERENCES = {"ml": union_reference, "sic": sic_reference, "mmse-sic": mmse_sic_reference}


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("symbol_bits", "rx"), [((2, 2, 2), 1), ((2, 4, 2), 2), ((6, 2), 2)])
def test_bounds_equal_their_literal_references(detector, symbol_bits, rx):
    rng = np.random.default_rng(3)
    for stream in range(len(symbol_bits)):
        channel = 6 * gaussian(rng, rx, 2)
        weights = gaussian(rng, 2, len(symbol_bits)) * 0.4 ** np.arange(len(symbol_bits))
        expected = REFERENCES[detector](channel, weights, symbol_bits, stream)
        assert bound(channel, weights, symbol_bits, stream, detector) == pytest.approx(
            expected, rel=FIT
        )


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_a_lone_stream_has_the_ber_of_gray_qam(detector, bits):
    snr = 4.0**2 * (2**bits - 1) / 3
    textbook = 4 / bits * (1 - 2 ** (-bits / 2)) * norm.sf(4.0)
    assert bound([[snr**0.5]], [[1j]], [bits], 0, detector) == pytest.approx(textbook, rel=FIT)


def test_a_stream_that_does_not_arrive_adds_nothing_to_the_union():
    with_null = bound([[3, 0]], [[1, 0], [0, 1]], [2, 4], 0, "ml")
    assert with_null == pytest.approx(bound([[3]], [[1]], [2], 0, "ml"))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("symbol_bits", [(2, 2, 2), (2, 2, 4)])
def test_bounds_follow_the_real_detector(detector, symbol_bits):
    channel = np.array([[9, 1.5j], [1 - 1j, 8]]) * (1 if symbol_bits[2] == 2 else 2)
    weights = np.array([[0.7, 0.3j, 0], [0.6 + 0.3j, 0, 0.22]])
    for stream in (1, 2):
        ber = stream_ber(channel, weights, symbol_bits, stream, detector, 30_000)
        if ber > 1e-3:
            assert 0.8 * ber < bound(channel, weights, symbol_bits, stream, detector) < 2 * ber
            return
    pytest.fail("too few errors to judge by")


def test_the_measure_is_the_mean_bound_at_unit_power_with_the_pilots_error():
    fixed = policy(detector="mmse-sic", power="fixed-ratio")
    channels = rayleigh(1, 15, carriers=5, rx=3, tx=6)
    plan = feasible_plan(channels, fixed)
    bounds = [
        mmse_sic_reference(
            user @ beams / np.sqrt(1 + PILOT_NOISE * np.linalg.norm(m) ** 2),
            m,
            fixed.bits_per_symbol,
            k,
        )
        for users, beams, m in zip(channels[0], plan.beams[0], plan.carrier_weights[0], strict=True)
        for k, user in enumerate(users)
    ]
    in_subbands = replace(plan, weights=np.repeat(plan.weights, 2, axis=1))
    assert measure(channels, plan, fixed) == pytest.approx(np.mean(bounds), rel=FIT)
    assert measure(channels, in_subbands, fixed) == pytest.approx(measure(channels, plan, fixed))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(
    ("beams", "symbol_bits", "rx", "streams"),
    [
        (2, (2, 4, 2), 1, "shared"),
        (2, (1, 2, 1), 1, "shared"),
        (2, (4, 2, 6), 2, "independent"),
        (3, (2, 2, 2, 2, 2), 4, "shared"),
        (3, (2, 2, 2, 2), 2, "independent"),
    ],
)
def test_the_first_step_follows_the_finite_differences(detector, beams, symbol_bits, rx, streams):
    users, rng = len(symbol_bits), np.random.default_rng(4)
    changes = {"bits_per_symbol": symbol_bits, "detector": detector, "streams": streams}
    fixed = policy(beams, users, power="fixed-ratio", **changes)
    channels = rayleigh(1, 20, carriers=2, users=users, rx=rx, tx=beams * rx + 1)
    plan = feasible_plan(channels, fixed)
    bands = bands_of(channels, plan, fixed)
    start = plan.weights[0] * np.exp(0.3 * gaussian(rng, *plan.weights.shape[1:]))

    def run(starts, evaluations):
        return minimise(bands, np.zeros(len(starts), int), starts, evaluations)

    moves = 1e-3 * np.eye(2 * start.size).view(complex).reshape(-1, *start.shape[1:])
    slopes = run(start * (1 + moves), 1)[1] - run(start * (1 - moves), 1)[1]
    points = (run(start, evaluations)[0] for evaluations in range(2, 9))
    first = next(point for point in points if not np.array_equal(point, start))
    step = ((first - start) / np.where(start == 0, 1, start)).view(float).ravel()
    error = np.linalg.norm(step / np.linalg.norm(step) + slopes / np.linalg.norm(slopes))
    # The gradient holds the receive filters constant, so it is exact only where there are none.
    # Otherwise the step must be within 60° of the steepest descent, so at least half as steep.
    assert error < (0.005 if detector == "ml" or rx == 1 else 1)


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_measure_never_rises_however_soon_the_optimiser_is_stopped(detector):
    fixed, channels = policy(detector=detector, power="fixed-ratio"), rayleigh(1, 25)
    bands, which = bands_of(channels, feasible_plan(channels, fixed), fixed), np.zeros(20, int)
    starts = fixed.pattern * gaussian(np.random.default_rng(0), 20, 2, 3)
    results = [minimise(bands, which, starts, evaluations) for evaluations in range(1, 8)]
    values = np.array([values for _, values in results])
    assert (np.diff(values, axis=0) <= 0).all() and (values[-1] < values[0]).all()
    assert minimise(bands, which, results[-1][0], 1)[1] == pytest.approx(values[-1], rel=1e-3)
