"""A scenario's radios, served for as long as a ``with`` block lasts."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from hw.channels.settings import ChannelSettings, channel_model
from hw.emulator.air import Air
from hw.emulator.frontend import Frontend
from hw.emulator.impairments import Impairments
from hw.emulator.resampling import sum_tones
from hw.emulator.wiring import Wiring
from hw.errors import SettingError
from hw.lab.board import ClockBoard, VirtualBoard
from hw.lab.faults import FIRMWARE_FAULTS
from hw.lab.medium import Medium
from hw.lab.server import BoardServer
from hw.radio_settings import TRANSMITTER, RadioSettings
from hw.radios.checks import check_bench
from hw.radios.roles import roles_of, transmitter_board


class VirtualLab:
    """Running virtual boards. Make one with ``virtual_lab``.

    Attributes:
        radio: The ``[radio]`` table with these boards' URIs, to give to a backend.
    """

    def __init__(self, radio: RadioSettings, servers: dict[str, BoardServer]) -> None:
        self._servers = servers
        devices = {
            name: radio.devices[name].model_copy(update={"uri": server.uri})
            for name, server in servers.items()
        }
        backend = transmitter_board(radio).family.name
        self.radio = radio.model_copy(update={"backend": backend, "devices": devices})

    def inject(self, device: str, fault: str, *, times: int = 1, after: int = 0) -> None:
        """Make a device fail on its next ``times`` events, once ``after`` have passed.

        The manual's bench guide lists the faults, and what counts as an event for each.
        """
        server = self._server(device)
        with server.lock:
            server.board.faults.add(fault, times, after)
            if fault in FIRMWARE_FAULTS:
                server.hang_up()
                server.board.boot()

    def is_silent(self, device: str = TRANSMITTER) -> bool:
        """Whether no TX port of a device sends a signal, from a buffer or from its DDS."""
        server = self._server(device)
        with server.lock:
            return server.board.emission().is_silent

    def _server(self, device: str) -> BoardServer:
        if device not in self._servers:
            raise SettingError(
                f"the lab has no device {device!r}; it has {', '.join(self._servers)}"
            )
        return self._servers[device]


@contextmanager
def virtual_lab(
    radio: RadioSettings,
    channel: ChannelSettings | None = None,
    impairments: Impairments | None = None,
    *,
    tx_ports: int,
    seed: int = 1,
    reference_power: float = 1.0,
    first_port: int = 0,
    clusters: int = 1,
) -> Iterator[VirtualLab]:
    """Serve the boards that ``radio`` names on 127.0.0.1. Its URIs and backend are not used.

    The channel is drawn once, because the iiod protocol cannot announce a new fading block. With
    Doppler it then moves in real time. Use the lab in a ``with`` block.

    Args:
        radio: The boards, and each user's ports.
        channel: The channel from the TX ports to the users.
        impairments: Each receiver's clock error, phase noise and other analogue faults.
        seed: Sets the channel, the noise and the ports' phases.
        tx_ports: How many of the transmitters' ports have an antenna.
        reference_power: The transmitted power, summed over the ports and with 1 as full scale,
            that gives ``channel.snr_db`` at ``radio.tx_gain_db``.
        first_port: The first board's TCP port, which the other boards follow. 0 takes free ones.
        clusters: The array's antenna clusters, for ``channel.cross_gain_db``.
    """
    check_bench(radio, tx_ports)
    if not reference_power > 0:
        raise SettingError(f"reference_power must be above 0, not {reference_power}")
    impairments = impairments or Impairments()
    channel = channel or ChannelSettings()
    shape = (len(radio.users), len(radio.users[0].ports), tx_ports)
    model = channel_model(channel, shape, radio, clusters)
    air = Air(model, impairments, tap_rate_hz=radio.sample_rate_hz, seed=seed)
    medium = Medium(air, radio, tx_ports, channel.snr_db, reference_power)
    wiring = Wiring(radio, *shape[:2])
    clock_board = ClockBoard(np.random.default_rng([seed, 4]))
    _compile_kernels()
    lock = threading.RLock()
    servers: dict[str, BoardServer] = {}
    with ExitStack() as stack:
        for number, role in enumerate(roles_of(radio, tx_ports)):
            frontend = wiring.frontend(role.name, impairments)
            antennas = wiring.antennas.get(role.name, {})
            rng = np.random.default_rng([seed, 3, number])
            board = VirtualBoard(role, frontend, antennas, medium, clock_board, rng)
            if role.transmits:
                medium.transmitters.append(board.emission)
            if role.joined:
                clock_board.boards.append(board)
            servers[role.name] = BoardServer(board, lock, first_port + number if first_port else 0)
            stack.callback(servers[role.name].stop)
        yield VirtualLab(radio, servers)


def _compile_kernels() -> None:
    """Make one tiny burst now. Compiling during a request could outlast the client's timeout."""
    frontend = Frontend.of_user(Impairments(), 0)
    incoming = sum_tones(np.zeros((1, 16), np.complex64), first=0.0, step=0.06, count=16)
    mixed = frontend.downconvert(incoming, 0.0, 1.0, 1.0, np.random.default_rng(0))
    frontend.digitise(mixed, 1.0)
