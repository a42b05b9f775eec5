"""Successive decoding: a user cancels whole codewords of other streams to reach its own.

Only a codeword whose CRC passes is subtracted, so a wrong decision is never passed on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Mask, Real
from baseband.coding.codewords import StreamCode
from baseband.detection.detector import Detector
from baseband.detection.observation import Observation, Remainder
from baseband.kernels.jit import kernel
from baseband.modulation.qam import constellation


@dataclass(frozen=True, eq=False)
class Decoded:
    """One user's codewords.

    Attributes:
        data: ``[codewords, data bits]`` for each wanted stream; a guess where the CRC fails.
        passed: ``[wanted, codewords]``, whether the CRC passes.
    """

    data: list[Bits]
    passed: Mask


def decode_streams(
    observed: Observation,
    elements: tuple[Integer, Integer],
    codes: Sequence[StreamCode],
    wanted: Integer,
    detector: Detector,
) -> Decoded:
    """Decode the ``wanted`` streams.

    They are tried first. Where one fails, every stream is tried, the strongest first, and each
    codeword that passes is encoded again and subtracted. That repeats until no more pass.

    Args:
        elements: The carrier and the symbol, each ``[codewords, symbols]``, of every symbol of
            every codeword. All streams have their codewords in the same resource elements.
        codes: One for each stream.
    """
    state = _Cancellation(observed, elements, codes, detector)
    for stream in wanted:
        state.attempt(stream, np.ones(len(elements[0]), dtype=bool))
    if not state.passed[wanted].all():
        snrs = observed.snrs
        # No code beats the capacity that its stream would have alone.
        capacity = np.log2(1 + snrs)[elements[0]].sum(axis=1).T
        decodable = capacity > np.array([code.ldpc.k for code in codes])[:, None]
        progress = True
        while progress:
            progress = False
            for stream in np.argsort(-snrs.mean(axis=0), kind="stable"):
                needed = (decodable & ~state.passed)[wanted].any(axis=0)
                progress |= state.attempt(stream, needed & decodable[stream])
    return Decoded([state.data[stream] for stream in wanted], state.passed[wanted])


class _Cancellation:
    """What has been decoded so far, and the samples with decoded codewords subtracted as needed."""

    def __init__(
        self,
        observed: Observation,
        elements: tuple[Integer, Integer],
        codes: Sequence[StreamCode],
        detector: Detector,
    ) -> None:
        self.data = [np.zeros(code.data_shape, dtype=np.uint8) for code in codes]
        self.passed = np.zeros((len(codes), len(elements[0])), dtype=bool)
        self._observed = observed
        self._elements = elements
        self._codes = codes
        self._detector = detector
        self._residual = np.array(observed.received, np.complex64, order="C")
        self._subtracted = np.zeros_like(self.passed)
        self._known_when_tried = np.full(self.passed.shape, -1)

    def attempt(self, stream: int, needed: Mask) -> bool:
        """Decode the ``needed`` codewords of a stream, and return whether any passed.

        A codeword is tried again only if more streams have been decoded there since its last try.
        """
        known = self.passed.sum(axis=0)
        tried = needed & ~self.passed[stream] & (known > self._known_when_tried[stream])
        self._known_when_tried[stream, tried] = known[tried]
        self._subtract(self.passed & tried & ~self._subtracted)
        # Codewords with the same streams cancelled are detected together.
        groups: dict[bytes, list[int]] = {}
        for codeword in np.flatnonzero(tried).tolist():
            groups.setdefault(self.passed[:, codeword].tobytes(), []).append(codeword)
        for codewords in map(np.array, groups.values()):
            data, passed = self._codes[stream].decode(self._llrs(stream, codewords), codewords)
            self.data[stream][codewords], self.passed[stream, codewords] = data, passed
        return bool(self.passed[stream, tried].any())

    def _llrs(self, stream: int, codewords: Integer) -> Real:
        """``[codewords, symbols, bits]``, for codewords with the same streams cancelled."""
        observed = self._observed
        blocks, _, vectors = observed.received.shape
        carriers, row = _distinct(self._elements[0][codewords], blocks)
        symbols, column = _distinct(self._elements[1][codewords], vectors)
        received = self._residual.take(carriers, axis=0).take(symbols, axis=2)
        left = ~self.passed[:, codewords[0]]
        widths = [code.symbol_bits for code in self._codes]

        def soft(values: Complex, rise: float) -> Real:
            remainder = Remainder(observed, values, left, carriers, rise)
            return self._detector.llrs_of(remainder, widths, stream)

        if observed.symbol_noise is None or (observed.symbol_noise[symbols] == 1).all():
            llrs = soft(received, 1.0)
        else:  # a detector takes one variance, so the symbols go in classes 3 dB apart
            rises = 2 ** np.round(np.log2(observed.symbol_noise[symbols]))
            llrs = np.empty((len(carriers), len(symbols), widths[stream]), np.float32)
            for rise in np.unique(rises).tolist():
                llrs[:, rises == rise] = soft(received[..., rises == rise], rise)
        return np.take(llrs.reshape(-1, llrs.shape[-1]), row * len(symbols) + column, axis=0)

    def _subtract(self, chosen: Mask) -> None:
        for stream in np.flatnonzero(chosen.any(axis=1)).tolist():
            code = self._codes[stream]
            codewords = np.flatnonzero(chosen[stream])
            labels = code.encode(self.data[stream][codewords], codewords)
            sent = constellation(code.symbol_bits).take(labels.ravel())
            carriers, symbols = (axis[codewords].ravel() for axis in self._elements)
            _subtract(self._residual, self._observed.responses(), stream, sent, carriers, symbols)
        self._subtracted |= chosen


@kernel
def _subtract(
    samples: Complex, responses: Complex, stream: int, sent: Complex, carriers: Integer,
    symbols: Integer,
) -> None:  # fmt: skip
    """Take what one stream ``sent`` on these carriers and symbols out of the ``samples``."""
    for antenna in range(samples.shape[1]):
        for i in range(len(sent)):
            arrived = responses[carriers[i], antenna, stream] * sent[i]
            samples[carriers[i], antenna, symbols[i]] -= arrived


def _distinct(indices: Integer, count: int) -> tuple[Integer, Integer]:
    """``np.unique`` with its inverse, for whole numbers below ``count``, without the sort."""
    used = np.zeros(count, dtype=bool)
    used[indices] = True
    if used.all():
        return np.arange(count), indices
    return np.flatnonzero(used), (np.cumsum(used) - 1).take(indices)
