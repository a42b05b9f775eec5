"""Checks for bytes that are read wrongly. Those can still give frames, but with a high BER.

A stream may have slipped by half a sample, so that each Q pairs with the next I. Or its stated
sample type or count of channels may be wrong. So a few preambles are also read in other ways. The
reading with the highest SINR is the right one. Slips are undone, and the other faults are refused.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from baseband.acquisition.search import SIGNIFICANT_GAIN, FrameSearch, Located
from baseband.acquisition.tuning import Source, Tuning
from baseband.capture.band import finite
from baseband.capture.samples import SampleFile, Strip, datatype_of, number_type
from baseband.errors import InputError

_DATATYPES = (
    "ci8", "cu8", "ci16_le", "cu16_le", "ci16_be", "cf32_le", "ci32_le", "cu32_le", "cf32_be",
    "ci32_be", "cf64_le", "cf64_be",
)  # fmt: skip
# Samples at two levels have a kurtosis of 1, a tone 1.5, and noise or OFDM 3.
_MIN_KURTOSIS = 1.45
# Below this 1 + SINR, a preamble is found or missed by chance.
_FAINT_SINR = 1.4
# At the frames' own rate, a slip or a wrong sample type leaves a 1 + SINR of about 2.
_CLEAN_SINR = 12

# Where a preamble may start: the first sample, and the number of samples after it.
Stretch = tuple[int, int]


def is_clean(located: Located, search: FrameSearch) -> bool:
    """Whether the SINR of every frame is so high that no samples slipped or were misread."""
    if not located.preambles or located.tuning != Tuning() or _largest_hole(located, search):
        return False
    noisiest = max(located.preambles, key=lambda each: each.noise_variance)
    # A signal on a larger DC seldom changes sign, so it also looks clean in a wrong type.
    if np.abs(noisiest.dc).max() ** 2 >= _CLEAN_SINR * noisiest.noise_variance:
        return False
    return search.sinr(located.samples, noisiest.start) > _CLEAN_SINR


def without_slips(located: Located, search: FrameSearch, *, stream: bool) -> Located:
    """``located`` with the slips of each channel undone, and listed in its ``source``."""
    file = located.source.file
    for row, channel in enumerate(file.chosen):
        # Among interleaved channels, a slip moves numbers from one channel to the next.
        if stream and len(_strip_of(file, channel).parts) > 2:
            continue
        plain = Source(file.only([channel]), located.source.gain)
        shifted = replace(plain, slips={0: [0]})
        if _shows_slip(located, plain, shifted, search):
            tuning, other_way = located.tuning.both_ways()
            sinr, positions = _pairing(search, plain, shifted, tuning)
            other_sinr, other_positions = _pairing(search, plain, shifted, other_way)
            # At a large offset, a slip and a swap of I and Q together look like correct samples.
            if other_sinr > SIGNIFICANT_GAIN * sinr:
                tuning, positions = other_way, other_positions
            slips = located.source.slips | ({row: positions} if positions else {})
            located = search.retuned(search.at(replace(located.source, slips=slips), tuning))
    return located


def refuse_misread(located: Located, stated: Tuning, search: FrameSearch) -> None:
    """Raise ``InputError`` if the first channel's frames are better in another reading."""
    file = located.source.file
    strip = _strip_of(file, file.chosen[0])
    channel = file.chosen[0] - strip.parts.start // 2
    strip = replace(strip, parts=range(len(strip.parts)))
    end_byte = strip.offset + file.count * strip.row_bytes

    def view(reading: Strip) -> Source:
        count = (end_byte - reading.offset) // reading.row_bytes
        return Source(SampleFile((reading,), count).only([channel]))

    shifted = replace(strip, offset=strip.offset + strip.number.itemsize)
    if len(strip.parts) > 2 and _shows_slip(located, view(strip), view(shifted), search):
        raise InputError(
            "the stream has slipped by half a sample, so its interleaved channels are mixed up, "
            "and cannot be identified; record again"
        )

    # With frames of the stated length, the stated size of a sample is right.
    size_is_right = abs(located.tuning.oversampling / stated.oversampling - 1) < 0.1
    best_sinr, best_type = 0.0, None
    for datatype in (each for each in _DATATYPES if number_type(each) != strip.number):
        reading = replace(strip, number=number_type(datatype))
        other, scale, sinr = view(reading), strip.row_bytes / reading.row_bytes, 0.0
        if located.preambles and (scale == 1 or not size_is_right):
            sinr = _sinr_if_better(other, view(strip), scale, located, search)
        elif not located.preambles and stated.possible and other.count:
            stretches = _spread_stretches(stated.apply(other).count, search)
            sinr = max(_sinrs(other, stated.both_ways(), stretches, search))
        if sinr > SIGNIFICANT_GAIN * best_sinr:
            best_sinr, best_type = sinr, datatype
    if best_type:
        raise InputError(
            f"its bytes were read as {datatype_of(strip.number)}, but frames are found only, or "
            f"with a much higher SNR, as another type; set --datatype, or a SigMF file's "
            f"core:datatype, to {best_type}"
        )


