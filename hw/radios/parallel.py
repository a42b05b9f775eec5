"""One action on several boards at the same time, since each spends its time waiting for a link."""

from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from hw.radios.shutdown import uninterrupted
from hw.radios.station import Station

_Outcome = TypeVar("_Outcome")


def on_each(
    stations: Collection[Station], action: Callable[[Station], _Outcome]
) -> dict[Station, _Outcome]:
    """Each board's outcome. If some fail, the error of the first in ``stations`` is raised.

    No thread outlives the call, even after an error, Ctrl-C or a kill. So the stop that follows
    has every board to itself, as libiio needs. ``radio.timeout_s`` bounds each board's wait.
    """
    if len(stations) < 2:
        return {station: action(station) for station in stations}
    with uninterrupted(), ThreadPoolExecutor(len(stations), "radio") as threads:
        futures = {station: threads.submit(action, station) for station in stations}
    return {station: future.result() for station, future in futures.items()}
