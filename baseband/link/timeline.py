"""The link's time line, which the waveform and the symbol level share.

::

    | sounding | link.feedback_delay_s | frame 0 | frame 1 | ...
    0

Each sounding starts a new drop of the channel at time 0. The bursts that a backend takes have no
effect on time. The delay is not air time, because other links could use the air meanwhile.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple, Self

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
        return window_middles(self.layout, symbols) / self.rate_hz

    def age_s(self, frame: int) -> float:
        """From ``sounded_s`` to the middle of a data frame."""
        return float(self.frame_start_s(frame + 0.5)) - self.sounded_s


def window_middles(layout: FrameLayout, symbols: ArrayLike) -> Real:
    """The samples from the start of a frame to the middle of these OFDM symbols' FFT windows."""
    first = window_start(layout) + (layout.fft_size - 1) / 2
    return first + np.multiply(symbols, layout.symbol_length)


class Pacer:
    """Starts each frame on time, and measures how old its sounding is.

    An emulator is told the time. Any other backend works in real time, and is far slower than the
    air, so the link can only wait until at least the feedback delay has passed.
    """

    def __init__(self, backend: Backend, timeline: Timeline) -> None:
        self._timeline = timeline
        self._backend = backend
        self._emulator = backend if isinstance(backend, KeepsTime) else None
        self._sounding_received_s = 0.0
        self._frames_since_sounding = 0
        self._frames = 0
        self._total_age_s = 0.0

    @property
    def mean_age_s(self) -> float | None:
        """The mean time from a sounding to its data frames, once there has been such a frame."""
        return self._total_age_s / self._frames if self._frames else None

    def before_frame(self, *, sounding: bool) -> None:
        timeline = self._timeline
        if self._emulator is not None:
            frame_start_s = float(timeline.frame_start_s(self._frames_since_sounding))
            self._emulator.start_at(0.0 if sounding else frame_start_s)
        elif not sounding:
            time.sleep(max(self._sounding_received_s + timeline.delay_s - time.perf_counter(), 0))

    def after_frame(self, received_s: float, *, sounding: bool) -> None:
        """Count a frame, whose bursts came at this real time."""
        if sounding:
            self._sounding_received_s, self._frames_since_sounding = received_s, 0
            return
        if self._emulator is None:
            self._total_age_s += received_s - self._sounding_received_s
        else:
            self._total_age_s += self._timeline.age_s(self._frames_since_sounding)
        self._frames_since_sounding += 1
        self._frames += 1

    def warnings(self) -> list[Notice]:
        backend = self._backend
        waits_for_plugin = isinstance(backend, GuardedBackend) and self._emulator is None
        if not (self._timeline.delay_s and waits_for_plugin and backend.describe().get("emulated")):
            return []
        return [
            notice(
                "delay-in-real-time",
                "link.feedback_delay_s is a wait in real time on this backend, and has no effect "
                "unless its channel moves in real time; give it start_at, as hw.Emulator has",
            )
        ]


class Ageing(NamedTuple):
    """The mean age of a link's soundings, and its channel's Doppler frequency if that is known."""

    age_s: float
    doppler_hz: float


def jakes_leakage(doppler_hz: float, age_s: float) -> float:
    """``1 − ρ²``, with ``ρ = J0(2π f_D τ)``: the share of a channel that its old value misses.

    >>> round(jakes_leakage(0.5, 0.15), 2)
    0.11
    """
    from scipy.special import j0

    return float(1 - j0(2 * np.pi * doppler_hz * age_s) ** 2)