def refuse_interleaved(
    located: Located, stated: Tuning, search: FrameSearch, *, raw: bool, rate_hz: float
) -> None:
    """Refuse several channels that were read as one. They look like their sum at a higher rate."""
    ratio = located.tuning.oversampling / stated.oversampling
    factor = round(ratio)
    if not located.preambles or factor < 2 or abs(ratio / factor - 1) > 1e-3:
        return
    # Interleaving leaves copies of the signal across the band, and a faster rate does not.
    copy = replace(located.tuning, offset=located.tuning.offset + 1 / factor).apply(located.source)
    if raw or any(search.sinr(copy, start) for start in located.three_starts()):
        channels = factor * len(located.source.file.tables[0].parts) // 2
        raise InputError(
            f"its frames are {factor} times as long as they should be. If its sample rate is "
            f"{factor * rate_hz / 1e6:.5g} MS/s, give --sample-rate {factor * rate_hz:.0f}; if it "
            f"interleaves channels, set --channels, or a SigMF file's core:num_channels, "
            f"to {channels}"
        )


def _strip_of(file: SampleFile, channel: int) -> Strip:
    """The stream of bytes that holds a channel."""
    strip = next(table for table in file.tables if 2 * channel in table.parts)
    assert isinstance(strip, Strip)
    return strip


def _sinrs(
    source: Source, tunings: list[Tuning], stretches: list[Stretch], search: FrameSearch
) -> Iterator[float]:
    """For each stretch, the best 1 + SINR of a preamble at any of the ``tunings``."""
    views = [tuning.apply(source) for tuning in tunings]
    for start, count in stretches:
        yield max(search.sinr(view, start, count) for view in views)


def _spread_stretches(total: int, search: FrameSearch) -> list[Stretch]:
    count = 2 * search.layout.length()
    return [(start, count) for start in search.stretch_starts(total, count, 4)]


def _largest_hole(located: Located, search: FrameSearch) -> list[Stretch]:
    """The middle of the longest stretch without frames, if any. A slip can hide frames."""
    length = search.layout.length()
    starts = [-length, *(each.start for each in located.preambles), located.count]
    before, after = max(pairwise(starts), key=lambda pair: pair[1] - pair[0])
    return [((before + after - length) // 2, length)] if after - before > 1.9 * length else []


def _shows_slip(located: Located, plain: Source, shifted: Source, search: FrameSearch) -> bool:
    """Whether some preamble is better in ``shifted``, which is ``plain`` one number later."""
    stretches = _spread_stretches(located.count, search)
    if located.preambles:
        by_noise = sorted(located.preambles, key=lambda each: each.noise_variance)
        suspects = [by_noise[-1], by_noise[len(by_noise) * 3 // 4], located.preambles[-1]]
        stretches = [(each.start, 0) for each in suspects] + _largest_hole(located, search)
    before = _sinrs(plain, [located.tuning], stretches, search)
    # A slipped stream gives equally weak frames with I and Q swapped, so both ways are tried.
    after = _sinrs(shifted, located.tuning.both_ways(), stretches, search)
    return any(
        new > SIGNIFICANT_GAIN * max(old, _FAINT_SINR)
        for old, new in zip(before, after, strict=True)
    )


def _pairing(
    search: FrameSearch, plain: Source, shifted: Source, tuning: Tuning
) -> tuple[float, list[int]]:
    """Choose each frame's better pairing of I and Q.

    Returns:
        The sum of 1 + SINR over the frames, and the recorded samples where the pairing changes.
    """
    views = [search.at(source, tuning) for source in (plain, shifted)]
    starts = sorted(sync.start for view in views for sync in view.preambles)
    slips: list[int] = []
    total, last = 0.0, None
    for start in starts:
        if last is not None and start - last <= search.layout.symbol_length:
            continue  # Both pairings found this frame.
        sinrs = [search.sinr(view.samples, start) for view in views]
        current = len(slips) % 2
        if sinrs[1 - current] > SIGNIFICANT_GAIN * sinrs[current]:
            slips.append(0 if last is None else round(start * tuning.oversampling))
        total, last = total + max(sinrs), start
    return total, slips


def _sinr_if_better(
    other: Source, plain: Source, scale: float, located: Located, search: FrameSearch
) -> float:
    """The mean 1 + SINR of ``other`` at a few frames, or 0 unless it beats ``plain`` at each.

    Args:
        scale: How many samples ``other`` has for each of ``plain``.
    """
    found = located.tuning
    tuning = replace(found, oversampling=found.oversampling * scale, offset=found.offset / scale)
    if not tuning.possible:
        return 0
    ways = [tuning] if scale == 1 else tuning.both_ways()
    stretches = [(start, 0) for start in located.three_starts()]
    sinrs = []
    for (start, _), sinr in zip(stretches, _sinrs(other, ways, stretches, search), strict=True):
        if not sinr or sinr <= SIGNIFICANT_GAIN * search.sinr(found.apply(plain), start):
            return 0
        sinrs.append(sinr)
    # A wrong reading acts as a limiter, which also helps against impulsive noise.
    last = stretches[-1][0]
    kurtosis = _kurtosis(other, last * tuning.oversampling)
    if kurtosis < min(_MIN_KURTOSIS, _kurtosis(plain, last * found.oversampling)):
        return 0
    return float(np.mean(sinrs))


def _kurtosis(samples: Source, start: float) -> float:
    values = finite(samples.read(max(int(start), 0), 1 << 14)).real.astype(float)
    return float(((values - values.mean()) ** 4).mean() / values.var() ** 2)
