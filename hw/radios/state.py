"""The state that a link depends on, and that another program may have changed.

A run sets what this table lists, and the doctor shows where a board differs from it.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from hw.radios.boards import ADRV9009, PLUTO, Board
from hw.radios.roles import Role

Value = int | float | str

TDD_ENGINE = "iio-axi-tdd-0"
TDD_ENABLE = f"{TDD_ENGINE}/enable"
TX_ARMING = f"{ADRV9009.tx_core}/sync_start_enable"
RX_ARMING = f"{ADRV9009.rx_core}/sync_start_enable"
TX_FIFO = f"{ADRV9009.tx_core}/debug/pl_ddr_fifo_enable"
# Of each ADRV9009 chip: the carrier and the TX and RX rates with which it next starts.
START_CARRIER = "debug/adi,trx-pll-lo-frequency_hz"
PROFILE_RATES_KHZ = (
    "debug/adi,tx-profile-tx-input-rate_khz",
    "debug/adi,rx-profile-rx-output-rate_khz",
)


class SameAs(NamedTuple):
    """In place of a value: whatever another attribute holds."""

    attribute: str


class Requirement(NamedTuple):
    """One attribute, and the value that the link needs. A board may lack the attribute.

    Attributes:
        group: What it belongs to, as the doctor names it.
        vital: Whether a wrong value breaks the link. Otherwise it only adds errors.
        restore: Whether the old value is put back at the end. It is not if it could transmit.
        text: What to write, if that is more than what reads back.
        if_locked: Other values that serve, where the firmware insists on one of them.
    """

    group: str
    attribute: str
    value: Value | SameAs
    vital: bool = True
    restore: bool = True
    text: str | None = None
    if_locked: tuple[Value, ...] = ()


# For a Pluto whose TDD engine has been used. While the engine is off, each channel rests at its
# polarity, and channel 1 lets the RX DMA start.
TDD_AT_REST = (
    Requirement("TDD engine", TDD_ENABLE, 0),
    Requirement("TDD engine", f"{TDD_ENGINE}/out_channel1_polarity", 1),
)


def requirements(role: Role) -> list[Requirement]:
    """All that a board in this role needs, in the order in which to set it."""
    board, rx_ports = role.board, role.rx_ports
    if board.family is PLUTO:
        required = list(_ad936x(board, rx_ports, role.transmits))
    else:
        required = list(_adrv9009_carrier_board(role))
        for chip, phy in enumerate(board.phys):
            own_ports = [port % 2 for port in rx_ports if port // 2 == chip]
            required += _adrv9009(phy, own_ports, role.transmits)
    if role.transmits:
        required.append(_no_fpga_filter(board, "out"))
    if rx_ports:
        required.append(_no_fpga_filter(board, "in"))
    return required


def _no_fpga_filter(board: Board, direction: Literal["in", "out"]) -> Requirement:
    """The FPGA has its own filters, which divide the chip's rate by 8."""
    core = board.family.tx_core if direction == "out" else board.family.rx_core
    stream = "voltage0_i" if (board.family, direction) == (ADRV9009, "in") else "voltage0"
    chip_rate = SameAs(f"{board.channel(direction, 0)}_sampling_frequency")
    return Requirement("FPGA filter", f"{core}/{direction}_{stream}_sampling_frequency", chip_rate)


def _tracking(channel: str, *loops: str) -> Iterator[Requirement]:
    for loop in loops:
        yield Requirement("tracking loops", f"{channel}_{loop}_tracking_en", 1, vital=False)


def _corrections(channels: str, ports: Sequence[int]) -> Iterator[Requirement]:
    """The FPGA's own corrections of I and Q, which unbalance a chip that tracks its own."""
    for number in (2 * port + part for port in ports for part in (0, 1)):
        for name, value in (("calibscale", 1.0), ("calibphase", 0.0), ("calibbias", 0)):
            yield Requirement("IQ correction", f"{channels}{number}_{name}", value, vital=False)


