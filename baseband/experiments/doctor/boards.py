"""What each board is, and the state that it was left in. Nothing here changes a board."""

from baseband.experiments.doctor.bug_report import BoardFacts, Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, RadioState, note
from hw.radios.attributes import value_of
from hw.radios.identity import USB_ADVICE, Identity, survey
from hw.radios.roles import Role
from hw.radios.state import requirements, tx_powerdowns


def check_board(role: Role, result: DoctorResult, evidence: Evidence) -> None:
    """Add the findings of one device."""
    try:
        with evidence.timing(f"read {role.name}"):
            identity, attributes = survey(role)
    except REFUSALS as error:
        note(result, f"radio {role.name}", "failed", str(error))
        return
    result.emulated |= identity.virtual
    evidence.boards[role.name] = BoardFacts(facts=identity.facts, found=attributes)
    note(result, f"radio {role.name}", "ok", _describe(identity, role.device.uri))
    if role.device.uri.startswith("usb:"):
        note(result, f"address {role.name}", "warning", USB_ADVICE)
    state = _check_state(role, attributes, result)
    firmware = identity.facts.get("fw_version")
    result.radios.append(
        RadioState(device=role.name, board=identity.board.name, firmware=firmware, state=state)
    )


def _describe(identity: Identity, uri: str) -> str:
    parts = [f"{identity.board.name} with {identity.board.ports} TX and RX port(s)", uri]
    titles = {"hw_model": "", "fw_version": "firmware ", "local,kernel": "Linux ", "iiod": "iiod "}
    for key, title in titles.items():
        if identity.facts.get(key):
            parts.append(title + identity.facts[key])
    if not identity.tone_channels:
        parts.append("no DDS tones")
    return ", ".join(parts)


def _check_state(role: Role, attributes: dict[str, str], result: DoctorResult) -> dict[str, str]:
    """Compare the attributes that the link depends on with what it needs, and return them."""
    state, wrong = {}, []
    group_is_right: dict[str, bool] = {}
    for required in requirements(role.board, role.rx_ports, role.transmits):
        key = str(required.attribute)
        if key in attributes:
            state[key] = attributes[key]
            group_is_right.setdefault(required.group, True)
            if value_of(state[key]) != required.value:
                group_is_right[required.group] = False
                wrong.append(f"{required.group} ({key} is {state[key]}, not {required.value})")
    powerdowns = {k: attributes[k] for k in map(str, tx_powerdowns(role.board)) if k in attributes}
    power = "up" if any(value_of(text) == 0 for text in powerdowns.values()) else "down"
    right = [group for group, is_right in group_is_right.items() if is_right]
    detail = f"TX is powered {power}; as the link needs: {', '.join(right)}"
    if wrong:
        detail += f". Left otherwise: {'; '.join(wrong)}"
        detail += ". A run sets these itself; no action is needed"
    note(result, f"state {role.name}", "warning" if wrong else "ok", detail)
    return state | powerdowns
