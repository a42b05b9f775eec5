"""How TX ports move against each other: from one sounding to the next, and by a chirp.

At one RX antenna, ``R[k] = H_port[k] H_reference[k]*`` is free of the receiver's own phase and
timing. Between two soundings, ``R`` changes by ``exp(j (φ − 2π k d / N))`` on subcarrier ``k``. The
intercept ``φ`` is a step in phase, and the slope gives the slip ``d`` in samples. A port's own step
is the same at every RX antenna, and keeps the magnitude. What is left over is the channel's motion.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Integer, Mask, Real, squared
from baseband.waveform.layout import FrameLayout

# A step is measured if its standard error is below this, and is real if it is so many errors large.
_MOST_ERROR_DEG = 4.0
_SIGNIFICANT = 5.0
# If noise alone exceeds _MOST_ERROR_DEG, or the whole error exceeds this, the line may be chance.
_NO_LINE_DEG = 15.0
_OVERSAMPLING = 8
CHIRP_SAMPLES = 4096
# The share of the sample rate that the chirp sweeps. A frame fills as much.
_CHIRP_BAND = 13 / 16
# A chirp is heard if its correlation peak is this far above the median. Noise gives about 12.
_HEARD = 40.0


class Changes(NamedTuple):
    """Changes in degrees, ``[pairs of soundings, ports]``, and their standard errors."""

    deg: Real
    error_deg: Real

    @property
    def is_real(self) -> Mask:
        """Where a change is more than noise or motion could give."""
        return np.abs(self.deg) > _SIGNIFICANT * self.error_deg

    @property
    def is_measured(self) -> Mask:
        """Where a change is either real or precise."""
        return self.is_real | (self.error_deg < _MOST_ERROR_DEG)


class Steps(NamedTuple):
    """How the other ports change against the reference port.

    Attributes:
        slip: Each slip as the RMS phase that it gives over the band, ``deg_per_sample · d``.
        motion: The share of the channel's power that changes in any other way, noise apart.
        noise: The share that noise changes.
    """

    phase: Changes
    slip: Changes
    deg_per_sample: float
    motion: float
    noise: float


class _Line(NamedTuple):
    """``phase + slope · k`` in radians, for each series."""

    phase: Real
    slope: Real

    def at(self, carriers: Integer) -> Complex:
        return np.exp(1j * (self.phase[..., None] + self.slope[..., None] * carriers))


def strongest_port(soundings: Complex) -> int:
    """The port that is received best in ``[soundings, users, rx, ports, carriers]``."""
    return int(squared(soundings).sum(axis=(0, 1, 2, 4)).argmax())


def port_steps(soundings: Complex, layout: FrameLayout) -> Steps:
    """The steps in ``[soundings, users, rx, ports, carriers]``. A sounding that was missed is 0."""
    carriers = layout.carriers
    # Each sounding has a gain of its own.
    powers = _smooth_power(soundings)
    user_powers = powers.mean(axis=(2, 3), keepdims=True) + 1e-30
    channels = soundings / np.sqrt(user_powers)[..., None]
    reference = strongest_port(channels)

    relative = channels * channels[..., [reference], :].conj()
    changes = relative[1:] * relative[:-1].conj()
    line = _fit_line(changes.sum(axis=(1, 2)), layout)
    steps = line.at(carriers)[:, None, None]
    aligned = changes * steps.conj()
    scatter = squared(aligned.imag).sum(axis=(1, 2, 4))
    noise_variance = scatter / (squared(aligned.sum(axis=(1, 2, 4))) + 1e-30)

    differences = _unexplained(channels[:-1] * steps, channels[1:], layout)
    by_user = differences.reshape(*differences.shape[:2], -1)
    # By chance, noise alone gives a smooth power of its own power over the root of the count.
    totals = squared(by_user).mean(axis=-1)
    motions = np.maximum(_smooth_power(by_user) - totals / np.sqrt(by_user.shape[-1]), 0)
    error = np.sqrt(noise_variance + _motion_variance(powers / user_powers, reference, motions))
    is_noisy = (noise_variance > np.deg2rad(_MOST_ERROR_DEG) ** 2) | (scatter == 0)
    error[is_noisy | (error > np.deg2rad(_NO_LINE_DEG))] = np.inf

    phase_deg, slope_deg, error_deg = np.rad2deg(np.delete([*line, error], reference, axis=-1))
    return Steps(
        phase=Changes(phase_deg, error_deg),
        slip=Changes(-slope_deg * carriers.std(), error_deg),
        deg_per_sample=float(360 * carriers.std() / layout.fft_size),
        motion=float(motions.mean()),
        noise=float(totals.mean() - motions.mean()),
    )


def _fit_line(values: Complex, layout: FrameLayout) -> _Line:
    """The phases of ``[..., carriers]`` as a line: the strongest delay, then least squares."""
    carriers, size = layout.carriers, _OVERSAMPLING * layout.fft_size
    spectrum = np.zeros((*values.shape[:-1], size), np.complex64)
    spectrum[..., carriers] = values
    slope = 2 * np.pi * fft.fftfreq(size)[np.abs(fft.fft(spectrum)).argmax(axis=-1)]
    for _ in range(2):
        level = values * np.exp(-1j * slope[..., None] * carriers)
        weights = np.abs(level) + 1e-30
        centred = carriers - (weights @ carriers / weights.sum(axis=-1))[..., None]
        across = (level * np.exp(-1j * np.angle(level.sum(axis=-1, keepdims=True)))).imag
        slope = slope + (across * centred).sum(axis=-1) / (weights * centred**2).sum(axis=-1)
    return _Line(np.angle((values * np.exp(-1j * slope[..., None] * carriers)).sum(axis=-1)), slope)


def _smooth_power(values: Complex) -> Real:
    """The mean power of ``[..., carriers]`` without its noise, which neighbours do not share."""
    return np.abs(np.mean(values[..., 1:] * values[..., :-1].conj(), axis=-1))


def _unexplained(expected: Complex, found: Complex, layout: FrameLayout) -> Complex:
    """Their difference, less each receiver's phase and timing. It is 0 where either is missing."""
    products = (found * expected.conj()).sum(axis=(2, 3))
    receivers = _fit_line(products, layout).at(layout.carriers)[:, :, None, None]
    return (found - expected * receivers) * (products != 0)[:, :, None, None]


