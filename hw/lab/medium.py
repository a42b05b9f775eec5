"""The emulator's channel, from the transmitters' ports to each receiver's ports."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hw.emulator.air import Air
from hw.phasors import Samples, phasor
from hw.radio_settings import RadioSettings

# An uncalibrated chip has 1 dB more gain on Q than on I, and leaks its LO at 3% of full scale.
Q_GAIN = np.float32(10 ** (1 / 20))
_LO_LEAK = np.float32(0.03)


class Emission(NamedTuple):
    """What a board's TX ports are doing at one moment.

    Attributes:
        waveform: ``[ports, length]``, repeating, with 1 as the DAC's full scale.
        gains: Each port's complex amplitude: 1 at a gain of 0 dB, and 0 if it is powered down.
        errors: Each port's errors, as ``Chip.uncorrected`` gives them.
        antennas: The array's antennas, which are on the board's first ports.
    """

    waveform: Samples
    rate_hz: float
    gains: Samples
    carriers_hz: list[float]
    errors: list[set[str]]
    antennas: range

    @property
    def is_silent(self) -> bool:
        return not any(self.waveform[port].any() for port in np.flatnonzero(self.gains))

    def at_connector(self, port: int) -> Samples:
        """One period of a port's signal."""
        mixed = self.waveform[port] + (_LO_LEAK if "tx_lol" in self.errors[port] else 0)
        if "tx_qec" in self.errors[port]:
            mixed.imag *= Q_GAIN
        return mixed * self.gains[port]


OnAir = list[Emission]


class Medium:
    """One draw of the channel. The reference power at ``radio.tx_gain_db`` arrives as 1.

    Attributes:
        transmitters: Each gives what one board emits. The lab adds them as it makes the boards.
    """

    def __init__(
        self, air: Air, radio: RadioSettings, tx_ports: int, snr_db: float, reference_power: float
    ) -> None:
        self.noise_per_hz = 10 ** (-snr_db / 10) / radio.sample_rate_hz
        self.transmitters: list[Callable[[], Emission]] = []
        self._air = air
        self._tx_ports = tx_ports
        self._scale = np.float32(10 ** (-radio.tx_gain_db / 20) / np.sqrt(reference_power))
        self._playing = 0.0, np.zeros(0, np.complex64)
        self._opened_s = time.perf_counter()

    def on_air(self) -> OnAir:
        """What the array emits now."""
        return [emission() for emission in self.transmitters]

    def now_s(self) -> float:
        """The channel's time. With Doppler it is real time, as on a bench."""
        return time.perf_counter() - self._opened_s if self._air.drop.doppler_hz else 0.0

    def receive(
        self,
        on_air: OnAir,
        antennas: list[tuple[int, int]],
        tuned_hz: NDArray[np.float64],
        start_s: float,
        rate_hz: float,
        count: int,
    ) -> Samples:
        """``[antennas, count]`` without noise, at ``(user, antenna)`` pairs that each have an LO.

        An antenna that is tuned more than half its rate away from a carrier receives none of it.
        """
        incoming = np.zeros((len(antennas), count), np.complex64)
        for (carrier_hz, tx_rate_hz, _), waveform in self._signals(on_air).items():
            offsets_hz = carrier_hz - tuned_hz
            in_band = np.abs(offsets_hz) < rate_hz / 2
            if not in_band.any():
                continue
            # Each receiver asks in turn for the same waveform, and loading it takes an FFT.
            if tx_rate_hz != self._playing[0] or not np.array_equal(waveform, self._playing[1]):
                self._playing = tx_rate_hz, waveform.copy()
                self._air.play(waveform, tx_rate_hz)
            arriving = self._air.receive(antennas, start_s, rate_hz, count)
            if offsets_hz.any():
                arriving *= phasor(np.outer(offsets_hz / rate_hz, np.arange(count)))
            incoming[in_band] += arriving[in_band]
        return incoming

    def _signals(self, on_air: OnAir) -> dict[tuple[float, float, int], Samples]:
        """The array's waveform for each carrier, rate and length. A healthy array sends one."""
        signals = {}
        for emission in on_air:
            length = emission.waveform.shape[1]
            for port, antenna in enumerate(() if emission.is_silent else emission.antennas):
                key = emission.carriers_hz[port], emission.rate_hz, length
                if key not in signals:
                    signals[key] = np.zeros((self._tx_ports, length), np.complex64)
                signals[key][antenna] = emission.at_connector(port) * self._scale
        return signals
