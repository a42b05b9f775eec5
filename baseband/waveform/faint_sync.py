"""A second, slower search, for frames that are too weak or too disturbed for ``find_frames``.

Tones, neighbours and bursts are first attenuated. Weaker sync candidates are then tried, the
reference symbols are matched coherently, and the header's CRC is used to correct errors.
So the CRC cannot reject noise: the caller must check the run's tag and the frame's number.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Integer, Real, middle, squared
from baseband.waveform.header import HEADER_BITS, correct_header, header_chips
from baseband.waveform.layout import (
    GROUP,
    HEADER_SYMBOLS,
    PREAMBLE_SYMBOLS,
    REFERENCE_SYMBOLS,
    FrameLayout,
)
from baseband.waveform.ofdm import delay_of, phasor, to_bins, window_start
from baseband.waveform.sync import Sync, holds_preamble, read_preamble, sync_candidates
from baseband.waveform.sync_kernels import noise_variance

_STRICTNESS = 0.72
# The reference symbols must match by this many deviations of what noise gives.
_MATCH = 5.0
# What stands this far above the median, in time or in frequency, is attenuated.
_LOUD = 3.0
_BLOCK = 32
_BANDS = 256


def find_faint_frames(
    samples: Complex, layout: FrameLayout, found: Sequence[Sync] = ()
) -> list[Sync]:
    """Likely frames in ``[antennas, count]`` samples, other than those already ``found``."""
    preamble_end = window_start(layout) + PREAMBLE_SYMBOLS * layout.symbol_length
    if samples.shape[1] < preamble_end or not np.isfinite(samples).all():
        return []
    level, calm = _attenuated(samples)
    starts = [each.start for each in found]
    faint = []
    for start, cfo in sync_candidates(calm, layout, _STRICTNESS):
        before = bisect(starts, start + layout.symbol_length) - 1
        if before >= 0:
            end = starts[before] + layout.length(sounding=found[before].header.sounding)
            if start < end - layout.symbol_length:
                continue
        if sync := _acquire(calm, start, cfo, layout):
            dc = samples[:, layout.silence(sync.start)].mean(axis=1)
            values, _ = read_preamble(level, sync.start, sync.delay, sync.cfo, layout, sync.dc)
            chips = header_chips(sync.header, HEADER_BITS).astype(float)
            variance = noise_variance(values, layout.data, chips)
            faint.append(replace(sync, dc=dc, noise_variance=variance))
    return faint


def _attenuated(samples: Complex) -> tuple[Complex, Complex]:
    """The samples without DC, with each loud band or burst weighted by one over its power.

    Returns:
        The samples with strong bands attenuated, and the same with bursts attenuated too.
    """
    count = samples.shape[1]
    size = fft.next_fast_len(math.ceil(count / _BANDS)) * _BANDS
    spectrum = fft.fft(samples - samples.mean(axis=1, keepdims=True), size)
    level = fft.ifft(spectrum * _gains(squared(spectrum), size // _BANDS), overwrite_x=True)
    calm = level * _gains(squared(level), _BLOCK)
    return level[:, :count].astype(np.complex64), calm[:, :count].astype(np.complex64)


def _gains(power: Real, block: int) -> Real:
    levels = power.reshape(len(power), -1, block).mean(axis=(0, 2))
    limit = _LOUD * middle(levels) + 1e-37
    return np.repeat(limit / np.maximum(levels, limit), block)


def _acquire(calm: Complex, start: int, cfo: float, layout: FrameLayout) -> Sync | None:
    size = layout.fft_size
    last = calm.shape[1] - window_start(layout) - PREAMBLE_SYMBOLS * layout.symbol_length
    dc = np.zeros(len(calm), np.complex64)
    # First over all whole subcarriers of offset, and then finely, with the window in its place.
    for shifts, delays in ((np.arange(-size // 4, size // 4 + 1, 2), 16), (np.zeros(1, int), 128)):
        if not -layout.cyclic_prefix <= start <= last:
            return None
        bins = to_bins(calm, start, PREAMBLE_SYMBOLS, layout, dc, cfo).mT
        best = _best_match(bins, shifts, delays, layout)
        if best is None:
            return None
        delay, offset = best
        start, delay = start + round(delay), delay - round(delay)
        cfo += offset
    if not holds_preamble(calm, start, layout):
        return None
    values, cfo = read_preamble(calm, start, delay, cfo, layout, dc)
    header = None if math.isnan(cfo) else correct_header(_header_llrs(values, layout))
    return None if header is None else Sync(header, start, delay, cfo, dc, math.nan)


def _best_match(
    bins: Complex, shifts: Integer, delays: int, layout: FrameLayout
) -> tuple[float, float] | None:
    """The delay in samples and the offset in cycles a sample, if the reference symbols are there.

    A group of subcarriers has one channel in both symbols, so its eight values add up in phase.
    """
    indices = (layout.occupied + shifts[:, None]) % layout.fft_size
    known = layout.reference(PREAMBLE_SYMBOLS)[REFERENCE_SYMBOLS, None].conj()
    values = (bins[:, REFERENCE_SYMBOLS][..., indices] * known).transpose(2, 0, 3, 1)
    groups = values.reshape(len(shifts), -1, 2 * GROUP)
    covariance = groups.transpose(0, 2, 1) @ groups.conj()
    energy = np.trace(covariance, axis1=1, axis2=2).real + 1e-37
    pairs, slopes, rotations = _hypotheses(delays)
    shares = (covariance.reshape(len(shifts), -1) @ pairs).real / (2 * GROUP * energy[:, None])
    shift, best = np.unravel_index(shares.argmax(), shares.shape)
    chance = 1 / (2 * GROUP)
    deviation = math.sqrt(chance * (1 - chance) * chance / groups.shape[1])
    if not shares[shift, best] > chance + _MATCH * deviation:
        return None
    cfo = shifts[shift] / layout.fft_size + rotations[best] / (2 * layout.symbol_length)
    return delay_of(-2 * np.pi * float(slopes[best]), layout), float(cfo)


@cache
def _hypotheses(delays: int) -> tuple[Complex, Real, Real]:
    """Weights for a group's covariance, and each one's cycles a subcarrier and a symbol pair."""
    grids = np.meshgrid(np.arange(delays) / delays, np.arange(-3, 4) / 7)
    slopes, rotations = (grid.ravel() for grid in grids)
    member, symbol = np.divmod(np.arange(2 * GROUP), 2)
    steering = phasor(2 * np.pi * (np.outer(member, slopes) + np.outer(symbol, rotations)))
    return (steering.conj()[:, None] * steering).reshape(-1, len(slopes)), slopes, rotations


def _header_llrs(values: Complex, layout: FrameLayout) -> Real:
    """Each bit's LLR. The header's likely bits help to estimate each group's channel."""
    antennas, _, count = values.shape
    bit = np.arange(3 * len(layout.data)).reshape(3, -1) % HEADER_BITS
    signs = np.ones(values.shape[1:])
    llrs = np.zeros(HEADER_BITS)
    references = values[:, REFERENCE_SYMBOLS]
    noise = squared(references[:, 0] - references[:, 1]).mean() / 2 + 1e-60
    for _ in range(3):
        signs[HEADER_SYMBOLS, layout.data] = np.tanh(llrs / 2)[bit]
        parts = (values * signs).reshape(antennas, PREAMBLE_SYMBOLS, -1, GROUP)
        weights = (signs**2).reshape(parts.shape[1:])
        # Without the value itself, which would only confirm its own sign.
        channel = (parts.sum(axis=(1, 3), keepdims=True) - parts) / (
            weights.sum(axis=(0, 2), keepdims=True) - weights
        )
        matched = (values * channel.reshape(antennas, -1, count).conj()).real.sum(axis=0)
        chips = matched[HEADER_SYMBOLS, layout.data]
        llrs = (
            3.5 * np.bincount(bit.ravel(), chips.ravel()) / noise
        )  # below 4, for the channel error
    return llrs
