"""The state that a link depends on, and that another program may have changed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hw.radios.boards import PLUTO, Board

Value = int | float | str


class Requirement(NamedTuple):
    """One attribute, and the value that the link needs. A board may lack the attribute.

    Attributes:
        group: What it belongs to, as the doctor names it.
        vital: Whether a wrong value breaks the link. Otherwise it only adds errors.
        restore: Whether the old value is put back at the end. It is not if it could transmit.
        text: What to write, if that is more than what reads back.
    """

    group: str
    attribute: str
    value: Value
    vital: bool = True
    restore: bool = True
    text: str | None = None


def requirements(board: Board, rx_ports: Sequence[int], transmits: bool) -> list[Requirement]:
    """All that a board in this role needs, in the order in which to set it. Ports count from 0."""
    if board.family is PLUTO:
        return list(_ad936x(board, rx_ports, transmits))
    required: list[Requirement] = []
    for chip, phy in enumerate(board.phys):
        required += _adrv9009(phy, [port % 2 for port in rx_ports if port // 2 == chip], transmits)
    return required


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
        yield Requirement("port selection", f"{phy}/out_voltage0_rf_port_select", "A")
        yield from _corrections(f"{PLUTO.tx_core}/out_voltage", range(board.ports))
    if rx_ports:
        yield Requirement("port selection", f"{phy}/in_voltage0_rf_port_select", "A_BALANCED")
        yield from _tracking(f"{phy}/in_voltage0", "quadrature", "rf_dc_offset", "bb_dc_offset")
        yield from _corrections(f"{PLUTO.rx_core}/in_voltage", rx_ports)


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
