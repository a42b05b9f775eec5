"""What a backend did wrong, as its bursts and its own description show."""

from collections import Counter

import numpy as np

from baseband.link.results import FrameStatus
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import find_frames
from hw.backend import Backend, Burst

# A few samples at the rail are the tail of an OFDM signal; more than this share is overload.
CLIPPING = 5e-4
# A working receiver has more noise than this, in ADC counts, with nothing connected.
_LEAST_NOISE_COUNTS = 1.0


class BackendFaults:
    """Counts what is wrong with each user's bursts. Users count from 0."""

    def __init__(self, backend: Backend, layout: FrameLayout) -> None:
        self._backend = backend
        self._layout = layout
        self._overloads: Counter[int] = Counter()
        self._invalid: Counter[int] = Counter()
        self._swapped: set[int] = set()
        # Since the user last had a frame.
        self._lifeless: Counter[int] = Counter()
        self._statuses: list[set[FrameStatus]] = [set() for _ in range(backend.users)]

    def add(self, user: int, burst: Burst, status: FrameStatus) -> None:
        """Count a user's last burst for one frame."""
        self._statuses[user].add(status)
        if burst.clipped > CLIPPING:
            self._overloads[user] += 1
        if not np.isfinite(burst.samples.view(np.float32)).all():
            self._invalid[user] += 1
        elif status == "found":
            del self._lifeless[user]
        elif status == "not found" and _is_lifeless(burst):
            self._lifeless[user] += 1
        elif (
            status == "not found"
            and "found" not in self._statuses[user]
            and user not in self._swapped
            and find_frames(burst.samples.conj(), self._layout)
        ):
            self._swapped.add(user)

    def faults(self, user: int | None = None) -> list[str]:
        """As ``LinkPort.faults``."""
        users = range(self._backend.users) if user is None else [user]
        own = [fault for each in users for fault in self._receiver_faults(each)]
        stated = self._stated("faults")
        # What the backend says of itself is more exact than what its bursts show.
        return own + (stated or [fault for each in users for fault in self._burst_faults(each)])

    def warnings(self) -> list[str]:
        warnings = self.faults() + self._stated("warnings") + self._filter_warnings()
        overloads = [self._overload(user) for user in sorted(self._overloads)]
        return warnings + [overload for overload in overloads if overload not in warnings]

    def _receiver_faults(self, user: int) -> list[str]:
        faults = []
        if bursts := self._invalid[user]:
            name = getattr(self._backend, "name", "the backend")
            faults.append(
                f"{name} gave user {user + 1} NaN or infinity in {bursts} burst(s), and frames "
                "that hold one are lost; its samples must be finite"
            )
        if user in self._swapped:
            faults.append(
                f"user {user + 1}'s I and Q are swapped, or its spectrum is inverted, so no frame "
                "is found at any SNR; have the backend return the conjugate of its samples"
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


def _is_lifeless(burst: Burst) -> bool:
    """Whether the samples stand still. Only a converter's are counts."""
    least = _LEAST_NOISE_COUNTS if burst.full_scale > 1 else 0.0
    return bool((burst.samples - burst.samples[:, :1]).std(axis=1).max() <= least)
