"""All that can be refused from the ``[radio]`` table alone, before a board is touched."""

import math
import re
from dataclasses import replace

from hw.errors import SettingError
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.boards import (
    BOARDS,
    PLUTO,
    PLUTO_RX_GAIN_IN_ALL_BANDS_DB,
    STOCK_PLUTO_CARRIER_HZ,
    Board,
    Range,
)
from hw.radios.profile import Rates, read_profile_rates

# A bare "ip:" or "usb:" makes libiio search, and take whichever board answers.
_WHOLE_URI = re.compile(r"(ip|serial):[!-9;-~][!-~]*|usb:\d+\.\d+(\.\d+)?|local:")


def devices_in_use(radio: RadioSettings) -> list[str]:
    """The transmitter, then each device on which a user listens."""
    return list(dict.fromkeys([TRANSMITTER, *(user.device for user in radio.users)]))


def rx_ports_in_use(radio: RadioSettings, name: str) -> list[int]:
    """The ports of a device on which users listen, counted from 0 and rising."""
    return sorted({port - 1 for user in radio.users if user.device == name for port in user.ports})


def board_named(radio: RadioSettings, name: str) -> Board:
    """A device's kind of board. The transmitter has the scenario's TX FIFO, if it gives one."""
    board = BOARDS[radio.devices[name].board]
    if name == TRANSMITTER and radio.tx_fifo_samples is not None:
        return replace(board, tx_fifo_samples=radio.tx_fifo_samples)
    return board


def transmitter_board(radio: RadioSettings) -> Board:
    """The kind of board that transmits."""
    if TRANSMITTER not in radio.devices:
        raise SettingError(
            f"radio.devices has no transmitter; add [radio.devices.{TRANSMITTER}] with its board "
            "and uri, or start from a radio preset such as pluto-2x3"
        )
    return board_named(radio, TRANSMITTER)


def check_bench(radio: RadioSettings, tx_ports: int) -> None:
    """Refuse ports, frequencies, rates and gains that the named boards do not have."""
    transmitter = transmitter_board(radio)
    if not 1 <= tx_ports <= transmitter.ports:
        remedy = f"set array.tx_antennas = {transmitter.ports}"
        larger = [board.name for board in BOARDS.values() if board.ports >= tx_ports > 0]
        if larger:
            remedy += f", or use a board with more ports ({', '.join(larger)})"
        raise SettingError(
            f"array.tx_antennas is {tx_ports}, but the transmitter is a {transmitter.name}, and "
            f"separate boards are not coherent; {remedy}"
        )
    check_tx_gain(radio.tx_gain_db, transmitter)
    if radio.tx_fifo_samples is not None and transmitter.family is PLUTO:
        raise SettingError(
            f"radio.tx_fifo_samples is for ADRV9009 boards, not a {transmitter.name}; remove it"
        )
    _check_users(radio)
    _check_ranges(radio)
    for name in devices_in_use(radio):
        _check_profile(radio, name)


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
    key: str, value: float, unit: str, limits: dict[str, Range], *advised: Range
) -> None:
    """Refuse a value that some board does not have, and advise the range that all of them have.

    Args:
        unit: MHz and MS/s are shown in millions.
        limits: Each board's range, under the board's name in messages.
        advised: Narrower ranges that hold for some firmware or band. They only narrow the advice.
    """
    scale = 1e6 if unit.startswith("M") else 1
    for board, (low, high, _) in limits.items():
        if not low <= value <= high:
            ranges = [*limits.values(), *advised]
            common_low = max(each.low for each in ranges)
            common_high = min(each.high for each in ranges)
            raise SettingError(
                f"{key} is {value / scale:g} {unit}, but {board} has only {low / scale:g} to "
                f"{high / scale:g} {unit}; choose from {common_low / scale:g} to "
                f"{common_high / scale:g} {unit}"
            )


def check_uri(radio: RadioSettings, name: str) -> None:
    """Refuse a URI that does not name one board of its own."""
    uri = radio.devices[name].uri
    key = f"radio.devices.{name}.uri"
    if not _WHOLE_URI.fullmatch(uri):
        raise SettingError(
            f"{key} is {repr(uri) if uri else 'empty'}, and boards are never searched for; give "
            'one such as "ip:192.168.2.1" or "usb:1.4.5", or rehearse with --virtual'
        )
    for other in devices_in_use(radio):
        if other != name and radio.devices[other].uri == uri:
            raise SettingError(
                f"{key} and radio.devices.{other}.uri are both {uri!r}; list a board once, and "
                "name that device in radio.users for each user on it"
            )


def rate_factors(rates: Rates, sample_rate_hz: float, name: str) -> tuple[int, int]:
    """How many of a board's TX and RX samples make one sample of the waveform."""
    factors = [rate / sample_rate_hz for rate in rates]
    if any(abs(factor / max(round(factor), 1) - 1) > 1e-5 for factor in factors):
        divisor = math.gcd(round(rates.tx_hz), round(rates.rx_hz))
        near = divisor / max(round(divisor / sample_rate_hz), 1)
        raise SettingError(
            f"radio.sample_rate_hz is {sample_rate_hz / 1e6:g} MS/s, which does not divide the "
            f"rates of radio.devices.{name} (TX {rates.tx_hz / 1e6:g}, RX {rates.rx_hz / 1e6:g} "
            f"MS/s); use {near / 1e6:.9g} MS/s, or load another profile"
        )
    return round(factors[0]), round(factors[1])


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


def _check_ranges(radio: RadioSettings) -> None:
    carriers, rates, rx_gains = {}, {}, {}
    advised_carriers, advised_gains = [], []
    for name in devices_in_use(radio):
        board = board_named(radio, name)
        label = f"a {board.name} (radio.devices.{name})"
        carriers[label] = board.family.carrier_hz
        if board.name == "pluto":
            advised_carriers.append(STOCK_PLUTO_CARRIER_HZ)
        if board.sample_rate_hz is not None:
            rates[label] = board.sample_rate_hz
        if rx_ports_in_use(radio, name):
            rx_gains[label] = board.family.rx_gain_db
            if board.family is PLUTO:
                advised_gains.append(PLUTO_RX_GAIN_IN_ALL_BANDS_DB)
    check_range("radio.carrier_hz", radio.carrier_hz, "MHz", carriers, *advised_carriers)
    check_range("radio.sample_rate_hz", radio.sample_rate_hz, "MS/s", rates)
    if radio.rx_gain_db is not None:
        check_range("radio.rx_gain_db", radio.rx_gain_db, "dB", rx_gains, *advised_gains)


def _check_profile(radio: RadioSettings, name: str) -> None:
    device, key = radio.devices[name], f"radio.devices.{name}.profile"
    if device.profile is None:
        return
    if BOARDS[device.board].family is PLUTO:
        raise SettingError(f"{key} is for ADRV9009 boards, not a {device.board}; remove it")
    rate_factors(read_profile_rates(device.profile, key), radio.sample_rate_hz, name)