def _motion_variance(powers: Real, reference: int, motions: Real) -> Real:
    """The variance ``[pairs, ports]`` that motion gives to a step in phase.

    A change of power ``v`` turns a path of power ``a`` by a phase of variance ``v / 2a``. An RX
    antenna has the weight ``a b``, where ``b`` is the power of the reference port's path.

    Args:
        powers: ``[soundings, users, rx, ports]``.
        motions: ``[pairs, users]``. The fitted phases may have taken up three quarters of each.
    """
    change = 4 * np.maximum(motions, motions.mean(axis=0))[..., None, None]
    own = np.sqrt(powers[1:] * powers[:-1])
    other = own[..., [reference]]
    spread = (change / 2 * own * other * (own + other)).sum(axis=(1, 2))
    return spread / ((own * other).sum(axis=(1, 2)) ** 2 + 1e-30)


def chirp_parts(boards: int) -> Complex:
    """``[boards, samples]``: one linear chirp, of which each board sends one part.

    A carrier offset moves the correlation peaks of all parts alike, so it needs no correction.
    """
    time = np.arange(CHIRP_SAMPLES)
    chirp = np.exp(1j * np.pi * _CHIRP_BAND * (time - CHIRP_SAMPLES / 2) ** 2 / CHIRP_SAMPLES)
    return chirp * (time * boards // CHIRP_SAMPLES == np.arange(boards)[:, None])


def board_offsets(samples: Complex, boards: int) -> Real:
    """How many samples each board is after the first, in one user's burst of two chirps.

    It is NaN for a board that is not heard, and for all if the first is not.
    """
    spectra = fft.fft(samples - samples.mean(axis=-1, keepdims=True))
    arrivals = np.full(boards, np.nan)
    for board, part in enumerate(chirp_parts(boards)):
        # The window keeps the neighbouring parts out of this one's correlation.
        part[part != 0] *= np.hanning(np.count_nonzero(part))
        correlation = fft.ifft(spectra * fft.fft(part, samples.shape[-1]).conj())
        power = squared(correlation[:, :CHIRP_SAMPLES]).sum(axis=0)
        if power.max() > _HEARD * np.median(power):
            arrivals[board] = power.argmax()
    return (arrivals - arrivals[0] + CHIRP_SAMPLES / 2) % CHIRP_SAMPLES - CHIRP_SAMPLES / 2
