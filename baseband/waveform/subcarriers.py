"""From the FFT bins of a frame to its data subcarriers, with the phase tracked and unit noise.

Soundings and data frames both take these steps. They end with a check for dropped samples.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Integer, Real, squared
from baseband.waveform.header import header_chips
from baseband.waveform.interference import FAINTEST, raised_noise
from baseband.waveform.layout import GROUP, PREAMBLE_SYMBOLS, REFERENCE_SYMBOLS, FrameLayout
from baseband.waveform.moving_channel import MovingChannel
from baseband.waveform.spectrum import Spectrum
from baseband.waveform.subcarrier_kernels import derotated, measure_references, pilot_rows
from baseband.waveform.sync import Sync
from baseband.waveform.tracking import BrokenFrame, Track, TrackingPilots, track, track_fading

# Eight pilots that fade independently are this well correlated about once in 1e5 frames.
_ALIKE = 0.9
# All users receive the same header.
_cached_chips = lru_cache(maxsize=16)(header_chips)


class Subcarriers(NamedTuple):
    """One frame's data subcarriers.

    Attributes:
        values: ``[carriers, antennas, OFDM symbols]``.
        carrier_noise: ``[carriers]``, the factor by which steady interference raises the noise, if
            there is any.
    """

    values: Complex
    tracked: Track
    carrier_noise: Real | None

    @property
    def is_undisturbed(self) -> bool:
        """Whether the channel is still, and there are no bursts or tones."""
        if self.carrier_noise is not None or self.tracked.motion is not None:
            return False
        return max(self.tracked.symbol_noise.tolist()) == 1


def subcarriers_of(
    spectrum: Spectrum, sync: Sync, layout: FrameLayout, true: Complex | MovingChannel | None = None
) -> Subcarriers:
    """The frame at ``sync``. Raises ``BrokenFrame`` if samples are missing from it.

    Args:
        true: The true channel, if the receiver has perfect CSI.
    """
    subcarriers, known, _ = _references(layout, sync.header.sounding)
    rows = pilot_rows(spectrum.bins, subcarriers, known)
    if isinstance(true, MovingChannel):
        held = true.held_still(rows.T.reshape(-1, *known.shape))
        rows = held.reshape(-1, len(rows)).T.astype(complex, order="C")
    pilots = TrackingPilots(rows, subcarriers, sync.noise_variance, spectrum.power)
    try:
        return _corrected(spectrum, track(pilots), sync, layout, true)
    except BrokenFrame:  # in strong noise, a fade may show only in the last symbol
        fade = track_fading(pilots)
        if fade is None:
            raise
        return _corrected(spectrum, fade, sync, layout, true)


@lru_cache(maxsize=32)
def _references(layout: FrameLayout, sounding: bool) -> tuple[Integer, Complex, Complex]:
    """The tracking pilots' subcarriers, and the conjugate reference values on them and the data."""
    values = layout.reference(layout.ofdm_symbols(sounding=sounding)).T.conj()
    on_pilots, on_data = (np.ascontiguousarray(values[at]) for at in (layout.tracking, layout.data))
    return layout.occupied[layout.tracking], on_pilots, on_data


def _corrected(
    spectrum: Spectrum,
    tracked: Track,
    sync: Sync,
    layout: FrameLayout,
    true: Complex | MovingChannel | None,
) -> Subcarriers:
    """Remove the tracked phase, measure each subcarrier's noise, and check the frame's end."""
    antennas, _, symbols = spectrum.bins.shape
    # A fade turns the phase sharply near a null. Removing that turn helps a single estimate to
    # last, but leaves a channel that is harder to interpolate.
    repeated = not sync.header.sounding and layout.pilot_blocks > 1
    if true is not None or not repeated:
        tracked = tracked.with_common_phase()
    if repeated and tracked.motion is None:
        tracked = tracked.straightened(antennas * len(layout.tracking))
    scale = tracked.noise_variance**-0.5
    values = derotated(
        spectrum.bins, layout.carriers, tracked.phase, spectrum.late, tracked.drift, scale
    )
    if isinstance(true, MovingChannel):
        # Its fades were removed from the pilots, so they would look like interference or a break.
        return Subcarriers(values, replace(tracked, symbol_noise=np.ones(symbols)), None)

    _, _, known = _references(layout, sync.header.sounding)
    chips = _cached_chips(sync.header, 3 * len(values))
    quiet, scatter, ends = measure_references(values, known, chips, tracked.symbol_noise, scale)
    rise = _carrier_noise(scatter, quiet, spectrum, tracked)
    if rise is not None:
        ends *= rise**-0.5
    noise = sync.noise_variance if rise is None else tracked.mean_noise
    # A preamble that is itself smeared, as at a wrong sample rate, would let any tail pass.
    noise = min(noise, 1.2 * spectrum.gap_power)
    if _tail_differs(ends[0], ends[1], noise, tracked):
        raise BrokenFrame
    if tracked.faded is not None and _tail_is_no_reference(ends[1], layout, noise, tracked):
        raise BrokenFrame
    return Subcarriers(values, tracked, rise)


