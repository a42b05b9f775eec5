"""The receiver of one user: the MMSE spatial filter, and the three detectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from baseband.arrays import Bits, Complex, Integer, Real
from baseband.detection.model import MAX_HYPOTHESES, LinearModel, check_hypotheses, reception
from baseband.detection.soft import cancelling_llrs, ml_llrs
from baseband.errors import InputError

__all__ = [
    "MAX_HYPOTHESES",
    "Detection",
    "check_hypotheses",
    "detect",
    "detection_stages",
    "spatial_filter",
]

DETECTORS = ("sic", "mmse-sic", "ml")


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
        llrs: ``[..., wanted, vectors, width]``, ``log P(0) / P(1)`` for each bit, if asked for.
            The width is that of the widest wanted stream, and narrower ones end in zeros.
    """

    labels: Bits
    symbols: Complex
    variance: Real
    llrs: Real | None = None


def spatial_filter(channel: ArrayLike, weights: ArrayLike, noise_variance: ArrayLike) -> Complex:
    """The MMSE filter ``V = (H A Hᴴ + σ² I)⁻¹ H A`` of equation (6), with ``A = M Mᴴ``.

    Args:
        channel: ``H = G_k F``, ``[..., rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``.
        noise_variance: ``σ²`` at one antenna, a number or ``[...]``.

    Returns:
        ``[..., rx, beams]``, complex128. ``Vᴴ y`` estimates what each beam carries.
    """
    widths = np.full(np.shape(weights)[-1:], 2)
    given = reception(channel, weights, noise_variance, widths, noise_floor=1e-24)
    return given.filters().swapaxes(1, 2).reshape(*given.batch, *given.channel.shape[1:])


def detect(
    received: ArrayLike,
    channel: ArrayLike,
    weights: ArrayLike,
    noise_variance: ArrayLike,
    widths: Sequence[int] | Integer,
    wanted: Sequence[int] | Integer,
    detector: str = "sic",
    *,
    soft: bool = False,
) -> Detection:
    """Find the wanted streams of ``s`` in ``y = H M s + w``. Leading axes broadcast.

    - ``"sic"`` is the paper's. After the filter (6), it removes the bias on each of the stream's
      beams, slices and subtracts the earlier streams there, and combines the beams by SINR (10).
    - ``"mmse-sic"`` is ordered MMSE cancellation on ``H M``, best SINR first.
    - ``"ml"`` takes the nearest point of the joint constellation.

    Args:
        received: ``y``, ``[..., rx, vectors]``.
        channel: ``H = G_k F``, ``[..., rx, beams]``.
        weights: ``M``, ``[..., beams, streams]``, in the order of cancellation. A column of
            zeros is a stream that is not sent, or that the caller has already subtracted.
        noise_variance: The variance of ``w`` at one antenna, a number or ``[...]``.
        widths: Bits per symbol for each stream: 2, 4, 6 or 8.
        wanted: The streams to return, counted from 0.
        detector: ``"sic"``, ``"mmse-sic"`` or ``"ml"``.
        soft: Also give LLRs. They weigh the ways in which a cancellation may have gone wrong, so
            their signs can be better than ``labels``.

    >>> weights = [[0.8**0.5, 0.2**0.5]]
    >>> received = np.dot(weights, [[1 + 1j], [-1 + 1j]]) / 2**0.5
    >>> detect(received, [[1]], weights, 0.01, widths=[2, 2], wanted=[0, 1]).labels.tolist()
    [[0], [2]]
    """
    given = reception(channel, weights, noise_variance, widths, np.shape(received))
    streams = _checked_request(given, wanted, detector)
    y = given.blocks_of(received)
    hard = [given.detector(detector, stream)(y) for stream in streams]
    vectors, widest = y.shape[2], int(given.bits_per_symbol[streams].max(initial=0))
    llrs = np.zeros((len(y), len(streams), vectors, widest if soft else 0), np.float32)
    for index, stream in enumerate(streams if soft else ()):
        llrs[:, index, :, : given.bits_per_symbol[stream]] = (
            ml_llrs(given, y, stream)
            if detector == "ml"
            else cancelling_llrs(given, y, detector, stream)
        )
    return Detection(
        _stacked([part[0] for part in hard], given, (vectors,), np.uint8),
        _stacked([part[1] for part in hard], given, (vectors,), np.complex64),
        _stacked([part[2] for part in hard], given, (), np.float64),
        llrs.reshape(*given.batch, *llrs.shape[1:]) if soft else None,
    )


def detection_stages(
    received: ArrayLike,
    channel: ArrayLike,
    weights: ArrayLike,
    noise_variance: ArrayLike,
    widths: Sequence[int] | Integer,
    stream: int,
    detector: str = "sic",
) -> tuple[Complex, Integer]:
    """One stream's samples after the filter, and after each cancellation. Arguments as ``detect``.

    ``ml`` has one stage after its matched filter, in which it subtracts all other streams.

    Returns:
        The samples, ``[..., 1 + stages, vectors]``, of which the last are ``detect``'s symbols,
        and the stream that each stage cancels, ``[..., stages]``. That is −1 for ``ml``, and
        where a block needs fewer stages than others and repeats its last samples.
    """
    given = reception(channel, weights, noise_variance, widths, np.shape(received))
    (stream,) = _checked_request(given, [stream], detector)
    y = given.blocks_of(received)
    if detector == "ml":
        alone = replace(given, weights=given.weights * (np.arange(given.streams) == stream))
        samples = [model.detector("ml", stream)(y)[1] for model in (alone, given)]
        cancelled = np.full((len(given.noise), 1), -1)
    else:
        plan = given.plan(detector, stream)
        cancelled = _cancelled_streams(plan.order, stream, by_column=detector == "sic")
        samples = []
        for stage in range(cancelled.shape[1] + 1):
            taps = plan.taps.copy()
            pending = (cancelled[:, stage:, None] == np.arange(given.streams)).any(axis=1)
            taps[:, :, given.rx :][(plan.order == stream)[:, :, None] & pending[:, None, :]] = 0
            samples.append(given.follow(replace(plan, taps=taps))(y)[1])
    return (
        _stacked(samples, given, y.shape[2:], np.complex64),
        cancelled.reshape(*given.batch, cancelled.shape[1]),
    )


def _checked_request(
    given: LinearModel, wanted: Sequence[int] | Integer, detector: str
) -> list[int]:
    if detector not in DETECTORS:
        raise InputError(f"detector is {detector!r}; use one of {', '.join(DETECTORS)}")
    streams = np.ravel(wanted).tolist()
    if not all(type(stream) is int and 0 <= stream < given.streams for stream in streams):
        raise InputError(f"wanted must list streams from 0 to {given.streams - 1}, not {streams}")
    return streams


def _cancelled_streams(order: Integer, wanted: int, *, by_column: bool) -> Integer:
    """The other streams of each block's plan, once each, padded with −1."""
    lists = [[s for s in dict.fromkeys(row) if s not in (-1, wanted)] for row in order.tolist()]
    cancelled = np.full((len(lists), max(map(len, lists), default=0)), -1)
    for row, streams in zip(cancelled, lists, strict=True):
        row[: len(streams)] = sorted(streams) if by_column else streams
    return cancelled


def _stacked(
    parts: Sequence[np.ndarray], given: LinearModel, core: tuple[int, ...], dtype: type
) -> np.ndarray:
    """``[blocks, *core]`` parts as ``[..., parts, *core]``."""
    shape = (*given.batch, len(parts), *core)
    if not parts:
        return np.empty(shape, dtype)
    return (parts[0] if len(parts) == 1 else np.stack(parts, axis=1)).reshape(shape)
