"""Which channel and which receiver each RX port has, on the emulator and in the virtual lab."""

import numpy as np
from numpy.typing import NDArray

from hw.emulator.frontend import Frontend
from hw.emulator.impairments import Impairments
from hw.errors import SettingError
from hw.radio_settings import RadioSettings, UserPorts


class Wiring:
    """A device has the impairments of its first user, and a port has the channel of its first user.

    Attributes:
        places: Each user's device and ports. Without ``radio.users``, each has a separate device.
        antennas: For each device, the ``(user, antenna)`` whose channel each port has. Ports count
            from 1, and users and antennas from 0.
    """

    def __init__(self, radio: RadioSettings, users: int, rx_antennas: int) -> None:
        ports = tuple(range(1, rx_antennas + 1))
        self.places = radio.users or [UserPorts(device=str(k), ports=ports) for k in range(users)]
        if [len(place.ports) for place in self.places] != [rx_antennas] * users:
            raise SettingError(
                f"radio.users must list {users} users with {rx_antennas} port(s) each, to agree "
                "with [array]; or set radio.users = [] to give each user an emulated receiver"
            )
        self._transmitters = radio.transmitters
        self.antennas: dict[str, dict[int, tuple[int, int]]] = {}
        for user, place in enumerate(self.places):
            for antenna, port in enumerate(place.ports):
                self.antennas.setdefault(place.device, {}).setdefault(port, (user, antenna))

    def frontend(self, device: str, impairments: Impairments) -> Frontend:
        """A device's receiver. On a transmitter, it runs on the transmitter's clock."""
        first_user, _ = min(self.antennas.get(device, {}).values(), default=(0, 0))
        return Frontend.of_user(impairments, first_user, loopback=device in self._transmitters)

    def as_wired(self, channels: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """A model's ``[any, users, rx, ...]`` with the channel that each antenna's port has."""
        pairs = [[self.antennas[each.device][port] for port in each.ports] for each in self.places]
        users, antennas = np.moveaxis(np.array(pairs), -1, 0)
        return channels[:, users, antennas]
