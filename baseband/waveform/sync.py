"""Finding frames: when each starts, on which frequency, and what its header says.

The repeats in the sync word give leads. For each lead, the reference symbols give the whole
subcarriers of offset and the delay, and then the header's CRC decides whether it is a frame.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from baseband.arrays import Complex
from baseband.waveform.header import HEADER_BITS, Header, read_header
from baseband.waveform.layout import GROUP, MAX_FRAME_SAMPLES, PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.ofdm import window_start
from baseband.waveform.sync_kernels import Preamble, acquire, find_candidates


@dataclass(frozen=True, eq=False)
class Sync:
    """A frame that was found, and whose header passed its CRC.

    Attributes:
        start: The sample at which the frame's gap begins, for the middle of the channel's echoes.
            It can be slightly below 0.
        delay: The fraction of a sample to add to ``start``.
        cfo: The carrier offset in cycles a sample.
        dc: ``[antennas]``, the receiver's DC offset, from the gap.
        noise_variance: The noise on one subcarrier of one antenna, from the frame's head.
        room: How many samples from ``start`` on were taken in one piece with the head.
    """

    header: Header
    start: int
    delay: float
    cfo: float
    dc: Complex
    noise_variance: float
    room: int = MAX_FRAME_SAMPLES


def find_frames(samples: Complex, layout: FrameLayout) -> list[Sync]:
    """Every frame whose head lies in ``[antennas, count]`` samples, in order of time.

    A frame may run past the end: see ``is_whole``. If I and Q are swapped, frames are found in
    ``samples.conj()`` instead.
    """
    samples, preamble = np.ascontiguousarray(samples, np.complex64), preamble_of(layout)
    found = []
    for place, offset in leads(samples, layout, 1.0):
        dc, chips = np.empty(len(samples), np.complex64), np.zeros(HEADER_BITS)
        start, delay, cfo, variance = acquire(samples, place, offset, preamble, dc, chips)
        if variance >= 0 and (header := read_header(chips)) is not None:
            found.append(Sync(header, start, delay, cfo, dc, variance))
    return found


def leads(samples: Complex, layout: FrameLayout, strictness: float) -> list[tuple[int, float]]:
    """Where frames may start, and their carrier offsets, as ``find_candidates`` gives them."""
    if samples.shape[1] < window_start(layout):
        return []
    most = 2 * samples.shape[1] // layout.fft_size + 1
    starts, offsets = np.empty(most, np.int64), np.empty(most)
    count = find_candidates(samples, layout.fft_size // 2, strictness, starts, offsets)
    return list(zip((starts[:count] - layout.gap_length).tolist(), offsets.tolist(), strict=False))


def is_whole(sync: Sync, count: int, layout: FrameLayout) -> bool:
    """Whether ``count`` samples hold all that the receiver reads of this frame."""
    last_symbol = layout.ofdm_symbols(sounding=sync.header.sounding) - 1
    end = sync.start + window_start(layout) + last_symbol * layout.symbol_length + layout.fft_size
    return sync.start + layout.cyclic_prefix >= 0 and end <= count


def max_cfo(layout: FrameLayout) -> float:
    """The largest carrier offset that is searched, in cycles a sample."""
    return layout.fft_size // 4 / layout.fft_size


@lru_cache(maxsize=8)
def preamble_of(layout: FrameLayout) -> Preamble:
    size, occupied = layout.fft_size, layout.occupied
    in_one_group = (np.diff(occupied) == 1) & (np.arange(1, len(occupied)) % GROUP != 0)
    return Preamble(
        size=size,
        prefix=layout.cyclic_prefix,
        gap=layout.gap_length,
        window=window_start(layout),
        early=layout.cyclic_prefix - layout.cyclic_prefix // 2,
        occupied=occupied,
        data=layout.data,
        reference=layout.reference(PREAMBLE_SYMBOLS).astype(np.complex128),
        neighbours=np.flatnonzero(in_one_group),
        twiddles=np.exp(-2j * np.pi * np.arange(size // 2) / size),
        reversal=np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel(),
    )
