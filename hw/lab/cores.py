"""The FPGA's converter cores: sample streams, DDS tones and the status register."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from hw.emulator.chirp_z import Samples
from hw.lab.tree import IioAttr, IioDevice, Place, refusal, switch, whole, within
from hw.radios.boards import DEFAULT_KERNEL_BUFFERS, PLUTO, STATUS_REGISTER, Board, Range

# DDS frequencies land on this many steps of the sample rate, so that the tones repeat.
_DDS_PERIOD = 4096
_FPGA_DIVIDER = 8


class Registers:
    """A device's registers, reached through the debug attribute ``direct_reg_access``."""

    def __init__(self, device: IioDevice) -> None:
        self.status = 0
        self.access = IioAttr(0, self._access, self._show)
        device.add(Place("DEBUG"), direct_reg_access=self.access)

    def _access(self, text: str) -> int:
        address, *written = (int(word, 0) for word in text.split())
        if written and address == STATUS_REGISTER:
            self.status &= ~written[0]
        return address

    def _show(self, address: int) -> str:
        return hex(self.status if address == STATUS_REGISTER else 0)


def _correction(value: float) -> IioAttr:
    return IioAttr(value, within(Range(-2, 2, 2**-14)), "{:.6f}".format)


class Core:
    """One direction's core. On a Pluto it can divide the chip's rate by 8."""

    def __init__(
        self, board: Board, name: str, chip_rate: IioAttr, streams: dict[Place, str]
    ) -> None:
        self.device = IioDevice(name, streams=streams)
        self.registers = Registers(self.device)
        self.kernel_buffers = DEFAULT_KERNEL_BUFFERS
        # How many more requests for a buffer find the last one not yet closed.
        self.closing = 0
        self._chip_rate = chip_rate
        divides = board.family is PLUTO
        self._divider = IioAttr(
            1, self._parse_rate if divides else None, lambda _: whole(self.rate_hz)
        )
        rates = IioAttr(
            None,
            show=lambda _: f"{whole(chip_rate.value)} {whole(chip_rate.value / _FPGA_DIVIDER)}",
        )
        self._scales = [_correction(1) for _ in streams]
        for place, scale in zip(streams, self._scales, strict=True):
            self.device.add(place, sampling_frequency=self._divider)
            if divides:
                self.device.add(
                    place,
                    sampling_frequency_available=rates,
                    calibscale=scale,
                    calibphase=_correction(0),
                )
        self.device.add(
            Place("BUFFER"),
            data_available=IioAttr(0),
            length_align_bytes=IioAttr(8),
            watermark=IioAttr(2048),
        )

    def scales(self, parts: list[int]) -> NDArray[np.float32]:
        """The factor by which the FPGA corrects each of these channels."""
        return np.array([self._scales[part].value for part in parts], np.float32)

    @property
    def rate_hz(self) -> float:
        """The rate of the samples in its buffers."""
        return self._chip_rate.value / self._divider.value

    def _parse_rate(self, text: str) -> int:
        for divider in (1, _FPGA_DIVIDER):
            if abs(self._chip_rate.value / divider - float(text)) < 1:
                return divider
        raise refusal()


class RxCore(Core):
    """The ADCs' side."""

    def __init__(self, board: Board, chip_rate: IioAttr) -> None:
        family = board.family
        if family is PLUTO:
            names = [f"voltage{index}" for index in range(2 * board.ports)]
        else:
            names = [f"voltage{port}_{part}" for port in range(board.ports) for part in "iq"]
        streams = {Place("INPUT", name): f"le:S{family.adc_bits}/16>>0" for name in names}
        super().__init__(board, family.rx_core, chip_rate, streams)


class TxCore(Core):
    """The DACs' side. With ``dds`` it has two tone generators on I and on Q, and one boots on."""

    def __init__(self, board: Board, chip_rate: IioAttr, *, dds: bool) -> None:
        streams = {Place("OUTPUT", f"voltage{n}"): "le:S16/16>>0" for n in range(2 * board.ports)}
        super().__init__(board, board.family.tx_core, chip_rate, streams)
        self.tones_on = switch(1)
        self._ports = board.ports
        self._generators = []
        generators = product(range(board.ports), "IQ", range(2)) if dds else ()
        for number, (port, part, tone) in enumerate(generators):
            generator = {
                "frequency": IioAttr(250e3, within(Range(0, 245.76e6)), whole),
                "phase": IioAttr(90_000 if part == "I" else 0, within(Range(0, 360_000)), whole),
                "scale": IioAttr(0 if tone else 0.25, within(Range(0, 1, 2**-14)), "{:.6f}".format),
            }
            place = Place("OUTPUT", f"altvoltage{number}")
            self.device.add(place, raw=self.tones_on, **generator)
            self.device.labels[place] = f"TX{port + 1}_{part}_F{tone + 1}"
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
