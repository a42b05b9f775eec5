"""The state that a link depends on, and that another program may have changed.

A run sets what these tables list, and the doctor shows where a board differs from them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hw.radios.boards import ADRV9009, PLUTO
from hw.radios.roles import Role

Value = int | float | str

TDD_ENGINE = "iio-axi-tdd-0"
TDD_ENABLE = f"{TDD_ENGINE}/enable"
TX_ARMING = f"{ADRV9009.tx_core}/sync_start_enable"
TX_FIFO = f"{ADRV9009.tx_core}/debug/pl_ddr_fifo_enable"
# The carrier, and the TX and RX rates, with which an ADRV9009 chip next starts.
START_CARRIER = "debug/adi,trx-pll-lo-frequency_hz"
START_RATES_KHZ = (
    "debug/adi,tx-profile-tx-input-rate_khz",
    "debug/adi,rx-profile-rx-output-rate_khz",
)


class Need(NamedTuple):
    """One attribute, and the value that the link needs. A board may lack the attribute.

    Attributes:
        group: What the doctor calls it.
        vital: Whether a wrong value breaks the link. Otherwise it only adds errors.
        restore: Whether the old value is put back at the end. It is not if it could transmit.
        text: What to write, if that is more than what reads back.
        if_locked: Other values that work, where the firmware insists on one of them.
        same_as: Another attribute, whose value is needed in place of ``value``.
    """

    group: str
    attribute: str
    value: Value = 0
    vital: bool = True
    restore: bool = True
    text: str | None = None
    if_locked: tuple[Value, ...] = ()
    same_as: str | None = None


# For a Pluto whose TDD engine has been used. While the engine is off, each channel rests at its
# polarity, and channel 1 lets the RX DMA start.
TDD_AT_REST = (
    Need("TDD engine", TDD_ENABLE, 0),
    Need("TDD engine", f"{TDD_ENGINE}/out_channel1_polarity", 1),
)


def needs_of(role: Role) -> list[Need]:
    """The settings that a board needs in this role, in the order in which to write them."""
    board, family = role.board, role.board.family
    needs = list(_ad936x(role) if family is PLUTO else _adrv9009_board(role))
    # The FPGA has filters that divide the chip's rate by 8. They must be bypassed.
    streams = {
        "out": f"{family.tx_core}/out_voltage0",
        "in": f"{family.rx_core}/in_voltage0{'' if family is PLUTO else '_i'}",
    }
    for direction in role.directions:
        chip_rate = f"{board.channel(direction, 0)}_sampling_frequency"
        core_rate = f"{streams[direction]}_sampling_frequency"
        needs.append(Need("FPGA filter", core_rate, same_as=chip_rate))
    return needs


def debug_attributes(role: Role) -> set[str]:
    """Names that include every debug attribute in use. Reading some others starts a test."""
    names = {TX_FIFO, *(need.attribute for need in needs_of(role))}
    for phy in role.board.phys:
        names.update(f"{phy}/{key}" for key in (START_CARRIER, *START_RATES_KHZ))
    return names


def _tracking(channel: str, *loops: str) -> Iterator[Need]:
    for loop in loops:
        yield Need("tracking loops", f"{channel}_{loop}_tracking_en", 1, vital=False)


def _corrections(channels: str, ports: Sequence[int]) -> Iterator[Need]:
    """The FPGA must not correct I and Q, because the chip already does."""
    for number in (2 * port + part for port in ports for part in (0, 1)):
        for name, value in (("calibscale", 1.0), ("calibphase", 0.0), ("calibbias", 0)):
            yield Need("IQ correction", f"{channels}{number}_{name}", value, vital=False)


def _ad936x(role: Role) -> Iterator[Need]:
    phy = PLUTO.phy
    yield Need("test modes", f"{phy}/debug/bist_prbs", 0, restore=False)
    yield Need("test modes", f"{phy}/debug/bist_tone", 0, restore=False, text="0 0 0 0")
    # A digital loopback would give a perfect link that never reached an antenna.
    yield Need("loopback", f"{phy}/debug/loopback", 0)
    # The transmitter calibrates itself through the receiver, so it needs the RX LO too.
    yield Need("RX LO", f"{phy}/out_altvoltage0_powerdown", 0)
    yield Need("RX LO", f"{phy}/out_altvoltage0_external", 0, vital=False)
    yield Need("ensm_mode", f"{phy}/ensm_mode", "fdd")
    yield Need("calibration", f"{phy}/calib_mode", "auto", vital=False)
    if role.transmits:
        yield Need("TX LO", f"{phy}/out_altvoltage1_external", 0, vital=False)
        # An ANTSDR E310 switches its connectors to the B ports below 3 GHz.
        yield Need("port selection", f"{phy}/out_voltage0_rf_port_select", "A", if_locked=("B",))
        yield from _corrections(f"{PLUTO.tx_core}/out_voltage", range(role.board.ports))
    if role.rx_ports:
        source, others = f"{phy}/in_voltage0_rf_port_select", ("B_BALANCED", "C_BALANCED")
        yield Need("port selection", source, "A_BALANCED", if_locked=others)
        yield from _tracking(f"{phy}/in_voltage0", "quadrature", "rf_dc_offset", "bb_dc_offset")
        yield from _corrections(f"{PLUTO.rx_core}/in_voltage", role.rx_ports)


def _adrv9009_board(role: Role) -> Iterator[Need]:
    for clock in role.clocks:
        yield Need("clocks", f"{clock}/sleep_request", 0, restore=False)
    # An armed core waits for a start pulse. Until then a DAC sends zeros, and an ADC nothing.
    if role.transmits:
        yield Need("armed DAC", TX_ARMING, "disarm", restore=False)
    if role.rx_ports:
        yield Need("armed ADC", f"{ADRV9009.rx_core}/sync_start_enable", "disarm", restore=False)
    # A ZU11EG's DMA cannot feed all of its ports, and only the FIFO starts at a known sample.
    if role.transmits and role.board.clocks:
        yield Need("TX FIFO", TX_FIFO, 1)
    for chip, phy in enumerate(role.board.phys):
        rx_ports = [port % 2 for port in role.rx_ports if port // 2 == chip]
        yield from _adrv9009_chip(phy, rx_ports, role.transmits)


def _adrv9009_chip(phy: str, rx_ports: Sequence[int], transmits: bool) -> Iterator[Need]:
    yield Need("test modes", f"{phy}/debug/bist_tone", 0, restore=False, text="0 0 0")
    yield Need("test modes", f"{phy}/debug/bist_framer_a_prbs", 0, restore=False)
    yield Need("test modes", f"{phy}/debug/bist_serializer_a_prbs", 0, restore=False)
    yield Need("loopback", f"{phy}/debug/bist_framer_a_loopback", 0)
    yield Need("pin control", f"{phy}/radio_pinctrl_en", 0, restore=False)
    yield Need("ensm_mode", f"{phy}/ensm_mode", "radio_on")
    yield Need("LO", f"{phy}/out_altvoltage0_frequency_hopping_mode_enable", 0)
    if transmits:
        for tx in (f"{phy}/out_voltage0", f"{phy}/out_voltage1"):
            by_pins = f"{tx}_atten_control_pin_mode_en"
            yield Need("pin control", by_pins, 0, vital=False, restore=False)
            yield from _tracking(tx, "quadrature")
    if rx_ports:
        # The driver powers no receiver while an observation receiver is on.
        yield Need("RX power", f"{phy}/in_voltage2_powerdown", 1, vital=False)
        yield Need("RX power", f"{phy}/in_voltage3_powerdown", 1, vital=False)
    for rx in (f"{phy}/in_voltage{port}" for port in rx_ports):
        yield Need("RX power", f"{rx}_powerdown", 0)
        yield Need("pin control", f"{rx}_gain_control_pin_mode_en", 0, vital=False)
        yield from _tracking(rx, "quadrature", "bb_dc_offset")
