"""Checks of the ``[radio]`` table that need no connection to a board."""

import math
import re
from collections.abc import Sequence

from hw.errors import SettingError
from hw.radio_settings import RadioSettings
from hw.radios.boards import BOARDS, PLUTO, STOCK_PLUTO_CARRIER_HZ, Board, Range
from hw.radios.profile import rate_factors, read_profile_rates
from hw.radios.roles import Role, devices_in_use, roles_of, transmitter_board

# "ip:" or "usb:" alone makes libiio search, and take whichever board answers.
_WHOLE_URI = re.compile(r"(ip|serial):[!-9;-~][!-~]*|usb:\d+\.\d+(\.\d+)?|local:")
_JOINABLE = [board.name for board in BOARDS.values() if board.clocks]


def check_bench(radio: RadioSettings, tx_ports: int) -> None:
    """Refuse ports, frequencies, rates and gains that the named boards do not have."""
    transmitter = transmitter_board(radio)
    if len(radio.transmitters) > 1:
        _check_joinable(radio)
    _check_tx_ports(radio, tx_ports)
    check_tx_gain(radio.tx_gain_db, transmitter)
    if radio.tx_fifo_samples is not None and transmitter.family is PLUTO:
        raise SettingError(
            f"radio.tx_fifo_samples is for ADRV9009 boards, not a {transmitter.name}; remove it"
        )
    _check_users(radio)
    roles = roles_of(radio, tx_ports)
    _check_ranges(radio, roles)
    for role in roles:
        if role.device.profile is None:
            continue
        if role.board.family is PLUTO:
            raise SettingError(
                f"{role.key}.profile is for ADRV9009 boards, not a {role.board.name}; remove it"
            )
        rates = read_profile_rates(role.device.profile, role.key)
        rate_factors(rates, radio.sample_rate_hz, role.key)


def check_family(radio: RadioSettings, backend: str) -> None:
    """Refuse a backend that is not the transmitter's family."""
    board = transmitter_board(radio)
    if board.family.name != backend:
        raise SettingError(
            f"radio.backend is {backend}, but the transmitter is a {board.name}; set "
            f'radio.backend = "{board.family.name}"'
        )


def check_tx_gain(gain_db: float, board: Board) -> None:
    """Refuse a TX gain that the board does not have."""
    check_range("radio.tx_gain_db", gain_db, "dB", {f"a {board.name}": board.family.tx_gain_db})


def check_range(
    key: str, value: float, unit: str, limits: dict[str, Range], advised: Sequence[Range] = ()
) -> None:
    """Refuse a value that some board does not have, and advise the range that all of them have.

    Args:
        unit: MHz and MS/s are shown in millions.
        limits: Each board's range, under the board's name in messages.
        advised: The narrower ranges of some firmware. They only narrow the advice.
    """
    scale = 1e6 if unit.startswith("M") else 1
    ranges = [*limits.values(), *advised]
    for board, limit in limits.items():
        if not limit.holds(value):
            low = max(each.low for each in ranges)
            high = min(each.high for each in ranges)
            raise SettingError(
                f"{key} is {value / scale:g} {unit}, but {board} has only {limit.low / scale:g} "
                f"to {limit.high / scale:g} {unit}; choose from {low / scale:g} to "
                f"{high / scale:g} {unit}"
            )


def check_uri(role: Role) -> None:
    """Refuse a URI that does not name one board, or that another device in use has too."""
    uri = role.device.uri
    if not _WHOLE_URI.fullmatch(uri):
        raise SettingError(
            f"{role.key}.uri is {repr(uri) if uri else 'empty'}, and boards are never searched "
            'for; give one such as "ip:192.168.2.1" or "usb:1.4.5", or rehearse with --virtual'
        )
    for other in devices_in_use(role.radio):
        if other != role.name and role.radio.devices[other].uri == uri:
            raise SettingError(
                f"{role.key}.uri and radio.devices.{other}.uri are both {uri!r}; list a board "
                "once, and name that device in radio.users for each user on it"
            )


def _check_joinable(radio: RadioSettings) -> None:
    """Refuse several transmitters that cannot form one array."""
    boards = {name: radio.devices[name].board for name in radio.transmitters}
    kinds = ", ".join(f"{name} is a {board}" for name, board in boards.items())
    if not set(boards.values()) <= set(_JOINABLE):
        raise SettingError(
            f"radio.transmitters lists a board that cannot be part of an array ({kinds}): without "
            "a shared start pulse, each board starts a waveform at a different time, so no beam "
            f"would hold; list one transmitter, or use {' or '.join(_JOINABLE)} boards"
        )
    if len(set(boards.values())) > 1:
        raise SettingError(
            f"radio.transmitters joins boards of different kinds ({kinds}), whose FPGA designs "
            "may not start in step; use boards of one kind"
        )


def _check_tx_ports(radio: RadioSettings, tx_ports: int) -> None:
    """Refuse more antennas than the transmitters have ports, and a transmitter without any."""
    board, count = transmitter_board(radio), len(radio.transmitters)
    most = count * board.ports
    if most - board.ports < tx_ports <= most:
        return
    remedy = f"set array.tx_antennas = {most}"
    larger = [each.name for each in BOARDS.values() if each.ports >= tx_ports > most]
    if larger and count == 1:
        remedy += f", or use a board with more ports ({', '.join(larger)})"
    elif tx_ports > most:
        remedy += f", or join more {' or '.join(_JOINABLE)} boards in radio.transmitters"
    elif tx_ports > 0:
        remedy += f", or list only {math.ceil(tx_ports / board.ports)} in radio.transmitters"
    boards = f"a {board.name}" if count == 1 else f"{count} {board.name} boards"
    raise SettingError(
        f"array.tx_antennas is {tx_ports}, but the transmitter is {boards} with {most} TX "
        f"port(s); {remedy}"
    )


def _check_users(radio: RadioSettings) -> None:
    if not radio.users:
        raise SettingError(
            "radio.users is empty; add a [[radio.users]] table for each user, with the device "
            "and the ports on which it listens"
        )
    for number, user in enumerate(radio.users, start=1):
        board = BOARDS[radio.devices[user.device].board]
        if max(user.ports) > board.ports:
            raise SettingError(
                f"radio.users: user {number} listens on port {max(user.ports)} of {user.device}, "
                f"but the last port of a {board.name} is {board.ports}; change one of them"
            )
        if len(user.ports) != len(radio.users[0].ports):
            raise SettingError(
                f"radio.users: user {number} has {len(user.ports)} ports and user 1 has "
                f"{len(radio.users[0].ports)}; give each user array.rx_antennas ports"
            )


def _check_ranges(radio: RadioSettings, roles: list[Role]) -> None:
    carriers, rates, rx_gains = {}, {}, {}
    for role in roles:
        board = role.board
        name = f"a {board.name} ({role.key})"
        carriers[name] = board.family.carrier_hz
        if board.sample_rate_hz is not None:
            rates[name] = board.sample_rate_hz
        if role.rx_ports:
            rx_gains[name] = board.family.rx_gain_db_at(radio.carrier_hz)
    stock = [STOCK_PLUTO_CARRIER_HZ for role in roles if role.board.name == "pluto"]
    check_range("radio.carrier_hz", radio.carrier_hz, "MHz", carriers, advised=stock)
    check_range("radio.sample_rate_hz", radio.sample_rate_hz, "MS/s", rates)
    if radio.rx_gain_db is not None:
        check_range("radio.rx_gain_db", radio.rx_gain_db, "dB", rx_gains)
