"""Whether beams hold: the nulls in real data frames, and the age of their sounding."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from baseband.arrays import Real
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, note
from baseband.link.loop import Exchange, Link
from baseband.link.scoring import FrameScore, decibels
from baseband.link.timeline import Timeline, jakes_leakage
from baseband.scenario.schema import Scenario, with_values
from hw.backend import Backend

# Powers are in units of the noise. A sounding's error alone leaks up to 1 into a null.
_VISIBLE_LEAK = 2.0
_LEAST_MEASURABLE = 0.1
_FAILED_NULL_DB, _SHALLOW_NULL_DB = 10.0, 20.0
_LEAST_PROBED_FRAMES, _MOST_PROBED_FRAMES = 6, 32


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

    def step(self) -> list[FrameScore]:
        """As ``Link.step``."""
        link = self.link
        age = link.frames_sent % link.scenario.waveform.sounding_interval + 1
        scores = link.step()
        self.ages_s.append(link.frames_sent * (link.sounding_age_s or 0) - sum(self.ages_s))
        beams = link.layout.beams // link.scenario.array.clusters
        for score in scores:
            leak = score.leak
            if leak and score.user in link.sounded:
                own = leak.own / (beams - leak.beams)
                leaked = (leak.leaked - leak.error) / leak.beams
                self.nulls.append(Null(score.user, age, own, leaked))
        return scores

    def run_ages_s(self, interval: int) -> Real:
        """The ages of a run's frames. Those that were not sent would follow at the same pace."""
        ages_s = np.array(self.ages_s)
        frame_s = (ages_s[-1] - ages_s[0]) / max(len(ages_s) - 1, 1)
        later_s = ages_s[-1] + frame_s * np.arange(1, interval - len(ages_s) + 1)
        return np.concatenate([ages_s[:interval], later_s])

    def _observe(self, exchange: Exchange) -> None:
        self.last = exchange
        self._observer(exchange)


def probe_sounding(scenario: Scenario, backend: Backend, *, with_nulls: bool) -> WatchedLink:
    """Send frames on one sounding: as many as a run does, or more to see how long nulls last."""
    frames = scenario.waveform.sounding_interval
    if with_nulls:
        frames = max(2 * frames, _LEAST_PROBED_FRAMES)
    frames = min(frames, _MOST_PROBED_FRAMES)
    one_sounding = with_values(scenario, {"waveform.sounding_interval": frames})
    probe = WatchedLink(one_sounding, backend, lambda _: None)
    for _ in range(frames):
        probe.step()
    return probe


def check_nulls(trial: WatchedLink, probe: WatchedLink, result: DoctorResult) -> bool:
    """Measure how deep the nulls are and how long they last, and return whether they hold."""
    if not trial.nulls:
        reason = "the beams have no nulls, or no user with one received a frame"
        note(result, "null depth", "skipped", reason)
        return True
    check = result.beams
    assert check is not None
    interval = trial.link.scenario.waveform.sounding_interval
    nulls = _mean_by_user([null for null in trial.nulls + probe.nulls if null.age <= interval])
    # Report a null that really leaks, rather than a shallower one that is only limited by noise.
    shallow = [null for null in nulls if null.leaks(_SHALLOW_NULL_DB)]
    worst = min(shallow or nulls, key=lambda null: null.depth_db)
    check.null_depth_db = round(worst.depth_db, 1)
    note(result, "null depth", *_null_depth(worst))
    note(result, "sounding", *_measure_lifetime(probe, interval, check))
    return not shallow


def check_age(scenario: Scenario, probe: WatchedLink, result: DoctorResult) -> None:
    """The sounding's age in a run, the Doppler that it allows, and its value for the emulator."""
    interval = scenario.waveform.sounding_interval
    age_s = float(probe.run_ages_s(interval).mean())
    # Even with no delay, the frames take their own time on the air.
    on_air = replace(Timeline.of(scenario), delay_s=0.0)
    air_s = (on_air.age_s(0) + on_air.age_s(interval - 1)) / 2
    lost = 10 ** (-_FAILED_NULL_DB / 10)
    # The leakage depends on f_D τ alone, and rises until that is 0.38.
    doppler_hz = brentq(lambda cycles: jakes_leakage(cycles, 1.0) - lost, 0, 0.38) / age_s
    result.sounding_age_s = _rounded(age_s)
    result.max_doppler_hz = _rounded(doppler_hz)
    result.feedback_delay_s = _rounded(max(round(age_s - air_s, 9), 0))
    detail = (
        f"{1e3 * result.sounding_age_s:g} ms, so nulls are lost above {doppler_hz:.2g} Hz of "
        f"Doppler, where the leakage 1 − J0²(2π f_D τ) is −{_FAILED_NULL_DB:.0f} dB; to emulate "
        f"this bench, set link.feedback_delay_s = {result.feedback_delay_s:g}"
    )
    note(result, "sounding age", "ok", detail)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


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
            f"{detail}, so zero forcing leaks; follow any other warning, and if there is none, "
            "lower radio.tx_gain_db against distortion"
        )
    if null.depth_db < _FAILED_NULL_DB:
        return "warning", f"{detail}, whose own beam is too near the noise to show a null"
    return "ok", detail if null.leak > _VISIBLE_LEAK else f"{detail}, where noise hides the rest"


def _measure_lifetime(probe: WatchedLink, interval: int, check: BeamCheck) -> tuple[Status, str]:
    """Put into ``check`` how long a sounding stays good and how long it is used, and judge that."""
    ages_s = probe.ages_s
    check.frames_probed = len(ages_s)
    check.loop_delay_s = round(float(probe.run_ages_s(interval)[-1]), 4)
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
