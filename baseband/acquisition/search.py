"""Searching a recording of any length, level, rate and tuning for the preambles of frames."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from baseband.acquisition.spectrum import SLICE_STEP, guard_level, likely_oversamplings, slices
from baseband.acquisition.tuning import Source, Tuning
from baseband.capture.band import finite
from baseband.capture.samples import Samples
from baseband.capture.survey import Mapper
from baseband.waveform.faint_sync import find_faint_frames
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.ofdm import to_bins
from baseband.waveform.sync import Sync, find_frames

Item = TypeVar("Item")

# The receiver tracks a clock error up to this. A larger error needs resampling.
TRACKED_CLOCK_ERROR = 120e-6
# The SINRs of two preambles do not differ by this factor by chance.
SIGNIFICANT_GAIN = 1.25

_BLOCK_SAMPLES = 1 << 16
_GROUP_BLOCKS = 32
_PROBE_SAMPLES = 1 << 19
# A scan of the band holds this many values at once, and tries about this many slices.
_SCAN_VALUES, _SCAN_SLICES, _SCAN_STRETCHES = 1 << 23, 256, 8
# In samples: how much noise changes the spacing of two weak frames.
_MAX_JITTER = 4.0
# The carrier offsets, in cycles per sample, at which the resampler and the filter cut the band.
_RESAMPLED_CFO, _FILTERED_CFO = 0.02, 0.003
# Values of ``guard_level``. An adjacent signal is harmful above the first, and harmless below the
# second.
_LOUD_GUARD, _QUIET_GUARD = 3, 0.03
# Between those levels, the filter is used if it raises the preambles' SINR by this factor.
_FILTER_GAIN = 1.05
# Frames are an alias if, a multiple of their rate away, they are this many times stronger.
_ALIAS_POWER_RATIO = 10


@dataclass(frozen=True, eq=False)
class Located:
    """A receiver's samples, and the preambles that were found in them.

    Attributes:
        source: The samples as recorded. ``samples`` is the same after ``tuning`` is applied.
        foreign: How many frames were of another run or export.
    """

    source: Source
    tuning: Tuning
    samples: Samples
    preambles: list[Sync]
    foreign: int = 0

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def cfo(self) -> float:
        return float(np.median([each.cfo for each in self.preambles])) if self.preambles else 0.0

    def three_starts(self) -> list[int]:
        """The starts of the first, the middle and the last frame."""
        indices = np.linspace(0, len(self.preambles) - 1, min(3, len(self.preambles)))
        return [self.preambles[round(index)].start for index in indices]


@dataclass(frozen=True)
class FrameSearch:
    """A search for the frames of one run or export.

    Attributes:
        wanted: Whether a header belongs to that run or export.
        loudest: Where the recording has the most power, as a share of its length.
        mapper: Runs the pieces of a long search, as ``map`` does.
        faint: Also look for faint frames. Noise can imitate them, so ``wanted`` must check the tag.
    """

    layout: FrameLayout
    wanted: Callable[[FrameHeader], bool]
    loudest: float = 0.0
    mapper: Mapper = map
    faint: bool = False

    def locate(self, sources: list[Source], stated: Tuning) -> list[Located]:
        """Each receiver's frames: at the stated tuning, or anywhere in the band, or at any rate."""
        if stated.possible:
            receivers = [self._in_band(source, stated) for source in sources]
        else:
            receivers = [Located(source, Tuning(), source, []) for source in sources]
        if any(located.preambles or located.foreign for located in receivers):
            return receivers
        guess = self.guess(min(sources, key=lambda source: source.gain))
        return receivers if guess is None else [self._in_band(each, guess) for each in sources]

    def _in_band(self, source: Source, tuning: Tuning) -> Located:
        """The frames near this tuning, or else at any other frequency of the recorded band."""
        located = self.near(source, tuning)
        if located.preambles:
            return located
        # A scan reads only parts of the recording, so the centre is also searched in full.
        other = self.scan(source, tuning.oversampling) or replace(tuning, offset=0.0)
        if other == tuning:
            return located
        again = self.near(source, other)
        return again if again.preambles or again.foreign > located.foreign else located

    def near(self, source: Source, tuning: Tuning) -> Located:
        """All frames near this tuning, which is then corrected. I and Q may be swapped."""
        best = self.at(source, tuning)
        if best.preambles:
            return self.retuned(best)
        variants = [replace(tuning, swapped=not tuning.swapped)]
        if self._guard_level(source, tuning, 0) > _LOUD_GUARD:
            variants = replace(tuning, filtered=True).both_ways() + variants
        for variant in variants:
            located = self.at(source, variant)
            if located.preambles:
                return self.retuned(located)
            best = max(best, located, key=lambda each: each.foreign)
        return best

    def at(self, source: Source, tuning: Tuning) -> Located:
        """All frames at exactly this tuning."""
        samples = tuning.apply(source)
        found = self.preambles(samples, 0, samples.count)
        ours = [each for each in found if self.wanted(each.header)]
        located = Located(source, tuning, samples, ours, len(found) - len(ours))
        return self._with_holes_filled(located) if self.faint else located

    def preambles(
        self, samples: Samples, start: int, count: int, *, faint: bool = False
    ) -> list[Sync]:
        """Every preamble in a stretch of ``samples``, wanted or not. Starts count from sample 0."""
        end = min(start + count, samples.count)
        step = max(_BLOCK_SAMPLES, 16 * _preamble_span(self.layout))
        blocks = [range(first, min(first + step, end)) for first in range(max(start, 0), end, step)]
        search = partial(_search_blocks, samples, self.layout, faint)
        found: list[Sync] = []
        for sync in chain.from_iterable(self.mapper(search, in_groups(blocks, _GROUP_BLOCKS))):
            # Both blocks can see a preamble where they overlap.
            if not found or sync.start > found[-1].start + self.layout.symbol_length:
                found.append(sync)
        return found

    def with_faint(self, located: Located) -> Located:
        """Add faint frames. Call this last, because a wrong tuning also gives faint frames."""
        if located.preambles:
            return self._with_holes_filled(located)
        search = replace(self, faint=True)
        if located.tuning.oversampling > 1:
            return search._in_band(located.source, located.tuning)
        return search.near(located.source, located.tuning)

    def _with_holes_filled(self, located: Located) -> Located:
        """Search for faint frames in the stretches between the frames that were found."""
        layout, strong, faint = self.layout, located.preambles, []
        ends = [each.start + layout.length(sounding=each.header.sounding) for each in strong]
        starts = [each.start for each in strong] + [located.count]
        for end, start in zip([0, *ends], starts, strict=True):
            if start - end > _preamble_span(layout):
                first, last = end - layout.symbol_length, start - layout.first_symbol
                found = self.preambles(located.samples, first, last - first, faint=True)
                faint += [sync for sync in found if sync.start < last]
        # Error correction sometimes turns another run's tag into ours, if the two are similar.
        tags = Counter(sync.header.tag for sync in strong + faint)
        rare = max(tags.values(), default=0) / 4
        ours = [each for each in faint if self.wanted(each.header) and tags[each.header.tag] > rare]
        return replace(located, preambles=sorted(strong + ours, key=lambda each: each.start))

    def scan(
        self, source: Source, oversampling: float, stretches: int = _SCAN_STRETCHES
    ) -> Tuning | None:
        """The tuning at which frames have the best SINR, anywhere in the recorded band."""
        length = max(2 * self.layout.length() + _preamble_span(self.layout), _BLOCK_SAMPLES // 2)
        count = min(round(length * oversampling), _SCAN_VALUES // source.channels)
        stretches = min(stretches, max(int(_SCAN_SLICES * SLICE_STEP / oversampling), 2))
        centres = np.fft.fftfreq(math.ceil(oversampling / SLICE_STEP))
        for start in self.stretch_starts(source.count, count, stretches):
            sinr_at = {}
            for centre, part in slices(finite(source.read(start, count)), oversampling, centres):
                for sinr, sync in self._measured(part):
                    sinr_at[Tuning(oversampling, centre).moved(sync.cfo)] = sinr
                for sinr, sync in self._measured(part.conj()):
                    sinr_at[Tuning(oversampling, -centre, swapped=True).moved(sync.cfo)] = sinr
            if sinr_at:
                return max(sinr_at, key=lambda tuning: sinr_at[tuning])
        return None

    def guess(self, source: Source) -> Tuning | None:
        """A tuning for an unknown sample rate. A guess counts only if a header passes its CRC."""
        (start,) = self.stretch_starts(source.count, _PROBE_SAMPLES, 1)
        probe = finite(source.read(start, _PROBE_SAMPLES))[0]
        guesses = [1.0, *likely_oversamplings(probe, self.layout.fft_size)]
        for guess, swapped in product(guesses, (False, True)):
            samples = Tuning(guess, swapped=swapped).apply(source)
            if found := self.preambles(samples, int(start / guess), int(_PROBE_SAMPLES / guess)):
                return Tuning(guess * _clock_ratio(found, self.layout), swapped=swapped)
        for guess in guesses:
            if tuning := self.scan(source, guess, 1):
                return tuning
        return None

    def retuned(self, located: Located) -> Located:
        """``located``, searched again while its frames show that another tuning is better."""
        for _ in range(3):
            tuning = self._without_alias(located) or self._corrected(located)
            if tuning == located.tuning:
                break
            again = self.at(located.source, tuning)
            if not again.preambles:
                break
            located = again
        return located

    def _without_alias(self, located: Located) -> Tuning | None:
        """The tuning of the real signal, if the frames that were found are only its alias.

        A preamble gives its frequency only modulo the frames' sample rate. Its header can even be
        read from a signal that the resampler has mostly removed. So every frequency that the
        preamble could have come from is examined.
        """
        tuning = located.tuning.moved(located.cfo)
        ratio, margin = tuning.oversampling, self.layout.symbol_length
        if ratio < 1 or not tuning.resamples:
            return None
        source = replace(located.source, swapped=tuning.swapped)
        multiples = np.arange(-math.ceil(ratio / 2), math.ceil(ratio / 2) + 1)
        count = round((margin + _preamble_span(self.layout)) * ratio)
        for start in located.three_starts():
            window = finite(source.read(round(max(start - margin, 0) * ratio), count))
            parts = slices(window, ratio, tuning.offset + multiples / ratio)
            powers, tunings = {}, {}
            for multiple, (centre, part) in zip(multiples.tolist(), parts, strict=True):
                for _, sync in self._measured(part):
                    powers[multiple] = float(part.var())
                    tunings[multiple] = Tuning(ratio, centre, tuning.swapped).moved(sync.cfo)
            if powers:
                strongest = max(powers, key=lambda multiple: powers[multiple])
                is_alias = powers[strongest] > _ALIAS_POWER_RATIO * powers.get(0, 0.0)
                return tunings[strongest] if is_alias else None
        return None

    def _corrected(self, located: Located) -> Tuning:
        """The tuning with the measured clock and carrier, if the receiver cannot track those."""
        tuning, cfo = located.tuning, located.cfo
        clock_ratio = _clock_ratio(located.preambles, self.layout)
        if abs(clock_ratio - 1) > TRACKED_CLOCK_ERROR:
            tuning = replace(tuning, oversampling=tuning.oversampling * clock_ratio)
        if tuning.resamples and abs(cfo) > _RESAMPLED_CFO:
            tuning, cfo = tuning.moved(cfo), 0
        if not (tuning.filtered or self._needs_filter(located, tuning, cfo)):
            return tuning
        return replace(tuning.moved(cfo) if abs(cfo) > _FILTERED_CFO else tuning, filtered=True)

    def _needs_filter(self, located: Located, tuning: Tuning, cfo: float) -> bool:
        """Whether an adjacent signal does more harm than the filter, which smears the symbols."""
        level = self._guard_level(located.source, tuning, cfo)
        if not _QUIET_GUARD < level <= _LOUD_GUARD:
            return level > _LOUD_GUARD
        # Both are mixed down alike, so that only the filter can make the difference.
        centred, starts = tuning.moved(cfo), located.three_starts()
        plain = centred.apply(located.source)
        # Noise alone gives a level of 1 / (1 + SINR).
        if level * self.sinr(plain, starts[len(starts) // 2]) < _LOUD_GUARD:
            return False
        filtered = replace(centred, filtered=True).apply(located.source)
        before = sum(max(self.sinr(plain, start), 1) for start in starts)
        after = sum(max(self.sinr(filtered, start), 1) for start in starts)
        return after > _FILTER_GAIN * before

    def _guard_level(self, source: Source, tuning: Tuning, cfo: float) -> float:
        samples, count = tuning.apply(source), _BLOCK_SAMPLES // 2
        starts = self.stretch_starts(samples.count, count, 3)
        return max(guard_level(finite(samples.read(start, count)), cfo) for start in starts)

    def sinr(self, samples: Samples, start: int, count: int = 0) -> float:
        """1 + SINR of the best preamble from ``start`` to ``count`` samples later; 0 for none."""
        margin = self.layout.symbol_length
        window = samples.read(max(start - margin, 0), margin + count + _preamble_span(self.layout))
        return max((sinr for sinr, _ in self._measured(finite(window))), default=0.0)

    def _measured(self, samples: NDArray[np.complex64]) -> Iterator[tuple[float, Sync]]:
        """The 1 + SINR and the ``Sync`` of each wanted preamble in a few samples."""
        layout = self.layout
        # Misread bytes can be of any size.
        samples = samples / max(np.abs(samples).max(initial=0), np.float32(1e-37))
        find = find_faint_frames if self.faint else find_frames
        for sync in find(samples, layout):
            if self.wanted(sync.header):
                bins = to_bins(samples, sync.start, PREAMBLE_SYMBOLS, layout, sync.dc, sync.cfo)
                power = float((np.abs(bins[:, layout.occupied]) ** 2).mean())
                yield power / (sync.noise_variance + 1e-6 * power), sync

    def stretch_starts(self, total: int, count: int, stretches: int) -> list[int]:
        """Where to read ``count`` of ``total`` samples: at the most power, then spread evenly."""
        last = max(total - count, 0)
        loudest = min(max(int(self.loudest * total) - count // 4, 0), last)
        spread = np.linspace(0, last, min(stretches - 1, math.ceil(total / count)))
        return list(dict.fromkeys([loudest, *spread.astype(int).tolist()]))


def in_groups(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """``items`` in groups of ``size``."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def _preamble_span(layout: FrameLayout) -> int:
    """The samples from a frame's start that hold its preamble, with a margin."""
    return layout.first_symbol + (PREAMBLE_SYMBOLS + 2) * layout.symbol_length


@np.errstate(all="ignore")
def _search_blocks(
    samples: Samples, layout: FrameLayout, faint: bool, blocks: Sequence[range]
) -> list[Sync]:
    found = []
    for block in blocks:
        values = finite(samples.read(block.start, len(block) + _preamble_span(layout)))
        syncs = find_faint_frames(values, layout) if faint else find_frames(values, layout)
        found += [replace(sync, start=block.start + sync.start) for sync in syncs]
    return found


def _clock_ratio(preambles: list[Sync], layout: FrameLayout) -> float:
    """The spacing of frames over their length, or 1 unless most neighbours agree on it."""
    length = layout.length()
    spacings = np.diff([preamble.start + preamble.delay for preamble in preambles])
    spacings = spacings[np.abs(spacings / length - 1) < 0.02]
    if len(spacings) < 2:
        return 1.0
    deviations = np.abs(spacings - np.sort(spacings)[len(spacings) // 2])
    jitter = min(1.5 * float(np.median(deviations)), _MAX_JITTER)
    drifts = spacings[deviations <= max(2, 3 * jitter)] - length
    if len(drifts) < 0.75 * len(spacings) or abs(drifts.sum()) < max(3, 2 * jitter):
        return 1.0
    return float(1 + drifts.mean() / length)
