"""Searching a recording of any length, level, rate and tuning for the preambles of frames."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from baseband.arrays import Complex
from baseband.capture.band import finite
from baseband.capture.samples import Samples
from baseband.experiments.decode.sharing import Sharing, in_groups
from baseband.experiments.decode.spectrum import (
    SLICE_STEP,
    guard_level,
    likely_oversamplings,
    slices,
)
from baseband.experiments.decode.tuning import Levelled, Tuning
from baseband.waveform.faint_sync import find_faint_frames
from baseband.waveform.header import Header
from baseband.waveform.layout import PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.ofdm import to_bins
from baseband.waveform.sync import Sync, find_frames

Finder = Callable[[Complex, FrameLayout], list[Sync]]

# Of the work of decoding, roughly.
SEARCH_SHARE = 0.2
_BLOCK_SAMPLES = 1 << 16
_GROUP_BLOCKS = 32
_PROBE_SAMPLES = 1 << 19
# A scan of the band holds this many values at once, and stops near this many slices.
_SCAN_VALUES, _SCAN_SLICES, _SCAN_STRETCHES = 1 << 23, 256, 8
# In samples: how far noise moves the spacing of two weak frames.
_MOST_JITTER = 4.0
# The receiver follows a sample clock that is this far off. One further off is resampled.
TRACKED_CLOCK_ERROR = 120e-6
# The carrier offsets, in cycles a sample, at which the resampler and the filter cut the band.
_RESAMPLED_CFO, _FILTERED_CFO = 0.02, 0.003
# Guard levels above which there is surely a neighbour, and below which none can matter.
_LOUD_GUARD, _QUIET_GUARD = 3, 0.03
# Between them, the filter is used if it makes preambles this much clearer.
_FILTER_GAIN = 1.05
# Frames that are this many times stronger, a multiple of their rate away, are the real signal.
_ALIAS_POWER_RATIO = 10
# A ``clarity`` this many times another is not so by chance.
CLEARER = 1.25


@dataclass(frozen=True, eq=False)
class Located:
    """A receiver's samples, and the preambles that were found in them.

    Attributes:
        source: The samples as recorded, and ``samples`` as ``tuning`` gives them.
        foreign: How many frames were of another run or export.
    """

    source: Levelled
    tuning: Tuning
    samples: Samples
    preambles: list[Sync]
    foreign: int = 0

    @property
    def cfo(self) -> float:
        return float(np.median([each.cfo for each in self.preambles])) if self.preambles else 0.0

    def spread(self, count: int) -> list[int]:
        """The starts of up to ``count`` frames, from the first to the last."""
        indices = np.linspace(0, len(self.preambles) - 1, min(count, len(self.preambles)))
        return [self.preambles[round(index)].start for index in indices]


def preamble_span(layout: FrameLayout) -> int:
    """The samples from a frame's start that hold its preamble, with a margin."""
    return layout.first_symbol + (PREAMBLE_SYMBOLS + 2) * layout.symbol_length


def find_preambles(
    samples: Samples,
    layout: FrameLayout,
    start: int = 0,
    count: int | None = None,
    find: Finder = find_frames,
    sharing: Sharing | None = None,
) -> list[Sync]:
    """Every preamble in a stretch of ``samples``. Starts count from sample 0 of the recording."""
    end = samples.count if count is None else min(start + count, samples.count)
    firsts = range(max(start, 0), end, max(_BLOCK_SAMPLES, 16 * preamble_span(layout)))
    search = partial(_search_blocks, samples, layout, find, firsts.step, end)
    preambles: list[Sync] = []
    for found in (sharing or Sharing()).map(search, in_groups(firsts, _GROUP_BLOCKS), SEARCH_SHARE):
        for sync in found:
            # Both blocks can see a preamble where they overlap.
            if not preambles or sync.start > preambles[-1].start + layout.symbol_length:
                preambles.append(sync)
    return preambles


@np.errstate(all="ignore")
def _search_blocks(
    samples: Samples, layout: FrameLayout, find: Finder, step: int, end: int, firsts: Sequence[int]
) -> list[Sync]:
    found = []
    for first in firsts:
        block = finite(samples.read(first, min(step, end - first) + preamble_span(layout)))
        found += [replace(sync, start=first + sync.start) for sync in find(block, layout)]
    return found


def _holes(located: Located, layout: FrameLayout) -> Iterator[tuple[int, int]]:
    """The first and the last sample of each stretch in which one more frame could start."""
    ends = [each.start + layout.length(sounding=each.header.sounding) for each in located.preambles]
    starts = [each.start for each in located.preambles] + [located.samples.count]
    for end, start in zip([0, *ends], starts, strict=True):
        if start - end > preamble_span(layout):
            yield end - layout.symbol_length, start - layout.first_symbol


