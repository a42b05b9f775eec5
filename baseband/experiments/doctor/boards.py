"""What each board is, and the state that it was left in. Nothing here changes a board."""

from baseband.experiments.doctor.bug_report import BoardFacts, Evidence
from baseband.experiments.doctor.results import REFUSALS, DoctorResult, RadioState, note
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.attributes import value_of
from hw.radios.checks import board_named, devices_in_use, rx_ports_in_use
from hw.radios.identity import USB_ADVICE, Identity, survey
from hw.radios.state import Need, needs, tx_powerdowns


def check_boards(radio: RadioSettings, result: DoctorResult, evidence: Evidence) -> None:
    """Add the findings of each device in use."""
    for name in devices_in_use(radio):
        try:
            with evidence.timing(f"read {name}"):
                found, attributes = survey(radio, name)
        except REFUSALS as error:
            note(result, f"radio {name}", "failed", str(error))
            continue
        result.emulated |= found.virtual
        evidence.boards[name] = BoardFacts(facts=found.facts, found=attributes)
        uri = radio.devices[name].uri
        note(result, f"radio {name}", "ok", _describe(found, uri))
        if uri.startswith("usb:"):
            note(result, f"address {name}", "warning", USB_ADVICE)
        _check_state(radio, name, found, attributes, result)


def _describe(found: Identity, uri: str) -> str:
    facts = [
        f"{found.board.name} with {found.board.ports} TX and RX port(s)",
        uri,
        found.model,
        f"firmware {found.firmware}" if found.firmware else None,
        f"Linux {found.facts['local,kernel']}" if "local,kernel" in found.facts else None,
        f"iiod {found.facts['iiod']}",
        None if found.tone_channels else "no DDS tones",
    ]
    return ", ".join(filter(None, facts))


def _check_state(
    radio: RadioSettings, name: str, found: Identity, read: dict[str, str], result: DoctorResult
) -> None:
    board = board_named(radio, name)
    wanted = needs(board, rx_ports_in_use(radio, name), transmits=name == TRANSMITTER)
    wanted = [need for need in wanted if str(need.attribute) in read]
    powerdowns = [str(each) for each in tx_powerdowns(board) if str(each) in read]
    state = {key: read[key] for key in (*(str(need.attribute) for need in wanted), *powerdowns)}
    result.radios.append(
        RadioState(device=name, board=found.board.name, firmware=found.firmware, state=state)
    )
    wrong = [need for need in wanted if value_of(state[str(need.attribute)]) != need.value]
    groups = dict.fromkeys(need.group for need in wanted)
    right = [group for group in groups if all(need.group != group for need in wrong)]
    powered = any(value_of(state[key]) == 0 for key in powerdowns)
    detail = f"TX is powered {'up' if powered else 'down'}; as the link needs: {', '.join(right)}"
    if wrong:
        left = "; ".join(_left(need, state[str(need.attribute)]) for need in wrong)
        detail += f". Left otherwise: {left}. A run sets these itself; no action is needed"
    note(result, f"state {name}", "warning" if wrong else "ok", detail)


def _left(need: Need, text: str) -> str:
    return f"{need.group} ({need.attribute} is {text}, not {need.value})"
