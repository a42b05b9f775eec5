"""Whether the TX ports act as one array: offsets, slips, steps in phase, and motion."""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex
from baseband.experiments.doctor.port_steps import (
    CHIRP_SAMPLES,
    Changes,
    Steps,
    board_offsets,
    chirp_parts,
    port_steps,
    strongest_port,
)
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, note
from baseband.link.loop import sounding_in
from baseband.link.payload import run_tag
from baseband.link.port import LinkPort, look_for
from baseband.link.scoring import decibels
from baseband.scenario.schema import Scenario
from baseband.waveform.estimation import least_squares_estimate
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from hw.backend import Backend, KeepsTime
from hw.radios.roles import roles_of

# So many soundings are taken with a new buffer for each, and as many from one buffer.
_SOUNDINGS_OF_ONE_BOARD, _SOUNDINGS_OF_SEVERAL = 7, 20
_CHIRP_BURSTS = 8
# A phase error φ between two equal ports leaves a null of cot²(φ / 2): 11 dB, 21 dB and 27 dB.
_FAILED_DEG, _POOR_PORT_PHASE_DEG, _POOR_DEG = 30.0, 10.0, 5.0
# Motion counts if it is above this share of the channel's power, and this share of the noise.
_LEAST_MOTION, _MOTION_OVER_NOISE = 10**-2.5, 0.5

_REMEDIES = {
    "port": "restart the board, and check its clocks",
    "board": "check the reference and SYNC cables from the clock board, and restart all boards",
}
_NONE_SEEN = {
    "ok": "no change stands out from the noise",
    "skipped": "noise or a moving channel hides it; raise the SNR, or use cables",
}


class _Series(NamedTuple):
    """The steps of some ports or boards, with a new buffer for each sounding and without."""

    reloaded: Steps
    held: Steps


def check_coherence(
    scenario: Scenario, backend: Backend, interval_s: float, result: DoctorResult
) -> bool:
    """Measure how the TX ports move against each other, and return whether beams can hold.

    Args:
        interval_s: The time between soundings on a backend that is told the time.
    """
    result.beams = check = BeamCheck()
    boards = _boards(scenario)
    # Every port is sounded on every subcarrier, whatever the link's own soundings share.
    waveform = scenario.waveform
    layout = FrameLayout(waveform.fft_size, waveform.cyclic_prefix, 1, backend.tx_ports)
    count = _SOUNDINGS_OF_SEVERAL if len(boards) > 1 else _SOUNDINGS_OF_ONE_BOARD
    soundings = _sound(scenario, backend, layout, 2 * count - 1, interval_s)
    # This comes after the soundings, so that it also finds a long slip during them.
    if len(boards) > 1 and not _check_offsets(scenario, backend, boards, result):
        return False

    def series(ports: list[int]) -> _Series:
        own = soundings[..., ports, :]
        return _Series(port_steps(own[:count], layout), port_steps(own[count - 1 :], layout))

    groups = [list(antennas) for antennas in boards.values()]
    ports = [series(own) for own in groups if len(own) > 1]
    check.port_phase_deg = _rms_phase_deg(ports)
    check.port_step_deg, phase = _check_phase("port", ports, result)
    check.port_slip_samples, slip = _check_slip("port", ports, result)
    steady = "failed" not in (phase, slip)
    # A board has no phase of its own while its ports move against each other.
    if len(groups) > 1 and steady:
        between = [series([own[strongest_port(soundings[..., own, :])] for own in groups])]
        check.board_step_deg, phase = _check_phase("board", between, result)
        check.board_slip_samples, slip = _check_slip("board", between, result)
        steady = "failed" not in (phase, slip)
    check.motion_db = _check_motion(ports, result)
    return steady


def _boards(scenario: Scenario) -> dict[str, range]:
    """Each transmitter's antennas. The emulator needs no boards, and then has one transmitter."""
    radio, antennas = scenario.radio, scenario.array.tx_antennas
    if len(radio.transmitters) > 1:
        boards = {
            each.key: each.tx_antennas for each in roles_of(radio, antennas) if each.transmits
        }
        if sum(map(len, boards.values())) == antennas:
            return boards
    return {"": range(antennas)}


def _check_offsets(
    scenario: Scenario, backend: Backend, boards: dict[str, range], result: DoctorResult
) -> bool:
    """Whether the boards start together. One that is far off does not show in a sounding."""
    waveform = np.zeros((backend.tx_ports, CHIRP_SAMPLES), np.complex64)
    waveform[[antennas[0] for antennas in boards.values()]] = chirp_parts(len(boards))
    backend.transmit(waveform * 10 ** (-scenario.waveform.backoff_db / 20))
    for _ in range(_CHIRP_BURSTS):  # The first ones may be stale.
        bursts = backend.receive(2 * CHIRP_SAMPLES)
        by_user = np.array([board_offsets(burst.samples, len(boards)) for burst in bursts])
        heard = np.isfinite(by_user).any(axis=0)
        if heard.all():
            break
    else:
        name = list(boards)[heard.argmin()]
        remedy = "check that port's antenna or cable, and the TX gain"
        note(result, "board offset", "warning", f"no user hears TX port 1 of {name}; {remedy}")
        return True
    # Each user's strongest path may differ between the boards, so the median is taken.
    offsets = np.nanquantile(by_user, 0.5, axis=0, method="nearest")
    worst = int(np.abs(offsets).argmax())
    assert result.beams is not None
    result.beams.board_offset_samples = offset = int(offsets[worst])
    most = scenario.waveform.cyclic_prefix // 2
    if abs(offset) <= most:
        note(result, "board offset", "ok", f"the boards start {abs(offset)} sample(s) apart")
        return True
    detail = (
        f"{list(boards)[worst]} starts {abs(offset)} samples {'late' if offset > 0 else 'early'}, "
        f"and half the cyclic prefix is {most}; {_REMEDIES['board']}"
    )
    note(result, "board offset", "failed", detail)
    return False


