"""One board's link, and settings that are read back, and put back at the end."""

import errno
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from hw.errors import RadioError, SettingError
from hw.radio_settings import RadioSettings
from hw.radios.attributes import LOST_LINK, Attribute, Value, value_of
from hw.radios.checks import board_named
from hw.radios.identity import Identity, LinkError, explained, identify, label
from hw.radios.library import load_libraries
from hw.radios.shutdown import uninterrupted
from hw.radios.state import Need

# A string is the name of a pyadi-iio property.
Setting = str | Attribute
Step = Callable[[], object]
_Outcome = TypeVar("_Outcome")

_BUSY_PAUSES_S = (0.002, 0.01, 0.05, 0.15, 0.4)


def once_idle(action: Callable[[], _Outcome]) -> _Outcome:
    """Ask for a buffer, and briefly again: iiod before 0.23 is busy for a moment after a close."""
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
        confirmed: Each setting that the link depends on, as the board read it back.
    """

    identity: Identity

    def __init__(self, radio: RadioSettings, name: str) -> None:
        self.radio = radio
        self.name = name
        self.label = label(radio, name)
        self.board = board_named(radio, name)
        self.sdr: Any = None
        self.confirmed: dict[Setting, Value] = {}
        # What was there before, and its tolerance, in the order of the first changes.
        self._found: dict[Setting, tuple[Value, float]] = {}

    def open(self) -> None:
        """Connect, and change nothing."""
        identity = identify(self.radio, self.name)
        if identity.serial != getattr(self, "identity", identity).serial:
            raise RadioError(
                f"{self.label} is now another board, with the serial number {identity.serial}; "
                "addresses can change when boards restart, so check every uri"
            )
        self.identity = identity
        _, adi = load_libraries()
        try:
            self.sdr = getattr(adi, self.board.pyadi_class)(uri=self.radio.devices[self.name].uri)
        except Exception as error:  # pyadi-iio raises nothing more specific.
            cause = explained(error, self.radio, self.name)
            raise LinkError(f"{self.label} cannot be opened: {cause}") from None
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
            raise LinkError(f"{self.label}: {explained(error, self.radio, self.name)}") from None

    def allow_seconds(self, seconds: float) -> None:
        """Let the next commands, and buffers opened next, take this long on top of the timeout."""
        self.sdr.ctx.set_timeout(round(1000 * (self.radio.timeout_s + seconds)))

    def device(self, name: str) -> Any:
        """One of the board's IIO devices."""
        return self.sdr.ctx.find_device(name)

    def run_all(self, steps: Iterable[Step], most_lost_links: int | None = None) -> None:
        """Run each step whatever the others do, and then raise the first failure.

        A step that loses the link is followed by a new connection. Only a board that cannot be
        reached again, or ``most_lost_links`` such steps, leaves steps undone.
        """
        failures: list[RadioError] = []
        with uninterrupted():
            for step in steps:
                try:
                    if self.sdr is None:
                        self.open()
                except (RadioError, SettingError) as error:
                    failures.append(LinkError(str(error)))
                    break
                try:
                    with self.talking():
                        step()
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
        if not isinstance(getattr(type(self.sdr), setting, None), property):
            raise RadioError(
                f"pyadi-iio's {self.board.pyadi_class} has no setting {setting}; "
                "install pyadi-iio 0.0.21"
            )
        return getattr(self.sdr, setting)

    def remember(self, setting: Setting, tolerance: float = 1e-3) -> None:
        """Note a setting's value for ``undo_steps``, unless an earlier one is noted."""
        if setting not in self._found:
            self._found[setting] = self.read(setting), tolerance

    def change(self, setting: Setting, value: Value, tolerance: float = 1e-3) -> None:
        """As ``write``, for a setting that is put back at the end."""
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
        """Set, and read back: pyadi-iio and the drivers both ignore some writes without a word.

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
                f"{self.label} was set to {setting} = {value}, but reads back {found}; close any "
                "other program that controls the board, or restart it"
            )
        self.confirmed[setting] = found

    def meet(self, needs: Iterable[Need]) -> list[str]:
        """Set what the link needs, and give a warning for each refusal that it can bear."""
        warnings = []
        for need in needs:
            try:
                self._meet(need)
            except LOST_LINK:
                raise
            except (OSError, RadioError, SettingError):
                failure = f"{self.label} would not take {need.attribute} = {need.value}"
                remedy = "close any other program that controls the board, or restart it"
                if need.vital:
                    raise RadioError(f"{failure}, which the link needs; {remedy}") from None
                warnings.append(f"{failure}, which may add errors; {remedy}")
        return warnings

    def undo_steps(self) -> list[Step]:
        """A step to put back each setting that was changed. The last change is undone first."""
        return [partial(self._undo, setting) for setting in reversed(self._found)]

    def kept_its_settings(self) -> bool:
        """Whether all that was set is still so, as after a lost link but not after a restart."""
        return all(self.read(setting) == value for setting, value in self.confirmed.items())

    def _meet(self, need: Need) -> None:
        """Only what differs is written, because firmware locks some attributes."""
        if need.attribute.on(self.sdr.ctx) is None:
            return
        if self.read(need.attribute) != need.value:
            if need.put_back:
                self.remember(need.attribute)
            self.write(need.attribute, need.value, text=need.text)
        self.confirmed[need.attribute] = need.value

    def _undo(self, setting: Setting) -> None:
        value, tolerance = self._found[setting]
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
