"""Reaching a board, and learning what it is. Nothing here changes it."""

import errno
from typing import Any, NamedTuple

from hw.errors import RadioError, SettingError
from hw.radios.boards import BOARDS, VIRTUAL_MARK, Board
from hw.radios.checks import check_uri
from hw.radios.library import load_libraries
from hw.radios.roles import Role
from hw.radios.state import read_attributes

_REMEDIES: dict[int | None, str] = {
    errno.ECONNREFUSED: "nothing serves iiod there, so check the address and that it has booted",
    errno.EBUSY: "another program holds the board, so close that first",
    errno.EACCES: "install the udev rules for the board's USB port, and plug it in again",
    errno.ENOSYS: "this libiio was built without that kind of URI, so use an ip: one",
    errno.ENOMEM: "the board has no memory for the buffer, so lower waveform.symbols",
}
USB_ADVICE = (
    "a usb: address changes when the board restarts or is plugged in again, so look it up with "
    "`iio_info -s`, or use the board's ip: address"
)


class LinkError(RadioError):
    """A board did not answer, or answered in part. Connecting again may fix it."""


class Identity(NamedTuple):
    """What a board says it is.

    Attributes:
        facts: Its context attributes, such as ``hw_serial``, and the version of its iiod.
        tone_channels: The channels of its DDS generators. Some firmware is built without any.
    """

    board: Board
    facts: dict[str, str]
    tone_channels: list[str]

    @property
    def virtual(self) -> bool:
        """Whether it is a board of the virtual lab."""
        return VIRTUAL_MARK in self.facts


def identify(role: Role) -> Identity:
    """Reach a device, and check that it is the scenario's kind of board."""
    return _reach(role)[0]


def survey(role: Role) -> tuple[Identity, dict[str, str]]:
    """As ``identify``, and also read all of the board's attributes."""
    identity, context = _reach(role)
    try:
        return identity, read_attributes(context, identity.board)
    except OSError as error:
        raise link_error(role, error) from None


def _reach(role: Role) -> tuple[Identity, Any]:
    check_uri(role)
    iio, _ = load_libraries()
    try:
        # pyadi-iio would hide the errno, and constructs any class on any board.
        context = iio.Context(role.device.uri)
        context.set_timeout(round(1000 * role.radio.timeout_s))
    except OSError as error:
        raise link_error(role, error, " cannot be reached") from None
    board = _board_in(context)
    if board is None:
        devices = ", ".join(device.name or device.id for device in context.devices)
        raise SettingError(
            f"{role.label} is none of the supported boards ({', '.join(BOARDS)}), since it has "
            f"{devices}; check the uri"
        )
    _check_kind(role, board.name)
    facts = {**context.attrs, "iiod": f"{context.version[0]}.{context.version[1]}"}
    channels = context.find_device(board.family.tx_core).channels
    tones = [each.id for each in channels if each.id.startswith("alt") and "scale" in each.attrs]
    return Identity(board, facts, tones), context


def link_error(role: Role, error: BaseException, what: str = "") -> LinkError:
    """A failure of a device's link, with its cause and the remedy for its errno."""
    number, cause = None, str(error)
    if isinstance(error, OSError):
        number, cause = error.errno, error.strerror or cause
    if number in (errno.EPIPE, errno.ETIMEDOUT):
        cause = "it does not answer"
    remedy = "check its power, its cable and the uri"
    if role.device.uri.startswith("usb:"):
        remedy += f": {USB_ADVICE}"
    return LinkError(f"{role.label}{what}: {cause}; {_REMEDIES.get(number, remedy)}")


def _board_in(context: Any) -> Board | None:
    def ports(core: str) -> int:
        device = context.find_device(core)
        return sum(channel.scan_element for channel in device.channels) // 2 if device else 0

    for board in BOARDS.values():
        has_chips = all(context.find_device(phy) for phy in board.phys)
        if has_chips and ports(board.family.tx_core) == ports(board.family.rx_core) == board.ports:
            return board
    return None


def _check_kind(role: Role, found: str) -> None:
    wanted = role.board.name
    if found == "pluto" and wanted == "pluto-2t2r":
        raise SettingError(
            f"{role.label} is a Pluto with one port, not a pluto-2t2r; put a Rev C or later into "
            '2r2t mode (see docs/bench.md), or set board = "pluto"'
        )
    # A Pluto in 2r2t mode still serves as a one-port board.
    if found != wanted and (found, wanted) != ("pluto-2t2r", "pluto"):
        raise SettingError(
            f'{role.label} is a {found}, not a {wanted}; check the uri, or set board = "{found}"'
        )
