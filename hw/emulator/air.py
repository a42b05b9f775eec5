"""The path from the DACs to the receivers: TX port errors and the channel, without noise.

The transmitted waveform repeats, so it is a finite sum of tones. The channel acts on each tone,
and the sum can be sampled at any instants. So fractional delays and clock offsets are exact to
single precision.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from hw.channels.in_time import Drop, Real, Taps
from hw.channels.models import ChannelModel
from hw.emulator.impairments import Impairments
from hw.emulator.resampling import harmonics, sum_tones
from hw.phasors import Samples, phasor

# The error that is allowed in the amplitude of a moving channel: 90 dB below it.
_TOLERANCE = 3e-5
_BAND_TONES = 256
# Singular values below this share of the largest are lost in single precision.
_NEGLIGIBLE = 1e-7


class Air:
    """One repeating waveform on its way to every user's antennas.

    Attributes:
        period_s: The duration of the waveform.
        copy_start_s: The channel's time at the start of every copy of the waveform. With ``None``,
            the first copy starts at time 0, and the others follow it.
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
        self._port_gains = gains.astype(np.complex64)
        self._port_delays = impairments.tx_delay_error_samples * errors[2]
        self.select_block(0)
        self.play(np.zeros((model.shape[2], 1), dtype=np.complex64), tap_rate_hz)

    def select_block(self, block: int) -> None:
        """Change to the channel of a fading block. It depends only on the seed and ``block``."""
        self._block = block
        self._drop: Drop | None = None
        self._tones: Samples | None = None

    @property
    def drop(self) -> Drop:
        """The channel of the current block. A block that is skipped is never drawn."""
        if self._drop is None:
            rng = np.random.default_rng([self._seed, 1, self._block])
            self._drop = self._model.drop(rng, 1, self._block)
        return self._drop

    def play(self, waveform: Samples, rate_hz: float, copy_start_s: float | None = None) -> None:
        """Repeat ``[tx, length]`` samples from now on. The array is overwritten."""
        self.copy_start_s = copy_start_s
        self._tones = None
        self._length = length = waveform.shape[1]
        self.period_s = length / rate_hz
        period_samples = self.period_s * self._tap_rate_hz
        port_delays = tuple(self._port_delays / period_samples)
        spectrum = fft.fft(waveform, norm="forward", overwrite_x=True)
        spectrum *= _port_factors(tuple(self._port_gains), port_delays, length)
        self._through = delay_line(spectrum, tuple(self._model.delays / period_samples))

    def response(self, frequencies_hz: Real, time_s: float) -> Samples:
        """The true channel ``[frequencies, users, rx, tx]``, with the errors of the TX ports."""
        cycles = frequencies_hz / self._tap_rate_hz
        ports = phasor(-np.outer(cycles, self._port_delays)) * self._port_gains
        return self.drop.response(cycles, time_s)[0, 0] * ports[:, None, None]

    def receive(
        self, antennas: list[tuple[int, int]], start_s: float, rate_hz: float, count: int
    ) -> Samples:
        """``[antennas, count]`` at ``(user, antenna)`` pairs, ``start_s`` after the first copy."""
        rows = np.array(antennas) @ [self._model.shape[1], 1]

        def sample(tones: Samples) -> Samples:
            period_s = self.period_s
            if rate_hz * period_s < 0.99 * self._length:  # a slower ADC has a low-pass filter
                tones = tones[:, np.abs(harmonics(self._length) / period_s) < rate_hz / 2]
            return sum_tones(tones, start_s / period_s % 1, 1 / (period_s * rate_hz), count)

        if self.drop.doppler_hz and self.copy_start_s is None:
            return self._moving(rows, sample, start_s + np.arange(count) / rate_hz)
        if self._tones is None:
            self._tones = self._repeating_tones()
        in_order = (np.diff(rows) == 1).all()  # then a slice saves a copy
        return sample(self._tones[rows[0] : rows[-1] + 1] if in_order else self._tones[rows])

    def _repeating_tones(self) -> Samples:
        """``[users · rx, tones]`` at all antennas, when every copy sees the same channel."""
        if not self.drop.doppler_hz:
            return self._through(self._taps_at(0.0)[0])
        times_s = (self.copy_start_s or 0) + np.arange(self._length) * self.period_s / self._length
        one_copy = self._moving(slice(None), partial(fft.ifft, overwrite_x=True), times_s)
        return fft.fft(one_copy, overwrite_x=True)

    def _moving(
        self, rows: NDArray[np.intp] | slice, sample: Callable[[Samples], Samples], times_s: Real
    ) -> Samples:
        """The waveform through the moving channel. ``sample`` sums tones at ``times_s``.

        The taps are a short Chebyshev series in time, and each term is a static channel.
        """
        middle_s, half_s = (times_s[-1] + times_s[0]) / 2, (times_s[-1] - times_s[0]) / 2
        terms = _chebyshev_terms(2 * np.pi * self.drop.doppler_hz * half_s)
        nodes_s = middle_s + half_s * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
        series = fft.dct(self._taps_at(nodes_s)[:, rows], axis=0) / terms
        angles = np.arccos(np.linspace(-1, 1, len(times_s))).astype(np.float32)
        incoming = sample(self._through(series[0] / 2))
        for order in range(1, terms):
            term = sample(self._through(series[order]))
            term *= np.cos(order * angles)
            incoming += term
        return incoming

    def _taps_at(self, times_s: ArrayLike) -> Taps:
        """``[times, users · rx, tx, taps]``."""
        taps = self.drop.taps(times_s)[0]
        return taps.reshape(len(taps), -1, *taps.shape[-2:])


