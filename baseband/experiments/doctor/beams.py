"""Whether beams hold: the nulls in real data frames, and the phases of the TX ports."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, squared
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, note
from baseband.link.loop import Exchange, Link, sounding_in
from baseband.link.scoring import FrameScore, decibels
from baseband.scenario.schema import Scenario, with_values
from baseband.waveform.estimation import least_squares_estimate
from baseband.waveform.modulator import sounding_frame
from hw.backend import Backend

# Powers are in units of the noise. A sounding's error alone leaks up to 1 into a null.
_VISIBLE_LEAK = 2.0
_LEAST_MEASURABLE = 0.1
_FAILED_NULL_DB, _SHALLOW_NULL_DB = 10.0, 20.0
_LEAST_PROBED_FRAMES, _MOST_PROBED_FRAMES = 6, 32
_PHASE_SOUNDINGS = 7
# A phase step is used only if it is measured to within this error.
_MOST_PHASE_ERROR_DEG = 4.0
# A phase error φ between two equal ports leaves a null of cot²(φ / 2): 11 dB, and 21 dB.
_FAILED_PHASE_DEG, _POOR_PHASE_DEG = 30.0, 10.0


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

    def leaks(self, wanted_db: float) -> bool:
        """Whether it is less deep than ``wanted_db``, for another reason than noise."""
        return self.leak > _VISIBLE_LEAK and self.depth_db < wanted_db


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
        age = link.frames_sent % link.scenario.waveform.sounding_interval + 1
        scores = link.step()
        for score in scores:
            leak = score.leak
            if leak and score.user in link.sounded:
                own = leak.own / (link.layout.beams - leak.beams)
                leaked = (leak.leaked - leak.error) / leak.beams
                self.nulls.append(Null(score.user, age, own, leaked))
        return scores

    def sound_again(self, times: int) -> Complex:
        """``[times, carriers, users, rx, tx]``, each from a new buffer. A missed one is zeros."""
        link = self.link
        channels = np.zeros((times, *link.channels.shape), np.complex128)
        for number in range(times):
            header = replace(self.last.header, sounding=True, number=number + 1)
            arrivals = link.port.carry(sounding_frame(link.layout, header), header)
            for user, each in enumerate(arrivals):
                found = sounding_in(
                    each.burst.samples, each.sync, link.layout, least_squares_estimate
                )
                if found is not None:
                    channels[number, :, user] = found.channel
        return channels

    def _observe(self, exchange: Exchange) -> None:
        now_s = time.perf_counter()
        if exchange.header.sounding:
            self._sounded_at_s = now_s
        else:
            self.ages_s.append(now_s - self._sounded_at_s)
        self.last = exchange
        self._observer(exchange)


def check_beams(
    scenario: Scenario, backend: Backend, trial: WatchedLink, result: DoctorResult
) -> bool:
    """After the trial frames, measure whether several TX ports act as one array."""
    step_deg = _phase_step_deg(trial.sound_again(_PHASE_SOUNDINGS))
    result.beams = check = BeamCheck(port_phase_deg=step_deg)
    note(result, "port phase", *_port_phase(step_deg))
    steady = (step_deg or 0) <= _FAILED_PHASE_DEG
    if not trial.nulls:
        reason = "the beams have no nulls, or no user with one received a frame"
        note(result, "null depth", "skipped", reason)
        return steady
    interval = scenario.waveform.sounding_interval
    frames = min(max(2 * interval, _LEAST_PROBED_FRAMES), _MOST_PROBED_FRAMES)
    one_sounding = with_values(scenario, {"waveform.sounding_interval": frames})
    probe = WatchedLink(one_sounding, backend, lambda _: None)
    for _ in range(frames):
        probe.step()
    nulls = _mean_by_user([null for null in trial.nulls + probe.nulls if null.age <= interval])
    # Report a null that really leaks, rather than a shallower one that is only limited by noise.
    shallow = [null for null in nulls if null.leaks(_SHALLOW_NULL_DB)]
    worst = min(shallow or nulls, key=lambda null: null.depth_db)
    check.null_depth_db = round(worst.depth_db, 1)
    note(result, "null depth", *_null_depth(worst))
    note(result, "sounding", *_measure_lifetime(probe, interval, check))
    return steady and not shallow


def _phase_step_deg(soundings: Complex) -> float | None:
    """The worst port's RMS phase step from one sounding to the next, if any port shows one."""
    channels = soundings.reshape(len(soundings), -1, soundings.shape[-1])
    strongest = int(squared(channels).sum(axis=(0, 1)).argmax())
    # Against one port, each receiver's own phase and delay drop out.
    relative = np.delete(channels, strongest, axis=-1) * channels[..., [strongest]].conj()
    changes = relative[1:] * relative[:-1].conj()
    totals = changes.sum(axis=1)
    steps = np.angle(totals)
    scatter = np.linalg.norm((changes * np.exp(-1j * steps[:, None])).imag, axis=1)
    reliable = scatter < np.deg2rad(_MOST_PHASE_ERROR_DEG) * np.abs(totals)
    if not reliable.any():
        return None
    mean_squares = np.sum(steps**2, axis=0, where=reliable) / np.maximum(reliable.sum(axis=0), 1)
    return round(float(np.rad2deg(np.sqrt(mean_squares.max()))), 1)


