"""The transmitting boards and the users' receivers, as one backend."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, Protocol, TypeVar, runtime_checkable

from numpy.typing import ArrayLike

from hw.backend import Backend, Burst, checked_waveform
from hw.errors import RadioError, SettingError
from hw.phasors import Samples
from hw.radio_settings import RadioSettings
from hw.radios import array, checks, shutdown
from hw.radios.boards import VIRTUAL_MARK
from hw.radios.connection import RetryError
from hw.radios.gain import find_rx_gains
from hw.radios.library import library_versions
from hw.radios.parallel import on_each
from hw.radios.roles import roles_of, transmitter_board
from hw.radios.station import Station

_log = logging.getLogger("hw")
_Outcome = TypeVar("_Outcome")

# The pause before each further attempt, as a share of the timeout. The first retry is at once.
_PAUSE_SHARE = 0.4
# A TX underflow in this many bursts in a row is reported as a fault of the board.
_STUCK_UNDERFLOWS = 4


@runtime_checkable
class ReadsSettings(Protocol):
    """A backend that can list its boards' settings, for a bug report."""

    def read_settings(self) -> dict[str, dict[str, str]]:
        """For each device, the text of each attribute."""


class RadioBackend(Backend):
    """Boards reached through pyadi-iio. Making one connects, silences and tunes them all.

    The receive gains are found at the first ``receive`` of a signal, and held. A lost link is
    tried again ``radio.retries`` times, and then ``RadioError`` is raised. The transmitter is
    also silenced when the process exits, and on SIGTERM if this was made in the main thread.
    Closing puts the boards' settings back as they were found, and leaves every transmitter silent.

    A transmitter that restarts has new phases on its ports, which spoils any beam. Bursts are then
    marked as ``overflow`` until the next ``next_block``. The same holds after any board of an array
    was lost, because all of its boards are then silenced and synchronised again.

    Args:
        radio: The boards, and the ports of each user. ``sample_rate_hz`` is the waveform's rate.
        tx_ports: How many TX ports are used. They fill ``radio.transmitters`` in its order.
    """

    _family: ClassVar[str]

    def __init__(self, radio: RadioSettings, tx_ports: int) -> None:
        checks.check_bench(radio, tx_ports)
        checks.check_family(radio, self._family)
        roles = roles_of(radio, tx_ports)
        for role in roles:
            checks.check_uri(role)
        rx_antennas = len(radio.users[0].ports)
        super().__init__(tx_ports, len(radio.users), rx_antennas, radio.sample_rate_hz)
        self._radio = radio
        self._libraries = library_versions()
        self._stations = [array.station_for(role) for role in roles]
        self._groups = array.clock_groups(self._stations)
        self._transmitters = self._groups[0]
        self._receivers = [station for station in self._stations if station.role.rx_ports]
        self._tx_board = transmitter_board(radio)
        self._tx_gain_db = self._tx_board.family.tx_gain_db.nearest(radio.tx_gain_db)
        # The DAC words that each transmitter repeats. Empty while nothing is on the air.
        self._playing: dict[Station, Samples] = {}
        self._rx_gains_found = False
        self._reconnections = 0
        self._must_replay = False
        # Bursts since the last ``next_block``. On one board they count only from its first call.
        self._bursts_in_block = 0 if len(self._transmitters) > 1 else None
        self._beams_lost = False
        self._beams_were_lost = False
        self._underflows_in_a_row: Counter[Station] = Counter()
        self._most_underflows: Counter[Station] = Counter()
        self._lock = threading.RLock()
        self._closed = False
        # Until every board has proved to be the right one, none is written to.
        self._identified = False
        shutdown.close_at_exit(self)
        try:
            for station in self._stations:
                station.connect()
            self._identified = True
            for station in self._stations:
                station.check()
            array.check_together(self._stations)
            for group in self._groups:
                array.set_up(group)
        except BaseException:
            self.close()
            raise

    def transmit(self, samples: ArrayLike) -> None:
        waveform = checked_waveform(samples, self.tx_ports)
        words = on_each(self._transmitters, lambda station: station.words_for(waveform))
        with self._lock:
            self._playing = {}
            self._with_retries(lambda: self._play(words))
            self._playing = words

    def receive(self, count: int) -> list[Burst]:
        if count < 1:
            raise SettingError(f"count must be at least 1, not {count}")
        bursts = self._with_retries(lambda: self._receive(int(count)))
        if self._bursts_in_block is not None:
            self._bursts_in_block += 1
        return bursts

    def next_block(self) -> None:
        self._bursts_in_block = 0
        self._beams_lost = False

    def set_tx_gain(self, gain_db: float) -> float:
        """Move every TX port to the nearest gain that it has, and return that gain.

        The ports' phases may change with it, so sound the channel again. Receive gains that were
        found automatically are found again, for the new level.
        """
        checks.check_tx_gain(gain_db, self._tx_board)
        with self._lock:
            self._tx_gain_db = self._tx_board.family.tx_gain_db.nearest(float(gain_db))
            self._rx_gains_found = False
            if self._playing:
                self._with_retries(lambda: self._play(self._playing))
            return self._tx_gain_db

    def read_settings(self) -> dict[str, dict[str, str]]:
        """For each device, every attribute of its transceivers and converters as it reads now."""
        return self._with_retries(
            lambda: {station.role.name: station.read_all() for station in self._stations}
        )

    def stop(self) -> None:
        with self._lock, shutdown.uninterrupted():
            self._playing = {}
            if self._identified and not self._closed:
                # A receiver whose set-up was cut short may have its transmitter on too.
                live = [each for each in self._stations if each.role.transmits or not each.ready]
                _try_twice(live, Station.silence, "It may still be transmitting: switch it off")

    def close(self) -> None:
        with self._lock, shutdown.uninterrupted():
            if self._closed:
                return
            try:
                self.stop()
                _try_twice(self._stations, Station.restore, "Not all of its settings were put back")
            finally:
                self._closed = True
                for station in self._stations:
                    station.disconnect()
                shutdown.forget(self)

    def describe(self) -> dict[str, object]:
        faults = [
            f"{station.label} raised its TX underflow flag in {bursts} bursts in a row, and no "
            "such burst is scored, whatever its SNR: its DAC is not fed, or the flag is stuck; "
            "restart the board, or lower radio.sample_rate_hz"
            for station, bursts in self._most_underflows.items()
            if bursts >= _STUCK_UNDERFLOWS
        ]
        warnings = [warning for station in self._stations for warning in station.warnings]
        if self._beams_were_lost:
            warnings.append(
                "a transmitter was lost and set up again, so the frames until the next sounding "
                "are lost, with the status overflow; check its power and its network cable"
            )
        return {
            "name": self._family,
            "emulated": any(VIRTUAL_MARK in station.facts for station in self._stations),
            "tx_gain_db": self._tx_gain_db,
            "bandwidth_hz": min(station.bandwidth_hz for station in self._stations),
            "devices": {station.role.name: station.describe() for station in self._stations},
            "reconnections": self._reconnections,
            "faults": faults,
            "warnings": warnings,
            "libraries": self._libraries,
        }

    def _play(self, words: dict[Station, Samples]) -> None:
        array.play(words, self._tx_gain_db)
        self._must_replay = False

    def _receive(self, count: int) -> list[Burst]:
        self._find_rx_gains_once()
        by_board = on_each(self._receivers, lambda station: station.receive(count))
        by_user = {user: burst for own in by_board.values() for user, burst in own.items()}
        bursts = [by_user[user] for user in range(self.users)]
        if self._any_underflow() or self._beams_lost:
            return [replace(burst, overflow=True) for burst in bursts]
        return bursts

    def _any_underflow(self) -> bool:
        """Whether some DAC ran out of samples during the last burst."""
        so_far, flags = self._underflows_in_a_row, on_each(self._playing, Station.underflowed)
        self._underflows_in_a_row = Counter(
            {station: so_far[station] + 1 for station, raised in flags.items() if raised}
        )
        self._most_underflows |= self._underflows_in_a_row
        # A DAC that ran dry has fallen behind the array's other boards.
        self._must_replay |= any(station.role.joined for station in self._underflows_in_a_row)
        return bool(self._underflows_in_a_row)

    def _find_rx_gains_once(self) -> None:
        if self._radio.rx_gain_db is not None or self._rx_gains_found:
            return
        playing = self._playing.items()
        periods = [words.shape[1] // tx.tx_factor for tx, words in playing if words.any()]
        if periods:
            on_each(self._receivers, lambda each: find_rx_gains(each, periods[0], self.tx_ports))
            # This raises if a transmitter's link was down, so that gains for silence are not kept.
            # It also clears the underflow flags, so an array that slipped must start again now.
            if self._any_underflow() and self._must_replay:
                self._play(self._playing)
            self._rx_gains_found = True

    def _with_retries(self, action: Callable[[], _Outcome]) -> _Outcome:
        """Do ``action``, restoring lost links and starting it again a bounded number of times."""
        with self._lock:
            if self._closed:
                raise RadioError("this backend is closed; make a new one")
            for attempt in range(self._radio.retries + 1):
                time.sleep(max(attempt - 1, 0) * _PAUSE_SHARE * self._radio.timeout_s)
                try:
                    for group in self._groups:
                        if any(station.is_lost for station in group):
                            self._reconnect(group)
                    if self._must_replay:
                        self._play(self._playing)
                    return action()
                except RetryError as error:
                    failure = f"{error} (given up after radio.retries = {self._radio.retries})"
                    self._silence_a_broken_array()
                except RadioError as error:
                    failure = str(error)
                    break
            self.stop()
            raise RadioError(failure)

    def _silence_a_broken_array(self) -> None:
        """Once a board is lost, the others' beams point anywhere. They stop before any retry."""
        if any(station.is_lost for station in self._transmitters):
            for station in self._transmitters:
                if station.role.joined and station.sdr is not None:
                    with suppress(RadioError):  # ``stop`` reports a board that stays lost.
                        station.silence()

    def _reconnect(self, group: list[Station]) -> None:
        """Bring back a board that was lost, and with it all boards on its clock."""
        self._reconnections += 1
        first = group[0]
        lost = [station for station in group if station.is_lost]
        try:
            for station in lost:
                station.disconnect()
                station.connect()
            # Settings that still hold are not written again, since that would move the TX phases.
            # No setting shows whether the boards of an array are still in step.
            if len(group) == 1 and first.ready and first.kept_its_settings():
                first.interrupted = False
                outcome = "is back"
            else:
                if first.role.transmits and self.tx_ports > 1 and self._bursts_in_block:
                    self._beams_lost = self._beams_were_lost = True
                for station in group:
                    station.check()
                array.check_together(group)
                array.set_up(group)
                outcome = "is set up again"
        except SettingError as error:  # Bad input would end the run without its results.
            raise RadioError(str(error)) from None
        for station in lost:
            _log.warning("%s was lost, and %s", station.label, outcome)
        self._must_replay |= first.role.transmits


def _try_twice(
    stations: list[Station], action: Callable[[Station], None], consequence: str
) -> None:
    """Do a part of the shutdown on each board. A link that died idle shows only when it is used.

    Each attempt on a lost board costs a timeout, so the boards that answer come first.
    """
    waiting = sorted(stations, key=lambda station: station.sdr is None)
    for _ in range(2):
        failures = {}
        for station in waiting:
            try:
                action(station)
            except RadioError as error:
                failures[station] = str(error)
        waiting = list(failures)
    # Raising here would hide the error that is ending the run, and lose its results.
    for failure in failures.values():
        _log.warning("%s. %s", failure, consequence)


class Pluto(RadioBackend):
    """A Pluto as the transmitter, with one port or two. See ``RadioBackend``."""

    _family = "pluto"


class Adrv9009(RadioBackend):
    """An ADRV9009 board, or several ZU11EG boards, as the transmitter. See ``RadioBackend``."""

    _family = "adrv9009"
