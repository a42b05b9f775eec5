"""One board's link, and its attributes, which are read back, and restored at the end.

An attribute is named by its device and its file there: ``ad9361-phy/out_voltage0_hardwaregain``,
``ad9361-phy/ensm_mode`` or ``ad9361-phy/debug/loopback``.
"""

import errno
import math
import re
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from hw.errors import RadioError, SettingError
from hw.radios.boards import BOARDS, Board
from hw.radios.checks import check_uri
from hw.radios.library import load_libraries
from hw.radios.roles import Role
from hw.radios.shutdown import uninterrupted
from hw.radios.state import (
    PROFILE_RATES_KHZ,
    START_CARRIER,
    TDD_ENGINE,
    TX_FIFO,
    Requirement,
    SameAs,
    Value,
    requirements,
)

Action = Callable[[], object]
_Outcome = TypeVar("_Outcome")

# These errors mean a lost link. Any other OSError is the driver's answer about one attribute.
LOST_LINK = (ConnectionError, TimeoutError)
_BUSY_PAUSES_S = (0.002, 0.01, 0.05, 0.15, 0.4)
# An extension of the timeout is rounded up to this, so that most bursts need no new timeout.
_TIMEOUT_STEP_MS = 20
# How far a number may read back from what was written, by the first ending that its name has.
_TOLERANCES = {"sampling_frequency": 5, "frequency": 20, "hardwaregain": 0.025, "": 1e-3}

_IF_IGNORED = "close any other program that controls the board, or restart it"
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


class RetryError(RadioError):
    """A failure that another attempt may not have."""


class LinkError(RetryError):
    """A board did not answer, or answered in part. Connecting again may fix it."""


class ChipDownError(RetryError):
    """A transceiver's link to its FPGA is down. Setting the board up again may fix it."""


