"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Real, squared
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator, least_squares_estimate, phase_slope
from baseband.waveform.frame_channel import FrameChannel, averaged, followed, rotation_left
from baseband.waveform.layout import FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.ofdm import phasor
from baseband.waveform.spectrum import spectrum_of
from baseband.waveform.subcarrier_kernels import stream_power
from baseband.waveform.subcarriers import Subcarriers, subcarriers_of
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame
from baseband.waveform.training import Training, training_of


class FoundFrame(NamedTuple):
    """A data frame at ``sync`` in one receiver's ``[antennas, count]`` samples.

    Attributes:
        true_channel: For perfect CSI only: the true ``G_k F`` over the true noise deviation. The
            pilots then give only the gain, phase and delay of the receiver itself.
    """

    samples: Complex
    sync: Sync
    description: FrameDescription
    true_channel: Complex | MovingChannel | None = None


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One data frame at one user, scaled so that the noise on each antenna has variance 1.

    A subcarrier with steady interference is scaled down to that variance too.

    Attributes:
        received: ``y_k``, ``[carriers, antennas, symbols]``.
        block_channels: ``G_k F`` at each block of pilots, ``[blocks, carriers, antennas, beams]``.
            The blocks of a still channel are averaged into one.
        noise_variance: For the detector: 1, plus the estimate's error and the mean motion noise.
        stream_power: ``[streams]``, the received power on one antenna and subcarrier.
        snr: The sum of ``stream_power``, without the part that is the pilots' noise.
        cfo: The carrier offset in cycles a sample.
        clock_ppm: How fast the receiver's sample clock runs against the transmitter's.
        channel_error: ``[beams]``, the error variance of each block's estimate.
        symbol_noise: ``[OFDM symbols]``, the factor by which bursts raise the noise.
        payload_noise: ``[symbols]``, the same factor for the symbols of ``received``.
        carrier_noise: ``[carriers]``, the factor for steady interference, before the scaling.
        motion_noise: ``[symbols]``, the variance that motion adds, if the channel moves.
        symbol_channels: ``G_k F``, ``[symbols, carriers, antennas, beams]``, if the receiver
            follows the channel. That needs repeated pilots, or perfect CSI.
    """

    received: Complex
    block_channels: Complex
    noise_variance: float
    stream_power: Real
    snr: float
    cfo: float
    clock_ppm: float
    channel_error: Real
    symbol_noise: Real
    payload_noise: Real
    carrier_noise: Real
    motion_noise: Real | None = None
    symbol_channels: Complex | None = None

    @property
    def channel(self) -> Complex:
        """``G_k F`` at the first block of pilots, ``[carriers, antennas, beams]``."""
        return self.block_channels[0]

    @property
    def motion_share(self) -> float:
        """The share of ``noise_variance`` that motion causes."""
        if self.motion_noise is None:
            return 0.0
        return float(self.motion_noise.mean()) / self.noise_variance


class Sounding(NamedTuple):
    """One user's ``G_k`` over the noise deviation, ``[carriers, rx, tx]``, and its variance."""

    channel: Complex
    error: float


def demodulate_frames(
    frames: Sequence[FoundFrame], estimator: Estimator
) -> list[Demodulated | None]:
    """Demodulate a batch of data frames of one layout. A broken frame gives ``None``."""
    # Each step runs on the whole batch, which keeps its code in the processor's cache.
    frames = [_without_doppler(frame) for frame in frames]
    spectra = [spectrum_of(each.samples, each.sync, each.description.layout) for each in frames]
    whole: dict[int, Subcarriers] = {}
    for place, (_, sync, description, true) in enumerate(frames):
        with suppress(BrokenFrame):
            whole[place] = subcarriers_of(spectra[place], sync, description.layout, true)
    if not whole:
        return [None] * len(frames)

    # The usual frames are estimated together, on a leading axis. The others go one at a time.
    training = training_of(frames[0].description.layout, sounding=False)
    usual = [place for place in whole if _is_usual(whole[place], frames[place], training)]
    demodulated: dict[int, Demodulated] = {}
    if usual:
        channels, errors = training.of_batch([whole[place].values for place in usual], estimator)
        for place, channel, error in zip(usual, channels, errors, strict=True):
            frame, subcarriers = frames[place], whole[place]
            noise = float(error.dot(frame.description.beam_power))
            held = FrameChannel(channel[None], error, noise)
            payload = subcarriers.values[:, :, training.payload]
            demodulated[place] = _demodulated(subcarriers, frame, payload, held, training)
    for place, subcarriers in whole.items():
        if place not in demodulated:
            payload, found = _estimated_alone(subcarriers, frames[place], estimator, training)
            demodulated[place] = _demodulated(subcarriers, frames[place], payload, found, training)
    return [demodulated.get(place) for place in range(len(frames))]


def _is_usual(subcarriers: Subcarriers, frame: FoundFrame, training: Training) -> bool:
    """Whether a still channel is to be estimated from simple pilots, without interference."""
    return training.is_simple and frame.true_channel is None and subcarriers.is_undisturbed


