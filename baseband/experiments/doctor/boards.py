"""What each board is, and the state that it was left in. Nothing here changes a board."""

from baseband.experiments.doctor.bug_report import BoardFacts, Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, RadioState, note
from hw.radios.boards import VIRTUAL_MARK
from hw.radios.connection import USB_ADVICE, Connection, value_of
from hw.radios.roles import Role
from hw.radios.state import requirements

_FACT_TITLES = {
    "hw_model": "",
    "fw_version": "firmware ",
    "local,kernel": "Linux ",
    "iiod": "iiod ",
}


def check_board(role: Role, result: DoctorResult, evidence: Evidence) -> None:
    """Add the findings of one device."""
    connection = Connection(role)
    try:
        with evidence.timing(f"read {role.name}"):
            connection.connect()
            attributes = connection.read_all()
    except REFUSALS as error:
        note(result, f"radio {role.name}", "failed", str(error))
        return
    finally:
        connection.disconnect()
    board, facts = connection.found_board, connection.facts
    result.emulated |= VIRTUAL_MARK in facts
    evidence.report.boards[role.name] = BoardFacts(facts=facts, found=attributes)
    parts = [f"{board.name} with {board.ports} TX and RX port(s)", role.device.uri]
    parts += [title + facts[key] for key, title in _FACT_TITLES.items() if facts.get(key)]
    if not connection.tone_scales:
        parts.append("no DDS tones")
    note(result, f"radio {role.name}", "ok", ", ".join(parts))
    if role.device.uri.startswith("usb:"):
        note(result, f"address {role.name}", "warning", USB_ADVICE)
    state = _check_state(role, attributes, result)
    result.radios.append(
        RadioState(
            device=role.name, board=board.name, firmware=facts.get("fw_version"), state=state
        )
    )


def _check_state(role: Role, attributes: dict[str, str], result: DoctorResult) -> dict[str, str]:
    """Compare the attributes that the link depends on with what it needs, and return them."""
    needed = requirements(role.board, role.rx_ports, role.transmits)
    powerdowns = role.board.tx_powerdowns
    names = [each.attribute for each in needed] + powerdowns
    state = {name: attributes[name] for name in names if name in attributes}
    wrong = [
        f"{each.group} ({each.attribute} is {state[each.attribute]}, not {each.value})"
        for each in needed
        if each.attribute in state and value_of(state[each.attribute]) != each.value
    ]
    power = "up" if any(state.get(name) == "0" for name in powerdowns) else "down"
    detail = "the rest is as the link needs"
    if wrong:
        detail = f"a run sets these itself, so no action is needed: {'; '.join(wrong)}"
    note(
        result,
        f"state {role.name}",
        "warning" if wrong else "ok",
        f"TX is powered {power}; {detail}",
    )
    return state
