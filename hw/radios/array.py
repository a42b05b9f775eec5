"""Several boards at once. Boards on one clock are set up and started together."""

import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import wait
from typing import TypeVar

from hw.errors import SettingError
from hw.phasors import Samples
from hw.radios import jesd204
from hw.radios.adrv9009 import Adrv9009Station
from hw.radios.boards import PLUTO, SHARED_CLOCK
from hw.radios.connection import RetryError
from hw.radios.pluto import PlutoStation
from hw.radios.roles import Role
from hw.radios.shutdown import uninterrupted
from hw.radios.state import TX_ARMING
from hw.radios.station import Station

_Outcome = TypeVar("_Outcome")

# The FIFO in DDR memory must be full before the start. 16 MiB take 3 ms at the DMA's rate.
_FIFO_FILL_S = 0.005


def station_for(role: Role) -> Station:
    """A device of the scenario, not yet connected."""
    return PlutoStation(role) if role.board.family is PLUTO else Adrv9009Station(role)


def on_each(
    stations: Collection[Station], action: Callable[[Station], _Outcome]
) -> dict[Station, _Outcome]:
    """Do an action on all boards at the same time. If some fail, raise the first board's error.

    It waits for every board, even after an error, Ctrl-C or a kill. So no thread still uses a
    board when it is stopped, which libiio requires. ``radio.timeout_s`` limits each board's wait.
    """
    if len(stations) < 2:
        return {station: action(station) for station in stations}
    with uninterrupted():
        futures = {station: station.thread.submit(action, station) for station in stations}
        wait(futures.values())
    return {station: future.result() for station, future in futures.items()}


def check_together(stations: Sequence[Station]) -> None:
    """Refuse boards that pass ``Station.check`` one by one, but do not fit together."""
    by_serial: dict[str, Station] = {}
    for station in stations:
        serial = station.facts.get("hw_serial", "").strip()
        if serial and by_serial.setdefault(serial, station) is not station:
            raise SettingError(
                f"{by_serial[serial].label} and {station.label} are one board, with the serial "
                f"number {serial}; correct the uri, or list the board once, and name that device "
                "in radio.users for each user on it"
            )
    joined = [station for station in stations if station.role.joined]
    if len({station.rates.tx_hz for station in joined}) > 1:
        rates = ", ".join(f"{each.role.name} at {each.rates.tx_hz / 1e6:g}" for each in joined)
        raise SettingError(
            f"the boards of radio.transmitters run at different TX rates ({rates} MS/s), so they "
            "cannot stay in step; give them all the same profile"
        )


def set_up(stations: Sequence[Station]) -> None:
    """Check the boards and apply the scenario. They are then synchronised and silent."""
    for station in stations:
        station.check()
    check_together(stations)
    array = [station for station in stations if station.role.joined]
    if array:
        _set_up_on_one_clock(array)
    for station in stations:
        if station not in array:
            _set_up_on_one_clock([station])


def _set_up_on_one_clock(group: Sequence[Station]) -> None:
    for station in group:
        station.prepare()
    if group[0].restarts:
        jesd204.restart(group)
        for station in group:
            station.silence()
    for station in group:
        station.finish_set_up()


def play(words: dict[Station, Samples], gain_db: float) -> None:
    """Start all boards at one instant. Every board has its waveform before any raises its gain."""
    on_each(words, lambda station: station.load(words[station]))
    if len(words) > 1:
        array = list(words)
        time.sleep(_FIFO_FILL_S)
        _expect(array, "arm", "started before the array's start pulse")
        array[0].send(f"{SHARED_CLOCK}/sysref_request", "1")
        _expect(array, "disarm", "missed the array's start pulse")
    on_each(words, lambda station: station.radiate(gain_db))


def _expect(array: Sequence[Station], arming: str, otherwise: str) -> None:
    for station, holds in on_each(array, lambda each: each.holds(TX_ARMING, arming)).items():
        if not holds:
            raise RetryError(
                f"{station.label} {otherwise}; check its SYNC cable from the clock board, and "
                "close any other program that controls the clocks"
            )