def _without_doppler(frame: FoundFrame) -> FoundFrame:
    samples, sync, description, true = frame
    if isinstance(true, MovingChannel):
        return frame._replace(sync=true.without_doppler(sync, samples, description.layout))
    return frame


def _estimated_alone(
    subcarriers: Subcarriers, frame: FoundFrame, estimator: Estimator, training: Training
) -> tuple[Complex, FrameChannel]:
    """The payload of any frame, and its ``G_k F`` from the beams' pilots."""
    (values, tracked, rise), (_, _, description, true) = subcarriers, frame
    layout, weights = description.layout, description.carrier_weights
    raw = training.least_squares(values, tracked.symbol_noise)
    if tracked.motion is None and not isinstance(true, MovingChannel) and layout.pilot_blocks > 1:
        values *= rotation_left(raw, tracked, training).conj()
        raw = averaged(training.least_squares(values, tracked.symbol_noise))
    payload = values[:, :, training.payload]

    if true is None:
        estimate = training.smoothed(raw, estimator, rise)
        return payload, followed(estimate, tracked.motion, layout, description.beam_power)
    if isinstance(true, MovingChannel):
        found = true.in_frame(layout, weights)
    else:
        found = FrameChannel(true[None], np.zeros(layout.beams), 0.0)
    measured = training.smoothed(raw, least_squares_estimate).by_carrier
    return payload / _own_response(measured, found.blocks, tracked.noise_variance, layout), found


def _demodulated(
    subcarriers: Subcarriers,
    frame: FoundFrame,
    payload: Complex,
    found: FrameChannel,
    training: Training,
) -> Demodulated:
    """Scale down the subcarriers that have interference, and collect the frame's figures."""
    (_, tracked, rise), (_, sync, description, _) = subcarriers, frame
    blocks, error, noise, motion_noise, on_symbols = found
    layout = description.layout
    power = stream_power(np.ascontiguousarray(blocks, np.complex64), description.carrier_weights)
    if rise is not None:
        scale = (rise**-0.5).astype(np.float32)[:, None, None]
        payload, blocks = payload * scale, blocks * scale
        on_symbols = None if on_symbols is None else on_symbols * scale
    per_sample = 1 / (2 * np.pi * layout.symbol_length)
    return Demodulated(
        received=payload,
        block_channels=blocks,
        noise_variance=1 + noise + (0.0 if motion_noise is None else float(motion_noise.mean())),
        stream_power=power,
        snr=max(sum(power.tolist()) - float(error.dot(description.beam_power)), 1e-3),
        cfo=sync.cfo + tracked.slope * per_sample,
        clock_ppm=-1e6 * tracked.measured_drift * layout.fft_size * per_sample,
        channel_error=error,
        symbol_noise=tracked.symbol_noise,
        payload_noise=tracked.symbol_noise[training.payload],
        carrier_noise=np.ones(len(payload)) if rise is None else rise,
        motion_noise=motion_noise,
        symbol_channels=on_symbols,
    )


def demodulate_sounding(
    samples: Complex, sync: Sync, layout: FrameLayout, estimator: Estimator
) -> Sounding:
    """Estimate ``G_k`` from a sounding, without the receiver's delay, or raise ``BrokenFrame``."""
    subcarriers = subcarriers_of(spectrum_of(samples, sync, layout), sync, layout)
    values, tracked, rise = subcarriers
    training = training_of(layout, sounding=True)
    if subcarriers.is_undisturbed:
        values *= (training.noise(values) ** -0.5).astype(np.float32)[:, None]
    raw = training.least_squares(values, tracked.symbol_noise)
    # A delay left in would tilt the phase of this user's beam, as all other users receive it.
    estimate = training.smoothed(training.without_delay(raw, rise), estimator, rise)
    error = float(estimate.variance.mean())
    if tracked.motion is not None:
        # The ports are separated in time, so motion mixes them. No smoothing removes that error.
        times = training.positions[0]
        error += tracked.motion.variation(times) * layout.per_tooth(sounding=True) / len(times)
    return Sounding(estimate.by_carrier[0], error)


def _own_response(measured: Complex, true: Complex, noise: Real, layout: FrameLayout) -> Complex:
    """The receiver's gain, phase and delay, ``[carriers, antennas, 1]``, by least squares."""
    carriers, deviation = layout.carriers, np.sqrt(noise / noise.mean()).astype(np.float32)[:, None]
    true = np.broadcast_to(true, measured.shape)
    ratio = (measured * deviation * true.conj()).sum(axis=(0, 2, 3))
    weight = squared(true).sum(axis=(0, 2, 3))
    slope = phase_slope(ratio, carriers)
    offset = carriers - weight @ carriers / weight.sum()
    flat = ratio * phasor(-slope * carriers)
    gain = flat.sum() / weight.sum()
    slope += offset @ (flat / gain).imag / (weight @ offset**2)
    ramp = phasor(slope * carriers)
    return ramp[:, None, None] * np.complex64(np.vdot(ramp, ratio) / weight.sum()) / deviation
