"""A stream that has slipped by half a sample: one number is lost, and each Q pairs with the next I.

Frames are still found in it, and their BER is that of a very bad link. So a few preambles of each
recording are also read with the other pairing. If that raises one's SINR, every frame is checked.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from baseband.acquisition.search import SIGNIFICANT_GAIN, FrameSearch, Located
from baseband.acquisition.tuning import Source, Tuning

# Below this 1 + SINR, a preamble is found or missed by chance.
_FAINT_SINR = 1.4
# At the frames' own rate, a slip or a wrong sample type leaves a 1 + SINR of about 2.
_CLEAN_SINR = 12


def is_clean(located: Located, search: FrameSearch) -> bool:
    """Whether all frames are too good for their samples to have slipped or been misread."""
    if not located.preambles or located.tuning != Tuning() or _largest_hole(located, search):
        return False
    noisiest = max(located.preambles, key=lambda each: each.noise_variance)
    # A signal that rides on a larger DC seldom changes sign, and so survives a wrong type.
    if np.abs(noisiest.dc).max() ** 2 >= _CLEAN_SINR * noisiest.noise_variance:
        return False
    return search.sinr(located.samples, noisiest.start) > _CLEAN_SINR


def shows_slip(located: Located, plain: Source, shifted: Source, search: FrameSearch) -> bool:
    """Whether some preamble is better in ``shifted``, which is ``plain`` one number later."""
    samples = located.tuning.apply(plain)
    # A slipped stream is as much like the signal with I and Q swapped as like the signal.
    others = [tuning.apply(shifted) for tuning in located.tuning.both_ways()]
    for start, count in _suspect_stretches(located, search):
        limit = max(search.sinr(other, start, count) for other in others) / SIGNIFICANT_GAIN
        if limit > _FAINT_SINR and limit > search.sinr(samples, start, count):
            return True
    return False


def without_slips(located: Located, row: int, search: FrameSearch) -> Located:
    """``located`` with the slips of one of its channels undone, and listed in its ``source``."""
    source = located.source
    assert source.file.chosen is not None
    plain = Source(source.file.only([source.file.chosen[row]]), source.gain)
    shifted = replace(plain, slips={0: [0]})
    if not shows_slip(located, plain, shifted, search):
        return located
    pairings = {way: _pairing(search, plain, shifted, way) for way in located.tuning.both_ways()}
    tuning = max(pairings, key=lambda way: pairings[way][0])
    _, slips = pairings[tuning]
    return search.retuned(search.at(replace(source, slips=source.slips | {row: slips}), tuning))


def _suspect_stretches(located: Located, search: FrameSearch) -> list[tuple[int, int]]:
    """The starts and lengths of a few stretches, one of which would show a slip."""
    if not located.preambles:
        count = 2 * search.layout.length()
        return [(start, count) for start in search.stretch_starts(located.samples.count, count, 3)]
    by_noise = sorted(located.preambles, key=lambda each: each.noise_variance)
    chosen = dict.fromkeys([by_noise[-1], by_noise[len(by_noise) * 3 // 4], located.preambles[-1]])
    return [(each.start, 0) for each in chosen] + _largest_hole(located, search)


def _largest_hole(located: Located, search: FrameSearch) -> list[tuple[int, int]]:
    """The stretch, if any, where the most frames are absent. They may be too garbled to find."""
    length = search.layout.length()
    starts = [-length, *(each.start for each in located.preambles), located.samples.count]
    before, after = max(pairwise(starts), key=lambda pair: pair[1] - pair[0])
    return [((before + after - length) // 2, length)] if after - before > 1.9 * length else []


def _pairing(
    search: FrameSearch, plain: Source, shifted: Source, tuning: Tuning
) -> tuple[float, list[int]]:
    """Choose each frame's better pairing of I and Q.

    Returns:
        The sum of 1 / noise over the frames, and the recorded samples where the pairing changes.
    """
    seen = sorted(
        (sync.start, pairing, 1 / (sync.noise_variance + 1e-12))
        for pairing, source in enumerate((plain, shifted))
        for sync in search.at(source, tuning).preambles
    )
    # For each frame, its start and its 1 / noise with each pairing
    frames: list[tuple[list[int], list[float]]] = []
    for index, (start, pairing, quality) in enumerate(seen):
        if index == 0 or start - seen[index - 1][0] > search.layout.symbol_length:
            frames.append(([0, 0], [0.0, 0.0]))
        starts, qualities = frames[-1]
        starts[pairing], qualities[pairing] = start, quality
    slips: list[int] = []
    for index, (starts, qualities) in enumerate(frames):
        current = len(slips) % 2
        if qualities[1 - current] > SIGNIFICANT_GAIN * qualities[current]:
            slips.append(max(round(starts[1 - current] * tuning.oversampling), 0) if index else 0)
    return sum(max(qualities) for _, qualities in frames), slips
