"""What a detector is given, and what it returns.

A *block* is a fading block: the vectors that share one channel. In a frame it is a subcarrier.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.detection.model import LinearModel, linear_model, require_finite
from baseband.errors import InputError

if TYPE_CHECKING:
    from baseband.detection.observation import Remainder

# Takes contiguous complex64 samples ``[blocks, rx, vectors]``, and the number of their first block
# in the model. Returns one stream's labels, unbiased symbols and variance.
StreamDetector = Callable[[Complex, int], tuple[Bits, Complex, Real]]
# One stream's symbols ``[blocks, vectors]`` after the filter and after each cancellation, and the
# stream that each stage cancels, ``[blocks, stages]``. −1 means all other streams at once. It also
# pads a block that needs fewer stages than the rest, which then repeats its last symbols.
Stages = tuple[list[Complex], Integer]


@dataclass(frozen=True)
class Detection:
    """What a detector made of the wanted streams.

    A stream that is not sent, or that does not reach the receiver, has labels, symbols and LLRs
    of 0 and an infinite variance.

    Attributes:
        labels: ``[..., wanted, vectors]``, the decisions: each symbol's bits as one number.
        symbols: ``[..., wanted, vectors]``, unbiased estimates after filtering and cancellation.
            For ``ml``, the other streams are subtracted as it decided them.
        variance: ``[..., wanted]``, the noise and interference left in ``symbols`` when the
            decisions on other streams are right.
        llrs: ``[..., wanted, vectors, bits]``, ``log P(0) / P(1)`` for each bit, if asked for.
            A stream with fewer bits per symbol than another wanted one ends in zeros.
    """

    labels: Bits
    symbols: Complex
    variance: Real
    llrs: Real | None = None


class Detector(ABC):
    """Called with the arguments of ``detect``, except ``detector``. It takes a stream at a time.

    Attributes:
        joint: It searches the joint constellation, and so needs no filter to separate beams.
        cancelling: It slices other streams and subtracts them.
        in_stream_order: It cancels in the order of ``M``'s columns, not the strongest first.
    """

    name: str
    joint = False
    cancelling = False
    in_stream_order = False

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
        variance = np.empty(shape[:2])
        for i, stream in enumerate(streams):
            labels[:, i], symbols[:, i], variance[:, i] = self.prepare(model, stream)(samples, 0)

        def unflattened(values: np.ndarray) -> np.ndarray:
            return values.reshape(model.batch + values.shape[1:])

        llrs = None
        if soft:
            widths = model.bits_per_symbol[streams]
            llrs = np.zeros((*shape, widths.max(initial=0)), np.float32)
            for i, stream in enumerate(streams):
                llrs[:, i, :, : widths[i]] = self.llrs(model, samples, stream)
            llrs = unflattened(llrs)
        return Detection(unflattened(labels), unflattened(symbols), unflattened(variance), llrs)

    @abstractmethod
    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        """Do all that depends on the channel alone. Samples then come a few blocks at a time."""

    def llrs(self, model: LinearModel, received: Complex, stream: int) -> Real:
        """One stream's LLRs, ``[blocks, vectors, bits]``, for a call with ``soft``."""
        raise NotImplementedError

    def detection_of(self, remainder: Remainder, widths: Sequence[int], stream: int) -> Detection:
        """One stream, in what is left of a frame after codewords were cancelled."""
        return self(*remainder.model(), widths, [stream])

    def llrs_of(self, remainder: Remainder, widths: Sequence[int], stream: int) -> Real:
        """As ``detection_of``, for the LLRs ``[blocks, vectors, bits]`` alone."""
        received, channel, weights, noise = remainder.model()
        model = linear_model(channel, weights, noise, widths, received.shape)
        require_finite(bool(np.isfinite(received).all()), "received")
        return self.llrs(model, model.blocks_of(received), stream)

    def decisions(self, model: LinearModel, stream: int) -> Callable[[Complex, int], Bits]:
        """As ``prepare``, for a caller that wants only the labels."""
        detector = self.prepare(model, stream)
        return lambda received, first: detector(received, first)[0]

    def stages(self, model: LinearModel, received: Complex, stream: int) -> Stages | None:
        """What goes on inside, for a report to draw, if the detector can show it."""
        return None


class WrappingDetector(Detector):
    """A detector that hands each call on to another, and so has LLRs only from a whole call."""

    def llrs_of(self, remainder: Remainder, widths: Sequence[int], stream: int) -> Real:
        llrs = self(*remainder.model(), widths, [stream], soft=True).llrs
        assert llrs is not None
        return llrs[:, 0]


class FunctionDetector(WrappingDetector):
    """A detector from a plain function."""

    def __init__(self, name: str, function: Callable[..., Detection]) -> None:
        self.name = name
        self._function = function

    def __call__(self, *arguments: Any, soft: bool = False) -> Detection:
        return self._function(*arguments, soft=True) if soft else self._function(*arguments)

    def prepare(self, model: LinearModel, stream: int) -> StreamDetector:
        def detect_blocks(received: Complex, first: int) -> tuple[Bits, Complex, Real]:
            rows = slice(first, first + len(received))
            channel, weights, noise = model.channel[rows], model.weights[rows], model.noise[rows]
            found = self(received, channel, weights, noise, model.bits_per_symbol, [stream])
            return found.labels[:, 0], found.symbols[:, 0], found.variance[:, 0]

        return detect_blocks


class StreamOutput(NamedTuple):
    """The arrays that a detector's kernel fills for one stream. See ``Detection``."""

    labels: Bits
    symbols: Complex
    variance: Real


def kernel_detector(
    run: Callable[[Complex, int, StreamOutput], bool], *, labels_only: bool = False
) -> StreamDetector:
    """Wrap a kernel that fills a ``StreamOutput``, and returns whether all samples were finite.

    With ``labels_only``, the symbols and the variance are empty.
    """

    def detect_blocks(received: Complex, first: int) -> StreamOutput:
        blocks, _, vectors = received.shape
        output = StreamOutput(
            labels=np.zeros((blocks, vectors), np.uint8),
            symbols=np.zeros((blocks, 0 if labels_only else vectors), np.complex64),
            variance=np.empty(0 if labels_only else blocks),
        )
        require_finite(run(received, first, output), "received")
        return output

    return detect_blocks
