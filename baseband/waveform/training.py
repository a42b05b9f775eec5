"""From the pilots of a demodulated frame to its channel: least squares, smoothing, interpolation.

Soundings and data frames take the same steps. A "port" here is a TX port in a sounding, and a
beam in a data frame.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.comb import tooth_of
from baseband.waveform.estimation import Estimator, phase_slope
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import phasor


@dataclass(frozen=True, eq=False)
class RawEstimate:
    """Least-squares estimates on each port's own subcarriers. Their errors are independent.

    Attributes:
        values: ``[blocks, antennas, ports, pilots]``.
        variance: ``[blocks, ports]``, that of their error.
        carriers: ``[ports, pilots]``, the data subcarrier of each value, counted from 0.
    """

    values: Complex
    variance: Real
    carriers: Integer


class Estimate(NamedTuple):
    """``[blocks, carriers, antennas, ports]``, and its error variance ``[blocks, ports]``."""

    channel: Complex
    error: Real


class _Known(NamedTuple):
    """What is the same in all data frames of a layout, or in all its soundings.

    Attributes:
        positions: ``[blocks, symbols]``, where the pilots lie.
        reference: ``[blocks, 1, symbols, carriers]``, the conjugates of their reference values.
        cover: ``[symbols, ports of one tooth]``.
        despread: Least squares for that code under even noise, and ``variance`` its error.
    """

    positions: Integer
    reference: Complex
    cover: Complex
    despread: Complex
    variance: Real
    carriers: Integer


def least_squares(
    values: Complex, symbol_noise: Real, layout: FrameLayout, *, sounding: bool
) -> RawEstimate:
    """Separate the ports in each block of pilots.

    Args:
        values: ``[carriers, antennas, OFDM symbols]``, the whole frame with unit noise.
        symbol_noise: ``[OFDM symbols]``, the factor by which bursts raise that noise.
    """
    positions, reference, cover, despread, variance, carriers = _known(layout, sounding)
    rise = symbol_noise[positions]
    if max(rise.ravel().tolist()) > 1:
        weighted = cover.conj().T / rise[:, None]
        covariance = np.linalg.inv(weighted @ cover)
        despread = (covariance @ weighted).astype(np.complex64)[:, None]
        variance = covariance.diagonal(axis1=1, axis2=2).real
    separated = despread @ (values.take(positions, axis=2).transpose(2, 1, 3, 0) * reference)
    if carriers.shape[1] < len(values):
        code = np.arange(len(carriers)) % cover.shape[1]
        separated, variance = separated[:, :, code[:, None], carriers], variance[:, code]
    return RawEstimate(separated, variance, carriers)


def sounding_noise(values: Complex, layout: FrameLayout) -> Real:
    """``[antennas]``, the noise in a sounding's ``values``, which the tracking pilots put at 1.

    Those few pilots give it within 0.35 dB, and an adaptive link would lose that from its rates.
    What least squares leaves of the ports' pilots has up to eight times as many values.
    """
    positions, reference, cover, despread, _, _ = _known(layout, True)
    pilots = values[:, :, positions[0]].transpose(1, 2, 0) * reference[0]
    left = squared(pilots - cover @ (despread @ pilots)).sum(axis=(1, 2))
    freedom = (cover.shape[0] - cover.shape[1]) * len(values)
    tracking = len(layout.tracking) * (values.shape[2] - 1)
    return np.asarray((left + tracking) / (freedom + tracking))


def without_delay(raw: RawEstimate, layout: FrameLayout, carrier_noise: Real | None) -> RawEstimate:
    """The estimates without their mean delay, which in a sounding is the receiver's own."""
    trusted = raw.values if carrier_noise is None else raw.values / carrier_noise[raw.carriers]
    subcarriers = layout.carriers[raw.carriers]
    slope = phase_slope(trusted, subcarriers)
    return replace(raw, values=raw.values * phasor(-slope * subcarriers))


