"""What a backend did wrong, as its bursts and its own description show."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from baseband.link.results import FrameStatus
from baseband.notices import Notice, distinct, notice, quoted
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.waveform.layout import FrameLayout
from baseband.waveform.sync import find_frames
from hw.backend import Backend, Burst

# A few samples at the rail are the tail of an OFDM signal; more than this share is overload.
CLIPPING = 5e-4
# A working receiver has more noise than this, in ADC counts, with nothing connected.
_LEAST_NOISE_COUNTS = 1.0

_SENTENCES = {
    "samples-not-finite": "{backend} gave user {user} NaN or infinity in {bursts} burst(s), and "
    "frames that hold one are lost; its samples must be finite",
    "iq-swapped": "user {user}'s I and Q are swapped, or its spectrum is inverted, so no frame is "
    "found at any SNR; have the backend return the conjugate of its samples",
    "receiver-dead": "user {user}'s receiver shows no sign of life, not even noise, in {bursts} "
    "burst(s); if radio.rx_gain_db is set, raise it, and otherwise close any other program that "
    "controls the board, or restart it",
    "adc-clipped": "user {user}'s ADC clipped in {bursts} burst(s), which adds errors; lower "
    "radio.rx_gain_db or radio.tx_gain_db (on the emulator, raise impairments.adc_backoff_db)",
    "bursts-overflowed": "user {user}'s bursts are flagged with an RX overflow or a TX underflow, "
    "and are not scored, whatever their SNR; lower radio.sample_rate_hz, or restart the boards",
    "bursts-stale": "user {user} receives frames, but not those just sent; stop any other run on "
    "this carrier, or restart the boards",
}


@dataclass
class _UserBursts:
    """Counts what is wrong with the bursts of one user, who is numbered from 1.

    Attributes:
        dead: The bursts without any noise since the user last found a frame.
    """

    number: int
    statuses: set[FrameStatus] = field(default_factory=set)
    clipped: int = 0
    not_finite: int = 0
    dead: int = 0
    swapped: bool = False

    def add(self, burst: Burst, status: FrameStatus, layout: FrameLayout) -> None:
        self.statuses.add(status)
        if burst.clipped > CLIPPING:
            self.clipped += 1
        if not np.isfinite(burst.samples.view(np.float32)).all():
            self.not_finite += 1
        elif status == "found":
            self.dead = 0
        elif status == "not found" and _is_constant(burst):
            self.dead += 1
        elif status == "not found" and "found" not in self.statuses and not self.swapped:
            self.swapped = bool(find_frames(burst.samples.conj(), layout))

    def receiver_faults(self, backend_name: str) -> Iterator[Notice]:
        if self.not_finite:
            yield self._notice("samples-not-finite", backend=backend_name, bursts=self.not_finite)
        if self.swapped:
            yield self._notice("iq-swapped")
        if self.dead:
            yield self._notice("receiver-dead", bursts=self.dead)

    def why_no_frame(self) -> Iterator[Notice]:
        """Why the user has found no frame at all, if its bursts show that."""
        if "found" in self.statuses:
            return
        yield from self.clipping()
        if "overflow" in self.statuses:
            yield self._notice("bursts-overflowed")
        if "stale" in self.statuses:
            yield self._notice("bursts-stale")

    def clipping(self) -> Iterator[Notice]:
        if self.clipped:
            yield self._notice("adc-clipped", bursts=self.clipped)

    def _notice(self, code: str, **values: object) -> Notice:
        return notice(code, _SENTENCES[code], user=self.number, **values)


class BackendFaults:
    """Counts what is wrong with each user's bursts. Users count from 0."""

    def __init__(self, backend: Backend, layout: FrameLayout) -> None:
        self._backend = backend
        self._layout = layout
        self._users = [_UserBursts(user + 1) for user in range(backend.users)]

    def add(self, user: int, burst: Burst, status: FrameStatus) -> None:
        """Count a user's last burst for one frame."""
        self._users[user].add(burst, status, self._layout)

    def faults(self, user: int | None = None) -> list[Notice]:
        """As ``LinkPort.faults``."""
        users = self._users if user is None else [self._users[user]]
        name = self._backend.name if isinstance(self._backend, GuardedBackend) else "the backend"
        faults = [fault for each in users for fault in each.receiver_faults(name)]
        shown = [fault for each in users for fault in each.why_no_frame()]
        # What the backend says of itself is more exact than what its bursts show.
        return faults + (self._stated("faults") or shown)

    def warnings(self) -> list[Notice]:
        clipping = [warning for each in self._users for warning in each.clipping()]
        return distinct([*self.faults(), *self._stated("warnings"), *self._filter(), *clipping])

    def _stated(self, key: str) -> list[Notice]:
        """The sentences that the backend's description holds under ``key``."""
        stated = self._backend.describe().get(key)
        return [quoted(str(each)) for each in stated] if isinstance(stated, list) else []

    def _filter(self) -> Iterator[Notice]:
        bandwidth_hz = self._backend.describe().get("bandwidth_hz")
        share = len(self._layout.occupied) / self._layout.fft_size
        signal_hz = share * self._backend.sample_rate_hz
        if isinstance(bandwidth_hz, int | float) and signal_hz > bandwidth_hz:
            yield notice(
                "wider-than-filter",
                "the signal is {signal_mhz:.1f} MHz wide, and a radio's analogue filter passes "
                "{filter_mhz:.1f} MHz, so the outer subcarriers lose SNR; lower "
                "radio.sample_rate_hz to {rate_msps:g} MS/s or less",
                signal_mhz=signal_hz / 1e6,
                filter_mhz=bandwidth_hz / 1e6,
                rate_msps=np.floor(bandwidth_hz / share / 1e4) / 100,
            )


def _is_constant(burst: Burst) -> bool:
    """Whether the samples do not vary. A converter's may vary by a count."""
    least = _LEAST_NOISE_COUNTS if burst.full_scale > 1 else 0.0
    return bool((burst.samples - burst.samples[:, :1]).std(axis=1).max() <= least)
