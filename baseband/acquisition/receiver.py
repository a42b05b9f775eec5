"""One receiver in a recording, and its frames cut out as the receive chain takes them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from baseband.acquisition.expected import ExpectedFrame
from baseband.acquisition.search import Located
from baseband.arrays import Complex, squared
from baseband.capture.band import is_finite, tone
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync

_PIECE_SAMPLES = 1 << 20
# A mean with this many times the power that noise gives it is a tone.
_TONE_POWER_RATIO = 8


@dataclass(frozen=True, eq=False)
class RecordedReceiver:
    """Some channels of a recording, the users who are scored on them, and their frames.

    Attributes:
        as_live: The frames were looked for as in the live run, burst by burst.
    """

    users: list[int]
    located: Located
    expected: list[ExpectedFrame]
    as_live: bool = False

    def cut_out(
        self, sync: Sync, layout: FrameLayout, burst_start: int = 0
    ) -> tuple[Complex, Sync] | None:
        """The samples of the frame at ``sync`` and its ``Sync`` in them, unless some were lost."""
        length = min(layout.length(sounding=sync.header.sounding), sync.available)
        first, end = max(sync.start, burst_start), sync.start + length
        samples = self.located.samples.read(first, end - first)
        if not is_finite(samples):
            return None
        if not self.as_live and _has_filler(self._as_recorded(first, samples), layout):
            return None
        sync, shift = replace(sync, start=sync.start - first), self.located.tuning.shift
        if 0 < abs(shift) < 0.5:
            sync = _remove_dc_spike(samples, sync, -shift, layout)
        return samples, sync

    def _as_recorded(self, first: int, samples: Complex) -> Complex:
        """The recorded samples nearest to ``samples``, if mixing or a filter hid a constant."""
        tuning, source = self.located.tuning, self.located.source
        if not (tuning.offset or tuning.filtered):
            return samples
        indices = ((first + np.arange(samples.shape[1])) * tuning.oversampling).astype(int)
        indices = np.minimum(indices, source.count - 1)
        pieces = np.array_split(indices, 1 + (indices[-1] - indices[0]) // _PIECE_SAMPLES)
        return np.hstack([source.read(at[0], at[-1] + 1 - at[0])[:, at - at[0]] for at in pieces])


def _remove_dc_spike(samples: Complex, sync: Sync, frequency: float, layout: FrameLayout) -> Sync:
    """Take off the tone that mixing made of the receiver's DC, as the silent gap shows it.

    After a drop or a burst the gap is not silent, and then only a tone that stands out counts.
    """
    gap = layout.silence(sync.start)
    spike = tone(frequency, 0, samples.shape[1])
    at_dc = samples[:, gap] * spike[gap].conj()
    dc, variance = at_dc.mean(axis=1, keepdims=True), at_dc.var(axis=1, keepdims=True)
    silent = variance < 2 * sync.noise_variance
    stands_out = squared(dc) > _TONE_POWER_RATIO * variance / at_dc.shape[1]
    samples -= np.where(silent | stands_out, dc, 0) * spike
    return replace(sync, dc=np.zeros_like(sync.dc))


def _has_filler(frame: Complex, layout: FrameLayout) -> bool:
    """Whether a recorder put a constant, as a rule zero, in place of samples that it dropped."""
    body = frame[:, layout.gap_length + layout.cyclic_prefix : -layout.cyclic_prefix]
    repeats = np.flatnonzero((body[:, 1:] == body[:, :-1]).all(axis=0))
    # A weak signal on a coarse converter repeats values too, but not this often in a row.
    chance = min((len(repeats) + 1) / body.shape[1], 0.9)
    run = max(4, math.ceil(math.log(1e-10) / math.log(chance)))
    return len(repeats) > run and bool((repeats[run:] - repeats[:-run] == run).any())
