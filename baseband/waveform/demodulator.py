"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy
from baseband.waveform.demodulator_kernels import derotated, measure_references
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator, least_squares_estimate, phase_slope
from baseband.waveform.frame_channel import FrameChannel, averaged, followed, rotation_left
from baseband.waveform.header import header_chips
from baseband.waveform.interference import FAINTEST, carrier_noise
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.ofdm import phasor
from baseband.waveform.spectra import Spectra, spectra_of
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import (
    BrokenFrame,
    Track,
    check_faded_tail,
    check_tail,
    track,
    track_fading,
)
from baseband.waveform.training import (
    Estimate,
    RawEstimate,
    least_squares,
    smoothed,
    sounding_noise,
    without_delay,
)


class FoundFrame(NamedTuple):
    """A data frame at ``sync`` in one receiver's ``[antennas, count]`` samples.

    Attributes:
        true_channel: For perfect CSI only: the true ``G_k F`` over the true noise deviation. The
            pilots then give no more than this receiver's own gain, phase and delay.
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

    ``carrier_noise`` is there only if it is raised on some subcarrier. ``cfo`` is what was taken
    off before the FFT.
    """

    values: Complex
    tracked: Track
    cfo: float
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


def demodulate_frames(
    frames: Sequence[FoundFrame], estimator: Estimator
) -> list[Demodulated | None]:
    """Demodulate whole data frames, and estimate their channels. A broken frame gives ``None``.

    The frames have one layout and one number of antennas. None affects the result of another.
    """
    if not frames:
        return []
    layout, true = frames[0].description.layout, [frame.true_channel for frame in frames]
    syncs = [
        known.without_doppler(sync, samples, layout) if isinstance(known, MovingChannel) else sync
        for samples, sync, _, known in frames
    ]
    found = _subcarriers([frame.samples for frame in frames], syncs, layout, true)
    pairs = zip(found, frames, strict=True)
    return [each and _with_channel(each, frame, estimator) for each, frame in pairs]


def demodulate_data(
    samples: Complex, sync: Sync, description: FrameDescription, estimator: Estimator
) -> Demodulated:
    """A batch of one frame. Raises ``BrokenFrame`` if samples are missing from it."""
    (frame,) = demodulate_frames([FoundFrame(samples, sync, description)], estimator)
    if frame is None:
        raise BrokenFrame
    return frame


def _with_channel(
    subcarriers: _Subcarriers, frame: FoundFrame, estimator: Estimator
) -> Demodulated:
    """Estimate ``G_k F`` from the beams' pilots, and take out the payload."""
    values, tracked, cfo, rise = subcarriers
    description, known = frame.description, frame.true_channel
    layout, weights = description.layout, description.carrier_weights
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
        cfo=cfo + tracked.slope * per_sample,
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
    (found,) = _subcarriers([samples], [sync], layout, [None])
    if found is None:
        raise BrokenFrame
    values, tracked, _, rise = found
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
    samples: Sequence[Complex],
    syncs: Sequence[Sync],
    layout: FrameLayout,
    true: Sequence[Complex | MovingChannel | None],
) -> list[_Subcarriers | None]:
    """Take the FFT of each symbol, track its phase, and measure the noise. ``None`` if broken."""
    known = _known(layout, syncs[0].header.sounding)
    spectra = spectra_of(samples, syncs, layout)
    pilots: Complex = spectra.bins.take(known.pilots, axis=2) * known.on_pilots
    for at, channel in enumerate(true):
        if isinstance(channel, MovingChannel):
            pilots[at] = channel.held_still(pilots[at])
    noise = np.array([sync.noise_variance for sync in syncs])

    found: list[_Subcarriers | None] = [None] * len(syncs)
    for at, tracked in enumerate(track(pilots, known.pilots, noise, spectra.power)):
        with suppress(BrokenFrame):
            if tracked is not None:
                found[at] = _corrected(spectra, at, tracked, syncs[at], layout, true[at])
        if found[at] is None:  # in strong noise, a fade may show only in the last symbol
            with suppress(BrokenFrame):
                fade = track_fading(pilots[at], known.pilots, noise[at], spectra.power[at])
                if fade is not None:
                    found[at] = _corrected(spectra, at, fade, syncs[at], layout, true[at])
    return found


def _corrected(
    spectra: Spectra,
    at: int,
    tracked: Track,
    sync: Sync,
    layout: FrameLayout,
    true: Complex | MovingChannel | None,
) -> _Subcarriers:
    """Frame ``at`` without its tracked phase. Raises ``BrokenFrame`` if its end is wrong."""
    sounding, bins, cut = sync.header.sounding, spectra.bins[at], spectra.cut[at]
    known, antennas = _known(layout, sounding), len(bins)
    count, symbols = known.on_data.shape
    # A fade turns the phase sharply near a null. Taking that out helps one estimate to last, but
    # leaves a channel that is harder to interpolate.
    repeated = not sounding and layout.pilot_blocks > 1
    if true is not None or not repeated:
        tracked = tracked.with_common_phase()
    if repeated and tracked.motion is None:
        tracked = tracked.straightened(antennas * len(known.pilots))
    scale = tracked.noise_variance**-0.5
    values = derotated(
        bins, layout.carriers, tracked.phase, spectra.late[at], tracked.drift.used, scale
    )
    if isinstance(true, MovingChannel):
        # Its fades are not in the pilots now, so they would be taken for interference or a break.
        return _Subcarriers(values, replace(tracked, symbol_noise=np.ones(symbols)), sync.cfo)

    chips = header_chips(sync.header, 3 * count)
    quiet, scatter, ends = measure_references(
        values, known.on_data, chips, tracked.symbol_noise, scale
    )
    snr = spectra.power.item(at) / tracked.mean_noise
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
    noise = min(noise, 1.2 * spectra.gap_power[at])
    check_tail(ends[0], ends[1], noise, tracked)
    if tracked.faded is not None:
        check_faded_tail(ends[1], known.neighbours, noise, tracked)
    return _Subcarriers(values, tracked, sync.cfo, rise)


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
