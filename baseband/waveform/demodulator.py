"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy, middle
from baseband.waveform.demodulator_kernels import derotated, measure_references
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator, least_squares_estimate, phase_slope
from baseband.waveform.frame_channel import FrameChannel, averaged, followed, rotation_left
from baseband.waveform.header import header_chips
from baseband.waveform.interference import FAINTEST, carrier_noise, gap_of, steady_dc, without_tones
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.ofdm import early_samples, phasor, to_bins
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame, Track, check_faded_tail, check_tail, track
from baseband.waveform.training import (
    Estimate,
    RawEstimate,
    least_squares,
    smoothed,
    sounding_noise,
    without_delay,
)
from baseband.waveform.window import window_shift


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One data frame at one user, scaled so that the noise on each antenna has variance 1.

    A subcarrier with steady interference is scaled down to that variance too.

    Attributes:
        received: ``y_k``, ``[carriers, antennas, symbols]``.
        block_channels: ``G_k F`` at each block of pilots, ``[blocks, carriers, antennas, beams]``.
            The blocks of a still channel are averaged into one.
        noise_variance: What the detector should assume: 1, plus the error of the channel
            estimate, plus the mean of ``motion_noise``.
        stream_power: ``[streams]``, each one's received power on one antenna and subcarrier.
        snr: Their sum, less what the noise of the pilots adds to it.
        cfo: The carrier offset in cycles a sample.
        clock_ppm: How fast the receiver's sample clock runs against the transmitter's.
        channel_error: ``[beams]``, the variance that this noise leaves in each block's estimate.
        symbol_noise: The factor by which bursts raise the noise on each of all OFDM symbols.
            ``payload_noise`` is the same for the symbols of ``received``.
        carrier_noise: ``[carriers]``, the same for steady interference, before it was scaled down.
        motion_noise: If the channel moves, the variance that this adds on each of those symbols.
        symbol_channels: If the receiver follows the channel, ``G_k F`` on each of them,
            ``[symbols, carriers, antennas, beams]``. That takes repeated pilots, or perfect CSI.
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
        """The share of ``noise_variance`` that is due to motion."""
        if self.motion_noise is None:
            return 0.0
        return float(self.motion_noise.mean()) / self.noise_variance


class Sounding(NamedTuple):
    """One user's ``G_k`` over the noise deviation, ``[carriers, rx, tx]``, and its variance."""

    channel: Complex
    error: float


class _Subcarriers(NamedTuple):
    """The data subcarriers, ``[carriers, antennas, symbols]``, phase-corrected, with unit noise.

    ``carrier_noise`` is there only if it is raised on some subcarrier.
    """

    values: Complex
    tracked: Track
    carrier_noise: Real | None = None


class _Known(NamedTuple):
    """What is the same in all data frames of a layout, or in all its soundings.

    Attributes:
        on_pilots: ``[pilots, symbols]``, the conjugates of the reference values on the tracking
            pilots, whose subcarriers are ``pilots``. ``on_data`` is for the data subcarriers.
        neighbours: The data subcarriers that lie beside the next one, in the same broadcast beam.
        payload: Where a data frame's payload lies. If it can be, this is a slice, for speed.
    """

    pilots: Integer
    on_pilots: Complex
    on_data: Complex
    neighbours: Integer
    payload: Integer | slice