class Connection:
    """A pyadi-iio device, with a record of its settings.

    Attributes:
        sdr: The device, or ``None`` while it is not connected.
        found_board: What the board is. It may have a port that the role's board hides.
        facts: Its context attributes, such as ``hw_serial``, and the version of its iiod.
        tone_scales: The scale of each DDS generator. Some firmware is built without any.
        required: The state that the link needs on this board.
        interrupted: Whether its link has ended. A new connection may then find it restarted.
        confirmed: Each attribute that the link depends on, as the board read it back.
    """

    def __init__(self, role: Role) -> None:
        self.role = role
        self.label = role.label
        self.sdr: Any = None
        self.found_board = role.board
        self.facts: dict[str, str] = {}
        self.tone_scales: list[str] = []
        self.required: list[Requirement] = []
        self.interrupted = False
        self.confirmed: dict[str, Value] = {}
        self._attributes: dict[str, Any] = {}
        self._devices: dict[str, Any] = {}
        self._timeout_ms: int | None = None
        # Each changed attribute's first value, in the order of the changes.
        self._originals: dict[str, Value] = {}

    def connect(self) -> None:
        """Connect, and change nothing."""
        self._identify()
        _, adi = load_libraries()
        try:
            self.sdr = getattr(adi, self.role.board.pyadi_class)(uri=self.role.device.uri)
        except Exception as error:
            # pyadi-iio raises a bare Exception while it handles the OSError that has the errno.
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise self._link_error(cause, " cannot be opened") from None
        # pyadi-iio would switch off each DDS generator before every buffer. Opening the buffer
        # takes the DAC from them anyway, and ``Station.silence`` has zeroed their scales.
        self.sdr.disable_dds = lambda: None
        self._timeout_ms = None
        with self.link_errors():
            self.required = requirements(self.role)
            self._devices = {device.name: device for device in self.sdr.ctx.devices}
            self._attributes = dict(self._find_attributes())
            tx_core = self.found_board.family.tx_core
            self.tone_scales = self.matching(rf"{tx_core}/out_altvoltage\d+_scale")
            self.extend_timeout(0)

    def _identify(self) -> None:
        """Check the board first: pyadi-iio hides the errno, and opens any class on any board."""
        check_uri(self.role)
        iio, _ = load_libraries()
        try:
            context = iio.Context(self.role.device.uri)
        except OSError as error:
            raise self._link_error(error, " cannot be reached") from None
        board = _checked_board(context, self.role)
        serial = context.attrs.get("hw_serial")
        if self.facts and serial != self.facts.get("hw_serial"):
            raise RadioError(
                f"{self.label} is now another board, with the serial number {serial}; "
                "addresses can change when boards restart, so check every uri"
            )
        self.found_board = board
        self.facts = {**context.attrs, "iiod": f"{context.version[0]}.{context.version[1]}"}

    def _find_attributes(self) -> Iterator[tuple[str, Any]]:
        """The name and libiio's object for each attribute of the devices that a link depends on.

        Reading some debug attributes starts a test, so only those that are used are given.
        """
        board, family = self.found_board, self.found_board.family
        used = {TX_FIFO, *(each.attribute for each in self.required)}
        for phy in board.phys:
            used.update(f"{phy}/{key}" for key in (START_CARRIER, *PROFILE_RATES_KHZ))
        names = [*board.phys, family.rx_core, family.tx_core, *self.role.clocks, TDD_ENGINE]
        for device in self._devices.values():
            if device.name not in names:
                continue
            for key, attribute in device.attrs.items():
                yield f"{device.name}/{key}", attribute
            for key, attribute in device.debug_attrs.items():
                if (name := f"{device.name}/debug/{key}") in used:
                    yield name, attribute
            for channel in device.channels:
                direction = "out" if channel.output else "in"
                for key, attribute in channel.attrs.items():
                    yield f"{device.name}/{direction}_{channel.id}_{key}", attribute

    def disconnect(self) -> None:
        """Let go of the board. Attributes and buffers go first, or they outlive their context."""
        with uninterrupted():
            self._attributes, self._devices = {}, {}
            sdr, self.sdr = self.sdr, None
            if sdr is not None:
                self.interrupted = True
                sdr.tx_destroy_buffer()
                sdr.rx_destroy_buffer()

    @contextmanager
    def link_errors(self) -> Iterator[None]:
        """Turn a failure of the link into a ``LinkError``, and disconnect."""
        try:
            yield
        except BaseException as error:
            # The traceback would keep a buffer open on the board for as long as it lives.
            with uninterrupted():
                traceback.clear_frames(error.__traceback__)
            if not isinstance(error, OSError):
                raise
            self.disconnect()
            raise self._link_error(error) from None

    def _link_error(self, error: BaseException, what: str = "") -> LinkError:
        """A failure of the link, with its cause and the remedy for its errno."""
        number, cause = None, str(error)
        if isinstance(error, OSError):
            number, cause = error.errno, error.strerror or cause
        if number in (errno.EPIPE, errno.ETIMEDOUT):
            cause = "it does not answer"
        remedy = "check its power, its cable and the uri"
        if self.role.device.uri.startswith("usb:"):
            remedy += f": {USB_ADVICE}"
        else:
            remedy += ", or restart it"
        return LinkError(f"{self.label}{what}: {cause}; {_REMEDIES.get(number, remedy)}")

    def extend_timeout(self, seconds: float) -> None:
        """Let the next commands, and buffers opened next, take this long on top of the timeout."""
        steps = math.ceil(1000 * seconds / _TIMEOUT_STEP_MS)
        timeout_ms = round(1000 * self.role.radio.timeout_s) + steps * _TIMEOUT_STEP_MS
        if timeout_ms != self._timeout_ms:
            self.sdr.ctx.set_timeout(timeout_ms)
            self._timeout_ms = timeout_ms

    @contextmanager
    def patience(self, seconds: float) -> Iterator[None]:
        """As ``extend_timeout``, for the length of a ``with`` block."""
        with self.link_errors():
            self.extend_timeout(seconds)
        try:
            yield
        finally:
            # If the link is lost, the error that shows it is already on its way.
            if self.sdr is not None:
                with suppress(OSError):
                    self.extend_timeout(0)

    def run_all(self, actions: Iterable[Action], most_lost_links: int | None = None) -> None:
        """Run each action whatever the others do, and then raise the first failure.

        An action that loses the link is followed by a new connection. The remaining actions are
        skipped only if the board cannot be reached again, or after ``most_lost_links`` losses.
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
                    with self.link_errors():
                        action()
                except (RadioError, SettingError) as error:
                    kind = LinkError if isinstance(error, LinkError) else RadioError
                    failures.append(kind(str(error)))
                except Exception as error:  # pyadi-iio on firmware that it does not expect.
                    failures.append(RadioError(f"{self.label}: pyadi-iio raised {error!r}"))
                if sum(isinstance(each, LinkError) for each in failures) == most_lost_links:
                    break
        if failures:
            raise failures[0]

    def has(self, name: str) -> bool:
        """Whether the board has an attribute."""
        return name in self._attributes

    def matching(self, pattern: str) -> list[str]:
        """The attributes whose whole name fits a regular expression."""
        return [name for name in self._attributes if re.fullmatch(pattern, name)]

    def read(self, name: str) -> Value:
        """An attribute's value on the board."""
        return _value_of(self._attribute(name).value)

    def read_if_possible(self, name: str) -> Value | None:
        """As ``read``, or ``None`` if the board lacks the attribute, or will not give it."""
        try:
            return self.read(name) if self.has(name) else None
        except LOST_LINK:
            raise
        except (OSError, ChipDownError):
            return None

    def read_all(self) -> dict[str, str]:
        """The text of every attribute, or why the driver would not give it."""
        with self.link_errors():
            return {name: _text_of(self._attributes[name]) for name in sorted(self._attributes)}

    def holds(self, name: str, value: Value) -> bool:
        """Whether an attribute has this value now."""
        return _agree(name, self.read(name), value)

    def remember(self, name: str, value: Value | None = None) -> None:
        """Note ``value``, or else the present one, for ``undo``. An earlier note stays."""
        if name not in self._originals:
            self._originals[name] = self.read(name) if value is None else value

    def change(self, name: str, value: Value, clamp: Value | None = None) -> None:
        """As ``write``, for an attribute that is restored at the end."""
        self.remember(name)
        self.write(name, value, clamp)

    def write(
        self, name: str, value: Value, clamp: Value | None = None, text: str | None = None
    ) -> None:
        """Set, and read back: the drivers ignore some writes silently.

        Args:
            clamp: Another value that may read back.
            text: What to write, if that is more than ``value``.
        """
        try:
            self.send(name, text or str(value))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise SettingError(
                f"{self.label} refused {name} = {value}; choose a value that its firmware allows"
            ) from None
        self.confirm(name, value, clamp)

    def send(self, name: str, text: str) -> None:
        """Write without reading back, as for a command."""
        self._attribute(name).value = text

    def confirm(self, name: str, value: Value, clamp: Value | None = None) -> None:
        """Raise unless an attribute reads back as it was set."""
        found = self.read(name)
        if not _agree(name, found, value) and found != clamp:
            raise RadioError(
                f"{self.label} was set to {name} = {value}, but reads back {found}; {_IF_IGNORED}"
            )
        self.confirmed[name] = found

    def differences(self) -> list[str]:
        """Where the board differs from the state that ``require`` would set. It only reads."""
        differences = []
        with self.link_errors():
            for required in self._requirements_present():
                found, wanted = self._found_and_wanted(required)
                if not _agree(required.attribute, found, wanted):
                    locked = ", unless the firmware locks it" if found in required.if_locked else ""
                    detail = f"{required.attribute} is {found}, not {wanted}{locked}"
                    differences.append(f"{required.group} ({detail})")
        return differences

    def require(self) -> list[str]:
        """Set what the link needs. Return a warning for each refusal that is not vital.

        Only a value that differs is written, because firmware locks some attributes.
        """
        warnings = []
        for required in self._requirements_present():
            name = required.attribute
            found, wanted = self._found_and_wanted(required)
            try:
                if not _agree(name, found, wanted):
                    if required.restore:
                        self.remember(name)
                    self.write(name, wanted, text=required.text)
                else:
                    self.confirmed[name] = found
            except (*LOST_LINK, ChipDownError):
                raise
            except (OSError, RadioError, SettingError):
                if found in required.if_locked:
                    self.confirmed[name] = found
                    continue
                failure = f"{self.label} would not take {name} = {wanted}"
                if required.vital:
                    raise RadioError(f"{failure}, which the link needs; {_IF_IGNORED}") from None
                warnings.append(f"{failure}, which may add errors; {_IF_IGNORED}")
        return warnings

    def _requirements_present(self) -> list[Requirement]:
        return [each for each in self.required if self.has(each.attribute)]

    def _found_and_wanted(self, required: Requirement) -> tuple[Value, Value]:
        wanted = required.value
        if isinstance(wanted, SameAs):
            wanted = self.read(wanted.attribute)
        try:
            return self.read(required.attribute), wanted
        except LOST_LINK:
            raise
        except OSError as error:
            if not required.vital:
                return "unreadable", wanted
            raise RadioError(
                f"{self.label} will not give {required.attribute} ({error.strerror}), which the "
                "link depends on; restart the board"
            ) from None

    def undo_actions(self) -> list[Action]:
        """An action to restore each attribute that was changed. The last change is undone first."""
        return [partial(self.undo, name) for name in reversed(self._originals)]

    def differs_from_original(self, name: str) -> bool:
        """Whether an attribute was remembered, and now has another value."""
        return name in self._originals and not self.holds(name, self._originals[name])

    def undo(self, name: str) -> None:
        """Put back the value that was remembered."""
        if self.differs_from_original(name):
            self.write(name, self._originals[name])

    def kept_its_settings(self) -> bool:
        """Whether every setting is unchanged. It is after a lost link, but not after a restart."""
        with self.link_errors():
            settings = self.confirmed.items()
            return all(self.read_if_possible(name) == value for name, value in settings)

    def _attribute(self, name: str) -> Any:
        if name not in self._attributes:
            raise RadioError(f"{self.label} has no {name}; install Analog Devices' firmware")
        return self._attributes[name]


