"""Which frames a receiver should have got, and where in the recording each one lies.

Every frame that was due gets a slot, so that none can be left out of the counts.
"""

import math
from dataclasses import dataclass, replace

from baseband.capture.samples import Samples
from baseband.experiments.capture_format import Manifest
from baseband.experiments.decode.search import TRACKED_CLOCK_ERROR, finite
from baseband.link.port import look_for
from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import Sync, is_whole
from hw.backend import Burst


@dataclass(frozen=True, slots=True)
class Slot:
    """One frame that was due at one receiver.

    Attributes:
        number: The frame's number. In a loop it goes on counting from one pass to the next.
        sync: Where a ``found`` frame lies, from the recording's first sample.
    """

    number: int
    status: FrameStatus
    sync: Sync | None = None


def burst_slots(samples: Samples, manifest: Manifest, user: int) -> list[Slot]:
    """The frames of a run's own recording, each judged from its burst as the live link did."""
    slots = []
    for number, frame in enumerate(manifest.frames):
        burst = finite(samples.read(frame.start, frame.count))
        overflow = frame.arrival[user] == "overflow"
        arrival = look_for(frame.header, Burst(burst, overflow=overflow), frame.description.layout)
        if arrival.sync is not None:
            sync = replace(arrival.sync, start=frame.start + arrival.sync.start)
            slots.append(Slot(number, "found", sync))
        else:
            slots.append(
                Slot(number, arrival.status if burst.shape[1] == frame.count else "missing")
            )
    return slots


def run_slots(heads: list[Sync], count: int, layout: FrameLayout, frames: int) -> list[Slot]:
    """The frames of a run, wherever they lie. As on the live link, each counts once."""
    slots = [Slot(number, "not found") for number in range(frames)]
    for index, head in enumerate(heads):
        number = head.header.number
        if head.header.sounding or not is_whole(head, count, layout):
            continue
        copy = _slot(heads, index, number, layout, following=None)
        if _rank(copy) > _rank(slots[number]):
            slots[number] = copy
    return slots


def loop_slots(heads: list[Sync], count: int, layout: FrameLayout, frames: int) -> list[Slot]:
    """Every repeat from the first head to the last, of a loop that has ``frames`` frames."""
    slots: list[Slot] = []
    number = heads[0].header.number if heads else 0
    for index, head in enumerate(heads):
        if index:
            # Dropped samples only bring heads closer, so at least this many frames went by.
            lengths = (head.start - heads[index - 1].start) / layout.length()
            least = number + max(1, math.ceil(0.999 * lengths - 0.1))
            # A player may pause as it starts over. In a short loop, a drop is as likely.
            if head.header.number == (number + 1) % frames == 0 and lengths < 2 < frames:
                least = number + 1
            arrived = least + (head.header.number - least) % frames
            dropped = (arrived - number - lengths) * layout.length() > layout.gap_length
            cause: FrameStatus = "broken" if dropped else "not found"
            slots += [Slot(lost, cause) for lost in range(number + 1, arrived)]
            number = arrived
        if is_whole(head, count, layout):
            slots.append(_slot(heads, index, number, layout, following=(number + 1) % frames))
    return slots


def fill_ends(receivers: list[list[Slot]], layout: FrameLayout, frames: int) -> list[list[Slot]]:
    """Add the repeats of a loop that other receivers show to have been on the air.

    Only they can tell whether the transmitter was on before a receiver's first frame, or after
    its last. All then count frames from the same one.
    """
    spans = [[slot for slot in slots if slot.sync is not None] for slots in receivers]
    first = min((span[0] for span in spans if span), key=_start, default=None)
    if first is None:
        return receivers
    last_start = max(_start(span[-1]) for span in spans if span)
    filled: list[list[Slot]] = []
    for slots, span in zip(receivers, spans, strict=True):
        if not span:
            filled.append([])
            continue
        before, after = (
            math.floor(distance / layout.length() + 0.1)
            for distance in (_start(span[0]) - _start(first), last_start - _start(span[-1]))
        )
        # Receivers need not have started together: keep each number right within the loop.
        lowest = min(span[0].number - before, slots[0].number)
        shift = lowest % frames - lowest
        known = {slot.number: slot for slot in slots}
        numbers = range(lowest, max(span[-1].number + after, slots[-1].number) + 1)
        filled.append(
            [replace(known.get(n) or Slot(n, "not found"), number=n + shift) for n in numbers]
        )
    longest = max(filled, key=len)
    return [slots or [Slot(slot.number, "not found") for slot in longest] for slots in filled]


def _start(slot: Slot) -> int:
    assert slot.sync is not None
    return slot.sync.start


def _rank(slot: Slot) -> int:
    return ("not found", "broken", "found").index(slot.status)


def _slot(
    heads: list[Sync], index: int, number: int, layout: FrameLayout, following: int | None
) -> Slot:
    """The frame at ``heads[index]``. In a loop, the next should be number ``following``."""
    head = heads[index]
    if index + 1 == len(heads):
        return Slot(number, "found", head)
    after = heads[index + 1]
    if after.start - head.start < layout.length() - layout.gap_length - layout.cyclic_prefix // 2:
        return Slot(number, "broken", head)
    lengths = _lengths_apart(head, after, layout)
    # A drop of whole frames joins this head to another frame's payload, and leaves no other trace.
    if lengths == 1 and following not in (None, after.header.number):
        return Slot(number, "broken", head)
    # DC is read in the silent gap, which may hold other samples if some were dropped just before.
    step = abs(after.dc - head.dc).max() ** 2 * layout.fft_size
    after_drop = index == 0 or _lengths_apart(heads[index - 1], head, layout) != 1
    if after_drop and lengths == 1 and step > 8 * head.noise_variance:
        head = replace(head, dc=after.dc)
    return Slot(number, "found", head)


def _lengths_apart(first: Sync, second: Sync, layout: FrameLayout) -> int | None:
    """By how many frames two heads lie apart, or ``None`` if that is no whole number."""
    distance = second.start - first.start
    lengths = max(round(distance / layout.length()), 1)
    slack = layout.fft_size / 20 + TRACKED_CLOCK_ERROR * distance  # timing error, and drift
    return lengths if abs(distance - lengths * layout.length()) <= slack else None
