"""What a detector is given, and what it returns.

A *block* is a fading block: the vectors that share one channel. In a frame it is a subcarrier.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.detection.model import LinearModel, linear_model, not_finite, require_finite
from baseband.detection.observation import Observation
from baseband.errors import InputError

# One stream's labels, unbiased symbols and variance, as in ``Detection``.
StreamOutput = tuple[Bits, Complex, Real]
# Takes contiguous complex64 samples ``[blocks, rx, vectors]``, and the number of their first block.
StreamDetector = Callable[[Complex, int], StreamOutput]
# One stream's symbols ``[blocks, vectors]`` after the filter and after each cancellation, and the
# stream that each stage cancels, ``[blocks, stages]``. −1 means all other streams at once. It also
# pads a block that needs fewer stages than the rest, which then repeats its last symbols.
Stages = tuple[list[Complex], Integer]


@dataclass(frozen=True)
class Detection:
    """The decisions, estimates and LLRs that a detector gives for the wanted streams.

    A stream that is not sent, or that does not reach the receiver, has labels, symbols and LLRs
    of 0 and an infinite variance.

    Attributes:
        labels: ``[..., wanted, vectors]``, the decisions: each symbol's bits as one number.
        symbols: ``[..., wanted, vectors]``, unbiased estimates after filtering and cancellation.
            For ``ml``, the other streams are subtracted as it decided them.
        variance: ``[..., wanted]``, the noise and interference left in ``symbols`` when the
            decisions on other streams are right.
        llrs: ``[..., wanted, vectors, bits]``, ``log P(0) / P(1)`` for each bit, with ``soft``.
            The last axis fits the widest wanted stream. Narrower streams are padded with zeros.
    """

    labels: Bits
    symbols: Complex
    variance: Real
    llrs: Real | None = None


class Detector(ABC):
    """Called with the arguments of ``detect``, except ``detector``. It works stream by stream.

    Attributes:
        joint: It searches the joint constellation, and so needs no filter to separate beams.
        cancelling: It slices other streams and subtracts them.
        in_stream_order: It cancels in the order of ``M``'s columns, not the strongest first.
        clusters: The cluster that sends each stream, if it filters against other user groups.
    """

    name: str
    joint = False
    cancelling = False
    in_stream_order = False
    clusters: Integer | None = None

    def __call__(
        self,
        received: ArrayLike,
        channel: ArrayLike,
        weights: ArrayLike,
        noise_variance: ArrayLike,
        bits_per_symbol: Sequence[int] | Integer,
        wanted: Sequence[int] | Integer,
        *,
        soft: bool = False,
    ) -> Detection:
        model = linear_model(channel, weights, noise_variance, bits_per_symbol, np.shape(received))
        streams = np.ravel(wanted).tolist()
        if not all(type(stream) is int and 0 <= stream < model.streams for stream in streams):
            raise InputError(
                f"wanted must list streams from 0 to {model.streams - 1}, not {streams}"
            )
        samples = model.blocks_of(received)
        shape = (len(samples), len(streams), samples.shape[2])
        labels, symbols = np.empty(shape, np.uint8), np.empty(shape, np.complex64)
        variance, widths = np.empty(shape[:2]), model.bits_per_symbol[streams]
        llrs = np.zeros((*shape, widths.max(initial=0) if soft else 0), np.float32)
        for i, stream in enumerate(streams):
            labels[:, i], symbols[:, i], variance[:, i] = self.prepare(model, stream)(samples, 0)
            if soft:
                llrs[:, i, :, : widths[i]] = self.llrs(model, samples, stream)
        fields = (labels, symbols, variance, llrs) if soft else (labels, symbols, variance)
        return Detection(*(each.reshape(model.batch + each.shape[1:]) for each in fields))

    @abstractmethod
    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        """Do all that depends on the channel alone. Samples then come a few blocks at a time.

        With ``labels_only``, the detector may leave out the symbols and the variance.
        """

    @abstractmethod
    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        """One stream's LLRs, ``[blocks, vectors, bits]``."""

    def detection_of(self, seen: Observation, widths: Sequence[int], stream: int) -> Detection:
        """The detection of one stream in an observation."""
        return self(*seen.significant_model(), widths, [stream])

    def llrs_of(self, seen: Observation, widths: Sequence[int], stream: int) -> Real:
        """The LLRs of one stream in an observation, ``[blocks, vectors, bits]``."""
        require_finite(seen.received, "received")
        received, channel, weights, noise = seen.significant_model()
        model = linear_model(channel, weights, noise, widths, received.shape)
        return self.llrs(model, model.blocks_of(received), stream)

    def decisions(self, model: LinearModel, stream: int) -> Callable[[Complex, int], Bits]:
        """As ``prepare``, for a caller that wants only the labels."""
        detector = self.prepare(model, stream, labels_only=True)
        return lambda received, first: detector(received, first)[0]

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages | None:
        """The symbols after each stage, for a report to draw, if the detector can give them."""
        return None


class FunctionDetector(Detector):
    """A detector from a plain function."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self._function = function

    def __call__(self, *arguments: Any, soft: bool = False) -> Detection:
        return self._function(*arguments, soft=True) if soft else self._function(*arguments)

    def prepare(self, model: LinearModel, stream: int, labels_only: bool = False) -> StreamDetector:
        def detect_blocks(received: Complex, first: int) -> StreamOutput:
            rows = slice(first, first + len(received))
            channel, weights, noise = model.channel[rows], model.weights[rows], model.noise[rows]
            found = self(received, channel, weights, noise, model.bits_per_symbol, [stream])
            return found.labels[:, 0], found.symbols[:, 0], found.variance[:, 0]

        return detect_blocks

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        return self._function(received, *model.arrays, [stream], soft=True).llrs[:, 0]

    def llrs_of(self, seen: Observation, widths: Sequence[int], stream: int) -> Real:
        return self._function(*seen.significant_model(), widths, [stream], soft=True).llrs[:, 0]


def kernel_detector(
    run: Callable[[Complex, int, StreamOutput], bool], *, labels_only: bool = False
) -> StreamDetector:
    """Wrap a kernel that fills a ``StreamOutput``, and returns whether all samples were finite.

    With ``labels_only``, the symbols and the variance are empty.
    """

    def detect_blocks(received: Complex, first: int) -> StreamOutput:
        blocks, _, vectors = received.shape
        labels = np.zeros((blocks, vectors), np.uint8)
        symbols = np.zeros((blocks, 0 if labels_only else vectors), np.complex64)
        output = labels, symbols, np.empty(0 if labels_only else blocks)
        if not run(received, first, output):
            raise not_finite("received")
        return output

    return detect_blocks