@dataclass(frozen=True)
class Search:
    """A search for the frames of one run or export.

    Attributes:
        wanted: Whether a header is that of one of them.
        loudest: How far through the recording it is loudest, from 0 to 1.
        faint: Also look for faint frames. Noise gives those too, so ``wanted`` must check the tag.
    """

    layout: FrameLayout
    wanted: Callable[[Header], bool]
    loudest: float
    faint: bool = False
    sharing: Sharing = field(default_factory=Sharing)

    def at(self, source: Levelled, tuning: Tuning) -> Located:
        """All frames that just this tuning shows."""
        samples = tuning.apply(source)
        found = find_preambles(samples, self.layout, sharing=self.sharing)
        ours = [each for each in found if self.wanted(each.header)]
        located = Located(source, tuning, samples, ours, len(found) - len(ours))
        return self._filled(located) if self.faint else located

    def near(self, source: Levelled, tuning: Tuning) -> Located:
        """All frames at about this tuning, which is then corrected by them."""
        first = located = self.at(source, tuning)
        for other in self._variants(source, tuning) if not first.preambles else ():
            if (located := self.at(source, other)).preambles:
                break
            first = max(first, located, key=lambda each: each.foreign)
        return self.settled(located) if located.preambles else first

    def with_faint(self, located: Located) -> Located:
        """``located`` with faint frames too. They come last, as a wrong tuning would show some."""
        if located.preambles:
            return self._filled(located)
        return replace(self, faint=True).near(located.source, located.tuning)

    def settled(self, located: Located) -> Located:
        """``located``, searched again for as long as its frames call for another tuning."""
        for _ in range(3):
            tuning = self._without_alias(located) or self._corrected(located)
            if tuning == located.tuning or not (again := self.at(located.source, tuning)).preambles:
                break
            located = again
        return located

    def scan(
        self, source: Levelled, oversampling: float, most: int = _SCAN_STRETCHES
    ) -> Tuning | None:
        """The tuning at which frames are clearest, anywhere in the recorded band."""
        length = max(2 * self.layout.length() + preamble_span(self.layout), _BLOCK_SAMPLES // 2)
        count = min(round(length * oversampling), _SCAN_VALUES // source.channels)
        most = min(most, max(int(_SCAN_SLICES * SLICE_STEP / oversampling), 2))
        centres = np.fft.fftfreq(math.ceil(oversampling / SLICE_STEP))
        for start in self.stretches(source.count, count, most):
            found = []
            for centre, part in slices(finite(source.read(start, count)), oversampling, centres):
                for swapped in (False, True):
                    seen = Tuning(oversampling, -centre if swapped else centre, swapped)
                    found += [
                        (clarity, seen.moved(sync.cfo))
                        for clarity, sync in self._rated(part.conj() if swapped else part)
                    ]
            if found:
                return max(found, key=lambda each: each[0])[1]
        return None

    def guess(self, source: Levelled) -> Tuning | None:
        """A tuning for an unknown sample rate. A guess counts only if a header passes its CRC."""
        (start,) = self.stretches(source.count, _PROBE_SAMPLES, 1)
        probe = finite(source.read(start, _PROBE_SAMPLES))[0]
        guesses = (1.0, *likely_oversamplings(probe, self.layout))

        def probed(tuning: Tuning) -> list[Sync]:
            span = int(start / tuning.oversampling), int(_PROBE_SAMPLES / tuning.oversampling)
            return find_preambles(tuning.apply(source), self.layout, *span)

        for guess, swapped in product(guesses, (False, True)):
            # A rounder ratio is close enough for a preamble, and its filter is far shorter.
            if probed(Tuning(float(Fraction(guess).limit_denominator(500)), swapped=swapped)):
                stretch = _stretch(probed(Tuning(guess, swapped=swapped)), self.layout)
                return Tuning(guess * stretch, swapped=swapped)
        return next(filter(None, (self.scan(source, guess, 1) for guess in guesses)), None)

    def clarity(self, samples: Samples, start: int, count: int = 0) -> float:
        """1 + SNR of the best preamble from ``start`` to ``count`` samples later; 0 for none."""
        margin = self.layout.symbol_length
        window = samples.read(max(start - margin, 0), margin + count + preamble_span(self.layout))
        return max((clarity for clarity, _ in self._rated(finite(window))), default=0.0)

    def stretches(self, total: int, count: int, most: int) -> list[int]:
        """Where to read ``count`` of ``total`` samples: around the loudest, then all through."""
        last = max(total - count, 0)
        loudest = min(max(int(self.loudest * total) - count // 4, 0), last)
        spread = np.linspace(0, last, min(most - 1, -(-total // count))).astype(int).tolist()
        return list(dict.fromkeys([loudest, *spread]))

    def _filled(self, located: Located) -> Located:
        faint = [
            sync
            for first, last in _holes(located, self.layout)
            for sync in find_preambles(
                located.samples, self.layout, first, last - first, find_faint_frames, self.sharing
            )
            if sync.start < last
        ]
        # Now and then, the header of a run with nearly our tag is corrected to ours.
        tags = Counter(sync.header.tag for sync in located.preambles + faint)
        least = max(tags.values(), default=0) / 4
        ours = [
            each for each in faint if self.wanted(each.header) and tags[each.header.tag] > least
        ]
        return replace(
            located, preambles=sorted(located.preambles + ours, key=lambda each: each.start)
        )

    def _rated(self, samples: NDArray[np.complex64]) -> Iterator[tuple[float, Sync]]:
        # Misread bytes can be of any size.
        samples = samples / max(np.abs(samples).max(initial=0), np.float32(1e-37))
        for sync in find_frames(samples, self.layout):
            if self.wanted(sync.header):
                bins = to_bins(
                    samples, sync.start, PREAMBLE_SYMBOLS, self.layout, sync.dc, sync.cfo
                )
                power = float((np.abs(bins[:, self.layout.occupied]) ** 2).mean())
                yield power / (sync.noise_variance + 1e-6 * power), sync

    def _variants(self, source: Levelled, tuning: Tuning) -> Iterator[Tuning]:
        """What to try if ``tuning`` shows no frame."""
        if self._guard_level(source, tuning, 0) > _LOUD_GUARD:
            yield replace(tuning, filtered=True)
            yield replace(tuning, filtered=True, swapped=not tuning.swapped)
        yield replace(tuning, swapped=not tuning.swapped)

    def _without_alias(self, located: Located) -> Tuning | None:
        """The tuning of the real signal, if the frames that were found are only its alias.

        A preamble gives its frequency only modulo the frames' sample rate, and its header can be
        read from the edge of a signal that the resampler has mostly removed. So the recording is
        examined at every frequency that the preamble could have come from.
        """
        tuning, margin = located.tuning.moved(located.cfo), self.layout.symbol_length
        ratio = tuning.oversampling
        if ratio < 1 or not tuning.resamples:
            return None
        source = replace(located.source, swapped=tuning.swapped)
        multiples = np.arange(-math.ceil(ratio / 2), math.ceil(ratio / 2) + 1)
        count = round((margin + preamble_span(self.layout)) * ratio)
        for start in located.spread(3):
            window = finite(source.read(round(max(start - margin, 0) * ratio), count))
            parts = slices(window, ratio, tuning.offset + multiples / ratio)
            seen = {
                multiple: (float(part.var()), replace(tuning, offset=centre).moved(sync.cfo))
                for multiple, (centre, part) in zip(multiples, parts, strict=True)
                for _, sync in self._rated(part)
            }
            if seen:
                power, strongest = max(seen.values(), key=lambda each: each[0])
                is_alias = 0 not in seen or power > _ALIAS_POWER_RATIO * seen[0][0]
                return replace(strongest, filtered=False) if is_alias else None
        return None

    def _corrected(self, located: Located) -> Tuning:
        tuning, cfo = located.tuning, located.cfo
        if abs((stretch := _stretch(located.preambles, self.layout)) - 1) > TRACKED_CLOCK_ERROR:
            tuning = replace(tuning, oversampling=tuning.oversampling * stretch)
        if tuning.resamples and abs(cfo) > _RESAMPLED_CFO:
            tuning, cfo = tuning.moved(cfo), 0
        if tuning.filtered or self._needs_filter(located, tuning, cfo):
            tuning = replace(
                tuning.moved(cfo) if abs(cfo) > _FILTERED_CFO else tuning, filtered=True
            )
        return tuning

    def _needs_filter(self, located: Located, tuning: Tuning, cfo: float) -> bool:
        """Whether a neighbour leaks into our band. The filter itself smears symbols a little."""
        level = self._guard_level(located.source, tuning, cfo)
        if not _QUIET_GUARD < level <= _LOUD_GUARD:
            return level > _LOUD_GUARD
        # Both are mixed down alike, so that only the filter can make the difference.
        centred = tuning.moved(cfo)
        plain = centred.apply(located.source)
        starts = located.spread(3)
        # Noise alone gives a level of 1 / clarity.
        if level * self.clarity(plain, starts[len(starts) // 2]) < _LOUD_GUARD:
            return False
        filtered = replace(centred, filtered=True).apply(located.source)
        before, after = (
            sum(max(self.clarity(samples, start), 1) for start in starts)
            for samples in (plain, filtered)
        )
        return after > _FILTER_GAIN * before

    def _guard_level(self, source: Levelled, tuning: Tuning, cfo: float) -> float:
        samples = tuning.apply(source)
        return guard_level(samples, self.stretches(samples.count, _BLOCK_SAMPLES // 2, 3), cfo)


def _stretch(preambles: list[Sync], layout: FrameLayout) -> float:
    """The spacing of frames over their length, or 1 unless most neighbours agree on it."""
    length = layout.length()
    spacings = np.diff([preamble.start + preamble.delay for preamble in preambles])
    spacings = spacings[np.abs(spacings / length - 1) < 0.02]
    if len(spacings) < 2:
        return 1.0
    off = np.abs(spacings - np.sort(spacings)[len(spacings) // 2])
    jitter = min(1.5 * float(np.median(off)), _MOST_JITTER)
    slips = spacings[off <= max(2, 3 * jitter)] - length
    if len(slips) < 0.75 * len(spacings) or abs(slips.sum()) < max(3, 2 * jitter):
        return 1.0
    return float(1 + slips.mean() / length)
