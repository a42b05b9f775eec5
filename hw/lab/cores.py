"""The FPGA's cores: sample streams, DDS tones, the TX FIFO, and what starts or stops them."""

import time
from collections.abc import Callable, Collection
from itertools import product

import numpy as np

from hw.lab.tree import IioAttr, IioDevice, choice, derived, number, refusal, switch, whole
from hw.phasors import Samples
from hw.radios import boards
from hw.radios.boards import PLUTO, STATUS_REGISTER, Board, Range
from hw.radios.state import TDD_ENGINE

# DDS frequencies land on this many steps of the sample rate, so that the tones repeat.
_DDS_PERIOD = 4096
_FPGA_DIVIDERS = (1, 8)
_CORRECTION = Range(-2, 2, 2**-14)
# A DAC that is started less than this long after its buffer was sent does not have all of it.
FIFO_FILL_S = 0.002


class Core(IioDevice):
    """One direction's core. On a Pluto, and for one ADRV9009, it can divide the rate by 8.

    Attributes:
        status: The status register, which is reached through ``register_access``.
        closing: How many more requests for a buffer find the last one not yet closed.
        scales: The factor by which the FPGA corrects each channel.
        armed: Whether it waits for a pulse. Until then it moves no samples.
    """

    def __init__(
        self, board: Board, name: str, chip_rate: IioAttr, streams: dict[str, str]
    ) -> None:
        super().__init__(name)
        self.streams = streams
        self.kernel_buffers = boards.DEFAULT_KERNEL_BUFFERS
        self.status = self.closing = 0
        self.armed = False
        self._dma_bytes_per_s = boards.DMA_BYTES_PER_S if board.clocks else np.inf
        self.register_access = IioAttr(0, self._access_register, self._show_register)
        self._chip_rate = chip_rate
        divides = board.family is PLUTO or board.name == "adrv9009"
        parse = self._parse_rate if divides else None
        self._divider = IioAttr(1, parse, lambda _: whole(self.rate_hz))
        rates = derived(lambda: " ".join(whole(chip_rate.value / by) for by in _FPGA_DIVIDERS))
        self.scales = [number(1, _CORRECTION) for _ in streams]
        for place, scale in zip(streams, self.scales, strict=True):
            self.add(place, sampling_frequency=self._divider)
            if divides:
                self.add(place, sampling_frequency_available=rates)
            if board.family is PLUTO:
                self.add(place, calibscale=scale, calibphase=number(0, _CORRECTION))
        self.add("DEBUG", direct_reg_access=self.register_access)
        self.add("BUFFER", data_available=IioAttr(0), length_align_bytes=IioAttr(8))
        self.add("BUFFER", watermark=IioAttr(2048))

    def add_sync_start(self, *, has_input: bool) -> None:
        """Let a client arm it. A design with no input for the pulse starts again at once."""

        def follow_request() -> None:
            if request.value == "arm" and has_input:
                self.arm()
            else:
                self.start()

        request = choice("arm disarm trigger_manual", follow_request)
        if not has_input:
            request.choices = "arm"
        request.show = lambda _: "arm" if self.armed else "disarm"
        self.add("", sync_start_enable=request)

    def arm(self) -> None:
        """Stop, and wait for a pulse."""
        self.armed = True

    def start(self, moment: int | None = None) -> None:
        """Start, if it is armed. Cores that one pulse starts are given the same ``moment``."""
        self.armed = False

    def outruns_dma(self, parts: int) -> bool:
        """Whether this many 16-bit channels are more than its DMA can move."""
        return 2 * parts * self.rate_hz > self._dma_bytes_per_s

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
    """The core of the ADCs."""
    if board.family is PLUTO:
        names = [f"voltage{index}" for index in range(2 * board.ports)]
    else:
        names = [f"voltage{port}_{part}" for port in range(board.ports) for part in "iq"]
    streams = {f"INPUT {name}": f"le:S{board.family.adc_bits}/16>>0" for name in names}
    return Core(board, board.family.rx_core, chip_rate, streams)


