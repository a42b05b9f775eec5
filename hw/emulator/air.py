"""What lies between the DACs and the receivers: port errors and the channel, without noise.

The transmitted waveform repeats, so it is a finite sum of tones. The channel acts on each tone,
and the sum can be read at any instants. That makes fractional delays and foreign sample clocks
exact to single precision, with no error that could be mistaken for a property of the link.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from hw.channels.in_time import Drop, Taps
from hw.channels.models import ChannelModel
from hw.emulator.delay_line import DelayLine
from hw.emulator.impairments import Impairments
from hw.emulator.resampling import harmonics, sum_tones
from hw.phasors import Samples, phasor

# The error that is allowed in a moving channel's amplitude: 90 dB below it.
_TOLERANCE = 3e-5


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
        self._port_gains = gains.astype(np.complex64)[:, None]
        self._port_delays = impairments.tx_delay_error_samples * errors[2]
        self._tones: Samples | None = None
        self.play(np.zeros((model.shape[2], 1), dtype=np.complex64), tap_rate_hz)
        self._block = 0
        self._drop: Drop | None = self._draw()  # so that a model that cannot be drawn fails now

    def draw_block(self, block: int) -> None:
        """Take the channel of one fading block. It depends on the seed and ``block`` alone."""
        self._block = block
        self._drop = self._tones = None

    @property
    def drop(self) -> Drop:
        """The channel of the current block. A block that is skipped is never drawn."""
        if self._drop is None:
            self._drop = self._draw()
        return self._drop

    def play(self, waveform: Samples, rate_hz: float, copy_start_s: float | None = None) -> None:
        """Repeat ``[tx, length]`` samples from now on."""
        self.copy_start_s = copy_start_s
        self._tones = None
        self._length = waveform.shape[1]
        self.period_s = self._length / rate_hz
        period_samples = self.period_s * self._tap_rate_hz
        spectrum = fft.fftshift(fft.fft(waveform, norm="forward"), axes=-1)
        port_delays = tuple(self._port_delays / period_samples)
        spectrum *= _port_factors(tuple(self._port_gains.flat), port_delays, self._length)
        self._line = DelayLine(spectrum, tuple(self._model.delays / period_samples))

    def response(self, frequencies_hz: NDArray[np.float64], times_s: ArrayLike) -> Samples:
        """The true ``[frequencies, users, rx, tx]``, with the errors of the ports.

        Args:
            times_s: One time, or one for each user.
        """
        cycles = frequencies_hz / self._tap_rate_hz
        ports = phasor(-np.outer(self._port_delays, cycles)) * self._port_gains
        response = self.drop.response(cycles, np.reshape(times_s, (-1, 1)))[0, 0]
        return response * ports.T[:, None, None]

    def receive(
        self, antennas: list[tuple[int, int]], start_s: float, rate_hz: float, count: int
    ) -> Samples:
        """``[antennas, count]`` samples at ``(user, antenna)`` pairs, from ``start_s`` on."""
        users, ports = np.array(antennas).T
        rows = users * self._model.shape[1] + ports
        since_copy_s = start_s - (self.copy_start_s or 0)
        sample = partial(self._sample, start_s=since_copy_s, rate_hz=rate_hz, count=count)
        if self.drop.doppler_hz and self.copy_start_s is None:
            return self._moving(rows, sample, start_s + np.arange(count) / rate_hz)
        if self._tones is None:
            self._tones = self._repeating_tones()
        return sample(self._tones[rows])

    def _draw(self) -> Drop:
        rng = np.random.default_rng([self._seed, 1, self._block])
        return self._model.drop(rng, 1, self._block)

    def _repeating_tones(self) -> Samples:
        """``[users · rx, tones]`` at all antennas, if every copy sees the same channel."""
        if not self.drop.doppler_hz:
            return self._line.through(self._taps_at(0.0)[0])
        times_s = (self.copy_start_s or 0) + np.arange(self._length) * self.period_s / self._length
        # The tones are not in the FFT's order. That shifts the signal's frequency, and back again.
        one_copy = self._moving(slice(None), partial(fft.ifft, overwrite_x=True), times_s)
        return fft.fft(one_copy, overwrite_x=True)

    def _moving(
        self,
        rows: NDArray[np.intp] | slice,
        sample: Callable[[Samples], Samples],
        times_s: NDArray[np.float64],
    ) -> Samples:
        """The waveform through the moving channel, at ``times_s``.

        The taps are a short Chebyshev series in time, and each term is a channel that stands still.

        Args:
            sample: From tones to their sum at those times.
        """
        middle_s, half_s = (times_s[-1] + times_s[0]) / 2, (times_s[-1] - times_s[0]) / 2
        terms = _chebyshev_terms(2 * np.pi * self.drop.doppler_hz * half_s)
        nodes_s = middle_s + half_s * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
        series = fft.dct(self._taps_at(nodes_s)[:, rows], axis=0) / terms
        angles = np.arccos(np.linspace(-1, 1, len(times_s))).astype(np.float32)
        incoming = sample(self._line.through(series[0] / 2))
        for order in range(1, terms):
            term = sample(self._line.through(series[order]))
            term *= np.cos(order * angles)
            incoming += term
        return incoming

    def _taps_at(self, times_s: ArrayLike) -> Taps:
        """``[times, users · rx, tx, taps]``."""
        taps = self.drop.taps(times_s)[0]
        return taps.reshape(len(taps), -1, *taps.shape[-2:])

    def _sample(self, tones: Samples, start_s: float, rate_hz: float, count: int) -> Samples:
        """The sum of ``[antennas, tones]``, from ``start_s`` after the start of a copy."""
        period_s = self.period_s
        if rate_hz * period_s < 0.99 * self._length:  # a slower ADC filters first
            tones = tones[:, np.abs(harmonics(self._length) / period_s) < rate_hz / 2]
        return sum_tones(tones, start_s / period_s % 1, 1 / (period_s * rate_hz), count)


def _chebyshev_terms(radians: float) -> int:
    """How many terms give ``exp(jxu)`` for ``|u| ≤ 1`` and ``x ≤ radians``.

    Term n has the size ``2 Jn(x)``, which is below ``2 (x / 2)ⁿ / n!``.
    """
    log_half = math.log(max(radians / 2, 1e-30))
    limit = math.log(_TOLERANCE / 2)
    return next(n for n in itertools.count(1) if n * log_half - math.lgamma(n + 1) < limit)


@lru_cache(maxsize=4)
def _port_factors(gains: tuple[complex, ...], delays: tuple[float, ...], count: int) -> Samples:
    """``[ports, tones]``, what each port's gain and delay, in periods, put on ``count`` tones."""
    return phasor(-np.outer(delays, harmonics(count))) * np.array(gains, np.complex64)[:, None]