def _chebyshev_terms(radians: float) -> int:
    """The terms needed for ``exp(jxu)``, ``x ≤ radians``. Term n is below ``2 (x / 2)ⁿ / n!``."""
    log_half = math.log(max(radians / 2, 1e-30))
    limit = math.log(_TOLERANCE / 2)
    return next(n for n in itertools.count(1) if n * log_half - math.lgamma(n + 1) < limit)


@lru_cache(maxsize=4)
def _port_factors(gains: tuple[complex, ...], delays: tuple[float, ...], count: int) -> Samples:
    """``[ports, tones]``, the effect of each port's gain and of its delay in periods."""
    return phasor(-np.outer(delays, harmonics(count))) * np.array(gains, np.complex64)[:, None]


def delay_line(spectrum: Samples, delays: tuple[float, ...]) -> Callable[[Taps], Samples]:
    """The function from taps ``[antennas, tx, delays]`` to the received ``[antennas, tones]``.

    In a narrow band, the phasors of all delays are mixtures of a few basis functions. So the tones
    are cut into narrow bands, and the cost does not grow with the number of taps.

    Args:
        spectrum: ``[tx, tones]``, in FFT order.
        delays: In periods of the waveform.
    """
    if not any(delays):
        return lambda taps: taps.sum(axis=-1) @ spectrum
    tx, tones = spectrum.shape
    mixtures, basis = _band_basis(delays, tones)
    padded = np.pad(fft.fftshift(spectrum, 1), ((0, 0), (0, -tones % _BAND_TONES)))
    bands = padded.reshape(tx, -1, 1, _BAND_TONES).swapaxes(0, 1)
    shaped = np.multiply(bands, basis, order="C").reshape(len(bands), -1, _BAND_TONES)

    def through(taps: Taps) -> Samples:
        gains = (taps.reshape(-1, len(delays)) @ mixtures).reshape(len(bands), len(taps), -1)
        # This is gains @ shaped. A real matrix product is twice as fast as a complex one.
        parts = np.concatenate([gains.real, gains.imag], axis=1) @ shaped.view(np.float32)
        of_real, of_imag = np.split(parts.view(np.complex64).swapaxes(0, 1), 2)
        received = np.multiply(of_imag, 1j, order="C")
        received += of_real
        return fft.ifftshift(received.reshape(len(taps), -1)[:, :tones], 1)

    return through


@lru_cache(maxsize=8)
def _band_basis(delays: tuple[float, ...], tones: int) -> tuple[Samples, Samples]:
    """``[bands, delays, rank]`` and ``[rank, band tones]``, whose product is the delay phasors."""
    in_band = np.exp(-2j * np.pi * np.outer(delays, np.arange(_BAND_TONES)))
    left, sizes, basis = np.linalg.svd(in_band, full_matrices=False)
    kept = sizes > _NEGLIGIBLE * sizes[0]
    first_tones = np.arange(0, tones, _BAND_TONES) - tones // 2
    mixtures = phasor(-np.outer(first_tones, delays))[..., None] * (left * sizes)[:, kept]
    return mixtures.astype(np.complex64), basis[kept].astype(np.complex64)
