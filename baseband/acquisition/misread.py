"""Bytes that are read as the wrong type can still show frames, with the BER of a bad link.

So where nothing but someone's word gives the type, a few preambles are also read in other ways.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from baseband.acquisition.findings import BadRecording, Fault
from baseband.acquisition.search import SIGNIFICANT_GAIN, FrameSearch, Located
from baseband.acquisition.slips import shows_slip
from baseband.acquisition.tuning import Source, Tuning
from baseband.capture.band import finite
from baseband.capture.samples import SampleFile, Strip, datatype_of, number_type

_DATATYPES = (
    "ci8", "cu8", "ci16", "cu16", "ci16_be", "cf32", "ci32", "cu32", "cf32_be", "ci32_be",
    "cf64", "cf64_be",
)  # fmt: skip
_CHANNELS = (1, 2, 3, 4, 8)
# Samples at two levels have a kurtosis of 1, a tone 1.5, and noise or OFDM 3.
_MIN_KURTOSIS = 1.45


def refuse_misread(located: Located, stated: Tuning, search: FrameSearch) -> None:
    """Raise ``BadRecording`` if the first channel's frames are better with other sample types."""
    file, found = located.source.file, bool(located.preambles)
    assert file.chosen is not None
    strip = file_strip(file, file.chosen[0])
    channel = file.chosen[0] - strip.parts.start // 2
    strip = replace(strip, parts=range(len(strip.parts)))
    end_byte = strip.offset + file.count * strip.row_bytes

    def view(reading: Strip) -> Source:
        other = SampleFile((reading,), (end_byte - reading.offset) // reading.row_bytes)
        return Source(other.only([channel % other.channels]))

    shifted = replace(strip, offset=strip.offset + strip.number.itemsize)
    if len(strip.parts) > 2 and shows_slip(located, view(strip), view(shifted), search):
        raise BadRecording(Fault.INTERLEAVED_SLIP)

    # With frames of the stated length, the size of a sample is beyond doubt.
    size_is_right = abs(located.tuning.oversampling / stated.oversampling - 1) < 0.1
    read_as = {"channels": len(strip.parts) // 2, "datatype": datatype_of(strip.number)}
    best_sinr, refusal = 0.0, None
    for reading, fault, right in _other_readings(strip, found):
        scale = strip.row_bytes / reading.row_bytes
        if not found:
            sinr = _sinr_anywhere(view(reading), stated, search)
        elif scale == 1 or not size_is_right:
            sinr = _sinr_if_better(view(reading), view(strip), scale, located, search)
        else:
            continue
        if sinr > SIGNIFICANT_GAIN * best_sinr:
            best_sinr, refusal = sinr, BadRecording(fault, right=right, **read_as)
    if refusal:
        raise refusal


def refuse_interleaved(
    located: Located, stated: Tuning, search: FrameSearch, *, raw: bool, rate_hz: float
) -> None:
    """Several channels read as one look like a faster recording of their sum, and would decode."""
    ratio = located.tuning.oversampling / stated.oversampling
    factor = round(ratio)
    if not located.preambles or factor < 2 or abs(ratio / factor - 1) > 1e-3:
        return
    # Interleaving leaves copies of the signal across the band, and a faster rate does not.
    copy = replace(located.tuning, offset=located.tuning.offset + 1 / factor).apply(located.source)
    if raw or any(search.sinr(copy, start) for start in located.three_starts()):
        channels = factor * len(located.source.file.tables[0].parts) // 2
        raise BadRecording(
            Fault.INTERLEAVED_OR_FASTER, factor=factor, rate_hz=factor * rate_hz, right=channels
        )


def file_strip(file: SampleFile, channel: int) -> Strip:
    """The stream of bytes that holds a channel."""
    strip = next(table for table in file.tables if 2 * channel in table.parts)
    assert isinstance(strip, Strip)
    return strip


def _other_readings(strip: Strip, found: bool) -> Iterator[tuple[Strip, Fault, str | int]]:
    """Other ways to read the bytes, each with the fault that it would show and the right value."""
    for datatype in _DATATYPES:
        if number_type(datatype) != strip.number:
            yield replace(strip, number=number_type(datatype)), Fault.WRONG_DATATYPE, datatype
    if found:
        return
    for channels in _CHANNELS:
        if 2 * channels != len(strip.parts):
            yield replace(strip, parts=range(2 * channels)), Fault.WRONG_CHANNEL_COUNT, channels
    for skipped in range(1, strip.number.itemsize):
        yield replace(strip, offset=strip.offset + skipped), Fault.WRONG_FIRST_BYTE, skipped


def _sinr_anywhere(other: Source, stated: Tuning, search: FrameSearch) -> float:
    """The best 1 + SINR of ``other`` in a few stretches."""
    if not stated.possible or not other.count:
        return 0
    count = 2 * search.layout.length()
    return max(
        search.sinr(samples, start, count)
        for samples in (tuning.apply(other) for tuning in stated.both_ways())
        for start in search.stretch_starts(samples.count, count, 4)
    )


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
    sinrs = []
    for start in located.three_starts():
        sinr = max(search.sinr(way.apply(other), start) for way in ways)
        if not sinr or sinr <= SIGNIFICANT_GAIN * search.sinr(found.apply(plain), start):
            return 0
        sinrs.append(sinr)
    # A wrong reading acts as a limiter, which also helps against impulsive noise.
    kurtosis = _kurtosis(other, start * tuning.oversampling)
    if kurtosis < min(_MIN_KURTOSIS, _kurtosis(plain, start * found.oversampling)):
        return 0
    return float(np.mean(sinrs))


def _kurtosis(samples: Source, start: float) -> float:
    values = finite(samples.read(max(int(start), 0), 1 << 14)).real.astype(float)
    return float(((values - values.mean()) ** 4).mean() / values.var() ** 2)
