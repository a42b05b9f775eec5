"""The emulator's channel, from the transmitters' ports to each receiver's."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hw.emulator.air import Air
from hw.phasors import Samples, phasor
from hw.radio_settings import RadioSettings


@dataclass(frozen=True, eq=False)
class Emission:
    """What a board's TX ports are doing at one moment.

    Attributes:
        waveform: ``[ports, length]``, repeating, with 1 as the DAC's full scale.
        gains: Each port's complex amplitude: 1 at a gain of 0 dB, and 0 if it is powered down.
        q_gains: Each port's gain on Q over its gain on I.
        lo_leaks: Each port's leaking LO, with 1 as the DAC's full scale.
        antennas: The array's antennas, which are on its first ports.
    """

    waveform: Samples
    rate_hz: float
    gains: Samples
    carriers_hz: NDArray[np.float64]
    q_gains: list[float]
    lo_leaks: list[float]
    antennas: range

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Emission)
            and self.waveform is other.waveform
            and np.array_equal(self.gains, other.gains)
            and np.array_equal(self.carriers_hz, other.carriers_hz)
            and (self.q_gains, self.lo_leaks) == (other.q_gains, other.lo_leaks)
        )

    @cached_property
    def is_silent(self) -> bool:
        """Whether no port sends any signal."""
        return not any(self.waveform[port].any() for port in np.flatnonzero(self.gains))

    def at_connector(self, port: int) -> Samples:
        """One period of a port's signal."""
        mixed = self.waveform[port] + np.complex64(self.lo_leaks[port])
        mixed.imag *= np.float32(self.q_gains[port])
        return mixed * self.gains[port]


OnAir = list[Emission]


class Tuning(NamedTuple):
    """How a board listens: at ``(user, antenna)`` pairs, each with its LO, and at one rate."""

    antennas: list[tuple[int, int]]
    tuned_hz: NDArray[np.float64]
    rate_hz: float


class _Signal(NamedTuple):
    """What ports must have in common to go through the channel as one repeating waveform."""

    carrier_hz: float
    rate_hz: float
    length: int


class Medium:
    """One drop of the channel, which only Doppler changes.

    Amplitudes are scaled so that the reference power at ``radio.tx_gain_db`` arrives as 1.

    Attributes:
        transmitters: Each gives what one board emits. The lab adds them as it makes the boards.
    """

    def __init__(
        self, air: Air, radio: RadioSettings, tx_ports: int, snr_db: float, reference_power: float
    ) -> None:
        self.air = air
        self.noise_per_hz = 10 ** (-snr_db / 10) / radio.sample_rate_hz
        self.sample_rate_hz = radio.sample_rate_hz
        self._tx_ports = tx_ports
        self._scale = 10 ** (-radio.tx_gain_db / 20) / np.sqrt(reference_power)
        self.transmitters: list[Callable[[], Emission]] = []
        self._playing: tuple[_Signal, OnAir] | None = None
        self._opened_s = time.perf_counter()

    def on_air(self) -> OnAir:
        """What the array emits now."""
        return [emission() for emission in self.transmitters]

    def now_s(self) -> float:
        """The channel's time. It is real time, as on a bench, unless the channel stands still."""
        return time.perf_counter() - self._opened_s if self.air.drop.doppler_hz else 0.0

    def receive(self, on_air: OnAir, tuning: Tuning, start_s: float, count: int) -> Samples:
        """``[antennas, count]`` without noise.

        An antenna that is tuned more than half its rate away from a carrier receives none of it.
        """
        antennas, tuned_hz, rate_hz = tuning
        incoming = np.zeros((len(antennas), count), np.complex64)
        for signal, emissions in _by_signal(on_air).items():
            offsets_hz = signal.carrier_hz - tuned_hz
            in_band = np.abs(offsets_hz) < rate_hz / 2
            if in_band.any():
                self._play(signal, emissions)
                arriving = self.air.receive(antennas, start_s, rate_hz, count)
                if offsets_hz.any():
                    arriving *= phasor(np.outer(offsets_hz / rate_hz, np.arange(count)))
                incoming[in_band] += arriving[in_band]
        return incoming

    def _play(self, signal: _Signal, emissions: OnAir) -> None:
        """Put a signal on the air, unless it is there already: each receiver asks in turn."""
        if self._playing == (signal, emissions):
            return
        waveform = np.zeros((self._tx_ports, signal.length), np.complex64)
        for emission in emissions:
            for port, antenna in enumerate(emission.antennas):
                if emission.carriers_hz[port] == signal.carrier_hz:
                    waveform[antenna] = emission.at_connector(port) * np.float32(self._scale)
        self.air.play(waveform, signal.rate_hz)
        self._playing = (signal, emissions)


def _by_signal(on_air: OnAir) -> dict[_Signal, OnAir]:
    """The boards that send each signal. A healthy array sends only one."""
    groups = defaultdict(list)
    for emission in on_air:
        if not emission.is_silent:
            for carrier_hz in np.unique(emission.carriers_hz[emission.gains != 0]):
                signal = _Signal(carrier_hz, emission.rate_hz, emission.waveform.shape[1])
                groups[signal].append(emission)
    return groups
