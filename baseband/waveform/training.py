"""From the pilots of a demodulated frame to its channel: least squares, smoothing, interpolation.

Soundings and data frames take the same steps. A "port" here is a TX port in a sounding, and a
beam in a data frame.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real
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
    """

    positions: Integer
    reference: Complex
    cover: Complex
    carriers: Integer


def least_squares(
    values: Complex, symbol_noise: Real, layout: FrameLayout, *, sounding: bool
) -> RawEstimate:
    """Separate the ports in each block of pilots.

    Args:
        values: ``[carriers, antennas, OFDM symbols]``, the whole frame with unit noise.
        symbol_noise: ``[OFDM symbols]``, the factor by which bursts raise that noise.
    """
    positions, reference, cover, carriers = _known(layout, sounding)
    (symbols, per_tooth), (ports, pilots) = cover.shape, carriers.shape
    rise = symbol_noise[positions]
    if rise.max() > 1:
        weighted = cover.conj().T / rise[:, None]
        covariance = np.linalg.inv(weighted @ cover)
        despread = (covariance @ weighted).astype(np.complex64)[:, None]
        variance = covariance.diagonal(axis1=1, axis2=2).real
    else:
        despread = cover.conj().T * (per_tooth / symbols)
        variance = np.full((len(positions), per_tooth), per_tooth / symbols)
    separated = despread @ (values[:, :, positions].transpose(2, 1, 3, 0) * reference)
    if pilots < len(values):
        code = np.arange(ports) % per_tooth
        separated, variance = separated[:, :, code[:, None], carriers], variance[:, code]
    return RawEstimate(separated, variance, carriers)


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
    blocks, antennas, ports, pilots = raw.values.shape
    channel = np.empty((blocks, antennas, ports, len(layout.data)), np.complex64)
    error = np.empty((blocks, ports))
    comb, per_tooth = len(layout.data) // pilots, np.count_nonzero(raw.carriers[:, 0] == 0)
    for index, first in enumerate(range(0, ports, per_tooth)):
        tooth, own = tooth_of(layout.fft_size, comb, index), slice(first, first + per_tooth)
        values, variance = raw.values[:, :, own], raw.variance[:, own]
        if carrier_noise is not None:
            values = _towards_neighbours(values, tooth.pilots, 1 / carrier_noise[index::comb])
        values, left = _estimated(values, variance, tooth.pilots.copy(), estimator)
        if comb > 1:
            values = tooth.interpolated(values)
            left = np.maximum(left, variance * tooth.noise_after(left / variance))
        channel[:, :, own], error[:, own] = values, left
    return Estimate(channel.transpose(0, 3, 1, 2), error)


@lru_cache(maxsize=32)
def _known(layout: FrameLayout, sounding: bool) -> _Known:
    positions = layout.pilot_positions(sounding=sounding)
    reference = layout.reference(layout.ofdm_symbols(sounding=sounding))[:, layout.data]
    cover = layout.cover(sounding=sounding)[:, : layout.per_tooth(sounding=sounding)]
    carriers = layout.pilot_carriers(sounding=sounding)
    return _Known(positions, reference[positions].conj()[:, None], cover, carriers)


def _towards_neighbours(values: Complex, subcarriers: Integer, trust: Real) -> Complex:
    """Move each noisy value towards its neighbours' mean, as an estimator takes one variance."""
    near = np.exp(-np.abs(np.subtract.outer(subcarriers, subcarriers))) * trust[:, None] + 1e-30
    around = values @ (near / near.sum(axis=0))
    return (around + (values - around) * trust).astype(np.complex64)


def _estimated(
    values: Complex, variance: Real, subcarriers: Integer, estimator: Estimator
) -> tuple[Complex, Real]:
    """The estimator takes one variance for all values, so they are first scaled to have it."""
    least = float(variance.min())
    scale = np.sqrt(variance / least).astype(np.float32)[:, None, :, None]
    better, left = estimator((values / scale).reshape(-1, *values.shape[2:]), subcarriers, least)
    return better.reshape(values.shape) * scale, left * variance / least