def _ad936x(board: Board, rx_ports: Sequence[int], transmits: bool) -> Iterator[Requirement]:
    phy = PLUTO.phy
    yield Requirement("test modes", f"{phy}/debug/bist_prbs", 0, restore=False)
    yield Requirement("test modes", f"{phy}/debug/bist_tone", 0, restore=False, text="0 0 0 0")
    # A digital loopback would give a flawless link that never reached an antenna.
    yield Requirement("loopback", f"{phy}/debug/loopback", 0)
    # The transmitter calibrates itself through the receiver, so it needs the RX LO too.
    yield Requirement("RX LO", f"{phy}/out_altvoltage0_powerdown", 0)
    yield Requirement("RX LO", f"{phy}/out_altvoltage0_external", 0, vital=False)
    yield Requirement("ensm_mode", f"{phy}/ensm_mode", "fdd")
    yield Requirement("calibration", f"{phy}/calib_mode", "auto", vital=False)
    if transmits:
        yield Requirement("TX LO", f"{phy}/out_altvoltage1_external", 0, vital=False)
        # An ANTSDR E310 switches its connectors to the B ports below 3 GHz.
        output = f"{phy}/out_voltage0_rf_port_select"
        yield Requirement("port selection", output, "A", if_locked=("B",))
        yield from _corrections(f"{PLUTO.tx_core}/out_voltage", range(board.ports))
    if rx_ports:
        source, others = f"{phy}/in_voltage0_rf_port_select", ("B_BALANCED", "C_BALANCED")
        yield Requirement("port selection", source, "A_BALANCED", if_locked=others)
        yield from _tracking(f"{phy}/in_voltage0", "quadrature", "rf_dc_offset", "bb_dc_offset")
        yield from _corrections(f"{PLUTO.rx_core}/in_voltage", rx_ports)


def _adrv9009_carrier_board(role: Role) -> Iterator[Requirement]:
    for clock in role.clocks:
        yield Requirement("clocks", f"{clock}/sleep_request", 0, restore=False)
    # An armed core waits for a start pulse. Until then its DAC sends zeros, or its ADC nothing.
    if role.transmits:
        yield Requirement("armed DAC", TX_ARMING, "disarm", restore=False)
    if role.rx_ports:
        yield Requirement("armed ADC", RX_ARMING, "disarm", restore=False)
    # A ZU11EG's DMA cannot feed all of its ports, and only the FIFO starts at a known sample.
    if role.transmits and role.board.clocks:
        yield Requirement("TX FIFO", TX_FIFO, 1)


def _adrv9009(phy: str, rx_ports: Sequence[int], transmits: bool) -> Iterator[Requirement]:
    yield Requirement("test modes", f"{phy}/debug/bist_tone", 0, restore=False, text="0 0 0")
    yield Requirement("test modes", f"{phy}/debug/bist_framer_a_prbs", 0, restore=False)
    yield Requirement("test modes", f"{phy}/debug/bist_serializer_a_prbs", 0, restore=False)
    yield Requirement("loopback", f"{phy}/debug/bist_framer_a_loopback", 0)
    yield Requirement("pin control", f"{phy}/radio_pinctrl_en", 0, restore=False)
    yield Requirement("ensm_mode", f"{phy}/ensm_mode", "radio_on")
    yield Requirement("LO", f"{phy}/out_altvoltage0_frequency_hopping_mode_enable", 0)
    if transmits:
        for tx in (f"{phy}/out_voltage0", f"{phy}/out_voltage1"):
            by_pins = f"{tx}_atten_control_pin_mode_en"
            yield Requirement("pin control", by_pins, 0, vital=False, restore=False)
            yield from _tracking(tx, "quadrature")
    if rx_ports:
        # The driver powers no receiver while an observation receiver is on.
        yield Requirement("RX power", f"{phy}/in_voltage2_powerdown", 1, vital=False)
        yield Requirement("RX power", f"{phy}/in_voltage3_powerdown", 1, vital=False)
    for rx in (f"{phy}/in_voltage{port}" for port in rx_ports):
        yield Requirement("RX power", f"{rx}_powerdown", 0)
        yield Requirement("pin control", f"{rx}_gain_control_pin_mode_en", 0, vital=False)
        yield from _tracking(rx, "quadrature", "bb_dc_offset")
