"""What each board is, and the state that it was left in. Nothing here changes a board."""

from baseband.experiments.doctor.bug_report import Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, RadioState, Status, note
from baseband.link.port import burst_length
from baseband.waveform.layout import FrameLayout
from hw.radios.array import check_together, station_for
from hw.radios.boards import VIRTUAL_MARK
from hw.radios.connection import USB_ADVICE
from hw.radios.roles import Role
from hw.radios.station import Station

_TITLES = {"hw_model": "", "fw_version": "firmware ", "local,kernel": "Linux ", "iiod": "iiod "}


def check_boards(
    roles: list[Role], layout: FrameLayout, result: DoctorResult, evidence: Evidence
) -> None:
    """Add the findings of each device. A run makes the same checks before it writes."""
    passed = []
    for station in map(station_for, roles):
        name = station.role.name
        check = f"radio {name}"
        try:
            with evidence.timing(f"read {name}"):
                station.connect()
                found = station.read_all()
            evidence.report["boards"][name] = {"facts": station.facts, "found": found, "in_use": {}}
            _describe(station, found, result)
            check = f"state {name}"
            note(result, check, *_judge_state(station, found, layout))
            passed.append(station)
        except REFUSALS as error:
            note(result, check, "failed", str(error))
        finally:
            station.disconnect()
    try:
        check_together(passed)
    except REFUSALS as error:
        note(result, "radios", "failed", str(error))


def _describe(station: Station, found: dict[str, str], result: DoctorResult) -> None:
    role, board, facts = station.role, station.found_board, station.facts
    result.emulated |= VIRTUAL_MARK in facts
    parts = [f"{board.name} with {board.ports} TX and RX port(s)", role.device.uri]
    parts += [title + facts[key] for key, title in _TITLES.items() if facts.get(key)]
    if not station.tone_scales:
        parts.append("no DDS tones")
    note(result, f"radio {role.name}", "ok", ", ".join(parts))
    if role.device.uri.startswith("usb:"):
        note(result, f"address {role.name}", "warning", USB_ADVICE)
    names = [need.attribute for need in station.needs] + role.board.tx_powerdowns
    state = {name: found[name] for name in names if name in found}
    radio = RadioState(
        device=role.name, board=board.name, firmware=facts.get("fw_version"), state=state
    )
    result.radios.append(radio)


def _judge_state(
    station: Station, found: dict[str, str], layout: FrameLayout
) -> tuple[Status, str]:
    """What a run would set on the board. Raise if a run could not start on it."""
    station.check()
    if station.role.transmits:
        station.check_waveform(max(layout.length(), layout.length(sounding=True)))
    if station.role.rx_ports:
        station.check_burst(burst_length(layout))
    differences = station.differences()
    powered = any(found.get(name) == "0" for name in station.board.tx_powerdowns)
    detail = f"TX is powered {'up' if powered else 'down'}"
    if station.role.joined:
        detail += "; only --transmit shows whether it synchronises with the other boards"
    if differences:
        return "warning", f"{detail}; a run will set these: {'; '.join(differences)}"
    return "ok", f"{detail}; no setting was found that would spoil the link"
