"""The OFDM modulator: subcarrier values in, samples for each port out."""

from functools import lru_cache

import numpy as np
from scipy import fft

from baseband.arrays import Complex
from baseband.waveform.header import FrameHeader, header_chips
from baseband.waveform.layout import HEADER_SYMBOLS, PREAMBLE_SYMBOLS, SYNC_SIGNS, FrameLayout


def onto_carriers(values: np.ndarray, layout: FrameLayout) -> np.ndarray:
    """``[streams, vectors]`` as ``[carriers, streams, symbols]``, one OFDM symbol after another."""
    return values.reshape(len(values), layout.symbols, -1).transpose(2, 0, 1)


def with_beam_pilots(on_beams: Complex, layout: FrameLayout) -> Complex:
    """``[carriers, beams, symbols]`` among the pilots from which each user estimates ``G_k F``."""
    body = _pilots(layout, sounding=False).copy()
    body[:, :, layout.payload_positions - PREAMBLE_SYMBOLS] = on_beams
    return body


def sounding_frame(layout: FrameLayout, header: FrameHeader) -> Complex:
    """One sounding frame, ``[tx_ports, length]``, from which each user can estimate ``G_k``."""
    return ofdm_frame(_pilots(layout, sounding=True), layout, header)


def dac_scale(layout: FrameLayout, backoff_db: float) -> float:
    """The one factor that puts a frame's power, summed over ports, below one DAC's full scale.

    It is the same for every frame, so that a sounding predicts the level of the data.
    """
    return float(10 ** (-backoff_db / 20) * np.sqrt(layout.fft_size / len(layout.occupied)))


@lru_cache(maxsize=4)
def _pilots(layout: FrameLayout, *, sounding: bool) -> Complex:
    """``[carriers, ports or beams, symbols]`` from the preamble to the tail, with no payload."""
    cover, positions = layout.cover(sounding=sounding), layout.pilot_positions(sounding=sounding)
    reference = layout.reference(layout.ofdm_symbols(sounding=sounding))[:, layout.data].T
    ports = cover.shape[1]
    on_comb = np.zeros((len(layout.data), ports, 1), np.float32)
    on_comb[layout.pilot_carriers(sounding=sounding), np.arange(ports)[:, None]] = 1
    frame = np.zeros((len(layout.data), ports, reference.shape[1]), np.complex64)
    for block in positions:
        frame[:, :, block] = reference[:, None, block] * cover.T * on_comb
    return frame[:, :, PREAMBLE_SYMBOLS:-1]


def ofdm_frame(body: Complex, layout: FrameLayout, header: FrameHeader) -> Complex:
    """``[carriers, tx_ports, symbols]`` and all that is broadcast, as ``[tx_ports, length]``."""
    # This part depends on the frame's length alone, so all layouts of a run share it.
    start, known = _unchanging(layout.with_beams(1), header.sounding)
    bins = known.copy()
    prefix = layout.cyclic_prefix
    chips = header_chips(header, 3 * len(layout.data)).reshape(3, 1, -1)
    bins[layout.carriers, :, HEADER_SYMBOLS] *= chips.T
    bins[layout.carriers, :, PREAMBLE_SYMBOLS:-1] = body
    symbols = fft.ifft(bins, axis=0, norm="ortho", overwrite_x=True).transpose(1, 2, 0)
    frame = np.empty((layout.tx_ports, layout.length(sounding=header.sounding)), np.complex64)
    frame[:, : layout.first_symbol] = start
    prefixed = frame[:, layout.first_symbol :].reshape(layout.tx_ports, -1, layout.symbol_length)
    prefixed[..., prefix:] = symbols
    prefixed[..., :prefix] = prefixed[..., -prefix:]
    return frame


@lru_cache(maxsize=4)
def _unchanging(layout: FrameLayout, sounding: bool) -> tuple[Complex, Complex]:
    """The samples of the gap and the sync word, and the bins of the reference on every symbol."""
    size = layout.fft_size
    reference = layout.reference(layout.ofdm_symbols(sounding=sounding))
    bins = np.zeros((size, layout.tx_ports, len(reference)), np.complex64)
    bins[layout.occupied] = layout.broadcast[:, :, None] * reference.T[:, None]
    word = np.zeros((size, layout.tx_ports), np.complex64)
    word[layout.occupied] = layout.broadcast * layout.sync_word()[:, None]
    half = fft.ifft(word, axis=0, norm="ortho")[: size // 2].T
    gap = np.zeros((layout.tx_ports, layout.gap_length), dtype=np.complex64)
    return np.concatenate([gap, *(sign * half for sign in SYNC_SIGNS)], axis=-1), bins
