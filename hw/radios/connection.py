"""One board's link: reaching it, knowing its kind, and settings that are read back."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from hw.errors import RadioError, SettingError
from hw.radio_settings import RadioSettings
from hw.radios.boards import BOARDS, VIRTUAL_MARK, Board
from hw.radios.checks import check_uri
from hw.radios.library import load_libraries
from hw.radios.shutdown import uninterrupted

_MENDS = {
    errno.ECONNREFUSED: "nothing serves iiod there, so check the address and that it has booted",
    errno.EBUSY: "another program holds the board, so close that first",
    errno.EACCES: "install the udev rules for the board's USB port, and plug it in again",
    errno.ENOSYS: "this libiio was built without that kind of URI, so use an ip: one",
    errno.ENOMEM: "the board has no room for the buffer, so lower waveform.symbols",
}
_USUAL_REMEDY = "check its power, its cable and the uri"


class LinkError(RadioError):
    """A board did not answer, or answered in part. Connecting again may mend it."""


class Attribute(NamedTuple):
    """A channel's attribute for which pyadi-iio has no property."""

    device: str
    channel: str
    output: bool
    name: str

    def __str__(self) -> str:
        return f"{self.device}/{'out' if self.output else 'in'}_{self.channel}_{self.name}"


# A string is the name of a pyadi-iio property.
Setting = str | Attribute
Value = int | float | str


class Identity(NamedTuple):
    """What a board says it is."""

    board: Board
    model: str | None
    firmware: str | None
    serial: str | None
    virtual: bool


def identify(radio: RadioSettings, name: str) -> Identity:
    """Reach a device and check that it is the scenario's kind of board. Changes nothing on it."""
    check_uri(radio, name)
    iio, _ = load_libraries()
    device = radio.devices[name]
    try:
        # pyadi-iio would hide the errno, and constructs any class on any board.
        context = iio.Context(device.uri)
    except OSError as error:
        raise LinkError(f"{label(radio, name)} cannot be reached: {_explained(error)}") from None
    found = _board_in(context)
    # A Pluto in 2r2t mode still serves as a one-port board.
    fitting = (device.board, "pluto-2t2r") if device.board == "pluto" else (device.board,)
    if found is None or found.name not in fitting:
        raise SettingError(f"{label(radio, name)} {_wrong_board(device.board, found)}")
    facts = context.attrs
    model, firmware, serial = (facts.get(key) for key in ("hw_model", "fw_version", "hw_serial"))
    return Identity(found, model, firmware, serial, VIRTUAL_MARK in facts)


def label(radio: RadioSettings, name: str) -> str:
    """A device as messages name it."""
    return f"radio.devices.{name} ({radio.devices[name].uri})"


def _board_in(context: Any) -> Board | None:
    def ports(core: str) -> int:
        device = context.find_device(core)
        return sum(channel.scan_element for channel in device.channels) // 2 if device else 0

    for board in BOARDS.values():
        has_chips = all(context.find_device(phy) for phy in board.phys)
        if has_chips and ports(board.family.tx_core) == ports(board.family.rx_core) == board.ports:
            return board
    return None


def _wrong_board(wanted: str, found: Board | None) -> str:
    if found is None:
        return f"is none of the supported boards ({', '.join(BOARDS)}); check the uri"
    if (found.name, wanted) == ("pluto", "pluto-2t2r"):
        return (
            "is a Pluto with one port, not a pluto-2t2r; put a Rev C or later into 2r2t mode "
            '(see docs/bench.md), or set board = "pluto"'
        )
    return f'is a {found.name}, not a {wanted}; check the uri, or set board = "{found.name}"'


def _explained(error: Exception) -> str:
    number = error.errno if isinstance(error, OSError) else None
    stalled = number in (errno.EPIPE, errno.ETIMEDOUT)
    cause = "it does not answer" if stalled else getattr(error, "strerror", None) or str(error)
    return f"{cause}; {_MENDS.get(number or 0, _USUAL_REMEDY)}"


class Connection:
    """A pyadi-iio device, and a record of each setting that the board has confirmed."""

    def __init__(self, radio: RadioSettings, name: str) -> None:
        self.radio = radio
        self.name = name
        self.label = label(radio, name)
        self.board = BOARDS[radio.devices[name].board]
        self.sdr: Any = None
        self.confirmed: dict[Setting, Value] = {}

    def open(self) -> None:
        """Connect, and change nothing."""
        self.identity = identify(self.radio, self.name)
        _, adi = load_libraries()
        try:
            self.sdr = getattr(adi, self.board.pyadi_class)(uri=self.radio.devices[self.name].uri)
        except Exception as error:  # pyadi-iio raises nothing more specific.
            raise LinkError(f"{self.label} cannot be opened: {_explained(error)}") from None
        with self.talking():
            self.allow_seconds(0)

    def drop(self) -> None:
        """Let go of the board. The buffers go first: freed after their context, they crash."""
        with uninterrupted():
            sdr, self.sdr = self.sdr, None
            if sdr is not None:
                sdr.tx_destroy_buffer()
                sdr.rx_destroy_buffer()

    @contextmanager
    def talking(self) -> Iterator[None]:
        """Turn a failure of the link into a ``LinkError``, and drop the connection."""
        try:
            yield
        except BaseException as error:
            # The traceback would keep a buffer open on the board for as long as it lives.
            with uninterrupted():
                traceback.clear_frames(error.__traceback__)
            if not isinstance(error, OSError):
                raise
            self.drop()
            raise LinkError(f"{self.label}: {_explained(error)}") from None

    def allow_seconds(self, seconds: float) -> None:
        """Let the next commands, and buffers opened next, take this long on top of the timeout."""
        self.sdr.ctx.set_timeout(round(1000 * (self.radio.timeout_s + seconds)))

    def device(self, name: str) -> Any:
        """One of the board's IIO devices."""
        return self.sdr.ctx.find_device(name)

    def attributes(self, attribute: Attribute) -> Any:
        """All attributes of the channel that ``attribute`` is on."""
        return self.device(attribute.device).find_channel(attribute.channel, attribute.output).attrs

    def read(self, setting: Setting) -> Value:
        """A setting's value on the board."""
        if isinstance(setting, str):
            return getattr(self.sdr, setting)
        return float(self.attributes(setting)[setting.name].value.split()[0])

    def write(self, setting: Setting, value: Value, tolerance: float = 1e-3) -> None:
        """Set, and read back: pyadi-iio and the drivers both ignore some writes without a word."""
        try:
            if isinstance(setting, Attribute):
                self.attributes(setting)[setting.name].value = str(value)
            elif isinstance(getattr(type(self.sdr), setting, None), property):
                setattr(self.sdr, setting, value)
            else:
                raise RadioError(
                    f"pyadi-iio's {self.board.pyadi_class} has no setting {setting}; "
                    "install pyadi-iio 0.0.21"
                )
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise SettingError(
                f"{self.label} refused {setting} = {value}; choose a value that its firmware allows"
            ) from None
        found = self.read(setting)
        if isinstance(found, str) or isinstance(value, str):
            taken = found == value
        else:
            taken = abs(found - value) <= tolerance
        if not taken:
            raise RadioError(
                f"{self.label} was set to {setting} = {value}, but reads back {found}; close any "
                "other program that controls the board, or restart it"
            )
        self.confirmed[setting] = found

    def kept_its_settings(self) -> bool:
        """Whether all that was set is still so, as after a lost link but not after a restart."""
        return all(self.read(setting) == value for setting, value in self.confirmed.items())
