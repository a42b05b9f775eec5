"""From the blocks of pilots in a data frame to ``G_k F`` on each symbol of its payload."""

from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.waveform.fading import Motion
from baseband.waveform.interpolation import jakes_correlation, wiener
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import phasor
from baseband.waveform.tracking import Track
from baseband.waveform.training import Estimate, Training


class FrameChannel(NamedTuple):
    """What a receiver knows of ``G_k F`` in one frame, over the noise deviation.

    Attributes:
        blocks: ``[blocks, carriers, antennas, beams]``. A still channel has one block.
        error: ``[beams]``, the mean error variance of ``blocks``.
        noise: The variance that the noise of the pilots adds to the payload's.
        motion_noise: ``[symbols]``, the further variance that motion adds, if there is motion.
        on_symbols: ``[symbols, carriers, antennas, beams]``, if the receiver follows the channel.
    """

    blocks: Complex
    error: Real
    noise: float
    motion_noise: Real | None = None
    on_symbols: Complex | None = None


def averaged(raw: Estimate) -> Estimate:
    """The blocks of a still channel as one. A block that a burst hit counts for less."""
    variance = 1 / (1 / raw.variance).sum(axis=0, keepdims=True)
    weights = (variance / raw.variance).astype(np.float32)[:, None, :, None]
    return Estimate((raw.values * weights).sum(axis=0, keepdims=True), variance)


def rotation_left(raw: Estimate, tracked: Track, training: Training) -> Complex:
    """``[carriers, 1, OFDM symbols]``, the rotation of a still channel that tracking has missed.

    The tracking pilots have no array gain, so the beams' pilots can show the carrier offset and
    the clock drift more exactly. This is the least-squares fit to both kinds of pilot.
    """
    layout, symbols = training.layout, np.arange(len(tracked.phase)) - (len(tracked.phase) - 1) / 2
    times = layout.pilot_times - layout.pilot_times.mean(axis=0)
    mean = averaged(raw).values[0]
    # A beam that misses this user holds only noise, and is left out.
    power = squared(raw.values).mean(axis=(1, 3))
    trust = np.maximum(1 / raw.variance - 1 / power, 0)
    moment = np.einsum("tb,tabp->bp", trust * times, (raw.values * mean.conj()).imag)
    information = (trust * times**2).sum(axis=0)[:, None] * squared(mean).sum(axis=0)
    slopes = np.vander(training.subcarriers.ravel(), 2, increasing=True).T

    pilots = layout.occupied[layout.tracking]
    snr = len(mean) * tracked.signal / tracked.mean_noise
    prior = snr * (symbols @ symbols) * np.diag([len(pilots), pilots @ pilots])
    normal = (slopes * information.ravel()) @ slopes.T + prior
    slope, drift = np.linalg.solve(normal, slopes @ moment.ravel())
    return phasor(np.outer(slope + drift * layout.carriers, symbols))[:, None]


def followed(
    estimate: Estimate, motion: Motion | None, layout: FrameLayout, beam_power: Real
) -> FrameChannel:
    """Interpolate each beam between its blocks. If there is only one block, it is held."""
    blocks, error = estimate.by_carrier, estimate.variance[0]
    if motion is None:
        return FrameChannel(blocks, error, float(error.dot(beam_power)))
    times, error = layout.pilot_times.T, estimate.variance.mean(axis=0)
    power = _fading_power(estimate, motion, times)[:, None]
    ratio = estimate.variance.T / power
    weights, shares = wiener(times, layout.payload_positions, motion.doppler, ratio)
    noise = float(beam_power @ (1 / (1 / estimate.variance).sum(axis=0)))
    motion_noise = np.maximum(beam_power @ (power * shares) - noise, 0)
    if len(blocks) == 1:
        return FrameChannel(blocks, error, noise, motion_noise)
    by_beam = blocks.transpose(3, 0, 1, 2).reshape(*times.shape, -1)
    values = np.moveaxis(weights.astype(np.complex64) @ by_beam, 0, -1)
    return FrameChannel(blocks, error, noise, motion_noise, values.reshape(-1, *blocks.shape[1:]))


def _fading_power(estimate: Estimate, motion: Motion, times: Real) -> Real:
    """``[beams]``. A beam fades as much as the tracking pilots, or more if its blocks show it."""
    blocks = len(estimate.values)
    if blocks == 1:
        return np.full(len(times), motion.power)
    variation = estimate.by_carrier.var(axis=0).mean(axis=(0, 1))
    variation -= estimate.variance.mean(axis=0) * (1 - 1 / blocks)
    share = 1 - jakes_correlation(times, times, motion.doppler).mean(axis=(1, 2))
    return np.maximum(variation / share, motion.power)