def _carrier_noise(scatter: Real, quiet: int, spectrum: Spectrum, tracked: Track) -> Real | None:
    """The rise of the noise, if any, from the ``scatter`` of the preamble's ``quiet`` symbols."""
    snr, rise = spectrum.power / tracked.mean_noise, None
    least = FAINTEST * snr  # the scatter that the signal itself can cause
    if tracked.motion is not None:  # some subcarriers fade much faster than the mean
        least += 10 * tracked.motion.variation(np.arange(PREAMBLE_SYMBOLS))
    least = max(least, 1.0)
    if quiet >= 3:
        variance = scatter / (len(spectrum.bins) * (quiet - 1))
        raised = raised_noise(variance, quiet - 1.0, least, math.inf)
        if max(raised.tolist()) > 1:
            rise = np.where(raised > 1, raised * least, 1)
    if spectrum.cut is not None and spectrum.cut.any():
        return np.maximum(1 if rise is None else rise, 1 + spectrum.cut * snr)
    return rise


def _tail_differs(preamble: Complex, tail: Complex, noise: float, tracked: Track) -> bool:
    """Whether the last reference symbol is unlike the mean of the first two.

    This finds drops that the pilots miss: one that rotates them all alike, and one buried in noise.
    """
    preamble_energy = float(np.vdot(preamble, preamble).real)
    tail_energy = float(np.vdot(tail, tail).real)
    by_symbol = tracked.symbol_noise.tolist()
    preamble_rise, tail_rise = sum(by_symbol[REFERENCE_SYMBOLS]) / 2, by_symbol[-1]
    preamble_noise = (noise + (preamble_rise - 1) * tracked.mean_noise) / 2
    tail_noise = noise + (tail_rise - 1) * tracked.mean_noise
    first = max(preamble_energy - preamble_noise * tail.size, 0)
    last = max(tail_energy - tail_noise * tail.size, 0)
    # The tail may have faded, but not to silence. Silence is the next frame's gap, after a drop.
    expected = math.sqrt(first * max(last, min(first, 4 * noise * tail.size)))
    if max(preamble_rise, tail_rise) > 1:  # then the energies are mostly the burst's
        expected = min(first, tracked.signal * tail.size)
    if tracked.faded is not None:
        # Expect no more correlation than the pilots show. They are few, so theirs must be high.
        start, end = tracked.faded[2], tracked.faded[-1]
        match = abs(np.vdot(start, end))
        if match < _ALIKE * np.linalg.norm(start) * np.linalg.norm(end):
            return False
        expected = min(math.sqrt(first * last), match * tail.size / len(end))
    deviation = math.sqrt((preamble_energy * tail_noise + tail_energy * preamble_noise) / 2)
    least = min(expected / 2 - deviation, expected - 5 * deviation)
    return bool(abs(np.vdot(preamble, tail)) < least)


def _tail_is_no_reference(tail: Complex, layout: FrameLayout, noise: float, tracked: Track) -> bool:
    """Whether the last symbol, ``[antennas, carriers]``, is not a reference symbol in any channel.

    In a reference symbol, neighbouring subcarriers that share a broadcast beam are nearly equal.
    """
    lower = np.flatnonzero((np.diff(layout.carriers) == 1) & (np.diff(layout.data // GROUP) == 0))
    products = tail[:, lower + 1] * tail[:, lower].conj()
    power = float(squared(tail).mean())
    expected = min(power - noise, tracked.signal)  # any more than that is from a burst
    deviation = power / math.sqrt(2 * products.size)
    least = min(0.4 * expected, 0.9 * expected - 3.5 * deviation)
    # Silence may be a fade. After disturbed pilots, it is the next frame's gap.
    if tracked.symbol_noise.max() > 1 or tracked.mean_noise > 1.3 * noise:
        least = max(least, min(3 * deviation, tracked.signal / 4))
    return bool(abs(products.mean()) < least)
