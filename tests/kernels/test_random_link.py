import numpy as np
from scipy import stats

from baseband.kernels.random_link import RandomLink
from baseband.modulation.qam import constellation
from tests.reference import gaussian

KEYS = np.array([11, 12], dtype=np.uint64)


def noise(numbers, vectors, receiver=0, rx=2):
    """``[blocks, rx, vectors]`` of noise alone."""
    count = len(numbers)
    link = RandomLink(KEYS, np.array(numbers), np.ones((count, 1, 1)), np.array([2]), vectors)
    silent = np.zeros((count, rx, 1), dtype=complex)
    return np.concatenate([link.receive(silent, 1.0, receiver) for _ in link.send()])


def test_what_is_heard_is_the_model_and_errors_are_counted_by_bit():
    rng, widths = np.random.default_rng(0), np.array([2, 4, 6, 8])
    channel, weights = gaussian(rng, 20, 2, 3), gaussian(rng, 20, 3, 4)
    link = RandomLink(KEYS, np.arange(20), weights, widths, 777)
    lengths, errors, seen = rng.integers(778, size=20), np.zeros(20, dtype=np.int64), []
    for first in link.send():
        rows = slice(first, first + len(link.labels))
        symbols = np.stack([constellation(w)[link.labels[:, k]] for k, w in enumerate(widths)], 1)
        expected = channel[rows] @ weights[rows] @ symbols
        np.testing.assert_allclose(link.receive(channel, 0.0, 0), expected, atol=1e-5)
        link.count_errors(link.labels[:, 3] ^ np.uint8(0b10110001), 3, lengths, errors)
        seen.append(link.labels.copy())
    np.testing.assert_array_equal(errors, 4 * lengths)
    labels = np.concatenate(seen).astype(int)
    assert len(labels) == 20
    assert stats.chisquare(np.bincount(labels[:, 3].ravel(), minlength=256)).pvalue > 1e-3
    assert stats.chisquare(np.bincount((labels[:, 0] * 16 + labels[:, 1]).ravel())).pvalue > 1e-3


def test_noise_is_circular_gaussian_out_to_its_tails():
    samples = noise(range(200), 10_000).ravel()
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf])
    for part in (samples.real, samples.imag):
        counts = np.histogram(part * np.sqrt(2), edges)[0]
        assert stats.chisquare(counts, np.diff(stats.norm.cdf(edges)) * len(part)).pvalue > 1e-3
    angles = np.histogram(np.angle(samples), 64, (-np.pi, np.pi))[0]
    assert stats.chisquare(angles).pvalue > 1e-3


def test_noise_is_independent_across_time_antennas_blocks_and_receivers():
    rows = np.concatenate([noise([0, 1], 20_001, k).reshape(4, -1) for k in (0, 1)])
    rows = np.concatenate([rows[:, 1:], rows[:, :-1]])
    for values in (np.concatenate([rows.real, rows.imag]), abs(rows)):
        assert abs(np.corrcoef(values) - np.eye(len(values))).max() < 4.5 / np.sqrt(20_000)


def test_a_blocks_noise_depends_on_its_number_alone():
    np.testing.assert_array_equal(noise(range(40), 300)[[37, 5]], noise([37, 5], 300))
