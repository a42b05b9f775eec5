"""The connection to one board. Each setting is read back, and is restored at the end.

An attribute is named by its device and its file there: ``ad9361-phy/out_voltage0_hardwaregain``,
``ad9361-phy/ensm_mode`` or ``ad9361-phy/debug/loopback``.
"""

import errno
import math
import re
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hw.errors import RadioError, SettingError
from hw.radios.boards import BOARDS, Board
from hw.radios.checks import check_uri
from hw.radios.library import load_libraries
from hw.radios.roles import Role
from hw.radios.shutdown import uninterrupted
from hw.radios.state import TDD_ENGINE, Value, debug_attributes

Action = Callable[[], object]

# An extension of the timeout is rounded up to this step, so that most bursts need no new timeout.
_TIMEOUT_STEP_MS = 20
# How far a number may read back from what was written. The first suffix that matches applies.
_TOLERANCES = {"sampling_frequency": 5, "frequency": 20, "hardwaregain": 0.025, "": 1e-3}

IF_IGNORED = "close any other program that controls the board, or restart the board"
USB_ADVICE = (
    "a usb: address changes when the board restarts or is plugged in again, so look it up with "
    "`iio_info -s`, or use the board's ip: address"
)
_REMEDIES: dict[int | None, str] = {
    errno.ECONNREFUSED: "nothing serves iiod there; check the address, and that it has booted",
    errno.EBUSY: "another program holds the board, so close that program first",
    errno.EACCES: "install the udev rules for the board's USB port, and plug it in again",
    errno.ENOSYS: "this libiio was built without that kind of URI, so use an ip: URI",
    errno.ENOMEM: "the board has no memory for the buffer, so lower waveform.symbols",
}


class RetryError(RadioError):
    """A failure that a retry may fix."""


class LinkError(RetryError):
    """A board did not answer, or answered in part. Connecting again may fix it."""


class RefusedError(LinkError):
    """The driver refused an attribute. Unless that was expected, it counts as a lost link."""

    def __init__(self, board: "Connection", error: OSError) -> None:
        super().__init__(board.explain(error))
        self.board = board
        self.errno = error.errno


class ChipDownError(RetryError):
    """A transceiver's link to its FPGA is down. Setting the board up again may fix it."""


class ReadBackError(RadioError):
    """The board accepted a setting, but reads back another value."""


