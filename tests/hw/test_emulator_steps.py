"""The emulator's fast transform and noise, against a literal sum and against theory."""

import numpy as np
import pytest
from scipy import stats

from hw.emulator.chirp_z import sum_tones
from hw.emulator.delay_line import DelayLine
from hw.emulator.noise import complex_noise


@pytest.mark.parametrize("clock_ratio", [1, 1.00005])
@pytest.mark.parametrize(("length", "count"), [(1, 5), (63, 1), (500, 1300), (12_480, 25_016)])
def test_tones_are_summed_to_single_precision(length, count, clock_ratio):
    rng = np.random.default_rng(1)
    tones = (rng.normal(size=(2, length, 2)) @ [1, 1j] / np.sqrt(2 * length)).astype(np.complex64)
    step, instants = 1 / (length * clock_ratio), np.r_[0, rng.integers(count, size=8), count - 1]
    cycles = np.outer(np.arange(length) - length // 2, 0.377 + step * instants)
    summed = sum_tones(tones, 0.377, step, count)
    assert summed.shape == (2, count)
    np.testing.assert_allclose(summed[:, instants], tones @ np.exp(2j * np.pi * cycles), atol=2e-6)


@pytest.mark.parametrize(
    ("length", "longest"), [(1, 3), (63, 40), (1000, 0), (1025, 6), (4000, 255)]
)
def test_the_delay_line_is_the_sum_of_its_delayed_copies(length, longest):
    rng = np.random.default_rng(1)
    spectrum = (rng.normal(size=(3, length, 2)) @ [1, 1j]).astype(np.complex64)
    taps = (rng.normal(size=(2, 3, 24, 2)) @ [1, 1j] / 17).astype(np.complex64)
    delays = rng.uniform(0, longest, 24) / length
    delayed = np.exp(-2j * np.pi * np.outer(delays, np.arange(length) - length // 2))
    expected = (taps @ delayed * spectrum).sum(axis=1)
    np.testing.assert_allclose(
        DelayLine(spectrum, tuple(delays)).through(taps), expected, atol=4e-6
    )


def test_the_noise_is_white_circular_and_gaussian_into_its_tail():
    noise = complex_noise(np.random.default_rng(2), 4_000_000, 2.0)
    parts, chance = noise.view(np.float32), 4 / np.sqrt(len(noise))
    assert stats.kstest(parts[:200_000], "norm").pvalue > 0.01
    for deviations in (1, 3, 4.2):
        count = np.count_nonzero(abs(parts) > deviations)
        assert stats.binomtest(count, len(parts), 2 * stats.norm.sf(deviations)).pvalue > 0.001
    for product in (noise * noise, noise[1:] * noise[:-1].conj(), noise * abs(noise)):
        assert abs(product.mean()) < 3 * chance
