"""What the drivers of both transceiver chips have in common."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from hw.lab.tree import IioAttr, IioDevice, Place, decibels, one_of, refusal, switch, within
from hw.radios.boards import Board, Range

BOOT_TX_GAIN_DB = -10.0
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")

# What feeds the samples that a port receives. ``noise`` is an input with nothing connected.
RxSource = Literal["antenna", "noise", "nothing", "loopback", "test pattern"]


@dataclass
class Port:
    """The attributes that govern one TX port and one RX port. Some are shared on a chip."""

    chip: "Chip"
    tx_gain: IioAttr
    tx_off: IioAttr
    rx_gain: IioAttr
    rx_mode: IioAttr
    rx_off: IioAttr
    quadrature_tracking: IioAttr
    dc_tracking: IioAttr

    @property
    def rx_source(self) -> RxSource:
        """Where its received samples come from."""
        return self.chip.rx_source(self)


class Chip(ABC):
    """One transceiver. ``retune`` is called when the TX ports lose their phases."""

    tx_lo: IioAttr
    rx_lo: IioAttr
    tx_rate: IioAttr
    rx_rate: IioAttr

    def __init__(self, board: Board, name: str, retune: Callable[[], None]) -> None:
        self.board = board
        self.device = IioDevice(name)
        self.retune = retune
        self.synchronised = True
        self.ports: list[Port] = []
        self.device.add(Place("INPUT", "temp0"), input=IioAttr(40_000))

    @abstractmethod
    def radiates(self, port: Port) -> bool:
        """Whether a port's TX path reaches its connector."""

    @abstractmethod
    def sends_test_signal(self) -> bool:
        """Whether the chip's own test signal takes the place of the DAC's samples."""

    @abstractmethod
    def rx_source(self, port: Port) -> RxSource:
        """Where a port's received samples come from."""

    def rx_gain_range(self) -> Range:
        """The manual gains in the band that is tuned."""
        return self.board.family.rx_gain_db

    def _add_port(
        self, tx_off: IioAttr, rx_off: IioAttr, quadrature_tracking: IioAttr, dc_tracking: IioAttr
    ) -> tuple[Place, Place]:
        mode = IioAttr("slow_attack", one_of(*_GAIN_MODES))

        def manual_gain(text: str) -> float:
            if mode.value != "manual":
                raise refusal(errno.EOPNOTSUPP)
            return within(self.rx_gain_range())(text)

        tx_gain = IioAttr(
            BOOT_TX_GAIN_DB, within(self.board.family.tx_gain_db), decibels, self.retune
        )
        rx_gain = IioAttr(self.rx_gain_range().high, manual_gain, decibels)
        rx, tx = (Place(kind, f"voltage{len(self.ports)}") for kind in ("INPUT", "OUTPUT"))
        self.device.add(tx, hardwaregain=tx_gain, sampling_frequency=self.tx_rate)
        self.device.add(
            rx,
            hardwaregain=rx_gain,
            sampling_frequency=self.rx_rate,
            gain_control_mode=mode,
            gain_control_mode_available=IioAttr(" ".join(_GAIN_MODES)),
            quadrature_tracking_en=quadrature_tracking,
            bb_dc_offset_tracking_en=dc_tracking,
            rssi=IioAttr("100.00 dB"),
        )
        port = Port(self, tx_gain, tx_off, rx_gain, mode, rx_off, quadrature_tracking, dc_tracking)
        self.ports.append(port)
        return rx, tx

    def _add_choice(self, place: Place, name: str, choices: str) -> IioAttr:
        """An attribute that takes one of ``choices``, and starts as the first."""
        attr = IioAttr(choices.split()[0], one_of(*choices.split()))
        self.device.add(place, **{name: attr, f"{name}_available": IioAttr(choices)})
        return attr

    def _add_switch(self, place: Place, name: str, value: int = 0) -> IioAttr:
        attr = switch(value)
        self.device.add(place, **{name: attr})
        return attr

    def _add_test_mode(self, name: str, numbers: int = 1) -> IioAttr:
        """A debug attribute that takes ``numbers`` numbers, and reads back only the first."""

        def parse(text: str) -> int:
            values = [int(word, 0) for word in text.split()]
            if len(values) != numbers:
                raise refusal()
            return values[0]

        attr = IioAttr(0, parse)
        self.device.add(Place("DEBUG"), **{name: attr})
        return attr

    def _add_lo(self, number: int, label: str, **attrs: IioAttr) -> Place:
        place = Place("OUTPUT", f"altvoltage{number}")
        self.device.add(place, **attrs)
        self.device.labels[place] = label
        return place
