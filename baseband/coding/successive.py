"""Successive decoding: a user cancels whole codewords of other streams to reach its data.

Only a codeword whose CRC passes is subtracted, so a wrong decision is never passed on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Mask, Real
from baseband.coding.codewords import StreamCode
from baseband.detection.detector import Detector
from baseband.detection.observation import Observation
from baseband.kernels.jit import kernel
from baseband.modulation.qam import constellation


class Decoded(NamedTuple):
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
        elements: The block and the place in it, each ``[codewords, symbols]``, of every symbol of
            every codeword. All streams have their codewords in the same resource elements.
        codes: One for each stream.
    """
    state = _Cancellation(observed, elements, codes, detector)
    for stream in wanted:
        state.attempt(stream, ~state.passed[stream])
    if not state.passed[wanted].all():
        snrs = observed.snrs()
        # No code beats the capacity that its stream would have alone.
        capacity = np.log2(1 + snrs)[elements[0]].sum(axis=1).T
        decodable = capacity > np.array([code.ldpc.k for code in codes])[:, None]
        if detector.clusters is not None:
            decodable[detector.clusters != detector.clusters[wanted[0]]] = False
        progress = True
        while progress:
            progress = False
            for stream in np.argsort(-snrs.mean(axis=0), kind="stable"):
                needed = (decodable & ~state.passed)[wanted].any(axis=0)
                progress |= state.attempt(stream, needed & decodable[stream])
    return Decoded([state.data[stream] for stream in wanted], state.passed[wanted])


@dataclass
class _Cancellation:
    """What has been decoded so far. A codeword is subtracted only when a later try needs that."""

    observed: Observation
    elements: tuple[Integer, Integer]
    codes: Sequence[StreamCode]
    detector: Detector

    def __post_init__(self) -> None:
        self.data = [np.zeros(code.data_shape, np.uint8) for code in self.codes]
        self.passed, self._subtracted = np.zeros((2, len(self.codes), len(self.data[0])), bool)
        self._known_when_tried = np.full(self.passed.shape, -1)
        self._residual = np.array(self.observed.received, np.complex64, order="C")

    def attempt(self, stream: int, needed: Mask) -> bool:
        """Decode the ``needed`` codewords of a stream, and return whether any passed.

        A codeword is tried again only if more streams have been decoded there since its last try.
        """
        known = self.passed.sum(axis=0)
        tried = needed & ~self.passed[stream] & (known > self._known_when_tried[stream])
        self._known_when_tried[stream, tried] = known[tried]
        # Codewords with the same streams cancelled are detected together.
        groups: dict[bytes, list[int]] = {}
        for codeword in tried.nonzero()[0].tolist():
            groups.setdefault(self.passed[:, codeword].tobytes(), []).append(codeword)
        for codewords in map(np.array, groups.values()):
            cancelled = self.passed[:, codewords[0]]
            for other in cancelled.nonzero()[0].tolist():
                self._subtract(other, codewords[~self._subtracted[other, codewords]])
            llrs = self._llrs(self.observed.without(cancelled, self._residual), stream, codewords)
            data, passed = self.codes[stream].decode(llrs, codewords)
            self.data[stream][codewords], self.passed[stream, codewords] = data, passed
        return bool(self.passed[stream, tried].any())

    def _subtract(self, stream: int, codewords: Integer) -> None:
        code = self.codes[stream]
        labels = code.encode(self.data[stream][codewords], codewords)
        sent = constellation(code.symbol_bits).take(labels.ravel())
        blocks, places = (each[codewords].ravel() for each in self.elements)
        _subtract_sent(self._residual, self.observed.responses, stream, sent, (blocks, places))
        self._subtracted[stream, codewords] = True

    def _llrs(self, seen: Observation, stream: int, codewords: Integer) -> Real:
        """``[codewords, symbols, bits]``. Only the samples that hold these are detected."""
        rows, columns = self.elements
        if len(codewords) < len(rows):
            blocks, rows = _distinct(rows[codewords])
            symbols, columns = _distinct(columns[codewords])
            seen = seen.part(blocks, symbols)
        widths = [code.symbol_bits for code in self.codes]
        count, _, vectors = seen.received.shape
        if seen.symbol_noise is None or (seen.symbol_noise == 1).all():
            llrs = self.detector.llrs_of(seen, widths, stream)
        else:  # a detector takes one variance, so the symbols go in classes 3 dB apart
            rises = 2 ** np.round(np.log2(seen.symbol_noise))
            llrs = np.empty((count, vectors, widths[stream]), np.float32)
            for rise in set(rises.tolist()):
                received, variance = seen.received[..., rises == rise], seen.noise_variance * rise
                alike = replace(seen, received=received, noise_variance=variance)
                llrs[:, rises == rise] = self.detector.llrs_of(alike, widths, stream)
        return llrs.reshape(count * vectors, -1).take(rows * vectors + columns, axis=0)


@kernel
def _subtract_sent(
    samples: Complex, responses: Complex, stream: int, sent: Complex, at: tuple[Integer, Integer]
) -> None:
    """Subtract what one stream ``sent`` in these blocks and places from the ``samples``."""
    blocks, places = at
    for antenna in range(samples.shape[1]):
        for i in range(len(sent)):
            arrived = responses[blocks[i], antenna, stream] * sent[i]
            samples[blocks[i], antenna, places[i]] -= arrived


def _distinct(indices: Integer) -> tuple[Integer, Integer]:
    """``np.unique`` with its inverse, for small whole numbers, without the sort."""
    used = np.bincount(indices.ravel()) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1).take(indices)
