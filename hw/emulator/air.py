"""What lies between the DACs and the receivers: port errors and the channel, without noise.

The transmitted waveform repeats, so it is a finite sum of tones. The channel acts on each tone,
and the sum can be read at any instants. That makes fractional delays and foreign sample clocks
exact, with no interpolation filter whose errors could be mistaken for a property of the link.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from hw.channels.in_time import Drop
from hw.channels.models import ChannelModel, Taps
from hw.emulator.chirp_z import Samples, sum_tones
from hw.emulator.impairments import Impairments
from hw.phasors import phasor


class Air:
    """One repeating waveform on its way to every user's antennas.

    Attributes:
        period_s: The duration of the waveform.
    """

    def __init__(
        self, model: ChannelModel, impairments: Impairments, *, tap_rate_hz: float, seed: int
    ) -> None:
        self._model = model
        self._tap_rate_hz = tap_rate_hz
        self._seed = seed
        errors = np.random.default_rng([seed, 0]).standard_normal((3, model.shape[2]))
        amplitude = 10 ** (impairments.tx_gain_error_db * errors[0] / 20)
        phase = np.deg2rad(impairments.tx_phase_error_deg) * errors[1]
        gains = amplitude / np.sqrt(np.mean(amplitude**2)) * np.exp(1j * phase)
        self._port_gains = gains.astype(np.complex64)[:, None]
        self._port_delays = tuple(impairments.tx_delay_error_samples * errors[2])
        self.play(np.zeros((model.shape[2], 1), dtype=np.complex64), tap_rate_hz)
        self._block = 0
        self._drop: Drop | None = self._draw()  # so that a model that cannot be drawn fails now

    def draw_block(self, block: int) -> None:
        """Take the channel of one fading block. It depends on the seed and ``block`` alone."""
        self._block = block
        self._drop = None

    @property
    def drop(self) -> Drop:
        """The channel of the current block. A block that is skipped is never drawn."""
        if self._drop is None:
            self._drop = self._draw()
        return self._drop

    def play(self, waveform: Samples, rate_hz: float) -> None:
        """Repeat ``[tx, length]`` samples from now on."""
        length = waveform.shape[1]
        self.period_s = length / rate_hz
        delayed = _delayed_tones(self._port_delays, length, self.period_s, self._tap_rate_hz)
        self._spectrum = fft.fftshift(fft.fft(waveform, norm="forward"), axes=-1)
        self._spectrum *= delayed * self._port_gains

    def response(self, frequencies_hz: NDArray[np.float64], times_s: ArrayLike) -> Samples:
        """The true channel as ``Drop.response`` gives it, with the errors of the ports."""
        cycles = frequencies_hz / self._tap_rate_hz
        ports = phasor(-np.outer(self._port_delays, cycles)) * self._port_gains
        return self.drop.response(cycles, times_s) * ports.T[:, None, None]

    def receive(
        self, antennas: list[tuple[int, int]], start_s: float, rate_hz: float, count: int
    ) -> Samples:
        """``[antennas, count]`` samples at ``(user, antenna)`` pairs, from ``start_s`` on."""
        users, ports = np.array(antennas).T
        paths = self.drop.paths[:, users, ports]
        if not self.drop.moves:
            return self._through(paths[0], start_s, rate_hz, count)
        # Over one burst the Doppler tones are nearly alike, so a few eigenvectors span them all.
        rotating = phasor(np.outer(self.drop.shifts_hz, start_s + np.arange(count) / rate_hz))
        wide = rotating.astype(np.complex128)
        energy, mixtures = np.linalg.eigh(wide @ wide.conj().T)
        incoming = np.zeros((len(antennas), count), dtype=np.complex64)
        for mixture in mixtures.T[energy > 1e-9 * energy[-1]].astype(np.complex64):
            taps = np.tensordot(mixture, paths, 1)
            incoming += self._through(taps, start_s, rate_hz, count) * (mixture.conj() @ rotating)
        return incoming

    def _draw(self) -> Drop:
        rng = np.random.default_rng([self._seed, 1, self._block])
        return Drop.draw(self._model, rng, self._block)

    def _through(self, taps: Taps, start_s: float, rate_hz: float, count: int) -> Samples:
        """The waveform through fixed ``[antennas, tx, taps]``."""
        spectrum, period_s = self._spectrum, self.period_s
        if rate_hz * period_s < 0.99 * spectrum.shape[1]:  # a slower ADC filters first
            spectrum = spectrum[:, np.abs(_tones_hz(spectrum.shape[1], period_s)) < rate_hz / 2]
        delays = tuple(range(taps.shape[-1]))
        delayed = _delayed_tones(delays, spectrum.shape[1], period_s, self._tap_rate_hz)
        if len(delays) > 2 * len(spectrum):  # sum over the longer axis first
            responses = taps.reshape(-1, len(delays)) @ delayed
            tones = (responses.reshape(len(taps), *spectrum.shape) * spectrum).sum(axis=1)
        else:  # the first tap has no delay
            tones = taps[..., 0].dot(spectrum)
            for tap in delays[1:]:
                tones += taps[..., tap].dot(spectrum) * delayed[tap]
        return sum_tones(tones, start_s / period_s % 1, 1 / (period_s * rate_hz), count)


def _tones_hz(count: int, period_s: float) -> NDArray[np.float64]:
    """The frequencies of the ``count`` tones nearest to 0 Hz of a waveform that repeats."""
    return (np.arange(count) - count // 2) / period_s


@lru_cache(maxsize=8)
def _delayed_tones(
    delays_samples: tuple[float, ...], count: int, period_s: float, rate_hz: float
) -> Samples:
    """``[delays, count]``, the factor that each delay puts on each of those tones."""
    return phasor(-np.outer(delays_samples, _tones_hz(count, period_s) / rate_hz))
