"""The emulator's fast transform and noise, against a literal sum and against theory."""

import numpy as np
import pytest
from scipy import stats

from hw.emulator.air import delay_line
from hw.emulator.noise import complex_noise, oscillator
from hw.emulator.resampling import sum_tones


@pytest.mark.parametrize("clock_ratio", [1, 1.00005, 0.999, 1 + 1e-12, 0.37, 2, 7.3])
@pytest.mark.parametrize(("length", "count"), [(1, 5), (63, 1), (500, 1300), (12_480, 25_016)])
def test_tones_are_summed_to_single_precision(length, count, clock_ratio):
    rng = np.random.default_rng(1)
    tones = (rng.normal(size=(2, length, 2)) @ [1, 1j] / np.sqrt(2 * length)).astype(np.complex64)
    step, instants = 1 / (length * clock_ratio), np.r_[0, rng.integers(count, size=8), count - 1]
    cycles = np.outer(np.fft.fftfreq(length, 1 / length), 0.377 + step * instants)
    summed = sum_tones(tones, 0.377, step, count)
    assert summed.shape == (2, count)
    np.testing.assert_allclose(summed[:, instants], tones @ np.exp(2j * np.pi * cycles), atol=2e-6)


@pytest.mark.parametrize("clock_ratio", [1.0007, 0.99998, 1.6])
@pytest.mark.parametrize("first", [0, 0.3, 1 - 1e-16])
def test_the_error_is_120_db_below_each_tone_on_every_sample(first, clock_ratio):
    step = 1 / (64 * clock_ratio)
    exact = np.exp(2j * np.pi * np.outer(np.r_[0:32, -32:0], first + step * np.arange(1500)))
    assert abs(sum_tones(np.eye(64, dtype=np.complex64), first, step, 1500) - exact).max() < 1e-6


@pytest.mark.parametrize(
    ("length", "longest"), [(1, 3), (63, 40), (1000, 0), (1025, 6), (4000, 255)]
)
def test_the_delay_line_is_the_sum_of_its_delayed_copies(length, longest):
    rng = np.random.default_rng(1)
    spectrum = (rng.normal(size=(3, length, 2)) @ [1, 1j]).astype(np.complex64)
    taps = (rng.normal(size=(2, 3, 24, 2)) @ [1, 1j] / 17).astype(np.complex64)
    delays = rng.uniform(0, longest, 24) / length
    delayed = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(length, 1 / length)))
    expected = (taps @ delayed * spectrum).sum(axis=1)
    np.testing.assert_allclose(delay_line(spectrum, tuple(delays))(taps), expected, atol=4e-6)


def test_the_noise_is_white_circular_and_gaussian_into_its_tail():
    noise = complex_noise(np.random.default_rng(2), 4_000_000, 2.0)
    parts, chance = noise.view(np.float32), 4 / np.sqrt(len(noise))
    assert stats.kstest(parts[:200_000], "norm").pvalue > 0.01
    for deviations in (1, 3, 4.2):
        count = np.count_nonzero(abs(parts) > deviations)
        assert stats.binomtest(count, len(parts), 2 * stats.norm.sf(deviations)).pvalue > 0.001
    for product in (noise * noise, noise[1:] * noise[:-1].conj(), noise * abs(noise)):
        assert abs(product.mean()) < 3 * chance
    # A line or a slope anywhere in the spectrum would show at some lag.
    correlation = np.fft.ifft(abs(np.fft.fft(noise[: 2**20])) ** 2)[1:] / 2**20
    assert abs(correlation).max() < 4.5 * 2 / 2**10


def test_an_oscillator_without_phase_noise_is_a_pure_tone():
    tone = oscillator(np.random.default_rng(3), 100_001, -0.0123, 0.0)
    pure = tone[0] * np.exp(-2j * np.pi * 0.0123 * np.arange(100_001))
    assert abs(tone - pure).max() < 1e-6
    assert abs(abs(tone) - 1).max() < 1e-6
