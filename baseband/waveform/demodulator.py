"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Real, middle, squared
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator, phase_slope
from baseband.waveform.header import header_chips
from baseband.waveform.interference import carrier_noise, steady_dc, without_tones
from baseband.waveform.layout import (
    HEADER_SYMBOLS,
    PREAMBLE_SYMBOLS,
    REFERENCE_SYMBOLS,
    FrameLayout,
)
from baseband.waveform.ofdm import phasor, to_bins, undo_delay
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import Track, check_tail, track
from baseband.waveform.window import window_shift


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One frame at one user, scaled so that the noise on each antenna has variance 1.

    In a data frame, a subcarrier with steady interference is scaled down to that variance too.

    Attributes:
        received: ``y_k``, ``[carriers, antennas, symbols]``. A sounding has no symbols.
        channel: ``G_k F`` as ``[carriers, antennas, beams]``, or from a sounding ``G_k``.
        noise_variance: What the detector should assume: 1, plus the error of ``channel``.
        stream_power: ``[streams]``, each one's received power on one antenna and subcarrier.
        snr: Their sum, less what the error of ``channel`` adds to it.
        cfo: The carrier offset in cycles a sample.
        clock_ppm: How fast the receiver's sample clock runs against the transmitter's.
        channel_error: ``[beams]`` or ``[ports]``, the variance of the error of ``channel``.
        symbol_noise: The factor by which bursts raise the noise on each of all OFDM symbols.
        carrier_noise: ``[carriers]``, the same for steady interference, before it was scaled down.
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

    @property
    def payload_noise(self) -> Real:
        """``symbol_noise`` for the symbols of ``received``."""
        return self.symbol_noise[-1 - self.received.shape[2] : -1]


@dataclass(frozen=True, eq=False)
class _Grid:
    """The data subcarriers, ``[antennas, symbols, carriers]``, steadied and with unit noise."""

    values: Complex
    tracked: Track
    carrier_noise: Real


def demodulate_data(
    samples: Complex,
    sync: Sync,
    description: FrameDescription,
    estimator: Estimator,
    known: Complex | None = None,
) -> Demodulated:
    """Demodulate a whole data frame in ``[antennas, count]`` samples, and estimate its channel.

    Args:
        known: For perfect CSI only: the true ``G_k F`` over the true noise deviation. The pilots
            then give no more than this receiver's own gain, phase and delay.
    """
    layout, weights = description.layout, description.carrier_weights
    grid = _demodulate(samples, sync, layout)
    estimate, variance = _least_squares(grid, layout, sounding=False)
    payload = grid.values[:, -1 - layout.symbols : -1].transpose(2, 0, 1)
    if known is None:
        smoothed, left = _estimated(estimate, variance, grid, layout, estimator)
        channel = smoothed.transpose(2, 0, 1)
    else:
        noise = grid.tracked.noise_variance
        deviation = np.sqrt(noise / noise.mean()).astype(np.float32)[:, None]
        own = _own_response(estimate.transpose(2, 0, 1) * deviation, known, layout)
        payload, channel, left = payload * deviation / own[:, None, None], known, 0 * variance
    error = float(left @ (np.abs(weights) ** 2).sum(axis=2).mean(axis=0))
    power = (np.abs(channel @ weights) ** 2).mean(axis=(0, 1))
    if grid.carrier_noise.max() > 1:
        scale = (grid.carrier_noise**-0.5).astype(np.float32)[:, None, None]
        payload, channel = payload * scale, channel * scale
    return _demodulated(payload, channel, left, error, power, sync, grid, layout)


def demodulate_sounding(
    samples: Complex, sync: Sync, layout: FrameLayout, estimator: Estimator
) -> Demodulated:
    """Estimate ``G_k`` from a whole sounding frame, less this receiver's own delay."""
    grid = _demodulate(samples, sync, layout)
    estimate, variance = _least_squares(grid, layout, sounding=True)
    # A delay left in would tilt this user's beam, and so every other user's view of it.
    slope = phase_slope(estimate / grid.carrier_noise, layout.carriers)
    estimate *= phasor(-slope * layout.carriers)
    smoothed, left = _estimated(estimate, variance, grid, layout, estimator)
    power = (np.abs(smoothed) ** 2).mean(axis=(0, 2)) / layout.tx_ports
    nothing, channel = grid.values[:, :0].transpose(2, 0, 1), smoothed.transpose(2, 0, 1)
    return _demodulated(nothing, channel, left, float(left.mean()), power, sync, grid, layout)


