"""The FPGA's converter cores: sample streams, DDS tones and the status register."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from hw.emulator.chirp_z import Samples
from hw.lab.tree import IioAttr, IioDevice, derived, number, refusal, switch, whole
from hw.radios.boards import DEFAULT_KERNEL_BUFFERS, PLUTO, STATUS_REGISTER, Board, Range

# DDS frequencies land on this many steps of the sample rate, so that the tones repeat.
_DDS_PERIOD = 4096
_FPGA_DIVIDERS = (1, 8)


class Core(IioDevice):
    """One direction's core. On a Pluto it can divide the chip's rate by 8.

    Attributes:
        status: The status register, which is reached through ``register_access``.
        closing: How many more requests for a buffer find the last one not yet closed.
    """

    def __init__(
        self, board: Board, name: str, chip_rate: IioAttr, streams: dict[str, str]
    ) -> None:
        super().__init__(name)
        self.streams = streams
        self.kernel_buffers = DEFAULT_KERNEL_BUFFERS
        self.status = 0
        self.closing = 0
        self.register_access = IioAttr(0, self._access_register, self._show_register)
        self._chip_rate = chip_rate
        divides = board.family is PLUTO
        parse = self._parse_rate if divides else None
        self._divider = IioAttr(1, parse, lambda _: whole(self.rate_hz))
        rates = derived(lambda: " ".join(whole(chip_rate.value / by) for by in _FPGA_DIVIDERS))
        self._scales = [_fraction(1, -2, 2) for _ in streams]
        for place, scale in zip(streams, self._scales, strict=True):
            self.add(place, sampling_frequency=self._divider)
            if divides:
                self.add(place, sampling_frequency_available=rates)
                self.add(place, calibscale=scale, calibphase=_fraction(0, -2, 2))
        self.add("DEBUG", direct_reg_access=self.register_access)
        self.add("BUFFER", data_available=IioAttr(0), length_align_bytes=IioAttr(8))
        self.add("BUFFER", watermark=IioAttr(2048))

    def scales(self, parts: list[int]) -> NDArray[np.float32]:
        """The factor by which the FPGA corrects each of these channels."""
        return np.array([self._scales[part].value for part in parts], np.float32)

    @property
    def rate_hz(self) -> float:
        """The rate of the samples in its buffers."""
        return self._chip_rate.value / self._divider.value

    def _parse_rate(self, text: str) -> int:
        for divider in _FPGA_DIVIDERS:
            if abs(self._chip_rate.value / divider - float(text)) < 1:
                return divider
        raise refusal()

    def _access_register(self, text: str) -> int:
        address, *written = (int(word, 0) for word in text.split())
        if written and address == STATUS_REGISTER:
            self.status &= ~written[0]
        return address

    def _show_register(self, address: int) -> str:
        return hex(self.status if address == STATUS_REGISTER else 0)


def rx_core(board: Board, chip_rate: IioAttr) -> Core:
    """The ADCs' side."""
    if board.family is PLUTO:
        names = [f"voltage{index}" for index in range(2 * board.ports)]
    else:
        names = [f"voltage{port}_{part}" for port in range(board.ports) for part in "iq"]
    streams = {f"INPUT {name}": f"le:S{board.family.adc_bits}/16>>0" for name in names}
    return Core(board, board.family.rx_core, chip_rate, streams)


class TxCore(Core):
    """The DACs' side. With ``dds`` it has two tone generators on I and on Q, and one boots on."""

    def __init__(self, board: Board, chip_rate: IioAttr, *, dds: bool) -> None:
        streams = {f"OUTPUT voltage{n}": "le:S16/16>>0" for n in range(2 * board.ports)}
        super().__init__(board, board.family.tx_core, chip_rate, streams)
        self.tones_on = switch(1)
        self._ports = board.ports
        self._generators = []
        generators = product(range(board.ports), "IQ", range(2)) if dds else ()
        for index, (port, part, tone) in enumerate(generators):
            generator = {
                "frequency": number(250e3, Range(0, 245.76e6)),
                "phase": number(90_000 if part == "I" else 0, Range(0, 360_000)),
                "scale": _fraction(0 if tone else 0.25, 0, 1),
            }
            label = f"TX{port + 1}_{part}_F{tone + 1}"
            self.add(f"OUTPUT altvoltage{index} {label}", raw=self.tones_on, **generator)
            self._generators.append(generator)

    def tones(self) -> Samples:
        """One period of what the generators play, ``[ports, length]`` with 1 as full scale."""
        frequency_hz, millidegrees, scale = (
            np.array([[generator[name].value] for generator in self._generators])
            for name in ("frequency", "phase", "scale")
        )
        if not (self.tones_on.value and scale.any()):
            return np.zeros((self._ports, 1), np.complex64)
        cycles = np.rint(frequency_hz / self.rate_hz * _DDS_PERIOD)
        cycles = cycles * np.arange(_DDS_PERIOD) / _DDS_PERIOD + millidegrees / 360_000
        parts = (scale * np.sin(2 * np.pi * cycles)).reshape(-1, 2, 2, _DDS_PERIOD).sum(axis=2)
        return (parts[:, 0] + 1j * parts[:, 1]).astype(np.complex64)


def _fraction(value: float, low: float, high: float) -> IioAttr:
    return number(value, Range(low, high, 2**-14), "{:.6f}".format)
