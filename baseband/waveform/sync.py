"""Finding frames: when each starts, on which frequency, and what its header says.

The repeats in the sync word give sync candidates. For each candidate, the reference symbols give
the integer carrier offset and the delay. The header's CRC then decides whether it is a frame.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from baseband.arrays import Complex, Integer
from baseband.waveform.header import FrameHeader, read_header
from baseband.waveform.layout import (
    GROUP,
    MAX_FRAME_SAMPLES,
    PREAMBLE_SYMBOLS,
    REFERENCE_SYMBOLS,
    FrameLayout,
)
from baseband.waveform.ofdm import delay_of, delay_slope, to_bins, window_start
from baseband.waveform.sync_kernels import (
    align,
    derotate_preamble,
    find_candidates,
    lagged_sums,
    noise_variance,
    read_chips,
    row_means,
)

# The largest carrier offset that is searched, in cycles a sample.
MAX_CFO = 0.25


@dataclass(frozen=True, eq=False)
class Sync:
    """A frame that was found, and whose header passed its CRC.

    Attributes:
        start: The sample at which the frame's gap begins, for the middle of the delay spread.
            It can be slightly below 0.
        delay: The fraction of a sample to add to ``start``.
        cfo: The carrier offset in cycles a sample.
        dc: ``[antennas]``, the receiver's DC offset, from the gap.
        noise_variance: The noise on one subcarrier of one antenna, from the preamble.
        available: How many samples from ``start`` on are of the same burst as the preamble.
    """

    header: FrameHeader
    start: int
    delay: float
    cfo: float
    dc: Complex
    noise_variance: float
    available: int = MAX_FRAME_SAMPLES


def find_frames(samples: Complex, layout: FrameLayout) -> list[Sync]:
    """Every frame whose preamble lies in ``[antennas, count]`` samples, in order of time.

    A frame may run past the end: see ``is_whole``. If I and Q are swapped, frames are found in
    ``samples.conj()`` instead.
    """
    samples = np.ascontiguousarray(samples, np.complex64)
    return list(_frames_at(sync_candidates(samples, layout), samples, layout))


def first_frames(samples: Complex, layout: FrameLayout, *, and_last: bool) -> list[Sync]:
    """As ``find_frames`` up to the first whole frame, and with ``and_last`` the last frame."""
    samples = np.ascontiguousarray(samples, np.complex64)
    candidates, found = _in_turn(samples, layout, all_needed=and_last), []
    for sync in _frames_at(candidates, samples, layout):
        found.append(sync)
        if is_whole(sync, samples.shape[1], layout):
            break
    if and_last:
        found += islice(_frames_at(reversed(list(candidates)), samples, layout), 1)
    return found


def _in_turn(
    samples: Complex, layout: FrameLayout, *, all_needed: bool
) -> Iterator[tuple[int, float]]:
    """The sync candidates. A whole frame nearly always starts within one frame's length."""
    early = [] if all_needed else sync_candidates(samples, layout, before=layout.length())
    yield from early
    yield from sync_candidates(samples, layout)[len(early) :]


def _frames_at(
    candidates: Iterable[tuple[int, float]], samples: Complex, layout: FrameLayout
) -> Iterator[Sync]:
    return filter(None, (_acquire(samples, start, cfo, layout) for start, cfo in candidates))


def sync_candidates(
    samples: Complex, layout: FrameLayout, strictness: float = 1.0, before: float = math.inf
) -> list[tuple[int, float]]:
    """Where frames may start ``before`` a sample, and their offsets. See ``find_candidates``."""
    if samples.shape[1] < window_start(layout):
        return []
    half = layout.fft_size // 2
    # A candidate is compared with its rivals up to half a sync word later.
    end = int(min(before + layout.gap_length + 8 * half, samples.shape[1]))
    samples = np.ascontiguousarray(samples, np.complex64)
    means = row_means(samples, 0, samples.shape[1])
    sums = lagged_sums(np.ascontiguousarray(samples[:, :end]), means, half)
    starts, offsets = find_candidates(*sums, half, strictness)
    pairs, gap = zip(starts.tolist(), offsets.tolist(), strict=True), layout.gap_length
    return [(start - gap, offset) for start, offset in pairs if start - gap < before]


def _acquire(samples: Complex, start: int, cfo: float, layout: FrameLayout) -> Sync | None:
    """The frame at one sync candidate, if there is one."""
    if not holds_preamble(samples, start, layout):
        return None
    silence = layout.silence(start)
    dc = row_means(samples, silence.start, silence.stop)
    _, lower, products = _preamble(layout)
    bins = to_bins(samples, start, PREAMBLE_SYMBOLS, layout, dc, cfo)
    shift, slope = align(bins, lower, products)
    if math.isnan(slope):
        return None
    delay = delay_of(-slope, layout)
    start, delay = start + round(delay), delay - round(delay)
    if not holds_preamble(samples, start, layout):
        return None
    values, cfo = read_preamble(samples, start, delay, cfo + shift / layout.fft_size, layout, dc)
    chips = read_chips(values, layout.data)
    header = read_header(chips)
    if header is None:
        return None
    variance = noise_variance(values, layout.data, chips)
    return Sync(header, start, delay, cfo, dc, variance) if variance >= 0 else None


def read_preamble(
    samples: Complex, start: int, delay: float, cfo: float, layout: FrameLayout, dc: Complex
) -> tuple[Complex, float]:
    """``[antennas, symbols, occupied]`` without delay, reference and drift; and a finer ``cfo``."""
    bins = to_bins(samples, start, PREAMBLE_SYMBOLS, layout, dc, cfo)
    known, late = _preamble(layout)[0], delay_slope(delay, layout)
    values, slope = derotate_preamble(bins, layout.occupied, known, late)
    return values, cfo + slope / (2 * math.pi * layout.symbol_length)


def holds_preamble(samples: Complex, start: int, layout: FrameLayout) -> bool:
    """Whether the samples hold all that is read of the preamble of a frame at ``start``."""
    return _holds(samples.shape[1], start, PREAMBLE_SYMBOLS, layout)


def is_whole(sync: Sync, count: int, layout: FrameLayout) -> bool:
    """Whether ``count`` samples hold all that the receiver reads of this frame."""
    return _holds(count, sync.start, layout.ofdm_symbols(sounding=sync.header.sounding), layout)


def _holds(count: int, start: int, symbols: int, layout: FrameLayout) -> bool:
    end = start + window_start(layout) + (symbols - 1) * layout.symbol_length + layout.fft_size
    return start + layout.cyclic_prefix >= 0 and end <= count


@lru_cache(maxsize=8)
def _preamble(layout: FrameLayout) -> tuple[Complex, Integer, Complex]:
    """``known`` for ``derotate_preamble``, and ``lower`` and ``products`` for ``align``."""
    occupied = layout.occupied
    known = np.ascontiguousarray(layout.reference(PREAMBLE_SYMBOLS).T.conj(), np.complex128)
    lower = np.flatnonzero((np.diff(occupied) == 1) & (np.arange(1, len(occupied)) % GROUP != 0))
    products = known[lower + 1, REFERENCE_SYMBOLS] * known[lower, REFERENCE_SYMBOLS].conj()
    return known, occupied[lower], products
