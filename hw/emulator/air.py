"""What lies between the DACs and the receivers: port errors and the channel, without noise.

The transmitted waveform repeats, so it is a finite sum of tones. The channel acts on each tone,
and the sum can be read at any instants. That makes fractional delays and foreign sample clocks
exact, with no interpolation filter whose errors could pass for a property of the link.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hw.channels.models import ChannelModel, Taps
from hw.emulator.chirp_z import Samples, phasor, sum_tones
from hw.emulator.impairments import Impairments

# Tones for each tap under Doppler. At Chebyshev angles they give Jakes's J0 autocorrelation, for
# delays of up to about four periods of the Doppler frequency.
_DOPPLER_TONES = 16


class Air:
    """One repeating waveform on its way to every user's antennas."""

    def __init__(
        self,
        model: ChannelModel,
        impairments: Impairments,
        *,
        tap_rate_hz: float,
        seed: int,
    ) -> None:
        self._model = model
        self._tap_rate_hz = tap_rate_hz
        self._seed = seed
        tones = _DOPPLER_TONES if model.doppler_hz else 1
        self._shifts_hz = model.doppler_hz * np.cos(np.pi * (np.arange(tones) + 0.5) / tones)
        errors = np.random.default_rng([seed, 0]).standard_normal((3, model.shape[2]))
        amplitude = 10 ** (impairments.tx_gain_error_db * errors[0] / 20)
        phase = np.deg2rad(impairments.tx_phase_error_deg) * errors[1]
        self.port_gains = amplitude / np.sqrt(np.mean(amplitude**2)) * np.exp(1j * phase)
        self._port_delays = impairments.tx_delay_error_samples * errors[2]
        self._ports: dict[tuple[float, int], tuple[NDArray[np.float64], Samples]] = {}
        self.play(np.zeros((model.shape[2], 1), dtype=np.complex64), tap_rate_hz)
        self._delays: dict[tuple[float, int], Samples] = {}
        self._block = 0
        self._drawn: Taps | None = None
        self._paths  # noqa: B018, a model that cannot be drawn fails now

    def draw_block(self, block: int) -> None:
        """Take the channel of one fading block. It depends on the seed and ``block`` alone."""
        self._block, self._drawn = block, None

    @property
    def _paths(self) -> Taps:
        """``[Doppler tones, users, rx, tx, taps]``. A block that is skipped is never drawn."""
        if self._drawn is None:
            tones = len(self._shifts_hz)
            rng = np.random.default_rng([self._seed, 1, self._block])
            self._drawn = self._model.draw(rng, tones, self._block) / np.float32(np.sqrt(tones))
        return self._drawn

    def play(self, waveform: Samples, rate_hz: float) -> None:
        """Repeat ``[tx, length]`` samples from now on."""
        length = waveform.shape[1]
        self.period_s = length / rate_hz
        key = self.period_s, length
        if key not in self._ports:  # a link sends waveforms of two lengths
            tones_hz = (np.arange(length) - length // 2) / self.period_s
            latest = tones_hz, self._port_response(tones_hz)
            self._ports = dict([*self._ports.items()][-3:]) | {key: latest}
        self._tones_hz, response = self._ports[key]
        self._spectrum = fft.fftshift(fft.fft(waveform, norm="forward"), axes=-1)
        self._spectrum *= response

    def response(self, frequencies_hz: NDArray[np.float64], time_s: float) -> Samples:
        """The true channel ``[frequencies, users, rx, tx]``, port errors included."""
        taps = np.tensordot(phasor(self._shifts_hz * time_s), self._paths, 1)
        # With the single-precision delays of the signal's own path, so that the two agree.
        response = np.moveaxis(taps @ self._tap_delays(frequencies_hz), -1, 0)
        return response * self._port_response(frequencies_hz).T[:, None, None]

    def receive(
        self, antennas: list[tuple[int, int]], start_s: float, rate_hz: float, count: int
    ) -> Samples:
        """``[antennas, count]`` samples at ``(user, antenna)`` pairs, from ``start_s`` on."""
        users, ports = np.array(antennas).T
        paths = self._paths[:, users, ports]
        if len(paths) == 1:
            return self._through(paths[0], start_s, rate_hz, count)
        # Over one burst the tones are nearly alike, so a few mixtures of them stand for all.
        rotating = phasor(np.outer(self._shifts_hz, start_s + np.arange(count) / rate_hz))
        wide = rotating.astype(np.complex128)
        energy, mixtures = np.linalg.eigh(wide @ wide.conj().T)
        incoming = np.zeros((len(antennas), count), dtype=np.complex64)
        for mixture in mixtures.T[energy > 1e-9 * energy[-1]].astype(np.complex64):
            taps = np.tensordot(mixture, paths, 1)
            incoming += self._through(taps, start_s, rate_hz, count) * (mixture.conj() @ rotating)
        return incoming

    def _through(self, taps: Taps, start_s: float, rate_hz: float, count: int) -> Samples:
        """The waveform through fixed ``[antennas, tx, taps]``."""
        tones_hz, spectrum = self._tones_hz, self._spectrum
        if rate_hz * self.period_s < 0.99 * len(tones_hz):  # a slower ADC filters first
            passed = np.abs(tones_hz) < rate_hz / 2
            tones_hz, spectrum = tones_hz[passed], spectrum[:, passed]
        key = self.period_s, len(tones_hz)
        if key not in self._delays:
            self._delays = dict([*self._delays.items()][-3:]) | {key: self._tap_delays(tones_hz)}
        delays = self._delays[key]
        if len(delays) > 2 * len(spectrum):  # sum over the longer axis first
            responses = taps.reshape(-1, len(delays)) @ delays
            tones = (responses.reshape(len(taps), *spectrum.shape) * spectrum).sum(axis=1)
        else:  # the first tap has no delay
            tones = taps[..., 0].dot(spectrum)
            for tap in range(1, len(delays)):
                tones += taps[..., tap].dot(spectrum) * delays[tap]
        return sum_tones(tones, start_s / self.period_s % 1, 1 / (self.period_s * rate_hz), count)

    def _tap_delays(self, frequencies_hz: NDArray[np.float64]) -> Samples:
        delays = np.arange(self._paths.shape[-1])
        return phasor(-np.outer(delays, frequencies_hz / self._tap_rate_hz))

    def _port_response(self, frequencies_hz: NDArray[np.float64]) -> Samples:
        delayed = phasor(-np.outer(self._port_delays, frequencies_hz / self._tap_rate_hz))
        return delayed * self.port_gains.astype(np.complex64)[:, None]
