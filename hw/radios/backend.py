"""The transmitting boards and the users' receivers, as one backend."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, TypeVar

from numpy.typing import ArrayLike

from hw.backend import Backend, Burst, checked_waveform
from hw.errors import RadioError, SettingError
from hw.phasors import Samples
from hw.radio_settings import RadioSettings
from hw.radios import array, checks, shutdown
from hw.radios.array import on_each
from hw.radios.boards import VIRTUAL_MARK
from hw.radios.connection import RefusedError, RetryError
from hw.radios.gain import find_rx_gains
from hw.radios.library import library_versions
from hw.radios.roles import roles_of
from hw.radios.station import Station

_log = logging.getLogger("hw")
_Outcome = TypeVar("_Outcome")

# The first retry is at once. Each later one waits this share of the timeout longer.
_PAUSE_SHARE = 0.4
# A TX underflow in this many bursts in a row is reported as a fault of the board.
_STUCK_UNDERFLOWS = 4


class RadioBackend(Backend):
    """What ``Pluto`` and ``Adrv9009`` have in common. ``Pluto`` describes it."""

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
        self._transmitters = [station for station in self._stations if station.role.transmits]
        self._receivers = [station for station in self._stations if station.role.rx_ports]
        self._tx_board = roles[0].board
        self._tx_gain_db = self._tx_board.family.tx_gain_db.nearest(radio.tx_gain_db)
        # The DAC words that each transmitter repeats. Empty while nothing is on the air.
        self._playing: dict[Station, Samples] = {}
        self._must_replay = self._rx_gains_found = False
        self._reconnections = 0
        # Bursts since the last ``next_block``. On one board they count only from its first call.
        self._bursts_in_block = 0 if len(self._transmitters) > 1 else None
        self._beams_lost = self._beams_were_lost = False
        self._underflows_in_a_row: Counter[Station] = Counter()
        self._most_underflows: Counter[Station] = Counter()
        self._lock = threading.RLock()
        # No board is written to until every board has proved to be the right one.
        self._identified = self._closed = False
        shutdown.close_at_exit(self)
        try:
            for station in self._stations:
                station.connect()
            self._identified = True
            array.set_up(self._stations)
        except BaseException:
            self.close()
            raise

    def transmit(self, samples: ArrayLike) -> None:
        waveform = checked_waveform(samples, self.tx_ports)
        with self._lock:
            self._check_open()
            words = on_each(self._transmitters, lambda station: station.words_for(waveform))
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
        """Set every TX port to the nearest gain that it has, and return that gain in dB.

        The ports' phases may change, so sound the channel again. Automatic RX gains are found anew.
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
                    station.thread.shutdown()
                shutdown.forget(self)

    def describe(self) -> dict[str, object]:
        faults = [
            f"{station.label} raised its TX underflow flag in {bursts} bursts in a row, and such "
            "bursts are not scored at any SNR: its DAC gets no samples, or the flag is stuck; "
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
        if self._radio.rx_gain_db is None and not self._rx_gains_found:
            self._find_rx_gains()
        by_board = on_each(self._receivers, lambda station: station.receive(count))
        by_user = {user: burst for bursts in by_board.values() for user, burst in bursts.items()}
        bursts = [by_user[user] for user in range(self.users)]
        if self._any_underflow() or self._beams_lost:
            return [replace(burst, overflow=True) for burst in bursts]
        return bursts

    def _any_underflow(self) -> bool:
        """Whether some DAC ran out of samples during the last burst."""
        so_far, flags = self._underflows_in_a_row, on_each(self._playing, Station.underflowed)
        raised = [station for station in flags if flags[station]]
        self._underflows_in_a_row = Counter({station: so_far[station] + 1 for station in raised})
        self._most_underflows |= self._underflows_in_a_row
        # A DAC that ran out of samples has fallen behind the array's other boards.
        self._must_replay |= any(station.role.joined for station in raised)
        return bool(raised)

    def _find_rx_gains(self) -> None:
        playing = self._playing.items()
        periods = [words.shape[1] // tx.tx_factor for tx, words in playing if words.any()]
        if periods:
            on_each(self._receivers, lambda each: find_rx_gains(each, periods[0], self.tx_ports))
            # This raises if a transmitter's link was down, so that gains for silence are not kept.
            # It also clears the underflow flags, so an array that slipped must start again now.
            if self._any_underflow() and self._must_replay:
                self._play(self._playing)
            self._rx_gains_found = True

    def _check_open(self) -> None:
        if self._closed:
            raise RadioError("this backend is closed; make a new one")

    def _with_retries(self, action: Callable[[], _Outcome]) -> _Outcome:
        """Do ``action``. Restore lost links and start it again, at most ``radio.retries`` times."""
        with self._lock:
            self._check_open()
            for attempt in range(self._radio.retries + 1):
                if attempt > 1:
                    time.sleep((attempt - 1) * _PAUSE_SHARE * self._radio.timeout_s)
                try:
                    for station in self._stations:
                        if station.is_lost:
                            self._reconnect(station)
                    if self._must_replay:
                        self._play(self._playing)
                    return action()
                except RetryError as error:
                    failure = f"{error} (given up after radio.retries = {self._radio.retries})"
                    if isinstance(error, RefusedError):
                        error.board.disconnect()
                    self._silence_a_broken_array()
                except RadioError as error:
                    failure = str(error)
                    break
            self.stop()
            raise RadioError(failure)

    def _silence_a_broken_array(self) -> None:
        """Once a board is lost, the other boards no longer form the beams. Stop them at once."""
        if any(station.is_lost for station in self._transmitters):
            for station in self._transmitters:
                if station.role.joined and station.sdr is not None:
                    with suppress(RadioError):  # ``stop`` reports a board that stays lost.
                        station.silence()

    def _reconnect(self, board: Station) -> None:
        """Connect a lost board again. If it is part of an array, set up the whole array."""
        self._reconnections += 1
        group = self._transmitters if board.role.joined else [board]
        lost = [station for station in group if station.is_lost]
        try:
            for station in lost:
                station.disconnect()
                station.connect()
            # Settings that still hold are not written again, since that would move the TX phases.
            # An array is always set up again, since no setting shows whether it is still in step.
            if not board.role.joined and board.ready and _kept_its_settings(board):
                board.interrupted = False
                outcome = "is back"
            else:
                if board.role.transmits and self.tx_ports > 1 and self._bursts_in_block:
                    self._beams_lost = self._beams_were_lost = True
                array.set_up(group)
                outcome = "is set up again"
        except SettingError as error:  # A SettingError would end the run without its results.
            raise RadioError(str(error)) from None
        for station in lost:
            _log.warning("%s was lost, and %s", station.label, outcome)
        self._must_replay |= board.role.transmits


def _kept_its_settings(station: Station) -> bool:
    return all(station.read_if_possible(name) == was for name, was in station.confirmed.items())


def _try_twice(stations: list[Station], step: Callable[[Station], None], effect: str) -> None:
    """Do a step of the shutdown on each board. The first try may only find that a link has ended.

    Each try on a lost board costs a timeout, so the connected boards come first.
    """
    waiting = sorted(stations, key=lambda station: station.sdr is None)
    for _ in range(2):
        failures = {}
        for station in waiting:
            try:
                step(station)
            except RadioError as error:
                failures[station] = str(error)
        waiting = list(failures)
    # Raising here would hide the error that is ending the run, and lose its results.
    for failure in failures.values():
        _log.warning("%s. %s", failure, effect)


class Pluto(RadioBackend):
    """A backend whose transmitter is a Pluto. Making it connects, silences and tunes all boards.

    The RX gains are found at the first ``receive`` of a signal, and then held. A lost link is tried
    again ``radio.retries`` times. A transmitter that restarts has new phases, so bursts are then
    marked as ``overflow`` until ``next_block`` is called.

    Closing restores the boards' settings, and leaves every transmitter silent. That also happens
    when the process exits, and on SIGTERM if the backend was made in the main thread.

    Args:
        radio: The boards, and each user's ports. Receivers may be of either family.
        tx_ports: How many TX ports are used.

    Raises:
        SettingError: A board does not have a setting that ``radio`` asks for.
        RadioError: A board cannot be reached, or ignores a setting.
    """

    _family = "pluto"


class Adrv9009(RadioBackend):
    """As ``Pluto``, with an ADRV9009 board or an array of ZU11EG boards as the transmitter.

    The TX ports fill ``radio.transmitters`` in its order. Samples are resampled between
    ``radio.sample_rate_hz`` and the rates of each board's profile.
    """

    _family = "adrv9009"
