"""The receiver's compiled steps, against the same equations in plain numpy."""

import numpy as np
import pytest

from baseband.waveform.header import FrameHeader
from baseband.waveform.interference import ranked
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.ofdm import to_bins, window_start
from baseband.waveform.spectrum import _mismatch
from baseband.waveform.subcarrier_kernels import derotated, measure_references
from baseband.waveform.sync import find_frames, first_frames, sync_candidates
from baseband.waveform.sync_kernels import STEPS, lagged_sums


def noise(seed, *shape):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize(("size", "symbols"), [(64, 1), (128, 75), (2048, 5)])
def test_the_bins_are_the_fft_of_each_window_less_dc_and_offset(size, symbols):
    layout, dc, cfo = FrameLayout(size, 16), noise(1, 2), 0.1234
    first = 7 + window_start(layout)
    indices = layout.symbol_length * np.arange(symbols) + np.arange(size)[:, None]
    samples = noise(2, 2, first + indices.max() + 1)
    windows = (samples[:, first + indices] - dc[:, None, None]) * np.exp(
        -2j * np.pi * cfo * indices
    )
    expected = np.fft.fft(windows, axis=1, norm="ortho")
    np.testing.assert_allclose(to_bins(samples, 7, symbols, layout, dc, cfo), expected, atol=5e-6)
    with pytest.raises(ValueError, match="do not hold"):
        to_bins(samples, 8, symbols, layout, dc, cfo)


def test_derotating_takes_off_phase_delay_and_drift():
    carriers, symbol = FrameLayout(2048).carriers, np.arange(11)
    bins, phase, scale = noise(4, 2, 2048, 11), np.sin(symbol), np.array([0.5, 2])
    values = derotated(bins, carriers, phase, 0.8, 3e-4, scale)
    factors = np.exp(1j * (np.outer(carriers, 0.8 - 3e-4 * symbol) - phase))
    expected = bins[:, carriers] * factors * scale[:, None, None]
    np.testing.assert_allclose(values, expected.swapaxes(0, 1), atol=3e-6)


def test_the_known_symbols_give_their_scatter_and_both_ends():
    values, known, chips = noise(5, 12, 2, 9), noise(6, 12, 9), np.sign(noise(7, 36).real)
    rise, scale = np.array([1, 1, 4, 1, 1, 1, 1, 1, 1.0]), np.array([0.5, 2])
    quiet, scatter, ends = measure_references(values, known, chips, rise, scale)
    assert quiet == 4
    plain = values * known[:, None]
    plain[:, :, 0:5:2] *= chips.reshape(3, 12).T[:, None]
    np.testing.assert_allclose(scatter, 4 * plain[..., [0, 1, 3, 4]].var(axis=2).sum(axis=1), 1e-5)
    expected = np.array([plain[..., [1, 3]].mean(axis=2), plain[..., -1]]) / scale
    np.testing.assert_allclose(ends, expected.swapaxes(1, 2), atol=1e-5)


def test_the_prefix_is_compared_with_the_end_of_each_symbol():
    samples, dc, phasor = noise(8, 2, 900), noise(9, 2), np.exp(0.3j)
    found = _mismatch(samples, dc, 5 + 80 * np.arange(10), 18, 64, phasor)
    level, indices = samples - dc[:, None], 5 + 80 * np.arange(10)[:, None] + np.arange(18)
    misses = (abs(level[:, indices + 64] - level[:, indices] * phasor) ** 2).sum(axis=0)
    sums = (misses / misses.sum(axis=1, keepdims=True)).sum(axis=0)
    np.testing.assert_allclose(found, sums, 1e-5)


@pytest.mark.parametrize(("and_last", "numbers"), [(False, [1]), (True, [1, 4])])
def test_a_search_can_stop_at_the_first_whole_frame(and_last, numbers):
    layout = FrameLayout()
    frames = np.hstack(
        [sounding_frame(layout, FrameHeader(True, number, 9)) for number in range(5)]
    )
    samples = (frames + noise(10, *frames.shape) / 30)[:, 1000:-1000]
    assert [each.header.number for each in find_frames(samples, layout)] == [1, 2, 3, 4]
    found = first_frames(samples, layout, and_last=and_last)
    assert [each.header.number for each in found] == numbers


@pytest.mark.parametrize("half", [32, 1024])
def test_the_lagged_products_and_the_energy_are_summed_in_blocks(half):
    samples, means, step = noise(11, 2, 5003), noise(12, 2), half // STEPS
    lagged, energy = lagged_sums(samples, means, half)
    level = (samples - means[:, None]).astype(complex)
    products = (level[:, half:] * level[:, :-half].conj()).sum(axis=0).cumsum()
    np.testing.assert_allclose(lagged[1:-STEPS], products[step - 1 :: step], atol=1e-2)
    powers = (abs(level) ** 2).sum(axis=0).cumsum()
    np.testing.assert_allclose(energy[1:], powers[step - 1 :: step], 1e-6)


@pytest.mark.parametrize("count", [1, 2, 8, 77])
def test_selection_agrees_with_sorting_where_values_repeat(count):
    values = np.random.default_rng(count).integers(10, size=count).astype(float)
    assert [ranked(values, rank) for rank in range(count)] == sorted(values)


def test_a_search_that_stops_early_has_the_candidates_of_a_whole_one():
    samples, layout = noise(13, 1, 6000), FrameLayout()
    whole = sync_candidates(samples, layout, 0.2)
    assert len(whole) > 20
    for before in range(0, 6000, 37):
        early = sync_candidates(samples, layout, 0.2, before)
        assert early == [each for each in whole if each[0] < before]
