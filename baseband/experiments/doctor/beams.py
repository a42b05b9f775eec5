"""Whether beams hold: the nulls in real data frames, and the age of their sounding."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from baseband.arrays import Real
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, note
from baseband.link.loop import Link
from baseband.link.scoring import FrameScore, decibels
from baseband.link.timeline import Timeline
from baseband.scenario.schema import Scenario, with_values
from hw.backend import Backend

# Powers are in units of the noise. A sounding's error alone leaks up to 1 into a null.
_VISIBLE_LEAK = 2.0
_LEAST_MEASURABLE = 0.1
_FAILED_NULL_DB, _SHALLOW_NULL_DB = 10.0, 20.0
# The f_D τ at which the leakage 1 − J0²(2π f_D τ) reaches the 10 dB of a failed null.
_DOPPLER_TIMES_AGE = 0.072578
_LEAST_PROBED_FRAMES, _MOST_PROBED_FRAMES = 6, 32


class Null(NamedTuple):
    """One selected user in one data frame. Powers are SNRs, for one beam and one antenna.

    Attributes:
        age: The frame's number after its sounding, from 1.
        wanted: The power of the beams that are meant to reach the user.
        leak: The power of the beams that are nulled at the user.
    """

    user: int
    age: int
    wanted: float
    leak: float

    @property
    def depth_db(self) -> float:
        return decibels(max(self.wanted, _LEAST_MEASURABLE) / max(self.leak, _LEAST_MEASURABLE))

    def leaks(self, least_db: float) -> bool:
        """Whether it is less deep than ``least_db``, and noise is not the cause."""
        return self.leak > _VISIBLE_LEAK and self.depth_db < least_db


@dataclass
class Frames:
    """Data frames on the real link: the users' scores, the nulls, and each frame's sounding age."""

    scores: list[FrameScore] = field(default_factory=list)
    nulls: list[Null] = field(default_factory=list)
    ages_s: list[float] = field(default_factory=list)

    def run_ages_s(self, interval: int) -> Real:
        """The ages of a run's frames. Frames that were not sent would follow at the same pace."""
        ages_s = np.array(self.ages_s)
        frame_s = (ages_s[-1] - ages_s[0]) / max(len(ages_s) - 1, 1)
        later_s = ages_s[-1] + frame_s * np.arange(1, interval - len(ages_s) + 1)
        return np.concatenate([ages_s[:interval], later_s])


def send_frames(link: Link, count: int) -> Frames:
    """Send the first ``count`` frames of a new link."""
    frames = Frames()
    for number in range(count):
        scores = link.step()
        frames.scores += scores
        frames.ages_s.append(link.frame_age_s)
        age = number % link.scenario.waveform.sounding_interval + 1
        beams = link.layout.beams // link.scenario.array.clusters
        for score in scores:
            if (leak := score.leak) and score.user in link.sounded:
                wanted = leak.own / (beams - leak.beams)
                leaked = (leak.leaked - leak.error) / leak.beams
                frames.nulls.append(Null(score.user, age, wanted, leaked))
    return frames


def probe_sounding(scenario: Scenario, backend: Backend, *, with_nulls: bool) -> Frames:
    """Send frames on one sounding: as many as a run does, or more to see how long nulls last."""
    count = scenario.waveform.sounding_interval
    if with_nulls:
        count = max(2 * count, _LEAST_PROBED_FRAMES)
    count = min(count, _MOST_PROBED_FRAMES)
    one_sounding = with_values(scenario, {"waveform.sounding_interval": count})
    return send_frames(Link(one_sounding, backend), count)


