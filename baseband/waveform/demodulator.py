"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy, middle
from baseband.waveform.demodulator_kernels import derotated, measure_references
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator, phase_slope
from baseband.waveform.header import header_chips
from baseband.waveform.interference import carrier_noise, gap_of, steady_dc, without_tones
from baseband.waveform.layout import FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.ofdm import early_samples, phasor, to_bins
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import Track, check_tail, track
from baseband.waveform.window import window_shift


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One data frame at one user, scaled so that the noise on each antenna has variance 1.

    A subcarrier with steady interference is scaled down to that variance too.

    Attributes:
        received: ``y_k``, ``[carriers, antennas, symbols]``.
        channel: ``G_k F``, ``[carriers, antennas, beams]``.
        noise_variance: What the detector should assume: 1, plus the error of ``channel``.
        stream_power: ``[streams]``, each one's received power on one antenna and subcarrier.
        snr: Their sum, less what the error of ``channel`` adds to it.
        cfo: The carrier offset in cycles a sample.
        clock_ppm: How fast the receiver's sample clock runs against the transmitter's.
        channel_error: ``[beams]``, the variance of the error of ``channel``.
        symbol_noise: The factor by which bursts raise the noise on each of all OFDM symbols.
        carrier_noise: ``[carriers]``, the same for steady interference, before it was scaled down.
        symbol_channels: With perfect CSI on a channel that moves, ``channel`` on each symbol of
            ``received``, along a first axis. ``channel`` itself is then that at the beams' pilots.
    """

    received: Complex
    channel: Complex
    noise_variance: float
    stream_power: Real
    snr: float
    cfo: float
    clock_ppm: float
    channel_error: Real
    symbol_noise: Real
    carrier_noise: Real
    symbol_channels: Complex | None = None

    @property
    def payload_noise(self) -> Real:
        """``symbol_noise`` for the symbols of ``received``."""
        return self.symbol_noise[-1 - self.received.shape[2] : -1]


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
        training: Where the training symbols lie, and ``cover`` their code.
        despread: ``[ports or beams, training symbols]``, least squares under even noise.
    """

    pilots: Integer
    on_pilots: Complex
    on_data: Complex
    training: slice
    cover: Complex
    despread: Complex


@lru_cache(maxsize=32)
def _known(layout: FrameLayout, sounding: bool) -> _Known:
    values = layout.reference(layout.ofdm_symbols(sounding=sounding)).T.conj()
    on_pilots, on_data = (np.ascontiguousarray(values[at]) for at in (layout.tracking, layout.data))
    training, cover = layout.training(sounding=sounding), layout.cover(sounding=sounding)
    despread = cover.conj().T * (cover.shape[1] / len(cover))
    return _Known(layout.occupied[layout.tracking], on_pilots, on_data, training, cover, despread)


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
    moving = None
    if isinstance(known, MovingChannel):
        moving = known
        sync = moving.without_doppler(sync, samples, layout)
        known = moving.at_training(layout)
    grid = _demodulate(samples, sync, layout, moving)
    tracked, rise = grid.tracked, grid.carrier_noise
    estimate, variance = _least_squares(grid, _known(layout, False))
    payload = grid.values[:, :, -1 - layout.symbols : -1]
    if known is None:
        smoothed, errors = _estimated(estimate, variance, rise, layout, estimator)
        channel = smoothed.transpose(2, 0, 1)
    else:
        noise = tracked.noise_variance
        deviation = np.sqrt(noise / noise.mean()).astype(np.float32)[:, None]
        own = _own_response(estimate.transpose(2, 0, 1) * deviation, known, layout)
        payload = payload * deviation / own[:, None, None]
        channel, errors = known, np.zeros_like(variance)
    responses = np.matmul(channel, weights).reshape(-1, len(description.owners))
    power = energy(responses, axis=0) / len(responses)
    if rise is not None:
        scale = (rise**-0.5).astype(np.float32)[:, None, None]
        payload, channel = payload * scale, channel * scale
    error = float(errors.dot(description.beam_power))
    per_sample = 1 / (2 * np.pi * layout.symbol_length)
    return Demodulated(
        received=payload,
        channel=channel,
        noise_variance=1 + (moving.inter_carrier_power(weights, layout) if moving else error),
        stream_power=power,
        snr=max(sum(power.tolist()) - error, 1e-3),
        cfo=sync.cfo + tracked.slope * per_sample,
        clock_ppm=-1e6 * tracked.drift.measured * layout.fft_size * per_sample,
        channel_error=errors,
        symbol_noise=tracked.symbol_noise,
        carrier_noise=np.ones(len(channel)) if rise is None else rise,
        symbol_channels=moving.at_payload(layout) if moving else None,
    )


