"""From the measurements of beams to verdicts."""

from collections.abc import Sequence

from baseband.experiments.doctor.beams import Null, WatchedLink, mean_by_user
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, note
from baseband.scenario.schema import Scenario
from hw.backend import Backend

_FAILED_NULL_DB, _SHALLOW_NULL_DB = 10.0, 20.0
# A phase error φ between two equal ports leaves a null of cot²(φ / 2): 11 dB, and 21 dB.
_FAILED_PHASE_DEG, _POOR_PHASE_DEG = 30.0, 10.0
_LEAST_PROBED_FRAMES, _MOST_PROBED_FRAMES = 6, 32


def check_beams(
    scenario: Scenario, backend: Backend, trial: WatchedLink, result: DoctorResult
) -> bool:
    """After the trial frames, measure whether several TX ports act as one array."""
    result.beams = check = BeamCheck()
    check.port_phase_deg = trial.port_phase_deg()
    note(result, "port phase", *_port_phase(check.port_phase_deg))
    steady = (check.port_phase_deg or 0) <= _FAILED_PHASE_DEG
    if not trial.nulls:
        reason = "the beams have no nulls, or no user with one received a frame"
        note(result, "null depth", "skipped", reason)
        return steady
    interval = scenario.waveform.sounding_interval
    frames = min(max(2 * interval, _LEAST_PROBED_FRAMES), _MOST_PROBED_FRAMES)
    waveform = scenario.waveform.model_copy(update={"sounding_interval": frames})
    probe = WatchedLink(scenario.model_copy(update={"waveform": waveform}), backend, lambda _: None)
    for _ in range(frames):
        probe.step()
    nulls = mean_by_user([null for null in trial.nulls + probe.nulls if null.age <= interval])
    # Report a null that really leaks, rather than a shallower one that is only limited by noise.
    shallow = [null for null in nulls if null.leaks and null.depth_db < _SHALLOW_NULL_DB]
    worst = min(shallow or nulls, key=lambda null: null.depth_db)
    check.null_depth_db = round(worst.depth_db, 1)
    note(result, "null depth", *_null_depth(worst))
    _measure_lifetime(probe, interval, check)
    note(result, "sounding", *_lifetime(check, interval, probe.nulls))
    return steady and not shallow


def _has_failed(null: Null) -> bool:
    return null.leaks and null.depth_db < _FAILED_NULL_DB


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


def _null_depth(null: Null) -> tuple[Status, str]:
    detail = f"{null.depth_db:.1f} dB at user {null.user + 1}, the worst"
    if not null.leaks:
        if null.depth_db >= _FAILED_NULL_DB:
            return "ok", f"{detail}, where noise hides the rest"
        return "warning", f"{detail}, whose own beam is too near the noise to show a null"
    if null.depth_db >= _SHALLOW_NULL_DB:
        return "ok", detail
    failed = _has_failed(null)
    return "failed" if failed else "warning", (
        f"{detail}, so zero forcing {'does not work' if failed else 'leaks'}; see the port phase "
        "and the sounding, and if both are good, lower radio.tx_gain_db against distortion"
    )


def _measure_lifetime(probe: WatchedLink, interval: int, check: BeamCheck) -> None:
    """How long a sounding stays good, and how long the loop uses it."""
    ages_s = probe.ages_s
    check.frames_probed = len(ages_s)
    # An interval that is longer than the probe is extrapolated at the probe's time for a frame.
    frame_s = (ages_s[-1] - ages_s[0]) / (len(ages_s) - 1)
    probed = min(interval, len(ages_s))
    check.loop_delay_s = round(ages_s[probed - 1] + (interval - probed) * frame_s, 4)
    if probe.nulls:
        failed_at = min((null.age for null in probe.nulls if _has_failed(null)), default=None)
        # A frame that was lost shows nothing, so only one that arrived can be the last good one.
        good = [null.age for null in probe.nulls if failed_at is None or null.age < failed_at]
        check.good_frames = max(good, default=0)
        check.good_for_s = round(ages_s[max(good) - 1], 4) if good else 0.0


def _lifetime(check: BeamCheck, interval: int, nulls: Sequence[Null]) -> tuple[Status, str]:
    good = check.good_frames
    expired = any(_has_failed(null) for null in nulls)
    if good is None:
        return "skipped", "no user with a null received a frame"
    detail = (
        f"stays good for {'' if expired else 'at least '}{good} frame(s), "
        f"{_milliseconds(check.good_for_s)}; the loop uses it for {interval}, "
        f"{_milliseconds(check.loop_delay_s)}"
    )
    if good >= (2 * interval if expired else interval):
        return "ok", detail
    if not good:
        return "failed", (
            f"{detail}; the channel changes before the first frame, so keep all still near the "
            "antennas, use cables, or lower waveform.symbols to shorten the loop"
        )
    remedy = f"set waveform.sounding_interval = {max(good // 2, 1)}"
    if interval == 1:
        remedy = "there is no margin, so keep all still near the antennas"
    return "failed" if expired and good < interval else "warning", f"{detail}; {remedy}"


def _milliseconds(seconds: float | None) -> str:
    return f"{1e3 * (seconds or 0):.0f} ms"
