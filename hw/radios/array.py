"""Boards on one clock, which are set up and started together. One board is the simple case."""

import time
from collections.abc import Sequence

from hw.errors import SettingError
from hw.phasors import Samples
from hw.radios import jesd204
from hw.radios.adrv9009 import Adrv9009Station
from hw.radios.boards import PLUTO
from hw.radios.connection import RetryError
from hw.radios.parallel import on_each
from hw.radios.pluto import PlutoStation
from hw.radios.roles import Role
from hw.radios.station import Station

# The FIFO in DDR memory must be full before the start. 16 MiB take 3 ms at the DMA's rate.
_FIFO_FILL_S = 0.005


def station_for(role: Role) -> Station:
    """A device of the scenario, not yet connected."""
    return PlutoStation(role) if role.board.family is PLUTO else Adrv9009Station(role)


def clock_groups(stations: Sequence[Station]) -> list[list[Station]]:
    """The array's boards as one group, and then each other board as a group of its own."""
    array = [station for station in stations if station.role.transmits]
    return [array, *([station] for station in stations if station not in array)]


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


def set_up(group: Sequence[Station]) -> None:
    """Apply the scenario to boards on one clock, and leave them synchronised and silent."""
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
        _start_together(list(words))
    on_each(words, lambda station: station.radiate(gain_db))


def _start_together(array: Sequence[Station]) -> None:
    """Release the DACs, which ``Station.load`` has armed."""
    time.sleep(_FIFO_FILL_S)
    for station, is_armed in on_each(array, Station.is_armed).items():
        if not is_armed:
            raise RetryError(
                f"{station.label} started before the array's start pulse; check its SYNC cable, "
                "and close any other program that controls the clocks"
            )
    jesd204.send_start_pulse(array[0])
    for station, is_armed in on_each(array, Station.is_armed).items():
        if is_armed:
            raise RetryError(
                f"{station.label} missed the array's start pulse; check its SYNC cable from the "
                "clock board"
            )
