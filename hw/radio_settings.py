"""The ``[radio]`` table: which boards there are, and which user listens on which ports."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hw.fields import KEYWORD, Count, Decibels, Hertz, Seconds, Section, part

TRANSMITTER = "tx"
BACKEND_NAMES = ("emulator", "pluto", "adrv9009")

BoardName = Literal["pluto", "pluto-2t2r", "adrv9009", "fmcomms8", "zu11eg", "zu11eg-fmcomms8"]


class Device(Section):
    """One board. It transmits if ``radio.transmitters`` names it, and it may also receive.

    ``profile`` is the path of an ADRV9009 profile to load. Without it the board keeps its rates.
    """

    board: Annotated[BoardName, KEYWORD]
    uri: str = ""
    profile: str | None = None


class UserPorts(Section):
    """Where one user listens: a device's name, and its RX ports counted from 1."""

    device: str
    ports: Annotated[tuple[Annotated[Count, Field(ge=1, le=64)], ...], Field(min_length=1)] = (1,)


class RadioSettings(Section):
    """The ``[radio]`` table of a scenario. The manual's scenario page describes every key.

    Attributes:
        devices: Each board by its name, with its kind as ``board`` and its ``uri``.
        transmitters: The devices that form the array, in the order of their ports.
        users: Each user's ``device`` and RX ``ports``. On the emulator, a user without an entry
            gets a separate receiver.
    """

    backend: Annotated[str, part(BACKEND_NAMES)] = "emulator"
    carrier_hz: Annotated[Hertz, Field(ge=1e6, le=1e12)] = 2.4e9
    sample_rate_hz: Annotated[Hertz, Field(ge=1e3, le=1e10)] = 3.84e6
    tx_gain_db: Annotated[Decibels, Field(le=0)] = -40.0
    rx_gain_db: Decibels | None = None
    timeout_s: Annotated[Seconds, Field(ge=0.05, le=600)] = 5.0
    retries: Annotated[Count, Field(ge=0, le=100)] = 3
    tx_fifo_samples: Annotated[Count, Field(ge=1024, le=2**31)] | None = None
    transmitters: Annotated[tuple[str, ...], Field(min_length=1)] = (TRANSMITTER,)
    devices: dict[str, Device] = Field(default_factory=dict)
    users: tuple[UserPorts, ...] = ()

    @model_validator(mode="after")
    def _devices_exist(self) -> Self:
        if len(set(self.transmitters)) < len(self.transmitters):
            raise ValueError("radio.transmitters lists a device twice; list each board once")
        # The default transmitter needs no device, because the emulator runs without any.
        if self.transmitters != (TRANSMITTER,):
            for name in self.transmitters:
                self._check_device(name, "radio.transmitters names")
        for number, user in enumerate(self.users, start=1):
            self._check_device(user.device, f"user {number} listens on")
            if len(set(user.ports)) < len(user.ports):
                raise ValueError(
                    f"user {number} lists a port twice; give each antenna a different port"
                )
        return self

    def _check_device(self, name: str, use: str) -> None:
        if name not in self.devices:
            raise ValueError(
                f"{use} the device {name!r}, which is not there; add [radio.devices.{name}] with "
                "its board and uri"
            )
