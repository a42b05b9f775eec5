"""Whether the TX ports act as one array: offsets, slips, steps in phase, and motion."""

import numpy as np

from baseband.arrays import Complex
from baseband.experiments.doctor import chirp
from baseband.experiments.doctor.port_steps import Steps, largest_deg, port_steps, strongest_port
from baseband.experiments.doctor.results import BeamCheck, DoctorResult, Status, has_failed, note
from baseband.link.loop import sounding_in
from baseband.link.payload import run_tag
from baseband.link.port import LinkPort, look_for
from baseband.scenario.schema import Scenario
from baseband.waveform.estimation import least_squares_estimate
from baseband.waveform.header import FrameHeader
from baseband.waveform.layout import FrameLayout
from baseband.waveform.modulator import sounding_frame
from hw.backend import Backend, KeepsTime
from hw.radios.roles import roles_of

# This many soundings are taken with a new buffer for each, and as many again from one buffer.
_SOUNDINGS_OF_ONE_BOARD, _SOUNDINGS_OF_SEVERAL = 7, 20
# A phase error φ between two equal ports leaves a null of cot²(φ / 2): 11 dB, 21 dB and 27 dB.
_FAILED_DEG, _POOR_PORT_PHASE_DEG, _POOR_DEG = 30.0, 10.0, 5.0
# Motion counts if it is above this share of the channel's power, and this share of the noise.
_LEAST_MOTION, _MOTION_OVER_NOISE = 10**-2.5, 0.5

_REMEDIES = {
    "port": "restart the board, and check its clocks",
    "board": "check the reference and SYNC cables from the clock board, and restart all boards",
}
_CHANGES = {
    "phase": "the {unit}s' phases step by up to {size}° against each other",
    "slip": "the {unit}s slip by up to {size} samples against each other",
}


def check_coherence(
    scenario: Scenario, backend: Backend, interval_s: float, result: DoctorResult
) -> bool:
    """Measure how the TX ports move against each other, and return whether beams can hold.

    ``interval_s`` is the time between soundings, for an emulator. No check may have failed yet.
    """
    result.beams = beams = BeamCheck()
    boards = _antennas_of_boards(scenario)
    # Every port is sounded on every subcarrier, even if the link's soundings share them.
    waveform = scenario.waveform
    layout = FrameLayout(waveform.fft_size, waveform.cyclic_prefix, 1, backend.tx_ports)
    count = _SOUNDINGS_OF_SEVERAL if len(boards) > 1 else _SOUNDINGS_OF_ONE_BOARD
    soundings = _sound(scenario, backend, layout, count, interval_s)
    # This comes after the soundings, so that it also finds a long slip during them.
    if len(boards) > 1:
        _check_offset(scenario, backend, boards, result)
    if has_failed(result):
        return False

    def check(unit: str, groups: list[list[int]]) -> tuple[list[Steps], float | None, float | None]:
        reloaded = [port_steps(soundings[:count, :, :, ports], layout) for ports in groups]
        held = [port_steps(soundings[count - 1 :, :, :, ports], layout) for ports in groups]
        deg_per_sample = float(360 * layout.carriers.std() / layout.fft_size)
        step_deg = _check_change(unit, "phase", reloaded, held, 1, result)
        slip_samples = _check_change(unit, "slip", reloaded, held, deg_per_sample, result)
        return reloaded, step_deg, slip_samples

    with_several = [ports for ports in boards.values() if len(ports) > 1]
    steps, beams.port_step_deg, beams.port_slip_samples = check("port", with_several)
    beams.port_phase_deg = _rms_phase_deg(steps)
    # A board has no single phase while its ports move against each other.
    if len(boards) > 1 and not has_failed(result):
        strongest = [ports[strongest_port(soundings[..., ports, :])] for ports in boards.values()]
        _, beams.board_step_deg, beams.board_slip_samples = check("board", [strongest])
    _check_motion(steps, result)
    return not has_failed(result)


def _antennas_of_boards(scenario: Scenario) -> dict[str, list[int]]:
    """Each transmitter's antennas. The emulator needs no boards, and then counts as one."""
    radio, antennas = scenario.radio, scenario.array.tx_antennas
    roles = roles_of(radio, antennas) if len(radio.transmitters) > 1 else []
    boards = {role.key: list(role.tx_antennas) for role in roles if role.transmits}
    return boards if sum(map(len, boards.values())) == antennas else {"": list(range(antennas))}


