"""From the samples of a batch of frames to their FFT bins, without DC, tones or carrier offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baseband.arrays import Complex, Real, energy
from baseband.waveform.interference import steady_bins, steady_dc, without_tones
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import early_samples, fill_bins
from baseband.waveform.sync import Sync
from baseband.waveform.window import window_shift


class Spectra(NamedTuple):
    """Each field has one entry for each frame.

    Attributes:
        bins: ``[antennas, fft_size, symbols]``.
        late: The delay that is left in ``bins``, in radians from one subcarrier to the next.
        power: The signal and noise on one data subcarrier, without bursts and tones.
        gap_power: The mean power in the silent gap.
        cut: If tones were cut out, the share of each data subcarrier that went with them.
    """

    bins: Complex
    late: list[float]
    power: Real
    gap_power: list[float]
    cut: list[Real | None]


def spectra_of(samples: Sequence[Complex], syncs: Sequence[Sync], layout: FrameLayout) -> Spectra:
    """The frames at ``syncs``, each in its own ``[antennas, count]`` samples, and of one kind."""
    sounding = syncs[0].header.sounding
    length, symbols = layout.length(sounding=sounding), layout.ofdm_symbols(sounding=sounding)
    frames = [
        np.ascontiguousarray(each[:, : sync.start + min(length, sync.available)], np.complex64)
        for each, sync in zip(samples, syncs, strict=True)
    ]
    dc = np.array([sync.dc for sync in syncs], np.complex64)
    gaps, gap_power = _gaps(frames, syncs, layout, dc)
    noisy = [at for at, sync in enumerate(syncs) if gap_power[at] > 2 * sync.noise_variance]
    if noisy:
        dc[noisy] = [steady_dc(frames[at], syncs[at], layout) for at in noisy]
        gaps, gap_power = _gaps(frames, syncs, layout, dc)

    steady = steady_bins(gaps)
    cut: list[Real | None] = [None] * len(frames)
    if steady.any():
        for at in np.flatnonzero(steady.any(axis=1)).tolist():
            if notched := without_tones(frames[at], syncs[at], layout, dc[at], steady[at]):
                frames[at], cut[at] = notched
                dc[at] = 0
        _, gap_power = _gaps(frames, syncs, layout, dc)

    bins = np.empty((*dc.shape, layout.fft_size, symbols), np.complex64)
    late = []
    for at, (frame, sync) in enumerate(zip(frames, syncs, strict=True)):
        shift = window_shift(frame, sync, layout, dc[at])
        fill_bins(frame, sync.start + shift, layout, dc[at], sync.cfo, bins[at])
        late.append(2 * math.pi * (sync.delay - shift + early_samples(layout)) / layout.fft_size)

    # The median, so that bursts and tones do not count.
    some = np.abs(bins[..., :: -(-symbols // 8)].take(layout.carriers, axis=2))
    ranked = np.sort(some.reshape(len(bins), -1))
    power = ranked[:, ranked.shape[1] // 2].astype(float) ** 2 / math.log(2)
    return Spectra(bins, late, power, gap_power, cut)


def _gaps(
    frames: Sequence[Complex], syncs: Sequence[Sync], layout: FrameLayout, dc: Complex
) -> tuple[Complex, list[float]]:
    """The silent gaps without ``dc``, ``[frames, antennas, count]``, and their mean powers."""
    pairs = zip(frames, syncs, strict=True)
    gaps = np.array([frame[:, layout.silence(sync.start)] for frame, sync in pairs]) - dc[..., None]
    values = gaps.reshape(len(gaps), -1)
    return gaps, [total / values.shape[1] for total in energy(values, axis=1).tolist()]