class Connection:
    """A pyadi-iio device, with a record of its settings.

    Attributes:
        sdr: The pyadi-iio device, or ``None`` while it is not connected.
        found_board: What the board really is. It may have one more port than the role's board.
        facts: Its context attributes, such as ``hw_serial``, and the version of its iiod.
        interrupted: Whether the link has ended since the set-up. The board may have restarted.
        confirmed: Each attribute that the link depends on, as the board read it back.
        originals: The first value of each attribute that was changed, in the order of the changes.
    """

    def __init__(self, role: Role) -> None:
        self.role = role
        self.label = role.label
        self.sdr: Any = None
        self.found_board = role.board
        self.facts: dict[str, str] = {}
        self.interrupted = False
        self.confirmed: dict[str, Value] = {}
        self.originals: dict[str, Value] = {}
        self._attributes: dict[str, Any] = {}
        self._devices: dict[str, Any] = {}
        self._rx_buffer: Any = None
        self._timeout_ms: int | None = None

    def connect(self) -> None:
        """Connect, and change nothing."""
        sdr = self._open()
        # pyadi-iio opens most of its classes on any board without complaint.
        board, context = _checked_board(sdr.ctx, self.role), sdr.ctx
        serial = context.attrs.get("hw_serial")
        if self.facts and serial != self.facts.get("hw_serial"):
            raise RadioError(
                f"{self.label} is now another board, with the serial number {serial}; "
                "addresses can change when boards restart, so check every uri"
            )
        self.sdr, self.found_board, self._timeout_ms = sdr, board, None
        self.facts = {**context.attrs, "iiod": f"{context.version[0]}.{context.version[1]}"}
        with self.link_errors():
            self._devices = {device.name: device for device in context.devices}
            self._attributes = dict(self._find_attributes())
            self._extend_timeout(0)

    def _open(self) -> Any:
        check_uri(self.role)
        iio, adi = load_libraries()
        try:
            return getattr(adi, self.role.board.pyadi_class)(uri=self.role.device.uri)
        except Exception as error:
            # pyadi-iio replaces any failure to connect with a plain Exception, even Ctrl-C.
            cause = error.__context__
            if isinstance(cause, KeyboardInterrupt | SystemExit):
                raise cause from None
            if isinstance(cause, OSError):
                raise LinkError(self.explain(cause, " cannot be reached")) from None
            failure = self.explain(error, " cannot be opened")
        with suppress(OSError):  # The likely cause is a wrong kind of board.
            _checked_board(iio.Context(self.role.device.uri), self.role)
        raise LinkError(failure)

    def _find_attributes(self) -> Iterator[tuple[str, Any]]:
        """The name and libiio's object for each attribute of the devices that a link uses."""
        board, debug = self.found_board, debug_attributes(self.role)
        cores = [board.family.rx_core, board.family.tx_core, TDD_ENGINE]
        for name in self._devices.keys() & {*board.phys, *cores, *self.role.clocks}:
            device = self._devices[name]
            for key, attribute in device.attrs.items():
                yield f"{name}/{key}", attribute
            for key, attribute in device.debug_attrs.items():
                if f"{name}/debug/{key}" in debug:
                    yield f"{name}/debug/{key}", attribute
            for channel in device.channels:
                start = f"{name}/{'out' if channel.output else 'in'}_{channel.id}"
                for key, attribute in channel.attrs.items():
                    yield f"{start}_{key}", attribute

    def disconnect(self) -> None:
        """Release the board. Buffers go first: one that outlives its context crashes Python."""
        with uninterrupted():
            if self.sdr is not None:
                self.interrupted = True
                self._close_buffers()
            self._attributes, self._devices, self.sdr = {}, {}, None

    def _close_buffers(self) -> None:
        self.sdr.tx_destroy_buffer()
        self._rx_buffer = None

    @contextmanager
    def link_errors(self) -> Iterator[None]:
        """Turn an error of libiio into a ``LinkError``, and disconnect."""
        try:
            yield
        except BaseException as error:
            # The traceback would keep a buffer open on the board.
            with uninterrupted():
                traceback.clear_frames(error.__traceback__)
            if not isinstance(error, OSError):
                raise
            self.disconnect()
            raise LinkError(self.explain(error)) from None

    @contextmanager
    def _driver_errors(self, name: str) -> Iterator[None]:
        """As ``link_errors``, but stay connected if the driver only refuses this attribute."""
        with self.link_errors():
            try:
                yield
            except (ConnectionError, TimeoutError):
                raise
            except OSError as error:
                raise self._refusal(name, error) from None

    def _refusal(self, name: str, error: OSError) -> RetryError:
        return RefusedError(self, error)

    def explain(self, error: BaseException, what: str = "") -> str:
        """The message for an error of libiio: its cause, and the remedy for its errno."""
        number = getattr(error, "errno", None)
        cause = getattr(error, "strerror", None) or str(error)
        if number in (errno.EPIPE, errno.ETIMEDOUT):
            cause = "it does not answer"
        remedy = "check its power, its cable and the uri"
        remedy += f": {USB_ADVICE}" if self.role.device.uri[:4] == "usb:" else ", or restart it"
        return f"{self.label}{what}: {cause}; {_REMEDIES.get(number, remedy)}"

    def _extend_timeout(self, seconds: float) -> None:
        """Give the next commands and buffers this much more time than ``radio.timeout_s``."""
        steps = math.ceil(1000 * seconds / _TIMEOUT_STEP_MS)
        timeout_ms = round(1000 * self.role.radio.timeout_s) + steps * _TIMEOUT_STEP_MS
        if timeout_ms != self._timeout_ms:
            self.sdr.ctx.set_timeout(timeout_ms)
            self._timeout_ms = timeout_ms

    @contextmanager
    def longer_timeout(self, seconds: float) -> Iterator[None]:
        """Extend the timeout for the length of a ``with`` block."""
        with self.link_errors():
            self._extend_timeout(seconds)
        try:
            yield
        finally:
            if self.sdr is not None:
                with suppress(OSError):  # The next command reports a lost link.
                    self._extend_timeout(0)

    def run_all(self, actions: Iterable[Action], most_lost_links: int | None = None) -> None:
        """Run each action even if others fail, and then raise the first failure.

        After a lost link, the board is connected again. The remaining actions are skipped only if
        that fails, or after ``most_lost_links`` losses.
        """
        failures: list[RadioError] = []
        with uninterrupted():
            for action in actions:
                try:
                    if self.sdr is None:
                        self.connect()
                except (RadioError, SettingError) as error:
                    failures.append(LinkError(str(error)))
                    break
                try:
                    action()
                except LinkError as error:
                    failures.append(LinkError(str(error)))
                    self.disconnect()
                except (RadioError, SettingError) as error:
                    failures.append(RadioError(str(error)))
                except Exception as error:  # pyadi-iio on firmware that it does not expect.
                    failures.append(RadioError(f"{self.label}: pyadi-iio raised {error!r}"))
                if sum(isinstance(each, LinkError) for each in failures) == most_lost_links:
                    break
        if failures:
            raise failures[0]

    def has(self, name: str) -> bool:
        return name in self._attributes

    def matching(self, pattern: str) -> list[str]:
        """The attributes whose whole name fits a regular expression."""
        return list(filter(re.compile(pattern).fullmatch, self._attributes))

    def read(self, name: str) -> Value:
        """An attribute's value: a number without its unit, or else the text."""
        with self._driver_errors(name):
            text: str = self._attribute(name).value
        for number in (int, float):
            with suppress(ValueError, IndexError):
                return number(text.split()[0])
        return text.strip()

    def read_if_possible(self, name: str) -> Value | None:
        """As ``read``, or ``None`` if the board lacks the attribute or refuses to give it."""
        try:
            return self.read(name) if self.has(name) else None
        except (RefusedError, ChipDownError):
            return None

    def read_all(self) -> dict[str, str]:
        """The text of every attribute, or the reason why it is unreadable."""
        texts = {}
        with self.link_errors():
            for name in sorted(self._attributes):
                try:
                    texts[name] = self._attributes[name].value.strip()
                except (ConnectionError, TimeoutError):
                    raise
                except (OSError, UnicodeError) as error:
                    texts[name] = f"unreadable ({error})"
        return texts

    def holds(self, name: str, value: Value) -> bool:
        """Whether an attribute has this value now."""
        return agree(name, self.read(name), value)

    def send(self, name: str, text: str) -> None:
        """Write without reading back, as for a command."""
        with self._driver_errors(name):
            self._attribute(name).value = text

    def confirm(self, name: str, value: Value, clamp: Value | None = None) -> None:
        """Raise unless an attribute reads back as ``value``, or as ``clamp``."""
        found = self.read(name)
        if not agree(name, found, value) and found != clamp:
            raise ReadBackError(
                f"{self.label} was set to {name} = {value}, but reads back {found}; {IF_IGNORED}"
            )
        self.confirmed[name] = found

    def write(
        self, name: str, value: Value, clamp: Value | None = None, text: str | None = None
    ) -> None:
        """Send ``text`` or the value, and confirm it. The drivers ignore some writes silently."""
        try:
            self.send(name, text or str(value))
        except RefusedError as error:
            if error.errno != errno.EINVAL:
                raise
            raise SettingError(
                f"{self.label} refused {name} = {value}; choose a value that its firmware allows"
            ) from None
        self.confirm(name, value, clamp)

    def remember(self, name: str) -> None:
        """Note an attribute's value for ``undo``, unless an earlier value is noted."""
        if name not in self.originals:
            self.originals[name] = self.read(name)

    def change(self, name: str, value: Value, clamp: Value | None = None) -> None:
        """As ``write``, for an attribute that is restored at the end."""
        self.remember(name)
        self.write(name, value, clamp)

    def undo(self, name: str) -> bool:
        """Restore the value that was remembered. Return whether that needed a write."""
        differs = name in self.originals and not self.holds(name, self.originals[name])
        if differs:
            self.write(name, self.originals[name])
        return differs

    def _attribute(self, name: str) -> Any:
        if name not in self._attributes:
            raise RadioError(f"{self.label} has no {name}; install Analog Devices' firmware")
        return self._attributes[name]


