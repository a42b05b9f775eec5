"""What each device of the ``[radio]`` table is used for."""

from dataclasses import replace

from hw.errors import SettingError
from hw.radio_settings import RadioSettings
from hw.radios.boards import BOARDS, SHARED_CLOCK, Board


class Role:
    """One device and its part in the experiment. Users, antennas and ports count from 0.

    Attributes:
        key: The device's table in the scenario.
        label: How messages name the device.
        tx_antennas: The array's antennas on its first TX ports. Empty if it only receives.
        joined: Whether it is one of several boards that form the array.
        primary: Whether it is the first board of such an array, and so controls the shared clock.
        clocks: The clock chips that it controls, from the top of the tree down.
        user_ports: The RX ports of each user who listens on it.
        rx_ports: All RX ports in use, in rising order.
        directions: "out" if it transmits, and "in" if it receives.
    """

    def __init__(self, radio: RadioSettings, name: str, tx_antennas: range) -> None:
        self.radio = radio
        self.name = name
        self.device = radio.devices[name]
        self.key = f"radio.devices.{name}"
        self.label = f"{self.key} ({self.device.uri})"
        self.tx_antennas = tx_antennas
        self.transmits = len(tx_antennas) > 0
        self.joined = self.transmits and len(radio.transmitters) > 1
        self.primary = self.joined and name == radio.transmitters[0]
        self.board = BOARDS[self.device.board]
        self.clocks = (SHARED_CLOCK, *self.board.clocks) if self.primary else self.board.clocks
        if self.transmits and radio.tx_fifo_samples is not None:
            self.board = replace(self.board, tx_fifo_samples=radio.tx_fifo_samples)
        self.user_ports = {
            number: [port - 1 for port in user.ports]
            for number, user in enumerate(radio.users)
            if user.device == name
        }
        self.rx_ports = sorted({port for ports in self.user_ports.values() for port in ports})
        self.directions = ["out"] if self.transmits else []
        if self.rx_ports:
            self.directions.append("in")


def devices_in_use(radio: RadioSettings) -> list[str]:
    """The devices that transmit, and then each other device on which a user listens."""
    return list(dict.fromkeys([*radio.transmitters, *(user.device for user in radio.users)]))


def roles_of(radio: RadioSettings, tx_ports: int) -> list[Role]:
    """The role of each device in use. The array's antennas fill the transmitters in their order."""
    ports = transmitter_board(radio).ports
    antennas = {
        name: range(tx_ports)[number * ports : (number + 1) * ports]
        for number, name in enumerate(radio.transmitters)
    }
    return [Role(radio, name, antennas.get(name, range(0))) for name in devices_in_use(radio)]


def transmitter_board(radio: RadioSettings) -> Board:
    """The kind of board that transmits. All boards of an array are of one kind."""
    first = radio.transmitters[0]
    if first not in radio.devices:
        raise SettingError(
            f"radio.devices has no transmitter; add [radio.devices.{first}] with its board "
            "and uri, or start from a radio preset such as pluto-2x3"
        )
    return BOARDS[radio.devices[first].board]
