"""Measuring whether beams hold: nulls in real data frames, and the phases of the TX ports."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.link.loop import Exchange, Link
from baseband.link.scoring import FrameScore, decibels
from baseband.scenario.schema import Scenario
from baseband.waveform.demodulator import demodulate_sounding
from baseband.waveform.estimation import least_squares_estimate
from baseband.waveform.modulator import sounding_frame
from baseband.waveform.tracking import BrokenFrame
from hw.backend import Backend

# Powers are in units of the noise. A sounding's error alone leaks up to 1 into a null.
_VISIBLE_LEAK = 2.0
_LEAST_MEASURABLE = 0.1
_PHASE_SOUNDINGS = 7
# A phase step is used only if it is measured to within this error.
_MOST_PHASE_ERROR_DEG = 4.0


@dataclass(frozen=True)
class Null:
    """One selected user in one data frame. Powers are over its noise, for one beam and antenna.

    Attributes:
        age: The frame's number after its sounding, from 1.
        own: The power of the beams that are meant to reach the user.
        leak: The power of the beams that are nulled at the user.
    """

    user: int
    age: int
    own: float
    leak: float

    @property
    def depth_db(self) -> float:
        return decibels(max(self.own, _LEAST_MEASURABLE) / max(self.leak, _LEAST_MEASURABLE))

    @property
    def leaks(self) -> bool:
        """Whether the leak is more than noise accounts for."""
        return self.leak > _VISIBLE_LEAK


def mean_by_user(nulls: Sequence[Null]) -> list[Null]:
    """Each user's mean powers over its frames."""
    means = []
    for user in sorted({null.user for null in nulls}):
        own, leak = np.mean([(null.own, null.leak) for null in nulls if null.user == user], axis=0)
        means.append(Null(user, 0, float(own), float(leak)))
    return means


class WatchedLink:
    """The real link, with the nulls and the age of each data frame noted.

    Attributes:
        ages_s: For each data frame, the time since its sounding.
        last: The latest frame.
    """

    last: Exchange

    def __init__(
        self, scenario: Scenario, backend: Backend, observer: Callable[[Exchange], None]
    ) -> None:
        self.link = Link(scenario, backend, self._observe)
        self.nulls: list[Null] = []
        self.ages_s: list[float] = []
        self._observer = observer
        self._sounded_at_s = 0.0

    def step(self) -> list[FrameScore]:
        """As ``Link.step``."""
        link = self.link
        link.design()
        age = link.frames_sent % link.scenario.waveform.sounding_interval + 1
        scores = link.step()
        for score in scores:
            leak = score.leak
            if leak and score.user in link.sounded:
                own = leak.own / (link.layout.beams - leak.beams)
                leaked = (leak.leaked - leak.error) / leak.beams
                self.nulls.append(Null(score.user, age, own, leaked))
        return scores

    def port_phase_deg(self) -> float | None:
        """Sound several times, each from a new buffer, and see how the ports' phases move."""
        link = self.link
        layout = link.layout
        shape = (_PHASE_SOUNDINGS, *link.channels.shape)
        channels = np.zeros(shape, np.complex64)
        for number in range(_PHASE_SOUNDINGS):
            header = replace(self.last.header, sounding=True, number=number + 1)
            arrivals = link.port.carry(sounding_frame(layout, header), header)
            for user, arrival in enumerate(arrivals):
                if arrival.sync is not None:
                    with suppress(BrokenFrame):
                        channels[number, :, user] = demodulate_sounding(
                            arrival.burst.samples, arrival.sync, layout, least_squares_estimate
                        ).channel
        steps_deg = _phase_steps_deg(channels.reshape(_PHASE_SOUNDINGS, -1, layout.tx_ports))
        return round(float(max(steps_deg)), 1) if steps_deg else None

    def _observe(self, exchange: Exchange) -> None:
        now_s = time.perf_counter()
        if exchange.header.sounding:
            self._sounded_at_s = now_s
        else:
            self.ages_s.append(now_s - self._sounded_at_s)
        self.last = exchange
        self._observer(exchange)


def _phase_steps_deg(channels: Complex) -> list[Real]:
    """The RMS phase step of each port that shows one, from ``[soundings, paths, ports]``."""
    channels = channels.astype(np.complex128)
    strongest = int(squared(channels).sum(axis=(0, 1)).argmax())
    # Against one port, each receiver's own phase and delay drop out.
    relative = np.delete(channels, strongest, axis=-1) * channels[..., [strongest]].conj()
    changes = relative[1:] * relative[:-1].conj()
    totals = changes.sum(axis=1)
    steps = np.angle(totals)
    scatter = np.linalg.norm((changes * np.exp(-1j * steps[:, None])).imag, axis=1)
    reliable = scatter < np.deg2rad(_MOST_PHASE_ERROR_DEG) * np.abs(totals)
    return [
        np.rad2deg(np.sqrt(np.mean(port[known] ** 2)))
        for port, known in zip(steps.T, reliable.T, strict=True)
        if known.any()
    ]
