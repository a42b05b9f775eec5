"""Successive decoding: a user cancels whole codewords of other streams to reach its own.

Only a codeword whose CRC passes is subtracted, so a wrong decision is never passed on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from baseband.arrays import Bits, Complex, Integer, Mask, Real
from baseband.coding.codewords import StreamCode
from baseband.detection.detector import Detector
from baseband.detection.other_groups import rejection_filter
from baseband.modulation.qam import constellation

# A stream this far below the noise is left out, which spares `ml` the beams that are nulled.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Observation:
    """``y = H M s + w`` at one user, on carriers that each have their own channel.

    Attributes:
        received: ``y``, ``[carriers, rx, symbols]``.
        channel: ``H = G_k F``, ``[carriers, rx, beams]``.
        weights: ``M``, ``[carriers, beams, streams]``.
        symbol_noise: ``[symbols]``, factors on the noise variance, from bursts or from motion.
    """

    received: Complex
    channel: Complex
    weights: Complex
    noise_variance: float
    symbol_noise: Real | None = None

    def filtered_against(self, streams: Mask) -> "Observation":
        """The model without these ``[streams]``, which become part of the noise. It stays white."""
        if not streams.any():
            return self
        filters = rejection_filter(self.channel @ self.weights[..., streams], self.noise_variance)
        received, channel = filters.astype(np.complex64) @ self.received, filters @ self.channel
        return replace(self, received=received, channel=channel, weights=self.weights * ~streams)

    def responses(self) -> Complex:
        """``H M``, ``[carriers, rx, streams]``."""
        return (self.channel @ self.weights).astype(np.complex64)

    def snrs(self) -> Real:
        """``[carriers, streams]``, each as if it were alone. A negligible stream has 0."""
        snrs = (np.abs(self.responses()) ** 2).sum(axis=1) / self.noise_variance
        return np.where(snrs > _NEGLIGIBLE, snrs, 0)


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
        snrs = state.snrs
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
        self.snrs = observed.snrs()
        self.data = [np.zeros(code.data_shape, dtype=np.uint8) for code in codes]
        self.passed = np.zeros((len(codes), len(elements[0])), dtype=bool)
        self._observed = observed
        self._elements = elements
        self._codes = codes
        self._detector = detector
        self._residual = observed.received.copy()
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
        carriers, row = _distinct(self._elements[0][codewords])
        symbols, column = _distinct(self._elements[1][codewords])
        left = (self.snrs[carriers] > 0) & ~self.passed[:, codewords[0]]
        received = np.take(self._residual[carriers], symbols, axis=2)
        channel = observed.channel[carriers]
        weights = observed.weights[carriers] * left[:, None, :]
        widths = [code.symbol_bits for code in self._codes]

        def soft(values: Complex, rise: float) -> Real:
            noise = observed.noise_variance * rise
            llrs = self._detector(values, channel, weights, noise, widths, [stream], soft=True).llrs
            assert llrs is not None
            return llrs[:, 0]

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
            sent = constellation(code.symbol_bits)[labels]
            carriers, symbols = (axis[codewords] for axis in self._elements)
            response = self._observed.responses()[:, :, stream]
            self._residual[carriers, :, symbols] -= response[carriers] * sent[..., None]
        self._subtracted |= chosen


def _distinct(indices: Integer) -> tuple[Integer, Integer]:
    """``np.unique`` with its inverse, for small whole numbers, without the sort."""
    used = np.bincount(indices.ravel()) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[indices]