@lru_cache(maxsize=32)
def _known(layout: FrameLayout, sounding: bool) -> _Known:
    values = layout.reference(layout.ofdm_symbols(sounding=sounding)).T.conj()
    on_pilots, on_data = (np.ascontiguousarray(values[at]) for at in (layout.tracking, layout.data))
    beside = (np.diff(layout.carriers) == 1) & (np.diff(layout.data // GROUP) == 0)
    places = layout.payload_positions
    payload = slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
    pilots = layout.occupied[layout.tracking]
    return _Known(pilots, on_pilots, on_data, np.flatnonzero(beside), payload)


def demodulate_data(
    samples: Complex,
    sync: Sync,
    description: FrameDescription,
    estimator: Estimator,
    known: Complex | MovingChannel | None = None,
) -> Demodulated:
    """Demodulate a whole data frame in ``[antennas, count]`` samples, and estimate its channel.

    Args:
        known: For perfect CSI only: the true ``G_k F`` over the true noise deviation. The pilots
            then give no more than this receiver's own gain, phase and delay.
    """
    layout, weights = description.layout, description.carrier_weights
    if isinstance(known, MovingChannel):
        sync = known.without_doppler(sync, samples, layout)
    values, tracked, rise = _subcarriers(samples, sync, layout, known)
    raw = least_squares(values, tracked.symbol_noise, layout, sounding=False)
    if tracked.motion is None and not isinstance(known, MovingChannel) and len(raw.values) > 1:
        values *= rotation_left(raw, tracked, layout).conj()
        raw = averaged(least_squares(values, tracked.symbol_noise, layout, sounding=False))
    places = _known(layout, False).payload
    payload = values[:, :, places]

    if known is not None:
        found = _perfect(known, description)
        payload = payload / _own_response(raw, found.at_pilots.channel, tracked, layout)
    else:
        estimate = smoothed(raw, layout, estimator, rise)
        found = followed(estimate, tracked.motion, layout, description.beam_power)

    (blocks, errors), noise, motion_noise, on_symbols = found
    responses = np.matmul(blocks, weights).reshape(-1, len(description.owners))
    power = energy(responses, axis=0) / len(responses)
    error = np.add.reduce(errors) / len(errors)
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
        clock_ppm=-1e6 * tracked.drift.measured * layout.fft_size * per_sample,
        channel_error=error,
        symbol_noise=tracked.symbol_noise,
        payload_noise=tracked.symbol_noise[places],
        carrier_noise=np.ones(len(payload)) if rise is None else rise,
        motion_noise=motion_noise,
        symbol_channels=on_symbols,
    )


def demodulate_sounding(
    samples: Complex, sync: Sync, layout: FrameLayout, estimator: Estimator
) -> Sounding:
    """Estimate ``G_k`` from a whole sounding frame, without this receiver's own delay."""
    values, tracked, rise = _subcarriers(samples, sync, layout)
    if rise is None and tracked.motion is None and tracked.symbol_noise.max() == 1:
        values *= sounding_noise(values, layout)[:, None] ** -0.5
    raw = least_squares(values, tracked.symbol_noise, layout, sounding=True)
    # A delay left in would tilt this user's beam, and so every other user's view of it.
    estimate = smoothed(without_delay(raw, layout, rise), layout, estimator, rise)
    error = float(estimate.error.mean())
    if tracked.motion is not None:
        # The ports are separated in time, so their change mixes them. No smoothing takes that out.
        times = layout.pilot_positions(sounding=True)[0]
        error += tracked.motion.variation(times) * layout.per_tooth(sounding=True) / len(times)
    return Sounding(estimate.channel[0], error)


def _subcarriers(
    samples: Complex, sync: Sync, layout: FrameLayout, true: Complex | MovingChannel | None = None
) -> _Subcarriers:
    try:
        return _demodulate(samples, sync, layout, true, must_fade=False)
    except BrokenFrame:  # in strong noise, a fade may show only in the last symbol
        return _demodulate(samples, sync, layout, true, must_fade=True)


def _demodulate(
    samples: Complex,
    sync: Sync,
    layout: FrameLayout,
    true: Complex | MovingChannel | None,
    *,
    must_fade: bool,
) -> _Subcarriers:
    """Take the FFT of each symbol, track its phase, and measure the noise."""
    sounding, carriers = sync.header.sounding, layout.carriers
    known = _known(layout, sounding)
    antennas = len(samples)
    count, symbols = known.on_data.shape
    end = sync.start + min(layout.length(sounding=sounding), sync.available)
    frame = np.ascontiguousarray(samples[:, :end], np.complex64)
    frame, dc, gap_power, cut = _cleaned(frame, sync, layout)
    shift = window_shift(frame, sync, layout, dc)
    bins = to_bins(frame, sync.start + shift, symbols, layout, dc, sync.cfo)

    # The median, so that bursts and tones do not count.
    power = middle(np.abs(bins[:, carriers, :: -(-symbols // 8)])) ** 2 / math.log(2)
    pilots: Complex = bins.take(known.pilots, axis=1) * known.on_pilots
    if isinstance(true, MovingChannel):
        pilots = true.held_still(pilots)
    tracked = track(pilots, known.pilots, sync.noise_variance, power, must_fade=must_fade)
    # A fade turns the phase sharply near a null. Taking that out helps one estimate to last, but
    # leaves a channel that is harder to interpolate.
    repeated = not sounding and layout.pilot_blocks > 1
    if true is not None or not repeated:
        tracked = tracked.with_common_phase()
    if repeated and tracked.motion is None:
        tracked = tracked.straightened(antennas * len(known.pilots))
    late = 2 * math.pi * (sync.delay - shift + early_samples(layout)) / layout.fft_size
    scale = tracked.noise_variance**-0.5
    values = derotated(bins, carriers, tracked.phase, late, tracked.drift.used, scale)
    if isinstance(true, MovingChannel):
        # Its fades are not in the pilots now, so they would be taken for interference or a break.
        return _Subcarriers(values, replace(tracked, symbol_noise=np.ones(symbols)))

    chips = header_chips(sync.header, 3 * count)
    quiet, scatter, ends = measure_references(
        values, known.on_data, chips, tracked.symbol_noise, scale
    )
    snr = power / tracked.mean_noise
    least = FAINTEST * snr
    if tracked.motion is not None:  # some subcarriers fade much faster than the mean
        least += 10 * tracked.motion.variation(np.arange(PREAMBLE_SYMBOLS))
    rise = carrier_noise(scatter, antennas, quiet, least)
    if cut is not None and cut.any():
        rise = np.maximum(1 if rise is None else rise, 1 + cut * snr)
    noise = sync.noise_variance if rise is None else tracked.mean_noise
    if rise is not None:
        ends *= rise**-0.5
    # A preamble that is itself smeared, as at a wrong sample rate, would let any tail pass.
    noise = min(noise, 1.2 * gap_power)
    check_tail(ends[0], ends[1], noise, tracked)
    if tracked.faded is not None:
        check_faded_tail(ends[1], known.neighbours, noise, tracked)
    return _Subcarriers(values, tracked, rise)


def _cleaned(
    frame: Complex, sync: Sync, layout: FrameLayout
) -> tuple[Complex, Complex, float, Real | None]:
    """The frame without tones, its DC, its gap's power, and each subcarrier's share that is cut."""
    dc = sync.dc
    gap, gap_power = gap_of(frame, sync, layout, dc)
    if gap_power > 2 * sync.noise_variance:
        dc = steady_dc(frame, sync, layout)
        gap, gap_power = gap_of(frame, sync, layout, dc)
    notched = without_tones(frame, sync, layout, dc, gap)
    if notched is None:
        return frame, dc, gap_power, None
    frame, cut = notched
    dc = np.zeros_like(dc)
    _, gap_power = gap_of(frame, sync, layout, dc)
    return frame, dc, gap_power, cut


def _perfect(known: Complex | MovingChannel, description: FrameDescription) -> FrameChannel:
    if isinstance(known, MovingChannel):
        return known.in_frame(description.layout, description.carrier_weights)
    return FrameChannel(Estimate(known[None], np.zeros((1, known.shape[2]))), 0.0)


def _own_response(raw: RawEstimate, known: Complex, tracked: Track, layout: FrameLayout) -> Complex:
    """The gain, phase and delay from ``known`` blocks to ``raw``, ``[carriers, antennas, 1]``."""
    carriers, noise = layout.carriers, tracked.noise_variance
    deviation = np.sqrt(noise / noise.mean()).astype(np.float32)[:, None]
    estimate = smoothed(raw, layout, least_squares_estimate).channel * deviation
    known = np.broadcast_to(known, estimate.shape)
    ratio = (estimate * known.conj()).sum(axis=(0, 2, 3))
    weight = (np.abs(known) ** 2).sum(axis=(0, 2, 3))
    slope = phase_slope(ratio, carriers)
    offset = carriers - weight @ carriers / weight.sum()
    flat = ratio * phasor(-slope * carriers)
    gain = flat.sum() / weight.sum()
    slope += offset @ (flat / gain).imag / (weight @ offset**2)
    ramp = phasor(slope * carriers)
    return ramp[:, None, None] * np.complex64(np.vdot(ramp, ratio) / weight.sum()) / deviation
