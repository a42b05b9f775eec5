"""The OFDM demodulator: samples in, ``y_k`` and ``G_k F`` out."""

from dataclasses import dataclass

import numpy as np

from baseband.arrays import Complex, Integer, Real
from baseband.waveform.description import FrameDescription
from baseband.waveform.estimation import Estimator
from baseband.waveform.layout import PREAMBLE_SYMBOLS, REFERENCE_SYMBOLS, FrameLayout
from baseband.waveform.ofdm import phasor, to_bins, undo_delay
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import Track, check_tail, track


@dataclass(frozen=True, eq=False)
class Demodulated:
    """One frame at one user, scaled so that the noise on each antenna has variance 1.

    Attributes:
        received: ``y_k``, ``[carriers, antennas, symbols]``. A sounding has no symbols.
        channel: ``G_k F`` as ``[carriers, antennas, beams]``, or from a sounding ``G_k``.
        noise_variance: What the detector should assume: 1, plus the error of ``channel``.
        stream_power: ``[streams]``, each one's received power on one antenna and subcarrier.
        snr: Their sum, less what the error of ``channel`` adds to it.
        cfo: The carrier offset in cycles a sample.
        clock_ppm: How fast the receiver's sample clock runs against the transmitter's.
    """

    received: Complex
    channel: Complex
    noise_variance: float
    stream_power: Real
    snr: float
    cfo: float
    clock_ppm: float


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
    layout = description.layout
    values, tracked = _demodulate(samples, sync, layout)
    estimate, variance = _least_squares(values, layout, sounding=False)
    payload = values[:, -1 - layout.symbols : -1].transpose(2, 0, 1)
    weights = description.carrier_weights
    if known is None:
        smoothed, left = estimator(estimate, layout.carriers, variance)
        channel = smoothed.transpose(2, 0, 1)
        error = float(left @ (np.abs(weights) ** 2).sum(axis=2).mean(axis=0))
    else:
        deviation = np.sqrt(tracked.noise_variance / tracked.noise_variance.mean())
        deviation = deviation.astype(np.float32)[:, None]
        own = _own_response(estimate.transpose(2, 0, 1) * deviation, known, layout)
        payload, channel, error = payload * deviation / own[:, None, None], known, 0.0
    power = (np.abs(channel @ weights) ** 2).mean(axis=(0, 1))
    return _demodulated(payload, channel, error, power, sync, tracked, layout)


def demodulate_sounding(
    samples: Complex, sync: Sync, layout: FrameLayout, estimator: Estimator
) -> Demodulated:
    """Estimate ``G_k`` from a whole sounding frame, less this receiver's own delay."""
    values, tracked = _demodulate(samples, sync, layout)
    estimate, variance = _least_squares(values, layout, sounding=True)
    # A delay left in would tilt this user's beam, and so every other user's view of it.
    estimate *= phasor(-_phase_slope(estimate, layout.carriers) * layout.carriers)
    smoothed, left = estimator(estimate, layout.carriers, variance)
    power = (np.abs(smoothed) ** 2).mean(axis=(0, 2)) / layout.tx_ports
    nothing = values[:, :0].transpose(2, 0, 1)
    channel = smoothed.transpose(2, 0, 1)
    return _demodulated(nothing, channel, float(left.mean()), power, sync, tracked, layout)


def _demodulate(samples: Complex, sync: Sync, layout: FrameLayout) -> tuple[Complex, Track]:
    """The data subcarriers, ``[antennas, symbols, carriers]``, steadied and with unit noise."""
    symbols = layout.ofdm_symbols(sounding=sync.header.sounding)
    bins = to_bins(samples, sync.start, symbols, layout, sync.dc, sync.cfo)
    subcarriers = layout.occupied[layout.tracking]
    known = layout.reference(symbols)
    pilots = bins[..., subcarriers] * known[:, layout.tracking].conj()
    tracked = track(pilots, subcarriers, sync.noise_variance)
    values = np.take(bins, layout.carriers, axis=-1)
    values *= tracked.correction(layout.carriers) * undo_delay(sync.delay, layout)[layout.data]
    references = values[:, REFERENCE_SYMBOLS] * known[REFERENCE_SYMBOLS, layout.data].conj()
    tail = values[:, -1] * known[-1, layout.data].conj()
    check_tail(references.mean(axis=1), tail, sync.noise_variance)
    values *= (tracked.noise_variance**-0.5).astype(np.float32)[:, None, None]
    return values, tracked


def _least_squares(
    values: Complex, layout: FrameLayout, *, sounding: bool
) -> tuple[Complex, float]:
    """The raw estimate ``[antennas, ports or beams, carriers]``, and the variance of each value."""
    cover = layout.cover(sounding=sounding)
    end = PREAMBLE_SYMBOLS + len(cover)
    training = (
        values[:, PREAMBLE_SYMBOLS:end]
        * layout.reference(end)[PREAMBLE_SYMBOLS:, layout.data].conj()
    )
    variance = cover.shape[1] / len(cover)
    return (variance * cover.conj().T) @ training, variance


def _phase_slope(values: Complex, carriers: Integer) -> float:
    """The mean rise in phase from one subcarrier to the next, of ``[..., carriers]`` values."""
    spread = np.zeros((*values.shape[:-1], carriers[-1] - carriers[0] + 1), dtype=np.complex64)
    spread[..., carriers - carriers[0]] = values
    slope = 0.0
    for lag in (1, 6):
        rise = np.vdot(spread[..., :-lag], spread[..., lag:])
        slope += float(np.angle(rise * np.exp(-1j * slope * lag))) / lag
    return slope


def _own_response(estimate: Complex, known: Complex, layout: FrameLayout) -> Complex:
    """The gain, phase and delay, as ``[carriers]`` factors, that best take ``known`` to it."""
    carriers = layout.carriers
    ratio = (estimate * known.conj()).sum(axis=(1, 2))
    weight = (np.abs(known) ** 2).sum(axis=(1, 2))
    slope = _phase_slope(ratio, carriers)
    offset = carriers - weight @ carriers / weight.sum()
    flat = ratio * phasor(-slope * carriers)
    gain = flat.sum() / weight.sum()
    slope += offset @ (flat / gain).imag / (weight @ offset**2)
    ramp = phasor(slope * carriers)
    return ramp * np.complex64(np.vdot(ramp, ratio) / weight.sum())


def _demodulated(
    received: Complex,
    channel: Complex,
    error: float,
    power: Real,
    sync: Sync,
    tracked: Track,
    layout: FrameLayout,
) -> Demodulated:
    per_sample = 1 / (2 * np.pi * layout.symbol_length)
    return Demodulated(
        received=received,
        channel=channel,
        noise_variance=1 + error,
        stream_power=power,
        snr=max(float(power.sum()) - error, 1e-3),
        cfo=sync.cfo + tracked.slope * per_sample,
        clock_ppm=-1e6 * tracked.drift * layout.fft_size * per_sample,
    )