def _port_phase(step_deg: float | None) -> tuple[Status, str]:
    if step_deg is None:
        return "skipped", "no user receives two TX ports clearly enough to compare their phases"
    detail = f"the TX ports' phases move by {step_deg:.1f}° RMS from one buffer to the next"
    if step_deg <= _POOR_PHASE_DEG:
        return "ok", detail
    return "failed" if step_deg > _FAILED_PHASE_DEG else "warning", (
        f"{detail}, so beams miss; keep all still near the antennas, and if it is the same "
        "through cables, the board is not coherent: restart it, and check its clocks"
    )


def _mean_by_user(nulls: Sequence[Null]) -> list[Null]:
    means = []
    for user in sorted({null.user for null in nulls}):
        own, leak = np.mean([(null.own, null.leak) for null in nulls if null.user == user], axis=0)
        means.append(Null(user, 0, float(own), float(leak)))
    return means


def _null_depth(null: Null) -> tuple[Status, str]:
    detail = f"{null.depth_db:.1f} dB at user {null.user + 1}, the worst"
    if null.leaks(_SHALLOW_NULL_DB):
        return "failed" if null.leaks(_FAILED_NULL_DB) else "warning", (
            f"{detail}, so zero forcing leaks; see the port phase and the sounding, and if both "
            "are good, lower radio.tx_gain_db against distortion"
        )
    if null.depth_db < _FAILED_NULL_DB:
        return "warning", f"{detail}, whose own beam is too near the noise to show a null"
    return "ok", detail if null.leak > _VISIBLE_LEAK else f"{detail}, where noise hides the rest"


def _measure_lifetime(probe: WatchedLink, interval: int, check: BeamCheck) -> tuple[Status, str]:
    """Put into ``check`` how long a sounding stays good and how long it is used, and judge that."""
    ages_s = probe.ages_s
    check.frames_probed = len(ages_s)
    # An interval that is longer than the probe is extrapolated at the probe's time for a frame.
    frame_s = (ages_s[-1] - ages_s[0]) / (len(ages_s) - 1)
    probed = min(interval, len(ages_s))
    check.loop_delay_s = round(ages_s[probed - 1] + (interval - probed) * frame_s, 4)
    if not probe.nulls:
        return "skipped", "no user with a null received a frame"
    failed_ages = [null.age for null in probe.nulls if null.leaks(_FAILED_NULL_DB)]
    failed_at = min(failed_ages, default=np.inf)
    # A frame that was lost shows nothing, so only one that arrived can be the last good one.
    good = max((null.age for null in probe.nulls if null.age < failed_at), default=0)
    check.good_frames = good
    check.good_for_s = round(ages_s[good - 1], 4) if good else 0.0
    detail = (
        f"stays good for {'' if failed_ages else 'at least '}{good} frame(s), "
        f"{1e3 * check.good_for_s:.0f} ms; the loop uses it for {interval}, "
        f"{1e3 * check.loop_delay_s:.0f} ms"
    )
    if good >= (2 * interval if failed_ages else interval):
        return "ok", detail
    remedy = f"set waveform.sounding_interval = {max(good // 2, 1)}"
    if not good or interval == 1:
        remedy = "keep all still near the antennas, use cables, or lower waveform.symbols"
    return "failed" if failed_ages and good < interval else "warning", f"{detail}; {remedy}"