def retry_while_busy(action: Callable[[], _Outcome]) -> _Outcome:
    """Retry on EBUSY for 0.6 s. iiod before 0.23 is busy for a moment after a buffer closes."""
    for pause_s in _BUSY_PAUSES_S:
        try:
            return action()
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        time.sleep(pause_s)
    return action()


def _value_of(text: str) -> Value:
    """An attribute's text as a number without its unit, or else as it is."""
    for number in (int, float):
        with suppress(ValueError, IndexError):
            return number(text.split()[0])
    return text.strip()


def _text_of(attribute: Any) -> str:
    try:
        return str(attribute.value).strip()
    except LOST_LINK:
        raise
    except (OSError, UnicodeError) as error:
        return f"unreadable ({error})"


def _agree(name: str, found: Value, wanted: Value) -> bool:
    if isinstance(found, str) or isinstance(wanted, str):
        return found == wanted
    ending = next(filter(name.endswith, _TOLERANCES))
    return abs(found - wanted) <= _TOLERANCES[ending]


def _checked_board(context: Any, role: Role) -> Board:
    """The kind of board that has these devices, if it can serve as the role's."""

    def ports(core: str) -> int:
        device = context.find_device(core)
        return sum(channel.scan_element for channel in device.channels) // 2 if device else 0

    for found in BOARDS.values():
        has_chips = all(context.find_device(phy) for phy in found.phys)
        if has_chips and ports(found.family.tx_core) == ports(found.family.rx_core) == found.ports:
            break
    else:
        devices = ", ".join(device.name or device.id for device in context.devices)
        raise SettingError(
            f"{role.label} is none of the supported boards ({', '.join(BOARDS)}), since it has "
            f"{devices}; check the uri"
        )
    wanted = role.board.name
    # A Pluto in 2r2t mode still serves as a one-port board.
    if found.name == wanted or (found.name, wanted) == ("pluto-2t2r", "pluto"):
        return found
    if (found.name, wanted) == ("pluto", "pluto-2t2r"):
        raise SettingError(
            f"{role.label} is a Pluto with one port, not a pluto-2t2r; put a Rev C or later into "
            '2r2t mode (see docs/bench.md), or set board = "pluto"'
        )
    raise SettingError(
        f"{role.label} is a {found.name}, not a {wanted}; check the uri, or "
        f'set board = "{found.name}"'
    )
