"""How TX ports move against each other from one sounding to the next.

At one RX antenna, ``R[k] = H_port[k] H_reference[k]*`` does not depend on the receiver's phase or
timing. Between two soundings, ``R`` changes by ``exp(j (φ − 2π k d / N))`` on subcarrier ``k``. The
intercept ``φ`` is a step in phase, and the slope gives the slip ``d`` in samples. A port's step
is the same at every RX antenna, and keeps the magnitude. What is left over is the channel's motion.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from baseband.arrays import Complex, Mask, Real, squared
from baseband.waveform.layout import FrameLayout

# A step is precise if its standard error is below this.
_MOST_ERROR_DEG = 4.0
# A step is real if it is larger than this many standard errors.
_SIGNIFICANT = 5.0
# If noise alone exceeds _MOST_ERROR_DEG, or the whole error exceeds this, the line may be chance.
_NO_LINE_DEG = 15.0
_OVERSAMPLING = 8


class Steps(NamedTuple):
    """How the other ports change against the reference port, as ``[pairs of soundings, ports]``.

    Attributes:
        deg: Under "phase", each step. Under "slip", the RMS phase that each slip gives in the band.
        error_deg: The standard error of both.
        motion: The share of the channel's power that changes in any other way, except by noise.
        noise: The share that noise changes.
    """

    deg: dict[str, Real]
    error_deg: Real
    motion: float
    noise: float

    def is_real(self, kind: str) -> Mask:
        """Where a change is more than noise or motion could give."""
        return np.abs(self.deg[kind]) > _SIGNIFICANT * self.error_deg

    def is_measured(self, kind: str) -> Mask:
        """Where a change is either real or precise."""
        return self.is_real(kind) | (self.error_deg < _MOST_ERROR_DEG)


def largest_deg(boards: list[Steps], kind: str) -> float | None:
    """The largest real change. It is 0 if none is real, and ``None`` if none is measured."""
    if not any(steps.is_measured(kind).any() for steps in boards):
        return None
    return max(float(np.abs(steps.deg[kind] * steps.is_real(kind)).max()) for steps in boards)


def strongest_port(soundings: Complex) -> int:
    """The port that is received best in ``[soundings, users, rx, ports, carriers]``."""
    return int(squared(soundings).sum(axis=(0, 1, 2, 4)).argmax())


def port_steps(soundings: Complex, layout: FrameLayout) -> Steps:
    """The steps in ``[soundings, users, rx, ports, carriers]``. A sounding that was missed is 0."""
    # Each sounding has a different gain, which is removed.
    powers = _smooth_power(soundings)
    user_powers = powers.mean(axis=(2, 3), keepdims=True) + 1e-30
    channels = soundings / np.sqrt(user_powers)[..., None]
    reference = strongest_port(channels)

    relative = channels * channels[..., [reference], :].conj()
    changes = relative[1:] * relative[:-1].conj()
    phase, slope, line = _fit_line(changes.sum(axis=(1, 2)), layout)
    steps = line[:, None, None]
    aligned = changes * steps.conj()
    scatter = squared(aligned.imag).sum(axis=(1, 2, 4))
    noise_variance = scatter / (squared(aligned.sum(axis=(1, 2, 4))) + 1e-30)

    differences = _unexplained(channels[:-1] * steps, channels[1:], layout)
    by_user = differences.reshape(*differences.shape[:2], -1)
    # Noise of power P in n values gives a smooth power of about P / √n by chance.
    totals = squared(by_user).mean(axis=-1)
    motions = np.maximum(_smooth_power(by_user) - totals / np.sqrt(by_user.shape[-1]), 0)
    error = np.sqrt(noise_variance + _motion_variance(powers / user_powers, reference, motions))
    is_noisy = (noise_variance > np.deg2rad(_MOST_ERROR_DEG) ** 2) | (scatter == 0)
    error[is_noisy | (error > np.deg2rad(_NO_LINE_DEG))] = np.inf

    phase_deg, slope_deg, error_deg = np.rad2deg(np.delete([phase, slope, error], reference, -1))
    deg = {"phase": phase_deg, "slip": -slope_deg * layout.carriers.std()}
    return Steps(deg, error_deg, float(motions.mean()), float(totals.mean() - motions.mean()))


def _fit_line(values: Complex, layout: FrameLayout) -> tuple[Real, Real, Complex]:
    """Fit ``exp(j (phase + slope · k))`` to ``[..., carriers]``. Return phase, slope and the fit.

    The slope starts at the strongest delay, and is refined by least squares.
    """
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
    ramp = np.exp(1j * slope[..., None] * carriers)
    phase = np.angle((values * ramp.conj()).sum(axis=-1))
    return phase, slope, np.exp(1j * phase[..., None]) * ramp


def _smooth_power(values: Complex) -> Real:
    """The mean power of ``[..., carriers]`` without its noise, which neighbours do not share."""
    return np.abs(np.mean(values[..., 1:] * values[..., :-1].conj(), axis=-1))


def _unexplained(expected: Complex, found: Complex, layout: FrameLayout) -> Complex:
    """Their difference, without each receiver's phase and timing. It is 0 if either is missing."""
    products = (found * expected.conj()).sum(axis=(2, 3))
    receivers = _fit_line(products, layout)[2][:, :, None, None]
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
