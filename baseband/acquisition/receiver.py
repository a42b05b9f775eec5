"""One receiver in a recording, and its frames cut out for the receive chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from baseband.acquisition.expected import ExpectedFrame
from baseband.acquisition.search import Located
from baseband.arrays import Complex, squared
from baseband.capture.band import is_finite, tone
from baseband.capture.survey import Levels
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync

_PIECE_SAMPLES = 1 << 20
# A mean is a tone if its power is this many times what noise would give it.
_TONE_POWER_RATIO = 8


class CutOut(NamedTuple):
    """One frame at one receiver.

    Attributes:
        found: If the status is ``found``, the frame's samples and its place in them.
        shift: The frequency that was mixed down to 0, in cycles per sample.
    """

    users: list[int]
    status: FrameStatus
    found: tuple[Complex, Sync] | None = None
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class RecordedReceiver:
    """Some channels of a recording that was searched, their users, and their frames."""

    users: list[int]
    frames: Sequence[ExpectedFrame]
    layout: FrameLayout
    located: Located

    @property
    def channels(self) -> int:
        return self.located.samples.channels

    def cut_out(self, frame: ExpectedFrame) -> tuple[list[CutOut], list[Levels]]:
        """As ``RecordedBursts.cut_out``. The levels were measured before the search."""
        sync, layout, shift = frame.sync, self.layout, self.located.tuning.shift
        if sync is None or frame.status != "found":
            return [CutOut(self.users, frame.status)], []
        first, end = max(sync.start, 0), sync.start + layout.length(sounding=sync.header.sounding)
        samples = self.located.samples.read(first, end - first)
        if not is_finite(samples) or _has_filler(self._as_recorded(first, samples), layout):
            return [CutOut(self.users, "broken")], []
        sync = replace(sync, start=sync.start - first)
        if 0 < abs(shift) < 0.5:
            sync = _remove_dc_spike(samples, sync, -shift, layout)
        return [CutOut(self.users, "found", (samples, sync), shift)], []

    def _as_recorded(self, first: int, samples: Complex) -> Complex:
        """The recorded samples nearest to ``samples``. Mixing or a filter would hide a constant."""
        tuning, source = self.located.tuning, self.located.source
        if not (tuning.offset or tuning.filtered):
            return samples
        indices = ((first + np.arange(samples.shape[1])) * tuning.oversampling).astype(int)
        indices = np.minimum(indices, source.count - 1)
        pieces = np.array_split(indices, 1 + (indices[-1] - indices[0]) // _PIECE_SAMPLES)
        return np.hstack([source.read(at[0], at[-1] + 1 - at[0])[:, at - at[0]] for at in pieces])


def _remove_dc_spike(samples: Complex, sync: Sync, frequency: float, layout: FrameLayout) -> Sync:
    """Subtract the tone that mixing made of the receiver's DC. It is measured in the silent gap.

    After dropped samples or a burst, the gap is not silent. Then only a strong tone is subtracted.
    """
    gap = layout.silence(sync.start)
    spike = tone(frequency, 0, samples.shape[1])
    at_dc = samples[:, gap] * spike[gap].conj()
    dc, variance = at_dc.mean(axis=1, keepdims=True), at_dc.var(axis=1, keepdims=True)
    silent = variance < 2 * sync.noise_variance
    strong = squared(dc) > _TONE_POWER_RATIO * variance / at_dc.shape[1]
    samples -= np.where(silent | strong, dc, 0) * spike
    return replace(sync, dc=np.zeros_like(sync.dc))


def _has_filler(frame: Complex, layout: FrameLayout) -> bool:
    """Whether a recorder put a constant, usually zero, in place of samples that it dropped."""
    body = frame[:, layout.gap_length + layout.cyclic_prefix : -layout.cyclic_prefix]
    repeats = np.flatnonzero((body[:, 1:] == body[:, :-1]).all(axis=0))
    # A weak signal on a coarse converter also repeats values, but not this many times in a row.
    chance = min((len(repeats) + 1) / body.shape[1], 0.9)
    run = max(4, math.ceil(math.log(1e-10) / math.log(chance)))
    return len(repeats) > run and bool((repeats[run:] - repeats[:-run] == run).any())
