"""The trial: a few frames on the real link, and what they show for each user."""

from contextlib import ExitStack
from functools import partial

import numpy as np

from baseband.arrays import Complex
from baseband.experiments.doctor import beams
from baseband.experiments.doctor.bug_report import Evidence
from baseband.experiments.doctor.coherence import check_coherence
from baseband.experiments.doctor.listening import input_power, is_disturbed, listen
from baseband.experiments.doctor.results import DoctorResult, Status, note
from baseband.link.bench import Bench
from baseband.link.loop import Link
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import decibels
from baseband.notices import sentences
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario
from hw.backend import Backend

_TRIAL_FRAMES = 4
_USABLE_BER = 1e-2
_POOR_CONDITION_DB = 20.0
# Frames are found well below this SNR, so a frame that is lost above it was not too weak.
_STRONG_DB = 15.0


def try_link(scenario: Scenario, bench: Bench, result: DoctorResult, evidence: Evidence) -> None:
    """Listen, send the trial frames, and measure the beams."""
    with ExitStack() as stack:
        with evidence.timing("set up"):
            backend = stack.enter_context(bench.open(scenario))
        stack.push(partial(evidence.read_back, backend))
        result.emulated |= bool(backend.describe().get("emulated"))
        link = Link(scenario, backend, evidence.add_frame)
        with evidence.timing("listen"):
            silent_powers = listen(backend, link.layout, result)
        with evidence.timing("trial"), evidence.recording(scenario, backend, link.fading):
            trial = beams.send_frames(link, _TRIAL_FRAMES)
        scoreboard = Scoreboard(scenario, fading=link.fading, layout=link.layout)
        for score in trial.scores:
            scoreboard.add(score)
        result.users = scoreboard.users()
        if len(link.sounded) == scenario.array.users and policy_of(scenario).beamformer.nulls:
            _check_condition(link.channels, scenario, result)
        warnings = link.warnings() + scoreboard.warnings()
        with evidence.timing("beams"):
            beams_hold = _check_beams(scenario, backend, link, trial, result)
    for warning in sentences(warnings):
        note(result, "link", "warning", warning)
    for number, user in enumerate(result.users):
        statuses = {score.status for score in trial.scores if score.user == number}
        cause = ""
        if faults := link.port.faults(number):
            cause = str(faults[0])
        elif not beams_hold:
            cause = "the beams do not hold, so fix that first"
        elif result.interference and is_disturbed(result.interference[number]):
            cause = "it receives interference, so remove that first"
        elif statuses & {"overflow", "stale"}:
            cause = "its bursts overflowed or were stale; lower radio.sample_rate_hz"
        elif statuses & {"not found", "broken"} and silent_powers:
            rise = input_power(evidence.last.arrivals[number].burst) / silent_powers[number]
            cause = _strong_signal_cause(decibels(rise))
        verdict = _judge_user(user, cause, _more_snr(bench, result), scenario)
        note(result, f"user {user.user}", *verdict)


def _check_beams(
    scenario: Scenario, backend: Backend, link: Link, trial: beams.Frames, result: DoctorResult
) -> bool:
    """After the trial frames, measure the array and its soundings. Return whether beams hold."""
    beams_hold = True
    # Boards that start far apart can be the reason why no sounding arrived.
    if backend.tx_ports > 1 and (link.sounded or len(scenario.radio.transmitters) > 1):
        beams_hold = check_coherence(scenario, backend, link.sounding_age_s or 0, result)
    if link.sounded:
        probe = beams.probe_sounding(scenario, backend, with_nulls=bool(trial.nulls))
        if backend.tx_ports > 1:
            interval = scenario.waveform.sounding_interval
            beams_hold &= beams.check_nulls(trial, probe, interval, result)
        beams.check_age(scenario, probe, result)
    return beams_hold


def _strong_signal_cause(rise_db: float) -> str:
    if not rise_db >= _STRONG_DB:
        return ""
    return (
        f"its level rises by {rise_db:.0f} dB with TX on, so the signal is not too weak: raise "
        "radio.sample_rate_hz for a large carrier offset, and on an ADRV9009 check that "
        "radio.tx_fifo_samples is no more than the carrier board holds"
    )


def _check_condition(channels: Complex, scenario: Scenario, result: DoctorResult) -> None:
    """The worst cluster's median condition number, from ``[carriers, users, rx, tx]``."""
    selected = plan_transmission(channels[None], policy_of(scenario)).selected[0]
    clusters = scenario.array.clusters
    parts = zip(np.split(channels, clusters, axis=3), np.split(selected, clusters), strict=True)
    rows = np.array([part[:, users].reshape(len(part), -1, part.shape[3]) for part, users in parts])
    rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    worst = np.median(np.linalg.cond(rows), axis=1).max()
    result.condition_db = round(float(20 * np.log10(worst)), 1)
    detail = f"condition number {result.condition_db:.1f} dB"
    poor = result.condition_db > _POOR_CONDITION_DB
    if poor:
        detail += (
            ": the selected users have similar channels, so zero forcing wastes power; check that "
            "each TX port is connected, and move the antennas apart or vary the cable lengths"
        )
    note(result, "channel", "warning" if poor else "ok", detail)


def _more_snr(bench: Bench, result: DoctorResult) -> str:
    """How to raise the SNR. A lab that another process serves ignores this scenario's channel."""
    if bench.virtual or (result.emulated and not bench.boards):
        return "raise channel.snr_db"
    if result.scenario.radio.tx_gain_db < 0:
        return "raise radio.tx_gain_db"
    return "lower the path loss"


def _judge_user(
    user: UserResult, cause: str, more_snr: str, scenario: Scenario
) -> tuple[Status, str]:
    """One user's verdict. A known ``cause`` takes the place of the usual remedy."""
    if user.frames_lost:
        remedy = f"check its antenna, cable and port in radio.users, then {more_snr}"
        return "failed", f"lost {user.frames_lost} of {_TRIAL_FRAMES} frames; {cause or remedy}"
    if user.ber is None:
        has_floors = "min_rate" in policy_of(scenario).power.keys
        remedy = "raise pattern.min_rate" if has_floors else "give it power in [pattern]"
        return "warning", f"not served; {cause or remedy}"
    detail = f"SNR {user.snr_db:.1f} dB, carrier offset {user.cfo_hz:+.0f} Hz, "
    detail += f"{user.errors} errors in {user.bits} bits"
    if user.ber < _USABLE_BER:
        return "ok", detail
    remedy = f"follow any warning above, then {more_snr} or use a smaller link.modulation"
    return "failed", f"{detail}; {cause or remedy}"
