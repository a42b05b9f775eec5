"""Finding frames: when each starts, on which frequency, and what its header says.

The repeats in the sync word give sync candidates. For each one, the reference symbols give the
integer carrier offset and the delay, and then the header's CRC decides whether it is a frame.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from baseband.arrays import Complex
from baseband.waveform.header import HEADER_BITS, FrameHeader, read_header
from baseband.waveform.layout import (
    GROUP,
    MAX_FRAME_SAMPLES,
    PREAMBLE_SYMBOLS,
    REFERENCE_SYMBOLS,
    FrameLayout,
)
from baseband.waveform.ofdm import early_samples, fft_tables, window_start
from baseband.waveform.sync_kernels import (
    STEPS,
    Preamble,
    align,
    derotate_preamble,
    find_candidates,
    noise_variance,
    read_chips,
    sum_lagged,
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
    return list(_frames_at(sync_candidates(samples, layout, 1.0), samples, layout))


def first_frames(samples: Complex, layout: FrameLayout, *, and_last: bool) -> list[Sync]:
    """As ``find_frames`` up to the first whole frame, and with ``and_last`` the last frame."""
    samples = np.ascontiguousarray(samples, np.complex64)
    candidates = _in_turn(samples, layout, all_needed=and_last)
    found = []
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
    early = [] if all_needed else sync_candidates(samples, layout, 1.0, before=layout.length())
    yield from early
    yield from sync_candidates(samples, layout, 1.0)[len(early) :]


def _frames_at(
    candidates: Iterable[tuple[int, float]], samples: Complex, layout: FrameLayout
) -> Iterator[Sync]:
    return filter(None, (_acquire(samples, start, cfo, layout) for start, cfo in candidates))


def sync_candidates(
    samples: Complex, layout: FrameLayout, strictness: float, before: int | None = None
) -> list[tuple[int, float]]:
    """Where frames may start, and their carrier offsets, as ``find_candidates`` gives them.

    With ``before``, they are the same candidates up to that sample, and the rest is not searched.
    """
    if samples.shape[1] < window_start(layout):
        return []
    half = layout.fft_size // 2
    before = samples.shape[1] if before is None else before
    # A candidate is compared with its rivals up to half a sync word later.
    searched = min(before + layout.gap_length + 8 * half, samples.shape[1])
    blocks = searched // (half // STEPS)
    lagged, energy = np.zeros(blocks + 1, np.complex128), np.zeros(blocks + 1)
    sum_lagged(samples, _mean(samples), half, lagged, energy)
    most = searched // half + 1
    starts, offsets = np.empty(most, np.int64), np.empty(most)
    count = find_candidates(lagged, energy, half, strictness, starts, offsets)
    pairs = zip(
        (starts[:count] - layout.gap_length).tolist(), offsets[:count].tolist(), strict=True
    )
    return [(start, offset) for start, offset in pairs if start < before]


def _acquire(samples: Complex, start: int, cfo: float, layout: FrameLayout) -> Sync | None:
    """The frame at one sync candidate, if there is one."""
    if not holds_preamble(samples, start, layout):
        return None
    size = layout.fft_size
    dc = _mean(samples[:, layout.silence(start)])
    shift, phase = align(samples, start + window_start(layout), dc, cfo, _preamble(layout))
    if math.isnan(phase):
        return None
    delay = math.remainder(-phase * size / (2 * math.pi) - early_samples(layout), size)
    start, delay = start + round(delay), delay - round(delay)
    if not holds_preamble(samples, start, layout):
        return None
    values, cfo = read_preamble(samples, start, delay, cfo + shift / size, layout, dc)
    chips = np.zeros(HEADER_BITS)
    read_chips(values, layout.data, chips)
    header = read_header(chips)
    if header is None:
        return None
    variance = noise_variance(values, layout.data, chips)
    return Sync(header, start, delay, cfo, dc, variance) if variance >= 0 else None


def read_preamble(
    samples: Complex, start: int, delay: float, cfo: float, layout: FrameLayout, dc: Complex
) -> tuple[Complex, float]:
    """``[antennas, symbols, occupied]`` without delay, reference and drift; a finer ``cfo``."""
    if not holds_preamble(samples, start, layout):
        raise ValueError(f"the samples do not hold the preamble of a frame at {start}")
    samples, first = np.ascontiguousarray(samples, np.complex64), start + window_start(layout)
    late = 2 * math.pi * (delay + early_samples(layout)) / layout.fft_size
    values, slope = derotate_preamble(samples, first, dc, cfo, _preamble(layout), late)
    return values, cfo + slope / (2 * math.pi * layout.symbol_length)


def holds_preamble(samples: Complex, start: int, layout: FrameLayout) -> bool:
    """Whether the samples hold all that is read of the preamble of a frame at ``start``."""
    last = start + window_start(layout) + (PREAMBLE_SYMBOLS - 1) * layout.symbol_length
    return start + layout.cyclic_prefix >= 0 and last + layout.fft_size <= samples.shape[1]


def is_whole(sync: Sync, count: int, layout: FrameLayout) -> bool:
    """Whether ``count`` samples hold all that the receiver reads of this frame."""
    last_symbol = layout.ofdm_symbols(sounding=sync.header.sounding) - 1
    end = sync.start + window_start(layout) + last_symbol * layout.symbol_length + layout.fft_size
    return sync.start + layout.cyclic_prefix >= 0 and end <= count


def _mean(samples: Complex) -> Complex:
    return np.add.reduce(samples, axis=1) / samples.shape[1]


@lru_cache(maxsize=8)
def _preamble(layout: FrameLayout) -> Preamble:
    occupied = layout.occupied
    known = np.ascontiguousarray(layout.reference(PREAMBLE_SYMBOLS).T.conj(), np.complex128)
    lower = np.flatnonzero((np.diff(occupied) == 1) & (np.arange(1, len(occupied)) % GROUP != 0))
    products = known[lower + 1, REFERENCE_SYMBOLS] * known[lower, REFERENCE_SYMBOLS].conj()
    fft = fft_tables(layout.fft_size)
    return Preamble(layout.symbol_length, fft, occupied, known, occupied[lower], products)
