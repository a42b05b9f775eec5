"""One frame through a backend: onto the DACs, and into a fresh burst at every user."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex
from baseband.link.results import FrameStatus, Transmission
from baseband.waveform.header import Header
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import dac_scale
from baseband.waveform.sync import Sync, find_frames, is_whole
from hw.backend import Backend, Burst

# Radios hold up to four stale buffers.
_MOST_BURSTS = 8
# A stale buffer from before the first frame holds no header to betray it, so a sounding that is
# not found gets more tries. A data frame never does: that would hide lost frames.
_FIRST_SOUNDING_BURSTS = 6
_SOUNDING_BURSTS = 2
# A few samples at the rail are the tail of an OFDM signal; more than this share is overload.
_CLIPPING = 5e-4
# A working receiver has more noise than this, in ADC counts, with nothing connected.
_LEAST_NOISE_COUNTS = 1.0


@dataclass(frozen=True, eq=False)
class Arrival:
    """One user's last burst for a frame, and the first whole copy of the frame in it, if any."""

    burst: Burst
    status: FrameStatus
    sync: Sync | None = None


class LinkPort:
    """Carries frames over a backend, and keeps count of how the converters were loaded."""

    def __init__(self, backend: Backend, layout: FrameLayout, backoff_db: float) -> None:
        self._backend = backend
        self._layout = layout
        self._scale = np.float32(dac_scale(layout, backoff_db))
        # Any stretch of two frames holds a whole one. The rest allows for a slow clock.
        longest = max(layout.length(sounding=False), layout.length(sounding=True))
        self._burst_length = 2 * longest + longest // 500 + layout.cyclic_prefix
        self._port_energy = np.zeros(backend.tx_ports)
        self._samples = 0
        self._peak = 0.0
        self._clipped = 0
        self._overloads: Counter[int] = Counter()
        self._invalid: Counter[int] = Counter()
        self._lifeless: Counter[int] = Counter()
        self._statuses: list[set[FrameStatus]] = [set() for _ in range(backend.users)]

    def carry(self, frame: Complex, header: Header) -> list[Arrival]:
        """Transmit ``frame``, and take bursts until each user's is known not to be stale."""
        self._backend.transmit(self._for_dacs(frame, header))
        tries = 1
        if header.sounding:
            tries = _SOUNDING_BURSTS if header.number else _FIRST_SOUNDING_BURSTS
        arrivals: dict[int, Arrival] = {}
        waiting = dict.fromkeys(range(self._backend.users), tries)
        for _ in range(_MOST_BURSTS):
            bursts = self._backend.receive(self._burst_length)
            for user in list(waiting):
                arrivals[user] = arrival = look_for(header, bursts[user], self._layout)
                waiting[user] -= arrival.status == "not found"
                if arrival.status == "found" or not waiting[user]:
                    del waiting[user]
            if not waiting:
                break
        self._overloads.update(u for u, last in arrivals.items() if last.burst.clipped > _CLIPPING)
        self._invalid.update(
            user
            for user, last in arrivals.items()
            if not np.isfinite(last.burst.samples.view(np.float32)).all()
        )
        for user, last in arrivals.items():
            self._statuses[user].add(last.status)
            if last.status == "not found" and _is_lifeless(last.burst):
                self._lifeless[user] += 1
        return list(arrivals.values())

    def transmission(self) -> Transmission:
        if not self._samples:
            return Transmission(backoff_db=None, peak_dbfs=None, clipped=0.0)
        return Transmission(
            backoff_db=round(-10 * np.log10(self._port_energy.max() / self._samples), 2),
            peak_dbfs=round(20 * np.log10(self._peak), 2),
            clipped=self._clipped / (self._samples * self._backend.tx_ports),
        )

    def faults(self, user: int | None = None) -> list[str]:
        """What the backend itself did wrong, which explains lost frames better than the SNR.

        Args:
            user: Leave out what concerns only other users than this one, counted from 0.
        """
        users = range(self._backend.users) if user is None else [user]
        own = [fault for each in users for fault in self._receiver_faults(each)]
        stated = self._stated("faults")
        # What the backend says of itself is more exact than what its bursts show.
        return own + (stated or [fault for each in users for fault in self._burst_faults(each)])

    def warnings(self) -> list[str]:
        warnings = self.faults() + self._stated("warnings") + self._filter_warnings()
        overloads = [self._overload(user) for user in sorted(self._overloads)]
        warnings += [overload for overload in overloads if overload not in warnings]
        clipped = self.transmission().clipped
        if clipped > _CLIPPING:
            warnings.append(f"the DACs clipped {clipped:.2%} of samples; raise waveform.backoff_db")
        return warnings

    def _receiver_faults(self, user: int) -> list[str]:
        faults = []
        if bursts := self._invalid[user]:
            name = getattr(self._backend, "name", "the backend")
            faults.append(
                f"{name} gave user {user + 1} NaN or infinity in {bursts} burst(s), and frames "
                "that hold one are lost; its samples must be finite"
            )
        if bursts := self._lifeless[user]:
            faults.append(
                f"user {user + 1}'s receiver shows no sign of life, not even noise, in {bursts} "
                "burst(s); if radio.rx_gain_db is set, raise it, and otherwise close any other "
                "program that controls the board, or restart it"
            )
        return faults

    def _burst_faults(self, user: int) -> list[str]:
        """Why a user has no frame at all, if its bursts show that."""
        statuses = self._statuses[user]
        if "found" in statuses:
            return []
        faults = [self._overload(user)] if self._overloads[user] else []
        if "overflow" in statuses:
            faults.append(
                f"user {user + 1}'s bursts are flagged with an RX overflow or a TX underflow, and "
                "are not scored, whatever their SNR; lower radio.sample_rate_hz, or restart the "
                "boards"
            )
        if "stale" in statuses:
            faults.append(
                f"user {user + 1} receives frames, but not those just sent; stop any other run "
                "on this carrier, or restart the boards"
            )
        return faults

    def _overload(self, user: int) -> str:
        return (
            f"user {user + 1}'s ADC clipped in {self._overloads[user]} burst(s), which adds "
            "errors; lower radio.rx_gain_db or radio.tx_gain_db (on the emulator, raise "
            "impairments.adc_backoff_db)"
        )

    def _stated(self, key: str) -> list[str]:
        """The sentences that the backend's description holds under ``key``."""
        stated = self._backend.describe().get(key)
        return [str(each) for each in stated] if isinstance(stated, list) else []

    def _filter_warnings(self) -> list[str]:
        bandwidth_hz = self._backend.describe().get("bandwidth_hz")
        share = len(self._layout.occupied) / self._layout.fft_size
        signal_hz = share * self._backend.sample_rate_hz
        if not isinstance(bandwidth_hz, int | float) or signal_hz <= bandwidth_hz:
            return []
        return [
            f"the signal is {signal_hz / 1e6:.1f} MHz wide, and a radio's analogue filter passes "
            f"{bandwidth_hz / 1e6:.1f} MHz, so the outer subcarriers lose SNR; lower "
            f"radio.sample_rate_hz to {np.floor(bandwidth_hz / share / 1e4) / 100:g} MS/s or less"
        ]

    def _for_dacs(self, frame: Complex, header: Header) -> Complex:
        scaled = np.ascontiguousarray(frame * self._scale)
        parts = scaled.view(np.float32)
        if not header.sounding:
            size = np.abs(parts)
            self._port_energy += np.vecdot(parts, parts)
            self._samples += scaled.shape[1]
            self._peak = max(self._peak, float(size.max()))
            self._clipped += int(np.count_nonzero((size > 1).view(np.uint16)))
        np.clip(parts, -1, 1, out=parts)
        return scaled


def _is_lifeless(burst: Burst) -> bool:
    """Whether the samples stand still. Only a converter's are counts."""
    least = _LEAST_NOISE_COUNTS if burst.full_scale > 1 else 0.0
    with np.errstate(invalid="ignore"):
        return bool((burst.samples - burst.samples[:, :1]).std(axis=1).max() <= least)


def look_for(header: Header, burst: Burst, layout: FrameLayout) -> Arrival:
    """The first whole copy of one frame in a burst that can be trusted."""
    if burst.overflow:
        return Arrival(burst, "overflow")
    syncs = find_frames(burst.samples, layout)
    # A burst that straddles the change of waveform is as stale as one from before it.
    if any(sync.header != header for sync in syncs):
        return Arrival(burst, "stale")
    for sync in syncs:
        if is_whole(sync, burst.samples.shape[1], layout):
            return Arrival(burst, "found", sync)
    return Arrival(burst, "not found")
