"""The real link for a few frames: nothing else shows as surely that it works."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from baseband.arrays import Complex
from baseband.errors import RunError
from baseband.experiments.doctor.beam_findings import check_beams
from baseband.experiments.doctor.beams import WatchedLink
from baseband.experiments.doctor.bug_report import Evidence
from baseband.experiments.doctor.listening import (
    input_power,
    interference_finding,
    is_disturbed,
    listen,
    measure_interference,
)
from baseband.experiments.doctor.results import DoctorResult, Finding, note
from baseband.link.bench import Bench
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.precoding.allocation import InfeasibleError
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario, layout_of
from hw.backend import Backend, Burst

_TRIAL_FRAMES = 4
_USABLE_BER = 1e-2
_POOR_CONDITION_DB = 20.0
# Frames are found well below this SNR, so one that is lost above it is not too weak.
_STRONG_DB = 15.0


def try_link(scenario: Scenario, bench: Bench, result: DoctorResult, evidence: Evidence) -> None:
    """Listen, send the trial frames, and measure the beams."""
    with ExitStack() as stack:
        with evidence.timing("set up"):
            backend = stack.enter_context(bench.open(scenario))
        stack.enter_context(evidence.reading_back(backend))
        result.emulated |= bool(backend.describe().get("emulated"))
        trial = WatchedLink(scenario, backend, evidence.add_frame)
        with evidence.timing("listen"):
            silence = _listen(scenario, backend, result)
        with evidence.timing("trial"), evidence.recording(scenario, backend, trial.link.fading):
            scores = _send(trial)
        link, last = trial.link, trial.last
        scoreboard = Scoreboard(scenario, fading=link.fading)
        for score in scores:
            scoreboard.add(score)
        result.users = scoreboard.users()
        if len(link.sounded) == scenario.array.users and policy_of(scenario).beamformer.nulls:
            result.condition_db = _condition_db(link.channels, scenario)
            result.findings.append(_conditioning(result.condition_db))
        # The link's own advice for a missed sounding is more SNR, which fixes no fault.
        warnings = link.port.warnings() if link.port.faults() else link.warnings()
        faults = [link.port.faults(user) for user in range(backend.users)]
        beams_hold = True
        if backend.tx_ports > 1 and link.sounded:
            with evidence.timing("beams"):
                beams_hold = check_beams(scenario, backend, trial, result)
    for warning in warnings + scoreboard.warnings():
        note(result, "link", "warning", warning)
    for number, user in enumerate(result.users):
        own = [score for score in scores if score.user == number]
        rise_db = _rise_db(silence[number], last.arrivals[number].burst) if silence else 0.0
        beams = [] if beams_hold else ["the beams do not hold, so fix that first"]
        causes = faults[number] + beams + _causes(own, rise_db, result)
        result.findings.append(_user(user, causes, _more_snr(bench, result), scenario))


def _listen(scenario: Scenario, backend: Backend, result: DoctorResult) -> list[Sequence[Burst]]:
    layout = layout_of(scenario)
    try:
        silence = listen(backend, layout)
    except RunError as error:  # A plug-in may have no samples before its first waveform.
        note(result, "interference", "skipped", str(error))
        return []
    result.interference = [
        measure_interference(user, bursts, layout) for user, bursts in enumerate(silence, start=1)
    ]
    result.findings.append(interference_finding(result.interference))
    return silence


def _send(trial: WatchedLink) -> list[FrameScore]:
    try:
        return [score for _ in range(_TRIAL_FRAMES) for score in trial.step()]
    except InfeasibleError:
        # A design that a dead receiver has made infeasible would ask for more power.
        for fault in trial.link.port.faults():
            raise RunError(fault) from None
        raise


def _rise_db(silence: Sequence[Burst], burst: Burst) -> float:
    """How much more a user receives with the transmitter on."""
    return float(10 * np.log10(input_power([burst]) / input_power(silence)))


def _causes(scores: Sequence[FrameScore], rise_db: float, result: DoctorResult) -> list[str]:
    """Remedies for one user's trouble, where more power is not one."""
    user, statuses = scores[0].user, {score.status for score in scores}
    causes = []
    if result.interference and is_disturbed(result.interference[user]):
        causes.append("it receives interference, so remove that first")
    if statuses & {"overflow", "stale"}:
        causes.append("its bursts overflowed or were stale; lower radio.sample_rate_hz")
    if statuses & {"not found", "broken"} and rise_db >= _STRONG_DB:
        causes.append(
            f"its level rises by {rise_db:.0f} dB with TX on, so the signal is not too weak: raise "
            "radio.sample_rate_hz for a large carrier offset, and on an ADRV9009 check that "
            "radio.tx_fifo_samples is no more than the carrier board holds"
        )
    return causes


def _condition_db(channels: Complex, scenario: Scenario) -> float:
    """Of the selected users' rows in ``[carriers, users, rx, tx]``."""
    selected = plan_transmission(channels[None], policy_of(scenario)).selected[0]
    rows = channels[:, selected].reshape(len(channels), -1, channels.shape[-1])
    rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return round(float(20 * np.log10(np.median(np.linalg.cond(rows)))), 1)


def _conditioning(condition_db: float) -> Finding:
    detail = f"condition number {condition_db:.1f} dB"
    if condition_db <= _POOR_CONDITION_DB:
        return Finding(check="channel", status="ok", detail=detail)
    detail += (
        ": the selected users look alike, so zero forcing wastes power; check that each TX port "
        "is connected, and move the antennas apart or give the cables different phases"
    )
    return Finding(check="channel", status="warning", detail=detail)


def _more_snr(bench: Bench, result: DoctorResult) -> str:
    """How to raise the SNR. A lab that another process serves ignores this scenario's channel."""
    if bench.virtual or (result.emulated and not bench.boards):
        return "raise channel.snr_db"
    if result.scenario.radio.tx_gain_db < 0:
        return "raise radio.tx_gain_db"
    return "lower the path loss"


def _user(user: UserResult, causes: Sequence[str], more_snr: str, scenario: Scenario) -> Finding:
    check = f"user {user.user}"
    if user.frames_lost:
        detail = f"lost {user.frames_lost} of {_TRIAL_FRAMES} frames"
        remedy = f"check its antenna, cable and port in radio.users, then {more_snr}"
    elif user.ber is None:
        remedy = "give it power in [pattern]"
        if "min_rate" in policy_of(scenario).power.keys:
            remedy = "raise pattern.min_rate"
        detail = f"not served; {causes[0] if causes else remedy}"
        return Finding(check=check, status="warning", detail=detail)
    else:
        detail = f"SNR {user.snr_db:.1f} dB, carrier offset {user.cfo_hz:+.0f} Hz, "
        detail += f"{user.errors} errors in {user.bits} bits"
        if user.ber < _USABLE_BER:
            return Finding(check=check, status="ok", detail=detail)
        remedy = f"follow any warning above, then {more_snr} or use a smaller link.modulation"
    return Finding(
        check=check, status="failed", detail=f"{detail}; {causes[0] if causes else remedy}"
    )
