"""The trial: a few frames on the real link, and what they show for each user."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from baseband.arrays import Complex
from baseband.errors import RunError
from baseband.experiments.doctor.beams import WatchedLink, check_age, check_nulls, probe_sounding
from baseband.experiments.doctor.bug_report import Evidence
from baseband.experiments.doctor.coherence import check_coherence
from baseband.experiments.doctor.listening import input_power, is_disturbed, listen
from baseband.experiments.doctor.results import DoctorResult, Status, note
from baseband.link.bench import Bench
from baseband.link.results import UserResult
from baseband.link.scoreboard import Scoreboard
from baseband.link.scoring import FrameScore
from baseband.precoding.allocation import InfeasibleError
from baseband.precoding.transmitter import plan_transmission
from baseband.scenario.parts import policy_of
from baseband.scenario.schema import Scenario
from hw.backend import Backend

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
        link = trial.link
        with evidence.timing("listen"):
            silence = listen(backend, link.layout, result)
        with evidence.timing("trial"), evidence.recording(scenario, backend, link.fading):
            scores = _send(trial)
        last = trial.last
        scoreboard = Scoreboard(scenario, fading=link.fading)
        for score in scores:
            scoreboard.add(score)
        result.users = scoreboard.users()
        if len(link.sounded) == scenario.array.users and policy_of(scenario).beamformer.nulls:
            _check_condition(link.channels, scenario, result)
        # The link's own advice for a missed sounding is more SNR, which fixes no fault.
        warnings = link.port.warnings() if link.port.faults() else link.warnings()
        faults = [link.port.faults(user) for user in range(backend.users)]
        with evidence.timing("beams"):
            beams_hold = _check_beams(scenario, backend, trial, result)
    for warning in warnings + scoreboard.warnings():
        note(result, "link", "warning", str(warning))
    for number, user in enumerate(result.users):
        own = [score for score in scores if score.user == number]
        rise_db = 0.0
        if silence:
            with_tx = input_power([last.arrivals[number].burst])
            rise_db = 10 * np.log10(with_tx / input_power(silence[number]))
        if faults[number]:
            cause = str(faults[number][0])
        elif not beams_hold:
            cause = "the beams do not hold, so fix that first"
        else:
            cause = _cause(own, rise_db, result)
        note(result, f"user {user.user}", *_user(user, cause, _more_snr(bench, result), scenario))


def _send(trial: WatchedLink) -> list[FrameScore]:
    try:
        return [score for _ in range(_TRIAL_FRAMES) for score in trial.step()]
    except InfeasibleError:
        # A dead receiver can make the design infeasible, and more power would not fix that.
        faults = trial.link.port.faults()
        if faults:
            raise RunError(str(faults[0])) from None
        raise


def _check_beams(
    scenario: Scenario, backend: Backend, trial: WatchedLink, result: DoctorResult
) -> bool:
    """After the trial frames, measure the array and its soundings. Return whether beams hold."""
    link = trial.link
    beams_hold = True
    # Boards that start far apart can be the reason why no sounding arrived.
    if backend.tx_ports > 1 and (link.sounded or len(scenario.radio.transmitters) > 1):
        beams_hold = check_coherence(scenario, backend, link.sounding_age_s or 0, result)
    if link.sounded:
        probe = probe_sounding(scenario, backend, with_nulls=bool(trial.nulls))
        if backend.tx_ports > 1:
            beams_hold &= check_nulls(trial, probe, result)
        check_age(scenario, probe, result)
    return beams_hold


def _cause(scores: Sequence[FrameScore], rise_db: float, result: DoctorResult) -> str:
    """A cause of one user's errors that more power would not fix, with its remedy, or "".

    Args:
        rise_db: How much more the user receives with the transmitter on.
    """
    statuses = {score.status for score in scores}
    if result.interference and is_disturbed(result.interference[scores[0].user]):
        return "it receives interference, so remove that first"
    if statuses & {"overflow", "stale"}:
        return "its bursts overflowed or were stale; lower radio.sample_rate_hz"
    if statuses & {"not found", "broken"} and rise_db >= _STRONG_DB:
        return (
            f"its level rises by {rise_db:.0f} dB with TX on, so the signal is not too weak: raise "
            "radio.sample_rate_hz for a large carrier offset, and on an ADRV9009 check that "
            "radio.tx_fifo_samples is no more than the carrier board holds"
        )
    return ""


def _check_condition(channels: Complex, scenario: Scenario, result: DoctorResult) -> None:
    """The worst cluster's median condition number, from ``[carriers, users, rx, tx]``."""
    selected = plan_transmission(channels[None], policy_of(scenario)).selected[0]
    clusters = scenario.array.clusters
    own = zip(np.split(channels, clusters, axis=3), np.split(selected, clusters), strict=True)
    rows = np.array([part[:, users].reshape(len(part), -1, part.shape[3]) for part, users in own])
    rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    worst = np.median(np.linalg.cond(rows), axis=1).max()
    result.condition_db = round(float(20 * np.log10(worst)), 1)
    detail = f"condition number {result.condition_db:.1f} dB"
    poor = result.condition_db > _POOR_CONDITION_DB
    if poor:
        detail += (
            ": the selected users look alike, so zero forcing wastes power; check that each TX "
            "port is connected, and move the antennas apart or give the cables different phases"
        )
    note(result, "channel", "warning" if poor else "ok", detail)


def _more_snr(bench: Bench, result: DoctorResult) -> str:
    """How to raise the SNR. A lab that another process serves ignores this scenario's channel."""
    if bench.virtual or (result.emulated and not bench.boards):
        return "raise channel.snr_db"
    if result.scenario.radio.tx_gain_db < 0:
        return "raise radio.tx_gain_db"
    return "lower the path loss"


def _user(user: UserResult, cause: str, more_snr: str, scenario: Scenario) -> tuple[Status, str]:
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
