"""From the pilots of a demodulated frame to its channel: least squares, smoothing, interpolation.

Soundings and data frames take the same steps. A "port" here is a TX port in a sounding, and a beam
in a data frame. ``values`` is a whole frame with unit noise, ``[carriers, antennas, symbols]``.
``rise`` is the factor by which steady interference raises that noise, ``[carriers]``.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, energy
from baseband.kernels.jit import kernel
from baseband.kernels.solves import power
from baseband.waveform.comb import tooth_of
from baseband.waveform.estimation import Estimator, estimate_frames, phase_slope
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import phasor


class Estimate(NamedTuple):
    """``[blocks, antennas, ports, carriers]``, and the error variance ``[blocks, ports]``.

    Before interpolation, each port has only the subcarriers of its pilots.
    """

    values: Complex
    variance: Real

    @property
    def by_carrier(self) -> Complex:
        """``[blocks, carriers, antennas, ports]``."""
        return self.values.transpose(0, 3, 1, 2)


class Training:
    """The blocks of pilots in the data frames of one layout, or in its soundings.

    Attributes:
        positions: ``[blocks, symbols]``, where the pilots lie among the OFDM symbols.
        payload: Where a data frame's payload lies. If possible this is a slice, which is faster.
        subcarriers: ``[ports, pilots]``, the subcarrier numbers of each port's pilots.
        is_simple: There is one block, and each port has pilots on all subcarriers.
    """

    def __init__(self, layout: FrameLayout, *, sounding: bool) -> None:
        self.layout, self.positions = layout, layout.pilot_positions(sounding=sounding)
        places = layout.payload_positions
        self.payload = slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places
        self._carriers = layout.pilot_carriers(sounding=sounding)
        self.subcarriers = layout.carriers[self._carriers]
        self._comb, self._size = layout.comb(sounding=sounding), layout.per_tooth(sounding=sounding)
        reference = layout.reference(layout.ofdm_symbols(sounding=sounding))[:, layout.data]
        self._reference = reference[self.positions].conj()[:, None]
        self._cover = layout.cover(sounding=sounding)[:, : self._size]
        self._code = np.arange(len(self._carriers)) % self._size
        # Least squares under even noise, and its error.
        variance = self._size / len(self._cover)
        self._despread = self._cover.conj().T * variance
        self._variance = np.full((len(self.positions), len(self._code)), variance)
        self.is_simple = len(self.positions) == self._comb == 1

    def of_batch(self, frames: Sequence[Complex], estimator: Estimator) -> tuple[Complex, Real]:
        """``least_squares`` and ``smoothed`` for the ``values`` of many frames at once.

        The training must be simple, and the frames must be free of interference.

        Returns:
            ``[frames, carriers, antennas, ports]``, and the error variance ``[frames, ports]``.
        """
        block = slice(self.positions[0, 0], self.positions[0, -1] + 1)
        pilots = np.array([values[:, :, block].transpose(1, 2, 0) for values in frames])
        raw = self._despread @ (pilots * self._reference)
        variance = self._variance.item(0)
        channels, errors = estimate_frames(estimator, raw, self.layout.carriers, variance)
        return np.ascontiguousarray(channels.transpose(0, 3, 1, 2)), errors

    def least_squares(self, values: Complex, symbol_noise: Real) -> Estimate:
        """Separate the ports in each block. ``symbol_noise`` is the rise from bursts."""
        despread, variance, rise = self._despread, self._variance, symbol_noise.take(self.positions)
        if max(rise.ravel().tolist()) > 1:
            weighted = self._cover.conj().T / rise[:, None]
            covariance = np.linalg.inv(weighted @ self._cover)
            despread = (covariance @ weighted).astype(np.complex64)[:, None]
            variance = covariance.diagonal(axis1=1, axis2=2).real[:, self._code]
        separated = despread @ self._pilots(values)
        if self._comb > 1:
            separated = separated[:, :, self._code[:, None], self._carriers]
        return Estimate(separated, variance)

    def noise(self, values: Complex) -> Real:
        """``[antennas]``, the noise in a sounding's ``values``, which the tracking pilots put at 1.

        Those few pilots give it within 0.35 dB, and an adaptive link would lose that from its
        rates. The residual of least squares has up to eight times as many values.
        """
        count, antennas, symbols = values.shape
        (pilots,) = self._pilots(values)
        residual = (pilots - self._cover @ (self._despread @ pilots)).reshape(antennas, -1)
        freedom = (len(self._cover) - self._size) * count
        tracking = len(self.layout.tracking) * (symbols - 1)
        return (energy(residual, axis=1) + tracking) / (freedom + tracking)

    def without_delay(self, raw: Estimate, rise: Real | None) -> Estimate:
        """The estimates without their mean delay, which in a sounding is the receiver's."""
        trusted = raw.values if rise is None else raw.values / rise[self._carriers]
        ramp = phasor(-phase_slope(trusted, self.subcarriers) * self.subcarriers)
        return Estimate(raw.values * ramp, raw.variance)

    def smoothed(self, raw: Estimate, estimator: Estimator, rise: Real | None = None) -> Estimate:
        """The estimator's result, on every data subcarrier."""
        if self._comb == 1:
            channel, share = _estimated(raw, self.layout.carriers, estimator, rise)
            return Estimate(channel, raw.variance * share)

        # A comb has too little energy for each port to spend a term on the receiver's timing error.
        rows = np.ascontiguousarray(raw.values)
        ramp = phasor(_small_slope(rows, self.subcarriers, raw.variance) * self.layout.carriers)
        level = rows * ramp.conj()[self._carriers]
        channel = np.empty((*level.shape[:3], len(ramp)), np.complex64)
        shares = np.empty(len(self._carriers))
        for number, first in enumerate(range(0, len(shares), self._size)):
            tooth = tooth_of(self.layout.fft_size, self._comb, number)
            ports = slice(first, first + self._size)
            on_tooth = Estimate(level[:, :, ports], raw.variance[:, ports])
            tooth_rise = None if rise is None else rise[number :: self._comb]
            better, share = _estimated(on_tooth, tooth.pilots, estimator, tooth_rise)
            channel[:, :, ports] = tooth.interpolated(better)
            shares[ports] = np.maximum(share, tooth.noise_after(share))
        return Estimate(channel * ramp, raw.variance * shares)

    def _pilots(self, values: Complex) -> Complex:
        """``[blocks, antennas, symbols, carriers]``, divided by the reference values."""
        return values.take(self.positions, axis=2).transpose(2, 1, 3, 0) * self._reference