def check_nulls(trial: Frames, probe: Frames, interval: int, result: DoctorResult) -> bool:
    """Measure how deep the nulls are and how long they last, and return whether they hold."""
    if not trial.nulls:
        reason = "the beams have no nulls, or no user with a null received a frame"
        note(result, "null depth", "skipped", reason)
        return True
    assert result.beams is not None
    nulls = [null for null in trial.nulls + probe.nulls if null.age <= interval]
    means = []
    for user in sorted({null.user for null in nulls}):
        powers = [(null.wanted, null.leak) for null in nulls if null.user == user]
        means.append(Null(user, 0, *np.mean(powers, axis=0)))
    # Report a null that really leaks, and not a shallower null that only noise limits.
    leaking = [null for null in means if null.leaks(_SHALLOW_NULL_DB)]
    worst = min(leaking or means, key=lambda null: null.depth_db)
    result.beams.null_depth_db = round(worst.depth_db, 1)
    note(result, "null depth", *_judge_depth(worst))
    note(result, "sounding", *_judge_lifetime(probe, interval, result.beams))
    return not leaking


def _judge_depth(null: Null) -> tuple[Status, str]:
    detail = f"{null.depth_db:.1f} dB at the worst user, user {null.user + 1}"
    if null.leaks(_SHALLOW_NULL_DB):
        detail += (
            ", so zero forcing leaks; follow any other warning, and if there is none, lower "
            "radio.tx_gain_db to reduce distortion"
        )
        return ("failed" if null.leaks(_FAILED_NULL_DB) else "warning"), detail
    if null.depth_db < _FAILED_NULL_DB:
        return "warning", f"{detail}, whose beam is too near the noise to show a null"
    if null.leak <= _VISIBLE_LEAK:
        detail += "; noise hides a deeper null"
    return "ok", detail


def _judge_lifetime(probe: Frames, interval: int, beams: BeamCheck) -> tuple[Status, str]:
    """Compare how long a sounding stays good with how long it is used. Store both in ``beams``."""
    beams.frames_probed = len(probe.ages_s)
    beams.loop_delay_s = round(float(probe.run_ages_s(interval)[-1]), 4)
    if not probe.nulls:
        return "skipped", "no user with a null received a frame"
    failed_ages = [null.age for null in probe.nulls if null.leaks(_FAILED_NULL_DB)]
    failed_at = min(failed_ages, default=np.inf)
    # A lost frame is no evidence, so the last good frame must be one that arrived.
    good = max((null.age for null in probe.nulls if null.age < failed_at), default=0)
    beams.good_frames = good
    beams.good_for_s = round(probe.ages_s[good - 1], 4) if good else 0.0
    detail = (
        f"stays good for {'' if failed_ages else 'at least '}{good} frame(s), "
        f"{1e3 * beams.good_for_s:.0f} ms; a run uses it for {interval} frame(s), "
        f"{1e3 * beams.loop_delay_s:.0f} ms"
    )
    if good >= (2 * interval if failed_ages else interval):
        return "ok", detail
    remedy = f"set waveform.sounding_interval = {max(good // 2, 1)}"
    if not good or interval == 1:
        remedy = "let nothing move near the antennas, use cables, or lower waveform.symbols"
    status: Status = "failed" if failed_ages and good < interval else "warning"
    return status, f"{detail}; {remedy}"


def check_age(scenario: Scenario, probe: Frames, result: DoctorResult) -> None:
    """The sounding's age in a run, the Doppler that it allows, and its value for the emulator."""
    interval = scenario.waveform.sounding_interval
    age_s = float(probe.run_ages_s(interval).mean())
    # Even with no delay, the frames take some time on the air.
    on_air = replace(Timeline.of(scenario), delay_s=0.0)
    air_s = (on_air.age_s(0) + on_air.age_s(interval - 1)) / 2
    result.sounding_age_s = _rounded(age_s)
    result.max_doppler_hz = _rounded(_DOPPLER_TIMES_AGE / age_s)
    result.feedback_delay_s = _rounded(max(round(age_s - air_s, 9), 0))
    detail = (
        f"{1e3 * result.sounding_age_s:g} ms, so nulls are less than {_FAILED_NULL_DB:.0f} dB deep "
        f"above {result.max_doppler_hz:.2g} Hz of Doppler; to emulate this bench, set "
        f"link.feedback_delay_s = {result.feedback_delay_s:g}"
    )
    note(result, "sounding age", "ok", detail)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