def demodulate_sounding(
    samples: Complex, sync: Sync, layout: FrameLayout, estimator: Estimator
) -> Sounding:
    """Estimate ``G_k`` from a whole sounding frame, without this receiver's own delay."""
    grid = _demodulate(samples, sync, layout)
    estimate, variance = _least_squares(grid, _known(layout, True))
    # A delay left in would tilt this user's beam, and so every other user's view of it.
    trusted = estimate if grid.carrier_noise is None else estimate / grid.carrier_noise
    estimate *= phasor(-phase_slope(trusted, layout.carriers) * layout.carriers)
    smoothed, errors = _estimated(estimate, variance, grid.carrier_noise, layout, estimator)
    return Sounding(smoothed.transpose(2, 0, 1), float(errors.mean()))


def _demodulate(
    samples: Complex, sync: Sync, layout: FrameLayout, moving: MovingChannel | None = None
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
    if moving is not None:
        pilots = moving.held_still(pilots)
    tracked = track(pilots, known.pilots, sync.noise_variance, power)
    late = 2 * math.pi * (sync.delay - shift + early_samples(layout)) / layout.fft_size
    scale = tracked.noise_variance**-0.5
    values = derotated(bins, carriers, tracked.phase, late, tracked.drift.used, scale)
    if moving is not None:  # a fade would be taken for interference, or for a broken frame
        return _Subcarriers(values, replace(tracked, symbol_noise=np.ones(symbols)))

    chips = header_chips(sync.header, 3 * count)
    quiet, scatter, ends = measure_references(
        values, known.on_data, chips, tracked.symbol_noise, scale
    )
    snr = power / tracked.mean_noise
    rise = carrier_noise(scatter, antennas, quiet, snr)
    if cut is not None and cut.any():
        rise = np.maximum(1 if rise is None else rise, 1 + cut * snr)
    noise = sync.noise_variance if rise is None else tracked.mean_noise
    if rise is not None:
        ends *= rise**-0.5
    # A preamble that is itself smeared, as at a wrong sample rate, would let any tail pass.
    check_tail(ends[0], ends[1], min(noise, 1.2 * gap_power), tracked)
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


def _least_squares(grid: _Subcarriers, known: _Known) -> tuple[Complex, Real]:
    """The raw estimate ``[antennas, ports or beams, carriers]``, and each port's variance."""
    despread = known.despread
    symbols, ports = known.cover.shape
    variance = np.full(ports, ports / symbols)
    rise = grid.tracked.symbol_noise[known.training]
    if max(rise.tolist()) > 1:
        weighted = known.cover.conj().T / rise
        covariance = np.linalg.inv(weighted @ known.cover)
        despread = (covariance @ weighted).astype(np.complex64)
        variance = covariance.diagonal().real
    training = grid.values[:, :, known.training] * known.on_data[:, None, known.training]
    return despread @ training.transpose(1, 2, 0), variance


def _estimated(
    raw: Complex, variance: Real, rise: Real | None, layout: FrameLayout, estimator: Estimator
) -> tuple[Complex, Real]:
    """The estimator's result. It takes one variance for all values, so they are first made so."""
    if rise is not None:  # move each noisy value towards its neighbours' mean
        trust = 1 / rise
        near = np.exp(-np.abs(np.subtract.outer(layout.carriers, layout.carriers))) * trust[:, None]
        around = raw @ ((near + 1e-30) / (near + 1e-30).sum(axis=0))
        raw = (around + (raw - around) * trust).astype(np.complex64)
    least = min(variance.tolist())
    if least == max(variance.tolist()):
        return estimator(raw, layout.carriers.copy(), least)
    scale = np.sqrt(variance / least).astype(np.float32)[:, None]
    better, left = estimator(raw / scale, layout.carriers.copy(), least)
    return better * scale, left * variance / least


def _own_response(estimate: Complex, known: Complex, layout: FrameLayout) -> Complex:
    """The gain, phase and delay, as ``[carriers]`` factors, from ``known`` to ``estimate``."""
    carriers = layout.carriers
    ratio = (estimate * known.conj()).sum(axis=(1, 2))
    weight = (np.abs(known) ** 2).sum(axis=(1, 2))
    slope = phase_slope(ratio, carriers)
    offset = carriers - weight @ carriers / weight.sum()
    flat = ratio * phasor(-slope * carriers)
    gain = flat.sum() / weight.sum()
    slope += offset @ (flat / gain).imag / (weight @ offset**2)
    ramp = phasor(slope * carriers)
    return ramp * np.complex64(np.vdot(ramp, ratio) / weight.sum())
