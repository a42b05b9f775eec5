"""Perfect CSI: the backend's true channel at the time of a sounding or a frame."""

from collections.abc import Iterator, Sequence

import numpy as np

from baseband.arrays import Complex
from baseband.link.timeline import Timeline
from baseband.notices import Notice, notice
from baseband.scenario.schema import Scenario
from baseband.waveform.moving_channel import MovingChannel
from hw.backend import KeepsTime, KnowsTrueChannel


class TrueChannel:
    """Reads a backend's true channel, over the noise deviation as a sounding would give it."""

    def __init__(self, backend: KnowsTrueChannel, scenario: Scenario) -> None:
        self._backend = backend
        self._clock = backend if isinstance(backend, KeepsTime) else None
        self._timeline = Timeline.of(scenario)
        self._scale = np.float32(10 ** (scenario.channel.snr_db / 20))
        self._sounded: Complex
        self._moved_without_clock = False

    def at_sounding(self) -> Complex:
        """``G_k``, ``[carriers, users, rx, tx]``, in the middle of the sounding."""
        self._sounded = self._read(self._timeline.sounded_s)[self._timeline.layout.data]
        return self._sounded

    def in_frame(self, frame: int, beams: Complex) -> Sequence[Complex | MovingChannel]:
        """Each user's ``G_k F`` in a data frame. Frames count from 0 at each sounding."""
        timeline, layout = self._timeline, self._timeline.layout
        beams = beams.astype(np.complex64)
        symbols = np.arange(layout.ofdm_symbols(sounding=False))
        times_s = timeline.frame_start_s(frame) + timeline.in_frame_s(symbols)
        channels = self._read(times_s[-1])[layout.data]
        moved = not np.array_equal(channels, self._sounded)
        if not moved or self._clock is None:
            self._moved_without_clock |= moved
            return [channel @ beams for channel in channels.swapaxes(0, 1)]
        carriers, users, rx, _ = channels.shape
        on_beams = np.empty((users, len(symbols), carriers, rx, beams.shape[2]), np.complex64)
        broadcast, on_pilots = layout.broadcast[layout.tracking], []
        for symbol, time_s in enumerate(times_s):
            channels = self._read(time_s)
            on_beams[:, symbol] = channels[layout.data].swapaxes(0, 1) @ beams
            on_pilots.append(np.einsum("puat,pt->uap", channels[layout.tracking], broadcast))
        return list(map(MovingChannel, on_beams, np.stack(on_pilots, axis=-1)))

    def warnings(self) -> Iterator[Notice]:
        if self._moved_without_clock:
            yield notice(
                "true-channel-untimed",
                "the backend's channel moves, but the link can read it only after each burst, so "
                "the CSI is not perfect; give the backend start_at, as hw.Emulator has, or set "
                'link.csi = "estimated"',
            )

    def _read(self, time_s: float) -> Complex:
        """The channel on all occupied subcarriers."""
        if self._clock is not None:
            self._clock.start_at(float(time_s))
        layout = self._timeline.layout
        frequencies_hz = layout.occupied * (self._timeline.rate_hz / layout.fft_size)
        return self._backend.true_channel(frequencies_hz) * self._scale