def _sound(
    scenario: Scenario, backend: Backend, layout: FrameLayout, count: int, interval_s: float
) -> Complex:
    """``[count, users, rx, ports, carriers]``. The second half is all from one buffer."""
    port = LinkPort(backend, layout, scenario.waveform.backoff_db)
    shape = (backend.users, backend.rx_antennas, backend.tx_ports, len(layout.data))
    channels = np.zeros((count, *shape), np.complex64)
    for number in range(count):
        reload = number <= count // 2
        if isinstance(backend, KeepsTime):  # Its time moves only with a new waveform.
            backend.start_at(number * interval_s)
            reload = True
        if reload:
            header = FrameHeader(sounding=True, number=number + 1, tag=run_tag(scenario) ^ 1)
            arrivals = port.carry(sounding_frame(layout, header), header)
        else:
            bursts = backend.receive(arrivals[0].burst.samples.shape[1])
            arrivals = [look_for(header, burst, layout) for burst in bursts]
        for user, each in enumerate(arrivals):
            found = sounding_in(each.burst.samples, each.sync, layout, least_squares_estimate)
            if found is not None:
                channels[number, user] = np.moveaxis(found.channel, 0, -1)
    return channels


def _rms_phase_deg(found: list[_Series]) -> float | None:
    """The worst port's RMS step in phase from one buffer to the next, if any is measured."""
    by_port = [
        np.sqrt(np.mean(phases[measured] ** 2))
        for steps, _ in found
        for phases, measured in zip(steps.phase.deg.T, steps.phase.is_measured.T, strict=True)
        if measured.any()
    ]
    return round(float(max(by_port)), 1) if by_port else None


def _check_phase(
    unit: str, found: list[_Series], result: DoctorResult
) -> tuple[float | None, Status]:
    """The largest step in phase between ports or between boards, and its verdict."""
    reloaded = _largest([each.reloaded.phase for each in found])
    held = _largest([each.held.phase for each in found])
    poor_deg = _POOR_PORT_PHASE_DEG if unit == "port" else _POOR_DEG
    status, advice = _judge(unit, reloaded, held, poor_deg)
    step_deg = None if reloaded is None else round(max(reloaded, held or 0), 1)
    detail = f"the {unit}s' phases step by up to {step_deg}° against each other"
    note(result, f"{unit} phase", status, (detail if step_deg else _NONE_SEEN[status]) + advice)
    return step_deg, status


def _check_slip(
    unit: str, found: list[_Series], result: DoctorResult
) -> tuple[float | None, Status]:
    """The largest slip between ports or between boards, and its verdict."""
    reloaded = _largest([each.reloaded.slip for each in found])
    held = _largest([each.held.slip for each in found])
    status, advice = _judge(unit, reloaded, held, _POOR_DEG)
    slip = None
    if reloaded is not None:
        slip = round(max(reloaded, held or 0) / found[0].held.deg_per_sample, 3)
    detail = f"the {unit}s slip by up to {slip} samples against each other"
    note(result, f"{unit} slip", status, (detail if slip else _NONE_SEEN[status]) + advice)
    return slip, status


def _largest(changes: list[Changes]) -> float | None:
    """The largest real change in degrees. It is 0 if none is real, and ``None`` if none shows."""
    if not any(each.is_measured.any() for each in changes):
        return None
    return max(float(np.abs(each.deg * each.is_real).max()) for each in changes)


def _judge(
    unit: str, reloaded_deg: float | None, held_deg: float | None, poor_deg: float
) -> tuple[Status, str]:
    """The verdict on the largest changes, and the end of its sentence."""
    if reloaded_deg is None:
        return "skipped", ""
    worst_deg = max(reloaded_deg, held_deg or 0)
    if worst_deg <= poor_deg:
        return "ok", ""
    when = "even while one buffer plays" if (held_deg or 0) > poor_deg else "when a buffer starts"
    status: Status = "failed" if worst_deg > _FAILED_DEG else "warning"
    return status, f" {when}, so beams miss; {_REMEDIES[unit]}"


def _check_motion(found: list[_Series], result: DoctorResult) -> float | None:
    """How much of the channel changes between soundings, if that shows above the noise."""
    if not found:
        return None
    motion, noise = np.mean([(steps.motion, steps.noise) for steps, _ in found], axis=0)
    if motion < max(_LEAST_MOTION, _MOTION_OVER_NOISE * noise):
        note(result, "channel motion", "ok", "none shows from one sounding to the next")
        return None
    detail = (
        f"{motion:.1%} of the channel's power changes between soundings, in a way that no TX "
        "port's phase or timing explains; keep all still near the antennas, or use cables"
    )
    note(result, "channel motion", "warning", detail)
    return round(decibels(motion), 1)
