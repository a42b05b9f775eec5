"""A backend's faults, found from its bursts and its description."""

from collections import Counter
from collections.abc import Collection, Iterator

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
    "burst(s); raise radio.rx_gain_db if it is set, close any other program that controls the "
    "board, or restart the board",
    "adc-clipped": "user {user}'s ADC clipped in {bursts} burst(s), which adds errors; lower "
    "radio.rx_gain_db or radio.tx_gain_db (on the emulator, raise impairments.adc_backoff_db)",
    "bursts-overflow": "user {user}'s bursts are flagged with an RX overflow or a TX underflow, "
    "and are not scored, whatever their SNR; lower radio.sample_rate_hz, or restart the boards",
    "bursts-stale": "user {user} receives frames, but not those just sent; stop any other run on "
    "this carrier, or restart the boards",
}
_ALWAYS_FAULTS = ("samples-not-finite", "iq-swapped", "receiver-dead")
_FAULTS_IF_NO_FRAME = ("adc-clipped", "bursts-overflow", "bursts-stale")


class BackendFaults:
    """Counts what is wrong with each user's bursts, by its warning's code. Users count from 0."""

    def __init__(self, backend: Backend, layout: FrameLayout) -> None:
        self._backend = backend
        self._layout = layout
        self._counts: list[Counter[str]] = [Counter() for _ in range(backend.users)]

    def add(self, user: int, burst: Burst, status: FrameStatus) -> None:
        """Count a user's last burst for one frame."""
        counts = self._counts[user]
        if burst.clipped > CLIPPING:
            counts["adc-clipped"] += 1
        is_plugin = isinstance(self._backend, GuardedBackend)  # the others give whole ADC counts
        if is_plugin and not np.isfinite(burst.samples).all():
            counts["samples-not-finite"] += 1
        elif status == "not found" and _is_constant(burst):
            counts["receiver-dead"] += 1
        elif status == "not found" and not (counts["found"] or counts["iq-swapped"]):
            counts["iq-swapped"] = 1 if find_frames(burst.samples.conj(), self._layout) else 0
        if status == "found":
            counts["found"], counts["receiver-dead"] = 1, 0
        counts[f"bursts-{status}"] = 1

    def faults(self, user: int | None = None) -> list[Notice]:
        """The faults of one user or of all, which explain lost frames better than the SNR."""
        users = range(len(self._counts)) if user is None else [user]
        without_frame = [each for each in users if not self._counts[each]["found"]]
        shown = self._notices(_FAULTS_IF_NO_FRAME, without_frame)
        # A fault that the backend states is more exact than one that its bursts show.
        return self._notices(_ALWAYS_FAULTS, users) + (self._stated("faults") or shown)

    def warnings(self) -> list[Notice]:
        clipping = self._notices(["adc-clipped"], range(len(self._counts)))
        return distinct([*self.faults(), *self._stated("warnings"), *self._filter(), *clipping])

    def _notices(self, codes: Collection[str], users: Collection[int]) -> list[Notice]:
        name = self._backend.name if isinstance(self._backend, GuardedBackend) else "the backend"
        return [
            notice(code, _SENTENCES[code], user=user + 1, bursts=bursts, backend=name)
            for user in users
            for code in codes
            if (bursts := self._counts[user][code])
        ]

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
