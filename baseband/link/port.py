"""Sending one frame through a backend, and finding it in a fresh burst at every user."""

import time
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex
from baseband.link.backend_faults import CLIPPING, BackendFaults
from baseband.link.results import FrameStatus, Transmission
from baseband.notices import Notice, notice
from baseband.waveform.faint_sync import find_faint_frames
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import dac_scale
from baseband.waveform.sync import Sync, first_frames, is_whole
from hw.backend import Backend, Burst
from hw.emulator.backend import Emulator

# Radios hold up to four stale buffers.
_MOST_BURSTS = 8
# A stale buffer from before the first frame holds no header to show that it is stale, so a sounding
# that is not found gets more tries. A data frame never does: that would hide lost frames.
_FIRST_SOUNDING_BURSTS = 6
_SOUNDING_BURSTS = 2


@dataclass(frozen=True, eq=False)
class Arrival:
    """One user's last burst for a frame, and the first whole copy of the frame in it, if any."""

    burst: Burst
    status: FrameStatus
    sync: Sync | None = None


class LinkPort:
    """Carries frames over a backend, and measures the load on the DACs.

    Attributes:
        faults: As ``BackendFaults.faults``.
        received_s: The real time at which the latest bursts came, by ``time.perf_counter``.
    """

    def __init__(self, backend: Backend, layout: FrameLayout, backoff_db: float) -> None:
        self._backend = backend
        self._layout = layout
        self._scale = np.float32(dac_scale(layout, backoff_db))
        self._port_energy = np.zeros(backend.tx_ports)
        self._samples = 0
        self._peak = 0.0
        self._clipped = 0
        self._faults = BackendFaults(backend, layout)
        self.faults = self._faults.faults
        self.received_s = 0.0

    def send(self, frame: Complex, header: FrameHeader) -> None:
        """Scale a frame for the DACs, in place, and put it on the air."""
        parts = frame.view(np.float32)
        parts *= self._scale
        peak = float(max(parts.max(), -parts.min()))
        if not header.sounding:
            self._port_energy += np.vecdot(parts, parts)
            self._samples += frame.shape[1]
            self._peak = max(self._peak, peak)
            if peak > 1:  # I and Q are viewed as one number, so that a sample counts once.
                self._clipped += int(np.count_nonzero((np.abs(parts) > 1).view(np.uint16)))
        if peak > 1:
            np.clip(parts, -1, 1, out=parts)
        self._backend.transmit(frame)

    def collect(self, header: FrameHeader) -> list[Arrival]:
        """Take bursts of the frame on the air, until each user's is known not to be stale."""
        arrivals = self._fresh_arrivals(header)
        for user, arrival in enumerate(arrivals):
            self._faults.add(user, arrival.burst, arrival.status)
        return arrivals

    def _fresh_arrivals(self, header: FrameHeader) -> list[Arrival]:
        """Every user's arrival, in bursts of one length, as a recording needs them."""
        layout, tries, most_bursts = self._layout, 1, _MOST_BURSTS
        if header.sounding:
            bursts = self._receive(_burst_for(layout.length(sounding=True), layout))
            at_once = [self._look_for(header, burst) for burst in bursts]
            if all(arrival.status == "found" for arrival in at_once):
                return at_once
            # Such a short burst may miss the header of a stale data frame, so it does not count.
            tries = _SOUNDING_BURSTS if header.number else _FIRST_SOUNDING_BURSTS
            most_bursts -= 1
        arrivals: dict[int, Arrival] = {}
        tries_left = dict.fromkeys(range(self._backend.users), tries)
        for _ in range(most_bursts):
            bursts = self._receive(burst_length(layout))
            for user in list(tries_left):
                arrivals[user] = arrival = self._look_for(header, bursts[user])
                if arrival.status == "not found":
                    tries_left[user] -= 1
                if arrival.status == "found" or not tries_left[user]:
                    del tries_left[user]
            if not tries_left:
                break
        return list(arrivals.values())

    def _look_for(self, header: FrameHeader, burst: Burst) -> Arrival:
        # The emulator's waveform never changes within a burst.
        return look_for(header, burst, self._layout, fresh=isinstance(self._backend, Emulator))

    def _receive(self, count: int) -> list[Burst]:
        bursts = self._backend.receive(count)
        self.received_s = time.perf_counter()
        return bursts

    def transmission(self) -> Transmission:
        if not self._samples:
            return Transmission(backoff_db=None, peak_dbfs=None, clipped=0.0)
        return Transmission(
            backoff_db=round(-10 * np.log10(self._port_energy.max() / self._samples), 2),
            peak_dbfs=round(20 * np.log10(self._peak), 2),
            clipped=self._clipped / (self._samples * self._backend.tx_ports),
        )

    def warnings(self) -> list[Notice]:
        warnings = self._faults.warnings()
        clipped = self.transmission().clipped
        if clipped > CLIPPING:
            template = "the DACs clipped {share:.2%} of samples; raise waveform.backoff_db"
            warnings.append(notice("dac-clipped", template, share=clipped))
        return warnings


def burst_length(layout: FrameLayout) -> int:
    """The longest burst. It holds a whole frame of either kind, so that a stale frame is found."""
    return _burst_for(max(layout.length(sounding=False), layout.length(sounding=True)), layout)


def _burst_for(frame_length: int, layout: FrameLayout) -> int:
    """A burst of two frames' length always holds a whole frame. The rest covers a slow clock."""
    return 2 * frame_length + frame_length // 500 + layout.cyclic_prefix


def look_for(
    header: FrameHeader, burst: Burst, layout: FrameLayout, *, fresh: bool = False
) -> Arrival:
    """The first whole copy of a frame in a burst, unless the burst is stale or overflowed.

    Args:
        fresh: The burst is known to hold only one waveform, so its end need not be checked.
    """
    if burst.overflow:
        return Arrival(burst, "overflow")
    # If the waveform changes within the burst, that shows at one of its ends.
    syncs = first_frames(burst.samples, layout, and_last=not fresh)
    arrival = _arrival(syncs, header, burst, layout)
    if arrival.status != "not found":
        return arrival
    # In a weak signal, only the expected frame or an earlier one of this run is accepted.
    known = [
        sync
        for sync in find_faint_frames(burst.samples, layout, syncs)
        if sync.header.tag == header.tag
        and (header.sounding or sync.header.number <= header.number)
    ]
    return _arrival(known, header, burst, layout)


def _arrival(syncs: list[Sync], header: FrameHeader, burst: Burst, layout: FrameLayout) -> Arrival:
    # A burst that straddles the change of waveform is as stale as one from before it.
    if any(sync.header != header for sync in syncs):
        return Arrival(burst, "stale")
    count = burst.samples.shape[1]
    for sync in syncs:
        if is_whole(sync, count, layout):
            return Arrival(burst, "found", replace(sync, available=count - sync.start))
    return Arrival(burst, "not found")