class TxCore(Core):
    """The core of the DACs. With ``dds``, I and Q each have two tone generators. One starts on.

    Args:
        any_moment: A random time in samples, for a start that no other board shares.

    Attributes:
        waveform: What its open buffer repeats, from a time that is the same for all boards.
        starved: Whether the DMA cannot keep up with the DAC.
    """

    def __init__(
        self, board: Board, chip_rate: IioAttr, any_moment: Callable[[], int], *, dds: bool
    ) -> None:
        streams = {f"OUTPUT voltage{n}": "le:S16/16>>0" for n in range(2 * board.ports)}
        super().__init__(board, board.family.tx_core, chip_rate, streams)
        self.tones_on = switch(1)
        self.waveform: Samples | None = None
        self.starved = False
        self._any_moment = any_moment
        self._loaded_s = 0.0
        self._fifo_on = switch(int("zu11eg" in board.name))
        self._fifo_samples = board.tx_fifo_samples
        if board.family is not PLUTO:
            self.add("DEBUG", pl_ddr_fifo_enable=self._fifo_on)
        self._ports = board.ports
        self._generators = []
        generators = product(range(board.ports), "IQ", range(2)) if dds else ()
        for index, (port, part, tone) in enumerate(generators):
            generator = {
                "frequency": number(250e3, Range(0, 245.76e6)),
                "phase": number(90_000 if part == "I" else 0, Range(0, 360_000)),
                "scale": number(0 if tone else 0.25, Range(0, 1, 2**-14)),
            }
            self.labels[f"OUTPUT altvoltage{index}"] = f"TX{port + 1}_{part}_F{tone + 1}"
            self.add(f"OUTPUT altvoltage{index}", raw=self.tones_on, **generator)
            self._generators.append(generator)

    def load(self, waveform: Samples, parts: int) -> None:
        """Take a cyclic buffer of ``parts`` channels. Only a FIFO can start at its first sample."""
        through_fifo = bool(self._fifo_on.value)
        self.waveform = waveform[:, : self._fifo_samples] if through_fifo else waveform
        self.starved = not through_fifo and self.outruns_dma(parts)
        self._loaded_s = time.perf_counter()
        if not (self.armed and through_fifo):
            self._delay(self._any_moment())

    def arm(self) -> None:
        if not self.armed:  # The FIFO stops where it is, and is not rewound.
            self._delay(self._any_moment())
        super().arm()

    def start(self, moment: int | None = None) -> None:
        if self.armed:
            is_full = time.perf_counter() >= self._loaded_s + FIFO_FILL_S
            self._delay(moment if moment is not None and is_full else self._any_moment())
        super().start()

    def _delay(self, samples: int) -> None:
        if samples and self.waveform is not None:
            self.waveform = np.roll(self.waveform, samples, axis=1)

    def tones(self) -> Samples:
        """One period of what the generators play, ``[ports, length]`` with 1 as full scale."""
        if not (self.tones_on.value and any(each["scale"].value for each in self._generators)):
            return np.zeros((self._ports, 1), np.complex64)
        frequency_hz, millidegrees, scale = (
            np.array([[generator[name].value] for generator in self._generators])
            for name in ("frequency", "phase", "scale")
        )
        cycles = np.rint(frequency_hz / self.rate_hz * _DDS_PERIOD)
        cycles = cycles * np.arange(_DDS_PERIOD) / _DDS_PERIOD + millidegrees / 360_000
        parts = (scale * np.sin(2 * np.pi * cycles)).reshape(-1, 2, 2, _DDS_PERIOD).sum(axis=2)
        return (parts[:, 0] + 1j * parts[:, 1]).astype(np.complex64)


class TddEngine(IioDevice):
    """A Pluto's TDD engine. It gets no sync pulse, so each output stays at its polarity.

    The FPGA takes the polarities only while the engine is enabled, and then keeps them. After a
    boot they read 0, but the outputs leave both DMAs free. Channel 1 must be high for RX. Channel 2
    must be high for TX, or low in a design where it is a reset.
    """

    def __init__(self, firmware: Collection[str]) -> None:
        super().__init__(TDD_ENGINE)
        self._free = [0, 1, int("tdd-resets-tx" not in firmware)]
        self._outputs = self._free
        self._enable = switch(0, self._latch)
        self._polarities = [switch(0, self._latch) for _ in self._free]
        count = Range(0, 2**32 - 1)
        for index, polarity in enumerate(self._polarities):
            place = f"OUTPUT channel{index}"
            self.add(place, enable=switch(0), polarity=polarity)
            self.add(place, on_raw=number(0, count), off_raw=number(0, count))
        self.add("", enable=self._enable, state=derived(lambda: whole(self._enable.value)))
        self.add("", frame_length_raw=number(0, count), burst_count=number(0, count))
        self.add("", sync_external=switch(0))

    def blocks(self, core: Core) -> bool:
        """Whether it stops a core's DMA."""
        channel = 2 if isinstance(core, TxCore) else 1
        return self._outputs[channel] != self._free[channel]

    def starves(self, core: Core) -> bool:
        """Whether it stops the DMA while the DAC runs on, which makes an underflow."""
        return self.blocks(core) and bool(self._free[2])

    def _latch(self) -> None:
        if self._enable.value:
            self._outputs = [polarity.value for polarity in self._polarities]
