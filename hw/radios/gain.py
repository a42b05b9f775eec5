"""Finding the receive gains, which are then held."""

import numpy as np

from hw.phasors import Samples
from hw.radios.station import SHORT_CAPTURE, Station

# OFDM's I and Q peak at about three times its complex RMS.
_PEAK_OVER_RMS = 3.0
_MARGIN_DB = 6.0
_STEP_WHEN_CLIPPED_DB = -18.0
_CLOSE_ENOUGH_DB = 1.5
_MOST_STEPS = 8


def find_rx_gains(station: Station, period: int, tx_ports: int) -> None:
    """Set gains for the waveform on the air, which is ``period`` samples long.

    The gains leave headroom for beams, which arrive up to ``tx_ports`` times as strong.
    """
    target_db = -_MARGIN_DB - 10 * np.log10(tx_ports)
    most_samples = station.buffer_samples(len(station.role.rx_ports))
    length = min(max(period * station.rx_factor, SHORT_CAPTURE), most_samples)
    searching = _port_groups(station)
    for _ in range(_MOST_STEPS):
        counts, _ = station.capture(length)
        for ports in list(searching):
            peak = max(_peak(counts[port]) for port in ports) / station.family.adc_full_scale
            step_db = _STEP_WHEN_CLIPPED_DB if peak > 0.99 else target_db - 20 * np.log10(peak)
            before_db = station.rx_gains_db[ports[0]]
            station.set_rx_gain(ports, before_db + step_db)
            if abs(station.rx_gains_db[ports[0]] - before_db) <= _CLOSE_ENOUGH_DB:
                searching.remove(ports)
        if not searching:
            return


def _peak(counts: Samples) -> float:
    """The largest I or Q in counts: as measured, or as OFDM of the same power would reach."""
    parts = counts.view(np.float32)
    rms = np.sqrt(2 * np.mean(np.square(parts)))
    return float(max(np.abs(parts).max(), _PEAK_OVER_RMS * rms, 1))


def _port_groups(station: Station) -> list[list[int]]:
    """Ports that must have one gain, so that the noise is alike on all of a user's antennas."""
    groups: list[set[int]] = []
    for ports in station.role.user_ports.values():
        touched = [group for group in groups if group.intersection(ports)]
        groups = [group for group in groups if group not in touched]
        groups.append(set(ports).union(*touched))
    return [sorted(group) for group in groups]
