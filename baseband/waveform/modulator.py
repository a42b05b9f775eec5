"""The OFDM modulator: subcarrier values in, samples for each port out."""

import numpy as np

from baseband.arrays import Complex
from baseband.waveform.header import Header, header_chips
from baseband.waveform.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS, SYNC_SIGNS, FrameLayout
from baseband.waveform.ofdm import to_samples


def onto_carriers(values: np.ndarray, layout: FrameLayout) -> np.ndarray:
    """``[streams, vectors]`` as ``[carriers, streams, symbols]``, one OFDM symbol after another."""
    return values.reshape(len(values), layout.symbols, -1).transpose(2, 0, 1)


def with_beam_pilots(on_beams: Complex, layout: FrameLayout) -> Complex:
    """``[carriers, beams, symbols]`` after the pilots from which each user estimates ``G_k F``."""
    return np.concatenate([_training(layout, sounding=False), on_beams], axis=-1)


def sounding_frame(layout: FrameLayout, header: Header) -> Complex:
    """One sounding frame, ``[tx_ports, length]``, from which each user can estimate ``G_k``."""
    return ofdm_frame(_training(layout, sounding=True), layout, header)


def dac_scale(layout: FrameLayout, backoff_db: float) -> float:
    """The one factor that puts a frame's power, summed over ports, below one DAC's full scale.

    It is the same for every frame, so that a sounding predicts the level of the data.
    """
    return float(10 ** (-backoff_db / 20) * np.sqrt(layout.fft_size / len(layout.occupied)))


def _training(layout: FrameLayout, *, sounding: bool) -> Complex:
    """``[carriers, ports or beams, training symbols]``."""
    cover = layout.cover(sounding=sounding)
    reference = layout.reference(PREAMBLE_SYMBOLS + len(cover))[PREAMBLE_SYMBOLS:, layout.data]
    return reference.T[:, None, :] * cover.T


def ofdm_frame(body: Complex, layout: FrameLayout, header: Header) -> Complex:
    """``[carriers, tx_ports, symbols]`` and all that is broadcast, as ``[tx_ports, length]``."""
    known = layout.reference(layout.ofdm_symbols(sounding=header.sounding)).copy()
    chips = known[HEADER_SYMBOLS, layout.data]
    known[HEADER_SYMBOLS, layout.data] = chips * header_chips(header, chips.size).reshape(3, -1)
    grid = layout.broadcast.T[:, None, :] * known
    grid[:, PREAMBLE_SYMBOLS:-1, layout.data] = body.transpose(1, 2, 0)
    symbols = to_samples(grid, layout)
    prefixed = np.concatenate([symbols[..., -layout.cyclic_prefix :], symbols], axis=-1)
    half = to_samples(layout.broadcast.T * layout.sync_word(), layout)[:, : layout.fft_size // 2]
    gap = np.zeros((layout.tx_ports, layout.gap_length), dtype=np.complex64)
    sync = [sign * half for sign in SYNC_SIGNS]
    return np.concatenate([gap, *sync, prefixed.reshape(layout.tx_ports, -1)], axis=-1)
