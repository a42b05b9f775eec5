"""The linear MMSE receiver, which takes all other streams for Gaussian noise.

An adaptive link chooses its rates for this receiver, and cancels whole codewords around it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from baseband.arrays import Bits, Complex, Real
from baseband.detection.detector import Detection, Detector, StreamDetector, StreamOutput
from baseband.detection.likelihoods import qam_llrs
from baseband.detection.model import SAMPLE_ROUNDING, LinearModel, require_finite, workspace
from baseband.kernels import tiles
from baseband.kernels.jit import kernel
from baseband.kernels.solves import NULL, mmse_basis, power
from baseband.kernels.tiles import FUSED, TILE

if TYPE_CHECKING:
    from baseband.detection.observation import Remainder


class LinearMmse(Detector):
    """Filter the stream into ``z = s + w``, and detect it there by itself.

    It needs only ``H M``, so on a frame it never makes a copy of ``M`` for each block.
    """

    name = "mmse"

    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        responses, width = model.channel @ model.weights, int(model.bits_per_symbol[stream])

        def detect_blocks(received: Complex, first: int) -> StreamOutput:
            rows = slice(first, first + len(received))
            return _sliced(*equalised(received, responses[rows], model.noise[rows], stream), width)

        return detect_blocks

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        symbols, sinrs = equalised(received, model.channel @ model.weights, model.noise, stream)
        return qam_llrs(symbols, sinrs, int(model.bits_per_symbol[stream]))

    def detection_of(self, remainder: "Remainder", widths: Sequence[int], stream: int) -> Detection:
        labels, symbols, variance = _sliced(*_equalised_in(remainder, stream), widths[stream])
        return Detection(labels[:, None], symbols[:, None], variance[:, None])

    def llrs_of(self, remainder: "Remainder", widths: Sequence[int], stream: int) -> Real:
        return qam_llrs(*_equalised_in(remainder, stream), widths[stream])


def equalised(
    received: Complex, responses: Complex, noise: Real | float, stream: int
) -> tuple[Complex, Real]:
    """One stream after the unbiased MMSE filter, ``[blocks, vectors]``, and its SINR ``[blocks]``.

    With the stream's response ``h``, and the covariance ``C`` of the noise and the other streams,
    ``SINR = hᴴ C⁻¹ h`` and ``z = hᴴ C⁻¹ y / SINR``. A stream that does not arrive has zeros.

    Args:
        received: ``[blocks, rx, vectors]``.
        responses: ``H M``, ``[blocks, rx, streams]``.
        noise: The variance at one antenna, a number or ``[blocks]``.
    """
    blocks, rx, streams = responses.shape
    responses = np.ascontiguousarray(responses, np.complex64)
    noise = np.full(blocks, noise, np.float64)
    taps, sinrs = np.zeros((blocks, rx), np.complex64), np.empty(blocks)
    spaces = workspace(streams, rx), workspace(rx, streams + rx), workspace(rx)
    _mmse_taps(responses, noise, stream, spaces, taps, sinrs)
    require_finite(bool(np.isfinite(sinrs).all()), "channel, weights or noise_variance")
    symbols = np.zeros((blocks, received.shape[2]), np.complex64)
    _filter(taps, np.ascontiguousarray(received, np.complex64), symbols)
    require_finite(bool(np.isfinite(symbols.view(np.float32)).all()), "received")
    return symbols, sinrs


def _equalised_in(remainder: "Remainder", stream: int) -> tuple[Complex, Real]:
    return equalised(remainder.received, remainder.responses(), remainder.noise_variance, stream)


def _sliced(symbols: Complex, sinrs: Real, symbol_bits: int) -> StreamOutput:
    """The detection that goes with the output of ``equalised``."""
    labels = np.empty(symbols.shape, np.uint8)
    _nearest_labels(symbols.reshape(1, -1), symbol_bits, tiles.new_tile(1), labels.ravel())
    labels[sinrs == 0] = 0
    with np.errstate(divide="ignore"):
        return StreamOutput(labels, symbols, 1 / sinrs)


@kernel(fastmath=FUSED)
def _mmse_taps(
    responses: Complex, noise: Real, stream: int, spaces: tuple[Complex, ...], taps: Complex,
    sinrs: Real,
) -> None:  # fmt: skip
    """Fill ``taps``, ``[blocks, rx]``, which start as zeros, and ``sinrs``."""
    others, basis, row = spaces
    blocks, rx, streams = responses.shape
    for block in range(blocks):
        own = interference = 0.0
        for antenna in range(rx):
            for column in range(streams):
                others[column, antenna] = responses[block, antenna, column]
            own += power(others[stream, antenna])
            others[stream, antenna] = 0
            for column in range(streams):
                interference += power(others[column, antenna])
        variance = max(noise[block], SAMPLE_ROUNDING * (own + interference) + 1e-200)
        if rx == 1:  # C is a number
            scale = 1 / (interference + variance)
            row[0], sinr = responses[block, 0, stream].conjugate() * scale, own * scale
        else:
            mmse_basis(others, variance, basis)
            sinr = _weighted_response(responses[block], stream, basis, variance, row)
        sinrs[block] = 0 if sinr < NULL else sinr
        if sinrs[block] > 0:
            for antenna in range(rx):
                taps[block, antenna] = row[antenna] * (1 / sinr)


@kernel(inner=True, fastmath=FUSED)
def _weighted_response(
    responses: Complex, stream: int, basis: Complex, variance: float, row: Complex
) -> float:
    """Fill ``row`` with ``hᴴ C⁻¹``, and return ``hᴴ C⁻¹ h``. ``C⁻¹`` is ``Q₂ᴴ Q₂ / σ²``."""
    rx, streams = responses.shape
    for antenna in range(rx):
        row[antenna] = 0
    sinr, scale = 0.0, 1 / variance
    for axis in range(rx):
        whitened = 0j
        for antenna in range(axis + 1):
            whitened += basis[axis, streams + antenna] * responses[antenna, stream]
        sinr += power(whitened) * scale
        for antenna in range(axis + 1):
            row[antenna] += whitened.conjugate() * scale * basis[axis, streams + antenna]
    return sinr


@kernel(fastmath=FUSED)
def _filter(taps: Complex, received: Complex, symbols: Complex) -> None:
    """Add ``taps · y`` to the ``symbols`` of each block."""
    blocks, rx, vectors = received.shape
    for block in range(blocks):
        for antenna in range(rx):
            tap = taps[block, antenna]
            for i in range(vectors):
                symbols[block, i] += tap * received[block, antenna, i]


@kernel(fastmath=FUSED)
def _nearest_labels(symbols: Complex, symbol_bits: int, tile: Real, labels: Bits) -> None:
    """Slice ``symbols``, ``[1, count]``."""
    for start in range(0, len(labels), TILE):
        count = min(TILE, len(labels) - start)
        tiles.load(symbols, start, count, tile)
        tiles.store(tile[0], count, symbol_bits, 1 + 0j, labels[start:], symbols[0, :0])
