"""The linear MMSE receiver, which treats all other streams as Gaussian noise.

An adaptive link chooses its rates for this receiver, and cancels only decoded codewords.
"""

from collections.abc import Sequence

import numpy as np

from baseband.arrays import Bits, Complex, Real
from baseband.detection.detector import Detection, Detector, StreamDetector, StreamOutput
from baseband.detection.likelihoods import qam_llrs
from baseband.detection.model import SAMPLE_ROUNDING, LinearModel, require_finite
from baseband.detection.observation import Observation
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, mmse_basis, power
from baseband.kernels.tiles import FUSED, ROW, TILE


class LinearMmse(Detector):
    """Filter a stream into ``z = s + w``, and detect it there. This needs only ``H M``."""

    name = "mmse"

    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        responses, width = model.channel @ model.weights, int(model.bits_per_symbol[stream])

        def detect_blocks(received: Complex, first: int) -> StreamOutput:
            rows = slice(first, first + len(received))
            return _sliced(*equalised(received, responses[rows], model.noise[rows], stream), width)

        return detect_blocks

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        symbols, sinrs = equalised(received, model.channel @ model.weights, model.noise, stream)
        return qam_llrs(symbols, sinrs, int(model.bits_per_symbol[stream]))

    def detection_of(self, seen: Observation, widths: Sequence[int], stream: int) -> Detection:
        symbols, sinrs = equalised(seen.received, seen.responses, seen.noise_variance, stream)
        labels, symbols, variance = _sliced(symbols, sinrs, widths[stream])
        return Detection(labels[:, None], symbols[:, None], variance[:, None])

    def llrs_of(self, seen: Observation, widths: Sequence[int], stream: int) -> Real:
        symbols, sinrs = equalised(seen.received, seen.responses, seen.noise_variance, stream)
        return qam_llrs(symbols, sinrs, widths[stream])


def equalised(
    received: Complex, responses: Complex, noise: Real | float, stream: int
) -> tuple[Complex, Real]:
    """One stream after the unbiased MMSE filter, ``[blocks, vectors]``, and its SINR ``[blocks]``.

    With the stream's response ``h``, and the covariance ``C`` of the noise and the other streams,
    ``SINR = hᴴ C⁻¹ h`` and ``z = hᴴ C⁻¹ y / SINR``. A stream that does not arrive gives zeros.

    Args:
        received: ``[blocks, rx, vectors]``.
        responses: ``H M``, ``[blocks, rx, streams]``.
        noise: The variance at one antenna, a number or ``[blocks]``.
    """
    received = np.ascontiguousarray(received, np.complex64)
    responses = np.ascontiguousarray(responses, np.complex64)
    symbols, sinrs = _equalise(received, responses, np.array(noise, float, ndmin=1), stream)
    require_finite(sinrs, "channel, weights or noise_variance")
    require_finite(symbols.view(np.float32), "received")
    return symbols, sinrs


@kernel(fastmath=FUSED)
def _equalise(
    received: Complex, responses: Complex, noise: Real, stream: int
) -> tuple[Complex, Real]:
    blocks, rx, vectors = received.shape
    streams = responses.shape[2]
    symbols, sinrs = np.zeros((blocks, vectors), np.complex64), np.zeros(blocks)
    others, row = np.zeros((streams, rx), np.complex128), np.zeros(rx, np.complex128)
    basis = np.zeros((rx, streams + rx), np.complex128)
    for block in range(blocks):
        own = interference = 0.0
        for antenna in range(rx):
            own += power(responses[block, antenna, stream])
            for column in range(streams):
                others[column, antenna] = responses[block, antenna, column] * (column != stream)
                interference += power(others[column, antenna])
        variance = noise[block if len(noise) > 1 else 0]
        variance = max(variance, SAMPLE_ROUNDING * (own + interference) + 1e-200)
        if rx == 1:  # C is a number
            scale = 1 / (interference + variance)
            row[0], sinr = responses[block, 0, stream].conjugate() * scale, own * scale
        else:
            mmse_basis(others, variance, basis)
            sinr = _weighted_response(responses[block], stream, basis, variance, row)
        if sinr < NULL:
            continue
        sinrs[block] = sinr
        for antenna in range(rx):
            tap = np.complex64(row[antenna] * (1 / sinr))
            for i in range(vectors):
                symbols[block, i] += tap * received[block, antenna, i]
    return symbols, sinrs


@kernel(inner=True, fastmath=FUSED)
def _weighted_response(
    responses: Complex, stream: int, basis: Complex, variance: float, row: Complex
) -> float:
    """Fill ``row`` with ``hᴴ C⁻¹``, and return ``hᴴ C⁻¹ h``. ``C⁻¹`` is ``Q₂ᴴ Q₂ / σ²``."""
    rx, streams = responses.shape
    sinr, scale = 0.0, 1 / variance
    for axis in range(rx):
        whitened = row[axis] = 0j
        for antenna in range(axis + 1):
            whitened += basis[axis, streams + antenna] * responses[antenna, stream]
        sinr += power(whitened) * scale
        for antenna in range(axis + 1):
            row[antenna] += whitened.conjugate() * scale * basis[axis, streams + antenna]
    return sinr


def _sliced(symbols: Complex, sinrs: Real, symbol_bits: int) -> StreamOutput:
    """The labels, symbols and variance that go with the output of ``equalised``."""
    labels = _nearest_labels(symbols.reshape(1, -1), symbol_bits).reshape(symbols.shape)
    labels[sinrs == 0] = 0
    with np.errstate(divide="ignore"):
        return labels, symbols, 1 / sinrs


@kernel(fastmath=FUSED)
def _nearest_labels(symbols: Complex, symbol_bits: int) -> Bits:
    """Slice ``symbols``, ``[1, count]``."""
    labels, tile = np.empty(symbols.size, np.uint8), np.empty((1, 2, ROW), np.float32)
    for start in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - start)
        tiles.load(symbols, start, count, tile)
        tiles.store(tile[0], count, symbol_bits, 1 + 0j, labels[start:], symbols[0, :0])
    return labels
