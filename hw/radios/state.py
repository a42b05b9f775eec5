"""The state that a link depends on, and that another program may have changed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hw.radios.attributes import DEBUG, DEVICE, Attribute, Value, text_of
from hw.radios.boards import PLUTO, Board


class Requirement(NamedTuple):
    """One attribute, and the value that the link needs. A board may lack the attribute.

    Attributes:
        group: What it belongs to, as the doctor names it.
        vital: Whether a wrong value breaks the link. Otherwise it only adds errors.
        restore: Whether the old value is put back at the end. It is not if it could transmit.
        text: What to write, if that is more than what reads back.
    """

    group: str
    attribute: Attribute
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


def tx_powerdowns(board: Board) -> list[Attribute]:
    """What powers the transmitter down: a Pluto's one TX LO, or each port of an ADRV9009."""
    if board.family is PLUTO:
        return [Attribute(board.family.phy, "altvoltage1", True, "powerdown")]
    return [
        Attribute(board.phys[port // 2], f"voltage{port % 2}", True, "powerdown")
        for port in range(board.ports)
    ]


def read_attributes(context: Any, board: Board) -> dict[str, str]:
    """Every attribute of a board's transceivers and converter cores. Changes nothing.

    Reading some debug attributes starts a test, so only those that the link depends on are read.
    """
    found = {}
    for name in (*board.phys, board.family.rx_core, board.family.tx_core):
        device = context.find_device(name)
        for key, attribute in device.attrs.items():
            found[str(Attribute(name, DEVICE, False, key))] = text_of(attribute)
        for channel in device.channels:
            for key, attribute in channel.attrs.items():
                found[str(Attribute(name, channel.id, channel.output, key))] = text_of(attribute)
    for required in requirements(board, range(board.ports), transmits=True):
        attribute = required.attribute.on(context)
        if attribute and required.attribute.channel == DEBUG:
            found[str(required.attribute)] = text_of(attribute)
    return dict(sorted(found.items()))


def _test_mode(phy: str, name: str, text: str | None = None) -> Requirement:
    attribute = Attribute(phy, DEBUG, False, name)
    return Requirement("test modes", attribute, 0, restore=False, text=text)


def _tracking(phy: str, port: int, loop: str, *, output: bool) -> Requirement:
    attribute = Attribute(phy, f"voltage{port}", output, f"{loop}_tracking_en")
    return Requirement("tracking loops", attribute, 1, vital=False)


def _corrections(core: str, ports: Sequence[int], *, output: bool) -> Iterator[Requirement]:
    """The FPGA's own corrections of I and Q, which unbalance a chip that tracks its own."""
    for channel in (f"voltage{2 * port + part}" for port in ports for part in (0, 1)):
        for name, value in (("calibscale", 1.0), ("calibphase", 0.0), ("calibbias", 0)):
            attribute = Attribute(core, channel, output, name)
            yield Requirement("IQ correction", attribute, value, vital=False)


def _ad936x(board: Board, rx_ports: Sequence[int], transmits: bool) -> Iterator[Requirement]:
    phy = board.family.phy
    yield _test_mode(phy, "bist_prbs")
    yield _test_mode(phy, "bist_tone", "0 0 0 0")
    # A digital loopback would give a flawless link that never reached an antenna.
    yield Requirement("loopback", Attribute(phy, DEBUG, False, "loopback"), 0)
    # The transmitter calibrates itself through the receiver, so it needs the RX LO too.
    yield Requirement("RX LO", Attribute(phy, "altvoltage0", True, "powerdown"), 0)
    yield Requirement("RX LO", Attribute(phy, "altvoltage0", True, "external"), 0, vital=False)
    yield Requirement("ensm_mode", Attribute(phy, DEVICE, False, "ensm_mode"), "fdd")
    calibration = Attribute(phy, DEVICE, False, "calib_mode")
    yield Requirement("calibration", calibration, "auto", vital=False)
    if transmits:
        yield Requirement("TX LO", Attribute(phy, "altvoltage1", True, "external"), 0, vital=False)
        yield Requirement("port selection", Attribute(phy, "voltage0", True, "rf_port_select"), "A")
        yield from _corrections(board.family.tx_core, range(board.ports), output=True)
    if rx_ports:
        rx_input = Attribute(phy, "voltage0", False, "rf_port_select")
        yield Requirement("port selection", rx_input, "A_BALANCED")
        for loop in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
            yield _tracking(phy, 0, loop, output=False)
        yield from _corrections(board.family.rx_core, rx_ports, output=False)


def _adrv9009(phy: str, rx_ports: Sequence[int], transmits: bool) -> Iterator[Requirement]:
    yield _test_mode(phy, "bist_tone", "0 0 0")
    yield _test_mode(phy, "bist_framer_a_prbs")
    yield _test_mode(phy, "bist_serializer_a_prbs")
    yield Requirement("loopback", Attribute(phy, DEBUG, False, "bist_framer_a_loopback"), 0)
    by_pins = Attribute(phy, DEVICE, False, "radio_pinctrl_en")
    yield Requirement("pin control", by_pins, 0, restore=False)
    yield Requirement("ensm_mode", Attribute(phy, DEVICE, False, "ensm_mode"), "radio_on")
    yield Requirement("LO", Attribute(phy, "altvoltage0", True, "frequency_hopping_mode_enable"), 0)
    if transmits:
        for port in (0, 1):
            by_pins = Attribute(phy, f"voltage{port}", True, "atten_control_pin_mode_en")
            yield Requirement("pin control", by_pins, 0, vital=False, restore=False)
            yield _tracking(phy, port, "quadrature", output=True)
    if rx_ports:
        # The driver powers no receiver while an observation receiver is on.
        for channel in ("voltage2", "voltage3"):
            observer = Attribute(phy, channel, False, "powerdown")
            yield Requirement("RX power", observer, 1, vital=False)
    for port in rx_ports:
        yield Requirement("RX power", Attribute(phy, f"voltage{port}", False, "powerdown"), 0)
        by_pins = Attribute(phy, f"voltage{port}", False, "gain_control_pin_mode_en")
        yield Requirement("pin control", by_pins, 0, vital=False)
        for loop in ("quadrature", "bb_dc_offset"):
            yield _tracking(phy, port, loop, output=False)