def _sound(
    scenario: Scenario, backend: Backend, layout: FrameLayout, count: int, interval_s: float
) -> Complex:
    """``[2 count − 1, users, rx, ports, carriers]``. The last ``count`` share one buffer."""
    port = LinkPort(backend, layout, scenario.waveform.backoff_db)
    shape = (backend.users, backend.rx_antennas, backend.tx_ports, len(layout.data))
    channels = np.zeros((2 * count - 1, *shape), np.complex64)
    for number in range(len(channels)):
        if isinstance(backend, KeepsTime):
            backend.start_at(number * interval_s)
        # An emulator's time moves only with a new waveform.
        if number < count or isinstance(backend, KeepsTime):
            header = FrameHeader(sounding=True, number=number + 1, tag=run_tag(scenario) ^ 1)
            port.send(sounding_frame(layout, header), header)
            arrivals = port.collect(header)
        else:
            bursts = backend.receive(arrivals[0].burst.samples.shape[1])
            arrivals = [look_for(header, burst, layout) for burst in bursts]
        for user, each in enumerate(arrivals):
            found = sounding_in(each.burst.samples, each.sync, layout, least_squares_estimate)
            if found is not None:
                channels[number, user] = np.moveaxis(found.channel, 0, -1)
    return channels


def _check_offset(
    scenario: Scenario, backend: Backend, boards: dict[str, list[int]], result: DoctorResult
) -> None:
    """Whether the boards start together. A board that is far off does not show in a sounding."""
    first_ports = [antennas[0] for antennas in boards.values()]
    offsets = chirp.measure_offsets(backend, first_ports, scenario.waveform.backoff_db)
    worst = int(np.abs(offsets).argmax())  # This finds a NaN first.
    name, most = list(boards)[worst], scenario.waveform.cyclic_prefix // 2
    if np.isnan(offsets[worst]):
        remedy = "check that port's antenna or cable, the TX gain, and any warning of overflow"
        note(result, "board offset", "warning", f"no user receives TX port 1 of {name}; {remedy}")
        return
    assert result.beams is not None
    result.beams.board_offset_samples = offset = int(offsets[worst])
    if abs(offset) <= most:
        note(result, "board offset", "ok", f"the boards start {abs(offset)} sample(s) apart")
    else:
        fault = f"{name} starts {abs(offset)} samples {'late' if offset > 0 else 'early'}"
        detail = f"{fault}, but half the cyclic prefix is {most}; {_REMEDIES['board']}"
        note(result, "board offset", "failed", detail)


def _check_change(
    unit: str,
    kind: str,
    reloaded: list[Steps],
    held: list[Steps],
    scale: float,
    result: DoctorResult,
) -> float | None:
    """Judge the largest "phase" or "slip" between ports or boards. Return degrees / ``scale``."""
    reloaded_deg, held_deg = largest_deg(reloaded, kind), largest_deg(held, kind) or 0
    if reloaded_deg is None:
        reason = "noise or a moving channel hides it; raise the SNR, or use cables"
        note(result, f"{unit} {kind}", "skipped", reason)
        return None
    worst_deg = max(reloaded_deg, held_deg)
    size = round(worst_deg / scale, 1 if kind == "phase" else 3)
    detail = _CHANGES[kind].format(unit=unit, size=size) if size else "no change above the noise"
    poor_deg = _POOR_PORT_PHASE_DEG if (unit, kind) == ("port", "phase") else _POOR_DEG
    status: Status = "ok"
    if worst_deg > poor_deg:
        status = "failed" if worst_deg > _FAILED_DEG else "warning"
        when = "even while one buffer plays" if held_deg > poor_deg else "when a buffer starts"
        detail += f" {when}, so beams miss their users; {_REMEDIES[unit]}"
    note(result, f"{unit} {kind}", status, detail)
    return size


def _rms_phase_deg(boards: list[Steps]) -> float | None:
    """The worst port's RMS step in phase from one buffer to the next, if any is measured."""
    by_port = [
        np.sqrt(np.mean(phases[measured] ** 2))
        for steps in boards
        for phases, measured in zip(steps.deg["phase"].T, steps.is_measured("phase").T, strict=True)
        if measured.any()
    ]
    return round(float(max(by_port)), 1) if by_port else None


def _check_motion(boards: list[Steps], result: DoctorResult) -> None:
    motion, noise = np.mean([(steps.motion, steps.noise) for steps in boards] or [(0, 0)], axis=0)
    if motion < max(_LEAST_MOTION, _MOTION_OVER_NOISE * noise):
        note(result, "channel motion", "ok", "none shows from one sounding to the next")
    else:
        detail = (
            f"{motion:.1%} of the channel's power changes between soundings, and the TX ports are "
            "not the cause; let nothing move near the antennas, or use cables"
        )
        note(result, "channel motion", "warning", detail)