def _demodulate(samples: Complex, sync: Sync, layout: FrameLayout) -> _Grid:
    sounding = sync.header.sounding
    symbols = layout.ofdm_symbols(sounding=sounding)
    samples = samples[:, : sync.start + min(layout.length(sounding=sounding), sync.room)]
    dc = steady_dc(samples, sync, layout)
    samples, dc, cut = without_tones(samples, sync, layout, dc)
    shift = window_shift(samples, sync, layout, dc)
    bins = to_bins(samples, sync.start + shift, symbols, layout, dc, sync.cfo)

    subcarriers, known = layout.occupied[layout.tracking], layout.reference(symbols)
    pilots = bins[..., subcarriers] * known[:, layout.tracking].conj()
    values = np.take(bins, layout.carriers, axis=-1)
    # The median, so that bursts and tones do not count.
    power = middle(squared(values[:, :: -(-symbols // 8)])) / np.log(2)
    tracked = track(pilots, subcarriers, sync.noise_variance, power)
    ramp = undo_delay(sync.delay - shift, layout)[layout.data]
    values *= tracked.correction(layout.carriers) * ramp

    head = values[:, :PREAMBLE_SYMBOLS] * known[:PREAMBLE_SYMBOLS, layout.data].conj()
    head[:, HEADER_SYMBOLS] *= header_chips(sync.header, 3 * len(layout.data)).reshape(3, -1)
    tail = values[:, -1] * known[-1, layout.data].conj()
    scale = (tracked.noise_variance**-0.5).astype(np.float32)[:, None, None]
    quiet = head[:, tracked.symbol_noise[:PREAMBLE_SYMBOLS] == 1] * scale
    snr = power / tracked.noise_variance.mean()
    rise = np.maximum(carrier_noise(quiet, snr), 1 + cut * snr)
    noise = sync.noise_variance if rise.max() == 1 else float(tracked.noise_variance.mean())
    # A head that is itself smeared, as at a wrong sample rate, would excuse any tail.
    noise = min(
        noise, 1.2 * float(squared(samples[:, layout.silence(sync.start)] - dc[:, None]).mean())
    )
    even = (rise**-0.5).astype(np.float32)
    check_tail(head[:, REFERENCE_SYMBOLS].mean(axis=1) * even, tail * even, noise, tracked)
    values *= scale
    return _Grid(values, tracked, rise)


def _least_squares(grid: _Grid, layout: FrameLayout, *, sounding: bool) -> tuple[Complex, Real]:
    """The raw estimate ``[antennas, ports or beams, carriers]``, and each port's variance."""
    cover = layout.cover(sounding=sounding)
    rows = layout.training(sounding=sounding)
    training = grid.values[:, rows] * layout.reference(rows.stop)[rows, layout.data].conj()
    rise = grid.tracked.symbol_noise[rows]
    if rise.max() == 1:
        variance = cover.shape[1] / len(cover)
        return (variance * cover.conj().T) @ training, np.full(cover.shape[1], variance)
    weighted = cover.conj().T / rise
    covariance = np.linalg.inv(weighted @ cover)
    return (covariance @ weighted).astype(np.complex64) @ training, covariance.diagonal().real


def _estimated(
    raw: Complex, variance: Real, grid: _Grid, layout: FrameLayout, estimator: Estimator
) -> tuple[Complex, Real]:
    """The estimator's result. It takes one variance for all values, so they are first made so."""
    if grid.carrier_noise.max() > 1:
        trust = 1 / grid.carrier_noise
        near = np.exp(-np.abs(np.subtract.outer(layout.carriers, layout.carriers))) * trust[:, None]
        around = raw @ ((near + 1e-30) / (near + 1e-30).sum(axis=0))
        raw = (around + (raw - around) * trust).astype(np.complex64)
    least = float(variance.min())
    if least == variance.max():
        return estimator(raw, layout.carriers, least)
    scale = np.sqrt(variance / least).astype(np.float32)[:, None]
    better, left = estimator(raw / scale, layout.carriers, least)
    return better * scale, left * variance / least


def _own_response(estimate: Complex, known: Complex, layout: FrameLayout) -> Complex:
    """The gain, phase and delay, as ``[carriers]`` factors, that best take ``known`` to it."""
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


def _demodulated(
    received: Complex,
    channel: Complex,
    left: Real,
    error: float,
    power: Real,
    sync: Sync,
    grid: _Grid,
    layout: FrameLayout,
) -> Demodulated:
    tracked = grid.tracked
    per_sample = 1 / (2 * np.pi * layout.symbol_length)
    return Demodulated(
        received=received,
        channel=channel,
        noise_variance=1 + error,
        stream_power=power,
        snr=max(float(power.sum()) - error, 1e-3),
        cfo=sync.cfo + tracked.slope * per_sample,
        clock_ppm=-1e6 * tracked.drift.measured * layout.fft_size * per_sample,
        channel_error=left,
        symbol_noise=tracked.symbol_noise,
        carrier_noise=grid.carrier_noise,
    )