def agree(name: str, found: Value, wanted: Value) -> bool:
    """Whether two values of an attribute are equal, within the driver's rounding."""
    if isinstance(found, str) or isinstance(wanted, str):
        return found == wanted
    ending = next(filter(name.endswith, _TOLERANCES))
    return abs(found - wanted) <= _TOLERANCES[ending]


def _checked_board(context: Any, role: Role) -> Board:
    """The kind of board that has this context's devices. Refuse one that does not fit the role."""
    devices = {device.name or device.id: device for device in context.devices}

    def ports(core: str) -> int:
        channels = devices[core].channels if core in devices else []
        return sum(channel.scan_element for channel in channels) // 2

    for found in BOARDS.values():
        has_chips = all(phy in devices for phy in found.phys)
        if has_chips and ports(found.family.tx_core) == ports(found.family.rx_core) == found.ports:
            break
    else:
        raise SettingError(
            f"{role.label} is none of the supported boards ({', '.join(BOARDS)}), since it has "
            f"{', '.join(devices)}; check the uri"
        )
    wanted = role.board.name
    # A Pluto in 2r2t mode also serves as a board with one port.
    if found.name == wanted or (found.name, wanted) == ("pluto-2t2r", "pluto"):
        return found
    remedy = "check the uri"
    if (found.name, wanted) == ("pluto", "pluto-2t2r"):
        remedy = "put a Rev C or later into 2r2t mode (see docs/bench.md)"
    raise SettingError(
        f'{role.label} is a {found.name}, not a {wanted}; {remedy}, or set board = "{found.name}"'
    )
