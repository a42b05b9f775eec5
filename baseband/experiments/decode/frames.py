"""Each frame of a recording, as the receiver takes it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex
from baseband.capture.band import tone
from baseband.experiments.capture_format import Manifest
from baseband.experiments.decode.receivers import Listeners, RecordedReceiver
from baseband.link.results import FrameStatus
from baseband.waveform.description import FrameDescription
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync

_PIECE_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class RecordedFrame:
    """One frame that was due at one receiver. Only a ``found`` one has samples and a sync.

    Attributes:
        samples: ``[antennas, count]`` at the frames' rate, and ``sync`` the frame's place in them.
        offset_hz: How far they were mixed down, which adds to the carrier offset in ``sync``.
    """

    number: int
    status: FrameStatus
    description: FrameDescription
    users: list[int]
    samples: Complex | None = None
    sync: Sync | None = None
    offset_hz: float = 0.0


def recorded_frames(listening: Listeners, manifest: Manifest) -> Iterator[RecordedFrame]:
    """All frames of one receiver, then those of the next."""
    for receiver in listening.receivers:
        offset_hz = receiver.tuning.shift * manifest.scenario.radio.sample_rate_hz
        for due in receiver.expected:
            description = manifest.frames[due.number % len(manifest.frames)].description
            frame = RecordedFrame(due.number, due.status, description, receiver.users)
            if due.status != "found" or due.sync is None:
                yield frame
            elif whole := cut_out(receiver, due.sync, description.layout, listening.as_live):
                yield replace(frame, samples=whole[0], sync=whole[1], offset_hz=offset_hz)
            else:
                yield replace(frame, status="broken")


def cut_out(
    receiver: RecordedReceiver, sync: Sync, layout: FrameLayout, as_live: bool
) -> tuple[Complex, Sync] | None:
    """The samples of the frame at ``sync`` and its place in them, unless some are not real."""
    first, end = max(sync.start, 0), sync.start + layout.length(sounding=sync.header.sounding)
    samples = receiver.samples.read(first, end - first)
    if not np.isfinite(samples.view(np.float32)).all() or (
        not as_live and _filled(_as_recorded(receiver, first, samples), layout)
    ):
        return None
    sync = replace(sync, start=sync.start - first)
    if 0 < abs(receiver.tuning.shift) < 0.5:
        sync = _remove_dc_spike(samples, sync, -receiver.tuning.shift, layout)
    return samples, sync


def _remove_dc_spike(samples: Complex, sync: Sync, frequency: float, layout: FrameLayout) -> Sync:
    """Take off the tone that mixing made of the receiver's DC, as the silent gap shows it."""
    gap = layout.silence(sync.start)
    spike = tone(frequency, 0, samples.shape[1])
    samples -= (samples[:, gap] * spike[gap].conj()).mean(axis=1, keepdims=True) * spike
    return replace(sync, dc=np.zeros_like(sync.dc))


def _as_recorded(receiver: RecordedReceiver, first: int, samples: Complex) -> Complex:
    """The recorded samples nearest to ``samples``, if mixing or filtering hid what is constant."""
    tuning = receiver.tuning
    if not (tuning.offset or tuning.filtered):
        return samples
    places = ((first + np.arange(samples.shape[1])) * tuning.oversampling).astype(int)
    places = np.minimum(places, receiver.source.count - 1)
    pieces = np.array_split(places, 1 + (places[-1] - places[0]) // _PIECE_SAMPLES)
    return np.hstack(
        [receiver.source.read(at[0], at[-1] + 1 - at[0])[:, at - at[0]] for at in pieces]
    )


def _filled(frame: Complex, layout: FrameLayout) -> bool:
    """Whether a recorder put a constant, as a rule zero, in place of samples that it dropped."""
    body = frame[:, layout.gap_length + layout.cyclic_prefix : -layout.cyclic_prefix]
    repeats = np.flatnonzero((body[:, 1:] == body[:, :-1]).all(axis=0))
    # A weak signal on a coarse converter repeats values too, but not this often in a row.
    chance = min((len(repeats) + 1) / body.shape[1], 0.9)
    run = max(4, math.ceil(math.log(1e-10) / math.log(chance)))
    return len(repeats) > run and bool((repeats[run:] - repeats[:-run] == run).any())
