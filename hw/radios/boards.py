"""The boards, and their limits as Analog Devices documents them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

# A status register of the FPGA's converter cores. Writing a bit back clears it.
STATUS_REGISTER = 0x8000_0088
RX_OVERFLOW = 4
TX_UNDERFLOW = 1

# Both families take 16-bit words for I and Q, and ignore the bits below their DAC's resolution.
DAC_FULL_SCALE = 2**15
BYTES_PER_SAMPLE = 4

# The widest DMA of any board, the ZU11EG's, moves 128 bits at 333 MHz.
DMA_BYTES_PER_S = 16 * 333e6

# iiod keeps a client's number of kernel buffers for later clients, and no client can read it.
DEFAULT_KERNEL_BUFFERS = 4

# A context attribute of the virtual lab's boards, so that results are marked as emulated.
VIRTUAL_MARK = "pdma_virtual"


class Range(NamedTuple):
    """The values that a setting can take."""

    low: float
    high: float
    step: float = 1.0

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high

    def nearest(self, value: float) -> float:
        """The closest value that the hardware has."""
        steps = round((min(max(value, self.low), self.high) - self.low) / self.step)
        return round(self.low + steps * self.step, 6)


@dataclass(frozen=True)
class Family:
    """What the boards around one transceiver chip have in common."""

    name: Literal["pluto", "adrv9009"]
    phy: str
    rx_core: str
    tx_core: str
    dac_bits: int
    adc_bits: int
    carrier_hz: Range
    tx_gain_db: Range
    rx_gain_db: Range
    buffer_bytes: int

    @property
    def adc_full_scale(self) -> int:
        """The count at which I or Q clips."""
        return 1 << (self.adc_bits - 1)

    def rx_gain_db_at(self, carrier_hz: float) -> Range:
        """The manual RX gains. A Pluto's driver has a table for each of three bands."""
        if self is not PLUTO:
            return self.rx_gain_db
        if carrier_hz <= 1300e6:
            return Range(-1, 73)
        return Range(-3, 71) if carrier_hz <= 4000e6 else Range(-10, 62)


PLUTO = Family(
    name="pluto",
    phy="ad9361-phy",
    rx_core="cf-ad9361-lpc",
    tx_core="cf-ad9361-dds-core-lpc",
    dac_bits=12,
    adc_bits=12,
    # These are the widest ranges. The firmware mode and the band can narrow them.
    carrier_hz=Range(70e6, 6000e6),
    tx_gain_db=Range(-89.75, 0, 0.25),
    rx_gain_db=Range(-10, 73),
    buffer_bytes=64 << 20,
)
PLUTO_BANDWIDTH_HZ = {"in": Range(1.25e6, 56e6), "out": Range(1.25e6, 40e6)}
STOCK_PLUTO_CARRIER_HZ = Range(325e6, 3800e6)
STOCK_PLUTO_BANDWIDTH_HZ = 20_000_000

ADRV9009 = Family(
    name="adrv9009",
    phy="adrv9009-phy",
    rx_core="axi-adrv9009-rx-hpc",
    tx_core="axi-adrv9009-tx-hpc",
    dac_bits=16,
    adc_bits=16,
    carrier_hz=Range(75e6, 6000e6),
    tx_gain_db=Range(-41.95, 0, 0.05),
    rx_gain_db=Range(0, 30, 0.5),
    buffer_bytes=16 << 20,
)


@dataclass(frozen=True)
class Board:
    """One kind of board. It has as many RX ports as TX ports, and a chip for each two ports.

    Attributes:
        sample_rate_hz: ``None`` where a profile fixes the rates.
        tx_fifo_samples: The longest waveform that a port repeats, on the usual carrier board.
            ``None`` where it is played from DDR memory, and only the buffer's size limits it.
        first_chip: Which of the chips A to D has its first ports, counted from 0.
        clocks: Its clock chips, from the top of its clock tree down. Only a board that has them
            can be joined with others into one array.
    """

    name: str
    family: Family
    pyadi_class: str
    ports: int
    sample_rate_hz: Range | None = None
    tx_fifo_samples: int | None = None
    first_chip: int = 0
    clocks: tuple[str, ...] = ()

    @property
    def phys(self) -> list[str]:
        """The IIO device of each chip."""
        suffixes = ("", "-b", "-c", "-d")[self.first_chip :]
        return [self.family.phy + suffix for suffix in suffixes[: (self.ports + 1) // 2]]

    @property
    def top_phy(self) -> str:
        """The chip that controls the JESD204 link of all chips: chip A, or else chip D."""
        return self.phys[-1] if self.first_chip else self.phys[0]

    @property
    def sysref_clock(self) -> str:
        """The clock chip that sends SYSREF to all of its ADRV9009 chips."""
        return {"zu11eg": "hmc7044", "fmcomms8": "hmc7044-fmc"}.get(self.name, "hmc7044-car")

    def channel(self, direction: str, port: int) -> str:
        """The prefix of a port's attributes, for "in" or "out". Ports count from 0."""
        return f"{self.phys[port // 2]}/{direction}_voltage{port % 2}"

    @property
    def tx_gains(self) -> list[str]:
        """The attribute that holds each TX port's gain."""
        return [f"{self.channel('out', port)}_hardwaregain" for port in range(self.ports)]

    @property
    def tx_powerdowns(self) -> list[str]:
        """The attributes that power TX down: of a Pluto's one TX LO, or of each ADRV9009 port."""
        if self.family is PLUTO:
            return [f"{PLUTO.phy}/out_altvoltage1_powerdown"]
        return [f"{self.channel('out', port)}_powerdown" for port in range(self.ports)]


# The clock board that feeds all boards of an array. The first of those boards controls it.
SHARED_CLOCK = "hmc7044-ext"
_ZU11EG_CLOCKS = ("hmc7044-car", "hmc7044")
_WITH_FMC_CLOCKS = ("hmc7044-car", "hmc7044-fmc", "hmc7044")

BOARDS = {
    board.name: board
    for board in (
        Board("pluto", PLUTO, "Pluto", 1, Range(521e3, 61.44e6)),
        Board("pluto-2t2r", PLUTO, "ad9361", 2, Range(521e3, 30.72e6)),
        Board("adrv9009", ADRV9009, "adrv9009", 2, tx_fifo_samples=262_144),
        Board("zu11eg", ADRV9009, "adrv9009_zu11eg", 4, clocks=_ZU11EG_CLOCKS),
        Board("zu11eg-fmcomms8", ADRV9009, "adrv9009_zu11eg_fmcomms8", 8, clocks=_WITH_FMC_CLOCKS),
        # pyadi-iio has no class for an FMCOMMS8 on a ZCU102. This one has the same sample streams.
        Board("fmcomms8", ADRV9009, "adrv9009_zu11eg", 4, tx_fifo_samples=65_536, first_chip=2),
    )
}
