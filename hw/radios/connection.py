"""One board's link, and settings that are read back, and restored at the end."""

import errno
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from hw.errors import RadioError, SettingError
from hw.radios.attributes import LOST_LINK, Attribute, Value, value_of
from hw.radios.identity import Identity, LinkError, identify, link_error
from hw.radios.library import load_libraries
from hw.radios.roles import Role
from hw.radios.shutdown import uninterrupted
from hw.radios.state import Requirement, read_attributes

# A string is the name of a pyadi-iio property.
Setting = str | Attribute
Action = Callable[[], object]
_Outcome = TypeVar("_Outcome")

_BUSY_PAUSES_S = (0.002, 0.01, 0.05, 0.15, 0.4)
_IF_IGNORED = "close any other program that controls the board, or restart it"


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


class Connection:
    """A pyadi-iio device, with a record of its settings.

    Attributes:
        sdr: The device, or ``None`` while it is not connected.
        confirmed: Each setting that the link depends on, as the board read it back.
    """

    def __init__(self, role: Role) -> None:
        self.role = role
        self.label = role.label
        self.identity = Identity(role.board, {}, [])
        self.sdr: Any = None
        self.confirmed: dict[Setting, Value] = {}
        # Each changed setting's first value and its tolerance, in the order of the changes.
        self._originals: dict[Setting, tuple[Value, float]] = {}

    def connect(self) -> None:
        """Connect, and change nothing."""
        identity = identify(self.role)
        serial = identity.facts.get("hw_serial")
        if self.identity.facts and serial != self.identity.facts.get("hw_serial"):
            raise RadioError(
                f"{self.label} is now another board, with the serial number {serial}; "
                "addresses can change when boards restart, so check every uri"
            )
        self.identity = identity
        _, adi = load_libraries()
        try:
            self.sdr = getattr(adi, self.role.board.pyadi_class)(uri=self.role.device.uri)
        except Exception as error:
            # pyadi-iio raises a bare Exception while it handles the OSError that has the errno.
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise link_error(self.role, cause, " cannot be opened") from None
        with self.link_errors():
            self.extend_timeout(0)

    def disconnect(self) -> None:
        """Let go of the board. The buffers go first: freed after their context, they crash."""
        with uninterrupted():
            sdr, self.sdr = self.sdr, None
            if sdr is not None:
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
            raise link_error(self.role, error) from None

    def extend_timeout(self, seconds: float) -> None:
        """Let the next commands, and buffers opened next, take this long on top of the timeout."""
        self.sdr.ctx.set_timeout(round(1000 * (self.role.radio.timeout_s + seconds)))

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

    def read(self, setting: Setting) -> Value:
        """A setting's value on the board."""
        if isinstance(setting, Attribute):
            return value_of(self._attribute(setting).value)
        # pyadi-iio would take an unknown name as a plain attribute, which reads back as it was set.
        if not isinstance(getattr(type(self.sdr), setting, None), property):
            raise RadioError(
                f"pyadi-iio's {self.role.board.pyadi_class} has no setting {setting}; "
                "install pyadi-iio 0.0.21"
            )
        return getattr(self.sdr, setting)

    def read_all(self) -> dict[str, str]:
        """Every attribute of the transceivers and converter cores."""
        with self.link_errors():
            return read_attributes(self.sdr.ctx, self.identity.board)

    def remember(self, setting: Setting, tolerance: float = 1e-3) -> None:
        """Note a setting's value for ``undo_actions``, unless an earlier value is noted."""
        if setting not in self._originals:
            self._originals[setting] = self.read(setting), tolerance

    def change(self, setting: Setting, value: Value, tolerance: float = 1e-3) -> None:
        """As ``write``, for a setting that is restored at the end."""
        self.remember(setting, tolerance)
        self.write(setting, value, tolerance)

    def write(
        self,
        setting: Setting,
        value: Value,
        tolerance: float = 1e-3,
        *,
        text: str | None = None,
        clamp: Value | None = None,
    ) -> None:
        """Set, and read back: pyadi-iio and the drivers both ignore some writes silently.

        Args:
            text: What to write to an attribute, if that is more than ``value``.
            clamp: Another value that may read back.
        """
        try:
            if isinstance(setting, Attribute):
                self._attribute(setting).value = text or str(value)
            else:
                setattr(self.sdr, setting, value)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise SettingError(
                f"{self.label} refused {setting} = {value}; choose a value that its firmware allows"
            ) from None
        found = self.read(setting)
        if not _agree(found, value, tolerance) and found != clamp:
            raise RadioError(
                f"{self.label} was set to {setting} = {value}, but reads back {found}; "
                f"{_IF_IGNORED}"
            )
        self.confirmed[setting] = found

    def require(self, requirements: Iterable[Requirement]) -> list[str]:
        """Set what the link needs. Return a warning for each refusal that is not vital."""
        warnings = []
        for required in requirements:
            try:
                self._require(required)
            except LOST_LINK:
                raise
            except (OSError, RadioError, SettingError):
                failure = f"{self.label} would not take {required.attribute} = {required.value}"
                if required.vital:
                    raise RadioError(f"{failure}, which the link needs; {_IF_IGNORED}") from None
                warnings.append(f"{failure}, which may add errors; {_IF_IGNORED}")
        return warnings

    def undo_actions(self) -> list[Action]:
        """An action to restore each setting that was changed. The last change is undone first."""
        return [partial(self._undo, setting) for setting in reversed(self._originals)]

    def kept_its_settings(self) -> bool:
        """Whether every setting is unchanged. It is after a lost link, but not after a restart."""
        with self.link_errors():
            return all(self.read(setting) == value for setting, value in self.confirmed.items())

    def _require(self, required: Requirement) -> None:
        """Only a value that differs is written, because firmware locks some attributes."""
        if required.attribute.on(self.sdr.ctx) is None:
            return
        if self.read(required.attribute) != required.value:
            if required.restore:
                self.remember(required.attribute)
            self.write(required.attribute, required.value, text=required.text)
        self.confirmed[required.attribute] = required.value

    def _undo(self, setting: Setting) -> None:
        value, tolerance = self._originals[setting]
        if not _agree(self.read(setting), value, tolerance):
            self.write(setting, value, tolerance)

    def _attribute(self, attribute: Attribute) -> Any:
        found = attribute.on(self.sdr.ctx)
        if found is None:
            raise RadioError(f"{self.label} has no {attribute}; install Analog Devices' firmware")
        return found


def _agree(found: Value, wanted: Value, tolerance: float) -> bool:
    if isinstance(found, str) or isinstance(wanted, str):
        return found == wanted
    return abs(found - wanted) <= tolerance