training_of = lru_cache(maxsize=32)(Training)


@kernel
def _small_slope(values: Complex, subcarriers: Integer, variance: Real) -> float:
    """The phase slope that all ports have in common, by least squares, if it is small."""
    blocks, antennas, ports, pilots = values.shape
    turn = flat_power = signal = 0.0
    for block, antenna, port in np.ndindex(blocks, antennas, ports):
        centre, level, rise, spread = subcarriers[port].sum() / pilots, 0j, 0j, 0.0
        for pilot in range(pilots):
            value, offset = values[block, antenna, port, pilot], subcarriers[port, pilot] - centre
            level += value / pilots
            rise += value * offset
            spread += offset * offset
            signal += (power(value) - variance[block, port]) / pilots
        turn += (rise * level.conjugate()).imag / spread
        flat_power += power(level)
    return turn / max(flat_power, signal, 1e-30)


def _estimated(
    raw: Estimate, subcarriers: Integer, estimator: Estimator, rise: Real | None
) -> tuple[Complex, Real]:
    """The estimator's result on one tooth, and the share of each port's variance that is left.

    The estimator takes the blocks as further antennas, so it smooths all of them alike.
    """
    values, variances = raw.values, raw.variance.ravel().tolist()
    if rise is not None:  # move each noisy value towards the mean of its neighbours
        near = np.exp(-np.abs(np.subtract.outer(subcarriers, subcarriers))) / rise[:, None] + 1e-30
        around = values @ (near / near.sum(axis=0))
        values = (around + (values - around) / rise).astype(np.complex64)
    least, scale = min(variances), None
    if max(variances) > least:  # the estimator takes one variance, so all values are scaled to it
        scale = np.sqrt(raw.variance / least).astype(np.float32)[:, None, :, None]
        values = values / scale
    better, left = estimator(values.reshape(-1, *values.shape[2:]), subcarriers, least)
    better = better.reshape(values.shape)
    return better if scale is None else better * scale, left / least