def smoothed(
    raw: RawEstimate, layout: FrameLayout, estimator: Estimator, carrier_noise: Real | None = None
) -> Estimate:
    """The estimator's result, on every data subcarrier.

    The estimator takes the blocks as further antennas, so it smooths all of them alike.

    Args:
        carrier_noise: ``[carriers]``, the factor by which steady interference raises the noise.
    """
    comb = len(layout.data) // raw.carriers.shape[1]
    if comb == 1:
        channel, error = _estimated(raw, layout.carriers, estimator, carrier_noise)
        return Estimate(channel.transpose(0, 3, 1, 2), error)

    # A comb has too little energy for each port to spend a term on the receiver's timing error.
    slope = _small_slope(raw, layout)
    level = raw.values * phasor(-slope * layout.carriers[raw.carriers])
    channel = np.empty((*level.shape[:3], len(layout.data)), np.complex64)
    error = np.empty(raw.variance.shape)
    for first in np.unique(raw.carriers[:, 0]).tolist():
        tooth, own = tooth_of(layout.fft_size, comb, first), raw.carriers[:, 0] == first
        on_tooth = RawEstimate(level[:, :, own], raw.variance[:, own], raw.carriers[own])
        values, left = _estimated(on_tooth, tooth.pilots, estimator, carrier_noise)
        channel[:, :, own] = tooth.interpolated(values)
        interpolated_noise = on_tooth.variance * tooth.noise_after(left / on_tooth.variance)
        error[:, own] = np.maximum(left, interpolated_noise)
    channel *= phasor(slope * layout.carriers)
    return Estimate(channel.transpose(0, 3, 1, 2), error)


@lru_cache(maxsize=32)
def _known(layout: FrameLayout, sounding: bool) -> _Known:
    positions = layout.pilot_positions(sounding=sounding)
    reference = layout.reference(layout.ofdm_symbols(sounding=sounding))[:, layout.data]
    cover = layout.cover(sounding=sounding)[:, : layout.per_tooth(sounding=sounding)]
    symbols, ports = cover.shape
    return _Known(
        positions,
        reference[positions].conj()[:, None],
        cover,
        despread=cover.conj().T * (ports / symbols),
        variance=np.full((len(positions), ports), ports / symbols),
        carriers=layout.pilot_carriers(sounding=sounding),
    )


def _small_slope(raw: RawEstimate, layout: FrameLayout) -> float:
    """The phase slope that all ports have in common, by least squares, if it is small."""
    offsets = layout.carriers[raw.carriers]
    offsets = offsets - offsets.mean(axis=1, keepdims=True)
    level = raw.values.mean(axis=-1)
    rise = (raw.values * offsets).sum(axis=-1) / (offsets**2).sum(axis=1)
    power = max(squared(level).mean(), squared(raw.values).mean() - raw.variance.mean(), 1e-30)
    return float((rise * level.conj()).imag.mean() / power)


def _towards_neighbours(values: Complex, subcarriers: Integer, trust: Real) -> Complex:
    """Move each noisy value towards its neighbours' mean."""
    near = np.exp(-np.abs(np.subtract.outer(subcarriers, subcarriers))) * trust[:, None] + 1e-30
    around = values @ (near / near.sum(axis=0))
    return (around + (values - around) * trust).astype(np.complex64)


def _estimated(
    raw: RawEstimate, subcarriers: Integer, estimator: Estimator, carrier_noise: Real | None
) -> tuple[Complex, Real]:
    """The estimator's result on one tooth. It takes one variance, so all values are given that."""
    values, variances = raw.values, raw.variance.ravel().tolist()
    if carrier_noise is not None:
        values = _towards_neighbours(values, subcarriers, 1 / carrier_noise[raw.carriers[0]])
    least, scale = min(variances), None
    if max(variances) > least:
        scale = np.sqrt(raw.variance / least).astype(np.float32)[:, None, :, None]
        values = values / scale
    better, left = estimator(values.reshape(-1, *values.shape[2:]), subcarriers.copy(), least)
    better = better.reshape(values.shape)
    return better if scale is None else better * scale, raw.variance * (left / least)
