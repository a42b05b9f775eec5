"""Perfect CSI on a channel that moves within a frame.

The receiver still finds its carrier offset, phase and clock from the tracking pilots. The
channel's change is first removed from those pilots, so that it is not counted twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Complex, squared
from baseband.waveform.frame_channel import FrameChannel
from baseband.waveform.layout import FrameLayout
from baseband.waveform.ofdm import to_bins
from baseband.waveform.sync import Sync
from baseband.waveform.training import training_of


@dataclass(frozen=True, eq=False)
class MovingChannel:
    """One user's true channel over the noise deviation, on each OFDM symbol of a data frame.

    Attributes:
        on_beams: ``G_k F``, ``[OFDM symbols, carriers, antennas, beams]``.
        on_pilots: ``[antennas, tracking pilots, OFDM symbols]``, through the broadcast beam.
    """

    on_beams: Complex
    on_pilots: Complex

    def in_frame(self, layout: FrameLayout, weights: Complex) -> FrameChannel:
        """The channel as an estimator without error would give it, for ``M`` on each carrier.

        Motion then adds only the interference between subcarriers, ``|Δ|² / 12`` for each stream.
        ``Δ`` is the change of ``G_k F M`` from one end of an FFT window to the other.
        """
        own, payload = np.abs(layout.cover(sounding=False)), layout.payload_positions
        blocks = self.on_beams[layout.pilot_positions(sounding=False)]
        at_pilots = np.einsum("tlcab,lb->tcab", blocks, own / own.sum(axis=0))
        step = (self.on_beams[payload + 1] - self.on_beams[payload - 1]) / 2
        change = step @ weights * (layout.fft_size / layout.symbol_length)
        between = squared(change).sum(axis=3).mean(axis=(1, 2)) / 12
        on_payload = self.on_beams[training_of(layout, sounding=False).payload]
        return FrameChannel(at_pilots, np.zeros(layout.beams), 0.0, between, on_payload)

    def without_doppler(self, sync: Sync, samples: Complex, layout: FrameLayout) -> Sync:
        """``sync`` with the Doppler shift removed from its carrier offset."""
        symbols = len(self.on_beams)
        bins = to_bins(samples, sync.start, symbols, layout, sync.dc, sync.cfo)
        reference = layout.reference(symbols)[:, layout.tracking].T
        matched = bins[:, layout.occupied[layout.tracking]] * (reference * self.on_pilots).conj()
        step = np.angle(np.vdot(matched[..., :-1], matched[..., 1:]))
        return replace(sync, cfo=sync.cfo + float(step) / (2 * np.pi * layout.symbol_length))

    def held_still(self, pilots: Complex) -> Complex:
        """The tracking ``pilots`` as a still channel of the same mean amplitude would give them.

        The channel's phase is rotated away. Its change of amplitude is subtracted, because
        dividing by it would raise the noise in a fade.
        """
        amplitude = np.abs(self.on_pilots)
        aligned = pilots * np.exp(-1j * np.angle(self.on_pilots))
        # The receiver's own response on each pilot, roughly, by least squares over nearby symbols.
        symbols = np.arange(pilots.shape[2])
        nearby = 1 / (1 + np.abs(np.subtract.outer(symbols, symbols))) ** 2
        own = (aligned * amplitude).sum(axis=0) @ nearby / ((amplitude**2).sum(axis=0) @ nearby)
        return aligned - own * (amplitude - amplitude.mean(axis=2, keepdims=True))
