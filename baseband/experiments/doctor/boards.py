"""What each board is, and the state that it was left in. Nothing here changes a board."""

from baseband.experiments.doctor.bug_report import BoardFacts, Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, RadioState, Status, note
from baseband.link.port import burst_length
from baseband.waveform.layout import FrameLayout
from hw.radios.array import check_together, station_for
from hw.radios.boards import VIRTUAL_MARK
from hw.radios.connection import USB_ADVICE
from hw.radios.roles import Role
from hw.radios.station import Station

_FACT_TITLES = {
    "hw_model": "",
    "fw_version": "firmware ",
    "local,kernel": "Linux ",
    "iiod": "iiod ",
}


def check_boards(
    roles: list[Role], layout: FrameLayout, result: DoctorResult, evidence: Evidence
) -> None:
    """Add the findings of each device. The checks are those that a run makes before it writes."""
    passed = []
    for station in map(station_for, roles):
        name = station.role.name
        try:
            with evidence.timing(f"read {name}"):
                station.connect()
                attributes = station.read_all()
            evidence.report.boards[name] = BoardFacts(facts=station.facts, found=attributes)
            _describe(station, attributes, result)
            status, detail = _state_of(station, attributes, layout)
            note(result, f"state {name}", status, detail)
            if status != "failed":
                passed.append(station)
        except REFUSALS as error:
            note(result, f"radio {name}", "failed", str(error))
        finally:
            station.disconnect()
    try:
        check_together(passed)
    except REFUSALS as error:
        note(result, "radios", "failed", str(error))


def _describe(station: Station, attributes: dict[str, str], result: DoctorResult) -> None:
    role, board, facts = station.role, station.found_board, station.facts
    result.emulated |= VIRTUAL_MARK in facts
    parts = [f"{board.name} with {board.ports} TX and RX port(s)", role.device.uri]
    parts += [title + facts[key] for key, title in _FACT_TITLES.items() if facts.get(key)]
    if not station.tone_scales:
        parts.append("no DDS tones")
    note(result, f"radio {role.name}", "ok", ", ".join(parts))
    if role.device.uri.startswith("usb:"):
        note(result, f"address {role.name}", "warning", USB_ADVICE)
    names = [each.attribute for each in station.required] + role.board.tx_powerdowns
    state = {name: attributes[name] for name in names if name in attributes}
    result.radios.append(
        RadioState(
            device=role.name, board=board.name, firmware=facts.get("fw_version"), state=state
        )
    )


def _state_of(
    station: Station, attributes: dict[str, str], layout: FrameLayout
) -> tuple[Status, str]:
    """Whether a run can start on the board as it is, and what the run would set."""
    longest = max(layout.length(), layout.length(sounding=True))
    try:
        station.check()
        station.check_lengths(longest, burst_length(layout))
        if fault := station.link_fault():
            return "failed", fault
        wrong = station.differences()
    except REFUSALS as error:
        return "failed", str(error)
    powered = any(attributes.get(name) == "0" for name in station.board.tx_powerdowns)
    parts = [f"TX is powered {'up' if powered else 'down'}"]
    if station.role.joined:
        parts.append("only --transmit shows whether it synchronises with the other boards")
    if wrong:
        parts.append(f"a run sets these itself: {'; '.join(wrong)}")
    else:
        parts.append("the rest is as the link needs")
    return "warning" if wrong else "ok", "; ".join(parts)
