"""The link's time line, which the waveform and the symbol level share.

A drop of the channel starts at time 0 with its sounding. Then come ``link.feedback_delay_s`` and
the data frames. The delay is not air time, because other links could use the air meanwhile.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Real
from baseband.notices import Notice, notice
from baseband.scenario.guarded_backend import GuardedBackend
from baseband.scenario.schema import Scenario, layout_of
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import window_start
from hw.backend import Backend, KeepsTime


@dataclass(frozen=True)
class Timeline:
    """The times of one sounding and its data frames. Frames count from 0 at each sounding."""

    layout: FrameLayout
    rate_hz: float
    delay_s: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        rate_hz, delay_s = scenario.radio.sample_rate_hz, scenario.link.feedback_delay_s
        return cls(layout_of(scenario), rate_hz, delay_s)

    @property
    def sounded_s(self) -> float:
        """When the sounding measures the channel: the middle of its training symbols."""
        return float(self.in_frame_s(self.layout.pilot_positions(sounding=True).mean()))

    def frame_start_s(self, frames: ArrayLike) -> Real:
        """When these data frames start."""
        samples = self.layout.length(sounding=True) + np.multiply(frames, self.layout.length())
        return self.delay_s + samples / self.rate_hz

    def in_frame_s(self, symbols: ArrayLike) -> Real:
        """From the start of a frame to the middle of the FFT window of these OFDM symbols."""
        first = window_start(self.layout) + (self.layout.fft_size - 1) / 2
        return (first + np.multiply(symbols, self.layout.symbol_length)) / self.rate_hz

    def age_s(self, frame: int) -> float:
        """From ``sounded_s`` to the middle of a data frame."""
        return float(self.frame_start_s(frame + 0.5)) - self.sounded_s


class Pacer:
    """Starts each frame on time, and measures the time since its sounding.

    An emulator's clock is set. Any other backend works in real time, and is far slower than the
    air, so the link can only wait until the feedback delay has passed.
    """

    def __init__(self, backend: Backend, timeline: Timeline) -> None:
        self.sounding_received_s = 0.0
        self._timeline = timeline
        self._backend = backend
        self._clock = backend if isinstance(backend, KeepsTime) else None

    def start_sounding(self) -> None:
        if self._clock is not None:
            self._clock.start_at(0.0)

    def start_frame(self, frame: int) -> None:
        if self._clock is not None:
            self._clock.start_at(float(self._timeline.frame_start_s(frame)))
        elif self._timeline.delay_s:
            start_s = self.sounding_received_s + self._timeline.delay_s
            time.sleep(max(start_s - time.perf_counter(), 0))

    def age_s(self, frame: int, received_s: float) -> float:
        """The time from the sounding to a data frame whose bursts came at this real time."""
        if self._clock is not None:
            return self._timeline.age_s(frame)
        return received_s - self.sounding_received_s

    def warnings(self) -> Iterator[Notice]:
        waits = self._timeline.delay_s and self._clock is None
        is_plugin = isinstance(self._backend, GuardedBackend)
        if waits and is_plugin and self._backend.describe().get("emulated"):
            yield notice(
                "delay-in-real-time",
                "link.feedback_delay_s is a wait in real time on this backend, and has no effect "
                "unless its channel moves in real time; give it start_at, as hw.Emulator has",
            )
