"""Perfect CSI: the backend's true channel at the very time at which a frame arrived."""

from collections.abc import Sequence

import numpy as np

from baseband.arrays import Complex, Real
from baseband.link.port import Arrival
from baseband.link.timeline import window_middles
from baseband.notices import Notice, notice
from baseband.waveform.layout import FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from hw.backend import KnowsTrueChannel, TimedBurst


class TrueChannel:
    """Reads a backend's true channel, over the noise deviation as a sounding would give it."""

    def __init__(
        self, backend: KnowsTrueChannel, layout: FrameLayout, sample_rate_hz: float, snr_db: float
    ) -> None:
        self._backend = backend
        self._layout = layout
        self._spacing_hz = sample_rate_hz / layout.fft_size
        self._scale = np.float32(10 ** (snr_db / 20))
        self._sounded: Complex = np.zeros(0, complex)
        self._moved_unseen = False

    def at_sounding(self, arrivals: Sequence[Arrival]) -> Complex:
        """``G_k``, ``[carriers, users, rx, tx]``, in the middle of each user's sounding."""
        times_s = self._symbol_times_s(arrivals, sounding=True)
        if times_s is not None:
            times_s = times_s[self._layout.pilot_positions(sounding=True)[0]].mean(axis=0)
        self._sounded = self._read(self._layout.carriers, times_s)
        return self._sounded

    def in_frame(
        self, arrivals: Sequence[Arrival], beams: Complex
    ) -> Sequence[Complex | MovingChannel]:
        """Each user's ``G_k F`` in the copy of a data frame that it found."""
        layout, beams = self._layout, beams.astype(np.complex64)
        times_s = self._symbol_times_s(arrivals, sounding=False)
        if times_s is None:
            channels = self._read(layout.carriers, None)
            self._moved_unseen |= not np.array_equal(channels, self._sounded)
            return [channel @ beams for channel in channels.swapaxes(0, 1)]
        broadcast = layout.broadcast[layout.tracking]
        # These are large, so each user has an array of its own, which is filled in place.
        shape = len(times_s), len(beams), len(arrivals[0].burst.samples), beams.shape[2]
        on_beams, on_pilots = [np.empty(shape, np.complex64) for _ in arrivals], []
        for symbol, user_times_s in enumerate(times_s):
            channels = self._read(layout.occupied, user_times_s)
            effective = channels[layout.data] @ beams[:, None]
            for user, own in enumerate(on_beams):
                own[symbol] = effective[:, user]
            on_pilots.append(np.einsum("puat,pt->uap", channels[layout.tracking], broadcast))
        return list(map(MovingChannel, on_beams, np.stack(on_pilots, axis=-1)))

    def warnings(self) -> list[Notice]:
        if not self._moved_unseen:
            return []
        return [
            notice(
                "true-channel-untimed",
                "the backend's true channel changes between bursts, and is read only after each, "
                "so the receivers' CSI is not perfect if it also changes within one; set "
                'link.csi = "estimated"',
            )
        ]

    def _symbol_times_s(self, arrivals: Sequence[Arrival], *, sounding: bool) -> Real | None:
        """``[OFDM symbols, users]``, the middle of each FFT window, if the bursts are timed."""
        layout = self._layout
        middles = window_middles(layout, np.arange(layout.ofdm_symbols(sounding=sounding)))
        times_s = []
        for arrival in arrivals:
            if not isinstance(arrival.burst, TimedBurst):
                return None
            start = arrival.sync.start if arrival.sync else 0
            times_s.append(arrival.burst.times_s(start + middles))
        return np.transpose(times_s)

    def _read(self, subcarriers: np.ndarray, times_s: Real | None) -> Complex:
        frequencies_hz = subcarriers * self._spacing_hz
        if times_s is None:  # a plug-in may have only this form
            return self._backend.true_channel(frequencies_hz) * self._scale
        return self._backend.true_channel(frequencies_hz, times_s) * self._scale
