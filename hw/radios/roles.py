"""What each device of the ``[radio]`` table is used for. Only here is it decided who transmits."""

from dataclasses import replace

from hw.errors import SettingError
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.boards import BOARDS, Board


class Role:
    """One device and its part in the experiment. Users, antennas and ports count from 0.

    Attributes:
        key: The device's table in the scenario.
        label: How messages name the device.
        tx_antennas: The array's antennas on its first TX ports. Empty if it only receives.
        user_ports: The RX ports of each user who listens on it.
        rx_ports: All of those ports, in rising order.
    """

    def __init__(self, radio: RadioSettings, name: str, tx_antennas: range) -> None:
        self.radio = radio
        self.name = name
        self.device = radio.devices[name]
        self.key = f"radio.devices.{name}"
        self.label = f"{self.key} ({self.device.uri})"
        self.tx_antennas = tx_antennas
        self.transmits = len(tx_antennas) > 0
        self.board = BOARDS[self.device.board]
        if self.transmits and radio.tx_fifo_samples is not None:
            self.board = replace(self.board, tx_fifo_samples=radio.tx_fifo_samples)
        self.user_ports = {
            number: [port - 1 for port in user.ports]
            for number, user in enumerate(radio.users)
            if user.device == name
        }
        self.rx_ports = sorted({port for ports in self.user_ports.values() for port in ports})


def devices_in_use(radio: RadioSettings) -> list[str]:
    """The devices that transmit, and then each other device on which a user listens."""
    return list(dict.fromkeys([TRANSMITTER] + [user.device for user in radio.users]))


def roles_of(radio: RadioSettings, tx_ports: int) -> list[Role]:
    """The role of each device in use, for an array of ``tx_ports`` antennas."""
    antennas = {TRANSMITTER: range(tx_ports)}
    return [Role(radio, name, antennas.get(name, range(0))) for name in devices_in_use(radio)]


def transmitter_board(radio: RadioSettings) -> Board:
    """The kind of board that transmits."""
    if TRANSMITTER not in radio.devices:
        raise SettingError(
            f"radio.devices has no transmitter; add [radio.devices.{TRANSMITTER}] with its board "
            "and uri, or start from a radio preset such as pluto-2x3"
        )
    return BOARDS[radio.devices[TRANSMITTER].board]
